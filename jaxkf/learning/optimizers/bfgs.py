"""BFGS, for several problems in step.

SciPy's takes one problem at a time and no first guess of the curvature, and importing it costs a
small fit more time than running it.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .search import SETTLED, Losses, Points, Search, Which

# Wolfe's conditions: the share of the promised gain to be had, and of the slope that may be left.
_GAIN, _SLOPE = 1e-4, 0.9
_TRIALS = 20  # along one line
_LONGEST = 5.0  # first trial in a logarithm; a longer one may land on a plateau


@dataclasses.dataclass
class _Lines:
    """A line search for each problem. Steps up to `low` are too short, and from `high` too long."""

    which: Which
    inverse: Float[np.ndarray, "k p p"]  # of the Hessian, as far as it is known
    origin: Points
    loss: Losses
    gradient: Points
    direction: Points
    step: np.ndarray
    low: np.ndarray
    high: np.ndarray
    trials: np.ndarray
    lines: np.ndarray  # how many have been searched

    def only(self, kept: np.ndarray) -> "_Lines":
        return self if kept.all() else _Lines(*(field[kept] for field in vars(self).values()))

    @property
    def slope(self) -> np.ndarray:
        return np.vecdot(self.gradient, self.direction)

    def narrow(self, loss: Losses, gained: np.ndarray) -> None:
        """Choose the next steps, after trials with these losses."""
        promised = -self.slope * self.step
        self.low = np.where(gained, self.step, self.low)
        self.high = np.where(gained, self.high, self.step)
        # The lowest point of a parabola, for a first step that was too long.
        share = promised / (2 * np.maximum(loss - self.loss + promised, promised))
        share = np.where(self.low > 0, 0.5, np.maximum(share, 0.1))
        within = self.low + share * (self.high - self.low)
        self.step, self.trials = (
            np.where(self.high < np.inf, within, 4 * self.step),
            self.trials + 1,
        )

    def update_inverse(
        self, rows: np.ndarray, points: Points, loss: Losses, gradient: Points, dead: np.ndarray
    ) -> None:
        """Update by the step to these points, and begin new lines there without the `dead`."""
        s, y = points - self.origin[rows], gradient - self.gradient[rows]
        inverse = self.inverse[rows]
        mapped = np.vecdot(inverse, y[:, None])
        bend, expected = np.vecdot(s, y), np.vecdot(mapped, y)
        # BFGS soon corrects an inverse that is too large, but one that is too small only slowly.
        growth = np.maximum(bend / expected, self.lines[rows] > 0)
        other = (1 + growth * expected / bend)[:, None] * s / 2 - growth[:, None] * mapped
        half = (s / bend[:, None])[:, :, None] * other[:, None, :]
        inverse = growth[:, None, None] * inverse + half + half.mT
        if dead.any():
            inverse *= ~dead[:, :, None] & ~dead[:, None, :]
        self.inverse[rows], self.direction[rows] = inverse, -np.vecdot(inverse, gradient[:, None])
        self.origin[rows], self.loss[rows], self.gradient[rows] = points, loss, gradient
        self.low[rows], self.high[rows], self.trials[rows] = 0, np.inf, 0
        self.lines[rows] += 1


def descend(
    search: Search, which: Which, inverse: np.ndarray, is_slow: Callable[[np.ndarray], np.ndarray]
) -> Which:
    """Iterate from the best points. Returns the problems given up because `is_slow(iterations)`."""
    problem, count, gradient = search.problem, len(which), search.gradient[which]
    direction = -np.vecdot(inverse, gradient[:, None])
    # The first step is about one unit long, as `inverse` measures it.
    step = np.maximum(-np.vecdot(gradient, direction) / search.unit(which), 1) ** -0.5
    now = _Lines(
        *(which, inverse, search.best[which], search.loss[which], gradient, direction, step),
        *(np.zeros(count), np.full(count, np.inf), np.zeros(count, int), np.zeros(count, int)),
    )
    cut_short = np.zeros(len(search.all), bool)
    while True:
        change, unit = now.step[:, None] * now.direction, search.unit(now.which)
        going = (-now.slope > 1e-2 * SETTLED * unit) & (now.trials < _TRIALS)
        going &= (abs(change) > problem.eps * abs(now.origin)).any(1)
        going &= search.remaining[now.which] > 0
        cut_short[now.which] = going & is_slow(now.lines)
        going &= ~cut_short[now.which]
        if not going.any():
            return np.flatnonzero(cut_short)
        now = now.only(going)
        points, slope = now.origin + change[going], now.slope
        loss, gradient = search.visit(now.which, points)
        gained = loss <= now.loss + _GAIN * now.step * slope
        ended = gained & (np.vecdot(gradient, now.direction) >= _SLOPE * slope)
        # A line that overflows has no slope, and ends above.
        with np.errstate(all="ignore"):
            if not ended.all():
                now.narrow(loss, gained)
            if ended.any():
                # A scale that has ceased to matter would run off, and hold back the others.
                slopes = np.maximum(abs(gradient), abs(now.gradient))
                dead = problem.logarithmic & (slopes < 1e-2 * SETTLED * unit[going, None])
                now.update_inverse(ended, points[ended], loss[ended], gradient[ended], dead[ended])
                longest = abs(now.direction[ended] * problem.logarithmic).max(1)
                now.step[ended] = _LONGEST / np.maximum(longest, _LONGEST)
        search.log(now.which[ended])
