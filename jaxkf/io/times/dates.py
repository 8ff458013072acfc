"""Dates and times of day in their usual spellings."""

import datetime
import re
import warnings
import zoneinfo
from collections import Counter

import numpy as np

from ..cells import CLOCK, DATE, STAMP, plain, spread_over
from ..settings import Settings

_YEAR_LAST = re.compile(r"(?:[A-Za-z]{3,9},? )?(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d),?(.*)")
_ZONE = re.compile(r".*\d:\d\d.*(?:Z|UTC|GMT|[-+]\d\d:?\d\d)")
_NAMED_ZONE = re.compile(r"(:\d\d(?:[.,]\d+)?(?: ?[AP]M)?) ?([A-Z]{3,4})(?=$| \d{4}$)")
_BEFORE_FRACTION = re.compile(r",(?<=:\d\d,)(?=\d)")
_BEFORE_OFFSET = re.compile(r"(?:GMT|UTC)(?=[-+])")
_ISO_8601 = re.compile(r"\d{4}(?:\d{4}|[-/.]\d\d?[-/.]\d\d?)(?:[T ]\d\d[-+\d:. ]*)?")
_MONTH_AND_YEAR = re.compile(r"([A-Za-z]{3})-(\d\d)")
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


def _full_year(year: str) -> str:
    return year if len(year) == 4 else ("20" if year < "69" else "19") + year


def _unambiguous(text: str, day_first: bool | None) -> str:
    """A spelling that leaves pandas nothing to guess; empty if the text is no date."""
    if match := STAMP.fullmatch(text):
        return "{}-{}-{} {}:{}:{}.{}".format(*match.groups("00"))
    if match := _MONTH_AND_YEAR.fullmatch(text):  # A spreadsheet's Jan-24 is a month.
        return f"1 {match[1]} {_full_year(match[2])}"
    if match := _YEAR_LAST.fullmatch(text):
        if day_first is None:  # a stray one among other spellings
            return ""
        day, month = match.group(1, 3) if day_first else match.group(3, 1)
        return _unambiguous(f"{_full_year(match[4])}-{month:0>2}-{day:0>2}{match[5]}", None)
    if not (DATE.fullmatch(text) or _ISO_8601.fullmatch(text)):
        return ""
    # pandas would drop a fraction after a comma, and take GMT+0100 for an hour behind, as in POSIX.
    return _BEFORE_OFFSET.sub("", _BEFORE_FRACTION.sub(".", text)).replace("_", " ")


def _take_named_zones(texts: list[str]) -> list[str]:
    """Remove names of zones, such as CEST, from the texts and return them."""
    names = [""] * len(texts)
    for row, text in enumerate(texts):
        if match := _NAMED_ZONE.search(text):
            names[row], texts[row] = match[2], text[: match.end(1)] + text[match.end() :]
    return names


def _utc_offsets(names: list[str], year: int, lines: np.ndarray) -> np.ndarray:
    """Each row's offset, in the zones of the tz database that call their seasons by these names."""
    found: Counter[tuple[datetime.timedelta | None, ...]] = Counter()
    used = [name for name in dict.fromkeys(names) if name]
    for zone in map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones())):
        seasons = [datetime.datetime(year, month, 1, tzinfo=zone) for month in (1, 7)]
        offsets = {season.tzname(): season.utcoffset() for season in seasons}
        if set(offsets) == set(used):
            found[tuple(offsets[name] for name in used)] += 1
    if not found:
        raise ValueError(
            f"line {lines[names.index(used[1])]}: the zone changes from {used[0]!r} to "
            f"{used[1]!r}, by an unknown offset. Write zones as in +02:00, or give --time none"
        )
    usual = dict(zip(used, found.most_common(1)[0][0], strict=True))
    return np.array([usual.get(name) for name in names], "timedelta64[us]")


def _take_ends_of_days(texts: list[str]) -> np.ndarray:
    """Turn 24:00 into 00:00, and give the rows that are then a day early."""
    rows = [row for row, text in enumerate(texts) if "24:00" in text and _END_OF_DAY.search(text)]
    for row in rows:
        texts[row] = _END_OF_DAY.sub("00", texts[row])
    return np.array(rows, int)


def read_dates(cells: np.ndarray, lines: np.ndarray, settings: Settings) -> tuple[np.ndarray, bool]:
    """The dates, NaT where unreadable, and whether they had a zone and so are now in UTC."""
    import pandas as pd

    texts, pattern, zones = [plain(cell) for cell in cells], settings.time_format, []
    sample = spread_over(texts) + texts[-1:]
    has_zone = any(map(_ZONE.fullmatch, sample))
    named = {match[2] for text in sample if (match := _NAMED_ZONE.search(text))}
    if named - {"UTC", "GMT"} and (pattern is None or "%Z" in pattern):
        zones, pattern = _take_named_zones(texts), pattern and re.sub(" ?%Z", "", pattern)
        # The offset of a single zone does not matter, and may be unclear (IST, CST).
        has_zone = len(set(zones) - {""}) > 1
    early = _take_ends_of_days(texts)
    if pattern is None:
        day_first = settings.day_first
        if day_first is None and any(map(_YEAR_LAST.fullmatch, spread_over(texts))):
            day_first = _day_is_first(texts, lines)
        texts = [_unambiguous(text, day_first) for text in texts]
    try:
        with warnings.catch_warnings(action="ignore"):
            index = pd.to_datetime(texts, format=pattern or "mixed", errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise ValueError(f"--time-format: {error}") from None
    dates = index.tz_localize(None).to_numpy().astype("datetime64[us]")
    dates[early] += np.timedelta64(1, "D")
    if zones and has_zone and index.notna().any():
        dates -= _utc_offsets(zones, index.mean().year, lines)
    return dates, has_zone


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
