"""Particles over the modes, against the enumeration of every history in NumPy."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf as kf

KEY = jax.random.key(0)
MODES = [(0.9, 0.01, 1.0), (1.0, 10.0, 0.5), (-0.5, 1.0, 3.0)]  # F, Q, R
MOVES, FIRST = np.array([[0.8, 0.2, 0], [0.3, 0.6, 0.1], [0.3, 0.3, 0.4]]), [0.5, 0.2, 0.3]


def switching(scale=1.0, **options):
    modes = [{"F": F, "Q": scale * Q, "R": R} for F, Q, R in MODES]
    base = kf.LinearModel(F=1.0, Q=1.0, H=1.0, R=1.0, **options or {"m0": 0.0, "P0": 2.0})
    return kf.Switching(base, modes, MOVES, probabilities=FIRST)


def enumerated(ys, scale=1.0):
    """The log-likelihood, and at the last step the mean, variance and modes' probabilities."""
    rows = []
    for history in itertools.product(range(3), repeat=len(ys)):
        mean, variance, weight = 0.0, 2.0, FIRST[history[0]]
        for k, (mode, y) in enumerate(zip(history, ys, strict=True)):
            F, Q, R = MODES[mode]
            if k:
                mean, variance = F * mean, F * F * variance + scale * Q
                weight *= MOVES[history[k - 1], mode]
            if y == y:
                spread = variance + R
                weight *= np.exp(-((y - mean) ** 2) / spread / 2) / np.sqrt(2 * np.pi * spread)
                mean, variance = mean + variance / spread * (y - mean), variance * R / spread
        rows.append((weight, mean, variance, history[-1]))
    weights, means, variances, last = np.transpose(rows)
    shares = weights / weights.sum()
    variance = shares @ (variances + means**2) - (shares @ means) ** 2
    return np.log(weights.sum()), shares @ means, variance, np.bincount(last.astype(int), shares)


def data(seed, steps):
    ys = 3 * np.random.default_rng(seed).normal(size=steps)
    ys[2] = np.nan
    return ys


@pytest.mark.core(0)
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_it_is_exact_while_every_history_has_a_particle(seed):
    found = kf.filter(switching(), ys := data(seed, 5), kf.RaoBlackwell(81), key=KEY)
    last = found.mean[-1, 0], found.cov[-1, 0, 0], found.extras["probabilities"][-1]
    for ours, exact in zip((found.log_likelihood, *last), enumerated(ys), strict=True):
        assert_allclose(ours, exact, rtol=1e-9)
    extras = jax.tree.map(lambda rows: rows[-1], found.extras)
    assert_allclose(extras["probabilities"] @ extras["mode_means"], found.mean[-1])


@pytest.mark.parametrize("seed", [0, 1])
def test_a_few_particles_are_unbiased_in_float32(seed, float32):
    ys = data(seed, 8)
    copies = np.broadcast_to(ys[:, None], (2000, 8, 1))
    found, exact = kf.filter(switching(), copies, kf.RaoBlackwell(3), key=KEY), enumerated(ys)
    ratios = np.exp(np.asarray(found.log_likelihood, float) - exact[0])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1
    assert_allclose(np.average(found.mean[:, -1, 0], weights=ratios), exact[1], atol=0.03)


@pytest.mark.parametrize("particles", [729, 50])
def test_the_gradient(particles):
    """With too few particles for every history, it is right in the mean over keys."""
    ys, method = data(3, 7), kf.RaoBlackwell(particles)
    slope = jax.grad(lambda s, key: kf.filter(switching(s), ys, method, key=key).log_likelihood)
    found = jax.vmap(slope, (None, 0))(1.0, jax.random.split(KEY, 100))
    exact = (enumerated(ys, 1 + 1e-5)[0] - enumerated(ys, 1 - 1e-5)[0]) / 2e-5
    assert found.std() < 0.2
    assert_allclose(found.mean(), exact, atol=1e-6 + 4 * found.std() / 10)


def test_one_kind_of_mode_gives_the_kalman_smoother_from_a_diffuse_start():
    level = kf.LinearModel(F=1.0, Q=0.5, H=1.0, R=1.0, diffuse=True)
    model, ys, method = kf.Switching(level, [{}, {}]), data(0, 9), kf.RaoBlackwell(4)
    found, exact = kf.smooth(model, ys, method, key=KEY), kf.smooth(level, ys)
    assert_allclose(found.mean, exact.mean, rtol=1e-8)
    assert_allclose(found.cov, exact.cov, rtol=1e-8)
    ahead = kf.forecast(model, ys, method, steps=3, key=KEY)
    assert_allclose(ahead.interval(), kf.forecast(level, ys, steps=3).interval(), rtol=1e-5)


def test_it_needs_modes():
    with pytest.raises(ValueError, match=r"kf\.Switching"):
        kf.filter(kf.problems.ranging(), np.ones((3, 2)), kf.RaoBlackwell(), key=KEY)
