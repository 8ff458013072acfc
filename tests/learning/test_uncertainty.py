import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf import learn

FLOWS = kf.problems.nile()[1]
LEVEL = kf.LinearModel(F=1.0, H=1.0, Q=learn.positive(1e3), R=learn.positive(1e4), diffuse=True)


@pytest.mark.parametrize("x64", [True, False])
def test_nile_errors_at_any_scale(x64):
    with jax.enable_x64(x64):
        model = kf.LinearModel(
            F=1.0, H=1.0, Q=learn.positive(1e3), R=learn.positive(1e4), diffuse=True
        )
        for scale in (1e-6, 1.0, 1e6):
            errors = kf.fit(model, FLOWS * scale).standard_errors
            assert_allclose([errors["R"], errors["Q"]], np.array([3146, 1280]) * scale**2, 2e-3)


def test_nile_summary_matches_statsmodels():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    fitted = kf.fit(LEVEL, FLOWS)
    peer = UnobservedComponents(FLOWS, "llevel", use_exact_diffuse=True).smooth(
        [float(fitted.model.R), float(fitted.model.Q)], cov_type="approx"
    )
    assert_allclose([fitted.log_likelihood, fitted.aic, fitted.bic], [peer.llf, peer.aic, peer.bic])
    assert_allclose(list(fitted.standard_errors.values()), peer.bse, rtol=1e-4)
    assert fitted.diagnostics.passed and fitted.diagnostics.count == 99 and not fitted.warnings
    assert "± 3146" in repr(fitted) and "AIC" in repr(fitted)
    plain = kf.fit(LEVEL, FLOWS, statistics=False)
    assert plain.standard_errors is plain.aic is plain.diagnostics is None


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.core("1e-06")
def test_errors_of_a_mean_and_a_covariance_match_the_closed_form(scale):
    rng = np.random.default_rng(0)
    ys = scale * (rng.normal(size=(200, 2)) @ [[1, 8.0], [0, 5]] + [30, -4])
    marked = dict(d=learn.free([0.0, 0.0]), R=learn.covariance(np.eye(2)))
    fitted = kf.fit(kf.LinearModel(F=0.0, Q=0.0, H=np.zeros((2, 1)), m0=0.0, P0=0.0, **marked), ys)
    R = np.cov(ys.T, bias=True)
    assert_allclose(fitted.standard_errors["d"], np.sqrt(np.diag(R) / 200), rtol=1e-3)
    wishart = np.sqrt((R**2 + np.outer(np.diag(R), np.diag(R))) / 200)
    assert_allclose(fitted.standard_errors["R"], wishart, rtol=1e-3)


@pytest.mark.parametrize("x64", [True, False])
def test_a_variance_of_zero_is_on_its_bound(x64):
    ys = np.random.default_rng(0).normal(size=100) + (-1.0) ** np.arange(100)
    with jax.enable_x64(x64), pytest.warns(kf.IdentifiabilityWarning, match="on a bound: Q\\."):
        fitted = kf.fit(LEVEL.replace(Q=learn.positive(1.0), R=learn.positive(1.0)), ys)
    assert np.isnan(fitted.standard_errors["Q"]) and len(fitted.warnings) == 1
    assert_allclose(fitted.standard_errors["R"], ys.var(ddof=1) * np.sqrt(2 / 99), rtol=2e-3)


@pytest.mark.parametrize("x64", [True, False])
def test_ridges_bounds_and_idle_values_are_told_apart(x64):
    """Only the sum of Q[0, 0] and R shows; Q[1, 1] does nothing, and Q[2, 2] stays at zero."""
    ys = 3 * np.random.default_rng(0).normal(size=100) + 5
    with jax.enable_x64(x64):
        model = kf.LinearModel(
            F=0.0, H=[1.0, 0, 0], m0=np.zeros(3), P0=1.0, predict_first=True,
            Q=learn.diagonal([1.0, 1.0, 0.0]), R=learn.positive(2.0), d=learn.bounded(0.0, -9, 9),
        )  # fmt: skip
        with pytest.warns(
            kf.IdentifiabilityWarning, match=r"identified: R, Q\[0, 0\], Q\[1, 1\]\."
        ):
            fitted = kf.fit(model, ys)
        assert_allclose(fitted.standard_errors["d"], ys.std() / 10, rtol=2e-3)
        assert_allclose(np.diag(fitted.standard_errors["Q"]), [np.inf, np.inf, 0])
        assert_allclose(fitted.aic, 2 * 4 - 2 * fitted.log_likelihood)
        with pytest.warns(kf.IdentifiabilityWarning) as caught:
            kf.fit(model.replace(d=learn.bounded(0.0, -1, 1)), ys)
    assert "on a bound: d." in str(caught[0].message)
