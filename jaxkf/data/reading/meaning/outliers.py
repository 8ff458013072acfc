"""Wild values in a column, as they show before a model is fitted and after."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .values import rounding_step

SPIKE, _GROSS = 6.0, 12.0  # in deviations of the noise nearby


def _running_median(values: np.ndarray, width: int) -> np.ndarray:
    width = min(width, len(values) - 1 + len(values) % 2)
    return np.pad(np.median(sliding_window_view(values, width), -1), width // 2, "edge")


def wildness(values: np.ndarray) -> np.ndarray:
    """How far each value is from its neighbours, in deviations of the noise there; 0 for NaN.

    Running medians follow a step or a ramp, so only a spike of up to three rows stands out.
    """
    known, result = ~np.isnan(values), np.zeros(len(values))
    if known.sum() < 10:
        return result
    seen = values[known]
    steps = np.abs(np.diff(seen))
    least = max(np.median(steps), rounding_step(seen)) or np.mean(steps) or 1.0
    scale = np.maximum(_running_median(np.append(steps, steps[-1]), 15), least)
    result[known] = np.abs(seen - _running_median(seen, 7)) / scale
    return result


def spikes(ys: np.ndarray, tracks: list[np.ndarray], beyond: float = SPIKE) -> np.ndarray:
    """Which rows leap away from their neighbours and back."""
    found = np.zeros(len(ys), bool)
    for rows in tracks:
        found[rows] = wildness(ys[rows]) > beyond
    return found


def steps_of(ys: np.ndarray, tracks: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.diff(ys[rows][~np.isnan(ys[rows])]) for rows in tracks])


def is_ruined(ys: np.ndarray, tracks: list[np.ndarray]) -> bool:
    """Whether gross outliers would more than double the noise that a fit finds."""
    wild = spikes(ys, tracks, _GROSS)
    if not wild.any():
        return False
    steps, calm = (steps_of(np.where(rows, np.nan, ys), tracks) for rows in (False, wild))
    # In a column that mostly rests, such as rain, the spikes are what is measured.
    most = 0.15 if np.median(np.abs(calm)) > 0 else 0.01
    is_few = wild.sum() <= most * np.sum(~np.isnan(ys))
    # Lasting jumps are in both, and must not hide the spikes.
    added = np.mean(steps**2) - np.mean(calm**2)
    usual = np.minimum(calm**2, 10 * np.quantile(calm**2, 0.95)).mean()
    return bool(is_few and calm.any() and added > 3 * usual)


def without_wild_start(ys: np.ndarray, tracks: list[np.ndarray]) -> np.ndarray:
    """A diffuse filter must believe its first values, so it cannot weigh those down itself."""
    ys = ys.copy()
    for rows in tracks:
        first = rows[~np.isnan(ys[rows])][:30]
        if len(first) >= 10:
            # At the edge a running median lags a ramp, so the usual step is taken off.
            level = ys[first] - np.median(np.diff(ys[first])) * np.arange(len(first))
            ys[first[:4][wildness(level)[:4] > SPIKE]] = np.nan
    return ys


def far_out(surprises: np.ndarray) -> np.ndarray:
    """Which standardised innovations are outliers among the rest, or under the model."""
    sizes = np.abs(surprises[~np.isnan(surprises)])
    if len(sizes) < 10:
        return np.zeros(surprises.shape, bool)
    # Outliers inflate the fitted noise, which makes all other innovations small.
    usual = max(np.quantile(sizes, 0.8) / 1.28, 0.3)
    return np.abs(surprises) > usual * max(4, np.sqrt(2 * np.log(len(sizes))) + 1)
