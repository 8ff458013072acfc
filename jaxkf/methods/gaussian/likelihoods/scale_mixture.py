"""The update for Student's t noise, with the posterior's exact mean and covariance.

Given its weight w the noise is Gaussian, and the innovation's covariance is S = H P Hᵀ + R / w.
With E for the average over the posterior of w, by quadrature,

    m⁺ = m + P Hᵀ E[S⁻¹] e
    P⁺ = P - P Hᵀ E[S⁻¹] H P + P Hᵀ Cov[S⁻¹ e] H P

So the pseudo-observation is the real one, with the noise that makes S⁻¹ equal to E[S⁻¹]. The last
term, which is the doubt whether it was an outlier, widens the result.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ....gaussian import Conditioned, Gaussian, Observation, spread
from ....gaussian.belief import map_diffuse, only_seen
from ....linalg import ldl, matmul, sandwich, symmetrize
from ....models.densities.counts import stirling_remainder
from ....models.densities.student import StudentT
from ...weighted_points import log_sum, normalized
from .information import widened

_NODES = 32
_NATS = 12.0  # how far the density of log w has fallen at the ends of the quadrature


def _log_weights(dof: Array, count: Array, squared: Array) -> Array:
    """Even steps in log w, from where all of the innovation is noise to where none of it is."""
    shape = dof / 2
    reach = jnp.sqrt(2 * _NATS / shape)
    lowest = jnp.log(dof / (dof + squared)) - reach - _NATS / (shape + count / 2) / 2
    highest = jnp.log1p(count / dof + reach + _NATS / shape)
    return lowest + (highest - lowest) * np.linspace(0, 1, _NODES, dtype=dof.dtype)


def update(
    density: StudentT, prior: Gaussian, observation: Observation
) -> tuple[Observation, Conditioned]:
    """The pseudo-observation and the update, where the sensor's noise is the scale R."""
    seen, dof = observation.seen, density.dof
    sensor, e = only_seen(observation.sensor, seen), jnp.where(seen, observation.innovation, 0)
    # An unseen component keeps its unit noise, whatever the weight.
    unseen = sensor.noise * ~seen[None, :]
    R, signal = sensor.noise - unseen, spread(prior, sensor._replace(noise=unseen))
    count = jnp.sum(seen.astype(e.dtype))
    logs = _log_weights(dof, count, matmul(e, ldl(sensor.noise).inverse(), e))

    def given(log_weight: Array) -> tuple[Array, Array]:
        factor = ldl(signal + R * jnp.exp(-log_weight))
        log_determinant = jnp.sum(jnp.log(jnp.where(factor.pivots > 0, factor.pivots, 1)))
        inverse = factor.inverse()
        return inverse, -(log_determinant + matmul(e, inverse, e)) / 2

    inverses, fits = jax.vmap(given)(logs)
    constant = jnp.log(dof / (4 * math.pi)) / 2 - stirling_remainder(dof / 2)
    priors = dof / 2 * (logs - jnp.expm1(logs)) + constant + jnp.log(logs[1] - logs[0])
    shares = jnp.exp(normalized(priors + fits))
    inverse = jnp.tensordot(shares, inverses, 1)
    # E[S⁻¹]⁻¹ - H P Hᵀ, with nothing subtracted.
    noise = matmul(ldl(inverse).inverse(), jnp.tensordot(shares * jnp.exp(-logs), inverses, 1), R)
    pulls = matmul((inverses - inverse[None]).reshape(-1, len(e)), e).reshape(_NODES, -1)
    doubt = sandwich(matmul(prior.cov, sensor.jacobian.T), matmul(pulls.T * shares[None, :], pulls))
    total = log_sum(priors + fits) - count * math.log(2 * math.pi) / 2

    # What fixes a diffuse state cannot be told from an outlier.
    is_judged = seen.any()
    if prior.diffuse is not None:
        is_judged &= ~map_diffuse(sensor.jacobian, prior.diffuse).any()
    unjudged = sensor.noise * (dof + 3) / (dof + 1)  # the Gaussian with the same information
    sensor = sensor._replace(noise=jnp.where(is_judged, symmetrize(noise) + unseen, unjudged))
    observation = Observation(sensor, e, seen)
    result = widened(observation.condition(prior), jnp.where(is_judged, doubt, 0))
    total = jnp.where(is_judged, total, result.log_likelihood)
    return observation, result._replace(log_likelihood=total)
