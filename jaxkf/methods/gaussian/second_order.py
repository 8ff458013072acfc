"""The second-order filter, in general and for splines."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg import Gaussian, Linearization, diagonal, matmul, mirror, sandwich
from ...models import AbstractModel, Step
from ...models.base import value_and_jacobian
from ...models.checks import check_choice
from ...models.sde.model import SDEModel
from ...models.sde.substep import Stepped, Substep
from ...models.splines.function import Splines
from .base import GaussianMethod
from .unseen import linearized_where_seen

Function = Callable[[Array, Step], Array]


def _moves_by(model: AbstractModel) -> Any:
    return model.drift if isinstance(model, SDEModel) else getattr(model, "f", None)


class SecondOrderEKF(GaussianMethod):
    """The Gaussian second-order filter, with Hessians by autodiff.

    It adds ½ tr(f″ P) to the mean of each component of f and h, and ½ tr(f″ P g″ P) to the
    covariance of each pair, so its moments are exact for quadratic functions.

    Args:
        sqrt: Carry a factor of the covariance, as in `Kalman`.
    """

    def __init__(self, sqrt: bool = False) -> None:
        self.sqrt = sqrt

    def expand(self, given: Any, function: Function, belief: Gaussian, step: Step) -> Linearization:
        """The mean of `function`, its Jacobian, and the covariance that its curvature adds.

        `given` is the model's argument that `function` evaluates.
        """

        def slopes(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, jacobian = value_and_jacobian(lambda x: function(x, step), x)
            return jacobian, (value, jacobian)

        hessians, (value, jacobian) = jax.jacfwd(slopes, has_aux=True)(belief.mean)
        m, n = jacobian.shape
        scaled = matmul(hessians.reshape(m * n, n), belief.cov).reshape(m, n, n)
        shift = jnp.sum(jax.vmap(diagonal)(scaled), 1)
        added = matmul(scaled.reshape(m, -1), scaled.mT.reshape(m, -1).T)
        return Linearization(value + shift / 2, jacobian, mirror(added) / 2)

    def _substep(self, substep: Substep, belief: Gaussian) -> Linearization:
        """Solve dm/dt = f + ½ f″:P beside the Jacobian. The covariance term vanishes with dt."""
        if not isinstance(substep, Stepped):
            return substep.linearize(belief.mean)
        model, identity = substep.model, jnp.eye(len(belief.mean), dtype=belief.mean.dtype)
        loading = model.diffusion_at(belief.mean, substep.at(0))
        intensity = matmul(loading, loading.T)

        def rate(point: Any, step: Step) -> Any:
            mean, jacobian, added = point
            there = Gaussian(mean, sandwich(jacobian, belief.cov) + added)
            drift = self.expand(model.drift, model.drift_at, there, step)
            return drift.value, matmul(drift.jacobian, jacobian), intensity

        mean, jacobian, _ = substep.integrate(rate, (belief.mean, identity, 0 * identity))
        return Linearization(mean, jacobian, substep.added_noise(belief.mean, mean, jacobian))

    def linearize_move(self, model: AbstractModel, belief: Gaussian, step: Step) -> Linearization:
        if isinstance(model, SDEModel):
            return model.compose(self._substep, belief, step)
        linear = self.expand(_moves_by(model), model.move, belief, step)
        return linear._replace(noise=linear.noise + model.process_noise(step))

    def linearize_observation(
        self,
        model: AbstractModel,
        belief: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> Linearization:
        def linearize(at: Gaussian) -> Linearization:
            linear = self.expand(getattr(model, "h", None), model.observe, at, step)
            return linear._replace(noise=linear.noise + model.observation_noise(step))

        return linearized_where_seen(model, linearize, belief, seen)


class SplineFilter(SecondOrderEKF):
    """`EKF` or `SecondOrderEKF` for a model whose f, drift or h is a `Splines`, with no Hessian.

    A function that is not a `Splines` is differentiated as in those filters.

    Args:
        order: 1 or 2. Linear splines have no curvature, so for them the two are the same.
        sqrt: Carry a factor of the covariance, as in `Kalman`.
    """

    order: int = eqx.field(static=True)

    def __init__(self, order: int = 2, sqrt: bool = False) -> None:
        check_choice("order", order, (1, 2))
        self.order, self.sqrt = order, sqrt

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        if not any(isinstance(f, Splines) for f in (_moves_by(model), getattr(model, "h", None))):
            raise TypeError(
                "SplineFilter needs a model whose f, drift or h is a kf.Splines: build one with "
                "kf.Splines.fit, or use kf.SecondOrderEKF() on the model as it is"
            )
        return self

    def expand(self, given: Any, function: Function, belief: Gaussian, step: Step) -> Linearization:
        if isinstance(given, Splines):
            jax.eval_shape(lambda x: function(x, step), belief.mean)  # the model's check of shapes
            value, slopes, bends = given.derivatives(belief.mean)
            jacobian = matmul(slopes, given.directions)
            if self.order == 2 and given.degree == 2:
                ridges = sandwich(given.directions, belief.cov)
                shift = matmul(bends, diagonal(ridges))
                return Linearization(value + shift / 2, jacobian, sandwich(bends, ridges**2) / 2)
        elif self.order == 2 and callable(given):
            return super().expand(given, function, belief, step)
        else:
            value, jacobian = value_and_jacobian(lambda x: function(x, step), belief.mean)
        return Linearization(value, jacobian, jnp.zeros((len(value),) * 2, value.dtype))
