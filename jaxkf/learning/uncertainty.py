"""Standard errors of a maximum-likelihood fit, from the curvature of the likelihood."""

import math
from typing import Any

import numpy as np

from ..models.checks import entry
from ..models.learnable import Covariance, Diagonal, Learnable, marks
from .curvature import Curvature
from .information import Information
from .marks import named_marks
from .objectives.problem import Pair, Problem

MOST = 200  # parameters; each takes about four gradients
_NOISY = (
    "there are no standard errors, since the likelihood's curvature is lost in the method's noise; "
    "use more particles or members, or leave unmarked a value that the data do not determine"
)


class IdentifiabilityWarning(UserWarning):
    """The data do not determine a fitted value, or put it on its bound."""


def _listed(found: dict[str, Learnable], flags: dict[str, np.ndarray]) -> list[str]:
    names = []
    for name, flagged in flags.items():
        shown = np.tril(flagged) if isinstance(found[name], Covariance) else flagged
        places = [entry(name, tuple(where)) for where in np.argwhere(shown)]
        names += [name] if flagged.all() or len(places) > 6 else places
    return names


def standard_errors(
    problem: Problem, points: np.ndarray, which: np.ndarray, pairs: list[Pair], key: Any = None
) -> list[tuple[dict[str, np.ndarray] | None, list[str]]]:
    """For each row, whose model and method are in `pairs`: the errors, and what to warn of.

    They are keyed by name, NaN on a bound and infinite where unidentified. There are none if a
    value is still more than a standard error from the maximum. A random method gets `key`.
    """
    names = list(named_marks(problem.pair))
    curvature = (
        Curvature(problem, points, which) if key is None else Information(problem, points[0], key)
    )
    if isinstance(curvature, Information) and not curvature.is_clear:
        return [(None, [_NOISY])]
    jacobians = problem.value_slopes(points, which)
    return [
        _errors(curvature, row, jacobians[row], dict(zip(names, marks(pair), strict=True)))
        for row, pair in enumerate(pairs)
    ]


def _errors(
    curvature: Curvature, index: int, jacobian: np.ndarray, found: dict[str, Learnable]
) -> tuple[dict[str, np.ndarray] | None, list[str]]:
    free, bound, own = curvature.free, curvature.bound[index], np.diagonal(curvature.hessian[index])
    if np.any(~bound & free & (curvature.gradient[index] ** 2 > np.abs(own))):
        return None, []
    # A logarithm that is unsure by a hundred is not known at all.
    inner = free & ~bound & (own > np.where(curvature.to_bound[index], 1e-4, 0))
    scales, root, flat = curvature.split(index, inner)
    if np.any(abs(curvature.gradient[index, inner] * scales @ root) > 1):
        return None, []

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
