"""What `tune` minimises: a loss on fresh draws from the truth, or its exact expectation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...compiler.devices import precise_jit
from ...data.series import Series
from ...data.timeline import Rows, Timeline
from ...errors import raise_on_failure
from ...evaluation.exact_error import Errors, exact_errors, is_provably_affine, obstacle
from ...evaluation.following import follow
from ...evaluation.monte_carlo.chunks import Entry, Study
from ...evaluation.monte_carlo.online_statistics import tail_weights
from ...evaluation.one_run import drawing
from ...evaluation.simulate import Simulation, simulate_series
from ...evaluation.world import World, example_of, is_drawn
from ...inference.results import Filtered
from ...inference.verbs import filter_series
from ...methods.default import usual_method
from ...methods.protocol import Estimate, Method
from ...models import AbstractModel
from ...models.learnable import raws, values
from .losses import ON_SQUARES, PEAK, Loss, squared_errors
from .problem import Objective

_REFERENCE_BATCHES = 16


class _Expected(Objective):
    world: World
    series: Series
    loss: Loss
    risk: float | None = eqx.field(static=True, default=None)  # the share of the runs that counts
    # For each mark of the truth, which of the model's it follows. None if the truth stands still.
    links: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def world_for(self, model: AbstractModel) -> World:
        if self.links is None:
            return self.world
        moved = raws(model)
        return dataclasses.replace(self.world, raws=[moved[index] for index in self.links])

    def over_runs(self, loss: Callable[..., Array], *batch: Any) -> Array:
        """The loss of a batch, or the mean of its worst runs' losses, each as a batch of one."""
        if self.risk is None:
            return loss(*batch)
        each = jax.vmap(loss)(*jax.tree.map(lambda leaf: leaf[:, None], batch))
        # A NaN is sorted last. A likelihood stays a sum over the batch, in which it is judged.
        weights = tail_weights(len(each), self.risk) * (len(each) if self.loss.kind == "nll" else 1)
        return jnp.sum(jnp.sort(each) * weights.astype(each.dtype))


class Simulated(_Expected):
    @precise_jit
    def run(self, model: AbstractModel, method: Method, key: Any) -> tuple[Simulation, Filtered]:
        data_key, method_key = jax.random.split(key)
        data = simulate_series(self.world_for(model), self.series, self.series.keys(data_key))
        series = dataclasses.replace(self.series, ys=data.observations)
        if data.inputs is not None:
            count = len(jax.tree.leaves(data.inputs))
            rows, flags = series.rows._replace(u=data.inputs), series.batched_rows[count:]
            series = dataclasses.replace(series, rows=rows, batched_rows=(True,) * count + flags)
        return dataclasses.replace(data, states=self.world.compared(data.states)), filter_series(
            model, method, series, method_key if method.needs_key else None, False
        )

    @precise_jit
    def _of_squares(self, model: AbstractModel, method: Method, key: Any) -> Array:
        """The loss on the runs of `run`, each of which is filtered as it is drawn."""
        world, series, loss = self.world_for(model), self.series, self.loss
        own = model.resolved(series.dtype, series.diagonals)
        weights = loss.weights((series.length, model.error_size), series.dtype)

        def judge(estimate: Estimate, state: Array, weights: Array) -> tuple[Array, Any]:
            state = world.compared(state)
            terms = weights * model.state_difference(estimate.mean, state) ** 2
            if model.state_quaternions:
                terms = jnp.where(model.states.is_malformed(state), jnp.nan, terms)
            return jnp.sum(terms, keepdims=True), terms if loss.kind == PEAK else None

        def one(_: None, rows: Rows, data_key: Any, method_key: Any) -> Array:
            truth = world.timeline(series, rows, data_key)
            timeline = Timeline(own, truth.rows, series.length, method_key, None, series.sparsities)
            run = drawing(truth, data_key, world.density)
            total, terms, finished = follow(method, timeline, run, judge, 1, weights)
            return jnp.where(finished, total[0] if terms is None else terms, jnp.nan)

        data_key, method_key = jax.random.split(key)
        keys = series.keys(data_key), series.keys(method_key if method.needs_key else None)
        each = series.map(one, *keys)
        if series.batch is None:
            return each
        return self.over_runs(lambda batch: jnp.mean(batch, 0), each)

    def __call__(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> Array:
        if self.loss.kind in ON_SQUARES:
            return self._of_squares(model, method, key)
        data, result = self.run(model, method, key)
        loss = self.over_runs(lambda *batch: self.loss(model, *batch), result, data.states)
        return jnp.where(jnp.all(data.status == 0), loss, jnp.nan)

    def explain(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> None:
        for result in self.run(model, method, key):
            raise_on_failure(result.status, result.failed_step)


class Exact(_Expected):
    """What `Simulated` estimates, for a linear filter and a loss on squared errors.

    It is exact over the noise. Models and inputs that are random are still drawn.
    """

    @precise_jit
    def _errors(self, model: AbstractModel | None, method: Method, key: Any) -> Errors:
        world, series = self.world if model is None else self.world_for(model), self.series

        def one(_: None, rows: Rows, key: Any) -> Errors:
            truth, rows = world.draw(rows, key, series.dtype)
            run = dataclasses.replace(one_run(series), rows=rows)
            return exact_errors(truth if model is None else model, method, truth, run)

        if series.batch is None:
            return one(None, series.rows, None)
        return series.map(one, series.keys(key))

    def squares(self, model: AbstractModel | None, method: Method, key: Any = None) -> Array:
        """For a `model` of None, those of the filter that is given each run's truth."""
        errors = self._errors(model, method, key)
        errors._replace(is_affine=errors.is_affine.all()).raise_on_failure(method)
        return jnp.diagonal(errors.squares, axis1=-2, axis2=-1)

    def __call__(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> Array:
        squares = self.squares(model, method, key)
        loss = self.over_runs(self.loss.of_squares, squares, jnp.ones(squares.shape, bool))
        return jnp.where(jnp.isnan(squares).any(), jnp.nan, loss)

    def explain(self, model: AbstractModel, method: Method, key: PRNGKeyArray | None) -> None:
        self.squares(model, method, key)


def reference_errors(
    objective: Exact | Simulated, model: AbstractModel, key: Any, batches: int = _REFERENCE_BATCHES
) -> Array:
    """The default method's mean squared error at each step.

    It has the model as it starts, or each run's own if they are drawn.
    """
    world, series, knows = objective.world, objective.series, is_drawn(objective.world.truth)
    truth = values(example_of("truth", world.truth, key))
    given = truth if knows else model
    method = usual_method(given, world.density)
    is_exact = isinstance(objective, Exact) or (
        world.compare is None and has_exact_loss(given, method, truth, series)
    )
    if is_exact and not world.is_random:
        return Exact(world, one_run(series), objective.loss).squares(model, method)

    def of_batch(key: PRNGKeyArray) -> Array:
        if is_exact:
            exact = Exact(world, series, objective.loss)
            return exact.squares(None if knows else model, method, key).mean(0)
        if knows:
            return _knowing_errors(world, series, method, model, truth, key)
        data, result = Simulated(world, series, objective.loss).run(model, method, key)
        for outcome in (data, result):
            raise_on_failure(outcome.status, outcome.failed_step)
        return squared_errors(model, result.mean, data.states)[0].mean(0)

    return jnp.mean(jnp.stack(list(map(of_batch, jax.random.split(key, batches)))), 0)


def _knowing_errors(
    world: World, series: Series, method: Method, model: Any, truth: AbstractModel, key: Any
) -> Array:
    entry = Entry(world.truth, method, truth.states, model.error_size, model.states)
    study = Study(world, (entry,), one_run(series), key, np.asarray(series.batch, np.uint32))
    squares = study.chunk(np.uint32(0), series.batch, None)[0][0]["squares"]
    if squares.runs[0] != series.batch:
        raise ValueError(
            f"a relative loss divides by the error of {type(method).__name__} on each drawn model, "
            'which broke down: look into it with kf.monte_carlo, or use loss="mse"'
        )
    return squares.mean[0]


def one_run(series: Series) -> Series:
    return dataclasses.replace(series, batch=None)


def has_exact_loss(model: AbstractModel, method: Method, truth: Any, series: Series) -> bool:
    if any(series.batched_rows) or obstacle(model, method, truth):
        return False
    return is_provably_affine(model, method, one_run(series))
