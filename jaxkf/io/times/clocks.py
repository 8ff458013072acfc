"""Files with more than one clock, such as the sensor's and that of the computer which logs it."""

import contextlib
import dataclasses
import re

import numpy as np

from ..header import TIME_HINT
from ..settings import Settings
from ..table import Table
from ..tracks import one_way
from .axis import SECONDS, Times
from .counts import unix_unit
from .parsing import read_times

_CLOCK_NAME = re.compile(
    r"(?<![a-z])(?:(?:up|unix|gps)?time|ts|epoch|clock|millis|micros|[mnuµ]s\W?$)(?![a-z])|"
    r"(?-i:Time)|stamp|(?:milli|micro|nano)sec",
    re.I,
)
_UNITS = np.array([*SECONDS.values(), 1e-7, 604_800, 31_556_952])


def _keep_pace(own: Times, other: Times) -> bool | None:
    """Whether two clocks run alike, in some units; None if one ticks seldom or unsteadily."""
    both = np.stack([own.values, other.values])[:, ~np.isnan(own.values + other.values)]
    ticks = min(np.flatnonzero(np.diff(both[0])), np.flatnonzero(np.diff(both[1])), key=len)
    if len(ticks) < 4:
        return None
    # A median over stretches between ticks of the coarser, which a reset or pause does not move.
    spans = np.abs(np.diff(both[:, 1 + ticks[:: max(len(ticks) // 8, 1)]]))
    units = [[1.0] if times.in_seconds else _UNITS for times in (other, own)]
    with np.errstate(all="ignore"):
        low, pace, high = np.quantile(spans[1] / spans[0], [0.25, 0.5, 0.75], method="nearest")
    is_equal = np.any(np.abs(pace * np.divide.outer(*units) - 1) < 0.05)
    return True if is_equal else False if high < 1.5 * low else None


def is_clock(name: str, values: np.ndarray, gaps: np.ndarray, times: Times) -> bool:
    """Whether a column of numbers is another clock: by its name, or as stamps that keep pace."""
    if not one_way(gaps) or np.sum(gaps > 0) < np.sum(gaps < 0):
        return False
    unit = unix_unit(values)
    stamps = unit and dataclasses.replace(times, kind="date", values=values * SECONDS[unit])
    return bool(_CLOCK_NAME.search(name) or (stamps and _keep_pace(times, stamps)))


def sound_clock(
    table: Table, names: list[str], taken: list[str], settings: Settings, notes: list[str]
) -> tuple[list[str], Times]:
    """The time of `names`, or another that keeps pace with it if it is unclear or turns back."""
    others = {}
    for name, kind in table.kinds.items():
        is_timed = kind == "number" and (TIME_HINT.search(name) or _CLOCK_NAME.search(name))
        if name not in names + taken and (kind == "date" or is_timed):
            with contextlib.suppress(ValueError):
                other = read_times(table, [name], Settings(day_first=settings.day_first), [])
                if one_way(np.diff(other.values)):
                    others[name] = other

    def instead(times: Times) -> tuple[list[str], Times] | None:
        for name, other in others.items():
            gaps = np.diff(other.values)
            if not (gaps < 0).any() and np.mean(gaps > 0) > 0.9 and _keep_pace(times, other):
                notes.append(
                    f"{times.name!r} is unclear or turns back, and {name!r} keeps its pace."
                )
                return [name], other
        return None

    try:
        times = read_times(table, names, settings, notes)
    except ValueError:
        for first in (True, False) if others else ():
            with contextlib.suppress(ValueError):
                trial = dataclasses.replace(settings, day_first=first)
                if found := instead(read_times(table, names, trial, [])):
                    return found
        raise
    for name, other in others.items() if "header.stamp" not in names[0] else ():
        gaps = np.diff(other.values)
        is_rival = other.origin is not None or is_clock(name, other.values, gaps, times)
        if is_rival and (gaps != 1).any() and _keep_pace(times, other) is False:
            raise ValueError(
                f"it has two clocks, {times.name!r} and {name!r}, which run at different paces: "
                "give the one that times the measurements as --time"
            )
    flags = settings.backwards, settings.time_unit, settings.time_format
    turns_back = (np.diff(times.values) < 0).any() and not any(flags)
    return turns_back and instead(times) or (names, times)
