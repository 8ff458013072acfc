"""The exact filter and smoother of one state, on a grid."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

import jaxkf as kf

# Each density, the chance of y given the signal s, and the mean of y.
DENSITIES = {
    "Poisson": (kf.Poisson(), lambda y, s: stats.poisson.pmf(y, np.exp(s)), np.exp),
    "NegativeBinomial": (
        kf.NegativeBinomial(0.25),
        lambda y, s: stats.nbinom.pmf(y, 4, 4 / (4 + np.exp(s))),
        np.exp,
    ),
    "Bernoulli": (
        kf.Bernoulli(),
        lambda y, s: stats.bernoulli.pmf(y, special.expit(s)),
        special.expit,
    ),
}


class Exact(NamedTuple):
    """Weights of shape (T, modes, points). `predicted` is for the step after each."""

    x: np.ndarray
    filtered: np.ndarray
    predicted: np.ndarray
    smoothed: np.ndarray
    log_likelihood: float

    def moments(self, weights):
        means = weights.sum(1) @ self.x
        return means, np.sqrt(weights.sum(1) @ self.x**2 - means**2)


def on_a_grid(x, chances, F, Q, prior, transition=((1.0,),)):
    """`chances` (T, points) are NaN in a gap. `Q` may list a variance or a noise for each mode."""
    transition, width = np.array(transition), x[1] - x[0]
    noises = [q if hasattr(q, "pdf") else stats.norm(0, q**0.5) for q in np.atleast_1d(Q)]
    moves = [noise.pdf(x[:, None] - F * x) * width for noise in noises]
    chances = np.nan_to_num(chances, nan=1)
    weights, total = np.tile(prior * width / len(moves), (len(moves), 1)), 0.0
    filtered, predicted = [], []
    for row in chances:
        total += np.log(np.sum(weights * row))
        filtered.append(weights * row / np.sum(weights * row))
        weights = np.stack([a @ b for a, b in zip(moves, transition.T @ filtered[-1], strict=True)])
        predicted.append(weights)
    later, smoothed = np.ones_like(weights), []
    for row, here in zip(chances[::-1], filtered[::-1], strict=True):
        smoothed.insert(0, here * later / np.sum(here * later))
        later = transition @ np.stack([a @ b for a, b in zip(later * row, moves, strict=True)])
        later /= later.max()
    return Exact(x, *map(np.array, (filtered, predicted, smoothed)), total)


def assert_near(result, exact, weights, tolerance):
    means, deviations = exact.moments(weights)
    np.testing.assert_allclose((result.mean[:, 0] - means) / deviations, 0, atol=tolerance)
    np.testing.assert_allclose(result.std[:, 0], deviations, rtol=2 * tolerance)


def drawn(chance, signals, rng):
    below = np.cumsum(chance(np.arange(300)[None, :], signals[:, None]), 1)
    return np.sum(below < rng.random((len(signals), 1)), 1, keepdims=True).astype(float)
