"""A gain table, a spline model and α, each tuned over a family of plants with outliers."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import jaxkf as kf
from experiments.common import parser, print_table

STEPS, SHARE, DOF = 60, 0.1, 5  # Above 4 degrees of freedom, a squared error has a variance.
STIFFNESS, NOISE = 2.0, 0.01
STIFFNESS_FACTOR, NOISE_FACTOR = 2.0, 10.0  # how far a plant may be from those, either way
TAILS = DOF / (DOF - 2)


def spring(stiffness: Any) -> Array:
    return jnp.array([[0.0, 1.0], [-stiffness, -0.5]])


def nominal() -> kf.SDEModel:
    return kf.SDEModel(
        drift=spring(STIFFNESS),
        diffusion=[[0.0], [1.0]],
        h=[[1.0, 0.0]],
        R=NOISE,
        m0=0.0,
        P0=1.0,
        observed="continuous",
        dt=0.1,
    )


def plant(key: PRNGKeyArray) -> kf.SDEModel:
    a, b = jax.random.uniform(key, (2,), minval=-1, maxval=1)
    drift, noise = spring(STIFFNESS * STIFFNESS_FACTOR**a), NOISE * NOISE_FACTOR**b
    return nominal().replace(drift=drift, R=noise, density=kf.StudentT(DOF))


def known(key: PRNGKeyArray) -> kf.SDEModel:
    """The run's plant, with Gaussian noise of the same variance."""
    model = plant(key)
    return model.replace(R=model.R * TAILS, density=None)


def mean_noise() -> float:
    """The intensity of the sensor's noise, tails included, averaged over the family."""
    spread = np.log(NOISE_FACTOR)
    return float(NOISE * TAILS * np.sinh(spread) / spread)


def designs() -> dict[str, tuple[kf.SDEModel, kf.Method]]:
    """Each starts from the nominal model alone."""
    model = nominal()
    box = [(-2, 2), (-3, 3)]
    splines = kf.Splines.fit(lambda x: spring(STIFFNESS) @ x, box, directions=2, knots=5)
    return {
        "α": (model, kf.KalmanBucy(kf.learn.positive(NOISE))),
        "table": (model, kf.GainTable.from_kalman(model, steps=STEPS, segments=2)),
        "splines": (model.replace(drift=splines), kf.SplineFilter()),
    }


def tail_terms(errors: np.ndarray) -> np.ndarray:
    """A number for each run, whose mean is that of the worst share. So filters can be paired."""
    edge = np.quantile(errors, 1 - SHARE)
    return edge + np.maximum(errors - edge, 0) / SHARE


def summary(terms: np.ndarray, digits: int, sign: str = "") -> str:
    error = terms.std(ddof=1) / np.sqrt(terms.size)
    return f"{terms.mean():{sign}.{digits}f} ± {error:.{digits}f}"


def cells(own: np.ndarray, other: np.ndarray) -> list[str]:
    """From terms of shape (seeds, runs): their mean, and how it differs from another filter's."""
    gaps = 100 * (own - other) / other.mean()
    if not gaps.any():
        return [summary(own, 4), ""]
    by_seed = gaps.mean(1)
    seeds = f"({by_seed.min():+.1f} to {by_seed.max():+.1f})"
    return [summary(own, 4), f"{summary(gaps, 2, '+')} {seeds}"]


def main() -> None:
    options = parser(__doc__).parse_args()
    seeds, runs, starts = 3, 20_000, designs()
    aims: dict[str, float | None] = {"the mean": None, "the worst tenth": SHARE}
    sizes: dict[str, Any] = {}
    if options.quick:
        seeds, runs, sizes = 1, 200, {"runs": 20, "iterations": 2}
        del aims["the mean"]
        warnings.simplefilter("ignore", kf.ConvergenceWarning)
    reports = []
    for seed in range(seeds):
        tuning_key, fresh_key = jax.random.split(jax.random.key(seed))
        entries: dict[str, Any] = {
            "nominal Kalman-Bucy": nominal(),
            "told the mean noise": nominal().replace(R=mean_noise()),
        }
        for name, start in starts.items():
            if name != "α" and not options.quick:  # The nominal α is zero.
                entries[f"{name}, nominal"] = start
            for aim, risk in aims.items():
                tuned = kf.tune(
                    *start, truth=plant, steps=STEPS, risk=risk, key=tuning_key, **sizes
                )
                entries[f"{name}, tuned for {aim}"] = tuned
                found = f"α = {tuned.parameters['method.alpha']:.4f}, " if name == "α" else ""
                print(f"Seed {seed}, {name} for {aim}: {found}{tuned.message}", flush=True)
        entries["knows each plant"] = known
        reports.append(kf.monte_carlo(plant, entries, runs=runs, steps=STEPS, key=fresh_key))

    means = {name: np.stack([each[name].run_mse for each in reports]) for name in entries}
    tails = {name: np.stack(list(map(tail_terms, errors))) for name, errors in means.items()}
    base = "told the mean noise"
    print(f"\nThe mean noise is the nominal one plus {mean_noise() - NOISE:.4f}.")
    print(f"Changes are from the filter that is {base}, with the range over seeds.\n")
    print_table(
        ["Filter", "Mean MSE", "Change, %", "Worst tenth", "Change, %", "Failed"],
        [
            [
                name,
                *cells(means[name], means[base]),
                *cells(tails[name], tails[base]),
                sum(each[name].failed for each in reports),
            ]
            for name in entries
        ],
    )


if __name__ == "__main__":
    main()
