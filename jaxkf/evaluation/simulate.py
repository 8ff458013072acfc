"""Drawing states and observations from a model."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from ..compiler.calls.float64 import is_widened
from ..compiler.devices import precise_jit
from ..data.series import Series
from ..data.timeline import Rows
from ..errors import raise_on_failure
from ..inference.eager import eager
from ..methods.protocol import Method
from ..methods.shortcuts import ready_density
from ..models import AbstractModel
from ..models.base import check_model
from ..models.checks import check_choice, check_count, check_key
from ..models.densities.base import Density, check_ready
from ..models.sde.model import SDEModel
from .one_run import Simulation, simulate_one
from .world import (
    Source,
    World,
    example_of,
    is_drawn,
    model_for,
    series_for,
    world_of,
)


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
    if (ready := ready_density(method)) is not None:
        kind = type(ready).__name__
        raise ValueError(f"{name} expects {kind} observations: draw them with `density=`")
    raise ValueError(
        f"{name} has a `log_density` of your own, from which nothing can be drawn, and the model's "
        "Gaussian noise is not what it expects. Draw the observations yourself, and give them to "
        "kf.fit or kf.filter with the true `states` of kf.simulate"
    )


@precise_jit
def simulate_series(
    world: World, series: Series, keys: PRNGKeyArray | None, noise: bool = True
) -> Simulation:
    """`simulate` on arguments that have been checked, with a key for each run."""

    def one(_: None, rows: Rows, key: PRNGKeyArray | None) -> Simulation:
        truth = world.timeline(series, rows, key)
        run = simulate_one(truth, key if noise else None, world.density, series.batch is not None)
        return run if world.inputs is None else dataclasses.replace(run, inputs=truth.rows.u)

    return series.map(one, keys)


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
        noise: If False, the run starts at `m0` and has no noise; counts are their means.
            It then needs a key only for a model or inputs that are drawn.
        throw: As in `filter`.
    """
    check_choice("noise", noise, (False, True))
    if not noise and density is not None:
        raise ValueError("noise=False draws no observations, so `density` has no effect")
    example = example_of("model", model, key)
    check_can_simulate("model", example, density)
    if is_widened() and not example.density is example.process_density is None:
        # The eager verb answers this by keeping to the caller's dtype.
        raise TypeError("a density would draw other numbers in float64")
    changes = {k: v for k, v in dict(scheme=scheme, substeps=substeps).items() if v is not None}
    if changes:
        name = next(iter(changes))
        if is_drawn(model):
            raise TypeError(f"`{name}` cannot change a model that is drawn: set it in the function")
        if not isinstance(model, SDEModel):
            raise TypeError(f"`{name}` needs an SDEModel, got a {type(model).__name__}")
        if any(not isinstance(m, dict) or m.keys() & changes.keys() for m in model.modes or ()):
            raise TypeError(f"`{name}` cannot change a mode that has its own: set it in the mode")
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
