"""Deciding between two models from their filters' likelihoods."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..compiler.calls.snapshot import with_snapshot
from ..compiler.devices import precise_jit
from ..data.series import Series, empty_series, observed_series
from ..data.streams import merged
from ..errors import raise_on_failure
from ..inference.eager import eager
from ..inference.forward import method_key
from ..inference.gaps import Gaps
from ..inference.verbs import filter_series
from ..methods.default import choose_method
from ..methods.protocol import Method
from ..models import AbstractModel
from ..models.base import check_model
from ..models.checks import check_choice, check_count, check_key, is_traced
from ..models.learnable import resolved
from .operating_curve import ROC, check_rate, threshold_for
from .simulate import check_can_simulate, simulate_series
from .world import World

Filters = tuple[tuple[AbstractModel, Method], ...]
_CHUNK = 1_000_000  # simulated steps in memory at a time


@dataclasses.dataclass(frozen=True, eq=False)
class Detection:
    """The result of `detect`. For a batch, every field has the batch as its first axis.

    Attributes:
        detected: Whether the decision is for the alternative.
        step: The step at which that was decided, or -1.
        log_ratio: The running log-likelihood ratio, shape (T,).
        threshold: The level that it had to exceed.
    """

    detected: np.ndarray
    step: np.ndarray
    log_ratio: np.ndarray
    threshold: np.ndarray


def _filters(null: AbstractModel, alternative: AbstractModel, method: Any) -> Filters:
    check_model("null", null)
    check_model("alternative", alternative)
    if null.is_diffuse or alternative.is_diffuse:
        raise ValueError(
            "likelihoods from a diffuse start have no common scale, so no ratio: give both models "
            "`m0` and `P0`"
        )
    methods = method if isinstance(method, tuple | list) else (method, method)
    if len(methods) != 2:
        raise ValueError(f"`method` must be one method, or one for each model; got {len(methods)}")
    return tuple(
        (model, choose_method(model, chosen))
        for model, chosen in zip((null, alternative), methods, strict=True)
    )


@precise_jit
def _ratios(filters: Filters, series: Series, key: Any, gaps: Gaps) -> tuple[Array, list[Any]]:
    """The running ratio, and each filter's (status, failed step)."""
    terms, outcomes = [], []
    for model, method in filters:
        result = filter_series(model, method, series, method_key(method, key), gaps)
        if result.log_likelihood_terms is None:
            raise ValueError(
                f"{type(method).__name__} has no likelihood, which detection needs; use a method "
                "that has one, such as kf.EKF()"
            )
        terms.append(result.log_likelihood_terms)
        outcomes.append((result.status, result.failed_step))
    failed = (outcomes[0][0] != 0) | (outcomes[1][0] != 0)
    return jnp.where(failed[..., None], jnp.nan, jnp.cumsum(terms[1] - terms[0], -1)), outcomes


def _checked_ratios(filters: Filters, series: Series, key: Any, gaps: Gaps) -> Array:
    ratios, outcomes = _ratios(filters, series, key, gaps)
    for outcome in outcomes:
        raise_on_failure(*outcome)
    return ratios


def _observed(filters: Filters, ys: Any, inputs: Any, times: Any) -> Series:
    """As `observed_series`, but it is enough that one of the models reads the inputs."""
    models = [model for model, _ in filters]
    ys, inputs, times = merged(models[0], ys, inputs, times)
    bare = observed_series(models[0], ys, None, None)
    series = empty_series(models, bare.length, bare.batch, inputs, times)
    rows = resolved(series.rows, bare.dtype)
    return dataclasses.replace(series, ys=bare.ys, rows=rows, dtype=bare.dtype)


@eager()
def log_likelihood_ratio(
    null: AbstractModel,
    alternative: AbstractModel,
    ys: Any,
    method: Any = None,
    *,
    inputs: Any = None,
    times: Any = None,
    key: PRNGKeyArray | None = None,
) -> Float[Array, "*batch T"]:
    """log p(ys up to each step | alternative) - log p(the same | null), shape (T,) or (B, T).

    `method` serves both models, or is a pair with one for each. The other arguments are
    `filter`'s. A run that breaks down raises `FilterError`, or under `jit` gives NaN.
    """
    filters = _filters(null, alternative, method)
    return _checked_ratios(filters, _observed(filters, ys, inputs, times), key, True)


def _simulated(
    truth: AbstractModel, filters: Filters, series: Series, key: Any, sequential: bool, missing: Any
) -> np.ndarray:
    """The test's statistic on `series.batch` runs of `truth`, with NaN where `missing`."""
    gaps: Gaps = "alike" if np.any(missing) else False
    runs, found = series.batch or 1, []
    chunks = min(math.ceil(runs * series.length / _CHUNK), runs)
    series = dataclasses.replace(series, batch=math.ceil(runs / chunks))
    for data_key, filter_key in jax.random.split(key, (chunks, 2)):
        data = simulate_series(World(truth), series, series.keys(data_key))
        raise_on_failure(data.status, data.failed_step)
        ys = jnp.where(missing[None], jnp.nan, data.observations) if gaps else data.observations
        ratios = _checked_ratios(filters, dataclasses.replace(series, ys=ys), filter_key, gaps)
        found.append(np.asarray(ratios).max(-1) if sequential else np.asarray(ratios)[:, -1])
    return np.concatenate(found)[:runs]


def _refuse_own_rows(series: Series, verb: str) -> None:
    if any(series.batched_rows):
        raise ValueError(
            f"{verb} needs `inputs` and `times` that all sequences share, since the threshold "
            "depends on them: call it once for each set"
        )


@with_snapshot
def detect(
    null: AbstractModel,
    alternative: AbstractModel,
    ys: Any,
    method: Any = None,
    *,
    false_alarm: float,
    key: PRNGKeyArray | None = None,
    runs: int | None = None,
    sequential: bool = False,
    inputs: Any = None,
    times: Any = None,
) -> Detection:
    """Decide whether `ys` came from `alternative`, with a threshold set by simulating `null`.

    The arguments not listed here are those of `log_likelihood_ratio`.

    Args:
        false_alarm: The probability of deciding for `alternative` when `null` is true.
        key: A random key.
        runs: Simulations for each pattern of gaps in `ys`. By default 100 / `false_alarm`, which
            sets the rate to within about 10% of itself, and at least 10,000.
        sequential: Whether to decide at the first step that exceeds the threshold, and not at the
            last step. `false_alarm` is still for the whole sequence.
    """
    filters, key = _filters(null, alternative, method), check_key(key, "detect")
    check_can_simulate("null", null)
    check_choice("sequential", sequential, (False, True))
    if is_traced((filters, ys, key)):
        raise TypeError("detect cannot be called under jit or vmap; kf.log_likelihood_ratio can")
    rate = check_rate(false_alarm)
    runs = max(math.ceil(100 / rate), 10_000) if runs is None else check_count("runs", runs)
    series = _observed(filters, ys, inputs, times)
    _refuse_own_rows(series, "detect")
    own_key, key = jax.random.split(key)
    ratios = np.asarray(_checked_ratios(filters, series, own_key, True))

    missing = np.isnan(np.asarray(series.ys))
    patterns, which = np.unique(
        missing.reshape(-1, *missing.shape[-2:]), axis=0, return_inverse=True
    )
    blank = dataclasses.replace(series, ys=None, batch=runs)
    levels = [
        threshold_for(_simulated(null, filters, blank, key, sequential, pattern), rate)
        for pattern in patterns
    ]
    threshold = np.array(levels)[which].reshape(ratios.shape[:-1])
    above = ratios > threshold[..., None]
    above[..., :-1] &= sequential
    detected = np.asarray(above.any(-1))
    return Detection(detected, np.where(detected, above.argmax(-1), -1), ratios, threshold)


@with_snapshot
def roc(
    null: AbstractModel,
    alternative: AbstractModel,
    method: Any = None,
    *,
    steps: int,
    key: PRNGKeyArray | None = None,
    runs: int = 10_000,
    sequential: bool = False,
    truths: tuple[AbstractModel, AbstractModel] | None = None,
    inputs: Any = None,
    times: Any = None,
) -> ROC:
    """The receiver operating characteristic of `detect`, from `runs` simulations of each model.

    `truths` is a pair of models to draw from, where the filters' own are only approximations.
    The other arguments are `detect`'s.
    """
    filters, key = _filters(null, alternative, method), check_key(key, "roc")
    check_choice("sequential", sequential, (False, True))
    if truths is not None and not (isinstance(truths, tuple | list) and len(truths) == 2):
        raise TypeError("`truths` must be a pair of models: for the null, and for the alternative")
    sources = truths or (null, alternative)
    for source in sources:
        check_can_simulate("truths", source)
    steps, runs = check_count("steps", steps), check_count("runs", runs)
    series = empty_series([*sources, null, alternative], steps, runs, inputs, times)
    _refuse_own_rows(series, "roc")
    return ROC(
        *(
            _simulated(source, filters, series, own_key, sequential, False)
            for source, own_key in zip(sources, jax.random.split(key), strict=True)
        )
    )
