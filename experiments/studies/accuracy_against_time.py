"""Accuracy against time on the exponential sensor: Gaussian, moment and particle filters."""

import functools

import jax
import numpy as np

import jaxkf as kf
from experiments.common import best_times, panels, parser, print_table, save
from jaxkf.problems.references import grid_filter


def families(quick: bool) -> dict[str, dict[str, kf.Method]]:
    """For each curve, its methods by the label of their point."""
    orders, counts = ((4,), (100, 1000)) if quick else ((2, 4, 6), (100, 1000, 10_000, 100_000))
    return {
        "Gaussian": {"EKF": kf.EKF(), "UKF": kf.UKF()},
        "moments, maxent": {f"order {r}": kf.MomentFilter(r) for r in orders},
        "moments, cumulant": {f"order {r}": kf.MomentFilter(r, "cumulant") for r in orders[1:]},
        "particles": {f"{count:,}": kf.ParticleFilter(count) for count in counts},
    }


def main() -> None:
    options = parser(__doc__).parse_args()
    model, steps = kf.problems.exponential_sensor(), 100 if options.quick else 500
    ys = kf.simulate(model, steps=steps, key=jax.random.key(0)).observations
    exact = grid_filter(model, np.asarray(ys).T)

    curves = families(options.quick)
    calls = {
        f"{family}: {label}": functools.partial(
            jax.jit(functools.partial(kf.filter, model, method=method)), ys, key=jax.random.key(1)
        )
        for family, methods in curves.items()
        for label, method in methods.items()
    }
    means = {name: np.asarray(call().mean).T for name, call in calls.items()}
    distances = {name: 100 * exact.distance(mean) for name, mean in means.items()}
    # One sharp observation in the tail can make up most of a particle filter's RMS.
    medians = {n: 100 * np.median(np.abs(m - exact.mean) / exact.std) for n, m in means.items()}
    times = {name: 1e6 * t / steps for name, t in best_times(calls, repeats=3).items()}
    print_table(
        ["method", "µs a step", "RMS distance of the mean, % of deviation", "median distance"],
        [[name, times[name], distances[name], medians[name]] for name in calls],
    )

    figure, axes = panels()
    figure.set_size_inches(7, 4.4)
    for family, methods in curves.items():
        points = [(times[f"{family}: {m}"], distances[f"{family}: {m}"]) for m in methods]
        if points:
            axes.loglog(*np.transpose(points), "o" if family == "Gaussian" else "o-", label=family)
        for label, point in zip(methods, points, strict=True):
            axes.annotate(label, point, xytext=(5, 4), textcoords="offset points", fontsize=8)
    axes.margins(0.12)
    axes.set(xlabel="µs a step", ylabel="distance from the exact mean, % of deviation")
    axes.legend()
    save(figure, options.out, "accuracy_against_time")


if __name__ == "__main__":
    main()
