"""The most probable path within bounds, whole and over a moving horizon."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxkf as kf

STEPS, LOW, HIGH = 12, np.array([-0.5, -np.inf]), np.array([0.5, 0.2])
F, H = np.array([[0.9, 0.3], [-0.2, 0.8]]), np.array([[1.0, 0.5], [0.0, 1.0]])
Q, R = np.array([[0.05, 0.02], [0.02, 0.04]]), np.array([[0.1, 0.03], [0.03, 0.2]])


def linear(scale=1.0, unit=1.0, **others):
    given = dict(F=F, H=H, Q=scale * Q * unit**2, R=R * unit**2, m0=[0, 0], P0=unit**2)
    return kf.LinearModel(**given | {"bounds": (LOW * unit, HIGH * unit)} | others)


def observations(seed, size=1.0):
    return size * np.random.default_rng(seed).normal(size=(STEPS, 2))


def least_squares(ys, lead=0):
    ys = np.vstack([np.full((lead, 2), np.nan), ys])
    count, whiten = len(ys), lambda cov: np.linalg.inv(np.linalg.cholesky(cov))
    links = np.kron(np.eye(count), whiten(Q)) - np.kron(np.eye(count, k=-1), whiten(Q) @ F)
    links[:2, :2] = np.eye(2)
    seen = ~np.isnan(ys).ravel()
    matrix = np.vstack([links, np.kron(np.eye(count), whiten(R) @ H)[seen]])
    wanted = np.r_[np.zeros(2 * count), (ys @ whiten(R).T).ravel()[seen]]
    bounds = np.tile(LOW, count), np.tile(HIGH, count)
    return optimize.lsq_linear(matrix, wanted, bounds, "bvls", 1e-14).x.reshape(-1, 2)[lead:]


@pytest.mark.core
def test_the_path_is_that_of_bounded_least_squares():
    for seed, size in enumerate([0.01, 1, 1, 3, 300]):
        ys = observations(seed, size)
        ys[5] = np.nan
        found = kf.smooth(linear(), ys, iterations=5)
        assert found.converged and (np.clip(np.asarray(found.mean), LOW, HIGH) == found.mean).all()
        assert_allclose(found.mean, least_squares(ys), atol=1e-5)


@pytest.mark.parametrize("dtype, unit, atol", [(np.float32, 1.0, 3e-3), (np.float64, 1e-9, 1e-5)])
def test_in_float32_and_in_other_units(dtype, unit, atol):
    model = linear(unit=unit, predict_first=True)
    path = jax.jit(lambda ys: kf.smooth(model, ys, iterations=5))
    horizon = jax.jit(lambda ys: kf.smooth(model, ys, kf.MovingHorizon(STEPS, 1)))
    for seed, size in enumerate([1, 3, 30] * 5):
        ys = observations(seed, size)
        for found in (run((unit * ys).astype(dtype)) for run in (path, horizon)):
            assert found.status == 0
            assert_allclose(found.mean / unit, least_squares(ys, 1), atol=atol)


def test_without_process_noise_the_path_is_a_line_within_the_bounds_or_a_failure():
    given = dict(F=1.0, B=1.0, Q=0.0, H=1.0, R=0.01, m0=0.5, P0=1.0, bounds=(0, 1))
    model, ys, ones = kf.LinearModel(**given), np.full(STEPS, 1.3), np.ones((STEPS, 1))
    for options in ({"iterations": 5}, {"method": kf.MovingHorizon(STEPS)}):
        for slope in (0.0, 0.05):
            found = kf.smooth(model, ys, inputs=slope * ones, **options)
            assert_allclose(found.mean[::-1, 0], 1 - slope * np.arange(STEPS), atol=1e-6)
        with pytest.raises(kf.FilterError, match="no path within `bounds`"):
            kf.smooth(model, ys, inputs=0.2 * ones, **options)


@pytest.mark.parametrize(
    "options", [{"iterations": 5}, {"method": kf.MovingHorizon(3, 1)}], ids=["whole", "horizon"]
)
def test_gradients_are_finite_differences(options):
    @jax.jit
    def loss(values):
        ys = values[1] * observations(1)
        return jnp.sum(kf.smooth(linear(values[0]), ys, **options).mean * observations(2))

    expected = [(loss(1 + step) - loss(1 - step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(loss))(np.ones(2)), expected, 1e-3)


def test_without_bounds_a_horizon_is_the_kalman_filter_with_stacks_and_gaps():
    scales = np.linspace(0.5, 1.1, STEPS)[:, None, None]
    model, ys = linear(bounds=None, F=scales * F, R=scales * R), observations(0)
    ys[4, 0] = ys[7] = np.nan
    found, exact = kf.filter(model, ys, kf.MovingHorizon(3)), kf.filter(model, ys)
    for name in ("mean", "cov", "log_likelihood"):
        assert_allclose(getattr(found, name), getattr(exact, name), 1e-9)
    found, exact = kf.smooth(model, ys, kf.MovingHorizon(3)), kf.smooth(model, ys)
    assert_allclose(found.mean[-4:], exact.mean[-4:], 1e-9)
    assert_allclose(found.cov[-4:], exact.cov[-4:], 1e-9)


def test_a_tracker_with_iterations_is_a_moving_horizon():
    ys, tracker = observations(3), kf.Tracker(linear(), lag=4, iterations=2)
    expected = kf.filter(linear(), ys, kf.MovingHorizon(4, 2))
    for k, y in enumerate(ys):
        tracker = tracker.step(y)
        assert_allclose(tracker.mean, expected.mean[k], atol=1e-6)
        assert_allclose(tracker.smoothed.mean[-1], tracker.mean)
        if k <= 4:
            assert_allclose(tracker.smoothed.mean, least_squares(ys[: k + 1]), atol=1e-5)


def react(x, step):
    a = x[0] / (0.032 * x[0] + 1)
    return jnp.array([a, x[1] + (x[0] - a) / 2])


def pressure(x, step):
    return x[0] + x[1]


def test_the_reactor_is_followed_and_its_noise_learned():
    model = kf.Model(f=react, h=pressure, Q=1e-6, R=0.01, m0=[0.1, 4.5], P0=36, bounds=(0, np.inf))
    data = kf.simulate(model.replace(m0=[3, 1], P0=0), steps=100, runs=10, key=jax.random.key(1))
    ys, method = data.observations, kf.MovingHorizon(10)
    for found in (kf.filter(model, ys, method), kf.smooth(model, ys, iterations=30)):
        assert found.mean.min() >= 0
        assert np.sqrt(np.mean((found.mean - data.states)[:, 20:] ** 2)) < 0.03
    fitted = kf.fit(model.replace(R=kf.learn.positive(0.1)), ys, method)
    assert_allclose(kf.learn.values(fitted.model).R, 0.01, 0.15)
