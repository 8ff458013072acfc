"""A loss as a function of one flat vector, which is all that the optimisers see."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...compiler.calls.snapshot import call_user
from ...compiler.devices import compiled_afresh, precise_jit
from ...data.series import on_all_devices
from ...methods.protocol import Method
from ...models import AbstractModel
from ...models.learnable import marks, values, with_flat_raws

Pair = tuple[AbstractModel, Method]
Penalty = Callable[[Any, Any], Any] | None
_MOST_SLOPES = 2**24  # numbers, in the derivatives of all errors by all parameters
_FEW = 4


class CannotStart(ValueError):
    """The data or the starting values give no finite loss."""


class Objective(eqx.Module):
    """A loss of a model and a method. Its data are its fields, so new data do not recompile."""

    @abc.abstractmethod
    def __call__(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> Array:
        """The loss, NaN if a run broke down. `key` is None unless the loss is random."""

    @abc.abstractmethod
    def explain(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> None:
        """Raise the `FilterError` behind a NaN loss, if there is one."""

    def errors(self, model: AbstractModel, method: Method) -> Array | None:
        """If the loss is a sum of squares, the terms that are squared."""
        return None


def penalty_at(vector: Any, pair: Pair, penalty: Penalty) -> Any:
    if penalty is None:
        return 0
    try:
        value = jnp.asarray(call_user(penalty, *values(with_flat_raws(pair, vector))))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "`penalty` is differentiated, so write it with jax.numpy, and without NumPy, float() "
            "or an `if` on its values"
        ) from error
    if value.shape != ():
        raise ValueError(f"`penalty` must return one number, got shape {value.shape}")
    return value


def loss_at(vector: Any, pair: Pair, objective: Objective, key: Any, penalty: Penalty) -> Array:
    model, method = with_flat_raws(pair, vector)
    loss = objective(model, method.for_training(model), key)
    return loss if penalty is None else loss + penalty_at(vector, pair, penalty).astype(loss.dtype)


def gauss_newton_at(vector: Any, pair: Pair, objective: Objective, penalty: Penalty) -> Any:
    """The derivatives of the objective's errors, and the penalty's Hessian."""
    slopes = jax.jacfwd(lambda x: objective.errors(*with_flat_raws(pair, x)))(vector)
    bends = jax.hessian(lambda x: penalty_at(x, pair, penalty) + 0 * x[0])(vector)
    return slopes.reshape(-1, len(vector)), bends


def gauss_newton_from(slopes: Any, bends: Any) -> np.ndarray:
    """The product is taken in float64, since it squares the condition number."""
    slopes = np.asarray(slopes, float)
    with np.errstate(all="ignore"):
        return 2 * slopes.mT @ slopes + np.asarray(bends)


def finite_or_infinite(loss: Any, gradient: Any) -> tuple[np.ndarray, np.ndarray]:
    """Losses and gradients as they are, or else infinite with a gradient of zero."""
    loss, gradient = np.asarray(loss, float), np.asarray(gradient, float)
    finite = np.isfinite(loss) & np.isfinite(gradient).all(-1)
    return np.where(finite, loss, np.inf), np.where(finite[..., None], gradient, 0)


class _Setting:
    """A pair, an objective and a penalty, flattened once. Each call would take 0.3 ms to do it."""

    def __init__(self, pair: Pair, objective: Objective, penalty: Penalty) -> None:
        self.objective = objective
        self.flat = jax.tree.flatten((pair, on_all_devices(objective), penalty))


@precise_jit
def _loss_and_gradient(leaves: list[Any], tree: Any, vector: Any, key: Any) -> tuple[Array, Array]:
    pair, objective, penalty = jax.tree.unflatten(tree, leaves)
    return jax.value_and_grad(loss_at)(vector, pair, objective, key, penalty)


_loss = precise_jit(loss_at)
_penalty = precise_jit(penalty_at)
_slopes = precise_jit(gauss_newton_at)


def penalty_of(vector: np.ndarray, pair: Pair, penalty: Penalty) -> float | None:
    return None if penalty is None else float(_penalty(vector, pair, penalty))


class Problem:
    """What is to be minimised.

    Attributes:
        start: The raw values of all marks, end to end.
        logarithmic: Which of them are logarithms of a scale.
        observations: For a log-likelihood, how many values it sums over; else None.
        penalty: A function of the model and the method that is added to the objective, or None.
        true_slope: Whether the gradient is the loss's own, as BFGS and standard errors need.
        is_brief: Whether short rounds of descent will do. They do for a few values of a method
            that tames its own gradient, which is then dear, but steady.
        scales: Steps that change the loss by about one unit, as last found; a hint only.
        period: The most iterations from one `judge` to the next.
        settled: A gain that is not worth another round of descent, as a share of the loss.
    """

    period, settled = 100, 3e-3

    def __init__(
        self,
        model: AbstractModel,
        method: Method,
        objective: Objective,
        observations: int | None,
        penalty: Penalty = None,
    ) -> None:
        self.pair, self.objective, self.observations = (model, method), objective, observations
        self.penalty = penalty
        self.true_slope = method.for_training(model).has_exact_gradient
        found = marks(self.pair)
        if not found:
            raise ValueError(
                "nothing is marked learnable, so there is nothing to optimise. Mark the values "
                "that may move, as in kf.LinearModel(..., Q=kf.learn.positive(1.0), "
                "R=kf.learn.diagonal([1.0, 1.0])); kf.learn also has free, bounded and covariance"
            )
        self.dtype = max((mark.raw.dtype for mark in found), key=lambda dtype: dtype.itemsize)
        self.start = np.concatenate([np.asarray(mark.raw, float).ravel() for mark in found])
        self.is_brief = len(self.start) <= _FEW and method.for_training(model) is not method
        self.floor = np.concatenate([mark.floor.ravel() for mark in found])
        self.logarithmic = np.isfinite(self.floor)
        self.eps = float(np.finfo(self.dtype).eps)
        self.scales = np.ones(len(self.start))
        self._setting: _Setting | None = None

    def evaluate(
        self, vector: np.ndarray, key: Any = None
    ) -> tuple[float, Float[np.ndarray, " p"]]:
        """The loss and its gradient; the loss is infinite if either is not finite."""
        if self._setting is None or self._setting.objective is not self.objective:
            self._setting = _Setting(self.pair, self.objective, self.penalty)
        with compiled_afresh():
            value, gradient = _loss_and_gradient(*self._setting.flat, self.rounded(vector), key)
        self.eps = max(self.eps, float(np.finfo(value.dtype).eps))
        value, gradient = finite_or_infinite(value, gradient)
        return float(value), gradient

    def rounded(self, vectors: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return vectors.astype(self.dtype)

    def evaluate_each(self, vectors: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, ...]:
        """`evaluate` for each row. Where there are several like problems, `which` names them."""
        return tuple(map(np.array, zip(*map(self.evaluate, vectors), strict=True)))

    def error_shapes(self) -> Any:
        """Of the errors that one call differentiates."""
        return eqx.filter_eval_shape(self.objective.errors, *self.pair)

    @functools.cached_property
    def has_gauss_newton(self) -> bool:
        """Whether the loss is a sum of squares whose derivatives fit in memory."""
        if self.observations:
            return False
        count = sum(part.size for part in jax.tree.leaves(self.error_shapes()))
        return 0 < count * len(self.start) <= _MOST_SLOPES

    def gauss_newton(self, vectors: np.ndarray, which: np.ndarray) -> Float[np.ndarray, "k p p"]:
        """For each row, the Hessian without the errors' second derivatives."""
        (vector,) = self.rounded(vectors)
        return gauss_newton_from(*_slopes(vector, self.pair, self.objective, self.penalty))[None]

    def value_slopes(self, vectors: np.ndarray, which: np.ndarray) -> np.ndarray:
        """For each row, the derivatives of all marked values by all raw values."""
        (vector,) = vectors
        blocks = [mark.slopes() for mark in marks(with_flat_raws(self.pair, vector))]
        slopes, row, column = np.zeros(np.sum([block.shape for block in blocks], 0)), 0, 0
        for block in blocks:
            slopes[row : row + len(block), column : column + block.shape[1]] = block
            row, column = row + len(block), column + block.shape[1]
        return slopes[None]

    def penalty_at(self, vector: np.ndarray) -> float:
        return penalty_of(self.rounded(vector), self.pair, self.penalty) or 0.0

    def value(self, vector: np.ndarray, objective: Objective, key: Any) -> float:
        """Another objective's loss, without gradient or penalty; infinite if it is not finite."""
        value = float(_loss(self.rounded(vector), self.pair, objective, key, None))
        return value if np.isfinite(value) else np.inf

    def judge(self, vector: np.ndarray, keys: list[Any]) -> float:
        """The loss on data that are the same every time."""
        return float(np.mean([self.evaluate(vector, key)[0] for key in keys]))

    def refresh(self, vector: np.ndarray, keys: list[Any]) -> None:
        """Called before a descent from `vector`, for a loss that keeps something from `judge`."""

    def refuse_start(self, key: Any) -> NoReturn:
        if not np.isfinite(penalty := self.penalty_at(self.start)):
            raise CannotStart(f"`penalty` must be finite at the starting values, but is {penalty}")
        self.objective.explain(*self.pair, key)
        raise CannotStart(
            "the loss or its gradient is not finite at the starting values; look for a "
            "function with no derivative there, such as a root or a norm at zero"
        )

    def check_start(self, key: Any = None) -> tuple[float, Float[np.ndarray, " p"]]:
        """The loss and gradient at the start, which must be finite."""
        value, gradient = self.evaluate(self.start, key)
        if value == np.inf:
            self.refuse_start(key)
        return value, gradient

    def unit(self, loss: Any) -> Any:
        """The scale on which changes of the loss are judged: one nat, or the loss itself."""
        return np.ones_like(loss) if self.observations else abs(loss) + (loss == 0)

    def noise(self, loss: Any, which: np.ndarray | None = None) -> Any:
        """How much of the loss is rounding error."""
        return 8 * self.eps * np.maximum(abs(loss), self.observations or 0)
