"""A mark on some entries of an array."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..checks import finite_numbers, float_dtype, is_traced
from .kinds import Learnable, values
from .marking import free


class Entries(Learnable):
    """`start`, with `raw * scale` at the flat indices `places`."""

    scale: Array
    start: Array
    places: tuple[int, ...] = eqx.field(static=True)

    @property
    def value(self) -> Array:
        places = np.array(self.places, np.int32)
        if not is_traced(self):  # each of JAX's operations would compile first
            value = np.array(self.start)
            value.flat[places] = np.asarray(self.raw) * np.asarray(self.scale)
            return jax.device_put(value)
        start, scale = lax.stop_gradient((self.start, self.scale))
        flat = jnp.ravel(start).at[places].set(self.raw * scale, unique_indices=True)
        return flat.reshape(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.start.shape

    def slopes(self) -> np.ndarray:
        slopes = np.zeros((self.start.size, len(self.places)))
        slopes[self.places, range(len(self.places))] = self.scale
        return slopes


def _spreads_over(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(a in (1, b) for a, b in pairs)


def entries(x: Any, where: Any, *, scale: Any = None) -> Learnable:
    """Mark some entries of an array, which may take any sign. The others stay as they are.

    Those others are constants, and have no derivative even if `x` is traced.

    Args:
        x: The starting array.
        where: True for each entry to learn; it is broadcast to the shape of `x`.
        scale: As in `free`.
    """
    x = values(x)
    start, chosen = jnp.asarray(finite_numbers("x", x), float_dtype(x)), np.asarray(where)
    if chosen.dtype != bool or not _spreads_over(chosen.shape, start.shape):
        raise ValueError(
            f"`where` must hold True or False for each entry of `x`, shape {start.shape}; got "
            f"{chosen.dtype} of shape {chosen.shape}"
        )
    places = np.flatnonzero(np.broadcast_to(chosen, start.shape))
    if not places.size:
        raise ValueError("learn.entries needs an entry to learn, but `where` is False throughout")
    if not _spreads_over(np.shape(scale), start.shape):
        raise ValueError(
            f"`scale` must be a number or fit the shape {start.shape}, got {np.shape(scale)}"
        )
    if np.ndim(scale):
        scale = np.broadcast_to(scale, start.shape).ravel()[places]
    moving = free(start.ravel()[places], scale=scale)
    return Entries(moving.raw, moving.scale, start, tuple(places.tolist()))
