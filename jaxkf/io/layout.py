"""Where a file's data begin, and which of the lines above them name the columns."""

import re
from collections import Counter
from typing import NamedTuple

from . import header
from .cells import is_value, kind_of, spread_over, usual_kind
from .splitting import Row, is_comment

_LONGEST_PREAMBLE = 200  # rows that look like data


class Layout(NamedTuple):
    names: list[str]
    needed: int  # the cells that a row must have
    start: int  # the line where the data begin
    labels: set[str]  # the words that begin the preamble's lines, which a later block may repeat


def filled(cells: list[str]) -> int:
    """The width without empty cells at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


class _Columns:
    """What the rows usually hold."""

    def __init__(self, rows: list[Row], width: int) -> None:
        sample = spread_over([cells for _, cells in rows if any(map(is_value, cells))], 100)
        columns = [[cells[i] for cells in sample] for i in range(width)]
        self.kinds = [usual_kind(column) for column in columns]
        self.valued = [i for i, kind in enumerate(self.kinds) if kind not in ("text", "missing")]
        self._counts = [Counter(column) for column in columns]

    def is_wording(self, cells: list[str]) -> bool:
        return not any(is_value(cells[i]) for i in self.valued if i < len(cells))

    def is_data(self, cells: list[str]) -> bool:
        """A word that a column often has, such as its mark for "missing", may stand in data."""
        return not self.is_wording(cells) and all(
            kind_of(cells[i]) != "text" or self._counts[i][cells[i]] > 2 for i in self.valued
        )


def _end_of_preamble(rows: list[Row], data: list[Row], columns: _Columns) -> int:
    """The last line of settings that look like data, such as "Samples 4000 4000"; else 0.

    They give themselves away by the header that follows, and by a label where data have none.
    """
    end, least = 0, max(len(columns.valued), 2)
    words = [row for row in rows if columns.is_wording(row[1]) and filled(row[1]) >= least]
    labelled = [kind_of(cells[0]) == "text" for _, cells in data]
    for line, cells in words[:_LONGEST_PREAMBLE]:
        count = sum(other < line for other, _ in data)
        if not 0 < count < min(len(data) - 1, _LONGEST_PREAMBLE):
            continue
        is_first_header = line == words[0][0] and any(map(header.TIME_HINT.search, cells))
        if (all(labelled[:count]) and not any(labelled[count : count + 3])) or (
            is_first_header and count <= min(3, len(data) / 4)
        ):
            end = data[count - 1][0]
    return end


def _may_name(row: Row, is_last: bool, spaced: bool) -> bool:
    """Sentences name nothing, and a comment does so only next to the data or with a time in it."""
    cells = row[1]
    if (spaced or is_comment(cells[0])) and header.is_prose(cells, spaced):
        return False
    return is_last or not is_comment(cells[0]) or any(map(header.TIME_HINT.search, cells))


def _short_header(row: Row, needed: int, data: list[Row], spaced: bool) -> list[str] | None:
    """The names in a row of words that has fewer cells than the data."""
    cells = header.respaced(row[1], 0) if spaced else row[1][: filled(row[1])]
    if not 0 < len(cells) < needed or header.is_prose(cells, spaced):
        return None
    if any(kind_of(cell) != "text" for cell in cells):
        return None
    is_timed = bool(header.TIME_HINT.search(cells[0])) and len(cells[0].split()) <= 3
    first = [other[0].strip() for _, other in data[:20]]
    counts_rows = first == [str(k) for k in range(1, len(first) + 1)]
    names_first = header.COUNTER.fullmatch(cells[0]) or (
        is_timed and kind_of(data[0][1][1]) == "number"
    )
    if counts_rows and len(cells) == needed - 1 > 1 and not names_first:
        # R leaves the name off its column of row numbers.
        return None if is_comment(row[1][0]) else ["", *cells]
    if len(cells) == 1:
        return cells if header.TIME_NAME.fullmatch(cells[0]) and not is_comment(row[1][0]) else None
    is_plain = not spaced and not is_comment(row[1][0]) and len(cells) >= needed / 2
    return cells if is_timed or is_plain else None


def layout_of(head: list[Row], width: int, spaced: bool, hashes: bool, notes: list[str]) -> Layout:
    """`hashes` says that a leading # is part of the data, and marks no comment."""
    rows = [row for row in head if hashes or not is_comment(row[1][0])]
    full = [row for row in rows if len(row[1]) >= width >= filled(row[1])]
    columns = _Columns(full, width)
    data = [row for row in full if columns.is_data(row[1])]
    if end := _end_of_preamble(rows, data, columns):
        full = [row for row in full if row[0] > end]
        columns = _Columns(full, width)
        data = [row for row in full if columns.is_data(row[1])]
    if not data:
        raise ValueError("it has no rows of numbers")
    start = data[0][0]
    needed = max(filled(cells[:width]) for line, cells in full if line >= start)
    labels = {cells[0].strip() for line, cells in rows if line < start and end} - {""}
    labels = {label for label in labels if not is_value(label)}

    # Rulers and bare comment marks separate nothing.
    lines = [row for row in head if end < row[0] < start and re.search(r"[^\W_]", "".join(row[1]))]
    if not spaced and needed > 1:  # A comment may keep to spaces, whatever parts the data.
        for i, (line, cells) in enumerate(lines):
            if (
                len(cells) == 1
                and is_comment(cells[0])
                and not header.is_prose(cells[0].split(), True)
            ):
                names = header.respaced(cells[0].split(), needed)
                if len(names) == needed and any(map(header.TIME_HINT.search, names)):
                    lines[i] = line, names
    last = [row[0] for row in lines if not header.is_units(row[1])][-1:]
    lines = [row for row in lines if _may_name(row, [row[0]] >= last, spaced)]
    above = lines
    if spaced:
        above = [(line, header.respaced(cells, width)) for line, cells in above]
        if columns.kinds[:2] == ["date", "clock"]:  # One name may stand over both.
            above = [(n, [c[0], "", *c[1:]] if len(c) == width - 1 else c) for n, c in above]
    above = [row for row in above if (len(row[1]) == width if spaced else len(row[1]) >= needed)]
    words = [row for row in above if columns.is_wording(row[1])]
    plain = {line for line, _ in rows}
    above = [row for row in above if row[0] in plain]
    chosen = header.names_row([row for row in words[-4:] if filled(row[1]) > (needed > 1)])
    if chosen is None and above and filled(above[-1][1]) >= needed:
        # Names such as "time,1,2". But a first row with one bad cell among fractions is data.
        is_named = all(cell.strip().isdigit() for cell in above[-1][1] if is_value(cell))
        chosen = above[-1] if is_named else None
        start = start if is_named else above[-1][0]
    if chosen is None:
        for row in lines:
            if [row[0]] == last and (short := _short_header(row, needed, data, spaced)):
                if len(short) < needed:
                    notes.append(f"Line {row[0]} names only the first {len(short)} columns.")
                return Layout((short + [""] * needed)[:needed], needed, start, labels)
        return Layout([""] * needed, needed, start, labels)
    names = header.joined_names(chosen, words[-4:], max(needed, filled(chosen[1])))
    below = max(row[0] for row in [chosen, *words])
    return Layout(names, needed, min([start, *(n for n, _ in above if n > below)]), labels)
