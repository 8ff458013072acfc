import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxkf as kf
from tests.methods.quick import filtered, smoothed
from tests.oracles import brute_force, brute_force_filter

ARGUMENTS = dict(
    F=np.array([[0.9, 0.3], [0.0, 0.8]]),
    Q=np.diag([0.1, 0.2]),
    H=np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]),
    R=np.array([[0.5, 0.1, 0.0], [0.1, 0.4, 0.1], [0.0, 0.1, 0.3]]),
    m0=np.zeros(2),
    P0=np.eye(2),
)
MODEL = kf.LinearModel(**ARGUMENTS)
S = ARGUMENTS["H"] @ ARGUMENTS["H"].T + ARGUMENTS["R"]


def quiet(steps=8):
    ys = 0.5 * np.random.default_rng(0).normal(size=(steps, 3))
    ys[1, 1] = np.nan
    return ys


@pytest.mark.parametrize(
    ("inner", "groups", "lost"),
    [(kf.Kalman(sqrt=True), (0, 0, 7), [0, 1]), (kf.EKF(iterations=2), "each", [0])],
)
def test_what_the_gate_rejects_is_treated_as_missing(inner, groups, lost):
    ys, clean, method = quiet(), quiet(), kf.Robust(inner, gate=0.999, groups=groups)
    ys[4, 0], clean[4, lost] = 30.0, np.nan
    result, both = filtered(MODEL, ys, method), smoothed(MODEL, ys, method)
    assert_array_equal(result.extras["rejected"], np.isnan(clean) & ~np.isnan(ys))
    assert_array_equal(result.extras["weight"], ~np.isnan(clean))
    assert result.innovation[4, 0] > 25
    assert_allclose(result.mean, brute_force_filter(ARGUMENTS, clean)[0], atol=1e-10)
    assert_allclose(both.mean, brute_force(ARGUMENTS, clean).mean, atol=1e-10)
    assert_allclose(both.cov, brute_force(ARGUMENTS, clean).cov, atol=1e-10)
    exact = brute_force(ARGUMENTS, quiet()).log_likelihood
    assert_allclose(filtered(MODEL, quiet(), method).log_likelihood, exact)


def test_the_gate_passes_its_share_of_good_observations_whatever_is_missing():
    rng = np.random.default_rng(0)
    ys = rng.multivariate_normal(np.zeros(3), S, size=(3, 10_000, 1))
    ys[1, ..., 0] = ys[2, ..., 1:] = np.nan
    for batch in ys:
        rejected = filtered(MODEL, batch, kf.Robust(gate=0.9)).extras["rejected"]
        assert np.any(rejected, -1).mean() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("dof", [0.5, 4.0, 34.0, 36.0, 1e4])
def test_the_likelihood_is_students(dof):
    for y in np.array([[1.0, -2.0, 9.0], [3.0, np.nan, 1.0], [np.nan, np.nan, 40.0]]):
        seen = ~np.isnan(y)
        scale = S[np.ix_(seen, seen)]
        result = filtered(MODEL, y[None], kf.Robust(dof=np.asarray(dof)))
        expected = stats.multivariate_t(np.zeros(seen.sum()), scale, dof).logpdf(y[seen])
        assert_allclose(result.log_likelihood, expected, rtol=1e-10)
        white = np.linalg.solve(scale, y[seen])
        assert_allclose(result.extras["distance"][0, seen], y[seen] @ white)
        weight = result.extras["weight"][0, 2]
        assert_allclose(result.mean[0], weight * ARGUMENTS["H"][seen].T @ white)
    assert weight == pytest.approx((dof + 1) / (dof + 1600 / S[2, 2]), rel=1e-4)


def test_many_degrees_of_freedom_give_the_kalman_filter():
    result = smoothed(MODEL, quiet(), kf.Robust(dof=1e12, groups="each"))
    exact = brute_force(ARGUMENTS, quiet())
    assert_allclose(result.mean, exact.mean, atol=1e-9)
    assert_allclose(result.cov, exact.cov, atol=1e-9)
    assert_allclose(result.log_likelihood, exact.log_likelihood, rtol=1e-9)


def test_the_gated_likelihood_is_nearly_a_density():
    level = kf.LinearModel(F=1.0, Q=1.0, H=1.0, R=1.0, m0=0.0, P0=1.0)
    grid = np.sinh(np.linspace(-12, 12, 10_001))
    density = np.exp(filtered(level, grid[:, None, None], kf.Robust(gate=0.999)).log_likelihood)
    assert 1 < integrate.trapezoid(density, grid) < 1.02


def test_an_instruments_overflow_code_does_no_harm_in_float32():
    ys, clean = quiet().astype(np.float32), quiet().astype(np.float32)
    ys[4, 0], clean[4, 0] = 9.9e37, np.nan
    results = [smoothed(MODEL, data, kf.Robust(groups="each")) for data in (ys, clean)]
    assert results[0].status == 0
    assert_allclose(results[0].mean, results[1].mean, atol=1e-6)


def test_a_diffuse_start_trusts_the_observations_that_resolve_it():
    level = kf.LinearModel(F=1.0, Q=0.1, H=1.0, R=1.0, diffuse=True)
    ys = np.array([1e9, 1e9 + 1, 0.0, 1e9])
    result = filtered(level, ys, kf.Robust(kf.Kalman(), gate=0.99))
    assert_array_equal(result.extras["rejected"][:, 0], [False, False, True, False])
    assert_allclose(result.mean, filtered(level, np.where(ys, ys, np.nan), kf.Kalman()).mean)


def test_a_settled_sensor_is_judged_while_another_resolves_its_state():
    model = kf.LinearModel(F=np.eye(2), Q=0.1, H=np.eye(2), R=1.0, diffuse=True)
    ys = np.array([[0.0, np.nan], [0.5, np.nan], [1000.0, 7.0], [0.2, 7.5]])
    result = filtered(model, ys, kf.Robust(kf.Kalman(), gate=0.99, groups="each"))
    assert_array_equal(result.extras["rejected"], ys == 1000)
    assert_allclose(
        result.mean, filtered(model, np.where(ys == 1000, np.nan, ys), kf.Kalman()).mean
    )


def test_fit_learns_the_tails_and_the_noise():
    ys = 2 * np.random.default_rng(0).standard_t(3, size=3000)
    model = kf.LinearModel(F=0.0, Q=0.0, H=1.0, R=kf.learn.positive(1.0), m0=0.0, P0=0.0)
    found = kf.fit(model, ys, kf.Robust(dof=kf.learn.positive(10.0))).parameters
    dof, _, scale = stats.t.fit(ys, floc=0)
    assert_allclose([found["method.dof"], found["R"]], [dof, scale**2], rtol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(gate=9.21), "`gate` must be a probability"),
        (dict(gate=kf.learn.bounded(0.9, 0, 1)), "`gate` has no gradient"),
        (dict(dof=0), "`dof` must be above zero"),
        (dict(groups="all"), '`groups` must be "each"'),
        (dict(groups=[0, 1]), "a label for each of the 3 components"),
        (dict(method=kf.ParticleFilter(10)), "carries one Gaussian"),
        (dict(method=kf.Robust()), "already Robust"),
    ],
)
@pytest.mark.core
def test_bad_settings_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kf.filter(MODEL, quiet(), kf.Robust(**arguments))
