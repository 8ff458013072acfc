"""The moment filter against exact filters, and against a large particle filter.

The full size takes about 20 minutes of processor time, most of it for `lorenz(R=16)`.
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

import jaxkf as kf
from experiments.common import panels, parser, print_table, save
from jaxkf.problems.references import Reference, benes_filter, grid_filter

SENSORS = ("cubic_sensor", "saturating_sensor", "exponential_sensor")
DRIFTS = ("benes", "double_well")
STEPS = 50
# The runs and steps of each problem with several states.
SIZES = {"duffing": (4, 100), "lorenz": (1, 30), "lorenz_R=16": (4, 100)}
METHODS = {"order 2": kf.MomentFilter(2)} | {
    f"{closure} {order}": kf.MomentFilter(order, closure)
    for closure in ("cumulant", "maxent")
    for order in (4, 6)
}
_SENSORS = [getattr(kf.problems, name)().h for name in SENSORS]
_DRIFTS = [getattr(kf.problems, name)().drift for name in DRIFTS]


def any_sensor(x: Array, step: kf.Step) -> Array:
    return lax.switch(step.params, _SENSORS, x, step)


def any_drift(x: Array, step: kf.Step) -> Array:
    return lax.switch(step.params, _DRIFTS, x, step)


def problem(name: str) -> Any:
    """The ready problem. Those of one kind share a function, and so their compiled filters."""
    if name == "lorenz_R=16":
        return kf.problems.lorenz(R=16.0)
    model = getattr(kf.problems, name)()
    if name in SENSORS:
        return model.replace(h=any_sensor, params=np.array(SENSORS.index(name), np.int32))
    if name in DRIFTS:
        choice = np.array(DRIFTS.index(name), np.int32)
        return model.replace(drift=any_drift, params=choice, predict_first=True)
    return model


def compare(
    model: Any, ys: Any, exact: Reference, methods: dict[str, kf.MomentFilter]
) -> tuple[list[str], dict[str, float]]:
    """A row of the table, and each method's distance in percent."""
    distances, failed, fell_back = {}, 0, []
    for label, method in methods.items():
        result = kf.filter(model, ys, method, throw=False)
        distances[label] = 100 * exact.distance(result.mean)
        failed += np.count_nonzero(result.status)
        fell_back.append(str(np.count_nonzero(result.extras["fallback"])))
    cells = [f"{distance:.2f}%" for distance in distances.values()]
    return [*cells, str(failed), ", ".join(fell_back)], distances


def scalar_study(names: tuple[str, ...], runs: int, methods: dict[str, Any]) -> dict[str, Any]:
    rows, found = [], {}
    for name in names:
        model = problem(name)
        ys = np.asarray(
            kf.simulate(model, steps=STEPS, runs=runs, key=jax.random.key(1)).observations
        )
        exact = (benes_filter if name == "benes" else grid_filter)(model, ys[..., 0])
        row, found[name] = compare(model, ys, exact, methods)
        rows.append([name, f"{exact.distance(kf.filter(model, ys).mean):.0%}", *row])
    print(f"RMS distance from the exact mean in posterior deviations, {runs} runs of {STEPS} steps")
    print_table(["problem", "EKF", *methods, "failed runs", "steps that fell back"], rows)
    return found


def continuous_study(names: tuple[str, ...], runs: int, methods: dict[str, Any]) -> None:
    """The exact filter gets the signal in steps of 0.0025; the others get averages of four."""
    rows = []
    for name in names:
        sampled = problem(name)
        # This intensity gives as much information in a unit of time as the samples do.
        model = sampled.replace(observed="continuous", R=sampled.R * sampled.dt, substeps=1)
        fine, model = model.replace(dt=0.0025), model.replace(dt=0.01)
        signal = kf.simulate(fine, steps=1600, runs=runs, key=jax.random.key(1)).observations
        signal = np.asarray(signal)[..., 0]
        grid = grid_filter(fine, signal, reach=12 if name == "benes" else 6, points=401)
        exact = Reference(grid.mean[:, 3::4], grid.std[:, 3::4])
        ys = signal.reshape(runs, -1, 4).mean(-1)[..., None]
        extended = exact.distance(kf.filter(model, ys, kf.KalmanBucy()).mean)
        rows.append([name, f"{extended:.0%}", *compare(model, ys, exact, methods)[0]])
    print(f"The same for continuous observations, {runs} runs of 400 steps")
    print_table(["problem", "KalmanBucy", *methods, "failed runs", "steps that fell back"], rows)


def vector_study(
    sizes: dict[str, tuple[int, int]], particles: int, methods: dict[str, Any]
) -> dict[str, Any]:
    rows, found = [], {}
    for name, (runs, steps) in sizes.items():
        model = problem(name)
        ys = kf.simulate(model, steps=steps, runs=runs, key=jax.random.key(7)).observations
        one, other = (
            kf.filter(model, ys, kf.ParticleFilter(particles), key=jax.random.key(seed))
            for seed in (2, 3)
        )
        exact = Reference(
            np.asarray(one.mean + other.mean) / 2, np.asarray(one.std + other.std) / 2
        )
        row, found[name] = compare(model, ys, exact, methods)
        # Half the difference of two runs is as large as the error of their average.
        rows.append([name, f"{runs} × {steps}", f"{exact.distance(one.mean):.2%}", *row])
    print(f"The same from two filters of {particles:,} particles")
    counts = ["failed runs", "steps that fell back"]
    print_table(["problem", "runs × steps", "their own error", *methods, *counts], rows)
    return found


def draw(found: dict[str, dict[str, float]], folder: Path) -> None:
    figure, axes = panels()
    figure.set_size_inches(8, 3.6)
    for place, label in enumerate(METHODS):
        heights = [distances.get(label, np.nan) for distances in found.values()]
        axes.bar(np.arange(len(found)) + 0.16 * (place - 2), heights, 0.15, label=label)
    axes.set_xticks(range(len(found)), [name.replace("_", "\n") for name in found])
    axes.set(yscale="log", ylabel="distance of the mean, % of deviation")
    figure.legend(loc="outside upper center", ncols=len(METHODS), frameon=False)
    save(figure, folder, "moment_accuracy")


def main() -> None:
    options = parser(__doc__).parse_args()
    if options.quick:
        found = scalar_study(SENSORS[:1], 5, {"maxent 4": METHODS["maxent 4"]})
        found |= vector_study({"duffing": (2, 100)}, 1000, {"order 2": METHODS["order 2"]})
    else:
        found = scalar_study((*SENSORS, *DRIFTS), 100, METHODS)
        chosen = {name: METHODS[name] for name in ("cumulant 4", "maxent 4")}
        continuous_study((*SENSORS, *DRIFTS), 20, chosen)
        found |= vector_study(SIZES, 100_000, METHODS)
    draw(found, options.out)


if __name__ == "__main__":
    main()
