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


def ring(size: int, noise: float = 0.0) -> kf.Model:
    """Every state is seen with unit noise. The prior is about a point on the attractor."""
    start = 8 + np.random.default_rng(0).normal(size=size)
    start = jax.lax.fori_loop(0, 500, lambda _, x: advance(x), start)
    return kf.Model(f=advance, Q=noise, h=itself, R=1.0, m0=start, P0=1.0)


def distances(size: int) -> np.ndarray:
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return np.minimum(apart, size - apart)


def typical(errors: Any) -> float:
    """The root mean square over the states, averaged over the steps."""
    return float(np.sqrt(np.mean(np.square(errors), -1)).mean())


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seed", type=int, default=0, help="of the data")
    arguments = options.parse_args()
    training, later, iterations = (40, 40, 3) if arguments.quick else (500, 10_000, None)
    model = ring(40)
    data = kf.simulate(model, steps=training + later, key=jax.random.key(100 + arguments.seed))
    ys, inflation = np.asarray(data.observations), kf.learn.positive(1.0)
    local = dict(localization=kf.learn.positive(4.0), distance=distances(40))
    starts = {
        "10, deterministic, localised": kf.EnsembleKF(
            10, inflation=inflation, deterministic=True, **local
        ),
        "28, deterministic": kf.EnsembleKF(28, inflation=inflation, deterministic=True),
        "28, perturbed": kf.EnsembleKF(28, inflation=inflation),
        "10, perturbed, localised": kf.EnsembleKF(10, inflation=inflation, **local),
    }
    if arguments.quick:
        warnings.simplefilter("ignore", kf.ConvergenceWarning)
        starts = dict(list(starts.items())[:1])

    def judged(verb: Any, method: kf.Method) -> tuple[float, float]:
        result = verb(model, ys, method, key=KEY, outputs=("mean", "std"))
        return typical((result.mean - data.states)[training:]), typical(result.std[training:])

    rows = []
    for name, start in starts.items():
        began = time.perf_counter(), time.process_time()
        fitted = kf.fit(model, ys[:training], start, key=KEY, iterations=iterations)
        spent = f"{time.perf_counter() - began[0]:.0f} ({time.process_time() - began[1]:.0f})"
        found = [
            float(fitted.parameters.get(f"method.{k}", np.nan))
            for k in ("inflation", "localization")
        ]
        scores = *judged(kf.filter, fitted.method), *judged(kf.smooth, fitted.method)
        rows.append([name, *found, spent, *scores])
    header = ["Inflation", "Radius", "fit, s (CPU)", "Error", "std", "Smoothed error", "std"]
    print_table(["Members", *header], rows)


if __name__ == "__main__":
    main()
