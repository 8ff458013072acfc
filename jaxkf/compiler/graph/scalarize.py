"""Reduce a jaxpr to a graph."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from . import arrays, blocks, indexing, random, solvers
from .blocks import constants, elementwise
from .long import equations as long
from .needs import CALLS, CUSTOM, WITH_DERIVATIVE, Needs, needs_of, refusal
from .nodes import BOOL, INT, Block, Graph, Nodes, NotScalar
from .program import Program, fixed, plain_dtype

# A `jax.named_scope` around a library call whose caller has a plain way to go on if it gives NaN.
# In a graph it does give NaN, so only the plain way remains.
SHORTCUT = "jaxkf_shortcut"
# The same around a `lax.scan` that is seldom run, and so not worth unrolling however short it is.
SELDOM = "jaxkf_seldom"


class InnerLoop(NamedTuple):
    """The detail of a "loop" block, whose operands are the program's inputs at all steps."""

    program: Program
    length: int
    reverse: bool


def scalarize(
    graph: Graph,
    jaxpr: Any,
    args: Sequence[Nodes],
    consts: Sequence[Nodes] | None = None,
    is_rule: bool = False,
    needs: Needs | None = None,
) -> list[Nodes]:
    """Add a jaxpr's operations to `graph` and return the names of its outputs.

    Raises `NotScalar` for an operation that a graph cannot hold, or past the graph's limit.
    With `is_rule` the jaxpr is itself a derivative, and is not differentiated by JAX's rules.
    An output that `needs` leaves out may be anything.
    """
    if consts is None:
        consts = [fixed(graph, c) for c in getattr(jaxpr, "consts", ())]
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))
    follows_rules = bool(graph.active) and not is_rule

    def read(var: Any) -> Nodes:
        if isinstance(var, Literal):
            return fixed(graph, var.val, plain_dtype(var.aval))
        if var in needed and var not in products:
            return known[var]
        blank = constants(graph, 0, plain_dtype(var.aval))
        return blocks.broadcast(blank, graph.short(var.aval.shape))

    eqns, products, needed = needs or needs_of(jaxpr, follows_rules)
    for eqn, inner in eqns:
        for var in eqn.outvars:
            graph.check_size(_like(graph, var).size // (_DENSE_SHARE if graph.dense else 1))
        results: Sequence[Nodes]
        if eqn.primitive.name == "reduce_sum" and eqn.invars[0] in products:
            left, right = map(read, products[eqn.invars[0]].invars)
            axes, shape = eqn.params["axes"], eqn.invars[0].aval.shape
            sums = arrays.sum_of_products(graph, left, right, axes)
            is_along = any(graph.short(shape)[axis] != shape[axis] for axis in axes)
            results = [long.summed(graph, "add", sums, is_along)]
        else:
            operands = list(map(read, _operands(eqn, follows_rules)))
            if follows_rules and _has_own_rule(eqn) and any(map(graph.is_active, operands)):
                results = _by_rule(graph, eqn, operands)
            else:
                results = _results(graph, eqn, operands, is_rule, inner)
        for var, result in zip(eqn.outvars, results, strict=True):
            known[var] = np.asarray(result, np.int64).reshape(graph.short(var.aval.shape))
    return [read(var) for var in jaxpr.outvars]


class _Like(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    size: int


def _like(graph: Graph, var: Any) -> _Like:
    shape = graph.short(var.aval.shape)
    return _Like(shape, plain_dtype(var.aval), math.prod(shape))


def _operands(eqn: Any, follows_rules: bool) -> Sequence[Any]:
    only_values = eqn.primitive.name == WITH_DERIVATIVE and not follows_rules
    return eqn.invars[: eqn.params["count"]] if only_values else eqn.invars


def _has_own_rule(eqn: Any) -> bool:
    """Whether JAX's derivative may differ from that of the nodes that the equation becomes."""
    name = eqn.primitive.name
    if name in CALLS:
        return name in CUSTOM
    if name == "integer_pow":
        return eqn.params["y"] < 0
    known = name in _DIFFERENTIATED_IN_GRAPH or name in _UNCHANGED or name in _REARRANGE
    return not known and any(plain_dtype(var.aval).kind == "f" for var in eqn.outvars)


def _by_rule(graph: Graph, eqn: Any, args: list[Nodes]) -> list[Nodes]:
    """The equation's results, aliased to what JAX's rule makes of changes whose value is zero."""
    count = len(eqn.outvars)
    if eqn.primitive.name == WITH_DERIVATIVE and eqn.params["rule"] is None:
        values, changes = args[:count], args[count:]
    else:
        moving = [graph.is_active(arg) for arg in args]
        if eqn.primitive.name == WITH_DERIVATIVE:
            moving[:count] = [False] * count
        blanks = [graph.constant(0, plain_dtype(var.aval)) for var in eqn.invars]
        point, nudges = [], []
        for arg, blank, flag in zip(args, blanks, moving, strict=True):
            point.append(elementwise(graph, "alias", arg, blank))
            if flag:
                nudges.append(elementwise(graph, "alias", blank, arg))
        results = scalarize(graph, _rule(eqn, tuple(moving)), [*point, *nudges], is_rule=True)
        values, changes = results[:count], results[count:]
    return [
        elementwise(graph, "alias", value, change) if var.aval.dtype.kind == "f" else value
        for var, value, change in zip(eqn.outvars, values, changes, strict=True)
    ]


@contextlib.contextmanager
def traced_by_jax() -> Iterator[None]:
    """An error in a derivative's own code is no fault of the graph's. `lax.scan` will raise it."""
    try:
        yield
    except Exception as error:
        raise NotScalar(f"JAX cannot differentiate it ({error})") from error


def _rule(eqn: Any, moving: tuple[bool, ...]) -> Any:
    shapes = tuple(jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars)
    return _traced_rule(eqn.primitive, tuple(eqn.params.items()), shapes, moving)


@functools.lru_cache(maxsize=512)
def _traced_rule(primitive: Any, params: Any, shapes: Any, moving: tuple[bool, ...]) -> Any:
    settings = primitive.get_bind_params(dict(params))

    def with_changes(point: Sequence[Any], changes: Sequence[Any]) -> list[Any]:
        def function(*free: Any) -> list[Any]:
            remaining = iter(free)
            args = [next(remaining) if flag else a for a, flag in zip(point, moving, strict=True)]
            return jax.tree.leaves(primitive.bind(*args, **settings))

        free = [a for a, flag in zip(point, moving, strict=True) if flag]
        values, found = jax.jvp(function, free, list(changes))
        pairs = zip(values, found, strict=True)
        return [*values, *(change if value.dtype.kind == "f" else value for value, change in pairs)]

    changes = [shape for shape, flag in zip(shapes, moving, strict=True) if flag]
    with traced_by_jax():
        return jax.make_jaxpr(with_changes)(shapes, changes)


# A block holds this many numbers for the cost of one scalar node, at the least.
_DENSE_SHARE = 256
# An inner loop of more steps than this stays a loop, unless it is differentiated.
_UNROLLED = 8
_DIFFERENTIATED_IN_GRAPH = {
    "add", "add_any", "sub", "mul", "div", "neg", "sqrt", "exp", "log", "sin", "cos", "abs", "max",
    "min", "square", "select_n", "convert_element_type", "broadcast_in_dim", "pad",
    "dot_general", "reduce_sum", "cumsum", "dynamic_slice", "dynamic_update_slice", "gather",
    "scatter", "scatter-add", "scatter-sub", "sort", "cond", "scan", "while", "stop_gradient",
}  # fmt: skip
# Reshapes too: every result is given its declared shape.
_UNCHANGED = {"copy", "copy_p", "name", "squeeze", "expand_dims", "real", "stage", "reshard"}
_SCATTERS = {"scatter": None} | {f"scatter-{op}": op for op in ("add", "sub", "mul", "min", "max")}
# JAX's functions that work on the bits of a float, and what they equal.
_WITHOUT_BITS: dict[str, Callable[..., Any]] = {
    # The derivative of a `jit` keeps its name, and takes the change of x as well.
    "signbit": lambda x, *_: jnp.where(x == 0, 1 / x, x) < 0,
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
    "slice": lambda a, p: a[0][
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a[0].ndim))
    ],
}


def _results(
    graph: Graph, eqn: Any, args: list[Nodes], is_rule: bool, inner: dict[int, Needs]
) -> Sequence[Nodes]:
    name = eqn.primitive.name
    if name in ("jit", "qr") and SHORTCUT in str(eqn.source_info.name_stack):
        return [
            np.full(_like(graph, var).shape, graph.constant(np.nan, var.aval.dtype))
            for var in eqn.outvars
        ]
    ahead = graph.precompute and name not in (*CUSTOM, WITH_DERIVATIVE) and not eqn.effects
    ahead = ahead and all(
        graph.value(node) is not None for arg in args for node in arg.ravel().tolist()
    )
    if not (ahead and name in ("scan", "while")):

        def plain(args: list[Nodes], **changes: Any) -> Any:
            changed = eqn.replace(params=eqn.params | changes) if changes else eqn
            return _equation(graph, changed, args, is_rule, inner)

        try:
            results = long.equation(graph, eqn, args, plain) if graph.long else plain(args)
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


def _bit_free_twin(eqn: Any) -> Callable[..., Any] | None:
    inner = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
    title, _, place = getattr(inner, "jaxpr", inner).debug_info.func_src_info.partition(" at ")
    return _WITHOUT_BITS.get(title) if place.startswith(_JAX_FOLDER) else None


def _has_written_zero(eqn: Any) -> bool:
    """Whether a product or quotient has a lone zero, which unlike an array's is not structural."""
    lone = eqn.invars[: 1 if eqn.primitive.name == "div" else 2]
    return any(isinstance(v, Literal) and np.ndim(v.val) == 0 and v.val == 0 for v in lone)


def _equation(
    graph: Graph, eqn: Any, args: list[Nodes], is_rule: bool, inner: dict[int, Needs]
) -> Any:
    name, params = eqn.primitive.name, eqn.params

    def inside(jaxpr: Any, args: Sequence[Nodes]) -> list[Nodes]:
        needs = inner.get(id(getattr(jaxpr, "jaxpr", jaxpr)))
        return scalarize(graph, jaxpr, args, is_rule=is_rule, needs=needs)

    if name in CALLS:
        twin = _bit_free_twin(eqn)
        return inside(
            _traced(eqn, twin) if twin else params.get("jaxpr") or params["call_jaxpr"], args
        )
    if name == "call_hi_primitive":
        return inside(_traced(eqn, functools.partial(eqn.primitive.to_lojax, **params)), args)
    if name == WITH_DERIVATIVE:
        return args[: params["count"]]
    if name == "jaxkf_intrinsic":
        return solvers.INTRINSICS[params["name"]](graph, *args, **dict(params["settings"]))
    if name == "jaxkf_is_needed":
        return args
    if name == "stop_gradient":
        blank = graph.constant(0, plain_dtype(eqn.outvars[0].aval))
        return args[0] if is_rule else elementwise(graph, "alias", args[0], blank)
    if name in ("mul", "div") and _has_written_zero(eqn) and not is_rule:
        return blocks.each(functools.partial(graph.exactly, name), *args)
    if name == "custom_linear_solve":
        *before, count, after = params["const_lengths"]
        own, rest = args[sum(before) :][:count], args[sum(before) + count + after :]
        return inside(params["jaxprs"].solve, [*own, *rest])
    if name == "platform_index":
        suits = [names is None or "cpu" in names for names in params["platforms"]]
        return graph.constant(suits.index(True), eqn.outvars[0].aval.dtype)
    if name in random.PRIMITIVES:
        return random.drawn(graph, eqn, args)
    if name in _CONTROL:
        return _CONTROL[name](graph, inside, eqn, args)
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
        result = arrays.operation(graph, name, args, params, _like(graph, eqn.outvars[0]))
        if result is not None:
            return result
    raise refusal(eqn, "has no scalar form")


def _traced(eqn: Any, function: Any) -> Any:
    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
    return jax.make_jaxpr(function)(*shapes)


def _choose(graph: Graph, inside: Any, eqn: Any, args: list[Nodes]) -> list[Nodes]:
    branches, which = eqn.params["branches"], graph.selector(int(args[0]))
    if (known := graph.value(which)) is not None:
        return inside(branches[min(max(int(known), 0), len(branches) - 1)], args[1:])
    outer, results, dtype = graph.branch, [], graph.dtype(which)
    for k, branch in enumerate(branches):
        if dtype == BOOL:
            taken = which if k else graph.apply("not", which)
        else:
            taken = graph.apply("eq", which, graph.constant(k, dtype))
        graph.enter(graph.branch_where(taken))
        results.append(inside(branch, args[1:]))
        graph.enter(outer)
    return [elementwise(graph, "select", which, *cases) for cases in zip(*results, strict=True)]


def _repeat(graph: Graph, inside: Any, eqn: Any, args: list[Nodes]) -> list[Nodes]:
    """A `while` whose test is settled by constants."""
    test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    middle = eqn.params["cond_nconsts"]
    end = middle + eqn.params["body_nconsts"]
    carry, rounds = args[end:], 0
    while True:
        (flags,) = inside(test, [*args[:middle], *carry])
        known = {graph.value(node) for node in flags.ravel().tolist()}
        if None in known or len(known) != 1:
            raise refusal(eqn, "repeats a number of times that depends on the data")
        if not known.pop():
            return carry
        carry, rounds = inside(body, [*args[middle:end], *carry]), rounds + 1
        graph.check_size(rounds * (len(body.eqns) + 1))


def _scan(graph: Graph, inside: Any, eqn: Any, args: list[Nodes]) -> list[Nodes]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    # Only the scanned arguments and results have an axis more than the body sees.
    n_fixed = sum(a.ndim == b.ndim for a, b in zip(args, body.in_avals, strict=True))
    carried = sum(a.aval.ndim == b.ndim for a, b in zip(eqn.outvars, body.out_avals, strict=True))
    consts, carry, xs = args[: n_fixed - carried], args[n_fixed - carried : n_fixed], args[n_fixed:]
    filled = all(var.aval.size for var in (*eqn.invars, *eqn.outvars))
    is_long = length > (2 if SELDOM in str(eqn.source_info.name_stack) else _UNROLLED)
    if graph.dense and is_long and filled and not any(map(graph.is_active, args)):
        return _as_a_loop(graph, eqn, args, len(consts), carried)
    graph.check_size(length * len(body.eqns))
    ys = [np.zeros(_like(graph, var).shape, np.int64) for var in eqn.outvars[carried:]]
    for k in range(length)[:: -1 if eqn.params["reverse"] else 1]:
        results = inside(body, [*consts, *carry, *(np.asarray(x[k]) for x in xs)])
        carry = results[:carried]
        for y, result in zip(ys, results[carried:], strict=True):
            y[k] = result
    return [*carry, *ys]


def _as_a_loop(
    graph: Graph, eqn: Any, args: list[Nodes], n_fixed: int, carried: int
) -> list[Nodes]:
    body = eqn.params["jaxpr"]
    inner = Graph(graph.limit, dense=True)
    arguments = [blocks.inputs(inner, aval.shape, plain_dtype(aval)) for aval in body.in_avals]
    program = Program(
        inner, arguments, scalarize(inner, body, arguments), n_fixed, [True] * carried
    )
    detail = InnerLoop(program, eqn.params["length"], eqn.params["reverse"])
    operands = tuple(blocks.contiguous(graph, arg.ravel()) for arg in args)
    loop = graph.block("loop", INT, Block(1, operands, detail), detail)
    return [
        graph.block("result", plain_dtype(var.aval), Block(var.aval.size, (loop,), k), k)
        for k, var in enumerate(eqn.outvars)
    ]


_CONTROL = {"cond": _choose, "while": _repeat, "scan": _scan}
