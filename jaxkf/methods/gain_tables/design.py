"""The gains that tables are made from: Kalman's, its limit, and one that settles in time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...compiler.devices import precise_jit
from ...data.series import Series, empty_series
from ...data.timeline import MOVE, Instant, Rows, Timeline, moment
from ...errors import Status, raise_on_failure
from ...gaussian import Gaussian, Linearization, condition, propagate
from ...gaussian.steady_state import error_transition, steady_gain
from ...linalg import matmul, status_if
from ...models import AbstractModel, LinearModel
from ...models.base import check_model
from ...models.checks import finite_numbers, is_traced
from ...models.learnable import resolved, values


def _undriven(model: AbstractModel, inputs: Any) -> AbstractModel:
    """B and D do not bear on the gain, so they need not be given inputs."""
    check_model("model", model)
    if inputs is not None or not isinstance(model, LinearModel):
        return model
    return model.with_arrays({name: None for name in "BD" if getattr(model, name) is not None})


def _require_concrete(name: str, *arguments: Any) -> None:
    if is_traced(arguments):
        raise TypeError(
            f"GainTable.{name} searches on the host and cannot be called under jit, grad or vmap; "
            "build the table first, or use GainTable.steady_state"
        )


@precise_jit
def _kalman_gains(model: AbstractModel, series: Series) -> tuple[Array, Array]:
    model = model.resolved(series.dtype)
    timeline = Timeline(model, series.rows, series.length)

    def moved(belief: Gaussian, into: Instant) -> Gaussian:
        return propagate(belief, into.model.linearize_move(belief.mean, into.step))

    def step(belief: Gaussian, now: Instant, following: Instant, _: None) -> Any:
        sensor = now.model.linearize_observation(belief.mean, now.step)
        nothing = jnp.zeros_like(sensor.value)
        update = condition(belief, sensor, nothing, jnp.ones(len(nothing), bool))
        broken = status_if((~jnp.isfinite(update.gain).all(), Status.NOT_FINITE))
        status = jnp.where(broken == 0, update.status, broken)
        return moved(update.belief, following), (update.gain, status)

    belief = Gaussian(*model.prior(), diffuse=model.vague_prior())
    if model.predict_first:
        belief = moved(belief, timeline.at(0, MOVE))
    return timeline.scan(step, belief)[1]


def kalman_gains(
    model: AbstractModel, steps: int, inputs: Any, times: Any
) -> Float[np.ndarray, "T n m"]:
    """The (extended) Kalman filter's gains along the path that `m0` takes without noise."""
    model = _undriven(model, inputs)
    _require_concrete("from_kalman", model, inputs, times)
    gains, status = _kalman_gains(model, empty_series([model], steps, None, inputs, times))
    first = int(np.argmax(np.asarray(status) != 0))
    raise_on_failure(np.asarray(status)[first], first)
    return np.asarray(gains)


@precise_jit
def _linearized(model: AbstractModel, u: Any) -> tuple[Array, Linearization, Linearization]:
    model, u = model.resolved(model.dtype), resolved(u, model.dtype)
    step, (mean, cov) = moment(model, jnp.int32(1), Rows(u)).step, model.prior()
    move, sensor = model.linearize_move(mean, step), model.linearize_observation(mean, step)
    diffuse = model.vague_prior()
    if diffuse is not None:
        # Any variance leads to the same limit.
        cov += (jnp.trace(move.noise) + jnp.trace(sensor.noise)) * matmul(diffuse, diffuse.T)
    return cov + move.noise, move, sensor


def _invariant(model: AbstractModel, u: Any) -> tuple[Array, Linearization, Linearization]:
    """A covariance to start from, and the model's two maps at `m0`."""
    model = _undriven(model, u)
    for name in {"F", "Q", "H", "R"}.intersection(model.stacks()):
        raise ValueError(
            f"`{name}` is a stack, so the model has no steady state: use GainTable.from_kalman"
        )
    if isinstance(u, dict):
        return _linearized(model, {k: finite_numbers(f"u[{k!r}]", v) for k, v in u.items()})
    return _linearized(model, None if u is None else finite_numbers("u", u))


def _radius(move: Linearization, sensor: Linearization, gain: Array) -> float:
    transition = np.asarray(error_transition(move.jacobian, sensor.jacobian, gain), float)
    return np.abs(np.linalg.eigvals(transition)).max() if np.isfinite(transition).all() else np.inf


def steady_state_gain(model: AbstractModel, u: Any) -> Float[Array, "n m"]:
    start, move, sensor = _invariant(model, u)
    gain = steady_gain(start, move, sensor)
    if not is_traced(gain) and _radius(move, sensor, gain) > 1 + np.finfo(gain.dtype).eps ** 0.4:
        raise ValueError(
            "the model has no stable steady state: a state that grows is not observed, or has no "
            "variance in either P0 or Q"
        )
    return gain


def settling_gain(model: AbstractModel, time: Any, tolerance: Any, u: Any) -> Float[Array, "n m"]:
    """The steady gain of a filter whose memory fades just fast enough to settle in `time`."""
    from scipy.optimize import brentq

    _require_concrete("from_settling_time", model, time, tolerance, u)
    start, move, sensor = _invariant(model, u)
    time, tolerance = finite_numbers("time", time), finite_numbers("tolerance", tolerance)
    dt = float(values(model.dt))
    if time.ndim or time < dt * (1 - 1e-6):
        raise ValueError(f"`time` must be one number, at least the model's dt = {dt:g}; got {time}")
    if tolerance.ndim or not 0 < tolerance < 1:
        raise ValueError(f"`tolerance` must be one number between 0 and 1, got {tolerance}")
    wanted = float(tolerance) ** (dt / float(time))

    def gain(fading: float) -> Array:
        # The Kalman filter for F / fading has all its poles within that radius.
        return steady_gain(start, move._replace(jacobian=move.jacobian / fading), sensor)

    def excess(fading: float) -> float:
        return min(_radius(move, sensor, gain(fading)), 2.0) - wanted

    if excess(1.0) <= 0:
        return gain(1.0)
    if excess(wanted) > 0:
        raise ValueError(
            f"no gain was found that settles in {time:g}: a slower mode of the model is not "
            "observed, or has no variance in either P0 or Q"
        )
    return gain(brentq(excess, wanted, 1.0, xtol=1e-7 * (1 - wanted)))
