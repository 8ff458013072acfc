"""Telling the columns' names from titles, units and data."""

import re
import unicodedata

from .cells import is_value, kind_of
from .splitting import Row

_TIME_WORDS = (
    "time|times|timestamp|datetime|date|zeit|datum|uhrzeit|zeitstempel|temps|heure|tiempo|fecha|"
    "hora|tempo|tijd|czas|время|дата|час|时间|時間|日期|日時|시간"
)
TIME_NAME = re.compile(rf"(?:{_TIME_WORDS})(?: ?[(\[/].*|_(?:s|ms|us|ns|utc))?", re.I)
_TIME_UNIT = r"(?:[mnuµμ]?s|sec(?:ond)?s?|min|h|d|a)(?![^\W_])"
# A name that ends in a unit which is no time's, such as "T (°C)" or "s/m".
OTHER_UNIT = re.compile(rf"[(\[/] ?(?! |{_TIME_UNIT}[)\]]?$)[^(\[]*$", re.I)
TIME_HINT = re.compile(
    rf"{_TIME_WORDS}|stamp|epoch|elapsed|millis|micros|"
    r"(?<![^\W_])(?:years?|jahr|months?|weeks?|days?|hours?|minutes?|seconds?|secs?)(?![^\W_])|"
    # Without a unit of time, T is as often a temperature, and s a distance.
    rf"^(?:t|ts|ms|us|s)[ _(\[/]+(?:in )?{_TIME_UNIT}|^(?:(?-i:t)|ts|ms|us)(?:$|[ _]\w+$)",
    re.I,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[°%‰].*|.*/.*|deg.*|units?|sec(?:ond)?s?|min|ppm|ppb|rad|rpm|lux|psi|"
    r"[pnuµμmcdhkMG]?(?:[smgVAWNKJLTCFh]|Pa|Hz|bar|Ohm|Wh)|-+"
)


def tidy(name: str) -> str:
    """A name on one line, without characters that a terminal would act on."""
    shown = "".join(c if c.isprintable() else " " for c in unicodedata.normalize("NFC", name))
    return " ".join(shown.split())


def respaced(cells: list[str], width: int) -> list[str]:
    """The names in a header that was split at spaces, with each unit joined to its name again."""
    cells = cells[1:] if cells[:1] in (["#"], ["%"], ["//"]) else cells
    if len(cells) <= width:
        return cells
    names: list[str] = []
    for cell in cells:
        is_open = bool(names) and len(re.findall(r"[(\[]", names[-1])) > len(
            re.findall(r"[)\]]", names[-1])
        )
        if names and (is_open or cell[:1] in "([" or cell.isdigit()):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def is_wording(cells: list[str], valued: list[int]) -> bool:
    """Whether a row has no value in any column of values."""
    return not any(is_value(cells[i]) for i in valued if i < len(cells))


def is_data(cells: list[str], valued: list[int]) -> bool:
    return not is_wording(cells, valued) and all(kind_of(cells[i]) != "text" for i in valued)


def names_row(candidates: list[Row]) -> Row | None:
    """Of the rows of words above the data, the one that names the columns."""

    def rank(row: Row) -> tuple[bool, bool, bool, int, int]:
        cells = [tidy(cell) for cell in row[1] if cell.strip()]
        is_full = len(set(cells)) > len(row[1]) / 2
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
        has_time = any(TIME_NAME.fullmatch(cell) for cell in cells)
        return is_full, has_time, units < len(cells) / 2, len(set(cells)), row[0]

    return max(candidates, key=rank, default=None)


def distinct(names: list[str]) -> list[str]:
    """A name for every column: "column3" where there is none, and "x_2" for a second "x"."""
    found: dict[str, None] = {}
    for position, given in enumerate(names, 1):
        name = tidy(given)
        name = stem = (
            re.sub(r"^(#|//) *(?=.)", "", name) if position == 1 else name
        ) or f"column{position}"
        count = 1
        while name in found:
            count += 1
            name = f"{stem}_{count}"
        found[name] = None
    return list(found)
