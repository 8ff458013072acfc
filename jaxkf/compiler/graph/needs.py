"""Which equations of a jaxpr its wanted outputs need, within calls and branches too."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend import source_info_util
from jax.extend.core import Literal, jaxprs_in_params

from .nodes import NotScalar

WITH_DERIVATIVE = "jaxkf_custom_derivative"
CUSTOM = {"custom_jvp_call", "custom_vjp_call"}
_PLAIN_CALLS = {"jit", "closed_call", "core_call", "eval_jaxpr", "checkpoint", "remat2"}
CALLS = _PLAIN_CALLS | CUSTOM


class Needs(NamedTuple):
    """The part of a jaxpr that is worth building.

    Attributes:
        eqns: In order, each with the needs of the jaxprs within it, by their `id`.
        products: The equations of products that are only summed, which are not in `eqns`.
        read: The variables that something reads.
    """

    eqns: list[tuple[Any, dict[int, "Needs"]]]
    products: dict[Any, Any]
    read: dict[Any, list[str]]


def refusal(eqn: Any, why: str) -> NotScalar:
    place = source_info_util.summarize(eqn.source_info)
    place = f" at {place}" if place and "unknown" not in place else ""
    return NotScalar(f"it uses `{eqn.primitive.name}`{place}, which {why}")


def needs_of(jaxpr: Any, follows_rules: bool, wanted: Sequence[bool] | None = None) -> Needs:
    """With `follows_rules`, what only a rule of differentiation reads is needed too."""
    outputs = zip(jaxpr.outvars, wanted or [True] * len(jaxpr.outvars), strict=True)
    readers = {var: [""] for var, flag in outputs if flag and not isinstance(var, Literal)}
    eqns, products = [], {}
    for eqn in reversed(jaxpr.eqns):
        name, is_read = eqn.primitive.name, [var in readers for var in eqn.outvars]
        if eqn.effects and name not in CALLS:
            raise refusal(eqn, "has side effects")
        if not (eqn.effects or any(is_read)):
            continue
        operands, inner = _operands(eqn, follows_rules, is_read)
        out = eqn.outvars[0] if name == "mul" else None
        is_term = out and readers[out] == ["reduce_sum"] and out.aval.size
        if is_term and out and all(var.aval.dtype == out.aval.dtype for var in eqn.invars):
            products[out] = eqn
        else:
            eqns.append((eqn, inner))
        for var in operands:
            if not isinstance(var, Literal):
                readers.setdefault(var, []).append(name)
    return Needs(eqns[::-1], products, readers)


def _operands(
    eqn: Any, follows_rules: bool, wanted: list[bool]
) -> tuple[Sequence[Any], dict[int, Needs]]:
    name = eqn.primitive.name
    if name == WITH_DERIVATIVE and not follows_rules:
        return [var for var, flag in zip(eqn.invars, wanted, strict=False) if flag], {}
    if len(wanted) == 1 or not (name == "cond" or name in _PLAIN_CALLS):
        return eqn.invars, {}
    operands, inner = list(eqn.invars[: name == "cond"]), {}
    for jaxpr in jaxprs_in_params(eqn.params):
        needs = inner[id(jaxpr)] = needs_of(jaxpr, follows_rules, wanted)
        pairs = zip(eqn.invars[name == "cond" :], jaxpr.invars, strict=True)
        operands += [outer for outer, var in pairs if var in needs.read]
    return operands, inner
