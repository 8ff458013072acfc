"""Matérn's processes against the dense Gaussian process, and their noise against mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxkf as kf

each_nu = pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])


def covariance(nu, length, times):
    scaled = np.maximum(np.sqrt(2 * nu) * abs(times[:, None] - times) / length, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)


def dense(nu, values, times, ys):
    prior = values[1] * covariance(nu, values[0], times)
    total = prior + values[2] * np.eye(len(ys))
    weights = np.linalg.solve(total, ys)
    return -(ys @ weights + np.linalg.slogdet(2 * np.pi * total)[1]) / 2, prior @ weights


def data(seed):
    """Gaps from a millionth of the length to a thousand times it, and one of zero."""
    rng = np.random.default_rng(seed)
    return np.cumsum(10 ** rng.uniform(-6, 3, 60) * (np.arange(60) != 9)), rng.normal(size=60)


@each_nu
@pytest.mark.core(1.5)
def test_the_likelihood_its_gradient_and_the_posterior(nu):
    (times, ys), values = data(0), np.array([3.0, 2.0, 0.5])

    def run(values):
        found = kf.smooth(kf.problems.matern(nu, *values), ys, times=times)
        return found.log_likelihood, found.mean[:, 0]

    (total, means), gradient = jax.value_and_grad(run, has_aux=True)(values)
    assert_allclose(total, dense(nu, values, times, ys)[0], rtol=1e-9)
    assert_allclose(means, dense(nu, values, times, ys)[1], atol=1e-8)
    ends = [[dense(nu, values + s * e, times, ys)[0] for e in np.eye(3)] for s in (1e-5, -1e-5)]
    assert_allclose(gradient, np.subtract(*ends) / 2e-5, rtol=1e-5)


@each_nu
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_noise_keeps_its_digits_at_any_gap(nu, dtype):
    model, size = kf.problems.matern(nu, np.sqrt(2 * nu), 1.0, 1.0), round(nu + 0.5)
    params = jax.tree.map(dtype, model.params)
    for gap in (1e-5, 1e-2, 0.99, 1.01, 30.0):
        step = kf.Step(jnp.int32(1), dtype(gap), jnp.asarray(gap, dtype), params=params)
        exact = mpmath.gammainc(2 * size - 1, 0, 2 * gap, regularized=True)
        assert_allclose(model.Q(step)[0, 0], float(exact), rtol=40 * np.finfo(dtype).eps)


@pytest.mark.parametrize("seed", [0, 1])
def test_float32_under_jit(seed, float32):
    times, ys = data(seed)
    model = kf.problems.matern(2.5, 3.0, 2.0, 0.5)
    found = jax.jit(lambda ys: kf.filter(model, ys, times=times).log_likelihood)(ys)
    assert_allclose(found, dense(2.5, [3.0, 2.0, 0.5], times, ys)[0], rtol=1e-4)


def test_it_is_fitted_on_dates_and_saved(tmp_path):
    days = np.cumsum(np.random.default_rng(0).exponential(size=2000))
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    truth = kf.problems.matern(1.5, "5D", 2.0, 0.1)
    ys = kf.simulate(truth, steps=2000, times=dates, key=jax.random.key(0)).observations
    found = kf.fit(kf.problems.matern(1.5, kf.learn.positive(86400.0)), ys, times=dates)
    for name, value in {"params.length": 5 * 86400, "params.variance": 2, "R": 0.1}.items():
        assert abs(found.parameters[name] - value) < 3 * found.standard_errors[name] < 0.5 * value
    kf.save(tmp_path / "a.npz", found.model)
    again = kf.filter(kf.load(tmp_path / "a.npz"), ys, times=dates)
    assert_allclose(again.log_likelihood, found.log_likelihood)


@pytest.mark.parametrize("arguments", [(2.0, 1.0), (1.5, 0.0), (1.5, 1.0, -1.0), (1.5, [1.0, 2.0])])
def test_bad_arguments(arguments):
    with pytest.raises(ValueError, match="must be"):
        kf.problems.matern(*arguments)
