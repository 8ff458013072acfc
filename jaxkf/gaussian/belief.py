"""A Gaussian belief, and its way through a linear map, which is the Kalman filter's prediction.

With x ~ N(m, P) and x⁺ = F x + w, where w ~ N(0, Q):

    m⁺ = F m,    P⁺ = F P Fᵀ + Q
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..compiler.tracing import directly
from ..linalg.custom_derivative import with_derivative
from ..linalg.factors import Factor, ldl, triangularize
from ..linalg.guards import cancelled, with_value
from ..linalg.products import SMALL_SYSTEM, diagonal, lower_only, matmul, mirror, symmetrize


class Rounding(NamedTuple):
    """What `rounding.py` follows of a belief: the sizes of the terms behind each variance."""

    own: Float[Array, " n"]  # the state's own recent variance
    inherited: Float[Array, " n"]  # those of the states that the last move mixed into it
    noiseless: Bool[Array, ""]  # whether a sensor has been, so that a variance may be zero by right
    drift: Any  # the error of the mean, as `drift.py` follows it


class Gaussian(NamedTuple):
    """A belief about the state.

    With `factor` (square-root form), values come from the factor and `cov` carries only the
    derivatives, which unlike a factor's exist at singular covariances. With `diffuse`, the
    covariance is `cov + κ diffuse @ diffuse.T` as κ → ∞. The last two fields follow its errors.
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    factor: Factor | None = None
    diffuse: Float[Array, "n d"] | None = None
    rounding: Rounding | None = None
    misfit: Float[Array, ""] | None = None  # how poorly it fits a skewed posterior, for `Laplace`


class Linearization(NamedTuple):
    """`value + jacobian @ (x - mean) + noise`, with `noise` given by its covariance."""

    value: Float[Array, " m"]
    jacobian: Float[Array, "m n"]
    noise: Float[Array, "m m"]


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


def map_diffuse(jacobian: Float[Array, "m n"], diffuse: Float[Array, "n d"]) -> Float[Array, "m d"]:
    mapped = matmul(jacobian, diffuse)
    noise = cancelled(mapped, matmul(jnp.abs(jacobian), jnp.abs(diffuse)))
    return jnp.where(noise, with_value(jnp.zeros_like(mapped), mapped), mapped)


def propagate(belief: Gaussian, linear: Linearization) -> Gaussian:
    """The belief about the map's result."""
    cov, factor, diffuse = spread(belief, linear), belief.factor, belief.diffuse
    if factor is not None:
        noise = ldl(linear.noise)
        factor = triangularize(
            jnp.hstack([matmul(linear.jacobian, factor.unit), noise.unit]),
            jnp.concatenate([factor.pivots, noise.pivots]),
            jnp.zeros_like(linear.value),
        )
        cov = with_value(factor.matrix(), cov)
    diffuse = None if diffuse is None else map_diffuse(linear.jacobian, diffuse)
    return Gaussian(linear.value, cov, factor, diffuse)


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


def with_infinities(cov: Float[Array, "n n"], diffuse: Float[Array, "n d"] | None) -> Array:
    """The limit of `cov + κ diffuse @ diffuse.T`."""
    if diffuse is None:
        return cov
    diffuse = lax.stop_gradient(diffuse)
    infinite = map_diffuse(diffuse, diffuse.T)
    return jnp.where(infinite == 0, cov, jnp.where(infinite > 0, jnp.inf, -jnp.inf))
