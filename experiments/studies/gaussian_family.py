"""Outliers and manoeuvres: where each relative of the Kalman filter earns its place."""

from typing import Any

import jax
import numpy as np

import jaxkf as kf
from experiments.common import panels, parser, print_table, save

KEY = jax.random.key(0)
F = np.array([[1.0, 1.0], [0.0, 1.0]])
PUSH = np.array([0.5, 1.0])  # what a unit acceleration does in a step
CALM, WILD = 0.01, 1.0  # variances of the acceleration


def target(variance: Any) -> kf.LinearModel:
    noise = variance * np.outer(PUSH, PUSH)
    return kf.LinearModel(F=F, Q=noise, H=[1.0, 0.0], R=1.0, m0=[0.0, 0.0], P0=1.0)


def position_error(result: Any, states: Any) -> float:
    return float(np.sqrt(np.mean((result.mean - states)[..., 0] ** 2)))


def outliers(axes: Any, runs: int) -> None:
    """One observation in twenty has 30 times the noise."""
    model, rng = target(CALM), np.random.default_rng(0)
    data = kf.simulate(model, steps=200, runs=runs, key=KEY)
    clean = np.asarray(data.observations)
    bad = rng.random(clean.shape) < 0.05
    ys = np.where(bad, data.states[..., :1] + 30 * rng.normal(size=clean.shape), clean)
    methods = {
        "Kalman()": kf.Kalman(),
        "Robust(gate=0.999)": kf.Robust(gate=0.999),
        "Robust(dof=4)": kf.Robust(dof=4),
    }
    rows = []
    for name, method in methods.items():
        results = [kf.filter(model, observed, method) for observed in (clean, ys)]
        errors = [np.asarray(r.mean - data.states)[..., 0] for r in results]
        lost = int(np.sum(np.abs(errors[1][:, -1]) > 20))
        medians = [float(np.median(np.sqrt(np.mean(e**2, 1)))) for e in errors]
        rows.append([name, *medians, position_error(results[1], data.states), lost])
        axes.plot(errors[1][0], label=name, linewidth=1)
    told = np.asarray(kf.filter(model, np.where(bad, np.nan, ys)).mean - data.states)[..., 0]
    typical, overall = np.median(np.sqrt(np.mean(told**2, 1))), np.sqrt(np.mean(told**2))
    rows.append(
        [
            "Kalman(), outliers removed",
            "",
            float(typical),
            float(overall),
            int(np.sum(np.abs(told[:, -1]) > 20)),
        ]
    )
    print_table(
        ["Method", "Clean, median", "Outliers, median", "Outliers, all", "End over 20 off"], rows
    )
    axes.set(xlabel="Step", ylabel="Position error")
    axes.legend(fontsize="small")


def manoeuvres(axes: Any, runs: int) -> None:
    """The acceleration's variance switches between two values."""
    rng, switch, steps = np.random.default_rng(1), np.array([[0.98, 0.02], [0.1, 0.9]]), 200
    modes, states = np.zeros((runs, steps), int), rng.normal(size=(runs, steps, 2))
    for k in range(1, steps):
        modes[:, k] = rng.random(runs) < switch[modes[:, k - 1], 1]
        pushes = np.sqrt(np.where(modes[:, k], WILD, CALM)) * rng.normal(size=runs)
        states[:, k] = states[:, k - 1] @ F.T + np.outer(pushes, PUSH)
    ys = states[..., :1] + rng.normal(size=(runs, steps, 1))
    imm = kf.IMM([{}, {"Q": target(WILD).Q}], switch, probabilities=[1.0, 0.0])
    pairs = {
        "Kalman, calm": (target(CALM), None),
        "Kalman, wild": (target(WILD), None),
        "Kalman, mean variance": (target(np.mean(np.where(modes, WILD, CALM))), None),
        "IMM": (target(CALM), imm),
    }
    rows = [
        [
            name,
            *(position_error(verb(model, ys, method), states) for verb in (kf.filter, kf.smooth)),
        ]
        for name, (model, method) in pairs.items()
    ]
    print_table(["Method", "Filtered", "Smoothed"], rows)
    axes.fill_between(range(steps), modes[0], step="mid", color="0.85", label="Manoeuvring")
    axes.plot(kf.filter(target(CALM), ys, imm).extras["probabilities"][0, :, 1], label="IMM")
    axes.set(xlabel="Step", ylabel="Probability of a manoeuvre", ylim=(0, 1.2))
    axes.legend(fontsize="small", ncols=2)


def main() -> None:
    arguments = parser(__doc__).parse_args()
    figure, (left, right) = panels(1, 2)
    outliers(left, 20 if arguments.quick else 1000)
    manoeuvres(right, 20 if arguments.quick else 1000)
    save(figure, arguments.out, "gaussian_family")


if __name__ == "__main__":
    main()
