"""Arrays in the form in which they enter and leave a loop.

A key passes as its two words. An array with the long axis passes as a vector for each of its
columns, so that a sweep reads and writes whole lines of memory.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..random import is_threefry

_MOST_COLUMNS = 64


def _long_axis(shape: Sequence[int], long: int | None) -> int | None:
    if long is None or shape.count(long) != 1 or len(shape) == 1:
        return None
    return shape.index(long) if 0 < np.prod(shape) <= _MOST_COLUMNS * long else None


def is_plain(value: Any, long: int | None) -> bool:
    return not is_threefry(value.dtype) and _long_axis(value.shape, long) is None


def apart(values: Sequence[Any], long: int | None, rows: int = 0) -> list[Any]:
    """The arrays that stand for `values`, whose first `rows` axes stay as they are."""
    found = []
    for value in values:
        value = jax.random.key_data(value) if is_threefry(value.dtype) else value
        if (axis := _long_axis(value.shape[rows:], long)) is None:
            found.append(value)
        else:
            table = jnp.moveaxis(value, rows + axis, rows).reshape(*value.shape[:rows], long, -1)
            found.extend(jnp.unstack(table, axis=-1))
    return found


def together(arrays: Sequence[Any], likes: Sequence[Any], long: int | None) -> list[Any]:
    """The inverse of `apart`, for values like these but for any leading rows."""
    found, remaining = [], iter(arrays)
    for like in likes:
        is_key = is_threefry(like.dtype)
        shape = (*like.shape, *[2] * is_key)
        if (axis := _long_axis(shape, long)) is None:
            value = next(remaining)
        else:
            others = shape[:axis] + shape[axis + 1 :]
            table = jnp.stack([next(remaining) for _ in range(int(np.prod(others)))], -1)
            rows = table.ndim - 2
            value = jnp.moveaxis(table.reshape(*table.shape[:-1], *others), rows, rows + axis)
        found.append(jax.random.wrap_key_data(value, impl="threefry2x32") if is_key else value)
    return found
