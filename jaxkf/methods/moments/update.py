"""Bayes's rule by quadrature, on nodes that follow the posterior.

The nodes start on the Kalman posterior of a linear fit to h. Their weights then hold only what
that leaves out, the prior's factor g and the fit's error, so a linear Gaussian model is exact
however sharp its sensor is. Each further pass lays the nodes over the posterior found so far.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...linalg import (
    Gaussian,
    Linearization,
    condition,
    diagonal,
    diagonal_matrix,
    epsilon,
    ldl,
    matmul,
    reciprocal,
)
from ...linalg.products import invert_unit
from ...models import AbstractModel, Step
from ..protocol import Estimate
from .belief import Belief, Fallback, centred, tamed, where_defined, without
from .closures import Closure

PASSES = 3
# The least noise variance that the nodes resolve, in squared changes of h between neighbours.
RESOLUTION = 0.3
# The share of its covariance that a pass hands to the next, which so cannot shrink to a point.
INERTIA = 0.02


class _Sensor(NamedTuple):
    """The seen components, mixed so that their noises are independent."""

    mix: Float[Array, "m m"]
    variances: Float[Array, " m"]
    weighed: Bool[Array, " m"]  # not where unseen, or linear and free of noise


def _log_normal(residuals: Float[Array, "N m"], variances: Array, used: Array) -> Array:
    variances = jnp.where(used, variances, 1)
    terms = residuals * (residuals * reciprocal(variances)[None, :]) + jnp.log(variances)[None, :]
    return -0.5 * jnp.sum(jnp.where(used[None, :], terms + math.log(2 * math.pi), 0), axis=1)


def _linear_fit(
    closure: Closure, belief: Belief, signals: Array, level: Array, noise: Array, seen: Array
) -> tuple[_Sensor, Linearization]:
    """Regress the mixed signals on z. The fit's error counts as noise."""
    nodes, weights = closure.rule.cast(signals.dtype)
    identity = jnp.eye(len(seen), dtype=noise.dtype)
    factor = ldl(jnp.where(seen[:, None] & seen[None, :], noise, identity))
    mix = jnp.where(seen[None, :], invert_unit(factor.unit), 0)
    value, deviations, cov = centred(matmul(signals, mix.T), weights)
    slope = matmul(deviations.T * weights[None, :], nodes)
    error = centred(deviations - matmul(nodes, slope.T), weights)[2]

    # Rounding comes from the size of h, and from that of x beside its spread.
    variances = jnp.sum(belief.root**2, axis=1)
    offset = jnp.max(belief.mean**2 * reciprocal(variances))
    sizes = matmul(mix**2, level**2 + matmul(weights, signals**2)) + offset * diagonal(cov)
    linear = diagonal(error) <= (16 * epsilon(error)) ** 2 * sizes
    weighed = seen & ~(linear & (factor.pivots <= 0))
    error = jnp.where(weighed[:, None] & weighed[None, :], error, 0)
    total = error + diagonal_matrix(factor.pivots + 0.1 * diagonal(error))
    return _Sensor(mix, factor.pivots, weighed), Linearization(value, slope, total)


def _likelihood(
    closure: Closure, sensor: _Sensor, residuals: Array, logs: Array
) -> tuple[Array, ...]:
    """The log likelihood at each node, with noise added if it would fall between the nodes."""
    changes = jnp.sum((residuals[closure.rule.neighbours] - residuals[None]) ** 2, axis=0)

    def resolved(logs: Array, share: float) -> Array:
        return jnp.maximum(sensor.variances, share * matmul(jax.nn.softmax(logs), changes))

    def at(variances: Array) -> Array:
        return _log_normal(residuals, variances, sensor.weighed & (variances > 0))

    # What counts is how fast h changes where the posterior lies, so look for that first.
    variances = resolved(logs + at(resolved(logs, 1e-3 * RESOLUTION)), RESOLUTION)
    widened = jnp.any(sensor.weighed & (variances > sensor.variances))
    return at(variances), Fallback.LIKELIHOOD_WIDENED.when(widened)


def _squares(points: Array) -> Array:
    return jnp.sum(points**2, axis=1)


def correct(
    closure: Closure,
    model: AbstractModel,
    belief: Belief,
    y: Float[Array, " m"],
    seen: Bool[Array, " m"],
    step: Step,
) -> tuple[Belief, Estimate]:
    """The posterior, and its Gaussian summary. Its `fallback` covers the move before it too."""
    nodes, base = closure.rule.cast(y.dtype)
    identity = jnp.eye(model.state_size, dtype=y.dtype)
    noise = model.observation_noise(step)

    def observe(x: Array) -> Array:
        return model.observe(x, step)

    points = belief.mean[None, :] + belief.offsets
    values, defined, best = where_defined(observe, points, belief.weights)
    level = values[best]
    signals = model.wrap_observation(values - level[None, :])
    weights, dropped = without(belief.weights, defined)
    weights = tamed(closure, signals, weights)[0]
    expected, _, spread = centred(signals, weights / jnp.sum(weights))
    innovation = model.wrap_observation(y - level - expected)

    # From here on the state is z, which the prior has made white.
    sensor, fit = _linear_fit(closure, belief, signals, level, noise, seen)
    surprise = matmul(sensor.mix, innovation + expected) - fit.value
    fit = fit._replace(value=fit.value + matmul(sensor.mix, level))
    kalman = condition(Gaussian(jnp.zeros_like(belief.mean), identity), fit, surprise, seen)
    root, fit_noise = ldl(kalman.belief.cov).root(), ldl(fit.noise)
    unmix = invert_unit(fit_noise.unit)

    def weigh(previous: tuple[Array, ...], row: None) -> tuple[tuple[Array, ...], None]:
        centre, cov = previous[:2]
        factor = ldl(cov)
        u = centre[None, :] + matmul(nodes, factor.root().T)
        z = kalman.belief.mean[None, :] + matmul(u, root.T)
        signs, logs = closure.factor(belief.coefficients, z[:, : closure.size])
        misfit = matmul(surprise[None, :] - matmul(z, fit.jacobian.T), unmix.T)
        logs += (
            jnp.log(base) + (_squares(nodes) - _squares(u) + jnp.sum(jnp.log(factor.pivots))) / 2
        )
        logs -= _log_normal(misfit, fit_noise.pivots, sensor.weighed & (fit_noise.pivots > 0))

        offsets = matmul(z, belief.root.T)
        values, defined, _ = where_defined(
            lambda x: jnp.where(seen, observe(x), 0), belief.mean[None, :] + offsets, base
        )
        residuals = matmul(model.wrap_observation(y[None, :] - values), sensor.mix.T)
        logs = jnp.where(defined | ~jnp.any(defined), logs, -jnp.inf)
        likelihood, widened = _likelihood(closure, sensor, residuals, logs)
        top = lax.stop_gradient(jnp.max(logs + likelihood))
        weights = signs * jnp.exp(logs + likelihood - top)
        centre, _, found = centred(u, jnp.abs(weights) / jnp.sum(jnp.abs(weights)))
        return (centre, found + INERTIA * (cov - found), offsets, weights, top, widened), None

    blank = jnp.zeros((), y.dtype)
    start: tuple[Array, ...] = (
        jnp.zeros_like(belief.mean),
        identity,
        nodes,
        base,
        blank,
        jnp.int32(0),
    )
    _, _, offsets, weights, top, widened = lax.scan(weigh, start, length=PASSES)[0]

    weights, clipped = tamed(closure, offsets, weights)
    total = jnp.sum(weights)
    shift, offsets, cov = centred(offsets, weights / total)
    after = belief._replace(
        mean=model.wrap_state(belief.mean + shift),
        offsets=offsets,
        weights=weights / total,
        fallback=belief.fallback | jnp.where(jnp.any(seen), dropped, 0) | widened | clipped,
    )
    log_likelihood = jnp.where(jnp.any(seen), kalman.log_likelihood + top + jnp.log(total), 0)
    return after, Estimate(
        after.mean, cov, log_likelihood, innovation, spread + noise, kalman.status
    )
