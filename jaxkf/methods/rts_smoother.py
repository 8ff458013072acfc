"""The backward step of Rauch, Tung and Striebel, and the smoother it gives any method."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..data.timeline import Moment, Timeline
from ..linalg import (
    Conditioned,
    Gaussian,
    Linearization,
    condition,
    diagonal,
    epsilon,
    ldl,
    matmul,
    sandwich,
)


def given_next(belief: Gaussian, move: Linearization) -> Conditioned:
    """The gain and covariance of a state given the next, which is an observation of it."""
    return condition(belief, move, jnp.zeros_like(move.value), jnp.ones(len(move.value), bool))


def future_cancels(predicted: Array, filtered: Array, smoothed: Array) -> Bool[Array, " n"]:
    """Which smoothed variances, found by subtraction, have lost too many digits."""
    eps, variances = epsilon(filtered), diagonal(filtered)
    is_real = variances > eps * diagonal(predicted)
    return is_real & (diagonal(smoothed) < eps**0.125 * variances)


def by_state(cancels: Bool[Array, " n"], careful: Any, direct: Any) -> tuple[Array, Array]:
    """The (mean, covariance) of `careful` for the states that cancel, and of `direct` elsewhere."""
    either = cancels[:, None] | cancels[None, :]
    return jnp.where(cancels, careful[0], direct[0]), jnp.where(either, careful[1], direct[1])


def _look_back(
    timeline: Timeline, now: Moment, following: Moment, belief: Gaussian, later: Array
) -> tuple[Array, Array, Array]:
    """The mean, gain and covariance given that the next state is `later`."""
    model, step = following
    move = model.linearize_move(belief.mean, step)
    given, last = given_next(belief, move), now.step.index == timeline.length - 1
    gain = jnp.where(last, 0, given.gain)
    mean = belief.mean + matmul(gain, model.wrap_state(later - move.value))
    return mean, gain, jnp.where(last, belief.cov, given.belief.cov)


def smooth_estimates(
    timeline: Timeline, means: Float[Array, "T n"], covs: Float[Array, "T n n"]
) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
    def step(later: Any, now: Moment, following: Moment, belief: Gaussian) -> Any:
        mean, gain, cov = _look_back(timeline, now, following, belief, later[0])
        return ((mean, cov + sandwich(gain, later[1])),) * 2

    return timeline.scan(step, (means[-1], covs[-1]), Gaussian(means, covs), reverse=True)[1]


def sample_estimates(
    timeline: Timeline, means: Float[Array, "T n"], covs: Float[Array, "T n n"], key: PRNGKeyArray
) -> Float[Array, "T n"]:
    def step(later: Array, now: Moment, following: Moment, row: Any) -> Any:
        mean, _, cov = _look_back(timeline, now, following, row[0], later)
        return (mean + matmul(ldl(cov).root(), row[1]),) * 2

    normals = jax.random.normal(key, means.shape, means.dtype)
    return timeline.scan(step, means[-1], (Gaussian(means, covs), normals), reverse=True)[1]
