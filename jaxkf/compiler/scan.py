"""`lax.scan`, many times faster on a CPU when the body is small."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxprs_in_params

from . import emit, primitive
from .body import Body, like
from .checkpoint import run_in_bounded_memory

# The largest body, in scalar operations, whose gradient still compiles in seconds.
_BODY_LIMIT = 2_500


def _fusing() -> bool:
    return jax.default_backend() == "cpu" and os.environ.get("JAXKF_FUSE", "1") != "0"


def _has_reverse_rule(eqn: Any) -> bool:
    """The primitive transposes a forward derivative, which a `custom_vjp` does not have."""
    inner = (other for jaxpr in jaxprs_in_params(eqn.params) for other in jaxpr.eqns)
    return eqn.primitive.name.startswith("custom_vjp") or any(map(_has_reverse_rule, inner))


def _calls_a_loop(eqn: Any) -> bool:
    inner = eqn.params["jaxpr"].eqns if eqn.primitive.name == "jit" else ()
    return any(other.primitive.name == "scan" for other in inner)


def _run(body: Body, args: Sequence[Any], length: int, reverse: bool) -> list[Any]:
    loop: dict[str, Any] = {"body": body, "length": length, "reverse": reverse}
    fusing = _fusing() and not body.holds(_has_reverse_rule)
    if fusing and body.program is not None and emit.size(body.program) <= _BODY_LIMIT:
        return primitive.loop_p.bind(*args, **loop, batched=(False,) * len(args))
    return primitive.plain(*args, **loop)


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    init: Any,
    xs: Any,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """As `jax.lax.scan`. A body of few enough scalar operations is compiled into one kernel."""
    carry, carry_tree = jax.tree.flatten(jax.tree.map(jnp.asarray, init))
    rows, row_tree = jax.tree.flatten(jax.tree.map(jnp.asarray, xs))
    length = rows[0].shape[0] if length is None else length
    if length == 0 or any(row.shape[0] != length for row in rows):
        return lax.scan(step, init, xs, length=length, reverse=reverse)
    trees: list[Any] = []

    def flat_step(*values: Any) -> list[Any]:
        results = step(
            jax.tree.unflatten(carry_tree, values[: len(carry)]),
            jax.tree.unflatten(row_tree, values[len(carry) :]),
        )
        trees.extend(map(jax.tree.structure, results))
        return jax.tree.leaves(results)

    row = [jax.ShapeDtypeStruct(row.shape[1:], row.dtype) for row in rows]
    body = Body(flat_step, (), carry, row)
    if loops := list(filter(_calls_a_loop, body.invariant)):
        # These run once. Cheaper constants stay inside, where their zeros and ones can be folded.
        body = Body(body.given(body.captured, loops), (), carry, row)
    args, body.captured = [*body.captured, *carry, *rows], []
    if trees[0] != carry_tree or body.outputs[: len(carry)] != list(map(like, carry)):
        # JAX promotes a weakly typed carry, or else explains the mismatch.
        return lax.scan(step, init, xs, length=length, reverse=reverse)
    results = run_in_bounded_memory(_run, body, args, length, reverse)
    return jax.tree.unflatten(carry_tree, results[: len(carry)]), jax.tree.unflatten(
        trees[1], results[len(carry) :]
    )
