"""The density of maximum entropy with given moments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array

from ...linalg import epsilon, matmul
from ...linalg.moments import moment_count
from .closures import Closure
from .nodes import REACH, Rule, hermite_basis, product_rule

# How dearly a higher moment is matched. Moments that no density on the nodes has then still give
# a unique answer, and one that is smooth in them.
RIDGE = 1e-5
# If a moment is missed by more than this, a Gaussian takes the density's place.
MISMATCH = 0.05
NEWTON_STEPS = 60
# The radius, in deviations, to which a heavy tail is drawn in.
TAIL = REACH - 2


def _within(z: Any, radius: float) -> Any:
    xp = np if isinstance(z, np.ndarray) else jnp
    return z * (radius / xp.sqrt(xp.maximum(xp.sum(z**2, axis=1, keepdims=True), radius**2)))


class MaximumEntropy(Closure):
    """log g is a polynomial within a ball, and constant along each ray beyond it.

    The tails are so Gaussian, and the density exists at odd orders and for a large kurtosis.
    The last coefficient is a ceiling on the density times 1 + |z|⁶. It holds at the nodes anyway,
    and keeps a steep polynomial from making mass between them.
    """

    @property
    def _own_rule(self) -> Rule:
        return product_rule(self.size, self.count, 0, self.order)

    def _basis(self, z: Any) -> tuple[Any, Any]:
        """The polynomials, and the log of φ(z) (1 + |z|⁶) but for a constant."""
        z = _within(z, min(REACH - 1, float(self._own_rule.nodes.max())))
        squares, xp = (z**2).sum(1), np if isinstance(z, np.ndarray) else jnp
        return hermite_basis(z, self.order), xp.log1p(squares**3) - squares / 2

    def gaussian(self, dtype: Any) -> Array:
        # The ceiling only has to be out of the way.
        return jnp.asarray(np.append(np.zeros(self.terms), 10), dtype)

    def confine(self, z: Array, weights: Array) -> tuple[Array, Array]:
        # Mass beyond the nodes' reach has moments that no density on them can match. A
        # Gaussian's own tail is too light to count, and is left exactly as it is.
        beyond = matmul(weights, jnp.maximum(jnp.sum(z**2, axis=1) - TAIL**2, 0))
        return z + jnp.clip(beyond / 1e-4 - 0.1, 0, 1) * (_within(z, TAIL) - z), beyond > 0.01

    def fit(self, moments: Array, guess: Array) -> tuple[Array, Array]:
        rule, target = self._own_rule, moments[1:]
        basis, envelope = self._basis(rule.nodes)
        gaussian = basis[1:] @ rule.weights
        ridge: Any = np.where(np.arange(1, self.terms) < moment_count(self.size, 2), 0, RIDGE)
        given = basis[1:] - gaussian[:, None], np.log(rule.weights), ridge, gaussian, envelope
        basis, logs, ridge, gaussian, envelope = (jnp.asarray(a, target.dtype) for a in given)
        found = _solve(target, guess[1:-1], basis, logs, ridge)
        error = matmul(basis, jax.nn.softmax(logs + matmul(found, basis))) - target
        missed = ~jnp.all(jnp.abs(error) <= MISMATCH * (1 + jnp.abs(target)))
        found = jnp.where(missed, 0, found)
        exponents = matmul(found, basis)
        total = logsumexp(logs + exponents)
        constant, ceiling = -total - matmul(found, gaussian), jnp.max(exponents + envelope) - total
        return jnp.concatenate([constant[None], found, ceiling[None] + 1]), missed

    def factor(self, coefficients: Array, z: Any) -> tuple[Array, Array]:
        basis, envelope = (jnp.asarray(array, coefficients.dtype) for array in self._basis(z))
        logs = jnp.minimum(matmul(coefficients[:-1], basis), coefficients[-1] - envelope)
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
    root = _curvature(found, *primals[2:])[1]
    # Where the solve has failed its answer is not used, and must not spread NaN.
    root = jnp.where(jnp.isfinite(root).all(), root, jnp.eye(len(root), dtype=root.dtype))
    return found, cho_solve((root, True), tangents[0])
