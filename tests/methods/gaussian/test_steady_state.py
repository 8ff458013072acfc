"""Large time-invariant models reuse a settled covariance; the EKF never does."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import jaxkf as kf
from tests.oracles import brute_force

rng = np.random.default_rng(0)
F, H = 0.6 * np.linalg.qr(rng.normal(size=(9, 9)))[0], rng.normal(size=(2, 9))
STEADY = solve_discrete_are(F.T, H.T, np.eye(9), np.eye(2))
YS = rng.normal(size=(150, 2))
YS[70, 1] = np.nan


def model(q=1.0, P0=STEADY, **changes):
    return kf.LinearModel(**dict(F=F, H=H, Q=q, R=1.0, m0=0.0, P0=P0) | changes)


def test_settles_again_after_a_gap_and_stays_exact():
    result = kf.filter(model(), YS)
    frozen = (result.cov[1:] == result.cov[:-1]).all((1, 2))
    assert frozen[60:69].all() and not frozen[69:80].any() and frozen[-5:].all()
    exact = brute_force(dict(F=F, H=H, Q=np.eye(9), R=np.eye(2), m0=np.zeros(9), P0=STEADY), YS)
    smoothed = kf.smooth(model(), YS)
    assert_allclose(result.log_likelihood, exact.log_likelihood, rtol=1e-12)
    assert_allclose(smoothed.mean, exact.mean, atol=1e-11)
    assert_allclose(smoothed.cov, exact.cov, atol=1e-11)


def test_gradient_of_a_batch_is_exact_from_a_prior_at_the_steady_state():
    batch = np.nan_to_num(np.stack([YS, YS[::-1]]))
    ours, plain = (
        jax.grad(lambda q, m=method: kf.filter(model(q), batch, m).log_likelihood.sum())(1.0)
        for method in (kf.Kalman(), kf.EKF())
    )
    assert_allclose(ours, plain, rtol=1e-11)


@pytest.mark.core
def test_an_impossible_observation_is_noticed_after_settling():
    twice, ys = model(H=H[[0, 0]], R=0.0), YS[:, [0, 0]]
    ys[140, 1] += 1
    with pytest.raises(kf.FilterError, match="step 140: the observation differs"):
        kf.filter(twice, ys)


def test_windows_of_a_fit_start_from_its_states():
    start = model(kf.learn.positive(30.0))
    with pytest.warns(kf.ConvergenceWarning):
        fitted = kf.fit(start, YS, window=50, iterations=3)
    assert float(fitted.model.Q) < 30
