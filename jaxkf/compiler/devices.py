"""The device in use, and sharing a batch out among all devices, those of other hosts included."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .calls.float64 import is_eager
from .calls.meshes import can_run_apart, on_each_device, shares_of
from .calls.programs import current_jit

T = TypeVar("T")
P = ParamSpec("P")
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


def where_its_arrays_are(verb: Callable[P, T]) -> Callable[P, T]:
    """For a verb that loops on the host, and shares its work out by `all_in_use`.

    It runs on the mesh or the device of any placed argument. Sharded data come to the host, where
    they are checked, split and sampled.
    """

    def gathered(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: gathered(part) for name, part in value.items()}
        is_data = isinstance(value, jax.Array) and isinstance(value.dtype, np.dtype)
        return np.asarray(value) if is_data and not value.is_fully_replicated else value

    @functools.wraps(verb)
    def call(*args: Any, **named: Any) -> T:
        if jax.device_count() == 1 or not is_eager():
            return verb(*args, **named)
        leaves = jax.tree.leaves([*args, *named.values()])
        placed = [x.sharding for x in leaves if isinstance(x, jax.Array) and x.committed]
        meshes = [
            jax.sharding.get_mesh(),
            *(s.mesh for s in placed if isinstance(s, NamedSharding)),
        ]
        mesh: Any = next((mesh for mesh in meshes if not mesh.empty), None)
        devices = mesh.local_devices if mesh else [d for s in placed for d in s.addressable_devices]
        chosen = jax.default_device(devices[0]) if devices else contextlib.nullcontext()
        with jax.set_mesh(mesh), chosen:
            return verb(*map(gathered, args), **gathered(named))

    return call


def all_in_use() -> NamedSharding | None:
    """A batch split over the whole of the caller's mesh, or else over every device of every host.

    None if there is only one device, or the caller has chosen one.
    """
    mesh = jax.sharding.get_mesh()
    if mesh.empty:
        if jax.device_count() == 1 or jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
            return None
        mesh = Mesh(np.array(jax.devices()), ("jaxkf_devices",))
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names)) if can_run_apart(mesh) else None


def map_over_devices(
    function: Callable[..., Any], args: Any, in_axes: Any, size: Any, spread: NamedSharding
) -> Any:
    """`jax.vmap(function, in_axes)(*args)`, for axes of 0 or None, with a share on each device."""
    share = -(-size // shares_of(spread))
    # Copies of the last element fill up the last share.
    order = np.minimum(np.arange(share * shares_of(spread)), size - 1)
    axes = jax.tree.broadcast(in_axes, args, is_leaf=lambda axis: axis is None)
    split = jax.tree.map(lambda _, axis: axis == 0, args, axes)
    if len(order) > size:
        args = jax.tree.map(lambda x, flag: jnp.asarray(x)[order] if flag else x, args, split)
    results = on_each_device(jax.vmap(function, in_axes, axis_size=share), args, split, spread)
    return jax.tree.map(lambda leaf: leaf[:size], results)
