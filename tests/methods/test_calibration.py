"""On data from its own model, a smoother's errors must be as large as it says they are."""

import jax
import numpy as np
import pytest

import jaxkf as kf

KEY = jax.random.key(0)
SHAPES = {"singular": np.diag([0.0, 1.0]), "full": np.array([[1 / 3, 1 / 2], [1 / 2, 1]])}


def target(Q, dtype="f8", **changes):
    given = dict(F=[[1, 1], [0, 1]], Q=Q, H=[[1, 0]], R=[[1]], m0=[0, 0], P0=np.eye(2)) | changes
    return kf.LinearModel(**{name: np.array(value, dtype) for name, value in given.items()})


def assert_calibrated(mean, std, states, tolerance):
    """For each state, early and late in the runs."""
    for part in np.array_split(np.arange(states.shape[1]), 2):
        errors, said = np.asarray(mean - states)[:, part], np.asarray(std)[:, part]
        in_deviations = np.sqrt(np.mean((errors / said) ** 2, (0, 1)))
        overall = np.sqrt(np.mean(errors**2, (0, 1)) / np.mean(said**2, (0, 1)))
        np.testing.assert_allclose([in_deviations, overall], 1, atol=tolerance)


@pytest.mark.parametrize(
    "method",
    [kf.EnsembleKF(100), kf.ParticleFilter(500), kf.MomentFilter(3, "cumulant", nodes=5)],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.core("MomentFilter")
def test_methods_that_carry_more_than_a_gaussian(method):
    for shape in SHAPES.values():
        model = target(0.1 * shape)
        data = kf.simulate(model, steps=40, runs=60, key=KEY)
        key = jax.random.key(1) if method.needs_key else None
        result = kf.smooth(model, data.observations, method, key=key)
        assert_calibrated(result.mean, result.std, data.states, 0.15)


def test_least_squares():
    """Its estimates are no posterior means, but the backward pass holds for any linear gain."""
    for seed, shape in enumerate(SHAPES.values()):
        model = target(0.1 * shape)
        data = kf.simulate(model, steps=30, runs=2000, key=jax.random.key(seed))
        ys = np.where(np.isin(np.arange(30), [8, 9, 10, 20])[:, None], np.nan, data.observations)
        best = kf.smooth(model, ys).std
        for weight in ([[0.2, 0.02], [0.02, 0.1]], [[9.0, 6.0], [6.0, 5.0]]):
            method = kf.ExtendedLeastSquares(weight, diagnostics=True)
            result = kf.smooth(model, ys, method)
            assert_calibrated(result.mean, result.std, data.states, 0.04)
            assert np.mean(result.std / best) > 1.1
        draws = np.asarray(kf.sample_posterior(model, ys[:200], method, key=KEY, draws=40))
        axis = draws.shape.index(40)
        assert_calibrated(draws.mean(axis), draws.std(axis, ddof=1), data.states[:200], 0.12)


@pytest.mark.parametrize("observed", ["sampled", "continuous"])
@pytest.mark.core("continuous")
def test_kalman_bucy(observed):
    for diffusion in (np.diag([0.0, 0.5]), np.diag([0.3, 0.5])):
        model = kf.SDEModel(
            drift=[[0, 1], [0, 0]], diffusion=diffusion, h=[[1, 0]], R=0.2, m0=[0, 0], P0=1.0,
            dt=0.1, observed=observed,
        )  # fmt: skip
        data = kf.simulate(model, steps=60, runs=300, key=KEY)
        result = kf.smooth(model, data.observations, kf.KalmanBucy())
        assert_calibrated(result.mean, result.std, data.states, 0.1)


def switching_data(noises, seed, runs=150, steps=60):
    rng, states = np.random.default_rng(seed), []
    roots = np.linalg.cholesky(noises + 1e-30 * np.eye(2))
    x, mode = rng.normal(size=(runs, 2)), rng.integers(2, size=runs)
    for _ in range(steps):
        states.append(x)
        mode = mode ^ (rng.random(runs) > 0.95)
        x = x @ [[1, 0], [1, 1]] + np.einsum("rij,rj->ri", roots[mode], rng.normal(size=x.shape))
    states = np.stack(states, 1)
    return states, states[..., :1] + rng.normal(size=(runs, steps, 1))


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_imm(dtype):
    for seed, (calm, shape) in enumerate([(1e-4, "singular"), (0, "singular"), (0.01, "full")]):
        noises = np.multiply.outer([calm, 1], SHAPES[shape])
        states, ys = switching_data(noises, seed)
        imm = kf.IMM([{}, {"Q": noises[1].astype(dtype)}], 0.95)
        result = kf.smooth(target(noises[0], dtype), ys.astype(dtype), imm)
        assert_calibrated(result.mean, result.std, states, 0.1)
        assert np.sqrt(np.mean((result.mean - states)[..., 0] ** 2)) < 0.56


def test_draws_of_imm():
    noises = np.multiply.outer([1e-4, 1], SHAPES["singular"])
    states, ys = switching_data(noises, 0, runs=60)
    imm = kf.IMM([{}, {"Q": noises[1]}], 0.95)
    draws = np.asarray(kf.sample_posterior(target(noises[0]), ys, imm, key=KEY, draws=40))
    axis = draws.shape.index(40)
    assert_calibrated(draws.mean(axis), draws.std(axis, ddof=1), states, 0.25)
