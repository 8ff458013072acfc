"""Newton's method with Levenberg's damping; for a sum of squares, that of Gauss and Newton.

A likelihood's Hessian comes from differences of the gradient. Fisher's information would have to be
compiled, and where the model is wrong it takes two or three times as many iterations.
"""

import numpy as np

from .search import CLOSE, Search, Which

_TRIALS = 12  # dampings, for one step


def _curvature(search: Search, which: Which) -> np.ndarray:
    problem, points = search.problem, search.best[which]
    if problem.has_gauss_newton:
        return problem.gauss_newton(points, which)
    points, columns = problem.rounded(points).astype(float), []
    for axis in np.eye(points.shape[1]):
        moved = problem.rounded(points + axis * problem.eps**0.5 * np.maximum(abs(points), 1))
        loss, gradient = problem.evaluate_each(moved.astype(float), which)
        change = np.where(loss[:, None] < np.inf, gradient - search.gradient[which], np.nan)
        columns.append(change / ((moved - points) @ axis)[:, None])
    hessian = np.stack(columns, 2)
    return (hessian + hessian.mT) / 2


def descend(search: Search, problems: Which, most: int) -> np.ndarray:
    """At most `most` iterations, while they gain. Returns each problem's last damped inverse.

    It is NaN where the curvature is not finite.
    """
    size, rows = search.best.shape[1], np.arange(len(problems))
    inverse, damping = np.full((len(problems), size, size), np.nan), search.unit(problems) * 1.0
    for _ in range(most):
        if not (rows := rows[search.remaining[problems[rows]] > 0]).size:
            break
        curvature = _curvature(search, problems[rows])
        finite = np.isfinite(curvature).all((1, 2))
        rows, (levels, axes) = rows[finite], np.linalg.eigh(curvature[finite])
        which, trying = problems[rows], np.arange(len(rows))
        first_damping = damping[rows]
        origin, before, gradient = search.best[which], search.loss[which], search.gradient[which]
        for _ in range(_TRIALS):
            if not trying.size:
                break
            at = rows[trying]
            damped = abs(levels[trying]) + damping[at, None]
            inverse[at] = (axes[trying] / damped[:, None, :]) @ axes[trying].mT
            step = -np.vecdot(inverse[at], gradient[trying, None])
            promised = np.vecdot(step, damping[at, None] * step - gradient[trying]) / 2
            gain = before[trying] - search.visit(which[trying], origin[trying] + step)[0]
            damping[at] *= np.select([gain > 0.75 * promised, gain > 0.25 * promised], [0.2, 1], 4)
            damping[at] = np.maximum(damping[at], 1e-14 * levels[trying, -1])
            trying = trying[gain <= 0]
        search.log(which)
        # A small gain is no reason to stop while only the damping holds the steps back.
        least = np.where(damping[rows] < first_damping, 0, CLOSE * search.unit(which))
        rows = rows[before - search.loss[which] > least + search.noise(which)]
    return inverse
