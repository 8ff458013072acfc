"""The table within a file: its names, and its cells as text."""

import dataclasses
import itertools
import re
from collections.abc import Iterator

import numpy as np

from . import header
from .cells import UNCALCULATED, decimal_evidence, is_value, numbers, spread_over, usual_kind
from .layout import Layout, filled, layout_of
from .settings import Settings, listed
from .splitting import Row, delimiter_of, is_comment, sheet_rows, text_rows
from .text import lines_of

# A short text takes 16 bytes in this type, a quarter of a Python string.
TEXT = np.dtypes.StringDType()
_HEAD, _CHUNK = 1_000, 50_000  # rows
_DOTTED_CLOCK = re.compile(r"[012]?\d\.[0-5]\d\.[0-5]\d")
_SUMMARY = re.compile(r"\s*(grand )?(totals?|sum|summe|gesamt|mean|average|mittelwert):?\s*", re.I)


@dataclasses.dataclass
class Table:
    cells: dict[str, np.ndarray]  # by the column's name
    lines: np.ndarray  # the number of each row's line
    broken: list[int]
    decimal: str | None  # as given by the user
    preamble: list[tuple[int, str]]  # the numbered lines above the data

    def __post_init__(self) -> None:
        self._samples = {name: spread_over(c[c != ""], 100) for name, c in self.cells.items()}
        self.kinds = {name: usual_kind(sample) for name, sample in self._samples.items()}
        for name, sample in self._samples.items():
            if self.kinds[name] == "text" and len(set(sample)) <= 3:
                # The sample may have met little but a word for "missing".
                sample += sorted(set(self.cells[name][:20_000].tolist()) - {""})[:30]
                self.kinds[name] = usual_kind(sample)
        dates = [name for name, kind in self.kinds.items() if kind == "date"]
        for name in dates[1:]:  # After a date, 18.00.00 is a time of day.
            if all(
                map(_DOTTED_CLOCK.fullmatch, self._samples[name])
            ) and header.TIME_NAME.fullmatch(name):
                self.cells[name] = np.strings.replace(self.cells[name], ".", ":")
                self.kinds[name] = "clock"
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

    def check_formulas(self, names: list[str]) -> None:
        for name in names:
            if len(lines := self.lines[self.cells[name] == UNCALCULATED]):
                raise ValueError(
                    f"{name!r} has formulas with no stored value, at {listed(lines, 5)}: open and "
                    "save the workbook in a spreadsheet program, or choose others with --columns"
                )

    def numbers(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column's values, and which of its cells are unreadable."""
        if name not in self._numbers:
            self._numbers[name] = numbers(self.cells[name], self.decimal_of(name))
        return self._numbers[name]


def _collect(
    rows: Iterator[Row], layout: Layout, hashes: bool
) -> tuple[list[np.ndarray], np.ndarray, list[int]]:
    width, needed = len(layout.names), layout.needed
    blocks, lines, broken = [], [], []
    while chunk := list(itertools.islice(rows, _CHUNK)):
        kept = []
        for line, cells in chunk:
            if not hashes and cells[0][:1] in "#%/` " and is_comment(cells[0]):
                continue
            if len(cells) != width and len(cells) >= needed and filled(cells) <= width:
                cells = (cells + [""] * width)[:width]
            if len(cells) != width or cells[0] in layout.labels:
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
    delimiter, skip = None, settings.skip or 0
    if content.startswith(b"PK\x03\x04"):
        if settings.delimiter or settings.encoding:
            raise ValueError("it is a workbook, to which --delimiter and --encoding do not apply")
        sheet = sheet_rows(content, settings.sheet, notes)
        sheet = [row for row in sheet if row[0] > skip]
        rows, width = iter(sheet), len(sheet[0][1]) if sheet else 0
    elif settings.sheet is not None:
        raise ValueError("it is not a workbook, so --sheet does not apply")
    else:
        text = lines_of(content, settings.encoding, skip, notes)
        delimiter, width = delimiter_of(text, settings)
        rows = text_rows(text, delimiter, width, notes)
    head = list(itertools.islice(rows, _HEAD))
    # Where most rows of data begin with #, it is part of a label such as #7.
    starts = [cells[0] for _, cells in head if any(map(is_value, cells))][-20:]
    hashes = sum(bool(re.match(r"#\w", start)) for start in starts) > 0.8 * len(starts)
    layout = layout_of(head, width, delimiter == " ", hashes, notes)
    above = [row for row in head if row[0] < layout.start]
    columns, lines, broken = _collect(itertools.chain(head[len(above) :], rows), layout, hashes)
    # Above the data, a line of nothing but numbers is a broken row and not a title.
    broken += [line for line, cells in above if all(map(is_value, cells))]
    for mark in settings.marks:
        if not is_value(mark):
            for column in columns:
                column[column == mark] = ""
    cells = dict(zip(header.distinct(layout.names), columns, strict=True))
    decimal = {"comma": ",", "point": "."}.get(settings.decimal or "")
    preamble = [(line, " ".join(cells)) for line, cells in above]
    return _without_summary(Table(cells, lines, broken, decimal, preamble))
