"""The forms of a loop that leave it to XLA: `lax.scan` over a step as written, or as scalars."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .body import Body, Flags, chosen
from .graph import Node, NotScalar
from .graph.program import Program

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
    "not": lax.bitwise_not,
    "log2": jnp.log2,
    "round_even": functools.partial(lax.round, rounding_method=lax.RoundingMethod.TO_NEAREST_EVEN),
}


def batch_size(args: Sequence[Any], batched: Flags) -> Any:
    return next((arg.shape[0] for arg in chosen(args, batched)), None)


def plain(*args: Any, body: Body, length: int, reverse: bool, batched: Flags = ()) -> list[Any]:
    """The loop by `lax.scan`."""

    def one(*args: Any) -> list[Any]:
        consts, initial, xs = body.split(args)
        function = body.step_for(consts)

        def step(carry: list[Any], x: list[Any]) -> tuple[list[Any], list[Any]]:
            results = function(*carry, *x)
            return list(results[: body.n_carry]), list(results[body.n_carry :])

        last, ys = lax.scan(step, initial, xs, length=length, reverse=reverse)
        return [*last, *ys]

    if not any(batched):
        return one(*args)
    varying, in_axes = body.reached(batched), [0 if flag else None for flag in batched]
    if not body.is_derivative or batch_size(args, batched) == 0:
        return body.summed(jax.vmap(one, in_axes, [0 if f else None for f in varying])(*args))
    # The graph can tell that a change is shared where JAX cannot.
    results = jax.vmap(one, in_axes)(*args)
    return [result if flag else result[0] for result, flag in zip(results, varying, strict=True)]


def _evaluate(node: Node, args: list[Any]) -> Any:
    if node.op == "constant":
        return node.value
    if node.op == "convert":
        return lax.convert_element_type(args[0], node.dtype)
    if node.op == "bitcast":
        return lax.bitcast_convert_type(args[0], node.dtype)
    if node.op == "select":
        return lax.select_n(args[0], *jnp.broadcast_arrays(*args)[1:])
    return (_FUNCTIONS.get(node.op) or getattr(lax, node.op))(*args)


def by_scalars(
    *args: Any, program: Program, body: Body, length: int, reverse: bool, batched: Flags
) -> list[Any]:
    """Each scalar is a vector across the runs of a batch, which lie on the last axis of all arrays.

    On an accelerator XLA then fuses a step into a few kernels that read and write memory in order.
    """
    graph, varying, live = program.graph, program.reached(batched), set(program.live)
    if any(jax.dtypes.canonicalize_dtype(d) != d for d in set(map(graph.dtype, live))):
        raise NotScalar("it chooses among keys, which are 64 bits wide in a graph")
    batch = tuple(arg.shape[0] for arg in chosen(args, batched)[:1])
    n_carry, is_apart = body.n_carry, body.per_sequence(batched)
    (consts, carry, xs), has_runs = body.split(range(len(args))), body.reached(batched)

    def arranged(k: int, *time: int) -> Any:
        flat = args[k].reshape((*batch * batched[k], *time, body.inputs[k].size))
        return jnp.moveaxis(flat, 0, -1) if batched[k] else flat

    def read(indices: Sequence[int], arrays: Sequence[Any]) -> dict[int, Any]:
        return {
            name: lax.index_in_dim(array, at, keepdims=False)
            for k, array in zip(indices, arrays, strict=True)
            for at, name in enumerate(program.inputs[k].tolist())
            if name in live
        }

    def compute(values: dict[int, Any], changing: bool) -> dict[int, Any]:
        for name in program.live:
            node = graph.nodes[name]
            if node.op != "input" and (name in program.changing) == changing:
                values[name] = _evaluate(node, [values[arg] for arg in node.args])
        return values

    def stacked(values: dict[int, Any], names: Any, k: int) -> Any:
        blank, runs = jnp.zeros((), body.outputs[k].dtype), batch * has_runs[k]
        rows = [jnp.broadcast_to(values.get(name, blank), runs) for name in names.tolist()]
        return jnp.stack(rows) if rows else jnp.zeros((0, *runs), blank.dtype)

    def carried(values: dict[int, Any], names: Sequence[int]) -> list[Any]:
        pairs = zip(program.carried, names, strict=True)
        return [jnp.broadcast_to(values[new], batch * (old in varying)) for old, new in pairs]

    def step(state: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        values = fixed | dict(zip(program.carried, state, strict=True)) | read(xs, rows)
        values = compute(values, changing=True)
        ys = [stacked(values, names, k) for k, names in enumerate(program.outputs) if k >= n_carry]
        following = [int(new[0]) for new in program.carried.values()]
        return carried(values, following), [y.sum(-1) for y in ys] if body.is_summed else ys

    fixed = compute(read(consts, [arranged(k) for k in consts]), changing=False)
    start = carried(read(carry, [arranged(k) for k in carry]), list(program.carried))
    last, ys = lax.scan(step, start, [arranged(k, length) for k in xs], length, reverse)
    values = dict(zip(program.carried, last, strict=True))
    finals = [stacked(values, names, k) for k, names in enumerate(program.carry)]
    return [
        (jnp.moveaxis(found, -1, 0) if is_apart[k] else found).reshape(
            (*batch * is_apart[k], *[length] * (k >= n_carry), *out.shape)
        )
        for k, (found, out) in enumerate(zip([*finals, *ys], body.outputs, strict=True))
    ]
