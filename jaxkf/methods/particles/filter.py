"""The particle filter."""

import dataclasses
import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...errors import Status
from ...gaussian.truncation import clipped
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
from ...models.checks import check_choice, check_count, check_function
from ...models.densities.base import Density
from ...models.densities.distributions import sample_move
from ...models.densities.student import StudentT
from ...models.learnable import marks
from ...models.modules import with_fields
from .. import weighted_points
from ..densities.observed import LogDensity, checked_density, of_seen
from ..densities.predictive import Predictive
from ..protocol import Cloud, Estimate, History, Method
from ..settings import check_smooths_means, fixed_number
from ..shortcuts import Shortcuts, ready_density
from ..weighted_points import LOG_ZERO
from . import gradients, proposals, smoother, transition
from . import weights as particle_weights
from .collapse import Watch, for_spread
from .resampling import SCHEMES, ancestors
from .variational import BothGradients


class Particles(eqx.Module):
    points: Float[Array, "N n"]
    log_weights: Float[Array, " N"]
    parents: Int[Array, " N"]  # each point's place at the step before
    watch: Watch | None = None
    # Only for a proposal or the marginal gradient, which look back at the move from the update:
    has_moved: Bool[Array, ""] | None = None
    origins: Float[Array, "N n"] | None = None  # each point's parent
    before: tuple[Array, Array] | None = None  # the points and log weights, before resampling


# The gradient of the variational bound, which takes the choice of ancestors as given.
_BOUND = "bound"


class ParticleFilter(Method):
    """The particle filter, with proposals, and gradients that account for resampling.

    A cloud that falls onto a few particles, and does not recover, fails with `Status.COLLAPSED`.
    `extras` has "ess", the effective sample size after each update; with an `order` above 2, the
    marginals' "mean", "central_moments", "skewness", excess "kurtosis" (from order 4) and "mode".
    Where one particle has most of the weight, `cov` counts it for only half, so that the deviation
    is about its distance from the next best and not zero.

    Args:
        particles: How many.
        resampling: "systematic", "stratified" or "multinomial".
        threshold: Resample when the effective sample size falls below this share of
            `particles`: 0 is never, and 1 is always.
        soft: This share of the draws ignores the weights (soft resampling), so that light
            particles live longer. Draws follow q = (1 - soft) w + soft / N, and the new weights
            w / q make up for it.
        proposal: Where particles move. None is by the model alone: the bootstrap filter.
            "gaussian" is by a Kalman update of each particle's move, for Gaussian noise. Or a
            function or module of (x, y, seen, step) returns a distribution, with `sample(key)` and
            `log_prob(value)`, of the state after x. `fit` learns it by the variational bound,
            and the model's marks by the likelihood. Where `seen` is false, y is 0. It is not asked
            where nothing is seen, nor at a first step that no move leads into, which gets
            "gaussian" if it can. `innovation` and `innovation_cov` come from moves that have not
            seen y, so with very few particles they are rough, and may fail a fit's tests.
        gradient: With "score" a resampled particle keeps its ancestor's derivatives. "marginal"
            averages over all ancestors, which has far less variance on a long series. Both tend to
            the true gradient, and leave the results as they are. "transport" resamples smoothly,
            by optimal transport. The last two take time in the square of `particles`.
        log_density: To use in place of the model's noise or `density`: a ready density such as
            `kf.Poisson()`, a function of (y, x, step), or an Equinox module with learnable values.
            If a function returns a number for each component, gaps are left out for it. If it
            returns one for all, it finds NaN in a partial gap, and a result of NaN fails the run.
            With a function, `h` only supplies `innovation`, and there is no `innovation_cov`.
        order: The highest moment reported, from 2 to 6.
        estimate: "mean", or "mode" for the peak of each marginal's series of that `order`, which
            must then be 3 or more. `smooth` takes only "mean".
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
    proposal: Any
    gradient: str = eqx.field(static=True)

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
        proposal: Any = None,
        gradient: str = "score",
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
        check_choice("gradient", gradient, ("score", "marginal", "transport"))
        if gradient == "transport" and (soft or resampling != "systematic"):
            raise ValueError(
                'gradient="transport" draws no ancestors: leave out `soft` and `resampling`'
            )
        if isinstance(proposal, str):
            check_choice("proposal", proposal, ("gaussian",))
        elif proposal is not None:
            check_function("proposal", proposal, ("x", "y", "seen", "step"))
        self.proposal, self.gradient = proposal, gradient
        self.resampling, self.log_density = resampling, log_density
        self.estimate, self.keep_particles = estimate, keep_particles

    @property
    def needs_key(self) -> bool:
        return True

    @property
    def _shortcuts(self) -> Shortcuts:
        return Shortcuts(points=self.particles if self.gradient in ("score", _BOUND) else None)

    @property
    def reads_data(self) -> bool:
        has_own_density = self.log_density is not None and ready_density(self) is None
        return has_own_density or callable(self.proposal)

    def check_observations(self, name: str, ys: Any) -> None:
        if isinstance(self.log_density, Density):
            self.log_density.check(name, ys)

    @property
    def allows_quaternions(self) -> bool:
        return True

    @property
    def _needs_transition(self) -> str | None:
        """The argument, if any, that needs the density of a move."""
        if callable(self.proposal):
            return "a `proposal` of your own"
        return 'gradient="marginal"' if self.gradient == "marginal" else None

    def check(self, model: AbstractModel) -> None:
        """Refuse, on the host, a model that the proposal or the gradient cannot take."""
        is_plain = (self.proposal, self.gradient, self.estimate) == (None, "score", "mean")
        if model.bounds and not is_plain:
            raise ValueError("with `bounds`, leave out `proposal`, `gradient` and `estimate`")
        if self.proposal == "gaussian" and not self._is_gaussian(model, "process_density"):
            raise ValueError(
                'proposal="gaussian" needs Gaussian noise: with a density, leave it out or give a '
                "function of your own"
            )
        if need := self._needs_transition:
            transition.check_noise(need, model)

    def _is_gaussian(self, model: AbstractModel, *others: str) -> bool:
        densities = self.log_density, model.density, *(getattr(model, name) for name in others)
        return all(density is None for density in densities)

    def for_training(self, model: AbstractModel) -> Method:
        if self.gradient == "transport" or not marks(self.proposal):
            return self
        bound = with_fields(self, gradient=_BOUND)
        return BothGradients(self, bound) if marks((model, self.log_density)) else bound

    @property
    def has_exact_gradient(self) -> bool:
        return self.gradient != _BOUND

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        if model.state_quaternions and self.order > 2:
            raise ValueError("`order` must be 2 for a state with quaternions")
        if need := self._needs_transition:
            transition.check_exact(need, model, step)
        return self

    def init(self, model: AbstractModel, step: Step) -> Particles:
        assert step.key is not None
        count = self.particles
        normals = jax.random.normal(step.key, (count, model.error_size), model.dtype)
        equal = jnp.full(count, -math.log(count), model.dtype)
        watch = Watch.fresh(count, model.error_size, model.innovation_size(step), model.dtype)
        points = weighted_points.from_prior(model, normals, step.key)
        state = Particles(points, equal, watch.families, watch)
        return self._remembering(state, state, state, has_moved=False)

    def _remembering(
        self, state: Particles, resampled: Particles, before: Particles, has_moved: bool
    ) -> Particles:
        is_marginal = self.gradient == "marginal"
        return dataclasses.replace(
            state,
            has_moved=jnp.bool_(has_moved) if is_marginal or self.proposal is not None else None,
            origins=None if self.proposal is None else resampled.points,
            before=(before.points, before.log_weights) if is_marginal else None,
        )

    def _resample(self, model: AbstractModel, state: Particles, key: PRNGKeyArray) -> Particles:
        count, logs = self.particles, state.log_weights
        kept = Particles(state.points, logs, jnp.arange(count, dtype=np.int32), state.watch)
        if self.threshold == 0:
            return kept
        weights = lax.stop_gradient(weighted_points.weights_of(logs))

        def drawn() -> Particles:
            if self.gradient == "transport":
                points, parents = gradients.transport(model, state.points, logs)
                new = jnp.full(count, weighted_points.log_sum(logs))
            else:
                odds = lax.stop_gradient(weighted_points.normalized(logs))
                if self.soft:
                    odds = jnp.log((1 - self.soft) * weights + self.soft / count)
                parents = ancestors(self.resampling, jnp.exp(odds), key, count)
                # These importance weights keep the likelihood unbiased, and carry derivatives.
                points, new = state.points[parents], (logs - odds)[parents]
            watch = state.watch and state.watch._replace(families=state.watch.families[parents])
            new = lax.stop_gradient(new) if self.gradient == _BOUND else new
            return Particles(points, new - math.log(count), parents, watch)

        if self.threshold == 1:
            return drawn()
        return only_where(jnp.sum(weights**2) * self.threshold * count > 1, drawn, kept)

    def _normals(self, model: AbstractModel, size: int, key: Any) -> Float[Array, "N size"]:
        return jax.random.normal(key, (self.particles, size), model.dtype)

    def predict(self, model: AbstractModel, state: Particles, step: Step) -> Particles:
        assert step.key is not None
        choice_key, move_key = jax.random.split(step.key)
        new = self._resample(model, state, choice_key)
        if model.process_density is not None:
            keys = jax.random.split(move_key, self.particles)
            moved = jax.vmap(lambda x, key: sample_move(model, x, step, key))(new.points, keys)
            moved = model.wrap_state(moved)
        else:
            normals = self._normals(model, model.normals_per_move(step), move_key)
            moved = weighted_points.moved(model, new.points, step, normals)
        moved = clipped(moved, model.bounds)
        return self._remembering(dataclasses.replace(new, points=moved), new, state, True)

    def _proposed(
        self, model: AbstractModel, state: Particles, y: Array, seen: Array, step: Step
    ) -> tuple[Float[Array, "N n"], Float[Array, " N"]]:
        """The points drawn again with `y` in view, and their log weights but for its density."""
        key, origins = step.key, state.origins
        assert key is not None and origins is not None and state.has_moved is not None
        found = state.points, jnp.zeros_like(state.log_weights)

        def from_prior() -> Any:
            one = functools.partial(proposals.gaussian, model, model.draw_prior, y, seen, step)
            return jax.vmap(one)(self._normals(model, model.error_size, key))

        def by_update(x: Array, normals: Array) -> Any:
            move = functools.partial(model.draw_move, x, step)
            return proposals.gaussian(model, move, y, seen, step, normals)

        def own(x: Array, key: PRNGKeyArray) -> Any:
            return proposals.own(self.proposal, model, x, y, seen, step, key)

        def from_origins() -> Any:
            if callable(self.proposal):
                return jax.vmap(own)(origins, jax.random.split(key, self.particles))
            normals = self._normals(model, model.normals_per_move(step), key)
            return jax.vmap(by_update)(origins, normals)

        if self._is_gaussian(model) and not model.predict_first:
            found = only_where(~state.has_moved, from_prior, found)
        points, ratios = only_where(state.has_moved & seen.any(), from_origins, found)
        return points, state.log_weights + ratios

    def _cloud(
        self, model: AbstractModel, state: Particles, y: Array, seen: Array, step: Step
    ) -> tuple[Float[Array, "N n"], Float[Array, " N"]]:
        """The points to weigh by `y`, and their log weights, with the derivatives asked for."""
        cloud = state.points, state.log_weights
        if self.proposal is not None:
            cloud = self._proposed(model, state, y, seen, step)
        if state.before is None or state.has_moved is None:
            return cloud
        points, logs, before = *cloud, state.before

        def marginal() -> Any:
            return lax.stop_gradient(points), gradients.marginal(model, logs, points, before, step)

        return only_where(state.has_moved, marginal, cloud)

    def update(
        self,
        model: AbstractModel,
        state: Particles,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Particles, Estimate]:
        points, prior_logs = self._cloud(model, state, y, seen, step)
        # The prediction of y must not have seen it.
        blind = (points, prior_logs) if self.proposal is None else (state.points, state.log_weights)
        expected = weighted_points.observed(model, blind[0], step)
        shares = weighted_points.weights_of(blind[1])
        predictive: Any = None
        density = model.density if self.log_density is None else self.log_density
        if isinstance(density, Density):
            density = density.for_components(len(y), y.dtype)
            predictive = Predictive(density, expected, shares)
            expected, variances = jax.vmap(density.given)(expected)
        elif self.log_density is None and not density is model.process_density is None:
            predictive = Cloud(blind[0], shares)
        before = weighted_points.of_observations(model, expected, shares)
        if density is None:
            if self.proposal is not None:
                expected = weighted_points.observed(model, points, step)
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

        logs = jnp.maximum(prior_logs + logs, LOG_ZERO)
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
        is_singular = jnp.bool_(False)
        if self._needs_transition and state.has_moved is not None:
            is_singular = state.has_moved & transition.has_no_density(model, points[0], step)
        after = dataclasses.replace(state, points=points, log_weights=log_weights, watch=watch)
        return after, Estimate(
            mean=extras["mode"] if self.estimate == "mode" else clipped(mean, model.bounds),
            cov=mirror(matmul(deviations.T * for_spread(logs)[None, :], deviations)),
            log_likelihood=jnp.where(seen.any(), weighted_points.log_sum(logs), 0),
            innovation=innovation,
            innovation_cov=innovation_cov,
            status=status_if(
                (indefinite, Status.INDEFINITE),
                (is_singular, Status.NO_DENSITY),
                (jnp.all(logs <= LOG_ZERO), Status.IMPOSSIBLE_OBSERVATION),
                (is_lost, Status.COLLAPSED),
            ),
            extras=extras,
            predictive=predictive,
        )

    def _check_can_smooth(self, model: AbstractModel) -> None:
        if model.bounds:
            raise ValueError("ParticleFilter has no smoother that keeps to `bounds`: use kf.EKF()")
        if self.gradient == "transport":
            raise ValueError('smoothing follows ancestors, of which gradient="transport" has none')

    def smooth(self, history: History) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
        check_smooths_means(self)
        self._check_can_smooth(history.timeline.model)
        return smoother.smooth(history)

    def sample(self, history: History, key: PRNGKeyArray) -> Float[Array, "T n"]:
        self._check_can_smooth(history.timeline.model)
        return smoother.sample(history, key)
