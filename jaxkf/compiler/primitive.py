"""A loop as a JAX primitive, so that its body is reduced to scalars after `grad` and `vmap`.

Every rule derives a new body with JAX's own transformations and binds the primitive again.
Derivatives store only the carry of each step and recompute the rest.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from . import emit
from .body import Body, Flags, chosen, merged
from .kernel import as_one_kernel

# Past this many operations, or numbers carried (a gradient carries one for each parameter), a
# kernel takes longer to compile than it is likely to save.
_KERNEL_LIMIT, _CARRY_LIMIT = 9_000, 200

loop_p = Primitive("jaxkf_loop")
loop_p.multiple_results = True


def bind(
    args: Sequence[Any], body: Body, length: int, reverse: bool, batched: Flags
) -> tuple[list[Any], Flags]:
    """Run the loop, with a leading batch axis on the flagged arguments and flagged results."""
    run = functools.partial(loop_p.bind, body=body, length=length, reverse=reverse)
    varying = body.reached(batched)
    results = run(*args, batched=batched)
    if any(batched) and not all(varying):
        # What is the same in every sequence (a linear filter's covariances) is kept once.
        first = [arg[0] if flag else arg for arg, flag in zip(args, batched, strict=True)]
        shared = run(*first, batched=(False,) * len(args))
        results = merged(chosen(results, varying), varying, shared)
    return list(results), varying


def _batch_size(args: Sequence[Any], batched: Flags) -> int | None:
    return next((arg.shape[0] for arg in chosen(args, batched)), None)


def _zeros(like: Any) -> Any:
    return jnp.zeros(like.shape, like.dtype)


def _abstract(*args: Any, body: Body, length: int, reverse: bool, batched: Flags) -> list[Any]:
    batch = [_batch_size(args, batched)] * any(batched)
    return [
        ShapedArray((*batch, *[length] * (k >= body.n_carry), *out.shape), out.dtype)
        for k, out in enumerate(body.outputs)
    ]


def plain(*args: Any, body: Body, length: int, reverse: bool, batched: Flags = ()) -> list[Any]:
    """The loop by `lax.scan`."""

    def one(*args: Any) -> list[Any]:
        consts, initial, xs = body.split(args)
        function = body.given(consts, body.invariant)

        def step(carry: list[Any], x: list[Any]) -> tuple[list[Any], list[Any]]:
            results = function(*carry, *x)
            return list(results[: body.n_carry]), list(results[body.n_carry :])

        last, ys = lax.scan(step, initial, xs, length=length, reverse=reverse)
        return [*last, *ys]

    return jax.vmap(one, [0 if b else None for b in batched])(*args) if any(batched) else one(*args)


def _fused(*args: Any, **params: Any) -> list[Any]:
    results = emit.run(args, **params, batch=_batch_size(args, params["batched"]))
    shapes = _abstract(*args, **params)
    return [result.reshape(out.shape) for result, out in zip(results, shapes, strict=True)]


def _lower_for_cpu(ctx: Any, *args: Any, **params: Any) -> Any:
    body = params["body"]
    program, axes = body.program, ctx.module_context.axis_context
    # A kernel cannot hold the collectives that automatic partitioning would put into it.
    if hasattr(axes, "manual_axes"):
        local = set(axes.manual_axes) == set(axes.mesh.axis_names)
    else:
        local = getattr(axes, "num_devices", 1) == 1
    fits = program is not None and emit.size(program) <= _KERNEL_LIMIT
    fits = fits and sum(v.size for v in body.split(body.inputs)[1]) <= _CARRY_LIMIT
    filled = ctx.avals_out and all(aval.size for aval in ctx.avals_out)
    if not (local and fits and filled and args):
        return mlir.lower_fun(plain)(ctx, *args, **params)
    return as_one_kernel(ctx, args, lambda *inner: mlir.lower_fun(_fused)(ctx, *inner, **params))


def _jvp(
    args: Sequence[Any], tangents: Sequence[Any], *, body: Body, batched: Flags, **loop: Any
) -> tuple[list[Any], list[Any]]:
    count = body.n_carry
    consts, carry, x = body.split(body.inputs)
    given = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    moved = [
        flag and out.dtype.kind == "f"
        for flag, out in zip(body.reached(given), body.outputs, strict=True)
    ]
    moved_consts, _, moved_x = body.split(given)
    moving = [*moved_consts, *moved[:count], *moved_x]

    def remember(*values: Any) -> list[Any]:
        return [*body(*values), *body.split(values)[1]]

    results, varying = bind(args, Body(remember, consts, carry, x), batched=batched, **loop)
    outputs = len(body.outputs)
    primals = _spread(results[:outputs], varying[:outputs], _batch_size(args, batched))

    def arrange(values: Sequence[Any], saved: Sequence[Any], changes: Sequence[Any]) -> Any:
        """The tangent loop's consts, carry and xs."""
        consts, _, xs = body.split(values)
        d_consts, d_carry, d_xs = map(chosen, body.split(changes), body.split(moving))
        return [*consts, *d_consts], d_carry, [*saved, *xs, *d_xs]

    def push(*values: Any) -> list[Any]:
        sizes = [len(consts), sum(moved_consts), sum(moved[:count]), count, len(x)]
        ends = np.cumsum([0, *sizes, sum(moved_x)])
        fixed, d_consts, d_carry, saved, row, d_row = (
            values[start:end] for start, end in zip(ends, ends[1:], strict=False)
        )
        point = [*fixed, *saved, *row]

        def function(*free: Any) -> list[Any]:
            return chosen(body(*merged(free, moving, point)), moved)

        return jax.jvp(function, chosen(point, moving), [*d_consts, *d_carry, *d_row])[1]

    changes = [
        ad.instantiate_zeros(t) if flag else None for t, flag in zip(tangents, moving, strict=True)
    ]
    operands: list[Any] = sum(arrange(args, results[outputs:], changes), [])
    flags = tuple(sum(arrange(batched, varying[outputs:], batched), []))
    linear = Body(push, *arrange(body.inputs, carry, body.inputs))
    pushed = loop_p.bind(*operands, body=linear, batched=flags, **loop)
    zeros = [ad.Zero(jax.typeof(primal).to_tangent_aval()) for primal in primals]
    return primals, merged(pushed, moved, zeros)


def _spread(results: Sequence[Any], varying: Sequence[bool], batch: int | None) -> list[Any]:
    return [
        result if flag or batch is None else lax.broadcast(result, (batch,))
        for result, flag in zip(results, varying, strict=True)
    ]


def _transpose(
    cotangents: Sequence[Any], *args: Any, body: Body, length: int, reverse: bool, batched: Flags
) -> list[Any]:
    # Only loops made by `_jvp` or by this rule get here, and their whole carry is linear.
    count = body.n_carry
    unknown = [ad.is_undefined_primal(arg) for arg in args]
    linear_consts, _, linear_x = body.split(unknown)
    linear = [*linear_consts, *[True] * count, *linear_x]
    known = [not flag for flag in linear]
    given = [k < count or not isinstance(ct, ad.Zero) for k, ct in enumerate(cotangents)]
    n_fixed, n_sums = len(linear_consts) - sum(linear_consts), sum(linear_consts)

    def pull(*values: Any) -> list[Any]:
        fixed, sums = values[:n_fixed], values[n_fixed : n_fixed + n_sums]
        arriving = values[n_fixed + n_sums : n_fixed + n_sums + sum(given)]
        row = values[n_fixed + n_sums + sum(given) :]
        point = merged([*fixed, *row], known, [_zeros(value) for value in body.inputs])

        def function(*free: Any) -> list[Any]:
            return chosen(body(*merged(free, linear, point)), given)

        pulled = jax.vjp(function, *chosen(point, linear))[1](list(arriving))
        return [*(a + b for a, b in zip(sums, pulled, strict=False)), *pulled[n_sums:]]

    def arrange(values: Sequence[Any], sums: Sequence[Any], arriving: Sequence[Any]) -> Any:
        fixed, _, rows = map(chosen, body.split(values), body.split(known))
        return fixed, [*sums, *arriving[:count]], [*arriving[count:], *rows]

    sums = chosen(body.inputs[: body.n_consts], linear_consts)
    arriving = [ad.instantiate_zeros(ct) for ct in chosen(cotangents, given)]
    pulled = loop_p.bind(
        *sum(arrange(args, [_zeros(value) for value in sums], arriving), []),
        body=Body(pull, *arrange(body.inputs, sums, chosen(body.outputs, given))),
        length=length,
        reverse=not reverse,
        batched=tuple(sum(arrange(batched, [False] * n_sums, [any(batched)] * sum(given)), [])),
    )
    results = merged(pulled, linear, [None] * len(args))
    return [
        None if not wanted else result.sum(0) if any(batched) and not flag else result
        for result, wanted, flag in zip(results, unknown, batched, strict=True)
    ]


def _batch(
    args: Sequence[Any], axes: Sequence[int | None], *, batched: Flags, **loop: Any
) -> tuple[list[Any], list[int | None]]:
    args = [
        a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(args, axes, strict=True)
    ]
    mapped = tuple(axis is not None for axis in axes)
    if not any(batched):
        results, varying = bind(args, batched=mapped, **loop)
        return results, [0 if flag else None for flag in varying]

    # A batch of batches runs as one long batch.
    outer = _batch_size(args, mapped)
    inner = next(a.shape[m] for a, m, flag in zip(args, mapped, batched, strict=True) if flag)
    assert outer is not None

    def join(arg: Any, has_outer: bool, has_inner: bool) -> Any:
        if not (has_outer or has_inner):
            return arg
        rest = arg.shape[has_outer + has_inner :]
        arg = arg.reshape(outer if has_outer else 1, inner if has_inner else 1, *rest)
        return jnp.broadcast_to(arg, (outer, inner, *rest)).reshape(outer * inner, *rest)

    either = tuple(a or b for a, b in zip(mapped, batched, strict=True))
    results = loop_p.bind(*map(join, args, mapped, batched), batched=either, **loop)
    return [r.reshape(outer, inner, *r.shape[1:]) for r in results], [0] * len(results)


def _prune(wanted: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Drop what no wanted result needs: XLA cannot see into the kernel to do it."""
    eqn = rest[-1]  # newer versions of JAX pass more before it
    if not any(wanted):
        return [False] * len(eqn.invars), None
    body, batched = eqn.params["body"], eqn.params["batched"]
    needed = list(body.needed(wanted))
    if any(batched) and not any(chosen(batched, needed)):
        # One batched argument stays, to give the results their batch axis.
        return [True] * len(needed), eqn
    kept = [*body.split(needed)[1], *wanted[body.n_carry :]]
    if all(needed) and all(kept) and wanted[: body.n_carry] == body.wanted_carry:
        return needed, eqn

    def pruned(*values: Any) -> list[Any]:
        return chosen(body(*merged(values, needed, [_zeros(v) for v in body.inputs])), kept)

    smaller = Body(pruned, *map(chosen, body.split(body.inputs), body.split(needed)))
    smaller.wanted_carry = chosen(wanted[: body.n_carry], kept[: body.n_carry])
    return needed, eqn.replace(
        invars=chosen(eqn.invars, needed),
        outvars=chosen(eqn.outvars, kept),
        params=eqn.params | {"body": smaller, "batched": tuple(chosen(batched, needed))},
    )


loop_p.def_impl(plain)
loop_p.def_abstract_eval(_abstract)
mlir.register_lowering(loop_p, mlir.lower_fun(plain))
mlir.register_lowering(loop_p, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[loop_p] = _jvp
ad.primitive_transposes[loop_p] = _transpose
batching.primitive_batchers[loop_p] = _batch
partial_eval.dce_rules[loop_p] = _prune
