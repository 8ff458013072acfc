"""Marks for the values that `fit` and `tune` may move."""

import abc
import copy
import sys
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..linalg import diagonal_matrix, ldl, matmul, mirror
from .checks import check_covariance, finite_numbers, float_dtype, is_traced, numbers_of

T = TypeVar("T")
MARK_IN_PARAMS = (
    "To learn part of a matrix, put the mark in `params` and make the matrix a function of `step`"
)


class Learnable(eqx.Module):
    """A marked value. Optimisers move `raw`, which is unconstrained and free of units."""

    raw: Array

    @property
    @abc.abstractmethod
    def value(self) -> Array:
        """The value as a plain array."""

    @property
    def floor(self) -> np.ndarray:
        """For entries of `raw` that are logarithms, where the value stops shrinking; else -inf."""
        return np.full(self.raw.shape, -np.inf)

    @property
    def moves(self) -> np.ndarray:
        """Which entries of `raw` do anything: a variance that starts at zero stays there."""
        return np.ones(self.raw.shape, bool)

    def slopes(self) -> np.ndarray:
        """The derivative of the flattened value by the flattened `raw`."""
        return np.asarray(_jacobian(self), float).reshape(-1, self.raw.size)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.raw.shape

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.value, dtype)

    # NumPy would otherwise compute with the value, and the mark would be lost in silence.
    __array_priority__ = 100

    def _refuse(self, other: Any) -> NoReturn:
        raise TypeError(
            f"a learnable value takes no arithmetic (its `.value` does). {MARK_IN_PARAMS}"
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = _refuse
    __truediv__ = __rtruediv__ = __matmul__ = __rmatmul__ = _refuse

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if not eqx.is_array(self.raw):  # Flax prints a module with stand-ins for its arrays
            return eqx.tree_pformat(self)
        shown = self.value if is_traced(self) else np.array2string(np.asarray(self), separator=", ")
        return f"learn.{type(self).__name__.lower()}({shown})"


@eqx.filter_jit
def _jacobian(mark: Learnable) -> Array:
    return jax.jacfwd(lambda raw: eqx.tree_at(lambda m: m.raw, mark, raw).value)(mark.raw)


class Free(Learnable):
    scale: Array

    @property
    def value(self) -> Array:
        return self.raw * lax.stop_gradient(self.scale)

    def slopes(self) -> np.ndarray:
        return np.diag(np.asarray(self.scale, float).ravel())


def _reach(start: Array) -> float:
    return 0.99 * float(np.log(jnp.finfo(start.dtype).max))


def _floor(start: Array) -> np.ndarray:
    tiny = float(jnp.finfo(start.dtype).tiny)
    return np.maximum(
        np.log(tiny) - np.log(np.where(np.asarray(start) > 0, start, 1.0)), -_reach(start)
    )


def _scaled(start: Array, exponent: Array) -> Array:
    """`start * exp(exponent)`, kept within the normal floats; a zero stays zero."""
    # Outside a trace each of JAX's operations would compile first.
    on_host = not is_traced((start, exponent))
    xp: Any = np if on_host else jnp
    limits, reach = jnp.finfo(start.dtype), _reach(start)
    start, exponent = (
        xp.asarray(start if on_host else lax.stop_gradient(start)),
        xp.asarray(exponent),
    )
    with np.errstate(over="ignore"):
        value = xp.clip(start * xp.exp(xp.clip(exponent, -reach, reach)), limits.tiny, limits.max)
    value = xp.where(start > 0, value, 0)
    return jax.device_put(value) if on_host else value


class Positive(Learnable):
    start: Array

    @property
    def value(self) -> Array:
        return _scaled(self.start, self.raw)

    @property
    def floor(self) -> np.ndarray:
        return _floor(self.start)

    @property
    def moves(self) -> np.ndarray:
        return np.asarray(self.start) > 0

    def slopes(self) -> np.ndarray:
        return np.diag(np.asarray(self, float).ravel())


class Diagonal(Positive):
    @property
    def variances(self) -> Array:
        return _scaled(self.start, self.raw)

    @property
    def value(self) -> Array:
        return diagonal_matrix(self.variances)

    def slopes(self) -> np.ndarray:
        value = np.asarray(self, float)
        return (value[:, :, None] * np.eye(len(value))[:, None, :]).reshape(-1, len(value))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.raw), len(self.raw))


class Bounded(Learnable):
    low: Array
    high: Array

    @property
    def value(self) -> Array:
        low, high = lax.stop_gradient((self.low, self.high))
        return jnp.clip(low + (high - low) * jax.nn.sigmoid(self.raw), low, high)


class Covariance(Learnable):
    """D U Uᵀ D. `raw` holds the logarithms of D² / `start`, then what U has below its diagonal."""

    start: Float[Array, " n"]

    @property
    def value(self) -> Array:
        size = len(self.start)
        unit = (
            jnp.eye(size, dtype=self.raw.dtype).at[np.tril_indices(size, -1)].set(self.raw[size:])
        )
        root = jnp.sqrt(jnp.where(self.start > 0, _scaled(self.start, self.raw[:size]), 1))
        root = jnp.where(self.start > 0, root, 0)[:, None] * unit
        return mirror(matmul(root, root.T))

    @property
    def floor(self) -> np.ndarray:
        return np.append(_floor(self.start), super().floor[len(self.start) :])

    @property
    def moves(self) -> np.ndarray:
        used = np.asarray(self.start) > 0
        return np.append(used, np.outer(used, used)[np.tril_indices(len(used), -1)])

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.start), len(self.start))


def is_learnable(node: Any) -> bool:
    return isinstance(node, Learnable)


def _is_container(x: Any) -> bool:
    """Whether `x` is a pytree other than the lists and tuples that spell an array."""
    if x is None or is_learnable(x) or isinstance(x, list | tuple):
        return False
    return not jax.tree_util.all_leaves([x])


def _is_flax_state(node: Any) -> bool:
    """Whether it is a variable of Flax NNX that is not trained, such as a running mean."""
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param)


def _start(name: str, value: Any) -> Array:
    value = values(value)
    if callable(value) or _is_container(value):
        raise TypeError(
            f"`{name}` must be a number or an array, got a {type(value).__name__}. Only learn.free "
            "marks a whole module, which must be a pytree, as Equinox's and Flax NNX's are"
        )
    return jnp.asarray(finite_numbers(name, value), float_dtype(value))


def _require(holds: Array, message: str, got: Any) -> None:
    if not is_traced(holds) and not np.all(holds):
        raise ValueError(f"{message}, got {got}")


def free(x: Any, *, scale: Any = None) -> Any:
    """Mark a value that may take any sign.

    Args:
        x: The starting value. Given a dict, an Equinox module or another pytree, every float array
            in it is marked, and every Python number in a dict. Of a Flax NNX module only the
            `Param`s are.
        scale: The size of a notable change, in which optimisers take their steps. By default
            about the root mean square of `x`, or 1 if that is zero.
    """
    if _is_container(x):

        def mark(leaf: Any) -> Any:
            wanted = eqx.is_inexact_array(leaf) or (
                isinstance(x, dict) and type(leaf) in (int, float)
            )
            return free(leaf, scale=scale) if wanted else leaf

        return jax.tree.map(
            mark, x, is_leaf=lambda node: is_learnable(node) or _is_flax_state(node)
        )
    start = _start("x", x)
    if scale is None:
        size = jnp.sqrt(jnp.mean(start**2))
        # A power of two leaves the starting value exact.
        scale = jnp.ldexp(jnp.ones_like(size), jnp.frexp(jnp.where(size > 0, size, 1))[1] - 1)
    scale = jnp.broadcast_to(_start("scale", scale).astype(start.dtype), start.shape)
    _require(scale > 0, "`scale` must be positive", scale)
    return Free(start / scale, scale)


def positive(x: Any) -> Learnable:
    """Mark a value that stays above zero, such as a variance."""
    start = _start("x", x)
    _require(numbers_of("x", start) > 0, "learn.positive needs a starting value above zero", start)
    return Positive(jax.device_put(np.zeros(start.shape, start.dtype)), start)


def bounded(x: Any, low: Any, high: Any) -> Learnable:
    """Mark a value that stays between finite `low` and `high`."""
    start = _start("x", x)
    low, high = (
        jnp.broadcast_to(_start(name, bound).astype(start.dtype), start.shape)
        for name, bound in (("low", low), ("high", high))
    )
    message = f"learn.bounded needs a starting value strictly between {low} and {high}"
    _require((low < start) & (start < high), message, start)
    return Bounded(jnp.log(start - low) - jnp.log(high - start), low, high)


def diagonal(variances: Any) -> Learnable:
    """Mark a diagonal covariance by its variances. One that starts at zero stays there."""
    start = _start("variances", variances)
    if start.ndim != 1:
        raise ValueError(f"`variances` must be a vector, got shape {start.shape}")
    _require(start >= 0, "`variances` must not be negative", start)
    _require(jnp.any(start > 0), "learn.diagonal needs a variance above zero", start)
    return Diagonal(jnp.zeros_like(start), start)


def covariance(P: Any) -> Learnable:
    """Mark a full covariance. It must be positive definite but for zero rows, which stay zero."""
    start = jnp.atleast_2d(_start("P", P))
    if start.shape != (len(start), len(start)):
        raise ValueError(f"`P` must be a square matrix, got shape {np.shape(P)}")
    check_covariance("P", start)
    empty = jnp.diagonal(start) == 0
    factor = ldl(start + diagonal_matrix(empty.astype(start.dtype)))
    message = "learn.covariance needs `P` to be positive definite, apart from rows of zeros"
    _require((factor.pivots > 0) & ~jnp.all(empty), message, start)
    unit = factor.root() / jnp.sqrt(factor.pivots)[:, None]
    raw = jnp.concatenate([jnp.zeros_like(factor.pivots), unit[np.tril_indices(len(start), -1)]])
    return Covariance(raw, jnp.where(empty, 0, factor.pivots))


def values(tree: T) -> T:
    """The same tree with every marked value replaced by a plain array."""
    return jax.tree.map(lambda x: x.value if is_learnable(x) else x, tree, is_leaf=is_learnable)


def resolved(tree: T, dtype: Any) -> T:
    """`values(tree)` with all its float arrays in `dtype`."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, values(tree)
    )


def marks(tree: Any) -> list[Learnable]:
    return [leaf for leaf in jax.tree.leaves(tree, is_leaf=is_learnable) if is_learnable(leaf)]


def raws(tree: Any) -> list[Array]:
    """What an optimiser moves: the unconstrained array of every mark in `tree`, in order."""
    return [mark.raw for mark in marks(tree)]


def with_raws(tree: T, new: list[Array]) -> T:
    """`tree` with `new` in place of `raws(tree)`."""
    remaining = iter(new)

    def replace(node: Any) -> Any:
        if is_learnable(node):
            node = copy.copy(node)  # several times quicker than `eqx.tree_at`
            object.__setattr__(node, "raw", next(remaining))
        return node

    return jax.tree.map(replace, tree, is_leaf=is_learnable)


def with_flat_raws(tree: T, vector: Any) -> T:
    """`tree` with the raw arrays of its marks taken from `vector`."""
    old = raws(tree)
    ends = np.cumsum([0, *(raw.size for raw in old)])
    new = [
        vector[start:end].reshape(raw.shape).astype(raw.dtype)
        for raw, start, end in zip(old, ends, ends[1:], strict=False)
    ]
    return with_raws(tree, jax.device_put(new) if isinstance(vector, np.ndarray) else new)
