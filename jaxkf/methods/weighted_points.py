"""Weighted points: drawing them, moving them, and their moments."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..gaussian.truncation import drawn_within
from ..linalg import matmul, mirror
from ..models import AbstractModel, Step
from ..models.space import Space

# Stands for the logarithm of zero, whose differences and derivatives would be NaN.
LOG_ZERO = -1e30
_CHAINS = 2**31 - 32  # to fold into a key; it differs from the streams of `evaluation/world.py`


class Summary(NamedTuple):
    mean: Float[Array, " n"]
    deviations: Float[Array, "N n"]
    cov: Float[Array, "n n"]


def centred(space: Space, points: Array, weights: Float[Array, " N"]) -> tuple[Array, Array]:
    """The mean of points under weights that sum to one, and their deviations from it."""
    # Summing about a first estimate keeps a large offset out of the rounding error, and puts
    # the cut of each angle opposite its circular mean.
    fixed, shares = lax.stop_gradient((points, weights))
    origin = matmul(shares, fixed)
    if space.angles:
        circular = jnp.arctan2(matmul(shares, jnp.sin(fixed)), matmul(shares, jnp.cos(fixed)))
        origin = jnp.where(np.isin(np.arange(len(origin)), space.angles), circular, origin)
    if space.quaternions:
        # q and -q would cancel in a sum, so the rotations are averaged about the heaviest point.
        origin = space.uncharted(space.charted(origin), fixed[jnp.argmax(shares)])
        origin = space.add(origin, matmul(shares, space.difference(fixed, origin[None, :])))
    deviations = space.difference(points, origin[None, :])
    shift = matmul(weights, deviations)
    return space.wrap(space.add(origin, shift)), deviations - shift[None, :]


def summary(space: Space, points: Array, weights: Float[Array, " N"]) -> Summary:
    mean, deviations = centred(space, points, weights)
    return Summary(mean, deviations, mirror(matmul(deviations.T * weights[None, :], deviations)))


def of_states(model: AbstractModel, points: Array, weights: Float[Array, " N"]) -> Summary:
    return summary(model.states, points, weights)


def of_observations(model: AbstractModel, points: Array, weights: Float[Array, " N"]) -> Summary:
    return summary(model.observations, points, weights)


def draw_start(model: AbstractModel, normals: Float[Array, " n"], key: Any) -> Float[Array, " n"]:
    """A state from the prior, which any bounds truncate. Only they need the `key`."""
    if model.bounds is None:
        return model.draw_prior(normals)
    return drawn_within(*model.prior(), normals, model.bounds, jax.random.fold_in(key, _CHAINS))


def from_prior(model: AbstractModel, normals: Float[Array, "N n"], key: Any) -> Float[Array, "N n"]:
    keys = model.bounds and jax.random.split(key, len(normals))
    return model.wrap_state(jax.vmap(lambda z, key: draw_start(model, z, key))(normals, keys))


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


def weights_of(logs: Float[Array, " N"]) -> Float[Array, " N"]:
    """The weights, which sum to one. They share their exponentials with `normalized`."""
    terms = jnp.exp(logs - lax.stop_gradient(jnp.max(logs)))
    return terms * (1 / jnp.sum(terms))
