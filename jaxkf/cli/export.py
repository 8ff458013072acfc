"""`jaxkf export`: write a saved fit as C."""

import argparse
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..firmware.c_files import export_c
from ..firmware.fixed_point import BITS
from ..models.learnable import values
from .saved import Part, load_saved


def register(commands: Any) -> None:
    parser = commands.add_parser("export", help="write a saved fit as a C header and source")
    add = parser.add_argument
    add("fit", type=Path, metavar="FIT", help="a file from `jaxkf fit --save` or `kf.save`")
    add("directory", type=Path, metavar="DIRECTORY", help="where NAME.h and NAME.c go")
    add("--name", default="filter", help="of the files and the C functions (default: filter)")
    add("--dtype", choices=("double", "float", *BITS), default="double", help="(default: double)")
    add(
        "--ranges",
        nargs="+",
        type=float,
        metavar="SIZE",
        help="for q15 and q31: the largest size of each state, and then of each input",
    )
    add("--optimize", choices=("size", "speed"), help="with loops or without (default: by size)")
    add("--tunable", nargs="+", default=(), metavar="NAME", help="values to be set at run time")
    add("--times", action="store_true", help="give each step its time, for uneven sampling")
    add("--inputs", type=int, metavar="COUNT", help="the length of step.u, for a file from kf.save")
    add(
        "--outputs",
        nargs="+",
        metavar="FIELD",
        help="of mean, cov, log_likelihood, innovation and innovation_cov (default: mean cov)",
    )
    add("--column", help="which column's fit, if the file holds several")
    add("--model", metavar="FILE.py:NAME", help="your own model, if the fit was made with one")
    parser.set_defaults(run=run)


def _chosen(parts: list[Part], column: str | None) -> Part:
    found = [part for part in parts if column in (None, part.name, *part.columns)]
    if len(found) == 1:
        return found[0]
    known = ", ".join(repr(part.name) for part in parts if part.columns)
    if found:
        raise ValueError(f"the file holds a fit for each of {known}: choose one with --column")
    has = f"its columns are {known}" if known else "it names no columns"
    raise ValueError(f"--column: the file holds no fit for {column!r}; {has}")


def run(options: argparse.Namespace) -> None:
    if options.inputs is not None and options.inputs < 1:
        raise ValueError(f"--inputs must be at least 1, got {options.inputs}")
    parts, saved = load_saved(options.fit, options.model)
    columns, model, method, _ = _chosen(parts, options.column)
    inputs, timing = saved.get("inputs", []), saved.get("time_kind", "row")
    if inputs and options.inputs not in (None, len(inputs)):
        raise ValueError(f"--inputs: the fit was made with {len(inputs)}, got {options.inputs}")
    count = len(inputs) or options.inputs
    if timing != "row" and not options.times:
        # The fit was made at the file's times, whatever spacing the model has by itself.
        model = model.with_arrays({"dt": np.asarray(saved["usual_step"])})
    unit = "" if timing in ("row", "number") else " seconds"
    notes = [f"Time is in{unit}."] if unit else []
    for vector, names in (("y", columns), ("u", inputs)):
        notes += [f"{vector}[{k}] is the column {name!r}." for k, name in enumerate(names)]
    notes += [
        f"Unwrap the angle {name!r} first: the filter does not wrap it."
        for name in columns
        if name in saved.get("angle_units", {})
    ]
    try:
        header, source = export_c(
            model,
            method,
            options.directory,
            name=options.name,
            dtype=options.dtype,
            u=None if count is None else np.zeros(count),
            times=options.times,
            outputs=options.outputs,
            comment="\n".join(notes),
            optimize=options.optimize,
            tunable=options.tunable,
            ranges=options.ranges,
        )
    except (ValueError, TypeError, FileExistsError) as error:
        message = " ".join([str(error), *getattr(error, "__notes__", ())])
        message = re.sub("`(name|times|outputs|optimize|tunable|ranges)`", r"--\1", message)
        raise ValueError(message.replace("`u`", "--inputs")) from None
    print(f"Wrote {header} and {source}")
    if not options.times:
        others = "; --times allows others" * (options.dtype not in BITS)
        print(f"The steps are {float(values(model.dt)):.10g}{unit} apart{others}.")
