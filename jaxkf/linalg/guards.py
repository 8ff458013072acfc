"""Operations that keep values and derivatives finite at singular points."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..compiler.intrinsics import is_needed
from ..errors import Status
from .custom_derivative import with_derivative

T = TypeVar("T")


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def status_if(*cases: tuple[Bool[Array, ""], Status]) -> Int[Array, ""]:
    """The code of the first case that holds, or OK."""
    status = jnp.int32(Status.OK)
    for holds, code in reversed(cases):
        status = jnp.where(holds, np.int32(code), status)
    return status


def cancelled(values: Array, terms: Array) -> Bool[Array, "..."]:
    """Whether sums of terms of this size hold nothing but accumulated rounding error."""
    return jnp.abs(values) <= epsilon(values) ** 0.7 * terms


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
    return with_derivative(accurate, differentiable)


def only_where(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `condition` holds. A CPU skips it unless some run of a batch needs it."""

    def chosen(new: Any, old: Any) -> Any:
        old = jnp.asarray(old)
        return (
            lax.select(condition, new, old)
            if jax.typeof(new) == jax.typeof(old)
            else jnp.where(condition, new, old)
        )

    def branch() -> T:
        return lax.cond(
            is_needed(condition),
            lambda: jax.tree.map(chosen, compute(), otherwise),
            lambda: otherwise,
        )

    # A gradient decides again, and stores neither the choice nor the residuals of either side.
    return jax.checkpoint(branch)()
