"""Giving each sequence of a batch its copy of a large result that all of them share.

On a CPU most of XLA's time for that goes to faulting new memory in by small pages, where a kernel
of ours asks for huge ones. XLA cannot see into it, so it suits only a result that is stored whole.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive

from . import jax_names, lowering
from .body import byte_size
from .primitive import ShapedArray, lower_fun
from .scan import is_fusing

LARGE = 4 * 2**20  # bytes of all the copies
_SHORTEST = 512  # bytes of one

repeat_p = Primitive("jaxkf_repeat")
repeat_p.multiple_results = True


def _broadcast(value: Any, *, count: int) -> list[Any]:
    return [jnp.broadcast_to(value, (count, *value.shape))]


def _jvp(values: Any, changes: Any, *, count: int) -> tuple[list[Any], list[Any]]:
    return repeat_p.bind(*values, count=count), _broadcast(*changes, count=count)


def _batch(values: Any, axes: Any, *, count: int) -> tuple[list[Any], list[int]]:
    return repeat_p.bind(*values, count=count), [axes[0] + 1]


def _on_cpu(ctx: Any, value: Any, *, count: int) -> Any:
    copies = lowering.native(ctx, "repeated") or functools.partial(_broadcast, count=count)
    return lower_fun(copies)(ctx, value)


def _is_plain(value: Any) -> bool:
    """Whether its type is neither weak nor of a mesh, which a kernel's result would forget."""
    return jax.typeof(value) == ShapedArray(value.shape, value.dtype)


def vmap_storing(function: Callable[..., Any], args: Any, in_axes: Any, count: Any) -> Any:
    """`jax.vmap(function, in_axes)(*args)`, whose first argument is a mapped array."""
    if not (isinstance(count, int) and is_fusing() and _is_plain(args[0])):
        return jax.vmap(function, in_axes, axis_size=count)(*args)

    def is_repeated(leaf: Any, mapped: Any) -> bool:
        # Whatever differs between the sequences has the tracer of `vmap`, as the argument has.
        if type(leaf) is type(mapped) or not isinstance(leaf, jax.Array):
            return False
        size = byte_size([leaf])
        return size >= _SHORTEST and count * size >= LARGE and _is_plain(leaf)

    def apart(*args: Any) -> tuple[Any, Any]:
        return eqx.partition(function(*args), lambda leaf: is_repeated(leaf, args[0]))

    shared, own = jax.vmap(apart, in_axes, (None, 0), axis_size=count)(*args)
    return eqx.combine(jax.tree.map(lambda leaf: repeat_p.bind(leaf, count=count)[0], shared), own)


repeat_p.def_impl(_broadcast)
repeat_p.def_abstract_eval(
    lambda value, *, count: [ShapedArray((count, *value.shape), value.dtype)]
)
jax_names.register_lowering(
    repeat_p, lambda *args, count: lower_fun(_broadcast)(*args, count=count)
)
jax_names.register_lowering(repeat_p, _on_cpu, "cpu")
jax_names.register(repeat_p, _jvp, "ad.primitive_jvps")
jax_names.register(repeat_p, lambda sums, _, count: [sums[0].sum(0)], "ad.primitive_transposes")
jax_names.register_batching(repeat_p, _batch)
