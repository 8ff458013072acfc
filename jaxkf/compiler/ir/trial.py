"""One kernel against `lax.scan`, on a machine where the tests have not run."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..body import Traced, like
from ..by_scan import plain

# It fills neither the last group of lanes nor the last block of threads.
_BATCH = 35
_TOLERANCES = {"float32": 1e-3, "float64": 1e-9}


def _step(matrix: Any, table: Any, state: Any, clock: Any, row: Any, place: Any) -> list[Any]:
    """Blocks, a lookup, every way to call a function, and results both shared and not."""
    square = jnp.sum(matrix[:, :, None] * (matrix * clock)[None], 1)  # `@` would start cuBLAS
    clock = jnp.log(2 + jnp.mean(jnp.tanh(square)))
    state = jnp.sin(state) / 2 + jnp.arctan2(row, jnp.exp(-state)) + clock + table[place]
    return [state, clock, state, state[:3], row > 0, clock]


def _compare(form: Callable[..., Any], device: Any, dtype: np.dtype, length: int) -> None:
    rng, shapes = np.random.default_rng(0), [(7, 7), (4000,), (4,), (), (_BATCH, length, 4)]
    args = [rng.normal(size=shape).astype(dtype) for shape in shapes]
    args.append(rng.integers(-8000, 8000, (_BATCH, length), np.int32))  # some out of bounds
    with jax.enable_x64(dtype == np.float64), jax.default_device(device):
        body = Traced(_step, args[:2], args[2:4], [rows[0, 0] for rows in args[4:]])
        batched = tuple(k >= 4 for k in range(len(args)))
        loop: Any = {"body": body, "length": length, "reverse": True, "batched": batched}
        args = jax.device_put(args, device)
        expected = jax.device_get(jax.jit(functools.partial(plain, **loop))(*args))
        kernel = form(**loop, batch=_BATCH, results=list(map(like, expected)))
        found = jax.device_get(jax.jit(kernel)(*args))
    for ours, theirs in zip(found, expected, strict=True):
        if not np.allclose(ours, theirs, rtol=0, atol=_TOLERANCES[dtype.name]):
            raise RuntimeError("a trial kernel gave wrong results")


def try_out(form: Callable[..., Any], device: Any, dtype: np.dtype, length: int) -> None:
    """Raises if the loop that `form` makes cannot be run on the device, or is wrong there."""
    # Another thread is outside whatever JAX is tracing in this one.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(_compare, form, device, dtype, length).result()
