"""A time that is spread over several columns."""

import re

import numpy as np

from .cells import MONTHS, spread_over
from .settings import Settings
from .table import TEXT, Table

CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_QUARTER = re.compile(r"quarter|quartal|trimestre|qtr|q", re.I)
_MONTH = re.compile(r"month|monat|mois|mes|mese|maand|mon?|mm?|column\d+", re.I)


def _month_numbers(cells: np.ndarray) -> np.ndarray:
    numbers = {name: str(number) for number, name in enumerate(MONTHS, 1)}
    return np.array([numbers.get(cell[:3].lower(), "") for cell in cells], TEXT)


def is_month_names(table: Table, name: str) -> bool:
    return table.kinds[name] == "text" and all(
        _month_numbers(np.array(spread_over(table.cells[name])))
    )


def _digits(table: Table, name: str) -> np.ndarray:
    """A column's cells, with 7.0 as 7."""
    cells = table.cells[name]
    if table.kinds[name] != "number":
        return cells
    values = table.numbers(name)[0]
    whole = (values == np.round(values)) & (np.abs(values) < 1e4) & ~np.strings.isdigit(cells)
    return np.where(whole, np.where(whole, values, 0).astype(int).astype(TEXT), cells)


def _months(table: Table, names: list[str], cells: np.ndarray) -> np.ndarray:
    """The second column's cells as months, unless it may be another part of the year."""
    name = names[1]
    if is_month_names(table, name):
        return _month_numbers(cells)
    values = table.numbers(name)[0]
    if _QUARTER.fullmatch(name):
        return np.nan_to_num(3 * values - 2).astype(int).astype(TEXT)
    if _MONTH.fullmatch(name) or np.nanmax(values) == 12:
        return cells
    raise ValueError(
        f"--time: {name!r} does not look like the month of the year in {names[0]!r}. Give the "
        "pattern of the columns with spaces between, as in --time-format '%Y %j' for a day of the "
        "year or '%Y %m' for a month"
    )


def _marked(first: np.ndarray, marks: str, parts: list[np.ndarray]) -> np.ndarray:
    for mark, part in zip(marks, parts, strict=False):
        first = first + mark + np.strings.zfill(part, 2)
    return first


def joined(table: Table, names: list[str], settings: Settings) -> np.ndarray:
    """One text for each row, from a date and a time of day or from year, month and so on."""
    first, *rest = parts = [_digits(table, name) for name in names]
    numeric = [table.kinds[name] == "number" or is_month_names(table, name) for name in names]
    by_parts = settings.time_format is None and all(numeric[1:])
    if by_parts and numeric[0] and len(names) <= len(CALENDAR):
        text = _marked(first, "-- ::", [_months(table, names, rest[0]), *rest[1:]])
        text = text + {2: "-01", 4: ":00"}.get(len(names), "")
    elif by_parts and table.kinds[names[0]] == "date" and len(rest) <= 3:
        text = _marked(first, " ::", rest) + ":00" * (len(rest) == 1)
    else:
        text = first
        for part in rest:
            text = text + " " + part
    return np.where(np.all([part != "" for part in parts], 0), text, "")
