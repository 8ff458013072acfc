"""Taking out of a loop's body the inner loops that give the same result at every step."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr


def calls_a_loop(eqn: Any) -> bool:
    inner = eqn.params["jaxpr"].eqns if eqn.primitive.name == "jit" else ()
    return any(other.primitive.name == "scan" for other in inner)


def hoisted(function: Callable[..., Sequence[Any]], shapes: Sequence[Any]) -> Callable[..., Any]:
    """The same flat function, with each jitted loop that reads no argument run once, now.

    Cheaper constants stay inside, where their zeros and ones can be folded.
    """
    closed = jax.make_jaxpr(function)(*shapes)
    jaxpr, consts = closed.jaxpr, closed.consts
    varying, fixed = set(map(id, jaxpr.invars)), []
    for eqn in jaxpr.eqns:
        if eqn.effects or not varying.isdisjoint(map(id, eqn.invars)):
            varying.update(map(id, eqn.outvars))
        else:
            fixed.append(eqn)
    loops = [eqn for eqn in fixed if calls_a_loop(eqn)]
    if not loops:
        return lambda *args: eval_jaxpr(jaxpr, consts, *args)
    results = [var for eqn in loops for var in eqn.outvars]
    blanks = [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]
    found = eval_jaxpr(jaxpr.replace(eqns=fixed, outvars=results), consts, *blanks)
    rest = [eqn for eqn in jaxpr.eqns if not any(eqn is loop for loop in loops)]
    remaining = jaxpr.replace(eqns=rest, invars=[*jaxpr.invars, *results])
    return lambda *args: eval_jaxpr(remaining, consts, *args, *found)
