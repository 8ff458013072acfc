"""A tracker whose records are strings of bytes, which the quick step reads and writes."""

import bisect
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ...compiler.calls.float64 import is_widened, widening
from ...data.timeline import Rows
from ...models.modules import with_fields
from ..results import Forecast, Smoothed
from . import quick_smoothing, quick_step
from .advance import Record, _Progress, advance, forecast_in, prepares_from_mean, shown
from .pinned import Pinned
from .quick_smoothing import QuickSmoother
from .quick_step import QuickStep

Records = tuple[bytes, ...]  # lag + 1 of them, as in a `Window`
Times = tuple[float, ...] | None
Stepped = tuple[Records, Times, int]  # and how many records are newer than the one just made


def _is_number(t: Any) -> bool:
    """NumPy counts its durations among the integers."""
    is_numpys = isinstance(t, np.generic | np.ndarray)
    return t.shape == () and t.dtype.kind in "fiu" if is_numpys else isinstance(t, float | int)


def _advance_quickly(
    fixed: Any, old: Record, y: Array, row: Rows, is_first: bool = False
) -> tuple[Record, Array]:
    pair, method = fixed
    progress = None if is_first else old.with_method(method).progress
    new = advance(pair, None, progress, y, row).with_method(None)
    is_usual = new.progress.health.status == 0
    if shown(pair[1]).more_precise() is not None:
        is_usual &= ~new.is_doubtful
    return Record(*new[:3]) if old.row is None else new, is_usual


def _begin_quickly(fixed: Any, old: Record, y: Array, row: Rows) -> tuple[Record, Array]:
    return _advance_quickly(fixed, old, y, row, is_first=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Packed:
    """What stays the same from one quick step to the next."""

    quick: QuickStep
    fixed: bytes
    method: Any
    positions: Record  # holds the number of each of its leaves
    names: tuple[str, ...] | None  # of the inputs, if they come as a dict
    most_steps: float  # for which the stacks have rows
    pinned: Pinned
    is_widened: bool  # whether it computes in float64, and is read in float32
    beginning: Callable[[], QuickStep | None]  # compiles a first step

    @functools.cached_property
    def bare_row(self) -> Any:
        """The shape and dtype of `y`, if nothing else need be passed or checked at a step."""
        is_bare = len(self.quick.row) == 1 and self.most_steps == math.inf
        return self.quick.row[0][:2] if is_bare else None

    @functools.cached_property
    def _nothing(self) -> np.ndarray:
        shape, dtype, _ = self.quick.row[0]
        return np.full(shape, np.nan, dtype)

    @functools.cached_property
    def mean(self) -> Callable[[bytes], Array]:
        return self.reader(self.positions.progress.estimate.mean)  # type: ignore[arg-type]

    @functools.cached_property
    def _log_likelihood(self) -> Callable[[bytes], Array | None]:
        position = self.positions.progress.log_likelihood
        return (lambda _: None) if position is None else self.reader(position)

    @functools.cached_property
    def _smoother(self) -> QuickSmoother | None:
        with self.pinned.in_use(), widening() if self.is_widened else contextlib.nullcontext():
            return quick_smoothing.compiled(self.quick)

    @functools.cached_property
    def forecast(self) -> Callable[[bytes], Forecast]:
        """`forecast_in` a record, in NumPy: making JAX's arrays would take four steps' time."""
        places = forecast_in(self.positions, shown(self.quick.fixed[0][0]))
        view = functools.partial(self.quick.viewer, rounds=self.is_widened)
        views = {name: view(k) for name, k in vars(places).items() if type(k) is int}
        # A quick step has not failed, so these two are the same every time.
        same = vars(places) | {"status": np.int32(0), "failed_step": np.int32(-1)}
        del views["status"], views["failed_step"]
        if (predictive := places._predictive) is not None:
            views["_predictive"] = lambda at: jax.tree.map(lambda k: self.reader(k)(at), predictive)

        def read(record: bytes) -> Forecast:
            forecast, fields = object.__new__(Forecast), same.copy()
            for name, view in views.items():
                fields[name] = view(record)
            object.__setattr__(forecast, "__dict__", fields)
            return forecast

        return read

    def reader(self, k: int) -> Callable[[bytes], Array]:
        return self.quick.reader(k, self.is_widened)

    def step(self, records: Records, times: Times, y: Any, u: Any, t: Any) -> Stepped | None:
        """The records and their times after a step, if it is a usual one."""
        quick = self.quick
        y = self._nothing if y is None else y
        if type(y) is np.ndarray and u is t is None and (y.shape, y.dtype) == self.bare_row:
            new = quick(self.fixed, records[-1], [y.tobytes()])
            return (records[1:] + (new,), None, 0) if new else None
        if (values := self._values(y, u)) is None:
            return None
        if self.most_steps < math.inf and self.steps(records) >= self.most_steps:
            return None
        if times is not None:
            return self._step_in_time(records, times, values, t)
        rows = quick.encoded(values) if t is None else None
        new = quick(self.fixed, records[-1], rows) if rows else None
        return ((*records[1:], new), None, 0) if new else None

    def _values(self, y: Any, u: Any) -> list[Any] | None:
        values = [self._nothing if y is None else y]
        if self.names is None:
            return values if u is None else [*values, u]
        is_alike = isinstance(u, dict) and tuple(sorted(u)) == self.names
        return values + [u[name] for name in self.names] if is_alike else None

    @functools.cached_property
    def _start(self) -> tuple[QuickStep, slice, np.dtype] | None:
        """The first step and where `m0` lies in `fixed`, if other means can share this one."""
        quick = self.quick
        model = quick.fixed[0][0]
        if model.computes_prior:
            return None
        with self.pinned.in_use(), widening() if self.is_widened else contextlib.nullcontext():
            first = self.beginning()
        leaves, tree = jax.tree.flatten(quick.fixed)
        place = jax.tree.unflatten(tree, range(len(leaves)))[0][0].m0
        kind, offset = quick.step.consts.fields[str(place)][:2]
        return None if first is None else (first, slice(offset, offset + kind.itemsize), kind.base)

    def begin(self, mean: Any, lag: int, y: Any, u: Any, t: Any) -> tuple["Packed", Stepped] | None:
        """A first step from another `m0`, if it is a usual one."""
        start, values = self._start, self._values(y, u)
        if start is None or values is None or not (t is None or _is_number(t)):
            return None
        first, at, dtype = start
        fixed = self.fixed[: at.start] + np.asarray(mean, dtype).tobytes() + self.fixed[at.stop :]
        rows = first.encoded(values if t is None else [*values, float(t), 0.0])
        new = rows and first(fixed, bytes(first.step.outputs.itemsize), rows)
        if not new:
            return None
        times = None if t is None else (*[-math.inf] * lag, float(t))
        self.mean, self.forecast, self.bare_row, self._nothing  # noqa: B018 (cached for all copies)
        return with_fields(self, fixed=fixed), ((new,) * (lag + 1), times, 0)

    def _step_in_time(
        self, records: Records, times: tuple[float, ...], values: list[Any], t: Any
    ) -> Stepped | None:
        if not _is_number(t):
            return None
        quick, t = self.quick, float(t)
        place = bisect.bisect_right(times, t)
        if place == 0 or times[place - 1] == -math.inf:
            return None
        rows = quick.encoded([*values, t, t - times[place - 1]])
        new: list[Any] = [rows and quick(self.fixed, records[place - 1], rows)]
        for slot in range(place, len(records)):
            if not new[-1]:
                return None
            leaves = jax.tree.leaves((self.positions.y, self.positions.row))
            rows = [quick.numbers(records[slot], k).tobytes() for k in leaves]
            if slot == place:
                rows[-1] = quick_step.narrowed(times[slot] - t, quick.row[-1][1]).tobytes()
            new.append(quick(self.fixed, new[-1], rows))
        if not new[-1]:
            return None
        return (*records[1:place], *new), (*times[1:place], t, *times[place:]), len(new) - 1

    def steps(self, records: Records) -> int:
        return int(self.quick.numbers(records[-1], self.positions.progress.steps))  # type: ignore[arg-type]

    def newest(self, records: Records) -> Record:
        return self.quick.unpacked(records[-1]).with_method(self.method)

    def smoothed(self, records: Records) -> Smoothed | None:
        """The smoothed window, if there is nothing unusual about it."""
        smoother = self._smoother
        if smoother is None:
            return None
        if records[0] == records[1]:  # copies of the first step
            records = records[-self.steps(records) :]
        return smoother(self.fixed, records, self._log_likelihood(records[-1]), self.is_widened)


def pack(
    pair: Any,
    pinned: Pinned,
    old: _Progress,
    window: Record | None,
    y: np.ndarray,
    row: Rows,
    most_steps: float,
) -> tuple[Packed, Records] | None:
    """A tracker's state, packed for quick steps with rows like this one, if it can be."""
    dtype, fixed = shown(pair[0]).dtype, (pair, old.method)
    if window is None:
        state = Record(old, np.zeros(y.shape, dtype), np.int32(-1)).with_method(None)
    elif quick_step.can_pack(jax.tree.leaves(window)):
        state = jax.tree.map(lambda rows: np.asarray(rows)[-1], window)
    else:
        return None
    found = quick_step.prepare(_advance_quickly, fixed, state, y, row, dtype, pinned.version(pair))
    if found is None:
        return None
    quick, constants, newest = found
    positions = jax.tree.unflatten(quick.state_tree, range(quick.state_tree.num_leaves))
    names = tuple(sorted(row.u)) if isinstance(row.u, dict) else None

    def beginning() -> QuickStep | None:
        if prepares_from_mean(pair, row):
            return None
        found = quick_step.prepare(
            _begin_quickly, fixed, state, y, row, dtype, pinned.version(pair)
        )
        return found and found[0]

    packed = Packed(
        quick, constants, old.method, positions, names, most_steps, pinned, is_widened(), beginning
    )
    return packed, (newest,) if window is None else quick.states(window)
