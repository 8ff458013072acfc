"""Which of a column's tracks are alike enough to share their noise."""

import numpy as np

_LEAST = 0.35  # the logarithm of a ratio of variances, below which they are as good as equal


def _parted(tracks: np.ndarray, squares: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    """Halve tracks that are in order of roughness, until chance explains how they differ."""
    totals, sizes = np.cumsum(squares[tracks]), np.cumsum(counts[tracks])
    logs = np.log(squares[tracks] / counts[tracks] * sizes[-1] / totals[-1])
    # Second differences overlap, so that two of them are one degree of freedom.
    is_sure = counts[tracks] / 2 * (np.expm1(logs) - logs) > 12 + 2 * np.log(len(tracks))
    # Each side needs values enough for a fit.
    spare = np.cumsum(counts[tracks] - 1)
    cuts = np.flatnonzero(np.minimum(spare, spare[-1] - spare) >= 3)
    if not len(cuts) or not (is_sure & (np.abs(logs) > _LEAST)).any():
        return [tracks]
    sides = (totals[cuts], sizes[cuts]), (totals[-1] - totals[cuts], sizes[-1] - sizes[cuts])
    cut = 1 + cuts[np.argmin(sum(size * np.log(total / size) for total, size in sides))]
    return [*_parted(tracks[:cut], squares, counts), *_parted(tracks[cut:], squares, counts)]


def alike(ys: np.ndarray, tracks: list[np.ndarray]) -> list[np.ndarray]:
    """The numbers of the tracks in each group."""
    seen = [ys[rows][~np.isnan(ys[rows])] for rows in tracks]
    squares = np.array([np.sum(np.diff(values, 2) ** 2) for values in seen])
    counts = np.array([len(values) - 2 for values in seen])
    rough = np.flatnonzero(squares > 0)
    if len(rough) < 2:
        return [np.arange(len(tracks))]
    groups = _parted(rough[np.argsort(squares[rough] / counts[rough])], squares, counts)
    # A track that shows no noise of its own goes with those of its size.
    sizes = np.log([np.abs(values).sum() / max(len(values), 1) + 1e-300 for values in seen])
    labels = np.abs(sizes[:, None] - [np.median(sizes[group]) for group in groups]).argmin(1)
    for label, group in enumerate(groups):
        labels[group] = label
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())]
