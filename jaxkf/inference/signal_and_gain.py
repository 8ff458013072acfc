"""What figures and reports derive from a run: the signal behind the observations, and the gain."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compiler.devices import precise_jit
from ..data.series import Series, observed_series
from ..data.timeline import Instant, Rows, Timeline
from ..errors import raise_on_failure
from ..methods.protocol import History, Method
from ..models import AbstractModel
from ..models.modules import with_fields
from ..models.space import linearized
from ..models.switching import modes_of
from .forward import method_key, run
from .results import Estimates
from .step import Health


@precise_jit
def _signal(model: AbstractModel, series: Series, mean: Array, cov: Array | None) -> Any:
    def at(now: Instant, _: Instant, row: Any) -> Any:
        value, jacobian, _ = now.model.linearize_observation(row[0], now.step)
        if row[1] is None:
            return value, None
        if model.observed_quaternions:
            change = jax.jacfwd(model.observations.nudged, 1)(value, jacobian[:, 0])
            jacobian = change @ jacobian
        # A state that is not observed may have an infinite variance, from a diffuse start.
        weights = jacobian[:, :, None] * jacobian[:, None, :]
        variances = jnp.sum(jnp.where(weights == 0, 0, weights * row[1][None]), (1, 2))
        return value, jnp.where(jnp.isnan(variances), jnp.inf, jnp.maximum(variances, 0)) ** 0.5

    def one(_: Array, rows: Rows, mean: Array, cov: Array | None) -> Any:
        whole = Timeline(model.resolved(series.dtype), rows, series.length)
        modes = modes_of(whole.model, whole.at(0).step)
        lines = [
            Timeline(with_fields(m, dt=whole.model.dt, origin=model.origin), rows, series.length)
            for m in modes
        ]
        return [line.map(at, (mean, cov)) for line in lines]

    return series.map(one, mean, cov)


def signal(
    model: AbstractModel, result: Estimates, ys: Any, inputs: Any = None, times: Any = None
) -> tuple[Float[Array, "*batch T m"], Float[Array, "*batch T m"] | None]:
    """The estimate of each observation without its noise, and its standard deviation."""
    series = observed_series(model, ys, inputs, times)
    if result.mean.shape[-2:] != (series.length, model.state_size):
        raise ValueError(
            f"`result` must come from this model and `ys`, and so have shape "
            f"{(series.length, model.state_size)}; it has shape {result.mean.shape}"
        )
    first, *others = _signal(model, series, result.mean, result.cov)
    if not all(np.allclose(other[0], first[0], atol=0, equal_nan=True) for other in others):
        raise ValueError(
            "the model's modes have different sensors, so the state alone does not give the "
            'signal: look at the states, and at extras["probabilities"]'
        )
    return first


@precise_jit
def _gains(model: AbstractModel, method: Method, series: Series, key: Any) -> Any:
    def finish(method: Method, history: History, health: Health) -> Any:
        def at(now: Instant, _: Instant, row: Any) -> Array:
            state, y, seen = row

            def mean(y: Array) -> Array:
                return method.update(now.model, state, y, seen, now.step)[1].mean

            slopes = linearized(mean, y, model.observations, model.states)[1]
            return jnp.where(seen[None, :], slopes, jnp.nan)

        return history.timeline.map(at, (history.before, history.ys, history.seen)), health

    return run(model, method, series, key, True, finish, keep_states=True)


def gains(
    model: AbstractModel, method: Method, ys: Any, inputs: Any, times: Any, key: Any
) -> Float[Array, "*batch T n m"]:
    """The derivative of each step's estimate by its observation; NaN where that is missing."""
    series = observed_series(model, ys, inputs, times)
    found, health = _gains(model, method, series, method_key(method, key))
    raise_on_failure(*health)
    return found
