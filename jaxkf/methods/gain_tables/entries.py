"""The entries of a gain table: read from what the user wrote, laid out for look-up, and printed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...models.checks import check_count, finite_numbers, float_dtype, is_traced
from ...models.learnable import is_learnable, marks

Counts = tuple[tuple[int, ...], ...]

# Up to this many segments a chain of selections beats counting and indexing.
_FEW = 16


def _has_segments(given: Any) -> bool:
    is_list = isinstance(given, list | tuple)
    return any(map(_has_segments, given)) if is_list else isinstance(given, Mapping)


def _segments(name: str, entry: Any) -> list[tuple[int, Any]]:
    if not isinstance(entry, Mapping):
        entry = {1: entry}
    if not entry:
        raise ValueError(f"`{name}` has no segments")
    ends = [check_count(f"a breakpoint of {name}", end) for end in entry]
    if ends != sorted(ends) or ends[-1] > np.iinfo(np.int32).max:
        raise ValueError(f"the breakpoints of `{name}` must increase and fit an int32, got {ends}")
    found = [finite_numbers(f"{name}[{end}]", value) for end, value in entry.items()]
    for start, end, value in zip([0, *ends], ends, found, strict=False):
        is_line = value.shape == (2,) and (end - start > 1 or is_traced(value) or not np.ptp(value))
        if value.shape != () and not is_line:
            raise ValueError(
                f"`{name}` must give each segment a number, or a pair (first, last) if it has two "
                f"steps or more; the one that ends at step {end} has {value}"
            )
    return list(zip(ends, found, strict=True))


def read_entries(gain: Any) -> tuple[Any, Int[Array, " total"], Counts, bool]:
    """All segments' values and last steps end to end, their counts, and whether any slopes."""
    if not is_learnable(gain) and marks(gain):
        raise TypeError("`gain` has marked parts: mark the whole, by kf.learn.free(table)")
    if not _has_segments(gain):
        if not is_learnable(gain):
            gain = jnp.asarray(finite_numbers("gain", gain), float_dtype(gain))
        if len(gain.shape) > 2 or 0 in gain.shape:
            raise ValueError(
                f"`gain` must have shape (n, m), got shape {gain.shape}; write an entry that "
                "changes as {last step: value, ...}"
            )
        n, m = (*gain.shape, 1, 1)[:2]
        return gain, jnp.ones(n * m, np.int32), ((1,) * m,) * n, False
    rows: Any = [gain] if isinstance(gain, Mapping) else gain
    rows = [row if isinstance(row, list | tuple) or np.ndim(row) else [row] for row in rows]
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"the rows of `gain` must be equally long, got {list(map(len, rows))}")
    table = [
        [_segments(f"gain[{i}][{j}]", entry) for j, entry in enumerate(row)]
        for i, row in enumerate(rows)
    ]
    ends, found = zip(*(part for row in table for entry in row for part in entry), strict=True)
    linear = any(value.ndim for value in found)
    xp: Any = jnp if is_traced(found) else np
    stacked = xp.stack([xp.broadcast_to(value, (2,) * linear) for value in found])
    counts = tuple(tuple(map(len, row)) for row in table)
    return jnp.asarray(stacked, float_dtype(gain)), jnp.asarray(ends, np.int32), counts, linear


def spans(counts: Counts) -> list[slice]:
    """Where each entry's segments lie among all of them, row by row."""
    edges = np.cumsum([0, *np.ravel(counts)]).tolist()
    return list(map(slice, edges, edges[1:]))


class Lookup(NamedTuple):
    """Each entry's segments along the first axis; an entry with fewer repeats its last."""

    starts: Array  # the index of each segment's first step
    ends: Array  # the index of its last
    first: Float[Array, "S n m"]
    slopes: Float[Array, "S n m"] | None
    final: Float[Array, "n m"]

    @staticmethod
    def of(values: Array, breaks: Array, counts: Counts, linear: bool) -> "Lookup":
        sizes = np.array(counts)
        offsets = np.cumsum(sizes).reshape(sizes.shape) - sizes
        rank = np.minimum(np.arange(sizes.max())[:, None, None], sizes - 1)
        where = offsets + rank
        starts, ends = jnp.where(rank > 0, breaks[where - 1], 0), breaks[where] - 1
        values = values.reshape(len(breaks), -1)
        first = values[where, 0]
        last = jnp.where(ends > starts, values[where, -1], first) if linear else first
        slopes = (last - first) / jnp.maximum(ends - starts, 1).astype(first.dtype)
        return Lookup(starts, ends, first, slopes if linear else None, last[-1])

    def at(self, index: Int[Array, ""]) -> Float[Array, "n m"]:
        """The gain at a step. A table of constants takes no floating-point arithmetic."""

        def current(columns: Array) -> Array:
            if len(columns) > _FEW:
                rank = jnp.sum(index >= self.starts[1:], 0, keepdims=True)
                return jnp.take_along_axis(columns, rank, 0, mode="clip")[0]
            chosen = columns[0]
            for j in range(1, len(columns)):
                chosen = jnp.where(index >= self.starts[j], columns[j], chosen)
            return chosen

        if self.slopes is None:
            return current(self.first)
        elapsed = jnp.minimum(index, self.ends[-1]) - current(self.starts)
        return current(self.first) + current(self.slopes) * elapsed.astype(self.first.dtype)

    def is_final(self, index: Int[Array, ""]) -> Array:
        """Whether the gain has stopped changing."""
        return index >= jnp.max((self.starts if self.slopes is None else self.ends)[-1])


def describe(values: np.ndarray, breaks: np.ndarray, counts: Counts) -> str:
    """A line for each segment, with steps counted from 1."""
    rows, values = [("entry", "steps", "gain")], values.reshape(len(breaks), -1)
    for (i, j), span in zip(np.ndindex(np.shape(counts)), spans(counts), strict=True):
        name, start = f"K[{i}, {j}]", 1
        for end, value in zip(breaks[span], values[span], strict=True):
            steps, value = (f"{start}", value[:1]) if start == end else (f"{start}-{end}", value)
            if end == breaks[span][-1]:
                steps = f"{start} on" if value[0] == value[-1] else f"{steps}, then held"
            rows.append((name, steps, " to ".join(dict.fromkeys(f"{v:.4g}" for v in value))))
            name, start = "", end + 1
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
