"""`monte_carlo` on the EKF workload beside `vmap` of a simulator and dynamax, and its memory."""

import importlib.util
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments.common import parser, print_table
from jaxkf.compiler.devices import cores

PEER_CHUNK = 1_000  # the whole study would not fit in memory, and this size is among its fastest


def with_jaxkf(steps: int) -> Any:
    def study(runs: int) -> np.ndarray:
        methods, key = {"ekf": kf.EKF()}, jax.random.key(0)
        return kf.monte_carlo(kf.problems.ranging(), methods, runs=runs, steps=steps, key=key)[
            "ekf"
        ].mse

    return study


def with_dynamax(steps: int) -> Any:
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    model = kf.problems.ranging()
    f, h = (lambda x: model.f(x, None)), (lambda x: model.h(x, None))
    parameters = ParamsNLGSSM(model.m0, model.P0, f, model.Q, h, model.R)
    start, move, see = (jnp.sqrt(jnp.diag(cov)) for cov in (model.P0, model.Q, model.R))

    def squares(key: Any) -> Any:
        normals = jax.random.normal(key, (steps + 1, 6))

        def step(x: Any, noise: Any) -> Any:
            return f(x) + move * noise[:4], (x, h(x) + see * noise[4:])

        states, ys = jax.lax.scan(step, model.m0 + start * normals[0, :4], normals[1:])[1]
        return (extended_kalman_filter(parameters, ys).filtered_means - states) ** 2

    chunk = jax.jit(lambda key: jax.vmap(squares)(jax.random.split(key, PEER_CHUNK)).mean(0))

    def study(runs: int) -> np.ndarray:
        # As many chunks at a time as `monte_carlo` has.
        keys = jax.random.split(jax.random.key(1), runs // PEER_CHUNK)
        with ThreadPoolExecutor(min(cores(), 8)) as pool:
            return np.mean(list(pool.map(lambda key: np.asarray(chunk(key)), keys)), 0)

    return study


def measure(build: Any, runs: int, steps: int) -> tuple[float, float, np.ndarray]:
    """Nanoseconds a step after compiling, the process's peak megabytes, and the result."""
    jax.config.update("jax_enable_x64", True)
    study = build(steps)
    study(runs)  # `monte_carlo` compiles for a size of chunk, which depends on the runs
    start = time.perf_counter()
    mse = study(runs)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1e9 * seconds / (runs * steps), peak / (1e6 if sys.platform == "darwin" else 1e3), mse


def main() -> None:
    options = parser(__doc__).parse_args()
    runs, steps = (4_000, 20) if options.quick else (100_000, 200)
    cases = [("jaxkf", with_jaxkf, runs)]
    if not options.quick:
        cases.append(("jaxkf", with_jaxkf, 10 * runs))
    if importlib.util.find_spec("dynamax"):
        cases.append(("vmap and dynamax", with_dynamax, runs))
    rows, results = [], []
    for name, build, count in cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            nanoseconds, megabytes, mse = process.submit(measure, build, count, steps).result()
        results.append(np.median(mse, 0))
        # The draws differ, so the studies agree only to their sampling error.
        np.testing.assert_allclose(results[-1], results[0], rtol=0.2)
        rows.append([name, f"{count:,} × {steps}", nanoseconds, f"{megabytes:.0f}"])
    print(f"JAX {jax.__version__}")
    rows = [[*row, row[2] / rows[0][2]] for row in rows]
    print_table(["Study", "Runs × steps", "ns a step", "Peak MB", "Time ÷ jaxkf's"], rows)


if __name__ == "__main__":
    main()
