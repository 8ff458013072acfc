"""The curvature of a likelihood, from differences of its gradient."""

import numpy as np
from jaxtyping import Bool, Float

from ..models.learnable import Bounded, marks
from .marks import free_entries
from .objectives.problem import Problem

_NO_GAIN = 1e-3  # nats
_TO_THE_BOUND = 40.0  # in a logarithm or a logit
_STRIDES = 30.0 ** np.arange(7)  # along a ridge, in errors of a value while the others are held


class Curvature:
    """Hessians by differences of the gradient, which is compiled already; one for each row.

    Only the raw values flagged in `among` are moved.
    """

    def __init__(
        self,
        problem: Problem,
        points: np.ndarray,
        which: np.ndarray,
        among: np.ndarray | bool = True,
    ) -> None:
        self.problem, self.points, self.which = (
            problem,
            problem.rounded(points).astype(float),
            which,
        )
        self.loss, self.gradient = problem.evaluate_each(self.points, which)
        self.reach = problem.eps**0.25  # the step, in standard errors
        found = marks(problem.pair)
        logit = np.repeat([isinstance(m, Bounded) for m in found], [m.raw.size for m in found])
        self.to_bound = np.where(logit, np.where(points > 0, 1, -1), -1.0 * problem.logarithmic)

        self.free, (count, size) = free_entries(problem.pair) & among, points.shape
        self.hessian, self.bound = np.zeros((count, size, size)), np.zeros((count, size), bool)
        for i in np.flatnonzero(self.free).tolist():
            self.hessian[:, :, i] = self.column(i)
            self.bound[:, i] = self.on_bound(i, self.hessian[:, i, i])

    def shifted(self, rows: np.ndarray, i: int, steps: np.ndarray) -> tuple[np.ndarray, ...]:
        shifts = steps[:, None] * (np.arange(self.points.shape[1]) == i)
        return self.problem.evaluate_each(self.points[rows] + shifts, self.which[rows])

    def column(self, i: int) -> Float[np.ndarray, "k p"]:
        """NaN if the filter breaks down on one side, however short the step."""
        columns, rows = np.full(self.points.shape, np.nan), np.arange(len(self.points))
        longest = np.where(self.to_bound[:, i], self.reach, np.inf)
        step = np.minimum(self.reach * self.problem.scales[i], longest)
        for _ in range(6):
            here = self.points[rows, i]
            step = np.maximum(step, 4 * self.problem.eps * abs(here))
            ends = self.problem.rounded(np.array([here + step, here - step])) - here
            (above, up), (below, down) = (self.shifted(rows, i, end) for end in ends)
            fine, column = (
                np.maximum(above, below) < np.inf,
                (up - down) / (ends[0] - ends[1])[:, None],
            )
            columns[rows[fine]], longest = column[fine], np.where(fine, longest, step / 30)
            wanted = self.reach / np.maximum(np.sqrt(abs(column[:, i])), 1e-300)
            wanted = np.where(fine, np.minimum(wanted, np.minimum(longest, 1e3 * step)), longest)
            again = (wanted < step / 5) | (5 * step < wanted)
            rows, step, longest = rows[again], wanted[again], longest[again]
            if not rows.size:
                break
        return columns

    def level(self, rows: np.ndarray, i: int, steps: np.ndarray) -> np.ndarray:
        """Those of the rows whose loss is no higher after their entry of `steps`."""
        if not rows.size:
            return rows
        slack = _NO_GAIN + self.problem.noise(self.loss[rows], self.which[rows])
        return rows[self.shifted(rows, i, steps[rows])[0] <= self.loss[rows] + slack]

    def on_bound(self, i: int, curvature: np.ndarray) -> Bool[np.ndarray, " k"]:
        """Whether the likelihood is as high at the bound, and falls away from it."""
        bound, way = np.isnan(curvature), self.to_bound[:, i]
        rows = self.level(np.flatnonzero((way != 0) & (curvature <= 0.1)), i, way * _TO_THE_BOUND)
        bound[rows] = True
        bound[self.level(rows, i, -way * (abs(self.points[:, i]) + _TO_THE_BOUND))] = False
        return bound

    def split(self, row: int, inner: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each value's own error, and in those units a root of the covariance and flat ways."""
        block = self.hessian[row][inner][:, inner]
        scales = np.diagonal(block) ** -0.5
        unit = block * scales[:, None] * scales[None, :]
        levels, directions = np.linalg.eigh((unit + unit.T) / 2)
        # What rounding, the finite step and a gradient short of zero can make of a flat ridge.
        doubt = 10 * np.abs(unit - unit.T).max(initial=0) + 3 * self.reach**2
        doubt += 3 * np.abs(self.gradient[row, inner] * scales**2).max(initial=0)
        firm = levels > min(doubt, 1e-2)
        root, flat = directions[:, firm] / np.sqrt(levels[firm]), directions[:, ~firm]
        return scales, *self._along_ridges(row, np.eye(len(inner))[:, inner] * scales, root, flat)

    def _along_ridges(
        self, row: int, units: np.ndarray, root: np.ndarray, flat: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`root` and `flat`, after the flat ways have been measured with ever longer strides.

        A regressor far from zero makes a ridge that is very long, but a parabola all the same. A
        ridge that is truly level shows no rise, or one from its bend that is not a parabola's.
        """
        noise = 1e-6 + 100 * self.problem.noise(self.loss[[row]], self.which[[row]])[0]

        def bends(stride: float) -> np.ndarray:
            """The Hessian times `flat`."""
            steps = stride * (units @ flat).T
            points = self.points[row] + np.vstack([steps, -steps])
            loss, slopes = self.problem.evaluate_each(points, self.which[[row] * len(points)])
            up, down = np.split(np.where(loss[:, None] < np.inf, slopes, np.nan) @ units, 2)
            return (up - down).T / (2 * stride)

        def curvature(bent: np.ndarray) -> np.ndarray:
            """Along `flat`, while the firm ways follow."""
            found = flat.T @ bent - bent.T @ root @ (root.T @ bent)
            return (found + found.T) / 2

        bent_ways = flat[:, :0]
        for stride in _STRIDES:
            if not (flat.size and np.isfinite(bent := bends(stride)).all()):
                break
            levels, ways = np.linalg.eigh(curvature(bent))
            shown = abs(levels) * stride**2 > noise
            nearer = np.diagonal(ways.T @ curvature(bends(stride / 2)) @ ways) if shown.any() else 0
            firm = shown & (abs(nearer - levels) < 0.02 * levels)
            found = (flat - root @ (root.T @ bent)) @ ways
            bent_ways = np.hstack([bent_ways, (flat @ ways)[:, shown & ~firm]])
            root, flat = np.hstack([root, found[:, firm] / np.sqrt(levels[firm])]), found[:, ~shown]
        return root, np.hstack([bent_ways, flat])
