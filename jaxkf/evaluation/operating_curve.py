"""A detector's error rates, from samples of its statistic."""

import dataclasses
import math
import numbers

import numpy as np


def check_rate(false_alarm: float) -> float:
    if not (isinstance(false_alarm, numbers.Real) and 0 < float(false_alarm) < 1):
        raise ValueError(f"`false_alarm` must be a number between 0 and 1, got {false_alarm!r}")
    return float(false_alarm)


def threshold_for(null: np.ndarray, false_alarm: float) -> float:
    """A new draw exceeds the k-th largest of N with probability k / (N + 1), whatever its law."""
    rank = math.floor(false_alarm * (len(null) + 1) + 1e-9)
    if rank < 1:
        raise ValueError(
            f"{len(null)} runs cannot set `false_alarm` as low as {false_alarm:g}: give at least "
            f"runs={math.ceil(1 / false_alarm)}, and better {math.ceil(100 / false_alarm)}"
        )
    return float(np.sort(null)[-min(rank, len(null))])


def _share_above(samples: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return 1 - np.searchsorted(np.sort(samples), levels, "right") / len(samples)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ROC:
    """The result of `roc`. Plot `detection` against `false_alarm`.

    Attributes:
        null: The test's statistic in each run of the null model.
        alternative: The same for the alternative.
    """

    null: np.ndarray
    alternative: np.ndarray

    @property
    def thresholds(self) -> np.ndarray:
        """Every level at which a rate changes, falling, and then -∞."""
        return np.append(np.union1d(self.null, self.alternative)[::-1], -np.inf)

    @property
    def false_alarm(self) -> np.ndarray:
        """The share of null runs above each of `thresholds`."""
        return _share_above(self.null, self.thresholds)

    @property
    def detection(self) -> np.ndarray:
        """The share of alternative runs above each of `thresholds`."""
        return _share_above(self.alternative, self.thresholds)

    @property
    def area(self) -> float:
        """The area under the curve."""
        return float(np.trapezoid(self.detection, self.false_alarm))

    def threshold(self, false_alarm: float) -> float:
        """The level that gives this false-alarm rate."""
        return threshold_for(self.null, check_rate(false_alarm))

    def power(self, false_alarm: float) -> float:
        """The probability of detection at this false-alarm rate."""
        return float(np.mean(self.alternative > self.threshold(false_alarm)))

    def __repr__(self) -> str:
        return f"ROC(area={self.area:.4f}, runs={len(self.null)})"
