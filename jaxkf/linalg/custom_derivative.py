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

from ..compiler import jax_names

T = TypeVar("T")
Rule = Callable[[Sequence[Any], Sequence[Any]], Sequence[Any]]

_Zero = jax_names.find("jax.interpreters.ad.Zero", "jax._src.ad_util.Zero")
_custom_derivative_p = Primitive("jaxkf_custom_derivative")
_custom_derivative_p.multiple_results = True


def with_derivative(values: T, sources: Any, rule: Rule | None = None) -> T:
    """`values`, whose changes are `rule(their leaves, the changes of the leaves of sources)`.

    With no rule they are the changes of `sources` themselves.
    """
    leaves, tree = jax.tree.flatten(values)
    args = [
        a if isinstance(a, jax.Array) else jnp.asarray(a)
        for a in (*leaves, *jax.tree.leaves(sources))
    ]
    bind = _custom_derivative_p.bind if _IS_REGISTERED else _by_custom_jvp
    if rule is None:
        # One by one, so that a batch can still share those that are the same throughout.
        pairs = zip(args[: len(leaves)], args[len(leaves) :], strict=True)
        return jax.tree.unflatten(
            tree, [bind(*pair, count=1, rule=None, depth=0)[0] for pair in pairs]
        )
    return jax.tree.unflatten(tree, bind(*args, count=len(leaves), rule=rule, depth=0))


def _by_custom_jvp(*args: Any, count: int, rule: Rule | None, depth: int) -> Any:
    """For a JAX in which the primitive cannot be registered."""
    jax_names.warn_once("this JAX lacks names that it needs, and second derivatives may be wrong")
    function = jax.custom_jvp(functools.partial(_values, count=count))

    @function.defjvp
    def with_changes(args: Any, tangents: Any) -> Any:
        values = function(*args)
        return values, list(tangents[count:] if rule is None else rule(values, tangents[count:]))

    return function(*args)


def _filled(change: Any) -> Any:
    return jnp.zeros(change.aval.shape, change.aval.dtype) if isinstance(change, _Zero) else change


def _values(*args: Any, count: int, **_: Any) -> list[Any]:
    return list(args[:count])


def _jvp(args: Any, tangents: Any, *, count: int, rule: Rule | None, depth: int) -> Any:
    values = _custom_derivative_p.bind(*args, count=count, rule=rule, depth=depth)
    if all(isinstance(tangent, _Zero) for tangent in tangents[count:]):
        return values, [_Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    if rule is None:
        return values, list(tangents[count:])
    mapped = functools.reduce(lambda inner, _: jax.vmap(inner), range(depth), rule)
    return values, list(mapped(values, [_filled(t) for t in tangents[count:]]))


def _batch(args: Any, axes: Any, *, depth: int, **params: Any) -> Any:
    pairs = list(zip(args, axes, strict=True))
    size = next(arg.shape[axis] for arg, axis in pairs if axis is not None)
    args = [lax.broadcast(a, (size,)) if k is None else jnp.moveaxis(a, k, 0) for a, k in pairs]
    return _custom_derivative_p.bind(*args, depth=depth + 1, **params), [0] * params["count"]


_custom_derivative_p.def_impl(_values)
_custom_derivative_p.def_abstract_eval(_values)
_IS_REGISTERED = all(
    [
        _Zero,
        jax_names.register_lowering(
            _custom_derivative_p, lambda _, *args, **p: _values(*args, **p)
        ),
        jax_names.register(_custom_derivative_p, _jvp, "ad.primitive_jvps"),
        jax_names.register_batching(_custom_derivative_p, _batch),
    ]
)
