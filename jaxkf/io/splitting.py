"""From lines of text, or a workbook, to numbered rows of cells."""

import contextlib
import csv
import datetime
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from .cells import UNCALCULATED, is_value, spread_over
from .settings import Settings, listed

Row = tuple[int, list[str]]  # the line's number, counting from 1, and its cells
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " "}
_LONGEST_COMMENT = 5_000  # lines
_EPOCH = datetime.datetime(1904, 1, 1)  # Counted from 1900, days 59 and 60 would be the same.
# Not a spreadsheet's error, such as #N/A or #DIV/0!.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//|```)")


def is_comment(start: str) -> bool:
    """Whether a line that starts so is a comment."""
    return bool(_COMMENT.match(start))


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
    return line.split(None if delimiter == " " else delimiter)


def _digits(cells: Sequence[str]) -> int:
    return sum(character.isdigit() for cell in cells for character in cell)


def _trial(lines: list[str], delimiter: str) -> tuple[int, int]:
    """The usual width of a row, and how many digits in such rows belong to a readable value."""
    explained: Counter[int] = Counter()
    for line in lines:
        cells = split(line, delimiter)
        explained[len(cells)] += _digits([cell for cell in cells[:20] if is_value(cell)])
    return explained.most_common(1)[0][0], explained.total()


def _is_one_number(lines: list[str]) -> bool:
    """Whether lines such as 20,5 hold a decimal comma and not two columns."""
    pairs = [re.fullmatch(r"\s*([-−]?\d+)(?:,(\d+))?\s*", line) for line in lines]
    first = next((i for i, pair in enumerate(pairs) if pair), 0)
    found = [pair for pair in pairs if pair and pair[2]]
    if sum(map(bool, pairs)) < 0.9 * (len(lines) - first) or not found:
        return False
    if first:
        return not any("," in line for line in lines[max(first - 2, 0) : first])
    if any(re.match(r"0\d", pair[2]) for pair in found):
        return True
    for side in (1, 2):
        counts = [int(pair[side].replace("−", "-")) for pair in found]
        if sum(a < b for a, b in itertools.pairwise(counts)) >= 0.9 * (len(counts) - 1):
            return False
    raise ValueError(
        f"{found[0][0].strip()!r} could be two columns or one number: give --delimiter comma "
        "or --decimal comma"
    )


def delimiter_of(lines: list[str], settings: Settings) -> tuple[str, int]:
    """The delimiter under which the most digits make sense, and the usual width under it."""
    filled = [line for line in lines if line.strip()]
    if not filled:
        raise ValueError("it is empty")
    top = [line for line in filled[:_LONGEST_COMMENT] if not is_comment(line)]
    body = top + filled[_LONGEST_COMMENT:] if len(top) > 2 else filled
    sample = body[:30] + spread_over(body[30:], 60)
    declared = re.fullmatch(r'"?sep=(.)"?', filled[0], re.I)
    if chosen := DELIMITERS.get(settings.delimiter or "") or (declared and declared[1]):
        return chosen, _trial(sample, chosen)[0]
    trials = {delimiter: _trial(sample, delimiter) for delimiter in DELIMITERS.values()}
    most = max(score for _, score in trials.values())
    good = [delimiter for delimiter, (_, score) in trials.items() if score >= 0.9 * most]
    best = next((delimiter for delimiter in good if trials[delimiter][0] > 1), good[0])
    if (best, trials[best][0]) == (",", 2) and ";" in good and settings.decimal != "point":
        best = ";" if settings.decimal == "comma" or _is_one_number(sample) else best
    return best, trials[best][0]


def text_rows(lines: list[str], delimiter: str, width: int, notes: list[str]) -> Iterator[Row]:
    end, continued = 0, list[int]()
    for start, line in enumerate(lines):
        if start < end:
            continue
        if line.count('"') % 2 and not is_comment(line):
            rest = (lines[index] for index in range(start, len(lines)))
            reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
            with contextlib.suppress(csv.Error):  # A stray quotation mark spoils only its own line.
                next(reader)
                end = start + reader.line_num
                line = " ".join(lines[start:end])
                continued += range(start + 2, end + 1)
        cells = split(line, delimiter)
        # A lone "" is how a missing value is written in a file of one column.
        if "".join(cells).strip() or (width == 1 and line == '""'):
            yield start + 1, cells
    if continued:
        notes.append(f"A quoted cell goes on from the line before, at {listed(continued)}.")


def _cell_text(cell: Any, epoch: datetime.datetime) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        from openpyxl.utils.datetime import from_excel

        value -= _EPOCH
        # Under a format such as h:mm, an elapsed time past 24 hours also comes as a date.
        if value.days > 3_650 or "y" in cell.number_format.lower():
            value = from_excel(value / datetime.timedelta(1), epoch)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)


def _sheet(content: bytes, book: Any, name: str, epoch: datetime.datetime) -> list[Row]:
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    book[name].reset_dimensions()  # Some programs state them wrongly.
    rows, blanks = [], set()
    for row in book[name].iter_rows():
        rows.append([_cell_text(cell, epoch) for cell in row])
        blanks |= {
            c.coordinate
            for c in row
            if c is not EMPTY_CELL and c.value is None and c.data_type == "n"
        }
    if blanks:  # Only a second reading tells a formula that was never calculated from nothing.
        formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[name]
        formulas.reset_dimensions()
        for cell in itertools.chain.from_iterable(formulas.iter_rows()):
            if cell.data_type == "f" and cell.coordinate in blanks:
                rows[cell.row - 1][cell.column - 1] = UNCALCULATED
    return [row for row in enumerate(rows, 1) if "".join(row[1]).strip()]


def sheet_rows(content: bytes, wanted: str | None, notes: list[str]) -> list[Row]:
    """The rows of the sheet that is wanted, or of the first with a table; all equally wide."""
    import openpyxl

    rows: list[Row] = []
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            epoch, book.epoch = book.epoch, _EPOCH
            names = [sheet.title for sheet in book.worksheets]
            for name in names if wanted is None else set(names) & {wanted}:
                rows = _sheet(content, book, name, epoch)
                if sum(any(map(is_value, row)) for _, row in rows[:200]) > 2:
                    break
    except Exception as error:  # Damage surfaces from zipfile, the XML parser and openpyxl alike.
        raise ValueError(f"it is a zip archive but no readable .xlsx workbook ({error})") from None
    if wanted is not None and wanted not in names:
        raise ValueError(f"--sheet: it has no sheet {wanted!r}, only {', '.join(names)}")
    if wanted is None and len(names) > 1:
        notes.append(f"Read the sheet {name!r} of {', '.join(names)}; --sheet picks another.")
    width = max((len(row) for _, row in rows), default=0)
    for _, row in rows:
        row += [""] * (width - len(row))
    return rows
