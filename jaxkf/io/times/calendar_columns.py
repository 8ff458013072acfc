"""A time that is spread over several columns."""

import re

import numpy as np

from ..cells import MONTHS, spread_over
from ..settings import Settings
from ..table import TEXT, Table
from .axis import SECONDS
from .counts import named_unit, packed_clock

# The names of each part of a date, with its least and greatest value.
PARTS = [
    (re.compile(rf"[#%]?(?:{names})(?: ?[(\[].*)?", re.I), least, greatest)
    for names, least, greatest in (
        ("year|yyyy|yy|yr|jahr|année|año|ano", 0, 2200),
        ("month|mm|mo|mon|mn|monat|mois|mes", 1, 12),
        ("day|dd|dy|da|tag|jour|día|dia", 1, 31),
        ("hours?|hh|hr|stunde|heure|hora", 0, 24),
        ("minutes?|mm|mn|mi|min|minuto|mm_2", 0, 59),
        ("seconds?|ss|secs?|sekunde|seconde|segundo", 0, 61),
    )
]
DAY_OF_YEAR = re.compile(r"doy|yday|jday|day[ _]?of[ _]?year|julian[ _]?day", re.I)
_WHOLE_SECONDS = re.compile(r"(?<![^\W_])(?:s|secs?|seconds?)\W?$", re.I)
_QUARTER = re.compile(r"quarter|quartal|trimestre|qtr|q", re.I)
_MONTH = re.compile(r"month|monat|mois|mes|mese|maand|mon?|mm?|column\d+", re.I)


def _month_numbers(cells: np.ndarray) -> np.ndarray:
    numbers = {name: str(number) for number, name in enumerate(MONTHS, 1)}
    return np.array([numbers.get(cell[:3].lower(), "") for cell in cells], TEXT)


def is_month_names(table: Table, name: str) -> bool:
    return table.kinds[name] == "text" and all(
        _month_numbers(np.array(spread_over(table.cells[name])))
    )


def is_part(table: Table, name: str, part: int) -> bool:
    """Whether a column's values could be this one of `PARTS`."""
    if table.kinds[name] != "number":
        return part == 1 and is_month_names(table, name)
    values = table.numbers(name)[0]
    values, (_, least, greatest) = values[~np.isnan(values)], PARTS[part]
    fits = (least <= values) & (values <= greatest) & ((values % 1 == 0) | (part == 5))
    return bool(len(values) and fits.mean() > 0.95)


def is_packed_date(table: Table, name: str) -> bool:
    cells = spread_over(table.cells[name][table.cells[name] != ""], 30)
    pattern = r"(?:19|20)\d\d(?:0\d|1[012])[0-3]\d"
    return bool(cells) and all(re.fullmatch(pattern, cell) for cell in cells)


def counts_seconds(name: str) -> bool:
    return bool(_WHOLE_SECONDS.search(name)) and named_unit(name) is None


def fraction_unit(table: Table, names: list[str]) -> str | None:
    """The unit of the last column, if it holds the part of a second that the others leave."""
    if len(names) < 2 or table.kinds[names[-1]] != "number":
        return None
    values, unit = table.numbers(names[-1])[0], named_unit(names[-1])
    values = values[~np.isnan(values)]
    if not len(values) or values.min() < 0 or (values % 1).any():
        return None
    unit = unit or ("ns" if values.max() >= 1e6 else None)
    return unit if unit is not None and values.max() * SECONDS[unit] < 1 else None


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
    if _MONTH.fullmatch(name) or PARTS[1][0].fullmatch(name) or np.nanmax(values) == 12:
        return cells
    raise ValueError(
        f"--time: {name!r} does not look like the month of the year in {names[0]!r}. Give the "
        "pattern of the columns with spaces between, as in --time-format '%Y %j' for a day of the "
        "year or '%Y %m' for a month"
    )


def _marked(first: np.ndarray, marks: str, parts: list[np.ndarray]) -> np.ndarray:
    for mark, part in zip(marks, parts, strict=False):
        part = np.strings.replace(part, ",", ".")
        first = (
            first
            + mark
            + np.where(np.strings.find(part, ".") == 1, "0" + part, np.strings.zfill(part, 2))
        )
    return first


def _days(years: np.ndarray, days: np.ndarray) -> np.ndarray:
    known = (np.abs(years - 2000) < 1000) & (np.abs(days - 183.5) < 183)
    years, days = (np.where(known, part, 1).astype(int) for part in (years, days))
    dates = (years - 1970).astype("datetime64[Y]") + (days - 1).astype("timedelta64[D]")
    return np.where(known, dates.astype(str).astype(TEXT), "")


def joined(table: Table, names: list[str], settings: Settings) -> np.ndarray:
    """One text for each row, from a date and a time of day or from year, month and so on."""
    parts = [_digits(table, name) for name in names]
    numeric = [table.kinds[name] == "number" or is_month_names(table, name) for name in names]
    is_dated = table.kinds[names[0]] == "date"
    if settings.time_format is None and all(numeric) and PARTS[3][0].fullmatch(names[0]):
        return np.where(np.all([p != "" for p in parts], 0), _marked(parts[0], "::", parts[1:]), "")
    if settings.time_format is None:
        if is_packed_date(table, names[0]):
            dashed = [f"{cell[:4]}-{cell[4:6]}-{cell[6:]}" if cell else "" for cell in parts[0]]
            parts[0], is_dated = np.array(dashed, TEXT), True
        elif numeric[0] and numeric[1] and DAY_OF_YEAR.fullmatch(names[1]):
            parts[:2] = [_days(*(table.numbers(name)[0] for name in names[:2]))]
            is_dated = True
        elif numeric[0] and is_part(table, names[0], 0):
            short, year = np.strings.str_len(parts[0]) <= 2, np.strings.zfill(parts[0], 2)
            full = np.where(year < "69", "20", "19").astype(TEXT) + year
            parts[0] = np.where(short & (parts[0] != ""), full, parts[0])
        may_be_clock = is_dated and len(parts) == 2 and not is_part(table, names[-1], 3)
        if may_be_clock and (clock := packed_clock(table, names[-1], beside_date=True)) is not None:
            parts[1], numeric[-1] = clock, False
    first, *rest = parts
    by_parts = settings.time_format is None and all(numeric[1:])
    if by_parts and is_dated and len(rest) <= 3:
        text = _marked(first, " ::", rest) + ":00" * (len(rest) == 1)
    elif by_parts and numeric[0] and len(names) <= len(PARTS):
        text = _marked(first, "-- ::", [_months(table, names, rest[0]), *rest[1:]])
        text = text + {2: "-01", 4: ":00"}.get(len(names), "")
    else:
        text = first
        for part in rest:
            text = text + " " + part
    return np.where(np.all([part != "" for part in parts], 0), text, "")
