"""The particle filter and the ensemble filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf as kf
from jaxkf.methods.particles.resampling import SCHEMES, ancestors
from tests.methods.quick import QUICKLY, filtered, smoothed
from tests.oracles import brute_force, brute_force_filter, finite_differences

KEY = jax.random.key(0)
ARGUMENTS = dict(
    F=np.array([[0.9, 0.3], [-0.1, 0.7]]),
    Q=np.array([[0.4, 0.1], [0.1, 0.3]]),
    H=np.array([[1.0, 0.0], [0.5, 1.0]]),
    R=np.array([[0.8, 0.2], [0.2, 0.6]]),
    m0=np.array([0.5, -0.5]),
    P0=np.eye(2),
)
MODEL = kf.LinearModel(**ARGUMENTS)
YS = np.random.default_rng(0).normal(size=(8, 2))
YS[2] = YS[5, 0] = np.nan


def copies(ys, count):
    return np.broadcast_to(ys, (count, *ys.shape))


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("method", [kf.ParticleFilter, kf.EnsembleKF])
def test_errors_fall_with_the_root_of_the_size(method):
    exact = *brute_force_filter(ARGUMENTS, YS), brute_force(ARGUMENTS, YS).log_likelihood
    errors = []
    for size in (64, 576):
        result = filtered(MODEL, copies(YS, 60), method(size), KEY)
        found = result.mean, result.cov, result.log_likelihood
        errors.append([rms(np.asarray(a) - b) for a, b in zip(found, exact, strict=True)])
    assert_allclose(np.log(np.divide(*errors)) / np.log(9), 0.5, atol=0.15)


@pytest.mark.parametrize("method", [kf.ParticleFilter(20_000), kf.EnsembleKF(20_000)])
def test_smoothers_converge_also_with_singular_noise(method):
    for noise in (ARGUMENTS["Q"], np.outer([0.3, 0.6], [0.3, 0.6])):
        arguments = ARGUMENTS | {"Q": noise}
        result, exact = (
            smoothed(kf.LinearModel(**arguments), YS, method, KEY),
            brute_force(arguments, YS),
        )
        assert_allclose(result.mean, exact.mean, atol=0.04)
        assert_allclose(result.cov, exact.cov, atol=0.04)


@pytest.mark.parametrize("method", [kf.ParticleFilter(5000), kf.EnsembleKF(5000)])
@pytest.mark.core("method1")
def test_paths_have_the_posteriors_covariance_across_time(method):
    draw = eqx.filter_jit(kf.sample_posterior, **QUICKLY)
    paths = np.asarray(draw(MODEL, YS, method, key=KEY, draws=3000)).reshape(3000, -1)
    exact = brute_force(ARGUMENTS, YS)
    assert_allclose(paths.mean(0), exact.mean.ravel(), atol=0.08)
    assert_allclose(np.cov(paths.T), exact.joint_cov, atol=0.07)


@pytest.mark.core
def test_backward_sampling_does_not_collapse_onto_one_ancestor():
    arguments = dict(F=0.9, Q=1.0, H=1.0, R=1.0, m0=[0.0], P0=np.eye(1))
    ys = np.random.default_rng(0).normal(size=(300, 1))
    result = smoothed(kf.LinearModel(**arguments), ys, kf.ParticleFilter(100), KEY)
    exact = brute_force(arguments, ys)
    assert np.mean(result.cov[:50] / exact.cov[:50]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased_and_never_picks_what_has_no_weight(scheme):
    weights = np.random.default_rng(0).dirichlet(np.ones(40)) * (np.arange(40) % 3 > 0)
    weights = (weights / weights.sum()).astype(np.float32)
    many = jax.jit(jax.vmap(lambda key: ancestors(scheme, weights, key, 40)), **QUICKLY)
    chosen = np.asarray(many(jax.random.split(KEY, 4000)))
    counts = (chosen[..., None] == np.arange(40)).sum(1)
    assert not counts[:, weights == 0].any()
    assert_allclose(counts.mean(0), 40 * weights, atol=0.1)
    worst = np.abs(counts - 40 * weights).max()
    low, high = {"systematic": (0, 1), "stratified": (1, 2), "multinomial": (2, 40)}[scheme]
    assert low < worst < high


def test_the_likelihood_is_unbiased_with_few_particles():
    method = kf.ParticleFilter(16, resampling="multinomial", threshold=1, soft=0.5)
    logs = filtered(MODEL, copies(YS, 8000), method, KEY).log_likelihood
    ratios = np.exp(logs - brute_force(ARGUMENTS, YS).log_likelihood)
    assert abs(ratios.mean() - 1) < 3 * stats.sem(ratios) < 0.06


def scalar(values):
    return dict(F=values[0], Q=values[1], R=values[2], H=1.0, m0=np.zeros(1), P0=np.eye(1))


def test_the_mean_gradient_is_the_kalman_filters():
    ys, point = 1.5 * np.random.default_rng(1).normal(size=(12, 1)), np.array([0.9, 0.5, 1.0])
    ys[4] = np.nan

    def likelihood(values, key):
        model = kf.LinearModel(**scalar(values))
        return kf.filter(model, ys, kf.ParticleFilter(1000), key=key).log_likelihood

    each = jax.jit(jax.vmap(jax.grad(likelihood), (None, 0)), **QUICKLY)
    found = np.asarray(each(point, jax.random.split(KEY, 100)))
    exact = finite_differences(lambda values: brute_force(scalar(values), ys).log_likelihood, point)
    assert (np.abs(found.mean(0) - exact) < 3 * stats.sem(found)).all()
    assert (stats.sem(found) < 0.03 * np.abs(exact).max()).all()


def counts_density(y, x, step):
    return jax.scipy.stats.poisson.logpmf(y, jnp.exp(x[0]))


def test_moments_and_mode_under_a_users_density_equal_quadrature():
    model = kf.Model(
        f=lambda x, step: x, Q=0.0, h=lambda x, step: jnp.exp(x).repeat(2), R=1.0, m0=0.0, P0=1.0
    )
    method = kf.ParticleFilter(200_000, log_density=counts_density, order=6, estimate="mode")
    result = filtered(model, np.array([[1.0, np.nan]]), method, KEY)
    x = np.linspace(-8, 5, 20_001)
    joint = stats.norm.pdf(x) * stats.poisson.pmf(1, np.exp(x))
    weights = joint / joint.sum()
    central = np.array([weights @ (x - weights @ x) ** k for k in range(7)])
    assert_allclose(result.log_likelihood, np.log(joint.sum() * (x[1] - x[0])), atol=0.005)
    assert_allclose(result.extras["central_moments"][0, 0], central, rtol=0.05, atol=1e-9)
    assert_allclose(result.extras["skewness"], central[3] / central[2] ** 1.5, atol=0.02)
    assert_allclose(result.extras["kurtosis"], central[4] / central[2] ** 2 - 3, atol=0.04)
    assert_allclose(result.mean, x[joint.argmax()], atol=0.02)
    assert abs(weights @ x - x[joint.argmax()]) > 0.1
    density = kf.marginal_density(result, x).density[0]
    assert_allclose(x[np.argmax(density)], x[joint.argmax()], atol=0.02)
    with pytest.raises(ValueError, match="smoother of ParticleFilter gives means only"):
        kf.smooth(model, np.ones((1, 2)), kf.ParticleFilter(order=3, estimate="mode"), key=KEY)


def joint_density(y, x, step):
    return -jnp.sum(jnp.abs(y - x))


def test_a_joint_density_skips_whole_gaps_and_fails_aloud_on_partial_ones():
    method = kf.ParticleFilter(50, log_density=joint_density, keep_particles=True)
    result = filtered(MODEL, YS, method, KEY)
    assert (result.status, result.failed_step) == (kf.Status.NOT_FINITE, 5)
    assert result.log_likelihood_terms[2] == 0
    points, weights = (np.asarray(result.extras[name][0]) for name in ("particles", "weights"))
    expected = np.exp(-np.abs(YS[0] - points).sum(1))
    assert_allclose(weights, expected / expected.sum())
    assert_allclose(result.extras["ess"][0], 1 / np.sum(weights**2))


def test_weights_survive_a_far_observation_and_exact_ones_are_refused():
    far = filtered(MODEL, copies(1e4 * YS, 60), kf.ParticleFilter(64), KEY)
    assert not far.status.any() and np.all(far.extras["ess"][:, 0] < 2)
    exact = filtered(MODEL.replace(R=np.zeros((2, 2))), copies(YS, 60), kf.ParticleFilter(64), KEY)
    assert np.all(exact.status == kf.Status.IMPOSSIBLE_OBSERVATION)


@pytest.mark.parametrize("method", [kf.ParticleFilter(20_000), kf.EnsembleKF(20_000)])
def test_an_angle_in_continuous_time_crosses_the_cut(method):
    model = kf.SDEModel(
        drift=lambda x, step: jnp.ones(1), diffusion=0.5, h=1.0, R=0.02, m0=2.9, P0=0.1, dt=0.1,
        observed="continuous", scheme="euler", state_angles=[0], observed_angles=[0],
    )  # fmt: skip
    ys = np.array([3.0, -3.1, 3.1, -2.9, -2.8])
    arguments = dict(F=1.0, b=0.1, Q=0.025, H=1.0, R=0.2, m0=[2.9], P0=0.1 * np.eye(1))
    means, covs = brute_force_filter(arguments, np.unwrap(ys)[:, None], predict_first=True)
    result = filtered(model, ys, method, KEY)
    assert_allclose(np.exp(1j * result.mean), np.exp(1j * means), atol=0.01)
    assert_allclose(result.cov, covs, rtol=0.05)


def test_inflation_widens_the_ensemble_only_before_an_observation():
    model = kf.LinearModel(F=1.0, Q=0.0, H=1.0, R=1e12, m0=0.0, P0=1.0)
    method = kf.EnsembleKF(20, inflation=2.0)
    variances = filtered(model, np.array([np.nan, 0.0, np.nan]), method, KEY).cov.ravel()
    assert_allclose(variances / variances[0], [1, 4, 4], rtol=1e-4)


def returns_density(y, x, step):
    return jax.scipy.stats.norm.logpdf(y, scale=jnp.exp(x / 2))


@pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")
def test_fit_recovers_stochastic_volatility(float32):
    rng, state, ys = np.random.default_rng(0), 0.0, []
    for _ in range(400):
        state = 0.9 * state + 0.5 * rng.normal()
        ys.append(np.exp(state / 2) * rng.normal())
    model = kf.LinearModel(
        F=kf.learn.bounded(0.5, -1, 1), Q=kf.learn.positive(1.0), H=0.0, R=1.0, m0=0.0, P0=1.0
    )
    method = kf.ParticleFilter(128, log_density=returns_density)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.25, 40))
    found = kf.fit(model, ys, method, key=KEY, optimizer=optimizer, iterations=40).parameters

    def grid_likelihood(persistence, variance):
        x = np.linspace(-7, 7, 141)
        move = stats.norm.pdf(x[:, None], persistence * x, np.sqrt(variance)) * 0.1
        weights, total = stats.norm.pdf(x) * 0.1, 0.0
        for row in stats.norm.pdf(np.array(ys)[:, None], scale=np.exp(x / 2)):
            total += np.log(weights @ row)
            weights = move @ (weights * row) / (weights @ row)
        return total

    assert found["F"] == pytest.approx(0.9, abs=0.08)
    assert grid_likelihood(found["F"], found["Q"]) > grid_likelihood(0.9, 0.25) - 1
    assert grid_likelihood(0.5, 1.0) < grid_likelihood(0.9, 0.25) - 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(particles=1e3), "`particles` must be an integer"),
        (dict(resampling="residual"), "`resampling` must be one of"),
        (dict(threshold=500), "`threshold` must be from 0 to 1"),
        (dict(soft=1), "`soft` must be at least 0 and below 1"),
        (dict(order=7), "`order` must be at most 6"),
        (dict(estimate="mode"), "needs an `order` of 3"),
        (dict(log_density=lambda y, x: 0.0), r"function of \(y, x, step\)"),
        (dict(log_density=lambda y, x, step: jnp.zeros(3)), r"returned shape \(3,\)"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kf.filter(MODEL, YS, kf.ParticleFilter(**arguments), key=KEY)


def test_a_key_is_asked_for():
    with pytest.raises(ValueError, match="EnsembleKF draws random numbers"):
        kf.filter(MODEL, YS, kf.EnsembleKF(10))
