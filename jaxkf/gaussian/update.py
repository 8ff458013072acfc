"""The Kalman update.

A belief x ~ N(m, P) meets an observation y = H x + v, with the noise v ~ N(0, R):

    e  = y - H m                                  the innovation
    S  = H P Hᵀ + R                               its covariance
    K  = P Hᵀ S⁻¹                                 the gain
    m⁺ = m + K e
    P⁺ = (I - K H) P (I - K H)ᵀ + K R Kᵀ          Joseph's form of P - K S Kᵀ
    log p(y) = -(eᵀ S⁻¹ e + log det 2πS) / 2

See Kalman (1960), or Särkkä and Svensson, *Bayesian Filtering and Smoothing* (2023), chapter 6.

S is never inverted. It is factored as L D Lᵀ, so that L⁻¹ e has independent components with the
variances D. A component with no variance is determined by the others, and is left out.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..compiler.tracing import traced_once
from ..errors import Status
from ..linalg import (
    Factor,
    diagonal,
    epsilon,
    ldl,
    matmul,
    mirror,
    only_where,
    reciprocal,
    safe_sqrt,
    status_if,
)
from ..linalg.factors import ROUNDING, triangularize
from ..linalg.products import SMALL_SYSTEM, invert_unit, lower_only
from .belief import (
    Gaussian,
    Linearization,
    only_seen,
    spread,
    term_sizes,
    without_negative_variances,
)
from .derivative import Given, Results, differentiated


class Conditioned(NamedTuple):
    """A belief after an observation. Columns of `gain` and `weight` are zero where unseen."""

    belief: Gaussian
    gain: Float[Array, "n m"]  # K
    weight: Float[Array, "n m"]  # Hᵀ S⁻¹
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    pivots: Float[Array, " m"]  # D
    whitening: Any = None  # W with Wᵀ W = S⁻¹; None from `diffuse.py`
    largest: Float[Array, " n"] | None = None  # from `diffuse.py`: the largest variances on the way
    reduced: Any = None  # from `channels/`: the few components that the update was made on
    widening: Float[Array, "n n"] | None = None  # what a likelihood has added to P⁺


def _update(prior: Gaussian, sensor: Linearization, e: Array, seen: Array) -> Conditioned:
    """The equations above."""
    form = _covariance_form if prior.factor is None else _square_root_form
    (L, D), KL, P_after, factor_after = form(prior, sensor, seen)
    sensor, e = only_seen(sensor, seen), jnp.where(seen, e, 0)

    L_inverse, D_inverse = invert_unit(L), reciprocal(D)
    white = matmul(L_inverse, e)
    used = seen & (D > 0)
    log_determinants = jnp.where(used, jnp.log(jnp.where(used, D, 1)) + math.log(2 * math.pi), 0)
    return Conditioned(
        belief=Gaussian(prior.mean + matmul(KL, white), P_after, factor_after),
        gain=matmul(KL, L_inverse),
        weight=matmul(matmul(L_inverse, sensor.jacobian).T * D_inverse[None, :], L_inverse),
        log_likelihood=-0.5 * jnp.sum(log_determinants + white * (white * D_inverse)),
        status=_status(D, white, sensor, term_sizes(prior.cov, sensor)),
        pivots=D,
        whitening=safe_sqrt(D_inverse)[:, None] * L_inverse,
    )


# Each form of the covariance gives the factors of S, K L, P⁺, and the factor of P⁺ if it keeps one.


def _covariance_form(prior: Gaussian, sensor: Linearization, seen: Array) -> tuple[Any, ...]:
    # Masking the products, not their factors, shares them with a caller that reports S.
    P, HP = prior.cov, jnp.where(seen[:, None], matmul(sensor.jacobian, prior.cov), 0)
    S = only_seen(sensor._replace(noise=spread(prior, sensor)), seen).noise
    sensor = only_seen(sensor, seen)

    L, D = ldl(S, term_sizes(P, sensor))
    L_inverse = invert_unit(L)
    cross = matmul(L_inverse, HP)  # the covariance of L⁻¹ e with the state
    KL = cross.T * reciprocal(D)[None, :]
    short = P - matmul(KL, cross)  # P - K S Kᵀ
    stable = functools.partial(_stabilized, sensor=sensor, gain=matmul(KL, L_inverse))
    if len(P) <= SMALL_SYSTEM:
        return (L, D), KL, stable(short), None
    # At this size Joseph's form is dear enough to keep for the steps that need it.
    cancels, short = jnp.any(diagonal(short) < epsilon(P) ** 0.25 * diagonal(P)), mirror(short)
    return (L, D), KL, only_where(cancels, lambda: stable(short), short), None


def _square_root_form(prior: Gaussian, sensor: Linearization, seen: Array) -> tuple[Any, ...]:
    """The factor of the joint covariance of y and x holds all three, with nothing subtracted.

    It is found from the factors of R and P by Thornton's weighted Gram-Schmidt steps.
    """
    assert prior.factor is not None
    sensor, (U, d), m = only_seen(sensor, seen), prior.factor, len(seen)
    H, noise = sensor.jacobian, ldl(sensor.noise)
    rows = jnp.block([[noise.unit, matmul(H, U)], [jnp.zeros_like(H.T), U]])
    # Only a noiseless observation can make anything certain; any other small pivot is real.
    sizes = jnp.concatenate([term_sizes(prior.cov, sensor), diagonal(prior.cov)])
    sizes = jnp.where(jnp.any(noise.pivots == 0), sizes, 0)
    unit, pivots = triangularize(rows, jnp.concatenate([noise.pivots, d]), sizes)
    after = Factor(unit[m:, m:], pivots[m:])
    return (unit[:m, :m], pivots[:m]), unit[m:, :m], after.matrix(), after


@traced_once
def update(
    prior: Gaussian, sensor: Linearization, innovation: Float[Array, " m"], seen: Bool[Array, " m"]
) -> Conditioned:
    """Condition a proper belief on the seen components of `sensor.value + innovation`.

    The derivatives are those of `derivative.py`, which exist also where P or R is singular.
    """
    prior = Gaussian(prior.mean, lower_only(prior.cov), prior.factor)
    found = _update(*lax.stop_gradient((prior, sensor, innovation)), seen)
    _, H, R = only_seen(sensor, seen)
    given = Given(prior.mean, prior.cov, H, R, jnp.where(seen, innovation, 0))
    results = Results(*found.belief[:2], *found[1:4], found.whitening)
    mean, cov, gain, weight, log_likelihood, whitening = differentiated(results, given)
    after = found.belief._replace(mean=mean, cov=cov)
    return Conditioned(after, gain, weight, log_likelihood, found.status, found.pivots, whitening)


def joseph(cov: Array, sensor: Linearization, gain: Float[Array, "n m"]) -> Float[Array, "n n"]:
    """P⁺ in O(n²m). It holds for any gain, and keeps its digits under a wide prior."""
    return _stabilized(cov - matmul(gain, matmul(sensor.jacobian, cov)), sensor, gain)


def _stabilized(short: Array, sensor: Linearization, gain: Array) -> Float[Array, "n n"]:
    """Joseph's form, from (I - K H) P."""
    rest = matmul(short, sensor.jacobian.T) - matmul(gain, sensor.noise)
    # Both triangles count: the errors of one alone would not cancel along what was observed.
    cov = short - matmul(rest, gain.T)
    cov = lax.select(np.eye(len(cov), dtype=bool), cov, 0.5 * (cov + cov.T))
    return without_negative_variances(cov)


def _status(pivots: Array, white: Array, sensor: Linearization, sizes: Array) -> Int[Array, ""]:
    """A component may be left out only if it has no noise, and agrees with the others."""

    def explain() -> Array:
        dropped = pivots == 0
        differs = disagrees(white, sensor.value, sizes)
        return status_if(
            (jnp.any(pivots < 0), Status.INDEFINITE),
            (jnp.any(dropped & (ldl(sensor.noise).pivots > 0)), Status.PRECISION_LOST),
            (jnp.any(dropped & differs), Status.IMPOSSIBLE_OBSERVATION),
        )

    return only_where(jnp.any(pivots <= 0), explain, jnp.int32(Status.OK))


def disagrees(residual: Array, expected: Array, sizes: Array) -> Bool[Array, "..."]:
    """Whether a residual that should be zero is more than rounding can explain."""
    return residual**2 > 100 * ROUNDING * epsilon(residual) * (sizes + expected**2)
