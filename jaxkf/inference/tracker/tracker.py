"""The tracker that users hold: it checks each step, and takes it the quick or the general way."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...compiler.calls import float64
from ...compiler.calls.snapshot import precision
from ...data.columns import check_whole_numbers, is_narrow
from ...data.timeline import Rows
from ...data.warnings import fields_read
from ...errors import raise_on_failure
from ...gaussian import with_infinities
from ...methods.default import choose_method, moving_horizon
from ...methods.protocol import Estimate, Method
from ...models import AbstractModel
from ...models.checks import check_count, is_traced
from ...models.learnable import resolved
from ...models.modules import with_fields
from ..eager import is_float64_free, is_raised
from ..forward import inner_models, method_key
from ..results import Forecast, Smoothed
from . import arguments, window
from .advance import (
    Record,
    _Fixed,
    _Progress,
    encoded,
    forecast_in,
    hidden,
    method_in,
    more_precise,
    observation_size,
    shown,
)
from .learning import Learning
from .packed import Packed, pack
from .pinned import Pinned
from .smoothing import smoothed
from .window import Placing, Window

T = TypeVar("T")
_NO_WINDOW = Window(0)


def _stack_rows(*models: AbstractModel) -> tuple[tuple[str, int], ...]:
    return tuple((name, s.shape[0]) for model in models for name, s in model.stacks().items())


def _observation(model: AbstractModel, y: Any, row: Rows) -> tuple[Any, Rows]:
    """`y` as the method takes it, and the row with any noise that an encoder has given."""
    if y is not None and model.encoder is not None:
        y, noise = encoded(model, y)
        return y, row._replace(noise=noise)
    if y is None:
        y = np.full(observation_size(model, row), np.nan)
    size = len(y) - len(model.observed_quaternions)
    return y, row if model.encoder is None else row._replace(noise=jnp.zeros((size, size)))


# Not an Equinox module, whose method calls would take most of a step's time.
@jax.tree_util.register_pytree_node_class
class Tracker:
    """A filter for online use: each `step` returns the next tracker, and equals a row of `filter`.

    Before the first step, `mean` and `cov` are the model's prior; if that depends on the first
    step's inputs or time, ask `predict` for it. From then on the tracker's structure is fixed, so
    it can be the carry of `jax.lax.scan`.

    It keeps the values that the model's functions read when it is made or, if they read inputs, at
    its first step. Those from `restart` share them, and one that is loaded reads them anew. It can
    be pickled, for the same release of jaxkf.

    Args:
        model: The model. Its dtype is that of the results.
        method: As in `filter`.
        lag: How many steps before the newest are kept, for `smoothed` and for late observations.
        key: A random key, for methods that draw random numbers.
        learn: An Optax optimiser. After each observation it takes one step on the marked values, up
            the gradient of that observation's log-likelihood. `model` and `method` have the newest.
            The method must report a likelihood, and there can be no `lag`.
        iterations: Above 1, `method` runs within `MovingHorizon(lag, iterations, method)`.
    """

    # With `_packed`, `_kept` is a tuple of bytes for each kept step, and `_time` one of floats.
    # Without it they are the newest `Record`, and its time or, with a lag, the window's times.
    # Times stay on the host in float64 where they can, for exact differences.
    _kept: Any
    _time: Any
    _packed: Packed | None
    _epoch: Any  # the first step's time, if that was a date or a duration
    _is_widened: bool  # whether it holds float64, and is seen from outside in float32
    _newer = 0  # with `_packed`, how many kept steps come after the one just given
    # Common to all that stem from one tracker: a packed restart for each precision, and a `Pinned`.
    _shared: dict[Any, Any]

    def __init__(
        self,
        model: AbstractModel,
        method: Method | None = None,
        lag: int = 0,
        *,
        key: PRNGKeyArray | None = None,
        learn: Any = None,
        iterations: int = 1,
    ) -> None:
        method = choose_method(model, moving_horizon(method, lag, iterations))
        key = method_key(method, key)
        if learn is not None:
            if lag:
                raise ValueError("`learn` takes no `lag`: its steps each have a model of their own")
            method = Learning(model, method, learn)
        pair = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, (model, method))
        self._pair, self._key = hidden(pair), key
        self._stack_rows, self._window = _stack_rows(model), Window(check_count("lag", lag, 0))
        self._kept = self._time = self._packed = self._epoch = None
        self._pinned, self._is_widened, self._shared = Pinned(), False, {}
        # What reads inputs must wait for them, and a fault is raised at the first step.
        with contextlib.suppress(Exception):
            self._pinned = self._precisely(lambda tracker: tracker._rehearsed(Rows()))

    def _children(self) -> tuple[Any, ...]:
        plain = self._unpacked()
        kept = [plain._window] * bool(self.lag) + [_Fixed(self._epoch)] * bool(self._epoch)
        return plain._pair, plain._key, plain._kept and plain._kept.progress, plain._time, *kept

    def tree_flatten(self) -> tuple[Any, Any]:
        return self._shown(self._children()), (*self._stack_rows, self._pinned)

    @classmethod
    def tree_unflatten(cls, stack_rows: Any, children: Any) -> Self:
        tracker = cls.__new__(cls)
        tracker._pair, tracker._key, progress, tracker._time, *kept = children
        tracker._kept = None if progress is None else Record(progress)
        tracker._epoch = kept.pop().value if kept and isinstance(kept[-1], _Fixed) else None
        tracker._window = kept[0] if kept else _NO_WINDOW
        if not (stack_rows and isinstance(stack_rows[-1], Pinned)):  # A pickle holds no traces.
            stack_rows = *stack_rows, Pinned()
        tracker._stack_rows, tracker._pinned = stack_rows[:-1], stack_rows[-1]
        tracker._packed, tracker._is_widened, tracker._shared = None, False, {}
        return tracker

    def __reduce__(self) -> Any:
        return self.tree_unflatten, (self._stack_rows, self.tree_flatten()[0])

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __repr__(self) -> str:
        # Before the first step, a prior that is computed from it may not be known.
        mean = "" if self._kept is None and self.model.computes_prior else f", mean={self.mean}"
        return f"Tracker({type(self.method).__name__}, steps={self.steps}{mean})"

    def _with(self, kept: Any, time: Any, newer: int = 0, packed: Packed | None = None) -> Self:
        tracker = object.__new__(type(self))
        tracker.__dict__ = self.__dict__.copy()
        tracker._kept, tracker._time, tracker._newer, tracker._packed = kept, time, newer, packed
        return tracker

    def _in_float64(self, wanted: bool) -> Self:
        if wanted == self._is_widened:
            return self
        children = (float64.widened if wanted else self._shown)(self._children())
        tracker = self.tree_unflatten((*self._stack_rows, self._pinned), children)
        tracker._is_widened, tracker._shared = wanted, self._shared
        return tracker

    def _precisely(self, work: Callable[[Self], T], *given: Any) -> T:
        """`work` with the pinned functions, on this tracker in float64 if that is free."""
        pinned = self._pinned
        widens = self._key is None and pinned.takes_float64 and is_float64_free(self._pair, given)
        with pinned.in_use():
            if widens:
                with contextlib.suppress(TypeError), float64.widening():
                    return work(self._in_float64(True))
            found = work(self._in_float64(False))
        pinned.takes_float64 &= not widens
        return found

    def _rehearsed(self, row: Rows) -> Pinned:
        return self._pinned.rehearsed(self._pair, self._key, row)

    def _shown(self, tree: T) -> T:
        return float64.rounded(tree, remember=True) if self._is_widened else tree

    def _unpacked(self) -> Self:
        if self._packed is None:
            return self
        times = self._time and (np.array(self._time) if self.lag else np.float64(self._time[0]))
        newest = self._packed.newest(self._kept)
        if self._newer:
            given = self._packed.newest(self._kept[: -self._newer])
            newest = window.reporting_on(given.progress.estimate, newest)
        tracker = self._with(newest, times)
        if self.lag:
            tracker._window = Window(self.lag, self._packed.quick.columns(self._kept))
        return tracker

    def _read(self, pick: Callable[[Record], Any], before: Callable[[], Any] = lambda: None) -> Any:
        """A part of the newest record, without unpacking the rest."""
        if self._packed is None:
            return before() if self._kept is None else self._shown(pick(self._kept))
        reader, newest = self._packed.reader, self._kept[-1]
        found = pick(self._packed.positions)
        if type(found) is int:
            return reader(found)(newest)
        return jax.tree.map(lambda position: reader(position)(newest), found)

    def step(
        self, y: Any, u: Any = None, t: Any = None, *, sensor: str | None = None, throw: bool = True
    ) -> Self:
        """Take in one observation.

        Args:
            y: Shape (m,), or a number. NaN is a missing value, and None a step with none seen.
            u: This step's row of inputs. With a lag, it has the same form at every step.
            t: This step's time. Dates and durations become seconds since the first step's. Give it
                at every step or at none. It may lie before the times of up to `lag` steps, which
                are then filtered again: the result is that of the steps sorted by time, and by
                arrival where times are equal.
            sensor: The name of the model's sensor that `y` comes from.
            throw: As in `filter`.
        """
        if sensor is not None:
            y = arguments.as_row(y, sensor, self._pair[0].sensor_columns)
        packed = self._packed
        if packed is not None and (found := packed.step(self._kept, self._time, y, u, t)):
            return self._with(*found, packed)
        if self._kept is None and (begun := self._begun_quickly(y, u, t)):
            return begun
        y = arguments.checked_observation(y, *shown(self._pair))
        u = arguments.checked_inputs(u)
        self._check_stacks()
        t, epoch = arguments.in_seconds(t, self._epoch, self._kept is None)
        t = arguments.checked_time(t, self._time, self._kept is None)
        if packed is not None and (found := packed.step(self._kept, self._time, y, u, t)):
            return self._with(*found, packed)
        arguments.check_within_lag(t, self._time, self.lag)
        stepped = self._precisely(lambda tracker: tracker._unpacked()._stepped(y, u, t), y, u)
        stepped._epoch = epoch
        if stepped._packed is not None and stepped._is_restarted:
            self._shared[precision()] = stepped
        if throw and stepped._packed is None:
            raise_on_failure(*stepped._kept.progress.health)
        return stepped

    @property
    def _is_restarted(self) -> bool:
        return type(self._pair[0].m0) is np.ndarray  # A constructor makes JAX's arrays.

    def _begun_quickly(self, y: Any, u: Any, t: Any) -> Self | None:
        """The first step after `restart`, if an earlier track has left a quick step behind."""
        mean, like = self._pair[0].m0, self._shared.get(precision())
        if like is None or not self._is_restarted:
            return None
        if (found := like._packed.begin(mean, self.lag, y, u, t)) is None:
            return None
        tracker = like._with(*found[1], found[0])
        tracker._pair, tracker._epoch = (with_fields(like._pair[0], m0=mean), like._pair[1]), None
        return tracker

    def _stepped(self, y: Any, u: Any, t: Any) -> Self:
        check_whole_numbers("u", u)
        check_whole_numbers("params", self._pair[0].params)
        placing = None if t is None else window.placed(self._time, t, self.lag)
        row, records = Rows(u, t, placing and placing.gap), self._window.records
        if records is not None:
            records, row = window.with_like_inputs(records, row)
        old, (model, method) = self._kept and self._kept.progress, shown(self._pair)
        is_new = old is None or old.method is None
        if is_new and u is not None:
            self = self._with(self._kept, self._time)
            # Restarted tracks share their steps, and so must share what the functions read.
            shared = self._shared if self._is_restarted else {}
            self._pinned = shared.get(Pinned, self._pinned)
            self._pinned = shared[Pinned] = self._rehearsed(row)
        with self._pinned.in_use():
            y, row = _observation(model, y, row)
            if not is_new and not is_traced((old, records, self._pair, y, row)):
                if np.asarray(old.steps) == 1:
                    arguments.advise(model, method, self._time, row)
                if row.noise is None and (
                    stepped := self._step_after_packing(old, records, y, row)
                ):
                    return stepped
            if is_traced(row.gaps) and is_narrow(row.gaps):
                read = fields_read(model, resolved(row, model.dtype), model.dtype)
                if method.reads_data or "gaps" in read:
                    row = window.with_blur(model, row)
            return self._step_in_general(old, records, y, row, placing)

    def _step_after_packing(
        self, old: _Progress, records: Record | None, y: np.ndarray, row: Rows
    ) -> Self | None:
        most_steps = min((rows for _, rows in self._stack_rows), default=math.inf)
        ready = self._key is None and pack(
            self._pair, self._pinned, old, records, y, row, most_steps
        )
        if not ready:
            return None
        packed, kept = ready
        times = None if row.t is None else tuple(np.ravel(self._time).tolist())
        found = packed.step(kept, times, y, row.u, row.t)
        if found is None:
            return None
        tracker = self._with(*found, packed)
        tracker._window = Window(self.lag)
        return tracker

    def _step_in_general(
        self, old: _Progress | None, records: Any, y: Any, row: Rows, placing: Placing | None
    ) -> Self:
        pair, key, lag = self._pair, self._key, self.lag
        newest, kept, doubt = window.stepped(pair, key, old, lag, records, y, row, placing)
        if is_raised(doubt) and (precise := more_precise(pair)) is not None:
            pair, records = precise, records and window.with_factors(records)
            old = old and old._replace(method=old.method and more_precise(old.method))
            newest, kept, _ = window.stepped(pair, key, old, lag, records, y, row, placing)
        tracker = self._with(newest, placing and placing.times)
        tracker._pair, tracker._window = pair, Window(self.lag, kept)
        if old is None or old.method is None:
            inner = _stack_rows(*inner_models(method_in(newest.progress.method)))
            tracker._stack_rows += tuple(own for own in inner if own not in self._stack_rows)
        return tracker

    def _check_stacks(self) -> None:
        for name, rows in self._stack_rows:
            if not is_traced(self.steps) and self.steps >= rows:
                raise ValueError(f"`{name}` is a stack of {rows} rows, and all are used")

    def replace(self, *, model: AbstractModel) -> Self:
        """The same estimate, log-likelihood and time, with another model for the steps to come.

        That must have the same states. A tracker that learns goes on from the new model's marks,
        with a fresh optimiser. One with a `lag` refuses, as its kept steps belong to the old model.
        """
        old, method = self.model, choose_method(model, self.method)
        arguments.check_same_states(old, model, self.lag and self._kept)
        holder = shown(self._pair[1])
        learn = holder.optimizer if isinstance(holder, Learning) else None
        new = type(self)(model, method, self.lag, key=self._key, learn=learn)
        if self._kept is None:
            return new
        _, _, progress, time, *_ = self.tree_flatten()[0]
        if learn is not None:
            state = shown(new._pair[1]).begun(progress.state.inner, model.dtype)
            progress = progress._replace(state=state)
        new._kept, new._time, new._epoch = Record(progress._replace(method=None)), time, self._epoch
        return new

    def restart(self, mean: Any) -> Self:
        """A tracker for a new track, before its first step: that of this model with `m0=mean`.

        It shares this one's compiled steps, so a track begins in microseconds.
        """
        model, method = self._pair
        mean = arguments.checked_mean(mean, model)
        if isinstance(method, Learning):
            learn = shown(method).optimizer
            return type(self)(self.model.replace(m0=mean), self.method, key=self._key, learn=learn)
        if float64.has_float64():
            mean = mean.astype(getattr(model.m0, "dtype", None) or shown(model).dtype)
        else:
            mean = mean.astype(float)  # Every digit, for a step that computes in float64.
        tracker = self._with(None, None)
        tracker._pair, tracker._epoch = (with_fields(model, m0=mean), method), None
        if self._window.records is not None:
            tracker._window = Window(self.lag)
        return tracker

    def predict(self, t: Any = None, u: Any = None, *, throw: bool = True) -> Forecast:
        """What the next step is expected to bring, without taking it.

        Args:
            t: Its time, which may lie any way ahead. It is needed if the steps have times.
            u: Its row of inputs.
            throw: As in `filter`.

        Returns:
            The forecast of that one step, whose fields have no axis for time. Outside `jit` and
            `grad` they are NumPy's arrays.
        """
        packed = self._packed
        if t is None and packed and (found := packed.step(self._kept, self._time, None, u, t)):
            return packed.forecast(found[0][-1])
        if t is not None:
            is_first = self._kept is None
            seconds = arguments.in_seconds(t, self._epoch, is_first)[0]
            arguments.check_ahead(arguments.checked_time(seconds, self._time, is_first), self._time)
        ahead, model = self.step(None, u, t, throw=throw), self._pair[0]
        if ahead._packed is not None:
            return ahead._packed.forecast(ahead._kept[-1])
        found = ahead._read(lambda record: forecast_in(record, shown(model)))
        if is_traced(found):
            return found
        return with_fields(jax.tree.map(np.asarray, found), _predictive=found._predictive)

    @property
    def smoothed(self) -> Smoothed:
        """The last `lag` + 1 steps given all observations so far, oldest first.

        They are the last rows of `smooth`, and row 0 is the fixed-lag estimate. While there have
        been fewer steps there are fewer rows; under `jit` the first is repeated instead.
        """
        if self._kept is None:
            raise ValueError("there is nothing to smooth before the first `step`")
        if self._packed is None and self._kept.progress.method is None:
            raise ValueError("there is nothing to smooth between `replace` and the next `step`")
        if self._packed is not None and len(self._kept) > 1:
            result = self._packed.smoothed(self._kept)
            if result is not None:
                return result

        def work(tracker: Self) -> Smoothed:
            plain = tracker._unpacked()
            return smoothed(plain._pair, plain._key, plain._kept.progress, plain._window.records)

        found = self._precisely(work)
        return found if float64.has_float64() else float64.rounded(found)

    @property
    def times(self) -> Float[np.ndarray | Array, " rows"] | None:
        """The time of each row of `smoothed`, if the steps have times."""
        if self._time is None:
            return None
        if not is_traced((self._time, self.steps)):
            times = np.array(self._time, float, ndmin=1)
            return times[np.isfinite(times)]
        kept = jnp.atleast_1d(self._time)
        return jnp.maximum(kept, jnp.min(kept, where=jnp.isfinite(kept), initial=jnp.inf))

    @property
    def lag(self) -> int:
        return self._window.lag

    def _marked(self) -> tuple[AbstractModel, Method]:
        model, method = shown(self._shown(self._pair))
        if not isinstance(method, Learning):
            return model, method
        return method.pair(self._read(lambda record: record.progress.state.raws))

    @property
    def model(self) -> AbstractModel:
        """As it was given, or with the values that have been learned so far."""
        return self._marked()[0]

    @property
    def method(self) -> Method:
        return self._marked()[1]

    @property
    def steps(self) -> Int[Array, ""] | int:
        """How many steps have been taken."""
        return self._read(lambda record: record.progress.steps, int)

    @property
    def estimate(self) -> Estimate:
        """All that the method reported at the newest step.

        After a late measurement the innovation, the log-likelihood and whether it was rejected are
        that measurement's.
        """
        if self._newer:
            return self._unpacked().estimate
        if self._kept is not None:
            return self._read(lambda record: record.progress.estimate)
        with self._pinned.in_use():
            mean, cov = self.model.prior()
        return Estimate(mean, with_infinities(cov, self.model.vague_prior()))

    @property
    def mean(self) -> Float[Array, " n"]:
        if self._packed is not None:
            return self._packed.mean(self._kept[-1])
        return self._read(lambda record: record.progress.estimate.mean, lambda: self.estimate.mean)

    @property
    def cov(self) -> Float[Array, "n n"] | None:
        return self._read(lambda record: record.progress.estimate.cov, lambda: self.estimate.cov)

    @property
    def log_likelihood(self) -> Float[Array, ""] | float | None:
        """The log density of all observations so far; -inf once the run has failed."""
        return self._read(lambda record: record.progress.log_likelihood, float)

    @property
    def status(self) -> Int[Array, ""] | int:
        """The `Status` code of the first failure so far, or 0."""
        return self._read(lambda record: record.progress.health.status, int)
