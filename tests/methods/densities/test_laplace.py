"""The Laplace filter against Kalman's, a filter on a grid, and a general optimiser."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, special, stats

import jaxkf as kf
from tests.methods.densities.grid import DENSITIES, assert_near, drawn, on_a_grid
from tests.methods.quick import QUICKLY
from tests.oracles import brute_force, brute_force_filter, finite_differences

H, VARIANCES = np.array([[1.0, 0.0], [0.5, 1.0]]), np.array([0.8, 0.3])
LINEAR = dict(
    F=np.array([[0.9, 0.3], [-0.1, 0.7]]),
    Q=np.array([[0.4, 0.1], [0.1, 0.3]]),
    H=H,
    R=np.diag(VARIANCES),
    m0=np.array([0.5, -0.5]),
    P0=np.eye(2),
)
YS = np.random.default_rng(0).normal(size=(8, 2))
YS[2] = YS[5, 0] = np.nan
POISSON = kf.Laplace(kf.Poisson())


def gaussian(y, x, step):
    return jax.scipy.stats.norm.logpdf(y, H @ x, np.sqrt(VARIANCES))


def test_a_gaussian_density_gives_the_kalman_filter_and_smoother():
    singular = np.outer([0.3, 0.6], [0.3, 0.6])
    for changes in ({}, {"Q": singular, "P0": 0 * singular}, {"Q": 0 * singular, "P0": singular}):
        arguments = LINEAR | changes
        model, exact = kf.LinearModel(**arguments), brute_force(arguments, YS)
        for method in (kf.Laplace(gaussian), kf.Laplace(gaussian, iterations=1)):
            result = kf.filter(model, YS, method)
            assert_allclose(result.log_likelihood, exact.log_likelihood)
            for found, expected in zip(
                (result.mean, result.cov), brute_force_filter(arguments, YS), strict=True
            ):
                assert_allclose(found, expected, atol=1e-12)
        smoothed = kf.smooth(model, YS, kf.Laplace(gaussian))
        assert_allclose(smoothed.mean, exact.mean, atol=1e-9)
        assert_allclose(smoothed.cov, exact.cov, atol=1e-9)


@pytest.mark.core
def test_the_gradient_is_kalmans_also_where_the_covariances_are_zero():
    def summary(size, method):
        model = kf.LinearModel(**LINEAR | {"Q": size * LINEAR["Q"], "P0": size * np.eye(2)})
        result = kf.filter(model, YS, method)
        return result.log_likelihood + result.mean.sum() + result.cov.sum()

    slopes = [
        jax.jit(jax.grad(lambda size, method=method: summary(size, method)))
        for method in (kf.Laplace(gaussian), kf.Kalman())
    ]
    for size in (0.0, 1.0):
        assert_allclose(slopes[0](size), slopes[1](size), rtol=1e-9)


def scalar(level, **changes):
    return kf.LinearModel(**dict(F=0.9, Q=0.05, H=1.0, d=level, R=0.0, m0=0.0, P0=0.3) | changes)


@pytest.mark.parametrize("name", DENSITIES)
def test_ready_densities_against_a_grid(name):
    (density, chance, _), level = DENSITIES[name], 0.5 if name == "Bernoulli" else 2.0
    model, x = scalar(level), np.linspace(-4, 4, 321)
    for seed in range(3):
        ys = drawn(
            chance, level + 0.5 * np.sin(np.arange(40) / 4 + seed), np.random.default_rng(seed)
        )
        ys[10:13] = np.nan
        exact = on_a_grid(x, chance(ys, level + x), 0.9, 0.05, stats.norm.pdf(x, 0, 0.3**0.5))
        for verb, weights, tolerance in (
            (kf.filter, exact.filtered, 0.05),
            (kf.smooth, exact.smoothed, 0.12),
        ):
            result = verb(model, ys, kf.Laplace(density))
            assert_near(result, exact, weights, tolerance)
            assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.1)


def test_a_curved_signal_against_a_grid():
    """Three cells fire, each near its own place."""

    def fields(x, step=None):
        return 0.5 - (x - np.array([-1.0, 0.0, 1.0])) ** 2 / 0.8

    model = kf.Model(f=lambda x, _: 0.9 * x, h=fields, Q=0.05, R=0.0, m0=0.0, P0=0.3)
    x = np.linspace(-4, 4, 321)
    for seed in range(3):
        ys = np.array(
            kf.simulate(
                model, steps=100, key=jax.random.key(seed), density=kf.Poisson()
            ).observations
        )
        chances = stats.poisson.pmf(ys[:, None], np.exp(fields(x[:, None]))).prod(2)
        exact = on_a_grid(x, chances, 0.9, 0.05, stats.norm.pdf(x, 0, 0.3**0.5))
        result, (means, deviations) = kf.filter(model, ys, POISSON), exact.moments(exact.filtered)
        assert np.sqrt(np.mean(((result.mean[:, 0] - means) / deviations) ** 2)) < 0.1
        assert_allclose(np.mean(result.std[:, 0] / deviations), 1, atol=0.02)
        assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.core("float64")
def test_the_update_is_found_however_far_the_count_is_from_the_prior(dtype):
    for count, prior in itertools.product((0, 1, 30, 1e4, 1e7), (1e-4, 1.0, 1e4)):

        def moments(log_rate, count=count, prior=prior):
            return prior * (count - np.exp(log_rate)), 1 / (np.exp(log_rate) + 1 / prior)

        # Under jit there is no second run in float64.
        result = jitted(scalar(0.0, P0=prior), np.array([[count]], dtype))
        log_rate = optimize.brentq(lambda t: np.dot(moments(t), [1, 0.5]) - t, -50, 50)
        variance, tolerance = moments(log_rate)[1], 1e-6 if dtype == np.float64 else 1e-2
        assert result.status == 0
        assert_allclose(result.mean, log_rate - variance / 2, atol=tolerance * variance**0.5)
        assert_allclose(result.std, variance**0.5, rtol=tolerance)
        if count:
            x = log_rate + variance**0.5 * np.linspace(-15, 15, 2001)
            logs = stats.poisson.logpmf(count, np.exp(x)) + stats.norm.logpdf(x, 0, prior**0.5)
            expected = special.logsumexp(logs) + np.log(x[1] - x[0])
            assert_allclose(result.log_likelihood, expected, 1e-4, 0.02)


@jax.jit
def jitted(model, ys):
    return kf.filter(model, ys, POISSON)


def test_under_jit_a_value_that_is_no_count_fails_the_run():
    for wrong in (-1.0, 0.5):
        assert jitted(scalar(0.0), np.array([[wrong]])).status == kf.Status.IMPOSSIBLE_OBSERVATION


@pytest.mark.usefixtures("unoptimized")
def test_lost_digits_are_found_again_or_reported():
    model = kf.LinearModel(F=1.0, Q=0.0, H=[[1.0, 1.0]], R=0.0, m0=[0.0, 0.0], P0=100.0)
    ys = np.full((3, 1), 1e6, np.float32)
    assert jitted(model, ys).status == kf.Status.PRECISION_LOST
    assert_allclose(kf.filter(model, ys, POISSON).cov[-1], [[50, -50], [-50, 50]], rtol=1e-5)


def student(y, x, step):
    return jax.scipy.stats.t.logpdf(y, 3, x, step.params)


def test_a_density_that_is_not_log_concave_is_climbed_to_a_peak():
    model = kf.LinearModel(F=1.0, Q=0.0, H=1.0, R=0.0, m0=0.0, P0=1.0, params=0.3)
    for y in (0.2, 1.5, 3.0, 5.0, 50.0):
        result = kf.filter(model, [y], kf.Laplace(student))
        peak = float(result.mean[0, 0])
        x = peak + np.array([-1e-4, 0, 1e-4])
        heights = stats.t.logpdf(y, 3, x, 0.3) - x**2 / 2
        assert heights.argmax() == 1
        assert_allclose(result.cov, -1e-8 / np.diff(heights, 2)[0], rtol=1e-4)


def two_peaks(y, x, step):
    return -((y - x**2) ** 2)


def kinked(y, x, step):
    return -10 * jnp.abs(y - x)


@pytest.mark.parametrize("density", [two_peaks, kinked])
def test_a_posterior_without_a_smooth_peak_fails_aloud(density):
    with pytest.raises(kf.FilterError, match="no smooth peak"):
        kf.filter(scalar(0.0), [2.0], kf.Laplace(density))


COUNTS = np.array([[0, 3], [7, np.nan], [np.nan, np.nan], [1, 40], [0, 0]])


def log_likelihood(values, iterations=None):
    model = kf.LinearModel(
        F=values[0], Q=values[1], H=jnp.array([[1.0], [values[2]]]), R=0.0, m0=0.0, P0=1.0
    )
    method = kf.Laplace(kf.NegativeBinomial(values[3]), iterations)
    return kf.filter(model, COUNTS, method).log_likelihood


@pytest.mark.parametrize("iterations", [None, 2])
def test_gradients_equal_finite_differences(iterations):
    point = np.array([0.8, 0.4, 1.5, 0.2])
    both = jax.jit(jax.value_and_grad(lambda values: log_likelihood(values, iterations)), **QUICKLY)
    expected = finite_differences(lambda values: both(values)[0], point)
    assert_allclose(both(point)[1], expected, rtol=1e-6)


def test_fit_equals_a_poisson_regression_when_the_state_is_known():
    """With no noise in the state the likelihood is exact, and so are the standard errors."""
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    inputs = np.column_stack([np.ones(100), rng.normal(size=100)])
    ys = rng.poisson(np.exp(inputs @ [1.0, 0.5]))
    model = kf.LinearModel(
        F=0.0, Q=0.0, H=1.0, D=kf.learn.free([[0.0, 0.0]]), R=0.0, m0=0.0, P0=0.0
    )
    fitted = kf.fit(model, ys, POISSON, inputs=inputs)
    peer = sm.GLM(ys, inputs, family=sm.families.Poisson()).fit()
    assert_allclose(fitted.parameters["D"][0], peer.params, atol=1e-4)
    assert_allclose(fitted.standard_errors["D"][0], peer.bse, rtol=1e-3)
    assert fitted.log_likelihood == pytest.approx(peer.llf)


def test_fit_recovers_loadings_and_dynamics(float32):
    rng = np.random.default_rng(0)
    loadings = 0.3 * rng.normal(size=(12, 1))
    truth = kf.LinearModel(F=0.9, Q=1.0, H=loadings, R=0.0, m0=0.0, P0=5.0)
    states = signal.lfilter([1], [1, -0.9], rng.normal(size=1000))
    ys = rng.poisson(np.exp(np.outer(states, loadings)))
    start = truth.replace(F=kf.learn.free(0.3), H=kf.learn.free(np.full((12, 1), 0.1)))
    found = kf.fit(start, ys, POISSON, statistics=False).parameters
    assert found["F"] == pytest.approx(0.9, abs=0.05)
    assert_allclose(found["H"] * np.sign(np.sum(found["H"] * loadings)), loadings, atol=0.06)
