"""Routines that move numbers: whole arrays, scattered entries, and a batch into lanes."""

import functools

import numpy as np

from .writer import Function, Machine, Symbol, counting, power_of_two, stored_type, table

_INDEX = np.dtype(np.int32)
# Up to this many moves are instructions of the kernel, which is quicker than a call.
_WRITTEN_OUT = 4


def _raw(dtype: np.dtype) -> np.dtype:
    """Bits are moved alike whatever they mean, so all types of one size share a routine."""
    return np.dtype(f"{'f' if dtype.itemsize >= 4 else 'u'}{dtype.itemsize}")


def _piece(out: Function, pointer: str, dtype: np.dtype, width: int, repeats: bool) -> str:
    if repeats:
        return out.spread(out.load(pointer, dtype), dtype, width)
    return out.load(pointer, dtype, width)


@functools.cache
def _whole(dtype: np.dtype, width: int, repeats: bool) -> Symbol:
    out = Function("copy", to="ptr", source="ptr", count="i64")
    with out.tiles("%count", width) as start:
        source = "%source" if repeats else out.at("%source", dtype, start)
        out.store(
            _piece(out, source, dtype, width, repeats), out.at("%to", dtype, start), dtype, width
        )
    return out.finish()


def copy(
    out: Function,
    machine: Machine,
    to: str,
    source: str,
    dtype: np.dtype,
    size: int,
    repeats: bool = False,
) -> None:
    """Copy `size` entries; with `repeats`, the first of them `size` times."""
    dtype, width = _raw(dtype), power_of_two(min(size, 2 * machine.lanes(dtype)))
    if size > _WRITTEN_OUT * width:
        out.call(_whole(dtype, width, repeats), f"ptr {to}", f"ptr {source}", f"i64 {size}")
        return
    for start in (min(start, size - width) for start in range(0, size, width)):
        piece = _piece(
            out, source if repeats else out.at(source, dtype, start), dtype, width, repeats
        )
        out.store(piece, out.at(to, dtype, start), dtype, width)


@functools.cache
def _pieces(dtype: np.dtype, width: int, repeats: bool) -> Symbol:
    """Move pieces whose (to, from) offsets stand in a table, two at a time."""
    out = Function("pieces", to="ptr", source="ptr", offsets="ptr", count="i64")
    with out.loop("%count", 2) as loop:
        row = out.at("%offsets", _INDEX, (loop.index, 2))
        offsets = [
            out.let(f"zext i32 {out.load(out.at(row, _INDEX, k), _INDEX)} to i64") for k in range(4)
        ]
        for to, source in (offsets[:2], offsets[2:]):
            piece = _piece(out, out.at("%source", dtype, source), dtype, width, repeats)
            out.store(piece, out.at("%to", dtype, to), dtype, width)
    return out.finish()


def _transposed(out: Function, rows: list[str], dtype: np.dtype) -> list[str]:
    """A square of vectors, by rounds that swap the corners of ever larger squares."""
    side, kind, reach = len(rows), stored_type(dtype, len(rows)), 1
    while reach < side:
        low = [k if not k & reach else side + k - reach for k in range(side)]
        masks = [", ".join(f"i32 {k + shift}" for k in low) for shift in (0, reach)]
        rows = [
            out.let(
                f"shufflevector {kind} {rows[k & ~reach]}, {kind} {rows[k | reach]}, "
                f"<{side} x i32> <{masks[bool(k & reach)]}>"
            )
            for k in range(side)
        ]
        reach *= 2
    return rows


@functools.cache
def _squares(dtype: np.dtype, side: int) -> Symbol:
    """Transpose squares whose (to, from) offsets stand in a table, given the rows' lengths."""
    out = Function(
        "squares", to="ptr", source="ptr", offsets="ptr", count="i64", down="i64", across="i64"
    )
    with out.loop("%count") as loop:
        row = out.at("%offsets", _INDEX, (loop.index, 2))
        to, source = (
            out.at(
                base, dtype, out.let(f"zext i32 {out.load(out.at(row, _INDEX, k), _INDEX)} to i64")
            )
            for k, base in enumerate(("%to", "%source"))
        )
        rows = [out.load(out.at(source, dtype, ("%across", k)), dtype, side) for k in range(side)]
        for k, piece in enumerate(_transposed(out, rows, dtype)):
            out.store(piece, out.at(to, dtype, ("%down", k)), dtype, side)
    return out.finish()


def _transposed_squares(sources: np.ndarray, side: int) -> tuple[np.ndarray, int, int]:
    """The corners of the squares that are transposed, and the lengths of rows in and out."""
    nothing = np.zeros(0, int), 0, 0
    known = np.flatnonzero((sources[:-1] >= 0) & (np.diff(sources) >= side))
    if len(known) < side * (side - 1):
        return nothing
    steps, counts = np.unique(np.diff(sources)[known], return_counts=True)
    across = int(steps[counts.argmax()])
    # Where the source goes on to its next entry is a row further down in the result.
    place = np.full(sources.max() + 2, -1)
    known = known[np.diff(sources)[known] == across]
    place[sources[known]] = known
    drops = (place[sources[known] + 1] - known)[place[sources[known] + 1] > known]
    if (
        not len(drops)
        or (down := int(np.bincount(drops).argmax())) < side
        or len(sources) < side * down
    ):
        return nothing
    ends = len(sources) // down - side, down - side
    rows, columns = (np.unique(np.minimum(np.arange(0, end + side, side), end)) for end in ends)
    corners, (i, j) = (
        (rows[:, None] * down + columns).ravel(),
        np.indices((side, side)).reshape(2, -1),
    )
    found = sources[corners[:, None] + i * down + j]
    fits = (found == found[:, :1] + i + j * across).all(1) & (found[:, 0] >= 0)
    return corners[fits], down, across


def scatter(
    out: Function, machine: Machine, to: str, source: str, dtype: np.dtype, sources: np.ndarray
) -> None:
    """Entry k of `to` becomes entry `sources[k]` of `source`, unless that is negative."""
    dtype = _raw(dtype)
    moves, singles = _moves(dtype, min(machine.lanes(dtype), 8), sources.astype(_INDEX).tobytes())
    for routine, offsets, counts in moves:
        out.call(routine, f"ptr {to}", f"ptr {source}", f"ptr {out.use(offsets)}", *counts)
    for place in singles:
        value = out.load(out.at(source, dtype, int(sources[place])), dtype)
        out.store(value, out.at(to, dtype, place), dtype)


# A step mirrors and transposes many matrices of the same few shapes.
@functools.lru_cache(maxsize=64)
def _moves(
    dtype: np.dtype, widest: int, pattern: bytes
) -> tuple[list[tuple[Symbol, Symbol, list[str]]], list[int]]:
    """The routines that `scatter` calls, with their tables and counts, and the places left."""
    sources = np.frombuffer(pattern, _INDEX)
    left, moves = sources >= 0, []

    def move(routine: Symbol, places: np.ndarray, *more: int) -> None:
        offsets = table(np.stack([places, sources[places]], 1).astype(_INDEX))
        moves.append((routine, offsets, [f"i64 {count}" for count in (len(places), *more)]))

    def move_pieces(places: np.ndarray, width: int, repeats: bool) -> None:
        if len(places):
            move(_pieces(dtype, width, repeats), np.append(places, places[: len(places) % 2]))
            left[places[:, None] + np.arange(width)] = False

    for width in sorted({widest, min(widest, 4)}, reverse=True):
        for repeats in (False, True):
            joined = left[1:] & left[:-1] & (np.diff(sources) == (not repeats))
            edges = np.flatnonzero(np.diff(joined, prepend=False, append=False)).reshape(-1, 2)
            runs = [
                np.minimum(np.arange(first, last + 1, width), last + 1 - width)
                for first, last in edges[edges[:, 1] + 1 - edges[:, 0] >= width].tolist()
            ]
            if sum(map(len, runs)) * width > 8:
                move_pieces(np.concatenate(runs), width, repeats)
        corners, down, across = _transposed_squares(np.where(left, sources, -1), width)
        if len(corners):
            move(_squares(dtype, width), corners, down, across)
            left[corners[:, None, None] + np.arange(width)[:, None] * down + np.arange(width)] = (
                False
            )
    if np.count_nonzero(left) > _WRITTEN_OUT:
        move_pieces(np.flatnonzero(left), 1, False)
    return moves, np.flatnonzero(left).tolist()


@functools.cache
def lanes_routine(dtype: np.dtype, lanes: int, inward: bool) -> Symbol:
    """Move `count` entries of each sequence of a group between `memory` and vectors in `stage`.

    The sequences lie `stride` apart, from number `row` on. Lanes past the last repeat it.
    """
    if dtype != _raw(dtype):
        return lanes_routine(_raw(dtype), lanes, inward)
    out = Function(
        "lanes", stage="ptr", memory="ptr", count="i64", stride="i64", row="i64", batch="i64"
    )
    last, full = out.integer("sub", "%batch", 1), min(lanes, 8)
    for side, test in ((full, "sge"), (1, "slt")):
        begun = out.begin_if(out.integer(f"icmp {test}", "%count", full))
        with out.loop(lanes, side) as lane:
            first = out.integer("add", "%row", lane.index)
            numbers = [out.integer("min", out.integer("add", first, k), last) for k in range(side)]
            sequences = [out.at("%memory", dtype, (number, "%stride")) for number in numbers]
            with out.tiles("%count", side) as start:
                corner = out.at("%stage", dtype, (start, lanes), lane.index)
                staged = [out.at(corner, dtype, k * lanes) for k in range(side)]
                kept = [out.at(sequence, dtype, start) for sequence in sequences]
                sources, targets = (kept, staged) if inward else (staged, kept)
                rows = _transposed(out, [out.load(p, dtype, side) for p in sources], dtype)
                for piece, target in zip(rows, targets, strict=True):
                    out.store(piece, target, dtype, side)
        out.end_if(begun)
    return out.finish()


@functools.cache
def lane_sums(dtype: np.dtype, lanes: int) -> Symbol:
    """As `lanes_routine` outward, but a group has one row, with the sum of its sequences."""
    out = Function(
        "sums", stage="ptr", memory="ptr", count="i64", stride="i64", row="i64", batch="i64"
    )
    kind, left = stored_type(dtype, lanes), out.integer("sub", "%batch", "%row")
    left = out.spread(out.let(f"trunc i64 {left} to i32"), _INDEX, lanes)
    is_real = out.let(f"icmp slt {counting(range(lanes))}, {left}")
    sums = out.at("%memory", dtype, (out.integer("udiv", "%row", lanes), "%stride"))

    def entry(*place: str | int) -> str:
        value = out.load(out.at("%stage", dtype, *((k, lanes) for k in place)), dtype, lanes)
        return out.let(f"select <{lanes} x i1> {is_real}, {kind} {value}, {kind} zeroinitializer")

    def neighbours_added(first: str, second: str) -> str:
        even, odd = (
            out.let(f"shufflevector {kind} {first}, {kind} {second}, {counting(picks)}")
            for picks in (range(0, 2 * lanes, 2), range(1, 2 * lanes, 2))
        )
        return out.let(f"fadd {kind} {even}, {odd}")

    for side, test in ((lanes, "sge"), (1, "slt")):
        begun = out.begin_if(out.integer(f"icmp {test}", "%count", lanes))
        with out.tiles("%count", side) as start:
            rows = [entry(start, k) for k in range(side)] * (lanes // side)
            while len(rows) > 1:
                rows = list(map(neighbours_added, rows[::2], rows[1::2]))
            found = rows[0] if side > 1 else out.let(f"extractelement {kind} {rows[0]}, i64 0")
            out.store(found, out.at(sums, dtype, start), dtype, side)
        out.end_if(begun)
    return out.finish()
