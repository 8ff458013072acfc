"""Time that runs backwards, and the three cures for it."""

import bisect
import dataclasses

import numpy as np

from .settings import counted, listed
from .times import Times, usual_gap

CURES = {
    "sort": "the rows are out of order",
    "skip": "some rows are stale or garbled",
    "continue": "the clock was reset",
}


def _most_in_order(values: np.ndarray) -> np.ndarray:
    """The rows of the longest subsequence that never falls."""
    ends: list[float] = []  # the least last value of a subsequence of each length
    lengths = np.empty(len(values), int)
    for row, value in enumerate(values.tolist()):
        lengths[row] = length = bisect.bisect_right(ends, value)
        ends[length : length + 1] = [value]
    rows: list[int] = []
    for row in range(len(values) - 1, -1, -1):
        if lengths[row] == len(ends) - 1 - len(rows):
            rows.append(row)
    return np.array(rows[::-1])


def in_order(
    times: Times, lines: np.ndarray, cure: str | None, notes: list[str]
) -> tuple[Times, np.ndarray]:
    """Times that never fall, and the rows that they belong to."""
    rows, gaps = np.arange(len(lines)), np.diff(times.values)
    falls = np.flatnonzero(gaps < 0) + 1
    if not len(falls):
        return times, rows
    if cure is None:
        before, after = times.text[falls[0] - 1], times.text[falls[0]]
        where = f"time runs backwards at {listed(lines[falls], 5)} (first from {before} to {after})"
        other = f"or, if {times.name!r} is not the time, --time"
        if not (gaps > 0).any():
            raise ValueError(f"{where}: the newest row comes first. Give --backwards sort; {other}")
        choices = ", ".join(f"--backwards {name} if {case}" for name, case in CURES.items())
        raise ValueError(f"{where}. Give {choices}; {other}")
    if cure == "continue":
        shifts = np.where(gaps < 0, usual_gap(times.values) - gaps, 0)
        notes.append(f"The clock was continued by one usual step at {listed(lines[falls])}.")
        return dataclasses.replace(times, values=times.values + np.cumsum([0, *shifts])), rows
    if cure == "sort":
        rows = np.argsort(times.values, kind="stable")
        notes.append("The rows were sorted by time.")
    else:
        rows = _most_in_order(times.values)
        dropped = np.delete(lines, rows)
        notes.append(f"Skipped {counted(len(dropped), 'row')} out of order: {listed(dropped)}.")
    return times.take(rows), rows
