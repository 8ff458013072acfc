"""A loss as a function of one flat vector, which is all that the optimisers see."""

import abc
from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...compiler.devices import compiled_afresh, precise_jit
from ...data.series import on_all_devices
from ...methods.protocol import Method
from ...models import AbstractModel
from ...models.learnable import marks, with_flat_raws

Pair = tuple[AbstractModel, Method]


class Objective(eqx.Module):
    """A loss of a model and a method. Its data are its fields, so new data do not recompile."""

    @abc.abstractmethod
    def __call__(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> Array:
        """The loss, NaN if a run broke down. `key` is None unless the loss is random."""

    @abc.abstractmethod
    def explain(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> None:
        """Raise the `FilterError` behind a NaN loss, if there is one."""


def loss_at(vector: Any, pair: Pair, objective: Objective, key: Any) -> Array:
    return objective(*with_flat_raws(pair, vector), key)


_loss_and_gradient = precise_jit(jax.value_and_grad(loss_at))
_loss = precise_jit(loss_at)


class Problem:
    """What is to be minimised.

    Attributes:
        start: The raw values of all marks, end to end.
        logarithmic: Which of them are logarithms of a scale.
        observations: For a log-likelihood, how many values it sums over; else None.
        data: The objective as it was given, which `refresh` does not change.
        true_slope: Whether the gradient is the loss's own, as L-BFGS and standard errors need.
        period: The most iterations from one `judge` to the next.
        settled: A gain that is not worth another round of descent, as a share of the loss.
    """

    period, settled = 100, 3e-3

    def __init__(
        self, model: AbstractModel, method: Method, objective: Objective, observations: int | None
    ) -> None:
        self.pair, self.objective, self.observations = (model, method), objective, observations
        self.data = objective
        self.true_slope = method.has_exact_gradient
        found = marks(self.pair)
        if not found:
            raise ValueError(
                "nothing is marked learnable, so there is nothing to optimise. Mark the values "
                "that may move, as in kf.LinearModel(..., Q=kf.learn.positive(1.0), "
                "R=kf.learn.diagonal([1.0, 1.0])); kf.learn also has free, bounded and covariance"
            )
        self.dtype = max((mark.raw.dtype for mark in found), key=lambda dtype: dtype.itemsize)
        self.start = np.concatenate([np.asarray(mark.raw, float).ravel() for mark in found])
        self.floor = np.concatenate([mark.floor.ravel() for mark in found])
        self.logarithmic = np.isfinite(self.floor)
        self.eps = float(np.finfo(self.dtype).eps)

    def evaluate(
        self, vector: np.ndarray, key: Any = None
    ) -> tuple[float, Float[np.ndarray, " p"]]:
        """The loss and its gradient; the loss is infinite if either is not finite."""
        with compiled_afresh():
            value, gradient = _loss_and_gradient(
                vector.astype(self.dtype), self.pair, on_all_devices(self.objective), key
            )
        self.eps = max(self.eps, float(np.finfo(value.dtype).eps))
        value, gradient = float(value), np.asarray(gradient, float)
        return value if np.isfinite(value) and np.isfinite(gradient).all() else np.inf, gradient

    def value(self, vector: np.ndarray, objective: Objective, key: Any) -> float:
        """Another objective's loss, without its gradient; infinite if it is not finite."""
        value = float(_loss(vector.astype(self.dtype), self.pair, objective, key))
        return value if np.isfinite(value) else np.inf

    def judge(self, vector: np.ndarray, keys: list[Any]) -> float:
        """The loss on data that are the same every time."""
        return float(np.mean([self.evaluate(vector, key)[0] for key in keys]))

    def refresh(self, vector: np.ndarray, keys: list[Any]) -> None:
        """Called before a descent from `vector`, for a loss that keeps something from `judge`."""

    def refuse_start(self, key: Any) -> NoReturn:
        self.objective.explain(*self.pair, key)
        raise ValueError(
            "the loss or its gradient is not finite at the starting values; look for a "
            "function with no derivative there, such as a root or a norm at zero"
        )

    def check_start(self, key: Any = None) -> tuple[float, Float[np.ndarray, " p"]]:
        """The loss and gradient at the start, which must be finite."""
        value, gradient = self.evaluate(self.start, key)
        if value == np.inf:
            self.refuse_start(key)
        return value, gradient

    def unit(self, loss: float) -> float:
        """The scale on which changes of the loss are judged: one nat, or the loss itself."""
        return 1.0 if self.observations else abs(loss) or 1.0

    def noise(self, loss: float) -> float:
        """How much of the loss is rounding error."""
        return 8 * self.eps * max(abs(loss), self.observations or 0)
