"""Subspace identification from a predictor, on the host.

A long autoregression on the past of z = (y, u) gives the one-step predictor,

    y[t] = Θ₁ z[t-1] + ... + Θₚ z[t-p] + D u[t] + c + e[t].

Run on with u and e at zero, it gives the next p outputs that the past alone would cause. Those are
linear in the state at t, so their leading principal components are a state. The matrices then
follow by least squares. A predictor is stable even if its plant is not, and its errors are
independent of the past even under feedback, so the method serves in both cases.

The usual form takes the components of the predictor's own response. Where the noise is small and
the input smooth, that ranks the plant's main resonance below artefacts of the regression.

All arrays here are in units of each column's standard deviation, about its mean.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_PAST = 30  # steps, if the data allow as many
_ROWS_WANTED, _ROWS_NEEDED = 10, 2  # for each coefficient of the autoregression
_REFILLS = 10
_RIDGE = 10.0  # Regular gaps leave some Θ undetermined, and the free response would then explode.
_EXACT = 1e-7  # an error that counts as none, so that data without noise still give covariances
_APART = 1e-5  # of each variance is its own, or float32 could round a covariance to a singular one
_FASTEST = 1e-3  # the least share of a state that a step keeps


class Realization(NamedTuple):
    """x = F x + B u + b + w and y = H x + D u + d + v, as in `LinearModel`."""

    F: np.ndarray
    B: np.ndarray
    b: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    D: np.ndarray
    d: np.ndarray
    R: np.ndarray
    P0: np.ndarray


def _triangle(tall: Float[np.ndarray, "N c"]) -> Float[np.ndarray, "c c"]:
    return np.asarray(np.linalg.qr(tall, "r"))


def _regression(
    targets: Float[np.ndarray, "N m"], *columns: np.ndarray, ridge: float = 0.0
) -> tuple[np.ndarray, Float[np.ndarray, "m m"]]:
    """A row of coefficients for each target, the last a constant's; and the errors' covariance.

    A target counts where it is not NaN. `ridge` is the precision of each coefficient's prior.
    """
    design, seen = np.column_stack([*columns, np.ones(len(targets))]), ~np.isnan(targets)
    found, width = np.empty((targets.shape[1], design.shape[1])), design.shape[1]
    for rows in {column.tobytes(): column for column in seen.T}.values():
        alike = (rows == seen.T).all(1)
        triangle = _triangle(np.column_stack([design[rows], targets[rows][:, alike]]))
        left, sizes, right = np.linalg.svd(triangle[:width, :width])
        variances = np.sum(triangle[width:, width:] ** 2, 0) / (rows.sum() - width)
        damping = ridge * variances[:, None] + (1e-10 * sizes[0]) ** 2
        found[alike] = (triangle[:width, width:].T @ left * sizes / (sizes**2 + damping)) @ right
    errors = np.where(seen, targets - design @ found.T, 0) / np.sqrt(seen.sum(0))
    cov = errors.T @ errors
    return found, cov + np.diag(_APART * np.diagonal(cov) + _EXACT**2)


def _usable(seen: Bool[np.ndarray, "B T m"], past: int) -> Int[np.ndarray, " N"]:
    """The flat indices of the steps to regress: those with a past that is seen as well as most."""
    length = seen.shape[1]
    counts = np.pad(np.cumsum((~seen).sum(-1), 1), ((0, 0), (1, 0)))
    records, steps = np.nonzero(seen.any(-1) & (np.arange(length) >= past))
    missing = counts[records, steps] - counts[records, steps - past]
    return (records * length + steps)[missing <= 2 * np.median(missing if len(missing) else 0)]


def _horizon(seen: Bool[np.ndarray, "B T m"], inputs: int, order: int) -> int:
    """How many steps the predictor looks back."""
    outputs = seen.shape[-1]

    def rows(past: int) -> int:
        return int(seen.reshape(-1, outputs)[_usable(seen, past)].sum(0).min())

    def coefficients(past: int) -> int:
        return past * (outputs + inputs) + inputs + 1

    least = order + 1
    for past in range(max(_PAST, 3 * order), least, -1):
        if rows(past) >= _ROWS_WANTED * coefficients(past) and 2 * past <= seen.shape[1]:
            return past
    if rows(least) < (needed := _ROWS_NEEDED * coefficients(least)):
        raise ValueError(
            f"`ys` has too few values for `order` {order}: each column needs {needed} that come "
            f"after the first {least} steps of a record, and one has {rows(least)}"
        )
    return least


def _bridged(ys: Float[np.ndarray, "B T m"]) -> Float[np.ndarray, "B T m"]:
    """With a straight line across each gap."""
    steps, ys = np.arange(ys.shape[1]), ys.copy()
    for record in ys:
        for column in record.T:
            seen = ~np.isnan(column)
            column[:] = np.interp(steps, steps[seen], column[seen]) if seen.any() else 0
    return ys


def _before(z: np.ndarray, steps: np.ndarray, past: int) -> np.ndarray:
    """For each of the steps, the `past` rows of `z` before it, the latest first."""
    return z[steps[:, None] - np.arange(1, past + 1)].reshape(len(steps), -1)


def _predictor(
    z: np.ndarray, seen: np.ndarray, steps: np.ndarray, past: int, length: int
) -> np.ndarray:
    """Θ₁ to Θₚ, side by side. The gaps in `z` are filled.

    A gap that holds its own prediction is a step whose e is zero, so the predictor still holds
    after it. Fitting and filling therefore take turns.
    """
    m = seen.shape[1]
    is_read = np.zeros(len(z), bool)
    is_read[steps[:, None] - np.arange(past + 1)] = True
    gaps = np.flatnonzero(is_read & ~seen.all(1) & (np.arange(len(z)) % length >= past))
    reach = np.abs(z[:, :m]).max(0)  # An unstable predictor must not run away within a long gap.
    targets = np.where(seen[steps], z[steps, :m], np.nan)
    for left in range(_REFILLS * bool(len(gaps)), -1, -1):
        theta, _ = _regression(targets, _before(z, steps, past), z[steps, m:], ridge=_RIDGE)
        lags, direct, constant = np.split(theta, [past * z.shape[1], -1], 1)
        for t in gaps if left else ():
            guess = lags @ z[t - past : t][::-1].ravel() + direct @ z[t, m:] + constant[:, 0]
            z[t, :m] = np.where(seen[t], z[t, :m], guess.clip(-reach, reach))
    return lags


def _free_response(lags: Float[np.ndarray, "m c"], past: int) -> Float[np.ndarray, "r c"]:
    """The map from the past to the next `past` outputs, if u and e are zero from now on."""
    m, width = len(lags), lags.shape[1] // past
    blocks = [lags]
    for _ in range(past - 1):
        # The latest y is itself predicted, and the rest of the past is one step older.
        older = np.pad(blocks[-1][:, width:], ((0, 0), (0, width)))
        blocks.append(blocks[-1][:, :m] @ lags + older)
    return np.vstack(blocks)


def identify(
    ys: Float[np.ndarray, "B T m"], us: Float[np.ndarray, "B T k"], order: int
) -> tuple[Realization, Float[np.ndarray, " s"]]:
    """A model, and the singular values: each component's RMS over the next outputs."""
    (_, length, m), k, seen = ys.shape, us.shape[-1], ~np.isnan(ys)
    past = _horizon(seen, k, order)
    steps, seen = _usable(seen, past), seen.reshape(-1, m)
    z = np.concatenate([_bridged(ys), us], -1).reshape(-1, m + k)
    lags = _predictor(z, seen, steps, past, length)

    hankel = _free_response(lags, past)
    futures = _before(z, steps, past) @ hankel.T
    centre = futures.mean(0)
    _, sizes, axes = np.linalg.svd(_triangle(futures - centre) / math.sqrt(len(steps)))
    if (rank := int(np.sum(sizes > 1e-10 * max(sizes[0], 1)))) < order:
        raise ValueError(f"`order` is {order}, but {rank} states explain `ys` exactly")
    to_state = axes[:order].T / sizes[:order]
    now = (futures - centre) @ to_state
    then = (_before(z, steps + 1, past) @ hankel.T - centre) @ to_state

    u = z[steps, m:]
    sensor, R = _regression(ys.reshape(-1, m)[steps], now, u)
    move, Q = _regression(then, now, u)
    (F, pushed, b), (H, D, d) = (np.split(part, [order, -1], 1) for part in (move, sensor))

    # Here u[t] moves the state at t + 1, and in a `LinearModel` that at t. Adding B u[t] to the
    # state turns one into the other if F B = `pushed`. A delay has no such B, but a fast lag has.
    left, kept, right = np.linalg.svd(F)
    F = left * np.maximum(kept, _FASTEST) @ right
    B = np.linalg.solve(F, pushed)
    P0 = np.eye(order) + B @ (u.T @ u / len(u)) @ B.T
    model = Realization(F, B, b[:, 0], Q, H, D - H @ B, d[:, 0], R, P0)
    return model, sizes / math.sqrt(len(hankel))
