"""Slices, gathers and scatters on arrays of names, at constant or computed positions."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from .blocks import elementwise, lookup
from .nodes import BOOL, INT, Graph, Nodes, NotScalar

# Among more windows than this, reading memory at a computed position beats comparing.
_FEW_WINDOWS = 8


def is_within(graph: Graph, index: int, top: int) -> bool:
    """Whether an integer has been clamped to 0..top, or more tightly."""
    for op, low, high in (("min", 0, top), ("max", 0, np.inf)):
        node = graph.nodes[index]
        bound = graph.value(node.args[1]) if node.op == op else None
        if bound is None or not low <= bound <= high:
            return False
        index = node.args[0]
    return True


def clamped(graph: Graph, index: int, top: int) -> int:
    index, dtype = graph.scalar(index), graph.dtype(index)
    if top == 0:
        return graph.constant(0, dtype)
    if is_within(graph, index, top):
        return index
    above = graph.apply("max", index, graph.constant(0, dtype))
    return graph.apply("min", above, graph.constant(min(top, np.iinfo(dtype).max), dtype))


def _inside(graph: Graph, starts: Sequence[int], tops: Sequence[int]) -> int:
    inside = graph.constant(True, BOOL)
    for start, top in zip(starts, tops, strict=True):
        inside = graph.apply("and", inside, graph.apply("eq", start, clamped(graph, start, top)))
    return inside


def _position(graph: Graph, indices: Sequence[int], shape: Sequence[int]) -> int:
    position = graph.constant(0, INT)
    for index, size in zip(indices, shape, strict=True):
        position = graph.apply("mul", position, graph.constant(size, INT))
        position = graph.apply("add", position, graph.convert(index, INT))
    return position


def read(graph: Graph, array: Nodes, starts: Sequence[int], sizes: Sequence[int]) -> Nodes:
    """The window of `sizes` at `starts`, moved inside the array if need be."""
    if 0 in sizes:
        return np.zeros(sizes, np.int64)
    tops = np.subtract(array.shape, sizes).tolist()
    starts = [clamped(graph, start, top) for start, top in zip(starts, tops, strict=True)]
    known = [graph.value(start) for start in starts]
    corners = [
        range(top + 1) if at is None else range(int(at), int(at) + 1)
        for at, top in zip(known, tops, strict=True)
    ]
    if graph.dense and math.prod(map(len, corners)) > _FEW_WINDOWS:
        corner = _position(graph, starts, array.shape)
        offsets = np.ravel_multi_index(tuple(np.indices(sizes)), array.shape).ravel().tolist()
        places = [graph.apply("add", corner, graph.constant(k, INT)) for k in offsets]
        return lookup(graph, array.ravel(), np.reshape(places, sizes))
    # One choice among all the possible windows, so that a constant array becomes a lookup table.
    free = [k for k, at in enumerate(known) if at is None]
    which = _position(graph, [starts[k] for k in free], [tops[k] + 1 for k in free])
    spans = np.lib.stride_tricks.sliding_window_view(array, sizes) if array.ndim else array
    windows = np.asarray(spans[np.ix_(*corners)]).reshape(math.prod(map(len, corners)), -1)
    if len(windows) > 1:
        graph.check_size(windows.size // 8)
        windows = np.array([graph.select(which, *cases) for cases in windows.T.tolist()])
    return windows.reshape(sizes)


def write(
    graph: Graph,
    array: Nodes,
    update: Nodes,
    starts: Sequence[int],
    op: str | None = None,
    clamp: bool = True,
) -> Nodes:
    """Put `update` at `starts`, or combine it by `op`. Unless `clamp`, drop one that sticks out."""
    tops = np.subtract(array.shape, update.shape).tolist()
    if clamp:
        starts = [clamped(graph, start, top) for start, top in zip(starts, tops, strict=True)]
    choices = [
        [
            at
            for at in range(min(top, np.iinfo(graph.dtype(start)).max) + 1)
            if graph.value(start) in (None, at)
        ]
        for start, top in zip(starts, tops, strict=True)
    ]
    graph.check_size(math.prod(map(len, choices)) * (1 if graph.dense else update.size))
    array = array.copy()
    for corner in itertools.product(*choices):
        here = graph.constant(True, BOOL)
        for start, at in zip(starts, corner, strict=True):
            equal = graph.apply("eq", start, graph.constant(at, graph.dtype(start)))
            here = graph.apply("and", here, equal)
        window = tuple(slice(at, at + size) for at, size in zip(corner, update.shape, strict=True))
        new = update if op is None else elementwise(graph, op, array[window], update)
        array[window] = elementwise(graph, "select", here, array[window], new)
    return array


def _starts(
    graph: Graph,
    rank: int,
    indices: Nodes,
    where: tuple[int, ...],
    indexed: Sequence[int],
    batched: Sequence[tuple[int, int]],
) -> list[int]:
    starts = [graph.constant(0, INT)] * rank
    for axis, index in zip(indexed, indices[where].tolist(), strict=True):
        starts[axis] = index
    for axis, index_axis in batched:
        starts[axis] = graph.constant(where[index_axis], INT)
    return starts


def gather(graph: Graph, array: Nodes, indices: Nodes, **params: Any) -> Nodes:
    dims, sizes = params["dimension_numbers"], params["slice_sizes"]
    batched = list(zip(dims.operand_batching_dims, dims.start_indices_batching_dims, strict=True))
    dropped = (*dims.collapsed_slice_dims, *dims.operand_batching_dims)
    kept = [size for axis, size in enumerate(sizes) if axis not in dropped]
    result = np.zeros((*indices.shape[:-1], *kept), np.int64)
    graph.check_size(math.prod(indices.shape[:-1]))
    for where in np.ndindex(indices.shape[:-1]):
        starts = _starts(graph, array.ndim, indices, where, dims.start_index_map, batched)
        window = read(graph, array, starts, sizes)
        if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            fill = graph.constant(params["fill_value"], graph.dtype(array))
            inside = _inside(graph, starts, np.subtract(array.shape, sizes).tolist())
            window = elementwise(graph, "select", inside, fill, window)
        result[where] = window.reshape(kept)
    return np.moveaxis(result, range(indices.ndim - 1, result.ndim), dims.offset_dims)


def scatter(
    graph: Graph, op: str | None, array: Nodes, indices: Nodes, updates: Nodes, **params: Any
) -> Nodes:
    if op is None and params["update_jaxpr"] is not None and params["update_jaxpr"].eqns:
        raise NotScalar("it uses `.at[...].apply`")

    dims = params["dimension_numbers"]
    batched = list(zip(dims.operand_batching_dims, dims.scatter_indices_batching_dims, strict=True))
    inserted = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    updates = np.moveaxis(updates, dims.update_window_dims, range(indices.ndim - 1, updates.ndim))
    clamp = params["mode"] == lax.GatherScatterMode.CLIP
    for where in np.ndindex(indices.shape[:-1]):
        indexed = dims.scatter_dims_to_operand_dims
        starts = _starts(graph, array.ndim, indices, where, indexed, batched)
        array = write(graph, array, np.expand_dims(updates[where], inserted), starts, op, clamp)
    return array
