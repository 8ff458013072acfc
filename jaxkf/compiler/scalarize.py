"""Reduce a jaxpr to a graph of scalar operations."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal

from . import arrays, indexing, solvers
from .graph import Graph, NotScalar
from .indexing import Nodes, constants, each

# A `jax.named_scope` around a library call whose caller has a plain way to go on if it gives NaN.
# In scalar form it does give NaN, so only the plain way remains.
SHORTCUT = "jaxkf_shortcut"


def plain_dtype(value: Any) -> np.dtype:
    dtype = getattr(value, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        hint = " (random numbers)" if "key" in str(dtype) else ""
        raise NotScalar(f"it holds values of type {dtype}{hint}")
    return dtype


def inputs(graph: Graph, like: Any) -> Nodes:
    """Fresh input nodes for an array with the shape and dtype of `like`."""
    dtype, size = plain_dtype(like), math.prod(like.shape)
    graph.check_size(size)
    return np.array([graph.input(dtype) for _ in range(size)], np.int64).reshape(like.shape)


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
        if eqn.effects and eqn.primitive.name not in _CALLS:
            raise _refusal(eqn, "has side effects")
        for var in eqn.outvars:
            plain_dtype(var.aval)
            graph.check_size(math.prod(var.aval.shape))
        results = _results(graph, eqn, [read(var) for var in eqn.invars])
        for var, result in zip(eqn.outvars, results, strict=True):
            known[var] = np.asarray(result, np.int64).reshape(var.aval.shape)
    return [read(var) for var in jaxpr.outvars]


_CUSTOM = {"custom_jvp_call", "custom_vjp_call"}
_CALLS = {"jit", "closed_call", "core_call", "eval_jaxpr", "checkpoint", "remat2", *_CUSTOM}
# Reshapes too: every result is given its declared shape.
_UNCHANGED = {"copy", "copy_p", "stop_gradient", "name", "squeeze", "expand_dims", "real", "stage"}
_SCATTERS = {"scatter": None} | {f"scatter-{op}": op for op in ("add", "sub", "mul", "min", "max")}
# JAX's functions that work on the bits of a float, and what they equal.
_WITHOUT_BITS: dict[str, Callable[[Any], Any]] = {
    "signbit": lambda x: jnp.where(x == 0, 1 / x, x) < 0,
    "exp_neg_sq": lambda x: jnp.exp(-x * x),
    "exp_neg_half_sq": lambda x: jnp.exp(-0.5 * x * x),
    "_ndtr": lambda x: 0.5 * jax.lax.erfc(x * -math.sqrt(0.5)),
}
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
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
    "device_put": lambda a, p: a,
    "jaxkf_custom_derivative": lambda a, p: a[: p["count"]],
    "slice": lambda a, p: a[0][
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a[0].ndim))
    ],
}


def _refusal(eqn: Any, why: str) -> NotScalar:
    place = source_info_util.summarize(eqn.source_info)
    place = f" at {place}" if place and "unknown" not in place else ""
    return NotScalar(f"it uses `{eqn.primitive.name}`{place}, which {why}")


def _results(graph: Graph, eqn: Any, args: list[Nodes]) -> Sequence[Nodes]:
    name, scopes = eqn.primitive.name, eqn.source_info.name_stack
    if name in ("jit", "cholesky", "qr") and SHORTCUT in str(scopes):
        return [
            np.full(var.aval.shape, graph.constant(np.nan, var.aval.dtype)) for var in eqn.outvars
        ]
    ahead = graph.precompute and name not in _CUSTOM and not eqn.effects
    ahead = ahead and all(graph.value(node) is not None for arg in args for node in arg.flat)
    if not (ahead and name in ("scan", "while")):
        try:
            results = _equation(graph, eqn, args)
            return results if eqn.primitive.multiple_results else [results]
        except NotScalar:
            if not ahead:
                raise
    values = [
        np.array([graph.value(node) for node in arg.flat], var.aval.dtype).reshape(arg.shape)
        for arg, var in zip(args, eqn.invars, strict=True)
    ]
    results = jax.tree.leaves(eqn.primitive.bind(*values, **eqn.params))
    return [constants(graph, result, result.dtype) for result in results]


def _equation(graph: Graph, eqn: Any, args: list[Nodes]) -> Any:
    name, params = eqn.primitive.name, eqn.params
    if name in _CALLS:
        inner = params.get("jaxpr") or params["call_jaxpr"]
        title, _, place = getattr(inner, "jaxpr", inner).debug_info.func_src_info.partition(" at ")
        if title in _WITHOUT_BITS and place.startswith(_JAX_FOLDER):
            return _instead(graph, eqn, args, _WITHOUT_BITS[title])
        return scalarize(graph, inner, args)
    if name == "call_hi_primitive":
        return _instead(graph, eqn, args, functools.partial(eqn.primitive.to_lojax, **params))
    if name == "custom_linear_solve":
        *before, count, after = params["const_lengths"]
        own, rest = args[sum(before) :][:count], args[sum(before) + count + after :]
        return scalarize(graph, params["jaxprs"].solve, [*own, *rest])
    if name == "platform_index":
        suits = [names is None or "cpu" in names for names in params["platforms"]]
        return graph.constant(suits.index(True), eqn.outvars[0].aval.dtype)
    if name in _CONTROL:
        return _CONTROL[name](graph, eqn, args)
    if name in _UNCHANGED:
        return args[0]
    if name in _REARRANGE:
        return _REARRANGE[name](args, params)
    if name in _SCATTERS:
        return indexing.scatter(graph, _SCATTERS[name], *args, **params)
    if name == "gather":
        return indexing.gather(graph, *args, **params)
    if name == "sort" and params["num_keys"] == 1:
        return arrays.sort(graph, args, params["dimension"])
    if name in solvers.SOLVERS:
        return solvers.solve(graph, eqn, args)
    if not eqn.primitive.multiple_results:
        result = arrays.operation(graph, name, args, params, eqn.outvars[0].aval)
        if result is not None:
            return result
    raise _refusal(eqn, "has no scalar form")


def _instead(graph: Graph, eqn: Any, args: list[Nodes], function: Any) -> list[Nodes]:
    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
    return scalarize(graph, jax.make_jaxpr(function)(*shapes), args)


def _choose(graph: Graph, eqn: Any, args: list[Nodes]) -> list[Nodes]:
    branches, known = eqn.params["branches"], graph.value(int(args[0]))
    if known is not None:
        return scalarize(graph, branches[min(max(int(known), 0), len(branches) - 1)], args[1:])
    results = [scalarize(graph, branch, args[1:]) for branch in branches]
    return [each(graph.select, args[0], *cases) for cases in zip(*results, strict=True)]


def _repeat(graph: Graph, eqn: Any, args: list[Nodes]) -> list[Nodes]:
    """A `while` whose test is settled by constants."""
    test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    middle = eqn.params["cond_nconsts"]
    end = middle + eqn.params["body_nconsts"]
    carry, rounds = args[end:], 0
    while True:
        (flags,) = scalarize(graph, test, [*args[:middle], *carry])
        known = {graph.value(node) for node in flags.flat}
        if None in known or len(known) != 1:
            raise _refusal(eqn, "repeats a number of times that depends on the data")
        if not known.pop():
            return carry
        carry, rounds = scalarize(graph, body, [*args[middle:end], *carry]), rounds + 1
        graph.check_size(rounds * (len(body.eqns) + 1))


def _unroll(graph: Graph, eqn: Any, args: list[Nodes]) -> list[Nodes]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    graph.check_size(length * len(body.eqns))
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


_CONTROL = {"cond": _choose, "while": _repeat, "scan": _unroll}
