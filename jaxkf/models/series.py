"""Users' observations, inputs and times, checked and put into one form."""

import dataclasses
import datetime
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..errors import PrecisionWarning
from ..loops.devices import map_over_devices
from .base import AbstractModel
from .checks import entry, first_index, float_dtype, is_traced, numbers_of
from .timeline import Rows, moment

T = TypeVar("T")
_FLOAT64 = "call jax.config.update('jax_enable_x64', True) at start-up"


class Series(eqx.Module):
    """One sequence or a batch. In a batch, `ys` and the flagged leaves of `rows` lead with it."""

    ys: Float[Array, "*batch T m"] | None
    rows: Rows
    length: int = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    batch: int | None = eqx.field(static=True, default=None)
    batched_rows: tuple[bool, ...] = eqx.field(static=True, default=())
    on_all_devices: bool = eqx.field(static=True, default=False)

    def map(self, function: Callable[..., T], *others: Any) -> T:
        """`function(ys, rows, *others)` for each sequence; in a batch, `others` lead with it."""
        if self.batch is None:
            return function(self.ys, self.rows, *others)
        axes = jax.tree.unflatten(
            jax.tree.structure(self.rows), [0 if b else None for b in self.batched_rows]
        )
        args, in_axes = (self.ys, self.rows, *others), (0, axes, *[0] * len(others))
        if self.on_all_devices:
            return map_over_devices(function, args, in_axes, self.batch)
        return jax.vmap(function, in_axes, axis_size=self.batch)(*args)

    def keys(self, key: Any) -> Any:
        """A key for each sequence, which depends on its position and not on the batch's size."""
        if key is None or self.batch is None:
            return key
        return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(self.batch, dtype=np.uint32))


def on_all_devices(tree: T) -> T:
    """`tree` with each batch in it set to be shared out among the devices."""

    def is_series(node: Any) -> bool:
        return isinstance(node, Series)

    def mark(node: Any) -> Any:
        return dataclasses.replace(node, on_all_devices=True) if is_series(node) else node

    return jax.tree.map(mark, tree, is_leaf=is_series) if jax.device_count() > 1 else tree


def observed_series(
    model: AbstractModel, ys: Any, inputs: Any, times: Any, extra_steps: int = 0
) -> Series:
    """The arguments of a verb that reads observations, with missing ones added at the end."""
    array = numbers_of("ys", ys)
    if not 1 <= array.ndim <= 3 or array.size == 0:
        raise ValueError(f"`ys` must have shape (T,), (T, m) or (B, T, m), got shape {array.shape}")
    declares = hasattr(ys, "shape") and jnp.issubdtype(array.dtype, jnp.floating)
    dtype = float_dtype(array) if declares else model.dtype
    if not is_traced(array):
        check_observations("ys", array)
        _warn_of_rounding(array, dtype)
    array = array[:, None] if array.ndim == 1 else array
    last_seen: Any = array.shape[-2] + extra_steps
    if not extra_steps and (inputs is not None or times is not None):
        last_seen = _last_true((array == array).any(-1), -1)
    array = jnp.asarray(ys if isinstance(ys, jax.Array) and ys.ndim > 1 else array, dtype)
    if extra_steps:
        widths = [*[(0, 0)] * (array.ndim - 2), (0, extra_steps), (0, 0)]
        array = jnp.pad(array, widths, constant_values=np.nan)
    batch = len(array) if array.ndim == 3 else None
    return _series([model], array, array.shape[-2], batch, dtype, inputs, times, last_seen)


def empty_series(
    models: Sequence[AbstractModel], steps: int, runs: int | None, inputs: Any, times: Any
) -> Series:
    """The arguments of a verb that makes its own observations, from the first of `models`."""
    return _series(models, None, steps, runs, models[0].dtype, inputs, times, steps)


def check_observations(name: str, array: np.ndarray) -> None:
    if np.isinf(array).any():
        where = first_index(np.isinf(array))
        raise ValueError(
            f"`{name}` must be finite, but {entry(name, where)} is infinite; NaN marks a "
            "missing value"
        )


def _warn_of_rounding(ys: np.ndarray, dtype: np.dtype) -> None:
    if dtype != np.float32 or ys.dtype == np.float32:
        return
    exact = np.asarray(ys[:, None] if ys.ndim == 1 else ys, float)
    changes = np.abs(np.diff(exact, axis=-2)).reshape(-1, exact.shape[-1])
    with np.errstate(over="ignore"):
        lost = np.nan_to_num(np.abs(exact - exact.astype(dtype))).reshape(-1, exact.shape[-1])
    typical = np.nansum(changes, 0) / np.maximum(np.sum(changes > 0, 0), 1)
    if np.any((typical > 0) & (lost.max(0) > 0.01 * typical)):
        warnings.warn(
            f"float32 rounds `ys` by up to {lost.max():.2g}, which blurs its changes from step to "
            f"step: subtract an origin from it, or {_FLOAT64}",
            PrecisionWarning,
            stacklevel=4,
        )


def _series(
    models: Sequence[AbstractModel],
    ys: Any,
    length: int,
    batch: int | None,
    dtype: np.dtype,
    inputs: Any,
    times: Any,
    last_seen: Any,
) -> Series:
    for model in models:
        for name, stack in model.stacks().items():
            if stack.shape[0] != length:
                raise ValueError(
                    f"`{name}` is a stack, so it needs a row for each of the {length} steps; it "
                    f"has shape {stack.shape}"
                )
    flags: list[bool] = []

    def column(name: str, value: Any) -> Any:
        array = numbers_of(name, value)
        # With as many sequences as steps, a matrix of inputs is taken to be shared.
        ambiguous = name != "times" and array.ndim == 2 and batch == length
        flags.append(array.shape[:2] == (batch, length) and not ambiguous)
        if not flags[-1] and (array.shape[:1] != (length,) or (name == "times" and array.ndim > 1)):
            both = "" if batch is None else f", or begin with ({batch}, {length}) for the batch"
            raise ValueError(
                f"`{name}` must have a row for each of the {length} steps{both}; got shape "
                f"{array.shape}"
            )
        return _without_padding(name, array, flags[-1], last_seen)

    def convert(array: Any) -> Array:
        return jnp.asarray(array, dtype if jnp.issubdtype(array.dtype, jnp.floating) else None)

    u: Any
    if isinstance(inputs, dict):
        u = {name: convert(column(f"inputs[{name!r}]", inputs[name])) for name in sorted(inputs)}
    else:
        u = None if inputs is None else convert(column("inputs", inputs))
    t = gaps = None
    if times is not None:
        t = column("times", in_seconds(times))
        gaps = _gaps(t)
        flags.append(flags[-1])
    rows = Rows(u, *(None if v is None else jnp.asarray(v, dtype) for v in (t, gaps)))
    series = Series(ys, rows, length, dtype, batch, tuple(flags))
    if inputs is not None or times is not None:
        _warn_of_unread(models, series, t, gaps)
    return series


def in_seconds(times: Any) -> Any:
    """Dates and durations as seconds since the first; numbers as they are."""
    if is_traced(times):
        return times
    if str(getattr(times, "dtype", "")).startswith("period"):
        times = getattr(times, "dt", times).to_timestamp()
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        times = getattr(times, "dt", times).tz_convert(None)
    array = np.asarray(getattr(times, "values", times))
    if array.dtype == object and array.size and isinstance(array.flat[0], datetime.date):
        import pandas

        array = (
            pandas.to_datetime(array.ravel(), utc=True).tz_convert(None).values.reshape(array.shape)
        )
    if array.dtype.kind not in "Mm" or array.size == 0:
        return times
    return (array - array.flat[0]) / np.timedelta64(1, "s")


def _last_true(flags: Any, axis: int) -> Any:
    """The index of the last true entry along an axis, which is kept; -1 if there is none."""
    xp: Any = jnp if is_traced(flags) else np
    return xp.max(xp.where(flags, _positions(flags, axis), -1), axis, keepdims=True)


def _positions(array: Any, axis: int) -> np.ndarray:
    shape = [-1 if other == axis % array.ndim else 1 for other in range(array.ndim)]
    return np.arange(array.shape[axis], dtype=np.int32).reshape(shape)


def _without_padding(name: str, array: Any, batched: bool, last_seen: Any) -> Any:
    """`array` with NaN after a sequence's last observation replaced by the last value given."""
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    if not is_traced(array) and np.isfinite(array).all():
        return array
    xp: Any = jnp if is_traced((array, last_seen)) else np
    missing, axis = xp.isnan(array), int(batched)
    last_seen = xp.reshape(
        last_seen if batched else xp.max(last_seen), (-1,) + (1,) * (array.ndim - 1)
    )
    padding = missing & (_positions(array, axis) > last_seen)
    if xp is np and not (np.isfinite(array) | padding).all():
        where = first_index(~(np.isfinite(array) | padding))
        raise ValueError(
            f"`{name}` must be finite up to the last observation, but {entry(name, where)} is "
            f"{array[where]}"
        )
    last_given = xp.maximum(_last_true(~missing, axis), 0)
    return xp.where(
        padding, xp.take_along_axis(xp.where(padding, 0, array), last_given, axis), array
    )


def _gaps(times: Any) -> Any:
    """Differences, taken before any rounding to float32."""
    if is_traced(times):
        return jnp.diff(times, prepend=times[..., :1])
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


@eqx.filter_jit
def _fields_read(model: AbstractModel, series: Series) -> frozenset[str]:
    """Which of `u`, `t` and `gaps` the model's functions use."""
    model = model.resolved(series.dtype)
    leaves, tree = jax.tree.flatten(series.rows)
    row = jax.tree.unflatten(
        tree, [x[0, 0] if b else x[0] for x, b in zip(leaves, series.batched_rows, strict=True)]
    )

    def use(row: Rows) -> Any:
        step, x = moment(model, jnp.int32(1), row).step, model.prior()[0]
        normals = jnp.ones(model.normals_per_move(step), series.dtype)
        return (
            model.draw_move(x, step, normals),
            model.observe(x, step),
            model.observation_noise(step),
        )

    jaxpr = jax.make_jaxpr(use)(row).jaxpr
    needed = set(map(id, jaxpr.outvars))
    for eqn in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
    read = jax.tree.unflatten(tree, [id(var) in needed for var in jaxpr.invars])
    return frozenset(name for name, flags in read._asdict().items() if any(jax.tree.leaves(flags)))


def _warn_of_unread(models: Sequence[AbstractModel], series: Series, t: Any, gaps: Any) -> None:
    shapes = Series(
        None, series.rows, series.length, series.dtype, series.batch, series.batched_rows
    )
    read = frozenset[str]().union(*(_fields_read(model, shapes) for model in models))
    if series.rows.u is not None and "u" not in read:
        message = "`inputs` has no effect: the model has no B or D, and nothing in it reads step.u"
        warnings.warn(message, stacklevel=5)
    if t is None or is_traced(t) or not (gaps > 0).any():
        return
    spacings = gaps[gaps > 0]
    varies = any(model.stacks() for model in models)
    if not (read & {"t", "gaps"} or varies) and spacings.max() > 1.5 * spacings.min():
        message = (
            "`times` is uneven, but has no effect: make the model's matrices functions of step.dt"
        )
        warnings.warn(message, stacklevel=5)
    rounding = np.abs(t - t.astype(series.dtype)).max()
    if "t" in read and rounding > 0.01 * np.median(spacings):
        message = (
            f"float32 rounds step.t by up to {rounding:.2g} (step.dt is exact): subtract the "
            f"first time from `times`, or {_FLOAT64}"
        )
        warnings.warn(message, PrecisionWarning, stacklevel=5)
