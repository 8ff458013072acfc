"""Time that runs backwards, and the three cures for it."""

import bisect
import dataclasses

import numpy as np

from ..settings import Settings, counted, listed
from .axis import Times, usual_gap
from .zones import in_its_zone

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


def _refusal(times: Times, lines: np.ndarray, tracks: list[np.ndarray]) -> ValueError:
    before, after = (np.concatenate([rows[part] for rows in tracks]) for part in np.s_[:-1, 1:])
    gaps = times.values[after] - times.values[before]
    before, after = before[gaps < 0], after[gaps < 0]
    where = (
        f"time runs backwards{' within a track' * (len(tracks) > 1)} at {listed(lines[after], 5)} "
        f"(first from {times.text[before[0]]} to {times.text[after[0]]})"
    )
    other = f"or, if {times.name!r} is not the time, --time"
    if not (gaps > 0).any():
        return ValueError(f"{where}: the newest row comes first. Give --backwards sort; {other}")
    choices = ", ".join(f"--backwards {name} if {case}" for name, case in CURES.items())
    choices += ", --by if a column tells tracks apart" * (len(tracks) == 1)
    return ValueError(f"{where}. Give {choices}; {other}")


def in_order(
    times: Times, lines: np.ndarray, tracks: list[np.ndarray], settings: Settings, notes: list[str]
) -> tuple[Times, list[np.ndarray]]:
    """The times, and each track's rows in an order in which they never fall."""
    cure = settings.backwards
    if times.kind == "date" and not times.has_zone and cure != "sort":
        forward = [
            rows[:: -1 if times.values[rows[0]] > times.values[rows[-1]] + 3600 else 1]
            for rows in tracks
        ]
        times = in_its_zone(times, forward, bool(settings.causal))
        if times.zone:
            notes.append(f"The clock follows summer time, and changes as in {times.zone}.")
    gaps = [np.diff(times.values[rows]) for rows in tracks]
    falls = np.concatenate([rows[1:][own < 0] for rows, own in zip(tracks, gaps, strict=True)])
    if not len(falls):
        return times, tracks
    if cure is None:
        # Plain numbers that only fall may be a countdown, or no time at all.
        if times.origin is None or len(falls) < 2 or any((own > 0).any() for own in gaps):
            raise _refusal(times, lines, tracks)
        notes.append("The newest row comes first, so the rows were read from the last.")
        return times, [rows[::-1] for rows in tracks]
    if cure == "continue":
        values = times.values.copy()
        for rows, own in zip(tracks, gaps, strict=True):
            values[rows[1:]] += np.cumsum(np.where(own < 0, usual_gap(values[rows]) - own, 0))
        notes.append(f"The clock was continued by one usual step at {listed(lines[falls])}.")
        return dataclasses.replace(times, values=values), tracks
    if cure == "sort":
        notes.append("The rows were sorted by time.")
        return times, [rows[np.argsort(times.values[rows], kind="stable")] for rows in tracks]
    tracks = [rows[_most_in_order(times.values[rows])] for rows in tracks]
    dropped = np.delete(lines, np.concatenate(tracks))
    notes.append(f"Skipped {counted(len(dropped), 'row')} out of order: {listed(dropped)}.")
    return times, tracks
