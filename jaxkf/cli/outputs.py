"""The files that a command writes: the table and the figure."""

import argparse
import contextlib
import os
import re
import sys
import warnings
from pathlib import Path

import numpy as np

from ..atomic_files import check_writable, replacing
from ..data.reading.header import distinct
from ..data.reading.recording import Recording
from ..data.reading.times import Times
from ..plot import drawing
from .estimating import PARTICIPLES, Outcome
from .saved import source_file

STANDARD = Path("-")
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_CHUNK, _MOST_PANELS = 100_000, 24


def _same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def _feeds_standard_input(path: Path) -> bool:
    try:
        return path.is_file() and os.path.samestat(path.stat(), os.fstat(sys.stdin.fileno()))
    except (OSError, ValueError, AttributeError):  # There is no file behind it.
        return False


def check_outputs(options: argparse.Namespace) -> None:
    """Before any work: each file can be written, and is neither an input nor another output."""
    taken = {"the input": options.file, "the file of --load": getattr(options, "load", None)}
    if ":" in (options.model or ""):
        taken["the file of --model"] = source_file(options.model)
    for flag in ("out", "plot", "save"):
        path = getattr(options, flag, None)
        if path is None or (flag, path) == ("out", STANDARD):
            continue
        if options.file == STANDARD and _feeds_standard_input(path):
            taken["the input"] = path
        for role, other in taken.items():
            if other is not None and _same(path, other):
                raise ValueError(f"--{flag} {path} would overwrite {role}: choose another name")
        check_writable(path)
        taken[f"the file of --{flag}"] = path
    if options.plot is not None and options.plot.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot must end in one of {', '.join(_PICTURES)}; got {options.plot}")
    if options.out is not None and options.out.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ValueError("--out writes text, which spreadsheets open: end its name in .csv")
    if options.json and options.out == STANDARD:
        raise ValueError("--json takes standard output, so --out needs the name of a file")
    if options.states and options.out is None:
        raise ValueError("--states adds columns to the file of --out: give that too")


def as_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula, even one that splits cells at semicolons."""
    return re.sub(r"(^|;)(?=[\s\"]*[-=+@＝＋－＠])", r"\1'", name)


def write_table(path: Path, verb: str, times: Times, outcomes: list[Outcome], states: bool) -> None:
    import pandas as pd

    curves = [curve for outcome in outcomes for curve in outcome.columns]
    curves += [curve for outcome in outcomes for curve in outcome.states if states]
    names, columns = [times.name], [times.text]
    for name, mean, std in curves:
        names += [f"{name}_{PARTICIPLES[verb]}"] + [f"{name}_std"] * (std is not None)
        columns += [mean] if std is None else [mean, std]
    header = distinct([as_text(name) for name in names])
    sys.stdout.flush()
    target = contextlib.nullcontext(sys.stdout.buffer) if path == STANDARD else replacing(path)
    with target as file:
        for start in range(0, len(times.text), _CHUNK):
            rows = [column[start : start + _CHUNK] for column in columns]
            table = pd.DataFrame(dict(zip(header, [rows[0].tolist(), *rows[1:]], strict=True)))
            delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
            text = table.to_csv(sep=delimiter, index=False, header=not start, lineterminator="\n")
            file.write(text.encode())


def write_figure(
    path: Path, verb: str, recording: Recording, times: Times, outcomes: list[Outcome]
) -> None:
    """A panel for each column, and for each state that has a truth."""
    from matplotlib.figure import Figure

    truth = {name: pair[1] for outcome in outcomes for name, pair in outcome.truth.items()}
    curves = [curve for outcome in outcomes for curve in outcome.columns]
    curves += [curve for outcome in outcomes for curve in outcome.states if curve.name in truth]
    if len(curves) > _MOST_PANELS:
        print(f"The figure shows the first {_MOST_PANELS} columns.", file=sys.stderr)
        curves = curves[:_MOST_PANELS]
    past, now = (t.values if t.origin is None else t.dates for t in (recording.times, times))
    figure = Figure(figsize=(10, 1.4 + 2.1 * len(curves)), layout="constrained")
    panels = figure.subplots(len(curves), squeeze=False, sharex=True)[:, 0]
    for panel, (name, mean, std) in zip(panels, curves, strict=True):
        if name in recording.columns:
            drawing.dots(panel, past, recording.columns[name], label="observed")
        drawing.band(panel, now, mean, std, 2, label=PARTICIPLES[verb])
        if name in truth:
            marker = "." if np.isnan(truth[name]).any() else ""
            panel.plot(past, truth[name], "k--", marker=marker, linewidth=0.9, label="truth")
    time_name = times.name + " (s)" * (times.kind == "clock")
    drawing.finish(panels, [curve.name for curve in curves], past, time_name)
    with replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def write_results(
    options: argparse.Namespace, verb: str, recording: Recording, times: Times, found: list[Outcome]
) -> None:
    if options.out is not None:
        write_table(options.out, verb, times, found, options.states)
    if options.plot is not None:
        write_figure(options.plot, verb, recording, times, found)
