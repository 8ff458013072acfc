"""The second-order filter, in general and for splines."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ....compiler.calls.snapshot import call_user
from ....gaussian import Gaussian, Linearization
from ....linalg import diagonal, matmul, mirror, sandwich
from ....linalg.affine import AFFINE, dependence
from ....models import AbstractModel, Step
from ....models.checks import check_choice
from ....models.modules import parts_of
from ....models.residual import Residual, Scaled
from ....models.sde.model import SDEModel
from ....models.sde.substep import Stepped, Substep
from ....models.space import value_and_jacobian
from ....models.splines.function import SCOPE, Splines
from ..base import GaussianMethod
from ..unseen import linearized_where_seen

Function = Callable[[Array, Step], Array]


def _moves_by(model: AbstractModel) -> Any:
    return model.drift if isinstance(model, SDEModel) else getattr(model, "f", None)


def _noiseless(value: Array, jacobian: Array) -> Linearization:
    return Linearization(value, jacobian, jnp.zeros((len(value),) * 2, value.dtype))


class SecondOrderEKF(GaussianMethod):
    """The Gaussian second-order filter, with Hessians by autodiff.

    It adds ½ tr(f″ P) to the mean of each component of f and h, and ½ tr(f″ P g″ P) to the
    covariance of each pair, so its moments are exact for quadratic functions.

    Args:
        sqrt: Carry a factor of the covariance, as in `Kalman`.
        variant: "gaussian" has both terms. "modified" has the first only. "diagonal" also takes
            only the diagonal of P in it, which is the filter of Butyrskiy's paper on splines.
    """

    _adds_noise: ClassVar[bool] = True
    variant: str = eqx.field(static=True, default="gaussian", kw_only=True)

    def __init__(self, sqrt: bool = False, *, variant: str = "gaussian") -> None:
        check_choice("variant", variant, ("gaussian", "modified", "diagonal"))
        self.sqrt, self.variant = sqrt, variant

    def expand(self, given: Any, function: Function, belief: Gaussian, step: Step) -> Linearization:
        """The mean of `function`, its Jacobian, and the covariance that its curvature adds.

        `given` is the model's argument that `function` evaluates.
        """

        def slopes(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, jacobian = value_and_jacobian(lambda x: function(x, step), x)
            return jacobian, (value, jacobian)

        hessians, (value, jacobian) = jax.jacfwd(slopes, has_aux=True)(belief.mean)
        m, n = jacobian.shape
        if self.variant != "gaussian":
            cov = belief.cov * np.eye(n, dtype=bool) if self.variant == "diagonal" else belief.cov
            return _noiseless(value + matmul(hessians.reshape(m, -1), cov.ravel()) / 2, jacobian)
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
        return linear._replace(noise=linear.noise + model.process_noise(step, belief.mean))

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
            return linear._replace(noise=linear.noise + model.observation_noise(step, at.mean))

        return linearized_where_seen(model, linearize, belief, seen)


class _Ridges(NamedTuple):
    """A function's value and Jacobian; its Hessians are Σⱼ bends[q, j] cⱼ cⱼᵀ."""

    value: Float[Array, " m"]
    jacobian: Float[Array, "m n"]
    bends: Float[Array, "m J"]
    directions: Float[Array, "J n"]


def _as_ridges(given: Any, x: Array, step: Step) -> _Ridges | None:
    """None unless all the curvature of `given` comes from splines that can be told apart in it."""
    if isinstance(given, Splines):
        value, slopes, bends = given.derivatives(x)
        curved = slice(None if given.degree == 2 else 0)
        jacobian = matmul(slopes, given.directions)
        return _Ridges(value, jacobian, bends[:, curved], given.directions[curved])
    if isinstance(given, Scaled):
        if (inner := _as_ridges(given.function, x, step)) is None:
            return None
        rows = given.scale[:, None]
        value, jacobian, bends, directions = inner
        return _Ridges(given.scale * value, rows * jacobian, rows * bends, directions)
    if isinstance(given, Residual):
        a, b = (_as_ridges(part, x, step) for part in (given.known, given.correction))
        if a is None or b is None:
            return None
        stacked = jnp.hstack([a.bends, b.bends]), jnp.vstack([a.directions, b.directions])
        return _Ridges(a.value + b.value, a.jacobian + b.jacobian, *stacked)

    def part(x: Array) -> Array:
        return jnp.asarray(call_user(given, x, step), x.dtype).reshape(-1)

    if dependence(part, x)([AFFINE])[0] > AFFINE:
        return None
    value, jacobian = value_and_jacobian(part, x)
    return _Ridges(value, jacobian, jacobian[:, :0], jacobian[:0])


def _has_splines(model: AbstractModel, step: Step) -> bool:
    functions = _moves_by(model), getattr(model, "h", None)
    if parts_of(functions, Splines):
        return True
    # A plain function may call splines that it closes over.
    move = model.drift_at if isinstance(model, SDEModel) else model.move
    trace = jax.make_jaxpr(lambda x: (move(x, step), model.observe(x, step)))(model.prior()[0])
    return SCOPE in trace.pretty_print(name_stack=True)


class SplineFilter(SecondOrderEKF):
    """`EKF` or `SecondOrderEKF` for a model whose f, drift or h is built on `Splines`.

    It needs no Hessian for `Splines`, or for a `Residual` that adds splines to other splines or to
    something affine in x, such as a known signal. Any other function is differentiated as in those
    filters, with the same results.

    Args:
        order: 1 or 2. Linear splines have no curvature, so for them the two are the same.
        sqrt: Carry a factor of the covariance, as in `Kalman`.
        variant: For order 2, as in `SecondOrderEKF`.
    """

    order: int = eqx.field(static=True)

    def __init__(self, order: int = 2, sqrt: bool = False, *, variant: str = "gaussian") -> None:
        check_choice("order", order, (1, 2))
        super().__init__(sqrt, variant=variant)
        if order == 1 and variant != "gaussian":
            raise ValueError("`variant` chooses among second-order terms, and order 1 has none")
        self.order = order

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        if not _has_splines(model, step):
            raise TypeError(
                "SplineFilter needs a model whose f, drift or h uses kf.Splines: build them with "
                "kf.Splines.fit, or use kf.SecondOrderEKF() on the model as it is"
            )
        return self

    def expand(self, given: Any, function: Function, belief: Gaussian, step: Step) -> Linearization:
        def first_order() -> Linearization:
            return _noiseless(*value_and_jacobian(lambda x: function(x, step), belief.mean))

        if not callable(given):
            return first_order()
        jax.eval_shape(lambda x: function(x, step), belief.mean)  # the model's check of shapes
        if (ridges := _as_ridges(given, belief.mean, step)) is None:
            return (
                first_order() if self.order == 1 else super().expand(given, function, belief, step)
            )
        value, jacobian, bends, directions = ridges
        if self.order == 1 or not len(directions):
            return _noiseless(value, jacobian)
        if self.variant == "diagonal":
            variances = matmul(directions**2, diagonal(belief.cov))
            return _noiseless(value + matmul(bends, variances) / 2, jacobian)
        cov = sandwich(directions, belief.cov)
        value += matmul(bends, diagonal(cov)) / 2
        if self.variant == "modified":
            return _noiseless(value, jacobian)
        return Linearization(value, jacobian, sandwich(bends, cov**2) / 2)
