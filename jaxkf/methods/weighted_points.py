"""Weighted points: drawing them, moving them, and their moments."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..linalg import ldl, matmul, mirror
from ..models import AbstractModel, Step

# Stands for the logarithm of zero, whose differences and derivatives would be NaN.
LOG_ZERO = -1e30


class Summary(NamedTuple):
    mean: Float[Array, " n"]
    deviations: Float[Array, "N n"]
    cov: Float[Array, "n n"]


def _summary(
    points: Array, weights: Array, angles: tuple[int, ...], wrap: Callable[[Array], Array]
) -> Summary:
    # Summing about a first estimate keeps a large offset out of the rounding error, and puts
    # the cut of each angle opposite its circular mean.
    fixed, shares = lax.stop_gradient((points, weights))
    origin = matmul(shares, fixed)
    if angles:
        circular = jnp.arctan2(matmul(shares, jnp.sin(fixed)), matmul(shares, jnp.cos(fixed)))
        origin = jnp.where(np.isin(np.arange(len(origin)), angles), circular, origin)
    deviations = wrap(points - origin[None, :])
    shift = matmul(weights, deviations)
    deviations = deviations - shift[None, :]
    cov = mirror(matmul(deviations.T * weights[None, :], deviations))
    return Summary(wrap(origin + shift), deviations, cov)


def of_states(model: AbstractModel, points: Array, weights: Float[Array, " N"]) -> Summary:
    """The moments of states under weights that sum to one."""
    return _summary(points, weights, model.state_angles, model.wrap_state)


def of_observations(model: AbstractModel, points: Array, weights: Float[Array, " N"]) -> Summary:
    """The moments of observations under weights that sum to one."""
    return _summary(points, weights, model.observed_angles, model.wrap_observation)


def from_prior(model: AbstractModel, normals: Float[Array, "N n"]) -> Float[Array, "N n"]:
    mean, cov = model.prior()
    return model.wrap_state(mean[None, :] + matmul(normals, ldl(cov).root().T))


def moved(model: AbstractModel, points: Array, step: Step, normals: Array) -> Float[Array, "N n"]:
    return model.wrap_state(jax.vmap(lambda x, z: model.draw_move(x, step, z))(points, normals))


def observed(model: AbstractModel, points: Array, step: Step) -> Float[Array, "N m"]:
    return jax.vmap(lambda x: model.observe(x, step))(points)


def log_sum(logs: Array, axis: int = 0) -> Array:
    """log Σ exp, of finite values."""
    top = lax.stop_gradient(jnp.max(logs, axis, keepdims=True))
    return jnp.log(jnp.sum(jnp.exp(logs - top), axis)) + jnp.squeeze(top, axis)


def normalized(logs: Array, axis: int = 0) -> Array:
    """The logarithms of weights that sum to one; exact even where all are far below zero."""
    logs = logs - lax.stop_gradient(jnp.max(logs, axis, keepdims=True))
    return logs - jnp.log(jnp.sum(jnp.exp(logs), axis, keepdims=True))
