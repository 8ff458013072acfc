"""The best points of like problems that advance in step, and what can be found out about them.

Arrays have a row for each problem, and `which` holds the indices of those that an operation
concerns. One evaluation then serves them all. An ordinary fit has one row.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from ..objectives.problem import Problem
from .history import Record

Which = Int[np.ndarray, " k"]
Losses = Float[np.ndarray, " k"]
Points = Float[np.ndarray, "k p"]
Evaluate = Callable[[Points, Which], tuple[np.ndarray, ...]]

# Up to this many parameters it pays to probe and to scale each one.
FEW = 40
# Gains still to be had, in the problem's unit, that count as none and as negligible.
SETTLED, CLOSE = 1e-8, 1e-4
UNBOUNDED = "the loss is unbounded as a scale goes to zero"
STALLED = (
    "the loss stopped falling while its gradient is still large; it may be unbounded, jump, or "
    "break down just beyond these values"
)
VANISHED = "the gradient vanished"
_PROBE_STEP, _PROBE_COUNT = 3.0, 40
_PROBE_END = 2000  # a stride across the logarithms of all floats


class Search:
    """Each problem's `best` point so far, with its `loss` and `gradient`.

    Attributes:
        evaluate: The problem's `evaluate_each`, or what stands in for it.
        slack: How far the loss may stray along a `probe`, besides rounding, and count as level.
        remaining: The iterations left to each problem.
        messages: Why each has ended; None while it has not, or if it ran out of iterations.
        on_iteration: Called with the problems that have just finished one.
    """

    def __init__(
        self, problem: Problem, starts: Points, iterations: int, evaluate: Evaluate | None = None
    ) -> None:
        self.problem, self.best, self.slack = problem, starts.copy(), 0.0
        self.evaluate: Evaluate = evaluate or problem.evaluate_each
        self.all = np.arange(len(starts))
        self.loss, self.gradient = self.evaluate(self.best, self.all)
        self.remaining = np.full(len(starts), iterations)
        self.messages = np.full(len(starts), None)
        self.on_iteration: Callable[[Which], None] = lambda which: None

    def branch(self, which: Which, iterations: int) -> "Search":
        """A copy for a trial of some problems, whose iterations are neither counted nor logged."""
        trial = copy.copy(self)
        trial.best, trial.loss, trial.gradient = map(np.copy, (self.best, self.loss, self.gradient))
        trial.remaining = np.isin(self.all, which) * iterations
        return trial

    def log(self, which: Which) -> None:
        if which.size:
            self.remaining[which] -= 1
            self.on_iteration(which)

    def unfinished(self, which: Which) -> Which:
        return which[self.remaining[which] > 0]

    def unit(self, which: Which) -> Losses:
        return self.problem.unit(self.loss[which])

    def noise(self, which: Which) -> Losses:
        return self.problem.noise(self.loss[which], which)

    def keep(self, which: Which, wanted: np.ndarray, *found: np.ndarray) -> None:
        for kept, new in zip((self.best, self.loss, self.gradient), found, strict=True):
            kept[which[wanted]] = new[wanted]

    def visit(self, which: Which, points: Points) -> tuple[Losses, Points]:
        """The losses and gradients at the points, each of which is kept if it is the best yet."""
        loss, gradient = self.evaluate(points, which)
        best, noise = self.loss[which], self.noise(which)
        # Near the optimum the loss drowns in rounding long before its gradient does.
        change = 0.5 * np.vecdot(gradient + self.gradient[which], points - self.best[which])
        loss = np.where((abs(loss - best) < noise) & (abs(change) < noise), best + change, loss)
        self.keep(which, loss < best, points, loss, gradient)
        return loss, gradient

    def probe(self, problems: Which, direction: np.ndarray) -> None:
        """Stride along a direction while the loss does not rise.

        A variance far too small has no gradient in its logarithm, and so looks like an optimum.
        """
        for sign in (1, -1):
            which, points = problems, self.best[problems]
            stride, growth = np.full(len(which), _PROBE_STEP), np.full(len(which), 2)
            for _ in range(_PROBE_COUNT):
                if not which.size:
                    break
                before = self.loss[which]
                slack = CLOSE * self.unit(which) + self.noise(which) + self.slack
                trials = points + sign * stride[:, None] * direction
                loss, gradient = self.evaluate(trials, which)
                fell = loss < before - slack
                level = ~fell & (loss <= before + slack) & (sign > 0)
                # The plateau ends within this stride: close in on its edge.
                closing = ~fell & ~level & (stride > _PROBE_STEP)
                self.keep(which, fell, trials, loss, gradient)
                points = np.where(closing[:, None], points, trials)
                stride = np.where(fell, _PROBE_STEP, stride * np.where(level, growth, 0.5))
                growth, going = np.where(closing, 1, growth), fell | level | closing
                going &= stride < _PROBE_END
                which, points, stride, growth = (x[going] for x in (which, points, stride, growth))

    def probe_scales(self, which: Which) -> None:
        """`probe` along each logarithm, if they are few."""
        logarithmic = self.problem.logarithmic
        for i in np.flatnonzero(logarithmic) if logarithmic.sum() <= FEW else ():
            self.probe(self.unfinished(which), np.arange(len(logarithmic)) == i)

    def is_unbounded(self, which: Which, floor: np.ndarray) -> Bool[np.ndarray, " k"]:
        """Whether the loss was still falling where a logarithm reached its `floor`."""
        lifted = np.maximum(self.best[which], floor + 3 * _PROBE_STEP)
        low = (lifted != self.best[which]).any(1)
        if (some := which[low]).size:
            loss = self.evaluate(lifted[low], some)[0]
            low[low] = loss > self.loss[some] + 1e-2 * self.unit(some)
        return low

    def scales(self, which: Which) -> Points:
        """For each parameter, the step that changes the loss by about one unit."""
        problem, points = self.problem, self.best[which]
        scales, size = np.ones_like(points), points.shape[1]
        if size > FEW:
            return scales
        for i in range(size):
            rows, step = np.arange(len(which)), 1e-2 * np.maximum(1.0, 1e-2 * abs(points[:, i]))
            for _ in range(1 if problem.logarithmic[i] else 5):
                if not rows.size:
                    break
                some, trials = which[rows], points[rows] + step[:, None] * (np.arange(size) == i)
                loss, gradient = self.evaluate(trials, some)
                slope = self.gradient[some, i]
                change = abs(gradient[:, i] - slope)
                found = (loss < np.inf) & (change > 1e3 * problem.eps * abs(slope))
                scales[rows[found], i] = np.sqrt((self.unit(some) * step)[found] / change[found])
                rows, step = rows[~found], (step * np.where(loss < np.inf, 1e3, 1e-3))[~found]
        return np.minimum(scales, np.where(problem.logarithmic, 1.0, np.inf))


@contextlib.contextmanager
def recorded_search(problem: Problem, record: Record) -> Iterator[Search]:
    """A search of one problem that goes on from a record, and keeps it up to date."""
    search = Search(problem, record.best[None], record.remaining)

    def offer() -> None:
        record.offer(search.best[0], float(search.loss[0]))

    def log(_: Which) -> None:
        offer()
        record.log(record.best_loss)
        record.checkpoint(record.best, record.best_loss, {})

    search.on_iteration = log
    if not record.history:
        log(search.all)
    try:
        yield search
    finally:
        offer()
