"""One step of any filter: predict, update, and check the result.

The scan, `Tracker`, minibatches and the export to C all take their steps here.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..compiler.calls.float64 import rounded_early
from ..compiler.tracing import directly
from ..data.timeline import Instant
from ..errors import Status
from ..gaussian.rounding import Digits
from ..linalg import status_if
from ..methods.protocol import Estimate, Method
from ..methods.shortcuts import shortcuts_of
from .blur import is_blurred
from .outputs import variances_of
from .sensors import update_by_sensor


class Stepped(NamedTuple):
    """A method's states before and after an update, and the last of a step, to go on from."""

    before: Any
    after: Any
    estimate: Estimate
    state: Any


def filter_step(
    method: Method,
    state: Any,
    now: Instant,
    y: Array,
    seen: Array,
    *,
    into: Instant | None = None,
    onward: Instant | None = None,
    is_first: Bool[Array, ""] | None = None,
    checked: bool = True,
    branches: bool = True,
) -> Stepped:
    """Update by the `seen` entries of `y`, with a prediction before or after.

    Args:
        into: The move that leads to `now`. A live filter predicts once the step's time is known.
        onward: The move out of `now`. A loop ends with it, and so treats its first step like any.
        is_first: Where it holds there is no move `into` the step.
        checked: Whether to wrap the mean, and give a `status` that covers every kind of failure.
        branches: Whether code can be skipped, so that an update for each sensor saves time.
    """
    before = state if into is None else method.predict(into.model, state, into.step)
    if is_first is not None:
        before = jax.tree.map(functools.partial(jnp.where, is_first), state, before)
    if branches and now.model.sensor_columns and shortcuts_of(method).by_sensor:
        after, estimate = update_by_sensor(method, now, before, y, seen)
    else:
        after, estimate = method.update(now.model, before, y, seen, now.step)
    if not isinstance(estimate, Estimate) or estimate.mean.shape != (now.model.state_size,):
        raise TypeError(
            f"{type(method).__name__}.update must return (state, kf.Estimate(mean=...)) with a "
            f"mean of shape ({now.model.state_size},), got {estimate!r}"
        )
    if checked:
        faults, blurred = step_fault(now, estimate.mean, y), is_blurred(now, y, seen, estimate)
        status = _status_of(estimate, faults, blurred, now.model.is_diffuse)
        mean = now.model.wrap_state(estimate.mean)
        estimate = dataclasses.replace(estimate, mean=mean, status=status)
    state = after if onward is None else method.predict(onward.model, after, onward.step)
    return Stepped(before, after, estimate, state)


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
        if step._is_blurred is not None:
            faults.append((step._is_blurred & (step.index > 0), Status.PRECISION_LOST))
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
    return first_status(estimate, faults, is_beyond_range(total), blurred)


def first_status(estimate: Estimate, faults: Any, not_finite: Any, blurred: Any) -> Int[Array, ""]:
    """The first that holds of the faults, NOT_FINITE, PRECISION_LOST and the method's own."""
    flags = blurred, None if estimate.digits is None else estimate.digits.lost
    lost = [(flag, Status.PRECISION_LOST) for flag in flags if flag is not None]
    status = status_if(*faults, (not_finite, Status.NOT_FINITE), *lost)
    if estimate.status is None:
        return status
    return jnp.where(status == 0, jnp.asarray(estimate.status, np.int32), status)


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
