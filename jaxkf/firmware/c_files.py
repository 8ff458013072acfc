"""`export_c`."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic_files import check_writable, replacing
from ..compiler.calls.snapshot import with_snapshot
from ..methods.default import choose_method
from ..methods.protocol import Method
from ..models import AbstractModel
from ..models.checks import check_choice
from ..models.learnable import values
from . import c_source, fixed_source
from .fixed_point import BITS, quantized
from .reduction import example_row, real_type, reduce_filter

_SMALL = 2000  # operations in a step, which take about 16 kB
_LARGEST_UNROLLED = 200_000  # which already takes a C compiler minutes

# A header of one of these names would hide the standard's own.
_STANDARD_HEADERS = {
    "assert", "complex", "ctype", "errno", "features", "fenv", "float", "inttypes", "iso646",
    "limits", "locale", "math", "setjmp", "signal", "stdarg", "stdbool", "stddef", "stdint",
    "stdio", "stdlib", "string", "tgmath", "time", "wchar", "wctype",
}  # fmt: skip


def _check_name(name: Any) -> None:
    # C99 tells external names apart by 31 characters, and "_init_at" takes eight.
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,22}", name):
        raise ValueError(
            "`name` must begin with a letter and hold only ASCII letters, digits and underscores, "
            f"23 at most; got {name!r}"
        )
    if name.lower() in _STANDARD_HEADERS:
        raise ValueError(f"`name` must not be that of a standard C header, got {name!r}")


def _check_replaceable(path: Path) -> None:
    if path.parent.exists():
        check_writable(path)
    if path.exists():
        with open(path, "rb") as file:
            if file.read(len(c_source.MARK)) != c_source.MARK.encode():
                raise FileExistsError(
                    f"{path} exists and was not written by jaxkf: move it, or choose another `name`"
                )


@with_snapshot
def export_c(
    model: AbstractModel,
    method: Method | None,
    directory: str | os.PathLike[str],
    *,
    name: str = "filter",
    dtype: Any = None,
    u: Any = None,
    times: bool = False,
    outputs: Sequence[str] | None = None,
    comment: str = "",
    optimize: str | None = None,
    tunable: Sequence[str] = (),
    ranges: Any = None,
) -> tuple[Path, Path]:
    """Write the filter as C99 that needs only math.h, and return the header's and source's paths.

    The code has a struct `NAME_state` and the functions `NAME_init`, `NAME_init_at` and
    `NAME_step`, which equals `Tracker.step`. The model's and the method's numbers are folded in.
    Each named sensor also gets a `NAME_step_SENSOR`.

    Args:
        model: The model, with at most 128 states and 128 observed components.
        method: As in `filter`; it must not draw random numbers.
        directory: Where `NAME.h` and `NAME.c` go. It is made if need be. An earlier export is
            replaced, but no other file.
        name: The name of the files, and the prefix of all that they declare.
        dtype: "float32" or "float" for C's float, "float64" or "double" for its double. By
            default the model's. "q15" and "q31" are fixed point, for a linear model with a
            `GainTable` or `ExtendedLeastSquares`.
        u: An example of a row of inputs: a number, an array or a dict of them. Only its shape
            matters, and whether it is boolean or an array of integers. A `LinearModel`'s is read
            off `B` or `D`.
        times: Whether a step is given `t` and `dt`, or the one of them that the model reads.
            Otherwise the model's `dt` is folded in, which can save much arithmetic.
        outputs: What the struct holds beside `mean`: any of "cov", "log_likelihood",
            "innovation", "innovation_cov" and the names in `extras`. By default "cov", if the
            method has one.
        comment: Text for the top of the header.
        optimize: "size" writes the step once, with loops. "speed" writes out every operation, and
            adds a function with less arithmetic for the usual step, or for each named sensor. By
            default a step of up to 2,000 operations is written for speed.
        tunable: Names of values, as in `Fit.parameters`, that are not folded in but read from
            `s->values` at every step. A start sets them to their present values.
        ranges: For fixed point, the largest size of each state and then of each input.
    """
    method = choose_method(model, method)
    _check_name(name)
    check_choice("optimize", optimize, (None, "size", "speed"))
    if not isinstance(comment, str):
        raise TypeError(f"`comment` must be a string, got {comment!r}")
    folder = Path(directory)
    paths = folder / f"{name}.h", folder / f"{name}.c"
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"cannot export to {folder}: it is a file")
    for path in paths:
        _check_replaceable(path)

    title = f"Method: {type(method).__name__}. Model: {type(model).__name__}."
    if times is False:
        title += f" The steps are {float(values(model.dt)):.7g} apart in time."
    if states := getattr(model, "state_names", None):
        title += f" The entries of mean are {', '.join(states)}."
    notes = [title, *([""] if comment else []), *comment.splitlines()]
    if isinstance(dtype, str) and dtype in BITS:
        others = {
            "times": times is not False,
            "outputs": outputs,
            "optimize": optimize,
            "tunable": tunable,
        }
        for option in filter(others.get, others):
            raise ValueError(f"fixed point takes no `{option}`")
        row = example_row(model, u, False, np.dtype(float))
        fixed = quantized(model, method, BITS[dtype], row.u, ranges)
        texts = fixed_source.header(fixed, name, notes), fixed_source.source(fixed, name)
    else:
        if ranges is not None:
            raise ValueError('`ranges` has no effect without dtype="q15" or "q31"')
        program = reduce_filter(model, method, real_type(model, dtype), u, times, outputs, tunable)
        size = program.general.arithmetic()
        if optimize == "speed" and size > _LARGEST_UNROLLED:
            raise ValueError(
                f'`optimize` must be "size" for a step of {size:,} operations: without loops the '
                f"limit is {_LARGEST_UNROLLED:,}"
            )
        has_loops = optimize == "size" if optimize else size > _SMALL
        sensors = model.sensor_columns
        steps = c_source.variants(program, sensors, has_loops)
        texts = (
            c_source.header(program, name, notes, sensors, steps),
            c_source.source(program, name, sensors, steps, has_loops),
        )
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(paths[0]) as header, replacing(paths[1]) as source:
        header.write(texts[0].encode())
        source.write(texts[1].encode())
    return paths
