"""Running a verb again, more precisely, when rounding has cost it its digits."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..compiler import repeat
from ..compiler.devices import default_device
from ..compiler.tracing import directly
from ..data.series import Series
from ..data.sparsity import sparsities_of
from ..errors import Status
from ..linalg.rounding import Digits
from ..methods.protocol import History, Method
from ..models import AbstractModel
from ..models.checks import is_staging, is_traced
from ..models.learnable import resolved
from .forward import Health

T = TypeVar("T")


@directly()
def in_doubt(history: History, health: Health, digits: Digits | None = None) -> Bool[Array, ""]:
    """Whether a sequence is worth running again more precisely."""
    doubt = health.status == Status.PRECISION_LOST.value
    for verdict in (history.estimates.digits, digits):
        doubt = doubt if verdict is None else doubt | jnp.any(verdict.doubtful)
    return doubt


def is_raised(doubt: Array) -> bool:
    """Whether any sequence is known to be in doubt, which under `jit` or `vmap` none is."""
    return not isinstance(doubt, jax.core.Tracer) and bool(np.asarray(doubt).any())


def _is_large_batch(model: AbstractModel, series: Series) -> bool:
    if series.ys is None or not isinstance(series.batch, int):
        return False
    width = max(model.state_size, series.ys.shape[-1])
    return series.batch * series.length * width**2 * series.dtype.itemsize >= repeat.LARGE


def precisely(
    verb: Callable[..., tuple[T, Array]],
    model: AbstractModel,
    method: Method,
    series: Series,
    *others: Any,
) -> T:
    """The result of `verb`, found again as precisely as can be if its digits are in doubt."""
    if is_traced((model, series)) and is_staging():
        # The caller's program must compile again for new constants anyway, so this costs nothing.
        series = dataclasses.replace(series, sparsities=sparsities_of(model))
    elif _is_large_batch(model, series) and not is_staging():
        series = dataclasses.replace(series, stores_results=True)
    result, doubt = verb(model, method, series, *others)
    if not is_raised(doubt):
        return result
    precise = method.more_precise()
    can_widen = series.dtype == np.float32 and default_device().platform in ("cpu", "gpu")
    # A gradient's backward pass would run after float64 has been switched off again.
    if can_widen and not is_traced(result):
        # The error is that of a model's function that is written for float32 alone.
        with jax.enable_x64(True), contextlib.suppress(TypeError):
            wide = dataclasses.replace(resolved(series, np.float64), dtype=np.dtype(np.float64))
            again = verb(model, precise or method, wide, *others)[0]
            return jax.tree.map(lambda new, old: new.astype(old.dtype), again, result)
    return result if precise is None else verb(model, precise, series, *others)[0]
