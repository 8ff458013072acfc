"""The extended Kalman filter, plain or iterated."""

import equinox as eqx
from jax import lax
from jaxtyping import Array, Bool, Float

from ...gaussian import Gaussian, Linearization
from ...linalg import matmul
from ...models import AbstractModel, Step
from ...models.checks import check_count
from ..charts import charted, charted_map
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

    @property
    def allows_quaternions(self) -> bool:
        return True

    @property
    def observes_with_own_noise(self) -> bool:
        return type(self).linearize_observation is EKF.linearize_observation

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

        states, observations = model.states, model.observations
        prior = charted(states, belief)

        def refine(linear: Linearization, _: None) -> tuple[Linearization, None]:
            innovation = observations.difference(y, linear.value)
            sensor = charted_map(observations, linear)
            z = self.conditioned(model, prior, sensor, innovation, seen, step).belief.mean
            there = at(belief._replace(mean=states.uncharted(z, belief.mean)))
            jacobian = states.reset(-z, there.jacobian.T).T
            value = observations.add(there.value, matmul(jacobian, prior.mean - z))
            return Linearization(value, jacobian, there.noise), None

        linear = at(belief)
        if self.iterations == 1:
            return linear
        return lax.scan(refine, linear, length=self.iterations - 1)[0]
