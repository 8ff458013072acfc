"""Whole jobs as a user meets them: a script from its start, and series of many lengths."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import statsmodels.api as sm

import jaxkf as kf
from experiments.common import best_times, parser, print_table

# Each script reads its series from a file, fits, and prints the likelihood and standard errors.
OURS = """
import sys, numpy as np, jax, jaxkf as kf
jax.config.update("jax_enable_x64", True)
fitted = kf.fit({}, np.load(sys.argv[1]))
print(fitted.log_likelihood, fitted.standard_errors)
"""
THEIRS = """
import sys, numpy as np, statsmodels.api as sm
model = sm.tsa.UnobservedComponents(np.load(sys.argv[1]), {})
model.loglikelihood_burn = 0
fitted = model.fit(maxiter=500, disp=False)
print(fitted.llf, fitted.bse)
"""
SEASON = "period=365.25 / 7, harmonics=3"
MODELS = {
    "Nile": (
        "kf.LinearModel(F=1, H=1, Q=kf.learn.positive(1.), R=kf.learn.positive(1.), diffuse=True)",
        '"local level", use_exact_diffuse=True',
    ),
    "CO₂": (
        f"kf.problems.trend(level_noise=None, {SEASON}, season_variance=0.)"
        ".replace(diffuse=False, P0=1e6)",
        f'"local linear trend", freq_seasonal=[dict({SEASON})]',
    ),
}


def _python(folder: Path, *arguments: object) -> str:
    # An installed package has its bytecode, which the untimed first run leaves in the `folder`.
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": str(folder / "bytecode"),
    }
    command = [sys.executable, "-W", "ignore", *map(str, arguments)]
    return subprocess.run(
        command, env=environment, check=True, capture_output=True, text=True
    ).stdout


def scripts(name: str, ys: np.ndarray, folder: Path, repeats: int) -> list:
    np.save(folder / "ys.npy", ys)
    sources = {"ours": OURS.format(MODELS[name][0]), "theirs": THEIRS.format(MODELS[name][1])}
    found = {}

    def run(side: str) -> None:
        found[side] = float(_python(folder, "-c", sources[side], folder / "ys.npy").split()[0])

    times = best_times({side: lambda side=side: run(side) for side in sources}, repeats)
    if not found["ours"] > found["theirs"] - 0.01:
        raise AssertionError(f"jaxkf stopped short of statsmodels' likelihood: {found}")
    return [f"A new process fits {name}, s", times["ours"], "statsmodels", times["theirs"]]


def command(folder: Path, repeats: int) -> list:
    np.savetxt(
        folder / "nile.csv", np.c_[kf.problems.nile()], "%d", ",", header="year,flow", comments=""
    )
    times = best_times(
        {"": lambda: _python(folder, "-m", "jaxkf", "fit", folder / "nile.csv")}, repeats
    )
    return ["`jaxkf fit` on the Nile, s", times[""], "", None]


def lengths(ys: np.ndarray, count: int) -> list:
    model, times = kf.problems.trend(level_noise=0.1, slope_noise=1e-4, R=0.1), []
    for length in np.linspace(100, 1000, count).astype(int):
        start = time.perf_counter()
        np.asarray(kf.forecast(model, ys[:length], steps=12).observation_mean)
        times.append(time.perf_counter() - start)
    return [f"Forecasts from {count} lengths, 100 to 1,000, s", sum(times), "the first", times[0]]


def iterations(counts: tuple[int, int]) -> list:
    model = kf.problems.ranging()
    ys = kf.simulate(model, steps=1000, key=jax.random.key(0)).observations

    def megabytes(count: int) -> float:
        slope = jax.grad(lambda R: kf.filter(model.replace(R=R), ys, kf.EKF(count)).log_likelihood)
        return jax.jit(slope).lower(model.R).compile().memory_analysis().temp_size_in_bytes / 1e6

    few, many = counts
    return [f"Gradient of EKF({many}), MB", megabytes(many), f"EKF({few})", megabytes(few)]


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    jax.config.update("jax_enable_compilation_cache", False)
    co2, repeats = sm.datasets.co2.load_pandas().data.co2.to_numpy(), 1 if quick else 2
    rows = [lengths(co2, 3 if quick else 60)]
    with tempfile.TemporaryDirectory() as scratch:
        rows.append(
            scripts("Nile", np.asarray(kf.problems.nile()[1], float), Path(scratch), repeats)
        )
        if not quick:
            rows += [scripts("CO₂", co2, Path(scratch), repeats), command(Path(scratch), repeats)]
            rows.append(iterations((10, 50)))
    print(f"JAX {jax.__version__}")
    cells = [
        [*row[:3], *(["", ""] if row[3] is None else [row[3], row[1] / row[3]])] for row in rows
    ]
    print_table(["Job", "jaxkf", "Against", "Which takes", "Ratio"], cells)


if __name__ == "__main__":
    main()
