"""The update for a ready density: the Gaussian q that minimises KL(q ‖ posterior).

Let the signal of a channel have the mean μ and the variance v under q, and let ℓ be its log
density. At the minimum, q is the prior conditioned on one pseudo-observation of each signal,

    z = μ + g / λ   with the variance 1 / λ,   where g = E ℓ′ and λ = -E ℓ″ under q

(Opper and Archambeau, 2009). Laplace's approximation takes ℓ′ and ℓ″ at μ instead. That fails for
rare counts, as a wide q then has nearly all of its mean rate in a tail that the peak never sees.

Each density states these averages through the signal t at which ℓ′(t) = g. For Poisson counts,
t = μ + v / 2. Newton's method finds the t and v that the update gives back.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ....errors import Status
from ....gaussian import Conditioned, Gaussian, Linearization, Observation
from ....linalg import diagonal_matrix, epsilon, ldl, matmul, safe_sqrt
from ....models.densities.base import Density
from ...weighted_points import log_sum
from .information import finite_variances, from_information, without_innovation
from .newton import fixed_point, with_faults

# Sweeps over Newton's equations, which for a single channel one sweep solves exactly.
_SWEEPS = 3
_MOST_DIRECTIONS = 10
_NODES = 9
_WIDE, _FAR = 9.0, 9.0  # the variance of a signal, and the squared length of a shift in deviations


class _Point(NamedTuple):
    t: Float[Array, " m"]
    v: Float[Array, " m"]


class Variational(NamedTuple):
    """One update of `prior`, where the signals are `value + jacobian @ (x - prior.mean)`."""

    density: Density
    prior: Gaussian
    y: Float[Array, " m"]
    weights: Float[Array, " m"]  # of the channels' log densities
    seen: Bool[Array, " m"]
    value: Float[Array, " m"]
    jacobian: Float[Array, "m n"]

    def averages(self, t: Array, v: Array) -> tuple[Array, Array, Array]:
        """μ, g and log λ."""
        mean, slope, log_precision = self.density.averages(self.y, t, v)
        floor = 2 * math.log(epsilon(t))  # A signal is a logarithm, so it depends on no unit.
        return mean, self.weights * slope, jnp.maximum(log_precision + jnp.log(self.weights), floor)

    def conditioned(self, point: _Point) -> tuple[Observation, Conditioned]:
        """The pseudo-observation, scaled to unit noise, and the update if it had no innovation."""
        mean, slope, log_precision = self.averages(*point)
        roots = jnp.where(self.seen, jnp.exp(log_precision / 2), 0)
        rows = roots[:, None] * self.jacobian
        white = jnp.where(
            self.seen, roots * (mean - self.value) + slope * jnp.exp(-log_precision / 2), 0
        )
        # Many channels say no more than n combinations of them, though forming those costs digits.
        if len(rows) > len(self.prior.cov) and self.prior.factor is None:
            information, pull = matmul(rows.T, rows), matmul(white, rows)
            observation = from_information(information, pull, finite_variances(self.prior))
        else:
            ones = jnp.ones_like(white)
            sensor = Linearization(jnp.zeros_like(white), rows, diagonal_matrix(ones))
            observation = Observation(sensor, white, self.seen, ones)
        return observation, without_innovation(observation, self.prior)

    def newton(self, point: _Point, frozen: bool) -> _Point:
        """Newton's change of `point`.

        Where no change is left, the equations' coefficients add nothing to a derivative, and may
        be `frozen`.
        """
        observation, result = self.conditioned(point)
        J, cov = self.jacobian, result.belief.cov
        mean = self.value + matmul(J, matmul(result.gain, observation.innovation))
        variance = jnp.sum(matmul(J, cov) * J, 1)
        mean_misfit, variance_misfit = mean - self.averages(*point)[0], variance - point.v
        if frozen:
            point, J, cov, variance = lax.stop_gradient((point, J, cov, variance))

        one, zero = jnp.ones_like(mean), jnp.zeros_like(mean)
        found, by_t = jax.jvp(self.averages, (*point,), (one, zero))
        by_v = jax.jvp(self.averages, (*point,), (zero, one))[1]
        precision = jnp.where(self.seen, jnp.exp(found[2]), 0)
        pull = precision * by_t[0] + jnp.where(self.seen, by_t[1], 0), precision * by_v[0]
        if frozen:
            precision, pull, by_t, by_v = lax.stop_gradient((precision, pull, by_t, by_v))
        cross = matmul(J, cov)

        def t_for(misfit: Array, dt: Array, dv: Array) -> Array:
            """A better change of t, from the equation for μ."""
            moved = matmul(cross, matmul(pull[0] * dt + pull[1] * dv, J))
            rest = misfit + moved - by_t[0] * dt - by_v[0] * dv
            return dt + rest / jnp.maximum(by_t[0] - variance * pull[0], 1)

        def shrinkage(dt: Array, dv: Array) -> Array:
            """How far the update's variances fall, as the precisions change."""
            added = precision * (by_t[2] * dt + by_v[2] * dv)
            return jnp.sum(matmul(cross, matmul(J.T * added[None, :], J)) * cross, 1)

        # Least squares in a few directions, and for the rest a safe step of Jacobi's.
        directions, units = _directions(J, variance), 1 / (1 + variance)
        images = jax.vmap(lambda dv: dv + shrinkage(t_for(zero, zero, dv), dv))(directions)
        tests = images * units[None, :] ** 2
        projection = matmul(ldl(matmul(tests, images.T)).inverse(), tests)
        steepest = 1 + variance * jnp.minimum(matmul(precision, variance), 1) / 2
        dt, dv = t_for(mean_misfit, zero, zero), zero
        for _ in range(_SWEEPS if len(J) > 1 and (frozen or not _are_few(*J.shape)) else 1):
            rest = variance_misfit - shrinkage(dt, dv) - dv
            amounts = matmul(projection, rest)
            dv += matmul(amounts, directions) + (rest - matmul(amounts, images)) / steepest
            dt = t_for(mean_misfit, dt, dv)
        return _Point(jnp.where(self.seen, dt, 0), jnp.where(self.seen, dv, 0))

    def solve(self, iterations: int | None) -> tuple[Observation, Conditioned]:
        """The pseudo-observation and the update."""

        def size(point: _Point, change: _Point) -> Array:
            shares = jnp.abs(jnp.stack(change)) / (1 + jnp.abs(jnp.stack(point)))
            return jnp.max(shares)

        def cautious(point: _Point) -> tuple[_Point, Array]:
            change = self.newton(point, frozen=False)
            (t, v), (dt, dv) = point, change
            # Toward a greater curvature, which grows exponentially, Newton's step overshoots.
            bend = jax.jvp(lambda t: self.density.averages(self.y, t, v)[2], (t,), (dt,))[1]
            reach = 2 + jnp.abs(t)
            uphill = jnp.maximum(jnp.log1p(jnp.abs(dt)), reach / 2 - 4)
            longest = jnp.where(bend > 0, uphill, 2 * reach)
            moved = _Point(t + jnp.clip(dt, -longest, longest), jnp.maximum(v + dv, v / 8))
            return moved, size(point, change)

        def plain(point: _Point) -> tuple[_Point, Array]:
            change = self.newton(point, frozen=True)
            return jax.tree.map(jnp.add, point, change), size(point, change)

        # The prediction is the better start, unless it is far from what was seen.
        near = self.density.signal_near(self.y)
        t = jnp.where(jnp.abs(self.value - near) < 3, self.value, near)
        start = _Point(t, jnp.zeros_like(t))
        point, converged = fixed_point(cautious, plain, start, iterations)
        observation, result = self.conditioned(point)
        shift = matmul(result.gain, observation.innovation)
        distance = matmul(shift, matmul(result.weight, observation.innovation))
        after = result.belief._replace(mean=self.prior.mean + shift)
        total = result.log_likelihood - distance / 2 + self._log_ratio(point, shift, after.cov)
        faults, was_wide = [(~converged, Status.NO_MODE)], self.prior.misfit
        if was_wide is not None and len(self.y) < len(shift):
            # Zeros leave a wide belief with too light a tail. An event out there sets the signal
            # right, but the states that it does not pin down move as that tail says.
            is_wide = jnp.any(self.seen & (point.v > _WIDE))
            after = after._replace(misfit=jnp.where(self.seen.any(), is_wide, was_wide))
            faults.append(((was_wide > 0) & (distance > _FAR), Status.SKEWED))
        result = result._replace(belief=after, log_likelihood=total)
        return observation, with_faults(result, *faults)

    def _log_ratio(self, point: _Point, shift: Array, cov: Array) -> Float[Array, ""]:
        """The rest of the log-likelihood, which for a single channel is exact but for quadrature.

        Each channel adds the log of the average, under q, of its density over that of its
        pseudo-observation.
        """
        (mean, slope, log_precision), J = self.averages(*point), self.jacobian
        nodes, log_weights = (part.astype(mean.dtype)[:, None] for part in _hermite())
        center = self.value + matmul(J, shift)
        offsets = nodes * safe_sqrt(jnp.sum(matmul(J, cov) * J, 1))[None, :]
        logs = jax.vmap(self.density.log_probability, (None, 0))(self.y, center[None, :] + offsets)
        logs *= self.weights[None, :]
        pull = slope - jnp.exp(log_precision) * (center - mean)
        logs += offsets * (jnp.exp(log_precision)[None, :] * offsets / 2 - pull[None, :])
        terms = log_sum(logs + log_weights)
        return jnp.sum(jnp.where(self.seen, terms, 0))


def _are_few(m: int, n: int) -> bool:
    return min(m, n * (n + 1) // 2) <= _MOST_DIRECTIONS


def _directions(jacobian: Float[Array, "m n"], variances: Array) -> Float[Array, "k m"]:
    """All the ways in which the signals' variances can change, if they are few, or the main one."""
    m, n = jacobian.shape
    pairs = list(itertools.combinations_with_replacement(range(n), 2))
    if not _are_few(m, n):
        return variances[None, :]
    if m <= len(pairs):
        return jnp.eye(m, dtype=jacobian.dtype)
    return jnp.stack([jacobian[:, i] * jacobian[:, j] for i, j in pairs])


def _hermite() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return nodes, np.log(weights / weights.sum())
