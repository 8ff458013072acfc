"""A polynomial trend and seasonal waves in continuous time, solved exactly over each step."""

import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg import diagonal_matrix, matmul
from ..models import LinearModel, Step
from ..models.learnable import values

DERIVATIVES = ("level", "slope", "acceleration")


class Components(eqx.Module):
    """The order of the states: the derivatives, then a cosine and a sine for each harmonic.

    With several dimensions, each of these is there once for every dimension, side by side.
    """

    order: int = eqx.field(static=True)
    harmonics: tuple[int, ...] = eqx.field(static=True)  # for each period
    dimensions: int = eqx.field(static=True)

    @property
    def waves(self) -> list[tuple[int, int]]:
        """The index of the period, and the multiple of its frequency, for each pair of states."""
        return [(i, k + 1) for i, count in enumerate(self.harmonics) for k in range(count)]

    @property
    def size(self) -> int:
        """The number of states in one dimension."""
        return self.order + 2 * len(self.waves)

    @property
    def names(self) -> tuple[str, ...]:
        names = list(DERIVATIVES[: self.order])
        for period, multiple in self.waves:
            season = "season" if len(self.harmonics) == 1 else f"season{period + 1}"
            names += [f"{season}_cos{multiple}", f"{season}_sin{multiple}"]
        suffixes = [f"_{i}" for i in range(self.dimensions)] if self.dimensions > 1 else [""]
        return tuple(name + suffix for name in names for suffix in suffixes)

    @property
    def season_shape(self) -> tuple[int, ...]:
        """The shape of a value that differs by period and dimension."""
        return tuple(size for size in (len(self.harmonics), self.dimensions) if size > 1)

    def repeated(self, matrix: np.ndarray, dtype: Any) -> np.ndarray:
        """One dimension's matrix, for all."""
        return np.kron(matrix, np.eye(self.dimensions)).astype(dtype)

    def of_periods(self, dtype: Any) -> Any:
        """A row for each seasonal state, with a one in the column of its period."""
        periods = np.repeat([period for period, _ in self.waves], 2)
        return np.eye(len(self.harmonics), dtype=dtype)[periods]

    def seasonal(self, value: Any, dtype: Any) -> Float[Array, " n"]:
        """A value of `season_shape`, or one number, on each seasonal state; zero on the others."""
        table = jnp.broadcast_to(jnp.asarray(value, dtype), self.season_shape)
        rows = matmul(self.of_periods(dtype), table.reshape(-1, self.dimensions))
        return jnp.concatenate([jnp.zeros(self.order * self.dimensions, dtype), rows.ravel()])


class Transition(Components):
    """Taylor's polynomial for the trend, and a rotation for each wave."""

    def __call__(self, step: Step) -> Float[Array, "n n"]:
        dtype, is_trend = step.dt.dtype, np.arange(self.size) < self.order
        shift = np.eye(self.size, k=1) * is_trend
        matrix: Any = self.repeated(np.diag(is_trend), dtype)
        for power in range(1, self.order):
            pattern = np.linalg.matrix_power(shift, power) / math.factorial(power)
            matrix = matrix + self.repeated(pattern, dtype) * step.dt**power
        for wave, (period, multiple) in enumerate(self.waves):
            angle = step.dt / jnp.ravel(step.params["period"])[period] * (2 * math.pi * multiple)
            c, s = np.eye(self.size)[self.order + 2 * wave :][:2]
            matrix += self.repeated(np.outer(c, c) + np.outer(s, s), dtype) * jnp.cos(angle)
            matrix += self.repeated(np.outer(c, s) - np.outer(s, c), dtype) * jnp.sin(angle)
        return jnp.asarray(matrix)


class Noise(Components):
    """The covariance that white noise on each derivative and wave builds up over a step."""

    def __call__(self, step: Step) -> Float[Array, "n n"]:
        dtype, count = step.dt.dtype, self.size * self.dimensions
        matrix = jnp.zeros((count, count), dtype)
        for k, name in enumerate(DERIVATIVES):
            if f"{name}_noise" not in step.params:
                continue
            intensity = jnp.asarray(step.params[f"{name}_noise"], dtype)
            term = jnp.broadcast_to(intensity, (self.size, self.dimensions)).reshape(-1, 1)
            # Noise on derivative k reaches derivative k - i through tⁱ / i!.
            for power in range(1, 2 * k + 2):
                term, pattern = term * step.dt, np.zeros((self.size, self.size))
                for i in range(max(0, power - 1 - k), min(power, k + 1)):
                    j = power - 1 - i
                    pattern[k - i, k - j] = 1 / (power * math.factorial(i) * math.factorial(j))
                matrix += term * self.repeated(pattern, dtype)
        if "season_noise" in step.params:
            matrix += diagonal_matrix(self.seasonal(step.params["season_noise"], dtype) * step.dt)
        return matrix


class SeriesModel(LinearModel):
    """A `LinearModel` with named states, whose waves start with the variance `season_variance`.

    A diffuse start would not do for them. It fixes all waves from the first few observations,
    and where those cover a small part of the period, nothing but rounding error is left.
    """

    if TYPE_CHECKING:
        # Type checkers do not know that an Equinox module inherits its constructor.
        def __init__(self, **arguments: Any) -> None: ...

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.F.names

    def is_diagonal(self, name: str) -> bool:
        """The prior is more than `P0`, whose diagonal therefore does not say all."""
        return name != "P0" and super().is_diagonal(name)

    def prior(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        mean, cov = super().prior()
        if "season_variance" not in self.params:
            return mean, cov
        variance = values(self.params["season_variance"])
        return mean, cov + diagonal_matrix(self.F.seasonal(variance, cov.dtype))
