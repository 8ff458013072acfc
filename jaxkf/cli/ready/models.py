"""A ready model for one column, with starting values taken from the data."""

import re
from typing import Any, NamedTuple

import numpy as np

from ... import learn, problems
from ...io.meaning.outliers import steps_of
from ...io.meaning.values import rounding_step
from ...io.recording import Recording
from ...io.times import steady_gap, usual_gap
from ...models import LinearModel

# The constructor, the noise that drives it, and the number of derivatives.
MODELS: dict[str, tuple[Any, str, int]] = {
    "level": (problems.level, "level_noise", 1),
    "trend": (problems.trend, "slope_noise", 2),
    "acceleration": (problems.acceleration, "acceleration_noise", 3),
}
SECONDS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 604_800, "y": 31_557_600}
_ROUGHEST = 1e4


class Season(NamedTuple):
    period: float
    harmonics: int

    @staticmethod
    def of(period: float, gap: float, harmonics: int | None = None) -> "Season":
        # Above half the sampling rate a wave looks like a slower one.
        return Season(period, harmonics or int(np.clip(period / gap // 2, 1, 3)))


class Noise(NamedTuple):
    """What is known of R before the fit: its least value, or with `is_stated` its value."""

    least: float = 0.0
    is_stated: bool = False

    @staticmethod
    def of_rounding(ys: np.ndarray, tracks: list[np.ndarray]) -> "Noise":
        """Rounding alone has a twelfth of its step's square; ignored if tiny beside the changes."""
        least = rounding_step(ys) ** 2 / 12
        return Noise(least if least > 1e-3 * np.mean(steps_of(ys, tracks) ** 2) else 0.0)

    def best_scale(self, R: Any, nis: Any) -> tuple[Any, Any]:
        """The likeliest factor for all variances, and the log-likelihood that a value gains."""
        scale = self.least / R if self.is_stated else np.maximum(nis, self.least / R)
        scale = np.maximum(scale, 1e-300)
        return scale, (nis - nis / scale - np.log(scale)) / 2


def ratios(order: int, length: int, count: int) -> np.ndarray:
    """Of the driving noise in one step to R: from a polynomial in noise to no noise at all."""
    return np.geomspace(float(length) ** (-2 * order), _ROUGHEST, count)


def period_of(text: str, recording: Recording) -> float:
    """`--period` in the unit of the times."""
    times = recording.times
    match = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?) ?([a-z]*)", text.strip().lower())
    if not match or match[2] not in ("", *SECONDS) or not np.isfinite(float(match[1])):
        units = ", ".join(SECONDS)
        raise ValueError(
            f"--period must be a number, with or without a unit ({units}); got {text!r}"
        )
    if match[2] and not times.in_seconds:
        unit = "rows" if times.kind == "row" else f"the unit of {times.name!r}"
        raise ValueError(
            f"--period {text}: the times are not dates, so give a number, in {unit}, or --time-unit"
        )
    period, gap = float(match[1]) * SECONDS.get(match[2], 1), usual_gap(recording.end_to_end)
    if period < 2 * gap:
        unit, cure = (" s", ", such as 24h, 7d or 1y") if times.in_seconds else ("", "")
        raise ValueError(
            f"--period {text} is {period:g}{unit}, but the rows are {gap:g}{unit} apart and a "
            f"season needs at least two: give it in the unit of the times{cure}"
        )
    return period


def _seen_times(ys: np.ndarray, recording: Recording) -> np.ndarray:
    return recording.end_to_end[~np.isnan(ys[np.concatenate(recording.tracks)])]


def seasons_of(
    ys: np.ndarray, recording: Recording, periods: list[float], harmonics: int | None
) -> list[Season]:
    return [Season.of(p, usual_gap(_seen_times(ys, recording)), harmonics) for p in periods]


def starting_model(
    name: str,
    column: str,
    ys: np.ndarray,
    recording: Recording,
    seasons: list[Season],
    has_jumps: bool,
) -> LinearModel:
    make, noise, order = MODELS[name]
    dt, values = usual_gap(_seen_times(ys, recording)), ys[~np.isnan(ys)]
    counts = [
        len(set(recording.times.values[t][~np.isnan(ys[t])].tolist())) for t in recording.tracks
    ]
    # Each track spends its first values on its start.
    if sum(max(count - order, 0) for count in counts) < 3:
        where = " in its longest track" * bool(recording.ids)
        raise ValueError(
            f"{column!r} has values at {max(counts)} times{where}, and --model {name} needs "
            f"{order + 3}"
        )
    with np.errstate(all="ignore"):
        steps = steps_of(ys, recording.tracks)
        variance = float(np.mean(steps**2) / 2)
    if not steps.any():
        raise ValueError(f"{column!r} is constant, so it has no noise to learn")
    if not 1e-100 < variance < 1e100:
        raise ValueError(f"{column!r} changes by {np.ptp(values):.3g}: give it in another unit")
    intensity = variance / dt ** (2 * order - 1)
    options: dict[str, Any] = {noise: learn.positive(intensity * (1e-8 if has_jumps else 1))}
    if has_jumps:  # A smooth curve would pass far from the rows on both sides of a jump.
        options["level_noise"] = learn.positive(variance / dt)
    if seasons:
        periods, harmonics = zip(*seasons, strict=True)
        shape = (len(periods),) * (len(periods) > 1)
        options |= dict(
            period=np.reshape(periods, shape),
            harmonics=list(harmonics),
            season_noise=learn.positive(np.full(shape, 1e-4 * variance / dt)),
            season_variance=learn.positive(np.full(shape, 10 * variance)),
        )
    return make(R=learn.positive(variance), dt=steady_gap(recording.end_to_end), **options)
