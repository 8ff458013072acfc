"""Learning a model of many channels by EM, and many series each on its own."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxkf as kf
from experiments.common import parser, print_table
from jaxkf import learn


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def numpy_em(ys: np.ndarray, F: np.ndarray, H: np.ndarray, iterations: int) -> float:
    """Plain EM for F, Q, H, d and a diagonal R; it returns the last log-likelihood.

    It is written for speed: all trials share their covariances, and it inverts no m × m matrix.
    """
    (trials, steps, m), n = ys.shape, len(F)
    Q, R, d, ys = np.eye(n), np.ones(m), np.zeros(m), ys.swapaxes(0, 1)
    for _ in range(iterations + 1):
        information, pulls = H.T @ (H / R[:, None]), ((ys - d) / R) @ H
        x, P = np.zeros((steps, trials, n)), np.zeros((steps, n, n))
        mean, cov, total = np.zeros((trials, n)), np.eye(n), np.sum((ys - d) ** 2 / R)
        for t in range(steps):
            growth, pull = np.eye(n) + cov @ information, pulls[t] - mean @ information
            P[t] = np.linalg.solve(growth, cov)
            x[t] = mean + pull @ P[t]
            total += trials * np.linalg.slogdet(growth)[1] - np.sum(mean * pulls[t] + x[t] * pull)
            mean, cov = x[t] @ F.T, F @ P[t] @ F.T + Q
        total += trials * steps * np.log(2 * np.pi * R).sum()
        lagged = np.zeros((n, n))
        for t in range(steps - 2, -1, -1):
            ahead = F @ P[t] @ F.T + Q
            gain = np.linalg.solve(ahead, F @ P[t])
            x[t] += (x[t + 1] - x[t] @ F.T) @ gain
            P[t] += gain.T @ (P[t + 1] - ahead) @ gain
            lagged += x[t + 1].T @ x[t] + trials * P[t + 1] @ gain
        squares = x.mT @ x + trials * P
        F = np.linalg.solve(squares[:-1].sum(0), lagged.T).T
        Q = (squares[1:].sum(0) - F @ lagged.T) / (trials * (steps - 1))
        z, y = np.column_stack([x.reshape(-1, n), np.ones(trials * steps)]), ys.reshape(-1, m)
        cross = y.T @ z
        W = np.linalg.solve(z.T @ z + np.pad(trials * P.sum(0), (0, 1)), cross.T).T
        H, d, R = W[:, :n], W[:, n], (np.sum(y**2, 0) - np.sum(W * cross, 1)) / len(y)
    return -total / 2


def channels(n: int, m: int, trials: int, steps: int) -> None:
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(np.eye(n) + 0.15 * rng.normal(size=(n, n)))[0]
    F, R = 0.95 * turn * np.sign(np.diag(turn)), np.diag(rng.uniform(0.5, 2, m))
    H, d = rng.normal(size=(m, n)) / np.sqrt(n), rng.normal(size=m)
    truth = kf.LinearModel(F=F, Q=0.1, H=H, d=d, R=R, m0=0.0, P0=1.0)
    ys = np.asarray(
        kf.simulate(truth, steps=steps, runs=trials, key=jax.random.key(0)).observations
    )
    F, H = 0.9 * np.eye(n), rng.normal(size=(m, n))
    start = truth.replace(
        F=learn.free(F),
        Q=learn.covariance(np.eye(n)),
        H=learn.free(H),
        d=learn.free(np.zeros(m)),
        R=learn.diagonal(np.ones(m)),
    )

    def ours(**options: Any) -> tuple[int, float]:
        fitted = kf.fit(start, ys, statistics=False, **options)
        return len(fitted.history) - 1, -fitted.loss

    runs = {"NumPy, plain EM": timed(lambda: (50, numpy_em(ys, F, H, 50)))}
    for name in ("first call", "compiled"):
        runs[f'optimizer="em", {name}'] = timed(lambda: ours(optimizer="em", iterations=50))
    runs["the default, to convergence"] = timed(ours)
    best = max(total for _, (_, total) in runs.values())
    print(f"{n} states, {m} channels, {trials} trials of {steps} steps, from a random start")
    rows = [
        [name, count, seconds, best - total] for name, (seconds, (count, total)) in runs.items()
    ]
    print_table(["Optimiser", "Iterations", "Seconds", "Nats short"], rows)


def many_series(count: int, steps: int) -> None:
    rng = np.random.default_rng(0)
    level, noise = np.exp(rng.normal(size=(2, count, 1))) * rng.normal(size=(2, count, steps))
    ys = np.cumsum(level, 1) + noise
    model = kf.LinearModel(F=1, H=1, Q=learn.positive(1.0), R=learn.positive(1.0), diffuse=True)

    def theirs() -> np.ndarray:
        peers = (UnobservedComponents(y, "local level", use_exact_diffuse=True) for y in ys)
        return np.array([peer.fit(disp=False).llf for peer in peers])

    def ours(**options: Any) -> np.ndarray:
        return -kf.fit(model, ys[:, :, None], separate=True, **options).loss

    peer, reached = timed(theirs)
    runs = {name: timed(ours) for name in ("first call", "compiled")}
    ours(statistics=False)
    runs["compiled, statistics=False"] = timed(lambda: ours(statistics=False))
    print(f"{count} local levels of {steps} steps; a loop over statsmodels takes {peer:.3g} s")
    rows = [[name, t, peer / t, max(reached - found)] for name, (t, found) in runs.items()]
    print_table(["separate=True", "Seconds", "Times faster", "Most nats short of it"], rows)


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    jax.config.update("jax_enable_compilation_cache", False)
    # Some fits stop at their limit by design, and some variances are zero.
    with warnings.catch_warnings(action="ignore"):
        channels(*((2, 8, 3, 50) if quick else (8, 100, 20, 200)))
        many_series(10 if quick else 500, 100)


if __name__ == "__main__":
    main()
