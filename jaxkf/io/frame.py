"""`kf.read`: the command line's reader, for Python."""

import csv
import io
import logging
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np

from .recording import Recording, recording_of
from .settings import Settings
from .splitting import DELIMITERS
from .times import SECONDS
from .times.order import CURES

Names = str | int | Sequence[str | int]
_CHOICES: dict[str, Any] = {
    "time_unit": SECONDS,
    "day_first": (True, False),
    "backwards": CURES,
    "delimiter": DELIMITERS,
    "decimal": ("point", "comma"),
}
_WORDS = "|".join(["none", "number", "point", *SECONDS, *CURES, *DELIMITERS])
_FLAG = re.compile(
    rf"(?<![\w'-])--([a-z][a-z-]*)(?: ('[^']*'|(?:{_WORDS}|-?\d[\d.,e+-]*\d|-?\d)\b))?"
)


def _as_arguments(message: str) -> str:
    """A message that names flags, with this function's arguments in their place."""

    def argument(match: re.Match[str]) -> str:
        if match[1].endswith("-first"):
            return f"`day_first={match[1] == 'day-first'}`"
        value = "" if match[2] is None else f"={match[2].strip(chr(39))!r}"
        return f"`{match[1].replace('-', '_')}{value}`"

    return _FLAG.sub(argument, message)


def _as_flag(items: Any) -> str | None:
    if items is None or isinstance(items, str):
        return items
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(items if np.iterable(items) else [items])
    return line.getvalue()


def _frame(recording: Recording) -> Any:
    import pandas as pd

    times = recording.times
    if times.origin is not None:
        index = times.index
    else:
        index = pd.Index(times.values.astype(int) if times.kind == "row" else times.values)
    ids = {name: cells.tolist() for name, cells in recording.ids.items()}
    for name, cells in ids.items():
        if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", cell) for cell in set(cells)):
            ids[name] = list(map(int, cells))
    frame = pd.DataFrame(ids | recording.columns, index.rename(times.name))
    frame.attrs["notes"] = [_as_arguments(note) for note in recording.notes]
    return frame


def read(
    path: str | PathLike[str] | IO[Any],
    *,
    time: Names | None = None,
    columns: Names | None = None,
    by: Names | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    skip: int = 0,
    time_unit: str | None = None,
    time_format: str | None = None,
    day_first: bool | None = None,
    backwards: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read a log or a spreadsheet as the `jaxkf` command does, into a pandas DataFrame.

    The index is the time: dates where the file has dates or Unix stamps, seconds for a time of
    day, and otherwise the file's numbers or the row's. Pass it to the verbs as `times=`. The
    columns are the measurements, as floats with NaN where a value is missing, after the id if the
    file holds several tracks. What was skipped, left out or taken as missing is logged as a warning
    of the logger "jaxkf", and kept in `attrs["notes"]`. Where a file can be read in two ways, a
    `ValueError` names the argument that settles it.

    Args:
        path: A table as text or .xlsx, or an open file.
        time: The column or columns of the time, by name or by position from 1; "none" for none.
        columns: The columns to return. By default all that hold measurements.
        by: The column or columns that tell tracks apart; "none" for one track.
        missing: Numbers and words that mean "missing". A code that no sensor could mean, such as
            -9999 among values near 50, is found without it, unless it lists "none".
        skip: How many lines to ignore at the top.
        time_unit: "ns", "us", "ms", "s", "min", "h" or "d": turns a time in numbers into seconds.
        time_format: The dates' pattern, such as "%d.%m.%Y"; "number" for times that are no dates.
        day_first: Whether 01/02/2024 is in February.
        backwards: Where time runs backwards, whether to "sort", "skip" or "continue".
        delimiter: "comma", "semicolon", "tab", "bar" or "space", or that character.
        decimal: "point" or "comma", or that character.
        encoding: The text's encoding.
        sheet: The name of a workbook's sheet.
    """
    marks = {mark: name for name, mark in DELIMITERS.items()} | {".": "point"}
    settings = Settings(
        time=_as_flag(time),
        columns=_as_flag(columns),
        by=_as_flag(by),
        missing=_as_flag(missing),
        skip=skip,
        time_unit=time_unit,
        time_format=time_format,
        day_first=day_first,
        backwards=backwards,
        delimiter=marks.get(delimiter or "", delimiter),
        decimal=marks.get(decimal or "", decimal),
        encoding=encoding,
        sheet=sheet,
    )
    for name, choices in _CHOICES.items():
        if (given := getattr(settings, name)) is not None and given not in choices:
            listing = ", ".join(map(repr, choices))
            raise ValueError(f"`{name}` must be one of {listing}; got {given!r}")
    if not isinstance(skip, int | np.integer) or skip < 0:
        raise ValueError(f"`skip` must be a number of lines, got {skip!r}")
    if isinstance(path, str | PathLike):
        source, content = str(path), Path(path).read_bytes()
    elif hasattr(path, "read"):
        source, content = getattr(path, "name", "the file"), path.read()
    else:
        raise TypeError(f"`path` must be a file's name or an open file, got {type(path).__name__}")
    try:
        frame = _frame(
            recording_of(
                content.encode() if isinstance(content, str) else content, settings, as_written=True
            )
        )
    except ValueError as error:
        raise ValueError(f"{source}: {_as_arguments(str(error))}") from None
    for note in frame.attrs["notes"]:
        logging.getLogger("jaxkf").warning("%s: %s", source, note)
    return frame
