"""Dates and times of day in their usual spellings."""

import dataclasses
import re
import warnings
from typing import Any

import numpy as np

from ..cells import CLOCK, DATE, STAMP, plain, spread_over
from ..settings import Settings

_YEAR_LAST = re.compile(r"(?:[A-Za-z]{3,9},? )?(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d),?(.*)")
_ZONE = re.compile(r".*\d:\d\d.*(?:Z|UTC|GMT|[-+]\d\d:?\d\d)")
_NAMED_ZONE = re.compile(r"(:\d\d(?:[.,]\d+)?(?: ?[AP]M)?) ?([A-Z]{3,4})(?=$| \d{4}$)")
_HOURS_AHEAD = {
    "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5,
    "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "ACST": 9.5,
    "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
}  # fmt: skip
_END_OF_DAY = re.compile(r"(?<=[ T_])24(?=:00(?::00(?:[.,]0+)?)?(?![:.,\d]))")
DAY = 86_400


def _day_is_first(texts: list[str], lines: np.ndarray) -> bool:
    days = {text.split()[0]: row for row, text in reversed(list(enumerate(texts))) if text}
    found = [(row, match) for day, row in days.items() if (match := _YEAR_LAST.match(day))]
    spreads = [len({match[i] for _, match in found}) for i in (1, 4)]
    if spreads[1] > spreads[0] and all(len(match[4]) == 2 for _, match in found):
        row = min(row for row, _ in found)
        pattern = found[0][1][2].join(["%y", "%m", "%d"])
        raise ValueError(
            f"line {lines[row]}: the date {texts[row]!r} could begin or end with the year: give "
            f"--day-first, --month-first, or a --time-format that begins with {pattern}"
        )
    first, second = (sum(int(match[i]) > 12 for _, match in found) for i in (1, 3))
    if first != second and min(first, second) <= 0.05 * max(first, second):
        return first > second
    unclear = [(row, match) for row, match in found if int(match[1]) != int(match[3])]
    # Nobody puts the month first between points.
    if not unclear or all(match[2] == "." for _, match in found):
        return True
    row = min(row for row, _ in unclear)
    raise ValueError(
        f"line {lines[row]}: the date {texts[row]!r} could have the day or the month first: give "
        "--day-first or --month-first"
    )


def _year_first(text: str, day_first: bool) -> str:
    if not (match := _YEAR_LAST.fullmatch(text)):
        return text
    day, _, month, year, rest = match.groups()
    day, month = (day, month) if day_first else (month, day)
    century = "" if len(year) == 4 else "20" if year < "69" else "19"
    return f"{century}{year}-{month:0>2}-{day:0>2}{rest}"


def _parsed(texts: Any, pattern: str) -> np.ndarray:
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(pd.Index(texts, object), format=pattern, errors="coerce", utc=True)
    return dates.tz_localize(None).to_numpy().astype("datetime64[us]")


def _standard(text: str) -> str:
    if not (match := STAMP.fullmatch(text)):
        return text
    return "{}-{}-{} {}:{}:{}.{}".format(*match.groups("00"))


def _any_spelling(texts: list[str]) -> np.ndarray:
    from pandas.tseries.api import guess_datetime_format

    stamps = filter(STAMP.fullmatch, spread_over(texts))
    if not all(re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:]{2,5}(?:\.|Z|$)", text) for text in stamps):
        texts = [_standard(text) for text in texts]
    dates = _parsed(texts, "ISO8601")
    left = np.array([i for i in np.flatnonzero(np.isnat(dates)) if DATE.fullmatch(texts[i])], int)
    # One pattern for all rows is quick; "mixed" works each row out by itself.
    for pattern in (None, None, None, "mixed"):
        if not len(left):
            break
        rest = [re.sub(r"(:\d\d),(?=\d)", r"\1.", texts[i]).replace("_", " ") for i in left]
        if re.fullmatch(r"[A-Za-z]{3}-\d\d", rest[0]):  # A spreadsheet's Jan-24 is a month.
            pattern = pattern or "%b-%y"
        with warnings.catch_warnings(action="ignore"):
            pattern = pattern or guess_datetime_format(rest[0])
        if pattern is not None and "%d-%m" not in pattern:
            dates[left] = _parsed(rest, pattern)
            left = left[np.isnat(dates[left])]
    return dates


def _take_named_zones(texts: list[str], lines: np.ndarray) -> np.ndarray | None:
    """Remove zones such as CEST, and give the hours that each row is ahead of UTC.

    None if all rows are in one zone, whose offset does not matter and may be unclear (IST, CST).
    """
    zones = [""] * len(texts)
    for row, text in enumerate(texts):
        if match := _NAMED_ZONE.search(text):
            zones[row], texts[row] = match[2], text[: match.end(1)] + text[match.end() :]
    if len(found := set(zones) - {""}) < 2:
        return None
    if unknown := found - set(_HOURS_AHEAD):
        row = min(map(zones.index, unknown))
        raise ValueError(
            f"line {lines[row]}: the zone changes within the file, and the offset of "
            f"{zones[row]!r} is not known. Write it as in +02:00, or give --time none"
        )
    return np.array([_HOURS_AHEAD.get(zone, np.nan) for zone in zones])


def _take_ends_of_days(texts: list[str]) -> np.ndarray:
    """Turn 24:00 into 00:00, and give the rows that are then a day early."""
    rows = [row for row, text in enumerate(texts) if "24:00" in text and _END_OF_DAY.search(text)]
    for row in rows:
        texts[row] = _END_OF_DAY.sub("00", texts[row])
    return np.array(rows, int)


def _dates(texts: list[str], lines: np.ndarray, settings: Settings) -> np.ndarray:
    if settings.time_format is not None:
        try:
            return _parsed(texts, settings.time_format)
        except (ValueError, re.error) as error:
            raise ValueError(f"--time-format: {error}") from None
    day_first = settings.day_first
    if any(map(_YEAR_LAST.fullmatch, spread_over(texts))):
        day_first = _day_is_first(texts, lines) if day_first is None else day_first
        texts = [_year_first(text, day_first) for text in texts]
    else:
        # A stray one among other spellings is not worth a guess.
        texts = ["" if _YEAR_LAST.match(text) else text for text in texts]
    return _any_spelling(texts)


def read_dates(cells: np.ndarray, lines: np.ndarray, settings: Settings) -> tuple[np.ndarray, bool]:
    """The dates, NaT where unreadable, and whether they had a zone and so are now in UTC."""
    texts, pattern, ahead = [plain(cell) for cell in cells], settings.time_format, None
    sample = spread_over(texts) + texts[-1:]
    has_zone = any(map(_ZONE.fullmatch, sample))
    zones = {match[2] for text in sample if (match := _NAMED_ZONE.search(text))}
    if zones - {"UTC", "GMT"} and (pattern is None or "%Z" in pattern):
        ahead = _take_named_zones(texts, lines)
        has_zone = ahead is not None
        settings = dataclasses.replace(
            settings, time_format=pattern and re.sub(" ?%Z", "", pattern)
        )
    early = _take_ends_of_days(texts)
    dates = _dates(texts, lines, settings)
    dates[early] += np.timedelta64(1, "D")
    return dates if ahead is None else dates - ahead * np.timedelta64(3600, "s"), has_zone


def _clock_seconds(cell: str) -> float:
    if not (match := CLOCK.fullmatch(plain(cell))):
        return np.nan
    days, hours, minutes, seconds, fraction, half = match.groups()
    if seconds is None and fraction is not None:  # a stopwatch's 12:34.5
        hours, minutes, seconds = "0", hours, minutes
    hour = int(hours) if half is None else int(hours) % 12 + 12 * (half in "Pp")
    whole = int(days or 0) * DAY + hour * 3600 + int(minutes) * 60 + int(seconds or 0)
    return whole + float(f"0.{fraction or 0}")


def read_clock(cells: np.ndarray, notes: list[str]) -> np.ndarray:
    """Seconds since the first midnight; NaN where unreadable."""
    seconds = np.fromiter(map(_clock_seconds, cells), float, len(cells))
    known = ~np.isnan(seconds)
    midnights = np.diff(seconds[known], prepend=0) < -DAY / 2
    if midnights.any() and seconds[known].max() < DAY:
        seconds[known] += DAY * np.cumsum(midnights)
        notes.append("Where the time of day falls by over 12 hours, a new day was taken to begin.")
    return seconds
