"""Sharing a batch out among all devices, those of other hosts included."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

AXIS = "jaxkf_devices"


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
