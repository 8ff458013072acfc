import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf

FLOWS = kf.problems.nile()[1]


def level(Q=1e3, R=1e4):
    return kf.LinearModel(
        F=1.0, H=1.0, Q=kf.learn.positive(Q), R=kf.learn.positive(R), diffuse=True
    )


def check_nile(fitted, scale=1.0):
    assert fitted.converged
    assert_allclose(float(fitted.model.R), 15098.5 * scale**2, rtol=1e-3)
    assert_allclose(float(fitted.model.Q), 1469.2 * scale**2, rtol=1e-3)
    assert_allclose(-fitted.loss + 99 * np.log(scale), -633.4646, atol=5e-4)


@pytest.mark.parametrize("x64", [True, False])
def test_nile_from_far_starts_and_at_any_scale(x64):
    with jax.enable_x64(x64):
        for q in (1e-3, 1, 1e3):
            for r in (1e-3, 1, 1e3):
                check_nile(kf.fit(level(1469.2 * q, 15098.5 * r), FLOWS))
        for scale in (1e-6, 1e6):
            check_nile(kf.fit(level(1.0, 1.0), FLOWS * scale), scale)


def test_a_variance_that_starts_with_no_gradient_is_found():
    check_nile(kf.fit(level(1e-20, 1e4), FLOWS))
    check_nile(kf.fit(level(1e4, 1e-20), FLOWS))


def test_the_result_is_still_marked_and_only_marks_moved():
    fitted = kf.fit(level(), FLOWS)
    assert fitted.model.F == 1 and list(fitted.parameters) == ["R", "Q"]
    assert np.all(np.diff(fitted.history) <= 0)
    assert_allclose(fitted.history[0], -kf.filter(level(), FLOWS).log_likelihood)
    assert_allclose(fitted.loss, -kf.filter(fitted.model, FLOWS).log_likelihood)
    assert len(kf.fit(fitted.model, FLOWS).history) <= 4
    assert "converged" in repr(fitted) and "1469.2" in repr(fitted)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_mean_and_full_covariance_match_the_closed_form(scale):
    rng = np.random.default_rng(0)
    ys = scale * (rng.normal(size=(200, 2)) @ [[1, 8.0], [0, 5]] + [30, -4])
    marked = dict(d=kf.learn.free([0.0, 0.0]), R=kf.learn.covariance(np.eye(2)))
    fitted = kf.fit(kf.LinearModel(F=0.0, Q=0.0, H=np.zeros((2, 1)), m0=0.0, P0=0.0, **marked), ys)
    assert fitted.converged
    assert_allclose(fitted.model.d, ys.mean(0), rtol=1e-4)
    assert_allclose(fitted.model.R, np.cov(ys.T, bias=True), rtol=1e-4)


def test_autoregression_matches_least_squares_over_a_batch():
    truth = kf.LinearModel(F=0.8, H=1.0, Q=2.0, R=0.0, m0=0.0, P0=1.0)
    ys = np.asarray(kf.simulate(truth, steps=50, runs=6, key=jax.random.key(0)).observations)
    start = truth.replace(F=kf.learn.bounded(-0.5, -1, 1), Q=kf.learn.positive(100.0))
    fitted = kf.fit(start, ys)
    slope = np.sum(ys[:, 1:] * ys[:, :-1]) / np.sum(ys[:, :-1] ** 2)
    assert_allclose(float(fitted.model.F), slope, rtol=1e-5)
    assert_allclose(
        float(fitted.model.Q), np.mean((ys[:, 1:] - slope * ys[:, :-1]) ** 2), rtol=1e-4
    )


def test_true_states_give_a_filter_that_is_near_optimal_on_new_data():
    truth = kf.LinearModel(F=0.9, H=1.0, Q=1.0, R=4.0, m0=0.0, P0=1.0)
    train, test = (kf.simulate(truth, steps=3000, key=jax.random.key(seed)) for seed in (0, 1))
    states = np.array(train.states)
    states[::3] = np.nan
    start = truth.replace(R=kf.learn.positive(1e-3))

    def error(model):
        return np.mean((kf.filter(model, test.observations).mean - test.states) ** 2)

    def absolute(estimates, states):
        return jnp.mean(jnp.abs(estimates.mean - states))

    assert error(start) > 2 * error(truth)
    for options in (
        dict(states=states),
        dict(states=states, loss="relative_mse"),
        dict(states=train.states, loss=absolute),
    ):
        assert error(kf.fit(start, train.observations, **options).model) < 1.01 * error(truth)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.3)])
def test_survives_steps_into_a_region_that_breaks_down(optimizer):
    ys = np.random.default_rng(0).normal(size=100) * 0.05
    model = kf.LinearModel(F=0.0, H=0.0, Q=1.0, R=kf.learn.free(1.0), m0=0.0, P0=1.0)
    if optimizer is None:
        fitted = kf.fit(model, ys)
        assert_allclose(float(fitted.model.R), np.mean(ys**2), rtol=1e-4)
    else:
        with warnings.catch_warnings(action="ignore", category=kf.ConvergenceWarning):
            fitted = kf.fit(model, ys, optimizer=optimizer, iterations=20)
        assert np.isinf(fitted.history).any()
    assert fitted.loss <= fitted.history.min() + 1e-9 and fitted.loss < fitted.history[0] - 50


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser(optimizer):
    check_nile(kf.fit(level(), FLOWS, optimizer=optimizer, iterations=300))


def test_says_so_when_it_does_not_converge():
    with pytest.warns(kf.ConvergenceWarning, match="limit of 2 iterations"):
        fitted = kf.fit(level(1.0, 1e6), FLOWS, iterations=2)
    assert not fitted.converged and len(fitted.history) == 3
    with pytest.warns(kf.ConvergenceWarning, match="unbounded"):
        assert not kf.fit(level(), np.ones(100)).converged


def test_progress_bar_only_on_a_terminal(capsys, monkeypatch):
    kf.fit(level(), FLOWS)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    kf.fit(level(), FLOWS)
    assert "fit:" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(model=kf.learn.values(level())), r"nothing is marked.*kf\.learn\.positive"),
        (dict(loss="mse"), "needs the true `states`"),
        (dict(loss="nll", states=FLOWS), "no use of `states`"),
        (dict(loss="mae"), "`loss` must be one of"),
        (dict(states=FLOWS[1:]), r"`states` must have shape \(100, 1\)"),
        (dict(ys=FLOWS * np.nan), "`ys` is all NaN"),
        (dict(optimizer="adam"), "`optimizer` must be an Optax"),
        (dict(iterations=0), "`iterations` must be at least 1"),
        (dict(model=level().replace(F=1e200, H=1e200)), "broke down at step"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError, kf.FilterError), match=message):
        kf.fit(**dict(model=level(), ys=FLOWS) | options)


@pytest.mark.core
def test_a_truncated_gradient_is_followed_by_adam_and_gives_no_errors():
    fitted = kf.fit(level(), FLOWS, kf.Truncated(kf.Kalman(), 50))
    assert len(fitted.history) > 300 and fitted.standard_errors is None
    assert_allclose(fitted.loss, 633.4646, atol=0.05)


def test_an_end_without_a_filter_is_not_called_converged(float32):
    ys = np.cumsum(np.random.default_rng(0).normal(size=60))
    model = level(1.0, 1.0).replace(F=0.9, diffuse=False, m0=0.0, P0=1.0)
    ys[30] = 1e30
    with pytest.warns(kf.ConvergenceWarning, match="breaks down at the fitted values"):
        fitted = kf.fit(model, ys.astype(np.float32), optimizer="em")
    with pytest.raises(TypeError, match="give its `.model`"):
        kf.filter(fitted, ys)


def test_entries_cannot_make_a_covariance_asymmetric():
    below = kf.learn.entries(np.eye(2), np.tri(2, dtype=bool))
    with pytest.raises(ValueError, match="use learn.covariance"):
        kf.LinearModel(F=1.0, Q=below, H=1.0, R=1.0, m0=0.0, P0=1.0)
    with pytest.raises(ValueError, match="`scale` must be a number or fit"):
        kf.learn.entries(np.eye(2), True, scale=[1, 2, 3])
