"""The black-box model against the plants that made its data."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxkf as kf

state_space = kf.problems.state_space


def plant(seed, n=4, m=2, k=2):
    """F, B, H and D, with random resonances and a feedthrough."""
    rng = np.random.default_rng(seed)
    poles = rng.uniform(0.6, 0.98, n // 2) * np.exp(1j * rng.uniform(0.05, 2.5, n // 2))
    F = block_diag(*([[p.real, p.imag], [-p.imag, p.real]] for p in poles))
    return F, *(rng.normal(size=shape) for shape in ((n, k), (m, n), (m, k)))


def record(matrices, seed=0, steps=2000, q=0.05, r=0.3, feedback=0.0):
    (F, B, H, D), rng = map(np.array, matrices), np.random.default_rng(1000 + seed)
    us, ys, x = rng.normal(size=(steps, B.shape[1])), np.zeros((steps, len(H))), np.zeros(len(F))
    for t in range(steps):
        us[t] -= feedback * ys[t - 1, 0]
        x = F @ x + B @ us[t] + q * rng.normal(size=len(F))
        ys[t] = H @ x + D @ us[t] + r * rng.normal(size=len(H))
    return ys, us


def response(matrices, steps=100):
    if isinstance(matrices, kf.LinearModel):
        matrices = [getattr(matrices, name) for name in "FBHD"]
    F, B, H, D = (np.asarray(matrix, float) for matrix in matrices)
    return np.array([H @ np.linalg.matrix_power(F, j) @ B + (j == 0) * D for j in range(steps)])


def error(model, truth, steps=100):
    """Of the impulse response, relative to its size."""
    wanted = response(truth, steps)
    return np.linalg.norm(response(model, steps) - wanted) / np.linalg.norm(wanted)


def fitted(ys, us, order):
    return kf.fit(state_space(ys, us, order), ys, inputs=us, statistics=False).model


@pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")
def test_no_plant_of_eight_states_ends_in_a_poor_optimum():
    for seed in range(24):
        truth = plant(seed, 8)
        ys, us = record(truth, seed)
        start = state_space(ys, us, 8)
        assert error(start, truth) < 0.025, seed
        if seed < 4:
            assert error(kf.fit(start, ys, inputs=us, statistics=False).model, truth) < 0.015, seed


@pytest.mark.core
def test_exact_data_give_the_plant_and_tell_its_order(capsys):
    truth = plant(0)
    ys, us = record(truth, q=0, r=0)
    assert error(state_space(ys + 7, us - 3, 4), truth) < 1e-7
    kept, left = (np.array(x.split(), float) for x in capsys.readouterr().out[16:].split("|"))
    assert len(kept) == 4 and left.max() < 1e-6 * kept.min()
    with pytest.raises(ValueError, match="`order` is 5, but 4 states explain"):
        state_space(ys, us, 5)


def test_all_that_is_marked_is_determined_and_the_fit_is_saved(tmp_path):
    truth = F, B, H, D = plant(1)
    ys, us = record(truth, q=0.3)
    result = kf.fit(state_space(ys + 1e3, us + 50, 4), ys + 1e3, inputs=us + 50)
    assert result.converged and result.diagnostics.passed and not result.warnings
    # On new data it predicts almost as well as the true model does.
    ys, us = record(truth, 1, q=0.3)
    true = kf.LinearModel(F=F, B=B, H=H, D=D, Q=0.09, R=0.09, P0="stationary")
    ours = kf.filter(result.model, ys + 1e3, inputs=us + 50).log_likelihood
    assert kf.filter(true, ys, inputs=us).log_likelihood - ours < 50
    kf.save(tmp_path / "fit.npz", result)
    assert eqx.tree_equal(kf.load(tmp_path / "fit.npz").model, result.model, typematch=True)


GAPS = {
    "scattered": lambda t, rng: rng.random((len(t), 2)) < 0.4,
    "blocks": lambda t, rng: t % 500 > 300,
    "alternate": lambda t, rng: t % 2 == 0,
    "late sensor": lambda t, rng: t < [[1000, 0]],
    "slow sensor": lambda t, rng: t % [[3, 1]] > 0,
}


@pytest.mark.parametrize("kind", GAPS)
def test_gaps(kind):
    for seed in range(3):
        ys, us = record(truth := plant(seed), seed)
        gaps = GAPS[kind](np.arange(len(ys))[:, None], np.random.default_rng(seed))
        assert error(state_space(np.where(gaps, np.nan, ys), us, 4), truth) < 0.05, seed


def test_records_of_unequal_length_with_their_own_inputs_or_shared_ones():
    truth = plant(2)
    ys, us = (x.reshape(20, 100, 2)[::-1].copy() for x in record(truth))
    ys[::2, 70:] = us[::2, 70:] = np.nan
    assert error(state_space(ys, us, 4), truth) < 0.02
    assert error(fitted(ys, us, 4), truth) < 0.02
    ys, us = record(truth := plant(2, k=1), q=0, r=0)
    noisy = ys + 0.3 * np.random.default_rng(0).normal(size=(3, *ys.shape))
    assert error(state_space(noisy, us[:, 0], 4), truth) < 0.02


@pytest.mark.parametrize(
    ("F", "feedback"),
    [([[1, 0.1], [0, 0.9]], 0), ([[1.003, 0.1], [0, 0.9]], 0), ([[1.1, 0.5], [0, 0.3]], 0.4)],
    ids=["integrator", "runaway", "unstable under feedback"],
)
def test_plants_that_do_not_settle(F, feedback):
    truth = F, [[0], [1]], [[1, 0]], [[0]]
    for seed in range(3):
        model = fitted(*record(truth, seed, feedback=feedback), 2)
        assert error(model, truth, 10) < 0.03
        assert abs(np.linalg.eigvals(np.asarray(model.F)).real.max() - F[0][0]) < 0.005


def test_a_delay_whose_transition_is_singular():
    truth = [[0, 0, 0], [1, 0, 0], [0, 1, 0.8]], np.eye(3, 1), [[0, 0, 1]], [[0]]
    ys, us = record(truth, q=0, r=0)
    assert error(state_space(ys.astype(np.float32), us, 2), truth) < 0.01


def test_without_inputs_it_finds_the_poles():
    F, B, H, D = [[0.8, 0.5], [-0.5, 0.8]], np.zeros((2, 1)), [[1, 0]], [[0]]
    for seed in range(2):
        model = fitted(record((F, B, H, D), seed, q=1, r=1)[0][:, 0] + 5, None, 2)
        poles = np.sort_complex(np.linalg.eigvals(np.asarray(model.F)))
        assert_allclose(poles, [0.8 - 0.5j, 0.8 + 0.5j], atol=0.03)


def test_units_change_the_answer_by_their_factor():
    ys, us = record(plant(3))
    ys[::7, 0], outer, inner = np.nan, np.array([1e-8, 1e6]), np.array([1e7, 1e-5])
    plain, scaled = state_space(ys, us, 4), state_space(ys * outer, us * inner, 4)
    assert_allclose(response(scaled) / outer[:, None] * inner, response(plain), atol=1e-8)
    likelihood = kf.filter(scaled, ys * outer, inputs=us * inner).log_likelihood
    likelihood += np.isfinite(ys).sum(0) @ np.log(outer)
    assert likelihood == pytest.approx(kf.filter(plain, ys, inputs=us).log_likelihood)


@pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")
def test_float32_and_tables(float32):
    ys, us = (pd.DataFrame(x, dtype=np.float32) for x in record(plant(1)))
    model = fitted(ys, us, 4)
    assert model.dtype == np.float32 and error(model, plant(1)) < 0.02
    assert model.with_residual(kf.Residual.splines, ys, us, power=1).dtype == np.float32


@pytest.mark.parametrize("kind", ["polynomial", "splines", "network"])
def test_a_residual_starts_as_the_linear_model_in_white_states(kind, tmp_path):
    ys, us = (100 * x.reshape(2, 300, 2) + 40 for x in record(plant(0, 2), steps=600))
    linear = state_space(ys, us, 2)
    options = dict(key=jax.random.key(0)) if kind == "network" else {}
    kf.save(tmp_path / "m.npz", linear.with_residual(getattr(kf.Residual, kind), ys, us, **options))
    ours, theirs = (kf.smooth(m, ys, inputs=us) for m in (kf.load(tmp_path / "m.npz"), linear))
    assert_allclose(ours.log_likelihood, theirs.log_likelihood, rtol=1e-9)
    states = np.asarray(ours.mean).reshape(-1, 2)
    assert_allclose(states.T @ states / 600, np.eye(2), atol=1e-6)


def spring(seed, push):
    rng, y = np.random.default_rng(seed), np.zeros(1500)
    u = push * rng.normal(size=len(y))
    for t in range(2, len(y)):
        y[t] = 1.4 * y[t - 1] - 0.8 * y[t - 2] - 0.01 * y[t - 1] ** 3 + u[t]
    return y + 1e-3 * rng.normal(size=len(y)), u


@pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")
def test_a_cubic_spring_is_simulated_beyond_the_training_data():
    def missed(model):
        y, u = spring(9, 0.5)
        quiet = kf.learn.values(model).replace(P0=0.0)
        run = kf.simulate(quiet, steps=len(u), inputs=u, key=jax.random.key(0)).observations
        return np.std((run[:, 0] - y)[100:]) / y.std()

    for seed in range(2):
        y, u = spring(seed, 0.35)
        y[:100], how = np.nan, dict(inputs=u, horizon="all", iterations=200)
        linear = kf.fit(state_space(y, u, 2).replace(Q=0.0, R=0.0), y, **how).model
        cubic = kf.fit(linear.with_residual(kf.Residual.polynomial, y, u), y, **how).model
        assert missed(cubic) < 0.005 and missed(linear) > 0.1


YS, US = record(plant(0), steps=200)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(order=0), "`order` must be at least 1"),
        (dict(ys=YS[:20], inputs=US[:20]), "too few values for `order` 2"),
        (dict(ys=YS.reshape(100, 2, 2), inputs=US.reshape(100, 2, 2)), "too few values"),
        (dict(ys=YS * [1, np.nan]), "column 1 of `ys` has fewer than two"),
        (dict(ys=YS * np.nan), "column 0 of `ys` has fewer than two"),
        (dict(ys=YS * [1, np.inf]), "`ys` must be finite"),
        (dict(ys=YS[None, None]), "`ys` must have shape"),
        (dict(inputs=pd.DataFrame({"pump": US[:, 0], "fan": 1.0})), "column 'fan' of `inputs`"),
        (dict(inputs=US[:, :1] * [1, 2] + 3), "`inputs` is a linear function of the others"),
        (dict(inputs=US[1:]), r"`inputs` must have shape \(200, k\)"),
        (dict(inputs=US * [1, np.nan]), "`inputs` must be finite"),
        (dict(inputs={"pump": US}), "one array"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        state_space(**dict(ys=YS, inputs=US, order=2) | change)


def test_a_residual_keeps_what_was_replaced_or_refuses_it():
    linear, cubic = state_space(YS, US, 2), kf.Residual.polynomial
    changed = linear.replace(m0=kf.learn.free(np.ones(2)), dt=0.5, predict_first=True)
    model = changed.with_residual(cubic, YS, US)
    assert isinstance(model.m0, kf.learn.Learnable) and model.dt == 0.5
    assert_allclose(*(kf.filter(m, YS, inputs=US).log_likelihood for m in (model, changed)))
    with pytest.raises(ValueError, match="needs `inputs`"):
        kf.filter(model, YS)
    for name, value in dict(diffuse=True, P0="stationary", b=np.zeros((200, 2))).items():
        with pytest.raises(ValueError, match=f"cannot carry `{name}`"):
            linear.replace(**{name: value}).with_residual(cubic, YS, US)


def test_a_correction_refuses_bounds_that_its_new_states_would_lose():
    ys = np.cumsum(np.random.default_rng(0).normal(size=300))
    bounded = kf.problems.state_space(ys, None, 1).replace(bounds=(-1e3, 1e3))
    with pytest.raises(ValueError, match="cannot carry `bounds`"):
        bounded.with_residual(kf.Residual.polynomial, ys)
