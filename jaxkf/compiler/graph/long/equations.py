"""What an equation does along the long axis. Any axis of that length counts as it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from .. import arrays, indexing, random, solvers
from ..blocks import each, elementwise, zeros
from ..folding import FOLDS
from ..needs import CALLS, WITH_DERIVATIVE, refusal
from ..nodes import INT, Graph, Nodes
from . import operations

Plain = Callable[..., Any]  # the equation at one point of the axis, given any changed parameters
# These treat all points alike, wherever the axis lies.
_POINTWISE = {
    *FOLDS, *CALLS, WITH_DERIVATIVE, "call_hi_primitive", "cond", "while", "custom_linear_solve",
    "add_any", "square", "one_minus_square", "integer_pow", "clamp", "select_n", "fma", "fmuladd",
    "polynomial", "convert_element_type", "bitcast_convert_type", "stop_gradient", "copy", "copy_p",
    "name", "real", "stage", "reshard", "device_put", "optimization_barrier", "empty", "empty2",
    "broadcast_in_dim", "transpose", "squeeze", "expand_dims", "lt_to", "le_to", "eq_to",
    *(random.PRIMITIVES - {"random_wrap", "random_unwrap"}),
}  # fmt: skip


def _axis(graph: Graph, var: Any) -> int | None:
    shape = var.aval.shape
    return shape.index(graph.long) if graph.long in shape else None


def _leaves_it_alone(graph: Graph, eqn: Any, ins: list[Any], outs: list[Any]) -> bool:
    name, params, axis = eqn.primitive.name, eqn.params, next(iter(ins), None)
    stays = {*ins, *outs} == {axis}
    match name:
        case "slice" | "concatenate" | "split" | "tile":
            return stays
        case "stack" | "unstack" | "random_wrap" | "random_unwrap":
            return None not in (*ins, *outs)
        case "rev":
            return axis not in params["dimensions"]
        case "pad":
            return axis == outs[0] and not any(params["padding_config"][axis])
        case "sort":
            return axis != params["dimension"]
        case "reshape" if params["dimensions"] is None and None not in (axis, outs[0]):
            before, after = eqn.invars[0].aval.shape[:axis], eqn.outvars[0].aval.shape[: outs[0]]
            return math.prod(before) == math.prod(after)
        case "dynamic_update_slice":
            return axis == ins[1]
        case "scan":
            return params["length"] != graph.long
        case _ if name in solvers.SOLVERS:
            return axis is not None and axis < eqn.invars[0].aval.ndim - 2
    return name in _POINTWISE


def _taken(graph: Graph, found: Nodes, places: Nodes, fill: Any = None) -> Nodes:
    """`found` at the points `places`. Outside the axis it is `fill`, or else the nearest point."""
    assert graph.long is not None
    inside = each(functools.partial(indexing.clamped, graph, top=graph.long - 1), places)
    found = each(functools.partial(operations.take, graph), found, inside)
    if fill is None:
        return found
    is_inside = elementwise(graph, "eq", places, inside)
    return elementwise(graph, "select", is_inside, graph.constant(fill, graph.dtype(found)), found)


def _gather(graph: Graph, eqn: Any, args: list[Nodes], plain: Plain) -> Any:
    dims, sizes, axis = eqn.params["dimension_numbers"], eqn.params["slice_sizes"], None
    if graph.long in (eqn.invars[1].aval.shape[-1], *sizes) and graph.long not in args[0].shape:
        axis = _axis(graph, eqn.invars[0])
        if axis is None or sizes[axis] != graph.long or axis in dims.start_index_map:
            return None
        return plain(args, slice_sizes=graph.short(sizes))
    if (axis := _axis(graph, eqn.invars[0])) is None or axis in dims.operand_batching_dims:
        return plain(args)
    if axis not in dims.start_index_map or sizes[axis] != 1:
        return None
    column, indices = dims.start_index_map.index(axis), args[1].copy()
    indices[..., column] = graph.constant(0, graph.dtype(indices))
    places = np.expand_dims(args[1][..., column], dims.offset_dims)
    fills = eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    fill = eqn.params["fill_value"] if fills else None
    return _taken(graph, plain([args[0], indices]), places, fill)


def _scatter(graph: Graph, eqn: Any, args: list[Nodes], plain: Plain) -> Any:
    dims, (axis, _, source) = eqn.params["dimension_numbers"], (_axis(graph, v) for v in eqn.invars)
    if axis is None or source is None:
        return None
    if axis not in dims.scatter_dims_to_operand_dims:
        windows = [
            k
            for k in range(args[0].ndim)
            if k not in (*dims.inserted_window_dims, *dims.operand_batching_dims)
        ]
        is_window = (axis, source) in zip(windows, dims.update_window_dims, strict=True)
        return plain(args) if is_window or axis in dims.operand_batching_dims else None
    is_by_rows = (axis, source) == (0, 0) and eqn.invars[1].aval.shape == (graph.long, 1)
    if eqn.primitive.name != "scatter-add" or not is_by_rows or args[0].shape != args[2].shape:
        return None
    assert graph.long is not None
    given, rows = args[1].item(), args[2]
    place = indexing.clamped(graph, given, graph.long - 1)
    if eqn.params["mode"] != lax.GatherScatterMode.CLIP:
        nothing = graph.constant(0, graph.dtype(rows))
        rows = elementwise(graph, "select", graph.apply("eq", given, place), nothing, rows)
    sums = each(functools.partial(operations.tally, graph), rows, place)
    return elementwise(graph, "add", args[0], sums)


def _first_best(graph: Graph, op: str, dtype: np.dtype, name: int) -> int:
    is_best = graph.apply("eq", name, operations.total(graph, op, name))
    is_best = graph.apply("or", is_best, graph.apply("ne", name, name))
    places = graph.select(is_best, graph.constant(graph.long, INT), graph.position())
    return graph.convert(operations.total(graph, "min", places), dtype)


def summed(graph: Graph, op: str, found: Nodes, is_along: bool) -> Nodes:
    if not (is_along and found.size):
        return found
    totals = each(functools.partial(operations.total, graph, op), found)
    if op == "add" or (dtype := graph.dtype(found)).kind != "f":
        return totals
    has_nan = summed(graph, "or", elementwise(graph, "ne", found, found), True)
    return elementwise(graph, "select", has_nan, totals, graph.constant(np.nan, dtype))


def _along(graph: Graph, eqn: Any, args: list[Nodes], plain: Plain, axis: int | None) -> Any:
    name, params = eqn.primitive.name, eqn.params
    match name:
        case "iota" if params["dimension"] == _axis(graph, eqn.outvars[0]):
            out = eqn.outvars[0].aval
            return np.full(graph.short(out.shape), graph.convert(graph.position(), out.dtype))
        case "iota":
            return plain(args)
        case "dot_general":
            return summed(graph, "add", plain(args), axis in params["dimension_numbers"][0][0])
        case _ if name in arrays.REDUCTIONS:
            is_along = axis in params.get("axes", [axis])
            return summed(graph, arrays.REDUCTIONS[name][0], plain(args), is_along)
        case "argmax" | "argmin" if axis in params["axes"]:
            return each(
                functools.partial(_first_best, graph, name[3:], params["index_dtype"]), *args
            )
        case "argmax" | "argmin":
            return plain(args)
        case _ if name in arrays.SCANS and axis != params["axis"]:
            return plain(args)
        case "cumsum" if not params["reverse"]:
            return each(functools.partial(operations.apply, graph, "running"), *args)
        case "dynamic_slice" if axis is not None:
            size, sizes = params["slice_sizes"][axis], params["slice_sizes"]
            starts = [*args[: 1 + axis], zeros(graph, (), INT), *args[2 + axis :]]
            if size == graph.long:
                return plain(starts, slice_sizes=graph.short(sizes))
            if size == 1 and graph.long not in sizes:
                return _taken(graph, plain(starts), args[1 + axis])
        case "slice" if axis is not None and graph.long not in eqn.outvars[0].aval.shape:
            starts = params["start_indices"]
            if eqn.outvars[0].aval.shape[axis] == 1:
                found = plain(args, start_indices=(*starts[:axis], 0, *starts[axis + 1 :]))
                return _taken(graph, found, np.array(graph.constant(starts[axis], INT)))
        case "gather":
            return _gather(graph, eqn, args, plain)
        case _ if name.startswith("scatter"):
            return _scatter(graph, eqn, args, plain)
    return None


def equation(graph: Graph, eqn: Any, args: list[Nodes], plain: Plain) -> Any:
    """The results of an equation, some of whose arrays may have the long axis."""
    ins, outs = ([_axis(graph, var) for var in side] for side in (eqn.invars, eqn.outvars))
    if {*ins, *outs} <= {None} or _leaves_it_alone(graph, eqn, ins, outs):
        return plain(args)
    if (found := _along(graph, eqn, args, plain, next(iter(ins), None))) is None:
        raise refusal(eqn, "cannot act along the long axis in this way")
    return found
