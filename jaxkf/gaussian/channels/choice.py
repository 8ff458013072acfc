"""Choosing the few combinations of many channels that tell all there is to know of the state.

Nothing here has a derivative. Arrays have a column for each channel, the long axis for SIMD.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler.graph.scalarize import SELDOM
from ...linalg.factors import ldl
from ...linalg.guards import epsilon, only_where, reciprocal, safe_sqrt
from ...linalg.products import diagonal, invert_unit, matmul
from ..belief import Gaussian

# One pass over the rows is enough if each keeps this share of its squared length.
_WELL_APART = 1 / 32


def is_sharp(variances: Float[Array, " m"], sizes: Float[Array, " m"]) -> Bool[Array, " m"]:
    """Whether a channel's noise is so small beside its signal that it must not be divided by."""
    return variances <= epsilon(sizes) ** 0.5 * sizes


def typical_variances(
    belief: Gaussian, loadings: Float[Array, "n m"], variances: Float[Array, " m"]
) -> Float[Array, " n"]:
    """Each state's variance; for a diffuse one, what an average channel would leave of it."""
    belief, loadings, variances = lax.stop_gradient((belief, loadings, variances))
    own = jnp.abs(diagonal(belief.cov))
    if belief.diffuse is None:
        return own
    noise = jnp.where(jnp.sum(variances) > 0, jnp.sum(variances), 1)
    return own + jnp.where(belief.diffuse.any(1), noise * reciprocal(jnp.sum(loadings**2, 1)), 0)


def sharpest(loadings: Float[Array, "n m"], variances: Float[Array, " m"]) -> Float[Array, "n m"]:
    """Rows of the identity that pick sharp channels with independent loadings; the rest are zero.

    The loadings are on states of unit variance. Noiseless channels come first, and in their order,
    as in `update.py`.
    """
    rest, variances = lax.stop_gradient((loadings, variances))
    floors = epsilon(rest) ** 1.4 * jnp.sum(rest * rest, 0)
    order = np.arange(-len(variances), 0).astype(rest.dtype)

    def pick(rest: Array, _: None) -> tuple[Array, Array]:
        lengths = jnp.sum(rest * rest, 0)
        is_open = (lengths > floors) & is_sharp(variances, lengths)
        ranks = jnp.where(variances > 0, variances * reciprocal(lengths), order)
        ranks = jnp.where(is_open, ranks, 1)
        best = jnp.where(is_open & (ranks == jnp.min(ranks)), order, 0)
        row = (order == jnp.min(best)).astype(rest.dtype)
        column = matmul(rest, row)
        shares = matmul(column * reciprocal(matmul(lengths, row)), rest)
        return rest - column[:, None] * shares[None, :], row

    with jax.named_scope(SELDOM):
        return lax.scan(pick, rest, length=len(rest))[1]


@jax.jit
def _orthogonalized(rows: Array) -> Any:
    """Rows with the same span, their squared lengths, and whether rounding left them askew."""
    rows = reciprocal(jnp.sum(jnp.abs(rows), 1))[:, None] * rows
    products = matmul(rows, rows.T)
    factor = ldl(products)
    is_askew = jnp.any(factor.pivots < _WELL_APART * diagonal(products))
    return matmul(invert_unit(factor.unit), rows), factor.pivots, is_askew


def orthonormal(rows: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Orthonormal rows, or zeros, of which the first k span the first k of `rows`.

    This is Cholesky's QR. Its error grows with the square of the condition number, so where that
    is large the result goes through it twice more.
    """
    rows, lengths, is_askew = _orthogonalized(lax.stop_gradient(rows))
    rows, lengths = only_where(
        is_askew, lambda: _orthogonalized(_orthogonalized(rows)[0])[:2], (rows, lengths)
    )
    return safe_sqrt(reciprocal(lengths))[:, None] * rows
