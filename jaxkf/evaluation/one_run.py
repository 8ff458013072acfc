"""Drawing one sequence from a resolved model, whatever its noise and its modes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..compiler import scan
from ..compiler.calls.float64 import rounded_early
from ..data.series import check_stacks
from ..data.timeline import Instant, Loop, Timeline
from ..errors import Status
from ..gaussian.truncation import clipped
from ..inference.step import Health, is_beyond_range, step_fault
from ..linalg import ldl, matmul, status_if
from ..methods.weighted_points import draw_start
from ..models import AbstractModel, Step
from ..models.densities.base import Density
from ..models.densities.distributions import sample_move, sample_observation
from ..models.learnable import resolved
from ..models.sde.averages import draw_interval, normals_per_interval
from ..models.sde.model import SDEModel
from ..models.switching import chain_of, own_step
from .normals import draws_by_rows, normal, row
from .world import (
    DENSITY_STREAM,
    MODE_STREAM,
    PROCESS_STREAM,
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
        modes: The index of each step's mode, shape (T,), if the model switches; else None.
    """

    states: Float[Array, "*runs T n"]
    observations: Float[Array, "*runs T m"]
    status: Int[Array, "*runs"]
    failed_step: Int[Array, "*runs"]
    model: AbstractModel | None = None
    inputs: Any = None
    modes: Int[Array, "*runs T"] | None = None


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
    if model.bounds:
        raise ValueError('a model with observed="continuous" cannot be simulated within `bounds`')
    moves, seen = normals_per_interval(model, first), model.observation_size(first)
    model.observations.check("observed", seen)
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


def _key_at(key: PRNGKeyArray, stream: int, step: Step) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.fold_in(key, stream), step.index)


def _moved(into: Instant, x: Array, normals: Array, key: PRNGKeyArray) -> Array:
    model, step = into
    if model.process_density is None:
        return clipped(model.draw_move(x, step, normals), model.bounds)
    return clipped(sample_move(model, x, step, _key_at(key, PROCESS_STREAM, step)), model.bounds)


def _averages_with_outliers(timeline: Timeline, signals: Array, key: PRNGKeyArray) -> Array:
    def noise(now: Instant, _: Instant, key: PRNGKeyArray) -> Array:
        return now.model.density.draw(key, now.model.observation_noise(now.step))

    noises = timeline.at_once(noise, jax.random.split(key, timeline.length))
    return timeline.model.wrap_observation(signals + noises)


def _is_averaged(model: AbstractModel) -> bool:
    return isinstance(model, SDEModel) and model.observed == "continuous"


def _normals_per_step(timeline: Timeline) -> tuple[int, int]:
    model, first = timeline.at(0)
    return timeline.length, model.normals_per_move(first) + model.innovation_size(first)


def _states(timeline: Timeline, key: PRNGKeyArray | None, is_noisy: bool, is_batch: bool) -> Loop:
    """A batch draws its noise within the loop, in SIMD lanes. One run does so ahead of it."""
    model, first = timeline.at(0)
    model.observations.check("observed", model.observation_size(first))
    n, moves, shape = model.error_size, model.normals_per_move(first), _normals_per_step(timeline)
    if key is not None and is_batch and draws_by_rows(key, shape):
        (start_key, steps_key), normals = jax.random.split(key), None
        start = normal(start_key, (n + moves,), model.dtype)
    else:
        start, normals = _normals(key, timeline, n + moves, shape[1])

    def moved(x: Array, into: Instant, normals: Array) -> Array:
        # Normals of zero would leave the Itô correction of a diffusion in the move.
        if key is None:
            return clipped(into.model.move(x, into.step), model.bounds)
        return _moved(into, x, normals, key)

    x = (
        clipped(model.draw_prior(start[:n]), model.bounds)
        if key is None
        else draw_start(model, start[:n], key)
    )
    if model.predict_first:
        x = moved(x, Instant(model, first), start[n:])

    def step(carry: Any, now: Instant, following: Instant, normals: Array | None) -> Any:
        x, health = model.wrap_state(carry[0]), carry[1]
        if normals is None:
            normals = row(steps_key, now.step.index, shape[1], model.dtype)
        if is_noisy:
            y = model.wrap_observation(now.model.draw_observation(x, now.step, normals[moves:]))
        else:
            y = now.model.observe(x, now.step)
        health = _health_after(health, now, x, y)
        return (moved(x, following, normals[:moves]), health), rounded_early((x, y))

    return timeline.loop(step, (x, Health.fresh()), normals)


def _simulate_states(
    timeline: Timeline, key: PRNGKeyArray | None, is_noisy: bool, is_batch: bool
) -> Simulation:
    if _is_averaged(timeline.model):
        return _simulate_averages(timeline, key, is_noisy)
    loop = _states(timeline, key, is_noisy, is_batch)
    (_, health), (states, observations) = scan(*loop, timeline.length)
    return Simulation(states, observations, health.status, health.failed_step)


def _simulate_switching(timeline: Timeline, key: PRNGKeyArray, is_noisy: bool) -> Simulation:
    """Every mode takes each step, with the same normals, and that of the chain's mode is kept."""
    model, first = timeline.at(0)
    model.observations.check("observed", model.observation_size(first))
    chain = chain_of(timeline.model, timeline.model, first)
    for i, each in enumerate(chain.modes):
        check_stacks(each, timeline.length, f" in `modes[{i}]`")
    n, seen = model.error_size, model.innovation_size(first)
    moves = max(each.normals_per_move(own_step(each, first)) for each in chain.modes)
    start, normals = _normals(key, timeline, n + moves, moves + seen)
    # In float32, so that a key gives the same modes in either dtype.
    shape = (timeline.length + 2,)
    uniforms = jax.random.uniform(jax.random.fold_in(key, MODE_STREAM), shape, jnp.float32)
    shares = jnp.vstack([chain.transition, chain.probabilities])
    limits = jnp.cumsum(shares, 1)[:, :-1] / jnp.sum(shares, 1, keepdims=True)
    is_invalid = ~jnp.all(shares >= 0)  # which tracing can hide from the host

    def chosen(mode: Array, options: Any) -> Any:
        return jax.tree.map(lambda *leaves: jax.lax.select_n(mode, *leaves), *options)

    def under(mode: Array, at: Step, function: Callable[..., Any]) -> Any:
        return chosen(mode, [function(each, own_step(each, at)) for each in chain.modes])

    def drawn(limits: Array, uniform: Array) -> Array:
        return jnp.sum(uniform.astype(limits.dtype) >= limits, dtype=jnp.int32)

    def moved(mode: Array, x: Array, into: Step, normals: Array, uniform: Array) -> Any:
        def move(each: AbstractModel, own: Step) -> Array:
            return _moved(Instant(each, own), x, normals[: each.normals_per_move(own)], key)

        mode = drawn(chosen(mode, limits[:-1]), uniform)
        return mode, under(mode, into, move)

    mode = drawn(limits[-1], uniforms[0])
    x = under(mode, first, lambda each, _: draw_start(each, start[:n], key))
    if model.predict_first:
        mode, x = moved(mode, x, first, start[n:], uniforms[1])

    def step(carry: Any, now: Instant, following: Instant, entry: Any) -> Any:
        mode, x, (normals, uniform) = carry[0], model.wrap_state(carry[1]), entry

        def observed(each: AbstractModel, own: Step) -> tuple[Array, Health]:
            if not is_noisy:
                y = each.observe(x, own)
            elif each.density is None:
                y = model.wrap_observation(each.draw_observation(x, own, normals[moves:]))
            else:
                y = model.wrap_observation(
                    sample_observation(each, x, own, _key_at(key, DENSITY_STREAM, own))
                )
            return y, _health_after(carry[2], Instant(each, own), x, y)

        y, health = under(mode, now.step, observed)
        later = moved(mode, x, following.step, normals[:moves], uniform)
        return (*later, health), (rounded_early((x, y)), mode)

    carry = mode, jnp.where(is_invalid, jnp.nan, x), Health.fresh()
    (*_, health), ((states, ys), modes) = timeline.scan(step, carry, (normals, uniforms[2:]))
    return Simulation(states, ys, health.status, health.failed_step, modes=modes)


def simulate_one(
    timeline: Timeline, key: PRNGKeyArray | None, density: Density | None, is_batch: bool
) -> Simulation:
    """One run. Its states are the same with a `density` as without. It has no noise if no key."""
    model = timeline.model
    density = model.density if density is None else resolved(density, model.dtype)
    if model.modes is None:
        run = _simulate_states(timeline, key, density is None and key is not None, is_batch)
    elif key is None:
        raise ValueError("a model that switches has no one response, so `noise` cannot be False")
    else:  # The noise of a mode can be drawn only where that mode is known.
        density = density if isinstance(density, Density) else None
        run = _simulate_switching(timeline, key, density is None)
    if isinstance(density, Density) and key is None:
        density = density.for_components(run.observations.shape[1], model.dtype)
        return dataclasses.replace(run, observations=jax.vmap(density.given)(run.observations)[0])
    if density is None or key is None:
        return run
    key = jax.random.fold_in(key, DENSITY_STREAM)
    if isinstance(density, Density):
        density = density.for_components(run.observations.shape[1], model.dtype)
        density, signals = jax.lax.stop_gradient((density, run.observations))
        observations = density.draw(key, signals)
    elif _is_averaged(model):
        observations = _averages_with_outliers(timeline, run.observations, key)
    else:
        rows = run.states.astype(model.dtype), jax.random.split(key, timeline.length)
        observations = timeline.at_once(
            lambda now, _, own: sample_observation(now.model, own[0], now.step, own[1]), rows
        )
        observations = model.wrap_observation(observations)
    health = Health(run.status, run.failed_step).after_pass(observations)
    return Simulation(run.states, observations, health.status, health.failed_step, modes=run.modes)


def is_drawn_by_steps(timeline: Timeline, key: PRNGKeyArray, density: Density | None) -> bool:
    """Whether a run of a batch needs no array over time."""
    model = timeline.model
    is_plain = density is None and model.is_gaussian and not _is_averaged(model)
    return is_plain and draws_by_rows(key, _normals_per_step(timeline))


def drawing(timeline: Timeline, key: PRNGKeyArray, density: Density | None) -> Loop:
    """A run of a batch as a loop that gives each step's (x, y), and carries (_, `Health`)."""
    if is_drawn_by_steps(timeline, key, density):
        return _states(timeline, key, is_noisy=True, is_batch=True)
    run = simulate_one(timeline, key, density, is_batch=True)
    return replaying((None, Health(run.status, run.failed_step)), (run.states, run.observations))


def replaying(carry: Any, rows: Any) -> Loop:
    return Loop(lambda carry, drawn: (carry, drawn), carry, rows)
