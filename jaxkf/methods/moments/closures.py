"""From finitely many moments to a density: the standard normal's, times a factor g(z).

Moments come as the expected orthonormal Hermite polynomials of a whitened variable. For a
Gaussian all but the first are zero, and g is 1.
"""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from ...linalg import epsilon, matmul
from ...linalg.moments import moment_count, to_cumulants, to_moments
from .nodes import REACH, Rule, hermite_basis, norms, product_rule

# How dearly a higher moment is matched. Moments that no density on the nodes has then still give
# a unique answer, and one that is smooth in them.
RIDGE = 1e-6
# A moment that is missed by more than this is reported.
MISMATCH = 0.05
NEWTON_STEPS = 60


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
        return to_moments(cumulants, self.size, self.degree) / scale, jnp.bool_(False)

    def factor(self, coefficients: Array, z: Any) -> tuple[Array, Array]:
        values = matmul(
            coefficients, jnp.asarray(hermite_basis(z, self.degree), coefficients.dtype)
        )
        return values, jnp.zeros_like(values)


class MaximumEntropy(Closure):
    """log g is a polynomial within a ball, and constant along each ray beyond it.

    The tails are so Gaussian, and the density exists at odd orders and for any kurtosis.
    """

    @property
    def _own_rule(self) -> Rule:
        return product_rule(self.size, self.count, 0, self.order)

    def _basis(self, z: Any) -> Any:
        xp = np if isinstance(z, np.ndarray) else jnp
        radius = min(REACH - 1, float(self._own_rule.nodes.max()))
        squares = xp.maximum(xp.sum(z**2, axis=1, keepdims=True), radius**2)
        return hermite_basis(z * (radius / xp.sqrt(squares)), self.order)

    def fit(self, moments: Array, guess: Array) -> tuple[Array, Array]:
        rule = self._own_rule
        basis = self._basis(rule.nodes)[1:]
        gaussian = basis @ rule.weights
        ridge: Any = np.where(np.arange(1, self.terms) < moment_count(self.size, 2), 0, RIDGE)
        given = (basis - gaussian[:, None], np.log(rule.weights), ridge, gaussian)
        basis, logs, ridge, gaussian = (jnp.asarray(array, moments.dtype) for array in given)
        found = _solve(moments[1:], guess[1:], basis, logs, ridge)
        logs = logs + matmul(found, basis)
        error = matmul(basis, jax.nn.softmax(logs)) - moments[1:]
        missed = ~jnp.all(jnp.abs(error) <= MISMATCH * (1 + jnp.abs(moments[1:])))
        constant = -logsumexp(logs) - matmul(found, gaussian)
        return jnp.concatenate([constant[None], found]), missed

    def factor(self, coefficients: Array, z: Any) -> tuple[Array, Array]:
        logs = matmul(coefficients, jnp.asarray(self._basis(z), coefficients.dtype))
        return jnp.ones_like(logs), logs


def _curvature(found: Array, basis: Array, logs: Array, ridge: Array) -> tuple[Array, Array]:
    """The basis's mean under the density, and a Cholesky factor of the dual's Hessian."""
    weights = jax.nn.softmax(logs + matmul(found, basis))
    mean = matmul(basis, weights)
    centred = basis - mean[:, None]
    hessian = matmul(centred * weights[None, :], centred.T)
    rounding = 8 * epsilon(found) * jnp.diagonal(hessian) + epsilon(found)
    return mean, lax.linalg.cholesky(hessian + jnp.diag(ridge + rounding), symmetrize_input=False)


@jax.custom_jvp
def _solve(target: Array, guess: Array, basis: Array, logs: Array, ridge: Array) -> Array:
    """Minimise the convex dual, log Z(λ) - λ·target + ½ Σ ridge λ², by Newton's method."""
    eps = epsilon(target)
    lengths = np.array([1, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-6, 0], target.dtype)

    def dual(found: Array, exponents: Array) -> Array:
        return logsumexp(logs + exponents) + jnp.sum(found * (ridge * found / 2 - target))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found, _, count = state
        mean, root = _curvature(found, basis, logs, ridge)
        slope = mean - target + ridge * found
        move = -cho_solve((root, True), slope)
        move = jnp.where(jnp.isfinite(move), move, 0)
        here, along, gain = matmul(found, basis), matmul(move, basis), -jnp.sum(slope * move)
        values = jax.vmap(lambda t: dual(found + t * move, here + t * along))(lengths)
        slack = 8 * eps * (1 + jnp.sum(jnp.abs(found)))
        length = jnp.max(jnp.where(values <= values[-1] - 0.1 * lengths * gain + slack, lengths, 0))
        return found + length * move, (gain > eps) & (length > 0), count + 1

    # The last step's answer is the better start unless the shape has changed much.
    start = jnp.where(dual(guess, matmul(guess, basis)) < 0, guess, 0)
    state = start, jnp.bool_(True), jnp.int32(0)
    return lax.while_loop(lambda state: state[1] & (state[2] < NEWTON_STEPS), step, state)[0]


@_solve.defjvp
def _solve_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # The implicit function theorem. Only the target varies, and the guess does not matter.
    found = _solve(*primals)
    return found, cho_solve((_curvature(found, *primals[2:])[1], True), tangents[0])


CLOSURES = {"maxent": MaximumEntropy, "cumulant": Cumulant}
