"""The bootstrap particle filter."""

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...errors import Status
from ...linalg import (
    diagonal,
    diagonal_matrix,
    matmul,
    mirror,
    only_where,
    reciprocal,
    safe_sqrt,
    status_if,
)
from ...linalg.moments import MAX_ORDER, shape_extras
from ...models import AbstractModel, Step
from ...models.checks import check_choice, check_count
from ...models.densities.base import Density
from ...models.densities.distributions import sample_move
from ...models.densities.student import StudentT
from .. import weighted_points
from ..densities.observed import LogDensity, checked_density, of_seen
from ..densities.predictive import Predictive
from ..protocol import Cloud, Estimate, History, Method
from ..settings import check_smooths_means, fixed_number
from ..shortcuts import Shortcuts, ready_density
from ..weighted_points import LOG_ZERO
from . import smoother
from . import weights as particle_weights
from .collapse import Watch, for_spread
from .resampling import SCHEMES, ancestors


class Particles(eqx.Module):
    points: Float[Array, "N n"]
    log_weights: Float[Array, " N"]
    parents: Int[Array, " N"]  # each point's place at the step before
    watch: Watch | None = None


class ParticleFilter(Method):
    """The bootstrap particle filter, with gradients that account for resampling.

    A cloud that falls onto a few particles, and does not recover, fails with `Status.COLLAPSED`.
    `extras` has "ess", the effective sample size after each update; with an `order` above 2, the
    marginals' "mean", "central_moments", "skewness", excess "kurtosis" (from order 4) and "mode".

    Args:
        particles: How many.
        resampling: "systematic", "stratified" or "multinomial".
        threshold: Resample when the effective sample size falls below this share of
            `particles`: 0 is never, and 1 is always.
        soft: At 0, resampled weights are equal but keep their ancestors' derivatives, and the
            gradient tends to the true one. Above 0, this share of the draws ignores the weights
            (soft resampling): the gradient is less noisy, but biased.
        log_density: To use in place of the model's noise or `density`: a ready density such as
            `kf.Poisson()`, a function of (y, x, step), or an Equinox module with learnable values.
            If a function returns a number for each component, gaps are left out for it. If it
            returns one for all, it finds NaN in a partial gap.
        order: The highest moment reported, from 2 to 6.
        estimate: "mean", or "mode" for the peak of each marginal's series of that `order`.
        keep_particles: Also report all "particles" (N, n) and their "weights" at every step.
    """

    particles: int = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    threshold: float = eqx.field(static=True)
    soft: float = eqx.field(static=True)
    log_density: LogDensity | None
    order: int = eqx.field(static=True)
    estimate: str = eqx.field(static=True)
    keep_particles: bool = eqx.field(static=True)

    def __init__(
        self,
        particles: int = 1000,
        *,
        resampling: str = "systematic",
        threshold: float = 0.5,
        soft: float = 0.0,
        log_density: LogDensity | None = None,
        order: int = 2,
        estimate: str = "mean",
        keep_particles: bool = False,
    ) -> None:
        self.particles = check_count("particles", particles)
        check_choice("resampling", resampling, SCHEMES)
        self.threshold = fixed_number("threshold", threshold, lambda v: 0 <= v <= 1, "from 0 to 1")
        self.soft = fixed_number("soft", soft, lambda v: 0 <= v < 1, "at least 0 and below 1")
        if log_density is not None:
            checked_density(log_density)
        self.order = check_count("order", order, 2)
        if order > MAX_ORDER:
            raise ValueError(f"`order` must be at most {MAX_ORDER}, got {order}")
        check_choice("estimate", estimate, ("mean", "mode"))
        if estimate == "mode" and order == 2:
            raise ValueError('estimate="mode" needs an `order` of 3 or more: at 2 it is the mean')
        check_choice("keep_particles", keep_particles, (False, True))
        self.resampling, self.log_density = resampling, log_density
        self.estimate, self.keep_particles = estimate, keep_particles

    @property
    def needs_key(self) -> bool:
        return True

    @property
    def _shortcuts(self) -> Shortcuts:
        return Shortcuts(points=self.particles)

    @property
    def reads_data(self) -> bool:
        return self.log_density is not None and ready_density(self) is None

    def check_observations(self, name: str, ys: Any) -> None:
        if isinstance(self.log_density, Density):
            self.log_density.check(name, ys)

    @property
    def allows_quaternions(self) -> bool:
        return True

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        if model.state_quaternions and self.order > 2:
            raise ValueError("`order` must be 2 for a state with quaternions")
        return self

    def init(self, model: AbstractModel, step: Step) -> Particles:
        assert step.key is not None
        count = self.particles
        normals = jax.random.normal(step.key, (count, model.error_size), model.dtype)
        equal = jnp.full(count, -math.log(count), model.dtype)
        watch = Watch.fresh(count, model.error_size, model.innovation_size(step), model.dtype)
        return Particles(weighted_points.from_prior(model, normals), equal, watch.families, watch)

    def _resample(self, state: Particles, key: PRNGKeyArray) -> Particles:
        count, logs = self.particles, state.log_weights
        kept = dataclasses.replace(state, parents=jnp.arange(count, dtype=np.int32))
        if self.threshold == 0:
            return kept
        weights = weighted_points.weights_of(logs)

        def drawn() -> Particles:
            odds = lax.stop_gradient(weighted_points.normalized(logs))
            if self.soft:
                odds = jnp.log((1 - self.soft) * weights + self.soft / count)
            parents = ancestors(self.resampling, jnp.exp(lax.stop_gradient(odds)), key)
            watch = state.watch and state.watch._replace(families=state.watch.families[parents])
            # The draw's importance weights keep the likelihood unbiased, and carry derivatives.
            log_weights = (logs - odds - math.log(count))[parents]
            return Particles(state.points[parents], log_weights, parents, watch)

        if self.threshold == 1:
            return drawn()
        due = jnp.sum(lax.stop_gradient(weights) ** 2) * self.threshold * count > 1
        return only_where(due, drawn, kept)

    def predict(self, model: AbstractModel, state: Particles, step: Step) -> Particles:
        assert step.key is not None
        choice_key, move_key = jax.random.split(step.key)
        state = self._resample(state, choice_key)
        if model.process_density is not None:
            keys = jax.random.split(move_key, self.particles)
            moved = jax.vmap(lambda x, key: sample_move(model, x, step, key))(state.points, keys)
            return dataclasses.replace(state, points=model.wrap_state(moved))
        shape = (self.particles, model.normals_per_move(step))
        normals = jax.random.normal(move_key, shape, model.dtype)
        moved = weighted_points.moved(model, state.points, step, normals)
        return dataclasses.replace(state, points=moved)

    def update(
        self,
        model: AbstractModel,
        state: Particles,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Particles, Estimate]:
        points, expected = state.points, weighted_points.observed(model, state.points, step)
        shares = weighted_points.weights_of(state.log_weights)
        predictive: Any = None
        density = model.density if self.log_density is None else self.log_density
        if isinstance(density, Density):
            density = density.for_components(len(y), y.dtype)
            predictive = Predictive(density, expected, shares)
            expected, variances = jax.vmap(density.given)(expected)
        elif self.log_density is None and not density is model.process_density is None:
            predictive = Cloud(points, shares)
        before = weighted_points.of_observations(model, expected, shares)
        if density is None:
            logs, noise, indefinite = particle_weights.gaussian(
                model, points, expected, y, seen, step
            )
            innovation_cov = before.cov + (
                noise if noise.ndim == 2 else jnp.tensordot(shares, noise, 1)
            )
        else:
            logs = jax.vmap(of_seen(self.log_density, model, y, seen, points[0], step))(points)
            innovation_cov, indefinite = None, jnp.bool_(False)
            if isinstance(density, StudentT):
                scales = jax.vmap(lambda x: model.observation_noise(step, x))(points)
                innovation_cov = before.cov + density.covariance(jnp.tensordot(shares, scales, 1))
            if isinstance(density, Density):
                innovation_cov = before.cov + diagonal_matrix(matmul(shares, variances))

        logs = jnp.maximum(state.log_weights + logs, LOG_ZERO)
        weights = weighted_points.weights_of(logs)
        # Over a gap the weights keep their total, which belongs to the next observation's term.
        log_weights = jnp.where(seen.any(), weighted_points.normalized(logs), logs)
        mean, deviations = weighted_points.centred(model.states, points, weights)
        extras = {"ess": 1 / jnp.sum(weights**2)}
        innovation = model.observation_difference(y, before.mean)
        watch, is_lost = state.watch, jnp.bool_(False)
        if watch is not None:
            spreads = 0 * innovation if innovation_cov is None else diagonal(innovation_cov)
            misses = innovation * reciprocal(safe_sqrt(spreads))
            watch, is_lost = watch.after(deviations, shares, weights, misses, seen)
        if self.order > 2:
            extras |= shape_extras(mean, deviations, weights, self.order)
            extras["mode"] = model.wrap_state(extras["mode"])
        if self.keep_particles:
            extras |= {"particles": points, "weights": weights}
        return Particles(points, log_weights, state.parents, watch), Estimate(
            mean=extras["mode"] if self.estimate == "mode" else mean,
            cov=mirror(matmul(deviations.T * for_spread(logs)[None, :], deviations)),
            log_likelihood=jnp.where(seen.any(), weighted_points.log_sum(logs), 0),
            innovation=innovation,
            innovation_cov=innovation_cov,
            status=status_if(
                (indefinite, Status.INDEFINITE),
                (jnp.all(logs <= LOG_ZERO), Status.IMPOSSIBLE_OBSERVATION),
                (is_lost, Status.COLLAPSED),
            ),
            extras=extras,
            predictive=predictive,
        )

    def smooth(self, history: History) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
        check_smooths_means(self)
        return smoother.smooth(history)

    def sample(self, history: History, key: PRNGKeyArray) -> Float[Array, "T n"]:
        return smoother.sample(history, key)
