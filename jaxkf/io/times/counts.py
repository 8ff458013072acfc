"""What a column of plain numbers may count: Unix time, time since boot, or a clock's digits."""

import re

import numpy as np

from ..cells import spread_over
from ..table import TEXT, Table
from .axis import SECONDS, usual_gap

UNIX_RANGE = (6.3e8, 4.1e9)  # 1990 to 2100, in seconds
_SINCE_START = re.compile(r"boot|uptime|elapsed|monotonic|ticks|^(?:millis|micros)(?:\(\))?$", re.I)
_NAMED_UNITS = {
    unit: re.compile(rf"(?<![^\W_])(?:{short})(?:ecs?)?(?![^\W_])|{long}|time{unit}$", re.I)
    for unit, short, long in (
        ("ns", "ns", "nano"),
        ("us", "[uµμ]s", "micro"),
        ("ms", "ms", "milli"),
    )
}
_USUAL_MINUTES = np.array([15, 20, 25, 30, 40, 45, 60, 90, 120, 180, 240, 300, 360, 480, 600, 720])


def named_unit(name: str) -> str | None:
    """The part of a second that a column's name speaks of."""
    return next((unit for unit, words in _NAMED_UNITS.items() if words.search(name)), None)


def unix_unit(values: np.ndarray) -> str | None:
    """The unit in which these numbers would be Unix stamps of our time."""
    middle = float(np.nanmedian(values))
    units = ("s", "ms", "us", "ns")
    return next((u for u in units if UNIX_RANGE[0] < middle * SECONDS[u] < UNIX_RANGE[1]), None)


def doubt_of_unix(name: str, values: np.ndarray, unit: str) -> str | None:
    """Why numbers of the size of Unix stamps are rather a count since some device started."""
    if _SINCE_START.search(name) and not (unit == named_unit(name) or "epoch" in name.lower()):
        return "its name says that it counts from a start"
    if named_unit(name) not in (None, unit):
        return f"its name says {named_unit(name)}"
    seconds = np.unique(values[~np.isnan(values)]) * SECONDS[unit]
    gap = usual_gap(seconds)
    # A steady pace that is slow and yet no round part of a day is a fast one in a smaller unit.
    if gap < 900 or len(seconds) < 5 or np.mean(np.abs(np.diff(seconds) / gap - 1) < 0.25) < 0.5:
        return None
    days = gap / 86_400
    by_days = days > 0.5 and abs(days - round(days)) < 0.06
    by_months = days > 27 and abs(days / 30.44 - round(days / 30.44)) < 0.08
    if by_days or by_months or np.abs(gap / 60 / _USUAL_MINUTES - 1).min() < 0.015:
        return None
    return f"the rows would be a steady {gap:,.0f} s apart"


def _unevenness(gaps: np.ndarray) -> float:
    return float(np.mean(np.abs(gaps / np.median(gaps) - 1)))


def packed_clock(table: Table, name: str, beside_date: bool = False) -> np.ndarray | None:
    """The cells as hh:mm:ss, if the column holds hhmmss or hhmm: 090059 is followed by 090100.

    A time that stands beside a date needs no more proof than that its digits fit.
    """
    if table.kinds[name] != "number":
        return None
    values = table.numbers(name)[0]
    known = ~np.isnan(values)
    seen, sample = values[known], spread_over(table.cells[name][known])
    if not len(seen) or seen.min() < 0 or seen.max() > 240_000:
        return None
    is_padded = all(re.fullmatch(r"\d{6}(?:[.,]\d*)?", cell) for cell in sample)
    has_seconds = is_padded or seen.max() >= 10_000 or "hhmmss" in name.lower()
    if not has_seconds and (seen.max() > 2400 or (seen % 1).any()):
        return None
    digits = seen if has_seconds else 100 * seen
    hours, minutes, seconds = digits // 10_000, digits // 100 % 100, digits % 100
    if np.mean((minutes >= 60) | (seconds >= 61)) > 0.005:
        return None
    if "hhmm" not in name.lower() and not beside_date:
        raw, gaps = np.diff(digits), np.diff(3600 * hours + 60 * minutes + seconds)
        gaps[gaps < -43_200] += 86_400
        raw, rises = np.abs(raw), gaps > 0
        if rises.sum() < 3 or np.mean(gaps < 0) > 0.1:
            return None
        raw, gaps = raw[rises], gaps[rises]
        # Only a carry tells a clock from a count: as a count it would be a leap.
        carries = raw / gaps > 1.01 * np.min(raw / gaps)
        if carries.any():
            is_usual = 0.5 <= np.median(gaps[carries]) / np.median(gaps) <= 1.5
            if not (is_usual and _unevenness(gaps) < _unevenness(raw)):
                return None
        elif not (is_padded and 0 < hours.min() < 10):
            return None
    cells = np.full(len(values), "", TEXT)
    cells[known] = [
        f"{h:02.0f}:{m:02.0f}:{s:09.6f}" if m < 60 and s < 61 else ""
        for h, m, s in zip(hours.tolist(), minutes.tolist(), seconds.tolist(), strict=True)
    ]
    return cells
