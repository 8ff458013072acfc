"""A filter that follows a run as it is drawn, so that neither is stored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..data.timeline import Instant, Loop, Timeline
from ..inference.forward import start
from ..inference.step import Health, check_width, filter_step
from ..methods.protocol import Estimate, Method
from ..methods.shortcuts import shortcuts_of
from ..models.learnable import resolved


class _Sum(NamedTuple):
    """Kahan's sum, whose error does not grow with the number of terms."""

    total: Array
    excess: Array

    def plus(self, term: Array) -> "_Sum":
        term = term - self.excess
        total = self.total + term
        return _Sum(total, total - self.total - term)


def follow(
    method: Method,
    timeline: Timeline,
    run: Loop,
    judge: Callable[[Estimate, Array, Any], tuple[Array, Any]],
    size: int,
    beside: Any = None,
    summed: str | None = None,
) -> tuple[Array, Any, Bool[Array, ""]]:
    """Filter the observations of `run`, which is from `one_run.drawing`.

    At each step `judge(estimate, true state, row of beside)` gives `size` numbers to add up over
    the steps, and anything to keep. Returns the totals, what was kept, and whether nothing failed.
    `summed` is as in `compiler.scan`.
    """
    method = resolved(method, timeline.model.dtype)
    method, first = start(shortcuts_of(method).stand_in(timeline) or method, timeline)

    def step(carry: Any, now: Instant, following: Instant, row: Any) -> Any:
        truth, state, health, sums = carry
        truth, (x, y) = run.step(truth, row[0])
        check_width("ys", now, len(y))
        seen = jnp.ones(now.model.observations.charted(y).shape, bool)
        new = filter_step(method, state, now, y, seen, onward=following)
        terms, kept = judge(new.estimate, x, row[1])
        return (truth, new.state, health.after(new.estimate.status), sums.plus(terms)), kept

    nothing = jnp.zeros(size, timeline.model.dtype)
    carry = run.carry, first, Health.fresh(), _Sum(nothing, nothing)
    options: Any = {"long": shortcuts_of(method).long_axis(timeline.at(0)), "summed": summed}
    (truth, _, health, sums), kept = timeline.scan(step, carry, (run.rows, beside), **options)
    return sums.total, kept, (health.status == 0) & (truth[1].status == 0)
