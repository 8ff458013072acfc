"""The Kalman-Bucy filter, classical and regularised."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...data.timeline import Instant
from ...errors import Status
from ...gaussian import Gaussian, condition, propagate, spread
from ...linalg import ldl, matmul, sandwich, status_if
from ...models import AbstractModel, Step
from ...models.checks import check_choice, finite_numbers, is_traced
from ...models.learnable import is_learnable, values
from ...models.sde.model import SDEModel
from ..protocol import Estimate, History, Method
from . import regularizers
from .interval import cross_interval, look_back, weighed
from .steady_state import SteadyState, alpha_for, settle


def _as_sde(model: AbstractModel) -> SDEModel:
    if not isinstance(model, SDEModel):
        raise TypeError(
            f"KalmanBucy needs an SDEModel, got a {type(model).__name__}; in discrete time use "
            "kf.Kalman() or kf.EKF()"
        )
    return model


class KalmanBucy(Method):
    """The filter dx̂ = drift dt + P Hᵀ W (z - h) dt for an `SDEModel`, linearised by autodiff.

    On sampled observations it is the continuous-discrete EKF, with W in place of R⁻¹.

    Args:
        alpha: The regularisation α ≥ 0, which may be marked by `kf.learn.positive`. With 0,
            W = R⁻¹.
        regularizer: "shift" for W = (R + αI)⁻¹, which works for every R; "tikhonov" for
            W = R (R² + αI)⁻¹, which ignores whatever is observed without noise.
    """

    alpha: Any
    regularizer: str = eqx.field(static=True)

    def __init__(self, alpha: Any = 0.0, regularizer: str = "shift") -> None:
        check_choice("regularizer", regularizer, regularizers.NAMES)
        number = finite_numbers("alpha", values(alpha))
        if number.ndim or (not is_traced(number) and number < 0):
            raise ValueError(f"`alpha` must be one number, zero or above; got {alpha}")
        self.alpha = alpha if is_learnable(alpha) else jnp.asarray(number, float)
        self.regularizer = regularizer

    @classmethod
    def from_discrepancy(
        cls,
        model: SDEModel,
        delta: float,
        regularizer: str = "shift",
        *,
        x: Any = None,
        u: Any = None,
    ) -> Self:
        """The filter whose steady state has ‖K R - P Hᵀ‖ = `delta`, the accuracy of the data.

        `x` and `u` are as in `steady_state`.
        """
        if np.ndim(finite_numbers("delta", delta)) or not delta > 0:
            raise ValueError(f"`delta` must be one positive number, got {delta}")
        x, u = cls(1.0, regularizer)._operating_point(model, x, u)

        def discrepancy(alpha: float) -> float:
            return float(settle(model, regularizer, jnp.asarray(alpha, float), x, u).discrepancy)

        return cls(alpha_for(discrepancy, float(delta), model.dtype), regularizer)

    def steady_state(self, model: SDEModel, *, x: Any = None, u: Any = None) -> SteadyState:
        """The `cov`, `gain` and `discrepancy` at which dP/dt = 0.

        Where there is no steady state it raises, or under `jit` gives NaN.

        Args:
            model: A model with continuous observations. It is read at step 0.
            x: Where a nonlinear model is linearised; by default at `m0`.
            u: The inputs, if the model reads any.
        """
        x, u = self._operating_point(model, x, u)
        result = settle(model, self.regularizer, values(self.alpha), x, u)
        if not is_traced(result) and np.isnan(result.cov).any():
            raise ValueError(
                "the filter has no stable steady state: every mode of the drift that does not "
                "decay must be observed, and one that neither decays nor grows must also get noise"
            )
        return result

    def _operating_point(self, model: SDEModel, x: Any, u: Any) -> tuple[Any, Any]:
        self.check(model)
        if model.observed != "continuous":
            raise ValueError('a steady state needs a model with observed="continuous"')
        if model.stacks():
            raise ValueError(f"`{next(iter(model.stacks()))}` is a stack, so nothing is steady")
        x = None if x is None else jnp.atleast_1d(finite_numbers("x", x))
        if x is not None and x.shape != (model.state_size,):
            raise ValueError(f"`x` must have shape ({model.state_size},), got {x.shape}")
        return x, jax.tree.map(jnp.asarray, u, is_leaf=lambda node: isinstance(node, list))

    def check(self, model: AbstractModel) -> None:
        """Refuse a model that W does not suit, as far as concrete values show it."""
        model = _as_sde(model)
        if callable(model.R) or is_traced((model.R, self.alpha)):
            return
        with jax.ensure_compile_time_eval():
            noise = jnp.asarray(values(model.R), float)
            noises = noise.reshape((-1, *(noise.shape[-2:] if noise.ndim > 1 else (1, 1))))
            found = jax.vmap(self._faults, (None, 0))(model.observed, noises)
            regularizers.explain(*(bool(flags.any()) for flags in found))

    def _faults(self, observed: str, noise: Array) -> tuple[Array, Array]:
        singular, zero = regularizers.faults(self.regularizer, values(self.alpha), noise)
        # At an instant, an exact observation is ordinary.
        return singular & (observed == "continuous" or self.regularizer == "tikhonov"), zero

    def _weights(self, model: SDEModel, seen: Array, step: Step) -> regularizers.Weighting:
        return regularizers.weighting(self.regularizer, self.alpha, model.given_noise(step), seen)

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        _as_sde(model)
        return self

    def init(self, model: AbstractModel, step: Step) -> Gaussian:
        return Gaussian(*model.prior())

    def predict(self, model: AbstractModel, state: Gaussian, step: Step) -> Gaussian:
        if _as_sde(model).observed == "continuous":
            return state  # moving and observing happen together, in `update`
        return propagate(state, model.linearize_move(state.mean, step))

    def update(
        self,
        model: AbstractModel,
        state: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Gaussian, Estimate]:
        model, dt = _as_sde(model), jnp.ones_like(step.dt)
        weights = self._weights(model, seen, step)
        if model.observed == "continuous":
            after, state, linear, innovation = cross_interval(model, state, y, seen, step, weights)
            dt = model.averaging_time(step)
        else:
            linear = model.linearize_observation(state.mean, step)
            innovation = model.wrap_observation(y - linear.value)
            jacobian = jnp.where(seen[:, None], linear.jacobian, 0)
            after = weighed(state, jacobian, jnp.where(seen, innovation, 0), weights, dt).belief
        if self.regularizer == "shift":
            linear = linear._replace(noise=weights.noise / dt)
        judged = condition(state, linear, innovation, seen)
        singular, zero = self._faults(model.observed, model.given_noise(step))
        # A pivot that rounding hides is the limit that a small α stands for, and no failure.
        status = status_if(
            (self.alpha < 0, Status.INDEFINITE),
            (singular | zero, Status.NO_GAIN),
            (judged.status == Status.INDEFINITE.value, Status.INDEFINITE),
        )
        after = after._replace(mean=model.wrap_state(after.mean))
        return after, Estimate(
            after.mean, after.cov, judged.log_likelihood, innovation, spread(state, linear), status
        )

    def _backward(self, history: History, finish: Any, last: Any, rows: Any = None) -> Any:
        """Scan `finish(mean, gain, cov, later, row)` over each state's law given the next one."""

        def step(later: Any, now: Instant, following: Instant, entry: Any) -> Any:
            (model, step), (belief, y, seen, row) = following, entry
            weights = self._weights(model, seen, step)
            end, mean, gain, cov = look_back(model, belief, y, seen, step, weights)
            mean += matmul(gain, model.wrap_state(later[0] - end))
            found = jax.tree.map(
                lambda own, looked: jnp.where(now.step.index == history.timeline.last, own, looked),
                (belief.mean, 0 * gain, belief.cov),
                (mean, gain, cov),
            )
            return (finish(*found, later, row),) * 2

        entries = history.after, jnp.roll(history.ys, -1, 0), jnp.roll(history.seen, -1, 0), rows
        return history.timeline.scan(step, last, entries, reverse=True)[1]

    def smooth(self, history: History) -> Estimate | tuple[Array, Array]:
        if _as_sde(history.timeline.model).observed == "sampled":
            return super().smooth(history)

        def finish(mean: Array, gain: Array, cov: Array, later: Any, _: None) -> Any:
            return mean, cov + sandwich(gain, later[1])

        return self._backward(history, finish, (history.after.mean[-1], history.after.cov[-1]))

    def sample(self, history: History, key: PRNGKeyArray) -> Estimate | Float[Array, "T n"]:
        if _as_sde(history.timeline.model).observed == "sampled":
            return super().sample(history, key)

        def finish(mean: Array, gain: Array, cov: Array, later: Any, normals: Array) -> Any:
            return (mean + matmul(ldl(cov).root(), normals),)

        means = history.after.mean
        normals = jax.random.normal(key, means.shape, means.dtype)
        return self._backward(history, finish, (means[-1],), normals)[0]
