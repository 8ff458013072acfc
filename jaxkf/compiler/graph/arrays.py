"""Elementwise operations, products and reductions on arrays of names."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from . import blocks, indexing
from .blocks import constants, each, elementwise
from .folding import FOLDS
from .nodes import BOOL, Graph, Nodes

REDUCTIONS = {
    "reduce_sum": ("add", 0), "reduce_prod": ("mul", 1), "reduce_max": ("max", -np.inf),
    "reduce_min": ("min", np.inf), "reduce_and": ("and", True), "reduce_or": ("or", False),
    "reduce_xor": ("xor", False), "unvmap_any": ("or", False), "unvmap_all": ("and", True),
    "unvmap_max": ("max", -np.inf),
}  # fmt: skip
SCANS = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}


def operation(
    graph: Graph, name: str, args: list[Nodes], params: dict[str, Any], out: Any
) -> Nodes | None:
    """The result, shaped and typed like `out`, of the primitive `name`; None if it is unknown."""

    def apply(op: str, *operands: Nodes | int) -> Nodes:
        return elementwise(graph, op, *operands)

    def convert(nodes: Nodes) -> Nodes:
        return elementwise(graph, "convert", nodes, to=out.dtype)

    one = graph.constant(1, out.dtype)
    match name:
        case "add_any":
            return apply("add", *args)
        case "round" if params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
            return apply("round_even", *args)
        case "add" | "mul" if out.dtype == BOOL:
            return apply("or" if name == "add" else "and", *map(convert, args))
        case "pow" | "mul":
            return apply(name, *map(convert, args))
        case "max" | "min" if out.dtype == BOOL:
            return apply("or" if name == "max" else "and", *args)
        case "lt_to" | "le_to" | "eq_to":
            return each(functools.partial(_total_order, graph, name[:2]), *args)
        case "argmax" | "argmin":
            best = functools.partial(arg_best, graph, "gt" if name == "argmax" else "lt", out.dtype)
            return each(best, *np.moveaxis(args[0], params["axes"][0], 0))
        case _ if name in FOLDS:
            return apply(name, *args)
        case "fma" | "fmuladd":
            return apply("add", apply("mul", args[0], args[1]), args[2])
        case "polynomial":
            return functools.reduce(
                lambda total, term: apply("add", apply("mul", total, args[0]), term),
                args[:0:-1],
                np.full(out.shape, graph.constant(0, out.dtype)),
            )
        case "sinpi" | "cospi" | "tanpi":
            return each(functools.partial(_of_half_turns, graph, name[:-2]), args[0])
        case "asinpi" | "acospi" | "atanpi" | "atan2pi":
            return apply("div", apply(name[:-2], *args), graph.constant(math.pi, out.dtype))
        case "square":
            return apply("mul", args[0], args[0])
        case "one_minus_square":
            return apply("mul", apply("add", one, args[0]), apply("sub", one, args[0]))
        case "integer_pow":
            power, square, left = np.full(out.shape, one), args[0], abs(params["y"])
            while left:
                power = apply("mul", power, square) if left % 2 else power
                square, left = apply("mul", square, square), left // 2
            return power if params["y"] >= 0 else apply("div", one, power)
        case "clamp":
            return apply("min", apply("max", args[1], args[0]), args[2])
        case "select_n":
            return apply("select", *args)
        case "convert_element_type":
            return convert(args[0])
        case "bitcast_convert_type" if graph.dtype(args[0]).itemsize == out.dtype.itemsize:
            return each(functools.partial(graph.bitcast, dtype=out.dtype), args[0])
        case "empty" | "empty2":
            return np.full(out.shape, graph.constant(0, out.dtype))
        case "iota":
            return constants(graph, np.indices(out.shape)[params["dimension"]], out.dtype)
        case "broadcast_in_dim":
            shape = np.ones(len(out.shape), int)
            shape[list(params["broadcast_dimensions"])] = args[0].shape
            return blocks.broadcast(args[0].reshape(shape), out.shape)
        case "pad":
            return _pad(args[0], args[1], params["padding_config"], out.shape)
        case "dynamic_slice":
            return indexing.read(graph, args[0], list(map(int, args[1:])), params["slice_sizes"])
        case "dynamic_update_slice":
            starts = list(map(int, args[2:]))
            return indexing.write(graph, args[0], args[1], starts)
        case "dot_general":
            left, right = map(convert, args)
            return contract(graph, left, right, params["dimension_numbers"], out.dtype)
        case _ if name in REDUCTIONS:
            axes = params.get("axes", tuple(range(args[0].ndim)))
            return _reduce(graph, *REDUCTIONS[name], args[0], axes, out.dtype)
        case _ if name in SCANS and args[0].size == 0:
            return args[0]
        case _ if name in SCANS:
            order = slice(None, None, -1 if params["reverse"] else 1)
            rows = list(np.moveaxis(args[0], params["axis"], 0)[order])
            for k in range(1, len(rows)):
                rows[k] = apply(SCANS[name], rows[k - 1], rows[k])
            return np.moveaxis(np.array(rows)[order], 0, params["axis"])
    return None


def _reduce(
    graph: Graph, op: str, empty: Any, nodes: Nodes, axes: Sequence[int], dtype: np.dtype
) -> Nodes:
    nodes = np.moveaxis(nodes, axes, range(len(axes)))
    kept = nodes.shape[len(axes) :]
    if nodes.size == 0:
        return np.full(kept, graph.constant(empty, dtype))
    return blocks.reduce(graph, op, nodes.reshape(-1, math.prod(kept))).reshape(kept)


def contract(graph: Graph, left: Nodes, right: Nodes, dims: Any, dtype: np.dtype) -> Nodes:
    """`dot_general`, as (batch, left's own axes, right's own axes)."""

    def arrange(nodes: Nodes, contracted: Sequence[int], batch: Sequence[int]) -> Nodes:
        own = [axis for axis in range(nodes.ndim) if axis not in (*contracted, *batch)]
        groups = (batch, own, contracted)
        sizes = [math.prod(nodes.shape[axis] for axis in group) for group in groups]
        return nodes.transpose(*batch, *own, *contracted).reshape(sizes)

    (ours, theirs), (our_batch, their_batch) = dims
    left, right = arrange(left, ours, our_batch), arrange(right, theirs, their_batch)
    if len(left) > max(left.shape[1] * right.shape[1], 8) and dtype != BOOL:
        terms = elementwise(graph, "mul", left[:, :, None], right[:, None])
        return _reduce(graph, "add", 0, terms, (-1,), dtype)
    found = [blocks.product(graph, a, b.T, dtype) for a, b in zip(left, right, strict=True)]
    return np.array(found, np.int64)


def sum_of_products(graph: Graph, left: Nodes, right: Nodes, axes: Sequence[int]) -> Nodes:
    """`(left * right).sum(axes)`. Where the two were broadcast, it is a product of matrices."""
    left, right = np.broadcast_arrays(left, right)
    kept = [k for k in range(left.ndim) if k not in axes]
    columns = [k for k in kept if not left.strides[k] and right.strides[k]]
    rows = [k for k in kept if not right.strides[k] and left.strides[k]]
    batch = [k for k in kept if k not in (*rows, *columns)]

    def once(nodes: Nodes, repeated: Sequence[int]) -> Nodes:
        return nodes[tuple(slice(1 if k in repeated else None) for k in range(nodes.ndim))]

    dims = (axes, axes), (batch, batch)
    found = contract(graph, once(left, columns), once(right, rows), dims, graph.dtype(left))
    order = [*batch, *rows, *columns]
    return found.reshape([left.shape[k] for k in order]).transpose(np.argsort(order).tolist())


def _pad(nodes: Nodes, fill: Nodes, config: Any, shape: tuple[int, ...]) -> Nodes:
    result, sources, targets = np.full(shape, fill), [], []
    for count, size, (low, _, gap) in zip(nodes.shape, shape, config, strict=True):
        places = low + np.arange(count) * (gap + 1)
        sources.append(np.flatnonzero((places >= 0) & (places < size)))
        targets.append(places[sources[-1]])
    result[np.ix_(*targets)] = nodes[np.ix_(*sources)]
    return result


def _of_half_turns(graph: Graph, op: str, turns: int) -> int:
    """sin, cos or tan of π times `turns`, exact at every multiple of a right angle."""
    apply = graph.apply
    pi, half, two = (graph.constant(value, graph.dtype(turns)) for value in (math.pi, 0.5, 2))
    whole = apply("round_even", turns)
    rest = apply("sub", turns, whole)
    sine, cosine = (
        apply("sin", apply("mul", angle, pi))
        for angle in (rest, apply("sub", half, apply("abs", rest)))
    )
    if op == "tan":
        return apply("div", sine, cosine)
    value = sine if op == "sin" else cosine
    is_odd = apply("gt", apply("abs", apply("rem", whole, two)), half)
    return graph.select(is_odd, value, apply("neg", value))


def _total_order(graph: Graph, op: str, left: int, right: int) -> int:
    """The comparisons of sorting and searching, in which NaN is the largest number."""
    left_nan, right_nan = graph.apply("ne", left, left), graph.apply("ne", right, right)
    if op == "le":
        beyond = right_nan
    else:
        beyond = graph.apply(
            "and", right_nan, left_nan if op == "eq" else graph.apply("not", left_nan)
        )
    return graph.apply("or", graph.apply(op, left, right), beyond)


def sort(graph: Graph, arrays: list[Nodes], axis: int) -> list[Nodes]:
    """All of `arrays` in the stable order of the first, by exchanges of neighbours."""
    rows = np.moveaxis(np.array(arrays), axis + 1, 0)
    graph.check_size(rows.size * len(rows) * 2)
    for end in range(1, len(rows)):
        for at in range(end, 0, -1):
            less = each(functools.partial(_total_order, graph, "lt"), rows[at, 0], rows[at - 1, 0])
            pair = rows[at - 1 : at + 1]
            pair[:] = each(graph.select, less, pair, pair[::-1])
    return list(np.moveaxis(rows, 0, axis + 1))


def arg_best(graph: Graph, better: str, dtype: np.dtype, *nodes: int) -> int:
    """The position of the first NaN, or else of the first node that no other is `better` than."""
    best, position = nodes[0], graph.constant(0, dtype)
    for at, node in enumerate(nodes[1:], 1):
        wins = graph.apply("or", graph.apply(better, node, best), graph.apply("ne", node, node))
        wins = graph.apply("and", wins, graph.apply("eq", best, best))
        best = graph.select(wins, best, node)
        position = graph.select(wins, position, graph.constant(at, dtype))
    return position
