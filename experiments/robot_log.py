"""Tune a robot's localisation on the first half of a real log, and judge it on the second.

The log is robot 3 of run 7 of the UTIAS Multi-Robot Cooperative Localization and Mapping data set
(MRCLAM), recorded by Keith Leung at the University of Toronto in 2009. It is not distributed here.
"""

import time
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from common import panels, parser, print_table, save
from jaxtyping import Array

import jaxkf as kf
from jaxkf import learn

TICK = 0.1  # seconds between the rows that have a true position
DELAY = 0.2  # seconds by which the robot's true turning follows its commands, in the first half


class Log(NamedTuple):
    times: np.ndarray
    inputs: np.ndarray
    ys: np.ndarray
    states: np.ndarray  # positions at the ticks, and NaN elsewhere
    start: np.ndarray
    landmarks: np.ndarray


def read(folder: Path, delay: float = 0.0) -> Log:
    """One row for each change of command, each sighting of a landmark, and each tick."""
    names = ("Odometry", "Measurement", "Groundtruth")
    odometry, sightings, truth = (np.loadtxt(folder / f"Robot3_{name}.dat") for name in names)
    landmarks = np.loadtxt(folder / "Landmark_Groundtruth.dat")
    barcodes = dict(np.loadtxt(folder / "Barcodes.dat"))
    index = {barcodes[subject]: i for i, subject in enumerate(landmarks[:, 0])}
    first, last = odometry[0, 0], min(odometry[-1, 0], truth[-1, 0])
    odometry[1:, 0] += delay
    sightings = sightings[np.isin(sightings[:, 1], list(index)) & (sightings[:, 0] <= last)]
    ticks = np.arange(first, last, TICK)
    changes = odometry[1:][np.diff(odometry[:, 1:], axis=0).any(1), 0]
    times = np.concatenate([ticks, changes, sightings[:, 0]])

    ys, states = np.full((len(times), 2), np.nan), np.full((len(times), 3), np.nan)
    seen = np.zeros(len(times))
    ys[-len(sightings) :] = sightings[:, 2:]
    seen[-len(sightings) :] = [index[code] for code in sightings[:, 1]]
    truth[:, 3] = np.unwrap(truth[:, 3])
    poses = np.column_stack([np.interp(ticks, truth[:, 0], column) for column in truth.T[1:]])
    states[: len(ticks), :2] = poses[:, :2]
    order = np.argsort(times, kind="stable")
    times, ys, states, seen = times[order], ys[order], states[order], seen[order]
    # A row's command is the one in force since the row before it.
    commands = odometry[np.searchsorted(odometry[:, 0], np.r_[first, times[:-1]], "right") - 1, 1:]
    inputs = np.column_stack([commands, seen])
    return Log(times - first, inputs, ys, states, poses[0], landmarks[:, 1:3])


def robot(log: Log, **options: Any) -> kf.Model:
    Q, R = learn.diagonal([0.01, 0.01, 0.01]), learn.diagonal([0.1**2, 0.05**2])
    return kf.problems.unicycle(log.landmarks, Q=Q, R=R, m0=log.start, P0=1e-4, **options)


class Slip(eqx.Module):
    """The robot may slow down in a turn, and veer on the straight."""

    rates: Any

    def __call__(self, x: Array, step: kf.Step) -> Array:
        length = step.u[0] * step.dt
        extra = self.rates[0] * jnp.abs(step.u[1]) * length
        return jnp.stack([extra * jnp.cos(x[2]), extra * jnp.sin(x[2]), self.rates[1] * length])


class Depth(eqx.Module):
    """A camera's range may have an offset, and be the depth along its axis: weights (0, -1)."""

    sight: Any
    weights: Any

    def __call__(self, x: Array, step: kf.Step) -> Array:
        distance, bearing = self.sight(x, step)
        return jnp.array([self.weights[0] + self.weights[1] * distance * (1 - jnp.cos(bearing)), 0])


def draw(log: Log, means: dict[str, np.ndarray], folder: Path) -> None:
    figure, (plan, course) = panels(1, 2)
    ticks = ~np.isnan(log.states[:, 0])
    times, truth = log.times[ticks], log.states[ticks, :2]
    later = times >= times[-1] / 2
    plan.plot(*truth[later].T, "k", linewidth=2, label="truth")
    plan.plot(*log.landmarks.T, "k^", markersize=4, fillstyle="none", label="landmarks")
    for name, mean in means.items():
        plan.plot(*mean[later].T, linewidth=0.8)
        course.plot(times, np.linalg.norm(mean - truth, axis=1), linewidth=0.8, label=name)
    course.axvspan(0, times[-1] / 2, color="0.92", label="trained on")
    plan.set(xlabel="x (m)", ylabel="y (m)", title="The second half")
    course.set(xlabel="time (s)", ylabel="position error (m)", ylim=0)
    plan.legend(fontsize=8)
    course.legend(fontsize=8)
    save(figure, folder, "robot_log")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("folder", nargs="?", type=Path, help="holds Robot3_Odometry.dat")
    options = arguments.parse_args()
    if options.folder is None:
        print(
            "This experiment needs the folder of MRCLAM's run 7 as its argument; nothing was run."
        )
        return
    plain, delayed = read(options.folder), read(options.folder, DELAY)
    scale = learn.free([1.0, 1.0], scale=0.25)
    scaled, robust = robot(plain, odometry_scale=scale), kf.Robust(groups="each")
    full = scaled.replace(
        f=kf.Residual(scaled.f, Slip(learn.free([0.0, 0.0], scale=0.25))),
        h=kf.Residual(scaled.h, Depth(scaled.h, learn.free([0.0, 0.0], scale=[0.1, 0.5]))),
    )
    cases = {
        "guessed noise": (plain, robot(plain), kf.EKF(), None),
        "likelihood": (plain, robot(plain), kf.EKF(), "nll"),
        "MSE": (plain, robot(plain), kf.EKF(), "mse"),
        "MSE, robust, odometry scale": (plain, scaled, robust, "mse"),
        "likelihood, robust, odometry scale, residuals": (delayed, full, robust, "nll"),
        "MSE, robust, odometry scale, residuals": (delayed, full, robust, "mse"),
    }
    rows, means = [], {}
    for name in list(cases)[: 3 if options.quick else None]:
        (log, model, method, loss), start = cases[name], time.process_time()
        half = int(np.searchsorted(log.times, log.times[-1] / 2))
        if loss is not None:
            data = {"inputs": log.inputs[:half], "times": log.times[:half]}
            states = log.states[:half] if loss == "mse" else None
            fitted = kf.fit(model, log.ys[:half], method, states=states, **data, statistics=False)
            model, method = fitted.model, fitted.method
            print(f"{name}\n{fitted}\n", flush=True)
        # The filter runs on through the second half, and is told no more of the truth.
        mean = np.asarray(kf.filter(model, log.ys, method, inputs=log.inputs, times=log.times).mean)
        squares = np.sum((mean - log.states)[:, :2] ** 2, 1)
        errors = [float(np.sqrt(np.nanmean(part))) for part in np.split(squares, [half])]
        rows.append([name, *errors, round(time.process_time() - start)])
        means[name] = mean[~np.isnan(log.states[:, 0]), :2]
    print_table(["Tuned by", "RMSE, first half (m)", "RMSE, second half (m)", "CPU s"], rows)
    shown = {"guessed noise": means[rows[0][0]], "tuned, as in the last row": means[rows[-1][0]]}
    draw(plain, shown, options.out)


if __name__ == "__main__":
    main()
