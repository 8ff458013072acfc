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
from ...data.columns import are_blurred
from ...data.timeline import Rows
from ...errors import Status
from ...gaussian import Gaussian
from ...linalg import ldl, only_where
from ...methods.protocol import Estimate
from ...models import AbstractModel
from ...models.checks import is_traced
from ...models.learnable import resolved, values
from ...models.modules import with_fields
from ..results import BY_COMPONENT
from .advance import Record, _Progress, advance, shown

_OF_MEASUREMENT = (
    "log_likelihood",
    "innovation",
    "innovation_cov",
    "innovation_variances",
    "predictive",
)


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


def with_blur(model: AbstractModel, row: Rows) -> Rows:
    """A row whose gap was taken from rounded times, with the verdict on it."""
    return row._replace(blurred=are_blurred(jnp.asarray(row.t), row.gaps, values(model.dt)))


@functools.partial(jax.jit, static_argnums=1)
def _copies(record: Record, count: int) -> Record:
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), record.with_method(None))


@jax.jit
def _appended(records: Record, new: Record) -> Record:
    return jax.tree.map(
        lambda rows, row: jnp.concatenate([rows[1:], row[None]]), records, new.with_method(None)
    )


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


def reporting_on(given: Estimate, newest: Record) -> Record:
    """The newest record, with what was found of a late measurement in place of its own's."""
    estimate = newest.progress.estimate
    own = {name: getattr(given, name) for name in _OF_MEASUREMENT}
    extras = estimate.extras | {k: v for k, v in given.extras.items() if k in BY_COMPONENT}
    estimate = with_fields(estimate, **own, extras=extras)
    return newest._replace(progress=newest.progress._replace(estimate=estimate))


def _where(flag: Bool[Array, ""], these: Any, others: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, flag), these, others)


@jax.jit
def _restarted(records: Record, first: Record, newer: Any) -> Record:
    """With copies of a new `first` step in front of the `newer` ones."""
    is_older = np.arange(len(records.y), dtype=np.int32)[::-1] >= newer
    # A saved tracker may lack parts that a first step now has.
    first = jax.tree.map(
        lambda kept, new: None if kept is None else new, records, first, is_leaf=lambda x: x is None
    )
    return jax.vmap(_where, (0, None, 0))(is_older, first, records)


def _refused(records: Record) -> Record:
    """The same numbers, with a failure that no later replay can forget."""
    progress = records.progress
    health = progress.health.after(jnp.int32(Status.TIME_REVERSED))
    total = jax.tree.map(lambda rows: jnp.full_like(rows, -jnp.inf), progress.log_likelihood)
    return records._replace(progress=progress._replace(health=health, log_likelihood=total))


@precise_jit
def _replayed(
    pair: Any, key: Any, method: Any, records: Record, y: Array, row: Rows, placing: Placing
) -> tuple[Record, Record, Bool[Array, ""]]:
    """Put a step in its place, unless it is a first one, and filter again from there."""
    count, dtype = len(records.y), records.y.dtype
    slots, place = np.arange(count, dtype=np.int32), count - 1 - placing.newer
    late = jnp.asarray(y, dtype), resolved(row, dtype)

    def replay(last: Record, entry: Any) -> tuple[Record, Record]:
        slot, kept, gap = entry
        own = kept.row._replace(gaps=gap)
        if row.blurred is not None:
            own = with_blur(shown(pair[0]), own)
        given = _where(slot == place, late, (kept.y, own))

        def again() -> Record:
            return advance(pair, key, last.with_method(method).progress, *given).with_method(None)

        return (only_where(slot >= place + placing.is_first, again, kept),) * 2

    oldest = jax.tree.map(lambda rows: rows[0], records)
    shifted = jax.tree.map(lambda rows: rows[slots + (slots < place)], records)
    new = lax.scan(replay, oldest, (slots, shifted, placing.gaps.astype(dtype)))[1]
    new = _where(place < 0, _refused(records), new)
    newest = jax.tree.map(lambda rows: rows[-1], new).with_method(method)
    given = jax.tree.map(lambda rows: rows[jnp.where(place < 0, -1, place)], new.progress.estimate)
    return reporting_on(given, newest), new, (new.is_doubtful & (slots >= place)).any()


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
    if placing is None:
        new = advance(pair, key, old, y, row)
        return new, _appended(records, new), new.is_doubtful

    def restart() -> tuple[Any, Record]:
        first = advance(pair, key, None, y, row)
        return first.progress.method, _restarted(records, first, placing.newer)

    start = old.method, records
    if is_traced(placing):
        start = lax.cond(placing.is_first, restart, lambda: (old.method, records))
    elif placing.is_first:
        start = restart()
    return _replayed(pair, key, *start, y, row, placing)
