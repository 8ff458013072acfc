"""Small ensembles on Lorenz's ring, with inflation and radius learned from the observations."""

import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxkf as kf
from experiments.common import parser, print_table

KEY = jax.random.key(0)
SETTINGS = "inflation", "localization"


def advance(x: Array, step: Any = None) -> Array:
    """One Runge-Kutta step of 0.05, along the last axis."""

    def rate(x: Array) -> Array:
        return (jnp.roll(x, -1, -1) - jnp.roll(x, 2, -1)) * jnp.roll(x, 1, -1) - x + 8

    a = rate(x)
    b = rate(x + 0.025 * a)
    c = rate(x + 0.025 * b)
    return x + 0.05 / 6 * (a + 2 * b + 2 * c + rate(x + 0.05 * c))


def itself(x: Array, step: kf.Step) -> Array:
    return x


def ring(size: int, noise: float = 0.0, variance: float = 1.0) -> kf.Model:
    """Every state is seen with unit noise. The prior is about a point on the attractor."""
    start = 8 + np.random.default_rng(0).normal(size=size)
    start = jax.lax.fori_loop(0, 500, lambda _, x: advance(x), start)
    return kf.Model(f=advance, Q=noise, h=itself, R=1.0, m0=start, P0=variance)


def distances(size: int) -> np.ndarray:
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return np.minimum(apart, size - apart)


def typical(errors: Any) -> float:
    """The root mean square over the states, averaged over the steps."""
    return float(np.sqrt(np.mean(np.square(errors), -1)).mean())


def learned(
    start: kf.Method, variance: float, seed: int, training: int, later: int, iterations: int | None
) -> list[Any]:
    """Learn from the first steps' observations, and judge on the later steps' states."""
    model = ring(40, variance=variance)
    data = kf.simulate(model, steps=training + later, key=jax.random.key(100 + seed))
    ys, began = np.asarray(data.observations), time.process_time()
    fitted = kf.fit(model, ys[:training], start, key=KEY, iterations=iterations)
    row = [float(fitted.parameters.get(f"method.{name}", np.nan)) for name in SETTINGS]
    row.append(round(time.process_time() - began))
    for verb in (kf.filter, kf.smooth) if seed == 0 and iterations is None else (kf.filter,):
        result = verb(model, ys, fitted.method, key=KEY, outputs=("mean", "std"))
        row += [typical((result.mean - data.states)[training:]), typical(result.std[training:])]
    return row + [""] * (7 - len(row))


def main() -> None:
    arguments = parser(__doc__).parse_args()
    inflation = kf.learn.positive(1.0)
    local = dict(inflation=inflation, localization=kf.learn.positive(4.0), distance=distances(40))
    # DAPPER's prior is the narrow one.
    many = [(variance, seed) for variance in (1.0, 0.001) for seed in range(3)]
    cases = {
        "10, deterministic, localised": (kf.EnsembleKF(10, deterministic=True, **local), many),
        "28, deterministic": (
            kf.EnsembleKF(28, inflation=inflation, deterministic=True),
            [run for run in many if run[1] < 2],
        ),
    }
    sizes: tuple = 1000, 10_000, None
    if arguments.quick:
        warnings.simplefilter("ignore", kf.ConvergenceWarning)
        name, (start, runs) = next(iter(cases.items()))
        cases, sizes = {name: (start, runs[:1])}, (40, 40, 3)
    header = ["P0", "Seed", "Inflation", "Radius", "fit, CPU-s", "Error", "std", "Smoothed", "std"]
    for name, (start, runs) in cases.items():
        print(name)
        print_table(header, [[*run, *learned(start, *run, *sizes)] for run in runs])


if __name__ == "__main__":
    main()
