"""The Kalman filter and smoother as associative scans, in O(log T) sequential steps.

The filter's elements are those of Särkkä and García-Fernández (2021).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...data.timeline import Moment, Timeline
from ...errors import Status
from ...linalg import Gaussian, condition, ldl, matmul, mirror, propagate, sandwich, status_if
from ...linalg.gaussian import only_seen, spread, term_sizes, without_negative_variances
from ..protocol import History
from ..rts_smoother import by_state, future_cancels, given_next


class _Stretch(NamedTuple):
    """Some steps, given the state x before them: the state after them, and what they say of x."""

    slope: Array  # the state after is N(slope @ x + mean, cov)
    mean: Array
    cov: Array
    score: Array  # their log-likelihood is score @ x - x @ information @ x / 2
    information: Array


def _join(first: _Stretch, second: _Stretch) -> _Stretch:
    identity = jnp.eye(len(first.mean), dtype=first.mean.dtype)
    damping = jnp.linalg.inv(identity + matmul(first.cov, second.information))
    ahead, back = matmul(second.slope, damping), matmul(damping, first.slope).T
    return _Stretch(
        matmul(ahead, first.slope),
        matmul(ahead, first.mean + matmul(first.cov, second.score)) + second.mean,
        mirror(matmul(ahead, first.cov, second.slope.T)) + second.cov,
        matmul(back, second.score - matmul(second.information, first.mean)) + first.score,
        mirror(matmul(back, second.information, first.slope)) + first.information,
    )


def predictions(
    timeline: Timeline, first: Gaussian, ys: Float[Array, "T m"], seen: Bool[Array, "T m"]
) -> tuple[Gaussian, Int[Array, " T"]]:
    """The belief before each update, and a status for each step."""

    def stretch(now: Moment, _: Moment, row: Any) -> tuple[_Stretch, Array]:
        (model, step), (y, seen) = now, row
        move = model.linearize_move(jnp.zeros_like(first.mean), step)
        is_first = step.index == 0
        slope = jnp.where(is_first, 0, move.jacobian)
        belief = Gaussian(
            jnp.where(is_first, first.mean, move.value), jnp.where(is_first, first.cov, move.noise)
        )
        linear = model.linearize_observation(belief.mean, step)
        innovation = jnp.where(seen, y - linear.value, 0)
        result = condition(belief, linear, innovation, seen)
        linear = only_seen(linear, seen)
        loading, weight = matmul(linear.jacobian, slope), matmul(slope.T, result.weight)
        singular = jnp.any(ldl(spread(belief, linear), term_sizes(belief.cov, linear)).pivots == 0)
        element = _Stretch(
            slope - matmul(result.gain, loading),
            result.belief.mean,
            result.belief.cov,
            matmul(weight, innovation),
            mirror(matmul(weight, loading)),
        )
        return element, status_if((singular & ~is_first, Status.SINGULAR))

    def predict(_: Moment, following: Moment, belief: Gaussian) -> Gaussian:
        return propagate(belief, following.model.linearize_move(belief.mean, following.step))

    stretches, faults = timeline.at_once(stretch, (ys, seen))
    totals = lax.associative_scan(jax.vmap(_join), stretches)
    moved = timeline.at_once(predict, Gaussian(totals.mean, totals.cov))
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, moved), faults


def _backward(slopes: Array, vectors: Array, matrices: Array) -> tuple[Array, Array]:
    """Solve v[k] = A[k] v[k + 1] + vectors[k] and M[k] = A[k] M[k + 1] A[k]ᵀ + matrices[k]."""

    def join(later: Any, earlier: Any) -> Any:
        slope, vector, matrix = earlier
        return (
            matmul(slope, later[0]),
            matmul(slope, later[1]) + vector,
            sandwich(slope, later[2]) + matrix,
        )

    return lax.associative_scan(jax.vmap(join), (slopes, vectors, matrices), reverse=True)[1:]


def smooth(history: History) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
    """The two passes of `smoother`, each of which is a linear recursion."""
    timeline = history.timeline

    def next_of(rows: Array) -> Array:
        return jnp.concatenate([rows[1:], jnp.zeros_like(rows[:1])])

    def evidence(now: Moment, _: Moment, row: Any) -> Any:
        (model, step), (before, y, seen) = now, row
        move = model.linearize_move(before.mean, step).jacobian
        linear = model.linearize_observation(before.mean, step)
        innovation = jnp.where(seen, y - linear.value, 0)
        result = condition(before, linear, innovation, seen)
        loading = matmul(jnp.where(seen[:, None], linear.jacobian, 0), move)
        weight = matmul(move.T, result.weight)
        slope = (move - matmul(result.gain, loading)).T
        return slope, matmul(weight, innovation), mirror(matmul(weight, loading))

    def choose(_: Moment, following: Moment, row: Any) -> Any:
        before, after, slope, curvature, update = row
        cov = after.cov - sandwich(after.cov, curvature)
        given = given_next(after, following.model.linearize_move(after.mean, following.step))
        careful = given.gain, matmul(given.gain, update), given.belief.cov
        direct = jnp.zeros_like(cov), matmul(after.cov, slope), cov
        cancels = future_cancels(before.cov, after.cov, cov)
        link = jax.tree.map(lambda a, b: jnp.where(cancels.any(), a, b), careful, direct)
        return link, cancels, direct[1:]

    before, after = history.before, history.after
    adjoints = _backward(*timeline.at_once(evidence, (before, history.ys, history.seen)))
    rows = before, after, *map(next_of, (*adjoints, after.mean - before.mean))
    links, cancels, direct = timeline.at_once(choose, rows)
    shifts, covs = jax.vmap(by_state)(cancels, _backward(*links), direct)
    return after.mean + shifts, jax.vmap(without_negative_variances)(covs)
