"""Backward sampling of paths through a particle filter's particles, in linear time.

Drawing each path's predecessor from all N particles would cost N² a step. The particle's own
parent is already such a draw, so a few Metropolis steps from it, which keep its distribution,
are enough to separate paths that share ancestors. Where the process noise is singular no other
particle can have led to the path, and it stays with its parent. The paths then descend from ever
fewer particles, whose spread says nothing, and the moments come from a linear backward step.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ...data.timeline import Instant
from ...gaussian import Gaussian, Linearization
from ...linalg import ldl, matmul, only_where, sandwich
from .. import weighted_points
from ..charts import charted, charted_map
from ..protocol import History
from ..rts_smoother import given_next
from . import resampling
from .collapse import for_spread
from .transition import log_transition

_METROPOLIS_STEPS = 8
# Paths through this many distinct particles, or a tenth of all, give the moments by themselves.
_ENOUGH = 100


def _paths(history: History, key: PRNGKeyArray, count: int, report: Callable[..., Any]) -> Any:
    """`report(model, particles, chosen)` at each step, where `count` paths go through `chosen`."""
    last = history.timeline.length - 1

    def step(carry: Any, now: Instant, following: Instant, particles: Any) -> Any:
        later, parents = carry
        points, log_weights = lax.stop_gradient((particles.points, particles.log_weights))
        totals = resampling.cumulative(jnp.exp(weighted_points.normalized(log_weights)))
        judge = jax.vmap(lambda x, later: log_transition(following.model, x, later, following.step))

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
        return carry, report(now.model, particles, chosen)

    after = history.after
    start = lax.stop_gradient(after.points[-1, :count]), after.parents[-1, :count]
    return history.timeline.scan(step, start, after, reverse=True)[1]


def _looked_back(following: Instant, particles: Any, later: Gaussian) -> Gaussian:
    """Rauch, Tung and Striebel's step, with the move made linear by regression on the particles."""
    (model, step), weights = following, for_spread(particles.log_weights)
    moves = jax.vmap(lambda x: model.linearize_move(x, step))(particles.points)
    here, there = (
        weighted_points.of_states(model, points, weights)
        for points in (particles.points, moves.value)
    )
    cross = matmul(there.deviations.T * weights[None, :], here.deviations)
    slope = matmul(cross, ldl(here.cov).inverse())
    misses = there.deviations - matmul(here.deviations, slope.T)
    noise = matmul(misses.T * weights[None, :], misses)
    noise += jnp.sum(weights[:, None, None] * moves.noise, 0)
    space, move = model.states, Linearization(there.mean, slope, noise)
    given = given_next(charted(space, Gaussian(here.mean, here.cov)), charted_map(space, move))
    mean = space.add(here.mean, matmul(given.gain, space.difference(later.mean, there.mean)))
    return Gaussian(mean, given.belief.cov + sandwich(given.gain, later.cov))


def smooth(history: History) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
    """The moments of as many paths as there are particles, while enough of them are distinct."""
    timeline, count = history.timeline, history.after.points.shape[1]
    assert timeline.key is not None

    def moments(model: Any, particles: Any, chosen: Array) -> tuple[Gaussian, Array]:
        shares = jnp.full(count, 1 / count, particles.points.dtype)
        summary = weighted_points.of_states(model, particles.points[chosen], shares)
        distinct = 1 / jnp.sum(jnp.zeros_like(shares).at[chosen].add(shares) ** 2)
        trust = jnp.clip(2 * distinct / min(_ENOUGH, count / 10) - 1, 0, 1)
        return Gaussian(summary.mean, summary.cov), trust

    def step(later: Gaussian, now: Instant, following: Instant, row: Any) -> Any:
        particles, (paths, trust) = row

        if callable(now.model.process_density):  # A linear step would need its covariance.
            return paths, (paths.mean, paths.cov)

        def blended() -> Gaussian:
            linear = _looked_back(following, particles, later)
            space = now.model.states
            mean = space.add(linear.mean, trust * space.difference(paths.mean, linear.mean))
            return Gaussian(mean, linear.cov + trust * (paths.cov - linear.cov))

        found = only_where((trust < 1) & (now.step.index < timeline.length - 1), blended, paths)
        return found, (found.mean, found.cov)

    # The filter folded in only the indices of steps.
    rows = _paths(history, jax.random.fold_in(timeline.key, timeline.length), count, moments)
    last = jax.tree.map(lambda column: column[-1], rows[0])
    return timeline.scan(step, last, (history.after, rows), reverse=True)[1]


def sample(history: History, key: PRNGKeyArray) -> Float[Array, "T n"]:
    return _paths(history, key, 1, lambda _, particles, chosen: particles.points[chosen[0]])
