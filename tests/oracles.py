"""Answers found without jaxkf: the joint Gaussian of a whole sequence, and finite differences."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag


def random_covariance(rng, size, rank=None):
    root = rng.normal(size=(size, size + 2 if rank is None else rank))
    return root @ root.T / root.shape[1]


def random_problem(seed, n=3, m=2, k=2, steps=7):
    """Arguments of a time-varying LinearModel, with inputs and gappy observations."""
    rng = np.random.default_rng(seed)
    arguments = dict(
        F=rng.normal(size=(steps, n, n)) / np.sqrt(n),
        Q=np.array([random_covariance(rng, n) for _ in range(steps)]),
        H=rng.normal(size=(steps, m, n)),
        R=np.array([random_covariance(rng, m) for _ in range(steps)]),
        B=rng.normal(size=(n, k)),
        D=rng.normal(size=(steps, m, k)),
        b=rng.normal(size=(steps, n)),
        d=rng.normal(size=m),
        m0=rng.normal(size=n),
        P0=random_covariance(rng, n),
    )
    ys = 2 * rng.normal(size=(steps, m))
    ys[rng.random(ys.shape) < 0.25] = np.nan
    ys[steps // 2] = np.nan
    return arguments, ys, rng.normal(size=(steps, k))


class Posterior(NamedTuple):
    mean: np.ndarray  # (T, n)
    cov: np.ndarray  # (T, n, n)
    log_likelihood: float
    joint_cov: np.ndarray  # (T n, T n)


def brute_force(arguments, ys, inputs=None, predict_first=False):
    """All states given all of `ys`, by conditioning one big Gaussian."""
    steps, m = ys.shape
    n = len(arguments["m0"])
    u = np.zeros((steps, 1)) if inputs is None else inputs
    shapes = dict(F=(n, n), Q=(n, n), H=(m, n), R=(m, m), b=(n,), d=(m,))
    shapes |= dict(B=(n, u.shape[1]), D=(m, u.shape[1]))
    F, Q, H, R, b, d, B, D = (
        np.broadcast_to(arguments.get(name, 0.0), (steps, *shape)) for name, shape in shapes.items()
    )
    mean, loading = np.asarray(arguments["m0"], float), np.eye(n, n * (steps + 1))
    means, loadings = [], []
    for t in range(steps):
        if t or predict_first:
            mean = F[t] @ mean + B[t] @ u[t] + b[t]
            loading = F[t] @ loading + np.eye(n, n * (steps + 1), n * (t + 1))
        means.append(mean)
        loadings.append(loading)
    mean, loading = np.concatenate(means), np.vstack(loadings)
    cov = loading @ block_diag(arguments["P0"], *Q) @ loading.T

    seen = ~np.isnan(ys.ravel())
    observe = block_diag(*H)[seen]
    residual = (ys - np.einsum("tmk,tk->tm", D, u) - d).ravel()[seen] - observe @ mean
    total = observe @ cov @ observe.T + block_diag(*R)[np.ix_(seen, seen)]
    gain = np.linalg.solve(total, observe @ cov).T
    mean, cov = mean + gain @ residual, cov - gain @ observe @ cov
    log_likelihood = -0.5 * (
        np.linalg.slogdet(2 * np.pi * total)[1] + residual @ np.linalg.solve(total, residual)
    )
    blocks = np.einsum("titj->tij", cov.reshape(steps, n, steps, n))
    return Posterior(mean.reshape(steps, n), blocks, log_likelihood, cov)


def brute_force_filter(arguments, ys, inputs=None, predict_first=False):
    """The filter's means and covariances: step t of the posterior given the first t + 1 rows."""
    past = np.arange(len(ys))[:, None]
    each = [
        brute_force(arguments, np.where(past <= t, ys, np.nan), inputs, predict_first)
        for t in range(len(ys))
    ]
    return tuple(np.array([p[field][t] for t, p in enumerate(each)]) for field in (0, 1))


def finite_differences(function, point, step=1e-6):
    """The central-difference derivative; the axes of `point` come last."""
    point = np.asarray(point, float)
    shifts = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(np.asarray(function(point + s)) - function(point - s)) / (2 * step) for s in shifts]
    return np.moveaxis(slopes, 0, -1).reshape(np.shape(slopes[0]) + point.shape)
