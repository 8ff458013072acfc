"""The least-squares fit of constant or linear pieces to sequences, by dynamic programming."""

import numpy as np
from jaxtyping import Float, Int


def _costs(head: Float[np.ndarray, "entries j"], linear: bool) -> Float[np.ndarray, "entries j"]:
    """The squared error of one piece that runs from each position to the end of `head`."""
    # Measured from the last value, a flat tail has no large sums to cancel.
    back = head[:, ::-1] - head[:, -1:]
    length = np.arange(1.0, back.shape[1] + 1)
    total = np.cumsum(back, 1)
    costs = np.cumsum(back**2, 1) - total**2 / length
    if linear:
        tilt = np.cumsum(back * (length - 1), 1) - total * (length - 1) / 2
        costs -= tilt**2 / np.maximum(length * (length**2 - 1) / 12, 0.5)
    return costs[:, ::-1]


def _piece(part: np.ndarray, linear: bool) -> float | tuple[float, float]:
    mean = float(part.mean())
    if not linear:
        return mean
    position = np.linspace(-1, 1, len(part))
    half_rise = float(position @ (part - mean) / (position @ position))
    return mean - half_rise, mean + half_rise


def best_pieces(
    sequences: Float[np.ndarray, "entries T"], counts: Int[np.ndarray, " entries"], linear: bool
) -> list[dict[int, float | tuple[float, float]]]:
    """For each sequence {end of a piece: its value, or its first and last}, in O(count T²)."""
    entries, steps = sequences.shape
    # least[e, s, j] is the error of the best s pieces over the first j values.
    least = np.full((entries, counts.max() + 1, steps + 1), np.inf)
    least[:, 0, 0] = 0
    starts = np.zeros(least.shape, int)
    for end in range(1, steps + 1):
        totals = least[:, :-1, :end] + _costs(sequences[:, :end], linear)[:, None, :]
        least[:, 1:, end], starts[:, 1:, end] = totals.min(-1), totals.argmin(-1)

    found = []
    for sequence, count, start in zip(sequences, counts, starts, strict=True):
        edges = [steps]
        for pieces in range(count, 0, -1):
            edges.insert(0, int(start[pieces, edges[0]]))
        spans = zip(edges, edges[1:], strict=False)
        found.append({end: _piece(sequence[begin:end], linear) for begin, end in spans})
    return found
