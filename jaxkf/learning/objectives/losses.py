"""The losses of `fit` and `tune`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...compiler.calls.snapshot import call_user
from ...inference.results import Filtered
from ...models import AbstractModel
from ...models.checks import check_function

PEAK = "peak_relative_mse"
ON_SQUARES = ("mse", "relative_mse", PEAK)
NAMES = ("nll", *ON_SQUARES)


def squared_errors(model: AbstractModel, means: Array, states: Array) -> tuple[Array, Array]:
    """The squared errors, zero where a state is NaN (unknown), and where it is known."""
    states, known = model.states.split(states)
    return jnp.where(known, model.state_difference(means, states), 0) ** 2, known


class Loss(eqx.Module):
    """One of `NAMES`, or a user's function of (estimates, states)."""

    kind: str | Callable[[Filtered, Any], Any]
    # For a relative loss: the default method's mean squared error at each step and coordinate.
    reference: Float[Array, "#T n"] | None = None

    def __check_init__(self) -> None:
        if callable(self.kind):
            check_function("loss", self.kind, ("estimates", "states"))
        elif not (isinstance(self.kind, str) and self.kind in NAMES):
            raise ValueError(
                f"`loss` must be one of {', '.join(map(repr, NAMES))} or a function of "
                f"(estimates, states); got {self.kind!r}"
            )

    def __call__(self, model: AbstractModel, result: Filtered, states: Array | None) -> Array:
        """The loss, or NaN if any run broke down."""
        return jnp.where(jnp.all(result.status == 0), self._value(model, result, states), jnp.nan)

    def _value(self, model: AbstractModel, result: Filtered, states: Array | None) -> Array:
        if callable(self.kind):
            value = jnp.asarray(call_user(self.kind, result, states))
            if value.shape != ():
                raise ValueError(f"`loss` must return one number, got shape {value.shape}")
            return value
        if self.kind == "nll":
            if result.log_likelihood is None:
                raise ValueError(
                    'the method has no likelihood, so loss="nll" cannot be used: train it on '
                    'loss="mse", with `states` in fit or by simulation in tune'
                )
            return -jnp.sum(result.log_likelihood)
        assert states is not None
        squares, known = squared_errors(model, result.mean, states)
        value = self.of_squares(squares, known)
        if model.state_quaternions:
            return jnp.where(model.states.is_malformed(states), jnp.nan, value)
        return value

    def weights(self, shape: tuple[int, int], dtype: Any) -> Float[Array, "T n"]:
        """What `of_squares` multiplies one run's squared errors by, if all states are known."""
        ones = jnp.ones(shape, dtype)
        return jax.grad(lambda squares: self.of_squares(squares, ones > 0).sum())(ones)

    def of_squares(self, squares: Float[Array, "*runs T n"], known: Array) -> Array:
        """The mean of the squared errors that are `known`, each divided by its reference.

        For `PEAK` it is over the runs alone, since `minimax` pools batches before it takes a peak.
        """
        if self.reference is not None:
            # Where the default method is exact there is no ratio to take.
            reference = jnp.broadcast_to(self.reference, squares.shape)
            known = known & (reference > 0)
            squares = jnp.where(known, squares / jnp.where(known, reference, 1), 0)
        if self.kind == PEAK:
            return squares.reshape(-1, *squares.shape[-2:]).mean(0)
        return jnp.sum(squares) / jnp.sum(known).astype(squares.dtype)
