"""Errors several steps ahead against loops in NumPy, and the curvature of the losses."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxkf as kf
from jaxkf import learn
from jaxkf.data.series import observed_series
from jaxkf.learning.objectives.data_loss import Recorded, split
from jaxkf.learning.objectives.horizon import Ahead
from jaxkf.learning.objectives.losses import Loss
from jaxkf.learning.objectives.problem import Problem
from tests.oracles import brute_force_filter, finite_differences, random_problem


@eqx.filter_jit
def evaluated(objective, model):
    loss, errors = objective(model, kf.Kalman(), None), objective.errors(model, kf.Kalman())
    return jnp.where(jnp.isclose(loss, jnp.sum(errors**2), rtol=1e-10), loss, jnp.nan)


def ahead(model, ys, horizon, inputs=None, loss="mse", validation=None):
    series = observed_series(model, ys, inputs, None)
    parts = split(model, Ahead(series, None, Loss(loss), True, False, horizon=horizon), validation)
    return [float(evaluated(part, model)) for part in parts if part is not None]


def misses(given, ys, inputs, x, steps, moves_first=True):
    """Pairs of a step and its squared errors."""
    for t in steps:
        if moves_first or t != steps[0]:
            x = given["F"][t] @ x + given["B"] @ inputs[t] + given["b"][t]
        yield t, (ys[t] - given["H"][t] @ x - given["D"][t] @ inputs[t] - given["d"]) ** 2


@pytest.mark.parametrize("horizon", [3, "all"])
@pytest.mark.core("all")
def test_the_loss_with_stacks_inputs_gaps_and_validation(horizon):
    for seed in range(4):
        given, ys, inputs = random_problem(seed, steps=10)
        ys[: seed % 3] = np.nan
        first = np.argmax(~np.isnan(ys).all(1))
        if horizon == "all":
            found = list(misses(given, ys, inputs, given["m0"], range(10), moves_first=False))
        else:
            means = brute_force_filter(given, ys, inputs)[0]
            spans = {t: range(t + 1, min(t + 4, 10)) for t in range(first, 9)}
            found = [m for t in spans for m in misses(given, ys, inputs, means[t], spans[t])]
        steps, squares = map(np.array, zip(*found, strict=True))
        model = kf.LinearModel(**given)
        relative = np.nanmean(squares / np.nanvar(ys, 0))
        assert_allclose(ahead(model, ys, horizon, inputs, "relative_mse"), relative)
        halves = np.nanmean(squares[steps < 7]), np.nanmean(squares[steps >= 7])
        assert_allclose(ahead(model, ys, horizon, inputs, validation=0.3), halves)


@pytest.mark.core
def test_a_diffuse_start_and_padding_do_not_count():
    """A straight line is known from its first two points, and its padding would overflow."""
    line = kf.LinearModel(F=[[1, 1], [0, 1]], H=[1, 0], Q=0.0, R=1.0, diffuse=True)
    ys = np.full((2, 40, 1), np.nan)
    ys[0, :3, 0], ys[1, 2:5, 0] = [100, 110, 123], [-5, -6, -11]
    assert_allclose(ahead(line, ys, 50), (3**2 + 4**2) / 2)
    fast = kf.LinearModel(F=1e10, H=1e-10, Q=0.0, R=1.0, m0=1.0, P0=0.0, predict_first=True)
    assert_allclose(ahead(fast, np.append(3.0, np.full(40, np.nan)), "all"), 4)


def test_one_step_ahead_is_least_squares_and_more_steps_forecast_better():
    """An AR(1) without noise is the wrong model for one that is seen in noise."""
    truth = kf.LinearModel(F=0.95, H=1.0, Q=1.0, R=9.0, m0=0.0, P0=10.0)
    ys, new = np.asarray(
        kf.simulate(truth, steps=2000, runs=2, key=jax.random.key(0)).observations
    )[..., 0]
    wrong = truth.replace(F=learn.free(0.5), R=0.0)
    one, ten = (float(kf.fit(wrong, ys, horizon=k, statistics=False).model.F) for k in (1, 10))
    assert_allclose(one, ys[1:] @ ys[:-1] / (ys[:-1] @ ys[:-1]), rtol=1e-5)
    errors = [np.mean((new[6:] - F**6 * new[:-6]) ** 2) for F in (one, ten)]
    assert errors[1] < 0.95 * errors[0]


def decays(x, step):
    return x * jnp.exp(-step.params * step.dt)


def total(x, step):
    return x.sum()


@pytest.mark.core
def test_a_sum_of_exponentials_converges_by_its_curvature(monkeypatch):
    """The classic ill-conditioned fit, against SciPy's least squares."""
    t, true = np.linspace(0, 5, 200), np.array([1, 2, -1.5, 1, 0.3, 1, 3, 9])

    def curve(p):
        return np.exp(-np.outer(t, p[4:])) @ p[:4]

    ys = curve(true) + 1e-5 * np.random.default_rng(0).normal(size=200)
    peer = least_squares(lambda p: curve(p) - ys, true, xtol=1e-14, ftol=1e-14, gtol=1e-14)
    marks = dict(m0=learn.free([1.0, 1, -1, 1]), params=learn.positive([0.2, 1.5, 4, 20]))
    model = kf.Model(f=decays, h=total, Q=0, R=1, P0=0, **marks)
    fitted = kf.fit(model, ys, times=t, horizon="all")
    assert fitted.converged and fitted.diagnostics is None
    assert_allclose(fitted.loss, np.mean(peer.fun**2), rtol=1e-4)
    assert_allclose(np.concatenate([fitted.model.m0, fitted.model.params]), peer.x, rtol=1e-3)
    # By default the curvature comes only after 50 iterations, which hides most of what it saves.
    monkeypatch.setattr("jaxkf.learning.optimizers.quasi_newton._PATIENCE", 10)
    curved = kf.fit(model, ys, times=t, horizon="all")
    monkeypatch.setattr(Problem, "has_gauss_newton", False)
    monkeypatch.setattr("jaxkf.learning.optimizers.quasi_newton.FEW", 0)
    plain = kf.fit(model, ys, times=t, horizon="all")
    assert curved.converged and len(curved.history) < 0.8 * len(plain.history)


def ridge(model, method):
    return jnp.sum(model.d**2)


@pytest.mark.core
def test_gauss_newton_is_the_hessian_where_the_errors_are_linear():
    ys, states = np.random.default_rng(0).normal(size=(2, 20, 2))
    states[::3, 0] = np.nan
    marks = dict(d=learn.free([0.0, 0.0]), b=learn.free([1.0, 2.0]))
    model = kf.LinearModel(F=0.5, Q=1.0, H=np.tri(2), R=1.0, m0=0.0, P0=1.0, **marks)
    data = Recorded(observed_series(model, ys, None, None), states, Loss("mse"), True, False)
    problem = Problem(model, kf.Kalman(), data, None, ridge)
    hessian = finite_differences(lambda x: problem.evaluate(x)[1], problem.start)
    assert_allclose(problem.gauss_newton(problem.start[None], None)[0], hessian, atol=1e-7)


GROWTH = kf.LinearModel(F=learn.free(0.5), H=1.0, Q=1.0, R=1.0, m0=1.0, P0=1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(horizon=0), "`horizon` must be at least 1"),
        (dict(horizon="free"), 'a number of steps or "all"'),
        (dict(loss="nll"), '`horizon` needs loss="mse"'),
        (dict(states=np.ones(50)), "not `states`"),
        (dict(window=10), "cannot be used with `window`"),
        (dict(model=GROWTH.replace(diffuse=True)), "cannot be diffuse"),
        (dict(model=GROWTH.replace(Q=learn.positive(1.0))), "cannot learn Q"),
        (dict(model=GROWTH.replace(F=learn.free(1e9))), "predictions are not finite"),
        (dict(ys=[1.0], horizon=2), "no observation that can be predicted"),
        (dict(ys=np.ones((50, 2))), "`ys` must have a column for each"),
    ],
)
@pytest.mark.core("options7-predictions are not finite")
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        kf.fit(**dict(model=GROWTH, ys=np.ones(50), horizon="all") | options)


@pytest.mark.core
def test_counts_are_predicted_by_their_mean_and_not_by_the_signal():
    counts = np.random.default_rng(0).poisson(4.0, 50)
    model = kf.LinearModel(F=0.0, Q=1.0, H=1.0, d=learn.free(1.0), R=0.0, m0=0.0, P0=1.0)
    fitted = kf.fit(model, counts, kf.Laplace(kf.Poisson()), horizon="all")
    assert_allclose(np.exp(fitted.parameters["d"]), counts.mean(), rtol=1e-5)


def test_what_one_model_at_instants_cannot_predict_is_refused():
    given, ys = dict(R=1.0, m0=0.0, P0=1.0), np.ones(6)
    flow = kf.SDEModel(drift=learn.free(-1.0), diffusion=1.0, h=1.0, observed="continuous", **given)
    with pytest.raises(ValueError, match="an average over its interval"):
        kf.fit(flow, ys, horizon=2)
    modes = kf.IMM([{"F": learn.free(0.5)}, {"F": 0.9}], 0.9)
    with pytest.raises(ValueError, match="IMM has several"):
        kf.fit(kf.LinearModel(F=0.0, Q=1.0, H=1.0, **given), ys, modes, horizon=2)


def test_many_values_of_unlike_scales_reach_the_least_squares():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(400, 120)) * np.geomspace(1, 1e-5, 120) @ rng.normal(size=(120, 120))
    ys = rng.normal(size=400)
    model = kf.LinearModel(
        F=0.0, Q=0.0, H=0.0, R=1.0, m0=0.0, P0=0.0, D=learn.free(np.zeros((1, 120)))
    )
    fitted = kf.fit(model, ys, inputs=inputs, horizon="all", iterations=300)
    assert fitted.converged
    assert_allclose(fitted.loss, np.linalg.lstsq(inputs, ys)[1][0] / 400, rtol=1e-6)
