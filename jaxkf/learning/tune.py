"""Learning from simulated data."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..errors import raise_on_failure
from ..evaluation.simulate import Simulation, check_can_simulate, simulate_series
from ..inference.results import Filtered
from ..inference.verbs import filter_series
from ..methods.default import choose_method
from ..methods.protocol import Method
from ..models import AbstractModel
from ..models.checks import check_count, check_key
from ..models.learnable import values
from ..models.series import Series, empty_series
from .losses import Loss, squared_errors
from .optimize import Fit, check_trainable, optimize
from .problem import Objective, Problem

_REFERENCE_BATCHES = 16


class Simulated(Objective):
    truth: AbstractModel
    series: Series
    loss: Loss

    @eqx.filter_jit
    def run(self, model: AbstractModel, method: Method, key: Any) -> tuple[Simulation, Filtered]:
        data_key, method_key = jax.random.split(key)
        data = simulate_series(self.truth, self.series, self.series.keys(data_key))
        series = dataclasses.replace(self.series, ys=data.observations)
        return data, filter_series(
            model, method, series, method_key if method.needs_key else None, False
        )

    def __call__(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> Array:
        data, result = self.run(model, method, key)
        return jnp.where(jnp.all(data.status == 0), self.loss(model, result, data.states), jnp.nan)

    def explain(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> None:
        for result in self.run(model, method, key):
            raise_on_failure(result.status, result.failed_step)


def _reference(objective: Simulated, model: AbstractModel, key: PRNGKeyArray) -> Array:
    """The default method's mean squared error at each step, with the model as it starts."""
    method, means = choose_method(model), []
    for batch_key in jax.random.split(key, _REFERENCE_BATCHES):
        data, result = objective.run(model, method, batch_key)
        for outcome in (data, result):
            raise_on_failure(outcome.status, outcome.failed_step)
        means.append(squared_errors(model, result.mean, data.states)[0].mean(0))
    return jnp.mean(jnp.stack(means), 0)


def tune(
    model: AbstractModel,
    method: Method | None = None,
    *,
    steps: int,
    key: PRNGKeyArray | None = None,
    truth: AbstractModel | None = None,
    runs: int = 128,
    loss: str | Callable[..., Any] = "mse",
    inputs: Any = None,
    times: Any = None,
    optimizer: Any = None,
    iterations: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Learn the values marked by `kf.learn` on sequences drawn afresh at every iteration.

    Args:
        model: The model that the filter is given, at its starting values.
        method: As in `filter`.
        steps: The length of each sequence.
        key: A random key.
        truth: The model that the sequences are drawn from; by default `model` as it starts.
        runs: Sequences in each iteration.
        loss: As in `fit`.
        inputs: As in `filter`.
        times: As in `filter`.
        optimizer: Any Optax optimiser; by default Adam with a decaying rate.
        iterations: The number of iterations; by default, rounds of 300 until the loss settles.
        progress: As in `fit`.
    """
    method, key = choose_method(model, method), check_key(key, "tune")
    check_trainable("tune", model, method, truth, key, inputs, times)
    check_can_simulate("model" if truth is None else "truth", model if truth is None else truth)
    truth = values(model if truth is None else truth)
    steps, runs = check_count("steps", steps), check_count("runs", runs)
    if loss in ("mse", "relative_mse") and truth.state_size != model.state_size:
        raise ValueError(
            f"`truth` has {truth.state_size} states and `model` has {model.state_size}, so their "
            'errors are undefined: use loss="nll", or a function that picks the states to compare'
        )
    objective = Simulated(
        truth, empty_series([truth, model], steps, runs, inputs, times), Loss(loss)
    )
    reference_key, key = jax.random.split(key)
    if loss == "relative_mse":
        reference = _reference(objective, model, reference_key)
        objective = dataclasses.replace(objective, loss=Loss(loss, reference))
    problem = Problem(model, method, objective, runs * steps if loss == "nll" else None)
    return optimize("tune", problem, key, optimizer, iterations, progress)
