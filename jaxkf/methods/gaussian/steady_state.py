"""A shortcut for time-invariant models: once the covariance has settled, reuse it.

A step then costs O(n²), not O(n³). It is not enough that the covariance has stopped changing,
since its derivatives may not have (a prior at the steady state). So a probe is carried through
the error dynamics as well, and must have died away: the filter has then forgotten its start,
in value and in every derivative. A gap starts the count again.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...compiler.devices import default_device
from ...compiler.tracing import directly
from ...data.timeline import Timeline
from ...gaussian import Conditioned, Gaussian, Linearization, condition, propagate, spread
from ...gaussian.belief import Rounding
from ...gaussian.channels.update import Whitening, condition_on_channels, pays
from ...gaussian.rounding import Digits, audit, initial_rounding, propagate_rounding
from ...linalg import diagonal, epsilon, matmul, only_where, safe_sqrt
from ...linalg.factors import ROUNDING
from ...linalg.products import SMALL_SYSTEM
from ...models import AbstractModel, LinearModel, Step
from ..protocol import Estimate, Method
from ..shortcuts import Shortcuts
from . import drift

# A small model gains too little on a series of up to this many steps to pay for compiling more.
_SHORT = 256


class _Update(NamedTuple):
    """The part of an update that does not depend on the observed values."""

    cov: Array
    gain: Array
    innovation_cov: Array | None  # None for many channels, where it would be most of the state
    whitening: Any
    singular: Array  # whether a component may be determined, so that it has to agree
    peak: Array  # the log-likelihood of a zero innovation
    status: Array
    rounding: Rounding
    digits: Digits


class _State(NamedTuple):
    mean: Array
    predicted: Array
    rounding: Rounding
    update: _Update
    probe: Array
    regular: Array  # whether the last update saw every component
    settled: Array
    drift: Array | None  # apart from `rounding`, since it depends on the data


def channel_variances(model: AbstractModel, step: Step) -> Float[Array, " m"] | None:
    """The diagonal of R if it holds nothing else and is long enough to gain by that, or None."""
    if model.is_diagonal("R") and pays(model.innovation_size(step), model.error_size):
        return model.variances("R", step)
    return None


def _probe(cov: Array) -> Array:
    """A direction in no special relation to any model, in the units of the state."""
    variances, direction = diagonal(cov), np.sin(np.arange(1, len(cov) + 1), dtype=cov.dtype)
    return lax.sqrt(jnp.where(variances > 0, variances, 1)) * direction


class SettlingKalman(Method):
    """`Kalman()`, with the shortcut."""

    def init(self, model: AbstractModel, step: Step) -> _State:
        mean, cov = model.prior()
        noise = model.observation_noise(step)
        gain = jnp.zeros((len(mean), len(noise)), mean.dtype)
        zero, no = jnp.zeros((), mean.dtype), jnp.bool_(False)
        rounding = initial_rounding(cov)._replace(drift=None)
        update = _Update(cov, gain, noise, noise, no, zero, jnp.int32(0), rounding, Digits(no, no))
        if channel_variances(model, step) is not None:
            blank = Whitening.blank(len(mean), len(noise), mean.dtype)
            update = update._replace(innovation_cov=None, whitening=blank)
        return _State(
            mean, cov, rounding, update, jnp.zeros_like(mean), no, no, jnp.zeros_like(mean)
        )

    def predict(self, model: AbstractModel, state: _State, step: Step) -> _State:
        move = model.linearize_move(state.mean, step)

        @directly()
        def in_full() -> tuple[Array, Rounding, Array, Array]:
            belief = Gaussian(state.mean, state.update.cov, rounding=state.update.rounding)
            cov, rounding = propagate(belief, move).cov, propagate_rounding(belief, move.jacobian)
            probe = matmul(move.jacobian, state.probe)
            eps, deviations = epsilon(cov), safe_sqrt(diagonal(cov))
            slack = 4 * ROUNDING * eps * deviations[:, None] * deviations[None, :]
            forgotten = jnp.all(jnp.abs(probe) <= eps**0.5 * deviations)
            still = jnp.all(jnp.abs(cov - state.predicted) <= slack)
            return cov, rounding, lax.stop_gradient(probe), state.regular & forgotten & still

        cov, rounding, probe, settled = only_where(
            ~state.settled, in_full, (state.predicted, state.rounding, state.probe, state.settled)
        )
        off = drift.after_move(state.drift, model, Gaussian(state.mean, cov), move, step)
        return _State(move.value, cov, rounding, state.update, probe, state.regular, settled, off)

    def update(
        self,
        model: AbstractModel,
        state: _State,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[_State, Estimate]:
        linear = model.linearize_observation(state.mean, step)
        innovation = model.wrap_observation(y - linear.value)
        variances = channel_variances(model, step)
        # The update on many channels has loops.
        with directly(variances is None):
            state, estimate = self._updated(state, linear, variances, innovation, seen)
        mean = model.wrap_state(state.mean)
        return state._replace(mean=mean), dataclasses.replace(estimate, mean=mean)

    @staticmethod
    def _updated(
        state: _State,
        linear: Linearization,
        variances: Array | None,
        innovation: Array,
        seen: Array,
    ) -> tuple[_State, Estimate]:
        residual, settled = jnp.where(seen, innovation, 0), state.settled & jnp.all(seen)

        def conditioned(belief: Gaussian, value: Array, residual: Array) -> Conditioned:
            sensor = linear._replace(value=value)
            if variances is None:
                return condition(belief, sensor, residual, seen)
            return condition_on_channels(belief, sensor, variances, residual, seen)

        def in_full() -> tuple[_Update, Array]:
            # Nothing here may read the data, or a batch could not share it.
            origin, nothing = (jnp.zeros(v.shape, v.dtype) for v in (state.mean, residual))
            belief = Gaussian(origin, state.predicted, rounding=state.rounding)
            result = conditioned(belief, nothing, nothing)
            rounding, digits = audit(belief, linear, seen, result)
            probe = lax.select(state.regular, state.probe, _probe(state.predicted))
            probe -= matmul(result.gain, matmul(linear.jacobian, probe))
            return _Update(
                result.belief.cov,
                result.gain,
                spread(belief, linear) if variances is None else None,
                result.whitening,
                jnp.any(result.pivots <= 0 if variances is None else seen & (variances == 0)),
                result.log_likelihood,
                result.status,
                rounding,
                digits,
            ), lax.stop_gradient(probe)

        def check_agreement() -> Array:
            return conditioned(Gaussian(state.mean, state.predicted), linear.value, residual).status

        update, probe = only_where(~settled, in_full, (state.update, state.probe))
        shift = matmul(update.gain, residual)
        mean = state.mean + shift
        if variances is None:
            squares = jnp.sum(matmul(update.whitening, residual) ** 2)
            innovation_cov = update.innovation_cov
        else:
            squares = update.whitening.squares(residual, shift)
            innovation_cov = spread(Gaussian(state.mean, state.predicted), linear)
        beliefs = Gaussian(state.mean, state.predicted), Gaussian(mean, update.cov)
        off, digits = drift.after_update(
            state.drift, beliefs, update.gain, linear.jacobian, innovation, seen, update.digits
        )
        estimate = Estimate(
            mean,
            update.cov,
            update.peak - 0.5 * squares,
            innovation,
            innovation_cov,
            only_where(update.singular, check_agreement, update.status),
            digits=digits,
        )
        return _State(
            mean, state.predicted, state.rounding, update, probe, jnp.all(seen), settled, off
        ), estimate

    @property
    def _shortcuts(self) -> Shortcuts:
        return Shortcuts(beliefs=_beliefs)


def _beliefs(before: _State, after: _State) -> tuple[Gaussian, Gaussian]:
    def belief(state: _State, cov: Array, rounding: Rounding) -> Gaussian:
        return Gaussian(state.mean, cov, rounding=rounding._replace(drift=state.drift))

    predicted = belief(before, before.predicted, before.rounding)
    return predicted, belief(after, after.update.cov, after.update.rounding)


def settling(timeline: Timeline) -> SettlingKalman | None:
    """The shortcut, if it applies to the model and pays: only a CPU skips the full step."""
    model = timeline.model
    if not isinstance(model, LinearModel) or model.is_diffuse or model.encoder is not None:
        return None
    varies = any(callable(getattr(model, name)) or name in model.stacks() for name in "FQHR")
    is_long = model.state_size > SMALL_SYSTEM or timeline.length > _SHORT
    return (
        SettlingKalman() if is_long and not varies and default_device().platform == "cpu" else None
    )
