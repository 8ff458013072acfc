"""B-splines on evenly spaced knots from -1 to 1, continued along their tangents outside."""

from typing import Any

import numpy as np


def local_basis(xp: Any, z: Any, knots: int, degree: int) -> tuple[Any, Any]:
    """The cell of each `z`, and the B-splines that are not zero there, by NumPy or JAX.

    The second result has shape (3, *z.shape, degree + 1): values, slopes and second derivatives.
    """
    density = (knots - 1) / 2
    place = (z + 1) * density
    cell = xp.clip(xp.floor(xp.where(place == place, place, 0)), 0, knots - 2)
    part = place - cell
    one, inside = xp.ones_like(part), (part >= 0) & (part <= 1)
    if degree == 1:
        rows = [[1 - part, part], [-one, one], [0 * one, 0 * one]]
    else:
        # Unlike `clip`, this gives the whole derivative at a knot.
        near = xp.where(inside, part, xp.where(part > 1, one, 0))
        slopes = [near - 1, 1 - 2 * near, near]
        heights = [(1 - near) ** 2 / 2, 0.5 + near * (1 - near), near**2 / 2]
        bend = xp.where(inside, one, 0)
        heights = [h + (part - near) * slope for h, slope in zip(heights, slopes, strict=True)]
        rows = [heights, slopes, [bend, -2 * bend, bend]]
    table = [xp.stack(row, -1) * density**order for order, row in enumerate(rows)]
    return cell.astype(np.int32), xp.stack(table)


def design(z: np.ndarray, knots: int, degree: int) -> np.ndarray:
    """The value of every B-spline at each `z`, along a new last axis."""
    cell, table = local_basis(np, z, knots, degree)
    result = np.zeros((*z.shape, knots - 1 + degree))
    np.put_along_axis(result, cell[..., None] + np.arange(degree + 1), table[0], -1)
    return result
