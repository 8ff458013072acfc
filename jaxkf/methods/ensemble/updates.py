"""The update with all observations at once, in the smaller of two spaces.

With N members and m observed components, one form solves m equations and the other N - 1. They
give the same mean, covariance and likelihood.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...errors import Status
from ...gaussian import Gaussian, Linearization, condition
from ...gaussian.belief import only_seen
from ...gaussian.rounding import Digits, judged
from ...gaussian.update import disagrees
from ...linalg import diagonal, epsilon, ldl, matmul, reciprocal, safe_sqrt, status_if
from ...linalg.products import invert_unit
from .members import Spread, basis

# A noiseless component may miss by this many deviations of the noise that stands in for none.
_MISS = 10


class Evidence(NamedTuple):
    """One observation, and what the members expected of it."""

    expected: Spread
    innovation: Float[Array, " m"]
    seen: Bool[Array, " m"]
    normals: Float[Array, "N m"] | None  # to perturb it with; None for the deterministic update

    def masked(self) -> "Evidence":
        """With zeros for the unseen components, whose predictions may be undefined."""
        mean, deviations = self.expected
        expected = Spread(jnp.where(self.seen, mean, 0), jnp.where(self.seen[None], deviations, 0))
        return self._replace(expected=expected, innovation=jnp.where(self.seen, self.innovation, 0))


class Update(NamedTuple):
    shifts: Float[Array, "N n"]  # of the members
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    digits: Digits | None = None


def in_observation_space(states: Spread, evidence: Evidence, noise: Float[Array, "m m"]) -> Update:
    expected, innovation, seen, normals = evidence
    identity = jnp.eye(len(seen), dtype=noise.dtype)
    # Conditioning the predicted observation on itself gives S⁻¹ over the seen components.
    itself = Linearization(expected.mean, identity, noise)
    result = condition(Gaussian(expected.mean, expected.cov()), itself, innovation, seen)
    cross = states.cross(expected)
    gain = matmul(cross, result.weight)
    if normals is not None:
        misses = innovation[None, :] - expected.deviations - matmul(normals, ldl(noise).root().T)
        return Update(matmul(misses, gain.T), result.log_likelihood, result.status)

    # Andrews's smaller gain for the deviations, which shrinks them to the Kalman covariance.
    assert result.whitening is not None
    whiten = result.whitening
    lower = identity + matmul(whiten, ldl(only_seen(itself, seen).noise).root())
    sizes = diagonal(lower)[:, None]
    smaller = matmul(cross, whiten.T, invert_unit(lower / sizes), whiten / sizes)
    shifts = matmul(gain, innovation)[None, :] - matmul(expected.deviations, smaller.T)
    return Update(shifts, result.log_likelihood, result.status)


def in_ensemble_space(states: Spread, evidence: Evidence, noise: Float[Array, " m"]) -> Update:
    """For independent noise with these variances, in time and memory linear in n and m.

    The state is its mean plus a combination of N - 1 deviations, with standard normal weights.
    """
    expected, innovation, seen, normals = evidence
    count, eps = len(states.deviations), epsilon(noise)
    rows, scale = jnp.asarray(basis(count, noise.dtype)), math.sqrt(count - 1)
    # This form divides by the noise, so where there is none a trace of the spread stands in.
    is_exact = seen & (noise == 0)
    used = jnp.where(is_exact, eps**0.5 * lax.stop_gradient(expected.variances()) + noise, noise)
    used = jnp.where(seen, used, 0)
    whiten = safe_sqrt(reciprocal(used))
    loadings, white = (
        matmul(rows, expected.deviations) * (whiten / scale)[None],
        innovation * whiten,
    )

    precision = jnp.eye(count - 1, dtype=noise.dtype) + matmul(loadings, loadings.T)
    factor = ldl(precision)
    root = invert_unit(factor.unit) * safe_sqrt(reciprocal(factor.pivots))[:, None]
    weights = matmul(matmul(root, matmul(loadings, white)), root)
    if normals is None:
        mixing = matmul(rows.T, root) - rows.T
    else:
        noises = normals * jnp.where(is_exact, 0, 1).astype(noise.dtype)[None, :]
        misses = expected.deviations * whiten[None, :] + noises
        mixing = -matmul(misses, loadings.T, root.T, root) / scale
    shifts = matmul(mixing + weights[None, :] / scale, rows, states.deviations)

    left = white - matmul(weights, loadings)
    logs = jnp.where(used > 0, jnp.log(jnp.where(used > 0, used, 1)) + math.log(2 * math.pi), 0)
    total = jnp.sum(logs + left**2) + jnp.sum(weights**2 + jnp.log(jnp.maximum(factor.pivots, 0.5)))
    is_certain = is_exact & (used == 0)
    missed = jnp.where(is_certain, disagrees(innovation, expected.mean, used), left**2 > _MISS**2)
    status = status_if((jnp.any(is_exact & missed), Status.IMPOSSIBLE_OBSERVATION))
    return Update(shifts, -total / 2, status, judged(eps * diagonal(precision), factor.pivots))
