"""The distribution of a future count: a ready density, averaged over an uncertain signal."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ...models.checks import is_traced
from ...models.densities.base import Density

# A Gaussian signal is laid on a grid, as fine as this many numbers in all allow.
_NUMBERS, _FEWEST, _MOST, _REACH = 2**18, 241, 4001, 6.0
_LARGEST_COUNT = 2.0**52


def _least_count(is_enough: Callable[[np.ndarray], np.ndarray], shape: tuple) -> np.ndarray:
    """For each entry the least whole number that is enough, by doubling and then halving."""
    low, high = np.full(shape, -1.0), np.zeros(shape)
    while (short := ~is_enough(high) & (high < _LARGEST_COUNT)).any():
        low, high = np.where(short, high, low), np.where(short, 2 * high + 1, high)
    is_endless = high >= _LARGEST_COUNT
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        enough = is_enough(middle)
        low, high = np.where(enough | (middle == high), low, middle), np.where(enough, middle, high)
        low = np.where(is_endless, high, low)
    return np.where(is_endless, np.inf, np.abs(high))  # Rounding -0.5 up gives -0.


class Predictive(eqx.Module):
    """The signal is one of several `signals` with these `weights`, or Gaussian about it.

    A forecast stacks these, so every array gains the same leading axes.
    """

    density: Density
    signals: Float[Array, "*rows points m"]
    weights: Float[Array, "*rows points"] | None = None
    variances: Float[Array, "*rows points m"] | None = None  # without `points` for one signal

    def mixed(self, weights: Float[Array, " points"]) -> "Predictive":
        """The mixture of a stack of Gaussian signals, each with its own density."""
        return Predictive(self.density, self.signals[:, 0], weights, self.variances)

    def _points(self) -> tuple[Density, np.ndarray, np.ndarray]:
        """The density, the signals and their weights, along the first axis."""

        def by_point(array: Any) -> np.ndarray:
            shape = *self.signals.shape[:-1], -1
            return np.moveaxis(np.asarray(array, float).reshape(shape), -2, 0)

        signals = by_point(self.signals)
        weights = np.ones_like(signals) if self.weights is None else by_point(self.weights)
        if self.variances is None:
            return self.density, signals, weights
        grid = np.linspace(-_REACH, _REACH, np.clip(_NUMBERS // signals.size, _FEWEST, _MOST))
        grid = grid.reshape(-1, *[1] * signals.ndim)
        signals = signals + grid * np.sqrt(np.maximum(by_point(self.variances), 0))
        density = self.density
        if self.weights is not None:
            density = jax.tree.map(
                lambda each: np.concatenate([by_point(each)] * len(grid)), density
            )
        return density, np.concatenate(signals), np.concatenate(weights * np.exp(-(grid**2) / 2))

    def quantile(self, probability: float) -> Float[Array, "*rows m"]:
        """The least count that is not exceeded with this probability; NaN after a failure."""
        if is_traced(self):
            raise TypeError("an interval of counts cannot be found under jit, grad or vmap")
        density, signals, weights = self._points()
        failed = ~np.isfinite(signals + weights).all(0)

        def is_enough(counts: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                chances = np.sum(weights * density.cumulative(counts, signals), 0)
            return failed | (chances >= probability * weights.sum(0))

        counts = np.where(failed, np.nan, _least_count(is_enough, signals.shape[1:]))
        return jax.device_put(counts.astype(self.signals.dtype))
