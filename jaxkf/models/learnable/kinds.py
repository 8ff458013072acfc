"""Marks for the values that `fit` and `tune` may move."""

import abc
import sys
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...linalg import diagonal_matrix, matmul, mirror
from ..checks import is_traced
from ..modules import with_fields

T = TypeVar("T")
MARK_IN_PARAMS = (
    "To learn part of a matrix, put the mark in `params` and make the matrix a function of `step`"
)


class Learnable(eqx.Module):
    """A marked value. Optimisers move `raw`, which is unconstrained and free of units.

    Marks with the same `tie` are one value that stands in several places.
    """

    raw: Array
    tie: str | None = eqx.field(static=True, default=None, kw_only=True)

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

    @property
    def tied_value(self) -> Any:
        """What it shares with its ties, and not with their copies from before or after a fit."""
        if self.tie is None or is_traced(self):
            return None
        return self.tie, *(np.asarray(array).tobytes() for array in jax.tree.leaves(self))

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


def _computed(formula: Callable[..., Any], first: Any, *fixed: Any) -> Any:
    """`formula(namespace, first, *fixed)`, with no derivative by the `fixed` arrays.

    Unless one is traced it is NumPy's work, since each of JAX's operations would compile first.
    """
    if is_traced((first, fixed)):
        return formula(jnp, first, *lax.stop_gradient(fixed))
    with np.errstate(over="ignore"):
        return jax.device_put(formula(np, *map(np.asarray, (first, *fixed))))


class Free(Learnable):
    scale: Array

    @property
    def value(self) -> Array:
        return _computed(lambda _, raw, scale: raw * scale, self.raw, self.scale)

    def slopes(self) -> np.ndarray:
        return np.diag(np.asarray(self.scale, float).ravel())


def _reach(start: Array) -> float:
    return 0.99 * float(np.log(jnp.finfo(start.dtype).max))


def _floor(start: Array) -> np.ndarray:
    tiny = float(jnp.finfo(start.dtype).tiny)
    return np.maximum(
        np.log(tiny) - np.log(np.where(np.asarray(start) > 0, start, 1.0)), -_reach(start)
    )


def _scaled(xp: Any, exponent: Any, start: Any) -> Any:
    """`start * exp(exponent)`, kept within the normal floats; a zero stays zero."""
    limits, reach = jnp.finfo(start.dtype), _reach(start)
    value = xp.clip(start * xp.exp(xp.clip(exponent, -reach, reach)), limits.tiny, limits.max)
    return xp.where(start > 0, value, 0)


def _on_diagonal(xp: Any, exponent: Any, start: Any) -> Any:
    variances = _scaled(xp, exponent, start)
    return (
        np.eye(len(start), dtype=start.dtype) * variances
        if xp is np
        else diagonal_matrix(variances)
    )


def _between(xp: Any, raw: Any, low: Any, high: Any) -> Any:
    share = 1 / (1 + np.exp(-raw)) if xp is np else jax.nn.sigmoid(raw)
    return xp.clip(low + (high - low) * share, low, high)


def _from_factor(xp: Any, raw: Any, start: Any) -> Any:
    size = len(start)
    # Each entry's place among a zero, a one and the entries below the diagonal.
    places = np.eye(size, dtype=int)
    places[np.tril_indices(size, -1)] = 2 + np.arange(len(raw) - size)
    unit = xp.concatenate([np.array([0, 1], raw.dtype), raw[size:]])[places]
    root = xp.sqrt(xp.where(start > 0, _scaled(xp, raw[:size], start), 1))
    root = xp.where(start > 0, root, 0)[:, None] * unit
    if xp is np:
        return np.where(np.tri(size, dtype=bool), product := root @ root.T, product.T)
    return mirror(matmul(root, root.T))


class Positive(Learnable):
    start: Array

    @property
    def value(self) -> Array:
        return _computed(_scaled, self.raw, self.start)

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
        return _computed(_scaled, self.raw, self.start)

    @property
    def value(self) -> Array:
        return _computed(_on_diagonal, self.raw, self.start)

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
        return _computed(_between, self.raw, self.low, self.high)


class Covariance(Learnable):
    """D U Uᵀ D. `raw` holds the logarithms of D² / `start`, then what U has below its diagonal."""

    start: Float[Array, " n"]

    @property
    def value(self) -> Array:
        return _computed(_from_factor, self.raw, self.start)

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


def is_flax(node: Any, kind: str) -> bool:
    """Whether it is an instance of that class of Flax NNX."""
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, getattr(nnx, kind))


def values(tree: T) -> T:
    """The same tree with every marked value replaced by a plain array."""
    shared: dict[Any, Any] = {}

    def plain(node: Any) -> Any:
        if not is_flax(node, "Param"):
            return node.value if is_learnable(node) else node
        # Flax ties weights by holding one `Param` in several places.
        new = jax.tree.map(plain, node, is_leaf=is_learnable)
        key = tuple(mark.tied_value for mark in marks(node))
        return shared.setdefault(key, new) if key and all(key) else new

    return jax.tree.map(plain, tree, is_leaf=lambda x: is_learnable(x) or is_flax(x, "Param"))


def resolved(tree: T, dtype: Any) -> T:
    """`values(tree)` with all its float arrays in `dtype`."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, values(tree)
    )


def marks(tree: Any) -> list[Learnable]:
    """In order. Of those that are tied, only the first."""
    found: dict[Any, Learnable] = {}
    for i, node in enumerate(filter(is_learnable, jax.tree.leaves(tree, is_leaf=is_learnable))):
        found.setdefault(node.tie or i, node)
    return list(found.values())


def raws(tree: Any) -> list[Array]:
    """What an optimiser moves: the unconstrained array of every mark in `tree`, in order."""
    return [mark.raw for mark in marks(tree)]


def with_raws(tree: T, new: list[Array]) -> T:
    """`tree` with `new` in place of `raws(tree)`."""
    remaining = iter(new)
    ties: dict[str | None, Learnable] = {}

    def replace(node: Any) -> Any:
        if not is_learnable(node):
            return node
        if node.tie is None or node.tie not in ties:
            ties[node.tie] = with_fields(node, raw=next(remaining))
        return ties[node.tie]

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
