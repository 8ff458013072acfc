"""L D Lᵀ factors of covariances, singular ones included.

A pivot is judged against the variance of its own coordinate, never against a fixed threshold,
so no result depends on the units. One that is only rounding error becomes exactly zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..compiler.graph.scalarize import SHORTCUT
from ..compiler.intrinsics import intrinsic
from ..compiler.tracing import directly
from .custom_derivative import with_derivative
from .guards import epsilon, only_where, reciprocal, safe_sqrt
from .products import SMALL_SYSTEM, diagonal, diagonal_matrix, invert_unit, matmul, sandwich

# Rounding error in a pivot, in units of the dtype's epsilon times the pivot's scale.
ROUNDING = 8


class Factor(NamedTuple):
    """`unit @ diag(pivots) @ unit.T`. A negative pivot shows that the matrix is indefinite."""

    unit: Float[Array, "n n"]
    pivots: Float[Array, " n"]

    def matrix(self) -> Float[Array, "n n"]:
        return sandwich(self.unit, diagonal_matrix(self.pivots))

    def root(self) -> Float[Array, "n n"]:
        """The Cholesky factor."""
        return self.unit * safe_sqrt(self.pivots)[None, :]

    def inverse(self) -> Float[Array, "n n"]:
        """The inverse; for a singular matrix, a generalised one."""
        return sandwich(invert_unit(self.unit).T, diagonal_matrix(reciprocal(self.pivots)))


def _columns(size: int, dtype: Any, eliminate: Callable[..., Any], state: Any) -> Factor:
    """Build a factor from `eliminate(state, j) -> (state, (column, pivot))`."""
    if size <= SMALL_SYSTEM:
        found = []
        for j in range(size):
            state, result = eliminate(state, j)
            found.append(result)
        columns, pivots = map(jnp.stack, zip(*found, strict=True))
    else:
        _, (columns, pivots) = lax.scan(eliminate, state, jnp.arange(size))
    return Factor(
        jnp.where(np.tri(size, k=-1, dtype=bool), columns.T, np.eye(size, dtype=dtype)), pivots
    )


def _eliminate(matrix: Array, scale: Array, above: float, below: float) -> Factor:
    """A pivot between `-below` and `above` times its scale becomes zero."""

    def eliminate(state: tuple[Array, Array], j: Any) -> Any:
        rest, scale = state
        pivot = rest[j, j]
        noise = (pivot <= above * scale[j]) & (pivot >= -below * scale[j])
        pivot = jnp.where(noise, 0, pivot)
        column = rest[:, j] * reciprocal(pivot)
        rest = rest - column[:, None] * rest[:, j][None, :]
        return (rest, scale + column * column * scale[j]), (column, pivot)

    return _columns(len(matrix), matrix.dtype, eliminate, (matrix, scale))


def _from_triangle(root: Array) -> Factor:
    return Factor(root / diagonal(root)[None, :], diagonal(root) ** 2)


def _by_library(matrix: Array, scale: Array, above: float, below: float) -> Factor:
    """`_eliminate`, which for a large and regular matrix is Cholesky's factorisation."""
    exact = functools.partial(_eliminate, matrix, scale, above, below)
    if len(matrix) <= SMALL_SYSTEM:
        return exact()
    factor = _from_triangle(lax.linalg.cholesky(matrix, symmetrize_input=False))
    return only_where(~jnp.all(factor.pivots > epsilon(matrix) ** 0.6 * scale), exact, factor)


def ldl(matrix: Float[Array, "n n"], scale: Float[Array, " n"] | None = None) -> Factor:
    """Factor a covariance. `scale` is the size of the terms that each variance was summed from."""
    eps, sizes = epsilon(matrix), lax.abs(diagonal(matrix) if scale is None else scale)
    limits = {"above": ROUNDING * eps, "below": eps**0.5}
    return as_factor_of(
        matrix, Factor(*intrinsic("eliminate", _by_library, (0, 1), matrix, sizes, **limits))
    )


def as_factor_of(matrix: Float[Array, "n n"], factor: Factor) -> Factor:
    """`factor`, however it was found, with the derivatives that it has as `matrix`'s factor."""
    return with_derivative(factor, matrix, _factor_changes)


def _factor_changes(values: Any, changes: Any) -> Factor:
    factor = Factor(*values)
    change = sandwich(invert_unit(factor.unit), changes[0])
    below = np.tri(len(change), k=-1, dtype=bool)
    slopes = jnp.where(below, change * reciprocal(factor.pivots)[None, :], 0)
    return Factor(matmul(factor.unit, slopes), diagonal(change))


def _orthogonalize(rows: Array, weights: Array, scale: Array) -> Factor:
    """Modified weighted Gram-Schmidt."""
    floor = (ROUNDING * epsilon(rows)) ** 2

    def eliminate(state: tuple[Array, Array], j: Any) -> Any:
        rest, scale = state
        overlaps = matmul(rest, rest[j] * weights)
        pivot = jnp.where(overlaps[j] <= floor * scale[j], 0, overlaps[j])
        column = overlaps * reciprocal(pivot)
        rest = rest - column[:, None] * rest[j][None, :]
        return (rest, scale + column * column * scale[j]), (column, pivot)

    return _columns(len(rows), rows.dtype, eliminate, (rows, scale))


@directly(False)
@jax.jit
def triangularize(
    rows: Float[Array, "n k"], weights: Float[Array, " k"], scale: Float[Array, " n"]
) -> Factor:
    """Factor `rows @ diag(weights) @ rows.T` without forming it. The result has no derivatives.

    A pivot within rounding of zero, for a variance of `scale`, becomes zero.
    """
    rows, weights, scale = lax.stop_gradient((rows, jnp.maximum(weights, 0), scale))
    exact = functools.partial(_orthogonalize, rows, weights, scale)
    if len(rows) <= SMALL_SYSTEM:
        return exact()
    with jax.named_scope(SHORTCUT):
        factor = _from_triangle(jnp.linalg.qr((rows * jnp.sqrt(weights)[None, :]).T, mode="r").T)
    return only_where(~jnp.all(factor.pivots > epsilon(rows) ** 1.2 * scale), exact, factor)
