"""The columns beside the observations: dates, padding, and the gaps between times."""

import datetime
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.calls.float64 import ENABLE_FLOAT64, NeedsFloat64
from ..compiler.host import is_on_one_cpu
from ..models.checks import DATES, entry, first_index, is_staging, is_traced, numbers_of

_SHOWS_SPACING = 8  # gaps above zero; fewer may all be those of simultaneous reports


def where_it_is(name: str, value: Any) -> Any:
    """`numbers_of`, but an array on a device stays there, and is checked there.

    Under `jit` it comes to the host, as a check on the device would only be traced.
    """
    is_real = isinstance(value, jax.Array) and getattr(value.dtype, "kind", "") in tuple("biuf")
    stays = is_real and not (is_traced(value) or is_on_one_cpu(value) or is_staging())
    return value if stays else numbers_of(name, value)


def check_whole_numbers(name: str, tree: Any) -> None:
    """Refuse integers that JAX would wrap round on their way into 32 bits."""
    for array in jax.tree.leaves(tree):
        if not (isinstance(array, np.ndarray | np.generic) and array.dtype.kind in "iu"):
            continue
        array = np.asarray(array)
        wraps = array != array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        if wraps.any():
            where = first_index(wraps)
            raise NeedsFloat64(
                f"{entry(name, where)} is {array[where]}, which JAX's 32-bit integers cannot hold: "
                f"subtract an origin, give it as a float, or {ENABLE_FLOAT64}"
            )


def namespace_of(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def as_instants(times: Any) -> np.ndarray | None:
    """Dates or durations of any kind as NumPy's, in UTC if they have a zone; None for numbers."""
    if is_traced(times) or isinstance(times, jax.Array):
        return None
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        times = getattr(times, "dt", times).tz_convert(None)
    array = np.asarray(times)
    if array.dtype == object and array.size and isinstance(array.flat[0], DATES):
        import pandas as pd

        is_duration = isinstance(array.flat[0], datetime.timedelta | np.timedelta64)
        flat = array.ravel()
        index = pd.to_timedelta(flat) if is_duration else pd.to_datetime(flat, utc=True)
        array = (index if is_duration else index.tz_convert(None)).values.reshape(array.shape)
    elif array.dtype == object and array.size and hasattr(array.flat[0], "to_timestamp"):
        import pandas as pd

        array = pd.PeriodIndex(array.ravel()).to_timestamp().values.reshape(array.shape)
    if array.dtype.kind not in "Mm" or array.size == 0:
        return None
    is_coarse = array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in ("Y", "M")
    return array.astype("datetime64[D]") if is_coarse else array


def in_seconds(times: Any) -> Any:
    """Dates and durations as seconds since the first; numbers as they are."""
    instants = as_instants(times)
    return times if instants is None else (instants - instants.flat[0]) / np.timedelta64(1, "s")


def last_true(flags: Any, axis: int) -> Any:
    """The index of the last true entry along an axis, which is kept; -1 if there is none."""
    xp = namespace_of(flags)
    return xp.max(xp.where(flags, _positions(flags, axis), -1), axis, keepdims=True)


def _positions(array: Any, axis: int) -> np.ndarray:
    shape = [-1 if other == axis % array.ndim else 1 for other in range(array.ndim)]
    return np.arange(array.shape[axis], dtype=np.int32).reshape(shape)


def without_padding(name: str, array: Any, batched: bool, last_seen: Any) -> Any:
    """`array` with NaN after a sequence's last observation replaced by the last value given."""
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    if not is_traced(array) and namespace_of(array).isfinite(array).all():
        return array
    xp = namespace_of(array, last_seen)
    missing, axis = xp.isnan(array), int(batched)
    last_seen = xp.reshape(
        last_seen if batched else xp.max(last_seen), (-1,) + (1,) * (array.ndim - 1)
    )
    padding = missing & (_positions(array, axis) > last_seen)
    if not is_traced(padding) and not (xp.isfinite(array) | padding).all():
        where = first_index(~np.asarray(xp.isfinite(array) | padding))
        raise ValueError(
            f"`{name}` must be finite up to the last observation, but {entry(name, where)} is "
            f"{array[where]}. Fill such gaps, or drop their rows and give the others' `times`"
        )
    last_given = xp.maximum(last_true(~missing, axis), 0)
    return xp.where(
        padding, xp.take_along_axis(xp.where(padding, 0, array), last_given, axis), array
    )


def time_gaps(times: Any) -> Any:
    """Differences, taken before any rounding to float32."""
    if isinstance(times, jax.Array):
        gaps = jnp.diff(times, prepend=times[..., :1])
        if is_traced(gaps) or not (times[..., 1:] < times[..., :-1]).any():
            return gaps
        times = np.asarray(times)
    exact = times.astype(np.int64 if times.dtype.kind in "biu" else float)
    gaps = np.diff(exact, prepend=exact[..., :1])
    if (gaps < 0).any():
        where = first_index(gaps < 0)
        before = (*where[:-1], where[-1] - 1)
        raise ValueError(
            f"`times` must not run backwards, but {entry('times', where)} = {times[where]} comes "
            f"after {entry('times', before)} = {times[before]}"
        )
    return gaps


def is_narrow(times: Any) -> bool:
    """Whether they were rounded to fewer digits than float64's before their gaps were taken."""
    return jnp.issubdtype(times.dtype, jnp.floating) and times.dtype.itemsize < 8


def are_blurred(times: Any, gaps: Any, dt: Any) -> Any:
    """Which gaps between narrow times are only a few of their last digits, if those exceed `dt`.

    At a finer digit such a gap is one between simultaneous reports, and its error is nothing.
    """
    digit = float(jnp.finfo(times.dtype).eps) * abs(times)
    return (gaps <= 2 * digit) & (digit > dt) & (gaps != dt)


def blurred_rows(times: Any, gaps: Any, dt: Any, last_seen: Any) -> Any:
    """`are_blurred` for whole sequences, which show their spacing if `dt` overstates it.

    It is None if no row can be. Neither the first row counts, nor any padding.
    """
    xp = namespace_of(gaps, dt, last_seen)
    count = xp.sum(gaps > 0, -1, keepdims=True)
    spacing = xp.sum(gaps, -1, dtype=np.float32, keepdims=True) / xp.maximum(count, 1)
    found = are_blurred(times, gaps, xp.where(count < _SHOWS_SPACING, dt, xp.minimum(spacing, dt)))
    rows = _positions(gaps, -1)
    found &= (rows > 0) & (rows <= (last_seen if times.ndim > 1 else xp.max(last_seen)))
    return found if is_traced(found) or found.any() else None
