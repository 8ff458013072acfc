"""A loop as a JAX primitive, so that its form is chosen after `grad` and `vmap`.

Every rule derives a new body and binds the primitive again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive

from . import jax_names, lowering
from .body import Body, Flags, chosen, like, merged
from .derived_bodies import Pruned, Remembering, Tangent, Transposed
from .lowering import batch_size, plain

ShapedArray = jax_names.find("jax.core.ShapedArray")
Zero = jax_names.find("jax.interpreters.ad.Zero")
UndefinedPrimal = jax_names.find("jax.interpreters.ad.UndefinedPrimal")
lower_fun = jax_names.find("jax.interpreters.mlir.lower_fun")
# From this many sequences, and operations of a step that they could share, XLA is the faster.
_MANY_SEQUENCES, _MUCH_SHARED = 8, 6_000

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
        rows = [_zeros(arg, 1) if flag else arg for arg, flag in zip(args, batched, strict=True)]
        shared = run(*rows, batched=(False,) * len(args))
        results = merged(chosen(results, varying), varying, shared)
    return list(results), varying


def _zeros(like: Any, skipped: int = 0) -> Any:
    return jnp.zeros(like.shape[skipped:], like.dtype)


def _filled(change: Any) -> Any:
    return _zeros(change.aval) if isinstance(change, Zero) else change


def _abstract(*args: Any, body: Body, length: int, reverse: bool, batched: Flags) -> list[Any]:
    batch = [batch_size(args, batched)] * any(batched)
    return [
        ShapedArray((*batch, *[length] * (k >= body.n_carry), *out.shape), out.dtype)
        for k, out in enumerate(body.outputs)
    ]


def _jvp(
    args: Sequence[Any], tangents: Sequence[Any], *, body: Body, batched: Flags, **loop: Any
) -> tuple[list[Any], list[Any]]:
    given = [not isinstance(tangent, Zero) for tangent in tangents]
    moved = [
        flag and out.dtype.kind == "f"
        for flag, out in zip(body.reached(given), body.outputs, strict=True)
    ]
    moved_consts, _, moved_x = body.split(given)
    linear = body.derived(Tangent, [*moved_consts, *moved[: body.n_carry], *moved_x], moved)

    remembering = body.derived(Remembering, linear.packings)
    results, varying = bind(args, remembering, batched=batched, **loop)
    outputs = len(body.outputs)
    primals = _spread(results[:outputs], varying[:outputs], batch_size(args, batched))
    changes = [
        _filled(t) if flag else None for t, flag in zip(tangents, linear.moving, strict=True)
    ]
    operands: list[Any] = sum(linear.arrange(args, results[outputs:], changes), [])
    flags = tuple(sum(linear.arrange(batched, varying[outputs:], batched), []))
    pushed = loop_p.bind(*operands, body=linear, batched=flags, **loop)
    zeros = [Zero(jax.typeof(primal).to_tangent_aval()) for primal in primals]
    return primals, merged(pushed, moved, zeros)


def _spread(results: Sequence[Any], varying: Sequence[bool], batch: int | None) -> list[Any]:
    return [
        result if flag or batch is None else lax.broadcast(result, (batch,))
        for result, flag in zip(results, varying, strict=True)
    ]


def _transpose(
    cotangents: Sequence[Any], *args: Any, body: Body, length: int, reverse: bool, batched: Flags
) -> list[Any]:
    unknown = [isinstance(arg, UndefinedPrimal) for arg in args]
    if not body.is_derivative:
        # Under `jax.linear_transpose`. JAX must find out which part of the carry is linear.
        used = [not isinstance(ct, Zero) for ct in cotangents]
        loop = functools.partial(plain, body=body, length=length, reverse=reverse, batched=batched)
        transposed = jax.linear_transpose(
            lambda *free: chosen(loop(*merged(free, unknown, args)), used),
            *(like(arg.aval) for arg in chosen(args, unknown)),
        )
        return merged(transposed(chosen(cotangents, used)), unknown, [None] * len(args))
    given = [k < body.n_carry or not isinstance(ct, Zero) for k, ct in enumerate(cotangents)]
    # An input that only unused results read, such as R in full, needs no sum in the carry.
    read = set[int]().union(*chosen(body.reads, given))
    is_idle = [k < body.n_consts and flag and k not in read for k, flag in enumerate(unknown)]
    args = tuple(_zeros(arg.aval) if idle else arg for arg, idle in zip(args, is_idle, strict=True))
    unknown = [isinstance(arg, UndefinedPrimal) for arg in args]
    linear_consts, _, linear_x = body.split(unknown)
    linear = [*linear_consts, *[True] * body.n_carry, *linear_x]
    back = body.derived(Transposed, linear, given)
    sums = list(map(_zeros, back.outputs[: back.n_sums]))
    flags = back.arrange(batched, [False] * len(sums), [any(batched)] * sum(given))
    pulled = loop_p.bind(
        *sum(back.arrange(args, sums, list(map(_filled, chosen(cotangents, given)))), []),
        body=back,
        length=length,
        reverse=not reverse,
        batched=tuple(sum(flags, [])),
    )
    results = merged(pulled, linear, [None] * len(args))
    return [
        None if not wanted else result.sum(0) if any(batched) and not flag else result
        for result, wanted, flag in zip(results, unknown, batched, strict=True)
    ]


def _mostly_shares_matrices(body: Body, batched: Flags) -> bool:
    """Whether most of a step is the same for all sequences, or a common matrix times a vector.

    XLA does the first once, and the second as one product of matrices.
    """
    program = body.program(dense=True)
    if program is None or not program.graph.blocks:
        return False
    graph, varying = program.graph, program.reached(batched)

    def is_shared(name: int) -> bool:
        if name in varying and graph.nodes[name].op == "dot":
            factors = sorted(graph.blocks[name].operands, key=lambda names: names.size)
            return 1 in factors[0].shape and varying.isdisjoint(graph.sources(factors[1]))
        return name not in varying

    shared = program.work_of(filter(is_shared, program.changing))
    return shared >= max(_MUCH_SHARED, program.work_of(program.changing) / 2)


def _batch(
    args: Sequence[Any], axes: Sequence[int | None], *, batched: Flags, **loop: Any
) -> tuple[list[Any], list[int | None]]:
    args = [
        a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(args, axes, strict=True)
    ]
    mapped = tuple(axis is not None for axis in axes)
    outer = batch_size(args, mapped)
    if not any(batched):
        is_many = not isinstance(outer, int) or outer >= _MANY_SEQUENCES
        if is_many and _mostly_shares_matrices(loop["body"], mapped):
            varying = loop["body"].reached(mapped)
            in_axes, out_axes = ([0 if f else None for f in flags] for flags in (mapped, varying))
            return jax.vmap(functools.partial(plain, **loop), in_axes, out_axes)(*args), out_axes
        results, varying = bind(args, batched=mapped, **loop)
        return results, [0 if flag else None for flag in varying]

    # A batch of batches runs as one long batch.
    inner = next(a.shape[m] for a, m, flag in zip(args, mapped, batched, strict=True) if flag)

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
    wanted_carry = chosen(wanted[: body.n_carry], kept[: body.n_carry])
    smaller = body.derived(Pruned, needed, kept, wanted_carry)
    return needed, eqn.replace(
        invars=chosen(eqn.invars, needed),
        outvars=chosen(eqn.outvars, kept),
        params=eqn.params | {"body": smaller, "batched": tuple(chosen(batched, needed))},
    )


def _lowered_as(choice: str) -> Callable[..., Any]:
    return lambda ctx, *args, **loop: lower_fun(getattr(lowering, choice)(ctx, **loop))(ctx, *args)


def _teach_checkify() -> None:
    """`checkify` would pass the primitive by. It gets `lax.scan`, whose body it can check."""
    rules, check = (
        jax_names.find(f"jax._src.checkify.{n}") for n in ("error_checks", "checkify_jaxpr")
    )

    def checked(*given: Any, **loop: Any) -> Any:
        *context, error, enabled = given[: -len(loop["batched"]) or None]
        args = given[len(context) + 2 :]
        return check(
            *context, jax.make_jaxpr(functools.partial(plain, **loop))(*args), enabled, error, *args
        )

    if rules is not None:
        rules[loop_p] = checked


loop_p.def_impl(plain)
loop_p.def_abstract_eval(_abstract)
jax_names.register_lowering(loop_p, _lowered_as("elsewhere"))
jax_names.register_lowering(loop_p, _lowered_as("on_cpu"), "cpu")
jax_names.register(loop_p, _jvp, "ad.primitive_jvps")
jax_names.register(loop_p, _transpose, "ad.primitive_transposes")
jax_names.register(loop_p, _prune, "partial_eval.dce_rules")
jax_names.register_batching(loop_p, _batch)
_teach_checkify()
