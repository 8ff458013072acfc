"""A cheap estimate of how many digits a filter has lost.

A variance that has just fallen a long way was found by subtraction, and still holds the rounding
error of its former size. So each state remembers that size for a few steps, and the error that
this implies is compared with the variance of the next innovation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..compiler.tracing import directly, traced_once
from ..linalg.factors import ROUNDING
from ..linalg.guards import cancelled, epsilon
from ..linalg.products import diagonal, matmul
from .belief import Gaussian, Linearization, Rounding
from .update import Conditioned

# An update is mild if its innovation's variance is within this factor of the noise's.
_MILD = 100


class Digits(NamedTuple):
    """Whether a result's rounding error matters."""

    doubtful: Bool[Array, "..."]  # worth computing again in a more precise form
    lost: Bool[Array, "..."]  # not to be handed over


def tolerances(array: Array) -> tuple[float, float]:
    """The relative errors of a variance beyond which it is doubtful, and lost."""
    eps = epsilon(array)
    return eps**0.45, eps**0.2


def judged(errors: Array, variances: Array) -> Digits:
    """The flags for variances with errors of this size, along the last axis."""
    return Digits(*(jnp.any(errors > limit * variances, -1) for limit in tolerances(errors)))


def _larger(a: Array, b: Array) -> Array:
    """`jnp.maximum` without its care for NaN and -0, which is five of its six instructions."""
    return lax.select(lax.gt(a, b), a, b)


def _smaller(a: Array, b: Array) -> Array:
    return lax.select(lax.lt(a, b), a, b)


def initial_rounding(cov: Float[Array, "n n"]) -> Rounding:
    nothing = jnp.zeros(len(cov), cov.dtype)
    return Rounding(nothing, nothing, jnp.bool_(False), nothing)


@directly()
def propagate_rounding(belief: Gaussian, jacobian: Float[Array, "n n"]) -> Rounding:
    """The record of `belief` after a move."""
    if belief.rounding is None:
        return initial_rounding(belief.cov)
    # Only `own` is handed on: without its signs a stable move could make the sizes grow for ever.
    inherited = matmul(lax.stop_gradient(jacobian) ** 2, belief.rounding.own)
    return belief.rounding._replace(
        own=_smaller(belief.rounding.own, inherited), inherited=inherited
    )


@traced_once
def audit(
    before: Gaussian, linear: Linearization, seen: Bool[Array, " m"], result: Conditioned
) -> tuple[Rounding, Digits]:
    """The record after an update, and whether that has lost digits."""
    if (few := result.reduced) is not None:
        result = result._replace(gain=few.gain, reduced=None)
        rounding, digits = audit(before, few.sensor, few.seen, result)
        doubt, loss = tolerances(few.error)
        return rounding, Digits(
            digits.doubtful | (few.error > doubt), digits.lost | (few.error > loss)
        )
    rounding = initial_rounding(before.cov) if before.rounding is None else before.rounding
    predicted, filtered, (_, jacobian, noise), gain, pivots, diffuse = lax.stop_gradient(
        (before.cov, result.belief.cov, linear, result.gain, result.pivots, before.diffuse)
    )
    eps, (doubt, loss) = epsilon(predicted), tolerances(predicted)
    variances, left = diagonal(predicted), diagonal(filtered)
    if result.largest is not None:
        variances = _larger(variances, result.largest)
    jacobian, pivots = jnp.where(seen[:, None], jacobian, 0), jnp.abs(pivots)
    squares = jacobian * jacobian
    terms = matmul(squares, _larger(rounding.inherited, variances))
    own = _larger(jnp.where(seen.any(), rounding.own / 2, rounding.own), variances)
    noise = diagonal(noise)
    counts, noiseless = (
        (noise > 0) | (pivots > 0),
        rounding.noiseless | jnp.any(seen & (noise == 0)),
    )
    if before.factor is None:
        # Joseph's form damps the error of a state that is observed directly.
        share = jnp.abs(1 - jnp.sum(gain * jacobian.T, 1))
        kept = _smaller(_larger(share, lax.full_like(own, eps)), lax.full_like(own, 1)) * own
        if len(seen) == 1:
            # With one component, the errors that it brings from the other states are cheap too.
            others = matmul(squares, own) - squares[0] * own
            kept = _smaller(kept + gain[:, 0] ** 2 * others, own)
        own = kept
        lost = jnp.any(counts & (terms > loss / eps * pivots))
        # After a mild update, an error that is large beside its variance is an earlier one's.
        is_mild = seen.any() & jnp.all(~seen | (pivots < _MILD * noise))
        lost |= is_mild & ~noiseless & jnp.any(own > loss / eps * left)
        if result.largest is None:
            # No covariance gives an innovation more variance than this, whatever its correlations.
            lost |= jnp.any(seen & (pivots > 2 * (len(left) * matmul(squares, variances) + noise)))
        doubtful, room = terms > doubt / eps * pivots, doubt / eps
    else:
        # A factor's error is that of a deviation; a former size reaches it only in second order.
        errors = eps**2 * _larger(terms, matmul(squares, variances) / loss)
        lost = jnp.any(counts & (errors > loss * pivots))
        doubtful, room = counts & ((eps / doubt) ** 2 * terms > pivots), (doubt / eps) ** 2
    doubtful = doubtful.any() | (~noiseless & jnp.any(own > room * left))
    if diffuse is not None and len(diffuse) > 1 and eps > 1e-10:
        doubtful |= _may_be_overlooked(jacobian, diffuse)
    own = _larger(own, left)
    return Rounding(own, own, noiseless, rounding.drift), Digits(doubtful, lost)


def _may_be_overlooked(jacobian: Array, diffuse: Array) -> Bool[Array, ""]:
    """Whether a loading on a diffuse direction is taken for rounding error, but may be real."""
    loading, terms = matmul(jacobian, diffuse), matmul(jnp.abs(jacobian), jnp.abs(diffuse))
    is_noise = jnp.abs(loading) <= ROUNDING * epsilon(diffuse) * terms
    return jnp.any(cancelled(loading, terms) & ~is_noise)
