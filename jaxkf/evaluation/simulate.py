"""Drawing states and observations from a model."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..compiler.calls.float64 import is_widened, rounded_early
from ..compiler.devices import precise_jit
from ..data.series import Series
from ..data.timeline import Instant, Rows, Timeline
from ..errors import Status, raise_on_failure
from ..inference.eager import eager
from ..inference.step import Health, is_beyond_range, step_fault
from ..linalg import ldl, matmul, status_if
from ..methods.protocol import Method
from ..methods.shortcuts import ready_density
from ..models import AbstractModel
from ..models.base import check_model
from ..models.checks import check_choice, check_count, check_key
from ..models.densities.base import Density, check_ready
from ..models.densities.distributions import sample_move, sample_observation
from ..models.learnable import resolved
from ..models.sde.averages import draw_interval, normals_per_interval
from ..models.sde.model import SDEModel
from .normals import normal
from .world import (
    DENSITY_STREAM,
    PROCESS_STREAM,
    Source,
    World,
    example_of,
    is_drawn,
    model_for,
    series_for,
    world_of,
)


class Simulation(eqx.Module):
    """A simulated sequence, or with `runs` a batch of them along the first axis.

    Attributes:
        states: Shape (T, n).
        observations: Shape (T, m).
        status: A `Status` code: 0 unless the run broke down.
        failed_step: The step at which it did, or -1.
        model: The model that was drawn, if a function was given for it; else None.
        inputs: Likewise, the inputs that were drawn.
    """

    states: Float[Array, "*runs T n"]
    observations: Float[Array, "*runs T m"]
    status: Int[Array, "*runs"]
    failed_step: Int[Array, "*runs"]
    model: AbstractModel | None = None
    inputs: Any = None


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


def _normals(key: PRNGKeyArray | None, timeline: Timeline, first: int, each: int) -> list[Array]:
    """Those of the start and those of the steps; zeros without a key."""
    shapes, dtype = ((first,), (timeline.length, each)), timeline.model.dtype
    if key is None:
        return [jnp.zeros(shape, dtype) for shape in shapes]
    return [normal(k, shape, dtype) for k, shape in zip(jax.random.split(key), shapes, strict=True)]


def _simulate_averages(timeline: Timeline, key: PRNGKeyArray | None, is_noisy: bool) -> Simulation:
    """One run of a model that is observed continuously."""
    model, first = timeline.at(0)
    moves, seen = normals_per_interval(model, first), model.observation_size(first)
    start, normals = _normals(key, timeline, model.state_size, moves + seen)

    def step(carry: Any, now: Instant, _: Instant, normals: Array) -> Any:
        x, signal = draw_interval(now.model, carry[0], now.step, normals[:moves], key is not None)
        if is_noisy:
            signal += matmul(ldl(now.model.observation_noise(now.step)).root(), normals[moves:])
        x, y = model.wrap_state(x), model.wrap_observation(signal)
        return (x, _health_after(carry[1], now, x, y)), (x, y)

    x = model.draw_prior(start)
    (_, health), (states, observations) = timeline.scan(step, (x, Health.fresh()), normals)
    return Simulation(states, observations, health.status, health.failed_step)


def _averages_with_outliers(timeline: Timeline, signals: Array, key: PRNGKeyArray) -> Array:
    def noise(now: Instant, _: Instant, key: PRNGKeyArray) -> Array:
        return now.model.density.draw(key, now.model.observation_noise(now.step))

    noises = timeline.at_once(noise, jax.random.split(key, timeline.length))
    return timeline.model.wrap_observation(signals + noises)


def _simulate_states(timeline: Timeline, key: PRNGKeyArray | None, is_noisy: bool) -> Simulation:
    """Noise is drawn ahead of the loop, which vectorises it and keeps the loop small."""
    model, first = timeline.at(0)
    model.observations.check("observed", model.observation_size(first))
    n, moves, seen = model.error_size, model.normals_per_move(first), model.innovation_size(first)
    if isinstance(model, SDEModel) and model.observed == "continuous":
        return _simulate_averages(timeline, key, is_noisy)
    start, normals = _normals(key, timeline, n + moves, moves + seen)

    def moved(x: Array, into: Instant, normals: Array) -> Array:
        model, step = into
        if key is not None and model.process_density is not None:
            own = jax.random.fold_in(jax.random.fold_in(key, PROCESS_STREAM), step.index)
            return sample_move(model, x, step, own)
        # Normals of zero would leave the Itô correction of a diffusion in the move.
        return model.move(x, step) if key is None else model.draw_move(x, step, normals)

    x = model.draw_prior(start[:n])
    if model.predict_first:
        x = moved(x, Instant(model, first), start[n:])

    def step(carry: Any, now: Instant, following: Instant, normals: Array) -> Any:
        x, health = model.wrap_state(carry[0]), carry[1]
        if is_noisy:
            y = model.wrap_observation(now.model.draw_observation(x, now.step, normals[moves:]))
        else:
            y = now.model.observe(x, now.step)
        health = _health_after(health, now, x, y)
        return (moved(x, following, normals[:moves]), health), rounded_early((x, y))

    (_, health), (states, observations) = timeline.scan(step, (x, Health.fresh()), normals)
    return Simulation(states, observations, health.status, health.failed_step)


def simulate_one(
    timeline: Timeline, key: PRNGKeyArray | None, density: Density | None = None
) -> Simulation:
    """One run. Its states are the same with a `density` as without. It has no noise if no key."""
    model = timeline.model
    density = model.density if density is None else resolved(density, model.dtype)
    run = _simulate_states(timeline, key, density is None and key is not None)
    if density is None or key is None:
        return run
    key = jax.random.fold_in(key, DENSITY_STREAM)
    if isinstance(density, Density):
        density = density.for_components(run.observations.shape[1], model.dtype)
        density, signals = jax.lax.stop_gradient((density, run.observations))
        observations = density.draw(key, signals)
    elif isinstance(model, SDEModel) and model.observed == "continuous":
        observations = _averages_with_outliers(timeline, run.observations, key)
    else:
        rows = run.states.astype(model.dtype), jax.random.split(key, timeline.length)
        observations = timeline.at_once(
            lambda now, _, row: sample_observation(now.model, row[0], now.step, row[1]), rows
        )
        observations = model.wrap_observation(observations)
    health = Health(run.status, run.failed_step).after_pass(observations)
    return Simulation(run.states, observations, health.status, health.failed_step)


def simulate_run(
    world: World, series: Series, rows: Rows, key: PRNGKeyArray | None, noise: bool = True
) -> tuple[Timeline, Simulation]:
    """From a run's key to its model and inputs, and its data."""
    model, rows = world.draw(rows, key, series.dtype)
    timeline = Timeline(model.resolved(series.dtype, series.diagonals), rows, series.length)
    run = simulate_one(timeline, key if noise else None, world.density)
    return timeline, run if world.inputs is None else dataclasses.replace(run, inputs=rows.u)


@precise_jit
def simulate_series(
    world: World, series: Series, keys: PRNGKeyArray | None, noise: bool = True
) -> Simulation:
    """`simulate` on arguments that have been checked, with a key for each run."""
    return series.map(lambda _, rows, key: simulate_run(world, series, rows, key, noise)[1], keys)


@precise_jit
def _drawn_models(source: Source, keys: PRNGKeyArray) -> AbstractModel:
    return (
        eqx.filter_vmap(model_for, in_axes=(None, 0))(source, keys)
        if keys.ndim
        else model_for(source, keys)
    )


@eager(float64_first=lambda named: named.get("density") is None)
def simulate(
    model: Source,
    *,
    steps: int,
    key: PRNGKeyArray | None = None,
    runs: int | None = None,
    inputs: Any = None,
    times: Any = None,
    scheme: str | None = None,
    substeps: int | None = None,
    density: Density | None = None,
    noise: bool = True,
    throw: bool = True,
) -> Simulation:
    """Draw states and observations from a model.

    Args:
        model: The model, or a function of a key that returns one, so that each run draws its own.
            Its dtype is that of the results.
        steps: The number of observations.
        key: A random key. Run i depends on the key and on i, not on `runs`: it is the one
            sequence of the key `jax.random.fold_in(key, i)`.
        runs: The size of a batch, or None for one sequence with no batch axis.
        inputs: As in `filter`, or a function of a key that returns one run's.
        times: As in `filter`.
        scheme: For an `SDEModel`, a scheme to use in place of its own.
        substeps: Likewise, a number of substeps.
        density: A ready density, such as `kf.Poisson()`, from which to draw the observations in
            place of the model's Gaussian noise.
        noise: If False, the run starts at `m0` and has no noise. It then needs a key only for a
            model or inputs that are drawn.
        throw: As in `filter`.
    """
    check_choice("noise", noise, (False, True))
    if not noise and density is not None:
        raise ValueError("noise=False draws no observations, so `density` has no effect")
    example = example_of("model", model, key)
    check_can_simulate("model", example, density)
    if is_widened() and not example.is_gaussian:  # The verb then keeps to the caller's dtype.
        raise TypeError("a density would draw other numbers in float64")
    changes = {k: v for k, v in dict(scheme=scheme, substeps=substeps).items() if v is not None}
    if changes:
        name = next(iter(changes))
        if is_drawn(model):
            raise TypeError(f"`{name}` cannot change a model that is drawn: set it in the function")
        if not isinstance(model, SDEModel):
            raise TypeError(f"`{name}` needs an SDEModel, got a {type(model).__name__}")
        model = example = model.replace(**changes)
    steps, world = check_count("steps", steps), world_of(model, example, density, inputs)
    key = check_key(key, "simulate") if noise or world.is_random else None
    runs = None if runs is None else check_count("runs", runs)
    series = series_for([model], [example], steps, runs, inputs, times, key)
    result = simulate_series(world, series, keys := series.keys(key), noise)
    if is_drawn(model):
        result = dataclasses.replace(result, model=_drawn_models(model, keys))
    if throw:
        raise_on_failure(result.status, result.failed_step)
    return result
