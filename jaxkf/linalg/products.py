"""Products and solves that suit the size of their operands."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..compiler.intrinsics import intrinsic
from .custom_derivative import with_derivative

# Up to these sizes, elementwise code that XLA can fuse beats a call into BLAS or LAPACK.
SMALL_PRODUCT = 8**3
SMALL_SYSTEM = 8


def _product(a: Array, b: Array) -> Array:
    rows, columns = a.shape[:-1], b.shape[1:]
    if a.size * (b.size // max(len(b), 1)) > SMALL_PRODUCT:
        # On a GPU the default precision would round float32 factors to ten bits.
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    shape = (*rows, len(b), *columns)
    left = lax.broadcast_in_dim(a, shape, range(a.ndim))
    right = lax.broadcast_in_dim(b, shape, range(len(rows), len(shape)))
    terms = lax.mul(left, right) if left.dtype == right.dtype else left * right
    return lax.reduce_sum(terms, (len(rows),))


def matmul(*factors: Array) -> Array:
    """The product of matrices and vectors, from the left."""
    return functools.reduce(_product, factors)


def _masks(size: int) -> Any:
    """NumPy's masks are quicker to trace, but a large one takes memory even in dead code."""
    return np if size <= 64 else jnp


def mirror(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric matrix with this lower triangle; the upper one need never be computed."""
    return lax.select(_masks(len(matrix)).tri(len(matrix), dtype=bool), matrix, matrix.T)


def lower_only(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A symmetric matrix, read from one triangle if it is small, so a loop carries only that."""
    return mirror(cov) if len(cov) <= SMALL_SYSTEM else cov


def symmetrize(matrix: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    return (matrix + matrix.mT) / 2


def sandwich(outer: Float[Array, "m n"], inner: Float[Array, "n n"]) -> Float[Array, "m m"]:
    """`outer @ inner @ outer.T`, exactly symmetric."""
    return mirror(matmul(outer, inner, outer.T))


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    # A strided slice: `jnp.diagonal` gathers, and so has a scatter for its derivative.
    return lax.slice(lax.reshape(matrix, (matrix.size,)), (0,), (matrix.size,), (len(matrix) + 1,))


def diagonal_matrix(values: Float[Array, " n"]) -> Float[Array, "n n"]:
    return jnp.where(_masks(len(values)).eye(len(values), dtype=bool), values[None, :], 0)


def invert_unit(unit: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a lower triangular matrix with ones on its diagonal."""
    (inverse,) = intrinsic("invert_unit", _inverted, (0,), unit)
    return with_derivative(inverse, unit, _inverse_changes)


def _inverse_changes(values: Any, changes: Any) -> list[Array]:
    below = np.tri(len(values[0]), k=-1, dtype=bool)
    change = matmul(values[0], jnp.where(below, changes[0], 0), values[0])
    return [jnp.where(below, -change, 0)]


def _inverted(unit: Array) -> list[Array]:
    size = len(unit)
    identity = jnp.eye(size, dtype=unit.dtype)
    if size > SMALL_SYSTEM:
        return [
            lax.linalg.triangular_solve(
                unit, identity, left_side=True, lower=True, unit_diagonal=True
            )
        ]
    rows: list[Array] = []
    for i in range(size):
        terms = [unit[i, j] * row for j, row in enumerate(rows)]
        rows.append(functools.reduce(operator.sub, terms, identity[i]))
    return [jnp.stack(rows)]
