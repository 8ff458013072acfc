"""A recording's rows as the verbs take them: one sequence, or a padded batch of its tracks."""

from typing import NamedTuple

import numpy as np

from ..data.reading.recording import Recording
from ..data.reading.times import Times, usual_gap


class Rows(NamedTuple):
    """The rows of a table of results."""

    times: Times
    ids: dict[str, np.ndarray]
    tracks: list[np.ndarray]

    @staticmethod
    def of(recording: Recording) -> "Rows":
        return Rows(recording.times, recording.ids, recording.tracks)

    @staticmethod
    def after(recording: Recording, steps: int) -> "Rows":
        """The next rows of each track, one track after the other."""
        gap = usual_gap(recording.end_to_end)
        each = [recording.times.take(rows).ahead(steps, gap) for rows in recording.tracks]
        firsts = np.repeat([rows[0] for rows in recording.tracks], steps)
        ids = {name: cells[firsts] for name, cells in recording.ids.items()}
        return Rows(Times.joined(each), ids, np.split(np.arange(len(firsts)), len(each)))


def packed(values: np.ndarray, tracks: list[np.ndarray], hold: bool = False) -> np.ndarray:
    """Each track's values, padded with NaN or, by `hold`, with its last. One alone is no batch."""
    if len(tracks) == 1:
        return values[tracks[0]]
    batch = np.full((len(tracks), max(map(len, tracks)), *values.shape[1:]), np.nan)
    for sequence, rows in zip(batch, tracks, strict=True):
        sequence[: len(rows)] = values[rows]
        if hold:
            sequence[len(rows) :] = values[rows[-1]]
    return batch


def unpacked(batch: np.ndarray, tracks: list[np.ndarray]) -> np.ndarray:
    """The inverse of `packed`, for tracks that together hold every row."""
    if len(tracks) == 1:
        return batch[np.argsort(tracks[0], kind="stable")]
    values = np.empty((sum(map(len, tracks)), *batch.shape[2:]), batch.dtype)
    for sequence, rows in zip(batch, tracks, strict=True):
        values[rows] = sequence[: len(rows)]
    return values
