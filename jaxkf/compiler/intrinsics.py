"""Operations that the graph builds by itself, so that JAX need not trace them to be compiled."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive

from . import jax_names
from .primitive import ShapedArray, Zero, lower_fun
from .tracing import directly

_intrinsic_p = Primitive("jaxkf_intrinsic")
_intrinsic_p.multiple_results = True


def intrinsic(
    name: str,
    function: Callable[..., Sequence[Any]],
    like: Sequence[int],
    *args: Any,
    **settings: Any,
) -> list[Any]:
    """`function(*args, **settings)`, which `graph.solvers.INTRINSICS[name]` equals.

    Each result has the shape of the argument that `like` numbers for it, and no derivative.
    """
    args = tuple(map(lax.stop_gradient, args))
    if jax_names.missing:
        with directly(False):  # It may hold a loop.
            return list(function(*args, **settings))
    fixed = tuple(settings.items())
    return _intrinsic_p.bind(*args, name=name, function=function, like=tuple(like), settings=fixed)


@functools.partial(jax.jit, static_argnames=("name", "function", "like", "settings"))
def _in_jax(*args: Any, function: Any, settings: Any, **_: Any) -> list[Any]:
    return list(function(*args, **dict(settings)))


def _abstract(*args: Any, like: Sequence[int], **_: Any) -> list[Any]:
    return [args[k].update(weak_type=False) for k in like]


def _jvp(args: Any, tangents: Any, **params: Any) -> Any:
    results = _intrinsic_p.bind(*args, **params)
    return results, [Zero(jax.typeof(result).to_tangent_aval()) for result in results]


def _batch(args: Any, axes: Any, **params: Any) -> Any:
    results = jax.vmap(functools.partial(_in_jax, **params), tuple(axes))(*args)
    return results, [0] * len(results)


_intrinsic_p.def_impl(_in_jax)
_intrinsic_p.def_abstract_eval(_abstract)
jax_names.register_lowering(
    _intrinsic_p, lambda *args, **params: lower_fun(_in_jax)(*args, **params)
)
jax_names.register(_intrinsic_p, _jvp, "ad.primitive_jvps")
jax_names.register_batching(_intrinsic_p, _batch)

_needed_p = Primitive("jaxkf_is_needed")
_needed_p.multiple_results = True


def is_needed(condition: Any) -> Any:
    """Whether to run a branch whose result counts only where `condition` holds.

    Under `vmap` that is if any run needs it. Off the CPU and outside a kernel it is always, since
    the host would have to wait for the device to learn the answer.
    """
    return condition if jax_names.missing else _needed_p.bind(condition)[0]


_needed_p.def_impl(lambda condition: [condition])
_needed_p.def_abstract_eval(lambda _: [ShapedArray((), np.dtype(bool))])
jax_names.register_lowering(_needed_p, lambda *args: lower_fun(lambda _: [np.True_])(*args))
jax_names.register_lowering(_needed_p, lambda _, condition: [condition], "cpu")
jax_names.register_batching(_needed_p, lambda args, _: (_needed_p.bind(jnp.any(args[0])), [None]))
