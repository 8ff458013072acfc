"""A short search from where a descent or a validation loss has stopped, to see if it was right."""

from typing import Any

import numpy as np

from ..marks import owners
from ..objectives.minibatch import SampledProblem
from ..objectives.problem import Problem
from . import quasi_newton
from .end_point import TRIAL, cross_terraces, leave_saddles, no_slope
from .search import Search

_FEW = 10  # values, each of which is worth some steps of its own
_CHEAP = 300  # minibatches: the most in a pass over the data for each value
_CORRECTED = 8  # iterations


def _corrected_path(search: Search, keys: list[Any]) -> list[np.ndarray]:
    """BFGS on one minibatch, tilted so that it starts with the slope of all the data.

    It then heads for their minimum, and not the minibatch's own. The slope comes from differences
    of their loss, whose gradient would have to be compiled.
    """
    problem, (point,), scales = search.problem, search.best, search.scales(search.all)
    steps = np.diag(0.1 * scales[0])
    rises = [problem.judge(point + x, keys) - problem.judge(point - x, keys) for x in steps]
    tilt = np.where(np.isfinite(rises), rises / (2 * steps.sum(0)) - search.gradient[0], 0)
    problem.refresh(point, keys)

    def evaluate(points: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, ...]:
        loss, gradient = search.evaluate(points, which)
        return loss + (points - point) @ tilt, gradient + tilt

    path: list[np.ndarray] = []
    tilted = Search(problem, point[None], _CORRECTED, evaluate)
    tilted.on_iteration = lambda _: path.append(tilted.best[0].copy())
    quasi_newton.descend(tilted, tilted.all, scales)
    return path


def trial_points(
    problem: Problem, point: np.ndarray, key: Any, held_out: list[Any], tolerance: float
) -> tuple[list[np.ndarray], str | None]:
    """Points that may be lower, and the complaint if there is a value that no descent can learn.

    A random loss is searched on the one draw of `key`, so the points must be judged on others.
    """

    def evaluate(points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.array([part]) for part in problem.evaluate(points[0], key))

    problem.refresh(point, held_out)
    search, size = Search(problem, point[None], TRIAL, evaluate), len(point)
    if search.loss[0] == np.inf:
        return [], None
    found: list[np.ndarray] = []
    which, is_random = search.all, problem.pair[1].needs_key
    names, idle = owners(problem.pair), (search.gradient[0] == 0) & (point == problem.start)
    # With a random method no standard error will show a mark that has had no effect.
    if is_random and (unused := np.setdiff1d(names, names[~idle])).size:
        return [], no_slope(unused[0])
    if complaint := cross_terraces(search, which, idle)[0]:
        return [], complaint
    if is_random:
        # Its gradient is not the slope of one run, and its noise breaks any symmetry.
        search.slack = tolerance + 2 * np.std([problem.evaluate(point, k)[0] for k in held_out])
        for axis in np.eye(size) if size <= _FEW else ():
            for stride in (0.25, -0.25, 1, -1):
                search.visit(which, point + stride * axis[None])
    elif isinstance(problem, SampledProblem) and size <= min(_FEW, _CHEAP / problem.period):
        found = _corrected_path(search, held_out)
    found.append(search.best[0].copy())
    search.probe_scales(which)
    found.append(search.best[0].copy())
    if not is_random:
        leave_saddles(search, which, quasi_newton.descend, enough=np.inf)
        # A draw's own minimum may lie too far, in a good direction.
        found += [search.best[0]] + [(3 * point + search.best[0]) / 4] * (key is not None)
    return [other for other in np.unique(found, axis=0) if (other != point).any()], None
