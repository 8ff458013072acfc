"""Telling the columns' names from titles, units and data."""

import itertools
import re
import unicodedata
from typing import Any

from .splitting import Row, is_comment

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
    r"yr|mo|dy|hrs?|mn|ft|kts?|knots|mph|n?mi|"
    r"[pnuµμmcdhkMG]?(?:[smgVAWNKJLTCFh]|Pa|Hz|bar|Ohm|Wh)|-+"
)
COUNTER = re.compile(r"[#nik]|no\.?|nr\.?|id|idx|index|row|count|sample|step|frame|scan", re.I)
_SMALL_WORD = re.compile(
    r"\b(?:[Tt]he|[Tt]his|[Tt]hese|[Pp]lease|our|your|is|are|was|were|by|with|of|for|and|at)\b"
)
_HEADING = re.compile(r"\W*(?:columns?|fields?|format) ?: *", re.I)


def tidy(name: str) -> str:
    """A name on one line, without characters that a terminal would act on."""
    shown = "".join(c if c.isprintable() else " " for c in unicodedata.normalize("NFC", name))
    return " ".join(shown.split())


def respaced(cells: list[str], width: int) -> list[str]:
    """The names in a header that was split at spaces, with each unit joined to its name again."""
    cells = cells[1:] if cells[:1] in (["#"], ["%"], ["//"]) else cells
    cells = cells[1:] if cells and _HEADING.fullmatch(cells[0]) else cells
    if len(cells) <= width:
        return cells
    names: list[str] = []
    for cell in cells:
        is_open = bool(names) and len(re.findall(r"[(\[]", names[-1])) > len(
            re.findall(r"[)\]]", names[-1])
        )
        if names and (is_open or cell[:1] in "([" or cell == "#" or cell.isdigit()):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def is_prose(cells: list[str], spaced: bool) -> bool:
    """Whether a row reads as a sentence or a setting, and not as names."""
    if spaced:
        cells = respaced(cells, len(cells))
        return any(_SMALL_WORD.fullmatch(cell) or cell.endswith((":", "=")) for cell in cells)
    return any(
        re.search(r"\w ?[:=] ", cell) or (len(cell.split()) > 3 and _SMALL_WORD.search(cell))
        for cell in [_HEADING.sub("", cells[0]), *cells[1:]]
    )


def is_units(cells: list[str]) -> bool:
    words = [word for cell in cells if (word := tidy(cell).lstrip("# "))]
    return sum(bool(_UNIT.fullmatch(word)) for word in words) >= len(words) / 2 > 0


def names_row(candidates: list[Row]) -> Row | None:
    """Of the rows of words above the data, the one that names the columns."""

    def rank(row: Row) -> tuple[Any, ...]:
        cells = [tidy(cell) for cell in row[1] if cell.strip()]
        is_full = len(set(cells)) > len(row[1]) / 2
        has_time = any(TIME_NAME.fullmatch(cell.lstrip("#% ")) for cell in cells)
        is_plain = not is_comment(row[1][0])
        return is_full, has_time, not is_units(cells), len(set(cells)), is_plain, row[0]

    return max(candidates, key=rank, default=None)


def joined_names(chosen: Row, rows: list[Row], width: int) -> list[str]:
    """The chosen row's names. Where one is empty or repeats, the other rows complete it: paw_x."""
    others = [row for row in rows if row[0] > chosen[0] or any(map(str.strip, row[1][1:]))]
    worded = [row for row in others if not is_units(row[1])]
    given = names = [tidy(cell) for cell in (chosen[1] + [""] * width)[:width]]
    for used in (worded, others):
        by_line = dict(sorted([*used, chosen]))
        grid = [[tidy(cell) for cell in (row + [""] * width)[:width]] for row in by_line.values()]
        for upper, lower in itertools.pairwise(grid):
            for i in range(1, width):  # A group's name stands over its first column alone.
                upper[i] = upper[i] or (upper[i - 1] if lower[i] and lower[i - 1] else "")
        own = grid[list(by_line).index(chosen[0])]
        unclear = [i for i, name in enumerate(own) if not name or own.count(name) > 1]
        repeated = [i for i in unclear if own[i]]
        telling = [row for row in grid if row is own or len({row[i] for i in repeated}) != 1]
        names = list(given)
        for i in unclear:
            parts = (row[i] for row in (telling if own[i] else grid) if row[i])
            names[i] = "_".join(dict.fromkeys(parts))
        if len(set(names) - {""}) == width - names.count(""):
            break
    return names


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
