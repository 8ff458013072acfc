"""The time of each row, and of the rows to come."""

import dataclasses
import re
from typing import Any, Self

import numpy as np

from .calendar_columns import joined
from .cells import kind_of, spread_over, usual_kind
from .dates import read_clock, read_dates
from .settings import Settings
from .table import TEXT, Table

_UNIX_UNITS = {"s": 1, "ms": 10**3, "µs": 10**6, "ns": 10**9}
_UNIX_RANGE = (6.3e8, 4.1e9)  # 1990 to 2100, in seconds
_PACKED_DATES = (("%Y%m", 6), ("%Y%m%d", 8), ("%Y%m%d%H%M", 12), ("%Y%m%d%H%M%S", 14))
_SECOND = np.timedelta64(1, "s")


def usual_gap(times: np.ndarray) -> float:
    gaps = np.diff(times)
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0


def steady_gap(times: np.ndarray) -> float:
    """The even step that keeps pace with the usual ones: of months, 30.44 days and not 31."""
    gaps, usual = np.diff(times), usual_gap(times)
    near = gaps[np.abs(gaps - usual) <= 0.2 * usual]
    return float(near.mean()) if len(near) else usual


def _by_the_calendar(recent: Any, steps: int) -> Any:
    """The next dates, if these come monthly, on weekdays or by a like rule, gaps or not."""
    import pandas as pd

    last, months = recent[-1], np.asarray(12 * recent.year + recent.month)
    same_hour = (recent - recent.normalize()).nunique() == 1
    if same_hour and (recent.day.nunique() == 1 or recent.is_month_end.all()) and np.ptp(months):
        stride, day = int(usual_gap(months)), 31 if recent.is_month_end.all() else last.day
        shifts = (pd.DateOffset(months=stride * k, day=day) for k in range(1, steps + 1))
        return pd.DatetimeIndex([last + shift for shift in shifts])
    rule = pd.infer_freq(recent)
    daily = same_hour and usual_gap(np.asarray((recent - last).days)) == 1
    if rule is None and daily and len(recent) >= 10 and recent.day_of_week.max() < 5:
        rule = "B"
    return None if rule is None else pd.date_range(last, periods=steps + 1, freq=rule)[1:]


@dataclasses.dataclass(frozen=True)
class Times:
    """`values` are what a model is given: numbers as they are, and all else in seconds."""

    name: str
    kind: str  # "row", "number", "clock", "date", or "Unix " and a unit
    values: np.ndarray  # NaN where unreadable
    text: np.ndarray
    origin: np.datetime64 | None = None  # the date of the value 0
    has_zone: bool = False

    @property
    def in_seconds(self) -> bool:
        return self.kind not in ("row", "number")

    def take(self, rows: np.ndarray) -> Self:
        return dataclasses.replace(self, values=self.values[rows], text=self.text[rows])

    def from_first(self) -> Self:
        """With the origin at the first row, which is where the library counts dates from."""
        if self.origin is None:
            return self
        return dataclasses.replace(self, values=self.values - self.values[0], origin=self.dates[0])

    @property
    def dates(self) -> np.ndarray:
        return self.origin + np.round(self.values * 1e6).astype("timedelta64[us]")

    def ahead(self, steps: int) -> Self:
        """The next times: by the calendar for monthly or weekday dates, else by the usual gap."""
        import pandas as pd

        values = self.values[-1] + usual_gap(self.values) * np.arange(1, steps + 1)
        if self.kind == "date" and len(self.values) > 2:
            dates = _by_the_calendar(pd.DatetimeIndex(self.dates[-50:]), steps)
            if dates is not None:
                values = (dates.to_numpy() - self.origin) / _SECOND
        future = dataclasses.replace(self, values=values)
        return dataclasses.replace(future, text=np.array(future._spelled(), TEXT))

    def _spelled(self) -> list[str]:
        import pandas as pd

        if self.kind == "date":
            dates = pd.DatetimeIndex(self.dates, tz="UTC" if self.has_zone else None)
            return list(dates.astype(str))
        if self.kind == "clock":
            return [
                f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:{s % 60:09.6f}".rstrip("0").rstrip(".")
                for s in np.round(self.values, 6)
            ]
        values = self.values
        if self.origin is not None:
            values = self.dates.astype(np.int64) * (_UNIX_UNITS[self.kind.split()[1]] / 1e6)
        return [np.format_float_positional(v, 15, fractional=False, trim="-") for v in values]


def row_numbers(count: int) -> Times:
    return Times("step", "row", np.arange(count, dtype=float), np.arange(count).astype(TEXT))


def _of_dates(name: str, text: np.ndarray, lines: np.ndarray, settings: Settings) -> Times:
    dates, has_zone = read_dates(text, lines, settings)
    origin = dates[np.argmax(~np.isnat(dates))]
    return Times(name, "date", (dates - origin) / _SECOND, text, origin, has_zone)


def _of_numbers(table: Table, name: str, settings: Settings) -> Times:
    values, text = table.numbers(name)[0], table.cells[name]
    sample = spread_over(text[~np.isnan(values)])
    if not all(re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", cell, re.I) for cell in sample) or (
        table.decimal_of(name) == ","
    ):
        text = np.array([f"{value:.15g}" for value in values], TEXT)
    if settings.time_format is not None or not sample:
        return Times(name, "number", values, text)
    for pattern, digits in _PACKED_DATES:
        if all(len(cell) == digits and re.fullmatch(r"(1[89]|20)\d+", cell) for cell in sample):
            dated = _of_dates(name, text, table.lines, Settings(time_format=pattern))
            if np.mean(np.isnan(dated.values) == np.isnan(values)) > 0.98:
                return dated
    middle = float(np.nanmedian(values))
    for unit, size in _UNIX_UNITS.items():
        if _UNIX_RANGE[0] < middle / size < _UNIX_RANGE[1]:
            first = values[np.argmax(~np.isnan(values))]
            origin = np.datetime64(round(first / size * 1e6), "us")
            return Times(name, f"Unix {unit}", (values - first) / size, text, origin, True)
    return Times(name, "number", values, text)


def read_times(table: Table, names: list[str], settings: Settings, notes: list[str]) -> Times:
    name = " ".join(n for n in names if n == names[0] or not re.fullmatch(r"column\d+", n))
    text = table.cells[names[0]] if len(names) == 1 else joined(table, names, settings)
    kind = table.kinds[names[0]] if len(names) == 1 else usual_kind(spread_over(text))
    if len(names) == 1 and (settings.time_format or kind) == "number":
        times = _of_numbers(table, name, settings)
    elif kind == "clock" and settings.time_format is None:
        times = Times(name, "clock", read_clock(text, notes), text)
    else:
        times = _of_dates(name, text, table.lines, settings)
    unread = np.isnan(times.values) & (text != "")
    # Many well-formed dates that cannot be read are a spelling, and no broken lines.
    spelled = [row for row in np.flatnonzero(unread) if kind_of(text[row]) == "date"]
    if unread.sum() >= 0.5 * np.sum(text != "") or len(spelled) > max(3, 0.03 * len(text)):
        row = spelled[0] if spelled else int(np.argmax(unread))
        raise ValueError(
            f"line {table.lines[row]}: cannot read {text[row]!r} in {name!r} as a time. Give its "
            "pattern, as in --time-format '%d.%m.%Y %H:%M', or another column with --time, or "
            "--time none"
        )
    return times
