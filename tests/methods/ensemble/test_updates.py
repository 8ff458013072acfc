"""The ensemble's updates and smoother against Kalman's, and against textbook loops."""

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
from tests.oracles import brute_force, finite_differences, random_covariance

KEY = jax.random.key(0)
# States, observed components, whether their noise is correlated, and whether to localise.
FORMS = {
    "observation space": (3, 4, True, False),
    "ensemble space": (7, 8, False, False),
    "one by one": (3, 4, False, True),
    "one by one, correlated": (3, 4, True, True),
}


@eqx.filter_jit(**QUICKLY)
def one_update(model, method, members, y):
    step = kf.Step(jnp.int32(0), 0.0, 1.0, key=KEY)
    seen, model = ~jnp.isnan(y), model.resolved(y.dtype)
    return method.prepare(model, step).update(model, members, jnp.where(seen, y, 0), seen, step)


class Case:
    """Random members, a linear sensor, and an observation whose third component is missing."""

    def __init__(self, form, seed, count=6, deterministic=True):
        (n, m, self.correlated, localised), rng = FORMS[form], np.random.default_rng(seed)
        self.H, self.y = rng.normal(size=(m, n)), rng.normal(size=m)
        self.R = random_covariance(rng, m) if self.correlated else np.diag(rng.uniform(0.5, 2, m))
        self.members, self.y[2] = rng.normal(size=(count, n)), np.nan
        local = dict(localization=1.0, distance=np.zeros((n, m), "f4")) if localised else {}
        self.method = kf.EnsembleKF(count, deterministic=deterministic, **local)

    def updated(self, dtype=float):
        # Under jit only a mark is known to be diagonal.
        R = self.R if self.correlated else kf.learn.diagonal(np.diag(self.R))
        model = kf.LinearModel(F=1.0, Q=0.0, H=self.H, R=R, m0=0.0, P0=1.0)
        return one_update(model, self.method, self.members.astype(dtype), self.y.astype(dtype))

    def assert_is_kalmans(self, tolerance, dtype=float):
        prior = dict(m0=self.members.mean(0), P0=np.cov(self.members.T))
        exact = brute_force(prior | dict(H=self.H, R=self.R), self.y[None])
        members, estimate = self.updated(dtype)
        assert estimate.status == 0
        assert_allclose(np.mean(members, 0), exact.mean[0], atol=tolerance)
        for cov in (np.cov(members.T), estimate.cov):
            assert_allclose(cov, exact.cov[0], atol=tolerance)
        assert_allclose(estimate.variances, np.diag(exact.cov[0]), atol=tolerance)
        assert_allclose(estimate.log_likelihood, exact.log_likelihood, rtol=tolerance)
        spread = self.H @ prior["P0"] @ self.H.T + self.R
        assert_allclose(estimate.innovation_variances, np.diag(spread), rtol=tolerance)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.core("one by one, correlated")
def test_the_deterministic_update_is_kalmans_with_any_number_of_members(form):
    for seed in range(10):
        Case(form, seed).assert_is_kalmans(1e-11)
        if not FORMS[form][2]:
            Case(form, seed).assert_is_kalmans(1e-4, np.float32)


def test_both_spaces_give_the_same_perturbed_update():
    case = Case("ensemble space", 0, deterministic=False)
    members, case.correlated = case.updated()[0], True
    assert_allclose(members, case.updated()[0], atol=1e-12)


@pytest.mark.core
def test_the_perturbed_update_one_by_one_tends_to_kalmans():
    Case("one by one", 0, 20_000, deterministic=False).assert_is_kalmans(0.03)


@pytest.mark.parametrize("form", ["ensemble space", "one by one"])
def test_a_sensor_without_noise(form):
    case = Case(form, 0)
    case.R[0, 0] = 0
    case.assert_is_kalmans(1e-6)
    case.H[1], case.R[1, 1] = case.H[0], 0
    assert case.updated()[1].status == kf.Status.IMPOSSIBLE_OBSERVATION


def test_digits_lost_in_the_ensembles_space_are_reported():
    case = Case("ensemble space", 0)
    assert not case.updated(np.float32)[1].digits.doubtful
    case.R[0, 0] = 1e-9
    assert case.updated(np.float32)[1].digits.lost


def test_the_smoother_is_kalmans_with_more_states_than_members():
    rng = np.random.default_rng(0)
    arguments = dict(F=np.linalg.qr(rng.normal(size=(6, 6)))[0], H=rng.normal(size=(5, 6)))
    model = kf.LinearModel(**arguments, Q=0.0, R=0.5, m0=0.0, P0=1.0)
    ys, method = rng.normal(size=(4, 5)), kf.EnsembleKF(4, deterministic=True)
    prior = smoothed(model, np.nan * ys, method, KEY)
    arguments |= dict(R=0.5 * np.eye(5), m0=prior.mean[0], P0=prior.cov[0])
    result, exact = smoothed(model, ys, method, KEY), brute_force(arguments, ys)
    assert_allclose(result.mean, exact.mean, atol=1e-10)
    assert_allclose(result.cov, exact.cov, atol=1e-10)


def test_the_smoother_takes_inflation_for_process_noise():
    ys, noises, variance = np.random.default_rng(0).normal(size=(12, 1)), [], 1.0
    for _ in ys:
        noises.append((1.3**2 - 1) * variance)
        variance = 1 / (1 / (variance + noises[-1]) + 1)
    arguments = dict(F=1.0, H=1.0, R=1.0, m0=np.zeros(1), P0=np.eye(1))
    exact = brute_force(arguments | {"Q": np.reshape(noises, (-1, 1, 1))}, ys, predict_first=True)
    method = kf.EnsembleKF(20_000, inflation=1.3, deterministic=True)
    result = smoothed(kf.LinearModel(**arguments, Q=0.0), ys, method, KEY)
    assert_allclose(result.mean, exact.mean, atol=0.01)
    assert_allclose(result.cov, exact.cov, rtol=0.04)


def test_the_taper_is_gaspari_and_cohns():
    z = np.linspace(0.01, 2, 200)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * z)
    taper = jax.jit(gaspari_cohn)
    assert_allclose(taper(3 * z, 3.0), np.where(z < 1, inner, outer), atol=1e-13)
    assert_array_equal(taper(np.array([0, 6, 7, np.inf]), 3.0), [1, 0, 0, 0])
    slope = jax.jit(jax.grad(gaspari_cohn, 1))(3.0, 3.0)
    assert_allclose(slope, finite_differences(lambda radius: taper(3.0, radius), 3.0), rtol=1e-6)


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


def test_the_gradient_in_the_ensembles_space_equals_finite_differences():
    case = Case("ensemble space", 0)

    def summary(values):
        model = kf.LinearModel(F=1.0, Q=0.0, H=case.H, R=values[0], m0=0.0, P0=1.0)
        method = kf.EnsembleKF(6, inflation=values[1], deterministic=True)
        members, estimate = one_update.__wrapped__(model, method, case.members, case.y)
        return estimate.log_likelihood + jnp.sum(jnp.sin(members))

    both, point = jax.jit(jax.value_and_grad(summary), **QUICKLY), np.array([0.7, 1.1])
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
    model = kf.LinearModel(F=1.0, Q=0.0, H=np.ones((4, 3)), R=1.0, m0=0.0, P0=1.0)
    with pytest.raises(ValueError, match=message):
        kf.filter(model, np.ones((2, 4)), kf.EnsembleKF(**arguments), key=KEY)


@pytest.mark.parametrize(
    "sensors", [[7, 7], [7, 7, None], [*range(10), None], [None, *range(10)]], ids=str
)
def test_sensors_in_one_place_or_in_none_are_not_counted_twice(sensors):
    """None is a sensor of the mean of all states."""
    H = np.array([np.full(10, 0.1) if k is None else np.eye(10)[k] for k in sensors])
    distance = np.array([np.zeros(10) if k is None else np.abs(np.arange(10) - k) for k in sensors])
    model = kf.LinearModel(F=1.0, Q=0.0, H=H, R=0.1, m0=np.zeros(10), P0=1.0)
    method = kf.EnsembleKF(4000, deterministic=True, localization=2.0, distance=distance.T)
    result = filtered(model, np.ones((1, len(H))), method, KEY)
    cov = np.linalg.inv(np.eye(10) + H.T @ H / 0.1)
    assert_allclose(result.mean[0, 7], (cov @ H.sum(0) / 0.1)[7], atol=0.03)
    assert_allclose(result.std[0, 7], cov[7, 7] ** 0.5, rtol=0.05)
