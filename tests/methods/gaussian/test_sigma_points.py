import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.methods.quick import QUICKLY, filtered, smoothed
from tests.oracles import brute_force, brute_force_filter, random_covariance, random_problem


def linear_problems():
    for seed in range(8):
        arguments, ys, inputs = random_problem(seed)
        rng = np.random.default_rng(seed)
        if seed % 4 == 1:
            arguments["R"] = 0 * arguments["R"]
        if seed % 4 == 2:
            arguments["Q"] = np.array([random_covariance(rng, 3, rank=1) for _ in ys])
        if seed % 4 > 1:
            arguments["P0"] = random_covariance(rng, 3, rank=2) * (seed % 4 == 2)
        yield arguments, ys, inputs


@pytest.mark.parametrize("method", [kf.UKF(alpha=1e-3), kf.CubatureKF(sqrt=True)])
def test_linear_models_are_exact_also_with_singular_covariances(method):
    for arguments, ys, inputs in linear_problems():
        model, exact = kf.LinearModel(**arguments), brute_force(arguments, ys, inputs)
        forward, both = (verb(model, ys, method, None, inputs) for verb in (filtered, smoothed))
        assert forward.status == both.status == 0
        means, covs = brute_force_filter(arguments, ys, inputs)
        assert_allclose(forward.mean, means, atol=1e-8)
        assert_allclose(forward.cov, covs, atol=1e-8)
        assert_allclose(forward.log_likelihood, exact.log_likelihood, rtol=1e-8)
        assert_allclose(both.mean, exact.mean, atol=1e-8)
        assert_allclose(both.cov, exact.cov, atol=1e-8)


def swing(x, xp):
    return xp.array([x[0] + 0.3 * x[1], x[1] - 0.9 * xp.sin(x[0])])


def sense(x, xp):
    return xp.array([xp.sin(x[0]), x[0] * x[1]])


PENDULUM = dict(Q=np.array([[0.02, 0.01], [0.01, 0.05]]), R=np.diag([0.1, 0.2]), m0=[0.8, 0.0])
pendulum = kf.Model(
    f=lambda x, step: swing(x, jnp),
    h=lambda x, step: sense(x, jnp),
    P0=0.3,
    predict_first=True,
    **PENDULUM,
)


def filterpy_run(ys, alpha, beta, kappa):
    points = MerweScaledSigmaPoints(2, alpha, beta, kappa)
    peer = UnscentedKalmanFilter(
        2, 2, 1.0, lambda x: sense(x, np), lambda x, dt: swing(x, np), points
    )
    peer.x, peer.P = np.array(PENDULUM["m0"]), 0.3 * np.eye(2)
    peer.Q, peer.R = PENDULUM["Q"], PENDULUM["R"]
    rows = []
    for y in ys:
        peer.predict()
        # FilterPy would reuse the moved points, which know nothing of Q.
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(y)
        rows.append((peer.x.copy(), peer.P.copy(), peer.log_likelihood))
    means, covs, terms = map(np.array, zip(*rows, strict=True))
    return means, covs, terms, *peer.rts_smoother(means, covs)[:2]


@pytest.mark.parametrize("numbers", [(1.0, 2.0, 0.0), (0.1, 2.0, 1.0), (1.0, 0.0, 1.0)])
def test_the_unscented_filter_and_smoother_agree_with_filterpy(numbers):
    ys = 0.5 * np.random.default_rng(0).normal(size=(15, 2))
    method = kf.UKF(*map(np.asarray, numbers))
    forward, both = filtered(pendulum, ys, method), smoothed(pendulum, ys, method)
    ours = forward.mean, forward.cov, forward.log_likelihood_terms, both.mean, both.cov
    for actual, expected in zip(ours, filterpy_run(ys, *numbers), strict=True):
        assert_allclose(actual, expected, atol=1e-9)


def test_the_cubature_filter_agrees_with_filterpy():
    ys = 0.5 * np.random.default_rng(1).normal(size=(15, 2))
    result, peer = filtered(pendulum, ys, kf.CubatureKF()), filterpy_run(ys, 1.0, 0.0, 0.0)
    assert_allclose(result.mean, peer[0], atol=1e-10)
    assert_allclose(result.cov, peer[1], atol=1e-10)


def turn(x, step):
    heading = x + 0.1 + 0.2 * jnp.sin(x - step.params)
    return jnp.arctan2(jnp.sin(heading), jnp.cos(heading))


def compass(x, step):
    return jnp.arctan2(jnp.sin(x), jnp.cos(x))


def test_angles_do_not_notice_the_cut():
    ys = 0.3 * np.random.default_rng(0).normal(size=10)
    results = []
    for origin in (0.0, np.pi - 0.05):
        model = kf.Model(
            f=turn, Q=0.05, h=compass, R=0.1, m0=origin, P0=0.3, params=origin,
            state_angles=[0], observed_angles=[0],
        )  # fmt: skip
        result = smoothed(model, np.angle(np.exp(1j * (ys + origin))), kf.UKF())
        results.append((np.exp(1j * (result.mean - origin)), result.cov, result.log_likelihood))
    for near_zero, near_cut in zip(*results, strict=True):
        assert_allclose(near_cut, near_zero, atol=1e-10)


def test_an_angle_may_be_uncertain_by_more_than_a_turn():
    model = kf.LinearModel(
        F=1.0, Q=0.1, H=1.0, R=0.5, m0=0.0, P0=25.0, state_angles=[0], observed_angles=[0]
    )
    result = filtered(model, np.array([np.nan, 1.0]), kf.UKF())
    assert_allclose(result.mean[1], 25.1 / 25.6)
    assert_allclose(result.cov[1], 25.1 * 0.5 / 25.6)


def test_gradients_at_singular_covariances_equal_brute_force():
    arguments = dict(F=np.array([[1.0, 1.0], [0.0, 0.9]]), H=np.array([[1.0, 0.0]]), m0=[1.0, 2.0])
    ys = np.array([[1.2], [3.5], [4.1], [7.0]])

    def noises(v, xp):
        return dict(Q=xp.diag(v[:2]), P0=xp.diag(v[2:4]), R=v[4].reshape(1, 1))

    def likelihood(v):
        return kf.filter(kf.LinearModel(**arguments, **noises(v, jnp)), ys, kf.UKF()).log_likelihood

    gradient = jax.jit(jax.grad(likelihood), **QUICKLY)
    for point in np.array([[0, 0.3, 0, 0, 0.5], [0, 0, 1, 0, 0.5], [0.2, 0.3, 1, 1, 0]]):
        ahead, behind = (
            np.array([brute_force(arguments | noises(v, np), ys).log_likelihood for v in points])
            for points in (point + 1e-6 * np.eye(5), point - 1e-6 * np.eye(5))
        )
        assert_allclose(gradient(point), (ahead - behind) / 2e-6, rtol=1e-6, atol=1e-7)


def black_box(x, step):
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(np.square, shape, x, vmap_method="expand_dims")


def magnitude(x, step):
    return jnp.sqrt(x**2)


@pytest.mark.parametrize(("h", "mean", "variance"), [(black_box, 4, 32), (magnitude, 2, 8)])
def test_functions_need_no_derivative(h, mean, variance):
    model = kf.Model(f=lambda x, step: x, Q=1.0, h=h, R=1.0, m0=0.0, P0=4.0)
    result = filtered(model, np.zeros(1), kf.UKF())
    assert_allclose(-result.innovation, mean)
    assert_allclose(result.innovation_cov, variance + 1)


@pytest.mark.core
def test_noise_that_depends_on_the_state_is_averaged_over_the_points():
    model = kf.SDEModel(
        drift=lambda x, step: 0.1 * x, diffusion=lambda x, step: 0.4 * x, h=1.0, R=1.0,
        m0=1.0, P0=0.5, substeps=16,
    )  # fmt: skip
    result = filtered(model, np.full(3, np.nan), kf.UKF())
    t = np.arange(3)
    assert_allclose(result.mean[:, 0], np.exp(0.1 * t), rtol=1e-6)
    assert_allclose(result.cov[:, 0, 0], 1.5 * np.exp(0.36 * t) - np.exp(0.2 * t), rtol=5e-3)


@pytest.mark.core
def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="`alpha` must be above zero"):
        kf.UKF(alpha=0)
    with pytest.raises(ValueError, match="`beta` must be one number"):
        kf.UKF(beta=[1.0, 2.0])
    with pytest.raises(ValueError, match="`kappa` must be above -n, which is -2"):
        kf.filter(pendulum, np.zeros((3, 2)), kf.UKF(kappa=-2))


def wrapping(x, step):
    return x.at[2].set(jnp.arctan2(jnp.sin(x[2]), jnp.cos(x[2])))


def wrapped_heading(x, step):
    return (x[2] + np.pi) % (2 * np.pi) - np.pi


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize(("method", "dtype"), [(kf.UKF(), "f8"), (kf.CubatureKF(), "f4")])
def test_functions_may_wrap_their_own_angles(method, dtype, declared):
    angles = dict(state_angles=[2], observed_angles=[0]) if declared else {}
    for mean, variance in [(0.0, np.pi**2 / 3), (0.5, 0.1), (2.9, 0.5), (-1.0, 12.0), (0.3, 90.0)]:
        model = kf.Model(
            f=wrapping, Q=0.0, h=wrapped_heading, R=0.01, m0=np.array([0, 0, mean, 0], dtype),
            P0=np.diag([1, 1, variance, 1]).astype(dtype), **angles,
        )  # fmt: skip
        result = filtered(model, np.array([np.nan, 1.0], dtype), method)
        gain = variance / (variance + 0.01)
        assert_allclose(result.mean[1, 2], mean + gain * (1 - mean), rtol=1e-4)
        assert_allclose(result.cov[1, 2, 2], 0.01 * gain, rtol=1e-2)


def bent_heading(x, step):
    angle = x[0] + 0.2 * jnp.sin(x[0]) + 0.1 * x[1] ** 2
    return jnp.where(step.params, jnp.arctan2(jnp.sin(angle), jnp.cos(angle)), angle)


def test_wrapping_a_nonlinear_angle_changes_nothing():
    rng = np.random.default_rng(0)
    for _ in range(20):
        given = dict(f=unmoved, Q=0.0, h=bent_heading, R=0.1, observed_angles=[0])
        given |= dict(m0=rng.normal(size=2), P0=np.diag(rng.uniform(0.1, [20, 2])))
        wraps, plain = (
            filtered(kf.Model(**given, params=np.array(flag)), np.array([0.5]), kf.UKF())
            for flag in (True, False)
        )
        assert_allclose(wraps.mean, plain.mean, atol=1e-9)
        assert_allclose(wraps.cov, plain.cov, atol=1e-9)


def unmoved(x, step):
    return x


@pytest.mark.core
def test_a_bearing_from_close_by_makes_no_turns():
    """Its slope at the mean promises 22 turns, and the points lie a quarter of one away."""
    model = kf.Model(
        f=unmoved, Q=0.0, h=lambda x, step: jnp.arctan2(x[1], x[0]), R=0.1, m0=[0.01, 0.0],
        P0=np.diag([0.0, 1.0]), observed_angles=[0],
    )  # fmt: skip
    result = filtered(model, np.array([0.5]), kf.CubatureKF())
    assert_allclose(result.innovation_cov[0, 0, 0], np.arctan2(2**0.5, 0.01) ** 2 / 2 + 0.1)
