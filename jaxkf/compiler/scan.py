"""`lax.scan`, compiled whole where that is faster."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from . import jax_names
from .body import Body, Traced, byte_size, chosen, holds, like, merged
from .by_scan import plain
from .checkpoint import run_in_bounded_memory
from .derived.bodies import Pruned, Remembering, Skipping
from .graph.long import columns
from .graph.nodes import LARGEST_BLOCK
from .primitive import loop_p

# The largest body, in instructions, whose gradient still compiles in seconds.
_BODY_LIMIT = 25_000
# A shorter axis is written out. Over a longer one the names of a sweep's results take gigabytes.
_LONG = range(8, 2**20 + 1)


_is_unfused = contextvars.ContextVar("is_unfused", default=False)


@contextlib.contextmanager
def unfused() -> Iterator[None]:
    """As JAXKF_FUSE=0 for what is traced within it. It empties JAX's caches of traces, twice."""
    token = _is_unfused.set(True)
    jax.clear_caches()
    try:
        yield
    finally:
        _is_unfused.reset(token)
        jax.clear_caches()


def is_fusing() -> bool:
    is_off = os.environ.get("JAXKF_FUSE", "1") == "0" or _is_unfused.get()
    if is_off or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return False
    if jax_names.missing:
        jax_names.warn_once(f"JAX {jax.__version__} lacks {', '.join(jax_names.missing)}")
    return not jax_names.missing


def _has_reverse_rule(eqn: Any) -> bool:
    """The primitive transposes a forward derivative, which a `custom_vjp` does not have."""
    if eqn.primitive.name == "call_hi_primitive":
        return any("vjp" in type(value).__name__.lower() for value in eqn.params.values())
    return eqn.primitive.name.startswith("custom_vjp")


def _is_a_loop(eqn: Any) -> bool:
    return holds(eqn, lambda inner: inner.primitive.name in ("scan", "while"))


def _as_primitive(body: Body, args: Sequence[Any], length: int, reverse: bool) -> list[Any]:
    return loop_p.bind(
        *args, body=body, length=length, reverse=reverse, batched=(False,) * len(args)
    )


def _as_written(body: Body, args: Sequence[Any], length: int, reverse: bool) -> list[Any]:
    return plain(*args, body=body, length=length, reverse=reverse)


def _is_compiled(body: Body) -> bool:
    program = body.program(dense=True)
    return program is not None and program.size <= _BODY_LIMIT


def _summing(axis: str | None, last: Any, ys: Any) -> tuple[Any, Any]:
    return last, ys if axis is None else lax.psum(ys, axis)


def _run(
    body: Body, args: Sequence[Any], length: int, reverse: bool, active: Any, may_fuse: bool = True
) -> list[Any]:
    whole = body if active is None else Skipping(body)
    if may_fuse and _is_compiled(whole):
        run, stored = _as_primitive, byte_size(body.outputs[: body.n_carry])
    else:
        run, stored = _as_written, body.traced.computed_bytes()
    flags = [] if active is None else [active]
    return run_in_bounded_memory(run, whole, [*args, *flags], length, reverse, stored)


def _with_huge_apart(
    body: Traced, args: Sequence[Any], length: int, reverse: bool, active: Any
) -> list[Any] | None:
    """The loop, if it has a graph without the results that are too large for one.

    Those are found afterwards from each step's carry, which costs nothing unless they are read.
    """
    is_huge = [k >= body.n_carry and y.size > LARGEST_BLOCK for k, y in enumerate(body.outputs)]
    if all(is_huge) or not any(is_huge):
        return None
    rest = Remembering(body.only([not flag for flag in is_huge]))
    if rest.program(dense=True) is None:
        return None
    # An input that only they read, such as R in full, would have a huge cotangent.
    outputs = [True] * len(rest.outputs)
    needed = rest.needed(outputs)
    results = _run(Pruned(rest, needed, outputs), chosen(args, needed), length, reverse, active)
    huge, (consts, _, xs) = body.only(is_huge), body.split(args)

    def one(row: Any) -> list[Any]:
        found = huge(*consts, *row[0])
        return found if active is None else [jnp.where(row[1], y, 0) for y in found]

    later = lax.map(one, ([*results[len(results) - body.n_carry :], *xs], active))
    return merged(later, is_huge, merged(results, [not flag for flag in is_huge], is_huge))


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    init: Any,
    xs: Any,
    length: int | None = None,
    reverse: bool = False,
    active: Any = None,
    fuse: bool = True,
    long: int | None = None,
    summed: str | None = None,
) -> tuple[Any, Any]:
    """As `jax.lax.scan`. A body that can be written as a graph is compiled into one kernel.

    `active` may hold a flag for each step. A step without it leaves the carry, and gives zeros.
    Without `fuse` the body is left to XLA, and only the gradient's memory is bounded.
    `long` is the length of an axis, such as that of particles, to run as SIMD loops on a CPU.
    `summed` names the innermost `vmap`, over which the rows of the results are added up, as by
    `lax.psum`. They must be floats that differ along it, and the loop then has no derivative.
    """
    carry, carry_tree = jax.tree.flatten(jax.tree.map(jnp.asarray, init))
    rows, row_tree = jax.tree.flatten(jax.tree.map(jnp.asarray, xs))
    length = rows[0].shape[0] if length is None and rows else length
    is_eager = jax.config.jax_disable_jit and active is None  # type: ignore[attr-defined]
    if is_eager or not length or any(row.shape[0] != length for row in rows):
        return _summing(summed, *lax.scan(step, init, xs, length=length, reverse=reverse))
    long = long if fuse and long and long in _LONG else None
    given = [*map(like, carry), *(jax.ShapeDtypeStruct(r.shape[1:], r.dtype) for r in rows)]
    trees: list[Any] = []
    outputs: list[Any] = []

    def flat_step(*arrays: Any) -> list[Any]:
        values = columns.together(arrays, given, long)
        results = step(
            jax.tree.unflatten(carry_tree, values[: len(carry)]),
            jax.tree.unflatten(row_tree, values[len(carry) :]),
        )
        trees.extend(map(jax.tree.structure, results))
        leaves = list(map(jnp.asarray, jax.tree.leaves(results)))
        outputs.extend(map(like, leaves))
        return columns.apart(leaves, long)

    first, table = columns.apart(carry, long), columns.apart(rows, long, rows=1)
    row = [jax.ShapeDtypeStruct(row.shape[1:], row.dtype) for row in table]
    body = Traced(flat_step, (), first, row, long=long)
    if loops := list(filter(_is_a_loop, body.invariant)):
        # These run once. Cheaper constants stay inside, where their zeros and ones can be folded.
        body = Traced(body.given(body.captured, loops), (), first, row, long=long)
    args, body.captured = [*body.captured, *first, *table], []
    if trees[0] != carry_tree or outputs[: len(carry)] != given[: len(carry)]:
        # JAX promotes a weakly typed carry, or else explains the mismatch.
        found = lax.scan(step, init, xs, length=length, reverse=reverse)
        promoted = jax.tree.map(lambda new, old: jnp.asarray(old, new.dtype), found[0], init)
        if active is None:
            return _summing(summed, *found)
        return scan(step, promoted, xs, length, reverse, active, fuse, long, summed)
    may_fuse = fuse and is_fusing() and not body.holds(_has_reverse_rule)
    results = None
    if summed and active is None and may_fuse and _is_compiled(body):
        body.is_summed, summed = True, None
        results = _as_primitive(body, args, length, reverse)
    elif may_fuse and not long:
        results = _with_huge_apart(body, args, length, reverse, active)
    results = results or _run(body, args, length, reverse, active, may_fuse)
    results = columns.together(results, outputs, long)
    last, ys = results[: len(carry)], results[len(carry) :]
    return _summing(summed, jax.tree.unflatten(carry_tree, last), jax.tree.unflatten(trees[1], ys))
