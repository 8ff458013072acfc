"""Polynomials in the lag, and a mark that keeps their roots outside the unit circle."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...models.checks import is_traced
from ...models.learnable import Bounded, with_raws


def from_partials(partials: Any, xp: Any = np) -> Any:
    """The coefficients of the autoregression with these partial autocorrelations, along axis 0."""
    coefficients = partials[:1]
    for k in range(1, len(partials)):
        last = partials[k : k + 1]
        coefficients = xp.concatenate([coefficients - last * coefficients[::-1], last])
    return coefficients


def to_partials(coefficients: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
    """The inverse. The autoregression is stationary if and only if all are between -1 and 1."""
    partials = np.array(coefficients, float)
    for k in range(len(partials) - 1, 0, -1):
        if abs(partials[k]) >= 1:
            break
        partials[:k] = (partials[:k] + partials[k] * partials[:k][::-1]) / (1 - partials[k] ** 2)
    return partials


def _logits(partials: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (2 * np.arctanh(np.clip(partials / high, -high, high))).astype(high.dtype)


class Polynomial(Bounded):
    """The coefficients c of 1 - `sign` (c₁ L + c₂ L² + ...), whose roots are all beyond 1 in size.

    `raw` holds the logits of the partial autocorrelations, which `low` and `high` bound.
    """

    sign: int = eqx.field(static=True)

    @staticmethod
    def of(partials: np.ndarray, sign: int, dtype: Any) -> "Polynomial":
        # Nearer to 1, a root could not be told from one on the circle.
        high = np.full(len(partials), 1 - np.finfo(dtype).eps ** 0.5, dtype)
        raw, low, high = jax.device_put([_logits(partials, high), -high, high])
        return Polynomial(raw, low, high, sign)

    def at(self, partials: np.ndarray) -> "Polynomial":
        """The same mark with these partial autocorrelations."""
        return with_raws(self, [jax.device_put(_logits(partials, np.asarray(self.high)))])

    @property
    def value(self) -> Array:
        if is_traced(self):
            partials = lax.stop_gradient(self.high) * jnp.tanh(self.raw / 2)
            return self.sign * from_partials(partials, jnp)
        # Each of JAX's operations would compile first.
        return jax.device_put(self.on_host().astype(self.raw.dtype))

    def on_host(self, raw: np.ndarray | None = None) -> np.ndarray:
        """The value in NumPy, or the values at each column of `raw`."""
        raw = np.asarray(self.raw, float) if raw is None else raw
        return self.sign * from_partials((np.asarray(self.high, float) * np.tanh(raw.T / 2)).T)

    def slopes(self) -> np.ndarray:
        # A complex step gives the derivative with no subtraction.
        nudged = np.asarray(self.raw, float)[:, None] + 1e-20j * np.eye(len(self.raw))
        return self.on_host(nudged).imag / 1e-20


def seasonal_product(plain: Array, seasonal: Array, period: int) -> Array:
    """The coefficients of (1 + a₁ L + ...) (1 + b₁ Lˢ + ...), from a and b. The first is 1."""
    first, reach = jnp.concatenate([np.ones(1, plain.dtype), plain]), len(seasonal) * period
    total = jnp.pad(first, (0, reach))
    for k in range(len(seasonal)):
        lag = (k + 1) * period
        total += jnp.pad(seasonal[k] * first, (lag, reach - lag))
    return total


def multiplier(polynomial: Any, size: int, xp: Any = np) -> Any:
    """The triangular matrix that multiplies the first `size` terms of a power series by it."""
    lags = np.arange(size, dtype=np.int32)[:, None] - np.arange(size, dtype=np.int32)
    return xp.where(lags >= 0, xp.pad(polynomial, (0, size))[np.abs(lags)], 0)
