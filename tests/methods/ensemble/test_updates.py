"""The ensemble's updates against Kalman's, and against textbook loops."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxkf as kf
from jaxkf.methods.ensemble.localization import gaspari_cohn
from tests.methods.quick import QUICKLY, filtered, smoothed
from tests.oracles import brute_force, brute_force_filter, finite_differences, random_covariance

KEY = jax.random.key(0)
EVERYWHERE = {"localization": 1.0}


def problem(seed, n, m, correlated=False):
    """A linear model without process noise, and observations of it after a first gap."""
    rng = np.random.default_rng(seed)
    arguments = dict(
        F=np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.7, 1.1, (1, n)),
        Q=np.zeros((n, n)),
        H=rng.normal(size=(m, n)),
        R=random_covariance(rng, m) if correlated else np.diag(rng.uniform(0.5, 2, m)),
        m0=rng.normal(size=n),
        P0=random_covariance(rng, n),
    )
    ys = rng.normal(size=(5, m))
    ys[rng.random(ys.shape) < 0.2] = ys[0] = np.nan
    return arguments, ys


def model_of(arguments, diagonal):
    """Under jit only a mark is known to be diagonal."""
    noise = kf.learn.diagonal(np.diag(arguments["R"])) if diagonal else arguments["R"]
    return kf.LinearModel(**arguments | {"R": noise})


def assert_is_kalman(result, arguments, ys, tolerance):
    """From the members' own first mean and covariance."""
    first = {"m0": np.asarray(result.mean[0], float), "P0": np.asarray(result.cov[0], float)}
    means, covs = brute_force_filter(arguments | first, ys)
    assert result.status == 0
    assert_allclose(result.mean, means, atol=tolerance)
    assert_allclose(result.cov, covs, atol=tolerance)
    exact = brute_force(arguments | first, ys)
    assert_allclose(result.log_likelihood, exact.log_likelihood, rtol=tolerance)
    return exact


# States, observed components, whether their noise is correlated, and whether to localise.
FORMS = {
    "observation space": (3, 4, True, False),
    "ensemble space": (7, 9, False, False),
    "one by one": (3, 4, False, True),
    "one by one, correlated": (3, 10, True, True),
}


def form(name, seed, deterministic=True):
    n, m, correlated, localised = FORMS[name]
    arguments, ys = problem(seed, n, m, correlated)
    local = EVERYWHERE | {"distance": np.zeros((n, m))} if localised else {}
    method = kf.EnsembleKF(6, deterministic=deterministic, **local)
    return arguments, ys, model_of(arguments, not correlated), method


@pytest.mark.parametrize("name", FORMS)
def test_the_deterministic_update_is_kalmans_with_any_number_of_members(name):
    for seed in range(4):
        arguments, ys, model, method = form(name, seed)
        exact = assert_is_kalman(filtered(model, ys, method, KEY), arguments, ys, 1e-9)
        if name != "one by one, correlated":
            result = smoothed(model, ys, method, KEY)
            assert_allclose(result.mean, exact.mean, atol=1e-7)
            assert_allclose(result.cov, exact.cov, atol=1e-7)
        if name != "one by one":
            assert_is_kalman(filtered(model, ys.astype("f4"), method, KEY), arguments, ys, 1e-3)


def test_both_spaces_give_the_same_perturbed_update():
    arguments, ys, model, method = form("ensemble space", 0, deterministic=False)
    results = [filtered(each, ys, method, KEY) for each in (model, model_of(arguments, False))]
    for field in ("mean", "cov", "log_likelihood_terms", "innovation_cov"):
        assert_allclose(*(getattr(result, field) for result in results), atol=1e-10)


def test_the_perturbed_update_one_by_one_tends_to_kalmans():
    arguments, ys = problem(0, 3, 4, correlated=True)
    arguments["Q"] = 0.2 * np.eye(3)
    method = kf.EnsembleKF(20_000, **EVERYWHERE, distance=np.zeros((3, 4)))
    result = filtered(kf.LinearModel(**arguments), ys, method, KEY)
    for found, exact in zip(
        (result.mean, result.cov), brute_force_filter(arguments, ys), strict=True
    ):
        assert_allclose(found, exact, atol=0.04)


@pytest.mark.parametrize("name", ["ensemble space", "one by one"])
def test_a_sensor_without_noise(name):
    arguments, ys, _, method = form(name, 0)
    arguments["R"][0, 0], ys[:, 0] = 0, [np.nan, 0.5, np.nan, np.nan, np.nan]
    assert_is_kalman(filtered(model_of(arguments, True), ys, method, KEY), arguments, ys, 1e-5)
    arguments["H"][1], arguments["R"][1, 1], ys[1, 1] = arguments["H"][0], 0, 0.9
    result = filtered(model_of(arguments, True), ys, method, KEY)
    assert (result.status, result.failed_step) == (kf.Status.IMPOSSIBLE_OBSERVATION, 1)


def test_digits_lost_in_the_ensembles_space_are_reported():
    arguments, ys, _, method = form("ensemble space", 0)
    arguments["R"][0, 0], ys[1, 0] = 1e-9, 0.5
    result = filtered(model_of(arguments, True), ys.astype("f4"), method, KEY)
    assert (result.status, result.failed_step) == (kf.Status.PRECISION_LOST, 1)


def test_the_taper_is_gaspari_and_cohns():
    z = np.linspace(0.01, 2, 200)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * z)
    taper = jax.jit(gaspari_cohn)
    assert_allclose(taper(3 * z, 3.0), np.where(z < 1, inner, outer), atol=1e-13)
    assert_array_equal(taper(np.array([0, 6, 7, np.inf]), 3.0), [1, 0, 0, 0])


@eqx.filter_jit(**QUICKLY)
def one_update(model, method, members, y):
    step = kf.Step(jnp.int32(0), 0.0, 1.0, key=KEY)
    seen, model = ~jnp.isnan(y), model.resolved(y.dtype)
    return method.prepare(model, step).update(model, members, jnp.where(seen, y, 0), seen, step)


def test_localisation_equals_the_textbook_loop():
    """Twelve states on a line, some of them seen, and a parameter that is near every sensor."""
    rng, sensors = np.random.default_rng(0), np.array([4, 0, 1, 2, 3, 5, 5, 6, 7, 2])
    distance = np.vstack([np.zeros(10), np.abs(np.arange(12)[:, None] - sensors[None])])
    model = kf.LinearModel(F=1.0, Q=0.0, H=np.eye(13)[1 + sensors], R=0.5, m0=np.zeros(13), P0=1.0)
    members, y = rng.normal(size=(5, 13)), rng.normal(size=10)
    y[3] = np.nan
    method = kf.EnsembleKF(5, deterministic=True, localization=1.5, distance=distance)
    found, estimate = one_update(model, method, members, y)
    assert_allclose(found[:, 11:], members[:, 11:], atol=1e-15)

    total, shares = 0.0, np.asarray(gaspari_cohn(distance, 1.5))
    for j in np.flatnonzero(~np.isnan(y)):
        mean, cov, k = members.mean(0), np.cov(members.T), 1 + sensors[j]
        gain, variance = shares[:, j] * cov[k] / (cov[k, k] + 0.5), cov[k, k] + 0.5
        total += stats.norm.logpdf(y[j], mean[k], variance**0.5)
        misses = (members[:, k] - mean[k]) / (1 + np.sqrt(0.5 / variance))
        members = members + np.outer(y[j] - mean[k] - misses, gain)
    assert_allclose(found, members)
    assert_allclose(estimate.log_likelihood, total)


@pytest.mark.parametrize("localised", [False, True])
def test_gradients_equal_finite_differences(localised):
    arguments, ys = problem(0, 7, 9)
    distance = np.random.default_rng(0).uniform(0, 3, (7, 9))
    distance[0, 0] = np.inf

    def summary(values):
        local = dict(localization=values[2], distance=distance) if localised else {}
        method = kf.EnsembleKF(4, inflation=values[0], deterministic=True, **local)
        result = kf.filter(kf.LinearModel(**arguments | {"R": values[1]}), ys, method, key=KEY)
        return result.log_likelihood + result.mean.sum() + result.cov.sum()

    both, point = jax.jit(jax.value_and_grad(summary), **QUICKLY), np.array([1.1, 0.7, 1.2])
    assert_allclose(both(point)[1], finite_differences(lambda p: both(p)[0], point), rtol=1e-6)


def test_noise_that_depends_on_the_state_and_noisy_inputs():
    """x₁ = x₀ + u + e with var e = 0.5, then y = x₁ + v with var v = x₁²: 1.5 + 4 on average."""
    model = kf.Model(
        f=lambda x, step: x + step.u, Q=0.0, input_noise=0.5, h=lambda x, step: x,
        R=lambda x, step: x[0] ** 2, m0=0.0, P0=1.0,
    )  # fmt: skip
    method = kf.EnsembleKF(50_000, deterministic=True)
    result = filtered(model, np.array([np.nan, 9.0]), method, KEY, np.array([0.0, 2.0]))
    assert_allclose(result.innovation_cov[1], 7, rtol=0.02)
    assert_allclose(result.mean[1], 2 + 1.5, rtol=0.02)
    assert_allclose(result.cov[1], 1.5 * 5.5 / 7, rtol=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(deterministic="yes"), "`deterministic` must be one of"),
        (dict(localization=2.0), "both or neither of `localization`"),
        (dict(distance=np.ones((3, 4))), "both or neither of `localization`"),
        (dict(localization=0, distance=np.ones((3, 4))), "`localization` must be above zero"),
        (dict(localization=1, distance=np.ones(3)), r"must have shape \(n, m\)"),
        (dict(localization=1, distance=np.ones((4, 3))), r"must have shape \(3, 4\)"),
        (dict(localization=1, distance=-np.eye(3, 4, 1)), r"distance\[0, 1\] is -1"),
        (dict(localization=1, distance=np.full((3, 4), np.nan)), r"distance\[0, 0\] is nan"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    _, ys, model, _ = form("one by one", 0)
    with pytest.raises(ValueError, match=message):
        kf.filter(model, ys, kf.EnsembleKF(**arguments), key=KEY)
