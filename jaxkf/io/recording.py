"""A file as the commands use it: times in order, and columns of numbers."""

import dataclasses
import functools
import itertools
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from . import choice, tracks
from .meaning.angles import Circle
from .meaning.cleaning import Cleaner
from .settings import Settings, counted, listed
from .table import TEXT, Table, read_table
from .times import Times, row_numbers
from .times.clocks import sound_clock
from .times.order import in_order
from .times.parsing import read_times
from .times.stated import stated_spacing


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
    ids: dict[str, np.ndarray]  # the cells of the columns that tell tracks apart
    tracks: list[np.ndarray]  # the rows of each, in the order of time; without ids, all rows
    angles: dict[str, Circle]  # the columns that were unwrapped
    rotations: list[list[str]]  # columns that together have length 1

    @functools.cached_property
    def labels(self) -> list[str]:
        """Each track's id."""
        return [", ".join(cells[rows[0]] for cells in self.ids.values()) for rows in self.tracks]

    def only(self, labels: Sequence[str] | None) -> "Recording":
        """With only these tracks, or all for None. Rows keep their places; the others' are NaN."""
        if labels is None:
            return self
        tracks = [*itertools.compress(self.tracks, np.isin(self.labels, labels))]
        is_own = np.isin(np.arange(len(self.lines)), np.concatenate(tracks))
        columns = {name: np.where(is_own, ys, np.nan) for name, ys in self.columns.items()}
        return dataclasses.replace(self, tracks=tracks, columns=columns)

    @property
    def end_to_end(self) -> np.ndarray:
        """Times with the gaps of all tracks, and none between them."""
        if not self.ids:
            return self.times.values
        gaps = [
            np.diff(self.times.values[rows], prepend=self.times.values[rows[0]])
            for rows in self.tracks
        ]
        return np.cumsum(np.concatenate(gaps))


def _remembered(table: Table, names: Sequence[str], flag: str) -> list[str]:
    found = [choice.find(table, name) for name in names]
    if None in found:
        raise ValueError(
            f"the fit was made on {names[found.index(None)]!r}, and there is no such column: "
            f"choose with {flag} from {choice.described(table)}"
        )
    return [name for name in found if name is not None]


def _given(
    table: Table, flag: str, given: str | None, before: Sequence[str] | None
) -> list[str] | None:
    """The columns of a flag that may be "none", or else of the saved fit; None if it is open."""
    if given is not None:
        is_none = given.lower() == "none" and given not in table.cells
        return [] if is_none else choice.named(table, flag, given)
    if before is not None and all(choice.find(table, name) for name in before):
        return _remembered(table, before, flag)
    return None


def _measurements(
    table: Table, taken: list[str], times: Times, labels: np.ndarray | None, notes: list[str]
) -> list[str]:
    free = [name for name in table.cells if name not in taken]
    reasons = {name: choice.unfit(table, name, times, labels) for name in free}
    left_out = ", ".join(f"{name!r} ({why})" for name, why in reasons.items() if why)
    if all(reasons.values()):
        raise ValueError(
            f"it has no column of measurements{f', only {left_out}' if left_out else ''}. Choose "
            f"with --columns and --time from {choice.described(table)}"
        )
    if left_out:
        notes.append(f"Left out {left_out}; --columns chooses.")
    return [name for name, why in reasons.items() if not why]


def _times_and_ids(
    table: Table,
    settings: Settings,
    chosen: list[list[str]],
    before: dict[str, Any],
    notes: list[str],
) -> tuple[list[str], Times, list[str]]:
    """The time's columns, the time of each row of the table, and the id's columns."""
    taken, every = [name for names in chosen for name in names], np.arange(len(table.lines))
    given = _given(table, "--time", settings.time, before.get("time"))
    by = _given(table, "--by", settings.by, before.get("by"))

    def timed(by: list[str]) -> tuple[list[str], Times]:
        labels = tracks.labels_of(table, by, every) if by else None
        names = choice.time_columns(table, taken + by, labels) if given is None else given
        if not names:
            return names, row_numbers(len(every))
        unit = settings.time_unit
        if names == before.get("time"):
            unit = unit or before.get("time_unit")
        flags = dataclasses.replace(settings, time_unit=unit)
        if given is None:
            return sound_clock(table, names, taken + by, flags, notes)
        return names, read_times(table, names, flags, notes)

    time, times = timed(by or [])
    if by is None:
        rows = np.flatnonzero(~np.isnan(times.values))
        others = time + chosen[1] + chosen[2]
        by = tracks.id_columns(table, others, chosen[0], rows, times.values[rows] if time else None)
        if by:
            names = " and ".join(map(repr, by))
            if settings.causal and time and (np.diff(times.values[rows]) > 0).all():
                raise ValueError(f"{names} may tell tracks apart: give it as --by, or --by none")
            notes.append(f"Took {names} for the id of separate tracks; --by none joins them.")
            time, times = (time, times) if time else timed(by)
    return time, times, by


def _steps(
    table: Table,
    own: list[np.ndarray],
    settings: Settings,
    before: dict[str, Any],
    notes: list[str],
) -> Times:
    """Times for a file without them: each track's rows, at any spacing that it states."""
    flags = (settings.backwards, settings.time_format, settings.time_unit, settings.day_first)
    if any(flag is not None for flag in flags):
        raise ValueError("there is no time column for the flags about times: give --time")
    counts = np.empty(sum(map(len, own)), int)
    for rows in own:
        counts[rows] = np.arange(len(rows))
    stated = stated_spacing(table.preamble)
    if stated is None or settings.time is not None or before.get("time_kind") == "row":
        return row_numbers(len(counts)).take(counts)
    notes.append(f"Line {stated[0]} puts the rows {stated[1]:g} s apart; --time none ignores it.")
    values = counts * stated[1]
    return Times("time", "count s", values, np.array([f"{v:.12g}" for v in values], TEXT))


def recording_of(
    content: bytes,
    settings: Settings,
    before: dict[str, Any] | None = None,
    as_written: bool = False,
) -> Recording:
    """`as_written` leaves angles and repeated rows as the file has them."""
    notes: list[str] = []
    before = before or {}
    if settings.missing is None:
        settings = dataclasses.replace(settings, missing=before.get("missing"))
    if settings.angles is None and before.get("angles") == "none":
        settings = dataclasses.replace(settings, angles="none")
    table = read_table(content, settings, notes)
    columns, truth, inputs = chosen = [
        choice.named(table, f"--{flag}", getattr(settings, flag))
        or _remembered(table, before.get(flag, ()), f"--{flag}")
        for flag in ("columns", "truth", "inputs")
    ]
    table.check_formulas(columns + truth + inputs or list(table.cells))
    time, times, by = _times_and_ids(table, settings, chosen, before, notes)
    table.check_formulas(time + by if time or settings.time else list(table.cells)[:1])
    labels = tracks.labels_of(table, by, np.arange(len(table.lines))) if by else None
    columns = columns or _measurements(table, time + by + truth + inputs, times, labels, notes)
    for name in set(columns) & set(time + truth):
        raise ValueError(f"{name!r} cannot be both in --columns and in --time or --truth")
    for name in set(by) & set(time + columns + truth):
        raise ValueError(f"{name!r} cannot be both in --by and in --time, --columns or --truth")

    if time:
        rows = np.flatnonzero(~np.isnan(times.values))
    else:
        # A row of words, such as a repeated header, has unreadable cells and no number anywhere.
        parsed = [table.numbers(name) for name in table.cells if name in columns + truth + inputs]
        whole = np.any([~np.isnan(values) for values, _ in parsed], 0)
        whole |= ~np.all([unreadable for _, unreadable in parsed], 0) | (len(parsed) == 1)
        rows = np.flatnonzero(whole & (table.cells[columns[0]] != columns[0]))
    skipped = sorted(table.broken + np.delete(table.lines, rows).tolist())
    if len(skipped) > len(rows):
        raise ValueError(
            f"most of it is broken ({listed(skipped, 5)}): those rows have no time, or another "
            "number of cells than the rest. Check --delimiter, --time and --skip"
        )
    if skipped:
        notes.append(f"Skipped {counted(len(skipped), 'broken line')}: {listed(skipped)}.")
    own = [np.arange(len(rows))] if labels is None else tracks.split(labels[rows])
    times = times.take(rows) if time else _steps(table, own, settings, before, notes)
    times, own = in_order(times, table.lines[rows], own, settings, notes)
    # Several tracks stay in the file's order, and one is put in the order of time.
    kept = np.sort(np.concatenate(own)) if by else own[0]
    own = [np.searchsorted(kept, track) for track in own] if by else [np.arange(len(kept))]
    skipped = sorted(skipped + np.delete(table.lines[rows], kept).tolist())
    times, rows = times.take(kept), rows[kept]
    if repeats := sum(int(np.sum(np.diff(times.values[track]) == 0)) for track in own):
        advice = "; if they are of several tracks, give --by" * (repeats >= 0.3 * len(rows))
        notes.append(f"{counted(repeats, 'row')} with the time of the row before{advice}.")

    cleaner = Cleaner(table, rows, own, settings, notes)
    values = {
        name: cleaner.values(name, name not in inputs)
        for name in dict.fromkeys(columns + truth + inputs)
    }
    for name in inputs:
        if np.isnan(values[name]).any():
            where = listed(table.lines[rows][np.isnan(values[name])])
            raise ValueError(
                f"--inputs must have a value in every row; {name!r} has none at {where}"
            )
    measured = {
        name: values[name] if as_written else cleaner.without_copies(name, values[name], times)
        for name in columns
    }
    return Recording(
        times.from_first(),
        time,
        table.lines[rows],
        measured,
        [(name, values[name]) for name in truth],
        {name: values[name] for name in inputs},
        skipped,
        notes,
        {name: table.cells[name][rows] for name in by},
        own,
        {} if as_written else cleaner.angles(measured, before),
        [] if as_written else cleaner.rotations(measured),
    )


def read_recording(
    path: Path, settings: Settings, before: dict[str, Any] | None = None
) -> Recording:
    """Read a file, or standard input for "-".

    `before` has the notes of a saved fit, such as its columns, for flags that are not given.
    """
    content = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    try:
        return recording_of(content, settings, before)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
