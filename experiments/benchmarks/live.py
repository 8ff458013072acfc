"""A tracker that is fed one observation at a time, against FilterPy: 4 states, 2 of them seen."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from filterpy.kalman import FixedLagSmoother, KalmanFilter

import jaxkf as kf
from experiments.benchmarks.workloads import linear
from experiments.common import best_times, parser, print_table


class Jobs:
    """Each job runs over all observations, and reads its estimate after each as a NumPy array."""

    def __init__(self, steps: int) -> None:
        self.work = work = linear(1, steps)
        self.Q, self.R = map(np.asarray, work.noise(work.parameters))
        self.ys = work.ys[0]
        self.model = kf.LinearModel(
            F=work.F, H=work.H, Q=self.Q, R=self.R, m0=work.start, P0=1.0, predict_first=True
        )

    def _peer(self, peer: Any) -> Any:
        work = self.work
        peer.x, peer.F, peer.H, peer.Q, peer.R = work.start, work.F, work.H, self.Q, self.R
        return peer

    def filter(self) -> np.ndarray:
        tracker = kf.Tracker(self.model)
        for y in self.ys:
            tracker = tracker.step(y)
            mean = np.asarray(tracker.mean)
        return mean

    def peer_filter(self) -> np.ndarray:
        peer = self._peer(KalmanFilter(4, 2))
        for y in self.ys:
            peer.predict()
            peer.update(y)
            mean = peer.x
        return mean

    def smooth(self, lag: int) -> np.ndarray:
        tracker = kf.Tracker(self.model, lag=lag)
        for y in self.ys:
            tracker = tracker.step(y)
            mean = np.asarray(tracker.smoothed.mean)[0]
        return mean

    def peer_smooth(self, lag: int) -> np.ndarray:
        # FilterPy's N counts the newest step too.
        peer = self._peer(FixedLagSmoother(4, 2, lag + 1))
        for y in self.ys:
            peer.smooth(y)
            mean = peer.xSmooth[max(peer.count - 1 - lag, 0)]
        return mean

    def late(self, lag: int) -> np.ndarray:
        """One observation in every lag + 1 comes `lag` steps late."""
        tracker, count = kf.Tracker(self.model, lag=lag), len(self.ys)
        for k in sorted(range(count), key=lambda k: k + (lag + 0.5) * (k % (lag + 1) == 1)):
            tracker = tracker.step(self.ys[k], t=k)
            mean = np.asarray(tracker.mean)
        return mean


def compared(
    name: str, ours: Callable[[], Any], theirs: Callable[[], Any], exact: Any, steps: int
) -> list:
    start = time.perf_counter()
    found = ours()
    first = time.perf_counter() - start
    np.testing.assert_allclose(found, exact)
    times = best_times({"ours": ours, "theirs": theirs})
    each = [1e6 * times[side] / steps for side in ("ours", "theirs")]
    return [name, *each, each[1] / each[0], first - times["ours"]]


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    jax.config.update("jax_enable_compilation_cache", False)
    steps = 100 if quick else 5000
    jobs = Jobs(steps)
    last = jobs.peer_filter()
    rows = [compared("`step` and its mean", jobs.filter, jobs.peer_filter, last, steps)]
    path = np.asarray(kf.smooth(jobs.model, jobs.ys).mean)
    for lag in (5,) if quick else (1, 5, 20, 100):
        sides = (functools.partial(job, lag) for job in (jobs.smooth, jobs.peer_smooth))
        rows.append(compared(f"`step` and `smoothed`, lag {lag}", *sides, path[-1 - lag], steps))
    if not quick:
        # The model may ignore time here: once the late ones have come, all steps are alike.
        warnings.filterwarnings("ignore", "`t` has no effect")
        name = "`step` and its mean, every sixth 5 steps late; FilterPy's in order"
        rows.append(compared(name, lambda: jobs.late(5), jobs.peer_filter, last, steps))
    print(f"JAX {jax.__version__}")
    print_table(["Job", "jaxkf, µs", "FilterPy, µs", "Times faster", "Compiling, s"], rows)


if __name__ == "__main__":
    main()
