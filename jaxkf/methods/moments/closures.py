"""From finitely many moments to a density: the standard normal's, times a factor g(z).

Moments come as the expected orthonormal Hermite polynomials of a whitened variable. For a
Gaussian all but the first are zero, and g is 1.
"""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...linalg import matmul
from ...linalg.moments import moment_count, to_cumulants, to_moments
from .nodes import Rule, hermite_basis, norms, product_rule

# How negative a series may be, as a share of its mass and second moments.
NEGATIVE = 0.1


@dataclasses.dataclass(frozen=True)
class Closure(abc.ABC):
    """For `size` coordinates with higher moments, followed by `plain` without."""

    size: int
    plain: int
    order: int
    count: int  # nodes along each of the first `size` axes

    signed: ClassVar[bool] = False

    @property
    def rule(self) -> Rule:
        return product_rule(self.size, self.count, self.plain, self.order)

    @property
    def degree(self) -> int:
        return self.order

    @property
    def terms(self) -> int:
        return moment_count(self.size, self.degree)

    def gaussian(self, dtype: Any) -> Array:
        """The coefficients of g = 1."""
        return jnp.zeros(self.terms, dtype)

    def confine(self, z: Float[Array, "N k"], weights: Array) -> tuple[Array, Bool[Array, ""]]:
        """The points to take the higher moments from, and whether that changes these much."""
        return z, jnp.bool_(False)

    @abc.abstractmethod
    def fit(self, moments: Float[Array, " K"], guess: Array) -> tuple[Array, Bool[Array, ""]]:
        """The coefficients of g, and whether the density misses the moments."""

    @abc.abstractmethod
    def factor(self, coefficients: Array, z: Any) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
        """g at points of shape (N, size), as (a, b) with g = a exp(b)."""


class Normal(Closure):
    """Order 2, at which the closures agree."""

    def fit(self, moments: Array, guess: Array) -> tuple[Array, Array]:
        return guess, jnp.bool_(False)

    def factor(self, coefficients: Array, z: Any) -> tuple[Array, Array]:
        return jnp.ones(len(z), coefficients.dtype), jnp.zeros(len(z), coefficients.dtype)


class Cumulant(Closure):
    """g is a Hermite series, two degrees longer than the moments, with no higher cumulants."""

    signed = True

    @property
    def degree(self) -> int:
        return self.order + 2 if self.count > self.order + 1 else self.order

    def gaussian(self, dtype: Any) -> Array:
        return jnp.eye(1, self.terms, dtype=dtype)[0]

    def fit(self, moments: Array, guess: Array) -> tuple[Array, Array]:
        # Hermite moments relate to the cumulants above the second as moments do to all cumulants.
        scale = norms(self.size, self.degree).astype(moments.dtype)
        cumulants = to_cumulants(moments * scale[: len(moments)], self.size)
        series = to_moments(cumulants, self.size, self.degree) / scale

        # A series that is too negative is drawn toward the Gaussian, which keeps its mean and
        # covariance. Left alone it feeds on its own oscillations.
        rule = product_rule(self.size, self.count, 0, self.order)
        weights = rule.weights * (1 + np.sum(rule.nodes**2, axis=1)) / (1 + self.size)
        values = self.factor(series, rule.nodes)[0]
        negative = matmul(jnp.asarray(weights, series.dtype), jnp.maximum(-values, 0))
        gaussian, kept = self.gaussian(series.dtype), NEGATIVE / jnp.maximum(negative, NEGATIVE)
        return gaussian + kept * (series - gaussian), negative > NEGATIVE

    def factor(self, coefficients: Array, z: Any) -> tuple[Array, Array]:
        values = matmul(
            coefficients, jnp.asarray(hermite_basis(z, self.degree), coefficients.dtype)
        )
        return values, jnp.zeros_like(values)
