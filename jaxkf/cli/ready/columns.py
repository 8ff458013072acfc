"""The ready model that the flags ask for, set up and fitted for each column of a file."""

from typing import Any

import numpy as np

from ...io.meaning.outliers import jumps, spikes, steps_of
from ...io.meaning.values import rounding_step
from ...io.recording import Recording
from ...io.settings import listed
from ...learning.result import Fit
from ...models.learnable import is_learnable
from .. import estimating
from ..report import Report
from ..saved import Part
from . import fitting
from .groups import alike
from .holdout import Comparison, compare_models
from .models import Noise, Season, period_of, seasons_of, starting_model


def _rounded(column: str, noise: Noise) -> str:
    step, deviation = (12 * noise.least) ** 0.5, noise.least**0.5
    return f"{column!r} is rounded to steps of {step:.4g}, which adds a noise of {deviation:.3g}"


def _jitter(ys: np.ndarray, tracks: list[np.ndarray]) -> float:
    """The variance of a white noise that would bend the readings as much as they usually bend."""
    return float(np.median(np.abs(np.diff(steps_of(ys, tracks)))) / 0.6745) ** 2 / 6


class ReadyColumn:
    """One column, on the tracks of `part`. `stated` is its deviation by --noise."""

    def __init__(
        self, part: Part, whole: Recording, report: Report, seasons: list[Season], stated: Any
    ) -> None:
        (column,), options = part.columns, report.options
        self.recording = recording = whole.only(part.tracks)
        self.report, self.seasons = report, seasons
        ys, tracks = recording.columns[column], recording.tracks
        # A robust fit starts from what it will keep.
        despiked = np.where(spikes(ys, tracks), np.nan, ys) if options.robust else ys
        self.despiked = ys = despiked if np.nanmax(despiked) > np.nanmin(despiked) else ys
        self.noise = rounding = Noise.of_rounding(ys, tracks)
        found = jumps(ys, recording.times.values, [] if options.robust else tracks)
        self.jumps = recording.lines[found].tolist()
        if stated is not None:
            self.noise = Noise(stated**2, True)
            if stated**2 < 0.9 * rounding.least:
                report.note(f"Warning: --noise is too small: {_rounded(column, rounding)}.")
        elif self.jumps:  # They would drown all that the likelihood says of the noise.
            at_once = steps_of(ys, tracks)[steps_of(recording.times.values + 0 * ys, tracks) == 0]
            scatter = at_once @ at_once / max(2 * len(at_once), 1)
            self.noise = Noise(max(_jitter(ys, tracks), rounding_step(ys) ** 2 / 12, scatter), True)
        model = starting_model(options.model, column, ys, recording, seasons, bool(self.jumps))
        self.part = estimating.with_robustness(part._replace(model=model), options.robust)

    def fit(self) -> Fit:
        noise, recording, remark = self.noise, self.recording, self.report.remark
        scanned = None if self.jumps else self.report.options.model
        fitted = fitting.best_fit(scanned, self.part, recording, self.despiked, noise)
        R, rounded = float(fitted.model.R), _rounded(self.part.columns[0], noise)
        if self.jumps:
            remark(
                f"The level jumps and stays at {listed(self.jumps)}. To follow that it has a noise "
                f"of its own, and R is held at {R:.5g}; --noise sets it."
            )
        elif noise.is_stated:
            remark(f"R is held at {R:.5g}, by --noise.")
        elif not recording.truth and 1.5 * noise.least > R:
            bound = "at least" if is_learnable(fitted.model.R) else "held at"
            remark(f"R is {bound} {noise.least:.4g}, since {rounded}; --noise sets it.")
        elif not recording.truth and _jitter(self.despiked, recording.tracks) > 2 * R:
            remark(
                "The estimates stay close to the readings. If the sensor's error drifts slowly, "
                "as that of GPS does, no fit can see it: state it with --noise SD."
            )
        return fitted

    def compare_models(self) -> Comparison | None:
        """None where the level jumps, since the fit is then none of the candidates."""
        given = self.recording.times, self.recording.tracks, self.seasons, self.noise
        return None if self.jumps else compare_models(self.despiked, *given)


def ready_columns(recording: Recording, report: Report) -> list[ReadyColumn]:
    """One for each column and each group of like tracks."""
    options = report.options
    times, texts = recording.times, [] if options.period is None else options.period.split(",")
    periods = [period_of(text, recording) for text in texts]
    if options.noise is not None and len(options.noise) not in (1, len(recording.columns)):
        names = ", ".join(map(repr, recording.columns))
        raise ValueError(f"--noise must be one number, or one for each of {names}")
    found = []
    for i, (column, ys) in enumerate(recording.columns.items()):
        seasons = seasons_of(ys, recording, periods, options.harmonics)
        stated = options.noise and options.noise[i % len(options.noise)]
        groups = [] if options.same_noise else alike(ys, recording.tracks)
        labels = [tuple(recording.labels[k] for k in group) for group in groups]
        for tracks in labels if len(labels) > 1 else [None]:
            part = Part((column,), None, None, tracks)
            found.append(ReadyColumn(part, recording, report, seasons, stated))
    seasons_said = "".join(f", with a season of {p:.10g}{' s' * times.in_seconds}" for p in periods)
    unit = "second" if times.in_seconds else "row" if times.kind == "row" else "unit of time"
    report.say(f"Model: {options.model}{seasons_said}; --model and --period choose another")
    report.say(f"R is an observation's variance, and each noise is a variance gained per {unit}.")
    report.content["periods"] = periods
    return found
