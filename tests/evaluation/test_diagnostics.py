import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf as kf
from jaxkf.evaluation.diagnostics import _chi_squared_tails, whitened
from tests.oracles import random_covariance

MODEL = kf.LinearModel(F=0.9, H=[[1.0], [2.0]], Q=1.0, R=[[1, 0.5], [0.5, 2]], m0=0.0, P0=1.0)


def filtered(innovation, cov):
    return kf.Filtered(None, None, 0, -1, None, None, innovation, cov, {})


@pytest.fixture(scope="module")
def ys():
    ys = np.array(kf.simulate(MODEL, steps=300, runs=300, key=jax.random.key(0)).observations)
    ys[np.random.default_rng(0).random(ys.shape) < 0.3] = np.nan
    return ys


def test_standardising_is_a_cholesky_solve_on_the_seen_components():
    rng = np.random.default_rng(0)
    cov = np.array([random_covariance(rng, 4) for _ in range(30)])
    innovation = np.where(rng.random((30, 4)) < 0.3, np.nan, rng.normal(size=(30, 4)))
    for z, r, S in zip(whitened(innovation, cov)[0], innovation, cov, strict=True):
        seen = ~np.isnan(r)
        assert_allclose(z[seen], np.linalg.solve(np.linalg.cholesky(S[seen][:, seen]), r[seen]))
        assert np.isnan(z[~seen]).all()
    cov = np.array([[[np.inf, 0], [0, 1]], [[4, 4], [4, 4.0]]])
    assert_allclose(whitened(np.ones((2, 2)), cov)[0], [[np.nan, np.nan], [0.5, np.nan]])


@pytest.mark.core
def test_p_values_match_statsmodels_and_scipy():
    from statsmodels.stats.diagnostic import acorr_ljungbox

    z = np.random.default_rng(1).normal(size=200)
    z -= z.mean()
    found = kf.diagnose(filtered(3 * z[:, None], np.full((200, 1, 1), 9.0)), lags=7)
    assert_allclose(found.whiteness_p_value, acorr_ljungbox(z, [7]).lb_pvalue)
    assert_allclose(found.normality_p_value, stats.jarque_bera(z).pvalue)
    assert_allclose(found.nis, np.mean(z**2))
    assert_allclose(found.nis_p_value, 2 * stats.chi2.cdf(z @ z, 200))


def test_p_values_are_uniform_under_the_right_model(ys):
    result = kf.filter(MODEL, ys)
    each = map(filtered, np.asarray(result.innovation), np.asarray(result.innovation_cov))
    p_values = np.array([[d.nis_p_value, *d.whiteness_p_value] for d in map(kf.diagnose, each)])
    for column in p_values.T:
        assert stats.kstest(column, "uniform").pvalue > 0.01
    assert kf.diagnose(result).passed and kf.diagnose(result).count == np.sum(~np.isnan(ys))


def test_each_fault_is_named(ys):
    spiked = ys.copy()
    spiked[:, 100] += 20
    for model, data, words in (
        (MODEL.replace(Q=0.5, R=MODEL.R / 2), ys, "overconfident"),
        (MODEL.replace(Q=2.0, R=MODEL.R * 2), ys, "too cautious"),
        (MODEL.replace(F=0.5), ys, "correlated"),
        (MODEL, spiked, "outliers"),
    ):
        found = kf.diagnose(kf.filter(model, data))
        assert not found.passed and words in repr(found)


def test_too_little_and_the_wrong_thing():
    result = filtered(np.full((3, 1), np.nan), np.ones((3, 1, 1)))
    assert not kf.diagnose(result).passed and "too few values" in repr(kf.diagnose(result))
    with pytest.raises(ValueError, match="no innovation covariance"):
        kf.diagnose(dataclasses.replace(result, innovation_cov=None))
    with pytest.raises(TypeError, match="must come from kf.filter"):
        kf.diagnose(np.ones(3))


def test_both_chi_squared_tails_match_scipy():
    for degrees in (1, 2, 3, 10, 99, 1000, 10**6 + 1):
        for value in (0, *degrees * np.exp(np.array([-9, -1, 0, 1, 4]) / np.sqrt(2 * degrees))):
            exact = stats.chi2.cdf(value, degrees), stats.chi2.sf(value, degrees)
            assert_allclose(_chi_squared_tails(degrees, value), exact, rtol=1e-7)


def test_a_result_without_its_innovations_is_refused(ys):
    with pytest.raises(ValueError, match='`outputs`, add "innovation"'):
        kf.diagnose(kf.filter(MODEL, ys[0], outputs=("mean", "innovation")))
