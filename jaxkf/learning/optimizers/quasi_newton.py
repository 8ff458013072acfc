"""L-BFGS for a deterministic loss, with what it needs to converge from a careless start."""

import numpy as np

from ..objectives.problem import Problem
from .history import Record

# Up to this many parameters it pays to probe and to scale each one.
_FEW = 40
# Gains still to be had, in the problem's unit, that count as none and as negligible.
_SETTLED, _CLOSE = 1e-8, 1e-4
_PROBE_STEP, _PROBE_COUNT = 3.0, 40


class _Search:
    def __init__(self, problem: Problem, record: Record) -> None:
        self.problem, self.record = problem, record
        loss, self.gradient = problem.evaluate(record.best)
        if not record.history:
            record.offer(record.best, loss)
            self.log()

    def log(self) -> None:
        self.record.log(self.record.best_loss)
        self.record.checkpoint(self.record.best, self.record.best_loss, {})

    def visit(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = self.problem.evaluate(point)
        best, noise = self.record.best_loss, self.problem.noise(self.record.best_loss)
        if abs(loss - best) < noise:
            # Near the optimum the loss drowns in rounding long before its gradient does.
            change = 0.5 * (gradient + self.gradient) @ (point - self.record.best)
            loss = best + change if abs(change) < noise else loss
        if self.record.offer(point, loss):
            self.gradient = gradient
        return loss, gradient

    def tolerance(self, level: float) -> float:
        return level * self.problem.unit(self.record.best_loss)

    def probe(self, direction: np.ndarray) -> None:
        """Stride along a direction while the loss does not rise.

        A variance far too small has no gradient in its logarithm, and so looks like an optimum.
        """
        for sign in (1, -1):
            point, stride, growth = self.record.best, _PROBE_STEP, 2
            for _ in range(_PROBE_COUNT):
                before = self.record.best_loss
                slack = self.tolerance(_CLOSE) + self.problem.noise(before)
                trial = point + sign * stride * direction
                loss, gradient = self.problem.evaluate(trial)
                if loss < before - slack:
                    self.record.offer(trial, loss)
                    point, stride, self.gradient = trial, _PROBE_STEP, gradient
                elif loss <= before + slack and sign > 0:
                    point, stride = trial, stride * growth
                elif stride > _PROBE_STEP:
                    # The plateau ends within this stride: close in on its edge.
                    stride, growth = stride / 2, 1
                else:
                    break

    def is_unbounded(self) -> bool:
        """Whether the loss was still falling where a scale reached the smallest float."""
        lifted = np.maximum(self.record.best, self.problem.floor + 3 * _PROBE_STEP)
        if np.array_equal(lifted, self.record.best):
            return False
        return self.problem.evaluate(lifted)[0] > self.record.best_loss + self.tolerance(1e-2)

    def scales(self) -> np.ndarray:
        """For each parameter, the step that changes the loss by about one unit."""
        point, scales = self.record.best, np.ones_like(self.record.best)
        if len(point) > _FEW:
            return scales
        for i in range(len(point)):
            step = 1e-2 * max(1.0, 1e-2 * abs(point[i]))
            for _ in range(1 if self.problem.logarithmic[i] else 5):
                loss, gradient = self.problem.evaluate(point + step * (np.arange(len(point)) == i))
                change = abs(gradient[i] - self.gradient[i])
                if loss == np.inf:
                    step /= 1e3
                elif change > 1e3 * self.problem.eps * abs(self.gradient[i]):
                    scales[i] = np.sqrt(self.tolerance(1) * step / change)
                    break
                else:
                    step *= 1e3
        reach = np.where(self.problem.logarithmic, 1.0, np.inf)
        return np.minimum(scales, reach)

    def descend(self, scales: np.ndarray) -> None:
        from scipy.optimize import minimize

        record = self.record
        origin, level, unit = record.best, record.best_loss, self.tolerance(1)

        def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
            point = origin + scales * z
            loss, gradient = self.visit(point)
            if loss == np.inf:
                # A made-up rise sends the line search back toward the best point.
                loss = record.best_loss + abs(self.gradient @ (point - record.best)) + unit
                gradient = -self.gradient
            return (loss - level) / unit, gradient * scales / unit

        minimize(
            scaled,
            np.zeros_like(origin),
            jac=True,
            method="L-BFGS-B",
            callback=lambda _: self.log(),
            options={"maxiter": record.remaining, "maxcor": 20, "ftol": 1e-11, "gtol": 1e-6},
        )


def minimize(problem: Problem, record: Record) -> None:
    """Alternate probing, scaling and L-BFGS until none of them finds anything."""
    search, logarithmic = _Search(problem, record), problem.logarithmic
    if logarithmic.any():
        search.probe(logarithmic.astype(float))
    scales = search.scales()
    while record.remaining > 0:
        before, left = record.best_loss, record.remaining
        search.descend(scales)
        if record.remaining == left:
            search.log()
        reached = record.best_loss
        if record.remaining > 0 and logarithmic.sum() <= _FEW:
            for i in np.flatnonzero(logarithmic):
                search.probe(np.arange(len(scales)) == i)
        scales = search.scales()
        gain = 0.5 * np.sum((search.gradient * scales) ** 2) / search.tolerance(1)
        stalled = before - record.best_loss <= search.tolerance(_SETTLED) + problem.noise(before)
        close = gain <= search.tolerance(_CLOSE) + problem.noise(before)
        settled = record.best_loss == reached and gain <= search.tolerance(_SETTLED)
        if search.is_unbounded():
            return record.finish(False, "the loss is unbounded as a scale goes to zero")
        if settled or (stalled and close):
            return record.finish(True, "the gradient vanished")
        if stalled:
            return record.finish(
                False,
                "the loss stopped falling while its gradient is still large; it may be unbounded, "
                "jump, or break down just beyond these values",
            )
