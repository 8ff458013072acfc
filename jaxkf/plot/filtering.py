"""Figures of a filter's run."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..data.labels import column_names, is_pandas, names_for
from ..evaluation.diagnostics import diagnose, standardize
from ..evaluation.simulate import simulate
from ..inference import signal_and_gain
from ..inference.results import Estimates, Filtered, Forecast
from ..methods.default import choose_method
from ..methods.protocol import Method
from ..methods.shortcuts import ready_density
from ..models import AbstractModel
from ..models.base import check_model
from ..models.checks import numbers_of
from ..models.densities.base import Density, check_ready
from ..models.learnable import values
from .drawing import abscissa, band, between, dots, finish, grid, one_run, truth

_ANY_VERB = "kf.filter, kf.smooth or kf.forecast"


def _table(name: str, values: Any, length: int | None, width: int) -> np.ndarray:
    array = np.asarray(numbers_of(name, values), float)
    table = array[:, None] if array.ndim == 1 else array
    if table.shape != (length or len(table), width):
        raise ValueError(f"`{name}` must have shape ({length or 'T'}, {width}), got {array.shape}")
    return table


def _index(ys: Any) -> Any:
    return ys.index if is_pandas(ys) else None


def estimates(
    result: Estimates,
    *,
    states: Any = None,
    times: Any = None,
    names: Sequence[str] | None = None,
    sigmas: float = 2.0,
    axes: Any = None,
) -> Any:
    """A panel for each state: its estimate, within a band.

    Args:
        result: What `filter`, `smooth` or `forecast` returned for one sequence.
        states: The true states, with NaN where they are unknown.
        times: The horizontal axis. By default the labels of pandas data, or else the step.
        names: The panels' names, as in the result's `to_frame`.
        sigmas: The band's half width, in standard deviations.
        axes: Matplotlib axes to draw into, one for each panel.
    """
    labels = one_run(result, Estimates, _ANY_VERB)
    length, size = result.mean.shape
    x, time_name = abscissa(length, times, labels.times, labels.index)
    names = names_for(names, labels.states, "x", size)
    true = None if states is None else _table("states", states, length, size)
    figure, axes = grid(axes, size)
    space, cov = labels.spaces[0], result.cov
    std = result.std
    if space.quaternions:
        std = None if cov is None else space.entry_deviations(result.mean, cov)
    mean, std = jax.tree.map(np.asarray, (result.mean, std))
    for i, panel in enumerate(axes[:, 0]):
        label = type(result).__name__.lower()
        band(panel, x, mean[:, i], None if std is None else std[:, i], sigmas, label=label)
        if true is not None:
            truth(panel, x, true[:, i])
    finish(axes[:, 0], names, x, time_name)
    return figure


def _of_counts(result: Estimates, density: Any, mean: Any, std: Any, sigmas: float) -> Any:
    """The mean count and its band's bounds, or None for Gaussian observations."""
    if isinstance(result, Forecast):
        is_counts = result._predictive is not None
        return (mean, *result.interval(math.erf(sigmas / 2**0.5))) if is_counts else None
    if density is None:
        return None
    density, reach = values(density), 0 if std is None else sigmas * std
    return [jax.vmap(density.given)(signal)[0] for signal in (mean, mean - reach, mean + reach)]


def observations(
    model: AbstractModel,
    ys: Any,
    result: Estimates,
    *,
    inputs: Any = None,
    times: Any = None,
    names: Sequence[str] | None = None,
    sigmas: float = 2.0,
    axes: Any = None,
    density: Density | None = None,
) -> Any:
    """A panel for each observed component: the data, and the estimate of it within a band.

    The band of `filter` or `smooth` is for the signal, without the observations' noise; that of
    `forecast` is for future observations, with it. `model`, `ys`, `inputs` and `times` are those
    that gave `result`. A ready `density`, by default the model's, turns the signal into the mean
    count. The other arguments are as in `estimates`.
    """
    check_model("model", model)
    labels = one_run(result, Estimates, _ANY_VERB)
    check_ready(density)
    density = density or ready_density(model)
    if labels.counts and density is None:
        raise ValueError("`result` comes from counts: give their `density`, such as kf.Poisson()")
    if isinstance(result, Forecast):
        mean, std = result.observation_mean, result.observation_std
        if mean is None:
            raise ValueError('this figure needs "observation_mean" among the `outputs`')
    else:
        mean, std = signal_and_gain.signal(model, result, ys, inputs, times)
    mean, std = jax.tree.map(np.asarray, (mean, std))
    data = _table("ys", ys, None, mean.shape[1])
    past = None if times is None else times[: len(data)]
    x, time_name = later, _ = abscissa(len(data), past, _index(ys))
    if isinstance(result, Forecast):
        future = times[len(data) :] if times is not None and len(times) > len(data) else None
        later, _ = abscissa(len(mean), future, labels.index, start=len(data))
        if (later.dtype.kind == "M") != (x.dtype.kind == "M") or later[0] < x[-1]:
            (x, time_name), later = abscissa(len(data)), len(data) + np.arange(len(mean))
    names = names_for(names, column_names(ys), "y", data.shape[1])
    figure, axes = grid(axes, len(names))
    counts, label = _of_counts(result, density, mean, std, sigmas), type(result).__name__.lower()
    for i, panel in enumerate(axes[:, 0]):
        dots(panel, x, data[:, i], label="observed")
        if counts is None:
            band(panel, later, mean[:, i], None if std is None else std[:, i], sigmas, label=label)
        else:
            share = f"{label}, {math.erf(sigmas / 2**0.5):.0%}"
            between(panel, later, *(np.asarray(rows)[:, i] for rows in counts), label=share)
    finish(axes[:, 0], names, x, time_name)
    return figure


def innovations(
    result: Filtered,
    *,
    times: Any = None,
    names: Sequence[str] | None = None,
    lags: int = 20,
    axes: Any = None,
) -> Any:
    """Two panels for each observed component: standardised innovations, and their correlation.

    Under the right model, 95% of either lie between the dashed lines. `result` comes from
    `filter`, and the other arguments are as in `estimates` and `kf.diagnose`.
    """
    labels = one_run(result, Filtered, "kf.filter")
    correlations = diagnose(result, lags=lags).autocorrelation
    z = standardize(result)
    x, time_name = abscissa(len(z), times, labels.times, labels.index)
    names = names_for(names, labels.observed, "y", z.shape[1])
    figure, axes = grid(axes, len(names), 2, width_ratios=(3, 1))
    for i, (series, memory) in enumerate(axes):
        dots(series, x, z[:, i])
        memory.bar(np.arange(1, lags + 1), correlations[:, i], width=0.6)
        count = max(np.sum(~np.isnan(z[:, i])), 1)
        for panel, limit in ((series, 1.96), (memory, 1.96 / count**0.5)):
            for side in (limit, -limit):
                panel.axhline(side, color="C3", linestyle="--", linewidth=0.8)
    finish(axes[:, 0], [f"{name}\ninnovation / σ" for name in names], x, time_name)
    finish(axes[:, 1], ["autocorrelation"] * len(names), np.arange(lags), "lag")
    return figure


def gains(
    model: AbstractModel,
    methods: Method | Mapping[str, Method] | None = None,
    *,
    ys: Any = None,
    steps: int | None = None,
    inputs: Any = None,
    times: Any = None,
    key: Any = None,
    axes: Any = None,
) -> Any:
    """A panel for each entry of the gain: the derivative of a state's estimate by an observation.

    Args:
        model: The model.
        methods: A method, or several by name; by default the model's usual one.
        ys: The observations to run on.
        steps: In their place, the length of a run to simulate.
        inputs: As in `filter`.
        times: As in `filter`.
        key: A random key, for the simulation and for methods that need one.
        axes: Matplotlib axes to draw into, with a row for each state.
    """
    check_model("model", model)
    if (ys is None) == (steps is None):
        raise ValueError("give either `ys`, the observations, or `steps`, to simulate some")
    run_key, method_key = jax.random.split(jax.random.key(0) if key is None else key)
    if steps is not None:
        ys = simulate(model, steps=steps, key=run_key, inputs=inputs, times=times).observations
    if np.ndim(ys) > 2:
        raise ValueError(f"`ys` must be one sequence, got shape {np.shape(ys)}")
    if not isinstance(methods, Mapping):
        method = choose_method(model, methods)
        methods = {type(method).__name__: method}
    if not methods:
        raise ValueError("`methods` is empty")
    found = {
        name: np.asarray(
            signal_and_gain.gains(
                model, choose_method(model, method), ys, inputs, times, method_key
            )
        )
        for name, method in methods.items()
    }
    length, n, m = next(iter(found.values())).shape
    x, time_name = abscissa(length, times, _index(ys))
    states = names_for(None, getattr(model, "state_names", None), "x", n)
    figure, axes = grid(axes, n, m)
    for j, observed in enumerate(names_for(None, column_names(ys), "y", m)):
        for name, gain in found.items():
            for i, panel in enumerate(axes[:, j]):
                panel.plot(x, gain[:, i, j], linewidth=1.2, label=None if j else name)
        finish(axes[:, j], [f"{state} by {observed}" for state in states], x, time_name)
    return figure
