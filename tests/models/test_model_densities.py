"""`density=` and `process_density=`, against filters on a grid and SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxkf as kf
from tests.methods.densities.grid import assert_near, on_a_grid
from tests.oracles import finite_differences

KEY, X = jax.random.key(0), np.linspace(-14, 14, 700)
BASE = dict(F=0.9, H=1.0, m0=0.0, P0=1.0)
HEAVY = kf.LinearModel(**BASE, Q=0.2, R=0.5, density=kf.StudentT(3))
COUNTS = kf.LinearModel(**BASE, Q=0.05, d=1.4, density=kf.Poisson())


def volatile(x, step):
    return dist.Normal(0.0, jnp.exp(x / 2))


def laplace_move(x, step):
    return dist.Laplace(0.9 * x, 0.4)


class Logistic:
    """No pytree, and nothing but the two members."""

    def __init__(self, x, step):
        self.center = x

    def log_prob(self, value):
        return jax.scipy.stats.logistic.logpdf(value, self.center).sum()

    def sample(self, key):
        return self.center + jax.random.logistic(key, self.center.shape, self.center.dtype)


def logistic(x, step):
    return Logistic(x, step)


# Each model, and the distribution of y given x.
OBSERVED = {
    "StudentT": (HEAVY, lambda x: stats.t(3, x, 0.5**0.5)),
    "NumPyro": (
        kf.LinearModel(**BASE, Q=0.2, density=volatile),
        lambda x: stats.norm(0, np.exp(x / 2)),
    ),
    "own": (
        kf.Model(f=lambda x, _: 0.9 * x, h=lambda x, _: x, Q=0.2, m0=0.0, P0=1.0, density=logistic),
        stats.logistic,
    ),
    "SDE": (
        kf.SDEModel(
            drift=np.log(0.9),
            diffusion=(0.4 * -np.log(0.9) / 0.19) ** 0.5,
            h=1.0,
            R=0.5,
            m0=0.0,
            P0=1.0,
            density=kf.StudentT(3),
        ),
        lambda x: stats.t(3, x, 0.5**0.5),
    ),
}
MOVED = {
    "StudentT": (dict(Q=0.1, process_density=kf.StudentT(3)), stats.t(3, 0, 0.1**0.5)),
    "NumPyro": (dict(process_density=laplace_move), stats.laplace(0, 0.4)),
}


@pytest.mark.parametrize("name", OBSERVED)
@pytest.mark.core("StudentT")
def test_every_verb_follows_the_density(name):
    model, given = OBSERVED[name]
    data = kf.simulate(model, steps=60, runs=40, key=KEY)
    assert stats.kstest(given(data.states).cdf(data.observations).ravel(), "uniform").pvalue > 0.001
    for ys in np.array(data.observations[:3]):
        ys[20:23] = np.nan
        exact = on_a_grid(X, given(X).pdf(ys), 0.9, 0.2, stats.norm.pdf(X))
        for verb, weights in ((kf.filter, exact.filtered), (kf.smooth, exact.smoothed)):
            result, (means, deviations) = verb(model, ys), exact.moments(weights)
            limit = 0.4 if name == "NumPyro" else 0.1  # A peak is not a mean.
            assert np.sqrt(np.mean(((result.mean[:, 0] - means) / deviations) ** 2)) < limit
            assert np.mean(result.std[:, 0] / deviations) == pytest.approx(1, abs=0.08)
            assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=6 * limit)
        future = kf.forecast(
            model, ys, kf.ParticleFilter(20_000) if name == "NumPyro" else None, steps=1, key=KEY
        )
        chances = [
            exact.predicted[-1, 0] @ given(X).cdf(float(y[0, 0])) for y in future.interval(0.9)
        ]
        assert_allclose(chances, [0.05, 0.95], atol=0.012)
    if name == "NumPyro":
        assert_allclose(future.observation_mean, 0, atol=0.03)
        assert_allclose(future.observation_cov[0], [exact.predicted[-1] @ np.exp(X)], rtol=0.08)
    result = kf.smooth(model, ys, kf.ParticleFilter(4000), key=KEY)
    assert_near(result, exact, exact.smoothed, 0.2)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.5)


@pytest.mark.parametrize("name", MOVED)
@pytest.mark.core("NumPyro")
def test_every_verb_follows_the_process_density(name):
    arguments, noise = MOVED[name]
    model = kf.LinearModel(**BASE, R=0.5, **arguments)
    data = kf.simulate(model, steps=30, runs=80, key=KEY)
    assert (
        stats.kstest(np.ravel(data.states[:, 1:] - 0.9 * data.states[:, :-1]), noise.cdf).pvalue
        > 0.001
    )
    for ys in np.array(data.observations[:2]):
        exact = on_a_grid(X, stats.norm.pdf(ys, X, 0.5**0.5), 0.9, [noise], stats.norm.pdf(X))
        assert_near(kf.filter(model, ys, key=KEY), exact, exact.filtered, 0.3)
        result = kf.smooth(model, ys, kf.ParticleFilter(8000), key=KEY)
        assert_near(result, exact, exact.smoothed, 0.15)
        assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.4)
    bounds = kf.forecast(model, ys, kf.ParticleFilter(8000), steps=1, key=KEY).interval(0.9)
    chances = [exact.predicted[-1, 0] @ stats.norm.cdf(float(y[0, 0]), X, 0.5**0.5) for y in bounds]
    assert_allclose(chances, [0.05, 0.95], atol=0.012)


@jax.jit
def first_update(dof, P, y):
    return kf.filter(HEAVY.replace(P0=P, density=kf.StudentT(dof)), y[None])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_update_with_heavy_tails_has_the_exact_moments(dtype):
    for dof in (1.0, 3.0, 30.0, 1e4):
        for P, y in (
            (0.01, 2.0),
            (1.0, 0.0),
            (1.0, 4.0),
            (25.0, 18.0),
            (1e4, 30.0),
            (1.0, 1e3 / dof),
        ):
            x = np.linspace(min(-8 * P**0.5, y - 9), max(8 * P**0.5, y + 9), 400_001)
            joint = stats.norm.pdf(x, 0, P**0.5) * stats.t.pdf(y, dof, x, 0.5**0.5)
            total, first, second = (integrate.trapezoid(joint * x**k, x) for k in range(3))
            std = np.sqrt(second / total - (first / total) ** 2)
            result = first_update(dof, P, np.array([y], dtype))
            assert_allclose(result.mean, first / total, atol=0.02 * std)
            assert_allclose(result.std, std, rtol=0.03)
            assert result.log_likelihood == pytest.approx(np.log(total), abs=0.02)


def test_several_components_share_a_tail_and_may_be_missing():
    R, ys = np.array([[1.0, 0.4], [0.4, 2.0]]), np.array([[3.0, -7.0], [np.nan, 5.0], [np.nan] * 2])
    model = kf.LinearModel(F=1.0, Q=0.0, H=np.eye(2), R=R, m0=0.0, P0=0.0, density=kf.StudentT(4))
    expected = [
        stats.multivariate_t(shape=R, df=4).logpdf(ys[0]),
        stats.t.logpdf(5, 4, 0, 2**0.5),
        0,
    ]
    for method in (None, kf.Laplace(sqrt=True), kf.ParticleFilter(3)):
        result = kf.filter(model, ys, method, key=KEY)
        assert_allclose(result.log_likelihood_terms, expected, atol=1e-3)
        assert_allclose(result.innovation_cov[0], 2 * R)


def test_fit_finds_the_scale_and_the_tail_by_exact_gradients():
    ys = kf.simulate(HEAVY, steps=4000, key=KEY).observations
    marked = HEAVY.replace(R=kf.learn.positive(2.0), density=kf.StudentT(kf.learn.positive(9.0)))
    fitted = kf.fit(marked, ys)
    for name, truth in (("R", 0.5), ("density.dof", 3)):
        assert abs(fitted.parameters[name] - truth) < 3 * fitted.standard_errors[name] < truth / 3
    assert "outlier" not in str(fitted)

    @jax.jit
    def total(values):
        model = HEAVY.replace(Q=values[0], density=kf.StudentT(values[1]), diffuse=True)
        return kf.filter(model, ys[:30]).log_likelihood

    assert_allclose(
        jax.grad(total)(np.array([0.3, 2.0])),
        finite_differences(total, np.array([0.3, 2.0])),
        rtol=1e-5,
    )


@pytest.mark.core
def test_a_fit_of_counts_returns_a_model_of_counts(tmp_path):
    ys = kf.simulate(COUNTS, steps=200, key=KEY).observations
    start = kf.LinearModel(**BASE, Q=kf.learn.positive(0.1), d=1.4, R=0.0)
    fitted = kf.fit(start, ys, kf.Laplace(kf.Poisson()), statistics=False)
    kf.save(tmp_path / "fit.npz", fitted)
    model, expected = (
        kf.load(tmp_path / "fit.npz").model,
        kf.smooth(fitted.model, ys, fitted.method),
    )
    result = kf.smooth(model, ys)
    assert_allclose(result.mean, expected.mean)
    line = kf.plot.observations(model, ys, result).axes[0].lines[-1]
    assert_allclose(line.get_ydata(), np.exp(1.4 + result.mean[:, 0]))
    with pytest.raises(ValueError, match="Kalman cannot follow the model's `density`"):
        kf.smooth(model, ys, kf.Kalman())
    for verb in (kf.filter, lambda model, y: kf.Tracker(model).step(y[0])):
        with pytest.raises(ValueError, match="Poisson needs counts"):
            verb(model, [0.5])


def test_saving_keeps_the_densities(tmp_path):
    both = HEAVY.replace(process_density=kf.StudentT(kf.learn.positive(5.0)))
    for model, like in ((both, None), (OBSERVED["own"][0],) * 2):
        kf.save(tmp_path / "model.npz", model)
        runs = (
            kf.simulate(each, steps=5, key=KEY)
            for each in (model, kf.load(tmp_path / "model.npz", like))
        )
        assert_allclose(*(run.observations for run in runs))


def test_a_named_method_assumes_the_noise_that_the_model_states():
    ys = kf.simulate(HEAVY, steps=20, key=KEY).observations
    assert_allclose(
        kf.filter(HEAVY, ys, kf.Kalman()).mean, kf.filter(HEAVY.replace(density=None), ys).mean
    )
    moved = kf.LinearModel(**BASE, R=0.5, process_density=laplace_move)
    refusals = {
        "the `Q` that it is to assume": lambda: jax.jit(kf.filter)(
            COUNTS.replace(Q=None, process_density=jax.tree_util.Partial(laplace_move)),
            ys,
            kf.Laplace(),
        ),
        "EKF cannot follow the model's `process_density`": lambda: kf.filter(moved, ys, kf.EKF()),
        "needs a random key|`key`": lambda: kf.filter(moved, ys),
        "needs `R`": lambda: COUNTS.replace(density=None),
        "one Gaussian noise": lambda: kf.error_covariance(HEAVY, kf.Kalman(), steps=3),
        "needs a model with one": lambda: kf.fit(
            HEAVY.replace(Q=kf.learn.positive(1.0)), ys, optimizer="em"
        ),
        "or a model with a `density`": lambda: kf.filter(moved.replace(Q=1.0), ys, kf.Laplace()),
        "must be a function": lambda: COUNTS.replace(density=dist.Normal()),
        "must return an object": lambda: kf.filter(COUNTS.replace(density=lambda x, step: x), ys),
    }
    for message, call in refusals.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_tuning_and_studies_meet_the_outliers(defaults):
    """A fixed gain sees only the variance, which for ν = 5 is 5 / 3 of the scale."""
    truth = kf.LinearModel(**BASE, Q=0.2, R=0.5, density=kf.StudentT(5))
    assumed = kf.LinearModel(**BASE, Q=0.2, R=kf.learn.positive(0.5))
    tuned = kf.tune(assumed, truth=truth, steps=100, runs=256, key=KEY)
    assert float(tuned.parameters["R"]) == pytest.approx(0.5 * 5 / 3, rel=0.06)
    methods = {"Kalman": kf.Kalman(), "tuned": tuned, "knowing": kf.Laplace()}
    report = kf.monte_carlo(truth, methods, steps=100, runs=2000, key=jax.random.key(1))
    errors = [report[name].run_mse.mean() for name in methods]
    exact = kf.error_covariance(
        truth.replace(density=None), steps=100, truth=truth.replace(density=None, R=2.5 / 3)
    )
    assert errors[0] == pytest.approx(float(exact.mean()), rel=0.02)
    assert errors[0] > errors[1] > 1.03 * errors[2]


@pytest.mark.parametrize("name", ["StudentT", "Poisson"])
def test_a_model_with_a_density_can_switch(name):
    base = HEAVY if name == "StudentT" else COUNTS.replace(Q=0.2)
    model = kf.Switching(base, [{"Q": 0.02}, {"Q": 0.6}], 0.9)
    data = kf.simulate(model, steps=50, runs=100, key=KEY)
    if name == "StudentT":
        assert (
            stats.kstest(
                np.ravel(data.observations - data.states), stats.t(3, 0, 0.5**0.5).cdf
            ).pvalue
            > 0.001
        )
    for ys in np.array(data.observations[:3]):
        chances = (
            stats.t.pdf(ys, 3, X, 0.5**0.5)
            if name == "StudentT"
            else stats.poisson.pmf(ys, np.exp(X + 1.4))
        )
        exact = on_a_grid(X, chances, 0.9, [0.02, 0.6], stats.norm.pdf(X), [[0.9, 0.1], [0.1, 0.9]])
        result = kf.filter(model, ys)
        assert_near(result, exact, exact.filtered, 0.3)
        assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.7)


def log_normal(x, step):
    return dist.LogNormal(x, 0.5)


def test_a_gap_needs_no_value_that_the_density_rules_out():
    ys = np.array([0.3, np.nan, 0.2, 0.4])

    def total(Q, method):
        model = kf.LinearModel(**BASE, Q=Q, density=log_normal)
        return kf.filter(model, ys, method, key=KEY).log_likelihood

    def exact(Q):
        return kf.filter(kf.LinearModel(**BASE, Q=Q, R=0.25), np.log(ys)).log_likelihood

    assert_allclose(total(0.1, None), exact(0.1) - np.nansum(np.log(ys)))
    assert_allclose(jax.grad(total)(0.1, None), jax.grad(exact)(0.1))
    assert_allclose(jax.grad(total)(0.1, kf.ParticleFilter(20_000)), jax.grad(exact)(0.1), atol=0.3)


def test_h_is_never_passed_off_as_the_mean_of_a_density_of_ones_own():
    model, ys = kf.LinearModel(**BASE, Q=0.1, density=log_normal), [0.3, 0.2]
    future = kf.forecast(model, ys, steps=1)
    mean = kf.forecast(model, ys, steps=1, outputs=["observation_mean"]).observation_mean
    assert_allclose(mean, np.exp(future.mean + (future.std**2 + 0.25) / 2), rtol=0.02)
    assert (
        kf.forecast(model, ys, kf.IMM([{}, {}], method=kf.Laplace()), steps=1).observation_mean
        is None
    )
    ahead = kf.Tracker(model).step(0.3).predict()
    assert ahead.observation_mean is None
    with pytest.raises(ValueError, match="use kf.forecast"):
        ahead.interval()
    with pytest.raises(ValueError, match="needs the observation's mean"):
        kf.fit(model.replace(F=kf.learn.free(0.5)), ys * 4, horizon=2)


def test_a_categorical_distribution_is_given_whole_numbers():
    model = kf.LinearModel(
        **BASE, Q=0.1, density=lambda x, _: dist.Categorical(logits=jnp.append(0.0, x))
    )
    ys, ready = [1, 0, np.nan, 1], kf.LinearModel(**BASE, Q=0.1, density=kf.Bernoulli())
    found, expected = (
        kf.filter(each, ys, kf.ParticleFilter(50), key=KEY) for each in (model, ready)
    )
    assert_allclose(found.mean, expected.mean)
    assert kf.filter(model, [0.5], throw=False).status != 0


def test_without_noise_counts_are_their_means():
    run = kf.simulate(COUNTS.replace(m0=1.0), steps=3, noise=False)
    assert_allclose(run.observations[:, 0], np.exp(1.4 + 0.9 ** np.arange(3)))


def test_a_relative_loss_divides_by_the_particle_filters_error():
    model = kf.LinearModel(**BASE, Q=kf.learn.positive(0.1), R=0.5, process_density=kf.StudentT(30))
    data = kf.simulate(model, steps=300, key=KEY)
    fitted = kf.fit(model, data.observations, kf.Kalman(), states=data.states, loss="relative_mse")
    assert fitted.loss == pytest.approx(1, abs=0.05)


def test_doubt_about_an_outlier_widens_the_draws_and_the_factored_smoother_too():
    ys = np.array([0.1, -0.2, 3.0, 0.3, 0.0, -3.2])[:, None]
    exact = on_a_grid(X, stats.t.pdf(ys, 3, X, 0.5**0.5), 0.9, 0.2, stats.norm.pdf(X))
    result = kf.smooth(HEAVY, ys)
    assert_near(result, exact, exact.smoothed, 0.1)
    assert_allclose(kf.smooth(HEAVY, ys, kf.Laplace(sqrt=True)).std, result.std, rtol=1e-9)
    assert_allclose(
        kf.sample_posterior(HEAVY, ys, key=KEY, draws=20_000).std(0), result.std, rtol=0.02
    )
