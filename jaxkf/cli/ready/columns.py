"""The ready model that the flags ask for, set up and fitted for each column of a file."""

import argparse

import numpy as np

from ...data.reading.meaning.outliers import spikes, steps_of
from ...data.reading.recording import Recording
from ...learning.result import Fit
from ...models.learnable import is_learnable
from .. import estimating
from ..batches import packed
from ..report import Report
from ..saved import Part
from . import fitting
from . import models as ready
from .contest import Contest, contest


def _rounded(column: str, noise: ready.Noise) -> str:
    step, deviation = (12 * noise.least) ** 0.5, noise.least**0.5
    return f"{column!r} is rounded to steps of {step:.4g}, which adds a noise of {deviation:.3g}"


def _jitter(ys: np.ndarray, tracks: list[np.ndarray]) -> float:
    """The variance of a white noise that would bend the readings as much as they usually bend."""
    return float(np.median(np.abs(np.diff(steps_of(ys, tracks)))) / 0.6745) ** 2 / 6


class ReadyColumns:
    def __init__(self, options: argparse.Namespace, recording: Recording, report: Report) -> None:
        self.name, self.recording, self.report = options.model, recording, report
        times, texts = recording.times, [] if options.period is None else options.period.split(",")
        periods = [ready.period_of(text, recording) for text in texts]
        if options.noise is not None and len(options.noise) not in (1, len(recording.columns)):
            names = ", ".join(map(repr, recording.columns))
            raise ValueError(f"--noise must be one number, or one for each of {names}")
        self.parts: list[Part] = []
        self.calm: dict[str, np.ndarray] = {}  # without the spikes, if those are withstood
        self.noise: dict[str, ready.Noise] = {}
        self.seasons: dict[str, list[ready.Season]] = {}
        for i, (column, ys) in enumerate(recording.columns.items()):
            self.seasons[column] = ready.seasons_of(ys, recording, periods, options.harmonics)
            part, note = estimating.with_robustness(
                self._start(column, ys), recording, options.robust
            )
            report.note(note)
            if part.method is not None or part.drops_spikes:
                calm = np.where(spikes(ys, recording.tracks), np.nan, ys)
                ys = calm if np.nanmax(calm) > np.nanmin(calm) else ys
                part = part._replace(model=self._start(column, ys).model)
            self.parts.append(part)
            self.calm[column] = ys
            self.noise[column] = rounding = ready.Noise.of_rounding(ys, recording.tracks)
            if options.noise is not None:
                stated = options.noise[i % len(options.noise)] ** 2
                self.noise[column] = ready.Noise(stated, True)
                if stated < 0.9 * rounding.least:
                    report.note(f"Warning: --noise is too small: {_rounded(column, rounding)}.")
        seasons = "".join(f", with a season of {p:.10g}{' s' * times.in_seconds}" for p in periods)
        unit = "second" if times.in_seconds else "row" if times.kind == "row" else "unit of time"
        report.say(f"Model: {options.model}{seasons}; --model and --period choose another")
        report.say(
            f"R is an observation's variance, and each noise is a variance gained per {unit}."
        )
        report.content["periods"] = periods

    def _start(self, column: str, ys: np.ndarray) -> Part:
        model = ready.starting_model(self.name, column, ys, self.recording, self.seasons[column])
        return Part((column,), model, None)

    def fit(self, part: Part) -> Fit:
        (column,), noise = part.columns, self.noise[part.columns[0]]
        data = data_of(part, self.recording, self.calm[column])
        fitted = fitting.best_fit(self.name, part.model, part.method, data, noise)
        R = float(fitted.model.R)
        if noise.is_stated:
            self.report.remark(f"R is held at {R:.5g}, by --noise.")
        elif data.truth is None and 1.5 * noise.least > R:
            bound = "at least" if is_learnable(fitted.model.R) else "held at"
            self.report.remark(
                f"R is {bound} {noise.least:.4g}, since {_rounded(column, noise)}; --noise sets it."
            )
        elif data.truth is None and _jitter(self.calm[column], self.recording.tracks) > 2 * R:
            self.report.remark(
                "The estimates stay close to the readings. If the sensor's error drifts slowly, "
                "as that of GPS does, no fit can see it: state it with --noise SD."
            )
        return fitted

    def contest(self, column: str) -> Contest | None:
        times, tracks = self.recording.times, self.recording.tracks
        return contest(self.calm[column], times, tracks, self.seasons[column], self.noise[column])


def data_of(part: Part, recording: Recording, calm: np.ndarray | None = None) -> fitting.Data:
    ys, truth = estimating.observations(part, recording), estimating.truth_of(part, recording)
    return fitting.Data(
        packed(ys, recording.tracks),
        packed(ys if calm is None else calm[:, None], recording.tracks),
        estimating.data_arguments(part, recording)["times"],
        packed(truth[0][1][:, None], recording.tracks) if truth else None,
    )
