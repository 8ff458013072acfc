"""Streams with their own rates and clocks, merged into one table with a row for each time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..models.base import AbstractModel
from ..models.checks import first_index, numbers_of
from ..models.learnable import resolved
from .columns import as_instants, namespace_of
from .labels import component_names, is_pandas
from .timeline import Rows
from .warnings import fields_read


class Stream(NamedTuple):
    name: str  # as a message gives it
    times: np.ndarray
    values: Any
    zone: Any


def _stream(name: str, given: Any) -> Stream:
    if is_pandas(given) and hasattr(given, "index"):
        if len(given) and given.index.dtype.kind in "iu" and given.index.name is None:
            raise ValueError(
                f"`{name}` seems to be indexed by row numbers: index it by a column of times, or "
                "give (times, values)"
            )
        given = given.index, given
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise TypeError(
            f"`{name}` must be a pair (times, values), or a pandas object indexed by time; got a "
            f"{type(given).__name__}"
        )
    given = ((), ()) if np.size(given[0]) == np.size(given[1]) == 0 else given
    times = as_instants(given[0])
    times = numbers_of(f"the times of {name}", given[0]) if times is None else times
    if not isinstance(times, np.ndarray):
        raise TypeError(f"the times of `{name}` decide the number of rows, so cannot be traced")
    if times.ndim != 1 or not np.isfinite(times).all():
        raise ValueError(f"the times of `{name}` must be a flat list with none missing")
    if (backwards := times[1:] < times[:-1]).any():
        k = first_index(backwards)[0]
        raise ValueError(
            f"the times of `{name}` must not run backwards, but {times[k + 1]} follows {times[k]}"
        )
    first = np.asarray(given[0][:1], object)[0] if len(times) else None
    return Stream(name, times, numbers_of(name, given[1]), getattr(first, "tzinfo", None))


def _on_one_clock(streams: list[Stream]) -> list[Stream]:
    def kind(stream: Stream) -> str:
        dates = "dates" if stream.zone is None else "dates with a time zone"
        return {"M": dates, "m": "durations"}.get(stream.times.dtype.kind, "numbers")

    timed = [stream for stream in streams if len(stream.times)]
    if not timed:
        raise ValueError("`ys` holds no report of any sensor")
    for stream in timed:
        if kind(stream) != kind(timed[0]):
            raise ValueError(
                f"the streams' times must be of one kind, but `{timed[0].name}` has "
                f"{kind(timed[0])} and `{stream.name}` has {kind(stream)}"
            )
    dtype = np.result_type(*(stream.times for stream in timed))
    return [s._replace(times=s.times.astype(dtype), zone=timed[0].zone) for s in streams]


def _repeats(times: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same time."""
    return np.arange(len(times)) - np.searchsorted(times, times)


def _all_times(streams: list[Stream]) -> np.ndarray:
    """Every stream's times. One that a stream repeats is repeated, so that no report is lost."""
    times = np.unique(np.concatenate([stream.times for stream in streams]))
    counts = np.ones(len(times), int)
    for stream in streams:
        np.maximum.at(counts, np.searchsorted(times, stream.times), _repeats(stream.times) + 1)
    return np.repeat(times, counts)


def _reports(stream: Stream, width: int, times: np.ndarray) -> Any:
    """A sensor's columns of the table."""
    values, count = stream.values, len(stream.times)
    values = values.reshape(count, width) if values.shape == (count * width,) else values
    if not (values.ndim in (2, 3) and values.shape[-2:] == (count, width)):
        raise ValueError(
            f"`{stream.name}` must have a row for each of its {count} times and a column for each "
            f"of the sensor's {width} components; got shape {stream.values.shape}"
        )
    source = np.full(len(times), count)
    source[np.searchsorted(times, stream.times) + _repeats(stream.times)] = np.arange(count)
    xp = namespace_of(values)
    values = values if values.dtype.kind == "f" else values.astype(float)
    blank = xp.full((*values.shape[:-2], 1, width), np.nan, values.dtype)
    return xp.concatenate([values, blank], -2)[..., source, :]


def _in_force(stream: Stream, times: np.ndarray, batch: int | None) -> Any:
    """An input at each row. A sample acts on the moves since the sample before it."""
    own = stream.times
    axis = int(stream.values.shape[:2] == (batch, len(own)) and stream.values.ndim == 3)
    if stream.values.shape[axis : axis + 1] != own.shape or not len(own):
        raise ValueError(
            f"`{stream.name}` must have a row for each of its {len(own)} times, or for a batch the "
            f"shape (B, {len(own)}, k); got shape {stream.values.shape}"
        )
    # Streams never end at the same instant, so the end samples reach a little further.
    gaps = np.diff(own)
    reach = np.median(gaps) if len(gaps) else own[0] - own[0]
    if max(own[0] - times[0], times[-1] - own[-1]) > reach * 1.5:
        raise ValueError(
            f"`{stream.name}` runs from {own[0]} to {own[-1]}, but is needed from {times[0]} to "
            f"{times[-1]}: cut the other streams to its span"
        )
    return stream.values.take(np.minimum(np.searchsorted(own, times), len(own) - 1), axis)


def merged(
    model: AbstractModel, ys: Any, inputs: Any, times: Any, ahead: int = 0
) -> tuple[Any, Any, Any]:
    """`ys`, `inputs` and `times` with a row for each step, if `ys` holds streams by sensor.

    `times` then adds rows at which nothing need be reported. For a forecast they are those of the
    steps `ahead`, for which `ys` gets no rows.
    """
    places = model.sensor_columns
    if not isinstance(ys, Mapping):
        return _in_order(ys, component_names(model)) if places else ys, inputs, times
    if unknown := [name for name in ys if name not in places]:
        known = f"its sensors are {list(places)}" if places else "it has no `sensors`"
        raise ValueError(f"`ys` has a stream {unknown[0]!r}, which the model lacks: {known}")
    named = inputs if isinstance(inputs, Mapping) else {} if inputs is None else {None: inputs}
    streams = [_stream(f"ys[{name!r}]", ys.get(name, ((), ()))) for name in places]
    streams += [_stream("inputs" if k is None else f"inputs[{k!r}]", v) for k, v in named.items()]
    streams += [] if times is None else [_stream("times", (times, ()))]
    streams = _on_one_clock(streams)
    sensors, given = streams[: len(places)], streams[len(places) :][: len(named)]
    rows = _all_times(streams)
    if ahead:
        rows = _up_to_forecast(rows, sensors, None if times is None else streams[-1].times, ahead)
    widths = (place.stop - place.start for place in places.values())
    past = rows[: len(rows) - ahead]
    parts = [_reports(stream, m, past) for stream, m in zip(sensors, widths, strict=True)]
    table = _side_by_side(parts, [x for x, s in zip(parts, sensors, strict=True) if len(s.times)])
    batch = len(table) if table.ndim == 3 else None
    found = dict(zip(named, (_in_force(stream, rows, batch) for stream in given), strict=True))
    inputs = found.get(None, found or None)
    if len(past) > max(len(stream.times) for stream in streams):
        _check_reads_time(model, inputs, batch, len(rows))
    if streams[0].zone is not None:
        import pandas as pd

        rows = pd.DatetimeIndex(rows, tz="UTC").tz_convert(streams[0].zone)
    return table, inputs, rows


def _in_order(table: Any, names: tuple[str, ...]) -> Any:
    """A frame whose columns bear the sensors' names is read by those."""
    columns = list(map(str, getattr(table, "columns", ()))) if is_pandas(table) else []
    if sorted(columns) == sorted(names):
        return table.rename(columns=str)[list(names)]
    for column, name in zip(columns, names, strict=False):
        if column != name and column in names:
            raise ValueError(
                f"`ys` has the columns {columns}, so {column!r} would be read by its position, as "
                f"{name!r}: name them {list(names)}, in any order"
            )
    return table


def _check_reads_time(model: AbstractModel, inputs: Any, batch: int | None, length: int) -> None:
    """Where streams interleave, a model that counts steps would move once for each report."""

    def example(u: Any) -> np.ndarray:
        is_batched = u.ndim == 3 and u.shape[:2] == (batch, length)
        return np.zeros(u.shape[1 + is_batched :], u.dtype)

    zero: Any = np.zeros(())
    row = resolved(Rows(jax.tree.map(example, inputs), zero, zero), model.dtype)
    if not (model.stacks() or fields_read(model, row, model.dtype) & {"t", "gaps"}):
        raise ValueError(
            "the streams report at different times, but the model's moves do not depend on "
            "step.dt, so it would move as far for each report: use an SDEModel, make the matrices "
            "functions of step.dt, or give `ys` as a table with a row for each step"
        )


def _side_by_side(parts: list[Any], reported: list[Any]) -> Any:
    if len(shapes := {part.shape[:-1] for part in reported}) != 1:
        raise ValueError(
            "`ys` must hold some report, and in a batch the same number of sequences of each sensor"
        )
    xp, rows = namespace_of(*parts), shapes.pop()
    table = xp.concatenate([xp.broadcast_to(part, (*rows, part.shape[-1])) for part in parts], -1)
    return table.astype(xp.result_type(*reported))


def _up_to_forecast(rows: np.ndarray, sensors: list[Stream], future: Any, steps: int) -> np.ndarray:
    is_later = future is not None and all((s.times < future[:1]).all() for s in sensors)
    if not is_later or len(future) != steps:
        raise ValueError(
            f"with streams, `times` must hold the {steps} times to forecast, all after the last "
            "report"
        )
    rows = rows[rows <= future[-1]]
    if not np.array_equal(rows[-steps:], future):
        raise ValueError("`times` must include every time of `inputs` that lies among them")
    return rows
