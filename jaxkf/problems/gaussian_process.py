"""Matérn's Gaussian processes in time, as state-space models (Hartikainen and Särkkä, 2010)."""

import functools
import itertools
import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..models import LinearModel, Step
from ..models.checks import check_choice, finite_numbers, is_traced
from ..models.learnable import is_learnable, values
from ..models.learnable.marking import positive
from .time_series import duration

# Below this the integrals are summed as a series, with so many terms for a float of each size.
_SHORT, _TERMS = 2.0, {4: 14, 8: 22}


@functools.cache
def _powers(size: int) -> np.ndarray:
    """Nᵏ / k! for each k, where N - I is the drift in units of time of 1 / λ. Nˢⁱᶻᵉ is zero."""
    nilpotent = np.eye(size, k=1) + np.eye(size)
    nilpotent[-1] -= [math.comb(size, k) for k in range(size)]
    return np.array([np.linalg.matrix_power(nilpotent, k) / math.factorial(k) for k in range(size)])


def _shares(time: Array, count: int) -> list[Array]:
    """The regularised incomplete gamma functions P(1, x) to P(count, x), at x = 2 `time`.

    P(k, x) = P(k + 1, x) + exp(-x) xᵏ / k!, so going down from the last takes no differences.
    """
    x, terms = 2 * time, [jnp.exp(-time) ** 2]
    for k in range(1, count + 1):
        terms.append(terms[-1] * x * (1 / k))
    # By Estrin's scheme, whose operations do not wait for each other as Horner's do.
    parts: list[Any] = [1 / math.perm(count + k, k) for k in range(_TERMS[x.dtype.itemsize])]
    power = jnp.minimum(x, _SHORT)
    while len(parts) > 1:
        pairs = itertools.zip_longest(parts[::2], parts[1::2])
        parts, power = (
            [low if high is None else low + high * power for low, high in pairs],
            power * power,
        )
    (series,) = parts
    found = [jnp.where(x < _SHORT, terms[-1] * series, 1 - sum(terms[:-1]))]
    for term in terms[-2:0:-1]:
        found.append(found[-1] + term)
    return found[::-1]


class _Part(eqx.Module):
    size: int = eqx.field(static=True)

    def rate(self, step: Step) -> Array:
        return math.sqrt(2 * self.size - 1) / step.params["length"]

    def units(self, step: Step) -> Float[Array, " n"]:
        return jnp.stack([self.rate(step) ** k for k in range(self.size)])

    def covariance(self, step: Step, shares: Any) -> Float[Array, "n n"]:
        """The noise up to the time at which these are the shares of ∫ sᵏ exp(-2 s) ds."""
        responses, units = _powers(self.size)[:, :, -1], self.units(step)
        parts = np.zeros((2 * self.size - 1, self.size, self.size))
        for i, j in np.ndindex(self.size, self.size):
            parts[i + j] += (
                np.outer(responses[i], responses[j]) * math.factorial(i + j) / 2 ** (i + j)
            )
        parts = (parts / parts[:, 0, 0].sum()).astype(units.dtype)
        total = sum(share * part for share, part in zip(shares, parts, strict=True))
        return total * (step.params["variance"] * jnp.outer(units, units))


class Transition(_Part):
    def __call__(self, step: Step) -> Float[Array, "n n"]:
        time, units = self.rate(step) * step.dt, self.units(step)
        powers = _powers(self.size).astype(time.dtype)
        series = sum(time**k * power for k, power in enumerate(powers))
        return jnp.exp(-time) * series * (units[:, None] / units[None, :])


class Noise(_Part):
    def __call__(self, step: Step) -> Float[Array, "n n"]:
        return self.covariance(step, _shares(self.rate(step) * step.dt, 2 * self.size - 1))


class Prior(_Part):
    def __call__(self, step: Step) -> Float[Array, "n n"]:
        return self.covariance(step, [1] * (2 * self.size - 1))


class MaternModel(LinearModel):
    """A `LinearModel` whose states are a process and its derivatives."""

    if TYPE_CHECKING:
        # Type checkers do not know that an Equinox module inherits its constructor.
        def __init__(self, **arguments: Any) -> None: ...

    @property
    def state_names(self) -> tuple[str, ...]:
        return ("level", "slope", "acceleration")[: self.state_size]


def matern(nu: float, length: Any, variance: Any = None, R: Any = None) -> LinearModel:
    """A stationary Gaussian process with mean zero and Matérn's covariance, seen in noise.

    It is exact for any `times`, in time linear in their number. The states are the process and its
    nu - 1/2 derivatives. A number is held fixed, and a mark is learned; `variance` and `R` are
    marked from 1 if left out.

    Args:
        nu: The smoothness: 0.5, 1.5 or 2.5.
        length: ℓ in the covariance, which is variance × exp(-|Δt| / ℓ) for nu = 0.5. It has the
            unit of `times`. For dates that is the second, and a duration such as "30D" will do.
        variance: That of the process.
        R: That of an observation's noise.
    """
    check_choice("nu", nu, (0.5, 1.5, 2.5))
    params = {
        "length": duration("length", length),
        "variance": positive(1.0) if variance is None else variance,
    }
    for name, value in params.items():
        number = finite_numbers(name, values(value))
        if number.ndim or not (is_traced(number) or number > 0):
            raise ValueError(f"`{name}` must be one number above zero, got {number}")
        params[name] = value if is_learnable(value) or is_traced(value) else float(number)
    size = round(nu + 0.5)
    return MaternModel(
        F=Transition(size),
        Q=Noise(size),
        H=np.eye(1, size),
        R=positive(1.0) if R is None else R,
        m0=np.zeros(size),
        P0=Prior(size),
        params=params,
    )
