"""Methods that carry one Gaussian, and differ only in how they make the model linear."""

from typing import Any

import equinox as eqx
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...linalg import (
    Conditioned,
    Gaussian,
    Linearization,
    condition,
    ldl,
    propagate,
    spread,
    with_infinities,
)
from ...linalg.gaussian import map_vague
from ...models import AbstractModel, Step
from ...models.checks import check_choice
from ..protocol import Estimate, History, Method
from . import smoother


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
        return model.linearize_observation(belief.mean, step)

    def init(self, model: AbstractModel, step: Step) -> Gaussian:
        mean, cov = model.prior()
        factor = lax.stop_gradient(ldl(cov)) if self.sqrt else None
        return Gaussian(mean, cov, factor, model.vague_prior())

    def predict(self, model: AbstractModel, state: Gaussian, step: Step) -> Gaussian:
        return propagate(state, self.linearize_move(model, state, step))

    def correct(
        self,
        model: AbstractModel,
        belief: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Linearization, Float[Array, " m"], Conditioned]:
        """The observation's linearisation, the innovation, and the belief conditioned on it."""
        linear = self.linearize_observation(model, belief, y, seen, step)
        innovation = model.wrap_observation(y - linear.value)
        return linear, innovation, condition(belief, linear, innovation, seen)

    def update(
        self,
        model: AbstractModel,
        state: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Gaussian, Estimate]:
        linear, innovation, result = self.correct(model, state, y, seen, step)
        after = result.belief._replace(mean=model.wrap_state(result.belief.mean))
        vague = None if state.vague is None else map_vague(linear.jacobian, state.vague)
        return after, Estimate(
            mean=after.mean,
            cov=with_infinities(after.cov, after.vague),
            log_likelihood=result.log_likelihood,
            innovation=innovation,
            innovation_cov=with_infinities(spread(state, linear), vague),
            status=result.status,
        )

    def smooth(self, history: History) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
        return smoother.smooth(self, history)

    def sample(self, history: History, key: PRNGKeyArray) -> Float[Array, "T n"]:
        return smoother.sample(self, history, key)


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
