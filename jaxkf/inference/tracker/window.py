"""The last lag + 1 steps of a tracker, and slotting a late observation in among them.

A window's records are stacked, oldest first, and hold no method. Until there have been that many
steps, copies of the first fill up the front, and their times are -inf.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler.devices import precise_jit
from ...data.timeline import Rows
from ...errors import Status
from ...gaussian import Gaussian
from ...linalg import ldl, only_where
from ...models.checks import is_traced
from .advance import Record, _Progress, advance


class Window(eqx.Module):
    lag: int = eqx.field(static=True)
    records: Record | None = None


class Placing(NamedTuple):
    """Where a new step goes among the kept ones."""

    newer: Any  # how many of them come after it; all of them if it is too late
    times: Float[Array, " kept"]  # with the new one, and without the oldest
    gaps: Any
    gap: Float[Array, ""]  # the new step's own
    is_first: Any = False


def placed(times: Any, t: Any, lag: int) -> Placing:
    """A step at `t` goes after those with the same time. One that is too late changes nothing."""
    if not lag:
        return Placing(0, t, None, t - (t if times is None else times))
    times = np.full(lag + 1, -np.inf) if times is None else times
    xp: Any = jnp if is_traced((times, t)) else np
    times, slots = xp.asarray(times, float), np.arange(len(times))
    newer = xp.sum(times > t, dtype=np.int32)
    place = len(times) - 1 - newer
    new = xp.where(slots < place, xp.roll(times, -1), xp.where(slots == place, t, times))
    earlier = xp.concatenate([times[:1], new[:-1]])
    has_gap = xp.isfinite(earlier)
    gaps = xp.where(has_gap, new, 0) - xp.where(has_gap, earlier, 0)
    own = xp.maximum(place, 0)
    return Placing(newer, new, gaps, gaps[own], ~has_gap[own])


@functools.partial(jax.jit, static_argnums=1)
def _copies(record: Record, count: int) -> Record:
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), record.with_method(None))


@jax.jit
def _put(records: Record, new: Record, place: Any, first: Any) -> Record:
    """`new` in its `place`, with the records from there down to `first` moved one to the front."""
    slots = np.arange(len(records.y), dtype=np.int32)
    sources = slots + ((first <= slots) & (slots < place))
    return jax.tree.map(
        lambda rows, row: lax.dynamic_update_index_in_dim(rows[sources], row, place, 0),
        records,
        new.with_method(None),
    )


@jax.jit
def _taken(records: Record, place: Any) -> Record:
    return jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, place, 0, False), records)


def with_like_inputs(records: Record, row: Rows) -> tuple[Record, Rows]:
    """Both with their inputs in one dtype, which they would have as rows of one array."""
    kept, given = records.row.u, row.u
    shapes = jax.tree.map(lambda rows: rows.shape[1:], kept), jax.tree.map(np.shape, given)
    if shapes[0] != shapes[1]:
        before, now = ("none" if shape is None else f"shape {shape}" for shape in shapes)
        raise ValueError(
            "with a `lag`, `u` must have the same form at every step, late ones too: the earlier "
            f"steps had {before}, and this one has {now}"
        )

    def cast(array: Any, other: Any) -> Any:
        common = jax.dtypes.canonicalize_dtype(jnp.promote_types(array.dtype, other.dtype))
        if not jnp.issubdtype(common, jnp.floating):
            return array.astype(common)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(records.y.dtype)

    kept, given = jax.tree.map(cast, kept, given), jax.tree.map(cast, given, kept)
    return records._replace(row=records.row._replace(u=kept)), row._replace(u=given)


@jax.jit
def with_factors(records: Record) -> Record:
    """The records as a method in square-root form would have left them."""

    def is_gaussian(node: Any) -> bool:
        return isinstance(node, Gaussian)

    def factored(node: Any) -> Any:
        if not is_gaussian(node) or node.factor is not None:
            return node
        factor: Any = ldl
        for _ in node.cov.shape[:-2]:
            factor = jax.vmap(factor)
        return node._replace(factor=lax.stop_gradient(factor(node.cov)))

    return jax.tree.map(factored, records, is_leaf=is_gaussian)


def _rows_where(flags: Bool[Array, " kept"], these: Any, others: Any) -> Any:
    return jax.vmap(lambda flag, *rows: jax.tree.map(lambda a, b: jnp.where(flag, a, b), *rows))(
        flags, these, others
    )


def _refused(records: Record) -> Record:
    """The same numbers, with a failure that no later replay can forget."""
    progress = records.progress
    health = progress.health.after(jnp.int32(Status.TIME_REVERSED))
    total = jax.tree.map(lambda rows: jnp.full_like(rows, -jnp.inf), progress.log_likelihood)
    return records._replace(progress=progress._replace(health=health, log_likelihood=total))


@precise_jit
def _slotted_in(
    pair: Any, key: Any, old: _Progress, records: Record, y: Array, row: Rows, placing: Placing
) -> tuple[Record, Record, Bool[Array, ""]]:
    """`stepped` for a traced time, which may be late by any number of steps, or too late."""
    count = len(records.y)
    slots, place = np.arange(count, dtype=np.int32), count - 1 - placing.newer
    is_first = placing.is_first
    previous = _taken(records, jnp.maximum(place, 0)).progress
    late = lax.cond(
        is_first,
        lambda: advance(pair, key, None, y, row),
        lambda: advance(pair, key, previous._replace(method=old.method), y, row),
    )
    method = late.progress.method

    def replay(last: Record, entry: Any) -> tuple[Record, Record]:
        def again() -> Record:
            progress = last.with_method(method).progress
            return advance(pair, key, progress, *entry[1:]).with_method(None)

        return (lax.cond(entry[0] > place, again, lambda: last),) * 2

    entries = slots, records.y, records.row._replace(gaps=placing.gaps.astype(records.y.dtype))
    fresh = only_where(
        placing.newer > 0,
        lambda: lax.scan(replay, late.with_method(None), entries)[1],
        _copies(late, count),
    )
    shifted = jax.tree.map(lambda rows: jnp.roll(rows, -1, 0), records)
    new = _rows_where((slots < place) & ~is_first, shifted, fresh)
    new = _rows_where(jnp.full(count, place < 0), _refused(records), new)
    newest = jax.tree.map(lambda rows: rows[-1], new).with_method(method)
    return newest, new, fresh.is_doubtful.any()


def stepped(
    pair: Any,
    key: Any,
    old: _Progress | None,
    lag: int,
    records: Record | None,
    y: Array,
    row: Rows,
    placing: Placing | None,
) -> tuple[Record, Record | None, Any]:
    """After a step: the newest record, the window's, and whether any new digits are in doubt."""
    if records is None or old is None:
        new = advance(pair, key, old, y, row)
        return new, _copies(new, lag + 1) if lag else None, new.is_doubtful
    if placing is not None and is_traced(placing):
        return _slotted_in(pair, key, old, records, y, row, placing)
    place = lag if placing is None else lag - int(placing.newer)
    if placing is not None and placing.is_first:
        new = advance(pair, key, None, y, row)
        window = _copies(new, lag + 1)
    else:
        previous = old if place == lag else _taken(records, place).with_method(old.method).progress
        new = advance(pair, key, previous, y, row)
        window = _put(records, new, place, 0)
    doubt = new.is_doubtful
    for slot in range(place + 1, lag + 1):
        assert placing is not None
        kept = _taken(records, slot)
        new = advance(pair, key, new.progress, kept.y, kept.row._replace(gaps=placing.gaps[slot]))
        window, doubt = _put(window, new, slot, slot), doubt | new.is_doubtful
    return new, window, doubt
