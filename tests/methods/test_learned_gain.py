import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import jaxkf as kf
from jaxkf import learn

KEY = jax.random.key(0)
F, H = np.array([[0.9, 0.2], [-0.2, 0.7]]), np.array([[1.0, 0.0], [1.0, 1.0]])
YS = np.random.default_rng(0).normal(size=(20, 2))
YS[3], YS[7, 0], YS[8, 1] = np.nan, np.nan, np.nan


def linear(unit=1.0):
    return kf.LinearModel(F=F, H=H, Q=unit**2, R=2 * unit**2, m0=[unit, 0.0], P0=unit**2)


def trained(model):
    """As if by training: a gain that depends on the network."""
    method = kf.LearnedGain(model, key=KEY, hidden=4)
    raw = method.to_gain.weights.raw
    new = jnp.asarray(np.random.default_rng(1).normal(size=raw.shape), raw.dtype)
    return eqx.tree_at(lambda m: m.to_gain.weights.raw, method, new)


def test_untrained_it_is_the_steady_kalman_filter():
    result = kf.filter(linear(), YS, kf.LearnedGain(linear(), key=KEY, hidden=4))
    P, x = solve_discrete_are(F.T, H.T, np.eye(2), 2 * np.eye(2)), np.array([1.0, 0.0])
    for y, mean, gain in zip(YS, result.mean, result.extras["gain"], strict=True):
        seen = ~np.isnan(y)
        K = P @ H[seen].T @ np.linalg.inv(H[seen] @ P @ H[seen].T + 2 * np.eye(seen.sum()))
        x = x + K @ (y - H @ x)[seen]
        assert_allclose(mean, x, atol=1e-9)
        assert_allclose(np.asarray(gain)[:, seen], K, atol=1e-9)
        x = F @ x
    assert result.cov is None and result.log_likelihood is None


def test_units_precision_gaps_and_the_tracker():
    method = trained(linear())
    result = kf.filter(linear(), YS, method)
    assert np.ptp(result.extras["gain"][10:], axis=0).min() > 1e-3
    assert not np.any(result.extras["gain"][3]) and not np.any(result.extras["gain"][7, :, 0])
    for unit in (1e-6, 1e6):
        scaled = kf.filter(linear(unit), YS * unit, trained(linear(unit)))
        assert_allclose(scaled.mean / unit, result.mean, atol=1e-9)
    single = kf.filter(linear(), YS.astype(np.float32), method).mean
    assert single.dtype == np.float32
    assert_allclose(single, result.mean, atol=1e-5)
    tracker = kf.Tracker(linear(), method)
    for y in YS[:9]:
        tracker = tracker.step(y)
    assert_allclose(tracker.mean, result.mean[8])


def test_it_learns_to_reject_outliers_which_no_linear_filter_can(float32):
    def draw(seed):
        data = kf.simulate(truth, steps=3000, key=jax.random.key(seed))
        rng = np.random.default_rng(seed)
        wild = 10 * rng.normal(size=(3000, 1)) * (rng.random((3000, 1)) < 0.1)
        return np.asarray(data.observations + wild, np.float32), data.states

    truth = kf.LinearModel(F=0.95, H=1.0, Q=0.1, R=0.1, m0=0.0, P0=1.0)
    (ys, states), (new_ys, new_states) = draw(0), draw(1)
    method = kf.LearnedGain(truth, key=KEY)
    fitted = kf.fit(truth, ys, method, states=states, window=20, batch_size=16, statistics=False)
    best_linear = kf.filter(truth.replace(R=10.1), new_ys).mean
    learned = kf.filter(truth, new_ys, fitted.method).mean
    assert np.mean((learned - new_states) ** 2) < 0.4 * np.mean((best_linear - new_states) ** 2)
    assert learn.values(fitted.method).to_gain.weights.dtype == np.float32


@pytest.mark.core
def test_what_it_refuses():
    method, driven = kf.LearnedGain(linear(), key=KEY, hidden=4), linear().replace(B=[1.0, 0.0])
    with pytest.raises(ValueError, match="built for 2 states and 2 observed"):
        kf.filter(linear().replace(H=[1.0, 0.0]), YS[:, 0], method)
    with pytest.raises(ValueError, match="needs a `key`"):
        kf.LearnedGain(linear())
    with pytest.raises(ValueError, match="diffuse"):
        kf.LearnedGain(linear().replace(diffuse=True), key=KEY)
    with pytest.raises(ValueError, match="give LearnedGain some `inputs`"):
        kf.LearnedGain(driven, key=KEY)
    assert_allclose(kf.LearnedGain(driven, key=KEY, inputs=np.ones(20)).cov, method.cov)
    with pytest.raises(ValueError, match="no likelihood"):
        kf.fit(linear(), YS, method)
