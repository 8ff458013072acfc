"""EM, and once it slows down, L-BFGS with EM's step as its first guess at Newton's.

EM's step is the gradient times the inverse curvature that the loss would have if the states were
seen. What is left for L-BFGS to learn is only the share of that information that is missing.
"""

import collections

import numpy as np

from ..em.likelihood import Likelihood, Point
from . import quasi_newton
from .end_point import leave_saddles
from .history import Record
from .search import CLOSE, STALLED, UNBOUNDED, VANISHED, Search, recorded_search

_MEMORY = 30
_SLOW = 0.6  # the ratio of one gain to the one before, from which plain EM is left
_SETTLED, _SPAN = 1e-5, 5  # a gain in nats that counts as none, and over how many iterations
_LONGEST = 3.0  # accelerated step in a logarithm


class _Memory:
    """The changes of the values, of the gradient and of EM's step over the last iterations."""

    def __init__(self) -> None:
        self.pairs: collections.deque[tuple[np.ndarray, ...]] = collections.deque(maxlen=_MEMORY)

    def learn(self, old: Point, new: Point) -> None:
        s, y, mapped = new.vector - old.vector, new.gradient - old.gradient, new.step - old.step
        if s @ y > 0 > mapped @ y:
            self.pairs.append((s, y / (s @ y), mapped, s / (s @ y), y))

    def direction(self, now: Point) -> np.ndarray:
        gradient, step, shares = now.gradient, now.step, []
        for _, _, mapped, dual, y in reversed(self.pairs):
            shares.append(dual @ gradient)
            gradient, step = gradient - shares[-1] * y, step - shares[-1] * mapped
        for (s, dual, *_), share in zip(self.pairs, reversed(shares), strict=True):
            step = step - (share + dual @ step) * s
        return step


def _along(problem: Likelihood, now: Point, direction: np.ndarray, trials: int) -> Point | None:
    """The first of ever shorter steps that lowers the loss."""
    slope = now.gradient @ direction
    for _ in range(trials):
        found = problem.at(now.vector + direction)
        if found.loss < now.loss:
            return found
        share = max(-slope / (2 * (found.loss - now.loss - slope)), 0.2) if slope < 0 else 0.2
        direction, slope = share * direction, share * slope
    return None


def _accelerated(problem: Likelihood, now: Point, direction: np.ndarray) -> Point | None:
    if now.gradient @ direction >= 0:
        return None
    reach = _LONGEST / max(np.abs(direction * problem.logarithmic).max(), 1e-300)
    length = min(reach, 1.0)
    found = _along(problem, now, length * direction, 3)
    # Where the slope has hardly changed, as near a saddle, a step teaches nothing: stride on.
    while found is not None and found.gradient @ direction < 0.9 * now.gradient @ direction:
        if (length := 4 * length) > reach:
            break
        further = problem.at(now.vector + length * direction)
        if further.loss >= found.loss:
            break
        found = further
    return found


def _descend(problem: Likelihood, search: Search, memory: _Memory) -> bool:
    """Iterate until the gains die out, and say whether the gradient has too."""
    now, gains, is_slow = problem.at(search.best[0]), [np.inf], bool(memory.pairs)
    while search.remaining[0] > 0:
        direction = memory.direction(now) if is_slow else now.step
        hoped, tolerance = abs(now.gradient @ direction), _SETTLED + problem.noise(now.loss)
        if hoped < tolerance and sum(gains[-_SPAN:]) < tolerance:
            return True
        found = _accelerated(problem, now, direction) if is_slow else None
        if found is None:
            memory.pairs.clear()
            # In full this cannot raise the loss, unless the start is stationary.
            found = _along(problem, now, now.step, 1 if hoped < tolerance else 8)
        if found is None:
            return bool(abs(now.gradient @ now.step) < CLOSE + tolerance)
        gains.append(now.loss - found.loss)
        is_slow = is_slow or gains[-1] > _SLOW * gains[-2]
        if is_slow:
            memory.learn(now, found)
        now = found
        search.best[0], search.loss[0], search.gradient[0] = now[:3]
        search.log(search.all)
    return False


def _solve(problem: Likelihood, search: Search) -> str | None:
    memory = _Memory()
    while search.remaining[0] > 0:
        memory.pairs.clear()
        is_level, reached = _descend(problem, search, memory), search.loss[0]
        if not is_level and search.remaining[0] <= 0:
            break
        idle, floor = problem.extremes(search.best[0])
        if search.is_unbounded(search.all, floor)[0]:
            return UNBOUNDED
        for i in idle:
            search.probe(search.all, np.arange(len(floor)) == i)
        if search.loss[0] == reached and is_level:
            leave_saddles(search, search.all, lambda trial, *_: _descend(problem, trial, memory))
        if search.loss[0] == reached:
            return VANISHED if is_level else STALLED
        search.log(search.unfinished(search.all))
    return None


def minimize(problem: Likelihood, record: Record, hand_over: bool) -> None:
    """With `hand_over`, the gradient of the filter goes on from where EM stalls."""
    with recorded_search(problem, record) as search:
        message = _solve(problem, search)
    if message == STALLED and hand_over:
        quasi_newton.minimize(problem.exact, record)
    elif message is not None:
        record.finish(message == VANISHED, message)
