"""What an eager verb does on the host, around its compiled program.

It chooses the precision, pads the series to a common length, runs again if rounding has cost the
result its digits, and hands the result over with its labels. Under `jit` most of this falls away.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..compiler import repeat
from ..compiler.calls import float64
from ..compiler.calls.snapshot import Snapshot
from ..compiler.devices import default_device
from ..compiler.tracing import directly
from ..data.labels import Labels
from ..data.padding import NeedsExactLength, padded, trimmed
from ..data.series import Series
from ..data.sparsity import sparsities_of
from ..errors import Status, raise_on_failure
from ..gaussian.rounding import Digits
from ..methods.protocol import History, Method
from ..models import AbstractModel
from ..models.checks import is_staging, is_traced
from ..models.modules import parts_of
from .outputs import EVERYTHING, Outputs, ResultTooLarge
from .results import Result, with_rows
from .step import Health

T = TypeVar("T")
P = ParamSpec("P")

_may_widen = contextvars.ContextVar("may_widen", default=False)


def is_float64_free(*given: Any) -> bool:
    """Whether to compute in float64 from the start: for JAX's default dtype on a CPU, eagerly."""
    if float64.has_float64() or not float64.is_eager() or default_device().platform != "cpu":
        return False
    leaves = jax.tree.leaves(given)
    # The draws depend on the dtype, and a key must give the same ones as under `jit`.
    is_random = any(method.needs_key for method in parts_of(given, Method))
    # A network is several times slower in float64.
    is_dear = any(model.encoder is not None for model in parts_of(given, AbstractModel))
    return not (
        is_random or is_dear or any(isinstance(x, jax.Array) and x.committed for x in leaves)
    )


def eager(
    float64_first: Callable[[dict[str, Any]], bool] = lambda named: True,
    rounded: Callable[[Any], Any] = float64.rounded,
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Makes a verb compute in float64, from the caller's own numbers, and round only its result.

    It does so at once where that is free and `float64_first` agrees with its keyword arguments,
    and otherwise when float32 proves too coarse.
    """

    def decorate(verb: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(verb)
        def call(*args: Any, **named: Any) -> T:
            with Snapshot.current().in_use():
                has_choice = float64.is_eager() and default_device().platform in ("cpu", "gpu")
                if float64.is_widened() or not has_choice:
                    return verb(*args, **named)
                if not (is_float64_free(args, list(named.values())) and float64_first(named)):
                    token = _may_widen.set(True)
                    try:
                        with contextlib.suppress(float64.NeedsFloat64):
                            return verb(*args, **named)
                    finally:
                        _may_widen.reset(token)
                with contextlib.suppress(TypeError):  # of code that is written for float32 alone
                    with float64.widening():
                        wide = _widened([*args, *named.values()])
                        result = verb(
                            *wide[: len(args)], **dict(zip(named, wide[len(args) :], strict=True))
                        )
                    return rounded(result)
                return verb(*args, **named)

        return call

    return decorate


def _widened(arguments: list[Any]) -> list[Any]:
    """The models and methods among them in float64. The data are converted where they are read."""
    chosen = {k: x for k, x in enumerate(arguments) if isinstance(x, AbstractModel | Method)}
    return list((dict(enumerate(arguments)) | float64.widened(chosen)).values())


def widen_if_possible(series: Series) -> None:
    """Starts an eager verb that has run on these float32 data again, in float64."""
    if _may_widen.get() and series.dtype == np.float32 and float64.is_eager():
        raise float64.NeedsFloat64


@directly()
def in_doubt(history: History, health: Health, digits: Digits | None = None) -> Bool[Array, ""]:
    """Whether a sequence is worth running again more precisely."""
    doubt = health.status == Status.PRECISION_LOST.value
    for flags in (history.estimates.digits, digits):
        doubt = doubt if flags is None else doubt | jnp.any(flags.doubtful)
    return doubt


def is_raised(doubt: Array) -> bool:
    """Whether any sequence is known to be in doubt, which under `jit` or `vmap` none is."""
    return not isinstance(doubt, jax.core.Tracer) and bool(np.asarray(doubt).any())


def _is_large_batch(model: AbstractModel, series: Series) -> bool:
    if series.ys is None or not isinstance(series.batch, int):
        return False
    width = max(model.state_size, series.ys.shape[-1])
    return series.batch * series.length * width**2 * series.dtype.itemsize >= repeat.LARGE


def _with_hints(model: AbstractModel, series: Series) -> Series:
    """With what the compiler can gain by knowing of this call."""
    if is_traced((model, series)) and is_staging():
        # The caller's program must compile again for new constants anyway, so this costs nothing.
        return dataclasses.replace(series, sparsities=sparsities_of(model))
    if _is_large_batch(model, series) and not is_staging():
        return dataclasses.replace(series, stores_results=True)
    return series


def evaluate(
    program: Callable[..., tuple[T, Array]],
    model: AbstractModel,
    method: Method,
    series: Series,
    *others: Any,
    outputs: Outputs = EVERYTHING,
    pads: bool = True,
) -> T:
    """The result of `program(model, method, series, *others, outputs)`, which also gives its doubt.

    If it `pads`, the result may have more rows than the series.
    """
    rows, is_last = padded(series, model, method) if pads else series, False
    while True:
        try:
            result, doubt = program(model, method, _with_hints(model, rows), *others, outputs)
        except NeedsExactLength:
            rows = series
            continue
        except ResultTooLarge:
            if not is_staging():
                raise
            # Under `jit` the caller may use only a part of the result.
            outputs = dataclasses.replace(outputs, must_fit=False)
            continue
        if is_last or not is_raised(doubt):
            return result
        widen_if_possible(series)
        if (precise := method.more_precise()) is None:
            return result
        method, is_last = precise, True


def handed_over(
    result: Result, labels: Labels | None, throw: bool, series: Series | None = None
) -> Result:
    """The result as its caller gets it: checked, cut to the length of `series`, and labelled."""
    if throw:
        raise_on_failure(result.status, result.failed_step)
    if series is not None:
        result = with_rows(result, lambda rows: trimmed(rows, series))
    return result if labels is None else dataclasses.replace(result, _labels=labels)
