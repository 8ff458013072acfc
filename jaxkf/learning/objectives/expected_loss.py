"""What `tune` minimises: a loss on fresh draws from the truth, or its exact expectation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...compiler.devices import precise_jit
from ...data.series import Series
from ...errors import raise_on_failure
from ...evaluation.exact_error import exact_errors, is_provably_affine, obstacle
from ...evaluation.simulate import Simulation, simulate_series
from ...inference.results import Filtered
from ...inference.verbs import filter_series
from ...methods.default import usual_method
from ...methods.protocol import Method
from ...models import AbstractModel
from .losses import Loss, squared_errors
from .problem import Objective

_REFERENCE_BATCHES = 16


class Simulated(Objective):
    truth: AbstractModel
    series: Series
    loss: Loss
    density: Any = None  # of the observations, in place of the truth's noise

    @precise_jit
    def run(self, model: AbstractModel, method: Method, key: Any) -> tuple[Simulation, Filtered]:
        data_key, method_key = jax.random.split(key)
        data = simulate_series(self.truth, self.series, self.series.keys(data_key), self.density)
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


class Exact(Objective):
    """What `Simulated` estimates, for a linear filter and a loss on squared errors."""

    truth: AbstractModel
    series: Series
    loss: Loss

    def squares(self, model: AbstractModel, method: Method) -> Array:
        errors = exact_errors(model, method, self.truth, self.series)
        errors.raise_on_failure(method)
        return jnp.diagonal(errors.squares, axis1=1, axis2=2)

    def __call__(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> Array:
        squares = self.squares(model, method)
        loss = self.loss.of_squares(squares, jnp.ones(squares.shape, bool))
        return jnp.where(jnp.isnan(squares).any(), jnp.nan, loss)

    def explain(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> None:
        self.squares(model, method)


def reference_errors(
    objective: Exact | Simulated, model: AbstractModel, key: Any, batches: int = _REFERENCE_BATCHES
) -> Array:
    """The default method's mean squared error at each step, with the model as it starts."""
    method = usual_method(model, getattr(objective, "density", None))
    truth, series = objective.truth, objective.series
    if isinstance(objective, Exact):
        return objective.squares(model, method)
    if has_exact_loss(model, method, truth, series):
        return Exact(truth, one_run(series), objective.loss).squares(model, method)
    means = []
    for batch_key in jax.random.split(key, batches):
        data, result = objective.run(model, method, batch_key)
        for outcome in (data, result):
            raise_on_failure(outcome.status, outcome.failed_step)
        means.append(squared_errors(model, result.mean, data.states)[0].mean(0))
    return jnp.mean(jnp.stack(means), 0)


def one_run(series: Series) -> Series:
    return dataclasses.replace(series, batch=None)


def has_exact_loss(model: AbstractModel, method: Method, truth: Any, series: Series) -> bool:
    if any(series.batched_rows) or obstacle(model, method, truth):
        return False
    return is_provably_affine(model, method, one_run(series))
