"""Named sensors against their merged table, and a SORT tracker against FilterPy's."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.optimize import linear_sum_assignment

import jaxkf as kf
from experiments.common import best_times, parser, print_table

# Bewley et al. (2016): a box's centre, area and aspect, and the rates of the first three.
F, H = np.eye(7) + np.eye(7, k=4), np.eye(4, 7)
Q, R = np.diag([1, 1, 1, 1, 0.01, 0.01, 1e-4]), np.diag([1.0, 1, 10, 10])
P0 = np.diag([10.0] * 4 + [1e4] * 3)


class Ours:
    template = None

    def __init__(self, box: np.ndarray) -> None:
        self.tracker = self.template.restart(np.concatenate([box, np.zeros(3)]))

    def predict(self) -> np.ndarray:
        return np.asarray(self.tracker.predict().observation_mean)

    def update(self, box: np.ndarray) -> np.ndarray:
        self.tracker = self.tracker.step(box)
        return np.asarray(self.tracker.mean)


class Theirs:
    def __init__(self, box: np.ndarray) -> None:
        self.peer = peer = KalmanFilter(7, 4)
        peer.F, peer.H, peer.Q, peer.R, peer.P = F, H, Q, R, P0.copy()
        peer.x = np.concatenate([box, np.zeros(3)])

    def predict(self) -> np.ndarray:
        self.peer.predict()
        return self.peer.x[:4]

    def update(self, box: np.ndarray) -> np.ndarray:
        self.peer.update(box)
        return self.peer.x


def scene(frames: int) -> list[np.ndarray]:
    """About 20 boxes in each frame, which each stay for 20."""
    rng = np.random.default_rng(0)
    starts, speeds = rng.uniform(0, 5000, (frames, 4)), rng.normal(size=(frames, 4)) * [3, 3, 1, 0]
    alive = [np.arange(max(k - 19, 0), k + 1) for k in range(frames)]
    boxes = [starts[own] + speeds[own] * (k - own)[:, None] for k, own in enumerate(alive)]
    return [own + rng.normal(size=own.shape) for own in boxes]


def sort(track: Any, frames: list[np.ndarray]) -> np.ndarray:
    tracks: list[Any] = []
    for boxes in frames:
        expected = np.reshape([own.predict() for own in tracks], (-1, 4))
        distances = np.minimum(np.linalg.norm(expected[:, None] - boxes[None], axis=2), 50)
        pairs = zip(*linear_sum_assignment(distances), strict=True)
        owners = {j: tracks[i] for i, j in pairs if distances[i, j] < 50}
        means = [own.update(boxes[j]) for j, own in owners.items()]
        tracks = [owners.get(j) or track(box) for j, box in enumerate(boxes)]
    return np.array(means)


def sensor_jobs(steps: int) -> dict[str, Any]:
    """Six states, and four sensors of three ranges each, which take turns."""
    rng = np.random.default_rng(0)
    beacons = rng.normal(0, 100, (4, 3, 3))

    def ranges(places: np.ndarray) -> Any:
        return lambda x, step: jnp.linalg.norm(x[:3] - places.reshape(-1, 3), axis=1)

    common = dict(
        f=lambda x, step: x + step.dt * jnp.concatenate([x[3:], -x[3:]]),
        Q=lambda step: 0.1 * step.dt,
        m0=np.zeros(6),
        P0=1.0,
    )
    sensors = {f"radio{k}": kf.Sensor(ranges(own), 0.01) for k, own in enumerate(beacons)}
    named, table = (
        kf.Model(**common, sensors=sensors),
        kf.Model(**common, h=ranges(beacons), R=0.01),
    )
    times = 0.01 * np.arange(steps)
    ys = np.array(kf.simulate(table, steps=steps, times=times, key=jax.random.key(0)).observations)
    streams = {name: (times[k::4], ys[k::4, 3 * k : 3 * k + 3]) for k, name in enumerate(sensors)}
    ys = np.where(np.arange(steps)[:, None] % 4 == np.arange(12) // 3, ys, np.nan)
    return {
        "ours": lambda: kf.filter(named, streams, outputs=("mean", "std")).mean,
        "theirs": lambda: kf.filter(table, ys, times=times, outputs=("mean", "std")).mean,
    }


def compared(name: str, jobs: dict[str, Any]) -> list[Any]:
    firsts, found = [], []
    for job in jobs.values():
        start = time.perf_counter()
        found.append(np.asarray(job()))
        firsts.append(time.perf_counter() - start)
    np.testing.assert_allclose(*found, atol=1e-6)
    ours, theirs = best_times(jobs).values()
    return [name, 1e3 * ours, 1e3 * theirs, theirs / ours, *firsts]


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    jax.config.update("jax_enable_compilation_cache", False)
    model = kf.LinearModel(F=F, H=H, Q=Q, R=R, m0=np.zeros(7), P0=P0, predict_first=True)
    Ours.template, frames = kf.Tracker(model), scene(30 if quick else 500)
    jobs = {"ours": lambda: sort(Ours, frames), "theirs": lambda: sort(Theirs, frames)}
    rows = [compared("SORT, against FilterPy", jobs)]
    if not quick:
        rows.append(compared("Four sensors, against their table", sensor_jobs(100_000)))
    print_table(["Job", "ms", "The other, ms", "Times faster", "First, s", "The other's, s"], rows)


if __name__ == "__main__":
    main()
