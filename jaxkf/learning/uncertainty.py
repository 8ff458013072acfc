"""Standard errors of a maximum-likelihood fit, from the curvature of the likelihood."""

import math

import numpy as np
from jaxtyping import Bool, Float

from ..models.checks import entry
from ..models.learnable import Bounded, Covariance, Diagonal, Learnable, marks
from .marks import free_entries, named_marks
from .objectives.problem import Pair, Problem

MOST = 200  # parameters; each takes about four gradients
_NO_GAIN = 1e-3  # nats
_TO_THE_BOUND = 40.0  # in a logarithm or a logit


class IdentifiabilityWarning(UserWarning):
    """The data do not determine a fitted value, or put it on its bound."""


class _Curvature:
    """Hessians by differences of the gradient, which is compiled already; one for each row."""

    def __init__(self, problem: Problem, points: np.ndarray, which: np.ndarray) -> None:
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

        self.free, (count, size) = free_entries(problem.pair), points.shape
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
        return scales, directions[:, firm] / np.sqrt(levels[firm]), directions[:, ~firm]


def _listed(found: dict[str, Learnable], flags: dict[str, np.ndarray]) -> list[str]:
    names = []
    for name, flagged in flags.items():
        shown = np.tril(flagged) if isinstance(found[name], Covariance) else flagged
        places = [entry(name, tuple(where)) for where in np.argwhere(shown)]
        names += [name] if flagged.all() or len(places) > 6 else places
    return names


def standard_errors(
    problem: Problem, points: np.ndarray, which: np.ndarray, pairs: list[Pair]
) -> list[tuple[dict[str, np.ndarray] | None, list[str]]]:
    """For each row, whose model and method are in `pairs`: the errors, and what to warn of.

    They are keyed by name, NaN on a bound and infinite where unidentified. There are none if a
    value is still more than a standard error from the maximum.
    """
    curvature, names = _Curvature(problem, points, which), list(named_marks(problem.pair))
    jacobians = problem.value_slopes(points, which)
    return [
        _errors(curvature, row, jacobians[row], dict(zip(names, marks(pair), strict=True)))
        for row, pair in enumerate(pairs)
    ]


def _errors(
    curvature: _Curvature, index: int, jacobian: np.ndarray, found: dict[str, Learnable]
) -> tuple[dict[str, np.ndarray] | None, list[str]]:
    free, bound, own = curvature.free, curvature.bound[index], np.diagonal(curvature.hessian[index])
    if np.any(~bound & free & (curvature.gradient[index] ** 2 > np.abs(own))):
        return None, []
    # A logarithm that is unsure by a hundred is not known at all.
    inner = free & ~bound & (own > np.where(curvature.to_bound[index], 1e-4, 0))
    scales, root, flat = curvature.split(index, inner)

    slopes = jacobian[:, inner] * scales
    errors = np.linalg.norm(slopes @ root, axis=1)
    unknown = np.linalg.norm(slopes @ flat, axis=1) > 0.02 * np.linalg.norm(slopes, axis=1)
    unknown |= jacobian[:, free & ~bound & ~inner].any(1)
    # A mark with a slope of zero has run into its bound.
    stuck = np.asarray(jacobian[:, bound].any(1))
    row, column = 0, 0
    for mark in found.values():
        size = math.prod(mark.shape)
        if mark.shape == mark.raw.shape:
            stuck[row : row + size] = bound[column : column + size]
        elif isinstance(mark, Diagonal | Covariance):
            side = mark.shape[0]
            stuck[row : row + size : side + 1] |= bound[column : column + side]
        row, column = row + size, column + mark.raw.size
    errors = np.where(stuck, np.nan, np.where(unknown, np.inf, errors))

    ends = np.cumsum([math.prod(mark.shape) for mark in found.values()])[:-1]
    parts = zip(found.items(), np.split(errors, ends), strict=True)
    result = {name: part.reshape(mark.shape) for (name, mark), part in parts}
    is_plain = np.isfinite(errors).all() and not flat.size
    return result, [] if is_plain else _warnings(found, result, flat.size > 0)


def _warnings(found: dict[str, Learnable], errors: dict[str, np.ndarray], ridge: bool) -> list[str]:
    stuck = _listed(found, {name: np.isnan(error) for name, error in errors.items()})
    unknown = _listed(found, {name: np.isinf(error) for name, error in errors.items()})
    if ridge:
        # At a correlation of ±1 the raw values run off along a ridge while the matrix stays put.
        stuck += [f"{name} (singular)" for name, mark in found.items() if _is_singular(mark)]
    messages = []
    if stuck:
        messages.append(
            f"on a bound: {', '.join(stuck)}. No standard error applies there, and the others "
            "take such a value as fixed; a variance of zero means that the data show no such noise"
        )
    if unknown:
        messages.append(
            f"not identified: {', '.join(unknown)}. Other values explain the data as well; fix one "
            "by leaving it unmarked, or give data that tell them apart"
        )
    return messages


def _is_singular(mark: Learnable) -> bool:
    if not isinstance(mark, Covariance):
        return False
    matrix = np.asarray(mark, float)
    used = np.diagonal(matrix) > 0
    sizes = np.sqrt(np.diagonal(matrix)[used])
    return bool(np.linalg.eigvalsh(matrix[np.ix_(used, used)] / np.outer(sizes, sizes))[0] < 1e-3)
