"""`jax.random.normal`'s numbers, any few of them by themselves, or all several times faster.

On a CPU, JAX runs the rounds of its Threefry generator as a loop over whole arrays; written out,
they fuse into one pass. Each number depends only on the key and its position, so a loop over time
can also draw just the row that it needs.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, PRNGKeyArray

from ..compiler.calls.float64 import is_widened
from ..compiler.devices import default_device
from ..compiler.graph.random import is_threefry, rounds
from ..compiler.scan import is_fusing

_LONGEST_ROW = 16  # Each number of a row adds 10 ms to compiling the loop.


def _is_by_position(key: PRNGKeyArray, count: int) -> bool:
    partitionable = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    return is_threefry(key.dtype) and partitionable and count < 2**32


def _uniform(words: Any, dtype: Any) -> Array:
    """Between -1 and 1, in the caller's own dtype."""
    high, low = words
    if dtype == np.float64 and not is_widened():
        fraction = high.astype(dtype) * 2.0**-32 + (low >> np.uint32(12)).astype(dtype) * 2.0**-52
    else:
        fraction = ((high ^ low) >> np.uint32(9)).astype(np.int32).astype(np.float32) * 2.0**-23
    return 2 * fraction + np.nextafter(-1, 0, dtype=fraction.dtype)


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
    """The same numbers as `jax.random.normal` gives in the caller's own dtype."""
    # Earlier versions drop the barrier below, and gain nothing.
    gains = default_device().platform == "cpu" and jax.__version_info__ >= (0, 12)
    if not (gains and _is_by_position(key, math.prod(shape))):
        return jax.random.normal(key, shape, np.float32 if is_widened() else dtype).astype(dtype)

    def do(op: str, a: Array, b: Array) -> Array:
        return getattr(lax, f"bitwise_{op}" if op in ("or", "xor") else op)(a, b)

    counts = jnp.arange(math.prod(shape), dtype=np.uint32)
    words = rounds([*jax.random.key_data(key), jnp.zeros_like(counts), counts], do, np.uint32)
    # Fused with the inverse, the generator would run again for each of its branches.
    uniform = lax.optimization_barrier(_uniform(words, dtype))
    # Fused with the reshape, the inverse would loop over a last axis too short to vectorise.
    found = lax.optimization_barrier(math.sqrt(2) * lax.erf_inv(uniform))
    return found.reshape(shape).astype(dtype)


def draws_by_rows(key: PRNGKeyArray, shape: tuple[int, int]) -> bool:
    """Whether `row` applies, and is quicker than drawing all of them ahead of a batch's loop."""
    return is_fusing() and 0 < shape[1] <= _LONGEST_ROW and _is_by_position(key, math.prod(shape))


def row(key: PRNGKeyArray, index: Array, size: int, dtype: Any) -> Array:
    """`normal(key, (rows, size), dtype)[index]`."""
    counts = index.astype(np.uint32) * np.uint32(size) + np.arange(size, dtype=np.uint32)
    halves = (jnp.broadcast_to(half, size) for half in jax.random.key_data(key))
    words = threefry2x32_p.bind(*halves, jnp.zeros_like(counts), counts)
    return (math.sqrt(2) * lax.erf_inv(_uniform(words, dtype))).astype(dtype)
