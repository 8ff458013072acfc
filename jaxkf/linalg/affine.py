"""Proving from a function's trace that its results are constant, or affine, in its arguments."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

CONSTANT, AFFINE, UNKNOWN = range(3)
# Affine, but cut off from its derivative, by which callers would find its slope.
_DETACHED = 1.5

_CALLS = {"jit", "closed_call", "core_call", "custom_jvp_call", "checkpoint", "remat2"}
_LINEAR_IN_ALL = {
    "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "broadcast_in_dim", "reshape",
    "squeeze", "expand_dims", "transpose", "rev", "slice", "concatenate", "stack", "unstack",
    "split", "tile", "pad", "copy", "copy_p", "convert_element_type", "select_n", "gather",
    "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add", "scatter-sub",
}  # fmt: skip


def dependence(function: Callable[..., Any], *args: Any) -> Callable[[Sequence[int]], list[int]]:
    """A map from the degree of each leaf of `args` to that of each leaf of the result.

    It errs toward `UNKNOWN`, which it gives for any operation that it has no rule for.
    """
    jaxpr = jax.make_jaxpr(function)(*args)
    return lambda degrees: [math.ceil(degree) for degree in _walk(jaxpr, degrees)]


def _walk(jaxpr: Any, degrees: Sequence[float]) -> list[float]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(map(id, jaxpr.invars), degrees, strict=True))
    for eqn in jaxpr.eqns:
        given = [known.get(id(var), CONSTANT) for var in eqn.invars]
        if any(given):
            for var, degree in zip(eqn.outvars, _equation(eqn, given), strict=True):
                # An index or a flag that varies makes whatever it selects nonlinear.
                is_real = jnp.issubdtype(var.aval.dtype, jnp.floating)
                known[id(var)] = degree if is_real or degree == CONSTANT else UNKNOWN
    return [known.get(id(var), CONSTANT) for var in jaxpr.outvars]


def _equation(eqn: Any, given: list[float]) -> list[float]:
    name, params = eqn.primitive.name, eqn.params
    if name in _CALLS:
        return _walk(params.get("jaxpr") or params["call_jaxpr"], given)
    if name == "jaxkf_custom_derivative":
        return [AFFINE if degree == _DETACHED else degree for degree in given[: params["count"]]]
    if name == "stop_gradient":
        return [max(given[0], _DETACHED)]
    if name == "cond" and given[0] == CONSTANT:
        branches = [_walk(branch, given[1:]) for branch in params["branches"]]
        return [max(cases) for cases in zip(*branches, strict=True)]
    degree: float = UNKNOWN
    if name in _LINEAR_IN_ALL or (name == "div" and given[1] == CONSTANT):
        degree = max(given)
    elif name in ("mul", "dot_general"):
        degree = min(sum(given), UNKNOWN)
    return [degree] * len(eqn.outvars)
