"""`density=kf.StudentT(dof)` on a model that is observed continuously."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf as kf

KEY = jax.random.key(0)
# The state moves far within an interval, so h of its last value is not the signal.
PLAIN = kf.SDEModel(
    drift=-1.0, diffusion=3.0, h=1.0, R=0.02, m0=0.0, P0=1.0, observed="continuous", dt=0.5
)
HEAVY = PLAIN.replace(density=kf.StudentT(3))


def test_the_noise_about_the_average_is_students_with_the_scale_r_over_dt():
    spans = np.tile([0.5, 0.1], 2000)
    options = dict(steps=len(spans), times=np.cumsum(spans), key=KEY)
    clean, heavy = kf.simulate(PLAIN.replace(R=0.0), **options), kf.simulate(HEAVY, **options)
    assert_allclose(heavy.states, clean.states, atol=1e-10)
    noise = np.ravel(heavy.observations - clean.observations) / np.sqrt(0.02 / spans)
    assert stats.kstest(noise, stats.t(3).cdf).pvalue > 0.01
    assert stats.kstest(noise, stats.norm.cdf).pvalue < 1e-4


def test_kalman_bucy_assumes_the_stated_noise():
    ys = kf.simulate(HEAVY, steps=20, key=KEY).observations
    named, plain = kf.forecast(HEAVY, ys, kf.KalmanBucy(), steps=2), kf.forecast(PLAIN, ys, steps=2)
    assert_allclose(named.mean, plain.mean)
    assert_allclose(named.interval(0.9), plain.interval(0.9))


def test_alpha_is_tuned_to_the_variance_that_the_tails_add():
    told = PLAIN.replace(diffusion=1.0, R=0.05, dt=0.05)
    method, truth = kf.KalmanBucy(kf.learn.positive(0.1)), told.replace(density=kf.StudentT(6))
    tuned = kf.tune(told, method, truth=truth, steps=100, key=KEY)
    assert_allclose(tuned.parameters["method.alpha"], 0.05 * (6 / 4 - 1), rtol=0.1)


@pytest.mark.parametrize("method", [None, kf.Laplace(), kf.ParticleFilter(10)])
def test_a_method_that_would_follow_the_density_refuses(method):
    with pytest.raises(ValueError, match=r'observed="continuous": name kf.KalmanBucy\(\)'):
        kf.filter(HEAVY, np.zeros(3), method)


@pytest.mark.parametrize(
    ("name", "density"),
    [
        ("density", kf.Poisson()),
        ("density", lambda x, step: x),
        ("process_density", kf.StudentT(3)),
    ],
)
def test_other_densities_are_refused(name, density):
    with pytest.raises(ValueError, match=f'observed="continuous" takes no `{name}`'):
        PLAIN.replace(**{name: density})


def test_a_relative_loss_says_that_it_has_nothing_to_divide_by():
    method = kf.KalmanBucy(kf.learn.positive(0.1))
    with pytest.raises(ValueError, match="a relative loss divides"):
        kf.tune(HEAVY, method, steps=5, loss="relative_mse", key=KEY)
