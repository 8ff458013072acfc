"""Drawing states and observations from a model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..compiler.calls.float64 import rounded_early
from ..compiler.devices import precise_jit
from ..data.series import Series, empty_series
from ..data.timeline import Instant, Rows, Timeline
from ..errors import Status, raise_on_failure
from ..inference.eager import eager
from ..inference.step import Health, is_beyond_range, step_fault
from ..linalg import ldl, matmul, status_if
from ..methods.densities.base import Density, check_ready
from ..methods.protocol import Method
from ..methods.shortcuts import ready_density
from ..models import AbstractModel
from ..models.base import check_model
from ..models.checks import check_count, check_key
from ..models.learnable import resolved
from ..models.sde.averages import draw_interval, normals_per_interval
from ..models.sde.model import SDEModel
from .normals import normal

# Far from the small numbers that `jax.random.split` folds in.
_DENSITY_STREAM = 2**31 - 2


class Simulation(eqx.Module):
    """A simulated sequence, or with `runs` a batch of them along the first axis.

    Attributes:
        states: Shape (T, n).
        observations: Shape (T, m).
        status: A `Status` code: 0 unless the run broke down.
        failed_step: The step at which it did, or -1.
    """

    states: Float[Array, "*runs T n"]
    observations: Float[Array, "*runs T m"]
    status: Int[Array, "*runs"]
    failed_step: Int[Array, "*runs"]


def check_can_simulate(name: str, model: Any, density: Any = None) -> None:
    check_model(name, model)
    check_ready(density)
    if model.m0 is None and model.P0 is None:
        raise ValueError(
            f"`{name}` has a diffuse start, from which nothing can be drawn: say where to begin "
            "with model.replace(m0=..., P0=...)"
        )


def check_can_draw_for(name: str, method: Method, density: Any) -> None:
    """Refuse to judge a method on Gaussian observations if it has been told of others."""
    parts = jax.tree.leaves(method, lambda part: hasattr(part, "log_density"))
    if density is not None or all(getattr(part, "log_density", None) is None for part in parts):
        return
    if ready_density(method) is not None:
        kind = type(ready_density(method)).__name__
        raise ValueError(f"{name} expects {kind} observations: draw them with `density=`")
    raise ValueError(
        f"{name} has a `log_density` of your own, from which nothing can be drawn, and the model's "
        "Gaussian noise is not what it expects. Draw the observations yourself, and give them to "
        "kf.fit or kf.filter with the true `states` of kf.simulate"
    )


def _health_after(health: Health, now: Instant, x: Array, y: Array) -> Health:
    broken = is_beyond_range(jnp.sum(x) + jnp.sum(y))
    return health.after(status_if(*step_fault(now, x, y), (broken, Status.NOT_FINITE)))


def _simulate_averages(timeline: Timeline, key: PRNGKeyArray, is_noisy: bool) -> Simulation:
    """One run of a model that is observed continuously."""
    model, first = timeline.at(0)
    moves, seen = normals_per_interval(model, first), model.observation_size(first)
    start_key, step_key = jax.random.split(key)
    start = normal(start_key, (model.state_size,), model.dtype)
    normals = normal(step_key, (timeline.length, moves + seen), model.dtype)

    def step(carry: Any, now: Instant, _: Instant, normals: Array) -> Any:
        x, signal = draw_interval(now.model, carry[0], now.step, normals[:moves])
        if is_noisy:
            signal += matmul(ldl(now.model.observation_noise(now.step)).root(), normals[moves:])
        x, y = model.wrap_state(x), model.wrap_observation(signal)
        return (x, _health_after(carry[1], now, x, y)), (x, y)

    x = model.draw_prior(start)
    (_, health), (states, observations) = timeline.scan(step, (x, Health.fresh()), normals)
    return Simulation(states, observations, health.status, health.failed_step)


def _simulate_gaussian(timeline: Timeline, key: PRNGKeyArray, is_noisy: bool) -> Simulation:
    """Noise is drawn ahead of the loop, which vectorises it and keeps the loop small."""
    model, first = timeline.at(0)
    model.observations.check("observed", model.observation_size(first))
    n, moves, seen = model.error_size, model.normals_per_move(first), model.innovation_size(first)
    if isinstance(model, SDEModel) and model.observed == "continuous":
        return _simulate_averages(timeline, key, is_noisy)
    start_key, step_key = jax.random.split(key)
    start = normal(start_key, (n + moves,), model.dtype)
    normals = normal(step_key, (timeline.length, moves + seen), model.dtype)

    x = model.draw_prior(start[:n])
    if model.predict_first:
        x = model.draw_move(x, first, start[n:])

    def step(carry: Any, now: Instant, following: Instant, normals: Array) -> Any:
        x, health = model.wrap_state(carry[0]), carry[1]
        if is_noisy:
            y = model.wrap_observation(now.model.draw_observation(x, now.step, normals[moves:]))
        else:
            y = now.model.observe(x, now.step)
        health = _health_after(health, now, x, y)
        return (
            following.model.draw_move(x, following.step, normals[:moves]),
            health,
        ), rounded_early((x, y))

    (_, health), (states, observations) = timeline.scan(step, (x, Health.fresh()), normals)
    return Simulation(states, observations, health.status, health.failed_step)


def simulate_one(
    timeline: Timeline, key: PRNGKeyArray, density: Density | None = None
) -> Simulation:
    """One run. Its states are the same with a `density` as without."""
    run = _simulate_gaussian(timeline, key, density is None)
    if density is None:
        return run
    signals = run.observations
    density = resolved(density, signals.dtype).for_components(signals.shape[1], signals.dtype)
    density, signals = jax.lax.stop_gradient((density, signals))
    observations = density.draw(jax.random.fold_in(key, _DENSITY_STREAM), signals)
    health = Health(run.status, run.failed_step).after_pass(observations)
    return Simulation(run.states, observations, health.status, health.failed_step)


@precise_jit
def simulate_series(
    model: AbstractModel, series: Series, keys: PRNGKeyArray, density: Density | None = None
) -> Simulation:
    """`simulate` on arguments that have been checked, with a key for each run."""
    model = model.resolved(series.dtype, series.diagonals)

    def one(_: None, rows: Rows, key: PRNGKeyArray) -> Simulation:
        return simulate_one(Timeline(model, rows, series.length), key, density)

    return series.map(one, keys)


@eager(float64_first=lambda named: named.get("density") is None)
def simulate(
    model: AbstractModel,
    *,
    steps: int,
    key: PRNGKeyArray | None = None,
    runs: int | None = None,
    inputs: Any = None,
    times: Any = None,
    scheme: str | None = None,
    substeps: int | None = None,
    density: Density | None = None,
    throw: bool = True,
) -> Simulation:
    """Draw states and observations from a model.

    Args:
        model: The model. Its dtype is that of the results.
        steps: The number of observations.
        key: A random key. Run i depends on the key and on i, not on `runs`.
        runs: The size of a batch, or None for one sequence with no batch axis.
        inputs: As in `filter`.
        times: As in `filter`.
        scheme: For an `SDEModel`, a scheme to use in place of its own.
        substeps: Likewise, a number of substeps.
        density: A ready density, such as `kf.Poisson()`, from which to draw the observations in
            place of the model's Gaussian noise.
        throw: As in `filter`.
    """
    check_can_simulate("model", model, density)
    changes = {k: v for k, v in dict(scheme=scheme, substeps=substeps).items() if v is not None}
    if changes and not isinstance(model, SDEModel):
        raise TypeError(f"`{next(iter(changes))}` needs an SDEModel, got a {type(model).__name__}")
    model = model.replace(**changes) if changes else model
    steps, key = check_count("steps", steps), check_key(key, "simulate")
    runs = None if runs is None else check_count("runs", runs)
    series = empty_series([model], steps, runs, inputs, times)
    result = simulate_series(model, series, series.keys(key), density)
    if throw:
        raise_on_failure(result.status, result.failed_step)
    return result
