"""Haseltine and Rawlings' gas-phase reactor, whose two pressures cannot be negative.

With CasADi installed, it also times IPOPT on the moving horizon's own problems.
"""

import importlib.util
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments.common import panels, parser, print_table, save

STEPS, SETTLED, LAG, ITERATIONS = 100, 20, 10, 3
Q, R, M0, P0 = 1e-6, 0.01, np.array([0.1, 4.5]), 36.0


def reacted(x: Any) -> list[Any]:
    a = x[0] / (0.032 * x[0] + 1)
    return [a, x[1] + (x[0] - a) / 2]


FREE = kf.Model(
    f=lambda x, _: jnp.stack(reacted(x)), h=lambda x, _: x[0] + x[1], Q=Q, R=R, m0=M0, P0=P0
)
MODEL = FREE.replace(bounds=(0, np.inf))


def by_tracker(ys: np.ndarray) -> np.ndarray:
    tracker = kf.Tracker(MODEL, lag=LAG, iterations=ITERATIONS)
    return np.array([(tracker := tracker.step(y)).mean for y in ys])


def by_ipopt() -> Callable[[np.ndarray, tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """One solver for every step, in which weights of zero leave out rows before the first."""
    import casadi

    rows = LAG + 1
    x, ys = casadi.SX.sym("x", 2, rows), casadi.SX.sym("y", rows)
    real, mean, weight = casadi.SX.sym("r", rows), casadi.SX.sym("m", 2), casadi.SX.sym("w", 2, 2)
    cost = 0
    for k in range(rows):
        is_linked = real[k - 1] if k else 0
        noise = x[:, k] - casadi.vertcat(*reacted(x[:, k - 1]))
        cost += is_linked * casadi.sumsqr(noise) / Q
        cost += (1 - is_linked) * casadi.bilin(weight, x[:, k] - mean, x[:, k] - mean)
        cost += real[k] * (ys[k] - x[0, k] - x[1, k]) ** 2 / R
    given = casadi.vertcat(ys, real, mean, casadi.vec(weight))
    options = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    solver = casadi.nlpsol("mhe", "ipopt", {"x": casadi.vec(x), "p": given, "f": cost}, options)

    def run(ys: np.ndarray, arrivals: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        path, found = np.tile(M0, (rows, 1)), []
        for k in range(len(ys)):
            steps, first = np.arange(k - LAG, k + 1), max(k - LAG, 0)
            given = np.r_[ys[steps, 0], steps >= 0, arrivals[0][first], arrivals[1][first].ravel()]
            path = np.array(solver(x0=path.ravel(), p=given, lbx=0)["x"]).reshape(rows, 2)
            found.append(path[-1])
            path = np.vstack([path[1:], reacted(path[-1])])
        return np.array(found)

    return run


def arrival_costs(ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and inverse covariances from the bounded EKF. IPOPT's time does not include them."""
    result = kf.filter(MODEL, ys)
    means, covs = np.asarray(result.mean)[:-1], np.asarray(result.cov)[:-1]
    slopes = np.asarray(jax.vmap(jax.jacfwd(lambda x: jnp.stack(reacted(x))))(means))
    covs = np.concatenate([[P0 * np.eye(2)], slopes @ covs @ slopes.mT + Q * np.eye(2)])
    return np.vstack([M0, np.array(reacted(means.T)).T]), np.linalg.inv(covs)


def main() -> None:
    arguments = parser(__doc__).parse_args()
    truth, runs = MODEL.replace(m0=[3.0, 1.0], P0=0.0), 3 if arguments.quick else 100
    data = kf.simulate(truth, steps=STEPS, runs=runs, key=jax.random.key(0))
    states, observations = np.asarray(data.states), np.asarray(data.observations)
    horizon = kf.MovingHorizon(LAG, ITERATIONS)
    methods: dict[str, Callable[[int], Any]] = {
        "Moving horizon, Tracker": lambda k: by_tracker(observations[k]),
        "Moving horizon, filter": lambda k: kf.filter(MODEL, observations[k], horizon).mean,
        "EKF, no bounds": lambda k: kf.filter(FREE, observations[k]).mean,
        "UKF, no bounds": lambda k: kf.filter(FREE, observations[k], kf.UKF()).mean,
        "EKF": lambda k: kf.filter(MODEL, observations[k]).mean,
        "UKF": lambda k: kf.filter(MODEL, observations[k], kf.UKF()).mean,
        "Most probable path": lambda k: kf.smooth(MODEL, observations[k], iterations=30).mean,
    }
    figure, axes = panels(1, 2)
    rows = []

    def measure(name: str, run: Callable[[int], Any], setup: float = 0.0) -> None:
        means, times = [], []
        for k in range(runs):
            start = time.perf_counter()
            means.append(np.asarray(run(k)))
            times.append(time.perf_counter() - start)
        errors = (np.array(means) - states)[:, SETTLED:]
        seconds = setup + times[0], float(np.median(times[1:])), setup + sum(times)
        rows.append([name, float(np.sqrt(np.mean(errors**2))), *seconds])
        for i, axis in enumerate(axes):
            axis.plot(means[0][:, i], label=name, linewidth=1)

    for name, run in methods.items():
        measure(name, run)
    if importlib.util.find_spec("casadi"):
        arrivals, start = list(map(arrival_costs, observations)), time.perf_counter()
        solve = by_ipopt()
        setup = time.perf_counter() - start
        measure("IPOPT", lambda k: solve(observations[k], arrivals[k]), setup)
    times = ["First run (s)", "A later run (s)", f"All {runs} runs (s)"]
    print_table(["Method", "RMSE", *times], rows)
    if rows[-1][0] == "IPOPT":
        ratios = [[row[0], *(np.array(rows[-1][2:]) / row[2:]).tolist()] for row in rows[:2]]
        print_table(["IPOPT's time over that of", *(name[:-4] for name in times)], ratios)
    for i, axis in enumerate(axes):
        axis.plot(states[0, :, i], "k--", label="Truth")
        axis.set(xlabel="Step", ylabel=f"Pressure of {'AB'[i]}")
    axes[0].legend(fontsize=7)
    save(figure, arguments.out, "reactor")


if __name__ == "__main__":
    main()
