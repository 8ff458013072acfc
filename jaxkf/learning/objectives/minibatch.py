"""Losses on a few sequences, or a few windows of them, drawn afresh at every iteration."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ...compiler.devices import precise_jit
from ...data.encoding import encode_all
from ...data.timeline import Instant, Timeline
from ...inference.forward import run, start
from ...inference.results import Filtered
from ...inference.step import Health, filter_step
from ...inference.verbs import as_filtered
from ...methods.protocol import History, Method
from ...methods.shortcuts import shortcuts_of
from ...models import AbstractModel
from ...models.checks import check_count
from ...models.learnable import resolved, with_flat_raws
from ...models.modules import with_fields
from .data_loss import Recorded, rows_of, steps_of
from .losses import Loss
from .problem import Objective, Pair, Penalty, Problem
from .stretch import Stretch

_BATCH = 32


class Sequences(Objective):
    """A sample of `size` from the `pool`. A likelihood is scaled up to that of all the data."""

    data: Recorded
    pool: Int[Array, "count ..."]
    size: int

    def sample_loss(self, model: AbstractModel, method: Method, chosen: Array, key: Any) -> Array:
        return self.data.take(chosen)(model, method, key)

    def __call__(self, model: AbstractModel, method: Method, key: Any) -> Array:
        # One from each of `size` equal parts: every one is as likely, and the sample is spread out.
        draw_key, key = jax.random.split(key)
        count = len(self.pool)
        offsets = jax.random.uniform(draw_key, (self.size,)) * (count > self.size)
        places = (np.arange(self.size) + offsets) * (count / self.size)
        chosen = self.pool[jnp.minimum(places.astype(np.int32), count - 1)]
        value = self.sample_loss(model, method, chosen, key)
        return value * (count / self.size) if self.data.loss.kind == "nll" else value

    def explain(self, model: AbstractModel, method: Method, key: Any) -> None:
        self.data.explain(model, method, key)

    def survey(self, model: AbstractModel, method: Method, key: Any) -> tuple[Array, Any]:
        """The loss on all the data, and what the samples need to know of that pass."""
        return self.data(model, method, key), None


class Windows(Sequences):
    """The `pool` holds pairs (sequence, window).

    A window starts from the state that the method had there in the last pass over all the data,
    `lead` steps early. Those steps carry gradient but no loss, which hides that state's age.
    """

    window: int
    lead: int
    steps: int  # of each sequence, that are trained on
    starts: Any = None  # the method's states, by sequence and window

    def _bounds(self, number: Any) -> tuple[Array, Array]:
        """Where a window's filtering begins, and its loss. The last is moved back to fit."""
        counted = jnp.minimum(number * self.window, self.steps - self.window)
        return jnp.maximum(counted - self.lead, 0), counted

    def survey(self, model: AbstractModel, method: Method, key: Any) -> tuple[Array, Any]:
        data, firsts = self.data, self._bounds(np.arange(-(-self.steps // self.window)))[0]

        def finish(method: Method, history: History, health: Health) -> Any:
            states = jax.tree.map(lambda rows: rows[firsts], history.before)
            return as_filtered(method, history, health), states

        key = key if data.random else None
        method = method.for_training(model)  # whose states the windows go on from
        result, states = run(model, method, data.series, key, True, finish, keep_states=True)
        if data.series.batch is None:
            states = jax.tree.map(lambda rows: rows[None], states)
        return data.loss(model, data.trimmed(result), data.counted(data.states)), states

    def _read(self, rows: Array, sequence: Array, first: Array, length: int) -> Array:
        rows = rows[None] if self.data.series.batch is None else rows
        return rows[sequence, first + jnp.arange(length)]

    def _filter(self, model: AbstractModel, method: Method, place: Array, key: Any) -> Filtered:
        series, (sequence, number), length = self.data.series, place, self.lead + self.window
        first, counted = self._bounds(number)
        rows = series.rows if series.batch is None else rows_of(series, sequence)
        whole = Timeline(model, rows._replace(raw=None), series.length, key)
        method, fresh = start(method, whole)
        state = jax.tree.map(
            lambda new, kept: jnp.where(first == 0, new, kept[sequence, number]), fresh, self.starts
        )

        def step(carry: Any, now: Instant, following: Instant, y: Array) -> Any:
            new = filter_step(method, carry[0], now, *model.observations.split(y), onward=following)
            return (new.state, carry[1].after(new.estimate.status)), new.estimate

        assert series.ys is not None
        ys = self._read(series.ys, sequence, first, length)
        stretch = Stretch.of(whole, first, length)
        if rows.raw is not None:
            raw = self._read(series.rows.raw, sequence, first, length)
            ys, noise = encode_all(model, raw, jnp.isnan(ys[:, 0]))
            stretch = with_fields(stretch, noise=noise)
        long = shortcuts_of(method).long_axis(whole.at(0))
        (_, health), estimates = stretch.scan(step, (state, Health.fresh()), ys, long=long)
        history = History(stretch, *model.observations.split(ys), estimates, None, None)
        return steps_of(as_filtered(method, history, health), counted - first, self.window)

    def sample_loss(self, model: AbstractModel, method: Method, chosen: Array, key: Any) -> Array:
        data, loss = self.data, self.data.loss
        model = model.resolved(data.series.dtype, data.series.diagonals)
        method = resolved(method, data.series.dtype)
        keys = jax.random.split(key, self.size) if data.random else None
        result = jax.vmap(lambda place, key: self._filter(model, method, place, key))(chosen, keys)
        sequences, numbers = chosen.T
        steps = self._bounds(numbers)[1][:, None] + np.arange(self.window)[None, :]
        # The last window overlaps the one before it.
        new = (steps >= numbers[:, None] * self.window) | callable(loss.kind)
        if result.log_likelihood_terms is not None:
            total = jnp.where(new, result.log_likelihood_terms, 0).sum(1)
            result = dataclasses.replace(result, log_likelihood=total)
        states = data.states
        if states is not None:
            states = states[steps] if states.ndim == 2 else states[sequences[:, None], steps]
            states = jnp.where(new[..., None], states, jnp.nan)
        if loss.reference is not None and loss.reference.ndim == 2:
            loss = Loss(loss.kind, loss.reference[steps])
        return loss(model, result, states)


def sampled(data: Recorded, batch_size: int | None, window: int | None) -> Sequences:
    size = _BATCH if batch_size is None else check_count("batch_size", batch_size)
    informative = np.atleast_2d(data.informative())
    if window is None:
        if data.series.batch is None:
            raise ValueError(
                "`batch_size` needs many sequences, with shape (B, T, m), or a `window` to cut "
                "this one into"
            )
        pool: np.ndarray = np.flatnonzero(informative.any(1))
        return Sequences(data, jnp.asarray(pool), min(size, len(pool)))
    window, steps = check_count("window", window), informative.shape[1]
    if window >= steps:
        raise ValueError(
            f"`window` must be shorter than the {steps} steps trained on, got {window}"
        )
    pool = np.argwhere(np.logical_or.reduceat(informative, np.arange(0, steps, window), axis=1))
    lead = min(-(-window // 4), steps - window)
    return Windows(data, jnp.asarray(pool), min(size, len(pool)), window, lead, steps)


@precise_jit
def _survey(vector: Any, pair: Pair, objective: Sequences, key: Any) -> tuple[Array, Any]:
    return objective.survey(*with_flat_raws(pair, vector), key)


class SampledProblem(Problem):
    """Trained on samples, and judged on all the data."""

    def __init__(
        self,
        model: AbstractModel,
        method: Method,
        objective: Sequences,
        observations: int | None,
        penalty: Penalty = None,
    ) -> None:
        super().__init__(model, method, objective, observations, penalty)
        self.data: Sequences = objective
        # A pass over all the data for each pass's worth of samples.
        self.period = max(len(objective.pool) // objective.size, 10)
        if observations:
            self.settled = 2e-4  # nats an observation

    def judge(self, vector: np.ndarray, keys: list[Any]) -> float:
        value, starts = _survey(vector.astype(self.dtype), self.pair, self.data, keys[0])
        value = float(value) + self.penalty_at(vector)
        if not np.isfinite(value):
            return np.inf
        if isinstance(self.data, Windows):
            self.objective = dataclasses.replace(self.data, starts=starts)
        return value

    def refresh(self, vector: np.ndarray, keys: list[Any]) -> None:
        if isinstance(self.data, Windows):
            self.judge(vector, keys)

    def check_start(self, key: Any = None) -> tuple[float, np.ndarray]:
        if self.judge(self.start, [key]) == np.inf:
            self.refuse_start(key)
        return super().check_start(key)
