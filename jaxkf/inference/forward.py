"""The one scan that drives every method."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..compiler.calls.float64 import rounded_early
from ..compiler.tracing import directly
from ..data.padding import NeedsExactLength
from ..data.series import Series, check_stacks
from ..data.timeline import MOVE, Instant, Rows, Timeline
from ..errors import Status
from ..gaussian.rounding import Digits
from ..linalg import status_if
from ..methods.protocol import Estimate, History, Method
from ..methods.shortcuts import shortcuts_of
from ..models import AbstractModel
from ..models.checks import check_key
from ..models.learnable import resolved
from .blur import is_blurred
from .gaps import Gaps, Pattern, map_with_gaps
from .outputs import variances_of

T = TypeVar("T")


class Health(NamedTuple):
    """The first failure of a run, and the number of steps before it."""

    status: Int[Array, ""]
    good_steps: Int[Array, ""]

    @staticmethod
    def fresh() -> "Health":
        return Health(jnp.int32(Status.OK), jnp.int32(0))

    @directly()
    def after(self, status: Int[Array, ""]) -> "Health":
        status = jnp.where(self.status == 0, status, self.status)
        return Health(status, self.good_steps + (status == 0).astype(np.int32))

    @staticmethod
    def of(codes: Int[Array, " T"]) -> "Health":
        first = jnp.argmax(codes != 0).astype(np.int32)
        return Health(codes[first], jnp.where(codes[first] == 0, np.int32(len(codes)), first))

    @directly()
    def after_pass(
        self, rows: Float[Array, "T n"] | None, digits: Digits | None = None
    ) -> "Health":
        """Also failed where a later pass lost its digits, or else gave NaN or infinity."""
        rank: Any = np.zeros(1, np.int32)
        if rows is not None:
            rank = (~jnp.isfinite(rows).all(-1)).astype(np.int32)
        if digits is not None:
            rank = jnp.where(digits.lost, 2, rank)
        step = lax.argmax(rank, 0, np.int32)
        worst = lax.dynamic_index_in_dim(rank, step, keepdims=False, allow_negative_indices=False)
        status = status_if((worst == 2, Status.PRECISION_LOST), (worst == 1, Status.NOT_FINITE))
        is_new = (self.status == 0) & (worst > 0)
        return jax.tree.map(functools.partial(jnp.where, is_new), Health(status, step), self)

    @property
    def failed_step(self) -> Int[Array, ""]:
        return jnp.where(self.status == 0, -1, self.good_steps)


def method_key(method: Method, key: Any) -> Any:
    return check_key(key, type(method).__name__) if method.needs_key else None


def check_width(name: str, now: Instant, width: int) -> None:
    size = now.model.observation_size(now.step)
    now.model.observations.check("observed", size)
    if width != size:
        hint = "; a batch has shape (B, T, m), also when m is 1" if name == "ys" else ""
        raise ValueError(
            f"`{name}` must have a column for each of the {size} components that the model "
            f"observes, got {width}{hint}"
        )


def step_fault(
    now: Instant, x: Array | None = None, y: Array | None = None
) -> tuple[tuple[Bool[Array, ""], Status], ...]:
    """The faults that tracing can hide from the checks on the host.

    They are those of the step's model and time, and of any state `x` and observation `y`.
    """
    model, step = now
    bad_R, bad_Q = model.bad_noise("R", step), model.bad_noise("Q", step)
    with directly():
        bad_noise = bad_R | ((model.predict_first or step.index > 0) & bad_Q)
        faults = [(step.dt < 0, Status.TIME_REVERSED), (bad_noise, Status.INDEFINITE)]
    if x is not None and model.state_quaternions:
        faults.append((model.states.is_malformed(x), Status.NOT_UNIT))
    if x is not None and y is not None and model.observed_quaternions:
        both = jnp.stack([y, model.observe(x, step)])
        faults.append((model.observations.is_malformed(both), Status.NOT_UNIT))
    return *faults, *model.faults(step)


def is_beyond_range(value: Array) -> Bool[Array, ""]:
    """Whether it is NaN or infinite, or will be in the float32 that the caller gets."""
    return ~jnp.isfinite(rounded_early(value))


@directly()
def _status_of(estimate: Estimate, faults: Any, blurred: Any, is_diffuse: bool) -> Int[Array, ""]:
    total = jnp.sum(estimate.mean)
    if estimate.log_likelihood is not None:
        total += estimate.log_likelihood
    if (variances := variances_of(estimate.variances, estimate.cov)) is not None:
        total += jnp.sum(jnp.minimum(variances, 1) if is_diffuse else variances)
    flags = blurred, None if estimate.digits is None else estimate.digits.lost
    lost = [(flag, Status.PRECISION_LOST) for flag in flags if flag is not None]
    status = status_if(*faults, (is_beyond_range(total), Status.NOT_FINITE), *lost)
    if estimate.status is None:
        return status
    return jnp.where(status == 0, jnp.asarray(estimate.status, np.int32), status)


def observe(
    method: Method, now: Instant, state: Any, y: Array, seen: Array
) -> tuple[Any, Estimate]:
    """The method's update, with a `status` that covers every kind of failure."""
    model, step = now
    state, estimate = method.update(model, state, y, seen, step)
    if not isinstance(estimate, Estimate) or estimate.mean.shape != (model.state_size,):
        raise TypeError(
            f"{type(method).__name__}.update must return (state, kf.Estimate(mean=...)) with a "
            f"mean of shape ({model.state_size},), got {estimate!r}"
        )
    faults, blurred = step_fault(now, estimate.mean, y), is_blurred(now, y, seen, estimate)
    status = _status_of(estimate, faults, blurred, model.is_diffuse)
    return state, dataclasses.replace(estimate, mean=model.wrap_state(estimate.mean), status=status)


def inner_models(method: Method) -> list[AbstractModel]:
    """The models that a prepared method holds, such as the modes of `IMM`."""
    parts = jax.tree.leaves(method, is_leaf=lambda node: isinstance(node, AbstractModel))
    return [part for part in parts if isinstance(part, AbstractModel)]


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

    is_complete, space = isinstance(pattern, str), timeline.model.observations
    rows = ys, None if is_complete else pattern, beside

    @directly()
    def filled(y: Array, like: Any, _: Any) -> tuple[Array, Array]:
        if is_complete:
            return y, jnp.ones(space.charted(y).shape, bool)
        return space.split(y) if like is None else (space.split(y)[0], space.split(like)[1])

    def take(now: Instant, before: Any, row: Any) -> tuple[Any, Array, Any]:
        observed = filled(*row)
        after, estimate = observe(method, now, before, *observed)
        states = shortcuts_of(method).beliefs(before, after) if keep_states else (None, None)
        return after, estimate.status, (*observed, report(estimate, row[2]), *states)

    def step(carry: Any, now: Instant, following: Instant, row: Any) -> Any:
        after, status, kept = take(now, carry[0], row)
        return (
            method.predict(following.model, after, following.step),
            carry[1].after(status),
        ), kept

    if predictions := shortcuts_of(method).predictions:
        befores, faults = predictions(timeline, first, *filled(*rows))
        _, codes, kept = timeline.at_once(lambda now, _, x: take(now, *x), (befores, rows))
        health = Health.of(jnp.where(faults == 0, codes, faults))
    else:
        (_, health), kept = timeline.scan(step, (first, Health.fresh()), rows)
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
        timeline = Timeline(model, rows, series.length, key, series.steps, series.sparsities)
        return finish(*forward(method, timeline, ys, pattern, keep_states, report), *others)

    return map_with_gaps(one, series, gaps, series.keys(key), *others)
