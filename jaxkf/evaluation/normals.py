"""`jax.random.normal`'s numbers, drawn several times faster on a CPU.

Drawing noise is most of a Monte Carlo study's time. On a CPU, JAX runs the rounds of its Threefry
generator (Salmon et al., 2011) as a loop over whole arrays; written out, they fuse into one pass.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..compiler.calls.float64 import is_widened
from ..compiler.devices import default_device

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def _threefry(key: Array, counts: Array) -> tuple[Array, Array]:
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high, low = jnp.broadcast_to(keys[0], counts.shape), counts + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            high = high + low
            low = high ^ (low << np.uint32(bits) | low >> np.uint32(32 - bits))
        high, low = high + keys[group % 3], low + keys[(group + 1) % 3] + np.uint32(group)
    return high, low


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
    """The same numbers as `jax.random.normal` gives in the caller's own dtype."""
    if is_widened() and dtype != np.float32:
        return normal(key, shape, np.float32).astype(dtype)
    usual = key.dtype == jax.random.key_dtype("threefry2x32") and math.prod(shape) < 2**32
    partitionable = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    # Earlier versions drop the barrier below, and gain nothing.
    gains = default_device().platform == "cpu" and jax.__version_info__ >= (0, 12)
    if not (usual and partitionable and gains):
        return jax.random.normal(key, shape, dtype)
    high, low = _threefry(jax.random.key_data(key), jnp.arange(math.prod(shape), dtype=np.uint32))
    if dtype == np.float64:
        fraction = high.astype(dtype) * 2.0**-32 + (low >> np.uint32(12)).astype(dtype) * 2.0**-52
    else:
        fraction = ((high ^ low) >> np.uint32(9)).astype(dtype) * 2.0**-23
    # Fused with the inverse, the generator would run again for each of its branches.
    uniform = lax.optimization_barrier(2 * fraction + np.nextafter(-1, 0, dtype=dtype))
    # Fused with the reshape, the inverse would loop over a last axis too short to vectorise.
    return lax.optimization_barrier(math.sqrt(2) * lax.erf_inv(uniform)).reshape(shape)
