"""Right, or it says so: ill-conditioned models against arithmetic in 400 digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxkf as kf
from tests.precise import KINDS, error, exact, strained

KEY = jax.random.key(0)
FORMS = [(np.float64, False), (np.float64, True), (np.float32, False), (np.float32, True)]


@jax.jit
def traced(model, ys, method=None):
    return kf.smooth(model, ys, method)


traced_filter = jax.jit(kf.filter)


def cases(dtype, diffuse, seeds=range(6), **options):
    for kind in KINDS:
        for seed in seeds:
            arguments, ys = strained(kind, seed, dtype, diffuse=diffuse, **options)
            yield (kind, seed), kf.LinearModel(**arguments), ys, exact(arguments, ys)


def target(prior, noise=1e-3, dtype=np.float32, steps=200):
    arguments = dict(
        F=[[1, 1], [0, 1]], Q=1e-3 * noise * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]),
        H=np.tile([1, 0], (steps, 1, 1)), R=[[noise]], m0=[0, 0], P0=prior * np.eye(2),
    )  # fmt: skip
    ys = noise**0.5 * (0.3 * np.arange(steps) + np.random.default_rng(0).normal(size=steps))
    return {k: np.asarray(v, dtype) for k, v in arguments.items()}, ys[:, None].astype(dtype)


def dated(first, steps=60, **changes):
    rows = np.stack([np.ones(steps), first + np.arange(steps)], 1)[:, None]
    return kf.LinearModel(**dict(F=np.eye(2), Q=0.0, H=rows, R=1.0, diffuse=True) | changes)


DAYS = np.arange(60)
LINE = 5 + 0.1 * DAYS + np.random.default_rng(0).normal(size=60)


@pytest.mark.parametrize(("dtype", "diffuse"), FORMS)
def test_eager_calls_are_right(dtype, diffuse):
    limit = 1e-5 if dtype == np.float64 else 1e-2
    for case, model, ys, expected in cases(dtype, diffuse):
        filtered, smoothed = kf.filter(model, ys), kf.smooth(model, ys)
        assert filtered.cov.dtype == smoothed.cov.dtype == dtype
        assert error(filtered, expected.filtered) < limit, case
        assert error(smoothed, expected.smoothed) < limit, case
        assert abs(filtered.log_likelihood - expected.log_likelihood) < limit, case


@pytest.mark.parametrize(
    ("dtype", "diffuse", "method", "widest"),
    [(np.float64, False, {}, 18), (np.float32, False, {}, 9), (np.float32, True, {}, 0),
     (np.float32, False, {"sqrt": True}, 14), (np.float32, False, {"parallel": True}, 7)],
)  # fmt: skip
def test_traced_calls_are_near_or_fail(dtype, diffuse, method, widest):
    failures = []
    for case, model, ys, expected in cases(dtype, diffuse, range(10), widest=widest):
        result = traced(model, ys, kf.Kalman(**method))
        failures.append(bool(result.status))
        if result.status:
            assert result.status == kf.Status.PRECISION_LOST, case
            assert result.log_likelihood == -np.inf
        else:
            assert error(result, expected.smoothed) < 0.25, case
    assert 0 < np.mean(failures) < 0.5


@pytest.mark.parametrize(
    ("kind", "seed", "dtype", "widest"),
    [("collinear", 9, np.float64, 18), ("collinear", 62, np.float64, 18),
     ("trend", 37, np.float32, 9), ("dense", 46, np.float32, 9)],
)  # fmt: skip
@pytest.mark.core("collinear-62-float64-18")
def test_a_loss_that_shows_only_at_a_later_step_fails_the_filter(kind, seed, dtype, widest):
    arguments, ys = strained(kind, seed, dtype, widest=widest)
    result = traced_filter(kf.LinearModel(**arguments), ys)
    is_near = error(result, exact(arguments, ys).filtered) < 0.25
    assert result.status == kf.Status.PRECISION_LOST or (is_near and result.status == 0)


def test_regression_on_a_date_equals_least_squares():
    (slope, _), cov = np.polyfit(DAYS, LINE, 1, cov="unscaled")
    for first in np.r_[737_400, np.geomspace(1e3, 2e9, 20).round()]:
        filtered, smoothed = kf.filter(dated(first), LINE), kf.smooth(dated(first), LINE)
        assert_allclose([filtered.mean[-1, 1], *smoothed.mean[:, 1]], slope, rtol=1e-5)
        assert_allclose([filtered.cov[-1, 1, 1], *smoothed.cov[:, 1, 1]], cov[0, 0], rtol=1e-5)
    ahead = kf.forecast(dated(1e9, 62), LINE, steps=2).observation_mean[:, 0]
    assert_allclose(ahead, np.polyval(np.polyfit(DAYS, LINE, 1), [60, 61]), rtol=1e-5)
    assert traced(dated(1e9), LINE).status == kf.Status.PRECISION_LOST


def test_float32_as_users_get_it(float32):
    for prior in (1e4, 1e6, 1e11):
        arguments, ys = target(prior)
        model, expected = kf.LinearModel(**arguments), exact(arguments, ys)
        result = kf.smooth(model, ys)
        assert error(result, expected.smoothed) < 1e-3 and result.cov.dtype == np.float32
        assert_allclose(result.std[0, 1], 0.00273, rtol=2e-3)
        assert traced(model, ys).status == kf.Status.PRECISION_LOST
        if prior < 1e8:
            assert error(traced(model, ys, kf.Kalman(sqrt=True)), expected.smoothed) < 1e-2
    slope = kf.filter(dated(737_400), LINE).mean[-1, 1]
    assert_allclose(slope, np.polyfit(DAYS, LINE, 1)[0], rtol=1e-4)
    assert not jax.config.jax_enable_x64


def test_ordinary_wide_priors_and_tiny_noises_do_not_fail_in_float32(float32):
    for prior in (1e2, 1e4, 1e5):
        arguments, ys = target(prior, 1.0)
        result = traced(kf.LinearModel(**arguments), ys)
        assert result.status == 0 and error(result, exact(arguments, ys).smoothed) < 0.1
    for noise in (0, 1e-12, 1e-8, 1e-4):
        for F, loading in (([[0.5, 1], [0, 0]], [1, 0.6]), ([[1.5, -0.6], [1, 0]], [1, 0])):
            changes = dict(F=F, Q=np.outer(loading, loading), R=[[noise]], P0=100 * np.eye(2))
            assert traced(kf.LinearModel(**arguments | changes), ys).status == 0
    level = kf.LinearModel(F=1.0, Q=0.1, H=1.0, R=1.0, m0=0.0, P0=1e10)
    assert traced(level, ys).status == 0


def test_draws_from_a_wide_prior_have_the_smoothed_moments():
    arguments, ys = target(1e12, dtype=np.float64, steps=12)
    mean, cov = exact(arguments, ys).smoothed
    paths = kf.sample_posterior(kf.LinearModel(**arguments), ys, key=KEY, draws=4000)
    errors = (np.asarray(paths) - mean) / np.sqrt(np.einsum("tii->ti", cov))
    assert np.abs(errors.mean(0)).max() < 0.07 and np.abs(errors.std(0) - 1).max() < 0.05


@pytest.mark.parametrize(
    "method",
    [kf.Kalman(parallel=True), kf.Truncated(kf.Robust(gate=1 - 1e-9), 5), kf.IMM([{}, {}], 0.9)],
    ids=["parallel", "wrapped", "IMM"],
)
def test_other_methods_go_over_too(method):
    arguments, ys = target(1e12, dtype=np.float64, steps=12)
    result = kf.filter(kf.LinearModel(**arguments), ys, method)
    assert error(result, exact(arguments, ys).filtered) < 1e-6


def test_a_large_model_goes_over():
    arguments, ys = target(1e12, dtype=np.float64, steps=12)
    large = {name: block_diag(*[arguments[name]] * 5) for name in ("F", "Q", "P0")}
    model = kf.LinearModel(**large, H=np.eye(1, 10), R=1e-3, m0=0.0)
    assert_allclose(kf.filter(model, ys).cov[:, :2, :2], exact(arguments, ys).filtered[1], 1e-6)


def test_a_tracker_goes_over_before_its_digits_are_lost():
    arguments, ys = target(1e14, dtype=np.float64, steps=12)
    tracker = kf.Tracker(kf.LinearModel(**arguments))
    for y, mean, cov in zip(ys, *exact(arguments, ys).filtered, strict=True):
        tracker = tracker.step(y)
        assert_allclose(tracker.mean, mean, rtol=1e-6)
        assert_allclose(tracker.cov, cov, rtol=1e-6)


def test_fit_on_a_date_finds_the_residual_variance():
    fitted = kf.fit(dated(737_400, R=kf.learn.positive(3.0)), LINE, statistics=False)
    squares = np.polyfit(DAYS, LINE, 1, full=True)[1]
    assert fitted.method.sqrt and fitted.converged
    assert_allclose(np.asarray(fitted.model.R), squares[0] / 58, rtol=1e-3)


def test_a_failed_run_has_no_likelihood():
    model, ys = kf.LinearModel(F=1.0, Q=1.0, H=1.0, R=1.0, m0=0.0, P0=1.0), np.ones(3)

    @jax.jit
    def likelihoods(Q):
        changed = model.replace(Q=Q)
        filtered, tracker = kf.filter(changed, ys), kf.Tracker(changed).step(1.0).step(1.0)
        totals = filtered, kf.smooth(changed, ys), tracker
        return jnp.stack([t.log_likelihood for t in totals]), filtered.log_likelihood_terms

    assert np.isfinite(likelihoods(1e-4)[0]).all()
    totals, terms = likelihoods(-1e-4)
    assert totals.tolist() == [-np.inf] * 3
    assert np.isneginf(terms).tolist() == [False, True, True]
