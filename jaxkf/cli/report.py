"""What a command says of its file and its results, in words or as JSON."""

import argparse
import dataclasses
import json
import math
import sys
import textwrap
from typing import Any

import numpy as np

from ..io.meaning.outliers import are_noise, spikes
from ..io.recording import Recording
from ..io.settings import counted
from ..io.times import SECONDS, usual_gap
from ..learning.result import Fit
from .advice import Advice, next_command
from .estimating import PARTICIPLES, Outcome
from .goodness_of_fit import (
    Candidate,
    Comparison,
    conclusion,
    coverage_fault,
    faults_of,
    lag_fault,
    lost_fault,
)
from .outputs import STANDARD
from .saved import Part

_KINDS = {"number": "numbers", "clock": "times of day", "date": "dates"}
_WORST = 8  # lines that are named


def _plain(value: Any) -> Any:
    """Strict JSON, which has no NaN or infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _time_line(recording: Recording, gap: float) -> tuple[str, list[str]]:
    """How the time was read, and its first and last value."""
    times = recording.times
    ends = times.take(np.array([times.values.argmin(), times.values.argmax()]))
    if times.kind == "row":
        return "no column, so each row is one step; --time names one", ends.spelled()
    kind, _, unit = times.kind.partition(" ")
    if kind == "Unix":
        ends = dataclasses.replace(ends, kind="date")
    first, last = [f"{v:.12g} s" for v in ends.values] if kind == "count" else ends.spelled()
    what = {"Unix": f"stamps in Unix {unit}", "count": f"counted in {unit}"}.get(kind) or _KINDS[
        kind
    ]
    apart = f"{gap:.6g}{' s' * times.in_seconds}"
    larger = [name for name in ("min", "h", "d") if gap >= SECONDS[name] and times.in_seconds]
    apart += f" ({gap / SECONDS[larger[-1]]:.4g} {larger[-1]})" if larger else ""
    return f"{times.name!r}, {what}, usually {apart} apart, from {first} to {last}", [first, last]


def _table(comparison: Comparison, model: str) -> list[str]:
    rows = [["rows ahead", *map(str, comparison.horizons)]]
    for candidate in comparison.candidates:
        mark = " (this fit)" * (candidate.flags == model)
        rows.append([candidate.flags + mark, *(f"{float(f'{e:.3g}'):g}" for e in candidate.errors)])
    width = max(len(row[0]) for row in rows)
    lines = [f"  {row[0]:{width}}" + "".join(f" {cell:>9}" for cell in row[1:]) for row in rows]
    title = f"RMS error of forecasts, on {comparison.held_out:,} values held out at the end:"
    return [title, *lines]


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
        times, gap = recording.times, usual_gap(recording.end_to_end)
        time, (first, last) = _time_line(recording, gap)
        self.advice: dict[str, Advice] = {}
        self.remarks: list[str] = []
        self.content: dict[str, Any] = {
            "rows": len(recording.lines),
            "time": {
                "columns": recording.time_columns,
                "kind": times.kind,
                "usual_step": gap,
                "first": first,
                "last": last,
            },
            "by": list(recording.ids),
            "tracks": len(recording.tracks),
            "columns": list(recording.columns),
            "skipped_lines": recording.skipped_lines,
            "notes": [],
            "results": [],
        }
        self.say(f"{options.file}: {counted(len(recording.lines), 'row')}\nTime: {time}")
        if recording.ids:
            names = " and ".join(map(repr, recording.ids))
            self.say(f"Tracks: {len(recording.tracks):,} by {names}, filtered apart")
        self.say(f"Columns: {', '.join(map(repr, recording.columns))}")
        for note in recording.notes:
            self.note(note)

    def say(self, text: str) -> None:
        if not self.options.json:
            print(text, file=self.stream, flush=True)

    def note(self, text: str) -> None:
        self.content["notes"].append(text)
        print(text, file=self.stream, flush=True)

    def remark(self, text: str) -> None:
        """A note that is printed with the next result."""
        self.content["notes"].append(text)
        self.remarks.append(text)

    def _outliers(self, outcome: Outcome) -> list[str]:
        if not len(rows := outcome.outliers):
            return []
        worst = ", ".join(map(str, self.recording.lines[rows[:_WORST]]))
        what = (
            "given little weight and left out of the tests"
            if outcome.is_robust
            else "far from what was predicted"
        )
        where = "at line" if len(rows) == 1 else "the worst first: lines"
        return [
            f"{counted(len(rows), 'value')} {what}, {where} {worst}{', ...' * (len(rows) > _WORST)}"
        ]

    def _advice(
        self, outcome: Outcome, recording: Recording, better: tuple[Candidate, float] | None
    ) -> Advice:
        if self.options.robust is None and not outcome.is_robust and len(outcome.outliers):
            # Robustness would blur a lasting jump, and take peaks out of the signal.
            sizes = [spikes(recording.columns[c.name], recording.tracks) for c in outcome.columns]
            wild = outcome.outliers[np.any(sizes, 0)[outcome.outliers]]
            assert outcome.standardized is not None
            squares = np.nan_to_num(outcome.standardized) ** 2
            if squares[wild].sum() > 0.1 * squares.sum() and all(
                are_noise(s) for s in sizes if s.any()
            ):
                return (("--robust", None),)
        if better is None:
            return ()
        period = [("--period", better[0].period)] if better[0].period else []
        return (("--model", better[0].model), *period)

    def add(
        self,
        verb: str,
        part: Part,
        outcome: Outcome,
        fitted: Fit | None = None,
        comparison: Comparison | None = None,
    ) -> None:
        tests, recording = outcome.diagnostics, self.recording.only(part.tracks)
        entry: dict[str, Any] = {"columns": part.columns, "tracks": part.tracks}
        lines = [] if tests is None else [repr(tests)]
        if fitted is not None:
            errors = fitted.standard_errors or {}
            entry["parameters"] = {
                name: {"value": value, "standard_error": errors.get(name)}
                for name, value in fitted.parameters.items()
            }
            for field in ("converged", "message", "loss", "aic", "bic", "warnings"):
                entry[field] = getattr(fitted, field)
            lines = [repr(dataclasses.replace(fitted, diagnostics=None)), *self.remarks, *lines]
            self.remarks = []
        entry["log_likelihood"] = outcome.log_likelihood
        entry["diagnostics"] = tests and dataclasses.asdict(tests) | {"passed": tests.passed}
        faults = faults_of(tests, outcome.standardized)
        if outcome.is_robust:
            faults += lag_fault(outcome.outliers, recording.tracks, recording.lines)
            for name, mean, _ in outcome.columns if verb != "forecast" else ():
                faults += lost_fault(recording.columns[name], mean)
        entry["outlier_lines"] = self.recording.lines[outcome.outliers]
        entry["errors"] = _errors(outcome, recording)
        for error in entry["errors"]:
            if fitted is not None and verb == "smooth" and len(outcome.truth) == 1:
                error["filtered_rmse"] = fitted.loss**0.5
            parts = [
                template.format(error[field])
                for field, template in (
                    ("rmse", f"RMSE {{:.4g}} {PARTICIPLES[verb]}"),
                    ("filtered_rmse", "{:.4g} filtered"),
                    ("observed_rmse", "{:.4g} as observed"),
                    ("within_2_std", "{:.0%} within ± 2σ"),
                )
                if error.get(field) is not None
            ]
            faults += coverage_fault(error["truth"], error["within_2_std"])
            tuned = ", which it was tuned on" * (fitted is not None)
            lines.append(f"Against {error['truth']!r}{tuned}: {', '.join(parts) or 'no values'}")
        entry["faults"] = [fault._asdict() for fault in faults]
        lines += [f"{'Large' if f.is_large else 'Small'} fault: {f.text}." for f in faults]
        lines += self._outliers(outcome)
        better = None
        if comparison is not None:
            lines += _table(comparison, self.options.model)
            entry["forecasts"] = {
                "held_out": comparison.held_out,
                "rows_ahead": comparison.horizons,
                "rmse": {candidate.flags: candidate.errors for candidate in comparison.candidates},
            }
            # The best forecast of the readings follows their slow errors, which these flags deny.
            if not outcome.truth and self.options.noise is None:
                better = comparison.better_than(self.options.model)
        # What is advised for a column must suit all of its tracks.
        advice, column = self._advice(outcome, recording, better), ",".join(part.columns)
        self.advice[column] = advice if self.advice.get(column, advice) == advice else ()
        entry["verdict"] = conclusion(fitted, tests, faults, better)
        lines.append(f"Verdict: {entry['verdict']}")
        self.say(f"\n{part.name}\n" + textwrap.indent("\n".join(lines), "  "))
        self.content["results"].append(entry)

    def finish(self) -> None:
        paths = [getattr(self.options, flag, None) for flag in ("out", "plot", "save")]
        if written := [str(path) for path in paths if path not in (None, STANDARD)]:
            self.say(f"\nWrote {', '.join(written)}")
        self.content["next"] = command = next_command(self.options, self.advice)
        if command is not None:
            self.say(f"{'' if written else chr(10)}Next: {command}")
        if self.options.json:
            print(json.dumps(_plain(self.content), indent=2, allow_nan=False))
