"""The faults that all trials share, found by least squares against the true orientation.

Each trial gives its normal equations, with its own peculiarities eliminated. A calibration adds
up those of the training trials, and so knows nothing of any other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial.transform import Rotation

from .recordings import Trial

_AXES = np.eye(3)


class Calibration(NamedTuple):
    """By default, that of perfect sensors. Delays are in seconds."""

    gyroscope: np.ndarray = _AXES
    truncation: float = 0.0  # rad/s that a reading loses by being rounded toward zero
    gyroscope_delay: float = 0.0
    gyroscope_lead: float = 0.0  # the output is advanced by this times the rate's slope, in s²
    accelerometer: np.ndarray = _AXES
    accelerometer_offset: np.ndarray = np.zeros(3)
    accelerometer_delay: float = 0.0
    magnetometer: np.ndarray = _AXES
    magnetometer_offset: np.ndarray = np.zeros(3)
    magnetometer_delay: float = 0.0


class Evidence(NamedTuple):
    """One trial's mean products of [regressors, target] for each sensor, and its field."""

    gyroscope: np.ndarray
    accelerometer: np.ndarray
    magnetometer: np.ndarray
    field: np.ndarray


def _products(shared: list, own: list, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Regressors are (rows, axes, count), and scaled so that like coefficients are as likely."""
    columns = np.concatenate([*own, *shared, target[..., None]], 2) * weights[:, None, None]
    columns = columns.reshape(-1, columns.shape[-1])
    products, count = columns.T @ columns / max(len(columns), 1), sum(c.shape[-1] for c in own)
    mixed = products[:count, count:]
    explained = mixed.T @ np.linalg.solve(products[:count, :count] + 0.02 * np.eye(count), mixed)
    return products[count:, count:] - explained


def _by_matrix(axes: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The slopes of `axes @ A @ vector` by the nine entries of A."""
    return (axes[..., None] * vectors[:, None, None, :]).reshape(len(vectors), 3, 9)


def _integrated(turns: np.ndarray) -> Rotation:
    """The running product of small rotations, in log₂ T passes."""
    q, span = Rotation.from_rotvec(turns).as_quat().T.copy(), 1
    while span < len(turns):
        (u, a), (v, b) = ((part[:3], part[3]) for part in (q[:, :-span], q[:, span:]))
        q[:, span:] = [*(a * v + b * u + np.cross(u, v, axis=0)), a * b - np.sum(u * v, 0)]
        span *= 2
    return Rotation.from_quat(q.T)


def _gyroscope(trial: Trial, truth: Rotation) -> np.ndarray:
    """How the integrated gyroscope and the truth part within ten seconds."""
    raw, dt = trial.sensors[0], 1 / trial.rate
    rates = raw - raw[: round(2 * trial.rate)].mean(0)
    integrated, slopes = _integrated(rates * dt), np.diff(rates, axis=0, prepend=rates[:1]) / dt
    axes, window = integrated.as_matrix(), min(round(10 * trial.rate), len(raw) // 4)
    starts = np.flatnonzero(trial.known[:-window] & trial.known[window:])[::20]

    def change(values: np.ndarray) -> np.ndarray:
        return values[starts + window] - values[starts]

    def summed(values: np.ndarray) -> np.ndarray:
        return change(np.cumsum(values, 0) * dt)

    first, last = (truth[k] * integrated[k].inv() for k in (starts, starts + window))
    gains = summed(_by_matrix(axes, rates)).reshape(-1, 3, 3, 3)
    symmetric = (gains + gains.swapaxes(2, 3)).reshape(-1, 3, 9) / 2
    shared = [
        symmetric,
        change(axes),
        summed(axes @ np.sign(raw)[..., None]),
        change(axes @ rates[..., None]) * 10,
        change(axes @ slopes[..., None]) / 100,
    ]
    own = [symmetric, change(axes), summed(axes) * 10]
    return _products(shared, own, (first.inv() * last).as_rotvec(), np.ones(len(starts)))


def _accelerometer(trial: Trial, truth: Rotation) -> np.ndarray:
    """Over a few seconds, a hand's level acceleration averages to nothing."""
    (rates, forces, _), axes, width = trial.sensors, truth.as_matrix(), round(3 * trial.rate)
    turning = axes @ np.cross(rates, forces)[..., None]
    parts = [_by_matrix(axes, forces) / 10, axes, -turning / 10, -axes @ forces[..., None]]
    level = np.concatenate(parts, 2)[:, :2].reshape(len(axes), -1)
    columns = np.column_stack([level, ~trial.known])
    for _ in range(3):
        columns = uniform_filter1d(columns, width, axis=0)
    kept = columns[(columns[:, -1] < 1e-3) & trial.counts][::20, :-1].reshape(-1, 2, 14)
    weights = 1 / np.sqrt(1 + np.sum(kept[..., -1] ** 2, 1) / 0.1**2)
    return _products([kept[..., :-1]], [kept[..., 9:12] / 4], kept[..., -1], weights)


def _magnetometer(trial: Trial, truth: Rotation) -> tuple[np.ndarray, np.ndarray]:
    """The readings against the trial's usual field, with little weight where it is disturbed."""
    readings, steps = trial.sensors[2], np.arange(len(trial.samples))
    field = np.median(truth.apply(readings)[trial.known], 0) * [0, 1, 1]
    expected = truth.apply(field, inverse=True)

    def delayed(values: np.ndarray, delay: float) -> np.ndarray:
        return np.stack([np.interp(steps - delay * trial.rate, steps, v) for v in values.T], 1)

    def misfit(delay: float) -> np.ndarray:
        return np.sum((readings - delayed(expected, delay)) ** 2, 1)

    rough = min(np.arange(0, 0.04, 0.005), key=lambda d: np.log1p(misfit(d)[trial.counts]).sum())
    weights = 1 / (1 + uniform_filter1d(misfit(rough), round(trial.rate)) / 3**2)
    expected, kept = delayed(expected, rough), np.flatnonzero(trial.counts)[::5]
    slopes = -np.gradient(expected, axis=0)[kept] * trial.rate
    same = np.broadcast_to(_AXES, (len(kept), 3, 3))
    shared = [_by_matrix(same, expected[kept]) / 40, same, slopes[..., None] / 10]
    own = [same / 2, truth[kept].inv().as_matrix() * [0.3, 2, 2]]
    target = (readings - expected)[kept] + rough * slopes
    return _products(shared, own, target, weights[kept]), field


def evidence(trial: Trial) -> Evidence:
    truth = trial.true_rotations()
    return Evidence(
        _gyroscope(trial, truth), _accelerometer(trial, truth), *_magnetometer(trial, truth)
    )


def _solved(products: Sequence[np.ndarray]) -> np.ndarray:
    mean = np.mean(products, 0)
    return np.linalg.solve(mean[:-1, :-1] + 1e-3 * np.eye(len(mean) - 1), mean[:-1, -1])


def calibrate(trials: Sequence[Evidence]) -> Calibration:
    *sensors, _ = zip(*trials, strict=True)
    gyroscope, accelerometer, magnetometer = map(_solved, sensors)
    mounting = Rotation.from_rotvec(-gyroscope[9:12]).as_matrix()
    return Calibration(
        mounting @ (_AXES + gyroscope[:9].reshape(3, 3)),
        gyroscope[12],
        gyroscope[13] * 10,
        gyroscope[14] / 100,
        _AXES + accelerometer[:9].reshape(3, 3) / 10,
        -accelerometer[9:12],
        accelerometer[12] / 10,
        np.linalg.inv(_AXES + magnetometer[:9].reshape(3, 3) / 40),
        magnetometer[9:12],
        magnetometer[12] / 10,
    )
