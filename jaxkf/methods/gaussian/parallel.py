"""The Kalman filter and smoother as associative scans, in O(log T) sequential steps.

The filter's elements are those of Särkkä and García-Fernández (2021).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...data.timeline import Instant, Timeline
from ...errors import Status
from ...gaussian import Gaussian, condition, propagate, spread
from ...gaussian.belief import Rounding, only_seen, term_sizes, without_negative_variances
from ...gaussian.rounding import audit, judged, propagate_rounding
from ...linalg import diagonal, epsilon, ldl, matmul, mirror, sandwich, status_if
from ...linalg.factors import ROUNDING
from ..protocol import Estimate, History
from ..rts_smoother import (
    by_state,
    future_cancels,
    given_next,
    smoothed_digits,
    step_back_errors,
    subtraction_errors,
)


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

    def stretch(now: Instant, _: Instant, row: Any) -> tuple[_Stretch, Array]:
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

    def predict(_: Instant, following: Instant, belief: Gaussian) -> Gaussian:
        return propagate(belief, following.model.linearize_move(belief.mean, following.step))

    def with_rounding(now: Instant, following: Instant, row: Any) -> tuple[Rounding, Any]:
        before, joined, y, seen = row
        linear = now.model.linearize_observation(before.mean, now.step)
        result = condition(before, linear, y - linear.value, seen)
        after, rounding = result.belief, audit(before, linear, seen, result)[0]
        # The joins round in their own way, which shows as a difference from one plain update.
        variances = diagonal(after.cov)
        misfit = jnp.abs(diagonal(joined.cov) - variances)
        move = following.model.linearize_move(after.mean, following.step)
        # Beside a sensor with next to no noise, a variance may be all rounding by right.
        driven = matmul(linear.jacobian**2, diagonal(move.noise))
        is_noisy = jnp.all(diagonal(linear.noise) > epsilon(misfit) ** 0.5 * driven)
        keep = jnp.eye(len(misfit), dtype=misfit.dtype) - matmul(result.gain, linear.jacobian)
        handed_on = matmul(move.jacobian**2, misfit)
        offset = jnp.abs(joined.mean - after.mean) - ROUNDING * epsilon(misfit) * jnp.abs(
            after.mean
        )
        misfit += jnp.maximum(offset, 0) * jnp.sqrt(variances)
        lost = misfit, handed_on, keep**2, variances, is_noisy
        own = jnp.maximum(rounding.own, lax.stop_gradient(misfit) / epsilon(misfit))
        after = after._replace(rounding=rounding._replace(own=own))
        return propagate_rounding(after, move.jacobian), lost

    def delayed(start: Any, later: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), start, later)

    stretches, faults = timeline.at_once(stretch, (ys, seen))
    totals = lax.associative_scan(jax.vmap(_join), stretches)
    joined = Gaussian(totals.mean, totals.cov)
    moved = timeline.at_once(predict, joined)
    befores = delayed(first._replace(rounding=None), moved)
    # With no loop over time, a variance is remembered for one step only.
    rows = lax.stop_gradient((befores, joined, ys, seen))
    rounding, (misfit, handed_on, keep, variances, is_noisy) = timeline.at_once(with_rounding, rows)
    # A misfit that is small beside a wide variance may be large beside the next one.
    misfit += jax.vmap(matmul)(keep, delayed(jnp.zeros_like(misfit[0]), handed_on))
    apart = judged(misfit, variances).lost
    lost = status_if((apart & is_noisy.all(), Status.PRECISION_LOST))
    return befores._replace(rounding=delayed(first.rounding, rounding)), jnp.where(
        faults == 0, lost, faults
    )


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


def smooth(history: History) -> Estimate:
    """The two recursions of `smoother`, each of which is a linear recursion."""
    timeline = history.timeline

    def next_of(rows: Array) -> Array:
        return jnp.concatenate([rows[1:], jnp.zeros_like(rows[:1])])

    def evidence(now: Instant, _: Instant, row: Any) -> Any:
        (model, step), (before, y, seen) = now, row
        move = model.linearize_move(before.mean, step).jacobian
        linear = model.linearize_observation(before.mean, step)
        innovation = jnp.where(seen, y - linear.value, 0)
        result = condition(before, linear, innovation, seen)
        loading = matmul(jnp.where(seen[:, None], linear.jacobian, 0), move)
        weight = matmul(move.T, result.weight)
        slope = (move - matmul(result.gain, loading)).T
        return slope, matmul(weight, innovation), mirror(matmul(weight, loading))

    def choose(now: Instant, following: Instant, row: Any) -> Any:
        before, after, slope, curvature, update = row
        cov = after.cov - sandwich(after.cov, curvature)
        move = following.model.linearize_move(after.mean, following.step)
        given = given_next(after, move)
        careful = given.gain, matmul(given.gain, update), given.belief.cov
        direct = jnp.zeros_like(cov), matmul(after.cov, slope), cov
        errors = subtraction_errors(
            after.cov, jnp.eye(len(cov), dtype=cov.dtype), diagonal(curvature)
        )
        cancels = future_cancels(before.cov, after.cov, cov, errors)
        cancels &= now.step.index < timeline.length - 1
        link = jax.tree.map(lambda a, b: jnp.where(cancels.any(), a, b), careful, direct)
        return link, cancels, direct[1:], errors, (after, move, given)

    def is_noiseless(now: Instant, _: Instant, seen: Array) -> Array:
        return jnp.any(seen & (diagonal(now.model.observation_noise(now.step)) == 0))

    before, after = history.before, history.after
    adjoints = _backward(*timeline.at_once(evidence, (before, history.ys, history.seen)))
    rows = before, after, *map(next_of, (*adjoints, after.mean - before.mean))
    links, cancels, direct, errors, steps_back = timeline.at_once(choose, rows)
    careful = _backward(*links)
    beliefs, moves, givens = steps_back
    others = jax.vmap(step_back_errors)(beliefs, moves, givens, next_of(careful[1]), careful[1])
    better = cancels & (others < errors)
    shifts, covs = jax.vmap(by_state)(better, careful, direct)
    covs = jax.vmap(without_negative_variances)(covs)
    noiseless = timeline.at_once(is_noiseless, history.seen).any()
    verdict = jax.vmap(smoothed_digits, (0, 0, 0, 0, None))
    digits = verdict(jnp.where(better, others, errors), covs, before, after, noiseless)
    return Estimate(after.mean + shifts, covs, digits=digits)
