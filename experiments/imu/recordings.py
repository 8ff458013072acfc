"""Trials in BROAD's format, their score, and made-up ones."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

SENSORS = ("imu_gyr", "imu_acc", "imu_mag")


class Trial(NamedTuple):
    name: str
    rate: float  # Hz
    samples: np.ndarray  # (T, 9): the gyroscope in rad/s, accelerometer in m/s², magnetometer in µT
    truth: np.ndarray | None = None  # (T, 4), sensor to east-north-up, NaN where unknown
    counts: np.ndarray | None = None  # (T,): the samples that are scored

    @property
    def sensors(self) -> list[np.ndarray]:
        return [np.ascontiguousarray(part) for part in np.split(self.samples, 3, axis=1)]

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.truth).any(1)

    def true_rotations(self) -> Rotation:
        """The truth, with the next known orientation in each gap."""
        known = np.flatnonzero(self.known)
        nearest = np.minimum(np.searchsorted(known, np.arange(len(self.truth))), len(known) - 1)
        return rotations(self.truth[known[nearest]])


def rotations(quaternions: np.ndarray) -> Rotation:
    return Rotation.from_quat(np.array(quaternions, float), scalar_first=True)


def read_trial(path: Path, with_truth: bool) -> Trial:
    with np.load(path) as file:
        wanted = [*SENSORS, "sampling_rate", *["opt_quat", "movement"] * with_truth]
        if missing := [name for name in wanted if name not in file]:
            raise ValueError(f"{path} lacks {', '.join(missing)}")
        arrays = {name: np.asarray(file[name], float) for name in wanted}
    length = len(np.atleast_1d(arrays["imu_gyr"]))
    shapes = dict.fromkeys(SENSORS, (length, 3)) | {"opt_quat": (length, 4), "movement": (length,)}
    for name, array in arrays.items():
        if array.shape != shapes.get(name, array.shape) or not array.size:
            raise ValueError(f"{path}: {name} has shape {array.shape}, for {length} samples")
        if name != "opt_quat" and not np.isfinite(array).all():
            raise ValueError(f"{path}: {name} has a value that is not finite")
    rate = arrays["sampling_rate"]
    if rate.size != 1 or rate.item() <= 0:
        raise ValueError(f"{path}: sampling_rate must be one positive number, got {rate}")
    trial = Trial(path.stem, rate.item(), np.hstack([arrays[name] for name in SENSORS]))
    if not with_truth:
        return trial
    trial = trial._replace(truth=arrays["opt_quat"])
    counts = (arrays["movement"] > 0) & trial.known
    if not counts.any():
        raise ValueError(f"{path} has no sample with both movement and a true orientation")
    return trial._replace(counts=counts)


def read_folder(folder: Path, with_truth: bool = True) -> list[Trial]:
    paths = sorted(folder.glob("*.npz"))
    if not paths:
        raise ValueError(f"there is no .npz file in {folder}")
    return [read_trial(path, with_truth) for path in paths]


def score(trial: Trial, estimates: np.ndarray) -> float:
    """BROAD's: the RMS of the angle between estimate and truth while moving, in degrees."""
    found, true = estimates[trial.counts], trial.truth[trial.counts]
    lengths = np.linalg.norm(found, axis=1) * np.linalg.norm(true, axis=1)
    cosines = np.minimum(np.abs(np.sum(found * true, 1)) / lengths, 1)
    return float(np.degrees(2 * np.sqrt(np.mean(np.arccos(cosines) ** 2))))


def _smooth_noise(rng: np.random.Generator, clock: np.ndarray, width: float) -> np.ndarray:
    """Three curves of unit variance that change while `clock` advances by about `width`."""
    knots = np.arange(0, clock[-1] + width, width / 4)
    curves = gaussian_filter1d(rng.normal(size=(3, len(knots) + 16)), 2)[:, 8:-8] * 2.66
    return np.stack([np.interp(clock, knots, curve) for curve in curves], 1)


def varied(trial: Trial, rng: np.random.Generator) -> Trial:
    """The trial as another sensor of the same make might have recorded it, in another room."""
    (rates, forces, fields), truth = trial.sensors, trial.true_rotations()
    errors = rng.normal(0, 4e-4, (3, 3))
    # A reading of zero stays zero, so that rounding toward zero can still be undone.
    rates = rates + (rates != 0) * (rates @ (errors + errors.T))
    # An arm that turns the sensor also carries it through the room's uneven field. Unless it is
    # shown that, the filter learns to mistake this for a magnet on the sensor.
    arm = truth.apply(rng.normal(size=3))
    arm -= arm[trial.counts].mean(0)
    arm /= np.sqrt(np.mean(np.sum(arm[trial.counts] ** 2, 1))) + 1e-9
    room = np.clip(arm, -2, 2) @ rng.normal(0, 0.5 * rng.random(), (3, 3))
    fields = (
        fields + truth.apply(room * trial.counts[:, None], inverse=True) + rng.normal(0, 0.05, 3)
    )
    return trial._replace(samples=np.hstack([rates, forces, fields]))


def disturbed(trial: Trial, rng: np.random.Generator) -> Trial:
    """The trial with a made-up magnetic disturbance, on the sensor or in the room."""
    times, moved = np.arange(len(trial.samples)) / trial.rate, np.cumsum(trial.counts) / trial.rate

    def size(least: float, most: float) -> float:
        return least * (most / least) ** rng.random()

    def spell() -> np.ndarray:
        start = rng.uniform(0.1, 0.6) * times[-1]
        end = start + rng.uniform(0.1, 0.6) * times[-1]
        return np.clip(np.minimum(times - start, end - times) / size(0.3, 3), 0, 1)[:, None]

    kind = rng.choice(["carried", "attached", "uneven room", "passed"], p=[0.1, 0.3, 0.25, 0.35])
    if kind == "carried":
        extra = rng.normal(size=3) * size(0.3, 2)
    elif kind == "attached":
        extra = rng.normal(size=3) * size(1, 30) * spell()
    else:
        # A field in the room changes only as the sensor moves through it.
        field = _smooth_noise(rng, moved, size(1, 10))
        if kind == "passed":
            nearness = np.maximum(_smooth_noise(rng, moved, size(2, 20))[:, :1], 0) ** 2
            field *= size(1, 15) * nearness * np.minimum(moved, 1)[:, None]
        else:
            field *= size(0.5, 3) * np.minimum(moved + rng.random() ** 2, 1)[:, None]
        extra = trial.true_rotations().apply(field, inverse=True)
    samples = trial.samples.copy()
    samples[:, 6:] += extra
    return trial._replace(samples=samples)


def simulated(seed: int, seconds: float = 30.0, rate: float = 100.0) -> Trial:
    """A sensor that rests and is then waved about. Its gyroscope lags 4 ms, its compass 15 ms."""
    rng, dt = np.random.default_rng(seed), 1 / rate
    times, start = np.arange(round(seconds * rate)) * dt, Rotation.random(None, rng)
    speeds, phases = rng.uniform(0.5, 3, (2, 2, 3)), rng.uniform(0, 7, (2, 2, 3))

    def waves(t: np.ndarray, which: int) -> np.ndarray:
        ramp = np.sin(np.pi / 2 * np.clip((t - seconds / 5) / 2, 0, 1))[:, None] ** 4
        return ramp * np.sin(t[:, None, None] * speeds[which] + phases[which]).sum(1)

    def turned(t: np.ndarray) -> Rotation:
        return Rotation.from_rotvec(0.8 * waves(t, 0)) * start

    rates = (turned(times - 0.004 - dt).inv() * turned(times - 0.004)).as_rotvec() / dt
    push = 0.1 * (waves(times + dt, 1) - 2 * waves(times, 1) + waves(times - dt, 1)) / dt**2
    sensors = [
        rates + rng.normal(0, 0.004, 3),
        turned(times).apply(push + [0, 0, 9.81], inverse=True),
        turned(times - 0.015).apply([0, 18, -44], inverse=True),
    ]
    noise = rng.normal(size=(len(times), 9)) * np.repeat([0.001, 0.03, 0.4], 3)
    truth = turned(times).as_quat(scalar_first=True)
    return Trial(f"simulated_{seed}", rate, np.hstack(sensors) + noise, truth, times > seconds / 5)
