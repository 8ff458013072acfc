"""Which column is the time, and which are worth filtering."""

import csv
import itertools
from collections.abc import Sequence

import numpy as np

from .calendar_columns import CALENDAR, is_month_names
from .header import OTHER_UNIT, TIME_HINT, TIME_NAME, tidy
from .table import Table

_FEWEST_VALUES = 6  # that every ready model can be fitted to


def find(table: Table, wanted: str) -> str | None:
    """The column of this name; failing that, in another case or without its unit."""
    wanted = tidy(wanted)
    if wanted in table.cells:
        return wanted
    for ends in ([""], [" (", "(", " [", "["]):
        starts = tuple(f"{wanted.casefold()}{end or chr(0)}" for end in ends)
        found = [name for name in table.cells if f"{name.casefold()}\0".startswith(starts)]
        if len(found) == 1:
            return found[0]
    return None


def named(table: Table, flag: str, given: str | None) -> list[str]:
    """The columns that a flag lists, by name or by position from 1."""
    if given is None:
        return []
    names, chosen = list(table.cells), []
    items = (
        [given] if find(table, given) else next(csv.reader([tidy(given)], skipinitialspace=True))
    )
    for item in items or [""]:
        name = find(table, item)
        if name is None and item.strip().isdecimal() and 1 <= int(item) <= len(names):
            name = names[int(item) - 1]
        if name is None:
            raise ValueError(f"{flag}: there is no column {item!r}; it has {described(table)}")
        if name in chosen and flag != "--truth":
            raise ValueError(f"{flag} lists {name!r} twice")
        chosen.append(name)
    return chosen


def described(table: Table) -> str:
    names = [f"{position}: {name!r}" for position, name in enumerate(table.cells, 1)]
    return ", ".join(names[:30]) + (f" and {len(names) - 30} more" if len(names) > 30 else "")


def _gaps(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name)[0]
    return np.diff(values[~np.isnan(values)])


def _one_way(gaps: np.ndarray) -> bool:
    """Whether a column moves in one direction, but for a few resets."""
    rises, falls = np.sum(gaps > 0), np.sum(gaps < 0)
    return bool(max(rises, falls) > 0 and min(rises, falls) <= 0.1 * max(rises, falls))


def _is_even(gaps: np.ndarray, within: float, share: float) -> bool:
    middle = np.median(gaps) if len(gaps) else 0
    return bool(middle != 0 and np.mean(np.abs(gaps - middle) <= within * abs(middle)) >= share)


def time_columns(table: Table, taken: list[str]) -> list[str]:
    """The column or columns that hold the time; none if nothing looks like it."""
    free = [name for name in table.cells if name not in taken]
    dates, clocks, numeric = (
        [name for name in free if table.kinds[name] == kind] for kind in ("date", "clock", "number")
    )
    dates.sort(key=lambda name: not TIME_NAME.fullmatch(name))

    def leading(parts: Sequence[str]) -> list[str]:
        names = (find(table, part) for part in parts)
        usable = [*numeric, *(name for name in free if is_month_names(table, name))]
        return [str(name) for name in itertools.takewhile(usable.__contains__, names)]

    if dates and any(":" in cell for cell in table.cells[dates[0]][:20]):
        return dates[:1]
    if dates or clocks:
        return dates[:1] + (clocks[:1] or leading(CALENDAR[3:]))
    for calendar in (CALENDAR, ("year", "quarter")):
        if len(parts := leading(calendar)) > 1:
            return parts
    exact = [name for name in free if TIME_NAME.fullmatch(name) and table.kinds[name] != "missing"]
    others = numeric if len(numeric) > 1 or taken else []
    first = [n for n in others[:1] if n == next(iter(table.cells)) and not OTHER_UNIT.search(n)]
    for candidates in (
        (name for name in exact if name in numeric and _one_way(_gaps(table, name))),
        (name for name in others if TIME_HINT.search(name) and _one_way(_gaps(table, name))),
        iter(exact),
        (name for name in first if _is_rising(_gaps(table, name))),
        (name for name in others if _is_clockwork(_gaps(table, name))),
    ):
        if (name := next(candidates, None)) is not None:
            return [name]
    return []


def _is_rising(gaps: np.ndarray) -> bool:
    return bool(len(gaps) and np.mean(gaps > 0) > 0.5 and np.mean(gaps < 0) <= 0.02)


def _is_clockwork(gaps: np.ndarray) -> bool:
    return _is_even(gaps, 0.2, 0.8) and bool(np.median(gaps) > 0)


def unfit(table: Table, name: str) -> str | None:
    """Why a column is left out unless it is asked for; None if it is a measurement."""
    kind = table.kinds[name]
    if kind != "number":
        return {"missing": "empty", "text": "text"}.get(kind, "times")
    gaps = _gaps(table, name)
    if not gaps.any():
        return "constant"
    if len(gaps) + 1 < min(_FEWEST_VALUES, len(table.lines) / 2):
        return "too few values"
    if _is_even(gaps, 1e-6, 0.98):
        return "a counter"
    return "times" if TIME_HINT.search(name) and _is_clockwork(gaps) else None
