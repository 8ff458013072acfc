"""A Kalman filter and smoother in 400 digits, and models that strain the usual 7 or 16."""

import decimal
import math
from typing import NamedTuple

import numpy as np

_INFINITE = decimal.Decimal(10) ** 60
_exactly = np.vectorize(lambda value: decimal.Decimal(float(value)), [object])


class Exact(NamedTuple):
    filtered: tuple[np.ndarray, np.ndarray]  # means and covariances, infinite while diffuse
    smoothed: tuple[np.ndarray, np.ndarray]
    log_likelihood: float


def _rounded(rows):
    means, covs = (np.array(part).astype(float) for part in zip(*rows, strict=True))
    return means, np.where(np.abs(covs) > 1e40, np.copysign(np.inf, covs), covs)


def exact(arguments, ys):
    """The textbook recursions, for a stack of H, a diagonal R and `ys` of shape (T, m)."""
    with decimal.localcontext(prec=400):
        F, Q, H, R, mean, cov = (_exactly(arguments[k]) for k in ("F", "Q", "H", "R", "m0", "P0"))
        identity = _exactly(np.eye(len(F)))
        cov = cov + _INFINITE * identity * arguments.get("diffuse", False)
        filtered, updates, total = [], [], 0.0
        for k, y in enumerate(ys):
            if k:
                mean, cov = F @ mean, F @ cov @ F.T + Q
            updates.append([])
            for j in np.flatnonzero(~np.isnan(y)):
                row = H[k, j]
                variance, error = row @ cov @ row + R[j, j], _exactly(y)[j] - row @ mean
                gain = cov @ row / variance
                mean, cov = mean + gain * error, cov - np.outer(gain, gain) * variance
                updates[-1].append((row, gain, error, variance))
                size = float(variance / _INFINITE if variance > 1e35 else variance)
                total -= (math.log(2 * math.pi * size) + float(error**2 / variance)) / 2
            filtered.append((mean, cov))

        slope, curvature, smoothed = 0 * mean, 0 * cov, []
        for (mean, cov), components in zip(filtered[::-1], updates[::-1], strict=True):
            smoothed.append((mean + cov @ slope, cov - cov @ curvature @ cov))
            for row, gain, error, variance in components[::-1]:
                keep = identity - np.outer(gain, row)
                slope = row * error / variance + slope @ keep
                curvature = np.outer(row, row) / variance + keep.T @ curvature @ keep
            slope, curvature = slope @ F, F.T @ curvature @ F
    return Exact(_rounded(filtered), _rounded(smoothed[::-1]), total)


def _turn(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def strained(kind, seed, dtype, widest=14, diffuse=False, steps=30):
    """Arguments of a model of three states with a prior up to 10^`widest` times R, and its data."""
    rng = np.random.default_rng([seed, *kind.encode()])

    def between(low, high):
        return 10 ** rng.uniform(low, high)

    F, Q, H = np.eye(3), np.diag([between(-8, 0) * rng.integers(2) for _ in range(3)]), [1.0, 0, 0]
    if kind == "trend":
        dt = between(-2, 0.5)
        F = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]])
    elif kind == "cycle":
        F[1:, 1:], H = _turn(between(-2, 0)), [1.0, 1, 0]
    elif kind == "season":
        F[1:, 1:], H = [[-1, -1], [1, 0]], [1.0, 1, 0]
    elif kind == "collinear":
        first, Q = rng.normal(size=steps), 0 * Q
        second = first + between(-4, 0) * rng.normal(size=steps)
        H = np.stack([between(0, 3) + np.arange(steps), first, second], 1)[:, None]
    elif kind == "late":
        F[1:, 1:], Q = [[0.5, 1], [0, 0]], np.outer([0, 1, 0.5], [0, 1, 0.5])
        H = np.array([[[k >= 20, 1.0, 0]] for k in range(steps)])
    elif kind == "dense":
        F, H = np.linalg.qr(rng.normal(size=(3, 3)))[0] * rng.uniform(0.5, 1.1), rng.normal(size=3)
    H, noise = np.broadcast_to(H, (steps, 1, 3)), between(-3, 3)
    state, ys = rng.normal(size=3), []
    for row in H:
        ys.append(row @ state + rng.normal())
        state = F @ state + rng.multivariate_normal(np.zeros(3), Q)
    ys = np.where(rng.random((steps, 1)) < 0.1, np.nan, noise**0.5 * np.array(ys))
    P0 = np.eye(3) * (0 if diffuse else noise * between(0, widest))
    arrays = dict(F=F, Q=noise * Q, H=H, R=[[noise]], m0=np.zeros(3), P0=P0)
    arguments = {name: np.asarray(value, dtype) for name, value in arrays.items()}
    return arguments | {"diffuse": diffuse}, ys.astype(dtype)


KINDS = ("trend", "cycle", "season", "collinear", "late", "dense")


def error(result, expected):
    """The worst error of a mean in deviations, or of a covariance in products of deviations."""
    mean, cov = expected
    variances = np.einsum("tii->ti", cov)
    known = np.isfinite(variances)
    if not np.array_equal(known, np.einsum("tii->ti", np.asarray(result.cov)) < np.inf):
        return np.inf
    std, pairs = np.sqrt(np.where(known, variances, 1)), known[:, :, None] & known[:, None, :]
    covs = (
        (np.where(pairs, result.cov, 0) - np.where(pairs, cov, 0)) / std[:, None] / std[..., None]
    )
    return max(np.abs((result.mean - mean) / std)[known].max(), np.abs(covs).max())
