import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are, solve_continuous_lyapunov

import jaxkf as kf
from jaxkf.methods.kalman_bucy.regularizers import weighting
from tests.oracles import brute_force, finite_differences, random_covariance

ONE, TWO = kf.problems.lag_chain(), kf.problems.lag_chain(sensors=2)
F, G, H, R = map(np.asarray, (TWO.drift, TWO.diffusion, TWO.h, TWO.R))
YS = np.cumsum(np.random.default_rng(0).normal(size=(200, 2)), 0) / 20
KEY = jax.random.key(0)


def weight(name, alpha, noise):
    shift = alpha * np.eye(len(noise))
    return (
        np.linalg.inv(noise + shift)
        if name == "shift"
        else noise @ np.linalg.inv(noise @ noise + shift)
    )


@pytest.mark.parametrize("name", ["shift", "tikhonov"])
def test_the_weight_is_the_papers_for_singular_noise_and_gaps(name):
    found = jax.jit(lambda noise, seen: weighting(name, jnp.asarray(0.03), noise, seen).matrix())
    for seed in range(12):
        rng = np.random.default_rng(seed)
        noise, seen = random_covariance(rng, 3, rank=1 + seed % 3), rng.random(3) < 0.7
        expected = np.zeros((3, 3))
        expected[np.ix_(seen, seen)] = weight(name, 0.03, noise[np.ix_(seen, seen)])
        np.testing.assert_allclose(found(noise, seen), expected, atol=1e-9)


@pytest.mark.core
def test_the_steady_state_is_scipys_in_any_units():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        slope, observe = rng.normal(size=(3, 3)), rng.normal(size=(2, 3))
        # Without noise, an unstable mode still has a stabilising solution.
        loading, alpha = rng.normal(size=(3, 1)) * (seed != 4), 10.0 ** rng.uniform(-6, 1)
        exact = solve_continuous_are(slope.T, observe.T, loading @ loading.T, R + alpha * np.eye(2))
        units = 10.0 ** rng.uniform(-6, 6, 3)
        model = TWO.replace(
            drift=slope * np.outer(units, 1 / units),
            diffusion=loading * units[:, None],
            h=observe / units,
        )
        found = kf.KalmanBucy(alpha).steady_state(model)
        np.testing.assert_allclose(found.cov / np.outer(units, units), exact, rtol=1e-7, atol=1e-11)
        gain = exact @ observe.T @ weight("shift", alpha, R)
        np.testing.assert_allclose(found.gain / units[:, None], gain, rtol=1e-6, atol=1e-9)


def test_the_steady_gain_of_a_triple_integrator_is_butterworths():
    model = TWO.replace(drift=np.eye(3, k=1), h=H * [[1], [0]], R=np.zeros((2, 2)))
    for alpha in (1e-24, 1e-12, 1.0, 1e12):
        gain, rate = kf.KalmanBucy(alpha).steady_state(model).gain[:, 0], alpha ** (-1 / 6)
        np.testing.assert_allclose(gain, [2 * rate, 2 * rate**2, rate**3], rtol=1e-10)


def test_the_steady_state_has_derivatives():
    def exact(alpha):
        return solve_continuous_are(F.T, H.T, G @ G.T, R + alpha * np.eye(2))[2, 2]

    slope = jax.grad(lambda alpha: kf.KalmanBucy(alpha).steady_state(TWO).cov[2, 2])(0.1)
    assert slope == pytest.approx(finite_differences(exact, 0.1), rel=1e-6)


@pytest.mark.core
def test_the_discrepancy_principle():
    alpha = float(kf.KalmanBucy.from_discrepancy(TWO, 0.02).alpha)
    cross = solve_continuous_are(F.T, H.T, G @ G.T, R + alpha * np.eye(2)) @ H.T
    assert np.linalg.norm(cross @ weight("shift", alpha, R) @ R - cross) == pytest.approx(0.02)
    with pytest.raises(ValueError, match="no alpha gives"):
        kf.KalmanBucy.from_discrepancy(TWO.replace(drift=F - np.eye(3)), 100.0)


def test_the_extended_transient_converges_at_second_order():
    model, ys = kf.problems.van_der_pol().replace(observed="continuous", R=0.2), YS[:5, 0] + 2

    def rate(t, flat, y):
        (a, b), P = flat[:2], flat[2:].reshape(2, 2)
        moved, gain = (
            np.array([[0, 1], [-2 * a * b - 1, 1 - a * a]]) @ P,
            P[0] * 0.2 / (0.04 + 0.01),
        )
        change = moved + moved.T - np.outer(gain, P[0]) + np.diag([0, 0.25])
        return np.append([b, (1 - a * a) * b - a] + gain * (y - a), change)

    exact = np.append([2, 0], 0.25 * np.eye(2))
    for y in ys:
        exact = solve_ivp(rate, (0, 0.1), exact, args=(y,), rtol=1e-12, atol=1e-14).y[:, -1]
    errors = []
    for count in (1, 16):
        found = kf.filter(model.replace(substeps=count), ys, kf.KalmanBucy(0.01, "tikhonov"))
        errors.append(np.abs(np.append(found.mean[-1], found.cov[-1]) - exact).max())
    assert np.log(errors[0] / errors[1]) / np.log(16) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("name", "scale"), [("shift", 2e-3), ("tikhonov", 4e-6)])
@pytest.mark.core("shift-0.002")
def test_both_regularisers_tend_to_the_classical_filter(name, scale):
    classical = kf.filter(TWO, YS)
    gaps = [
        np.abs(kf.filter(TWO, YS, kf.KalmanBucy(share * scale, name)).mean - classical.mean).max()
        for share in (1e-3, 1e-6, 0)
    ]
    assert gaps[0] / gaps[1] == pytest.approx(1e3, rel=0.01)
    assert gaps[2] < 1e-11


def test_filter_smoother_and_draws_equal_conditioning_on_the_midpoints():
    ys, dt = YS[:6].copy(), 0.3
    ys[1, 0] = ys[3] = np.nan
    block = expm(np.block([[-F, G @ G.T], [0 * F, F.T]]) * dt / 2)
    halves = dict(F=block[3:, 3:].T, Q=block[3:, 3:].T @ block[:3, 3:], H=H, R=R / dt)
    spaced = np.stack([ys, np.nan * ys], 1).reshape(-1, 2)
    exact = brute_force(halves | dict(m0=np.zeros(3), P0=np.eye(3)), spaced, predict_first=True)
    found = kf.smooth(TWO.replace(dt=dt), ys)
    np.testing.assert_allclose(found.mean, exact.mean[1::2], atol=1e-10)
    np.testing.assert_allclose(found.cov, exact.cov[1::2], atol=1e-10)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood)
    paths = kf.sample_posterior(TWO.replace(dt=dt), ys, key=KEY, draws=4000).reshape(4000, -1)
    ends = np.arange(36).reshape(12, 3)[1::2].ravel()
    cov = exact.joint_cov[np.ix_(ends, ends)]
    scales = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    np.testing.assert_allclose(np.cov(paths.T) / scales, cov / scales, atol=0.08)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_tiny_alpha_is_stable_at_any_step_size(dtype):
    for observe in (H, H[[0, 0]]):  # the second has two copies of one exact sensor
        for dt in 10.0 ** np.arange(-6, 5):
            # The state rests at (2, 2, 1), which the filter has to find.
            ys = np.full((200, 2), 2, dtype)
            model = TWO.replace(h=observe, R=np.zeros((2, 2)), dt=dt)
            found = kf.filter(model, ys, kf.KalmanBucy(1e-12))
            assert found.mean.dtype == dtype and np.abs(found.mean).max() < 20
            np.testing.assert_allclose(found.mean[-1, 0], 2, atol=1e-3)
            assert np.all(found.std >= 0)
            if dt >= 0.01:
                np.testing.assert_allclose(found.mean[-1], [2, 2, 1], atol=1e-2)


@pytest.mark.parametrize("start", [1e-5, 1.0])
def test_tune_finds_the_true_intensity(start):
    method, truth = kf.KalmanBucy(kf.learn.positive(start)), ONE.replace(R=0.01, dt=0.04)
    tuned = kf.tune(truth.replace(R=0.0), method, truth=truth, steps=100, runs=16, key=KEY)
    assert tuned.parameters["method.alpha"] == pytest.approx(0.01, rel=0.15)


def test_without_any_noise_the_error_vanishes_with_alpha():
    model, found = ONE.replace(dt=1e-3), []
    data = kf.simulate(model, steps=6000, runs=40, key=KEY)
    for alpha in (1e-4, 1e-10):
        gain = solve_continuous_are(F.T, H[:1].T, G @ G.T, [[alpha]]) @ H[:1].T / alpha
        exact = np.diag(solve_continuous_lyapunov(F - gain @ H[:1], -G @ G.T))
        errors = kf.filter(model, data.observations, kf.KalmanBucy(alpha)).mean - data.states
        found.append(np.mean(errors[:, 3000:] ** 2, (0, 1)))
        np.testing.assert_allclose(found[-1][1:], exact[1:], rtol=0.2)
    assert found[1][1] < 2e-3 * found[0][1] and found[1][2] < 0.15 * found[0][2]


@pytest.mark.parametrize(
    ("name", "power", "converges"),
    [("tikhonov", 1.5, True), ("tikhonov", 3, False), ("shift", 0.5, True), ("shift", 1.5, False)],
)
def test_how_slowly_alpha_must_fall_with_the_error_in_the_data(name, power, converges):
    """Two copies of one sensor, of which the second is described with errors of size delta."""
    exact = solve_continuous_are(F.T, H[:1].T, G @ G.T, [[1.0]]) @ H[[0, 0]].T / 2
    delta, ones = 1e-6, np.ones((2, 2))
    told = TWO.replace(h=H[[0, 0]] + delta * H * [[0], [1]], R=ones + np.diag([0, delta]))
    miss = np.linalg.norm(kf.KalmanBucy(delta**power, name).steady_state(told).gain - exact)
    assert miss < 0.01 if converges else miss > 0.1


def test_on_samples_it_is_the_ekf_with_shifted_noise():
    model = kf.problems.van_der_pol()
    found = kf.filter(model.replace(R=0.0), YS[:, 0], kf.KalmanBucy(0.1))
    expected = kf.filter(model, YS[:, 0])
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-10)
    assert found.log_likelihood == pytest.approx(float(expected.log_likelihood))


def test_a_gain_that_cannot_exist_names_the_cure():
    for model in (ONE, TWO.replace(R=np.ones((2, 2)))):
        with pytest.raises(ValueError, match='singular.*"shift"\\) with alpha > 0'):
            kf.filter(model, YS)
    with pytest.raises(ValueError, match='ignore every observation.*"shift"'):
        kf.Tracker(ONE, kf.KalmanBucy(0.1, "tikhonov"))
    with pytest.raises(kf.FilterError, match='step 2.*"shift"'):
        kf.filter(ONE.replace(R=lambda step: 1.0 * (step.index < 2)), YS[:4, 0])


def test_bad_arguments_are_named():
    for alpha in (-1.0, [1.0, 2.0], np.nan):
        with pytest.raises(ValueError, match="`alpha` must be"):
            kf.KalmanBucy(alpha)
    with pytest.raises(ValueError, match="`regularizer` must be one of"):
        kf.KalmanBucy(0.1, "ridge")
    with pytest.raises(TypeError, match="needs an SDEModel"):
        kf.filter(kf.problems.ranging(), YS, kf.KalmanBucy())
    with pytest.raises(ValueError, match="no stable steady state"):
        kf.KalmanBucy().steady_state(TWO.replace(drift=np.diag([-1.0, -1.0, 0.5])))
    with pytest.raises(ValueError, match='observed="continuous"'):
        kf.KalmanBucy().steady_state(kf.problems.van_der_pol())
