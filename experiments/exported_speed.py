"""The time of a step of the exported EKF on the ranging problem, beside `kf.filter`'s."""

import ctypes
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import best_times, parser, print_table

import jaxkf as kf

CC = os.environ.get("CC", "cc")
# The loop is compiled apart from the filter, as it would be in firmware.
LOOP = """
#include "filter.h"

int run(long steps, const double *ys, double *means)
{
    filter_state s;
    filter_init(&s);
    for (long k = 0; k < steps; k++) {
        const int status = filter_step(&s, ys + k * FILTER_OBSERVED);
        if (status != FILTER_OK)
            return status;
        for (int i = 0; i < FILTER_STATES; i++)
            means[k * FILTER_STATES + i] = s.mean[i];
    }
    return FILTER_OK;
}
"""


def compiled(
    model: kf.Model, ys: np.ndarray, folder: Path, outputs: list[str], flags: str
) -> Callable[[], np.ndarray]:
    """A call that filters `ys` in C and returns the means."""
    kf.export_c(model, kf.EKF(), folder, outputs=outputs)
    (folder / "loop.c").write_text(LOOP)
    command = [CC, "-std=c99", *flags.split(), "-shared", "-fPIC"]
    subprocess.run([*command, "loop.c", "filter.c", "-lm", "-o", "loop.so"], cwd=folder, check=True)
    run = ctypes.CDLL(str(folder / "loop.so")).run
    run.argtypes = [ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p]
    ys = np.ascontiguousarray(ys, np.float64)
    means = np.empty((len(ys), model.state_size), ys.dtype)

    def call() -> np.ndarray:
        if status := run(len(ys), ys.ctypes.data, means.ctypes.data):
            raise RuntimeError(kf.Status(status).cause)
        return means

    return call


def main() -> None:
    options = parser(__doc__).parse_args()
    if shutil.which(CC) is None:
        print(f"This needs a C compiler, and there is no `{CC}`.")
        return
    model, steps = kf.problems.ranging(), 1000 if options.quick else 20_000
    ys = kf.simulate(model, steps=steps, key=jax.random.key(0)).observations
    variants = {
        "C, double, -O2": (["cov"], "-O2"),
        "C, double, -O2, with the likelihood": (["cov", "log_likelihood"], "-O2"),
        "C, double, -O2 with FMA": (["cov"], "-O2 -march=native -ffp-contract=fast"),
    }
    expected = np.asarray(kf.filter(model, ys).mean)
    calls: dict[str, Callable[[], Any]] = {"kf.filter": lambda: kf.filter(model, ys)}
    differences = {"kf.filter": 0.0}
    with tempfile.TemporaryDirectory() as scratch:
        for number, (name, variant) in enumerate(variants.items()):
            calls[name] = compiled(model, np.asarray(ys), Path(scratch, str(number)), *variant)
            differences[name] = float(
                np.abs(calls[name]() - expected).max() / np.abs(expected).max()
            )
            if not differences[name] < 1e-10:
                raise AssertionError(f"{name} differs from kf.filter by {differences[name]:.2g}")
        times = best_times(calls, 2 if options.quick else 30)
    print(f"The EKF on {steps:,} steps of the ranging problem; JAX {jax.__version__}")
    rows = [
        [name, f"{1e9 * times[name] / steps:.0f}", f"{differences[name]:.0e}"] for name in calls
    ]
    print_table(["filter", "ns a step", "relative difference of the means"], rows)


if __name__ == "__main__":
    main()
