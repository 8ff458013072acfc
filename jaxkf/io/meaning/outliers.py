"""Spikes and lasting jumps in a column. They are found to be named and modelled, and stay."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .values import rounding_step

_SPIKE, _JUMP = 6.0, 12.0  # in usual steps
START = 10  # values, by which the first few are judged


def _running_median(values: np.ndarray, width: int) -> np.ndarray:
    # Nothing is known to undo the last value, so it is taken to last.
    padded = np.pad(np.pad(values, (width // 2, 0), "reflect"), (0, width // 2), "edge")
    return np.median(sliding_window_view(padded, width), -1)


def _usual_steps(seen: np.ndarray) -> np.ndarray:
    steps = np.abs(np.diff(seen))
    # A slow sensor's value is held between readings, and a switch has no usual step.
    moves = steps[steps > 0] if len(np.unique(steps)) > 8 else steps
    least = max(np.median(moves), rounding_step(seen)) or np.mean(steps) or 1.0
    return np.maximum(_running_median(np.append(steps, least), 15), least)


def spikes(ys: np.ndarray, tracks: list[np.ndarray]) -> np.ndarray:
    """How far up to three rows leap from their neighbours before they come back; else 0."""
    found = np.zeros(len(ys))
    for rows in tracks:
        if len(rows := rows[~np.isnan(ys[rows])]) >= 10:
            away = ys[rows] - _running_median(ys[rows], 7)
            found[rows] = np.where(np.abs(away) > _SPIKE * _usual_steps(ys[rows]), away, 0)
    return found


def jumps(ys: np.ndarray, times: np.ndarray, tracks: list[np.ndarray]) -> np.ndarray:
    """The rows where the level leaps and stays, if that is much of all that it does."""
    found = np.zeros(len(ys))
    for rows in tracks:
        if len(rows := rows[~np.isnan(ys[rows])]) >= 10:
            steps, gaps = np.diff(ys[rows]), np.diff(times[rows])
            lasts = np.abs(np.diff(_running_median(ys[rows], 7))) > np.abs(steps) / 2
            waited = np.maximum(gaps / (np.median(gaps) or np.inf), 1) ** 0.5
            # No model can jump in no time, so a leap between rows of one time is noise.
            is_far = (np.abs(steps) > _JUMP * _usual_steps(ys[rows])[1:] * waited) & (gaps > 0)
            found[rows[1:]] = np.where(lasts & is_far, steps, 0)
    matter = found.any() and found @ found > 0.2 * np.sum(steps_of(ys, tracks) ** 2)
    return np.flatnonzero(found * matter)


def steps_of(ys: np.ndarray, tracks: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.diff(ys[rows][~np.isnan(ys[rows])]) for rows in tracks])


def are_noise(sizes: np.ndarray) -> bool:
    """Whether spikes are lone and go both ways. Beats, storms and peak days do not."""
    up, down = sizes[sizes > 0].sum(), -sizes[sizes < 0].sum()
    return bool(
        min(up, down) > 0.2 * (up + down) > 0 and np.mean(sizes[1:][sizes[:-1] != 0] != 0) < 0.2
    )


def without_wild_start(ys: np.ndarray, tracks: list[np.ndarray]) -> np.ndarray:
    """A diffuse filter must believe its first values, so it cannot weigh those down itself."""
    ys = ys.copy()
    for rows in tracks:
        if len(first := rows[~np.isnan(ys[rows])][:START]) == START:
            # At the edge a running median lags a ramp, so the usual step is taken off.
            level = ys[first] - np.median(np.diff(ys[first])) * np.arange(START)
            away = np.abs(level - np.median(level[:7]))
            is_wild = (away > _SPIKE * _usual_steps(level)) & (np.arange(START) < 4)
            ys[first[is_wild]] = np.nan
    return ys


def far_out(standardized: np.ndarray) -> np.ndarray:
    """Which standardised innovations are outliers among the rest, or under the model."""
    sizes = np.abs(standardized[~np.isnan(standardized)])
    if len(sizes) < 10:
        return np.zeros(standardized.shape, bool)
    # Outliers inflate the fitted noise, which makes all other innovations small.
    usual = max(np.quantile(sizes, 0.8) / 1.28, 0.3)
    return np.abs(standardized) > usual * max(4, np.sqrt(2 * np.log(len(sizes))) + 1)
