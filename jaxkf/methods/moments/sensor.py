"""An observation as the nodes see it: a linear fit to h, and the likelihood that it leaves out."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...gaussian import Linearization
from ...linalg import diagonal, diagonal_matrix, epsilon, ldl, matmul, reciprocal, sandwich
from ...linalg.affine import AFFINE, dependence
from ...linalg.products import invert_unit
from ...models import AbstractModel, Step
from .belief import Belief, Fallback, centred, tamed, where_defined, without
from .closures import Closure

# The least noise variance that the nodes resolve, in squared changes of h between neighbours.
RESOLUTION = 0.3
_TRUSTED = 3.0  # deviations of the observation
_MISSED = 5.0  # deviations of the observation, under the posterior


class Noise(NamedTuple):
    """The seen components, mixed so that their noises are independent."""

    mix: Float[Array, "m m"]
    variances: Float[Array, " m"]
    weighed: Bool[Array, " m"]  # not where unseen, or linear and free of noise


class Sensor(NamedTuple):
    """`fit` is in z, which the prior has made white, and `surprise` is y less its value."""

    fit: Linearization
    surprise: Float[Array, " m"]
    innovation: Float[Array, " m"]
    innovation_cov: Float[Array, "m m"]
    fallback: Array
    noise: Noise | None  # None where the fit is exact


def read(
    closure: Closure, model: AbstractModel, belief: Belief, y: Array, seen: Array, step: Step
) -> Sensor:
    """The observation's prediction under the prior, and a linear fit to it."""
    degree = dependence(lambda x: model.observe(x, step), belief.mean)([AFFINE])[0]
    if degree <= AFFINE and not model.observed_angles:
        linear = model.linearize_observation(belief.mean, step)
        fit = linear._replace(jacobian=matmul(linear.jacobian, belief.root))
        total = sandwich(fit.jacobian, jnp.eye(len(belief.mean), dtype=y.dtype)) + fit.noise
        return Sensor(fit, y - fit.value, y - fit.value, total, jnp.int32(0), None)

    points, cov = belief.mean[None, :] + belief.offsets, model.observation_noise(step)
    values, defined, best = where_defined(lambda x: model.observe(x, step), points, belief.weights)
    level = values[best]
    signals = model.wrap_observation(values - level[None, :])
    weights, dropped = without(belief.weights, defined)
    weights = tamed(closure, signals, weights)[0]
    expected, _, spread = centred(signals, weights / jnp.sum(weights))
    innovation = model.wrap_observation(y - level - expected)
    offset = innovation + expected
    noise, fit, surprise = _regress(closure, belief, signals, level, cov, seen, offset)
    fit = fit._replace(value=fit.value + matmul(noise.mix, level))
    return Sensor(fit, surprise, innovation, spread + cov, jnp.where(seen.any(), dropped, 0), noise)


def _regress(
    closure: Closure,
    belief: Belief,
    signals: Array,
    level: Array,
    noise: Array,
    seen: Array,
    y: Array,
) -> tuple[Noise, Linearization, Float[Array, " m"]]:
    """Regress the mixed signals on z. The fit's error counts as noise; `y` is less `level`."""
    nodes, weights = closure.rule.cast(signals.dtype)
    identity = jnp.eye(len(seen), dtype=noise.dtype)
    factor = ldl(jnp.where(seen[:, None] & seen[None, :], noise, identity))
    mix = jnp.where(seen[None, :], invert_unit(factor.unit), 0)
    value, deviations, cov = centred(matmul(signals, mix.T), weights)
    slope = matmul(deviations.T * weights[None, :], nodes)
    error = centred(deviations - matmul(nodes, slope.T), weights)[2]

    # Rounding comes from the size of h, and from that of x beside its spread.
    offset = jnp.max(belief.mean**2 * reciprocal(jnp.sum(belief.root**2, axis=1)))
    sizes = matmul(mix**2, level**2 + matmul(weights, signals**2)) + offset * diagonal(cov)
    linear = diagonal(error) <= (16 * epsilon(error)) ** 2 * sizes
    weighed = seen & ~(linear & (factor.pivots <= 0))
    error = jnp.where(weighed[:, None] & weighed[None, :], error, 0)
    # Far out the line errs by more than that, and would throw the nodes past the mark.
    surprise = matmul(mix, y) - value
    squares = surprise**2 * reciprocal(diagonal(cov) + factor.pivots)
    error *= 1 + jnp.minimum(jnp.sum(jnp.where(weighed, squares, 0)) / _TRUSTED**2, 1e4) ** 2
    # Two sensors may err alike, and the fit's noise must not then be singular.
    total = error + diagonal_matrix(factor.pivots + 0.1 * diagonal(error))
    return Noise(mix, factor.pivots, weighed), Linearization(value, slope, total), surprise


def _log_normal(residuals: Float[Array, "N m"], variances: Array, used: Array) -> Array:
    used &= variances > 0
    variances = jnp.where(used, variances, 1)
    terms = residuals * (residuals * reciprocal(variances)[None, :]) + jnp.log(variances)[None, :]
    return -0.5 * jnp.sum(jnp.where(used[None, :], terms + math.log(2 * math.pi), 0), axis=1)


def reweigh(
    closure: Closure, sensor: Sensor, z: Float[Array, "N n"], residuals: Array, logs: Array
) -> tuple[Float[Array, " N"], Array, Bool[Array, ""]]:
    """Log weights with the true likelihood in the place of the fit's, given y - h at the nodes.

    A likelihood so sharp that it would fall between the nodes gets more noise. The last result
    is whether that noise has drowned an observation, which the weights then do not explain.
    """
    noise, factor = sensor.noise, ldl(sensor.fit.noise)
    assert noise is not None
    misfit = sensor.surprise[None, :] - matmul(z, sensor.fit.jacobian.T)
    logs -= _log_normal(matmul(misfit, invert_unit(factor.unit).T), factor.pivots, noise.weighed)
    residuals = matmul(residuals, noise.mix.T)
    changes = jnp.sum((residuals[closure.rule.neighbours] - residuals[None]) ** 2, axis=0)

    def resolved(logs: Array, share: float) -> Array:
        return jnp.maximum(noise.variances, share * matmul(jax.nn.softmax(logs), changes))

    def posterior(variances: Array) -> Array:
        return logs + _log_normal(residuals, variances, noise.weighed)

    # What counts is how fast h changes where the posterior lies, so look for that first.
    variances = resolved(posterior(resolved(logs, 1e-3 * RESOLUTION)), RESOLUTION)
    widened = jnp.any(noise.weighed & (variances > noise.variances))
    logs = posterior(variances)
    miss, _, spread = centred(residuals, jax.nn.softmax(logs))
    drowned = jnp.minimum(miss**2, variances) > _MISSED**2 * (diagonal(spread) + noise.variances)
    return logs, Fallback.LIKELIHOOD_WIDENED.when(widened), jnp.any(noise.weighed & drowned)
