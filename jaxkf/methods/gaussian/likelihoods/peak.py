"""Laplace's approximation: the Gaussian with the posterior's peak, and its curvature there.

About a point, a log density with the slope g and the Hessian -Λ is that of a Gaussian
pseudo-observation, and the update on it is Newton's step.

A density with heavy tails may curve upward, which no observation does. The update then takes
Λ + N for a diagonal N, and its covariance Σ is widened to (Σ⁻¹ - N)⁻¹ afterward.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ....errors import Status
from ....gaussian import Conditioned, Gaussian, Observation
from ....linalg import (
    diagonal,
    diagonal_matrix,
    epsilon,
    ldl,
    matmul,
    only_where,
    safe_sqrt,
    sandwich,
)
from . import misfit
from .information import finite_variances, from_information, widened, without_innovation
from .newton import fixed_point, with_faults

_SHORTER = 0.25 ** np.arange(1, 33)  # shares of a step that overshoots

LogDensity = Callable[[Float[Array, " n"]], Float[Array, ""]]  # of the state less the prior's mean


class Parabola(NamedTuple):
    """A log density to second order about a point."""

    height: Float[Array, ""]
    slope: Float[Array, " n"]
    observation: Observation  # whose innovation is measured from that point
    added: Float[Array, " n"]  # N


def parabola(log_density: LogDensity, at: Array, variances: Float[Array, " n"]) -> Parabola:
    """`variances` give the states' units, and may be zero."""

    def slope_of(x: Array) -> Any:
        value, slope = jax.value_and_grad(log_density)(x)
        return slope, (value, slope)

    hessian, (height, slope) = jax.jacfwd(slope_of, has_aux=True)(at)
    fixed = lax.stop_gradient(-hessian)
    tried, roots = ldl(fixed), safe_sqrt(diagonal(fixed))
    is_lost = jnp.abs(tried.matrix() - fixed) > epsilon(at) ** 0.4 * jnp.outer(roots, roots)
    # By Gershgorin's theorem this much more on the diagonal is enough.
    units = jnp.where(variances > 0, safe_sqrt(variances), 1)
    others = matmul(jnp.abs(hessian) * (1 - np.eye(len(at), dtype=at.dtype)), units) / units
    lacking = jnp.maximum(others + diagonal(hessian), 0)
    added = jnp.where(is_lost.any() | jnp.any(tried.pivots < 0), lacking, 0)
    observation = from_information(diagonal_matrix(added) - hessian, slope, variances)
    return Parabola(height, slope, observation, added)


class _Point(NamedTuple):
    shift: Float[Array, " n"]  # from the prior's mean
    pull: Float[Array, " n"]  # P⁻¹ times that, which exists also for a singular or diffuse P


def _widening(cov: Array, added: Array) -> tuple[Array, Array, Array]:
    """T with (Σ⁻¹ - N)⁻¹ = Σ + Σ T Σ, log det(I - Σ N), and whether there is such a Gaussian."""

    def widen() -> tuple[Array, Array, Array]:
        both = jnp.outer(safe_sqrt(added), safe_sqrt(added))
        factor = ldl(np.eye(len(cov), dtype=cov.dtype) - both * cov)
        exists = jnp.all(factor.pivots > 0)
        logs = jnp.log(jnp.where(exists, factor.pivots, 1))
        return jnp.where(exists, both * factor.inverse(), 0), jnp.sum(logs), exists

    nothing = jnp.zeros_like(cov), jnp.zeros((), cov.dtype), jnp.bool_(True)
    return only_where(jnp.any(added > 0), widen, nothing)


class Peak(NamedTuple):
    """One update of `prior` by `log_density`."""

    prior: Gaussian
    log_density: LogDensity

    def conditioned(self, point: _Point) -> tuple[Parabola, Conditioned]:
        """The parabola, with its innovation from the prior's mean, and the update without that."""
        local = parabola(self.log_density, point.shift, finite_variances(self.prior))
        found = local.observation
        innovation = found.innovation + matmul(found.sensor.jacobian, point.shift)
        result = without_innovation(found, self.prior)
        return local._replace(observation=found._replace(innovation=innovation)), result

    def newton(self, point: _Point) -> tuple[_Point, Array, Array]:
        """Newton's step, its squared length in deviations, and the height where it starts."""
        local, result = self.conditioned(point)
        (_, rows, _), innovation = local.observation[:2]
        change = matmul(result.gain, innovation) - point.shift
        extra = matmul(_widening(result.belief.cov, local.added)[0], change)
        change += matmul(result.belief.cov, extra)
        pull = matmul(result.weight, innovation) + extra - matmul(matmul(extra, result.gain), rows)
        squared = matmul(local.slope - point.pull, change)
        return _Point(change, pull - point.pull), squared, local.height - matmul(*point) / 2

    def solve(self, iterations: int | None) -> tuple[Observation, Conditioned]:
        """The pseudo-observation and the update."""
        newton = jax.jit(self.newton)  # traced once for both kinds of step

        def along(point: _Point, change: _Point, share: Any) -> _Point:
            return jax.tree.map(lambda here, step: here + share * step, point, change)

        def cautious(point: _Point) -> tuple[_Point, Array]:
            """Cut short where it overshoots, as it does on an exponential."""
            change, squared, height = newton(point)

            def height_at(share: Array) -> Array:
                there = along(point, change, share)
                return self.log_density(there.shift) - matmul(*there) / 2

            def overshoots(share: Array) -> Array:
                there, slope = jax.jvp(height_at, (share,), (share,))
                # Near the peak a gain is lost in the height's rounding, but the slope still tells.
                is_level = (there > height - 1) & (jnp.abs(slope) <= share * squared / 2)
                return ~(is_level | (there >= height))

            def longest_safe() -> Array:
                shares = jnp.asarray(_SHORTER, squared.dtype)
                return jnp.max(jnp.where(jax.vmap(overshoots)(shares), 0, shares))

            whole = jnp.ones((), squared.dtype)
            share = only_where(overshoots(whole), longest_safe, whole)
            return along(point, change, share), jnp.sqrt(jnp.abs(squared))

        def plain(point: _Point) -> tuple[_Point, Array]:
            change, squared, _ = newton(point)
            return along(point, change, 1), jnp.sqrt(jnp.abs(squared))

        nothing = jnp.zeros_like(self.prior.mean)
        point, converged = fixed_point(cautious, plain, _Point(nothing, nothing), iterations)
        local, result = self.conditioned(point)
        middle, log_determinant, exists = _widening(result.belief.cov, local.added)
        result = widened(result, sandwich(result.belief.cov, middle))
        after = result.belief._replace(mean=self.prior.mean + point.shift)
        total = local.height - (matmul(*point) + log_determinant) / 2
        faults = [(~(converged & exists), Status.NO_MODE)]
        if self.prior.misfit is not None:
            worse = misfit.accumulated(self.prior.misfit, self.log_density, point.shift, after.cov)
            after = after._replace(misfit=worse)
            faults.append((worse > misfit.LIMIT, Status.SKEWED))
        result = result._replace(belief=after, log_likelihood=total + result.log_likelihood)
        return local.observation, with_faults(result, *faults)
