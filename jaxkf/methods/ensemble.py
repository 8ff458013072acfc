"""The ensemble Kalman filter, with perturbed observations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..data.timeline import Moment
from ..linalg import Gaussian, Linearization, condition, ldl, matmul
from ..models import AbstractModel, Step
from ..models.checks import check_count
from . import weighted_points
from .protocol import Estimate, History, Method
from .settings import number


class EnsembleKF(Method):
    """The Kalman update with covariances taken from an ensemble of simulated states.

    It needs no Jacobians, and unlike a particle filter's its members keep equal weights, so a few
    go a long way in many dimensions.

    Args:
        members: The size of the ensemble.
        inflation: A factor on the members' distances from their mean before each update, against
            the overconfidence of a small ensemble. It may be marked by `kf.learn`.
    """

    members: int = eqx.field(static=True)
    inflation: Any

    def __init__(self, members: int = 100, *, inflation: Any = 1.0) -> None:
        self.members = check_count("members", members, 2)
        self.inflation = number("inflation", inflation, lambda value: value > 0, "above zero")

    @property
    def needs_key(self) -> bool:
        return True

    def _normals(self, model: AbstractModel, step: Step, size: int) -> Float[Array, "N size"]:
        """Centred, so that they add spread to the ensemble and nothing to its mean."""
        assert step.key is not None
        normals = jax.random.normal(step.key, (self.members, size), model.dtype)
        return normals - normals.mean(0, keepdims=True)

    def _summary(
        self, summarize: Any, model: AbstractModel, points: Array
    ) -> weighted_points.Summary:
        summary = summarize(model, points, jnp.full(self.members, 1 / self.members, points.dtype))
        return summary._replace(cov=summary.cov * (self.members / (self.members - 1)))

    def _cross(self, left: weighted_points.Summary, right: weighted_points.Summary) -> Array:
        return matmul(left.deviations.T, right.deviations) / (self.members - 1)

    def _inflated(self, model: AbstractModel, points: Array, seen: Array) -> Array:
        deviations = self._summary(weighted_points.of_states, model, points).deviations
        return points + jnp.where(seen.any(), (self.inflation - 1) * deviations, 0)

    def init(self, model: AbstractModel, step: Step) -> Float[Array, "N n"]:
        return weighted_points.from_prior(model, self._normals(model, step, model.state_size))

    def predict(self, model: AbstractModel, state: Array, step: Step) -> Float[Array, "N n"]:
        normals = self._normals(model, step, model.normals_per_move(step))
        return weighted_points.moved(model, state, step, normals)

    def update(
        self,
        model: AbstractModel,
        state: Float[Array, "N n"],
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Float[Array, "N n"], Estimate]:
        points, noise = self._inflated(model, state, seen), model.observation_noise(step)
        states = self._summary(weighted_points.of_states, model, points)
        expected = self._summary(
            weighted_points.of_observations, model, weighted_points.observed(model, points, step)
        )
        innovation = model.wrap_observation(y - expected.mean)
        # Conditioning the predicted observation on itself gives S⁻¹ over the seen components.
        itself = Linearization(expected.mean, jnp.eye(len(y), dtype=y.dtype), noise)
        result = condition(Gaussian(expected.mean, expected.cov), itself, innovation, seen)
        gain = matmul(self._cross(states, expected), result.weight)

        perturbations = matmul(self._normals(model, step, len(y)), ldl(noise).root().T)
        misses = innovation[None, :] - expected.deviations - perturbations
        points = model.wrap_state(points + matmul(misses, gain.T))
        after = self._summary(weighted_points.of_states, model, points)
        return points, Estimate(
            mean=after.mean,
            cov=after.cov,
            log_likelihood=result.log_likelihood,
            innovation=innovation,
            innovation_cov=expected.cov + noise,
            status=result.status,
        )

    def _smoothed_members(self, history: History) -> Float[Array, "T N n"]:
        """Rauch, Tung and Striebel's step for each member, with the gain found by regression."""
        last = history.timeline.length - 1

        def step(carry: Any, now: Moment, following: Moment, row: Any) -> Any:
            (predicted, change), (before, after, seen), model = carry, row, now.model
            here, there = (
                self._summary(weighted_points.of_states, model, p) for p in (after, predicted)
            )
            gain = matmul(self._cross(here, there), ldl(there.cov).inverse())
            members = after + matmul(change, jnp.where(now.step.index == last, 0, gain).T)
            before = self._inflated(model, before, seen)
            return (before, model.wrap_state(members - before)), members

        rows = history.before, history.after, history.seen
        start = history.after[-1], jnp.zeros_like(history.after[-1])
        return history.timeline.scan(step, start, rows, reverse=True)[1]

    def smooth(self, history: History) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
        model, members = history.timeline.model, self._smoothed_members(history)
        summary = jax.vmap(lambda points: self._summary(weighted_points.of_states, model, points))(
            members
        )
        return summary.mean, summary.cov

    def sample(self, history: History, key: PRNGKeyArray) -> Float[Array, "T n"]:
        return self._smoothed_members(history)[:, jax.random.randint(key, (), 0, self.members)]
