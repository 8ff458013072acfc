"""A file as the commands use it: times in order, and columns of numbers."""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from . import choice
from .order import in_order
from .settings import Settings, counted, listed
from .table import Table, read_table
from .times import Times, read_times, row_numbers


@dataclasses.dataclass(frozen=True)
class Recording:
    times: Times
    time_columns: list[str]
    lines: np.ndarray  # the number of each row's line in the file
    columns: dict[str, np.ndarray]
    truth: list[tuple[str, np.ndarray]]
    inputs: dict[str, np.ndarray]
    skipped_lines: list[int]
    notes: list[str]


def _remembered(table: Table, names: Sequence[str], flag: str) -> list[str]:
    found = [choice.find(table, name) for name in names]
    if None in found:
        raise ValueError(
            f"the fit was made on {names[found.index(None)]!r}, and there is no such column: "
            f"choose with {flag} from {choice.described(table)}"
        )
    return [name for name in found if name is not None]


def _time_columns(
    table: Table, settings: Settings, taken: list[str], before: Sequence[str] | None
) -> list[str]:
    if settings.time is not None:
        is_none = settings.time.lower() == "none" and settings.time not in table.cells
        return [] if is_none else choice.named(table, "--time", settings.time)
    if before is not None and all(choice.find(table, name) for name in before):
        return _remembered(table, before, "--time")
    return choice.time_columns(table, taken)


def _measurements(table: Table, taken: list[str], notes: list[str]) -> list[str]:
    reasons = {name: choice.unfit(table, name) for name in table.cells if name not in taken}
    left_out = ", ".join(f"{name!r} ({why})" for name, why in reasons.items() if why)
    if all(reasons.values()):
        raise ValueError(
            f"it has no column of measurements{f', only {left_out}' if left_out else ''}. Choose "
            f"with --columns and --time from {choice.described(table)}"
        )
    if left_out:
        notes.append(f"Left out {left_out}; --columns chooses.")
    return [name for name, why in reasons.items() if not why]


def _values(table: Table, name: str, rows: np.ndarray, notes: list[str]) -> np.ndarray:
    values, unreadable = (array[rows] for array in table.numbers(name))
    bad = rows[unreadable]
    example = f" (such as {table.cells[name][bad[0]][:40]!r})" if len(bad) else ""
    if np.isnan(values).all():
        raise ValueError(f"the column {name!r} holds no numbers{example}")
    if len(bad):
        notes.append(
            f"In {name!r}, took {counted(len(bad), 'unreadable cell')}{example} as missing: "
            f"{listed(table.lines[bad])}."
        )
    return values


def _without_copies(name: str, values: np.ndarray, times: Times, notes: list[str]) -> np.ndarray:
    """Count a row that was logged twice once: two readings that always agree imply no noise."""
    seen = np.flatnonzero(~np.isnan(values))
    again = np.diff(times.values[seen]) == 0
    if again.any() and not np.diff(values[seen])[again].any():
        values[seen[1:][again]] = np.nan
        notes.append(f"In {name!r}, a repeated time always repeats the value, which counts once.")
    return values


def _recording(content: bytes, settings: Settings, before: dict[str, Any]) -> Recording:
    notes: list[str] = []
    table = read_table(content, settings, notes)
    columns, truth, inputs = (
        choice.named(table, f"--{flag}", getattr(settings, flag))
        or _remembered(table, before.get(flag, ()), f"--{flag}")
        for flag in ("columns", "truth", "inputs")
    )
    time = _time_columns(table, settings, columns + truth + inputs, before.get("time"))
    columns = columns or _measurements(table, time + truth + inputs, notes)
    for name in set(columns) & set(time + truth):
        raise ValueError(f"{name!r} cannot be both in --columns and in --time or --truth")

    # A row of words, such as a repeated header, has unreadable cells and no number anywhere.
    parsed = [table.numbers(name) for name in table.cells if name in columns + truth + inputs]
    whole = np.any([~np.isnan(values) for values, _ in parsed], 0)
    whole |= ~np.all([unreadable for _, unreadable in parsed], 0) | (len(parsed) == 1)
    if time:
        times = read_times(table, time, settings, notes)
        rows = np.flatnonzero(~np.isnan(times.values))
    else:
        if settings.backwards or settings.time_format or settings.day_first is not None:
            raise ValueError("there is no time column for the flags about times: give --time")
        rows = np.flatnonzero(whole & (table.cells[columns[0]] != columns[0]))
        times = row_numbers(len(table.lines))
    skipped = sorted(table.broken + np.delete(table.lines, rows).tolist())
    if len(skipped) > len(rows):
        raise ValueError(
            f"most of it is broken ({listed(skipped, 5)}): those rows have no time, or another "
            "number of cells than the rest. Check --delimiter and --time"
        )
    if skipped:
        notes.append(f"Skipped {counted(len(skipped), 'broken line')}: {listed(skipped)}.")
    times = times.take(rows) if time else row_numbers(len(rows))
    times, order = in_order(times, table.lines[rows], settings.backwards, notes)
    skipped, rows = sorted(skipped + np.delete(table.lines[rows], order).tolist()), rows[order]
    if repeats := int(np.sum(np.diff(times.values) == 0)):
        notes.append(f"{counted(repeats, 'row')} with the time of the row before.")
    values = {
        name: _values(table, name, rows, notes) for name in dict.fromkeys(columns + truth + inputs)
    }
    for name in inputs:
        if np.isnan(values[name]).any():
            where = listed(table.lines[rows][np.isnan(values[name])])
            raise ValueError(
                f"--inputs must have a value in every row; {name!r} has none at {where}"
            )
    return Recording(
        times.from_first(),
        time,
        table.lines[rows],
        {name: _without_copies(name, values[name], times, notes) for name in columns},
        [(name, values[name]) for name in truth],
        {name: values[name] for name in inputs},
        skipped,
        notes,
    )


def read_recording(
    path: Path, settings: Settings, before: dict[str, Any] | None = None
) -> Recording:
    """Read a file, or standard input for "-".

    `before` has the "time", "columns" and "inputs" of a saved fit, for flags that are not given.
    """
    content = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    try:
        return _recording(content, settings, before or {})
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
