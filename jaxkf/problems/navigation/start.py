"""Where a navigation filter starts."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ...linalg import matmul
from ...models import Model, quaternion
from ...models.checks import finite_numbers, is_traced
from ...models.learnable import is_learnable
from ...models.space import Space
from . import sensors

LEVEL = (1.0, 0.0, 0.0, 0.0)


class NavigationModel(Model):
    """A `Model` that knows whether it was given its first orientation."""

    is_oriented: bool = eqx.field(static=True, default=True, kw_only=True)

    def oriented(self, is_oriented: bool) -> Self:
        return self.with_arrays({"is_oriented": is_oriented})

    def replace(self, **changes: Any) -> Self:
        return super().replace(**changes).oriented(self.is_oriented)


def level_and_north(acceleration: Any, field: Any = None) -> Float[Array, "*batch 4"]:
    """The orientation of a sensor at rest, from its accelerometer and magnetometer.

    It turns `acceleration` straight up, and the level part of `field` to the north. Without
    `field` it is the smallest rotation that levels the sensor. Leading axes are a batch.

    Args:
        acceleration: A reading of shape (3,), or better the mean of several.
        field: The magnetometer's, in any unit.
    """
    given = {"acceleration": acceleration} | ({} if field is None else {"field": field})
    for name, value in given.items():
        given[name] = array = finite_numbers(name, value)
        if array.shape[-1:] != (3,):
            raise ValueError(f"`{name}` must have a last axis of 3, got shape {array.shape}")
        if not is_traced(array) and not array.any(-1).all():
            raise ValueError(f"`{name}` is zero, and so has no direction")
    if field is not None and not is_traced(given) and not np.cross(*given.values()).any(-1).all():
        raise ValueError("`field` is parallel to `acceleration`, and so says nothing of north")

    x, y, z = jnp.unstack(jnp.asarray(given["acceleration"]) * 1.0, axis=-1)
    level = x * x + y * y
    size = jnp.sqrt(level + z * z)
    # Upside down, size + z would cancel; and exactly so, any level axis will do.
    w = jnp.where(z > 0, size + z, level / (size + jnp.abs(z)))
    tilt = jnp.stack([w, jnp.where((level == 0) & (z < 0), size, y), -x, jnp.zeros_like(x)], -1)
    tilt = tilt / jnp.linalg.norm(tilt, axis=-1, keepdims=True)
    if field is None:
        return tilt
    east, north, _ = jnp.unstack(quaternion.rotate(tilt, given["field"]), axis=-1)
    half, zero = jnp.arctan2(east, north) / 2, jnp.zeros_like(east)
    return quaternion.multiply(jnp.stack([jnp.cos(half), zero, zero, jnp.sin(half)], -1), tilt)


def turn_between(expected: Array, read: Array, uses_second: Any) -> Float[Array, " 4"]:
    """The turn about the sensor's axes after which it expects the directions that it has read.

    Each has a row for one direction, which is met exactly, and perhaps for a second, which then
    fixes the turn about the first. Otherwise the turn is the smallest.
    """
    frame = level_and_north(*expected)
    read = quaternion.rotate(frame, read)
    turn = jnp.where(uses_second, level_and_north(*read), level_and_north(read[0]))
    return quaternion.multiply(quaternion.conjugate(frame), quaternion.multiply(turn, frame))


def prior(**parts: tuple[Any, Any]) -> dict[str, Array]:
    """`m0` and `P0`, from the mean and the standard deviation of each part of the state."""
    means, blocks = [], []
    for name, (mean, std) in parts.items():
        label = f"initial_{name}_std"
        for argument, value in ((name, mean), (label, std)):
            if is_learnable(value):
                raise TypeError(
                    f"`{argument}` cannot be marked. To learn the start, mark the whole of it, as "
                    "in model.replace(P0=kf.learn.covariance(model.P0))"
                )
        block = jnp.diag(jnp.broadcast_to(sensors.deviations(**{label: std})[label] ** 2, (3,)))
        if name == "orientation":
            mean = sensors.checked(name, mean, ((4,),), "a quaternion, (w, x, y, z)", signed=True)
            Space(quaternions=(0,)).check_lengths(name, mean)
            # The deviations are about the world's axes, and the error is about the sensor's.
            axes = quaternion.matrix(mean)
            block = matmul(axes.T, block, axes)
        else:
            mean = sensors.vector(name, mean)
        means.append(mean)
        blocks.append((block + block.T) / 2)
    return {"m0": jnp.concatenate(means), "P0": block_diag(*blocks)}
