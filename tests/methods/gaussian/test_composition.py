"""Forms, linearisations and likelihoods in combination, and the manual's table of them."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxkf as kf
from tests.methods.densities.grid import DENSITIES, assert_near, drawn, on_a_grid
from tests.oracles import brute_force, finite_differences

F, Q = np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag([0.05, 0.002])
TREND = dict(F=F, Q=Q, H=np.array([[1.0, 0.0]]), R=np.array([[0.5]]), m0=np.zeros(2))
YS = np.array([1.0, np.nan, 2.0, 2.4, 1.9, 3.5, np.nan, 4.0])[:, None]
COUNTS = np.array([9.0, 7, 12, np.nan, 15, 11, 22, 30, 24, 41])[:, None]
POISSON, CHANCE = kf.Laplace(kf.Poisson()), DENSITIES["Poisson"][1]


def gaussian(y, x, step):
    return jax.scipy.stats.norm.logpdf(y, x[:1], 0.5**0.5)


EXACT_ON_A_LINE = {
    "UKF": kf.UKF(),
    "CubatureKF-sqrt": kf.CubatureKF(sqrt=True),
    "SecondOrderEKF": kf.SecondOrderEKF(),
    "Robust": kf.Robust(kf.UKF(), gate=1 - 1e-12),
    "Laplace": kf.Laplace(gaussian),
    "Laplace-sqrt": kf.Laplace(gaussian, method=kf.UKF(), sqrt=True),
    "IMM": kf.IMM([{}, {}]),
    "IMM-sqrt": kf.IMM([{}, {}], method=kf.EKF(sqrt=True)),
}


@pytest.mark.parametrize("name", EXACT_ON_A_LINE)
@pytest.mark.core("UKF")
def test_a_diffuse_start_is_the_limit_of_a_wide_prior(name):
    method, model = EXACT_ON_A_LINE[name], kf.LinearModel(**TREND, diffuse=True)
    result, exact = kf.smooth(model, YS, method), brute_force(TREND | {"P0": 1e7 * np.eye(2)}, YS)
    assert_allclose(result.mean, exact.mean, atol=1e-5)
    assert_allclose(result.cov, exact.cov, atol=1e-5)
    assert_allclose(result.log_likelihood, exact.log_likelihood + np.log(1e7), atol=1e-5)
    unknown = kf.smooth(model, np.where(np.arange(8)[:, None] == 0, YS, np.nan), method)
    assert np.isinf(unknown.std[:, 1]).all() and unknown.std[0, 0] == pytest.approx(0.5**0.5)


@pytest.mark.parametrize(
    "method", [kf.UKF(), kf.IMM([{}, {"Q": 10 * Q}]), POISSON], ids=["UKF", "IMM", "Laplace"]
)
def test_gradients_from_a_diffuse_start(method):
    @jax.jit
    def total(values):
        changes = {"F": jnp.array([[1, values[0]], [0, 1]]), "Q": values[1] * Q}
        ys = np.minimum(COUNTS, np.array([[0], [0]] + [[9]] * 8))
        return kf.filter(kf.LinearModel(**TREND | changes, diffuse=True), ys, method).log_likelihood

    point = np.array([0.8, 1.5])
    assert_allclose(jax.jit(jax.grad(total))(point), finite_differences(total, point), rtol=1e-5)


def test_sigma_points_take_over_once_the_state_is_known():
    model = kf.Model(
        f=lambda x, _: x + jnp.sin(x), h=lambda x, _: x, Q=0.1, R=0.5, m0=0.0, diffuse=True
    )
    later = model.replace(diffuse=False, m0=1.0, P0=0.5, predict_first=True)
    assert_allclose(
        kf.filter(model, YS, kf.UKF()).mean[1:], kf.filter(later, YS[1:], kf.UKF()).mean
    )


def test_modes_that_differ_start_as_from_a_wide_prior():
    level = {"F": np.diag([1.0, 0.0]), "Q": np.diag([2.0, 0.0])}
    turning = {"F": np.array([[1.0, 0.5], [0.0, 0.9]]), "Q": 20 * Q}
    for modes in ([{}, turning], [{}, {"R": 5.0}], [{}, level]):
        ys, method = np.delete(YS, 1, 0), kf.IMM(modes, 0.8)
        for verb in (kf.filter, kf.smooth):
            found = verb(kf.LinearModel(**TREND, diffuse=True), ys, method)
            wide = verb(kf.LinearModel(**TREND, P0=1e9), ys, method)
            assert_allclose(found.mean[-4:], wide.mean[-4:], atol=2e-3)
            assert_allclose(found.mean[:, 0], wide.mean[:, 0], atol=2e-3)


@pytest.mark.parametrize("sqrt", [False, True])
@pytest.mark.parametrize("name", DENSITIES)
def test_a_diffuse_level_of_counts_against_a_grid(name, sqrt):
    """A first count of zero has Jeffreys's prior, and any other a flat one."""
    (density, chance, _), x = DENSITIES[name], np.linspace(-25, 25, 1200)
    model = kf.LinearModel(F=1.0, Q=0.05, H=1.0, R=0.0, diffuse=True)
    for first in (0, 1, 6):
        ys = drawn(chance, np.full(40, 0.5), np.random.default_rng(first))
        ys[0] = min(first, density.largest)
        prior = np.exp(x / 2) if first == 0 else np.ones_like(x)
        if name == "Bernoulli":
            prior = np.sqrt(special.expit(x) * special.expit(-x))
        exact = on_a_grid(x, chance(ys, x), 1.0, 0.05, prior)
        result = kf.smooth(model, ys, kf.Laplace(density, sqrt=sqrt))
        # Four zeros and then seven ones are the hard case: no Gaussian has the tail that they need.
        assert_near(result, exact, exact.smoothed, 0.7 if name == "Bernoulli" else 0.35)


def path_cost(path, ys, signal):
    """The negative log density of a diffuse trend's path and its Poisson counts."""
    noises, signals = path[1:] - path[:-1] @ F.T, signal(path[:, :1])
    terms = jax.scipy.stats.poisson.logpmf(np.nan_to_num(ys), jnp.exp(signals))
    moves = jax.scipy.stats.norm.logpdf(noises, 0, np.diag(Q)[None] ** 0.5)
    return -jnp.sum(jnp.where(np.isnan(ys), 0, terms)) - jnp.sum(moves)


def bent(x, step=None):
    return x[..., :1] + 0.3 * jnp.sin(x[..., :1])


@pytest.mark.parametrize("kind", ["linear", "sqrt", "bent"])
@pytest.mark.core("linear")
def test_iterated_smoothing_finds_the_most_probable_poisson_trend(kind):
    model = kf.problems.trend(slope_noise=1.0, R=0.0).replace(F=F, Q=Q)
    signal = bent if kind == "bent" else lambda level: level
    if kind == "bent":
        model = kf.Model(f=lambda x, _: F @ x, h=bent, Q=Q, R=0.0, m0=[2.0, 0.0], diffuse=True)
    for ys in (COUNTS, np.array([0, 0, 1, 0, np.nan, 0, 3, 0, 0, 2.0])[:, None]):

        def cost(flat, ys=ys):
            return path_cost(flat.reshape(-1, 2), ys, signal)

        hessian = jax.jit(jax.hessian(cost))
        best = optimize.minimize(
            jax.jit(jax.value_and_grad(cost)),
            np.zeros(20),
            jac=True,
            method="BFGS",
            tol=1e-9,
        )
        result = kf.smooth(model, ys, kf.Laplace(kf.Poisson(), sqrt=kind == "sqrt"), iterations=50)
        curvature = hessian(best.x)
        assert result.converged
        assert_allclose(result.mean.ravel(), best.x, atol=1e-5)
        assert_allclose(result.std.ravel() ** 2, np.diag(np.linalg.inv(curvature)), rtol=1e-4)
        # Laplace's approximation of the whole integral, with two flat priors of 1 / √(2π).
        evidence = 9 * np.log(2 * np.pi) - best.fun - np.linalg.slogdet(curvature)[1] / 2
        assert result.log_likelihood == pytest.approx(evidence, abs=1e-4)


def test_a_poisson_trend_and_its_draws_against_the_whole_posterior():
    model = kf.LinearModel(**TREND, diffuse=True)
    peak = kf.smooth(model, COUNTS, POISSON, iterations=50)
    cost = jax.jit(lambda flat: path_cost(flat.reshape(-1, 2), COUNTS, lambda level: level))
    root = np.linalg.cholesky(np.linalg.inv(jax.hessian(cost)(peak.mean.ravel())))
    normals = np.random.default_rng(0).normal(size=(50_000, 20))
    paths = np.ravel(peak.mean) + normals @ root.T
    logs = np.sum(normals**2, 1) / 2 - np.array(jax.vmap(cost)(paths))
    means = special.softmax(logs) @ paths
    deviations = np.sqrt(special.softmax(logs) @ (paths - means) ** 2)
    result = kf.smooth(model, COUNTS, POISSON)
    draws = kf.sample_posterior(model, COUNTS, POISSON, key=jax.random.key(0), draws=4000)
    for mean, std in ((result.mean, result.std), (draws.mean(0), draws.std(0))):
        assert_allclose((mean.ravel() - means) / deviations, 0, atol=0.12)
        assert_allclose(std.ravel(), deviations, rtol=0.12)
    evidence = special.logsumexp(logs) + np.linalg.slogdet(root)[1] + 9 * np.log(2 * np.pi)
    assert result.log_likelihood == pytest.approx(evidence - np.log(len(logs)), abs=0.1)


def test_imm_of_counts_against_a_grid_for_each_mode():
    model = kf.LinearModel(F=0.9, Q=0.02, H=1.0, d=2.0, R=0.0, m0=0.0, P0=0.3)
    method, x = kf.IMM([{}, {"Q": 0.8}], 0.9, method=POISSON), np.linspace(-5, 4, 300)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        ys = drawn(CHANCE, 2 + np.r_[np.zeros(15), rng.normal(size=10), np.zeros(10)], rng)
        prior, switch = stats.norm.pdf(x, 0, 0.3**0.5), [[0.9, 0.1], [0.1, 0.9]]
        exact = on_a_grid(x, CHANCE(ys, x + 2), 0.9, [0.02, 0.8], prior, switch)
        result = kf.filter(model, ys, method)
        assert_near(result, exact, exact.filtered, 0.2)
        means, deviations = exact.moments(exact.smoothed)
        misses = (kf.smooth(model, ys, method).mean[:, 0] - means) / deviations
        assert np.sqrt(np.mean(misses**2)) < 0.15
        assert_allclose(result.extras["probabilities"], exact.filtered.sum(2), atol=0.15)
        assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.5)
        below = np.cumsum(CHANCE(np.arange(99)[:, None], x + 2) @ exact.predicted[-1].sum(0))
        interval = np.ravel(kf.forecast(model, ys, method, steps=1).interval(0.9))
        assert_allclose(interval, np.searchsorted(below, [0.05, 0.95]), atol=1)


def test_a_factor_keeps_the_digits_that_counts_cost_the_covariance():
    H = np.array([[1.0, 1.0], [1.0, 1.01]])
    model = kf.LinearModel(F=1.0, Q=0.0, H=H, R=0.0, m0=[0.0, 0.0], P0=100.0)
    ys = np.array([[1e5, np.nan], [np.nan, 1.02e5]])
    cov = np.linalg.inv(np.eye(2) / 100 + H.T @ np.diag([1e5, 1.02e5]) @ H)
    run = jax.jit(kf.filter)
    assert not np.allclose(run(model, ys.astype(np.float32), POISSON).cov[-1], cov, rtol=0.02)
    result = run(model, ys.astype(np.float32), kf.Laplace(kf.Poisson(), sqrt=True))
    assert result.status == 0
    assert_allclose(result.cov[-1], cov, rtol=2e-3)


def test_counts_of_a_rotation_equal_those_of_its_angle():
    def about_z(q, step):
        return 2 + kf.quaternion.log(q)[2:]

    shared, z = dict(f=lambda x, _: x, R=0.0), np.diag([0.0, 0, 1])
    turning = kf.Model(
        h=about_z, m0=[1.0, 0, 0, 0], Q=z / 100, P0=z / 10, state_quaternions=(0,), **shared
    )
    at_peaks = kf.Laplace(lambda y, x, _: jax.scipy.stats.poisson.logpmf(y, jnp.exp(2 + x)))
    plain = kf.filter(
        kf.Model(h=lambda x, _: 2 + x, m0=0.0, Q=0.01, P0=0.1, **shared), COUNTS, at_peaks
    )
    result = kf.filter(turning, COUNTS, POISSON)
    assert_allclose(kf.quaternion.log(result.mean)[:, 2], plain.mean[:, 0], atol=1e-7)
    assert_allclose(result.log_likelihood, plain.log_likelihood)


@pytest.mark.core
def test_a_wrapper_answers_as_the_method_inside_it():
    model = kf.Model(f=lambda x, _: x, h=bent, Q=0.1, R=0.5, m0=0.0, P0=1.0)
    wrapped = kf.smooth(model, YS, kf.Truncated(kf.EKF(), 2), iterations=9)
    assert_allclose(wrapped.mean, kf.smooth(model, YS, kf.EKF(), iterations=9).mean)
    with pytest.raises(ValueError, match="Poisson needs counts"):
        kf.filter(model, YS, kf.Truncated(kf.IMM([{}, {}], method=POISSON), 2))
    assert len([name for name in dir(kf.Method) if not name.startswith("_")]) <= 15


def test_a_subclass_is_run_as_it_is_written():
    class Doubled(kf.Kalman):
        def update(self, model, state, y, seen, step):
            return super().update(model, state, 2 * y, seen, step)

        def smooth(self, history):
            return history.estimates.mean[::-1], history.estimates.cov

    model, ys = kf.LinearModel(**TREND, P0=1.0), np.sin(np.arange(301.0))
    assert_allclose(
        kf.smooth(model, ys, Doubled()).mean[::-1], kf.filter(model, 2 * ys).mean, atol=1e-12
    )


def table():
    page = (Path(__file__).parents[3] / "docs" / "methods" / "choosing.md").read_text()
    text = page.partition("## What goes with what")[2].partition("\n## ")[0]
    head, _, *rows = (
        [cell.strip() for cell in row.split("|")[1:-1]] for row in re.findall(r"^\|.*", text, re.M)
    )
    return [
        (row[0].strip("`"), *cell) for row in rows for cell in zip(head[1:], row[1:], strict=True)
    ]


def tried(name, feature):
    """Trace the combination. Whether it is right is for the other tests."""
    model = kf.LinearModel(F=0.9, H=1.0, Q=0.1, R=1.0, m0=0.0, P0=1.0)
    arguments = {
        "Laplace": [kf.Poisson()],
        "IMM": [[{}, {}]],
        "EnsembleKF": [9],
        "ParticleFilter": [9],
        "MomentFilter": [3],
    }
    kind, given, options = getattr(kf, name), arguments.get(name, []), {}
    method = kind(*given)
    if feature == "Diffuse start":
        model = model.replace(diffuse=True)
    elif feature == "Quaternions":
        parts = dict(f=lambda q, _: q, h=lambda q, _: q[1:2], m0=[1.0, 0, 0, 0], P0=0.1)
        model = kf.Model(**parts, Q=0.1, R=1.0, state_quaternions=(0,))
    elif feature == "`sqrt=True`":
        wraps = name in ("Robust", "IMM", "RaoBlackwell")
        method = kind(*given, **{"method": kf.EKF(sqrt=True)} if wraps else {"sqrt": True})
    elif feature == "`iterations`":
        options = {"iterations": 2}
    else:
        outer = {"In `Robust`": [], "In `Laplace`": [kf.Poisson()], "In `IMM`": [[{}, {}]]}[feature]
        method = getattr(kf, feature[4:-1])(*outer, method=method)
    model = kf.Switching(model, [{}, {}]) if name == "RaoBlackwell" else model
    key = jax.random.key(0) if method.needs_key else None
    return jax.eval_shape(lambda ys: kf.smooth(model, ys, method, key=key, **options), np.ones(3))


@pytest.mark.parametrize("name", dict.fromkeys(row[0] for row in table()))
def test_the_manuals_table_is_true(name):
    cells = [cell for cell in table() if cell[0] == name]
    assert len(cells) == 7
    for _, feature, answer in cells:
        if answer == "yes":
            assert tried(name, feature).mean.shape[0] == 3
        else:
            with pytest.raises((TypeError, ValueError), match=r"cannot|sqrt|`method`|`iterations`"):
                tried(name, feature)


def test_an_outbreak_after_many_zeros_is_smoothed_or_refused():
    model = kf.LinearModel(**TREND, diffuse=True, density=kf.Poisson())
    late = [1, 0, 0, 1, 2, 1, 3, 2, 4, 5.0]
    with pytest.raises(kf.FilterError, match="iterations=30"):
        kf.filter(model, [0] * 30 + late)
    ys = np.array([0] * 30 + late)[:, None]
    result = kf.smooth(model, ys, iterations=60)
    assert result.converged
    assert_allclose(jax.grad(path_cost)(result.mean, ys, lambda level: level), 0, atol=1e-3)
    few = kf.filter(model, ys[27:]), kf.smooth(model, ys[27:], iterations=60)
    assert_allclose((few[0].mean - few[1].mean)[-1] / few[1].std[-1], 0, atol=0.5)


def test_an_interval_of_counts_has_each_modes_own_dispersion():
    model = kf.LinearModel(F=0.9, Q=1e-3, H=1.0, d=2.0, R=0.0, m0=0.0, P0=1e-2)
    modes = [model.replace(density=kf.NegativeBinomial(each)) for each in (3.0, 0.01)]
    found = kf.forecast(model, [7, 8, 6] * 6, kf.IMM(modes, 0.999, method=kf.Laplace()), steps=1)
    assert_allclose(
        np.ravel(found.interval(0.9)), stats.nbinom.interval(0.9, 100, 100 / 107.3), atol=1
    )
    with pytest.raises(ValueError, match="IMM cannot follow the model's `density`"):
        kf.filter(model, [7], kf.IMM(modes))
