"""Counts whose mean is the exponential of the signal.

The textbook log probabilities are small differences of terms like y log y, which float32 loses for
large counts. Here those terms have been cancelled by hand, with Stirling's formula.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...linalg import diagonal, diagonal_matrix
from ..checks import finite_numbers, float_dtype, is_traced
from ..learnable import is_learnable, values
from .base import Density

# The series of Stirling's remainder in 1 / x², and from where it is good to float64's last digits.
_SERIES = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156
_SERIES_FROM = 8
# Above this rate JAX's sampler, which works in float32, is less exact than a skewed Gaussian.
_LARGE_RATE = 1e4


def stirling_remainder(x: Array) -> Array:
    """log Γ(x) less Stirling's (x - ½) log x - x + ½ log 2π, for x above zero."""
    is_small = x < _SERIES_FROM
    small, large = jnp.where(is_small, x, 1), jnp.where(is_small, x + _SERIES_FROM, x)
    series = jnp.zeros_like(x)
    for coefficient in reversed(_SERIES):
        series = series / large / large + coefficient
    # Γ(x + 1) = x Γ(x) carries a small x up to where the series holds.
    shifted = small + _SERIES_FROM
    passed = math.prod((small + k) / shifted for k in range(_SERIES_FROM))
    shift = (small - 0.5) * jnp.log(shifted / small) - _SERIES_FROM - jnp.log(passed)
    return series / large + jnp.where(is_small, shift, 0)


def _against_count(y: Array, signal: Array) -> tuple[Array, Array, Array]:
    """`y` with 1 for 0, the log of the mean's ratio to it, and Poisson's peak log probability."""
    count = jnp.where(y > 0, y, 1)
    peak = -stirling_remainder(count) - jnp.log(2 * math.pi * count) / 2
    return count, jnp.where(y > 0, signal - jnp.log(count), 0), peak


def _log_normal(mean: Array, cov: Array, dispersion: Any) -> tuple[Array, Array]:
    """The mean and covariance of counts whose log rates are Gaussian."""
    rates = jnp.exp(mean + diagonal(cov) / 2)
    products = jnp.outer(rates, rates)
    # Under a wide prior the rates overflow, and independent ones stay independent.
    shared = jnp.where(jnp.isinf(products) & (cov == 0), 0, products * jnp.expm1(cov))
    extra = 0 if dispersion is None else dispersion * (rates**2 + diagonal(shared))
    return rates, shared + diagonal_matrix(rates + extra)


def _draw_poisson(key: PRNGKeyArray, rates: Array) -> Array:
    small_key, large_key = jax.random.split(key)
    is_small, normals = rates < _LARGE_RATE, jax.random.normal(large_key, rates.shape, rates.dtype)
    small = jax.random.poisson(small_key, jnp.where(is_small, rates, 0)).astype(rates.dtype)
    large = jnp.round(rates + jnp.sqrt(rates) * normals + (normals**2 - 1) / 6)
    return jnp.where(is_small, small, large)


class Poisson(Density):
    """Counts with the mean and the variance exp(h(x)).

    Give it to a model as its `density`, or to `Laplace`, `ParticleFilter` or `simulate`.
    """

    def log_probability(self, y: Float[Array, " m"], signal: Float[Array, " m"]) -> Array:
        count, log_ratio, peak = _against_count(y, signal)
        return jnp.where(y > 0, peak + count * (log_ratio - jnp.expm1(log_ratio)), -jnp.exp(signal))

    def averages(self, y: Float[Array, " m"], t: Array, v: Array) -> tuple[Array, Array, Array]:
        return t - v / 2, y - jnp.exp(t), t

    def given(self, signal: Float[Array, " m"]) -> tuple[Array, Array]:
        return jnp.exp(signal), jnp.exp(signal)

    def predicted(self, mean: Float[Array, " m"], cov: Float[Array, "m m"]) -> tuple[Array, Array]:
        return _log_normal(mean, cov, None)

    def draw(self, key: PRNGKeyArray, signals: Float[Array, "T m"]) -> Float[Array, "T m"]:
        return _draw_poisson(key, jnp.exp(signals))

    def cumulative(self, count: np.ndarray, signal: np.ndarray) -> np.ndarray:
        from scipy.special import gammaincc

        return gammaincc(count + 1, np.exp(signal))


class NegativeBinomial(Density):
    """Counts with the mean μ = exp(h(x)) that scatter more than `Poisson`'s, and are used like it.

    Args:
        dispersion: The variance is μ + `dispersion` μ². One number above zero, or one for each
            observed component. It may be marked by `kf.learn.positive`.
    """

    dispersion: Any

    def __init__(self, dispersion: Any = 1.0) -> None:
        array = finite_numbers("dispersion", values(dispersion))
        if array.ndim > 1 or not (is_traced(array) or (array > 0).all()):
            raise ValueError(
                "`dispersion` must be one number above zero, or one for each observed component; "
                f"got {array}. Without any, use kf.Poisson()"
            )
        is_marked = is_learnable(dispersion)
        self.dispersion = dispersion if is_marked else jnp.asarray(array, float_dtype(dispersion))

    def for_components(self, size: int, dtype: Any) -> Density:
        if self.dispersion.shape not in ((), (size,)):
            raise ValueError(
                f"`dispersion` must be one number, or one for each of the {size} observed "
                f"components; got {len(self.dispersion)}"
            )
        each = jnp.broadcast_to(jnp.asarray(self.dispersion, dtype), (size,))
        return dataclasses.replace(self, dispersion=each)

    def log_probability(self, y: Float[Array, " m"], signal: Float[Array, " m"]) -> Array:
        (count, log_ratio, peak), shape = _against_count(y, signal), 1 / self.dispersion
        total = count + shape
        peak += stirling_remainder(total) - stirling_remainder(shape) - jnp.log1p(count / shape) / 2
        misfit = shape * _log_blend(count / total, shape / total, log_ratio)
        misfit += count * _log_blend(shape / total, count / total, -log_ratio)
        return jnp.where(y > 0, peak - misfit, -shape * softplus(signal - jnp.log(shape)))

    def averages(self, y: Float[Array, " m"], t: Array, v: Array) -> tuple[Array, Array, Array]:
        """Those of Knowles and Minka's (2011) tilted bound, which are exact to first order in v.

        The exact ones would leave the mean count of a wide signal without any limit.
        """
        shape, odds = 1 / self.dispersion, t + jnp.log(self.dispersion)
        up, down = softplus(odds), softplus(-odds)
        slope = y * jnp.exp(-up) - shape * jnp.exp(-down)
        return t + jnp.tanh(odds / 2) * v / 2, slope, jnp.log(y + shape) - up - down

    def given(self, signal: Float[Array, " m"]) -> tuple[Array, Array]:
        mean = jnp.exp(signal)
        return mean, mean + self.dispersion * mean**2

    def predicted(self, mean: Float[Array, " m"], cov: Float[Array, "m m"]) -> tuple[Array, Array]:
        return _log_normal(mean, cov, self.dispersion)

    def draw(self, key: PRNGKeyArray, signals: Float[Array, "T m"]) -> Float[Array, "T m"]:
        gamma_key, count_key = jax.random.split(key)
        dispersions = jnp.broadcast_to(self.dispersion, signals.shape)
        factors = dispersions * jax.random.gamma(gamma_key, 1 / dispersions, dtype=signals.dtype)
        return _draw_poisson(count_key, factors * jnp.exp(signals))

    def cumulative(self, count: np.ndarray, signal: np.ndarray) -> np.ndarray:
        from scipy.special import betainc, expit

        dispersion = np.asarray(self.dispersion, float)
        return betainc(1 / dispersion, count + 1, expit(-signal - np.log(dispersion)))


def softplus(x: Array) -> Array:
    """log(1 + eˣ), whose derivatives keep their digits in both tails, unlike those of JAX's."""
    is_positive = x > 0
    return jnp.where(is_positive, x, 0) + jnp.log1p(jnp.exp(jnp.where(is_positive, -x, x)))


def _log_blend(share: Array, rest: Array, x: Array) -> Array:
    """log(share eˣ + rest), for a `share` and a `rest` that sum to one."""
    is_near = jnp.abs(x) < 1
    near = jnp.log1p(share * jnp.expm1(jnp.where(is_near, x, 0)))
    log_rest = jnp.where(share < 0.5, jnp.log1p(-jnp.minimum(share, 0.5)), jnp.log(rest))
    return jnp.where(is_near, near, log_rest + softplus(x + jnp.log(share) - log_rest))
