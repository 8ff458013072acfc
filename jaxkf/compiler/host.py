"""Eager work on a CPU that must not wait for XLA: arrays from NumPy, and single steps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .body import Traced
from .fallback import attempted
from .lowering import cpu_obstacle
from .scan import is_fusing


def is_on_one_cpu(array: Any) -> bool:
    """Whether NumPy can read a JAX array in place."""
    if isinstance(array, jax.core.Tracer):
        return False
    devices = array.devices()
    return len(devices) == 1 and next(iter(devices)).platform == "cpu"


def maker_of(like: Any) -> Callable[[np.ndarray], Any]:
    """A function that turns NumPy's arrays into JAX's, of the shape, dtype and CPU of `like`."""
    try:
        # What `jax.device_put` ends in, at a tenth of the time.
        from jaxlib.xla_client import batched_device_put as put

        aval, sharding, devices, committed = (
            jax.typeof(like),
            like.sharding,
            [*like.devices()],
            like.committed,
        )
        put(aval, sharding, [np.asarray(like)], devices, committed, enable_x64=True)
    except Exception:
        return functools.partial(jax.device_put, device=like.sharding if like.committed else None)
    return lambda array: put(aval, sharding, [array], devices, committed, enable_x64=True)


def direct_step(body: Traced) -> Any:
    """The body as a `DirectStep`, or None if it cannot be one."""
    if body.captured or not is_fusing() or cpu_obstacle():
        return None
    from .cpu.direct.step import DirectStep

    return attempted(lambda: DirectStep(body))
