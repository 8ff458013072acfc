"""`filter`, `smooth`, `forecast` and `sample_posterior`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..compiler.calls.float64 import is_widened, rounded_early
from ..compiler.devices import precise_jit
from ..compiler.tracing import directly
from ..data.labels import labels_of, with_future
from ..data.series import Series, observed_series
from ..data.streams import merged
from ..errors import Status, raise_on_failure
from ..methods.default import choose_method, follows_density
from ..methods.protocol import Cloud, Estimate, History, Method, as_estimate
from ..methods.shortcuts import ready_density, shortcuts_of
from ..models import AbstractModel
from ..models.checks import check_count, check_key, is_traced
from .eager import eager, evaluate, handed_over, in_doubt
from .forward import method_key, run
from .gaps import Gaps, has_gaps
from .iterated.smooth import Iterated, checked_passes, refined, warn_unless_converged
from .outputs import EVERYTHING, FILTERED, FORECAST, SMOOTHED, Outputs, variances_of
from .predictive import drawn
from .results import Estimates, Filtered, Forecast, Smoothed
from .step import Health

_SHORT = 2**14  # steps


@directly()
def _total(terms: Array | None, health: Health) -> Array | None:
    """The log-likelihood; -inf for a failed run, which a sampler or an optimiser then rejects."""
    return None if terms is None else jnp.where(health.status == 0, jnp.sum(terms), -jnp.inf)


def _roots(variances: Array | None) -> Array | None:
    return None if variances is None else jnp.sqrt(variances)


@directly()
def as_filtered(
    method: Method, history: History, health: Health, outputs: Outputs = EVERYTHING
) -> Filtered:
    estimates = history.estimates
    innovation, terms = outputs.keep(estimates.innovation, "innovation"), estimates.log_likelihood
    total = _total(terms, health)
    if terms is not None:
        terms = jnp.where(
            jnp.arange(len(terms), dtype=np.int32) < health.good_steps, terms, -jnp.inf
        )
    mean: Any = outputs.keep(estimates.mean, "mean")
    return Filtered(
        mean=mean,
        cov=estimates.cov,
        status=health.status,
        failed_step=health.failed_step,
        log_likelihood=outputs.keep(total, "log_likelihood"),
        log_likelihood_terms=outputs.keep(terms, "log_likelihood_terms"),
        innovation=None if innovation is None else jnp.where(history.seen, innovation, jnp.nan),
        innovation_cov=estimates.innovation_cov,
        extras=estimates.extras,
        _mixture=outputs.mixture(estimates),
        _std=_roots(estimates.variances) if outputs.wants_diagonal() else None,
    )


def _arrays(result: Estimates) -> dict[str, Any]:
    return {name.lstrip("_"): value for name, value in vars(result).items() if name != "_labels"}


@precise_jit
def checked_filter(
    model: AbstractModel,
    method: Method,
    series: Series,
    key: Any,
    gaps: Gaps,
    outputs: Outputs = EVERYTHING,
) -> tuple[Filtered, Array]:
    """`filter_series`, and whether each sequence's digits are in doubt."""

    def finish(method: Method, history: History, health: Health) -> tuple[Filtered, Array]:
        result = as_filtered(method, history, health, outputs)
        outputs.check_fits(_arrays(result), series)
        return result, in_doubt(history, health)

    def of_step(estimate: Estimate) -> Estimate:
        kept = outputs.of_step(estimate)
        # Storing a mixture for `diagnose` would slow a large batch by a fifth.
        is_large = isinstance(series.batch, int) and series.batch * series.length > _SHORT
        if is_large and outputs.names is None and model.modes is None:
            kept = dataclasses.replace(kept, predictive=None)
        # `fit` shares the program of a short series, and needs all its digits.
        is_short = is_widened() and (series.batch or 1) * series.length <= _SHORT
        if is_short or not outputs.must_fit:
            return kept
        return dataclasses.replace(rounded_early(kept), log_likelihood=kept.log_likelihood)

    return run(model, method, series, key, gaps, finish, report=outputs.report(series, of_step))


def filter_series(
    model: AbstractModel,
    method: Method,
    series: Series,
    key: Any,
    gaps: Gaps,
    outputs: Outputs = EVERYTHING,
) -> Filtered:
    """`filter` on arguments that have been checked, in the method's own form."""
    return checked_filter(model, method, series, key, gaps, outputs)[0]


@eager()
def filter(
    model: AbstractModel,
    ys: Any,
    method: Method | None = None,
    *,
    inputs: Any = None,
    times: Any = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    outputs: Sequence[str] | None = None,
) -> Filtered:
    """Estimate the state at each step from the observations up to it.

    Args:
        model: The model.
        ys: Observations of shape (T,), (T, m) or (B, T, m). NaN is a missing value, in any
            component, and pads sequences of unequal length. Its dtype is that of the results.
            A pandas object's labels come back in the result's `to_frame`; its index is not taken
            for `times`. With `sensors` it may be a dict of streams by name, each (times, values) or
            a pandas object indexed by time. The `inputs` are then streams too, and `times` adds
            steps at which an estimate is wanted.
        method: By default `IMM` for a `Switching` model, `Kalman` for a `LinearModel`, `KalmanBucy`
            for an `SDEModel` that is observed continuously, and otherwise `EKF`. A model with a
            `density` gets `Laplace`, and one with a `process_density` gets `ParticleFilter`.
        inputs: A row for each step, found in `step.u`: an array, or a dict of arrays. For a
            batch, shared or with a leading batch axis.
        times: The time of each step, shape (T,) or (B, T). Dates become seconds since the first.
        key: A random key, for methods that draw random numbers.
        throw: Whether a run that breaks down raises `FilterError`. Under `jit` or `vmap` it
            cannot: read `status` instead.
        outputs: The names of the result's fields to compute and keep, such as ("mean", "std").
            The others are None, but for `status` and `failed_step`. By default all are kept. A
            result that would not fit in memory raises a `MemoryError` before any work is done.
    """
    method = choose_method(model, method)
    ys, inputs, times = merged(model, ys, inputs, times)
    series = observed_series(model, ys, inputs, times, quiet=method.reads_data)
    method.check_observations("ys", ys)
    key, gaps = method_key(method, key), has_gaps(model, series, ys)
    kept = Outputs.named(outputs, FILTERED)
    result = evaluate(checked_filter, model, method, series, key, gaps, outputs=kept)
    labels = labels_of(model, ys, times, counts=ready_density(method, model) is not None)
    return handed_over(result, labels, throw, series)


@precise_jit
def _smooth(
    model: AbstractModel,
    method: Method,
    series: Series,
    key: Any,
    gaps: Gaps,
    passes: Any = None,
    outputs: Outputs = EVERYTHING,
) -> tuple[Smoothed, Array]:
    def finish(method: Method, history: History, health: Health) -> tuple[Smoothed, Array]:
        cov: Any = None
        variances, extras = None, {}
        kind: Any = Smoothed
        if passes is not None:
            mean, cov, digits, history, health, converged = refined(method, history, health, passes)
            kind = functools.partial(Iterated, converged=converged)
            if not outputs.wants("cov"):
                cov, variances = None, jnp.diagonal(cov, axis1=1, axis2=2)
        else:
            found = as_estimate(method.smooth(history))
            mean, cov, digits = found.mean, found.cov, found.digits
            extras = found.extras if outputs.wants("extras") else {}
            if not outputs.wants("cov"):
                cov, variances = None, jax.vmap(variances_of)(found.variances, cov)
            health = health.after_pass(mean, digits)
        total = _total(history.estimates.log_likelihood, health)
        kept: Any = outputs.keep(model.wrap_state(mean), "mean")
        result = kind(
            kept,
            cov,
            health.status,
            health.failed_step,
            outputs.keep(total, "log_likelihood"),
            extras=extras,
            _std=outputs.keep(_roots(variances), "std"),
        )
        result = rounded_early(result)
        outputs.check_fits(_arrays(result), series, history.after)
        return result, in_doubt(history, health, digits)

    report = outputs.report(series, lambda estimate: estimate)
    return run(model, method, series, key, gaps, finish, keep_states=True, report=report)


@eager()
def smooth(
    model: AbstractModel,
    ys: Any,
    method: Method | None = None,
    *,
    inputs: Any = None,
    times: Any = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    outputs: Sequence[str] | None = None,
    iterations: int = 1,
) -> Smoothed:
    """Estimate the state at each step from all observations.

    With `iterations` above 1 it smooths up to that many times, each along the path found before,
    until `mean` is the most probable path. The result then has the flag `converged`, and an eager
    call warns where that is false. The other arguments are `filter`'s.
    """
    method = choose_method(model, method)
    passes = checked_passes(method, iterations)
    ys, inputs, times = merged(model, ys, inputs, times)
    series = observed_series(model, ys, inputs, times, quiet=method.reads_data)
    method.check_observations("ys", ys)
    key, gaps = method_key(method, key), has_gaps(model, series, ys)
    kept, pads = Outputs.named(outputs, SMOOTHED), shortcuts_of(method).smooths_padded
    result = evaluate(_smooth, model, method, series, key, gaps, passes, outputs=kept, pads=pads)
    warn_unless_converged(result, iterations)
    labels = labels_of(model, ys, times, counts=ready_density(method, model) is not None)
    return handed_over(result, labels, throw, series)


@precise_jit
def _forecast(
    model: AbstractModel, method: Method, series: Series, key: Any, steps: int, outputs: Outputs
) -> tuple[Forecast, Array]:
    def finish(method: Method, history: History, health: Health) -> tuple[Forecast, Array]:
        estimates = history.estimates
        if estimates.innovation is None:
            expected = history.timeline.map(
                lambda now, _, mean: now.model.observe(mean, now.step), estimates.mean
            )
        else:
            space = model.observations
            expected = space.uncharted(-estimates.innovation, space.split(history.ys * jnp.nan)[0])
        rows: dict[str, Any] = {
            "mean": outputs.keep(estimates.mean, "mean"),
            "cov": estimates.cov,
            "_std": _roots(estimates.variances),
            "observation_mean": outputs.keep(model.wrap_observation(expected), "observation_mean"),
            "observation_cov": estimates.innovation_cov,
            "_observation_std": _roots(estimates.innovation_variances),
            "_predictive": estimates.predictive,
        }
        if history.timeline.rows.noise is not None:  # It is known only of rows that were seen.
            rows |= dict.fromkeys(("observation_cov", "_observation_std", "_predictive"))
        whole = Forecast(status=health.status, failed_step=health.failed_step, **rows)
        outputs.check_fits(_arrays(whole), series)
        first = history.timeline.last + 1 - steps
        rows = jax.tree.map(lambda past: lax.dynamic_slice_in_dim(past, first, steps), rows)
        if isinstance(rows["_predictive"], Cloud):
            rows["_predictive"] = draws = drawn(
                history.timeline, first, rows["_predictive"], series.batch or 1
            )
            if callable(model.density):  # Nothing else tells the moments of a user's own.
                mean, cov = draws.moments()
                rows["observation_mean"] = outputs.keep(mean, "observation_mean")
                rows["observation_cov"] = outputs.keep(cov, "observation_cov")
                rows["_observation_std"] = outputs.keep(
                    jnp.sqrt(jnp.diagonal(cov, axis1=1, axis2=2)), "observation_std"
                )
        elif callable(model.density) and follows_density(method):  # h(x) need not be its mean.
            rows["observation_mean"] = None
        return dataclasses.replace(whole, **rows), in_doubt(history, health)

    report = outputs.report(series, outputs.of_future_step)
    return run(model, method, series, key, True, finish, report=report)


@eager()
def forecast(
    model: AbstractModel,
    ys: Any,
    method: Method | None = None,
    *,
    steps: int,
    inputs: Any = None,
    times: Any = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    outputs: Sequence[str] | None = None,
) -> Forecast:
    """Predict the states and observations of the `steps` steps after the last row of `ys`.

    `inputs`, `times` and the model's stacks cover the past and the future: T + `steps` rows.
    Evenly spaced pandas dates may end with a pandas `ys`, and are then continued. The other
    arguments are `filter`'s.
    """
    method, steps = choose_method(model, method), check_count("steps", steps)
    ys, inputs, times = merged(model, ys, inputs, times, steps)
    times = with_future(times, ys, steps)
    series = observed_series(model, ys, inputs, times, steps, quiet=method.reads_data)
    method.check_observations("ys", ys)
    key, kept = method_key(method, key), Outputs.named(outputs, FORECAST)
    result = evaluate(_forecast, model.foreseeing(), method, series, key, steps, outputs=kept)
    return handed_over(result, labels_of(model, ys, times, steps), throw)


@precise_jit
def _sample(
    model: AbstractModel, method: Method, series: Series, key: Any, draws: int, _: Outputs
) -> tuple[tuple[Array, Health], Array]:
    def finish(method: Method, history: History, health: Health, key: Any) -> Any:
        keys = jax.random.split(key, draws)
        drawn = jax.vmap(lambda key: as_estimate(method.sample(history, key)))(keys)
        paths, digits = drawn.mean, jax.tree.map(lambda each: each[0], drawn.digits)
        health = health.after_pass(None, digits)
        paths = jnp.where(health.status == Status.OK.value, model.wrap_state(paths), jnp.nan)
        return (paths, health), in_doubt(history, health, digits)

    first_key, path_key = jax.random.split(key)
    forward_key = first_key if method.needs_key else None
    return run(
        model, method, series, forward_key, True, finish, series.keys(path_key), keep_states=True
    )


@eager(float64_first=lambda named: False)
def sample_posterior(
    model: AbstractModel,
    ys: Any,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    draws: int = 1,
    inputs: Any = None,
    times: Any = None,
    throw: bool = True,
) -> Float[Array, "*batch draws T n"]:
    """Draw paths of the state given all observations, as an array of shape (draws, T, n).

    The other arguments are `filter`'s. Where no error can be raised, a failed run's paths are NaN.
    """
    method, draws = choose_method(model, method), check_count("draws", draws)
    key = check_key(key, "sample_posterior")
    ys, inputs, times = merged(model, ys, inputs, times)
    series = observed_series(model, ys, inputs, times, quiet=method.reads_data)
    method.check_observations("ys", ys)
    paths, health = evaluate(_sample, model, method, series, key, draws, pads=False)
    if throw:
        raise_on_failure(health.status, health.good_steps)
        if model.is_diffuse and not is_traced(paths) and np.isnan(paths).any():
            raise ValueError(
                "`ys` does not determine every diffuse state, so there is no posterior to draw "
                "from: give more observations, or `m0` and `P0` in place of diffuse=True"
            )
    return paths
