"""The prediction of an observation that is Gaussian in each of several modes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float


class GaussianMixture(eqx.Module):
    """Each mode's probability before the observation, its innovation, and that one's covariance."""

    weights: Float[Array, "*rows K"]
    innovations: Float[Array, "*rows K m"]
    covs: Float[Array, "*rows K m m"]

    def quantile(self, probability: float) -> Float[Array, "*rows m"]:
        """Of each component at a step with no observation, where a prediction is -innovation."""
        sign = 1 if probability < 0.5 else -1  # The lower tail keeps its digits.
        return sign * _lower_quantile(self, sign, min(probability, 1 - probability))


@jax.jit
def _lower_quantile(mixture: GaussianMixture, sign: Any, tail: Any) -> Float[Array, "*rows m"]:
    means, weights = -sign * mixture.innovations, mixture.weights[..., None]
    stds = jnp.sqrt(jnp.diagonal(mixture.covs, axis1=-2, axis2=-1))

    def excess(y: Array) -> Array:
        gaps = y[..., None, :] - means
        below = jnp.where(stds > 0, ndtr(gaps / jnp.where(stds > 0, stds, 1)), gaps >= 0)
        return jnp.sum(weights * below, -2) - tail

    def halved(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_past = excess(middle) >= 0
        return jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])

    # It lies between the modes' own quantiles.
    own = means + ndtri(jnp.asarray(tail, means.dtype)) * stds
    ends = own.min(-2, where=weights > 0, initial=jnp.inf), own.max(-2)
    y = lax.stop_gradient(lax.fori_loop(0, 64, halved, ends)[1])
    # A Newton step of length zero gives the root its derivatives.
    miss, slope = jax.jvp(excess, (y,), (jnp.ones_like(y),))
    step = miss / lax.stop_gradient(jnp.where(slope > 0, slope, 1))
    return jnp.where(jnp.isinf(y), y, y - (step - lax.stop_gradient(step)))
