"""Four columns that hold one rotation, in which q and -q are the same."""

import re

import numpy as np

from ..table import Table

_PART = re.compile(r"quat|orient|rot|(?<![a-z])q|q[wxyz]?$|^[wxyz]$", re.I)


def quaternions(
    table: Table, rows: np.ndarray, wanted: list[str]
) -> dict[tuple[str, ...], np.ndarray]:
    """Neighbouring columns of length 1 among which some are wanted, with their values."""
    found: dict[tuple[str, ...], np.ndarray] = {}
    for names in zip(*(list(table.cells)[i:] for i in range(4)), strict=False):
        is_free = not any(set(names) & set(other) for other in found)
        is_named = all(map(_PART.search, names))
        may_be = is_named or all(re.fullmatch(r"column\d+", name) for name in names)
        if is_free and may_be and set(names) & set(wanted):
            q = np.stack([table.numbers(name)[0][rows] for name in names], -1)
            known = q[np.linalg.norm(q, axis=1) > 0]
            is_unit = np.abs(np.linalg.norm(known, axis=1) - 1) < (0.02 if is_named else 0.001)
            flips = np.sum(known[1:] * known[:-1], 1) < -0.9
            if is_unit.sum() > 0.9 * len(known) and (is_named or flips.any() and (known % 1).any()):
                found[names] = q
    return found


def signs(q: np.ndarray) -> np.ndarray:
    """What each row of a track is multiplied by, so that it is near the row before."""
    known, flips = np.flatnonzero(np.linalg.norm(q, axis=1) > 0), np.ones(len(q))
    flips[known[1:]] = np.where(np.sum(q[known[1:]] * q[known[:-1]], 1) < 0, -1, 1)
    return np.cumprod(flips)
