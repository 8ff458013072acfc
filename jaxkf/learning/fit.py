"""Learning from recorded data."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..errors import raise_on_failure
from ..inference.forward import has_gaps, method_key
from ..inference.verbs import filter_series
from ..methods.default import choose_method
from ..methods.protocol import Method
from ..models import AbstractModel
from ..models.checks import numbers_of
from ..models.series import Series, check_observations, observed_series
from .losses import Loss, squared_errors
from .optimize import Fit, check_trainable, optimize
from .problem import Objective, Problem
from .summary import with_statistics


class Recorded(Objective):
    series: Series
    states: Array | None
    loss: Loss
    gaps: bool | None

    def __call__(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> Array:
        result = filter_series(model, method, self.series, key, self.gaps)
        return self.loss(model, result, self.states)

    def explain(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> None:
        result = filter_series(model, method, self.series, key, self.gaps)
        raise_on_failure(result.status, result.failed_step)


def _true_states(model: AbstractModel, series: Series, states: Any) -> Array:
    array = numbers_of("states", states)
    check_observations("states", array)
    shape = (*[series.batch] * (series.batch is not None), series.length, model.state_size)
    if array.shape != shape and not (model.state_size == 1 and array.shape == shape[:-1]):
        raise ValueError(
            f"`states` must have shape {shape}, with NaN for an unknown value; got {array.shape}"
        )
    if np.isnan(array).all():
        raise ValueError("`states` is all NaN, so there is nothing to compare the estimates with")
    return jnp.asarray(array.reshape(shape), series.dtype)


def _reference(model: AbstractModel, series: Series, states: Array) -> Array:
    """The default method's mean squared error: for each step of a batch, or for one whole run."""
    result = filter_series(model, choose_method(model), series, None, has_gaps(model, series))
    raise_on_failure(result.status, result.failed_step)
    squares, known = squared_errors(model, result.mean, states)
    return squares.sum(0) / jnp.maximum(known.sum(0), 1).astype(squares.dtype)


def fit(
    model: AbstractModel,
    ys: Any,
    method: Method | None = None,
    *,
    states: Any = None,
    loss: str | Callable[..., Any] | None = None,
    inputs: Any = None,
    times: Any = None,
    optimizer: Any = None,
    iterations: int | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
    statistics: bool = True,
) -> Fit:
    """Learn the values marked by `kf.learn` in the model and the method from recorded data.

    Args:
        model: The model, at its starting values.
        ys: As in `filter`.
        method: As in `filter`.
        states: The true states, shaped like the filter's `mean`, with NaN where unknown.
        loss: "nll", the negative log-likelihood of all the data; "mse", the default where
            `states` is given; "relative_mse", which divides each squared error by the default
            method's mean one; or a function of (the result of `filter`, `states`).
        inputs: As in `filter`.
        times: As in `filter`.
        optimizer: Any Optax optimiser. By default L-BFGS, or Adam where the loss is random.
        iterations: The most iterations to take.
        key: A random key, for methods that draw random numbers.
        progress: Whether to show a progress bar; by default only on a terminal.
        statistics: Whether to add standard errors, AIC, BIC and tests of the innovations.
    """
    method = choose_method(model, method)
    check_trainable("fit", model, method, ys, states, inputs, times)
    series = observed_series(model, ys, inputs, times)
    criterion = Loss(("nll" if states is None else "mse") if loss is None else loss)
    count = int(np.sum(~np.isnan(np.asarray(series.ys))))
    if count == 0:
        raise ValueError("`ys` is all NaN, so there is nothing to learn from")
    if states is not None:
        if criterion.kind == "nll":
            raise ValueError('loss="nll" makes no use of `states`: leave out one of the two')
        states = _true_states(model, series, states)
    elif criterion.kind in ("mse", "relative_mse"):
        raise ValueError(f"loss={loss!r} needs the true `states`; without them, see kf.tune")
    if criterion.kind == "relative_mse":
        criterion = Loss(criterion.kind, _reference(model, series, states))
    objective = Recorded(series, states, criterion, has_gaps(model, series))
    problem = Problem(model, method, objective, count if criterion.kind == "nll" else None)
    key = method_key(method, key)
    fitted = optimize("fit", problem, key, optimizer, iterations, progress)
    if not statistics:
        return fitted
    result = filter_series(fitted.model, fitted.method, series, key, objective.gaps)
    return with_statistics(fitted, problem, result, key is None)
