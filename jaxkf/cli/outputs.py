"""The files that a command writes: the table and the figure."""

import argparse
import contextlib
import os
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic_files import check_writable, replacing
from ..io.header import distinct
from ..io.recording import Recording
from ..io.times import Times
from ..plot import drawing
from .batches import Rows
from .estimating import PARTICIPLES, Curve, Outcome
from .saved import source_file

STANDARD = Path("-")
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_CHUNK, _MOST_PANELS, _MOST_NAMED, _MOST_STRETCHES = 100_000, 24, 10, 4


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


def _id_cells(cells: np.ndarray) -> np.ndarray:
    safe = {
        cell: cell if re.fullmatch(r"-[\d.]+", cell) else as_text(cell)
        for cell in set(cells.tolist())
    }
    return np.array([safe[cell] for cell in cells.tolist()], object)


def write_table(
    path: Path, verb: str, recording: Recording, rows: Rows, outcomes: list[Outcome], states: bool
) -> None:
    import pandas as pd

    curves = [curve for outcome in outcomes for curve in outcome.columns]
    curves += [curve for outcome in outcomes for curve in outcome.states if states]
    circles = recording.angles | {f"{name}_level": c for name, c in recording.angles.items()}
    circles = {
        n: c for n, c in circles.items() if n in recording.angles or n not in recording.columns
    }
    times = rows.times
    names, columns = [times.name, *rows.ids], [times.text, *map(_id_cells, rows.ids.values())]
    for name, mean, std in curves:
        mean = circles[name].wrapped(mean) if name in circles else mean
        names += [f"{name}_{PARTICIPLES[verb]}"] + [f"{name}_std"] * (std is not None)
        columns += [mean] if std is None else [mean, std]
    header = distinct([as_text(name) for name in names])
    sys.stdout.flush()
    target = contextlib.nullcontext(sys.stdout.buffer) if path == STANDARD else replacing(path)
    with target as file:
        for start in range(0, len(times.text), _CHUNK):
            chunk = [column[start : start + _CHUNK] for column in columns]
            table = pd.DataFrame(dict(zip(header, [chunk[0].tolist(), *chunk[1:]], strict=True)))
            delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
            text = table.to_csv(sep=delimiter, index=False, header=not start, lineterminator="\n")
            file.write(text.encode())


def _stretches(times: np.ndarray) -> list[np.ndarray]:
    """The times, parted at the gaps if these would leave the data less than a third of the axis."""
    times = np.unique(times)
    breaks = drawing.long_gaps(times)
    parts = np.split(times, breaks)
    is_sparse = sum((np.ptp(part) for part in parts), np.ptp(times[:1])) < np.ptp(times) / 3
    return (
        parts
        if is_sparse and len(parts) <= _MOST_STRETCHES and min(map(len, parts)) > 1
        else [times]
    )


def _draw(
    panel: Any,
    verb: str,
    curve: Curve,
    truth: Any,
    recording: Recording,
    rows: Rows,
    within: np.ndarray,
) -> None:
    """One curve, track by track, between the first and the last of `within`."""
    past, now = (t.values if t.origin is None else t.dates for t in (recording.times, rows.times))
    for i, (old, new) in enumerate(zip(recording.tracks, rows.tracks, strict=True)):
        old, new = (
            r[(within[0] <= t[r]) & (t[r] <= within[-1])] for r, t in ((old, past), (new, now))
        )
        style: dict[str, Any] = {"color": f"C{i}", "label": None if i else PARTICIPLES[verb]}
        if 1 < len(rows.tracks) <= _MOST_NAMED:
            style["label"] = (
                f" {recording.labels[i][:30]}"  # Matplotlib hides a label that starts with _.
            )
        if curve.name in recording.columns:
            values = recording.columns[curve.name]
            tint = {"color": f"C{i}", "alpha": 0.4} if recording.ids else {}
            drawing.dots(
                panel, past[old], values[old], len(past), label=None if i else "observed", **tint
            )
        std = None if curve.std is None else curve.std[new]
        drawing.band(panel, now[new], curve.mean[new], std, 2, **style)
        if truth is not None:
            drawing.truth(panel, past[old], truth[old], label=None if i else "truth")


def write_figure(
    path: Path, verb: str, recording: Recording, rows: Rows, outcomes: list[Outcome]
) -> None:
    """A panel for each column, and for each state that has a truth."""
    from matplotlib.figure import Figure

    truth = {name: pair[1] for outcome in outcomes for name, pair in outcome.truth.items()}
    curves = [curve for outcome in outcomes for curve in outcome.columns]
    curves += [curve for outcome in outcomes for curve in outcome.states if curve.name in truth]
    if len(curves) > _MOST_PANELS:
        print(f"The figure shows the first {_MOST_PANELS} columns.", file=sys.stderr)
        curves = curves[:_MOST_PANELS]
    times = Times.joined([recording.times, rows.times])
    stretches = _stretches(times.values if times.origin is None else times.dates)
    figure = Figure(figsize=(10, 1.4 + 2.1 * len(curves)), layout="constrained")
    panels = figure.subplots(len(curves), len(stretches), squeeze=False, sharex="col", sharey="row")
    names = [c.name + " (unwrapped)" * (c.name in recording.angles) for c in curves]
    unit = " (s)" * (times.in_seconds and times.origin is None)
    for column, within in zip(panels.T, stretches, strict=True):
        for panel, curve in zip(column, curves, strict=True):
            if times.zone:
                panel.xaxis_date(times.zone)
            _draw(panel, verb, curve, truth.get(curve.name), recording, rows, within)
            if len(stretches) > 1 and times.origin is None:
                panel.locator_params(axis="x", nbins=10 // len(stretches))
        is_first = within is stretches[0]
        labels = names if is_first else [""] * len(names)
        drawing.finish(column, labels, within, times.name + unit, legend=False)
    drawing.figure_legend(figure, panels[0, 0])
    texts = [axis.label for panel in panels.flat for axis in (panel.xaxis, panel.yaxis)]
    for number, text in enumerate(drawing.without_font(texts + figure.legends[0].texts), 1):
        print(
            f"No installed font can draw {text.get_text()!r}, which is [{number}] in the figure.",
            file=sys.stderr,
        )
        text.set_text(f"[{number}]")
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def write_results(
    options: argparse.Namespace, verb: str, recording: Recording, rows: Rows, found: list[Outcome]
) -> None:
    means = {curve.name: curve.mean for outcome in found for curve in outcome.columns}
    for names in recording.rotations:
        if set(names) <= set(means):
            length = np.linalg.norm([means[name] for name in names], axis=0)
            for name in names:
                means[name] /= np.where(length > 0, length, 1)
    if options.out is not None:
        write_table(options.out, verb, recording, rows, found, options.states)
    if options.plot is not None:
        write_figure(options.plot, verb, recording, rows, found)
