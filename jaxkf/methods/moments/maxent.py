"""The density of maximum entropy with given moments."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array

from ...linalg import epsilon, matmul
from ...linalg.moments import multi_indices
from .closures import Closure
from .nodes import REACH, Rule, between_nodes, hermite_basis, product_rule

# How dearly a higher moment is matched. Moments that no density on the nodes has then still give
# a unique answer, and one that is smooth in them.
RIDGE = 1e-5
# The price of large coefficients, on a grid of 25 nodes an axis. Without it a thin, curved density
# is matched on the nodes and means nothing between them. Its size and the powers below were
# chosen on runs of Lorenz's flow other than those in the manual.
STIFFNESS = 1e-4
# A moment missed by more than this is reported.
MISMATCH = 0.05
# By degree, how far a density's mean and covariance may be off between the nodes before the next
# lower degree takes its place. Little is lost with the fifth and sixth moments, and much with the
# third and fourth.
STRAYING = (np.inf, np.inf, np.inf, 1.0, 1.0, 0.1, 0.1)
NEWTON_STEPS = 300
# The radius, in deviations, to which a heavy tail is drawn in.
TAIL = REACH - 2


def _within(z: Any, radius: float) -> Any:
    xp = np if isinstance(z, np.ndarray) else jnp
    return z * (radius / xp.sqrt(xp.maximum(xp.sum(z**2, axis=1, keepdims=True), radius**2)))


class _Penalty(NamedTuple):
    """½ Σ ridge λ² + ¼ (Σ stiffness λ²)², which is convex and spares the mean and covariance."""

    ridge: Array
    stiffness: Array

    def value(self, found: Array) -> Array:
        return jnp.sum(self.ridge * found**2) / 2 + jnp.sum(self.stiffness * found**2) ** 2 / 4

    def rates(self, found: Array) -> Array:
        """The gradient, divided by λ."""
        return self.ridge + self.stiffness * jnp.sum(self.stiffness * found**2)

    def hessian(self, found: Array) -> Array:
        pull = self.stiffness * found
        return jnp.diag(self.rates(found)) + 2 * jnp.outer(pull, pull)


class _Grid(NamedTuple):
    """The polynomials at some nodes, their log weights, and the envelope of the ceiling there."""

    basis: Array
    logs: Array
    envelope: Array

    def ceiling(self, found: Array) -> Array:
        return jnp.max(matmul(found, self.basis) + self.envelope) + 1

    def moments(self, found: Array, ceiling: Array, count: int) -> Array:
        exponents = jnp.minimum(matmul(found, self.basis), ceiling - self.envelope)
        return matmul(self.basis[:count], jax.nn.softmax(self.logs + exponents))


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

    def _penalty(self, dtype: Any) -> _Penalty:
        degrees = np.sum(multi_indices(self.size, self.order)[1:], axis=1)
        # The highest degrees and the coarsest grids give way first.
        stiffness = STIFFNESS**0.5 * (degrees / 4) ** 8 * (24 / (self.count - 1)) ** 4
        return _Penalty(*(jnp.asarray((degrees > 2) * part, dtype) for part in (RIDGE, stiffness)))

    def gaussian(self, dtype: Any) -> Array:
        # The ceiling only has to be out of the way.
        return jnp.asarray(np.append(np.zeros(self.terms), 10), dtype)

    def confine(self, z: Array, weights: Array) -> tuple[Array, Array]:
        # Mass beyond the nodes' reach has moments that no density on them can match. A
        # Gaussian's own tail is too light to count, and is left exactly as it is.
        beyond = matmul(weights, jnp.maximum(jnp.sum(z**2, axis=1) - TAIL**2, 0))
        return z + jnp.clip(beyond / 1e-4 - 0.1, 0, 1) * (_within(z, TAIL) - z), beyond > 0.01

    def _grids(self, dtype: Any) -> tuple[_Grid, _Grid, Array]:
        """The nodes, the points between them, and the Gaussian's moments, which both leave out."""
        rule = self._own_rule
        gaussian = self._basis(rule.nodes)[0][1:] @ rule.weights

        def grid(nodes: np.ndarray, weights: np.ndarray) -> _Grid:
            basis, envelope = self._basis(nodes)
            parts = basis[1:] - gaussian[:, None], np.log(weights), envelope
            return _Grid(*(jnp.asarray(part, dtype) for part in parts))

        between = grid(*between_nodes(self.size, self.count))
        return grid(rule.nodes, rule.weights), between, jnp.asarray(gaussian, dtype)

    def fit(self, moments: Array, guess: Array) -> tuple[Array, Array]:
        """The density of the highest degree that holds between the nodes too.

        A polynomial can match the moments of a thin, curved density on the nodes and put most of
        its mass between them, where the update would find it.
        """
        target, degrees = moments[1:], np.sum(multi_indices(self.size, self.order)[1:], axis=1)
        own, between, gaussian = self._grids(target.dtype)
        penalty, fixed = self._penalty(target.dtype), lax.stop_gradient(target)
        limits, low = jnp.asarray(STRAYING, target.dtype), int(np.sum(degrees <= 2))

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            degree = state[0] - 1
            free = (degree >= degrees) & (degree > 2)
            found = _solve(fixed, state[1], free, own, penalty)
            ceiling = own.ceiling(found)
            missed, strayed = (
                jnp.max(jnp.abs(grid.moments(found, ceiling, low) - fixed[:low]))
                for grid in (own, between)
            )
            return degree, found, (missed <= MISMATCH) & (strayed <= limits[degree]) | (degree <= 2)

        start = jnp.int32(self.order + 1), lax.stop_gradient(guess[1:-1]), jnp.bool_(False)
        degree, found, _ = lax.while_loop(lambda state: ~state[2], attempt, start)
        found = _as_solution(target, found, (degree >= degrees) & (degree > 2), own, penalty)
        ceiling = own.ceiling(found)
        error = own.moments(found, ceiling, len(target)) - target
        matched = jnp.all(jnp.abs(error) <= MISMATCH * (1 + jnp.abs(target)))
        total = logsumexp(own.logs + matmul(found, own.basis))
        constant = -total - matmul(found, gaussian)
        coefficients = jnp.concatenate([constant[None], found, (ceiling - total)[None]])
        return coefficients, ~matched | (degree < self.order)

    def factor(self, coefficients: Array, z: Any) -> tuple[Array, Array]:
        basis, envelope = (jnp.asarray(array, coefficients.dtype) for array in self._basis(z))
        logs = jnp.minimum(matmul(coefficients[:-1], basis), coefficients[-1] - envelope)
        return jnp.ones_like(logs), logs


def _curvature(found: Array, free: Array, grid: _Grid, penalty: _Penalty) -> tuple[Array, Array]:
    """The basis's mean under the density, and a Cholesky factor of the dual's Hessian."""
    basis, logs, _ = grid
    weights = jax.nn.softmax(logs + matmul(found, basis))
    mean = matmul(basis, weights)
    centred = basis - mean[:, None]
    hessian = matmul(centred * weights[None, :], centred.T)
    rounding = 8 * epsilon(found) * jnp.diagonal(hessian) + epsilon(found)
    hessian += penalty.hessian(found) + jnp.diag(rounding)
    hessian = jnp.where(free[:, None] & free[None, :], hessian, np.eye(len(free), dtype=mean.dtype))
    return mean, lax.linalg.cholesky(hessian, symmetrize_input=False)


def _solve(target: Array, guess: Array, free: Array, grid: _Grid, penalty: _Penalty) -> Array:
    """Minimise the convex dual, log Z(λ) - λ·target + penalty, over the `free` entries of λ."""
    (basis, logs, _), eps, guess = grid, epsilon(target), jnp.where(free, guess, 0)
    lengths = np.array([1, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-6, 0], target.dtype)

    def dual(found: Array, exponents: Array) -> Array:
        return logsumexp(logs + exponents) + penalty.value(found) - jnp.sum(found * target)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found, _, count = state
        mean, root = _curvature(found, free, grid, penalty)
        slope = jnp.where(free, mean - target + penalty.rates(found) * found, 0)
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


@jax.custom_jvp
def _as_solution(target: Array, found: Array, free: Array, grid: _Grid, penalty: _Penalty) -> Array:
    """`found`, with the derivatives that it has as `_solve`'s answer for `target`."""
    return found


@_as_solution.defjvp
def _as_solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # The implicit function theorem. Only the target varies.
    found, free = _as_solution(*primals), primals[2]
    root = _curvature(found, *primals[2:])[1]
    # A Hessian that rounding has made indefinite must not spread NaN.
    root = jnp.where(jnp.isfinite(root).all(), root, jnp.eye(len(root), dtype=root.dtype))
    return found, cho_solve((root, True), jnp.where(free, tangents[0], 0))
