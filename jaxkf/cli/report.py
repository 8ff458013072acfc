"""What a command says of its file and its results, in words or as JSON."""

import argparse
import dataclasses
import json
import math
import sys
import textwrap
from typing import Any

import numpy as np

from ..data.reading.recording import Recording
from ..data.reading.settings import counted
from ..data.reading.times import usual_gap
from ..evaluation.diagnostics import Diagnostics
from ..learning.result import Fit
from .estimating import PARTICIPLES, Outcome
from .outputs import STANDARD

_KINDS = {"number": "numbers", "clock": "times of day", "date": "dates"}


def _plain(value: Any) -> Any:
    """Strict JSON, which has no NaN or infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _verdict(fitted: Fit | None, tests: Diagnostics | None) -> str:
    if fitted is not None and not fitted.converged:
        return "the fit did not converge, so do not rely on its values or bands."
    if tests is None or np.isnan(tests.whiteness_p_value).all():
        reason = "the method gives nothing" if tests is None else "there are too few values"
        return f"unknown, since {reason} to test."
    if tests.passed:
        return "the data are consistent with the model."
    return "the model does not describe the data fully, so its bands may mislead."


def _errors(outcome: Outcome, recording: Recording) -> list[dict[str, Any]]:
    found = []
    for name, mean, std in outcome.columns + outcome.states:
        if name in outcome.truth:
            column, truth = outcome.truth[name]
            known = ~np.isnan(mean - truth)
            errors = np.abs(mean - truth)[known]
            raw = recording.columns.get(name, np.nan) - truth
            raw = raw[~np.isnan(raw)]
            found.append(
                {
                    "estimate": name,
                    "truth": column,
                    "rmse": np.mean(errors**2) ** 0.5 if len(errors) else None,
                    "observed_rmse": np.mean(raw**2) ** 0.5 if len(raw) else None,
                    "within_2_std": np.mean(errors <= 2 * std[known])
                    if std is not None and len(errors)
                    else None,
                }
            )
    return found


class Report:
    """Words are printed as they come, on standard error if standard output is taken."""

    def __init__(self, options: argparse.Namespace, recording: Recording) -> None:
        self.options, self.recording = options, recording
        self.stream = sys.stderr if options.json or options.out == STANDARD else sys.stdout
        times, gap = recording.times, usual_gap(recording.times.values)
        self.content: dict[str, Any] = {
            "rows": len(recording.lines),
            "time": {"columns": recording.time_columns, "kind": times.kind, "usual_step": gap},
            "columns": list(recording.columns),
            "skipped_lines": recording.skipped_lines,
            "notes": [],
            "results": [],
        }
        time = "no column, so each row is one step; --time names one"
        if times.kind != "row":
            kind = _KINDS.get(times.kind, f"stamps in {times.kind}")
            time = f"{times.name!r}, {kind}, usually {gap:.6g}{' s' * times.in_seconds} apart"
        self.say(f"{options.file}: {counted(len(recording.lines), 'row')}\nTime: {time}")
        self.say(f"Columns: {', '.join(map(repr, recording.columns))}")
        for note in recording.notes:
            self.note(note)

    def say(self, text: str) -> None:
        if not self.options.json:
            print(text, file=self.stream, flush=True)

    def note(self, text: str) -> None:
        self.content["notes"].append(text)
        print(text, file=self.stream, flush=True)

    def add(self, verb: str, outcome: Outcome, fitted: Fit | None = None) -> None:
        tests = outcome.diagnostics if fitted is None else fitted.diagnostics
        entry: dict[str, Any] = {"columns": [curve.name for curve in outcome.columns]}
        lines = [] if tests is None else [repr(tests)]
        if fitted is not None:
            errors = fitted.standard_errors or {}
            entry["parameters"] = {
                name: {"value": value, "standard_error": errors.get(name)}
                for name, value in fitted.parameters.items()
            }
            for field in ("converged", "message", "loss", "aic", "bic", "warnings"):
                entry[field] = getattr(fitted, field)
            lines = [repr(fitted)]
        entry["log_likelihood"] = outcome.log_likelihood
        entry["diagnostics"] = tests and dataclasses.asdict(tests) | {"passed": tests.passed}
        entry["errors"] = _errors(outcome, self.recording)
        for error in entry["errors"]:
            parts = [
                template.format(error[field])
                for field, template in (
                    ("rmse", f"RMSE {{:.4g}} {PARTICIPLES[verb]}"),
                    ("observed_rmse", "{:.4g} as observed"),
                    ("within_2_std", "{:.0%} within ± 2σ"),
                )
                if error[field] is not None
            ]
            tuned = ", which it was tuned on" * (fitted is not None)
            lines.append(f"Against {error['truth']!r}{tuned}: {', '.join(parts) or 'no values'}")
        entry["verdict"] = _verdict(fitted, tests)
        lines.append(f"Verdict: {entry['verdict']}")
        self.say(f"\n{', '.join(entry['columns'])}\n" + textwrap.indent("\n".join(lines), "  "))
        self.content["results"].append(entry)

    def finish(self) -> None:
        paths = [getattr(self.options, flag, None) for flag in ("out", "plot", "save")]
        if written := [str(path) for path in paths if path not in (None, STANDARD)]:
            self.say(f"\nWrote {', '.join(written)}")
        if self.options.json:
            print(json.dumps(_plain(self.content), indent=2, allow_nan=False))
