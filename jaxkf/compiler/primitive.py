"""A loop as a JAX primitive, so that its form is chosen after `grad` and `vmap`.

Every rule derives a new body and binds the primitive again. The arguments flagged in `batched` lead
with a batch axis, and so do the results that they reach. The others, such as a linear filter's
covariances, are the same for every sequence and are kept once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive

from . import jax_names, lowering
from .body import Body, Flags, chosen, like, merged, positions
from .by_scan import batch_size, plain
from .derived.bodies import Pruned, Remembering, Tangent, Transposed
from .fallback import attempted

ShapedArray = jax_names.find("jax.core.ShapedArray")
Zero = jax_names.find("jax.interpreters.ad.Zero")
UndefinedPrimal = jax_names.find("jax.interpreters.ad.UndefinedPrimal")
lower_fun = jax_names.find("jax.interpreters.mlir.lower_fun")
# From this many sequences XLA is the faster, if a step has this many operations that they share,
# or this many in products with a common matrix.
_MANY_SEQUENCES, _MUCH_SHARED, _MUCH_MULTIPLIED = 8, 20_000, 6_000
_SMALL_SIDE = 12  # Up to this many states and channels, a kernel is the faster all the same.

loop_p = Primitive("jaxkf_loop")
loop_p.multiple_results = True


def _zeros(like: Any, skipped: int = 0) -> Any:
    return jnp.zeros(like.shape[skipped:], like.dtype)


def _filled(change: Any) -> Any:
    return _zeros(change.aval) if isinstance(change, Zero) else change


def _abstract(*args: Any, body: Body, length: int, reverse: bool, batched: Flags) -> list[Any]:
    batch, varying = [batch_size(args, batched)], body.per_sequence(batched)
    return [
        ShapedArray((*batch * varying[k], *[length] * (k >= body.n_carry), *out.shape), out.dtype)
        for k, out in enumerate(body.outputs)
    ]


def _jvp(
    args: Sequence[Any], tangents: Sequence[Any], *, body: Body, batched: Flags, **loop: Any
) -> tuple[list[Any], list[Any]]:
    assert not body.is_summed, "sums over a batch have no derivative"
    given = [not isinstance(tangent, Zero) for tangent in tangents]
    moved = [
        flag and out.dtype.kind == "f"
        for flag, out in zip(body.reached(given), body.outputs, strict=True)
    ]
    moved_consts, _, moved_x = body.split(given)
    linear = body.derived(Tangent, [*moved_consts, *moved[: body.n_carry], *moved_x], moved)

    remembering = body.derived(Remembering, linear.packings)
    results = loop_p.bind(*args, body=remembering, batched=batched, **loop)
    varying, outputs = remembering.reached(batched), len(body.outputs)
    primals = results[:outputs]
    changes = [
        _filled(t) if flag else None for t, flag in zip(tangents, linear.moving, strict=True)
    ]
    operands: list[Any] = sum(linear.arrange(args, results[outputs:], changes), [])
    flags = tuple(sum(linear.arrange(batched, varying[outputs:], batched), []))
    pushed = loop_p.bind(*operands, body=linear, batched=flags, **loop)
    zeros = [Zero(jax.typeof(primal).to_tangent_aval()) for primal in primals]
    return primals, merged(pushed, moved, zeros)


def _needed_and_kept(body: Body, wanted: Sequence[bool]) -> tuple[list[bool], list[bool]]:
    """The inputs that the wanted results need, and those results with the carry that they need."""
    needed = list(body.needed(wanted))
    return needed, [*body.split(needed)[1], *wanted[body.n_carry :]]


def _transpose(
    cotangents: Sequence[Any], *args: Any, body: Body, batched: Flags, **loop: Any
) -> list[Any]:
    unknown = [isinstance(arg, UndefinedPrimal) for arg in args]
    used = [not isinstance(ct, Zero) for ct in cotangents]
    if not body.is_derivative:
        # Under `jax.linear_transpose`. JAX must find out which part of the carry is linear.
        run = functools.partial(plain, body=body, batched=batched, **loop)
        transposed = jax.linear_transpose(
            lambda *free: chosen(run(*merged(free, unknown, args)), used),
            *(like(arg.aval) for arg in chosen(args, unknown)),
        )
        return merged(transposed(chosen(cotangents, used)), unknown, [None] * len(args))
    # A cotangent of a shared result must count once, so it has a loop of its own, which needs
    # no batched argument.
    varying, nothing = body.reached(batched), (False,) * len(args)
    values = [arg.aval if flag else arg for arg, flag in zip(args, unknown, strict=True)]
    found: list[Any] = [None] * len(args)
    for flags in dict.fromkeys([batched, nothing]):
        mine = [flag and own == any(flags) for flag, own in zip(used, varying, strict=True)]
        if not any(mine):
            continue
        given = [ct if flag else None for ct, flag in zip(cotangents, mine, strict=True)]
        for k, part in enumerate(_pulled_back(given, values, unknown, body, flags, **loop)):
            if part is not None:
                found[k] = part if found[k] is None else found[k] + part
    return found


def _pulled_back(
    cotangents: Sequence[Any],
    args: Sequence[Any],
    unknown: Sequence[bool],
    body: Body,
    batched: Flags,
    length: int,
    reverse: bool,
) -> list[Any]:
    """The cotangents of the `unknown` arguments, of which `args` holds only the shapes."""
    needed, kept = _needed_and_kept(body, [ct is not None for ct in cotangents])
    body, places = body.derived(Pruned, needed, kept), positions(needed)
    found: list[Any] = [None] * len(args)
    args, unknown, batched = (tuple(chosen(each, needed)) for each in (args, unknown, batched))
    linear_consts, _, linear_x = body.split(unknown)
    linear = [*linear_consts, *[True] * body.n_carry, *linear_x]
    back = body.derived(Transposed, linear)
    sums = list(map(_zeros, back.outputs[: back.n_sums]))
    pairs = list(zip(chosen(cotangents, kept), body.outputs, strict=True))
    arriving = [_zeros(out) if ct is None else ct for ct, out in pairs]
    has_axis = [any(batched) and ct is not None for ct, _ in pairs]
    flags = tuple(sum(back.arrange(batched, [False] * len(sums), has_axis), []))
    operands: list[Any] = sum(back.arrange(args, sums, arriving), [])
    pulled = loop_p.bind(*operands, body=back, length=length, reverse=not reverse, batched=flags)
    for k, result, varies in zip(positions(linear), pulled, back.reached(flags), strict=True):
        # Within a batch, what no sequence's cotangent reaches is zero.
        if unknown[k] and varies == any(batched):
            found[places[k]] = result.sum(0) if varies and not batched[k] else result
    return found


def _mostly_shares_matrices(body: Body, batched: Flags) -> bool:
    """Whether most of a step is the same for all sequences, or a common matrix times a vector.

    XLA does the first once, and the second as one product of matrices.
    """
    program = body.program(dense=True)
    is_small = all(side <= _SMALL_SIDE for array in body.inputs for side in array.shape)
    if program is None or not program.graph.blocks or is_small:
        return False
    graph, varying = program.graph, program.reached(batched)

    def is_common_product(name: int) -> bool:
        if graph.nodes[name].op != "dot":
            return False
        factors = sorted(graph.blocks[name].operands, key=lambda names: names.size)
        return 1 in factors[0].shape and varying.isdisjoint(graph.sources(factors[1]))

    products = program.work_of(filter(is_common_product, program.changing & varying))
    shared = products + program.work_of(program.changing - varying)
    is_much = shared >= _MUCH_SHARED or products >= _MUCH_MULTIPLIED
    return is_much and 2 * shared >= program.work_of(program.changing)


def _batch(
    args: Sequence[Any], axes: Sequence[int | None], *, batched: Flags, **loop: Any
) -> tuple[list[Any], list[int | None]]:
    args = [
        a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(args, axes, strict=True)
    ]
    mapped = tuple(axis is not None for axis in axes)
    outer = batch_size(args, mapped)
    if not any(batched):
        is_many = any(mapped) and (not isinstance(outer, int) or outer >= _MANY_SEQUENCES)
        is_shared = is_many and attempted(lambda: _mostly_shares_matrices(loop["body"], mapped))
        run = plain if is_shared else loop_p.bind
        varying = loop["body"].per_sequence(mapped)
        return list(run(*args, batched=mapped, **loop)), [0 if flag else None for flag in varying]

    assert not loop["body"].is_summed, "sums are taken over one batch only"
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
    varying = loop["body"].reached(batched)
    own = [r.reshape(outer, inner, *r.shape[1:]) for r in chosen(results, varying)]
    if all(varying):
        return own, [0] * len(own)
    # What the inner batch shares is computed for the outer one alone.
    pairs = list(zip(mapped, batched, strict=True))
    rows = [_zeros(a, 1 + m) if b else a for a, (m, b) in zip(args, pairs, strict=True)]
    left, nothing = [0 if m and not b else None for m, b in pairs], (False,) * len(args)
    shared, shared_axes = _batch(rows, left, batched=nothing, **loop)
    return merged(own, varying, shared), merged([0] * len(own), varying, shared_axes)


def _prune(wanted: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Drop what no wanted result needs: XLA cannot see into the kernel to do it."""
    eqn = rest[-1]  # newer versions of JAX pass more before it
    if not any(wanted):
        return [False] * len(eqn.invars), None
    body, batched = eqn.params["body"], eqn.params["batched"]
    needed, kept = _needed_and_kept(body, wanted)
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
        # The `jit` keeps the step's constants in: JAX cannot check a `checkpoint` that gains any.
        closed = jax.make_jaxpr(jax.jit(functools.partial(plain, **loop)))(*args)
        return check(*context, closed, enabled, error, *args)

    if rules is not None:
        rules[loop_p] = checked


loop_p.def_impl(plain)
loop_p.def_abstract_eval(_abstract)
jax_names.register_lowering(loop_p, _lowered_as("elsewhere"))
jax_names.register_lowering(loop_p, _lowered_as("on_cpu"), "cpu")
jax_names.register_lowering(loop_p, _lowered_as("on_cuda"), "cuda")
jax_names.register(loop_p, _jvp, "ad.primitive_jvps")
jax_names.register(loop_p, _transpose, "ad.primitive_transposes")
jax_names.register(loop_p, _prune, "partial_eval.dce_rules")
jax_names.register_batching(loop_p, _batch)
_teach_checkify()
