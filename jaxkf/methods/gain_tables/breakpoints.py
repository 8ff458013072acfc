"""The search for a gain table's breakpoints.

Gradients move them while they are real and soft. They are then rounded and tried step by step,
and each in turn is taken out and put into another segment, which leaves a local minimum. Every
candidate is judged as a true table, with its values fitted again.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...models import AbstractModel
from ...models.learnable import with_flat_raws
from ..shortcuts import LossOf
from .base import TableFilter
from .entries import spans
from .relaxed import RelaxedTable

_SOFTNESS = (0.5, 0.1)
_WORTHWHILE = 1e-5  # a gain, as a share of the loss
_FEW = 60  # up to this many values it pays to measure the curvature along each


class _Candidate(NamedTuple):
    loss: float
    point: np.ndarray  # the model's raw values, then the table's, then its breakpoints


class _Search:
    def __init__(
        self,
        pair: tuple[AbstractModel, TableFilter],
        loss_of: LossOf,
        key: Any,
        steps: int,
        budget: int,
    ) -> None:
        (model, table), self.key, self.budget = pair, key, budget
        self.problems = {
            softness: loss_of(model, RelaxedTable(table, softness))
            for softness in (0.0, *_SOFTNESS)
        }
        start, self.count = self.problems[0.0].start, len(table.breaks)
        self.first_break, self.width = len(start) - self.count, 1 + table.linear
        # For each entry, the positions in a point of the breakpoints that the loss can see, and
        # the step that they must stay below.
        self.entries: list[tuple[np.ndarray, int]] = []
        self.ends = [self.first_break + span.stop - 1 for span in spans(table.segments)]
        for span in spans(table.segments):
            places = self.first_break + np.arange(span.start, span.stop)
            if not table.linear:
                start[places[-1]] = max(start[places[-1]], steps)
            inner = places[:-1][start[places[:-1]] < steps]
            if table.linear and start[places[-1]] <= steps:
                # Where the last line gives way to the held value is a breakpoint like the others.
                self.entries.append((places, steps + 1))
            elif len(inner):
                self.entries.append((inner, int(min(steps, start[inner[-1] + 1]))))
        self.best = _Candidate(self.evaluate(start)[0], start)
        self.unit = abs(self.best.loss) or 1.0

    def evaluate(self, point: np.ndarray, softness: float = 0.0) -> tuple[float, np.ndarray]:
        self.budget -= 1
        return self.problems[softness].evaluate(point, self.key)

    def scales(self, point: np.ndarray) -> np.ndarray:
        """Steps that change the loss alike: a long segment's value matters far more."""
        scales = np.concatenate([np.ones(self.first_break), 3 * point[self.first_break :]])
        if self.first_break <= _FEW:
            gradient, step = self.evaluate(point)[1], 1e-2
            for i in range(self.first_break):
                moved = self.evaluate(point + step * (np.arange(len(point)) == i))[1]
                scales[i] = np.sqrt(
                    self.unit / np.fmax(abs(moved[i] - gradient[i]) / step, 1e-3 * self.unit)
                )
        return scales

    def descend(self, start: np.ndarray, scales: np.ndarray, softness: float = 0.0) -> _Candidate:
        """L-BFGS on the values, and with any softness on the breakpoints too."""
        from scipy.optimize import minimize

        low = np.where(np.arange(len(start)) < self.first_break, -np.inf, 0.0)
        high, best = -low, _Candidate(np.inf, start)
        for places, limit in self.entries if softness else ():
            low[places], high[places] = 1 - start[places], limit - 1 - start[places]

        def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            point = start + 0.1 * scales * z
            loss, gradient = self.evaluate(point, softness)
            if loss < best.loss:
                best = _Candidate(loss, point)
            if loss == np.inf:
                # A made-up rise sends the line search back.
                return 100 * (min(best.loss / self.unit, 1e6) + 1), np.zeros_like(z)
            return 100 * loss / self.unit, 10 * gradient * scales / self.unit

        bounds = list(zip(10 * low / scales, 10 * high / scales, strict=True))
        options = {"maxfun": 40, "ftol": _WORTHWHILE / 3, "gtol": 1e-2}
        minimize(scaled, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return best

    def offer(self, candidate: _Candidate) -> bool:
        better = candidate.loss < self.best.loss - _WORTHWHILE * self.unit
        if better:
            self.best = candidate
        return better

    def relax(self, point: np.ndarray) -> _Candidate:
        """The true table that gradient descent on values and breakpoints leads to."""
        scales = self.scales(point)
        for softness in _SOFTNESS:
            point = self.descend(point, scales, softness).point.copy()
        for places, limit in self.entries:
            # Whole, increasing and within bounds.
            ranks = np.arange(1, len(places) + 1)
            slack = np.maximum.accumulate(np.round(np.sort(point[places])) - ranks)
            point[places] = ranks + np.clip(slack, 0, limit - 1 - len(places))
        return self.descend(point, scales)

    def shift(self, moved: np.ndarray, by: int, scales: np.ndarray) -> bool:
        point = self.best.point.copy()
        point[moved] += by
        in_order = all(np.diff([0, *point[at], limit]).min() > 0 for at, limit in self.entries)
        return in_order and self.budget > 0 and self.offer(self.descend(point, scales))

    def walk(self) -> None:
        """Move breakpoints by whole steps until none gains by it."""
        scales, before = self.scales(self.best.point), None
        places = np.concatenate([at for at, _ in self.entries])
        while self.best is not before:
            before, ends = self.best, self.best.point[places]
            # Entries that jump at the same step often gain only by moving together.
            shared = [places[ends == end] for end in np.unique(ends) if np.sum(ends == end) > 1]
            for moved in (*places[:, None], *shared):
                for by in (1, -1):
                    while self.shift(moved, by, scales):
                        by *= 2
            # For the same reason one may gain by a leap to another's step, and not on the way.
            for moved in places[:, None]:
                gaps = ends - before.point[moved]
                for by in (*np.sort(gaps[gaps > 1])[:1], *np.sort(gaps[gaps < -1])[-1:]):
                    if self.best is before:
                        self.shift(moved, by, scales)

    def relocations(self) -> Iterator[np.ndarray]:
        """The best point with two segments merged and one split, in every way."""
        best = self.best.point
        for places, limit in self.entries:
            if places[-1] in self.ends:
                places, limit = places[:-1], int(best[places[-1]])
            if not len(places):
                continue
            top = self.first_break - self.width * (len(best) - places[0])
            owned = slice(top, top + self.width * (len(places) + 1))
            rows, edges = best[owned].reshape(-1, self.width), np.array([0, *best[places], limit])
            for j in range(len(places)):
                # The later of the two gives its value: it is the longer, and maybe the held one.
                kept, ends = np.delete(rows, j, 0), np.delete(edges, j + 1)
                for k in np.flatnonzero(np.diff(ends) > 1):
                    middle = np.clip(
                        np.round(np.sqrt((ends[k] + 1) * ends[k + 1])), 1, ends[k + 1] - 1
                    )
                    point = best.copy()
                    point[places] = np.insert(ends, k + 1, middle)[1:-1]
                    point[owned] = np.insert(kept, k, kept[k], 0).ravel()
                    yield point

    def run(self) -> None:
        self.offer(self.relax(self.best.point))
        self.walk()
        while self.budget > 0:
            tried = [self.relax(point) for point in self.relocations() if self.budget > 0]
            if not tried or not self.offer(min(tried, key=lambda candidate: candidate.loss)):
                return
            self.walk()


def move_breaks(
    model: AbstractModel, table: TableFilter, loss_of: LossOf, key: Any, steps: int, budget: int
) -> tuple[AbstractModel, TableFilter] | None:
    """A better model and table, if about `budget` evaluations with this one `key` find any."""
    search = _Search((model, table), loss_of, key, steps, budget)
    start = search.best
    if search.entries:
        search.run()
    if search.best is start:
        return None
    relaxed: Any
    model, relaxed = with_flat_raws((model, RelaxedTable(table, 0.0)), search.best.point)
    breaks = np.round(search.best.point[search.first_break :])
    moved = relaxed.values, jnp.asarray(breaks, table.breaks.dtype)
    return model, eqx.tree_at(lambda t: (t.values, t.breaks), table, moved)
