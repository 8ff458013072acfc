"""`jaxkf fit`: learn the noise of a file's columns, and smooth them."""

import argparse
import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..data.reading.recording import Recording, read_recording
from ..data.reading.times import steady_gap
from ..errors import ConvergenceWarning
from ..learning.fit import fit
from ..learning.optimizers.history import INTERRUPTED
from ..learning.result import Fit
from ..learning.uncertainty import IdentifiabilityWarning
from ..problems.components import SeriesModel
from ..saving.verbs import save_with_notes
from . import estimating, flags, ready
from .outputs import check_outputs, write_results
from .report import Report
from .saved import Part, own_model


def register(commands: Any) -> None:
    parser = flags.file_command(
        commands, "fit", "learn the noise of a file's columns and smooth them"
    )
    add = parser.add_argument_group("the model").add_argument
    names = ", ".join(ready.MODELS)
    add("--model", default="trend", help=f"{names}, or file.py:name for your own (default: trend)")
    add("--period", metavar="P", help="a season's length, such as 12, 24h or 1y; P,Q for two")
    add("--harmonics", type=flags.count, metavar="N", help="sine waves in a season (default: 3)")
    add("--save", type=Path, metavar="FIT", help="keep the fit, for --load and kf.load")
    parser.set_defaults(run=run)


def _check_model(options: argparse.Namespace) -> None:
    if options.model not in ready.MODELS:
        if ":" not in options.model:
            names = ", ".join(ready.MODELS)
            raise ValueError(f"--model must be {names} or file.py:name; got {options.model!r}")
        if options.period is not None:
            raise ValueError("--period adds a season to a ready model, and not to your own")
    if options.harmonics is not None and options.period is None:
        raise ValueError("--harmonics describes a season, so it needs --period")


def _ready_parts(options: argparse.Namespace, recording: Recording, report: Report) -> list[Part]:
    times, texts = recording.times, [] if options.period is None else options.period.split(",")
    periods = [ready.period_of(text, times) for text in texts]
    parts = [
        Part(
            (name,),
            ready.starting_model(options.model, name, ys, times, periods, options.harmonics),
            None,
        )
        for name, ys in recording.columns.items()
    ]
    seasons = "".join(f", with a season of {p:.10g}{' s' * times.in_seconds}" for p in periods)
    unit = "second" if times.in_seconds else "row" if times.kind == "row" else "unit of time"
    report.say(f"Model: {options.model}{seasons}; --model and --period choose another")
    report.say(f"R is an observation's variance, and each noise is a variance gained per {unit}.")
    report.content["periods"] = periods
    return parts


def _fitted(part: Part, recording: Recording) -> Fit:
    ys, data = estimating.observations(part, recording), estimating.data_arguments(part, recording)
    truth = [values for _, values in estimating.truth_of(part, recording)]
    with estimating.failures_by_line(part, recording), warnings.catch_warnings():
        # The report gives both.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", IdentifiabilityWarning)
        if len(truth) == 1 and isinstance(part.model, SeriesModel):
            return ready.fit_to_truth(part.model, ys[:, 0], truth[0], data["times"])
        unknown = [np.full(len(ys), np.nan)] * (part.model.state_size - len(truth))
        states = np.stack(truth + unknown, -1) if truth else None
        return fit(part.model, ys, part.method, states=states, key=estimating.key_for(part), **data)


def _best_fit(options: argparse.Namespace, part: Part, recording: Recording) -> Fit:
    if options.model not in ready.MODELS:
        return _fitted(part, recording)
    ys, times = (
        recording.columns[part.columns[0]],
        estimating.data_arguments(part, recording)["times"],
    )
    fits: list[Fit] = []
    for start in ready.promising_starts(options.model, part.model, ys, times):
        fits.append(_fitted(part._replace(model=start), recording))
        best = min(fits, key=lambda fitted: fitted.loss)
        if fits[-1].message == INTERRUPTED:
            return dataclasses.replace(best, converged=False, message=INTERRUPTED)
    return best


def run(options: argparse.Namespace) -> None:
    _check_model(options)
    check_outputs(options)
    own = None if options.model in ready.MODELS else own_model(options.model)
    recording = read_recording(options.file, flags.settings_of(options))
    report = Report(options, recording)
    report.content["model"] = options.model
    if own is None:
        parts = _ready_parts(options, recording, report)
    else:
        parts = [own._replace(columns=tuple(recording.columns))]

    fits, outcomes, verb = {}, [], "smooth"
    for part in parts:
        fits[part.columns[0]] = fitted = _best_fit(options, part, recording)
        tuned = Part(part.columns, fitted.model, fitted.method)
        if (
            own is not None
            and estimating.estimate("filter", tuned, recording).states[0].std is None
        ):
            verb = "filter"
            report.note("The method has no covariance to smooth with, so the results are filtered.")
        outcomes.append(estimating.estimate(verb, tuned, recording))
        report.add(verb, outcomes[-1], fitted)
        if interrupted := fitted.message == INTERRUPTED:
            break

    if options.save is not None:
        times = recording.times
        notes = {
            "time": recording.time_columns,
            "columns": [name for part in parts[: len(fits)] for name in part.columns],
            "inputs": list(recording.inputs),
            "time_kind": times.kind,
            "usual_step": steady_gap(times.values),
        }
        save_with_notes(options.save, fits if len(fits) > 1 else fitted, notes)
    write_results(options, verb, recording, recording.times, outcomes)
    report.finish()
    if interrupted:
        raise KeyboardInterrupt
