"""A Gaussian filter is three choices, which do not depend on one another.

The covariance's form    `sqrt`                                    the matrix, or its factor
The linearisation        `linearize_move`, `linearize_observation`   see linearize/
The likelihood           `correct`                                 see likelihoods/

Whatever they are, the filter runs the update of `jaxkf.gaussian` and the backward pass of
`smoother.py`.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...gaussian import (
    Conditioned,
    Gaussian,
    Linearization,
    Observation,
    propagate,
    spread,
    with_infinities,
)
from ...gaussian.belief import map_diffuse
from ...gaussian.rounding import audit, initial_rounding, propagate_rounding
from ...linalg import ldl
from ...models import AbstractModel, Step
from ...models.checks import check_choice
from ...models.modules import with_fields
from ..charts import charted, charted_map, uncharted
from ..protocol import Estimate, History, Method
from ..shortcuts import Shortcuts
from . import drift, smoother
from .unseen import linearized_where_seen


class Correction(NamedTuple):
    """One update, in the charts about the predicted state and observation."""

    observation: Observation
    result: Conditioned
    reported: dict[str, Any]  # fields of the `Estimate`, which include the innovation's


class GaussianMethod(Method):
    """By default: the covariance itself, Jacobians at the mean, and the model's Gaussian noise."""

    sqrt: bool = eqx.field(static=True, default=False, kw_only=True)
    # Whether a linearisation counts its own error as noise, so that R says too little.
    _adds_noise: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_choice("sqrt", self.sqrt, (False, True))

    @property
    def allows_diffuse(self) -> bool:
        return True

    def linearize_move(self, model: AbstractModel, belief: Gaussian, step: Step) -> Linearization:
        return model.linearize_move(belief.mean, step)

    def linearize_observation(
        self,
        model: AbstractModel,
        belief: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> Linearization:
        return linearized_where_seen(
            model, lambda at: model.linearize_observation(at.mean, step), belief, seen
        )

    def correct(
        self,
        model: AbstractModel,
        belief: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> Correction:
        """Make an `Observation` of `y`, and condition the belief on it."""
        sensor = self.linearize_observation(model, belief, y, seen, step)
        sensor = model.relinearized(sensor, belief, y, seen, step)
        observation = self._observation(model, sensor, y, seen, step)
        result = observation.condition(charted(model.states, belief))
        reported = {
            "innovation": observation.innovation,
            "innovation_cov": predicted_cov(belief, observation.sensor),
        }
        return Correction(observation, result, reported)

    def _observation(
        self, model: AbstractModel, sensor: Linearization, y: Array, seen: Array, step: Step
    ) -> Observation:
        is_diagonal = model.is_diagonal("R") and not self._adds_noise
        return Observation(
            charted_map(model.observations, sensor),
            model.observation_difference(y, sensor.value),
            seen,
            model.variances("R", step) if is_diagonal else None,
        )

    def init(self, model: AbstractModel, step: Step) -> Gaussian:
        mean, cov = model.prior()
        factor = lax.stop_gradient(ldl(cov)) if self.sqrt else None
        return Gaussian(mean, cov, factor, model.vague_prior(), initial_rounding(cov))

    def predict(self, model: AbstractModel, state: Gaussian, step: Step) -> Gaussian:
        if self.sqrt and state.factor is None:  # a `Tracker` has just gone over to this form
            state = state._replace(factor=lax.stop_gradient(ldl(state.cov)))
        move = self.linearize_move(model, state, step)
        moved = propagate(state, charted_map(model.states, move))
        rounding = propagate_rounding(state, move.jacobian)
        off = drift.after_move(rounding.drift, model, state, move, step)
        return moved._replace(
            mean=move.value, rounding=rounding._replace(drift=off), misfit=state.misfit
        )

    def update(
        self,
        model: AbstractModel,
        state: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Gaussian, Estimate]:
        (sensor, innovation, used, _), result, reported = self.correct(model, state, y, seen, step)
        rounding, digits = audit(state, sensor, used, result)
        beliefs = charted(model.states, state), result.belief
        off, digits = drift.after_update(
            rounding.drift, beliefs, result.gain, sensor.jacobian, innovation, used, digits
        )
        after = uncharted(model.states, result.belief, state.mean)
        after = after._replace(
            mean=model.wrap_state(after.mean), rounding=rounding._replace(drift=off)
        )
        if after.misfit is None:
            after = after._replace(misfit=state.misfit)
        cov = with_infinities(after.cov, after.diffuse)
        return after, Estimate(
            after.mean, cov, result.log_likelihood, status=result.status, digits=digits, **reported
        )

    def smooth(self, history: History) -> Estimate:
        return smoother.smooth(self, history)

    def sample(self, history: History, key: PRNGKeyArray) -> Estimate:
        return smoother.sample(self, history, key)

    def more_precise(self) -> Method | None:
        # A subclass's constructor may take other arguments than its fields.
        return None if self.sqrt else with_fields(super().more_precise() or self, sqrt=True)

    def first_order_form(self) -> Method | None:
        return GaussianMethod(sqrt=self.sqrt)

    @property
    def _shortcuts(self) -> Shortcuts:
        is_plain = type(self).correct is GaussianMethod.correct
        return Shortcuts(smooths_padded=True, smooths_by_row=not self.sqrt, by_sensor=is_plain)


def predicted_cov(belief: Gaussian, sensor: Linearization) -> Float[Array, "m m"]:
    """The covariance of what the sensor will give; infinite where it sees a diffuse direction."""
    diffuse = None if belief.diffuse is None else map_diffuse(sensor.jacobian, belief.diffuse)
    return with_infinities(spread(belief, sensor), diffuse)


def check_gaussian(method: Any) -> GaussianMethod:
    """Refuse, as the inner method of another, one that has no single Gaussian at each step."""
    if not isinstance(method, GaussianMethod):
        raise TypeError(
            "`method` must be a method that carries one Gaussian, such as kf.Kalman(), kf.EKF() "
            f"or kf.UKF(); got {method!r}"
        )
    if getattr(method, "parallel", False):
        raise ValueError("`method` is run step by step here: leave out parallel=True")
    return method
