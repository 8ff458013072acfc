"""Filter, smoother, likelihood and draws against the joint Gaussian and statsmodels."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxkf as kf
from tests.oracles import brute_force, brute_force_filter, random_covariance, random_problem

CLOSE = dict(rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    ("n", "m", "sqrt", "predict_first"),
    [(3, 2, False, False), (2, 3, True, True), (10, 9, False, True), (10, 9, True, False)],
)
def test_equals_brute_force(n, m, sqrt, predict_first):
    for seed in range(8):
        arguments, ys, inputs = random_problem(seed, n, m)
        model = kf.LinearModel(**arguments, predict_first=predict_first)
        filtered = kf.filter(model, ys, kf.Kalman(sqrt=sqrt), inputs=inputs)
        smoothed = kf.smooth(model, ys, kf.Kalman(sqrt=sqrt), inputs=inputs)
        mean, cov = brute_force_filter(arguments, ys, inputs, predict_first)
        exact = brute_force(arguments, ys, inputs, predict_first)
        assert_allclose(filtered.mean, mean, **CLOSE)
        assert_allclose(filtered.cov, cov, **CLOSE)
        assert_allclose(smoothed.mean, exact.mean, **CLOSE)
        assert_allclose(smoothed.cov, exact.cov, **CLOSE)
        assert_allclose([filtered.log_likelihood, smoothed.log_likelihood], exact.log_likelihood)


def statsmodels_smoother(arguments, ys, inputs, diffuse):
    """statsmodels indexes a move by the step that it leaves."""
    n, m = len(arguments["m0"]), ys.shape[1]
    peer = KalmanSmoother(m, n, n, tolerance=0)
    peer.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    peer.bind(np.ascontiguousarray(ys))

    def leaving(rows):
        return np.moveaxis(np.roll(rows, -1, 0), 0, -1)

    peer["transition"], peer["state_cov"] = leaving(arguments["F"]), leaving(arguments["Q"])
    peer["state_intercept"] = leaving(inputs @ arguments["B"].T + arguments["b"])
    peer["design"], peer["obs_cov"] = (np.moveaxis(arguments[name], 0, -1) for name in "HR")
    peer["obs_intercept"] = (np.einsum("tmk,tk->tm", arguments["D"], inputs) + arguments["d"]).T
    peer["selection"] = np.eye(n)
    start = Initialization(n)
    if diffuse:
        start.set((0, diffuse), "diffuse")
    if diffuse < n:
        known = dict(constant=arguments["m0"][diffuse:])
        start.set(
            (diffuse, n), "known", stationary_cov=arguments["P0"][diffuse:, diffuse:], **known
        )
    peer.initialize(start)
    return peer.smooth()


@pytest.mark.parametrize(("diffuse", "sqrt"), [(0, False), (3, False), (2, True)])
def test_equals_statsmodels(diffuse, sqrt):
    for seed in range(6):
        arguments, ys, inputs = random_problem(seed, steps=12)
        if seed % 2:
            arguments["F"][:] = arguments["F"][0]
        model = kf.LinearModel(**arguments, diffuse=np.arange(3) < diffuse)
        peer = statsmodels_smoother(arguments, ys, inputs, diffuse)
        filtered = kf.filter(model, ys, kf.Kalman(sqrt=sqrt), inputs=inputs)
        smoothed = kf.smooth(model, ys, kf.Kalman(sqrt=sqrt), inputs=inputs)
        proper = slice(max(peer.nobs_diffuse - 1, 0), None)
        close = dict(rtol=1e-6, atol=1e-7)
        assert_allclose(filtered.log_likelihood_terms, peer.llf_obs, **close)
        assert_allclose(filtered.mean[proper], peer.filtered_state.T[proper], **close)
        assert_allclose(filtered.cov[proper], peer.filtered_state_cov.T[proper], **close)
        # Within the diffuse steps statsmodels' smoother is right only for a constant F.
        agreed = slice(None) if seed % 2 else slice(peer.nobs_diffuse, None)
        assert_allclose(smoothed.mean[agreed], peer.smoothed_state.T[agreed], **close)
        assert_allclose(smoothed.cov[proper], peer.smoothed_state_cov.T[proper], **close)
        assert not np.isfinite(filtered.cov[: proper.start]).all(axis=(1, 2)).any()

        vague = arguments | {"P0": arguments["P0"] + 1e7 * np.diag(np.arange(3) < diffuse)}
        limit = brute_force(vague, ys, inputs)
        assert_allclose(smoothed.mean, limit.mean, rtol=1e-2, atol=1e-3)
        assert_allclose(smoothed.cov, limit.cov, rtol=1e-2, atol=1e-3)


@pytest.mark.core
def test_a_state_that_is_never_determined_keeps_infinite_variance():
    model = kf.LinearModel(F=np.eye(2), H=[1.0, 0.0], Q=0.0, R=1.0, diffuse=True)
    ys = [np.nan, 1.0, 2.0, 6.0]
    smoothed = kf.smooth(model, ys)
    assert_allclose(smoothed.mean[:, 0], 3)
    assert_allclose(smoothed.cov, np.tile([[1 / 3, 0], [0, np.inf]], (4, 1, 1)))
    with pytest.raises(ValueError, match="does not determine every diffuse state"):
        kf.sample_posterior(model, ys, key=jax.random.key(0))


def singular_cases():
    rng = np.random.default_rng(0)
    start = dict(m0=np.zeros(2), P0=np.eye(2))
    yield (
        "arma",
        dict(F=[[0.5, 1], [0, 0]], H=[[1, 0]], Q=np.outer([1, 0.6], [1, 0.6]), R=[[0]], **start),
    )
    yield (
        "no process noise",
        dict(F=[[0.6, 0.4], [0.3, 0.6]], H=[[1, 0.3]], Q=np.zeros((2, 2)), R=[[1]], **start),
    )
    yield (
        "known start",
        dict(
            F=[[1, 1], [0, 1]],
            H=[[1, 0]],
            Q=np.diag([0, 1]),
            R=[[1]],
            m0=[1, 2],
            P0=np.zeros((2, 2)),
        ),
    )
    yield (
        "low rank",
        dict(
            F=[[0.9, 0.2], [-0.3, 0.7]],
            H=[[1, 1]],
            Q=random_covariance(rng, 2, 1),
            R=[[0]],
            **start,
        ),
    )


@pytest.mark.parametrize("sqrt", [False, True])
def test_smoother_is_exact_where_covariances_turn_singular(sqrt):
    ys = np.random.default_rng(1).normal(size=(60, 1))
    for name, arguments in singular_cases():
        arguments = {key: np.array(value, float) for key, value in arguments.items()}
        result = kf.smooth(kf.LinearModel(**arguments), ys, kf.Kalman(sqrt=sqrt))
        exact = brute_force(arguments, ys)
        assert_allclose(result.mean, exact.mean, atol=1e-7, err_msg=name)
        assert_allclose(result.cov, exact.cov, atol=1e-7, err_msg=name)


@pytest.mark.core
def test_a_vague_prior_gives_the_diffuse_answer():
    ys = np.random.default_rng(1).normal(size=(60, 1))
    trend = dict(F=[[1, 1], [0, 1.0]], H=[[1, 0.0]], Q=np.diag([0.1, 0.01]), R=np.eye(1))
    vague = kf.smooth(kf.LinearModel(**trend, m0=np.zeros(2), P0=1e9 * np.eye(2)), ys)
    exact = kf.smooth(kf.LinearModel(**trend, diffuse=True), ys)
    assert_allclose(vague.mean, exact.mean, atol=1e-6)
    assert_allclose(vague.cov, exact.cov, atol=1e-6)


def test_a_coefficient_that_resolves_late_leaves_its_arma_errors_exact():
    """A backward step through the ARMA states would magnify rounding 2.5 times at every step."""
    steps, ys = 60, np.random.default_rng(0).normal(size=(60, 1))
    F, Q = np.array([[1, 0, 0], [0, 0.5, 1], [0, 0, 0]]), np.outer([0, 1, 0.4], [0, 1, 0.4])
    for onset in (5, 20, 50):
        H = np.array([[[step >= onset, 1.0, 0.0]] for step in range(steps)])
        arguments = dict(F=F, Q=Q, H=H, R=np.zeros((1, 1)), m0=np.zeros(3))
        limit = brute_force(arguments | {"P0": np.diag([1e6, 1, 1])}, ys)
        diffuse = kf.LinearModel(**arguments, P0=1.0, diffuse=[True, False, False])
        vague = kf.LinearModel(**arguments, P0=np.diag([1e6, 1, 1]))
        for result in (kf.smooth(diffuse, ys), kf.smooth(vague, ys, kf.Kalman(parallel=True))):
            assert_allclose(result.mean, limit.mean, atol=1e-5)
            assert_allclose(result.cov, limit.cov, atol=1e-5)


@pytest.mark.parametrize("diffuse", [False, True])
def test_posterior_draws_at_gaps_with_singular_noise(diffuse):
    arguments = dict(
        F=np.array([[1, 1], [0, 1.0]]), H=np.eye(1, 2), Q=np.diag([0, 0.5]), R=np.eye(1),
        m0=np.ones(2), P0=np.eye(2),
    )  # fmt: skip
    ys = np.array([np.nan, 1, np.nan, np.nan, 4, 3, np.nan])[:, None]
    model, draws = kf.LinearModel(**arguments, diffuse=diffuse), 40_000
    paths = np.asarray(kf.sample_posterior(model, ys, key=jax.random.key(0), draws=draws))
    exact = brute_force(arguments | ({"P0": 1e7 * np.eye(2)} if diffuse else {}), ys)
    deviations = np.sqrt(np.diag(exact.joint_cov))
    errors = (paths - exact.mean).reshape(draws, -1) / deviations
    assert np.abs(errors.mean(0)).max() < 4 / np.sqrt(draws)
    assert_allclose(np.cov(errors.T), exact.joint_cov / np.outer(deviations, deviations), atol=0.03)
    assert_allclose(np.diff(paths[..., 0]), paths[:, :-1, 1], atol=1e-10)


def test_forecast_equals_brute_force():
    arguments, ys, inputs = random_problem(0)
    result = kf.forecast(kf.LinearModel(**arguments), ys[:5], steps=2, inputs=inputs)
    exact = brute_force(arguments, np.vstack([ys[:5], np.full((2, 2), np.nan)]), inputs)
    H, D, R = (arguments[name][5:] for name in "HDR")
    expected = (H @ exact.mean[5:, :, None] + D @ inputs[5:, :, None])[..., 0] + arguments["d"]
    assert_allclose(result.mean, exact.mean[5:], **CLOSE)
    assert_allclose(result.cov, exact.cov[5:], **CLOSE)
    assert_allclose(result.observation_mean, expected, **CLOSE)
    assert_allclose(result.observation_cov, H @ exact.cov[5:] @ H.mT + R, **CLOSE)
