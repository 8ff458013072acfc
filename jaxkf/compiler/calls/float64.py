"""Computing in float64 for a caller whose arrays, and whose results, are float32.

A model rounds its numbers to JAX's dtype when it is made. So that nothing is lost by that, each
rounded array remembers what it was rounded from. It does so by its identity, which is safe since a
JAX array never changes, and which leaves the model's structure as users and files know it.
"""

import contextlib
import contextvars
import weakref
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
ENABLE_FLOAT64 = "call jax.config.update('jax_enable_x64', True) at start-up"
_originals: dict[int, np.ndarray] = {}
_is_widened = contextvars.ContextVar("is_widened", default=False)


class NeedsFloat64(ValueError):
    """32 bits cannot hold the caller's numbers. An eager verb answers it by running in float64."""


def is_eager() -> bool:
    """Whether no `jit`, `grad` or other transformation of JAX's is under way."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now == get_opaque_trace_state()


def has_float64() -> bool:
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def is_widened() -> bool:
    return _is_widened.get()


@contextlib.contextmanager
def widening(wanted: bool = True) -> Iterator[None]:
    """Within it JAX has float64, and data are read in it whatever their dtype."""
    token = _is_widened.set(wanted)
    try:
        with jax.enable_x64(wanted):
            yield
    finally:
        _is_widened.reset(token)


def put_like(array: jax.Array, numbers: Any) -> Any:
    """NumPy's arrays as JAX's, on the devices of `array` if that has been placed."""
    return jax.device_put(numbers, array.sharding if array.committed else None)


def remembering(original: Any, dtype: Any) -> jax.Array:
    """A concrete JAX array of these numbers, from which `exact` gets them back."""
    original = np.asarray(original)
    with jax.ensure_compile_time_eval():
        array = jax.device_put(original.astype(dtype))
    if array.dtype != original.dtype and not np.array_equal(original, array, equal_nan=True):
        _originals[id(array)] = original.astype(float if array.dtype.kind == "f" else int)
        weakref.finalize(array, _originals.pop, id(array))
    return array


def exact(value: Any) -> Any:
    """The numbers that `value` was rounded from, or else `value`."""
    return _originals.get(id(value), value)


def _converted(tree: T, kinds: Any, dtypes: tuple[Any, ...], convert: Any) -> T:
    done: dict[int, Any] = {}  # An array in two places stays one, since Flax ties weights so.

    def leaf(value: Any) -> Any:
        if not (isinstance(value, kinds) and value.dtype in dtypes):
            return value
        if id(value) not in done:
            done[id(value)] = value, convert(value)
        return done[id(value)][1]

    return jax.tree.map(leaf, tree)


def widened(tree: T) -> T:
    """`tree` with its float32 arrays in float64, as they were before they were rounded."""

    def convert(array: Any) -> Any:
        return jax.device_put(np.asarray(exact(array), float))

    return _converted(tree, jax.Array | np.ndarray, (np.float32,), convert)


def rounded_early(tree: T) -> T:
    """Within a widened verb, traced results in float32, so that they are never stored wider."""
    if not is_widened():
        return tree
    return _converted(tree, jax.Array, (np.float64,), lambda array: array.astype(np.float32))


def rounded(tree: T, remember: bool = False) -> T:
    """`tree` with its arrays in 32 bits."""

    def convert(array: Any) -> Any:
        dtype = np.float32 if array.dtype == np.float64 else np.int32
        if remember:
            return remembering(array, dtype)
        return put_like(array, np.asarray(array).astype(dtype))

    wide = (np.float64,) if has_float64() else (np.float64, np.int64)
    with np.errstate(over="ignore"):  # An estimate that is too large has failed its run.
        return _converted(tree, jax.Array, wide, convert)
