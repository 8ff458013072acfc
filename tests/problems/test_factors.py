"""The dynamic factor model against statsmodels' DynamicFactorMQ."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxkf as kf
from experiments.studies.factors import simulated

factors = kf.problems.factors


def test_it_reaches_the_likelihood_of_statsmodels_and_is_saved_with_its_names(tmp_path):
    for seed in range(2):
        months = pd.period_range("2000-01", periods=100, freq="M")
        ys = pd.DataFrame(simulated(seed, 2, 2, 100, series=7), months, list("abcdefg"))
        fitted = kf.fit(factors(7, 2, order=2), ys, statistics=False)
        F, H, R, d = (fitted.parameters[name] for name in "FHRd")
        options = dict(factor_multiplicities=2, factor_orders=2, idiosyncratic_ar1=False)
        peer = sm.tsa.DynamicFactorMQ(ys - d, standardize=False, **options)
        ours = np.concatenate([H[:, :2].ravel(), F[:2].ravel(), [1, 0, 1], np.diagonal(R)])
        assert -fitted.loss == pytest.approx(peer.loglike(ours), abs=1e-6)
        assert -fitted.loss > peer.loglike(peer.fit(disp=False).params)
    kf.save(tmp_path / "fit.npz", fitted)
    ahead = kf.forecast(kf.load(tmp_path / "fit.npz").model, ys, steps=2).to_frame()
    theirs = peer.filter(ours).get_forecast(2)
    pd.testing.assert_frame_equal(ahead[list(ys)], theirs.predicted_mean + d)
    assert list(ahead)[14::2] == ["factor1", "factor2", "factor1_lag1", "factor2_lag1"]


def test_the_start_from_a_batch_with_gaps_is_near_the_truth():
    rng = np.random.default_rng(0)
    F, H = np.array([[0.7, 0.2], [-0.1, 0.4]]), np.tril(rng.normal(size=(60, 2)))
    H[[0, 1], [0, 1]], path = 2, rng.normal(size=(8, 300, 2))
    for k in range(1, 300):
        path[:, k] += path[:, k - 1] @ F.T
    units = 10 ** rng.uniform(-3, 3, 60)
    ys = (path @ H.T + 5 + 0.5 * rng.normal(size=(8, 300, 60))) * units
    ys[rng.random(ys.shape) < 0.1] = np.nan
    model = factors(ys, 2)
    start = kf.learn.values(model)
    assert_allclose(start.F, F, atol=0.07)
    assert_allclose(start.H / units[:, None], H, atol=0.2)
    assert_allclose(np.diagonal(start.R) / units**2, 0.25, rtol=0.3)
    assert eqx.tree_equal(factors(60, 2).first_guess(ys, None), model)
    assert model.first_guess(2 * ys, None) is model
    assert factors(60, 2).replace(d=0.0).first_guess(ys, None).d == 0


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.core("False-0")
def test_series_that_are_never_read_together_or_twice_running(seed, x64):
    rng = np.random.default_rng(seed)
    path, rows = rng.normal(size=300), np.arange(300)[:, None]
    for k in range(1, 300):
        path[k] += 0.9 * path[k - 1]
    loadings = rng.uniform(0.5, 2, (8, 1))
    whole = path[:, None] * loadings.T + rng.normal(size=(300, 8))
    with jax.enable_x64(x64):
        truth = factors(8, 1).replace(F=kf.learn.free(0.9), H=kf.learn.free(loadings))
        saddle = truth.replace(F=kf.learn.free(0.0), H=kf.learn.free(np.tri(8, 1, -4)))
        for is_read in (rows % 2 == np.arange(8) // 4, rows % 3 == 0):
            ys = np.where(is_read, whole, np.nan)
            best = kf.fit(truth, ys, statistics=False)
            assert best.loss < -kf.filter(truth, ys).log_likelihood
            for start in (factors(8, 1), saddle):
                fitted = kf.fit(start, ys, statistics=False)
                assert fitted.converged and fitted.loss == pytest.approx(best.loss, abs=0.01)


NOISE = np.random.default_rng(0).normal(size=(20, 3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3, 3), "fewer than the 3 series"),
        ((3, 1, 0), "`order` must be at least 1"),
        ((NOISE[0], 1), "number of series, or their values"),
        ((pd.DataFrame(NOISE * [1, np.nan, 1], columns=list("abc")), 1), "column 'b'"),
        ((NOISE[:, [0, 0, 0]], 2), "too few independent columns"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        factors(*arguments)
