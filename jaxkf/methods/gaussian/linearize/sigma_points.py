"""The unscented and the cubature Kalman filter."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ....gaussian import Gaussian, Linearization
from ....linalg import only_where
from ....models import AbstractModel, Step
from ....models.sde.model import SDEModel
from ....models.sde.substep import Substep
from ...settings import number
from ..base import GaussianMethod
from ..unseen import off_singular_point
from .regression import Rule, regress


def _with_noise(function: Any, noise: Any, varies: bool, step: Step) -> tuple[Any, Array | None]:
    """The first two arguments of `regress`."""
    if varies:
        return lambda x: (function(x, step), noise(step, x)), None
    return lambda x: (function(x, step), None), noise(step)


def _beside_diffuse(
    belief: Gaussian,
    by_points: Callable[[Gaussian], Linearization],
    tangent: Callable[[], Linearization],
) -> Linearization:
    """No points can span an infinite variance, so while that lasts a state has its tangent."""
    if belief.diffuse is None:
        return by_points(belief)
    is_diffuse = belief.diffuse.any(1)
    cov = jnp.where(is_diffuse[:, None] | is_diffuse[None, :], 0, belief.cov)
    linear = by_points(Gaussian(belief.mean, cov))

    def mixed() -> Array:
        return jnp.where(is_diffuse[None, :], tangent().jacobian, linear.jacobian)

    return linear._replace(jacobian=only_where(is_diffuse.any(), mixed, linear.jacobian))


class SigmaPointMethod(GaussianMethod):
    """The Kalman filter on a model made linear by regression on points around the estimate."""

    _adds_noise: ClassVar[bool] = True

    @abc.abstractmethod
    def rule(self, size: int) -> Rule:
        """The points for a state of this size."""

    @property
    def allows_quaternions(self) -> bool:
        return True

    def linearize_move(self, model: AbstractModel, belief: Gaussian, step: Step) -> Linearization:
        return _beside_diffuse(
            belief,
            lambda proper: self._regress_move(model, proper, step),
            lambda: model.linearize_move(belief.mean, step),
        )

    def _regress_move(self, model: AbstractModel, belief: Gaussian, step: Step) -> Linearization:
        rule, spaces = self.rule(model.error_size), (model.states, model.states)
        if not isinstance(model, SDEModel):
            move = _with_noise(model.move, model.process_noise, model.depends_on_state("Q"), step)
            return regress(*move, belief, rule, *spaces)

        def part(substep: Substep, start: Gaussian) -> Linearization:
            def move(x: Array) -> tuple[Array, Array]:
                linear = substep.linearize(x)
                return linear.value, linear.noise

            return regress(move, None, start, rule, *spaces)

        return model.compose(part, belief, step)

    def linearize_observation(
        self,
        model: AbstractModel,
        belief: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> Linearization:
        def by_points(proper: Gaussian) -> Linearization:
            varies = model.depends_on_state("R")
            return regress(
                *_with_noise(model.observe, model.observation_noise, varies, step),
                off_singular_point(model, proper, seen, step),
                self.rule(model.error_size),
                model.states,
                model.observations,
            )

        def tangent() -> Linearization:
            return GaussianMethod.linearize_observation(self, model, belief, y, seen, step)

        return _beside_diffuse(belief, by_points, tangent)


class UKF(SigmaPointMethod):
    """The unscented Kalman filter, on 2n + 1 scaled sigma points drawn anew for each update.

    With the defaults no weight is negative, and the mean and variance of the square of a scalar
    are exact. Each of the three numbers may be marked by `kf.learn`.

    Where differences between the points are lost in rounding, the Jacobian stands in, so a very
    small `alpha` in float32 tends to the EKF. Angles are averaged on the circle, as differences
    from the center point. `f` and `h` may wrap them or not, and the points may lie several turns
    apart. On an `SDEModel` the points are drawn at each substep, and a diffusion that depends on
    the state is averaged over them.

    Args:
        alpha: With `kappa`, sets the points at α √(n + κ) standard deviations from the mean.
        beta: Extra weight on the center point in covariances; 2 suits a Gaussian.
        kappa: See `alpha`. Covariances stay positive semidefinite if β + α² κ / n ≥ 0.
        sqrt: Carry a factor of the covariance, as in `Kalman`.
    """

    alpha: Any
    beta: Any
    kappa: Any

    def __init__(
        self, alpha: Any = 1.0, beta: Any = 2.0, kappa: Any = 0.0, sqrt: bool = False
    ) -> None:
        self.alpha = number("alpha", alpha, lambda value: value > 0, "above zero")
        self.beta = number("beta", beta, lambda value: value >= 0, "at least zero")
        self.kappa = number("kappa", kappa, lambda _: True, "a number")
        self.sqrt = sqrt

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        if isinstance(self.kappa, float) and self.kappa <= -model.error_size:
            raise ValueError(
                f"`kappa` must be above -n, which is {-model.error_size}; got {self.kappa}"
            )
        return self

    def rule(self, size: int) -> Rule:
        return Rule(self.alpha * (size + self.kappa) ** 0.5, self.beta - self.alpha**2)


class CubatureKF(SigmaPointMethod):
    """The cubature Kalman filter: 2n points of equal weight, and nothing to tune.

    Args:
        sqrt: Carry a factor of the covariance, as in `Kalman`.
    """

    def __init__(self, sqrt: bool = False) -> None:
        self.sqrt = sqrt

    def rule(self, size: int) -> Rule:
        return Rule(size**0.5, -1.0)
