"""The device in use, and sharing a batch out among all devices, those of other hosts included."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from .calls.programs import current_jit

AXIS = "jaxkf_devices"
_USUAL_MEMORY = 8 * 2**30


def default_device() -> Any:
    """Where an eager call's new arrays go, which `jax.default_device` may have set."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        jax.local_devices(backend=chosen)[0]
        if chosen is None or isinstance(chosen, str)
        else chosen
    )


def memory_bytes() -> int:
    """The size of the default device's memory."""
    if limit := (default_device().memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _USUAL_MEMORY


def cores() -> int:
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return found or 1


def in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """Unless the user has chosen a precision, products are traced at the highest.

    A GPU would round the factors of a float32 product, a user's `F @ x` too, to ten bits.
    """

    @functools.wraps(function)
    def traced(*args: Any, **options: Any) -> Any:
        chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        with jax.default_matmul_precision(chosen or "highest"):
            return function(*args, **options)

    return traced


def precise_jit(function: Callable[..., Any]) -> Any:
    """`current_jit`, in full precision.

    That is set outside, so that an eager call and one within another such function share a trace.
    """
    return in_full_precision(current_jit(function))


@contextlib.contextmanager
def compiled_afresh() -> Iterator[None]:
    """Keeps a program that spans the CPUs of several hosts out of JAX's persistent cache.

    Only the first process would find it there, and under JAX 0.12 a loaded program waits for ever
    on the messages of one that was compiled.
    """
    in_use = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    if not in_use or jax.process_count() == 1 or jax.default_backend() != "cpu":
        yield
        return
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    def use_cache(wanted: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", wanted)
        reset_cache()  # JAX reads the setting only once

    use_cache(False)
    try:
        yield
    finally:
        use_cache(True)


def on_each_device(function: Callable[..., Any], in_specs: Any, out_specs: Any) -> Any:
    """`jax.shard_map` over one axis, `AXIS`, that spans every device."""
    mesh = Mesh(np.array(jax.devices()), (AXIS,))
    return jax.shard_map(
        function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
    )


def map_over_devices(function: Callable[..., Any], args: Any, in_axes: Any, size: int) -> Any:
    """`jax.vmap(function, in_axes)(*args)`, for axes of 0 or None, with a share on each device."""
    share = -(-size // jax.device_count())
    # Copies of the last element fill up the last share.
    order = np.minimum(np.arange(share * jax.device_count()), size - 1)

    def each(change: Callable[[Any, Any], Any]) -> Any:
        return jax.tree.map(change, in_axes, args, is_leaf=lambda axis: axis is None)

    def fill(axis: Any, arg: Any) -> Any:
        if axis is None or len(order) == size:
            return arg
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[order], arg)

    specs = each(lambda axis, _: PartitionSpec() if axis is None else PartitionSpec(AXIS))
    local = jax.vmap(function, in_axes, axis_size=share)
    results = on_each_device(local, specs, PartitionSpec(AXIS))(*each(fill))
    return jax.tree.map(lambda leaf: leaf[:size], results)
