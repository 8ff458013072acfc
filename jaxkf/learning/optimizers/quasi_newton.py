"""The default for a deterministic loss, with what it needs to converge from a careless start."""

import numpy as np

from ..objectives.problem import Problem
from . import bfgs, newton
from .end_point import cross_terraces, follow_ridges, leave_saddles
from .history import Record
from .search import (
    CLOSE,
    FEW,
    SETTLED,
    STALLED,
    UNBOUNDED,
    VANISHED,
    Search,
    Which,
    recorded_search,
)

DENSE = 100  # parameters, beyond which no matrix of their curvature is kept
_DENSE_SQUARES = 400  # the same for a sum of squares, where L-BFGS stalls far above the minimum
# Iterations of BFGS after which it counts as slow, and then the most that use the curvature.
_PATIENCE, _CURVED = 50, 30
_PERFECT = 0.1  # the share of the errors that the rounding of the values must explain


def _limited_memory(search: Search) -> None:
    """SciPy's L-BFGS, for one problem."""
    from scipy.optimize import minimize

    origin, level, unit = search.best[0].copy(), search.loss[0], search.unit(search.all)[0]

    def scaled(change: np.ndarray) -> tuple[float, np.ndarray]:
        point = origin + change
        (loss,), (gradient,) = search.visit(search.all, point[None])
        if loss == np.inf:
            # A made-up rise sends the line search back toward the best point.
            loss = search.loss[0] + abs(search.gradient[0] @ (point - search.best[0])) + unit
            gradient = -search.gradient[0]
        return (loss - level) / unit, gradient / unit

    minimize(
        scaled,
        np.zeros_like(origin),
        jac=True,
        method="L-BFGS-B",
        callback=lambda _: search.log(search.all),
        options={"maxiter": search.remaining[0], "maxcor": 20, "ftol": 1e-11, "gtol": 1e-6},
    )


def descend(search: Search, which: Which, scales: np.ndarray) -> None:
    """BFGS, and for a problem on which that is slow, Newton's method and BFGS in turns."""
    problem, size, patience = search.problem, scales.shape[1], _PATIENCE
    if size > DENSE and not (size <= _DENSE_SQUARES and problem.has_gauss_newton):
        return _limited_memory(search)
    inverse = (scales**2 / search.unit(which)[:, None])[:, :, None] * np.eye(size)

    def is_slow(lines: np.ndarray) -> np.ndarray:
        if lines.max() < patience or problem.has_gauss_newton:
            return lines >= patience
        # A Hessian takes a gradient for each parameter.
        return (lines >= 2 * patience) & (size <= FEW)

    slow = bfgs.descend(search, which, inverse.copy(), is_slow)
    while slow.size:
        found = newton.descend(search, slow, _CURVED)
        found = np.where(np.isnan(found), inverse[np.searchsorted(which, slow)], found)
        # Where the curvature was a poor guide, BFGS needs time to correct it.
        patience *= 2
        slow = bfgs.descend(search, slow, found, is_slow)


def _test_ends(search: Search, which: Which) -> None:
    """Say why each problem has ended, or move it to a lower point."""
    before = search.loss[which]
    complaints = cross_terraces(search, which)
    leave_saddles(search, which, descend)
    follow_ridges(search, which)
    moved = search.loss[which] < before
    complaints[~(moved | complaints.astype(bool))] = VANISHED
    search.messages[which] = complaints
    search.log(search.unfinished(which[moved]))


def solve(search: Search) -> None:
    """Alternate probing, scaling and descent until none of them finds anything."""
    logarithmic, first = search.problem.logarithmic, search.loss.copy()
    which = search.unfinished(search.all[search.loss < np.inf])
    if logarithmic.any():
        search.probe(which, logarithmic.astype(float))
    scales = search.scales(which)
    while which.size:
        before, left = search.loss[which], search.remaining[which]
        descend(search, which, scales)
        search.log(which[search.remaining[which] == left])
        reached = search.loss[which]
        search.probe_scales(which)
        scales, loss = search.scales(which), search.loss[which]
        if len(search.all) == 1:
            search.problem.scales = scales[0]
        unit, noise = search.unit(which), search.problem.noise(before, which)
        gain = 0.5 * np.sum((search.gradient[which] * scales) ** 2, 1) / unit
        stalled = before - loss <= SETTLED * unit + noise
        settled = (loss == reached) & (gain <= SETTLED * unit)
        settled |= stalled & (gain <= CLOSE * unit + noise)
        unbounded = search.is_unbounded(which, search.problem.floor)
        search.messages[which[stalled]], search.messages[which[unbounded]] = STALLED, UNBOUNDED
        # Errors as small as the rounding of the values are a perfect fit, whatever their gradient.
        rounding = np.linalg.norm(search.problem.eps * search.best[which] / scales, axis=1)
        perfect = (rounding > _PERFECT) & (abs(loss) < search.problem.eps * first[which])
        perfect &= stalled & ~unbounded & (not search.problem.observations)
        search.messages[which[perfect]] = VANISHED
        if (settled := settled & ~unbounded & ~perfect).any():
            _test_ends(search, which[settled])
        going = ~search.messages[which].astype(bool) & (search.remaining[which] > 0)
        which, scales = which[going], scales[going]


def minimize(problem: Problem, record: Record) -> None:
    with recorded_search(problem, record) as search:
        solve(search)
    if message := search.messages[0]:
        record.finish(message == VANISHED, message)
