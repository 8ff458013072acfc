"""Quaternions in continuous time, against closed forms, SciPy's solver and Monte Carlo."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec, solve_ivp
from scipy.spatial.transform import Rotation

import jaxkf as kf
from jaxkf import quaternion
from tests.models.test_quaternions import INERTIA, nees, rate_and_attitude, rotation

KEY, RATE = jax.random.key(0), np.array([0.5, -1.0, 2.0])
START = np.array([2.0, 0.5, -1.5, 0.5, 0.5, -0.5, 0.5])
G = np.array([[0.03, 0.0], [0.01, 0.02], [0.0, 0.05]])


def step_of(dt, u=None):
    return kf.Step(jnp.int32(0), jnp.asarray(dt), jnp.asarray(dt), u)


def gyroscope(q, step):
    return step.u


def turn(q, step):
    return quaternion.multiply(q, quaternion.exp(step.u * step.dt))


def attitude(q, step):
    return q


SEEN = dict(R=0.01, m0=START[3:], P0=0.02, state_quaternions=(0,), observed_quaternions=(0,))
TURNING = kf.SDEModel(drift=gyroscope, diffusion=G, h=1.0, dt=0.1, **SEEN)


def exact_noise(dt):
    """Noise that entered s before the end has since been turned by -s times the rate."""

    def entered(s):
        loading = Rotation.from_rotvec(-s * RATE).as_matrix() @ G
        return loading @ loading.T

    return quad_vec(entered, 0, dt, epsrel=1e-12)[0]


@pytest.mark.parametrize("scheme", ["rk4", "euler"])
def test_a_constant_rate_is_followed_exactly_through_many_turns(scheme):
    model, whole = TURNING.replace(scheme=scheme, substeps=2), Rotation.from_rotvec(9 * RATE)
    move = model.linearize_move(model.m0, step_of(9.0, RATE))
    assert (rotation(move.value).inv() * rotation(model.m0) * whole).magnitude() < 1e-13
    assert_allclose(move.jacobian, whole.inv().as_matrix(), atol=1e-13)


DISCRETE = kf.Model(f=turn, Q=exact_noise(0.1), h=attitude, dt=0.1, **SEEN)
RATES = np.tile(RATE, (20, 1))
METHODS = {
    "ekf": kf.EKF(),
    "ukf": kf.UKF(),
    "cubature": kf.CubatureKF(),
    "robust": kf.Robust(gate=0.9999),
    "imm": kf.IMM([{}, {"R": 0.02}]),
}


@pytest.fixture(scope="module")
def ys():
    return kf.simulate(DISCRETE, steps=20, inputs=RATES, key=KEY).observations


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.core("ekf")
def test_it_is_filtered_as_the_equivalent_discrete_model_is(name, ys):
    found, expected = (kf.filter(m, ys, METHODS[name], inputs=RATES) for m in (TURNING, DISCRETE))
    assert_allclose(found.mean, expected.mean, atol=1e-5)
    assert_allclose(found.cov, expected.cov, atol=1e-6)
    assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-3)


def test_particles_agree_with_the_ekf(ys):
    model = TURNING.replace(diffusion=0.2, substeps=1)
    expected = kf.filter(model, ys, inputs=RATES)
    found = kf.filter(model, ys, kf.ParticleFilter(8000), inputs=RATES, key=KEY)
    assert np.abs(model.state_difference(found.mean, expected.mean) / expected.std).max() < 0.3
    assert_allclose(found.std, expected.std, rtol=0.2)


def tumbling(x, step):
    """A free body: its rates, then its attitude."""
    rates, inertia = x[:3], INERTIA.astype(x.dtype)
    return jnp.append(-jnp.cross(rates, inertia * rates) / inertia, rates)


def body(**changes):
    given = dict(
        drift=tumbling,
        diffusion=np.diag([0.1, 0.15, 0.1, 0.03, 0.06, 0.01]),
        h=rate_and_attitude,
        R=np.diag([0.01, 1e-3, 2e-2, 5e-3]),
        m0=START,
        P0=0.01,
        dt=0.1,
        substeps=2,
        state_quaternions=(3,),
        observed_quaternions=(1,),
    )
    return kf.SDEModel(**given | changes)


def orders(errors):
    return [np.log2(coarse / fine) for coarse, fine in itertools.pairwise(errors)]


@pytest.mark.parametrize(("scheme", "of_mean", "of_cov"), [("rk4", 4, 2), ("euler", 1, 1)])
def test_a_tumbling_body_is_followed_at_the_schemes_order(scheme, of_mean, of_cov):
    intensity, cross = np.asarray(body().diffusion) ** 2, lambda v: np.cross(np.eye(3), v)

    def rate(t, y):
        """Euler's equations, the rotation matrix, and the covariance of the errors."""
        rates, axes, cov = y[:3], y[3:12].reshape(3, 3), y[12:].reshape(6, 6)
        spin = (cross(INERTIA * rates) - cross(rates) * INERTIA) / INERTIA[:, None]
        slope = np.block([[spin, np.zeros((3, 3))], [np.eye(3), -cross(rates)]])
        growth = slope @ cov + cov @ slope.T + intensity
        return np.r_[
            -np.cross(rates, INERTIA * rates) / INERTIA, np.ravel(axes @ cross(rates)), growth.flat
        ]

    start = np.r_[START[:3], rotation(START[3:]).as_matrix().flat, np.zeros(36)]
    end = solve_ivp(rate, (0, 1), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    means, covs = [], []
    for substeps in (16, 32):
        move = body(scheme=scheme, substeps=substeps).linearize_move(START, step_of(1.0))
        assert np.linalg.norm(move.value[3:]) == pytest.approx(1, abs=1e-14)
        means.append(np.abs(rotation(move.value[3:]).as_matrix().ravel() - end[3:12]).max())
        covs.append(np.abs(move.noise.ravel() - end[12:]).max())
    assert_allclose(orders(means), of_mean, atol=0.15)
    assert_allclose(orders(covs), of_cov, atol=0.15)


def still(q, step):
    return jnp.zeros(3)


def shaken(q, step):
    """Two sources with fixed axes in the world, so that the diffusion depends on q."""
    return quaternion.matrix(q).T @ jnp.array([[1.0, 0], [0, 0.7], [0, 0]])


@pytest.mark.parametrize("diffusion", [np.array([[1.0, 0], [0, 0.7], [0, 0]]), shaken])
def test_draws_are_of_weak_order_two(diffusion):
    """The mean rotation matrix decays at (tr C - C) / 2 for C = G Gᵀ, about either set of axes."""
    model = TURNING.replace(drift=still, diffusion=diffusion, m0=[1, 0, 0, 0], substeps=1)
    decay = (1.49 - np.array([1, 0.49, 0])) / 2
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    picks = np.array(list(itertools.product(range(4), repeat=model.normals_per_move(step_of(1.0)))))
    shares = (weights / weights.sum())[picks].prod(1)

    @jax.jit
    def draws(dt):
        return jax.vmap(model.draw_move, (None, None, 0))(model.m0, step_of(dt), nodes[picks])

    errors = []
    for dt in (0.02, 0.01):
        drawn = draws(dt)
        assert_allclose(np.linalg.norm(drawn, axis=1), 1, atol=1e-14)
        mean = np.tensordot(shares, rotation(drawn).as_matrix(), 1)
        errors.append(np.abs(mean - np.diag(np.exp(-decay * dt))).max())
    assert_allclose(orders(errors), 3, atol=0.15)  # of one step's error


@pytest.fixture(scope="module")
def runs():
    return kf.simulate(body(), steps=30, runs=60, key=KEY, substeps=8)


def test_the_smoother_is_calibrated(runs):
    assert nees(runs.states, kf.smooth(body(), runs.observations)) == pytest.approx(6, rel=0.08)


def test_the_gradient_is_that_of_finite_differences(ys):
    @jax.jit
    def likelihood(scales):
        model = TURNING.replace(diffusion=scales[0] * G)
        return kf.filter(model, ys, inputs=scales[1] * RATES).log_likelihood

    at = np.ones(2)
    expected = [(likelihood(at + d) - likelihood(at - d)) / 2e-6 for d in 1e-6 * np.eye(2)]
    assert_allclose(jax.grad(likelihood)(at), expected, rtol=1e-6)


def test_float32_keeps_the_length_and_the_estimate(runs, float32):
    ys = np.asarray(runs.observations)[0]
    with jax.enable_x64(True):
        expected = jax.device_get(kf.filter(body(), ys))
    found = kf.filter(body(), ys)
    assert found.mean.dtype == np.float32
    assert_allclose(found.mean, expected.mean, atol=2e-5)
    assert_allclose(np.linalg.norm(found.mean[:, 3:], axis=1), 1, atol=3e-7)


def test_what_has_no_meaning_is_refused_by_name():
    with pytest.raises(ValueError, match='"continuous" takes no quaternions'):
        body(observed="continuous")
    with pytest.raises(ValueError, match='"stationary" takes no `state_quaternions`'):
        body(P0="stationary")
    with pytest.raises(TypeError, match="`drift` must be a function"):
        body(drift=np.eye(7))
    with pytest.raises(ValueError, match=r"`diffusion` must have shape \(6, 2\).*three for a"):
        body(diffusion=np.ones((7, 2)))
    ys = np.tile(START[2:], (3, 1))
    with pytest.raises(ValueError, match=r"shape \(6,\), with the body's three angular rates"):
        kf.filter(body(drift=lambda x, step: x), ys)
    with pytest.raises(ValueError, match=r"shape \(6, k\).*three for a quaternion"):
        kf.filter(body(diffusion=lambda x, step: jnp.eye(7)), ys)
    with pytest.raises(ValueError, match="KalmanBucy cannot take quaternions"):
        kf.filter(body(), ys, kf.KalmanBucy())
