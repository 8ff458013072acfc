"""Which column is the time, and which are worth filtering."""

import csv
import itertools
import re

import numpy as np

from .cells import STAMP
from .header import OTHER_UNIT, TIME_HINT, TIME_NAME, tidy
from .table import Table
from .times import Times
from .times import calendar_columns as calendar
from .times.clocks import is_clock
from .times.counts import named_unit, packed_clock
from .tracks import one_way, steps_within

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
    if " " in wanted:  # as in the names that were joined from several rows
        return find(table, wanted.replace(" ", "_"))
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


def _is_even(gaps: np.ndarray, within: float, share: float) -> bool:
    middle = np.median(gaps) if len(gaps) else 0
    return bool(middle != 0 and np.mean(np.abs(gaps - middle) <= within * abs(middle)) >= share)


def _named_parts(table: Table, free: list[str], first: int) -> list[str]:
    """The columns that are named as the parts of a date, from this part on."""
    found: list[str] = []
    for part in range(first, len(calendar.PARTS)):
        names = [n for n in free if n not in found and calendar.PARTS[part][0].fullmatch(n)]
        names = [name for name in names if calendar.is_part(table, name, part)]
        # MM is a month or a minute by its place, and mm may be rain.
        after = free.index(found[-1]) + 1 if found else 0
        is_clear = [n for n in names if n.lower() != "mm" or part == 1 or free.index(n) == after]
        if not is_clear:
            break
        found.append(is_clear[0])
    return found


def _unnamed_parts(table: Table, free: list[str], labels: np.ndarray | None) -> list[str]:
    """A year, a month and so on side by side, as far as is needed to tell the rows apart."""
    for start, year in enumerate(free[:-1]):
        if not calendar.is_part(table, year, 0) or np.nanmin(table.numbers(year)[0]) < 1700:
            continue
        key = table.numbers(year)[0]
        for part, name in enumerate(free[start + 1 : start + len(calendar.PARTS)], 1):
            is_unnamed = re.fullmatch(r"column\d+", name) and table.kinds[name] == "number"
            if not is_unnamed or not calendar.is_part(table, name, part):
                break
            values = table.numbers(name)[0]
            if part == 1 and np.nanmax(key) > np.nanmin(key) and np.nanmax(values) < 12:
                break
            key = 100 * key + values
            gaps = steps_within(key, labels)
            if one_way(gaps) and np.mean(gaps == 0) < 0.1:
                return free[start : start + part + 1]
    return []


def _whole_time(table: Table, free: list[str], alone: bool, labels: np.ndarray | None) -> list[str]:
    dates, clocks, numeric = (
        [name for name in free if table.kinds[name] == kind] for kind in ("date", "clock", "number")
    )
    dates.sort(key=lambda name: not TIME_NAME.fullmatch(name))
    if dates and any(":" in c or STAMP.fullmatch(c) for c in table.cells[dates[0]][:20]):
        return dates[:1]

    def gaps(name: str) -> np.ndarray:
        return steps_within(table.numbers(name)[0], labels)

    def time_of_day(date: list[str]) -> list[str]:
        after = [name for name in numeric if name not in date]
        digits = (n for n in after if _is_digits_of_day(table, n, date[-1]))
        return clocks[:1] or _named_parts(table, after, 3) or [*digits][:1]

    if dates:
        return dates[:1] + time_of_day(dates[:1])
    for name in numeric:
        if calendar.is_packed_date(table, name) and (rest := time_of_day([name])):
            return [name, *rest]
    parts = _named_parts(table, free, 0)
    if len(parts) == 1 and (days := [*filter(calendar.DAY_OF_YEAR.fullmatch, numeric)]):
        return [*parts, days[0], *time_of_day([*parts, days[0]])]
    if clocks:
        return clocks[:1]
    if len(parts) == 1 and (quarter := find(table, "quarter")) in numeric:
        return [*parts, str(quarter)]
    if len(parts) > 1:
        return parts
    if len(parts := _named_parts(table, free, 3)) > 1 and not any(map(TIME_NAME.fullmatch, free)):
        return parts
    exact = [name for name in free if TIME_NAME.fullmatch(name) and table.kinds[name] != "missing"]
    others = numeric if len(numeric) > 1 or not alone else []
    first = [n for n in others[:1] if n == next(iter(table.cells)) and not OTHER_UNIT.search(n)]
    for candidates in (
        ([name] for name in exact if name in numeric and one_way(gaps(name))),
        ([name] for name in others if TIME_HINT.search(name) and one_way(gaps(name))),
        ([name] for name in exact),
        filter(None, [_unnamed_parts(table, free, labels)]),
        ([name] for name in first if _is_rising(gaps(name))),
        ([name] for name in others if _is_clockwork(gaps(name))),
        ([name] for name in others if "hhmm" in name.lower()),
    ):
        if (names := next(candidates, None)) is not None:
            return names
    return []


def _is_digits_of_day(table: Table, name: str, date: str) -> bool:
    """Whether a column beside dates that repeat holds their hhmmss or hhmm."""
    days = table.cells[date]
    if np.mean(days[1:] == days[:-1]) < 0.3 if len(days) > 1 else True:
        return False
    is_named = bool(TIME_NAME.fullmatch(name)) and not calendar.is_part(table, name, 3)
    return packed_clock(table, name, beside_date=is_named) is not None


def _is_fraction(table: Table, whole: list[str], name: str) -> bool:
    """Whether a column goes on where `whole` stops at the second."""
    if name in whole or named_unit(name) is None:
        return False
    if calendar.fraction_unit(table, [*whole, name]) is None:
        return False
    cells, values = table.cells[whole[-1]], table.numbers(name)[0]
    if table.kinds[whole[-1]] == "number" and np.any(table.numbers(whole[-1])[0] % 1 > 0):
        return False
    steps = np.diff(values)[cells[1:] == cells[:-1]]
    if len(steps) > 1:
        return one_way(steps) and not one_way(np.diff(values)) or calendar.counts_seconds(whole[-1])
    return calendar.counts_seconds(whole[-1]) and named_unit(name) != "ms"


def time_columns(table: Table, taken: list[str], labels: np.ndarray | None = None) -> list[str]:
    """The column or columns that hold the time; none if nothing looks like it.

    `labels` has each row's track, if there are several.
    """
    free = [name for name in table.cells if name not in taken]
    whole = _whole_time(table, free, not taken, labels)
    # In a log from ROS, the other time is when a message arrived.
    stamps = [n for n in free if "header.stamp" in n and table.kinds[n] == "number"]
    if stamps and (np.diff(table.numbers(stamps[0])[0]) > 0).any():
        whole = stamps[:1]
    pairs = [pair for pair in _second_pairs(table) if not set(pair) & set(taken)]
    # In a log of under a second, the fraction alone looks like the time.
    if pairs and (not whole or whole[0] in pairs[0]):
        return pairs[0]
    return whole + [name for name in free if whole and _is_fraction(table, whole, name)][:1]


def _second_pairs(table: Table) -> list[list[str]]:
    """Neighbours such as secs and nsecs."""
    return [
        [whole, part]
        for pair in itertools.pairwise(table.cells)
        for whole, part in (pair, pair[::-1])
        if calendar.counts_seconds(whole)
        and table.kinds[whole] == "number"
        and _is_fraction(table, [whole], part)
    ]


def _is_rising(gaps: np.ndarray) -> bool:
    return bool(len(gaps) and np.mean(gaps > 0) > 0.5 and np.mean(gaps < 0) <= 0.02)


def _is_clockwork(gaps: np.ndarray) -> bool:
    return _is_even(gaps, 0.2, 0.8) and bool(np.median(gaps) > 0)


def _is_side_note(table: Table, name: str) -> bool:
    """Whether a column holds settings: only in the top rows, each beside a label of its own."""
    names = list(table.cells)
    before = names[max(names.index(name) - 1, 0)]
    rows = np.flatnonzero(table.cells[name] != "")
    if table.kinds[before] != "text" or rows[-1] >= min(0.8 * len(table.lines), 100):
        return False
    labels = table.cells[before]
    return len(set(labels[rows].tolist()) - {""}) == len(rows) and labels[-1] == ""


def _is_decimal_year(values: np.ndarray, times: Times) -> bool:
    if times.origin is None:
        return False
    years = 1970 + (times.origin.astype(np.int64) / 1e6 + times.values) / 31_556_952
    return bool(np.mean(np.abs(values - years) < 0.1) > 0.9)


def unfit(table: Table, name: str, times: Times, labels: np.ndarray | None) -> str | None:
    """Why a column is left out unless it is asked for; None if it is a measurement."""
    kind = table.kinds[name]
    if kind != "number":
        return {"missing": "empty", "text": "text"}.get(kind, "times")
    values = table.numbers(name)[0]
    gaps = steps_within(values, labels)
    if not gaps.any():
        return "constant"
    if _is_side_note(table, name):
        return "settings"
    if len(gaps) + 1 < min(_FEWEST_VALUES, len(table.lines) / 2):
        return "too few values"
    if _is_even(gaps, 1e-6, 0.98):
        return "a counter"
    if any(name in pair for pair in _second_pairs(table)) or _is_decimal_year(values, times):
        return "times"
    is_stamp = is_clock(name, values, gaps, times)
    return "times" if is_stamp or (TIME_HINT.search(name) and _is_clockwork(gaps)) else None
