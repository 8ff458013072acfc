"""A period that a column may repeat with, for the comparison of models to try."""

import numpy as np

from ...io.times import Times, steady_gap
from .models import SECONDS

_CALENDAR = {"1h": SECONDS["h"], "24h": SECONDS["d"], "7d": SECONDS["w"], "1y": SECONDS["y"]}
_PROMINENCE, _FEWEST_CYCLES, _MOST_ROWS = 20, 3, 200_000


def likely_period(ys: np.ndarray, times: Times) -> tuple[float, str] | None:
    """The strongest sharp peak of the spectrum, as a number and as --period takes it."""
    ys, values = ys[-_MOST_ROWS:], times.values[-_MOST_ROWS:]
    if len(ys) < 24:
        return None
    gap = steady_gap(values)
    count = int(min(np.ptp(values) / gap + 1, 2 * len(ys)))
    if count < 24:
        return None
    # The changes, since the spectrum of a wandering level would drown a season.
    steps = np.diff(np.interp(values[-1] - gap * np.arange(count)[::-1], values, ys))
    tapered = (steps - steps.mean()) * np.hanning(len(steps))
    power = np.abs(np.fft.rfft(tapered, 8 * len(steps))) ** 2
    cycles = np.arange(len(power)) / 8
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    peaks = peaks[cycles[peaks] >= _FEWEST_CYCLES - 0.2]
    for peak in peaks[np.argsort(-power[peaks] / cycles[peaks] ** 2)[:30]]:
        reach = max(80, peak // 4)
        if power[peak] > _PROMINENCE * np.median(power[max(peak - reach, 0) : peak + reach]):
            break
    else:
        return None
    period = gap * len(steps) / cycles[peak]
    tolerance = period * max(0.25 / cycles[peak], 0.002)
    for text, length in _CALENDAR.items() if times.in_seconds else ():
        # A sharp daily or weekly shape may be strongest in an overtone.
        if (
            any(abs(length / k - period) < tolerance for k in (1, 2, 3))
            and length < gap * count / 2
        ):
            return length, text
    if abs(round(period / gap) * gap - period) < tolerance / 2:
        period = round(period / gap) * gap
    text = f"{period:.5g}"
    return (float(text), text) if float(text) >= 2 * gap else None
