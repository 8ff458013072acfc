"""`jaxkf fit`: learn the noise of a file's columns, and smooth them."""

import argparse
import contextlib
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
from . import estimating, flags
from .batches import Rows, packed
from .outputs import check_outputs, write_results
from .ready import fitting
from .ready import models as ready
from .ready.columns import ReadyColumns, data_of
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
    ys, data = estimating.observations(part, recording), estimating.data_arguments(part, recording)
    truth = [values for _, values in estimating.truth_of(part, recording)]
    if len(truth) == 1 and isinstance(part.model, SeriesModel):
        return fitting.to_truth(part.model, part.method, data_of(part, recording), ready.Noise())
    unknown = [np.full(len(ys), np.nan)] * (part.model.state_size - len(truth))
    states = packed(np.stack(truth + unknown, -1), recording.tracks) if truth else None
    ys, key = packed(ys, recording.tracks), estimating.key_for(part)
    return fit(part.model, ys, part.method, states=states, key=key, **data)


def _best_fit(models: ReadyColumns | None, part: Part, recording: Recording) -> Fit:
    with estimating.failures_by_line(part, recording), warnings.catch_warnings():
        # The report gives both.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", IdentifiabilityWarning)
        return _own_fit(part, recording) if models is None else models.fit(part)


def run(options: argparse.Namespace) -> None:
    _check_model(options)
    check_outputs(options)
    own = None if options.model in ready.MODELS else own_model(options.model)
    recording = read_recording(options.file, flags.settings_of(options, own is None))
    report = Report(options, recording)
    report.content["model"] = options.model
    if own is None:
        models = ReadyColumns(options, recording, report)
        parts = models.parts
    else:
        models, own = None, own._replace(columns=tuple(recording.columns))
        part, note = estimating.with_robustness(own, recording, options.robust)
        parts = [part]
        report.note(note)

    fits, outcomes, verb = {}, [], "smooth"
    for part in parts:
        fits[part.columns[0]] = fitted = _best_fit(models, part, recording)
        tuned = part._replace(model=fitted.model, method=fitted.method)
        if (
            own is not None
            and estimating.estimate("filter", tuned, recording).states[0].std is None
        ):
            verb = "filter"
            report.note("The method has no covariance to smooth with, so the results are filtered.")
        outcomes.append(estimating.estimate(verb, tuned, recording))
        interrupted = fitted.message == INTERRUPTED
        rivals = None if models is None or interrupted else models.contest(part.columns[0])
        report.add(verb, outcomes[-1], fitted, rivals)
        if interrupted:
            break

    if options.save is not None:
        times = recording.times
        notes = {
            "time": recording.time_columns,
            "columns": [name for part in parts[: len(fits)] for name in part.columns],
            "inputs": list(recording.inputs),
            "time_kind": times.kind,
            "usual_step": steady_gap(recording.end_to_end),
            "time_unit": options.time_unit,
            "by": list(recording.ids) if recording.ids or options.by else None,
            "robust": False if options.robust is False else None,
            "missing": options.missing,
            "angles": "none" if options.angles == "none" else None,
            "angle_units": {name: circle.unit for name, circle in recording.angles.items()},
        }
        save_with_notes(options.save, fits if len(fits) > 1 else fitted, notes)
    write_results(options, verb, recording, Rows.of(recording), outcomes)
    report.finish()
    if interrupted:
        raise KeyboardInterrupt
