"""VQF, by Laidig and Seel: as it comes, and tuned on the trials that our filter learns from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from .calibration import Calibration
from .recordings import Trial, rotations, score

TUNED = (
    "tauAcc",
    "tauMag",
    "biasSigmaMotion",
    "biasForgettingTime",
    "magNormTh",
    "magDipTh",
    "magNewTime",
    "magMaxRejectionTime",
)


class VQF(NamedTuple):
    settings: dict[str, float] | None = None
    delay: float = 0.0  # the seconds by which the gyroscope advances the output
    calibration: Calibration | None = None

    def __call__(self, trial: Trial, smooth: bool = False) -> np.ndarray:
        import vqf

        arguments = self.settings or {}
        trial = calibrated(trial, self.calibration) if self.calibration else trial
        if smooth:
            found = vqf.offlineVQF(*trial.sensors, 1 / trial.rate, arguments)
        else:
            found = vqf.VQF(1 / trial.rate, **arguments).updateBatch(*trial.sensors)
        if not self.delay:
            return found["quat9D"]
        lead = Rotation.from_rotvec((trial.samples[:, :3] - found["bias"]) * self.delay)
        return (rotations(found["quat9D"]) * lead).as_quat(scalar_first=True)


def calibrated(trial: Trial, known: Calibration) -> Trial:
    """The trial with our calibration applied, and its field turned to the gyroscope's moment."""
    rates, forces, fields = trial.sensors
    rates = (rates + known.truncation * np.sign(rates)) @ known.gyroscope.T
    forces = forces @ known.accelerometer.T - known.accelerometer_offset
    fields = (fields - known.magnetometer_offset) @ known.magnetometer.T
    forces, fields = (
        Rotation.from_rotvec(rates * (known.gyroscope_delay - delay)).apply(vectors)
        for vectors, delay in (
            (forces, known.accelerometer_delay),
            (fields, known.magnetometer_delay),
        )
    )
    return trial._replace(samples=np.hstack([rates, forces, fields]))


def tuned(
    trials: Sequence[Trial], delay: float, evaluations: int, calibration: Calibration | None = None
) -> VQF:
    """The settings with the least mean score, by a trust-region search on their logarithms."""
    import vqf

    defaults = vqf.VQF(1.0).params
    start = np.array([defaults[name] for name in TUNED])
    # Advancing the estimate is the same as holding back the truth, which is done only once.
    held_back = []
    for trial in trials:
        trial = calibrated(trial, calibration) if calibration else trial
        rates = trial.samples[:, :3]
        truth = trial.true_rotations() * Rotation.from_rotvec(-rates * delay)
        counts = trial.counts & (np.arange(len(rates)) % 8 == 0)
        trial = trial._replace(truth=truth.as_quat(scalar_first=True), counts=counts)
        end = np.flatnonzero(counts)[-1] + 1
        held_back.append(Trial(*trial[:2], *(rows[:end] for rows in trial[2:])))

    def settings(logs: np.ndarray) -> dict[str, float]:
        return dict(zip(TUNED, (start * np.exp(logs)).tolist(), strict=True))

    def loss(logs: np.ndarray) -> float:
        return float(np.mean([score(trial, VQF(settings(logs))(trial)) for trial in held_back]))

    found = minimize(
        loss,
        np.zeros(len(TUNED)),
        method="COBYQA",
        bounds=[(-4, 4)] * len(TUNED),
        options={"maxfev": evaluations},
    )
    return VQF(settings(found.x), delay, calibration)
