"""The one scan that drives every method."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..compiler.tracing import directly
from ..data.encoding import encode_all
from ..data.padding import NeedsExactLength
from ..data.series import Series, check_stacks
from ..data.timeline import MOVE, Instant, Rows, Timeline
from ..methods.protocol import Estimate, History, Method
from ..methods.shortcuts import shortcuts_of
from ..models import AbstractModel
from ..models.checks import check_key
from ..models.learnable import resolved
from ..models.modules import parts_of
from .gaps import Gaps, Pattern, map_with_gaps
from .step import Health, check_width, filter_step

T = TypeVar("T")


def method_key(method: Method, key: Any) -> Any:
    return check_key(key, type(method).__name__) if method.needs_key else None


def inner_models(method: Method) -> list[AbstractModel]:
    """The models that a prepared method holds, such as the modes of `IMM`."""
    return parts_of(method, AbstractModel)


def start(method: Method, timeline: Timeline) -> tuple[Method, Any]:
    """The prepared method, and its state before the first update."""
    method = method.prepare(timeline.model, timeline.at(0).step)
    for inner in inner_models(method):
        if timeline.steps is not None and inner.stacks():
            raise NeedsExactLength
        check_stacks(inner, timeline.length, f" in {type(method).__name__}")
    state = method.init(*timeline.at(0))
    if timeline.model.predict_first:
        model, step = timeline.at(0, MOVE)
        state = method.predict(model, state, step)
    return method, state


def forward(
    method: Method,
    timeline: Timeline,
    ys: Float[Array, "T m"],
    pattern: Pattern = None,
    keep_states: bool = False,
    report: Callable[[Estimate, Any], Any] = lambda estimate, _: estimate,
    beside: Any = None,
) -> tuple[Method, History, Health]:
    """Filter one sequence.

    The history keeps `report(estimate, row of beside)` for each step.
    """
    check_width("ys", timeline.at(0), ys.shape[1])
    asked, runner = method, shortcuts_of(method).stand_in(timeline) or method
    method, first = start(runner, timeline)

    shortcuts = shortcuts_of(method)
    is_complete, space = isinstance(pattern, str), timeline.model.observations
    rows = ys, None if is_complete else pattern, beside

    @directly()
    def filled(y: Array, like: Any, _: Any) -> tuple[Array, Array]:
        if is_complete:
            return y, jnp.ones(space.charted(y).shape, bool)
        return space.split(y) if like is None else (space.split(y)[0], space.split(like)[1])

    def step(carry: Any, now: Instant, following: Instant | None, row: Any) -> Any:
        y, seen = filled(*row)
        new = filter_step(method, carry[0], now, y, seen, onward=following)
        states = shortcuts.beliefs(new.before, new.after) if keep_states else (None, None)
        kept = y, seen, report(new.estimate, row[2]), *states
        return (new.state, carry[1].after(new.estimate.status)), kept

    if shortcuts.predictions:
        befores, faults = shortcuts.predictions(timeline, first, *filled(*rows))
        (_, each), kept = timeline.at_once(
            lambda now, _, x: step((x[0], Health.fresh()), now, None, x[1]), (befores, rows)
        )
        health = Health.of(jnp.where(faults == 0, each.status, faults))
    else:
        long = shortcuts.long_axis(timeline.at(0)) if shortcuts.points else None
        (_, health), kept = timeline.scan(step, (first, Health.fresh()), rows, long=long)
    return method if runner is asked else asked, History(timeline, *kept), health


def run(
    model: AbstractModel,
    method: Method,
    series: Series,
    key: Any,
    gaps: Gaps,
    finish: Callable[..., T],
    *others: Any,
    keep_states: bool = False,
    report: Callable[[Estimate, Any], Any] = lambda estimate, _: estimate,
) -> T:
    """`finish(method, history, health, *others)` after the forward pass over each sequence."""
    model, method = model.resolved(series.dtype, series.diagonals), resolved(method, series.dtype)

    def one(pattern: Pattern, ys: Array, rows: Rows, key: Any, *others: Any) -> T:
        if rows.raw is not None:
            ys, noise = encode_all(model, rows.raw, jnp.isnan(ys[:, 0]))
            rows = rows._replace(raw=None, noise=noise)
        timeline = Timeline(model, rows, series.length, key, series.steps, series.sparsities)
        return finish(*forward(method, timeline, ys, pattern, keep_states, report), *others)

    return map_with_gaps(one, series, gaps, series.keys(key), *others)
