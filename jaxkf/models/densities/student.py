"""Student's t: Gaussian noise whose covariance is divided by a weight w ~ Gamma(ν / 2, ν / 2)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ...linalg import ldl, matmul
from ..checks import finite_numbers, float_dtype, is_traced
from ..learnable import is_learnable, values


class StudentT(eqx.Module):
    """Noise with heavy tails, as a model's `density` or `process_density`.

    The model's `R` or `Q` is its scale matrix, and its covariance is that times ν / (ν - 2). All
    components share one tail, so an outlier strikes them together.

    Args:
        dof: The degrees of freedom ν, above zero. It may be marked by `kf.learn.positive`.
    """

    dof: Any

    def __init__(self, dof: Any) -> None:
        array = finite_numbers("dof", values(dof))
        if array.ndim or not (is_traced(array) or array > 0):
            raise ValueError(f"`dof` must be one number above zero, got {array}")
        self.dof = dof if is_learnable(dof) else jnp.asarray(array, float_dtype(dof))

    def draw(self, key: PRNGKeyArray, scale: Float[Array, "m m"]) -> Float[Array, " m"]:
        weight_key, normal_key = jax.random.split(key)
        log_weight = jax.random.loggamma(weight_key, self.dof / 2, dtype=scale.dtype)
        normals = jax.random.normal(normal_key, (len(scale),), scale.dtype)
        return (
            matmul(ldl(scale).root(), normals) * jnp.sqrt(self.dof / 2) * jnp.exp(-log_weight / 2)
        )

    def covariance(self, scale: Array) -> Array:
        exists = self.dof > 2
        widened = scale * self.dof / jnp.where(exists, self.dof - 2, 1)
        return jnp.where(exists | (scale == 0), widened, jnp.where(scale > 0, jnp.inf, -jnp.inf))


def penalty(density: StudentT | None, squared: Array, count: Array, largest: int) -> Array:
    """-2 log p - log det 2π R, at a squared distance in `count` components. None is Gaussian."""
    if density is None:
        return squared
    constant = by_count(student_constants(density.dof, largest), count[None])[0]
    return (density.dof + count) * jnp.log1p(squared / density.dof) - 2 * constant


def by_count(table: Any, counts: Float[Array, " g"]) -> Float[Array, " g"]:
    """`table[counts]`, as arithmetic that a loop can fuse."""
    chosen = counts[:, None] == np.arange(len(table), dtype=counts.dtype)[None, :]
    return jnp.sum(jnp.where(chosen, jnp.asarray(table, counts.dtype)[None, :], 0), 1)


def student_constants(dof: Float[Array, ""], largest: int) -> Float[Array, " k"]:
    """log Γ((ν + k) / 2) - log Γ(ν / 2) - (k / 2) log(ν / 2), for k from 0 up."""
    # The two log-gammas cancel for large ν, where their expansion is exact to rounding.
    small, inverse = jnp.minimum(dof, 40) / 2, 2 / jnp.maximum(dof, 30)
    direct = lax.lgamma(small + 0.5) - lax.lgamma(small) - 0.5 * jnp.log(small)
    series = -inverse / 8 + inverse**3 / 192 - inverse**5 / 640 + 17 * inverse**7 / 14336
    table = [jnp.zeros_like(dof), jnp.where(dof < 35, direct, series)]
    for k in range(largest - 1):
        table.append(table[k] + jnp.log1p(k / dof))
    return jnp.stack(table)
