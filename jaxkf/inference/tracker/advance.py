"""One step of a tracker, as a function of arrays."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...compiler.devices import precise_jit
from ...data.encoding import encode_all
from ...data.series import check_stacks
from ...data.timeline import MOVE, OBSERVE, START, Rows, instant_at, started
from ...linalg.affine import UNKNOWN, dependence
from ...methods.protocol import Estimate, Method
from ...models import AbstractModel
from ...models.learnable import resolved
from ..results import Forecast
from ..step import Health, check_width, filter_step


# Saved trackers hold the names and fields of this file's classes, and `Window`'s: none may change,
# and a new one must work as None.
class _Progress(NamedTuple):
    method: Any  # as prepared; after the started model if that computes its prior; or None
    state: Any
    estimate: Estimate
    log_likelihood: Any
    health: Health
    steps: Array
    remainder: Any = None  # what rounding has left out of `log_likelihood`


class _Fixed(eqx.Module):
    value: Any = eqx.field(static=True)


def hidden(tree: Any) -> Any:
    """`tree` with only arrays for leaves, as `jax.jit` and `jax.lax.scan` need."""
    return jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else _Fixed(leaf), tree)


def shown(tree: Any) -> Any:
    def is_fixed(node: Any) -> bool:
        return isinstance(node, _Fixed)

    return jax.tree.map(lambda node: node.value if is_fixed(node) else node, tree, is_leaf=is_fixed)


class Record(NamedTuple):
    """What a step leaves behind. Only a tracker with a lag needs the last three."""

    progress: _Progress
    expected: Any = None  # the observation's prediction, if nothing was seen
    failed_step: Any = None
    before: Any = None  # the method's state before the update
    y: Any = None
    row: Any = None

    def with_method(self, method: Any) -> "Record":
        return self._replace(progress=self.progress._replace(method=method))

    @property
    def is_doubtful(self) -> Any:
        digits = self.progress.estimate.digits
        return np.False_ if digits is None else digits.doubtful


def forecast_in(record: Record, model: AbstractModel) -> Forecast:
    """What a step at which nothing was seen has predicted."""
    estimate = record.progress.estimate
    # An encoder's noise is known only of a row that was seen.
    spread = estimate.innovation_cov if model.encoder is None else None
    is_unknown = estimate.innovation_cov is None and callable(model.density)
    expected: Any = None if is_unknown else record.expected  # h(x) need not be a density's mean
    health = record.progress.health.status, record.failed_step
    return Forecast(
        estimate.mean, estimate.cov, *health, expected, spread, _predictive=estimate.predictive
    )


def in_use(pair: Any, prepared: Any) -> tuple[AbstractModel, Method]:
    """The model and the method as the steps after the first get them, from `_Progress.method`."""
    model, prepared = shown((pair[0], prepared))
    return prepared if model.computes_prior else (model.resolved(model.dtype), prepared)


def method_in(holder: Any) -> Method:
    """The method in `_Progress.method`, or in a hidden pair."""
    return shown(holder[1] if isinstance(holder, tuple) else holder)


def more_precise(holder: Any) -> Any:
    """The same holder with its method in a more precise form, or None if there is none."""
    if (precise := method_in(holder).more_precise()) is None:
        return None
    return (holder[0], hidden(precise)) if isinstance(holder, tuple) else hidden(precise)


@precise_jit
def observation_size(model: AbstractModel, row: Rows) -> int:
    dtype = model.dtype
    model, step = instant_at(
        model.resolved(dtype), jnp.int32(0), resolved(row, dtype), None, OBSERVE
    )
    return model.observation_size(step)


def _added(total: Any, remainder: Any, term: Any, is_healthy: Array) -> tuple[Any, Any]:
    """Kahan's compensated sum, since a plain one drifts once the total dwarfs its terms."""
    if term is None:
        return None, None
    term = term if remainder is None else term + remainder
    new = total + term
    if remainder is not None:
        added, total, term = (jnp.where(is_healthy, x, 0) for x in (new, total, term))
        remainder = jax.lax.stop_gradient(term - (added - total))
    return jnp.where(is_healthy, new, -jnp.inf), remainder


def _begun(
    given: AbstractModel, method: Method, index: Array, row: Rows, key: Any
) -> tuple[AbstractModel, Method]:
    model = started(given.resolved(given.dtype), row)
    step = instant_at(model, index, row, key, START).step
    return model, resolved(method, given.dtype).prepare(model, step)


def prepares_from_mean(pair: Any, row: Rows) -> bool:
    """Whether the prepared method depends on `m0`, so that two tracks cannot share it."""
    model, method = shown(pair)

    def prepared(m0: Array) -> Any:
        first = jnp.int32(0), resolved(row, model.dtype), None
        return eqx.filter(_begun(model.with_arrays({"m0": m0}), method, *first)[1], eqx.is_array)

    return any(dependence(prepared, model.m0)([UNKNOWN]))


@precise_jit
def encoded(model: AbstractModel, raw: Array) -> tuple[Array, Array]:
    """The observation in a raw row, NaN if all of that is, and the noise to add."""
    raw = jnp.asarray(raw, model.dtype if eqx.is_inexact_array(raw) else None)
    ys, noise = encode_all(model, raw[None], jnp.all(raw != raw)[None])
    size = ys.shape[1] - len(model.observed_quaternions)
    return ys[0], jnp.zeros((size, size), ys.dtype) if noise is None else noise[0]


@precise_jit
def advance(pair: Any, key: Any, old: _Progress | None, y: Array, row: Rows) -> Record:
    """The step after `old`, for a hidden pair of a model and a method."""
    given, method = shown(pair)
    dtype = given.dtype
    y, row = jnp.asarray(y, dtype), resolved(row, dtype)
    total: Any
    if old is None:
        index = jnp.int32(0)
        model, method = _begun(given, method, index, row, key)
        state = method.init(*instant_at(model, index, row, key, START))
        total, health = jnp.zeros((), dtype), Health.fresh()
        remainder = total
    else:
        index = old.steps
        model, method = (
            _begun(given, method, index, row, key)
            if old.method is None
            else in_use(pair, old.method)
        )
        state, total, health = old.state, old.log_likelihood, old.health
        remainder = old.remainder
    move, now = (instant_at(model, index, row, key, stream) for stream in (MOVE, OBSERVE))
    now = now._replace(model=now.model.foreseeing())  # for `predict`
    check_width("y", now, len(y))
    check_stacks(model, None, ys=y)
    filled, seen = model.observations.split(y)
    into = move if old is not None or model.predict_first else None
    before, state, estimate, _ = filter_step(method, state, now, filled, seen, into=into)
    if estimate.innovation is None:
        expected = now.model.observe(estimate.mean, now.step)
    else:
        expected = model.observations.add(filled, -estimate.innovation)
        masked = jnp.where(seen, estimate.innovation, jnp.nan)
        estimate = eqx.tree_at(lambda e: e.innovation, estimate, masked)
    if old is not None and old.estimate.predictive is None:  # as in a tracker saved without one
        estimate = dataclasses.replace(estimate, predictive=None)
    health = health.after(estimate.status)
    total, remainder = _added(total, remainder, estimate.log_likelihood, health.status == 0)
    prepared = hidden((model, method) if given.computes_prior else method)
    progress = _Progress(prepared, state, estimate, total, health, index + 1, remainder)
    row = row._replace(blurred=None)  # A record has the same parts, traced or not.
    return Record(progress, model.wrap_observation(expected), health.failed_step, before, y, row)
