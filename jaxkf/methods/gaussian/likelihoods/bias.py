"""How far the peaks of skewed posteriors have led a filter from the posterior's mean.

At each update the mean lies off the peak by about Σ (E ℓ′ - ℓ′(peak)), where ℓ is the log density
and the average is over the Gaussian. The filter carries these errors on as it carries any other:

    b ← F b    and    b ← b + Σ (ℓ″ b + E ℓ′ - ℓ′(peak))

One skewed step does little harm, so it is the size of b over the last several steps that counts.
A belief's `bias` holds b, and after it that running size, in standard deviations.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ....gaussian import Gaussian
from ....linalg import diagonal, ldl, matmul, reciprocal, safe_sqrt
from .peak import LogDensity

_STEPS, _LIMIT = 10, 0.35


def after_move(bias: Float[Array, " n+1"], jacobian: Float[Array, "n n"]) -> Float[Array, " n+1"]:
    return jnp.append(matmul(lax.stop_gradient(jacobian), bias[:-1]), bias[-1])


def after_update(
    bias: Float[Array, " n+1"], log_density: LogDensity, peak: Array, posterior: Gaussian
) -> tuple[Float[Array, " n+1"], Bool[Array, ""]]:
    """The new bias, and whether it has grown too large."""
    peak, cov = lax.stop_gradient((peak, posterior.cov))
    slope, axes = jax.jit(jax.grad(log_density)), ldl(cov).root().T
    at_peak, bent = jax.jvp(slope, (peak,), (bias[:-1],))
    around = jax.vmap(slope)(peak[None, :] + jnp.vstack([axes, -axes])) - at_peak[None, :]
    # A point beyond a bound of the density has no slope.
    skew = jnp.sum(jnp.where(jnp.isnan(around), 0, around), 0) / 2
    error = bias[:-1] + matmul(cov, bent + skew)
    size = jnp.max(jnp.abs(error) * reciprocal(safe_sqrt(diagonal(cov))))
    bias = lax.stop_gradient(jnp.append(error, bias[-1] + (size - bias[-1]) / _STEPS))
    return bias, ~(bias[-1] <= _LIMIT)
