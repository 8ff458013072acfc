import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import jaxkf as kf
from tests.methods.quick import QUICKLY, filtered, smoothed
from tests.oracles import brute_force

SHARED = dict(
    F=np.array([[1.0, 1.0], [0.0, 1.0]]), H=np.array([[1.0, 0.0]]), m0=np.zeros(2), P0=np.eye(2)
)
CALM = dict(Q=np.diag([0.01, 0.01]), R=np.array([[0.3]]))
WILD = dict(Q=np.diag([0.1, 2.0]), R=np.array([[0.5]]))
MODEL = kf.LinearModel(**SHARED, **CALM, predict_first=True)
SWITCH, START = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.6, 0.4])
YS = np.array([[0.2], [-0.1], [0.3], [0.1], [3.0], [6.5], [9.0], [12.4]])


def imm(second=WILD, transition=SWITCH, start=START, **options):
    return kf.IMM([{}, second], transition, probabilities=start, **options)


def enumerated(ys, transition):
    """The exact posterior, over every sequence of modes."""
    logs, means, squares = [], [], []
    for path in itertools.product(range(2), repeat=len(ys)):
        prior = (START @ transition)[path[0]] * np.prod(transition[path[:-1], path[1:]])
        if prior > 0:
            noises = {name: np.array([(CALM, WILD)[j][name] for j in path]) for name in "QR"}
            given = brute_force(SHARED | noises, ys, predict_first=True)
            logs.append(np.log(prior) + given.log_likelihood)
            means.append(given.mean)
            squares.append(given.mean**2 + np.einsum("tii->ti", given.cov))
    mean, square = (np.tensordot(softmax(logs), rows, 1) for rows in (means, squares))
    return mean, np.sqrt(square - mean**2), logsumexp(logs)


@pytest.mark.parametrize(
    "method", [imm(), imm(MODEL.replace(**WILD), method=kf.Kalman(sqrt=True))], ids=["dict", "sqrt"]
)
def test_it_agrees_with_filterpy(method):
    filters = [KalmanFilter(2, 1) for _ in range(2)]
    for one, noises in zip(filters, (CALM, WILD), strict=True):
        one.F, one.H, one.Q, one.R = SHARED["F"], SHARED["H"], noises["Q"], noises["R"]
    peer, result = IMMEstimator(filters, START, SWITCH), filtered(MODEL, YS, method)
    for k, y in enumerate(YS):
        peer.predict()
        before, expected = peer.cbar.copy(), [one.x[0, 0] for one in filters]
        peer.update(y)
        assert_allclose(result.mean[k], peer.x[:, 0], atol=1e-10)
        assert_allclose(result.cov[k], peer.P, atol=1e-10)
        assert_allclose(result.extras["probabilities"][k], peer.mu, atol=1e-10)
        assert_allclose(result.log_likelihood_terms[k], np.log(before @ peer.likelihood))
        assert_allclose(result.innovation[k], y - before @ expected, atol=1e-10)


def test_equal_modes_give_the_kalman_filter_and_smoother():
    ys = np.where(np.arange(8)[:, None] == 3, np.nan, YS)
    result, exact = smoothed(MODEL, ys, imm(CALM)), brute_force(SHARED | CALM, ys, None, True)
    assert_allclose(result.mean, exact.mean, atol=1e-9)
    assert_allclose(result.cov, exact.cov, atol=1e-9)
    assert_allclose(result.log_likelihood, exact.log_likelihood)


@eqx.filter_jit(**QUICKLY)
def drawn(ys, method):
    return kf.sample_posterior(MODEL, ys, method, key=jax.random.key(0), draws=4000)


@pytest.mark.core
def test_modes_that_never_switch_are_exact():
    ys, method = YS / 2, imm(WILD, np.eye(2))
    result, (mean, std, likelihood) = smoothed(MODEL, ys, method), enumerated(ys, np.eye(2))
    assert 0.05 < filtered(MODEL, ys, method).extras["probabilities"][-1, 0] < 0.9
    assert_allclose(result.mean, mean, atol=1e-9)
    assert_allclose(result.std, std, atol=1e-9)
    assert_allclose(result.log_likelihood, likelihood)
    errors = (np.asarray(drawn(ys, method)) - mean) / std
    assert_allclose(errors.mean(0), 0, atol=0.06)
    assert_allclose(errors.std(0), 1, atol=0.06)


def test_smoothing_and_draws_approach_the_sum_over_all_mode_sequences():
    mean, std, _ = enumerated(YS, SWITCH)
    forward, both, paths = (
        np.sqrt(np.mean(((estimates - mean) / std) ** 2))
        for estimates in (
            filtered(MODEL, YS, imm()).mean,
            smoothed(MODEL, YS, imm()).mean,
            drawn(YS, imm()).mean(0),
        )
    )
    assert max(both, paths) < min(0.4, forward / 2)


def test_a_mode_that_cannot_explain_the_data_is_ruled_out():
    still = kf.LinearModel(F=1.0, Q=0.0, H=1.0, R=0.0, m0=1.0, P0=0.0)
    result = filtered(still, np.array([2.0, 1.5]), kf.IMM([{}, {"R": 1.0}], 0.9))
    assert result.status == 0
    assert_allclose(result.extras["probabilities"], [[0, 1], [0, 1]])
    failed = filtered(still, np.array([2.0, 1.5]), kf.IMM([{}, {"R": 0.0}], 0.9))
    assert failed.status == kf.Status.IMPOSSIBLE_OBSERVATION


def test_each_mode_has_its_own_params_and_stacks():
    model = kf.Model(
        f=lambda x, step: x + step.params["drift"], Q=0.0, h=lambda x, step: x, R=1.0,
        m0=0.0, P0=0.0, params={"drift": 1.0},
    )  # fmt: skip
    other = {"params": {"drift": -2.0}, "Q": [9.0, 1.0, 2.0]}
    result = filtered(model, np.full(3, np.nan), kf.IMM([{}, other], 1.0))
    assert_allclose(result.extras["mode_means"][..., 0], [[0, 0], [1, -2], [2, -4]])
    assert_allclose(result.extras["mode_covs"][:, 1, 0, 0], [0, 1, 3])
    for steps in (2, 4):
        with pytest.raises(
            ValueError, match=f"`Q` in IMM is a flat list.* each of the {steps} steps"
        ):
            kf.filter(model, np.zeros(steps), kf.IMM([{}, other], 1.0))
    tracker = kf.Tracker(model, kf.IMM([{}, other], 1.0)).step(0.0).step(0.0).step(0.0)
    with pytest.raises(ValueError, match="`Q` is a stack of 3 rows, and all are used"):
        tracker.step(0.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(modes=[{}]), "at least two modes"),
        (dict(modes=[{}, kf.EKF()]), r"`modes\[1\]` must be a model, or a dict"),
        (dict(modes=[{}, {"q": 1.0}]), "changes 'q', but a LinearModel has no such argument"),
        (dict(modes=[{}, {"Q": -1.0}]), "must be positive semidefinite"),
        (dict(modes=[{}, {"Q": np.eye(3)}]), r"`Q` must have shape \(2, 2\)"),
        (dict(modes=[{}, {"dt": 2.0}]), "cannot change `dt`"),
        (dict(modes=[{}, MODEL.replace(predict_first=False)]), "the model's `predict_first`"),
        (dict(transition=SWITCH.T), "each row of `transition` must sum to 1"),
        (dict(transition=np.eye(3)), "for 2 modes"),
        (dict(transition=1.5), "must hold probabilities"),
        (dict(probabilities=[0.5, 0.6]), "`probabilities` must sum to 1"),
        (dict(method=kf.EnsembleKF(10)), "carries one Gaussian"),
    ],
)
@pytest.mark.core("arguments2-changes 'q', but a LinearModel has no such argument")
def test_bad_settings_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kf.filter(MODEL, YS, kf.IMM(**dict(modes=[{}, WILD]) | arguments))


def test_smoothing_equal_modes_at_the_edges():
    """Exact sensors, certain starts, wide priors, and no noise in states that grow and decay."""
    ys = np.where(np.arange(8)[:, None] == 3, np.nan, YS)
    for changes in (
        dict(R=np.zeros((1, 1))),
        dict(R=np.zeros((1, 1)), Q=np.diag([0.0, 1.0])),
        dict(P0=np.zeros((2, 2)), Q=np.diag([0.0, 1.0])),
        dict(P0=1e6 * np.eye(2)),
        dict(F=np.array([[1.5, 1.0], [0.1, 0.3]]), Q=np.zeros((2, 2))),
    ):
        given = SHARED | CALM | changes
        same = imm({name: given[name] for name in "QR"})
        result = smoothed(kf.LinearModel(**given, predict_first=True), ys, same)
        exact = brute_force(given, ys, None, True)
        assert_allclose(result.mean, exact.mean, atol=1e-5)
        assert_allclose(result.cov, exact.cov, atol=1e-5)


@pytest.mark.core
def test_the_smoother_leaves_out_what_a_robust_filter_rejected():
    ys, method = YS / 10, imm(method=kf.Robust(gate=0.999))
    wild, absent = (
        smoothed(MODEL, np.where(np.arange(8)[:, None] == 4, value, ys), method)
        for value in (1e3, np.nan)
    )
    assert_allclose(wild.mean, absent.mean, atol=0.05)


def test_the_smoothers_gradient():
    def total(variance):
        result = kf.smooth(MODEL.replace(Q=variance * np.diag([0.0, 1.0])), YS, imm())
        return result.mean[2].sum() + result.cov[3].sum()

    both = jax.jit(lambda variance: jax.jvp(total, (variance,), (1.0,)), **QUICKLY)
    assert_allclose(both(0.02)[1], (both(0.020001)[0] - both(0.019999)[0]) / 2e-6, rtol=1e-5)
