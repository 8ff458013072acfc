"""Many ready models filtered side by side in NumPy.

Comparing the models takes a hundred short runs. Compiling `filter` for them would add a tenth to
the whole command, and a third with a season. Time is counted in usual steps.
"""

from typing import NamedTuple

import numpy as np

_DIFFUSE, _WAVES = 1e7, 1e4  # the first variances of the derivatives and of a season's waves
_FACTORIALS = np.array([1.0, 1.0, 2.0])


class Bank(NamedTuple):
    """An entry of each array for each model. All have three derivatives; unused ones stay zero."""

    orders: np.ndarray
    R: np.ndarray
    driving_noise: np.ndarray
    season_noise: np.ndarray
    frequencies: np.ndarray  # of the waves, which all models share

    @property
    def H(self) -> np.ndarray:
        return np.array([1.0, 0, 0] + [1, 0] * len(self.frequencies))

    def transitions(self, gaps: np.ndarray) -> np.ndarray:
        F = np.tile(np.eye(len(self.H)), (len(gaps), 1, 1))
        F[:, 0, 1], F[:, 1, 2], F[:, 0, 2] = gaps, gaps, gaps**2 / 2
        for wave, frequency in enumerate(self.frequencies):
            c, s = 3 + 2 * wave, 4 + 2 * wave
            F[:, c, c] = F[:, s, s] = np.cos(2 * np.pi * frequency * gaps)
            F[:, c, s] = np.sin(2 * np.pi * frequency * gaps)
            F[:, s, c] = -F[:, c, s]
        return F

    def run(self, ys: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The filtered means (T, K, n), the innovations (T, K) and their variances."""
        H, gaps = self.H, np.diff(times, prepend=times[0])
        waves = np.arange(3, len(H))
        # Noise on the last derivative reaches the one that is i below it through tⁱ / i!.
        below = self.orders[:, None] - 1 - np.arange(3)
        used, below = below >= 0, np.maximum(below, 0)
        powers, weights = below[:, :, None] + below[:, None] + 1, used / _FACTORIALS[below]
        unit = self.driving_noise[:, None, None] * weights[:, :, None] * weights[:, None] / powers
        first = np.concatenate([_DIFFUSE * used, np.full((len(used), len(waves)), _WAVES)], 1)
        P, mean = first[:, :, None] * np.eye(len(H)), np.zeros(first.shape)
        mean[:, 0] = ys[0]
        means, (errors, variances) = (
            np.empty((len(ys), *mean.shape)),
            np.empty((2, len(ys), len(P))),
        )
        for k, (y, gap, F) in enumerate(zip(ys, gaps, self.transitions(gaps), strict=True)):
            mean, P = mean @ F.T, F @ P @ F.T
            P[:, :3, :3] += unit * (gap ** np.arange(6))[powers]
            P[:, waves, waves] += gap * self.season_noise[:, None]
            cross = P @ H
            errors[k], variances[k] = y - mean @ H, cross @ H + self.R
            gain = cross / variances[k][:, None]
            means[k] = mean = mean + gain * errors[k][:, None]
            # Joseph's form, which rounding cannot make indefinite.
            P = P - gain[:, :, None] * cross[:, None]
            P = P - (P @ H - self.R[:, None] * gain)[:, :, None] * gain[:, None]
        return means, errors, variances
