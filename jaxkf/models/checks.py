"""Checks of users' arguments, made on the host wherever the values are concrete."""

import datetime
import inspect
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.calls.float64 import exact

DATES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether a program is being traced, as under `jit`. Under `grad` or `vmap` alone none is."""
    return is_traced(jax.device_put(0))


def _unmasked(value: Any) -> Any:
    """NumPy would drop the masks of arrays within a list."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, list | tuple) and any(
        issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, value))
    ):
        return list(map(_unmasked, value))
    return value


def _dates_in(value: Any, array: np.ndarray) -> str | None:
    """Where there are dates or durations, which would be turned into counts of some small unit."""
    if array.dtype.kind not in "MmO":
        return None
    for column, kind in value.dtypes.items() if hasattr(value, "columns") else ():
        if kind.kind in "MmO" and _dates_in(None, np.asarray(value[column])):
            return f"its column {column!r}"
    kinds = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
    return "it" if any(issubclass(kind, DATES) for kind in kinds) else None


def numbers_of(name: str, value: Any) -> Any:
    """`value` as an array of real numbers: NumPy's unless it is traced. Masked entries are NaN."""
    if isinstance(value, jax.core.Tracer):
        return value
    try:
        value = _unmasked(value)
        array = np.asarray(exact(value))
        dates = _dates_in(value, array)
        if array.dtype == object and value is not None and not dates:
            nullable = hasattr(value, "to_numpy")
            array = value.to_numpy(float, na_value=np.nan) if nullable else array.astype(float)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of numbers: {error}") from None
    if dates:
        raise TypeError(
            f"`{name}` must hold real numbers, but {dates} has dates or durations: give them as "
            "`times`, or turn them into numbers in the unit that you mean"
        )
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"`{name}` must hold real numbers, got {_describe(value, array)}")
    return array


def _describe(value: Any, array: np.ndarray) -> str:
    return f"an array of {array.dtype}" if array.ndim else repr(value)


def finite_numbers(name: str, value: Any) -> Any:
    array = numbers_of(name, value)
    if not is_traced(array) and not np.isfinite(array).all():
        where = first_index(~np.isfinite(array))
        raise ValueError(f"`{name}` must be finite, but {entry(name, where)} is {array[where]}")
    return array


def first_index(flags: np.ndarray) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(flags), flags.shape))


def entry(name: str, where: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, where))}]" if where else name


def float_dtype(*values: Any) -> np.dtype:
    """The widest float type that the values declare; Python numbers and lists declare none."""
    declared = [
        value.dtype
        for value in jax.tree.leaves(values)
        if eqx.is_inexact_array(value) and not getattr(value, "weak_type", False)
    ]
    widest = max((dtype.itemsize for dtype in declared), default=8)
    return jax.dtypes.canonicalize_dtype(np.float64 if widest >= 8 else np.float32)


def check_covariance(name: str, value: Any) -> None:
    """Refuse a concrete variance, covariance or stack of them that is not one."""
    if is_traced(value):
        return
    # Loose enough for a matrix that was computed in float32, and relative to each variance.
    tolerance = 1e-5
    matrix = np.asarray(value, float)
    variances = matrix if matrix.ndim < 2 else np.diagonal(matrix, axis1=-2, axis2=-1)
    if (variances < 0).any():
        where = first_index(variances < 0)
        place = entry(name, where if matrix.ndim < 2 else (*where, where[-1]))
        raise ValueError(
            f"`{name}` must be positive semidefinite, but {place} is a negative variance: "
            f"{variances[where]:g}"
        )
    if matrix.ndim < 2 or np.count_nonzero(matrix) == np.count_nonzero(variances):
        return
    scale = np.sqrt(variances[..., :, None]) * np.sqrt(variances[..., None, :])
    uneven = np.abs(matrix - matrix.swapaxes(-1, -2)) > tolerance * scale
    if uneven.any():
        where = first_index(uneven)
        across = (*where[:-2], where[-1], where[-2])
        raise ValueError(
            f"`{name}` must be symmetric, but {entry(name, where)} is {matrix[where]:g} and "
            f"{entry(name, across)} is {matrix[across]:g}"
        )
    correlations = np.divide(matrix, scale, out=2 * np.sign(matrix), where=scale > 0)
    indefinite = np.linalg.eigvalsh(correlations)[..., 0] < -tolerance
    if indefinite.any():
        where = first_index(indefinite)
        raise ValueError(
            f"`{name}` must be positive semidefinite, but {entry(name, where)} is indefinite: it "
            f"has the eigenvalue {np.linalg.eigvalsh(matrix[where])[0]:g}"
        )


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, got {value}")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_key(key: Any, needed_by: str) -> jax.Array:
    """A single typed random key, from one of either style."""
    cure = "pass key=jax.random.key(0)"
    if key is None:
        raise ValueError(f"{needed_by} draws random numbers and needs a `key`: {cure}")
    if eqx.is_array(key) and key.dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if not (eqx.is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0):
        raise TypeError(f"`key` must be one JAX random key, got {key!r}: {cure}")
    return key


def check_function(name: str, function: Any, arguments: tuple[str, ...] = ("x", "step")) -> Any:
    """Refuse anything that cannot be called with these arguments."""
    listed = f"({', '.join(arguments)})" if len(arguments) > 1 else f"`{arguments[0]}` alone"
    expected = f"`{name}` must be a function of {listed}"
    if not callable(function):
        raise TypeError(f"{expected}, got {type(function).__name__}")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return function
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(f"{expected}, but it takes {signature}") from None
    return function


def binds(function: Any, count: int) -> bool:
    """Whether `function` can be called with this many arguments."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True
