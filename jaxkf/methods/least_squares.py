"""The extended least-squares filter."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..errors import Status
from ..gaussian import Gaussian, Linearization, joseph, propagate, spread
from ..linalg import ldl, only_where, reciprocal, status_if
from ..linalg.affine import AFFINE, dependence
from ..linalg.products import invert_unit, matmul, mirror
from ..models import AbstractModel, Step
from ..models.checks import check_choice, check_covariance, finite_numbers, float_dtype
from ..models.learnable import values
from ..models.matrices import Slot
from .fixed_gain import GapWatch, Probe, growth, never_changes
from .protocol import Estimate, Method

_WEIGHT = Slot("weight", "nn", is_covariance=True)
_BIAS = Slot("initial_bias", "n", may_vary=False)


class _State(NamedTuple):
    mean: Float[Array, " n"]
    previous: Float[Array, " n"] | None  # the last estimate, where h or Q is read there
    error: Gaussian | None  # the error's approximate mean and covariance, if they are asked for
    probe: Probe | None


class _Equations(NamedTuple):
    """A step moves the estimate by `cross @ total⁻¹ @ residual`."""

    cross: Float[Array, "n m"]  # W Hᵀ
    total: Float[Array, "m m"]  # H W Hᵀ + R

    def solve(self, seen: Bool[Array, " m"], right: Array) -> Array:
        """`total⁻¹ @ right` among the seen components, and zero for the others."""
        identity = np.eye(len(seen), dtype=self.total.dtype)
        factor = ldl(jnp.where(seen[:, None] & seen[None, :], self.total, identity))
        whiten, rows = invert_unit(factor.unit), (-1, *[1] * (right.ndim - 1))
        white = matmul(whiten, jnp.where(seen.reshape(rows), right, 0))
        return matmul(whiten.T, white * reciprocal(factor.pivots).reshape(rows))

    def gain(self, seen: Bool[Array, " m"]) -> Float[Array, "n m"]:
        return self.solve(seen, self.cross.T).T


class _Constant(NamedTuple):
    equations: _Equations
    gain: Float[Array, "n m"]
    unstable: Any  # None unless the model is linear and time-invariant


def _unless_partial(seen: Bool[Array, " m"], usual: Array, solve: Callable[[], Array]) -> Array:
    """`usual`, which a constant gain gives, serves where all components are seen or none is."""
    return usual if len(seen) == 1 else only_where(seen.any() & ~seen.all(), solve, usual)


def _leaves_a_random_walk(watch: GapWatch, gain: Float[Array, "n m"]) -> Bool[Array, ""]:
    """Whether one that drives other states, as a velocity does, is never corrected."""
    moves = jnp.eye(len(gain), dtype=gain.dtype) != watch.F
    return jnp.any((watch.pushes > 0) & ~moves.any(1) & moves.any(0) & ~gain.any(1))


class ExtendedLeastSquares(Method):
    """Each step minimises (y - h(x))ᵀ R⁻¹ (y - h(x)) + (x - x⁻)ᵀ W⁻¹ (x - x⁻), with h linearised.

    f is never linearised and no covariance is carried. Where h is linear and neither it, R nor
    W changes with the step, the gain is computed once. On a time-invariant linear model, a gain
    or a pattern of gaps under which the error grows sets `Status.UNSTABLE`.

    Args:
        weight: W: a matrix, a number, a function of `step` or a value marked by `kf.learn`. By
            default Q, which corrects only the states whose noise it ties to what is observed.
        linearize_at: Where h is linearised: at the "previous" estimate or the "predicted" state.
        diagnostics: Also report the error's approximate covariance as `cov`, its approximate
            mean as `extras["error_mean"]`, and the step's least loss as `extras["loss"]`.
        initial_bias: The mean of `m0` less the true state, from which "error_mean" starts.
    """

    weight: Any
    initial_bias: Any
    linearize_at: str = eqx.field(static=True)
    diagnostics: bool = eqx.field(static=True)
    _constant: _Constant | None
    _watch: GapWatch | None = None

    def __init__(
        self,
        weight: Any = None,
        *,
        linearize_at: str = "previous",
        diagnostics: bool = False,
        initial_bias: Any = None,
    ) -> None:
        check_choice("linearize_at", linearize_at, ("previous", "predicted"))
        check_choice("diagnostics", diagnostics, (False, True))
        dtype, weight = float_dtype(weight), _WEIGHT.checked(weight)
        if not (weight is None or callable(weight)):
            if weight.shape not in ((), weight.shape[:1] * 2):
                raise ValueError(
                    f"`weight` must be a number or a square matrix, got shape {weight.shape}; for "
                    "a diagonal use jnp.diag or kf.learn.diagonal"
                )
            check_covariance("weight", values(weight))
        if initial_bias is not None:
            if not diagnostics:
                raise ValueError("`initial_bias` has no effect without diagnostics=True")
            initial_bias = jnp.asarray(finite_numbers("initial_bias", initial_bias), dtype)
        self.weight = jnp.asarray(weight, dtype) if eqx.is_array(weight) else weight
        self.initial_bias, self._constant, self._watch = initial_bias, None, None
        self.linearize_at, self.diagnostics = linearize_at, diagnostics

    def _equations(
        self, model: AbstractModel, sensor: Linearization, previous: Array | None, step: Step
    ) -> _Equations:
        if self.weight is None:
            weight = model.process_noise(step, previous if model.depends_on_state("Q") else None)
        else:
            weight = _WEIGHT.read(self.weight, step, {"n": model.state_size}, model.dtype)
        cross = matmul(weight, sensor.jacobian.T)
        return _Equations(cross, mirror(matmul(sensor.jacobian, cross) + sensor.noise))

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        def equations(x: Array, step: Step) -> _Equations:
            return self._equations(model, model.linearize_observation(x, step), x, step)

        x = model.prior()[0]
        first = equations(x, step)
        gain = first.gain(jnp.ones(len(first.total), bool))
        # Only a linear f is ever differentiated.
        is_linear = dependence(lambda x: model.move(x, step), x)([AFFINE])[0] <= AFFINE
        rate = growth(model, step, gain) if is_linear else None
        constant, watch = None, None if rate is None else GapWatch.of(model, step)
        if never_changes(equations, x, step):
            # With no gain at all, as a singular Q can give, a neutral mode drifts away too.
            unstable = None if rate is None else (rate > 0) | ((rate == 0) & ~gain.any())
            # Only the default is judged so: `tune` may start from such a weight, and mend it.
            if self.weight is None and watch is not None and unstable is not None:
                unstable |= _leaves_a_random_walk(watch, gain)
            constant = _Constant(first, gain, unstable)
        return eqx.tree_at(
            lambda m: (m._constant, m._watch), self, (constant, watch), is_leaf=lambda x: x is None
        )

    def init(self, model: AbstractModel, step: Step) -> _State:
        (mean, cov), error = model.prior(), None
        if self.diagnostics:
            bias = 0.0 if self.initial_bias is None else self.initial_bias
            error = Gaussian(_BIAS.read(bias, step, {"n": len(mean)}, mean.dtype), cov)
        looks_back = self.linearize_at == "previous" or model.depends_on_state("Q")
        previous = mean if looks_back and self._constant is None else None
        probe = None if self._watch is None else Probe.idle(mean)
        return _State(mean, previous, error, probe)

    def predict(self, model: AbstractModel, state: _State, step: Step) -> _State:
        error = state.error
        if error is not None:
            move = model.linearize_move(state.mean, step)
            error = propagate(error, move._replace(value=matmul(move.jacobian, error.mean)))
        previous = None if state.previous is None else state.mean
        return _State(model.move(state.mean, step), previous, error, state.probe)

    def _correction(self, equations: _Equations, residual: Array, seen: Array) -> Array:
        def solved() -> Array:
            return matmul(equations.cross, equations.solve(seen, residual))

        if self._constant is None:
            return solved()
        return _unless_partial(
            seen, matmul(self._constant.gain, jnp.where(seen, residual, 0)), solved
        )

    def _watched(
        self, probe: Probe | None, equations: _Equations, seen: Array, step: Step
    ) -> tuple[Probe | None, Any]:
        """The probe a step later, and the status."""
        if probe is None or self._watch is None:
            return None, None
        if self._constant is None:
            gain, unstable = equations.gain(seen), False
        else:
            gain = _unless_partial(seen, self._constant.gain, lambda: equations.gain(seen))
            unstable = self._constant.unstable
        probe = self._watch.advance(probe, gain, seen, step.index)
        return probe, status_if((probe.diverges | unstable, Status.UNSTABLE))

    def update(
        self,
        model: AbstractModel,
        state: _State,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[_State, Estimate]:
        earlier = state.previous if self.linearize_at == "previous" else None
        point = state.mean if earlier is None else earlier
        sensor = model.linearize_observation(point, step)
        expected = sensor.value
        if earlier is not None:
            expected += matmul(sensor.jacobian, model.wrap_state(state.mean - point))
        residual = model.wrap_observation(y - expected)
        if self._constant is None:
            equations = self._equations(model, sensor, state.previous, step)
        else:
            equations = self._constant.equations
        mean = model.wrap_state(state.mean + self._correction(equations, residual, seen))
        probe, status = self._watched(state.probe, equations, seen, step)
        state = state._replace(mean=mean, probe=probe)
        if state.error is None:
            return state, Estimate(mean, innovation=residual, status=status)

        gain = equations.gain(seen)
        bias = state.error.mean - matmul(gain, matmul(sensor.jacobian, state.error.mean))
        error = Gaussian(bias, joseph(state.error.cov, sensor, gain))
        loss = matmul(jnp.where(seen, residual, 0), equations.solve(seen, residual))
        return state._replace(error=error), Estimate(
            mean,
            error.cov,
            innovation=residual,
            innovation_cov=spread(state.error, sensor),
            status=status,
            extras={"error_mean": bias, "loss": loss},
        )
