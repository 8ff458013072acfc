"""What the navigation models share: their arguments, their inputs and their noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg import diagonal_matrix
from ...models import Step
from ...models.checks import finite_numbers, is_traced
from ...models.learnable import is_learnable, values

GRAVITY = 9.80665
ORIENTATION_NAMES = ("qw", "qx", "qy", "qz")


def axis_names(name: str, axes: Any = "xyz") -> tuple[str, ...]:
    return tuple(f"{name}_{axis}" for axis in axes)


def checked(name: str, value: Any, shapes: tuple[Any, ...], what: str, signed: bool) -> Any:
    """`value` with its mark, or as a float array."""
    array = finite_numbers(name, values(value))
    if array.shape not in shapes:
        raise ValueError(f"`{name}` must be {what}, got shape {array.shape}")
    if not (signed or is_traced(array)) and np.any(array < 0):
        raise ValueError(f"`{name}` must not be negative, got {array}")
    return value if is_learnable(value) or is_traced(array) else jnp.asarray(array, float)


def number(name: str, value: Any, signed: bool = False) -> Any:
    return checked(name, value, ((),), "one number", signed)


def vector(name: str, value: Any) -> Any:
    return checked(name, value, ((3,),), "three numbers", signed=True)


def deviations(**given: Any) -> dict[str, Any]:
    what = "one number, or one for each of the three axes"
    return {k: checked(k, value, ((), (3,)), what, signed=False) for k, value in given.items()}


def readings(step: Step, columns: int, meaning: str) -> Array:
    if getattr(step.u, "shape", None) != (columns,):
        raise ValueError(f"this model needs `inputs` with {columns} columns: {meaning}")
    return step.u


def squares(step: Step, *names: str | None) -> Float[Array, "n n"]:
    """A diagonal covariance, with three rows for each name in `params` or None for zeros."""
    parts = [step.params[name] if name else jnp.zeros((), step.dt.dtype) for name in names]
    return diagonal_matrix(jnp.concatenate([jnp.broadcast_to(part**2, (3,)) for part in parts]))


def averaged(step: Step, *densities: str) -> Float[Array, "k k"]:
    """The covariance of the mean of white noise over the step. A step of no length takes none."""
    return squares(step, *densities) / jnp.where(step.dt > 0, step.dt, 1)
