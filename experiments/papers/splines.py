"""Spline models: how fast their error falls, and what tuning them on the filter's error gains."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments.common import panels, parser, print_table, save

SYSTEMS = {"Van der Pol": kf.problems.van_der_pol(), "pendulum": kf.problems.pendulum()}
BOX = [(-3, 3), (-4, 4)]
STEPS = 60


def spring(x: jax.Array) -> jax.Array:
    """The linear model that learning starts from."""
    return jnp.array([x[1], -x[0]])


def rates(axes: Any, counts: list[int]) -> None:
    model = SYSTEMS["Van der Pol"]
    x = np.random.default_rng(0).uniform(*np.transpose(BOX), (4000, 2))
    y, rows = jax.vmap(model.drift, (0, None))(x, None), []
    for degree in (1, 2):
        fits = [kf.Splines.fit(model.drift, BOX, knots=k, degree=degree) for k in counts]
        errors = [float(np.sqrt(np.mean((jax.jit(f.__call__)(x) - y) ** 2))) for f in fits]
        cells = np.array(counts) - 1
        rows.append([degree, *errors, float(-np.polyfit(np.log(cells), np.log(errors), 1)[0])])
        axes.loglog(cells, errors, "o-", label=f"degree {degree}")
    print_table(["degree", *(f"{k} knots" for k in counts), "order"], rows)
    axes.set(title="Van der Pol's drift", xlabel="cells", ylabel="RMS error")
    axes.legend()


def run_errors(model: kf.SDEModel, method: kf.Method, data: kf.Simulation) -> np.ndarray:
    return np.mean((kf.filter(model, data.observations, method).mean - data.states) ** 2, (1, 2))


def growth(x: jax.Array, step: Any = None) -> jax.Array:
    return x / 2 + 25 * x / (1 + x**2)


def forcing(x: jax.Array, step: kf.Step) -> jax.Array:
    return 8 * jnp.cos(1.2 * step.t)


def squared(x: jax.Array, step: kf.Step) -> jax.Array:
    return x**2 / 20


def beyond_the_truth(iterations: int) -> None:
    """A model that bends sharply within the filter's uncertainty, where the true f is not best."""
    truth = kf.Model(f=kf.Residual(growth, forcing), Q=10.0, h=squared, R=1.0, m0=0.1, P0=2.0)
    fresh = kf.simulate(truth, steps=STEPS, runs=4000, key=jax.random.key(1))
    coarse, fine = (
        truth.replace(f=kf.Residual(kf.Splines.fit(growth, (-25, 25), knots=knots), forcing))
        for knots in (9, 33)
    )
    method, options = kf.SplineFilter(order=1), dict(steps=STEPS, runs=128, iterations=iterations)
    tuned = kf.tune(coarse, method, truth=truth, key=jax.random.key(0), **options)
    errors = {
        "true f, EKF": run_errors(truth, kf.EKF(), fresh),
        "true f, UKF": run_errors(truth, kf.UKF(), fresh),
        "33 fitted knots": run_errors(fine, method, fresh),
        "9 fitted knots": run_errors(coarse, method, fresh),
        "9 tuned knots": run_errors(tuned.model, method, fresh),
    }
    rows = [[name, float(e.mean()), float(e.std() / np.sqrt(len(e)))] for name, e in errors.items()]
    print_table(["the growth model", "MSE", "standard error"], rows)
    failed = kf.filter(truth, fresh.observations, kf.SecondOrderEKF(), throw=False).status != 0
    print(f"SecondOrderEKF overflows in {np.mean(failed):.0%} of the runs")


def main() -> None:
    args = parser(__doc__).parse_args()
    figure, (left, right) = panels(1, 2)
    rates(left, [5, 9] if args.quick else [5, 9, 17, 33])
    method, rows = kf.SplineFilter(), []
    # Every run gets the same number of iterations, whether or not it has settled.
    warnings.simplefilter("ignore", kf.ConvergenceWarning)
    options = dict(steps=STEPS, runs=32, iterations=10 if args.quick else 300)
    for name, truth in list(SYSTEMS.items())[: 1 if args.quick else None]:
        fresh = kf.simulate(truth, steps=STEPS, runs=4000, key=jax.random.key(1))
        known = run_errors(truth, kf.EKF(), fresh)
        starts = {
            "least squares, 4 knots": kf.Splines.fit(truth.drift, BOX, knots=4),
            "least squares, 7 knots": kf.Splines.fit(truth.drift, BOX, knots=7),
            "linear model, 7 knots": kf.Splines.fit(spring, BOX, knots=7, scale=[1, 10]),
        }
        for start, splines in list(starts.items())[-1 if args.quick else 0 :]:
            model = truth.replace(drift=splines)
            tuned = kf.tune(model, method, truth=truth, key=jax.random.key(0), **options)
            before, after = (run_errors(m, method, fresh) for m in (model, tuned.model))
            error = np.std(before - after) / np.sqrt(len(known))
            gain = f"{np.mean(before - after):.5f} ± {error:.5f}"
            means = [float(np.mean(errors)) for errors in (known, before, after)]
            rows.append([name, start, *means, gain, means[2] / means[0]])
    header = ["system", "start", "EKF, true drift", "before", "tuned", "gain", "tuned / EKF"]
    print_table(header, rows)

    line = np.column_stack([np.linspace(-1.8, 1.8, 101), np.zeros(101)])
    right.plot(line[:, 0], jax.vmap(truth.drift, (0, None))(line, None)[:, 1], label="true")
    right.plot(line[:, 0], model.drift(line)[:, 1], ":", label="start")
    right.plot(line[:, 0], tuned.model.drift(line)[:, 1], "--", label="tuned")
    right.set(
        title=f"{name.capitalize()}, from a linear model",
        xlabel="position",
        ylabel="acceleration at rest",
    )
    right.legend()
    save(figure, args.out, "splines")
    if not args.quick:
        beyond_the_truth(300)


if __name__ == "__main__":
    main()
