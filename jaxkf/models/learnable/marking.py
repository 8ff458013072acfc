"""Checking a starting value, and marking it as learnable.

Unless a value is traced this is NumPy's work, since each of JAX's operations would compile first.
"""

import os
import weakref
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...linalg import ldl
from ..checks import check_covariance, finite_numbers, float_dtype, is_traced
from .kinds import (
    Bounded,
    Covariance,
    Diagonal,
    Free,
    Learnable,
    Positive,
    is_flax,
    is_learnable,
    marks,
    values,
)
from .ties import tied

_ldl = jax.jit(ldl)
# Each Flax `Param` that has live marks, by its id, and weak references to their arrays.
_PARAMS: dict[int, tuple[Any, list[Any]]] = {}


def _namespace(*arrays: Any) -> Any:
    return jnp if is_traced(arrays) else np


def _in_jax(*arrays: Any) -> Any:
    # A copy, or JAX might share its memory with the user's array.
    return [array if is_traced(array) else jax.device_put(np.array(array)) for array in arrays]


def power_of_two(sizes: Any) -> Any:
    """The largest that is at most each size. As a scale it leaves a value exact."""
    xp = _namespace(sizes)
    sizes = xp.asarray(sizes)
    return xp.ldexp(xp.ones_like(sizes), xp.frexp(sizes)[1] - 1)


def _is_container(x: Any) -> bool:
    """Whether `x` is a pytree other than the lists and tuples that spell an array."""
    if x is None or is_learnable(x) or isinstance(x, list | tuple):
        return False
    return not jax.tree_util.all_leaves([x])


def _as_before(param: Any, marked: Any) -> Any:
    """The marked copy of a Flax `Param`, with the arrays of an earlier one that is equal.

    So a `Param` is one value, also if two modules share it and are marked one by one.
    """
    arrays, structure = jax.tree.flatten(marked)
    if is_traced(arrays):
        return marked
    key = id(param)
    earlier = [reference() for reference in _PARAMS.get(key, (param, []))[1]]
    if len(earlier) == len(arrays) and all(map(np.array_equal, earlier, arrays)):
        return jax.tree.unflatten(structure, earlier)
    # Holding the `Param` keeps its id from being given to another.
    _PARAMS[key] = param, [weakref.ref(x, lambda _: _PARAMS.pop(key, None)) for x in arrays]
    return marked


def _start(name: str, value: Any) -> Any:
    """A float array, which is NumPy's unless it is traced."""
    value = values(value)
    if callable(value) or _is_container(value):
        raise TypeError(
            f"`{name}` must be a number or an array, got a {type(value).__name__}. Only learn.free "
            "marks a whole module, which must be a pytree, as Equinox's and Flax NNX's are"
        )
    numbers = finite_numbers(name, value)
    return _namespace(numbers).asarray(numbers, float_dtype(value))


def _like(start: Any, name: str, value: Any) -> Any:
    """A setting of a mark, on which its starting value does not depend."""
    value = _start(name, value).astype(start.dtype)
    value = jax.lax.stop_gradient(value) if is_traced(value) else value
    return _namespace(value).broadcast_to(value, start.shape)


def _exponents(start: Any) -> Any:
    """Zeros. Only `raw` has a derivative, so they carry that of a traced `start`."""
    if not is_traced(start):
        return np.zeros(start.shape, start.dtype)
    start = jnp.where(start > 0, start, 1)
    return jnp.log1p((start - jax.lax.stop_gradient(start)) / jax.lax.stop_gradient(start))


def _require(holds: Array, message: str, got: Any) -> None:
    if not is_traced(holds) and not np.all(holds):
        raise ValueError(f"{message}, got {got}")


def _typical_size(start: Any) -> Any:
    """The root mean square, or 1 if its square is below the normal floats."""
    with np.errstate(over="ignore"):
        squares = start * start
    # Saved raw values are in units of this scale. NumPy's sum could round it to another power of 2.
    square = squares.reshape(()) if start.size == 1 else jnp.mean(squares)
    xp = _namespace(square)
    square = xp.asarray(square)
    return xp.sqrt(xp.where(square >= np.finfo(start.dtype).tiny, square, 1))


def free(x: Any, *, scale: Any = None) -> Any:
    """Mark a value that may take any sign.

    Args:
        x: The starting value. Given a dict, an Equinox module or another pytree, every float array
            in it is marked, and every Python number in a dict. Of a Flax NNX module only the
            `Param`s are, and one that stands in several places stays one value.
        scale: The size of a notable change, in which optimisers take their steps. By default
            about the root mean square of `x`, or 1 if that is zero.
    """
    if _is_container(x):

        def mark(leaf: Any) -> Any:
            if is_flax(leaf, "Param") and not marks(leaf):
                marked = jax.tree.map(mark, leaf)
                return _as_before(leaf, marked) if marks(marked) else leaf
            wanted = eqx.is_inexact_array(leaf) or (
                isinstance(x, dict) and type(leaf) in (int, float)
            )
            return free(leaf, scale=scale) if wanted else leaf

        whole = jax.tree.map(mark, x, is_leaf=lambda n: is_learnable(n) or is_flax(n, "Variable"))
        # The prefix tells its ties from those of a twin, built from the same seed.
        return tied(whole, os.urandom(8).hex())
    start = _start("x", x)
    if scale is None:
        scale = power_of_two(_typical_size(start))
    scale = _like(start, "scale", scale)
    _require(scale > 0, "`scale` must be positive", scale)
    return Free(*_in_jax(start / scale, scale))


def positive(x: Any) -> Learnable:
    """Mark a value that stays above zero, such as a variance."""
    start = _start("x", x)
    _require(start > 0, "learn.positive needs a starting value above zero", start)
    return Positive(*_in_jax(_exponents(start), start))


def bounded(x: Any, low: Any, high: Any) -> Learnable:
    """Mark a value that stays between finite `low` and `high`."""
    start = _start("x", x)
    low, high = _like(start, "low", low), _like(start, "high", high)
    message = f"learn.bounded needs a starting value strictly between {low} and {high}"
    _require((low < start) & (start < high), message, start)
    xp = _namespace(start, low, high)
    return Bounded(*_in_jax(xp.log(start - low) - xp.log(high - start), low, high))


def diagonal(variances: Any) -> Learnable:
    """Mark a diagonal covariance by its variances. One that starts at zero stays there."""
    start = _start("variances", variances)
    if start.ndim != 1:
        raise ValueError(f"`variances` must be a vector, got shape {start.shape}")
    _require(start >= 0, "`variances` must not be negative", start)
    _require((start > 0).any(), "learn.diagonal needs a variance above zero", start)
    return Diagonal(*_in_jax(_exponents(start), start))


def covariance(P: Any) -> Learnable:
    """Mark a full covariance. It must be positive definite but for zero rows, which stay zero."""
    start = _start("P", P)
    start = _namespace(start).atleast_2d(start)
    if start.shape != (len(start), len(start)):
        raise ValueError(f"`P` must be a square matrix, got shape {np.shape(P)}")
    check_covariance("P", start)
    empty = start.diagonal() == 0
    factor = _ldl(start + np.eye(len(start), dtype=start.dtype) * empty[None, :])
    xp = _namespace(factor)
    unit, pivots = map(xp.asarray, factor)
    message = "learn.covariance needs `P` to be positive definite, apart from rows of zeros"
    _require((pivots > 0) & ~empty.all(), message, start)
    roots = xp.sqrt(pivots)
    unit = unit * roots[None, :] / roots[:, None]
    raw = xp.concatenate([_exponents(pivots), unit[np.tril_indices(len(start), -1)]])
    return Covariance(*_in_jax(raw, xp.where(empty, 0, pivots)))
