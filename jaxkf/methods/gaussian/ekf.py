"""The extended Kalman filter, plain or iterated."""

import equinox as eqx
from jax import lax
from jaxtyping import Array, Bool, Float

from ...linalg import Gaussian, Linearization, condition, matmul
from ...models import AbstractModel, Step
from ...models.checks import check_count
from .base import GaussianMethod


class EKF(GaussianMethod):
    """The Kalman filter on a model linearised at the estimate, with Jacobians by autodiff.

    Args:
        iterations: Gauss-Newton steps toward each update's mode. The innovation and the
            likelihood are those of the last linearisation.
        sqrt: Carry a factor of the covariance, as in `Kalman`.
    """

    iterations: int = eqx.field(static=True)

    def __init__(self, iterations: int = 1, sqrt: bool = False) -> None:
        self.iterations = check_count("iterations", iterations)
        self.sqrt = sqrt

    @property
    def allows_diffuse(self) -> bool:
        return True

    def linearize_observation(
        self,
        model: AbstractModel,
        belief: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> Linearization:
        def at(point: Gaussian) -> Linearization:
            return GaussianMethod.linearize_observation(self, model, point, y, seen, step)

        def refine(linear: Linearization, _: None) -> tuple[Linearization, None]:
            innovation = model.wrap_observation(y - linear.value)
            point = condition(belief, linear, innovation, seen).belief.mean
            there = at(belief._replace(mean=point))
            value = there.value + matmul(there.jacobian, belief.mean - point)
            return there._replace(value=value), None

        linear = at(belief)
        if self.iterations == 1:
            return linear
        return lax.scan(refine, linear, length=self.iterations - 1)[0]
