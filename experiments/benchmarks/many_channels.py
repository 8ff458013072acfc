"""What a step costs with 8 states and many channels, one in ten of them missing.

The same R is given as `learn.diagonal`, and as a traced matrix, which is not known to be diagonal.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxkf as kf
from experiments.common import best_times, parser, print_table

STATES, STEPS = 8, 200
MOST_IN_FULL = 200  # channels


def likelihood(model: kf.LinearModel, ys: Any) -> Any:
    return kf.filter(model, ys).log_likelihood


def gradient(model: kf.LinearModel, ys: Any) -> Any:
    slopes = jax.grad(lambda raws: likelihood(kf.learn.with_raws(model, raws), ys))
    return slopes(kf.learn.raws(model))


JOBS: dict[str, Callable[..., Any]] = {
    "likelihood": likelihood,
    "gradient": gradient,
    "smoother": lambda model, ys: kf.smooth(model, ys).mean,
}


def microseconds(job: Callable[..., Any], channels: int, in_full: bool) -> list[float]:
    rng, compiled = np.random.default_rng(0), jax.jit(job)
    ys = rng.normal(size=(STEPS, channels))
    ys = jax.device_put(np.where(rng.random(ys.shape) < 0.1, np.nan, ys))
    variances = rng.uniform(1, 2, channels)
    model = kf.LinearModel(
        F=kf.learn.free(np.eye(STATES) / 2),
        H=kf.learn.free(rng.normal(size=(channels, STATES))),
        R=kf.learn.diagonal(variances),
        Q=1.0,
        m0=0.0,
        P0=1.0,
    )
    calls = {"diagonal": lambda: compiled(model, ys)}
    if in_full:
        full = model.replace(R=kf.learn.free(np.diag(variances)))
        calls["full"] = lambda: compiled(full, ys)
        # The marks are in the order of the model's fields, so the gradient by H comes last.
        np.testing.assert_allclose(*(jax.tree.leaves(f())[-1] for f in calls.values()), atol=1e-7)
    return [seconds / STEPS * 1e6 for seconds in best_times(calls).values()]


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    jobs, rows = dict(list(JOBS.items())[: 1 if quick else None]), []
    for channels in (50,) if quick else (50, 200, 800):
        found = [microseconds(job, channels, channels <= MOST_IN_FULL) for job in jobs.values()]
        rows.append([channels, *(" / ".join(f"{time:.1f}" for time in pair) for pair in found)])
    print("Microseconds for a step, with R diagonal / in full")
    print_table(["channels", *jobs], rows)


if __name__ == "__main__":
    main()
