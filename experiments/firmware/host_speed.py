"""The time of a step of an exported EKF beside `kf.filter`'s, for 4 states and for a sparse 16."""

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

import jaxkf as kf
from experiments.benchmarks.workloads import inertial
from experiments.common import best_times, parser, print_table

CC = os.environ.get("CC", "cc")
# The loop is compiled apart from the filter, as it would be in firmware.
LOOP = """
#include "filter.h"

int run(long steps, const double *ys, const double *us, double *means)
{
    filter_state s;
    filter_init(&s);
    for (long k = 0; k < steps; k++) {
        const int status = filter_step(&s, ys + k * FILTER_OBSERVED INPUTS);
        if (status != FILTER_OK)
            return status;
        for (int i = 0; i < FILTER_STATES; i++)
            means[k * FILTER_STATES + i] = s.mean[i];
    }
    return FILTER_OK;
}
"""


def compiled(
    model: kf.Model,
    ys: np.ndarray,
    us: Any,
    folder: Path,
    outputs: list[str],
    flags: str,
    optimize: str = "speed",
) -> Callable[[], np.ndarray]:
    """A call that filters `ys` in C and returns the means."""
    kf.export_c(
        model, kf.EKF(), folder, outputs=outputs, optimize=optimize, u=None if us is None else us[0]
    )
    (folder / "loop.c").write_text(
        LOOP.replace(" INPUTS", "" if us is None else f", us + k * {us.shape[1]}")
    )
    command = [CC, "-std=c99", *flags.split(), "-shared", "-fPIC"]
    subprocess.run([*command, "loop.c", "filter.c", "-lm", "-o", "loop.so"], cwd=folder, check=True)
    run = ctypes.CDLL(str(folder / "loop.so")).run
    run.argtypes = [ctypes.c_long, *[ctypes.c_void_p] * 3]
    ys = np.ascontiguousarray(ys, np.float64)
    means = np.empty((len(ys), model.state_size), ys.dtype)

    def call() -> np.ndarray:
        if status := run(
            len(ys), ys.ctypes.data, None if us is None else us.ctypes.data, means.ctypes.data
        ):
            raise RuntimeError(kf.Status(status).cause)
        return means

    return call


def compare(model: kf.Model, ys: np.ndarray, us: Any, repeats: int) -> None:
    variants = {
        "C, double, -O2": (["cov"], "-O2"),
        "C, double, -O2, with the likelihood": (["cov", "log_likelihood"], "-O2"),
        "C, double, -O2 with FMA": (["cov"], "-O2 -march=native -ffp-contract=fast"),
        "C, double, -O2, with loops": (["cov"], "-O2", "size"),
    }

    def run(Q: Any, R: Any) -> kf.Filtered:
        return kf.filter(model.replace(Q=Q, R=R), ys, inputs=us)

    means = jax.jit(lambda *noise: run(*noise).mean)
    gradient = jax.jit(jax.grad(lambda *noise: run(*noise).log_likelihood, (0, 1)))
    calls: dict[str, Callable[[], Any]] = {
        "kf.filter, eager, every output": lambda: kf.filter(model, ys, inputs=us),
        "kf.filter under jit, the means": lambda: means(model.Q, model.R),
        "its likelihood's gradient by Q and R": lambda: gradient(model.Q, model.R),
    }
    expected, differences = np.asarray(means(model.Q, model.R)), {}
    with tempfile.TemporaryDirectory() as scratch:
        for number, (name, variant) in enumerate(variants.items()):
            calls[name] = compiled(model, ys, us, Path(scratch, str(number)), *variant)
            difference = np.abs(calls[name]() - expected).max() / np.abs(expected).max()
            differences[name] = f"{difference:.0e}"
            if not difference < 1e-10:
                raise AssertionError(f"{name} differs from kf.filter by {difference:.2g}")
        times = best_times(calls, repeats)
    print(f"The EKF of {model.state_size} states on {len(ys):,} steps; JAX {jax.__version__}")
    rows = [
        [name, f"{1e9 * times[name] / len(ys):.0f}", differences.get(name, "")] for name in calls
    ]
    print_table(["filter", "ns a step", "relative difference of the means"], rows)


def main() -> None:
    options = parser(__doc__).parse_args()
    if shutil.which(CC) is None:
        print(f"This needs a C compiler, and there is no `{CC}`.")
        return
    model, steps = kf.problems.ranging(), 1000 if options.quick else 20_000
    ys = kf.simulate(model, steps=steps, key=jax.random.key(0)).observations
    compare(model, np.asarray(ys), None, 2 if options.quick else 30)
    if not options.quick:
        compare(*inertial(10_000), repeats=10)


if __name__ == "__main__":
    main()
