"""Values that were found one way and are differentiated another, to any order.

`jax.custom_jvp` would do for first derivatives. But reverse mode through `lax.scan` drops its rule
from the forward pass, and a Hessian then follows the wrong computation, silently.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")
Rule = Callable[[Sequence[Any], Sequence[Any]], Sequence[Any]]

_custom_derivative_p = Primitive("jaxkf_custom_derivative")
_custom_derivative_p.multiple_results = True


def with_derivative(values: T, sources: Any, rule: Rule) -> T:
    """`values`, whose changes are `rule(their leaves, the changes of the leaves of sources)`."""
    leaves, tree = jax.tree.flatten(values)
    args = map(jnp.asarray, (*leaves, *jax.tree.leaves(sources)))
    return jax.tree.unflatten(
        tree, _custom_derivative_p.bind(*args, count=len(leaves), rule=rule, depth=0)
    )


def _values(*args: Any, count: int, **_: Any) -> list[Any]:
    return list(args[:count])


def _jvp(args: Any, tangents: Any, *, count: int, rule: Rule, depth: int) -> Any:
    values = _custom_derivative_p.bind(*args, count=count, rule=rule, depth=depth)
    if all(isinstance(tangent, ad.Zero) for tangent in tangents[count:]):
        return values, [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    mapped = functools.reduce(lambda inner, _: jax.vmap(inner), range(depth), rule)
    return values, list(mapped(values, [ad.instantiate_zeros(t) for t in tangents[count:]]))


def _batch(args: Any, axes: Any, *, depth: int, **params: Any) -> Any:
    pairs = list(zip(args, axes, strict=True))
    size = next(arg.shape[axis] for arg, axis in pairs if axis is not None)
    args = [lax.broadcast(a, (size,)) if k is None else jnp.moveaxis(a, k, 0) for a, k in pairs]
    return _custom_derivative_p.bind(*args, depth=depth + 1, **params), [0] * params["count"]


_custom_derivative_p.def_impl(_values)
_custom_derivative_p.def_abstract_eval(_values)
mlir.register_lowering(_custom_derivative_p, lambda _, *args, **params: _values(*args, **params))
ad.primitive_jvps[_custom_derivative_p] = _jvp
batching.primitive_batchers[_custom_derivative_p] = _batch
