"""The matrices of a seasonal ARIMA model, in Akaike's form, which has the fewest states.

A state is what the shocks so far imply for a later step. Differencing that reaches k steps back
takes k states: the series (less its regression) now and up to k - 1 steps ahead, which start
diffuse. The others are the differenced series from k steps ahead on, and are stationary.
"""

import abc
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg import matmul
from ...linalg.products import invert_unit
from ...models import Step
from .polynomials import multiplier, seasonal_product

# The sign of each polynomial's coefficients in 1 - sign (c₁ L + ...).
SIGNS = {"ar": 1, "ma": -1, "seasonal_ar": 1, "seasonal_ma": -1}


class Lags(eqx.Module):
    order: tuple[int, int, int] = eqx.field(static=True)
    seasonal: tuple[int, int, int, int] = eqx.field(static=True)

    @property
    def counts(self) -> dict[str, int]:
        """How many coefficients each polynomial has."""
        (p, _, q), (P, _, Q, _) = self.order, self.seasonal
        return dict(zip(SIGNS, (p, q, P, Q), strict=True))

    @property
    def differences(self) -> np.ndarray:
        """The coefficients of (1 - L)ᵈ (1 - Lˢ)ᴰ."""
        total = np.ones(1)
        for lag in [1] * self.order[1] + [self.seasonal[3]] * self.seasonal[1]:
            total = np.pad(total, (0, lag)) - np.pad(total, (lag, 0))
        return total

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of diffuse and of stationary states."""
        (p, d, q), (P, D, Q, s) = self.order, self.seasonal
        return d + D * s, max(p + P * s, q + Q * s + 1 - d - D * s)

    @property
    def names(self) -> tuple[str, ...]:
        diffuse, stationary = self.sizes
        kinds = ["value"] * diffuse + ["difference" if diffuse else "value"] * stationary
        return tuple(f"{kind}_ahead{k}" if k else kind for k, kind in enumerate(kinds))

    def polynomial(self, kind: str, params: dict[str, Any], dtype: Any) -> Array:
        """The "ar" or "ma" polynomial times its seasonal one, from the coefficient of 1 on."""
        plain, seasonal = (
            -SIGNS[name] * jnp.asarray(params.get(name, ()), dtype)
            for name in (kind, f"seasonal_{kind}")
        )
        return seasonal_product(plain, seasonal, self.seasonal[3])


class Matrix(Lags):
    """A function of `step` that reads nothing but the parameters."""

    _value: Array | None = None

    @abc.abstractmethod
    def of(self, params: dict[str, Any], dtype: Any) -> Float[Array, "n n"]: ...

    def fixed_at(self, params: dict[str, Any], dtype: Any) -> Self:
        """Computed ahead, since inside the loop each step would differentiate it again."""
        return type(self)(self.order, self.seasonal, self.of(params, dtype))

    def __call__(self, step: Step) -> Float[Array, "n n"]:
        return self.of(step.params, step.dt.dtype) if self._value is None else self._value


class Transition(Matrix):
    """Every state moves one step nearer. The last of each kind follows from its polynomial."""

    def of(self, params: dict[str, Any], dtype: Any) -> Float[Array, "n n"]:
        diffuse, size = self.sizes[0], sum(self.sizes)
        fixed = np.eye(size, k=1, dtype=dtype)
        if diffuse:
            fixed[diffuse - 1, :diffuse] = -self.differences[:0:-1]
        last = -self.polynomial("ar", params, dtype)[:0:-1]
        last = jnp.pad(last, (size - len(last), 0)) + fixed[-1]
        return jnp.concatenate([fixed[:-1], last[None, :]])


class Noise(Matrix):
    """A shock moves each state by its response to an impulse."""

    def of(self, params: dict[str, Any], dtype: Any) -> Float[Array, "n n"]:
        diffuse, size = self.sizes[0], sum(self.sizes)
        ar, ma = (self.polynomial(kind, params, dtype) for kind in ("ar", "ma"))
        responses = jnp.pad(ma, (0, size - len(ma)))
        if len(ar) > 1:
            responses = matmul(invert_unit(multiplier(ar, size, jnp)), responses)
        summing = np.eye(size, dtype=dtype)
        summing[:diffuse, :diffuse] = np.linalg.inv(multiplier(self.differences, diffuse)).round()
        responses = matmul(jnp.asarray(summing), responses)
        return params["variance"] * jnp.outer(responses, responses)


class Sensor(Lags):
    """H picks the first state. As a constant of the loop, its zeros cost nothing."""

    def __call__(self, step: Step) -> Float[np.ndarray, "1 n"]:
        return np.eye(1, sum(self.sizes), dtype=step.dt.dtype)


def check_regressors(inputs: Any, count: int, leading: int = 0) -> None:
    """Refuse inputs that are not, after their `leading` axes, a number for each regressor."""
    expected = f"the model has regressors={count}, so `inputs` must be an array with"
    if not eqx.is_array(inputs):
        got = "none were given" if inputs is None else f"got a {type(inputs).__name__}"
        raise ValueError(f"{expected} a row for each step and a column for each of them; {got}")
    if (inputs.shape[leading:] or (1,)) != (count,):
        raise ValueError(
            f"{expected} as many columns; its rows have shape {inputs.shape[leading:]}"
        )


def regression(step: Step) -> Float[Array, " 1"]:
    coefficients = step.params["regression"]
    check_regressors(step.u, len(coefficients))
    return matmul(coefficients[None, :], jnp.atleast_1d(step.u).astype(coefficients.dtype))
