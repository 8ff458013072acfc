"""The names of a result's rows and columns, taken from pandas objects and from the model."""

import contextlib
import dataclasses
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..models.checks import is_traced
from ..models.space import Space
from .warnings import warn


def is_pandas(value: Any) -> bool:
    # Whoever holds a pandas object has imported pandas; nobody else should wait for that.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame | pandas.Index)


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """A static field of a result, so it is hashable and compared by value."""

    index: Any = None
    times: Any = None
    observed: tuple[str, ...] | None = None
    states: tuple[str, ...] | None = None
    spaces: tuple[Space, Space] = (Space(), Space())  # of the states and of the observations
    counts: bool = False  # whether the observations were filtered with a ready density
    sensors: tuple[tuple[str, int, int], ...] = ()  # the name of each, and its range of columns

    def __hash__(self) -> int:
        return hash(self._hashable())

    def _hashable(self) -> Any:
        return self.observed, self.states, self.spaces, self.counts, self.sensors

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels):
            return False
        pairs = (self.index, other.index), (self.times, other.times)
        return self._hashable() == other._hashable() and all(_same(*pair) for pair in pairs)


def _same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    return np.array_equal(a, b) if isinstance(a, np.ndarray) else a.identical(b)


def column_names(ys: Any) -> tuple[str, ...] | None:
    if not is_pandas(ys):
        return None
    names = list(ys.columns) if ys.ndim == 2 else [ys.name]
    return None if names == [None] else tuple(map(str, names))


def _plain(index: Any) -> Any:
    """An index of dates or durations as pandas' own kind, also if Arrow holds them."""
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return index
    if index.dtype.kind == "m":
        return pd.TimedeltaIndex(index)
    return pd.DatetimeIndex(index) if index.dtype.kind == "M" else index


def _later_periods(index: Any, steps: int) -> Any:
    """Periods go on by their spacing, which may be many of their units, as weeks are of days."""
    import pandas as pd

    gaps = np.diff(index.asi8)
    if len(set(gaps)) > 1:
        # Months and working days are evenly spaced on the calendar only.
        with contextlib.suppress(pd.errors.OutOfBoundsDatetime):
            if (dates := continued(index.to_timestamp(), steps)) is not None:
                return dates.to_period(index.freq)
    # Where rows are missing, the others still lie on a grid.
    spacing = np.gcd.reduce(gaps) * (-1 if (gaps < 0).all() else 1) or index.freq.n
    ordinals = index.asi8[-1] + spacing * np.arange(1, steps + 1)
    return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)


def continued(index: Any, steps: int) -> Any:
    """The `steps` labels after those of an evenly spaced index; None for any other."""
    import pandas as pd

    index = _plain(index)
    if isinstance(index, pd.PeriodIndex):
        return None if index.hasnans else _later_periods(index, steps)
    if isinstance(index, pd.DatetimeIndex):
        if (frequency := index.freq or pd.DatetimeIndex(index, freq="infer").freq) is None:
            return None
        return pd.date_range(index[-1], periods=steps + 1, freq=frequency, name=index.name)[1:]
    if index.dtype.kind in "iufm" and len(index) > 1:
        gaps = np.diff(index.to_numpy())
        if gaps[0] and np.allclose(gaps / gaps[0], 1):
            return pd.Index(index[-1] + gaps[0] * np.arange(1, steps + 1), name=index.name)
    return None


def with_future(times: Any, ys: Any, steps: int) -> Any:
    """`times` for a forecast: evenly spaced pandas dates that end with `ys` are continued."""
    if not (is_pandas(times) and is_pandas(ys) and times.ndim == 1 and len(times) == len(ys)):
        return times
    import pandas as pd

    past = _plain(pd.Index(times))
    future = continued(past, steps) if past.dtype.kind in "MmO" else None
    return times if future is None else past.append(future)


def warn_of_uneven(model: Any, ys: Any, times: Any) -> None:
    """For a ready model, warn of uneven dates that are not given as `times`."""
    if times is not None or getattr(model, "state_names", None) is None or not is_pandas(ys):
        return
    index: Any = _plain(ys.index) if hasattr(ys, "index") else np.empty(0)
    is_time = index.dtype.kind in "Mm" or str(index.dtype).startswith("period")
    gaps = np.diff(index.asi8) if is_time else np.empty(0)
    if not len(gaps) or gaps.max() <= 1.5 * gaps.min():
        return
    cure = "pass times=ys.index"
    if getattr(model, "counts_steps", False):
        dates = index.to_timestamp() if hasattr(index, "to_timestamp") else index
        if continued(dates, 1) is not None:  # Working days are even on the calendar.
            return
        cure = "if rows are absent, put them back as NaN with ys.asfreq(...)"
    message = "the dates in the index of `ys` are uneven, but each row is taken as one step"
    warn(f"{message}: {cure}")


def _only_counts(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def warn_of_other_index(ys: Any, inputs: Any) -> None:
    """Rows are paired by position. An index of 0, 1, 2, ... says nothing against that."""
    index = getattr(ys, "index", None) if is_pandas(ys) else None
    for value in inputs.values() if isinstance(inputs, dict) else [inputs]:
        if index is None or not (is_pandas(value) and hasattr(value, "index")):
            continue
        other = value.index[: len(index)]
        is_plain = any(map(_only_counts, (index, other)))
        if not is_plain and other.dtype.kind == index.dtype.kind and not other.equals(index):
            message = (
                "`inputs` and `ys` have different labels in their indexes, but their rows are "
                "paired by position: align them, or pass inputs.to_numpy() if that is meant"
            )
            warn(message)
            return


def component_names(model: Any) -> tuple[str, ...]:
    """Those of named sensors: NAME, or NAME_0, NAME_1 and so on."""
    widths = {name: at.stop - at.start for name, at in model.sensor_columns.items()}
    return tuple(f"{name}_{k}" if m > 1 else name for name, m in widths.items() for k in range(m))


def labels_of(
    model: Any, ys: Any, times: Any, ahead: int = 0, counts: bool = False
) -> Labels | None:
    """The labels of a result for `ys`, or for the steps `ahead` of it."""
    states = getattr(model, "state_names", None)
    spaces = Space((), model.state_quaternions), Space((), model.observed_quaternions)
    sensors = tuple((name, at.start, at.stop) for name, at in model.sensor_columns.items())
    labels = Labels(None, None, component_names(model) or None, states, spaces, counts, sensors)
    is_column = times is not None and not is_traced(times) and np.ndim(times) == 1
    if not (is_pandas(ys) or is_pandas(times)):
        if sensors and is_column:  # Merging has made them, so the caller has no other copy.
            stamps = np.array(times)[-ahead:]
            return dataclasses.replace(labels, index=stamps, times=stamps)
        return None if labels == Labels() else labels
    import pandas as pd

    index = getattr(ys, "index", None) if is_pandas(ys) else None
    warn_of_uneven(model, ys, times)
    moments = pd.Index(times if is_pandas(times) else np.asarray(times)) if is_column else None
    if ahead and moments is not None:
        index = moments = moments[-ahead:]
    elif ahead and index is not None:
        future = continued(index, ahead)
        index = pd.RangeIndex(len(ys), len(ys) + ahead) if future is None else future
    index = moments if index is None else index
    names = column_names(ys) if model.encoder is None else None
    return dataclasses.replace(
        labels, index=index, times=moments, observed=names or labels.observed
    )


def names_for(given: Sequence[str] | None, known: Any, letter: str, count: int) -> list[str]:
    """The names that were given, or else those that are known, or else x0, x1, and so on."""
    if given is None:
        return list(known or (f"{letter}{i}" for i in range(count)))
    names = [given] if isinstance(given, str) else list(given)
    if len(names) != count:
        raise ValueError(f"`names` must hold {count} names, got {len(names)}")
    return names


def frame(groups: Sequence[tuple[list[str], Any, Any]], index: Any) -> Any:
    """A table of (names, means, deviations): NAME and NAME_std, and for a batch a level "run"."""
    import pandas as pd

    names, columns = [], []
    for group, means, deviations in groups:
        arrays = {"": np.asarray(means)}
        if deviations is not None:
            arrays["_std"] = np.asarray(deviations)
        for i, name in enumerate(group):
            names += [f"{name}{suffix}" for suffix in arrays]
            columns += [array[..., i] for array in arrays.values()]
    *batch, length = columns[0].shape
    if not isinstance(index, pd.Index):
        index = pd.RangeIndex(length, name="step") if index is None else pd.Index(index)
    if len(index) != length:
        raise ValueError(f"`index` must have {length} labels, got {len(index)}")
    if batch:
        levels = [*map(range, batch), index]
        index = pd.MultiIndex.from_product(levels, names=[*["run"] * len(batch), index.name])
    return pd.DataFrame(np.stack(columns, -1).reshape(len(index), -1), index, names)
