"""Backward sampling of paths through a particle filter's particles, in linear time.

Drawing each path's predecessor from all N particles would cost N² a step. The particle's own
parent is already such a draw, so a few Metropolis steps from it, which keep its distribution,
are enough to separate paths that share ancestors. Where the process noise is singular no other
particle can have led to the path, and it stays with its parent.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ...data.timeline import Moment
from ...linalg import epsilon, ldl, matmul, reciprocal
from ...linalg.products import invert_unit
from .. import weighted_points
from ..protocol import History
from . import resampling

_METROPOLIS_STEPS = 8


def _transition(following: Moment, x: Array, later: Array) -> tuple[Array, Array]:
    """The log density of the move from `x` to `later`, and whether that move can happen."""
    model, step = following
    move = model.linearize_move(x, step)
    noise = ldl(move.noise)
    whiten, noisy = invert_unit(noise.unit), noise.pivots > 0
    white = matmul(whiten, model.wrap_state(later - move.value))
    terms = white * (white * reciprocal(noise.pivots)) + jnp.log(jnp.where(noisy, noise.pivots, 1))
    rounding = 16 * epsilon(x) * matmul(jnp.abs(whiten), jnp.abs(later) + jnp.abs(move.value))
    return -0.5 * jnp.sum(terms), jnp.all(noisy | (jnp.abs(white) <= rounding))


def _paths(history: History, key: PRNGKeyArray, count: int, report: Callable[..., Any]) -> Any:
    """`report(model, points)` at each step, of `count` paths."""
    last = history.timeline.length - 1

    def step(carry: Any, now: Moment, following: Moment, particles: Any) -> Any:
        later, parents = carry
        points, log_weights = lax.stop_gradient((particles.points, particles.log_weights))
        totals = resampling.cumulative(jnp.exp(weighted_points.normalized(log_weights)))
        judge = jax.vmap(lambda x, later: _transition(following, x, later))

        def metropolis(current: tuple[Array, Array], key: PRNGKeyArray) -> Any:
            draw_key, accept_key = jax.random.split(key)
            proposed = resampling.draw(totals, draw_key, count)
            density, possible = lax.stop_gradient(judge(points[proposed], later))
            bar = current[1] - jax.random.exponential(accept_key, (count,), density.dtype)
            # At the last step nothing follows, and the filter's weights are the answer.
            accept = (possible & (density > bar)) | (now.step.index == last)
            return (
                jnp.where(accept, proposed, current[0]),
                jnp.where(accept, density, current[1]),
            ), None

        keys = jax.random.split(jax.random.fold_in(key, now.step.index), _METROPOLIS_STEPS)
        start = parents, lax.stop_gradient(judge(points[parents], later)[0])
        chosen = lax.scan(metropolis, start, keys)[0][0]
        carry = points[chosen], particles.parents[chosen]
        return carry, report(now.model, particles.points[chosen])

    after = history.after
    start = lax.stop_gradient(after.points[-1, :count]), after.parents[-1, :count]
    return history.timeline.scan(step, start, after, reverse=True)[1]


def smooth(history: History) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
    """The moments of as many paths as there are particles."""
    count, key = history.after.points.shape[1], history.timeline.key
    assert key is not None

    def moments(model: Any, points: Array) -> tuple[Array, Array]:
        summary = weighted_points.of_states(model, points, jnp.full(count, 1 / count, points.dtype))
        return summary.mean, summary.cov

    # The filter folded in only the indices of steps.
    return _paths(history, jax.random.fold_in(key, history.timeline.length), count, moments)


def sample(history: History, key: PRNGKeyArray) -> Float[Array, "T n"]:
    return _paths(history, key, 1, lambda _, points: points[0])
