"""From the cells of the time's columns to `Times`."""

import dataclasses
import re

import numpy as np

from ..cells import kind_of, spread_over, usual_kind
from ..settings import Settings
from ..table import TEXT, Table
from .axis import SECONDS, Times, usual_gap
from .calendar_columns import fraction_unit, joined
from .counts import UNIX_RANGE, doubt_of_unix, packed_clock, unix_unit
from .dates import read_clock, read_dates

_PACKED_DATES = (
    ("%Y%m", 6),
    ("%Y%m%d", 8),
    ("%Y%m%d%H", 10),
    ("%Y%m%d%H%M", 12),
    ("%Y%m%d%H%M%S", 14),
)


def _of_dates(name: str, text: np.ndarray, lines: np.ndarray, settings: Settings) -> Times:
    dates, has_zone = read_dates(text, lines, settings)
    origin = dates[np.argmax(~np.isnat(dates))]
    return Times(name, "date", (dates - origin) / np.timedelta64(1, "s"), text, origin, has_zone)


def _of_stamps(name: str, values: np.ndarray, text: np.ndarray, unit: str) -> Times:
    first, size = values[np.argmax(~np.isnan(values))], round(1 / SECONDS[unit])
    origin = np.datetime64(round(first / size * 1e6), "us")
    kind = f"Unix {unit.replace('u', 'µ')}"
    return Times(name, kind, (values - first) / size, text, origin, True)


def _of_numbers(table: Table, name: str, settings: Settings, notes: list[str]) -> Times:
    values, text = table.numbers(name)[0], table.cells[name]
    sample = spread_over(text[~np.isnan(values)])
    if not all(re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", cell, re.I) for cell in sample) or (
        table.decimal_of(name) == ","
    ):
        text = np.array([f"{value:.15g}" for value in values], TEXT)
    as_they_are = Times(name, "number", values, text)
    if not sample:
        return as_they_are
    is_ros = name == "field.header.stamp" and settings.time_format is None
    if unit := settings.time_unit or ("ns" if is_ros else None):
        is_unix = UNIX_RANGE[0] < np.nanmedian(values) * SECONDS[unit] < UNIX_RANGE[1]
        if is_unix and SECONDS[unit] <= 1 and settings.time_format is None:
            return _of_stamps(name, values, text, unit)
        return Times(name, f"count {unit}", values * SECONDS[unit], text)
    if settings.time_format is not None:
        return as_they_are
    for pattern, digits in _PACKED_DATES:
        if all(len(cell) == digits and re.fullmatch(r"(1[89]|20)\d+", cell) for cell in sample):
            dated = _of_dates(name, text, table.lines, Settings(time_format=pattern))
            is_whole = np.mean(np.isnan(dated.values) == np.isnan(values)) > 0.98
            # Ten digits are also a Unix stamp, which does not leap at the end of a "day".
            leaps = np.nanmax(np.abs(np.diff(values)), initial=0) >= 77
            if is_whole and (digits != 10 or leaps):
                return dated
    if (clock := packed_clock(table, name)) is not None:
        notes.append(f"Read {name!r} as a clock's digits; --time-format number keeps the numbers.")
        return Times(name, "clock", read_clock(clock, notes), text)
    if (unit := unix_unit(values)) is None:
        return as_they_are
    if (doubt := doubt_of_unix(name, values, unit)) is None:
        return _of_stamps(name, values, text, unit)
    gap = usual_gap(np.unique(values[~np.isnan(values)]))
    likely = min(("ms", "us", "ns"), key=lambda unit: abs(np.log(gap * SECONDS[unit] / 0.05)))
    notes.append(
        f"Took {name!r} for a count and not for Unix stamps, since {doubt}. Give its unit: with "
        f"--time-unit {likely} the rows are {gap * SECONDS[likely]:.3g} s apart, and with "
        f"--time-unit {unit} they are Unix stamps."
    )
    return as_they_are


def _with_fraction(whole: Times, name: str, fraction: np.ndarray) -> Times:
    kind = "count s" if whole.kind == "number" else whole.kind
    times = dataclasses.replace(whole, name=name, kind=kind, values=whole.values + fraction)
    known = ~np.isnan(times.values)
    text = np.full(len(known), "", TEXT)
    text[known] = times.take(np.flatnonzero(known)).spelled()
    return dataclasses.replace(times, text=text)


def read_times(table: Table, names: list[str], settings: Settings, notes: list[str]) -> Times:
    name = " ".join(n for n in names if n == names[0] or not re.fullmatch(r"column\d+", n))
    if settings.time_format in (None, "number") and (unit := fraction_unit(table, names)):
        whole = read_times(table, names[:-1], settings, notes)
        return _with_fraction(whole, name, table.numbers(names[-1])[0] * SECONDS[unit])
    text = table.cells[names[0]] if len(names) == 1 else joined(table, names, settings)
    kind = table.kinds[names[0]] if len(names) == 1 else usual_kind(spread_over(text))
    if len(names) == 1 and (settings.time_format or kind) == "number":
        times = _of_numbers(table, name, settings, notes)
    elif settings.time_unit is not None:
        raise ValueError(f"--time-unit is for a column of numbers, and {name!r} is not one")
    elif kind == "clock" and settings.time_format is None:
        times = Times(name, "clock", read_clock(text, notes), text)
    else:
        times = _of_dates(name, text, table.lines, settings)
    unread = np.isnan(times.values) & (text != "")
    # Many well-formed dates that cannot be read are a spelling, and no broken lines.
    spelled = [row for row in np.flatnonzero(unread) if kind_of(text[row]) in ("date", "clock")]
    if unread.sum() >= 0.5 * np.sum(text != "") or len(spelled) > max(3, 0.03 * len(text)):
        row = spelled[0] if spelled else int(np.argmax(unread))
        raise ValueError(
            f"line {table.lines[row]}: cannot read {text[row]!r} in {name!r} as a time. Give its "
            "pattern, as in --time-format '%d.%m.%Y %H:%M', or another column with --time, or "
            "--time none"
        )
    return times
