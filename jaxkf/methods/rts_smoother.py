"""The backward step of Rauch, Tung and Striebel, and the smoother it gives any method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..data.timeline import Instant, Timeline
from ..gaussian import Conditioned, Gaussian, Linearization, condition, spread
from ..gaussian.belief import term_sizes
from ..gaussian.rounding import Digits, judged
from ..linalg import diagonal, epsilon, ldl, matmul, reciprocal, safe_sqrt, sandwich
from ..linalg.factors import ROUNDING
from ..linalg.products import invert_unit
from .charts import charted, charted_map, shifted

# A typical rounding error, as a share of the bound that sums the terms' absolute values.
_TYPICAL = 1 / 8


def given_next(belief: Gaussian, move: Linearization) -> Conditioned:
    """The gain and covariance of a state given the next, which is an observation of it."""
    return condition(belief, move, jnp.zeros_like(move.value), jnp.ones(len(move.value), bool))


def subtraction_errors(cov: Array, move: Array, sizes: Array) -> Float[Array, " n"]:
    """The rounding errors of the variances in Bryson and Frazier's P - P Fᵀ Λ F P.

    `sizes` are those of the terms that the diagonal of Λ was summed from.
    """
    cov, move, sizes = lax.stop_gradient((cov, move, sizes))
    terms = matmul(cov * cov, matmul(jnp.abs(sizes), move * move))
    return epsilon(cov) * (diagonal(cov) + terms)


def future_cancels(predicted: Array, filtered: Array, smoothed: Array, errors: Array) -> Array:
    """Which smoothed variances, found by subtraction, have lost more than a few digits."""
    eps = epsilon(filtered)
    is_real = diagonal(filtered) > eps * diagonal(predicted)
    return is_real & (errors > eps**0.8 * jnp.minimum(diagonal(smoothed), diagonal(filtered)))


def step_back_errors(
    belief: Gaussian, move: Linearization, given: Conditioned, later: Array, smoothed: Array
) -> Float[Array, " n"]:
    """The rounding errors that a backward step from the covariance `later` adds to `smoothed`.

    They come from the gain, which is wrong along each direction of little predicted variance.
    """
    parts = spread(belief, move), term_sizes(belief.cov, move), given.gain, given.pivots
    predicted, sizes, gain, pivots, later, smoothed = lax.stop_gradient((*parts, later, smoothed))
    eps = epsilon(gain)
    misfit = eps * matmul(jnp.abs(gain), jnp.abs(predicted))
    whiten = jnp.abs(invert_unit(ldl(predicted, sizes).unit))
    if belief.diffuse is not None and given.largest is not None:
        passed = matmul(lax.stop_gradient(move.jacobian) ** 2, given.largest)
        misfit += eps * jnp.outer(jnp.sqrt(given.largest), jnp.sqrt(passed))
        whiten = jnp.where(belief.diffuse.any(), jnp.eye(len(gain), dtype=gain.dtype), whiten)
    misfit = _TYPICAL * matmul(misfit, whiten.T)
    # A pivot that was dropped may have been anything up to the limit for dropping it.
    inverses = reciprocal(jnp.where(pivots > 0, pivots, _TYPICAL**2 * eps / ROUNDING * sizes))
    squares = misfit * (misfit * inverses[None, :])
    shares = jnp.minimum(diagonal(later) * reciprocal(pivots), 1)
    keep = jnp.eye(len(gain), dtype=gain.dtype) - matmul(gain, lax.stop_gradient(move.jacobian))
    products = eps * matmul(keep * keep, lax.stop_gradient(diagonal(belief.cov)))
    first_order = jnp.sqrt(matmul(squares, shares)) * safe_sqrt(diagonal(smoothed))
    return products + first_order + jnp.sum(squares, 1)


def smoothed_digits(
    errors: Array, cov: Array, before: Gaussian, after: Gaussian, noiseless: Array
) -> Digits:
    """The verdict on a smoothed covariance, which a `noiseless` sensor may make zero by right."""
    # A variance that is all error may be huge, but the true one is at most the filter's.
    bound = diagonal(after.cov)
    if after.diffuse is not None:
        bound = jnp.where(after.diffuse.any(1), jnp.inf, bound)
    variances = jnp.minimum(diagonal(cov), bound) + jnp.where(noiseless, diagonal(before.cov), 0)
    return judged(jnp.where(bound > 0, errors, 0), lax.stop_gradient(variances))


def by_state(cancels: Bool[Array, " n"], careful: Any, direct: Any) -> tuple[Array, Array]:
    """The (mean, covariance) of `careful` for the states that cancel, and of `direct` elsewhere."""
    either = cancels[:, None] | cancels[None, :]
    return jnp.where(cancels, careful[0], direct[0]), jnp.where(either, careful[1], direct[1])


def _look_back(
    timeline: Timeline, now: Instant, following: Instant, belief: Gaussian, later: Gaussian
) -> tuple[Array, Array]:
    """The mean and covariance given the belief `later` about the next state."""
    (model, step), space = following, following.model.states
    move = model.linearize_move(belief.mean, step)
    given = given_next(charted(space, belief), charted_map(space, move))
    last = now.step.index == timeline.length - 1
    gain, miss = jnp.where(last, 0, given.gain), space.difference(later.mean, move.value)
    cov = jnp.where(last, belief.cov, given.belief.cov)
    if later.cov is not None:
        cov += sandwich(gain, space.reset_cov(-miss, later.cov))
    return shifted(space, belief.mean, matmul(gain, miss), cov)


def smooth_estimates(
    timeline: Timeline, means: Float[Array, "T n"], covs: Float[Array, "T n n"]
) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
    def step(later: Any, now: Instant, following: Instant, belief: Gaussian) -> Any:
        return (_look_back(timeline, now, following, belief, Gaussian(*later)),) * 2

    return timeline.scan(step, (means[-1], covs[-1]), Gaussian(means, covs), reverse=True)[1]


def sample_estimates(
    timeline: Timeline, means: Float[Array, "T n"], covs: Float[Array, "T n n"], key: PRNGKeyArray
) -> Float[Array, "T n"]:
    def step(later: Any, now: Instant, following: Instant, row: Any) -> Any:
        mean, cov = _look_back(timeline, now, following, row[0], Gaussian(later, None))  # type: ignore[arg-type]
        return (now.model.states.add(mean, matmul(ldl(cov).root(), row[1])),) * 2

    normals = jax.random.normal(key, covs.shape[:2], means.dtype)
    return timeline.scan(step, means[-1], (Gaussian(means, covs), normals), reverse=True)[1]
