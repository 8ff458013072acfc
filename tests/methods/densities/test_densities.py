"""The ready densities: their values, draws and forecasts, and the data that they refuse."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxkf as kf
from tests.methods.quick import QUICKLY, filtered

KEY = jax.random.key(0)
# Each density, and SciPy's for a signal.
PAIRS = {
    "Poisson": (kf.Poisson(), lambda s: stats.poisson(np.exp(s))),
    "NegativeBinomial": (kf.NegativeBinomial(0.5), lambda s: stats.nbinom(2, 2 / (2 + np.exp(s)))),
    "Bernoulli": (kf.Bernoulli(), lambda s: stats.bernoulli(special.expit(s))),
}


def exact_log_probability(y, signal, dispersion):
    with mpmath.workdps(40):
        y, signal, gamma = mpmath.mpf(float(y)), mpmath.mpf(float(signal)), mpmath.loggamma
        if dispersion == 0:
            return float(y * signal - mpmath.exp(signal) - gamma(y + 1))
        shape = 1 / mpmath.mpf(dispersion)
        powers = y * signal + shape * mpmath.log(shape)
        powers -= (y + shape) * mpmath.log(shape + mpmath.exp(signal))
        return float(gamma(y + shape) - gamma(shape) - gamma(y + 1) + powers)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-3)])
@pytest.mark.core
def test_log_probabilities_keep_their_digits_for_any_count(dtype, tolerance):
    counts = np.repeat([0, 1, 2, 7, 8, 9, 100, 1e4, 1e6], 6).astype(dtype)
    signals = (np.log(counts + 0.5) + np.tile([-30, -2, -1e-3, 0, 0.5, 20], 9)).astype(dtype)
    evaluate = jax.jit(lambda density: density.log_probability(counts, signals), **QUICKLY)
    for dispersion in (0, 1e-12, 1e-4, 0.3, 50.0):
        density = kf.NegativeBinomial(dtype(dispersion)) if dispersion else kf.Poisson()
        expected = np.vectorize(exact_log_probability)(counts, signals, dispersion)
        assert_allclose(evaluate(density), expected, rtol=tolerance)


@pytest.mark.usefixtures("unoptimized")
@pytest.mark.parametrize("name", ["NegativeBinomial", "Bernoulli"])  # the first draws Poisson's too
def test_simulated_observations_follow_the_density(name):
    density, peer = PAIRS[name]
    levels = np.array([-1.0, 2.0, 10.0, 20.0]) / (10 if name == "Bernoulli" else 1)
    model = kf.LinearModel(F=0.5, Q=0.2, H=np.ones((4, 1)), d=levels, R=1.0, m0=0.0, P0=1.0)
    data = kf.simulate(model, steps=4000, key=KEY, density=density)
    ys, given = np.asarray(data.observations), peer(levels[None] + np.asarray(data.states))
    assert_array_equal(ys, ys.round())
    # A count's place within its own step of the distribution function is uniform.
    places = given.cdf(ys - 1) + np.random.default_rng(0).random(ys.shape) * given.pmf(ys)
    assert stats.kstest(places, "uniform").pvalue.min() > 1e-3


@pytest.mark.usefixtures("unoptimized")
@pytest.mark.parametrize(
    ("name", "particles"), [*((name, None) for name in PAIRS), ("NegativeBinomial", 40_000)]
)
@pytest.mark.core("Bernoulli-None", "NegativeBinomial-None")
def test_forecasts_equal_quadrature(name, particles):
    """Nothing is seen, so the state is Gaussian, and the two signals are 1 + x and 0.5 - x / 2."""
    density, peer = PAIRS[name]
    loadings, levels = np.array([1.0, -0.5]), np.array([1.0, 0.5])
    model = kf.LinearModel(F=1.0, Q=0.25, H=loadings[:, None], d=levels, R=0.0, m0=0.0, P0=0.0)
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    weights, ys = weights / weights.sum(), np.full((1, 2), np.nan)
    method = kf.ParticleFilter(particles, log_density=density) if particles else kf.Laplace(density)
    result = kf.forecast(model, ys, method, steps=2, key=KEY)
    bounds, tolerance = result.interval(0.8), 0.06 if particles else 1e-5
    for k, variance in enumerate((0.25, 0.5)):
        given = peer(levels[None] + np.outer(variance**0.5 * z, loadings))
        cov = np.cov(given.mean().T, aweights=weights, ddof=0) + np.diag(weights @ given.var())
        assert_allclose(result.observation_mean[k], weights @ given.mean(), rtol=tolerance)
        assert_allclose(result.observation_std[k] ** 2, np.diag(cov), rtol=tolerance)
        across = 0.02 if name == "Bernoulli" else tolerance
        assert_allclose(result.observation_cov[k], cov, rtol=across)
        below = weights @ given.cdf(np.arange(60)[:, None, None])
        for bound, chance in zip(bounds, (0.1, 0.9), strict=True):
            assert_allclose(bound[k], np.sum(below < chance, 0), atol=1 if particles else 0)


@pytest.mark.usefixtures("unoptimized")
def test_intervals_of_a_batch_of_large_counts_with_a_dispersion_each():
    dispersions = np.array([1e-3, 0.5])
    model = kf.LinearModel(F=0.0, Q=0.0, H=np.ones((2, 1)), d=12.0, R=0.0, m0=0.0, P0=0.0)
    method = kf.Laplace(kf.NegativeBinomial(dispersions))
    ys = np.ones((2, 3, 2))
    outputs = ["observation_std"]
    low, high = kf.forecast(model, ys, method, steps=2, outputs=outputs).interval()
    given = stats.nbinom(1 / dispersions, 1 / (1 + dispersions * np.exp(12)))
    assert_array_equal(low, np.broadcast_to(given.ppf(0.025), (2, 2, 2)))
    assert_array_equal(high, np.broadcast_to(given.ppf(0.975), (2, 2, 2)))


def test_the_chance_of_a_one_is_right_under_a_wide_prior():
    z = np.linspace(-9, 9, 20_001)
    means, deviations = np.array([0.3, -4.0, 6.0, -20.0]), np.array([0.0, 1.0, 10.0, 30.0])
    chances = special.expit(means[None] + np.outer(z, deviations))
    found = jax.jit(kf.Bernoulli().predicted)(means, jnp.diag(deviations**2))[0]
    assert_allclose(found, np.average(chances, 0, stats.norm.pdf(z)), atol=1e-5)


MODEL = kf.LinearModel(F=0.9, Q=0.1, H=np.ones((2, 1)), R=0.0, m0=0.0, P0=1.0)


@pytest.mark.parametrize(
    ("density", "wrong"), [(kf.Poisson(), -1), (kf.NegativeBinomial(), 2.5), (kf.Bernoulli(), 2)]
)
@pytest.mark.core
def test_a_value_that_is_no_count_is_refused_by_position(density, wrong):
    ys = np.array([[0, 1], [np.nan, 0], [1, wrong], [wrong, 0]])
    laplace, message = kf.Laplace(density), rf"but ys\[2, 1\] is {wrong};"
    for method in (laplace, kf.Truncated(laplace, 2), kf.ParticleFilter(9, log_density=density)):
        for verb in (kf.filter, kf.smooth, kf.sample_posterior):
            with pytest.raises(ValueError, match=message):
                verb(MODEL, ys, method, key=KEY)
        with pytest.raises(ValueError, match=message):
            kf.forecast(MODEL, ys, method, steps=1, key=KEY)
        with pytest.raises(ValueError, match=message):
            kf.fit(MODEL.replace(Q=kf.learn.positive(0.1)), ys, method, key=KEY)
        with pytest.raises(ValueError, match=rf"but y\[1\] is {wrong};"):
            kf.Tracker(MODEL, method, key=KEY).step(ys[2])


@pytest.mark.usefixtures("unoptimized")
@pytest.mark.core
def test_a_study_draws_counts_and_a_figure_shows_them():
    density = kf.Bernoulli()
    method = kf.Laplace(density, 3)
    report = kf.monte_carlo(MODEL, {"it": method}, runs=400, steps=10, key=KEY, density=density)
    assert report.cramer_rao is None
    assert np.mean(report["it"].nis) == pytest.approx(2, abs=0.2)

    ys = np.array([[0, 1], [1, 1], [np.nan, 1]])
    result = kf.Smoothed(np.ones((3, 1)), np.full((3, 1, 1), 0.25), 0, -1, None)
    axes = Figure().subplots(2)
    kf.plot.observations(MODEL, ys, result, density=density, axes=axes)
    heights = axes[0].collections[-1].get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], special.expit([0, 2]))


def test_particles_weigh_counts_and_under_jit_a_wrong_one_fails_the_run():
    method, x = kf.ParticleFilter(20_000, log_density=kf.Poisson()), np.linspace(-8, 8, 2001)
    joint = stats.norm.pdf(x) * stats.poisson.pmf(3, np.exp(x)) * (x[1] - x[0])
    for wrong in (-1, 0.5):
        result = filtered(MODEL, np.array([[3, np.nan], [1, wrong]]), method, KEY)
        assert (result.status, result.failed_step) == (kf.Status.IMPOSSIBLE_OBSERVATION, 1)
        assert_allclose(result.log_likelihood_terms[0], np.log(joint.sum()), atol=0.03)
        assert_allclose(result.mean[0], np.average(x, weights=joint), atol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.Laplace(kf.Poisson), r"write Poisson\(...\)"),
        (lambda: kf.Laplace("poisson"), r"function of \(y, x, step\)"),
        (lambda: kf.Laplace(kf.Poisson(), 0), "`iterations` must be at least 1"),
        (lambda: kf.NegativeBinomial([1.0, 0.0]), "`dispersion` must be one number above zero"),
        (
            lambda: kf.filter(MODEL, np.ones((2, 2)), kf.Laplace(kf.NegativeBinomial([1, 2, 3]))),
            "each of the 2 observed components; got 3",
        ),
        (
            lambda: kf.simulate(MODEL, steps=2, key=KEY, density=lambda y, x, step: 0.0),
            "`density` must be a ready density",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_counts_are_not_taken_for_gaussian_in_silence():
    ys, method = np.array([[0.0, 1], [1, 3]]), kf.Laplace(kf.Poisson(), 3)
    result = kf.filter(MODEL, ys, method)
    with pytest.raises(ValueError, match="give their `density`"):
        kf.plot.observations(MODEL, ys, result)
    with pytest.warns(UserWarning, match="counts are not Gaussian"):
        kf.diagnose(result)
    with pytest.raises(ValueError, match="`R` is marked, but Poisson makes no use of it"):
        kf.fit(MODEL.replace(R=kf.learn.positive(1.0)), ys, method)


def test_a_relative_loss_on_counts_is_relative_to_laplace():
    data = kf.simulate(MODEL, steps=30, key=KEY, density=kf.Poisson())
    start, method = MODEL.replace(d=kf.learn.free(np.zeros(2))), kf.Laplace(kf.Poisson())
    options = dict(states=data.states, loss="relative_mse", iterations=1, statistics=False)
    with pytest.warns(kf.ConvergenceWarning):
        fitted = kf.fit(start, data.observations, method, **options)
    assert fitted.history[0] == pytest.approx(1)
