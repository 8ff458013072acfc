"""Tune a robot's localisation on the first half of a real log, and judge it on the second.

The log is robot 3 of run 7 of the UTIAS Multi-Robot Cooperative Localization and Mapping data set
(MRCLAM), recorded by Keith Leung at the University of Toronto in 2009. It is not distributed here.
"""

import itertools
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxkf as kf
from experiments.common import panels, parser, print_table, save
from jaxkf import learn

TICK = 0.1  # seconds between the rows that have a true position
FOLDS, STARTS = 3, 3
DELAY = 0.2  # seconds by which the robot's true turning follows its commands, in the first half


class Log(NamedTuple):
    times: np.ndarray
    inputs: np.ndarray
    ys: np.ndarray
    poses: np.ndarray  # the truth at the ticks, and NaN elsewhere
    start: np.ndarray
    landmarks: np.ndarray

    @property
    def positions(self) -> np.ndarray:
        return self.poses * [1, 1, np.nan]

    @property
    def half(self) -> int:
        return int(np.searchsorted(self.times, self.times[-1] / 2))


class Recipe(NamedTuple):
    """How to train: on the MSE from `truth`, or without it on the likelihood."""

    log: Log
    model: kf.Model
    method: kf.Method
    truth: np.ndarray | None = None
    starts: int = 1

    def train(self) -> kf.Fit:
        log, half = self.log, self.log.half
        data: dict[str, Any] = {"inputs": log.inputs[:half], "times": log.times[:half]}
        data["states"] = None if self.truth is None else self.truth[:half]
        return kf.fit(
            self.model, log.ys[:half], self.method, **data, starts=self.starts, statistics=False
        )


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
    states[: len(ticks)] = poses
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


def track(log: Log, tuned: Recipe | kf.Fit) -> tuple[np.ndarray, np.ndarray]:
    """The filter's positions over the whole log, and their squared errors at the ticks."""
    result = kf.filter(tuned.model, log.ys, tuned.method, inputs=log.inputs, times=log.times)
    mean = np.asarray(result.mean)[:, :2]
    return mean, np.sum((mean - log.poses[:, :2]) ** 2, 1)


def cross_validated(log: Log, model: kf.Model) -> Recipe:
    """The form of robust MSE training that best predicts each third of the first half."""
    fold = (FOLDS * log.times / log.times[log.half]).astype(int)
    recipes, rows = [], []
    for groups, heading, free in itertools.product(("each", None), (False, True), (False, True)):
        method = kf.Robust(groups=groups, dof=learn.positive(4.0) if free else 4.0)
        truth = log.poses if heading else log.positions
        recipe, squares = Recipe(log, model, method, truth, STARTS), []
        for held in range(FOLDS):
            rest = np.where((fold == held)[:, None], np.nan, truth)
            with warnings.catch_warnings(action="ignore", category=kf.ConvergenceWarning):
                fitted = recipe._replace(truth=rest).train()
            squares.append(np.nanmean(track(log, fitted)[1][fold == held]))
        recipes.append(recipe)
        rows.append([groups or "together", heading, free, float(np.sqrt(np.mean(squares)))])
    print_table(["Groups", "True heading used", "dof learned", "Held-out RMSE (m)"], rows)
    return recipes[int(np.argmin([row[-1] for row in rows]))]


def draw(log: Log, means: dict[str, np.ndarray], folder: Path) -> None:
    figure, (plan, course) = panels(1, 2)
    ticks = ~np.isnan(log.poses[:, 0])
    times, truth = log.times[ticks], log.poses[ticks, :2]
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
        "guessed noise": Recipe(plain, robot(plain), kf.EKF()),
        "likelihood": Recipe(plain, robot(plain), kf.EKF()),
        "MSE": Recipe(plain, robot(plain), kf.EKF(), plain.positions),
    }
    if not options.quick:
        cases |= {
            "MSE, robust, odometry scale": Recipe(plain, scaled, robust, plain.positions),
            "the same, cross-validated": cross_validated(plain, scaled),
            "MSE, mended model": Recipe(delayed, full, robust, delayed.positions),
            "likelihood, mended model": Recipe(delayed, full, robust),
        }
    rows, means = [], {}
    for name, recipe in cases.items():
        log, start = recipe.log, time.process_time()
        tuned: Recipe | kf.Fit = recipe
        if name != "guessed noise":
            tuned = recipe.train()
            print(f"{name}\n{tuned}\n", flush=True)
        # The filter runs on through the second half, and is told no more of the truth.
        mean, squares = track(log, tuned)
        errors = [float(np.sqrt(np.nanmean(part))) for part in np.split(squares, [log.half])]
        rows.append([name, *errors, round(time.process_time() - start)])
        means[name] = mean[~np.isnan(squares)]
    print_table(["Tuned by", "RMSE, first half (m)", "RMSE, second half (m)", "CPU s"], rows)
    draw(plain, {name: means[name] for name in (rows[0][0], rows[-1][0])}, options.out)


if __name__ == "__main__":
    main()
