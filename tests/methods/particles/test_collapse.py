"""A cloud that has collapsed is right or fails, and one that recovers goes on."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.methods.quick import filtered, smoothed

pytestmark = pytest.mark.usefixtures("float32")

KEY, RUNS, STEPS = jax.random.key(0), 8, 100
MOVING, LEVEL = [[1, 1], [0, 1]], [[1, 0], [0, 0.5]]
LINE = 5 + 2 * np.arange(STEPS, dtype=np.float32)


def model_of(F, Q, R, P0, H=(1, 0)):
    arrays = dict(F=F, Q=np.diag(Q), H=[H], R=[[R]], m0=[0, 0], P0=np.diag(P0))
    return kf.LinearModel(**{name: np.float32(value) for name, value in arrays.items()})


def observations(model, start=(5, 2)):
    rng, x, ys = np.random.default_rng(0), np.tile(start, (RUNS, 1)), []
    F, Q, H, R = map(np.asarray, (model.F, model.Q, model.H, model.R))
    for _ in range(STEPS):
        ys.append(x @ H.T + rng.normal(size=(RUNS, 1)) @ np.sqrt(R))
        x = x @ F.T + rng.normal(size=(RUNS, 2)) @ np.sqrt(Q)
    return np.float32(ys).swapaxes(0, 1)


WIDE = (MOVING, [0, 1e-4], 0.25, [1e6, 1e6])
LOST = {
    "wide prior": WIDE,
    "less wide": (MOVING, [0, 1e-4], 0.25, [1e4, 1e4]),
    "prior far from the data": (MOVING, [0, 1e-4], 0.25, [0.1, 0.1]),
    "constant": (LEVEL, [0, 1], 0.25, [1e6, 1]),
    "nearly constant": (LEVEL, [1e-8, 1], 0.25, [1e6, 1]),
    "the same in small units": (LEVEL, [1e-20, 1], 0.25e-12, [1e-6, 1]),
    "sharp sensor": (LEVEL, [1, 1], 1e-8, [25, 1]),
}


@pytest.mark.parametrize("name", LOST)
@pytest.mark.core
def test_a_lost_cloud_fails_under_jit(name):
    model = model_of(*LOST[name])
    ys = observations(model, (5e-6, 2) if "units" in name else (5, 2))
    result = filtered(model, ys, kf.ParticleFilter(1000), KEY)
    assert np.all(result.status == kf.Status.COLLAPSED) and result.failed_step.max() < 40


def test_the_smoother_and_a_tracker_name_the_cause():
    model, method = model_of(*WIDE), kf.ParticleFilter(1000)
    with pytest.raises(kf.FilterError, match="particles have collapsed"):
        kf.smooth(model, LINE[:12], method, key=KEY)
    tracker = kf.Tracker(model, method, key=KEY)
    with pytest.raises(kf.FilterError, match="particles have collapsed"):
        for y in LINE[:12]:
            tracker = tracker.step(y)


@pytest.mark.parametrize(("particles", "Q"), [(20, [1, 1]), (1000, [1, 1]), (1000, [1, 0])])
def test_outliers_and_few_particles_do_not_fail_a_run(particles, Q):
    model = model_of(LEVEL, Q, 1, [25, 1])
    ys = observations(model)
    ys[:, [30, 31, 32, 40, 45, 70], 0] += [1e3, 50, 50, -50, 50, 1e4]
    result = filtered(model, ys, kf.ParticleFilter(particles), KEY)
    assert not result.status.any() and result.extras["ess"].min() < 1.01
    exact = filtered(model, ys, kf.Kalman(), None)
    assert np.abs(result.mean - exact.mean)[:, -5:, 0].mean() < 2 / np.sqrt(particles)


@pytest.mark.parametrize("verb", [filtered, smoothed])
def test_a_row_that_rests_on_one_particle_is_not_overconfident(verb):
    model = model_of(LEVEL, [1, 1], 0.25, [1e6, 1])
    ys = observations(model)
    result, exact = (
        verb(model, ys, kf.ParticleFilter(1000), KEY),
        verb(model, ys, kf.Kalman(), None),
    )
    assert not result.status.any()
    assert np.median((np.abs(result.mean - exact.mean) / result.std)[:, 0, 0]) < 2
    assert np.min(result.std[:, 0, 0]) > 0.01


def test_a_tracker_that_the_first_release_saved_goes_on():
    """The file holds this tracker after LINE[:2]."""
    model, method = model_of(LEVEL, [1, 1], 1, [25, 1]), kf.ParticleFilter(20)
    like = kf.Tracker(model, method, lag=1, key=KEY).step(LINE[0]).step(LINE[1])
    old = kf.load(Path(__file__).with_name("tracker_1.npz"), like=like)
    assert_allclose(old.step(LINE[2]).mean, like.step(LINE[2]).mean, rtol=1e-4)


@pytest.mark.parametrize("deterministic", [False, True])
def test_an_ensemble_is_right_from_a_wide_prior(deterministic):
    model = model_of(*WIDE)
    result = filtered(model, LINE, kf.EnsembleKF(1000, deterministic=deterministic), KEY)
    exact = kf.filter(model, LINE)
    assert result.status == 0
    assert np.max(np.abs(result.mean - exact.mean) / exact.std) < 0.3
    assert_allclose(result.std, exact.std, rtol=0.15)
