"""Fixed-lag smoothing: a method's own backward pass, over a tracker's window alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...compiler import scan
from ...compiler.devices import precise_jit
from ...data.timeline import START, Instant, Timeline
from ...errors import raise_on_failure
from ...methods.protocol import History, Method, as_estimate
from ...methods.shortcuts import shortcuts_of
from ...models.checks import is_traced
from ..eager import in_doubt, is_raised
from ..results import Smoothed, with_rows
from ..step import Health
from .advance import Record, _Progress, in_use, more_precise
from .window import with_factors


class Tail(Timeline):
    """The last rows of a sequence of `length` steps, with their `indices` in the whole.

    Rows from before its start repeat the first, and loops skip them.
    """

    length: Any  # traced, since it grows
    indices: Any = None

    def _table(self) -> Any:
        index = jnp.maximum(self.indices, 0)
        return index, self.rows, {name: rows[index] for name, rows in self.model.stacks().items()}

    def at(self, index: int, stream: int = START) -> Instant:
        return self._instant(jax.tree.map(lambda column: column[index], self._table()), stream)

    def scan(
        self,
        function: Callable[..., Any],
        carry: Any,
        xs: Any = None,
        reverse: bool = False,
        **options: Any,
    ) -> tuple[Any, Any]:
        return scan(*self.loop(function, carry, xs), None, reverse, self.indices >= 0, **options)


def history_of(method: Method, timeline: Timeline, records: Record) -> History:
    ys, seen = timeline.model.observations.split(records.y)
    states = jax.vmap(shortcuts_of(method).beliefs)(records.before, records.progress.state)
    return History(timeline, ys, seen, records.progress.estimate, *states)


@precise_jit
def _smooth_window(
    pair: Any, prepared: Any, key: Any, records: Record
) -> tuple[Smoothed, Bool[Array, ""]]:
    """A row for each record, and whether their digits are in doubt."""
    (model, method), progress = in_use(pair, prepared), records.progress
    count, steps = len(records.y), progress.steps[-1]
    rows = np.arange(count, dtype=np.int32)
    timeline = Tail(model, records.row, steps, key, indices=steps - count + rows)
    history = history_of(method, timeline, records)
    real = jnp.maximum(rows, count - steps)
    found = as_estimate(method.smooth(history))
    mean, cov, digits, extras = jax.tree.map(
        lambda each: each.at[real].get(mode="promise_in_bounds"),
        (found.mean, found.cov, found.digits, found.extras),
    )
    own = Health.fresh().after_pass(mean, digits)
    own = own._replace(good_steps=jnp.maximum(own.good_steps + steps - count, 0))
    health = jax.tree.map(
        lambda filtered, smoothed: jnp.where(
            progress.health.status[-1] == 0, smoothed, filtered[-1]
        ),
        progress.health,
        own,
    )
    total = jax.tree.map(
        lambda totals: jnp.where(health.status == 0, totals[-1], -jnp.inf), progress.log_likelihood
    )
    outcome = health.status, health.failed_step, total
    result = Smoothed(model.wrap_state(mean), cov, *outcome, extras=extras)
    return result, in_doubt(history, health, digits)


def smoothed(pair: Any, key: Any, newest: _Progress, records: Record | None) -> Smoothed:
    """The smoothed window, found again more precisely if need be. Without a lag it has one row."""
    health = newest.health
    if records is None:
        last, outcome = newest.estimate, (health.status, health.failed_step, newest.log_likelihood)
        mean, cov, extras = jax.tree.map(lambda row: row[None], (last.mean, last.cov, last.extras))
        return Smoothed(mean, cov, *outcome, extras=extras)
    result, doubt = _smooth_window(pair, newest.method, key, records)
    if is_raised(doubt) and (precise := more_precise(newest.method)) is not None:
        result = _smooth_window(pair, precise, key, with_factors(records))[0]
    # A failure of the filter has been raised already, unless the caller chose `throw=False`.
    if not is_traced(health) and not np.asarray(health.status):
        raise_on_failure(result.status, result.failed_step)
    return _without_padding(result, newest.steps)


def _without_padding(result: Smoothed, steps: Any) -> Smoothed:
    """`result` with no more rows than there have been steps, if that number is known."""
    if isinstance(steps, jax.core.Tracer) or int(steps) >= result.mean.shape[0]:
        return result

    def cut(rows: Any) -> Array:
        # A slice in JAX would compile for each length.
        last = slice(-int(steps), None)
        return rows[last] if is_traced(rows) else jax.device_put(np.asarray(rows)[last])

    return with_rows(result, lambda rows: jax.tree.map(cut, rows))
