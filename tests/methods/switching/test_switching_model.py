import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import softmax

import jaxkf as kf
from jaxkf.evaluation.diagnostics import standardize
from jaxkf.inference.signal_and_gain import signal
from tests.methods.quick import filtered, smoothed
from tests.methods.switching.test_imm import CALM, MODEL, SHARED, START, SWITCH, WILD, YS, imm
from tests.oracles import brute_force

KEY = jax.random.key(0)
TRACK = kf.Switching(MODEL, [{}, WILD], SWITCH, probabilities=START)


def level(Q=4.0, transition=((0.97, 0.03), (0.1, 0.9))):
    base = kf.LinearModel(F=0.9, Q=0.01, H=1.0, R=0.1, m0=0.0, P0=1.0)
    return kf.Switching(base, [{}, {"Q": Q}], transition)


@pytest.mark.core
def test_the_default_method_is_the_imm_and_a_named_one_runs_what_it_is_told():
    def likelihood(model, method=None):
        return filtered(model, YS, method).log_likelihood

    assert_allclose(likelihood(TRACK.replace(P0=2.0)), likelihood(MODEL.replace(P0=2.0), imm()))
    base = brute_force(SHARED | CALM, YS, None, True).log_likelihood
    assert_allclose([likelihood(TRACK, imm(CALM)), likelihood(TRACK, kf.EKF())], base)


@pytest.mark.parametrize("predict_first", [False, True])
def test_draws_follow_the_chain_and_each_steps_mode(predict_first):
    matrix = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.5, 0.0, 0.5]])
    start, drifts, noises = np.array([0.0, 0.3, 0.7]), np.arange(3.0), np.array([1.0, 4.0, 9.0])
    base = kf.LinearModel(F=1.0, Q=1.0, H=1.0, R=1.0, m0=0.0, P0=0.0, predict_first=predict_first)
    modes = [{"B": b, "Q": q, "R": 1 / q, "m0": 5 * b} for b, q in zip(drifts, noises, strict=True)]
    model = kf.Switching(base, modes, matrix, probabilities=start)
    run = kf.simulate(model, steps=5, runs=20000, key=KEY, inputs=np.ones(5))
    path, x, y = np.asarray(run.modes), *np.asarray([run.states, run.observations])[..., 0]
    for k in range(5):
        expected = start @ np.linalg.matrix_power(matrix, k + predict_first)
        assert_allclose(np.bincount(path[:, k]) / len(path), expected, atol=0.012)
    pairs = np.bincount((3 * path[:, :-1] + path[:, 1:]).ravel()).reshape(3, 3)
    assert_allclose(pairs / pairs.sum(1, keepdims=True), matrix, atol=0.012)
    assert not pairs[matrix == 0].any()
    moves = (np.diff(x) - drifts[path[:, 1:]]) / noises[path[:, 1:]] ** 0.5
    for z in (moves, (y - x) * noises[path] ** 0.5):
        assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    first = 5 * start @ drifts + predict_first * start @ matrix @ drifts
    assert_allclose(x[:, 0].mean(), first, atol=0.1)


def test_smoothed_probabilities_approach_the_sum_over_all_mode_sequences():
    ys = kf.simulate(TRACK, steps=8, runs=300, key=KEY).observations
    paths, logs = np.array(list(itertools.product(range(2), repeat=8))), []
    for path in paths:
        noises = {name: np.array([(CALM, WILD)[j][name] for j in path]) for name in "QR"}
        prior = (START @ SWITCH)[path[0]] * np.prod(SWITCH[path[:-1], path[1:]])
        logs.append(np.log(prior) + filtered(MODEL.replace(**noises), ys, None).log_likelihood)
    exact = softmax(logs, 0).T @ paths
    both, forward = (
        np.abs(verb(TRACK, ys, None).extras["probabilities"][..., 1] - exact).mean()
        for verb in (smoothed, filtered)
    )
    assert both < min(0.05, forward / 3)


def test_smoothed_probabilities_are_exact_for_a_hidden_markov_chain_and_in_a_tracker():
    base = kf.LinearModel(F=0.0, Q=0.5, H=1.0, R=0.5, m0=0.0, P0=0.5)
    model, ys = kf.Switching(base, [{}, {"d": 2.0}], SWITCH, probabilities=START), YS[:6] / 2
    paths = np.array(list(itertools.product(range(2), repeat=6)))
    priors = START[paths[:, 0]] * SWITCH[paths[:, :-1], paths[:, 1:]].prod(1)
    weights = priors * stats.norm.pdf(ys[:, 0], 2 * paths).prod(1)
    exact, result = weights @ paths / weights.sum(), kf.smooth(model, ys)
    assert_allclose(result.extras["probabilities"][:, 1], exact)
    tracker = kf.Tracker(model, lag=6)
    for y in ys:
        tracker = tracker.step(y)
    assert_allclose(tracker.smoothed.extras["probabilities"][:, 1], exact)
    bounds = np.array(tracker.predict().interval(0.9))
    weights = np.array([1 - exact[-1], exact[-1]]) @ SWITCH
    assert_allclose(stats.norm.cdf(bounds, [0, 2]) @ weights, [0.05, 0.95])
    assert_allclose(np.array(kf.forecast(model, ys, steps=2).interval(0.9))[:, 0], bounds)
    with pytest.raises(ValueError, match="modes have different sensors"):
        signal(model, result, ys)


def test_residuals_are_rosenblatts():
    covs = np.array([[[1.0, 0.6], [0.6, 1.0]], [[4.0, -1.0], [-1.0, 2.0]]])
    means = np.array([[0.0, 0.0], [1.0, -1.0]])
    base = kf.LinearModel(F=1.0, Q=0.0, H=np.zeros((2, 1)), R=covs[0], m0=0.0, P0=0.0)
    model = kf.Switching(
        base, [{}, {"R": covs[1], "d": means[1]}], [START, START], probabilities=START
    )
    z = standardize(filtered(model, np.array([[1.5, 0.3], [np.nan, 0.3], [201, np.nan]]), None))
    marginal = START @ stats.norm.cdf([1.5, 0.3], means, np.sqrt(np.einsum("kii->ki", covs)))
    grid = np.linspace(-15, 15, 30000, endpoint=False) + 0.0005
    points = np.column_stack([0 * grid + 1.5, grid])
    line = START @ [stats.multivariate_normal.pdf(points, means[k], covs[k]) for k in range(2)]
    expected = [[marginal[0], line[grid < 0.3].sum() / line.sum()], [np.nan, marginal[1]]]
    assert_allclose(stats.norm.cdf(z[:2]), expected, rtol=1e-6)
    assert_allclose(z[2], [100, np.nan], atol=0.05)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_diagnostics_are_calibrated_and_catch_a_wrong_model(dtype):
    ys = np.array(kf.simulate(level(), steps=400, runs=100, key=KEY).observations, dtype)

    def tests(model, ys):
        result = filtered(model, ys, None)
        rows = (jax.tree.map(lambda a, i=i: np.asarray(a)[i], result) for i in range(len(ys)))
        found = map(kf.diagnose, rows)
        return np.array(
            [[d.nis_p_value, *d.whiteness_p_value, *d.normality_p_value] for d in found]
        )

    right = tests(level(), ys)
    assert ((right < 0.01).mean(0) <= 0.05).all()
    assert_allclose(right.mean(0), 0.5, atol=0.1)
    wrong = tests(level(Q=0.4), ys)
    ys[:, 200] += 30
    assert (wrong[:, 0] < 0.01).mean() > 0.8 and (tests(level(), ys)[:, 2] < 0.01).all()


def test_an_imm_with_its_own_modes_is_tested_alike():
    ys = kf.simulate(TRACK, steps=200, runs=100, key=KEY).observations
    expected, named = kf.diagnose(kf.filter(TRACK, ys)), ("innovation", "innovation_cov")
    assert_allclose(kf.diagnose(kf.filter(MODEL, ys, imm(), outputs=named)).nis, expected.nis)
    with pytest.warns(UserWarning, match="has not kept the IMM's mixtures"):
        assert kf.diagnose(kf.filter(MODEL, ys, imm())).normality_p_value < 1e-9


def test_fit_learns_the_modes_and_the_transition(tmp_path):
    ys = kf.simulate(level(), steps=4000, key=KEY).observations
    start = level(kf.learn.positive(1.0), kf.learn.bounded([0.8, 0.8], 0.0, 1.0))
    fitted = kf.fit(start, ys)
    for name, true in {"modes.1.Q": 4.0, "transition": [0.97, 0.9]}.items():
        assert (np.abs(fitted.parameters[name] - true) < 3 * fitted.standard_errors[name]).all()
    assert fitted.diagnostics.passed
    kf.save(tmp_path / "fit.npz", fitted)
    loaded = kf.load(tmp_path / "fit.npz")
    assert_allclose(kf.filter(loaded.model, ys).log_likelihood, fitted.log_likelihood)


def test_a_tuned_imm_does_as_well_on_fresh_runs_as_the_true_one(float32):
    def truth(key):
        return level(jax.random.uniform(key, minval=3.0, maxval=5.0))

    start = level(kf.learn.positive(0.03))
    tuned = kf.tune(start, truth=truth, steps=50, key=KEY, iterations=150, loss="relative_mse")
    methods = {"start": start, "tuned": tuned, "true": kf.IMM()}
    report = kf.monte_carlo(truth, methods, runs=1000, steps=50, key=jax.random.key(1))
    before, after, best = (report[name].mse.mean() for name in methods)
    assert after < 1.03 * best < 0.7 * before and report.cramer_rao is None


def test_equal_modes_draw_the_base_models_run():
    same = kf.Switching(MODEL, [{}, MODEL])
    run, plain = (kf.simulate(model, steps=20, key=KEY) for model in (same, MODEL))
    assert plain.modes is None and run.modes.shape == (20,)
    assert_allclose(run.observations, plain.observations)
    counts = kf.simulate(same.replace(F=0.5), steps=20, key=KEY, density=kf.Poisson())
    assert_array_equal(counts.modes, run.modes)


def test_what_assumes_one_gaussian_model_refuses():
    marked = TRACK.replace(F=kf.learn.free(SHARED["F"]))
    moving = level(transition=kf.learn.bounded(0.9, 0.0, 1.0))
    stacked = kf.Switching(MODEL, [{}, {"R": np.ones((3, 1, 1))}])
    for message, call in [
        ("one Gaussian noise", lambda: kf.error_covariance(TRACK, kf.Kalman(), steps=5)),
        ("one Gaussian noise", lambda: kf.tune(marked, kf.Kalman(), steps=5, exact=True)),
        ("one Gaussian noise", lambda: kf.fit(marked, YS, optimizer="em")),
        ("switches", lambda: kf.fit(marked, YS, horizon="all")),
        ("switches", lambda: kf.simulate(TRACK, steps=5, noise=False)),
        ("switches itself", lambda: kf.IMM([{}, TRACK])),
        ("cannot follow `modes`", lambda: kf.choose_order(TRACK, YS)),
        ("modes have none", lambda: kf.tune(moving, steps=5, key=KEY, design=True)),
        ("needs `modes`", lambda: kf.filter(MODEL, YS, kf.IMM())),
        ("from the model too", lambda: kf.IMM(transition=0.95)),
        ("call kf.Switching", lambda: TRACK.replace(transition=0.9)),
        ("changes 'q'", lambda: kf.Switching(MODEL, [{}, {"q": 1.0}])),
        (r"`R` in `modes\[1\]`", lambda: kf.simulate(stacked, steps=5, key=KEY)),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
