"""Observations of 0 or 1, whose log odds are the signal."""

import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ...linalg import diagonal, matmul
from .base import Density
from .counts import softplus


@functools.cache
def _scale_mixture() -> tuple[np.ndarray, np.ndarray]:
    """The variances and weights of Gaussians that add up to the logistic distribution.

    A logistic variable is a Gaussian one whose deviation is twice a variable of Kolmogorov's.
    """
    halves, terms = np.geomspace(0.25, 3.2, 14), np.arange(1, 40)[:, None]
    weights = np.sum((-1) ** terms * (terms * halves) ** 2 * np.exp(-2 * (terms * halves) ** 2), 0)
    return 4 * halves**2, weights / weights.sum()


class Bernoulli(Density):
    """1 with the probability 1 / (1 + exp(-h(x))), and otherwise 0. It is used like `Poisson`."""

    largest: ClassVar[float] = 1
    expected: ClassVar[str] = "0 or 1"

    def log_probability(self, y: Float[Array, " m"], signal: Float[Array, " m"]) -> Array:
        return -y * softplus(-signal) - (1 - y) * softplus(signal)

    def averages(self, y: Float[Array, " m"], t: Array, v: Array) -> tuple[Array, Array, Array]:
        """By μ² = t² + v t tanh(t / 2), which is exact to first order in v, and in the far tails.

        For a large v it grows like √v, as the true μ does.
        """

        def mean_at(t: Array) -> Array:
            is_small = jnp.abs(t) < 0.1
            away = jnp.where(is_small, 1, t)
            series = 1 / 2 - t**2 / 24 + t**4 / 240 - 17 * t**6 / 40320
            return t * jnp.sqrt(1 + v * jnp.where(is_small, series, jnp.tanh(away / 2) / away))

        mean, stretch = jax.jvp(mean_at, (t,), (jnp.ones_like(t),))
        up, down = softplus(t), softplus(-t)
        return mean, y * jnp.exp(-up) - (1 - y) * jnp.exp(-down), -up - down - jnp.log(stretch)

    def signal_near(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        return 2 * y - 1

    def with_jeffreys(self, y: Float[Array, " m"], shares: Array) -> tuple[Array, Array]:
        return (y + shares / 2) / (1 + shares), 1 + shares

    def given(self, signal: Float[Array, " m"]) -> tuple[Array, Array]:
        return lax.logistic(signal), lax.logistic(signal) * lax.logistic(-signal)

    def predicted(self, mean: Float[Array, " m"], cov: Float[Array, "m m"]) -> tuple[Array, Array]:
        """The covariance of two components is to first order in that of their signals."""
        variances, weights = (jnp.asarray(part, mean.dtype) for part in _scale_mixture())
        widths = jnp.sqrt(2 * (variances[:, None] + diagonal(cov)[None, :]))
        distances = mean[None, :] / widths
        chances = matmul(weights, lax.erfc(-distances)) / 2
        slopes = matmul(weights, jnp.exp(-(distances**2)) / widths) / math.sqrt(math.pi)
        own = jnp.maximum(chances * (1 - chances), 0)[None, :]
        return chances, jnp.where(
            np.eye(len(mean), dtype=bool), own, jnp.outer(slopes, slopes) * cov
        )

    def draw(self, key: PRNGKeyArray, signals: Float[Array, "T m"]) -> Float[Array, "T m"]:
        ones = jax.random.bernoulli(key, lax.logistic(signals)).astype(signals.dtype)
        return jnp.where(jnp.isnan(signals), jnp.nan, ones)

    def cumulative(self, count: np.ndarray, signal: np.ndarray) -> np.ndarray:
        from scipy.special import expit

        return np.where(count < 1, expit(-signal), 1)
