"""Moving and conditioning a Gaussian through a linear map, in covariance or square-root form."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..compiler.tracing import directly, traced_once
from ..errors import Status
from .custom_derivative import with_derivative
from .factors import ROUNDING, Factor, ldl, triangularize
from .guards import epsilon, only_where, reciprocal, safe_sqrt, with_value
from .products import SMALL_SYSTEM, diagonal, invert_unit, lower_only, matmul, mirror, symmetrize
from .update_derivative import Given, Results, differentiated


class Peaks(NamedTuple):
    """How large the terms were whose rounding error is still in each variance."""

    own: Float[Array, " n"]  # the state's own recent variance
    inherited: Float[Array, " n"]  # those of the states that the last move mixed into it
    noiseless: Bool[Array, ""]  # whether a sensor has been, so that a variance may be zero by right
    drift: Float[Array, " n"] | None = None  # of the mean, as `methods.gaussian.drift` follows it


class Gaussian(NamedTuple):
    """A belief about the state.

    With `factor` (square-root form), values come from the factor and `cov` carries only the
    derivatives, which unlike a factor's exist at singular covariances. With `vague`, the
    covariance is `cov + κ vague @ vague.T` as κ → ∞. `peaks` serves `rounding.audit`.
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    factor: Factor | None = None
    vague: Float[Array, "n d"] | None = None
    peaks: Peaks | None = None


class Linearization(NamedTuple):
    """`value + jacobian @ (x - mean) + noise`, with `noise` given by its covariance."""

    value: Float[Array, " m"]
    jacobian: Float[Array, "m n"]
    noise: Float[Array, "m m"]


class Reduced(NamedTuple):
    """The few combinations `mix @ observation` of many channels that an update was made on."""

    mix: Float[Array, "k m"]
    sensor: Linearization
    seen: Bool[Array, " k"]
    gain: Float[Array, "n k"]
    error: Float[Array, ""]  # the relative error that forming them left in the covariance


class Conditioned(NamedTuple):
    """A belief after an observation. Columns of `gain` and `weight` are zero where unseen.

    With `reduced`, the `pivots` are those of its components, and `whitening` is a `Whitening`.
    """

    belief: Gaussian
    gain: Float[Array, "n m"]
    weight: Float[Array, "n m"]  # Hᵀ S⁻¹
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    pivots: Float[Array, " m"]  # each component's variance given the earlier ones
    whitening: Any = None  # W with Wᵀ W = S⁻¹, for a proper belief
    largest: Float[Array, " n"] | None = None  # the largest variances on the way, for a diffuse one
    reduced: Reduced | None = None


def status_if(*cases: tuple[Bool[Array, ""], Status]) -> Int[Array, ""]:
    """The code of the first case that holds, or OK."""
    status = jnp.int32(Status.OK)
    for holds, code in reversed(cases):
        status = jnp.where(holds, np.int32(code), status)
    return status


def spread(belief: Gaussian, linear: Linearization) -> Float[Array, "m m"]:
    """The (finite part of the) covariance of the map's result."""
    jacobian, cov = linear.jacobian, lower_only(belief.cov)
    total = mirror(matmul(jacobian, cov, jacobian.T) + linear.noise)
    if len(cov) <= SMALL_SYSTEM:
        return total
    sources = jacobian, cov, linear.noise
    return with_derivative((total, jacobian, cov), sources, _spread_changes)[0]


@directly()
def _spread_changes(values: Any, changes: Any) -> list[Array]:
    """By symmetry three products do, where the product rule takes five."""
    (_, J, P), (dJ, dP, d_noise) = values, changes
    return [symmetrize(matmul(2 * matmul(dJ, P) + matmul(J, dP), J.T) + d_noise), dJ, dP]


def term_sizes(cov: Float[Array, "n n"], linear: Linearization) -> Float[Array, " m"]:
    """How large the terms of each of `spread`'s variances are, and so their rounding error."""
    return matmul(linear.jacobian**2, jnp.abs(diagonal(cov))) + diagonal(linear.noise)


def cancelled(values: Array, terms: Array) -> Bool[Array, "..."]:
    """Whether sums of terms of this size hold nothing but accumulated rounding error."""
    return jnp.abs(values) <= epsilon(values) ** 0.7 * terms


def map_vague(jacobian: Float[Array, "m n"], vague: Float[Array, "n d"]) -> Float[Array, "m d"]:
    mapped = matmul(jacobian, vague)
    noise = cancelled(mapped, matmul(jnp.abs(jacobian), jnp.abs(vague)))
    return jnp.where(noise, with_value(jnp.zeros_like(mapped), mapped), mapped)


def propagate(belief: Gaussian, linear: Linearization) -> Gaussian:
    """The belief about the map's result."""
    cov, factor, vague = spread(belief, linear), belief.factor, belief.vague
    if factor is not None:
        noise = ldl(linear.noise)
        factor = triangularize(
            jnp.hstack([matmul(linear.jacobian, factor.unit), noise.unit]),
            jnp.concatenate([factor.pivots, noise.pivots]),
            jnp.zeros_like(linear.value),
        )
        cov = with_value(factor.matrix(), cov)
    vague = None if vague is None else map_vague(linear.jacobian, vague)
    return Gaussian(linear.value, cov, factor, vague)


def only_seen(linear: Linearization, seen: Bool[Array, " m"]) -> Linearization:
    """The map with independent unit noise, which tells nothing, in each unseen component."""
    identity = np.eye(len(seen), dtype=linear.noise.dtype)
    return Linearization(
        jnp.where(seen, linear.value, 0),
        jnp.where(seen[:, None], linear.jacobian, 0),
        jnp.where(seen[:, None] & seen[None, :], linear.noise, identity),
    )


def without_negative_variances(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Rounding can leave a variance that should be zero just below it."""
    negative = np.eye(len(cov), dtype=bool) & (cov < 0)
    return with_value(jnp.where(negative, 0, cov), cov)


def joseph(cov: Array, linear: Linearization, gain: Float[Array, "n m"]) -> Float[Array, "n n"]:
    """(I - KH) P (I - KH)ᵀ + K R Kᵀ, in O(n²m). It holds for any gain, and under a vague prior."""
    return _stabilized(cov - matmul(gain, matmul(linear.jacobian, cov)), linear, gain)


def _stabilized(reduced: Array, linear: Linearization, gain: Array) -> Float[Array, "n n"]:
    """Joseph's form, from (I - KH) P."""
    rest = matmul(reduced, linear.jacobian.T) - matmul(gain, linear.noise)
    # Both triangles count: the errors of one alone would not cancel along what was observed.
    cov = reduced - matmul(rest, gain.T)
    cov = lax.select(np.eye(len(cov), dtype=bool), cov, 0.5 * (cov + cov.T))
    return without_negative_variances(cov)


def _joint_factor(factor: Factor, cov: Array, linear: Linearization) -> Factor:
    """The factor of the joint covariance of (observation, state)."""
    noise = ldl(linear.noise)
    blank = jnp.zeros_like(linear.jacobian.T)
    rows = jnp.block([[noise.unit, matmul(linear.jacobian, factor.unit)], [blank, factor.unit]])
    # Only a noiseless observation can make anything certain; any other small pivot is real.
    sizes = jnp.concatenate([term_sizes(cov, linear), diagonal(cov)])
    sizes = jnp.where(jnp.any(noise.pivots == 0), sizes, 0)
    return triangularize(rows, jnp.concatenate([noise.pivots, factor.pivots]), sizes)


def condition(
    belief: Gaussian, linear: Linearization, residual: Float[Array, " m"], seen: Bool[Array, " m"]
) -> Conditioned:
    """Condition a proper belief on the seen components of `linear.value + residual`.

    A component that the earlier ones and the belief already determine is left out, of the
    likelihood too, provided that it agrees with them.
    """
    return _with_derivatives(Gaussian(*belief[:3]), linear, residual, seen)


@traced_once
def _with_derivatives(
    belief: Gaussian, linear: Linearization, residual: Array, seen: Array
) -> Conditioned:
    belief = belief._replace(cov=lower_only(belief.cov))
    found = _conditioned(*lax.stop_gradient((belief, linear, residual)), seen)
    linear = only_seen(linear, seen)
    given = Given(
        belief.mean, belief.cov, linear.jacobian, linear.noise, jnp.where(seen, residual, 0)
    )
    results = Results(
        *found.belief[:2], found.gain, found.weight, found.log_likelihood, found.whitening
    )
    mean, cov, gain, weight, log_likelihood, whitening = differentiated(results, given)
    after = found.belief._replace(mean=mean, cov=cov)
    return Conditioned(after, gain, weight, log_likelihood, found.status, found.pivots, whitening)


def _conditioned(
    belief: Gaussian, linear: Linearization, residual: Array, seen: Array
) -> Conditioned:
    """The values of `condition`."""
    cov, count = belief.cov, len(seen)
    # Masking the products, not their factors, shares them with a caller that reports `spread`.
    cross = jnp.where(seen[:, None], matmul(linear.jacobian, cov), 0)
    total = only_seen(linear._replace(noise=spread(belief, linear)), seen).noise
    linear, residual = only_seen(linear, seen), jnp.where(seen, residual, 0)
    sizes = term_sizes(cov, linear)
    joint = None
    if belief.factor is None:
        factor = ldl(total, sizes)
    else:
        joint = _joint_factor(belief.factor, cov, linear)
        factor = Factor(joint.unit[:count, :count], joint.pivots[:count])

    whiten, precisions = invert_unit(factor.unit), reciprocal(factor.pivots)
    white_cross = matmul(whiten, cross)
    white_gain = (
        white_cross.T * precisions[None, :] if joint is None else joint.unit[count:, :count]
    )
    gain, white = matmul(white_gain, whiten), matmul(whiten, residual)
    mean = belief.mean + matmul(white_gain, white)
    if joint is not None:
        remaining = Factor(joint.unit[count:, count:], joint.pivots[count:])
        after = Gaussian(mean, remaining.matrix(), remaining)
    else:
        short = cov - matmul(white_gain, white_cross)
        if len(cov) <= SMALL_SYSTEM:
            after = Gaussian(mean, _stabilized(short, linear, gain))
        else:
            # At this size Joseph's form is dear enough to keep for the steps that need it.
            cancels = jnp.any(diagonal(short) < epsilon(cov) ** 0.25 * diagonal(cov))
            stable = functools.partial(_stabilized, short, linear, gain)
            after = Gaussian(mean, only_where(cancels, stable, mirror(short)))

    used = seen & (factor.pivots > 0)
    logs = jnp.log(jnp.where(used, factor.pivots, 1)) + math.log(2 * math.pi)
    log_likelihood = -0.5 * jnp.sum(jnp.where(used, logs, 0) + white * (white * precisions))
    weight = matmul(matmul(whiten, linear.jacobian).T * precisions[None, :], whiten)
    whitening = safe_sqrt(precisions)[:, None] * whiten
    status = _verdict(factor.pivots, white, linear, sizes)
    return Conditioned(after, gain, weight, log_likelihood, status, factor.pivots, whitening)


def _verdict(pivots: Array, white: Array, linear: Linearization, sizes: Array) -> Int[Array, ""]:
    def explain() -> Array:
        dropped = pivots == 0
        return status_if(
            (jnp.any(pivots < 0), Status.INDEFINITE),
            (jnp.any(dropped & (ldl(linear.noise).pivots > 0)), Status.PRECISION_LOST),
            (
                jnp.any(dropped & disagrees(white, linear.value, sizes)),
                Status.IMPOSSIBLE_OBSERVATION,
            ),
        )

    return only_where(jnp.any(pivots <= 0), explain, jnp.int32(Status.OK))


def disagrees(residual: Array, expected: Array, sizes: Array) -> Bool[Array, "..."]:
    """Whether a residual that should be zero is more than rounding can explain."""
    return residual**2 > 100 * ROUNDING * epsilon(residual) * (sizes + expected**2)
