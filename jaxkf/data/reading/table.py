"""The table within a file: its names, and its cells as text."""

import dataclasses
import itertools
import re
from collections.abc import Iterator

import numpy as np

from . import header
from .cells import decimal_evidence, is_value, numbers, spread_over, usual_kind
from .settings import Settings
from .splitting import Row, delimiter_of, sheet_rows, text_rows
from .text import lines_of

# A short text takes 16 bytes in this type, a quarter of a Python string.
TEXT = np.dtypes.StringDType()
_HEAD, _CHUNK = 1_000, 50_000  # rows
_SUMMARY = re.compile(r"\s*(grand )?(totals?|sum|summe|gesamt|mean|average|mittelwert):?\s*", re.I)


@dataclasses.dataclass
class Table:
    cells: dict[str, np.ndarray]  # by the column's name
    lines: np.ndarray  # the number of each row's line
    broken: list[int]
    decimal: str | None  # as given by the user

    def __post_init__(self) -> None:
        self._samples = {name: spread_over(c[c != ""], 100) for name, c in self.cells.items()}
        self.kinds = {name: usual_kind(sample) for name, sample in self._samples.items()}
        self._numbers: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def decimal_of(self, name: str) -> str:
        """The column's decimal mark: by its own cells, or else by those of the whole table."""
        if self.decimal is not None:
            return self.decimal
        votes = own = decimal_evidence(spread_over(self.cells[name], 1_000))
        if not (own["."] or own[","]):
            if not any(re.search("[.,]", cell) for cell in self._samples[name]):
                return "."
            votes = decimal_evidence([c for sample in self._samples.values() for c in sample])
        if votes["."] or votes[","] or not own["?"]:
            return "," if votes[","] > votes["."] else "."
        row = int(np.argmax(np.strings.find(self.cells[name], ",") >= 0))
        raise ValueError(
            f"line {self.lines[row]}: the comma in {self.cells[name][row]!r} could be a decimal "
            "mark or group thousands: give --decimal comma or --decimal point"
        )

    def numbers(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column's values, and which of its cells are unreadable."""
        if name not in self._numbers:
            self._numbers[name] = numbers(self.cells[name], self.decimal_of(name))
        return self._numbers[name]


def _filled(cells: list[str]) -> int:
    """The width without empty cells at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def _layout(head: list[Row], width: int, spaced: bool) -> tuple[list[str], int, int]:
    """The names, the number of cells that a row needs, and the line where the data begin."""
    full = [row for row in head if len(row[1]) >= width >= _filled(row[1])]
    sample = spread_over([cells for _, cells in full if any(map(is_value, cells))], 100)
    kinds = [usual_kind(cells[i] for cells in sample) for i in range(width)]
    valued = [i for i, kind in enumerate(kinds) if kind not in ("text", "missing")]
    start = next((line for line, cells in full if header.is_data(cells, valued)), None)
    if start is None:
        raise ValueError("it has no rows of numbers")
    needed = max(_filled(cells[:width]) for line, cells in full if line >= start)

    above = [row for row in head if row[0] < start]
    if spaced:
        above = [(line, header.respaced(cells, width)) for line, cells in above]
        if kinds[:2] == ["date", "clock"]:  # One name may stand over both.
            above = [(n, [c[0], "", *c[1:]] if len(c) == width - 1 else c) for n, c in above]
    above = [row for row in above if (len(row[1]) == width if spaced else len(row[1]) >= needed)]
    words = [row for row in above if header.is_wording(row[1], valued)]
    chosen = header.names_row([row for row in words[-4:] if _filled(row[1]) > (needed > 1)])
    if chosen is None and above and _filled(above[-1][1]) >= needed:
        # Names such as "time,1,2". But a first row with one bad cell among fractions is data.
        is_named = all(cell.strip().isdigit() for cell in above[-1][1] if is_value(cell))
        chosen = above[-1] if is_named else None
        start = start if is_named else above[-1][0]
    if chosen is None:
        return [""] * needed, needed, start
    names = (chosen[1] + [""] * needed)[: max(needed, _filled(chosen[1]))]
    last = max(row[0] for row in [chosen, *words])
    return names, needed, min([start, *(line for line, _ in above if line > last)])


def _collect(
    rows: Iterator[Row], width: int, needed: int
) -> tuple[list[np.ndarray], np.ndarray, list[int]]:
    blocks, lines, broken = [], [], []
    while chunk := list(itertools.islice(rows, _CHUNK)):
        kept = []
        for line, cells in chunk:
            if len(cells) != width and len(cells) >= needed and _filled(cells) <= width:
                cells = (cells + [""] * width)[:width]
            if len(cells) != width or cells[0].startswith(("# ", "//", "```")):
                broken.append(line)
            else:
                kept.append(cells)
                lines.append(line)
        blocks.append(np.strings.strip(np.array(kept, TEXT).reshape(-1, width)))
    columns = [np.concatenate([block[:, i] for block in blocks]) for i in range(width)]
    return columns, np.array(lines), broken


def _without_summary(table: Table) -> Table:
    """The table without the totals and averages that spreadsheets have below the data."""
    keep = np.ones(len(table.lines), bool)
    for cells in table.cells.values():
        found = [i for i in range(len(cells))[-5:] if _SUMMARY.fullmatch(cells[i])]
        if found and not any(map(_SUMMARY.fullmatch, cells[:-5][:100])):
            keep[found] = False
    if keep.all():
        return table
    return dataclasses.replace(
        table,
        cells={name: cells[keep] for name, cells in table.cells.items()},
        lines=table.lines[keep],
        broken=table.broken + table.lines[~keep].tolist(),
    )


def read_table(content: bytes, settings: Settings, notes: list[str]) -> Table:
    delimiter = None
    if content.startswith(b"PK\x03\x04"):
        if settings.delimiter or settings.encoding:
            raise ValueError("it is a workbook, to which --delimiter and --encoding do not apply")
        sheet = sheet_rows(content, settings.sheet, notes)
        rows, width = iter(sheet), len(sheet[0][1]) if sheet else 0
    elif settings.sheet is not None:
        raise ValueError("it is not a workbook, so --sheet does not apply")
    else:
        text = lines_of(content, settings.encoding, notes)
        delimiter, width = delimiter_of(text, settings)
        rows = text_rows(text, delimiter, width)
    head = list(itertools.islice(rows, _HEAD))
    names, needed, start = _layout(head, width, delimiter == " ")
    data = itertools.chain((row for row in head if row[0] >= start), rows)
    columns, lines, broken = _collect(data, len(names), needed)
    # Above the data, a line of nothing but numbers is a broken row and not a title.
    broken += [n for n, cells in head if n < start and all(map(is_value, cells))]
    cells = dict(zip(header.distinct(names), columns, strict=True))
    decimal = {"comma": ",", "point": "."}.get(settings.decimal or "")
    return _without_summary(Table(cells, lines, broken, decimal))
