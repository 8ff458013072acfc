"""Fixed-lag smoothing as one call of native code, which loops over a packed tracker's records.

A method that `smooths_by_row` is shown one row at a time, with the carry of its backward scan
handed on from the row after. That gives a step which serves any lag.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...compiler.body import Traced, like
from ...compiler.devices import in_full_precision
from ...compiler.fallback import attempted
from ...data.timeline import MOVE, OBSERVE, Rows, Timeline, instant_at
from ...methods.protocol import smoothed_by
from ...methods.shortcuts import shortcuts_of
from ..results import Smoothed
from .advance import Record, in_use, method_in
from .quick_step import QuickStep, reader_of
from .smoothing import history_of


class _Later(NamedTuple):
    """What a row is handed by the one after it. The last row gets zeros."""

    length: Array
    row: Rows
    carry: Any


class _OneRow(Timeline):
    length: Any
    scan: Any = None  # type: ignore[assignment]


class _NeedsCarry(Exception):
    """Holds the shapes of the smoother's carry, which are known only once it starts its scan."""


@in_full_precision
def _step_back(fixed: Any, later: _Later, record: Record) -> tuple[_Later, Array, Array, Array]:
    """What to hand on, the smoothed mean and covariance, and whether anything is amiss."""
    model, method = in_use(*fixed)
    is_last, steps = later.length == 0, record.progress.steps
    carries: list[Any] = []

    def at_the_end(own: Any, handed: Any) -> Any:
        return jax.tree.map(functools.partial(jnp.where, is_last), own, handed)

    length, next_row = at_the_end((steps, record.row), later[:2])

    def scan(function: Callable[..., Any], first: Any, xs: Any, reverse: bool) -> tuple[Any, Any]:
        assert reverse and not carries
        if later.carry is None:
            raise _NeedsCarry(jax.tree.map(like, first))
        carry, y = function(
            at_the_end(first, later.carry),
            instant_at(model, steps - 1, record.row, None, OBSERVE),
            instant_at(model, at_the_end(steps - 1, steps), next_row, None, MOVE),
            jax.tree.map(lambda rows: rows[0], xs),
        )
        carries.append(carry)
        return carry, jax.tree.map(lambda row: row[None], y)

    one = jax.tree.map(lambda leaf: leaf[None], record)
    history = history_of(method, _OneRow(model, one.row, length, scan=scan), one)
    mean, cov, digits = smoothed_by(method, history)
    is_amiss = ~jnp.isfinite(mean).all() | (record.progress.health.status != 0)
    for flags in jax.tree.leaves(digits):
        is_amiss |= flags[0]
    return (
        _Later(length, record.row, carries[0]),
        model.wrap_state(mean[0]),
        cov[0].astype(mean.dtype),
        is_amiss,
    )


class QuickSmoother:
    """Gives `Smoothed` for the records of a `QuickStep`, oldest first, unless anything is amiss."""

    def __init__(self, scan: Any) -> None:
        self._scan, self._readers = scan, dict[Any, Callable[..., Smoothed | None]]()

    def __call__(
        self, fixed: bytes, records: tuple[bytes, ...], total: Any, rounds: bool
    ) -> Smoothed | None:
        read = self._readers.get(key := (len(records), rounds))
        if read is None:
            read = self._readers[key] = _reader(self._scan.layout(len(records)), rounds)
        return read(self._scan(fixed, records), total)


def _reader(layouts: Any, rounds: bool) -> Callable[..., Smoothed | None]:
    """From the scan's bytes to its result, given the layout. Each microsecond here shows."""
    mean, cov = (reader_of(layout, rounds) for layout in layouts[:2])
    (count,), _, flags_at = layouts[2]
    with jax.ensure_compile_time_eval():  # A jitted function may be reading the tracker.
        status, failed_step = jax.device_put([np.int32(0), np.int32(-1)])
    # Unflattening, since the constructor would take as long as all the rest.
    tree: Any = jax.tree.structure(Smoothed(*[status] * 5))

    def read(found: bytes, total: Any) -> Smoothed | None:
        if 1 in found[flags_at : flags_at + count]:
            return None
        return tree.unflatten((mean(found), cov(found), status, failed_step, total))

    return read


@functools.lru_cache(maxsize=256)
def compiled(quick: QuickStep) -> QuickSmoother | None:
    from ...compiler.cpu.direct.scan import DirectScan

    fixed = quick.fixed
    record = jax.tree.unflatten(
        quick.state_tree, [jax.ShapeDtypeStruct(*kind) for kind in quick.step.shapes[:-1]]
    )
    later = _Later(record.progress.steps, record.row, None)
    if not shortcuts_of(method_in(fixed[1])).smooths_by_row:
        return None
    try:
        jax.eval_shape(_step_back, fixed, later, record)
    except _NeedsCarry as needed:
        later = later._replace(carry=needed.args[0])
    tree = jax.tree.structure((fixed, later, record))

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(_step_back(*jax.tree.unflatten(tree, leaves)))

    consts, carry, x = map(jax.tree.leaves, (fixed, later, record))
    body = Traced(flat, consts, carry, x, passes_large=False)
    if body.captured or body.outputs[:-3] != carry:
        return None
    return attempted(lambda: QuickSmoother(DirectScan(body, quick.step)))
