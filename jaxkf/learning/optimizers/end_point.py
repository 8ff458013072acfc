"""Tests of a point where the gradient has vanished, as it does on a saddle or a terrace too.

They call only the gradient that is compiled already.
"""

from collections.abc import Callable

import numpy as np

from ...models.learnable import Free, marks
from ...models.learnable.entries import Entries
from ..curvature import Curvature
from ..marks import free_entries, owners
from .search import CLOSE, FEW, Points, Search, Which

TRIAL = 40  # iterations from a nudged point
_NUDGES = 12  # trials of its size
_FIRST, _GROWTH = 1e-2, 30.0
_BACK = 1e-4  # a trial has returned once this share of the nudge's rise is left
_STRIDES = (0.125, -0.125, 1, -1, 4, -4)


def _nudges(search: Search, which: Which) -> tuple[Points, Points]:
    """Random steps that change the loss by about a unit, and a guess at `Search.scales`.

    Each value gets a like share, which is its step times the change in its slope. So a few
    gradients scale any number of values, also those that matter only together, as two zeros in a
    product do.
    """
    origin, slopes, unit = search.best[which], search.gradient[which], search.unit(which)
    size, rng = origin.shape[1], np.random.default_rng(0)
    pattern = rng.choice([-1, 1], size) * rng.uniform(0.5, 1.5, size)
    sizes, rows = np.full(origin.shape, _FIRST), np.arange(len(which))
    steps, scales, safe = 0 * sizes, np.ones_like(sizes), 1e-4 * sizes
    widest = np.where(search.problem.logarithmic, 1, np.inf)
    most = widest + 0 * sizes
    for _ in range(_NUDGES):
        now, some = sizes[rows], which[rows]
        loss, gradient = search.evaluate(origin[rows] + now * pattern, some)
        shares = abs((gradient - slopes[rows]) * now) * size / unit[rows, None]
        wanted = now / np.sqrt(np.where(shares > 0, shares, 1))
        bend = loss - search.loss[some] - np.vecdot(slopes[rows], now * pattern)
        near = bend <= 4 * unit[rows] + search.noise(some)
        steps[rows[near]] = (now * pattern * (shares > 0))[near]
        safe[rows[near]], scales[rows[near]] = now[near], wanted[near] * size**0.5
        # A step too far is blamed on the values whose steps have grown.
        blamed = (~near & steps[rows].any(1))[:, None] & (now > safe[rows])
        most[rows] = np.where(blamed, now / 2, most[rows])
        longest = np.where(near[:, None], _GROWTH * now, np.sqrt(safe[rows] * now))
        sizes[rows] = np.minimum(wanted, np.minimum(longest, most[rows]))
        if not (rows := rows[~near | (sizes[rows] > 10 * now).any(1)]).size:
            break
    return steps, np.minimum(scales, widest)


def leave_saddles(
    search: Search,
    which: Which,
    descend: Callable[[Search, Which, Points], object],
    enough: float = 0.0,
) -> None:
    """Move each problem on if `descend(trial, which, scales)`, from a nudged point, ends lower.

    A descent never breaks a symmetry of its start, and so can end on a saddle. From a random point
    nearby it returns only to a minimum. Unlike the Hessian, this also shows a saddle of a higher
    order, and its cost does not grow with the number of values. The trial ends early once it
    has gained `enough`.
    """
    (steps, scales), trial = _nudges(search, which), search.branch(which, TRIAL)
    level, unit = search.loss[which], search.unit(which)
    goal = level - CLOSE * unit - 2 * search.noise(which)
    trial.loss[which] = np.inf
    for sign in (1, -1):
        points = search.best[which] + sign * steps
        loss, gradient = search.evaluate(points, which)
        trial.keep(which, loss < trial.loss[which], points, loss, gradient)

    back = _BACK * abs(trial.loss[which] - level)

    def stop(_: Which) -> None:
        loss = trial.loss[which]
        trial.remaining[which[(loss < goal - enough) | (abs(loss - level) < back)]] = 0

    trial.on_iteration = stop
    if (going := (goal - enough <= trial.loss[which]) & (trial.loss[which] < np.inf)).any():
        descend(trial, which[going], scales[going])
    found = trial.best[which], trial.loss[which], trial.gradient[which]
    search.keep(which, trial.loss[which] < goal, *found)


def follow_ridges(search: Search, which: Which) -> None:
    """Take Newton's step among a likelihood's unbounded values, such as a regression's.

    Along the ridge that a regressor far from zero makes, the gradient is too small to tell from
    none, however much is left to gain.
    """
    problem, found = search.problem, marks(search.problem.pair)
    among = np.concatenate([np.full(m.raw.size, isinstance(m, Free | Entries)) for m in found])
    if not (problem.observations and among.sum() > 1 and len(among) <= FEW):
        return
    curvature = Curvature(problem, search.best[which], which, among)
    for row, hessian in enumerate(curvature.hessian):
        inner = curvature.free & (np.diagonal(hessian) > 0)
        scales, root, _ = curvature.split(row, inner)
        pulls = curvature.gradient[row, inner] * scales @ root
        if pulls @ pulls / 2 > CLOSE + search.noise(which)[row]:
            point = curvature.points[[row]]
            point[0, inner] -= scales * (root @ pulls)
            search.visit(which[[row]], point)


def no_slope(name: str, is_whole: bool = True) -> str:
    what = f"`{name}`" if is_whole else f"a part of `{name}`"
    return (
        f"the loss has no slope in {what}, so it cannot be learned. If it acts through a jump, "
        "such as a comparison, put a smooth step in its place; otherwise leave it unmarked"
    )


def cross_terraces(search: Search, which: Which, unmoved: np.ndarray | bool = True) -> np.ndarray:
    """Stride along the values that have no slope, and keep what is lower.

    Returns for each problem None, or the complaint that the loss never had a slope in a mark. That
    takes a change of the loss, or else no slope beside the start either. With a random loss, one
    draw may miss a value that others show, so only those count that are `unmoved`.
    """
    problem, pair, complaints = search.problem, search.problem.pair, np.full(len(which), None)
    if not (level := search.gradient[which] == 0).any():
        return complaints
    names, free = owners(pair), free_entries(pair)
    level &= free
    idle = np.zeros_like(level)
    if not problem.observations:  # a likelihood's standard errors name such values
        # At the start itself, two zeros in a product hide each other's slopes.
        nudge = np.random.default_rng(0).uniform(-_FIRST, _FIRST, level.shape)
        loss, gradient = search.evaluate(problem.start + nudge, which)
        idle = level & unmoved & (gradient == 0) & (loss < np.inf)[:, None]
    for name in dict.fromkeys(names[level.any(0)]):
        moved = level & (names == name)
        rows = np.flatnonzero(moved.any(1))
        some, moved = which[rows], moved[rows]
        origin, before = search.best[some], search.loss[some]
        slack = CLOSE * search.unit(some) + 2 * search.noise(some)
        changed, sloped = np.zeros((2, len(rows)), bool)
        for stride in _STRIDES:
            points = origin + stride * moved
            loss, gradient = search.evaluate(points, some)
            search.keep(some, loss < search.loss[some] - slack, points, loss, gradient)
            changed |= (abs(loss - before) > slack) & (loss < np.inf)
            sloped |= (gradient * moved).any(1)
        unused = idle[rows][:, free & (names == name)]
        # A matrix, a network or a spline may well have entries that the data never reach.
        counts = np.any if name.split(".")[0] == "params" and len(names) <= FEW else np.all
        is_named = ~sloped & (changed | counts(unused, 1))
        for row, part in zip(rows[is_named], moved[is_named], strict=True):
            complaints[row] = no_slope(name, part.sum() == unused.shape[1])
    return complaints
