"""Eager calls on a CPU run on one of a few lengths, so that a new length need not compile again.

The steps that fill up a series are skipped, and cut off the results.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..compiler.calls.float64 import put_like
from ..compiler.host import is_on_one_cpu
from ..models import AbstractModel
from ..models.checks import is_traced
from ..models.modules import parts_of
from .series import Series

_SHORTEST = 256
# The most numbers in a result for which a fourfold, and a twofold, length costs next to nothing.
_GROWTHS = {4: 2**18, 2: 2**22}
# Someone who debugs must not see the steps that fill a series up, whose results hold NaN and -inf.
_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"


class NeedsExactLength(Exception):
    """A method turns out to hold a model with a row for each step."""


def _common_length(length: int, per_step: int) -> int | None:
    for growth, most in _GROWTHS.items():
        common = _SHORTEST
        while common < length:
            common *= growth
        if common * per_step <= most:
            return common
    return None


def padded(series: Series, model: AbstractModel, *others: Any) -> Series:
    """`series` at a common length, if the call is eager and nothing in `others` has a length."""
    assert series.ys is not None
    has_stacks = any(part.stacks() for part in parts_of((model, others), AbstractModel))
    arrays = [series.ys, *jax.tree.leaves(series.rows)]
    if has_stacks or is_traced((model, others)) or not all(map(is_on_one_cpu, arrays)):
        return series
    per_step = (model.state_size + series.ys.shape[-1]) ** 2 + sum(
        a.size for a in arrays
    ) // series.length // (series.batch or 1)
    length = _common_length(series.length, (series.batch or 1) * per_step)
    if length is None or any(getattr(jax.config, name) for name in _DEBUGGING):
        return series
    rows = np.minimum(np.arange(length), series.length - 1)
    flags = [series.batch is not None, *series.batched_rows]
    ys, *leaves, steps = jax.device_put(
        [
            *(np.asarray(a).take(rows, int(flag)) for a, flag in zip(arrays, flags, strict=True)),
            np.int32(series.length),
        ],
        next(iter(series.ys.devices())) if series.ys.committed else None,
    )
    table = jax.tree.unflatten(jax.tree.structure(series.rows), leaves)
    return dataclasses.replace(series, ys=ys, rows=table, length=length, steps=steps)


def trimmed(tree: Any, series: Series) -> Any:
    """Arrays with a row for each step, cut to the length of the `series` that was not padded."""
    rows = (slice(None),) * (series.batch is not None) + (slice(series.length),)

    arrays = jax.tree.leaves(tree)
    if all(array.shape[len(rows) - 1] == series.length for array in arrays):
        return tree
    if not all(map(is_on_one_cpu, arrays)):
        return jax.tree.map(lambda array: array[rows], tree)
    # A slice in JAX would compile for each length.
    return jax.tree.map(lambda array: put_like(array, np.asarray(array)[rows]), tree)
