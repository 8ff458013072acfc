"""States and observations with quaternions, against SciPy's rotations and by Monte Carlo."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxkf as kf
from jaxkf import quaternion

KEY, DT = jax.random.key(0), 0.1
UP, NORTH = np.array([0, 0, 1.0]), np.array([0, 0.6, -0.8])
INERTIA = np.array([1, 2, 2.5])


def rotation(q):
    return Rotation.from_quat(np.array(q), scalar_first=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_algebra_is_scipys_at_every_angle(dtype):
    rng, tolerance = np.random.default_rng(0), 20 * np.finfo(dtype).eps
    axes = Rotation.random(60, rng).apply(UP)
    vectors = axes * np.append(np.geomspace(1e-12, 3.1, 59), 0)[:, None]
    p, v = Rotation.random(60, rng), rng.normal(size=(60, 3))

    @jax.jit
    def everything(vectors, p, v):
        q = quaternion.exp(vectors)
        product = quaternion.multiply(quaternion.conjugate(p), q)
        return quaternion.log(-q), quaternion.matrix(product), quaternion.rotate(p, v)

    given = (vectors, p.as_quat(scalar_first=True), v)
    back, matrices, turned = everything(*(array.astype(dtype) for array in given))
    np.testing.assert_allclose(back, vectors, rtol=tolerance)
    expected = (p.inv() * Rotation.from_rotvec(vectors)).as_matrix()
    np.testing.assert_allclose(matrices, expected, atol=tolerance)
    np.testing.assert_allclose(turned, p.apply(v), atol=3 * tolerance)


def tumble(x, step):
    """A free body: its rates, then its attitude."""
    rates, q = x[:3], x[3:]
    inertia = INERTIA.astype(x.dtype)
    change = -jnp.cross(rates, inertia * rates) / inertia
    return jnp.append(rates + DT * change, quaternion.multiply(q, quaternion.exp(DT * rates)))


def two_directions(x, step):
    return jnp.append(*(quaternion.rotate(quaternion.conjugate(x[3:]), v) for v in (UP, NORTH)))


def rate_and_attitude(x, step):
    return x[2:]


BODY = kf.Model(
    f=tumble,
    h=two_directions,
    Q=np.diag([1e-3, 2e-3, 1e-3, 1e-4, 4e-4, 1e-5]),
    R=np.diag([1e-3] * 3 + [2e-2] * 3),
    m0=[2.0, 0.5, -1.5, 0.5, 0.5, -0.5, 0.5],
    P0=np.diag([0.01, 0.01, 0.01, 0.02, 0.002, 0.01]),
    state_quaternions=(3,),
)
WATCHED = BODY.replace(
    h=rate_and_attitude, R=np.diag([0.01, 1e-3, 2e-2, 5e-3]), observed_quaternions=(1,)
)


def errors(states, means):
    """Of shape (runs, T, 6), without the code under test."""
    states, means = np.asarray(states, float), np.asarray(means, float)
    turns = rotation(means[..., 3:].reshape(-1, 4)).inv() * rotation(states[..., 3:].reshape(-1, 4))
    turns = turns.as_rotvec().reshape(*states.shape[:-1], 3)
    return np.concatenate([states[..., :3] - means[..., :3], turns], -1)


def nees(states, result):
    error = errors(states, result.mean)
    return np.mean(np.sum(error * np.linalg.solve(result.cov, error[..., None])[..., 0], -1))


@pytest.fixture(scope="module")
def watched():
    """Runs with gaps, in which the observed quaternion's sign is arbitrary."""
    data = kf.simulate(WATCHED, steps=30, runs=60, key=KEY)
    ys, rng = np.array(data.observations), np.random.default_rng(0)
    ys[..., 1:] *= rng.choice([-1, 1], (*ys.shape[:2], 1))
    ys[rng.random(ys.shape) < 0.05] = np.nan
    return data.states, ys


METHODS = {
    "ekf": kf.EKF(),
    "iterated": kf.EKF(iterations=2, sqrt=True),
    "ukf": kf.UKF(),
    "robust": kf.Robust(gate=0.9999),
    "imm": kf.IMM([{}, {}]),
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.core("robust")
def test_the_smoother_is_calibrated_and_ends_at_the_filter(name, watched):
    states, ys = watched
    result = kf.smooth(WATCHED, ys, METHODS[name])
    assert nees(states, result) == pytest.approx(6, rel=0.08)
    np.testing.assert_allclose(np.linalg.norm(result.mean[..., 3:], axis=-1), 1, atol=1e-12)
    filtered = kf.filter(WATCHED, ys)
    assert nees(states, filtered) == pytest.approx(6, rel=0.08)
    assert np.abs(errors(result.mean[:, -1], filtered.mean[:, -1])).mean() < 2e-3
    assert np.var(errors(states, result.mean)) < 0.6 * np.var(errors(states, filtered.mean))


def test_nees_is_right_on_a_tumbling_body_in_float32(float32):
    body = jax.tree.map(lambda x: x.astype(np.float32) if hasattr(x, "dtype") else x, BODY)
    for seed in (0, 1):
        study = dict(runs=400, steps=100, key=jax.random.key(seed))
        result = kf.monte_carlo(body, {"ekf": kf.EKF()}, **study)["ekf"]
        assert result.mse.shape == (100, 6)
        assert (result.nees.mean(), result.nis.mean()) == pytest.approx((6, 6), rel=0.04)


def turn(q, step):
    return quaternion.multiply(q, quaternion.exp(step.u * DT))


def gravity(q, step):
    return quaternion.rotate(quaternion.conjugate(q), UP)


GYRO = kf.Model(
    f=turn, h=gravity, Q=0.0, R=0.01, m0=[1, 0, 0, 0], P0=np.diag([0.01, 0.01, 1.0]),
    input_noise=0.04, state_quaternions=(0,),
)  # fmt: skip
RATES = np.random.default_rng(1).normal(size=(200, 3))


def test_particles_and_draws_agree_with_the_gaussian_smoother():
    model = GYRO.replace(h=lambda q, step: q, R=0.03, P0=0.05, observed_quaternions=(0,))
    given = dict(inputs=RATES[:8], key=KEY)
    ys = kf.simulate(model, steps=8, **given).observations
    expected = kf.smooth(model, ys, inputs=RATES[:8])
    found = kf.smooth(model, ys, kf.ParticleFilter(5000), **given)
    assert (rotation(found.mean).inv() * rotation(expected.mean)).magnitude().max() < 0.02
    np.testing.assert_allclose(found.std, expected.std, rtol=0.15)
    paths = kf.sample_posterior(model, ys, draws=2000, **given)
    spread = (rotation(expected.mean[0]).inv() * rotation(paths[:, 0])).as_rotvec()
    np.testing.assert_allclose(np.sqrt(np.mean(spread**2, 0)), expected.std[0], rtol=0.07)


def test_a_heading_that_nothing_sees_stays_unknown():
    ys = kf.simulate(GYRO, steps=200, key=KEY, inputs=RATES).observations
    result = kf.filter(GYRO, ys, inputs=RATES)
    vertical = rotation(result.mean[-1]).inv().apply(UP)
    expected = 1 + 199 * 0.04 * DT**2
    assert vertical @ result.cov[-1] @ vertical == pytest.approx(expected, rel=0.01)


def test_sigma_points_may_lie_over_half_a_turn_away():
    model = GYRO.replace(P0=np.diag([0.01, 0.01, 6.0]), input_noise=None)
    nothing = np.full((2, 3), np.nan)
    found, expected = (kf.filter(model, nothing, m, inputs=RATES[:2]) for m in (kf.UKF(), None))
    np.testing.assert_allclose(found.cov, expected.cov, atol=1e-9)


def test_the_loss_takes_either_sign_and_has_the_right_gradient():
    data = kf.simulate(GYRO, steps=20, key=KEY, inputs=RATES[:20])
    states = np.array(data.states) * np.resize([1, -1], 20)[:, None]
    states[3, 1] = np.nan
    model = GYRO.replace(R=kf.learn.positive(0.1))
    fitted = kf.fit(model, data.observations, inputs=RATES[:20], states=states, loss="mse")

    def loss(R):
        means = kf.filter(GYRO.replace(R=R), data.observations, inputs=RATES[:20]).mean
        turns = rotation(means).inv() * rotation(data.states)
        return np.mean(np.delete(turns.as_rotvec(), 3, 0) ** 2)

    best = float(fitted.model.R)
    assert fitted.loss == pytest.approx(loss(best))
    assert loss(best) < min(loss(best * 1.05), loss(best / 1.05))


def test_a_forecast_and_a_table_have_quaternions(watched):
    result = kf.forecast(WATCHED, watched[1][0], steps=3)
    assert result.observation_cov.shape == (3, 4, 4)
    between = rotation(result.observation_mean[:, 1:]).inv() * rotation(result.mean[:, 3:])
    np.testing.assert_allclose(between.magnitude(), 0, atol=1e-9)
    # The four entries share a quarter of the rotation's variance.
    table = result.to_frame()
    total = sum(table[f"x{i}_std"] ** 2 for i in range(3, 7))
    np.testing.assert_allclose(total, np.sum(result.std[:, 3:] ** 2, 1) / 4)


@pytest.mark.core
def test_what_is_no_rotation_is_refused(watched):
    with pytest.raises(ValueError, match=r"m0\[0:4\] must be a unit quaternion, but has length 2"):
        GYRO.replace(m0=1.0)
    with pytest.raises(ValueError, match="three for a quaternion"):
        GYRO.replace(P0=np.eye(4))
    with pytest.raises(ValueError, match="must all be below 4"):
        GYRO.replace(state_quaternions=(1,))
    with pytest.raises(ValueError, match="number of states cannot be told"):
        GYRO.replace(m0=lambda step: step.u[:4], P0=1.0)
    with pytest.raises(ValueError, match="no other quaternion or angle"):
        BODY.replace(state_angles=(4,))
    with pytest.raises(ValueError, match=r"ys\[0, 1:5\] must be a unit"):
        kf.filter(WATCHED, [[0, 2.0, 0, 0, 0]])
    with pytest.raises(ValueError, match="MomentFilter cannot take quaternions"):
        kf.filter(WATCHED, watched[1], kf.MomentFilter())
    doubling = GYRO.replace(f=lambda q, step: 2 * q, input_noise=None)
    with pytest.raises(kf.FilterError, match="step 1: a quaternion is far from unit length"):
        kf.filter(doubling, np.tile(UP, (3, 1)))


def test_it_is_saved(tmp_path):
    kf.save(tmp_path / "model.npz", GYRO)
    loaded = kf.load(tmp_path / "model.npz", like=GYRO.replace(input_noise=1.0))
    assert (loaded.state_quaternions, loaded.input_noise) == ((0,), 0.04)
