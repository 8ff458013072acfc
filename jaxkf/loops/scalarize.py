"""Reduce a jaxpr to a graph of scalar operations."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Literal

from . import indexing
from .graph import FOLDS, Graph, NotScalar
from .indexing import Nodes, each


def plain_dtype(value: Any) -> np.dtype:
    dtype = getattr(value, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "bif":
        raise NotScalar(f"it holds values of type {dtype} (random numbers, perhaps)")
    return dtype


def _check_size(graph: Graph, size: int) -> None:
    if size > graph.limit:
        raise NotScalar(f"it takes more than {graph.limit:,} scalar operations")


def inputs(graph: Graph, like: Any) -> Nodes:
    """Fresh input nodes for an array with the shape and dtype of `like`."""
    dtype, size = plain_dtype(like), math.prod(like.shape)
    _check_size(graph, size)
    return np.array([graph.input(dtype) for _ in range(size)], np.int64).reshape(like.shape)


def constants(graph: Graph, value: Any, dtype: np.dtype) -> Nodes:
    _check_size(graph, np.size(value))
    value = np.asarray(value)
    return np.array([graph.constant(v, dtype) for v in value.flat], np.int64).reshape(value.shape)


def scalarize(
    graph: Graph, jaxpr: Any, args: Sequence[Nodes], consts: Sequence[Nodes] | None = None
) -> list[Nodes]:
    """Add a jaxpr's operations to `graph` and return the nodes of its outputs.

    Branches are all evaluated and then selected among; loops of fixed length are unrolled.
    Raises `NotScalar` for an operation with no scalar form, or past the graph's limit.
    """
    if consts is None:
        consts = [constants(graph, c, plain_dtype(c)) for c in getattr(jaxpr, "consts", ())]
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(var: Any) -> Nodes:
        if isinstance(var, Literal):
            return constants(graph, var.val, plain_dtype(var.aval))
        return known[var]

    for eqn in jaxpr.eqns:
        if eqn.effects:
            raise NotScalar(f"it uses `{eqn.primitive.name}`, which has side effects")
        for var in eqn.outvars:
            plain_dtype(var.aval)
            _check_size(graph, math.prod(var.aval.shape))
        results = _equation(graph, eqn, [read(var) for var in eqn.invars])
        results = results if eqn.primitive.multiple_results else [results]
        for var, result in zip(eqn.outvars, results, strict=True):
            known[var] = np.asarray(result, np.int64).reshape(var.aval.shape)
    return [read(var) for var in jaxpr.outvars]


_CALLS = {"jit", "closed_call", "core_call", "custom_jvp_call", "checkpoint", "remat2"}
# Reshapes too: every result is given its declared shape.
_UNCHANGED = {"copy", "copy_p", "stop_gradient", "name", "squeeze", "expand_dims", "real"}
_REDUCTIONS = {
    "reduce_sum": ("add", 0), "reduce_prod": ("mul", 1), "reduce_max": ("max", -np.inf),
    "reduce_min": ("min", np.inf), "reduce_and": ("and", True), "reduce_or": ("or", False),
    "unvmap_any": ("or", False),
}  # fmt: skip
_SCANS = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}
_SCATTERS = {"scatter": None, "scatter-add": "add", "scatter-sub": "sub", "scatter-mul": "mul"}
_REARRANGE: dict[str, Callable[..., Any]] = {
    "transpose": lambda a, p: a[0].transpose(p["permutation"]),
    "rev": lambda a, p: np.flip(a[0], p["dimensions"]),
    "reshape": lambda a, p: a[0] if p["dimensions"] is None else a[0].transpose(p["dimensions"]),
    "concatenate": lambda a, p: np.concatenate(a, p["dimension"]),
    "stack": lambda a, p: np.stack(a, p["axis"]),
    "unstack": lambda a, p: list(np.moveaxis(a[0], p["axis"], 0)),
    "split": lambda a, p: np.split(a[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "tile": lambda a, p: np.tile(a[0], p["reps"]),
    "optimization_barrier": lambda a, p: a,
    "slice": lambda a, p: a[0][
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a[0].ndim))
    ],
}


def _equation(graph: Graph, eqn: Any, args: list[Nodes]) -> Any:
    name, params = eqn.primitive.name, eqn.params
    if name in _CALLS:
        return scalarize(graph, params.get("jaxpr") or params["call_jaxpr"], args)
    if name == "cond":
        branches = [scalarize(graph, branch, args[1:]) for branch in params["branches"]]
        if params.get("branches_platforms") is None:
            return [each(graph.select, args[0], *cases) for cases in zip(*branches, strict=True)]
    if name == "scan":
        return _unroll(graph, eqn, args)
    if name in _UNCHANGED:
        return args[0]
    if name in _REARRANGE:
        return _REARRANGE[name](args, params)
    if name in _SCATTERS:
        return indexing.scatter(graph, _SCATTERS[name], *args, **params)
    if name == "gather":
        return indexing.gather(graph, *args, **params)
    if not eqn.primitive.multiple_results:
        result = _array_operation(graph, name, args, params, eqn.outvars[0].aval)
        if result is not None:
            return result
    raise NotScalar(f"it uses `{name}`, which has no scalar form")


def _array_operation(
    graph: Graph, name: str, args: list[Nodes], params: dict[str, Any], out: Any
) -> Nodes | None:
    def apply(op: str, *operands: Nodes | int) -> Nodes:
        return each(functools.partial(graph.apply, op), *operands)

    def convert(nodes: Nodes) -> Nodes:
        return each(lambda node: graph.convert(node, out.dtype), nodes)

    one = graph.constant(1, out.dtype)
    match name:
        case "add_any":
            return apply("add", *args)
        case "round" if params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
            return apply("round_even", *args)
        case "pow" | "mul":
            return apply(name, *map(convert, args))
        case _ if name in FOLDS:
            return apply(name, *args)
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
            return each(graph.select, *args)
        case "convert_element_type":
            return convert(args[0])
        case "iota":
            return constants(graph, np.indices(out.shape)[params["dimension"]], out.dtype)
        case "broadcast_in_dim":
            shape = np.ones(len(out.shape), int)
            shape[list(params["broadcast_dimensions"])] = args[0].shape
            return np.broadcast_to(args[0].reshape(shape), out.shape)
        case "pad":
            return _pad(args[0], args[1], params["padding_config"], out.shape)
        case "dynamic_slice":
            return indexing.read(graph, args[0], list(map(int, args[1:])), params["slice_sizes"])
        case "dynamic_update_slice":
            starts = list(map(int, args[2:]))
            return indexing.write(graph, args[0], args[1], starts, lambda old, new: new)
        case "dot_general":
            left, right = _line_up(convert(args[0]), convert(args[1]), params["dimension_numbers"])
            _check_size(graph, math.prod(out.shape) * left.shape[-1] // 8)
            return _reduce(graph, "add", 0, apply("mul", left, right), (-1,), out.dtype)
        case _ if name in _REDUCTIONS:
            axes = params.get("axes", tuple(range(args[0].ndim)))
            return _reduce(graph, *_REDUCTIONS[name], args[0], axes, out.dtype)
        case _ if name in _SCANS:
            order = slice(None, None, -1 if params["reverse"] else 1)
            rows = list(np.moveaxis(args[0], params["axis"], 0)[order])
            for k in range(1, len(rows)):
                rows[k] = apply(_SCANS[name], rows[k - 1], rows[k])
            return np.moveaxis(np.array(rows)[order], 0, params["axis"])
    return None


def _reduce(
    graph: Graph, op: str, empty: Any, nodes: Nodes, axes: Sequence[int], dtype: np.dtype
) -> Nodes:
    nodes = np.moveaxis(nodes, axes, range(len(axes)))
    kept = nodes.shape[len(axes) :]
    if nodes.size == 0:
        return np.full(kept, graph.constant(empty, dtype))
    combine = functools.partial(each, functools.partial(graph.apply, op))
    return functools.reduce(combine, nodes.reshape(-1, *kept))


def _line_up(left: Nodes, right: Nodes, dims: Any) -> tuple[Nodes, Nodes]:
    """Both factors as (batch, left's own, right's own, contracted), ready to broadcast."""

    def arrange(nodes: Nodes, contracted: Sequence[int], batch: Sequence[int]) -> Nodes:
        own = [axis for axis in range(nodes.ndim) if axis not in (*contracted, *batch)]
        groups = (batch, own, contracted)
        sizes = [math.prod(nodes.shape[axis] for axis in group) for group in groups]
        return nodes.transpose(*batch, *own, *contracted).reshape(sizes)

    contracted, batch = dims
    return (
        arrange(left, contracted[0], batch[0])[:, :, None],
        arrange(right, contracted[1], batch[1])[:, None],
    )


def _pad(nodes: Nodes, fill: Nodes, config: Any, shape: tuple[int, ...]) -> Nodes:
    result = np.full(shape, fill)
    for where in np.ndindex(nodes.shape):
        to = tuple(low + at * (gap + 1) for at, (low, _, gap) in zip(where, config, strict=True))
        if all(0 <= at < size for at, size in zip(to, shape, strict=True)):
            result[to] = nodes[where]
    return result


def _unroll(graph: Graph, eqn: Any, args: list[Nodes]) -> list[Nodes]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    _check_size(graph, length * len(body.eqns))
    # Only the scanned arguments and results have an axis more than the body sees.
    fixed = sum(a.ndim == b.ndim for a, b in zip(args, body.in_avals, strict=True))
    carried = sum(a.aval.ndim == b.ndim for a, b in zip(eqn.outvars, body.out_avals, strict=True))
    consts, carry, xs = args[: fixed - carried], args[fixed - carried : fixed], args[fixed:]
    ys = [np.zeros(var.aval.shape, np.int64) for var in eqn.outvars[carried:]]
    for k in range(length)[:: -1 if eqn.params["reverse"] else 1]:
        results = scalarize(graph, body, [*consts, *carry, *(np.asarray(x[k]) for x in xs)])
        carry = results[:carried]
        for y, result in zip(ys, results[carried:], strict=True):
            y[k] = result
    return [*carry, *ys]
