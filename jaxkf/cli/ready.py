"""A ready model for one column, with starting values taken from the data."""

import dataclasses
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import learn, problems
from ..data.reading.times import Times, steady_gap, usual_gap
from ..evaluation.diagnostics import diagnose, standardize
from ..inference.results import Filtered
from ..inference.verbs import filter
from ..learning.fit import fit
from ..learning.result import Fit
from ..linalg import matmul
from ..models import LinearModel

# The constructor, the noise that drives it, and the number of derivatives.
MODELS: dict[str, tuple[Any, str, int]] = {
    "level": (problems.level, "level_noise", 1),
    "trend": (problems.trend, "slope_noise", 2),
    "acceleration": (problems.acceleration, "acceleration_noise", 3),
}
_SECONDS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 604_800, "y": 31_557_600}
_RATIOS, _ROUGHEST = 16, 1e4  # of the driving noise to the observation's, in one step


def period_of(text: str, times: Times) -> float:
    """`--period` in the unit of the times."""
    match = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?) ?([a-z]*)", text.strip().lower())
    if not match or match[2] not in ("", *_SECONDS) or not np.isfinite(float(match[1])):
        units = ", ".join(_SECONDS)
        raise ValueError(
            f"--period must be a number, with or without a unit ({units}); got {text!r}"
        )
    if match[2] and not times.in_seconds:
        unit = "rows" if times.kind == "row" else f"the unit of {times.name!r}"
        raise ValueError(f"--period {text}: the times are not dates, so give a number, in {unit}")
    period, gap = float(match[1]) * _SECONDS.get(match[2], 1), usual_gap(times.values)
    if period < 2 * gap:
        unit, cure = (" s", ", such as 24h, 7d or 1y") if times.in_seconds else ("", "")
        raise ValueError(
            f"--period {text} is {period:g}{unit}, but the rows are {gap:g}{unit} apart and a "
            f"season needs at least two: give it in the unit of the times{cure}"
        )
    return period


def starting_model(
    name: str,
    column: str,
    ys: np.ndarray,
    times: Times,
    periods: list[float],
    harmonics: int | None,
) -> LinearModel:
    make, noise, order = MODELS[name]
    seen = ~np.isnan(ys)
    values, dt = ys[seen], usual_gap(times.values[seen])
    if (distinct := len(np.unique(times.values[seen]))) < order + 3:
        raise ValueError(
            f"{column!r} has values at {distinct} times, and --model {name} needs {order + 3}"
        )
    if np.ptp(values) == 0:
        raise ValueError(f"{column!r} is constant, so it has no noise to learn")
    with np.errstate(all="ignore"):
        variance = float(np.mean(np.diff(values) ** 2) / 2)
    if not 1e-100 < variance < 1e100:
        raise ValueError(f"{column!r} changes by {np.ptp(values):.3g}: give it in another unit")
    options: dict[str, Any] = {noise: learn.positive(variance / dt ** (2 * order - 1))}
    if periods:
        # Above half the sampling rate a wave looks like a slower one.
        counts = [harmonics or int(np.clip(period / dt // 2, 1, 3)) for period in periods]
        shape = (len(periods),) * (len(periods) > 1)
        options |= dict(
            period=np.reshape(periods, shape),
            harmonics=counts,
            season_noise=learn.positive(np.full(shape, 1e-4 * variance / dt)),
            season_variance=learn.positive(np.full(shape, 10 * variance)),
        )
    return make(R=learn.positive(variance), dt=steady_gap(times.values), **options)


def _scaled(model: LinearModel, factor: float) -> LinearModel:
    def change(variance: Any) -> Any:
        return learn.positive(factor * learn.values(variance))

    params = jax.tree.map(
        lambda v: change(v) if isinstance(v, learn.Learnable) else v,
        model.params,
        is_leaf=lambda v: isinstance(v, learn.Learnable),
    )
    return model.replace(R=change(model.R), params=params)


def promising_starts(
    name: str, model: LinearModel, ys: np.ndarray, times: Any
) -> list[LinearModel]:
    """The model at the two highest peaks of the likelihood, from the smoothest to the roughest.

    A series can be a straight line in much noise or a wavy one in little, and an optimiser stays
    with the explanation that it starts near.
    """
    _, noise, order = MODELS[name]
    R, intensity = float(learn.values(model.R)), float(learn.values(model.params[noise]))
    starts, heights = [], []
    for ratio in np.geomspace(float(len(ys)) ** (-2 * order), _ROUGHEST, _RATIOS):
        params = model.params | {noise: learn.positive(intensity * ratio / (1 + ratio))}
        start = model.replace(R=learn.positive(R / (1 + ratio)), params=params)
        result = filter(start, ys, times=times, throw=False)
        white = standardize(result.innovation, result.innovation_cov)
        squares = white[~np.isnan(white)] ** 2
        if result.status == 0 and len(squares) and 1e-20 < (scale := squares.mean()) < np.inf:
            # The best common factor of all variances, and the likelihood there, are known exactly.
            gain = len(squares) * (scale - 1 - np.log(scale)) / 2
            starts.append(_scaled(start, scale))
            heights.append(float(np.asarray(result.log_likelihood)) + gain)
    rises = np.greater([*heights, -np.inf], [-np.inf, *heights])
    peaks = sorted(np.flatnonzero(rises[:-1] & ~rises[1:]), key=lambda i: -heights[i])
    return [starts[i] for i in peaks[:2]] or [model]


def fit_to_truth(model: LinearModel, ys: np.ndarray, truth: np.ndarray, times: Any) -> Fit:
    """Minimise the mean squared error of the filtered signal.

    That error depends only on the variances' ratios. So R is held while they are learned, and
    then all are scaled to the size of the innovations, which gives the bands their width.
    """

    def loss(result: Filtered, states: Any) -> Any:
        known = ~jnp.isnan(states[:, 0])
        errors = matmul(result.mean, model.H[0]) - jnp.where(known, states[:, 0], 0)
        return jnp.sum(jnp.where(known, errors, 0) ** 2) / jnp.sum(known)

    # Before the first observation there is no estimate to judge.
    states = np.full((len(ys), model.state_size), np.nan)
    states[:, 0] = np.where(np.cumsum(~np.isnan(ys)) > 0, truth, np.nan)
    held = model.replace(R=learn.values(model.R))
    fitted = fit(held, ys, states=states, loss=loss, times=times)
    assert fitted.diagnostics is not None
    scaled = _scaled(fitted.model, fitted.diagnostics.nis)
    diagnostics = diagnose(filter(scaled, ys, times=times))
    return dataclasses.replace(fitted, model=scaled, diagnostics=diagnostics)
