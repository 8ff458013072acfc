"""Telling when Laplace's approximation misleads.

Its Gaussian may reach where the density is far lower than its parabola, as for a count of zero at
a high rate. Each step measures that shortfall three deviations from the peak, and sets it against
the share of the posterior's precision that the observation gave. The excess is summed as in
Page's test, so that one poor step passes, and a gross or lasting one does not. For Poisson counts
it is positive where the variance of the log rate is above 0.9.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ....linalg import ldl, matmul, reciprocal, safe_sqrt

LIMIT = 30.0  # nats
_REACH, _ALLOWANCE = 3, 10


def accumulated(
    misfit: Float[Array, ""], log_density: Callable[[Array], Array], peak: Array, cov: Array
) -> Float[Array, ""]:
    peak, cov = lax.stop_gradient((peak, cov))
    (height, slope), changes = jax.linearize(jax.value_and_grad(log_density), peak)
    # The density of one signal varies only along its slope.
    uphill = matmul(cov, slope)
    axes = jnp.vstack([ldl(cov).root().T, uphill * reciprocal(safe_sqrt(matmul(uphill, slope)))])
    shares = jax.vmap(lambda axis: -matmul(changes(axis)[1], axis))(axes)

    def shortfall(axis: Array, share: Array) -> Array:
        parabola = height + _REACH * matmul(slope, axis) - _REACH**2 * jnp.maximum(share, 0) / 2
        below = parabola - log_density(peak + _REACH * axis)
        return jnp.where(jnp.isfinite(below), below, 0)  # beyond a bound of the density

    worst = jnp.max(jax.vmap(shortfall)(jnp.vstack([axes, -axes]), jnp.tile(shares, 2)))
    return lax.stop_gradient(jnp.maximum(misfit + worst - _ALLOWANCE * jnp.max(jnp.abs(shares)), 0))
