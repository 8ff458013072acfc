"""The time of each row, and of the rows to come."""

import dataclasses
from typing import Any, Self

import numpy as np

from ..table import TEXT

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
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
    kind: str  # "row", "number", "clock", "date", or "Unix " or "count " and a unit
    values: np.ndarray  # NaN where unreadable
    text: np.ndarray
    origin: np.datetime64 | None = None  # the date of the value 0
    has_zone: bool = False
    zone: str | None = None  # whose summer time the file's local dates follow

    @property
    def in_seconds(self) -> bool:
        return self.kind not in ("row", "number")

    def take(self, rows: np.ndarray) -> Self:
        return dataclasses.replace(self, values=self.values[rows], text=self.text[rows])

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        values, text = (
            np.concatenate(both) for both in zip(*((p.values, p.text) for p in parts), strict=True)
        )
        return dataclasses.replace(parts[0], values=values, text=text)

    def from_first(self) -> Self:
        """With the origin at the earliest row, which is where the library counts dates from."""
        if self.origin is None:
            return self
        first = self.values.argmin()
        values = self.values - self.values[first]
        return dataclasses.replace(self, values=values, origin=self.dates[first])

    @property
    def dates(self) -> np.ndarray:
        return self.origin + np.round(self.values * 1e6).astype("timedelta64[us]")

    @property
    def index(self) -> Any:
        import pandas as pd

        index = pd.DatetimeIndex(self.dates, tz="UTC" if self.has_zone or self.zone else None)
        return index.tz_convert(self.zone) if self.zone else index

    def ahead(self, steps: int, gap: float | None = None) -> Self:
        """The next times: by the calendar for monthly or weekday dates, else by the usual gap.

        `gap` stands in for that where the rows have none.
        """
        import pandas as pd

        gap = usual_gap(self.values) if gap is None or np.ptp(self.values) else gap
        values = self.values[-1] + gap * np.arange(1, steps + 1)
        if self.kind == "date" and len(self.values) > 2 and not self.zone:
            dates = _by_the_calendar(pd.DatetimeIndex(self.dates[-50:]), steps)
            if dates is not None:
                values = (dates.to_numpy() - self.origin) / _SECOND
        future = dataclasses.replace(self, values=values)
        return dataclasses.replace(future, text=np.array(future.spelled(), TEXT))

    def spelled(self) -> list[str]:
        if self.kind == "date":
            return list((self.index.tz_localize(None) if self.zone else self.index).astype(str))
        if self.kind == "clock":
            return [
                f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:{s % 60:09.6f}".rstrip("0").rstrip(".")
                for s in np.round(self.values, 6)
            ]
        values = self.values
        if self.in_seconds:
            unit = SECONDS[self.kind.split()[1].replace("µ", "u")]
            per_second = round(1 / unit) if unit < 1 else 1 / unit
            values = values * per_second
            if self.origin is not None:
                values = self.dates.astype(np.int64) * (per_second / 1e6)
                if unit == 1:  # Fifteen digits would lose the microseconds.
                    return [f"{value:.6f}".rstrip("0").rstrip(".") for value in values]
        return [np.format_float_positional(v, 15, fractional=False, trim="-") for v in values]


def row_numbers(count: int) -> Times:
    return Times("step", "row", np.arange(count, dtype=float), np.arange(count).astype(TEXT))
