"""The ensemble Kalman filter."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...data.timeline import Instant
from ...gaussian import Linearization
from ...gaussian.belief import only_seen
from ...linalg import diagonal, ldl, only_where
from ...models import AbstractModel, LinearModel, Step
from ...models.checks import (
    check_choice,
    check_count,
    entry,
    first_index,
    float_dtype,
    is_traced,
    numbers_of,
)
from ...models.modules import with_fields
from .. import weighted_points
from ..protocol import Estimate, History, Method
from ..settings import number
from ..shortcuts import Shortcuts
from ..truncated import Truncated
from . import inflation, smoother
from . import localization as local
from .members import Spread, of_observations, of_states
from .updates import Evidence, Update, in_ensemble_space, in_observation_space

# How many steps the gradient that `fit` and `tune` follow goes back, on a nonlinear model.
_WINDOW = 20


def _checked_distance(given: Any) -> Float[Array, "n m"]:
    distance = numbers_of("distance", given)
    if distance.ndim != 2:
        raise ValueError(
            "`distance` must have shape (n, m), a row for each state and a column for each "
            f"observed component; got shape {distance.shape}"
        )
    if not is_traced(distance) and not (distance >= 0).all():
        where = first_index(~(distance >= 0))
        raise ValueError(
            f"`distance` must be 0 or more, but {entry('distance', where)} is {distance[where]}"
        )
    return jnp.asarray(distance, float_dtype(distance))


class EnsembleKF(Method):
    """The Kalman update with covariances taken from an ensemble of simulated states.

    It needs no Jacobians, and unlike a particle filter's its members keep equal weights, so a few
    go a long way in many dimensions.

    Each member draws its own `input_noise`, and its own process noise where `Q` depends on the
    state. An `R` that depends on the state is averaged over the members. With more observed
    components than members the update may divide by the noise, so a sensor without any is given √ε
    times its predicted variance, for the dtype's precision ε.

    Args:
        members: The size of the ensemble.
        inflation: A factor on the members' distances from their mean before each update, against
            the overconfidence of a small ensemble. It may be marked by `kf.learn`. A state that is
            not itself observed keeps only as much of it as the update takes away. One counts as
            observed if it is nearly perfectly correlated with a seen component within its reach.
            With hundreds of states and components, few members and no `localization`, none does,
            since finding them would take more than linear time.
        deterministic: Shrink the members about their mean to just the Kalman covariance (the
            square-root update). Otherwise each is updated with its own perturbed observation.
        localization: A radius, in the units of `distance`. An observation has a fifth of its
            effect on a state that far away, and none from twice as far. It may be marked.
        distance: For `localization`: from each state to each observed component, shape (n, m).
            Each component also updates the predictions of the later ones, which for this purpose
            lie where their nearest state does.
    """

    members: int = eqx.field(static=True)
    inflation: Any
    deterministic: bool = eqx.field(static=True, default=False)
    localization: Any = None
    distance: Float[Array, "n m"] | None = None
    _taper: Float[Array, "m n+m"] | None = eqx.field(default=None, repr=False)

    def __init__(
        self,
        members: int = 100,
        *,
        inflation: Any = 1.0,
        deterministic: bool = False,
        localization: Any = None,
        distance: Any = None,
    ) -> None:
        self.members = check_count("members", members, 2)
        self.inflation = number("inflation", inflation, lambda value: value > 0, "above zero")
        check_choice("deterministic", deterministic, (False, True))
        self.deterministic = deterministic
        if (localization is None) != (distance is None):
            raise ValueError(
                "give both or neither of `localization`, a radius, and `distance`, from each state "
                "to each observed component"
            )
        if localization is not None:
            localization = number("localization", localization, lambda v: v > 0, "above zero")
            distance = _checked_distance(distance)
        self.localization, self.distance, self._taper = localization, distance, None

    @property
    def needs_key(self) -> bool:
        return True

    def for_training(self, model: AbstractModel) -> Method:
        # Through chaos, the members' derivatives grow exponentially once the state is lost.
        return self if isinstance(model, LinearModel) else Truncated(self, _WINDOW)

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        if self.distance is None:
            return self
        shape = model.state_size, model.observation_size(step)
        if self.distance.shape != shape:
            raise ValueError(
                f"`distance` must have shape {shape}, a row for each state and a column for each "
                f"observed component; got shape {self.distance.shape}"
            )
        return with_fields(self, _taper=local.tapers(self.distance, self.localization))

    @property
    def _shortcuts(self) -> Shortcuts:
        return Shortcuts(points=self.members)

    def _normals(self, model: AbstractModel, step: Step, size: int) -> Float[Array, "N size"]:
        """Centred, so that they add spread to the ensemble and nothing to its mean."""
        assert step.key is not None
        normals = jax.random.normal(step.key, (self.members, size), model.dtype)
        return normals - normals.mean(0, keepdims=True)

    def init(self, model: AbstractModel, step: Step) -> Float[Array, "N n"]:
        normals = self._normals(model, step, model.state_size)
        return weighted_points.from_prior(model, normals, step.key)

    def predict(self, model: AbstractModel, state: Array, step: Step) -> Float[Array, "N n"]:
        normals = self._normals(model, step, model.normals_per_move(step))
        return weighted_points.moved(model, state, step, normals)

    def _updated(
        self, states: Spread, evidence: Evidence, noise: Array, variances: Array | None
    ) -> Update:
        """`variances` are given if they say all about the `noise`, which is then not computed."""
        if self._taper is None and variances is not None and len(variances) > self.members:
            return in_ensemble_space(states, evidence, variances)
        if self._taper is None:
            return in_observation_space(states, evidence, noise)
        if variances is None:
            factor = ldl(only_seen(Linearization(noise[0], noise, noise), evidence.seen).noise)
            evidence, variances = local.made_independent(evidence, factor), factor.pivots
        return local.one_by_one(states, evidence, variances, self._taper)

    def update(
        self,
        model: AbstractModel,
        state: Float[Array, "N n"],
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Float[Array, "N n"], Estimate]:
        return self._analysis(model, state, y, seen, step)[:2]

    def _analysis(
        self, model: AbstractModel, state: Array, y: Array, seen: Array, step: Step
    ) -> tuple[Float[Array, "N n"], Estimate, Float[Array, " n"]]:
        """`update`, and the inflation that each state has kept."""
        mean, deviations = of_states(model, state)
        factor = jnp.where(seen.any(), self.inflation, jnp.ones((), state.dtype))
        added = (factor - 1) * deviations
        points, states = state + added, Spread(mean, deviations + added)
        expected = of_observations(model, weighted_points.observed(model, points, step))
        innovation = model.wrap_observation(y - expected.mean)
        variances = model.variances("R", step) if model.is_diagonal("R") else None
        if variances is not None:
            noise = jnp.where(jnp.eye(len(y), dtype=bool), variances[None, :], 0)
        elif model.depends_on_state("R"):
            noise = jnp.mean(jax.vmap(lambda x: model.observation_noise(step, x))(points), 0)
        else:
            noise = model.observation_noise(step)

        normals = None if self.deterministic else self._normals(model, step, len(y))
        evidence = Evidence(expected, innovation, seen, normals).masked()
        update = self._updated(states, evidence, noise, variances)
        points = points + update.shifts
        after = of_states(model, points)
        scales = inflation.kept(factor, states, evidence.expected, after, self._taper)[None, :]
        points = model.wrap_state(points + (scales - 1) * after.deviations)
        after = Spread(after.mean, scales * after.deviations)
        own = diagonal(noise) if variances is None else variances
        estimate = Estimate(
            mean=after.mean,
            cov=after.cov(),
            log_likelihood=update.log_likelihood,
            innovation=innovation,
            innovation_cov=expected.cov() + noise,
            status=update.status,
            digits=update.digits,
            variances=after.variances(),
            innovation_variances=expected.variances() + own,
        )
        return points, estimate, factor * scales[0]

    def _smoothed(self, history: History, report: Callable[[Array], Any]) -> Any:
        taper = None if self._taper is None else local.between_states(self._taper)

        def factors(now: Instant, before: Array, y: Array, seen: Array) -> Array:
            def again() -> Array:
                return self._analysis(now.model, before, y, seen, now.step)[2]

            return only_where(jnp.asarray(self.inflation != 1), again, jnp.ones_like(before[0]))

        return smoother.smoothed(history, factors, taper, report)

    def smooth(self, history: History) -> Estimate:
        def moments(members: Array) -> Estimate:
            spread = of_states(history.timeline.model, members)
            return Estimate(spread.mean, spread.cov(), variances=spread.variances())

        return self._smoothed(history, moments)

    def sample(self, history: History, key: PRNGKeyArray) -> Float[Array, "T n"]:
        members = self._smoothed(history, lambda members: members)
        return members[:, jax.random.randint(key, (), 0, self.members)]
