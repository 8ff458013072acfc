"""`jaxkf fit`: learn the noise of a file's columns, and smooth them."""

import argparse
import contextlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ConvergenceWarning
from ..io.recording import Recording, read_recording
from ..io.times import steady_gap
from ..learning.optimizers.history import INTERRUPTED
from ..learning.result import Fit
from ..learning.uncertainty import IdentifiabilityWarning
from ..problems.components import SeriesModel
from ..saving.verbs import save_with_notes
from . import estimating, flags
from .batches import Rows
from .outputs import check_outputs, write_results
from .ready import fitting
from .ready import models as ready
from .ready.columns import ReadyColumn, ready_columns
from .report import Report
from .saved import Part, own_model


def _deviations(text: str) -> list[float]:
    with contextlib.suppress(ValueError):
        values = [float(item) for item in text.split(",")]
        if all(1e-50 < value < 1e50 for value in values):
            return values
    raise argparse.ArgumentTypeError(f"must be a deviation above zero, or several; got {text!r}")


def register(commands: Any) -> None:
    parser = flags.file_command(
        commands, "fit", "learn the noise of a file's columns and smooth them"
    )
    add = parser.add_argument_group("the model").add_argument
    names = ", ".join(ready.MODELS)
    add("--model", default="trend", help=f"{names}, or file.py:name for your own (default: trend)")
    add("--period", metavar="P", help="a season's length, such as 12, 24h or 1y; P,Q for two")
    add("--harmonics", type=flags.count, metavar="N", help="sine waves in a season (default: 3)")
    add(
        "--noise",
        type=_deviations,
        metavar="SD",
        help="the sensor's standard deviation, or one for each column (default: learn it)",
    )
    add("--same-noise", action="store_true", help="one fit for all tracks, however unlike they are")
    add("--save", type=Path, metavar="FIT", help="keep the fit, for --load and kf.load")
    parser.set_defaults(run=run)


def _check_model(options: argparse.Namespace) -> None:
    if options.model not in ready.MODELS:
        if ":" not in options.model:
            names = ", ".join(ready.MODELS)
            raise ValueError(f"--model must be {names} or file.py:name; got {options.model!r}")
        if options.period is not None:
            raise ValueError("--period adds a season to a ready model, and not to your own")
        if options.noise is not None:
            raise ValueError("--noise sets R in a ready model; in your own, write it there")
    if options.harmonics is not None and options.period is None:
        raise ValueError("--harmonics describes a season, so it needs --period")


def _own_fit(part: Part, recording: Recording) -> Fit:
    truth = [values for _, values in estimating.truth_of(part, recording)]
    if len(truth) == 1 and isinstance(part.model, SeriesModel):
        return fitting.to_truth(part, recording, ready.Noise())
    unknown = [np.full(len(recording.lines), np.nan)] * (part.model.state_size - len(truth))
    return estimating.fit_all(part, recording, np.stack(truth + unknown, -1) if truth else None)


def _best_fit(column: ReadyColumn | None, part: Part, recording: Recording) -> Fit:
    with warnings.catch_warnings():
        # The report gives both.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", IdentifiabilityWarning)
        return _own_fit(part, recording) if column is None else column.fit()


def run(options: argparse.Namespace) -> None:
    _check_model(options)
    check_outputs(options)
    own = None if options.model in ready.MODELS else own_model(options.model)
    recording = read_recording(options.file, flags.settings_of(options, own is None))
    report = Report(options, recording)
    report.content["model"] = options.model
    jobs: list[tuple[ReadyColumn | None, Part]]
    if own is None:
        jobs = [(column, column.part) for column in ready_columns(recording, report)]
    else:
        own = own._replace(columns=tuple(recording.columns))
        jobs = [(None, estimating.with_robustness(own, options.robust))]

    fits, verb = {}, "smooth"
    outcomes: dict[tuple[str, ...], estimating.Outcome] = {}
    for column, part in jobs:
        rows = recording.only(part.tracks)
        fits[part.name] = fitted = _best_fit(column, part, rows)
        tuned = part._replace(model=fitted.model, method=fitted.method)
        if own is not None and estimating.estimate("filter", tuned, rows).states[0].std is None:
            verb = "filter"
            report.note("The method has no covariance to smooth with, so the results are filtered.")
        outcome = estimating.estimate(verb, tuned, rows)
        interrupted = fitted.message == INTERRUPTED
        comparison = None if column is None or interrupted else column.compare_models()
        report.add(verb, part, outcome, fitted, comparison)
        estimating.add_outcome(outcomes, part, outcome)
        if interrupted:
            break

    if options.save is not None:
        times = recording.times
        notes = {
            "time": recording.time_columns,
            "columns": [name for names in outcomes for name in names],
            "tracks": {p.name: [p.columns[0], list(p.tracks)] for _, p in jobs if p.tracks},
            "inputs": list(recording.inputs),
            "time_kind": times.kind,
            "usual_step": steady_gap(recording.end_to_end),
            "time_unit": options.time_unit,
            "by": list(recording.ids) if recording.ids or options.by else None,
            "missing": options.missing,
            "angles": "none" if options.angles == "none" else None,
            "angle_units": {name: circle.unit for name, circle in recording.angles.items()},
            "angle_lows": {name: circle.low for name, circle in recording.angles.items()},
        }
        save_with_notes(options.save, fits if len(fits) > 1 else fitted, notes)
    write_results(options, verb, recording, Rows.of(recording), [*outcomes.values()])
    report.finish()
    if interrupted:
        raise KeyboardInterrupt
