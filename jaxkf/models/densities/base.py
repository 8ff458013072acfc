"""What a ready density provides."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..checks import entry, first_index, is_traced, numbers_of


class Density(eqx.Module):
    """Whole numbers that are independent given the signal, which is the model's h(x)."""

    largest: ClassVar[float] = np.inf
    expected: ClassVar[str] = "counts (whole numbers from 0)"

    @abc.abstractmethod
    def log_probability(self, y: Float[Array, " m"], signal: Float[Array, " m"]) -> Array:
        """For each component of a `y` that is possible."""

    @abc.abstractmethod
    def averages(self, y: Float[Array, " m"], t: Array, v: Array) -> tuple[Array, Array, Array]:
        """μ, E ℓ′ and log E -ℓ″ of the log density ℓ, over the signal N(μ, v) with E ℓ′ = ℓ′(t)."""

    @abc.abstractmethod
    def given(self, signal: Float[Array, " m"]) -> tuple[Array, Array]:
        """Each component's mean and variance, if the signal is known."""

    @abc.abstractmethod
    def predicted(self, mean: Float[Array, " m"], cov: Float[Array, "m m"]) -> tuple[Array, Array]:
        """The observation's mean and covariance, if the signal is Gaussian."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, signals: Float[Array, "T m"]) -> Float[Array, "T m"]:
        """Observations of these signals."""

    @abc.abstractmethod
    def cumulative(self, count: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """The probability of at most `count`, on the host."""

    def for_components(self, size: int, dtype: Any) -> "Density":
        """A copy in which every setting has an entry for each observed component."""
        return self

    def signal_near(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        """A signal under which `y` is likely."""
        return jnp.log(y + 0.5)

    def with_jeffreys(self, y: Float[Array, " m"], shares: Array) -> tuple[Array, Array]:
        """A `y`, and a weight for its log density, that take in these shares of Jeffreys's prior.

        That is half an event. Only a zero gets it, which a flat prior would put at minus infinity.
        """
        return jnp.where(y == 0, shares / 2, y), jnp.ones_like(y)

    def is_possible(self, y: Any) -> Any:
        return (y >= 0) & (y <= self.largest) & (y == y.round())

    def check(self, name: str, ys: Any) -> None:
        """Refuse the first value that is neither possible nor missing."""
        array = numbers_of(name, ys)
        if is_traced(array):
            return
        array = array.astype(float)
        if (wrong := ~(self.is_possible(array) | np.isnan(array))).any():
            where = first_index(wrong)
            raise ValueError(
                f"{type(self).__name__} needs {self.expected}, but {entry(name, where)} is "
                f"{array[where]:.15g}; NaN marks a missing value"
            )


def check_ready(density: Any) -> None:
    if density is not None and not isinstance(density, Density):
        raise TypeError(
            "`density` must be a ready density: kf.Poisson(), kf.NegativeBinomial(...) or "
            f"kf.Bernoulli(); got {density!r}. Give any other to the model, as its `density`"
        )
