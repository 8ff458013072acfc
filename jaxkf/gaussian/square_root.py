"""Variables as combinations of independent sources, conditioned with no variance subtracted."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..linalg.factors import ROUNDING
from ..linalg.guards import epsilon, reciprocal
from ..linalg.products import matmul
from .diffuse import remove_direction


class Combination(NamedTuple):
    """`shift + rows @ sources + diffuse @ unknowns`, where the unknowns have infinite variance."""

    shift: Float[Array, " N"]
    rows: Float[Array, "N k"]
    diffuse: Float[Array, "N d"] | None


def regress_on_first(
    variables: Combination, weights: Float[Array, " k"], sizes: Float[Array, " count"]
) -> tuple[Combination, Float[Array, "N count"], Float[Array, " count"]]:
    """Condition on the first variables being zero, one by one, by Gram and Schmidt's steps.

    Args:
        variables: The first `len(sizes)` are conditioned on.
        weights: The variances of the sources.
        sizes: A variance that is within rounding of zero beside its size tells nothing.

    Returns:
        What is left of the variables; their coefficients on the part of each of the first that
        the earlier ones leave open; and the variances of those parts.
    """
    floor, tiny = (ROUNDING * epsilon(weights)) ** 2, float(jnp.finfo(weights.dtype).tiny)

    def take(carry: Any, j: Array) -> Any:
        (shift, rows, diffuse), sizes = carry
        overlaps = matmul(rows, rows[j] * weights)
        pivot = jnp.where(overlaps[j] <= floor * sizes[j] + tiny, 0, overlaps[j])
        column = overlaps * reciprocal(pivot)
        if diffuse is not None:
            is_diffuse = jnp.any(diffuse[j] != 0)
            loading = jnp.where(is_diffuse, diffuse[j], 1)
            column = jnp.where(is_diffuse, matmul(diffuse, loading) / jnp.sum(loading**2), column)
            diffuse = jnp.where(is_diffuse, remove_direction(diffuse, loading), diffuse)
        rest = Combination(shift - column * shift[j], rows - jnp.outer(column, rows[j]), diffuse)
        return (rest, sizes + column[: len(sizes)] ** 2 * sizes[j]), (column, pivot)

    indices = jnp.arange(len(sizes), dtype=np.int32)
    (rest, _), (columns, pivots) = lax.scan(take, (variables, sizes), indices)
    return rest, columns.T, pivots
