"""Counts that are nearly all zero, against a filter on a grid and a general optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats

import jaxkf as kf
from tests.methods.densities.grid import DENSITIES, drawn, on_a_grid
from tests.oracles import finite_differences

POISSON = kf.Laplace(kf.Poisson())
WALK = kf.LinearModel(F=1.0, Q=3.0, H=1.0, R=0.0, m0=0.0, P0=4.0)
SILENCE = np.array([0, 2, 1] + [0] * 45, float)[:, None]


def own_poisson(y, x, step):
    return jax.scipy.stats.poisson.logpmf(y, jnp.exp(x + step.params))


def own(F, Q, level, P0=2.0):
    return kf.Model(
        f=lambda x, step: F * x, h=lambda x, step: x, Q=Q, R=0.0, m0=0.0, P0=P0, params=level
    )


def rare(seed, chance, level):
    rng = np.random.default_rng(seed)
    states = signal.lfilter([1], [1, -0.91], 0.34**0.5 * rng.normal(size=400))
    return drawn(chance, level + states, rng)


@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.core("Poisson")
def test_the_forecast_after_a_long_silence(name):
    density, chance, mean = DENSITIES[name]
    ys, x = np.minimum(SILENCE, density.largest), np.linspace(-80, 15, 600)
    exact = on_a_grid(x, chance(ys, x), 1.0, 3.0, stats.norm.pdf(x, 0, 2))
    found = kf.forecast(WALK, ys, kf.Laplace(density), steps=1).observation_mean
    assert_allclose(found[0], exact.predicted[-1] @ mean(x), rtol=0.15)


@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_mean_count_of_one_in_fifty(name, dtype):
    (density, chance, mean), x = DENSITIES[name], np.linspace(-9, 9, 300)
    model = kf.LinearModel(F=0.91, Q=0.34, H=1.0, d=-4.9, R=0.0, m0=0.0, P0=2.0)
    run = jax.jit(lambda ys: kf.filter(model, ys, kf.Laplace(density)))
    for seed in range(4):
        ys = rare(seed, chance, -4.9)
        exact = on_a_grid(x, chance(ys, x - 4.9), 0.91, 0.34, stats.norm.pdf(x, 0, 2**0.5))
        result, (means, deviations) = run(ys.astype(dtype)), exact.moments(exact.filtered)
        assert ys.mean() < 0.05 and result.status == 0
        assert_allclose((result.mean[:, 0] - means) / deviations, 0, atol=0.2)
        assert_allclose(
            (ys - result.innovation)[1:], exact.predicted[:-1] @ mean(x - 4.9), rtol=0.3
        )
        assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.5)


def test_a_fit_is_as_likely_as_the_grid_filters_own():
    chance, x = DENSITIES["Poisson"][1], np.linspace(-12, 12, 160)
    model = kf.LinearModel(
        F=kf.learn.free(0.5), Q=kf.learn.positive(1.0), H=1.0, d=-3.6, R=0.0, m0=0.0, P0=2.0
    )
    for seed in range(3):
        ys = rare(seed, chance, -3.6)
        chances, prior = chance(ys, x - 3.6), stats.norm.pdf(x, 0, 2**0.5)

        def cost(values, chances=chances, prior=prior):
            return -on_a_grid(x, chances, values[0], np.exp(values[1]), prior).log_likelihood

        best = optimize.minimize(cost, [0.9, -1.0], method="Nelder-Mead", tol=1e-2)
        found = kf.fit(model, ys, POISSON, statistics=False).parameters
        assert cost([float(found["F"]), np.log(found["Q"])]) < best.fun + 0.3


def test_a_density_of_ones_own_fails_where_its_peak_misleads():
    method, chance = kf.Laplace(own_poisson), DENSITIES["Poisson"][1]
    with pytest.raises(kf.FilterError, match="skewed"):
        kf.forecast(own(1.0, 3.0, 0.0, 4.0), SILENCE, method, steps=1)
    for seed in range(3):
        for F, Q in ((0.91, 0.34), (0.29, 23.0), (0.3, 5.0)):
            result = kf.filter(own(F, Q, -3.6), rare(seed, chance, -3.6), method, throw=False)
            assert result.status == kf.Status.SKEWED
        ys = rare(seed, chance, 1.5)
        assert kf.filter(own(0.91, 0.34, 1.5), ys, method, throw=False).status == 0


@jax.jit
def one_update(H, P, d, y):
    model = kf.LinearModel(F=1.0, Q=0.0, H=H, d=d, R=0.0, m0=jnp.zeros(len(P)), P0=P)
    return kf.filter(model, y[None], POISSON)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 2), (2, 5), (2, 30)])
def test_the_update_is_the_gaussian_nearest_to_the_posterior(n, m):
    """The divergence is convex in the mean and a factor, so it is enough that it is level."""

    @jax.jit
    @jax.grad
    def slopes(q, H, P, d, y):
        mean, cov = q
        signals, inverse = H @ mean + d, jnp.linalg.inv(P)
        rates = jnp.exp(signals + jnp.sum(H @ cov * H, 1) / 2)
        prior = mean @ inverse @ mean + jnp.sum(inverse * cov) - jnp.linalg.slogdet(cov)[1]
        return prior / 2 + jnp.sum(rates - y * signals)

    rng = np.random.default_rng(0)
    for _ in range(40):
        root = rng.normal(size=(n, n + 1))
        P, H = 10 ** rng.uniform(-3, 3) * root @ root.T, 1 + 0.5 * rng.normal(size=(m, n))
        given = (
            H,
            P,
            np.full(m, rng.uniform(-8, 4)),
            rng.poisson(rng.choice([0.02, 1, 100]), m) * 1.0,
        )
        result = one_update(*given)
        mean, cov = result.mean[0], result.cov[0]
        by_mean, by_cov = slopes((mean, cov), *given)
        assert result.status == 0
        # Both are within a ten-thousandth of a standard deviation.
        assert by_mean @ cov @ by_mean < 1e-8
        assert np.abs(np.trace(by_cov @ cov @ by_cov @ cov)) < 1e-8


def test_many_rare_channels_say_what_their_sum_says():
    y, P = np.arange(30.0) == 3, np.array([[5.0]])
    many = one_update(np.ones((30, 1)), P, np.full(30, -4.0), y * 1.0)
    one = one_update(np.ones((1, 1)), P, np.array([np.log(30) - 4]), np.ones(1))
    assert_allclose([many.mean, many.std], [one.mean, one.std], rtol=1e-9)


def test_second_derivatives_equal_finite_differences():
    def total(values):
        H, P = jnp.array([[1.0, values[0]], [0.5, 1.0]]), values[1] * jnp.eye(2)
        result = one_update(H, P, jnp.full(2, -2.0), jnp.array([0.0, 1.0]))
        return result.log_likelihood + result.mean.sum() + result.std.sum()

    point, slope = np.array([0.0, 6.0]), jax.jit(jax.grad(total))
    assert_allclose(slope(point), finite_differences(total, point), rtol=1e-6)
    expected = [finite_differences(lambda at, k=k: slope(at)[k], point) for k in range(2)]
    assert_allclose(jax.jit(jax.hessian(total))(point), expected, rtol=1e-5)
