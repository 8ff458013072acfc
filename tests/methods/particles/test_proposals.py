"""Proposals and gradients against the Kalman filter, a grid, and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions import Normal
from scipy import special, stats

import jaxkf as kf
from jaxkf.methods.particles.gradients import transport

KEY = jax.random.key(0)
SHARP = kf.LinearModel(F=0.9, Q=1.0, H=1.0, R=0.01, m0=0.0, P0=1.0)


class Linear(eqx.Module):
    a: object
    b: object
    width: object

    def __call__(self, x, y, seen, step):
        return Normal(self.a * x + self.b * y, self.width)


def drawn(model, steps, seed=1, **options):
    return np.array(
        kf.simulate(model, steps=steps, key=jax.random.key(seed), **options).observations
    )


def runs_of(model, ys, method, count, **options):
    return kf.filter(model, np.broadcast_to(ys, (count, *ys.shape)), method, key=KEY, **options)


def assert_unbiased(logs, exact):
    ratios = np.exp(np.asarray(logs, float) - exact)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.2


@pytest.mark.core(1)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_ten_particles_follow_a_sharp_sensor(seed, float32):
    model = kf.LinearModel(F=0.9, Q=1.0, H=1.0, R=0.01, m0=0.0, P0=1.0)
    ys = drawn(model, 100, seed)
    found = runs_of(model, ys, kf.ParticleFilter(10, proposal="gaussian"), 50).log_likelihood
    assert np.sqrt(np.mean((found - kf.filter(model, ys).log_likelihood) ** 2)) < 1


def walk(x, step):
    return jnp.array([x[0] + x[1], 0.8 * x[1] + step.u])


@pytest.mark.parametrize("kind", ["singular", "predict_first", "input_noise", "sde"])
def test_the_gaussian_proposal_is_unbiased_with_gaps(kind):
    F, H, Q = np.array([[1.0, 1], [0, 0.8]]), np.array([[1.0, 0], [1, 1]]), np.diag([0, 0.5])
    shared, options = {"R": 0.3, "m0": np.zeros(2), "P0": 1.0}, {}
    model = exact = kf.LinearModel(F=F, Q=Q, H=H, predict_first=kind == "predict_first", **shared)
    if kind == "input_noise":
        model = kf.Model(f=walk, Q=0.0, h=lambda x, step: H @ x, input_noise=0.5, **shared)
        options = {"inputs": np.zeros(8)}
    if kind == "sde":
        model = exact = kf.SDEModel(drift=F - 1, diffusion=0.5, h=H, scheme="euler", **shared)
    ys = drawn(exact, 8)
    ys[2], ys[4, 0] = np.nan, np.nan
    found = runs_of(model, ys, kf.ParticleFilter(60, proposal="gaussian"), 600, **options)
    reference = kf.filter(exact, ys)
    assert_unbiased(found.log_likelihood, reference.log_likelihood)
    assert_allclose(found.mean.mean(0), reference.mean, atol=0.12)
    assert_allclose(found.innovation.mean(0), reference.innovation, atol=0.25)


@pytest.mark.parametrize("proposal", ["gaussian", Linear(0.5, 0.1, 1.3)])
def test_a_curved_sensor_against_a_grid(proposal):
    model = kf.Model(f=lambda x, step: 0.9 * x, Q=1.0, h=lambda x, step: x + 0.3 * jnp.sin(x),
                     R=0.2, m0=0.0, P0=1.0)  # fmt: skip
    ys, (x, spacing), total = drawn(model, 8), np.linspace(-10, 10, 1001, retstep=True), 0.0
    ys[3], weights = np.nan, stats.norm.pdf(x) * spacing
    for y in ys:
        weights *= 1 if np.isnan(y) else stats.norm.pdf(y, x + 0.3 * np.sin(x), 0.2**0.5)
        total += np.log(weights.sum())
        weights = stats.norm.pdf(x[:, None], 0.9 * x) * spacing @ weights / weights.sum()
    method = kf.ParticleFilter(200, proposal=proposal)
    assert_unbiased(runs_of(model, ys, method, 400).log_likelihood, total)


def test_the_smoother_takes_proposed_particles():
    ys = drawn(SHARP, 20)
    found = kf.smooth(SHARP, ys, kf.ParticleFilter(500, proposal="gaussian"), key=KEY)
    assert_allclose(found.mean, kf.smooth(SHARP, ys).mean, atol=0.03)


@pytest.mark.parametrize("seed", [1, 2])
def test_fit_learns_the_optimal_proposal_and_the_model_together(seed):
    ys, learn = drawn(SHARP, 200, seed), kf.learn
    model = SHARP.replace(F=learn.free(0.5), Q=learn.positive(2.0))
    start = Linear(learn.free(0.45), learn.free(0.5), learn.positive(0.5))
    found = kf.fit(model, ys, kf.ParticleFilter(20, proposal=start), key=KEY)
    best = kf.fit(model, ys).parameters
    assert_allclose([found.parameters[name] for name in "FQ"], [best["F"], best["Q"]], rtol=0.05)
    learned = learn.values(found.method.proposal)
    assert_allclose([learned.a, learned.b, learned.width], [0.009, 0.99, 0.0995], atol=0.04)
    assert found.standard_errors is None


def model_of(values):
    return kf.LinearModel(F=values[0], Q=values[1], R=values[2], H=1.0, m0=values[3], P0=1.0)


POINT = np.array([0.7, 0.7, 1.5, 0.5])


def gradients(method, ys, count):
    def likelihood(values, key):
        return kf.filter(model_of(values), ys, method, key=key).log_likelihood

    keys = jax.random.split(KEY, count)
    return np.asarray(jax.jit(jax.vmap(jax.grad(likelihood), (None, 0)))(POINT, keys))


@pytest.mark.parametrize(
    "options",
    [
        {"soft": 0.5},
        {"soft": 1e-6},
        {"gradient": "marginal"},
        {"gradient": "transport"},
        {"proposal": "gaussian"},
        {"proposal": "gaussian", "gradient": "marginal"},
        {"proposal": Linear(0.5, 0.3, 1.0)},
    ],
    ids=str,
)
def test_a_gradient_tends_to_kalmans(options):
    ys = drawn(model_of([0.8, 1.0, 1.0, 0.0]), 20)
    ys[5] = np.nan
    (exact,), found = (
        gradients(kf.Kalman(), ys, 1),
        gradients(kf.ParticleFilter(300, **options), ys, 80),
    )
    assert (abs(found.mean(0) - exact) < 4 * stats.sem(found) + 0.03 * abs(exact)).all()
    assert (stats.sem(found) < 0.25).all()


def test_the_marginal_gradient_is_steadier_and_changes_no_result():
    ys = drawn(model_of([0.9, 1.0, 1.0, 0.0]), 300)
    methods = [kf.ParticleFilter(50, gradient=name) for name in ("score", "marginal")]
    score, marginal = (gradients(method, ys, 30)[:, 0].std() for method in methods)
    assert marginal < 0.5 * score
    assert_allclose(*(kf.filter(model_of(POINT), ys, m, key=KEY).mean for m in methods), atol=1e-9)


def test_the_transport_gradient_is_the_slope_of_the_run():
    ys, method = drawn(SHARP, 10), kf.ParticleFilter(40, gradient="transport", threshold=1)
    run = jax.jit(lambda values: kf.filter(model_of(values), ys, method, key=KEY).log_likelihood)
    differences = [(run(POINT + step) - run(POINT - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert_allclose(jax.grad(run)(POINT), differences, rtol=1e-5)


@pytest.mark.parametrize("sharpness", [0.3, 3.0, 30.0])
def test_transport_keeps_the_moments_in_float32(sharpness, float32):
    model = kf.LinearModel(F=1.0, Q=1.0, H=[1.0, 0, 0], R=1.0, m0=np.zeros(3), P0=1.0)
    points = np.random.default_rng(0).normal(size=(200, 3)).astype("f") * np.float32([1, 1e3, 0])

    def moved(centre):
        return transport(model, points, -((sharpness * (points[:, 0] - centre)) ** 2) / 2)[0]

    weights = special.softmax(-((sharpness * (points[:, 0].astype(float) - 1)) ** 2) / 2)
    found, scales = np.asarray(moved(1.0), float), np.array([1, 1e3, 1])
    assert_allclose(found.mean(0) / scales, weights @ points / scales, atol=1e-4)
    expected = np.cov((points / scales).T, aweights=weights, bias=True)
    assert_allclose(np.cov((found / scales).T, bias=True), expected, rtol=1e-2, atol=1e-6)
    assert np.isfinite(jax.grad(lambda centre: jnp.sin(moved(centre)).sum())(1.0))


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("penalty", [None, lambda model, _: 500 * (model.F - 0.85) ** 2])
def test_a_particle_fit_has_the_standard_errors_of_the_exact_one(seed, penalty):
    ys = drawn(model_of([0.9, 1.0, 1.0, 0.0]), 600, seed)
    model = model_of([kf.learn.free(0.7), kf.learn.positive(0.7), kf.learn.positive(1.5), 0.0])
    found = kf.fit(model, ys, kf.ParticleFilter(100, proposal="gaussian"), key=KEY, penalty=penalty)
    for name, error in kf.fit(model, ys, penalty=penalty).standard_errors.items():
        assert_allclose(found.standard_errors[name], error, rtol=0.2)


def test_errors_that_noise_would_decide_are_withheld():
    model = SHARP.replace(R=1.0, H=kf.learn.free(1.0), Q=kf.learn.positive(1.0), P0="stationary")
    with pytest.warns(kf.ConvergenceWarning, match="lost in the method's noise"):
        found = kf.fit(model, drawn(model, 100), kf.ParticleFilter(100), key=KEY)
    assert found.standard_errors is None


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SHARP.replace(density=kf.StudentT(3.0)), {"proposal": "gaussian"}, "needs Gaussian noise"),
        (SHARP.replace(Q=0.0), {"gradient": "marginal"}, "`Q` is singular"),
        (SHARP.replace(Q=lambda step: 0.0), {"gradient": "marginal"}, "noise in every state"),
        (kf.problems.pendulum(), {"gradient": "marginal"}, "substeps"),
        (SHARP, {"proposal": lambda x, y, seen, step: x}, "log_prob"),
        (SHARP, {"proposal": lambda x, y, seen, step: Normal(jnp.zeros(2))}, r"shape \(1,\)"),
        (SHARP, {"proposal": lambda x, step: x}, "seen"),
        (SHARP, {"gradient": "transport", "soft": 0.1}, "leave out `soft`"),
        (SHARP, {"gradient": "transport"}, "ancestors"),
    ],
)
def test_what_cannot_work_is_refused(model, options, message):
    with pytest.raises((ValueError, TypeError, kf.FilterError), match=message):
        kf.smooth(model, np.zeros(3), kf.ParticleFilter(20, **options), key=KEY)


def test_a_tracker_and_a_saved_filter_give_the_same_run(tmp_path):
    ys, method = drawn(SHARP, 5), kf.ParticleFilter(20, proposal="gaussian", gradient="marginal")
    kf.save(tmp_path / "a.npz", method)
    tracker = kf.Tracker(SHARP, kf.load(tmp_path / "a.npz"), key=KEY)
    for y in ys:
        tracker = tracker.step(y)
    assert_allclose(tracker.mean, kf.filter(SHARP, ys, method, key=KEY).mean[-1], rtol=1e-9)
    assert_array_equal(tracker.status, 0)
