"""A recording's rows as the verbs take them: one sequence, or padded batches of its tracks."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..io.recording import Recording
from ..io.times import Times, usual_gap

_SMALL = 100_000  # rows of padding, which cost less than compiling for another shape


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


def batched(tracks: list[np.ndarray], may_pad: bool = True) -> list[np.ndarray]:
    """The numbers of the tracks in each batch, such that padding at most quadruples the rows."""
    lengths, found = np.array([len(rows) for rows in tracks]), []
    while longest := lengths.max():
        is_cheap = longest * np.sum(lengths > 0) <= 4 * lengths.sum() + _SMALL
        found.append(
            np.flatnonzero(
                lengths > (longest - 1 if not may_pad else 0 if is_cheap else longest / 4)
            )
        )
        lengths[found[-1]] = 0
    return found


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


def unpacked(batches: list[Any], tracks: list[list[np.ndarray]], length: int) -> Any:
    """The inverse of `packed`, for each batch's pytree of arrays. Other rows are NaN."""

    def rows_of(*arrays: Any) -> np.ndarray:
        values = np.full((length, arrays[0].shape[-1]), np.nan)
        for array, own in zip(arrays, tracks, strict=True):
            sequences = np.asarray(array).reshape(len(own), *array.shape[-2:])
            for sequence, rows in zip(sequences, own, strict=True):
                values[rows] = sequence[: len(rows)]
        return values

    return jax.tree.map(rows_of, *batches)
