"""`jaxkf filter`, `smooth` and `forecast`: apply a saved fit to a file."""

import argparse
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from ..io.recording import Recording, read_recording
from ..io.times import usual_gap
from ..problems.components import SeriesModel
from . import flags
from .batches import Rows
from .estimating import Outcome, add_outcome, estimate, with_robustness
from .outputs import STANDARD, check_outputs, write_results
from .report import Report
from .saved import Part, Saved, load_saved, own_model

_SUMMARIES = {
    "filter": "estimate each row from the rows up to it, with a saved fit",
    "smooth": "estimate each row from all rows, with a saved fit",
    "forecast": "predict the rows after the last, with a saved fit",
}


def register(commands: Any) -> None:
    for verb, summary in _SUMMARIES.items():
        parser = flags.file_command(commands, verb, summary)
        add = parser.add_argument_group("the model").add_argument
        add("--load", type=Path, metavar="FIT", help="what fit --save or kf.save wrote")
        add("--model", metavar="file.py:name", help="your own model: the code of FIT, or as it is")
        if verb == "forecast":
            add(
                "--steps",
                type=flags.count,
                default=10,
                metavar="N",
                help="rows ahead (default: 10)",
            )
        parser.set_defaults(run=run, verb=verb, causal=verb == "filter")


def _saved(options: argparse.Namespace) -> Saved:
    if options.load is not None:
        return load_saved(options.load, options.model)
    if options.model is None or ":" not in options.model:
        raise ValueError(
            f"{options.verb} needs --load FIT: make one with jaxkf fit FILE --save FIT"
        )
    return Saved([own_model(options.model)], {})


def _assigned(parts: list[Part], columns: list[str], report: Report) -> list[Part]:
    """The models for each column: the only ones, those of that name, or the next ones left."""
    known = list(dict.fromkeys(part.columns for part in parts))
    if len(known) == 1:
        if dict(parts[0].model.sizes).get("m") == 1:
            return [part._replace(columns=(name,)) for name in columns for part in parts]
        return [parts[0]._replace(columns=tuple(columns))]
    free, given = [names[0] for names in known], {}
    for spelled in (str, str.casefold):
        for name in [name for name in columns if name not in given]:
            if same := [old for old in free if spelled(old) == spelled(name)]:
                given[name] = free.pop(free.index(same[0]))
    if new := [name for name in columns if name not in given]:
        if len(new) != len(free):
            names = ", ".join(repr(names[0]) for names in known)
            raise ValueError(f"--columns must list some of {names}, or one column for each of them")
        for name, old in zip(new, free, strict=True):
            report.note(f"{name!r} is given the fit of {old!r}.")
            given[name] = old
    return [p._replace(columns=(n,)) for n in columns for p in parts if p.columns == (given[n],)]


def _on_these_tracks(parts: list[Part], recording: Recording) -> list[Part]:
    present = set(recording.labels)
    for name in recording.columns:
        own = [part.tracks for part in parts if part.tracks and part.columns == (name,)]
        if own and (new := present.difference(*own)):
            raise ValueError(
                f"the tracks of {name!r} were fitted with unlike noise, and {min(new)!r} is none "
                "of them: check --by, fit this file, or make the fit with --same-noise"
            )
    return [part for part in parts if part.tracks is None or present & set(part.tracks)]


def _check_times(notes: dict[str, Any], recording: Recording, report: Report) -> None:
    """The noise is per unit of time, so another unit would silently mistune the filter."""
    if "usual_step" not in notes:
        return
    times, before, gap = recording.times, notes["usual_step"], usual_gap(recording.end_to_end)
    if times.kind == "row":
        if notes["time_kind"] != "row":
            report.note(f"The rows are taken to be {before:.6g} apart, as they were in the fit.")
    elif not 0.2 < gap / before < 5 and np.ptp(recording.end_to_end):
        report.note(
            f"Warning: the rows are {gap:.6g} apart, and in the fit they were "
            f"{before:.6g} apart. If the unit of time is another, the results are wrong."
        )


def run(options: argparse.Namespace) -> None:
    if options.out is None and not options.json and options.plot is None:
        options.out = STANDARD
    check_outputs(options)
    saved = _saved(options)
    before = {"columns": [name for part in saved.parts for name in part.columns]} | saved.notes
    is_ready = all(isinstance(part.model, SeriesModel) for part in saved.parts)
    settings = flags.settings_of(options, is_ready or bool(before.get("angle_units")))
    recording = read_recording(options.file, settings, before)
    if options.verb == "forecast" and recording.inputs:
        raise ValueError(
            "a forecast would need future inputs: add rows that hold them, with the other "
            "columns empty, and use jaxkf filter"
        )
    report = Report(options, recording)
    parts = _on_these_tracks(_assigned(saved.parts, list(recording.columns), report), recording)
    _check_times(saved.notes, recording, report)
    future = Rows.after(recording, options.steps) if options.verb == "forecast" else None
    outcomes: dict[tuple[str, ...], Outcome] = {}
    for part in parts:
        own, ahead = recording.only(part.tracks), future
        if future is not None and part.tracks is not None:
            is_own = np.isin(recording.labels, part.tracks)
            ahead = future._replace(tracks=[*itertools.compress(future.tracks, is_own)])
        outcome = estimate(options.verb, with_robustness(part, options.robust), own, ahead)
        report.add(options.verb, part, outcome)
        add_outcome(outcomes, part, outcome)
    write_results(
        options, options.verb, recording, future or Rows.of(recording), [*outcomes.values()]
    )
    report.finish()
