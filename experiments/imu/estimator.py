"""The integrator and the Kalman filter together."""

from typing import Any, NamedTuple

import numpy as np

import jaxkf as kf

from .calibration import Calibration
from .integrator import NO_ESTIMATE, block_samples, integrator
from .model import block_model, observations
from .recordings import Trial

# Lengths are rounded up to a multiple of this, so that trials share their compiled code.
_ROUND = 2**15


class Estimator(NamedTuple):
    calibration: Calibration
    params: dict[str, Any]

    def model(self, rate: float) -> kf.Model:
        return block_model(kf.learn.values(self.params), block_samples(rate) / rate)

    def __call__(self, trial: Trial, smooth: bool = False) -> np.ndarray:
        """The orientation at every sample, (T, 4): from the samples so far, or from all."""
        outputs, blocks, size = integrate(self.calibration, trial)
        if not len(blocks):
            return outputs
        model, verb = self.model(trial.rate), kf.smooth if smooth else kf.filter
        ys = observations(blocks, float(model.dt))
        means = np.asarray(verb(model, ys, inputs=blocks).mean)[:, : len(NO_ESTIMATE)]
        # A block's estimate is used from the sample after its last.
        latest = np.repeat(np.vstack([NO_ESTIMATE, means]), size, 0)[: len(outputs)]
        return integrate(self.calibration, trial, latest)[0]


def integrate(
    calibration: Calibration, trial: Trial, estimates: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, int]:
    """The integrator's outputs, its full blocks, and the number of samples in one."""
    (sizes, method), length = integrator(calibration, trial.rate), len(trial.samples)
    estimates = np.tile(NO_ESTIMATE, (length, 1)) if estimates is None else estimates
    ys, inputs = (
        np.pad(x, ((0, -length % _ROUND), (0, 0)), "edge") for x in (trial.samples, estimates)
    )
    result = kf.filter(sizes, ys, method, inputs=inputs)
    blocks = np.asarray(result.extras["block"])[method.samples - 1 : length : method.samples]
    return np.array(np.asarray(result.mean)[:length]), blocks.copy(), method.samples
