"""B-splines of degree 1 and 2, continued along their tangents beyond the outer knots."""

from typing import Any, NamedTuple

import numpy as np

Positions = tuple[tuple[float, ...], ...]
# A count of evenly spaced knots from -1 to 1, or each direction's own knots.
Knots = int | Positions


class _Place(NamedTuple):
    """Where a point lies among the knots."""

    cell: Any
    part: Any  # from 0 to 1 across the cell
    density: Any  # one over the cell's width
    before: Any  # the width of the cell and the one before it, over the cell's own
    after: Any


def _among_even(xp: Any, z: Any, knots: int) -> _Place:
    density = (knots - 1) / 2
    place = (z + 1) * density
    cell = xp.clip(xp.floor(xp.where(place == place, place, 0)), 0, knots - 2)
    return _Place(cell.astype(np.int32), place - cell, density, 2.0, 2.0)


def _among_given(xp: Any, z: Any, positions: Positions) -> _Place:
    cells = most(positions) - 1
    tables = np.empty((4, len(positions), cells))
    for j, knots in enumerate(positions):
        widths = np.diff(knots)
        around = np.pad(widths, 1, "edge")
        columns = [knots[:-1], 1 / widths, 1 + around[:-2] / widths, 1 + around[2:] / widths]
        tables[:, j] = np.pad(np.array(columns), ((0, 0), (0, cells - len(widths))), "edge")
    tables, last = tables.astype(z.dtype), np.array([len(k) - 2 for k in positions], np.int32)
    passed = z[..., None] >= tables[0, :, 1:].reshape(*[1] * (z.ndim - 1), len(last), cells - 1)
    cell = xp.minimum(xp.sum(passed, -1, dtype=np.int32), np.broadcast_to(last, z.shape))
    rows = np.broadcast_to(np.arange(len(last), dtype=np.int32), z.shape)
    start, density, before, after = xp.asarray(tables)[:, rows, cell]
    return _Place(cell, (z - start) * density, density, before, after)


def most(knots: Knots) -> int:
    """The number of knots of the direction that has the most."""
    return knots if isinstance(knots, int) else max(map(len, knots))


def each(knots: Knots, directions: int) -> list[np.ndarray]:
    """Every direction's knots."""
    if isinstance(knots, int):
        return [np.linspace(-1, 1, knots)] * directions
    return [np.array(own) for own in knots]


def local_basis(xp: Any, z: Any, knots: Knots, degree: int) -> tuple[Any, Any]:
    """The cell of each `z`, and the B-splines that are not zero there, by NumPy or JAX.

    The last axis of `z` runs over the directions. The second result has shape
    (3, *z.shape, degree + 1): values, slopes and second derivatives.
    """
    place = _among_even(xp, z, knots) if isinstance(knots, int) else _among_given(xp, z, knots)
    part = place.part
    one, inside = xp.ones_like(part), (part >= 0) & (part <= 1)
    if degree == 1:
        rows = [[1 - part, part], [-one, one], [0 * one, 0 * one]]
    else:
        # Unlike `clip`, this gives the whole derivative at a knot.
        near = xp.where(inside, part, xp.where(part > 1, one, 0))
        a, b = 2 / place.before, 2 / place.after
        slopes = [a * (near - 1), a - (a + b) * near, b * near]
        middle = 1 - a / 2 + near * (a - (a + b) / 2 * near)
        heights = [(1 - near) ** 2 / place.before, middle, near**2 / place.after]
        bend = xp.where(inside, one, 0)
        heights = [h + (part - near) * slope for h, slope in zip(heights, slopes, strict=True)]
        rows = [heights, slopes, [a * bend, -(a + b) * bend, b * bend]]
    table = [
        xp.stack([entry * place.density**order for entry in row], -1)
        for order, row in enumerate(rows)
    ]
    return place.cell, xp.stack(table)


def design(z: np.ndarray, knots: Knots, degree: int, derivative: int = 0) -> np.ndarray:
    """Every B-spline, or a derivative of it, at each `z`, along a new last axis."""
    cell, table = local_basis(np, z, knots, degree)
    result = np.zeros((*z.shape, most(knots) - 1 + degree))
    np.put_along_axis(result, cell[..., None] + np.arange(degree + 1), table[derivative], -1)
    return result


def single_design(z: np.ndarray, knots: np.ndarray, degree: int, derivative: int = 0) -> np.ndarray:
    """`design` for one spline."""
    return design(z[:, None], (tuple(knots),), degree, derivative)[:, 0]
