"""Whether a function is constant or affine, read off its operations and never from its values."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

CONSTANT, AFFINE, GENERAL = range(3)

# Operations that are linear in all their float operands together.
_LINEAR = {
    "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum",
    "dynamic_slice", "dynamic_update_slice", "gather", "neg", "pad", "reduce_sum", "reshape", "rev",
    "scatter", "scatter-add", "scatter-sub", "select_n", "slice", "split", "squeeze", "stack",
    "sub", "tile", "transpose", "unstack",
}  # fmt: skip


def degree(function: Callable[..., Any], *arguments: tuple[Any, int]) -> int:
    """The degree of the result, given each argument as (example, degree). In doubt, GENERAL."""
    shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value, _ in arguments]
    jaxpr = jax.make_jaxpr(lambda *values: function(*values))(*shapes)
    return max(_degrees(jaxpr, [given for _, given in arguments]))


def _degrees(jaxpr: Any, given: Sequence[int]) -> list[int]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, given, strict=True))

    def read(variables: Sequence[Any]) -> list[int]:
        return [CONSTANT if isinstance(v, Literal) else known.get(v, CONSTANT) for v in variables]

    for eqn in jaxpr.eqns:
        operands = read(eqn.invars)
        if eqn.primitive.name == "jit":
            results = _degrees(eqn.params["jaxpr"], operands)
        else:
            results = [_result(eqn, operands)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _result(eqn: Any, operands: list[int]) -> int:
    name = eqn.primitive.name
    if not any(operands):
        return CONSTANT
    if not all(jnp.issubdtype(var.aval.dtype, jnp.floating) for var in eqn.outvars):
        return GENERAL
    if name in _LINEAR:
        return max(operands)
    if name in ("mul", "dot_general"):
        return min(sum(operands), GENERAL)
    return operands[0] if name == "div" and not operands[1] else GENERAL
