"""Operations that keep values and derivatives finite at singular points."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float

from .custom_derivative import with_derivative

T = TypeVar("T")


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def reciprocal(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / values where they are positive, and 0 elsewhere."""
    return jnp.where(values > 0, _inverse(jnp.where(values > 0, values, 1)), 0)


@jax.custom_jvp
def _inverse(values: Array) -> Array:
    return 1 / values


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule forms 1 / x², which overflows float32 for a variance of 1e-20.
    inverse = _inverse(primals[0])
    return inverse, -(tangents[0] * inverse) * inverse


def safe_sqrt(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The root where values are positive, and 0 with a zero derivative at or below zero."""
    return jnp.where(values <= 0, 0, jnp.sqrt(jnp.where(values <= 0, 1, values)))


def with_value(accurate: T, differentiable: T) -> T:
    """Two computations of one quantity: the value of the first, the derivatives of the second."""
    return with_derivative(accurate, differentiable, _same_changes)


def _same_changes(values: Any, changes: Any) -> Any:
    return changes


def rarely(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `condition` holds. Under `vmap` it runs only if some element needs it."""

    def select() -> T:
        return jax.tree.map(lambda new, old: jnp.where(condition, new, old), compute(), otherwise)

    # Recomputed for a gradient, or the usual branch would have to fill in this one's residuals.
    return lax.cond(unvmap_any(condition), jax.checkpoint(select), lambda: otherwise)
