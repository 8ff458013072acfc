"""Noise that depends on the state, enters through the inputs, or is large and diagonal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf

KEY = jax.random.key(0)
F, B = np.array([[1, 0.1], [0, 0.9]]), np.array([[0.5, 0], [1, 2]])
C = np.array([[0.3, 0.1], [0.1, 0.2]])
INPUTS = np.random.default_rng(0).normal(size=(20, 2))
SHARED = dict(R=0.5, m0=[0, 1], P0=1.0)


def position(x, step):
    return x[0]


def pushed(x, step):
    return F @ x + B @ step.u


def pushed_by_name(x, step):
    return F @ x + B @ jnp.array([step.u["b"], step.u["a"]])


@pytest.mark.parametrize("method", [kf.EKF(), kf.UKF()], ids=["ekf", "ukf"])
def test_input_noise_in_a_linear_model_is_process_noise(method):
    model = kf.Model(f=pushed, h=position, Q=0.01, input_noise=C, **SHARED)
    plain = kf.LinearModel(F=F, B=B, H=[[1, 0]], Q=B @ C @ B.T + 0.01 * np.eye(2), **SHARED)
    ys = INPUTS[:, 0] ** 2
    found, expected = (
        kf.smooth(m, ys, k, inputs=INPUTS) for m, k in ((model, method), (plain, None))
    )
    np.testing.assert_allclose(found.cov, expected.cov, atol=1e-10)
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood)


def test_only_the_named_inputs_are_noisy():
    model = kf.Model(f=pushed_by_name, h=position, Q=0.0, input_noise={"b": 4.0}, **SHARED)
    inputs = {"a": INPUTS[:2, 0], "b": INPUTS[:2, 1]}
    cov = kf.filter(model.replace(P0=0.0), [np.nan] * 2, inputs=inputs).cov[1]
    np.testing.assert_allclose(cov, 4 * np.outer(B[:, 0], B[:, 0]))
    with pytest.raises(ValueError, match="names 'c'"):
        kf.filter(model.replace(input_noise={"c": 1.0}), [0, 0], inputs=inputs)
    with pytest.raises(ValueError, match="must be a dict if"):
        kf.filter(model.replace(input_noise=1.0), [0, 0], inputs=inputs)


def squared_input(x, step):
    return x + step.u**2


def test_simulated_input_noise_goes_through_f_itself():
    model = kf.Model(f=squared_input, h=position, Q=0.0, R=1.0, m0=0.0, P0=0.0, input_noise=2.0)
    x = kf.simulate(model, steps=2, runs=20_000, key=KEY, inputs=np.ones(2)).states[:, 1, 0]
    # (1 + e)² has the mean 1 + 2 and the variance 4 · 2 + 2 · 2².
    assert (x.mean(), x.var()) == pytest.approx((3, 16), rel=0.06)


def shrunk(x, step):
    return 0.8 * x + 1


def growing(x, step):
    return step.params * (0.1 + x[0] ** 2)


VARYING = kf.Model(f=shrunk, h=position, Q=growing, R=growing, m0=2.0, P0=1.0, params=0.05)


def test_noise_that_depends_on_the_state_against_a_grid():
    ys = np.array([2.5, 3.4, np.nan, 4.6, 3.9])
    grid = np.linspace(-4, 14, 1500)
    variance = 0.05 * (0.1 + grid**2)

    def density(x, mean, variance):
        return np.exp(-((x - mean) ** 2) / (2 * variance)) / np.sqrt(variance)

    move, weights, means = density(grid[:, None], 0.8 * grid + 1, variance), density(grid, 2, 1), []
    for y in ys:
        weights = weights * (1 if np.isnan(y) else density(y, grid, variance))
        means.append(weights @ grid / weights.sum())
        weights = move @ weights
    found = kf.filter(VARYING, ys, kf.ParticleFilter(40_000), key=KEY)
    np.testing.assert_allclose(found.mean[:, 0], means, atol=0.02)
    # The EKF takes the noise at the mean, and sigma points its expectation.
    for method, square in ((kf.EKF(), 4), (kf.UKF(), 5)):
        result = kf.filter(VARYING, [np.nan] * 2, method)
        noise = 0.05 * (0.1 + square)
        np.testing.assert_allclose(result.innovation_cov[0, 0, 0], 1 + noise)
        np.testing.assert_allclose(result.cov[1, 0, 0], 0.64 + noise)


def test_it_is_simulated_at_the_true_state():
    data = kf.simulate(VARYING, steps=2, runs=20_000, key=KEY)
    x, y = np.asarray(data.states[..., 0]), np.asarray(data.observations[..., 0])
    deviation = np.sqrt(0.05 * (0.1 + x[:, 0] ** 2))
    for noise in (x[:, 1] - 0.8 * x[:, 0] - 1, y[:, 0] - x[:, 0]):
        assert np.var(noise / deviation) == pytest.approx(1, abs=0.04)


@pytest.mark.core
def test_a_negative_variance_at_the_state_fails_the_run():
    for verb in (lambda m: kf.filter(m, [1.0, 2.0]), lambda m: kf.simulate(m, steps=2, key=KEY)):
        with pytest.raises(kf.FilterError, match=r"Q or R of \(x, step\)"):
            verb(VARYING.replace(params=-0.01))


def test_a_function_of_step_with_a_default_is_not_given_the_state():
    model = VARYING.replace(Q=lambda step, scale=3.0: scale * step.dt)
    assert not model.depends_on_state("Q") and model.depends_on_state("R")


@pytest.mark.core
def test_a_matrix_counts_as_diagonal_only_while_it_is_concrete():
    """A gradient with respect to it has entries off the diagonal too."""
    model = kf.LinearModel(F=0.5, Q=1.0, H=np.ones((30, 1)), R=np.eye(30), m0=0.0, P0=1.0)
    y = np.arange(30.0)[None, :]
    slopes = jax.grad(lambda m: kf.filter(m, y).log_likelihood)(model).R
    inverse = np.linalg.inv(np.eye(30) + 1)
    np.testing.assert_allclose(slopes, (inverse @ y.T @ y @ inverse - inverse) / 2, atol=1e-10)
