"""Standard errors of a maximum-likelihood fit, from the curvature of the likelihood."""

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..models.checks import entry
from ..models.learnable import Bounded, Covariance, Learnable, is_learnable, marks, with_flat_raws
from .objectives.problem import Pair, Problem

MOST = 200  # parameters; each takes about four gradients
_NO_GAIN = 1e-3  # nats
_TO_THE_BOUND = 40.0  # in a logarithm or a logit


class IdentifiabilityWarning(UserWarning):
    """The data do not determine a fitted value, or put it on its bound."""


def named_marks(pair: Pair) -> dict[str, Learnable]:
    """The marks of a model and a method, in the order of their raw values."""
    return {
        prefix + jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for prefix, tree in zip(("", "method."), pair, strict=True)
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_learnable)
        if is_learnable(leaf)
    }


def free_entries(pair: Pair) -> Bool[np.ndarray, " p"]:
    """Which raw values do anything: a variance that starts at zero stays there."""
    return np.concatenate([mark.moves.ravel() for mark in marks(pair)])


class _Curvature:
    """The Hessian by differences of the gradient, which is compiled already."""

    def __init__(self, problem: Problem, point: np.ndarray) -> None:
        self.problem, self.point = problem, point.astype(problem.dtype).astype(float)
        self.loss, self.gradient = problem.evaluate(self.point)
        self.reach = problem.eps**0.25  # the step, in standard errors
        found = marks(problem.pair)
        logit = np.repeat([isinstance(m, Bounded) for m in found], [m.raw.size for m in found])
        self.to_bound = np.where(logit, np.where(point > 0, 1, -1), -1.0 * problem.logarithmic)

    def shifted(self, i: int, step: float) -> tuple[float, np.ndarray]:
        return self.problem.evaluate(self.point + step * (np.arange(len(self.point)) == i))

    def column(self, i: int) -> Float[np.ndarray, " p"]:
        """NaN if the filter breaks down on one side, however short the step."""
        here, column = self.point[i], np.full(len(self.point), np.nan)
        step, longest = self.reach, self.reach if self.to_bound[i] else np.inf
        for _ in range(6):
            step = max(step, 4 * self.problem.eps * abs(here))
            ends = np.array([here + step, here - step], self.problem.dtype) - np.float64(here)
            (above, up), (below, down) = (self.shifted(i, end) for end in ends)
            if max(above, below) == np.inf:
                step = longest = step / 30
                continue
            column = (up - down) / (ends[0] - ends[1])
            wanted = min(self.reach / (np.sqrt(abs(column[i])) or 1e-300), longest, 1e3 * step)
            if step / 5 <= wanted <= 5 * step:
                break
            step = wanted
        return column

    def is_level(self, i: int, step: float) -> bool:
        slack = _NO_GAIN + self.problem.noise(self.loss)
        return self.shifted(i, step)[0] <= self.loss + slack

    def on_bound(self, i: int, curvature: float) -> bool:
        """Whether the likelihood is as high at the bound, and falls away from it."""
        if np.isnan(curvature):
            return True
        if not self.to_bound[i] or curvature > 0.1:
            return False
        away = -self.to_bound[i] * (abs(self.point[i]) + _TO_THE_BOUND)
        return self.is_level(i, self.to_bound[i] * _TO_THE_BOUND) and not self.is_level(i, away)

    def split(self, hessian: np.ndarray, inner: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each value's own error, and in those units a root of the covariance and flat ways."""
        block = hessian[np.ix_(inner, inner)]
        scales = np.diagonal(block) ** -0.5
        unit = block * scales[:, None] * scales[None, :]
        levels, directions = np.linalg.eigh((unit + unit.T) / 2)
        # What rounding, the finite step and a gradient short of zero can make of a flat ridge.
        doubt = 10 * np.abs(unit - unit.T).max(initial=0) + 3 * self.reach**2
        doubt += 3 * np.abs(self.gradient[inner] * scales**2).max(initial=0)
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
    problem: Problem, point: np.ndarray
) -> tuple[dict[str, np.ndarray] | None, list[str]]:
    """The errors by name, NaN on a bound and infinite where unidentified; and what to warn of.

    None if a value is still more than a standard error from the maximum.
    """
    from scipy.linalg import block_diag

    curvature, free = _Curvature(problem, point), free_entries(problem.pair)
    hessian, bound = np.zeros((len(point), len(point))), np.zeros(len(point), bool)
    for i in np.flatnonzero(free).tolist():
        hessian[:, i] = curvature.column(i)
        bound[i] = curvature.on_bound(i, hessian[i, i])
    if np.any(~bound & free & (curvature.gradient**2 > np.abs(np.diagonal(hessian)))):
        return None, []
    # A logarithm that is unsure by a hundred is not known at all.
    inner = free & ~bound & (np.diagonal(hessian) > np.where(curvature.to_bound, 1e-4, 0))
    scales, root, flat = curvature.split(hessian, inner)

    found = named_marks(with_flat_raws(problem.pair, point))
    jacobian = block_diag(*(mark.slopes() for mark in found.values()))
    slopes = jacobian[:, inner] * scales
    errors = np.linalg.norm(slopes @ root, axis=1)
    unknown = np.linalg.norm(slopes @ flat, axis=1) > 0.02 * np.linalg.norm(slopes, axis=1)
    unknown |= jacobian[:, free & ~bound & ~inner].any(1)
    # A mark with a slope of zero has run into its bound.
    stuck = jacobian[:, bound].any(1)
    row, column = 0, 0
    for mark in found.values():
        size = int(np.prod(mark.shape))
        if mark.shape == mark.raw.shape:
            stuck[row : row + size] = bound[column : column + size]
        elif mark.raw.shape == mark.shape[:1] or isinstance(mark, Covariance):
            side = mark.shape[0]
            stuck[row : row + size : side + 1] |= bound[column : column + side]
        row, column = row + size, column + mark.raw.size
    errors = np.where(stuck, np.nan, np.where(unknown, np.inf, errors))

    ends = np.cumsum([int(np.prod(mark.shape)) for mark in found.values()])[:-1]
    parts = zip(found.items(), np.split(errors, ends), strict=True)
    result = {name: part.reshape(mark.shape) for (name, mark), part in parts}
    return result, _warnings(found, result, flat.size > 0)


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
