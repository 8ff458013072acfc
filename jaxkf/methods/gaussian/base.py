"""Methods that carry one Gaussian, and differ only in how they make the model linear."""

import dataclasses
from typing import Any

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
from ...gaussian.channels.update import condition_on_channels
from ...gaussian.rounding import audit, initial_rounding, propagate_rounding
from ...linalg import ldl
from ...models import AbstractModel, Step
from ...models.checks import check_choice
from ...models.copies import with_fields
from ..charts import charted, charted_map, uncharted
from ..protocol import Estimate, History, Method
from ..shortcuts import Shortcuts
from . import drift, smoother
from .many_channels import channel_variances
from .unseen import linearized_where_seen


class GaussianMethod(Method):
    """Subclasses choose the linearisations, by default Jacobians at the mean.

    They inherit the update with gaps, its square-root form, the smoother and posterior draws.
    """

    sqrt: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("sqrt", self.sqrt, (False, True))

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

    @property
    def observes_with_own_noise(self) -> bool:
        """Whether `linearize_observation` has the model's R for its noise, with nothing added."""
        return type(self).linearize_observation is GaussianMethod.linearize_observation

    def conditioned(
        self,
        model: AbstractModel,
        belief: Gaussian,
        linear: Linearization,
        innovation: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> Conditioned:
        variances = channel_variances(model, step) if self.observes_with_own_noise else None
        if variances is None:
            return Observation(linear, innovation, seen).condition(belief)
        return condition_on_channels(belief, linear, variances, innovation, seen)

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
        rounding = rounding._replace(
            drift=drift.after_move(rounding.drift, model, state, move, step)
        )
        return moved._replace(mean=move.value, rounding=rounding)

    def correct(
        self,
        model: AbstractModel,
        belief: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Linearization, Float[Array, " m"], Conditioned]:
        """The observation's linearisation, the innovation, and the belief conditioned on it.

        The first and the last are in the charts about the predicted observation and state.
        """
        linear = self.linearize_observation(model, belief, y, seen, step)
        linear = model.relinearized(linear, belief, y, seen, step)
        innovation = model.observation_difference(y, linear.value)
        belief, linear = charted(model.states, belief), charted_map(model.observations, linear)
        return linear, innovation, self.conditioned(model, belief, linear, innovation, seen, step)

    def update(
        self,
        model: AbstractModel,
        state: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Gaussian, Estimate]:
        linear, innovation, result = self.correct(model, state, y, seen, step)
        after, estimate = concluded(model, state, linear, innovation, seen, result)
        diffuse = None if state.diffuse is None else map_diffuse(linear.jacobian, state.diffuse)
        spread_out = with_infinities(spread(state, linear), diffuse)
        return after, dataclasses.replace(
            estimate, innovation=innovation, innovation_cov=spread_out
        )

    def smooth(self, history: History) -> Estimate:
        mean, cov, digits = smoother.smooth(self, history)
        return Estimate(mean, cov, digits=digits)

    def sample(self, history: History, key: PRNGKeyArray) -> Estimate:
        path, digits = smoother.sample(self, history, key)
        return Estimate(path, digits=digits)

    @property
    def _shortcuts(self) -> Shortcuts:
        return Shortcuts(smooths_padded=True, smooths_by_row=not self.sqrt)

    def more_precise(self) -> Method | None:
        if self.sqrt:
            return None
        # A subclass's constructor may take other arguments than its fields.
        return with_fields(super().more_precise() or self, sqrt=True)

    def first_order_form(self) -> Method | None:
        kind = type(self)
        is_plain = kind.correct is GaussianMethod.correct and kind.update is GaussianMethod.update
        return GaussianMethod(sqrt=self.sqrt) if is_plain else None


def concluded(
    model: AbstractModel,
    before: Gaussian,
    linear: Linearization,
    innovation: Array,
    seen: Array,
    result: Conditioned,
) -> tuple[Gaussian, Estimate]:
    """The state after an update and its estimate, with the verdict on its digits."""
    rounding, digits = audit(before, linear, seen, result)
    beliefs = charted(model.states, before), result.belief
    off, digits = drift.after_update(
        rounding.drift, beliefs, result.gain, linear.jacobian, innovation, seen, digits
    )
    after = uncharted(model.states, result.belief, before.mean)
    after = after._replace(mean=model.wrap_state(after.mean), rounding=rounding._replace(drift=off))
    return after, Estimate(
        mean=after.mean,
        cov=with_infinities(after.cov, after.diffuse),
        log_likelihood=result.log_likelihood,
        status=result.status,
        digits=digits,
    )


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
