"""The pseudo-observation whose log density is g x - xᵀ Λ x / 2.

With Λ = L D Lᵀ, it observes √D Lᵀ x in unit noise, and its value is D^(-1/2) L⁻¹ g.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ....gaussian import Conditioned, Gaussian, Linearization, Observation
from ....linalg import (
    diagonal,
    diagonal_matrix,
    epsilon,
    ldl,
    matmul,
    only_where,
    reciprocal,
    safe_sqrt,
)
from ....linalg.guards import cancelled
from ....linalg.products import invert_unit


def finite_variances(belief: Gaussian) -> Float[Array, " n"]:
    """The variances, as a measure of the states' units; zero for a diffuse one."""
    variances = lax.stop_gradient(diagonal(belief.cov))
    return variances if belief.diffuse is None else jnp.where(belief.diffuse.any(1), 0, variances)


def from_information(
    information: Float[Array, "n n"], slope: Float[Array, " n"], variances: Float[Array, " n"]
) -> Observation:
    eps = epsilon(slope)
    # A state that the density leaves alone still needs a row, for the derivatives.
    unit, pivots = ldl(information + diagonal_matrix(eps**2 * reciprocal(variances)))
    unmix = invert_unit(unit)
    pull = matmul(unmix, slope)
    # A slope without any curvature is an observation that is very far away, and very noisy.
    is_level = cancelled(pull, matmul(jnp.abs(unmix), jnp.abs(slope)))
    least = jnp.where(is_level, 0, eps * lax.stop_gradient(pull) ** 2)
    roots = safe_sqrt(jnp.where(pivots > 0, pivots, least))
    identity = jnp.eye(len(slope), dtype=slope.dtype)
    sensor = Linearization(jnp.zeros_like(slope), roots[:, None] * unit.T, identity)
    return Observation(sensor, pull * reciprocal(roots), roots > 0)


def without_innovation(observation: Observation, prior: Gaussian) -> Conditioned:
    """The update's gain and covariance, with -½ log det S for its log-likelihood.

    A pseudo-observation's innovation can be so large that eᵀ S⁻¹ e would take all the digits.
    """
    nothing = jnp.zeros_like(observation.innovation)
    result = observation._replace(innovation=nothing).condition(prior)
    constants = jnp.sum(observation.seen.astype(nothing.dtype)) * math.log(2 * math.pi) / 2
    return result._replace(log_likelihood=result.log_likelihood + constants)


def widened(result: Conditioned, widening: Float[Array, "n n"]) -> Conditioned:
    """For a posterior that is wider than any observation would leave it."""
    after = result.belief._replace(cov=result.belief.cov + widening)
    if after.factor is not None:
        factor = only_where(widening.any(), lambda: ldl(after.cov), after.factor)
        after = after._replace(factor=lax.stop_gradient(factor))
    return result._replace(belief=after, widening=widening)
