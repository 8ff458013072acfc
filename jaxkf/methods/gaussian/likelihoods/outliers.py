"""How far an innovation is from what was expected, and heavy-tailed densities for it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ....linalg import Factor, matmul, reciprocal
from ....linalg.products import invert_unit
from ....models.densities.student import by_count


class Distances(NamedTuple):
    """For each group of components, over those that are seen and have variance."""

    squared: Float[Array, " g"]  # Mahalanobis
    counts: Float[Array, " g"]
    log_determinants: Float[Array, " g"]  # of 2π times the covariance


def group_sums(values: Float[Array, " m"], members: Bool[np.ndarray, "g m"]) -> Float[Array, " g"]:
    return jnp.sum(jnp.where(members, values[None, :], 0), 1)


def spread_out(values: Array, members: Bool[np.ndarray, "g m"]) -> Array:
    """Each group's value at each of its components."""
    return values[members.argmax(0)]


def distances(
    factor: Factor, residual: Array, seen: Array, members: Bool[np.ndarray, "g m"]
) -> Distances:
    """Each component's share is taken given the earlier ones that `factor` links it with."""
    white, used = matmul(invert_unit(factor.unit), residual), seen & (factor.pivots > 0)
    logs = jnp.log(jnp.where(used, factor.pivots, 1)) + math.log(2 * math.pi)
    terms = white * (white * reciprocal(factor.pivots)), jnp.ones_like(white), logs
    return Distances(*(group_sums(jnp.where(used, term, 0), members) for term in terms))


def chi_squared_limits(probability: float, largest: int) -> np.ndarray:
    """The quantile for each number of components from 0 up; an empty group gets that of one."""
    from scipy.special import chdtri

    return chdtri(np.maximum(np.arange(largest + 1), 1), 1 - probability)


def student_log_density(found: Distances, dof: Any, constants: Array) -> Float[Array, ""]:
    """Student's t in each group, with the covariance as its scale."""
    tails = (dof + found.counts) * jnp.log1p(found.squared / dof)
    return jnp.sum(by_count(constants, found.counts) - 0.5 * (found.log_determinants + tails))


def gated_log_density(found: Distances, limits: Float[Array, " g"]) -> Float[Array, ""]:
    """The Gaussian within the gate, continued by Cauchy's tail.

    If what is rejected cost nothing, or a fixed amount, the likeliest model would be one that
    rejects everything.
    """
    tails = limits + (found.counts + 1) * jnp.log(jnp.maximum(found.squared, limits) / limits)
    penalties = jnp.where(found.squared <= limits, found.squared, tails)
    return -0.5 * jnp.sum(found.log_determinants + penalties)


def student_excess(found: Distances, dof: Any) -> Float[Array, " g"]:
    """1 / w - 1, for a weight w that is smooth, at most 1, and far out (ν + k) / (ν + d²)."""
    share = found.squared / (found.squared + jnp.maximum(found.counts, 1))
    return share * found.squared / (dof + found.counts)
