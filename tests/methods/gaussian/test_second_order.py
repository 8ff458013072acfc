import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxkf as kf
from jaxkf.gaussian import Gaussian
from tests.methods.quick import filtered

P0 = np.array([[0.3, 0.1], [0.1, 0.2]])
BOX = [(-3, 3), (-4, 4)]


def quadratic(x, step=None):
    return jnp.array([x[0] * x[1] + x[1], x[0] ** 2 - 0.5 * x[1] ** 2])


def halved(x, step):
    return 0.5 * x


def test_moments_of_a_quadratic_are_exact():
    model = kf.Model(f=quadratic, Q=0.1, h=quadratic, R=0.2, m0=[1.0, -0.5], P0=P0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    grid = np.array(list(itertools.product(range(3), repeat=2)))
    points, weights = [1, -0.5] + nodes[grid] @ np.linalg.cholesky(P0).T, weights[grid].prod(1)
    images = np.asarray(quadratic(points.T))
    mean, cov = np.average(images, 1, weights), np.cov(images, aweights=weights, bias=True)
    found = kf.filter(model, [[0.0, np.nan], [np.nan, np.nan]], kf.SecondOrderEKF())
    np.testing.assert_allclose(found.innovation[0, 0], -mean[0])
    np.testing.assert_allclose(found.innovation_cov[0], cov + 0.2 * np.eye(2))
    found = kf.filter(model, np.full((2, 2), np.nan), kf.SecondOrderEKF())
    np.testing.assert_allclose(found.mean[1], mean)
    np.testing.assert_allclose(found.cov[1], cov + 0.1 * np.eye(2))


def test_noise_that_depends_on_the_state_is_read_at_the_mean():
    noises = dict(Q=lambda x, step: jnp.diag(0.1 + x**2), R=lambda x, step: jnp.diag(jnp.exp(x)))
    model = kf.Model(f=halved, h=halved, m0=[1.0, -0.5], P0=P0, **noises)
    ys = np.random.default_rng(0).normal(size=(5, 2))
    found, expected = (filtered(model, ys, m) for m in (kf.SecondOrderEKF(), kf.EKF()))
    np.testing.assert_allclose(found.cov, expected.cov)


@pytest.mark.core
def test_in_continuous_time_it_solves_the_second_order_moment_equations():
    def rate(t, flat):
        (a, b), P = flat[:2], flat[2:].reshape(2, 2)
        moved = np.array([[b, a + 1], [2 * a, -b]]) @ P
        drift = [a * b + b + P[0, 1], a * a - b * b / 2 + P[0, 0] - P[1, 1] / 2]
        return np.append(drift, moved + moved.T + 0.25 * np.eye(2))

    model = kf.SDEModel(drift=quadratic, diffusion=0.5, h=1.0, R=1.0, m0=[1.0, -0.5], P0=P0)

    @jax.jit
    def moments(dt):
        step = kf.Step(jnp.int32(0), dt, dt)
        return kf.SecondOrderEKF().predict(model, Gaussian(*model.prior()), step)

    errors = []
    for dt in (0.05, 0.1):
        exact = solve_ivp(rate, (0, dt), np.append([1, -0.5], P0), rtol=1e-12, atol=1e-14).y[:, -1]
        errors.append(np.abs(np.append(*moments(dt)[:2]) - exact).max())
    assert errors[1] < 1e-4 and np.log2(errors[1] / errors[0]) > 2.8


@pytest.mark.parametrize(
    ("continuous", "ridge", "general"),
    [
        (False, kf.SplineFilter(), kf.SecondOrderEKF()),
        (False, kf.SplineFilter(order=1), kf.EKF()),
        (True, kf.SplineFilter(), kf.SecondOrderEKF()),
    ],
)
def test_the_spline_filter_equals_the_general_one(continuous, ridge, general):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        f, h = (kf.Splines(rng.normal(size=(3, 2)), rng.normal(size=(2, 3, 5)) / 8) for _ in "fh")
        # The start lies on a knot, and later estimates fall both inside and outside the knots.
        shared = dict(h=h, R=0.02, m0=np.zeros(2), P0=P0)
        model = kf.Model(f=f, Q=0.1, **shared)
        if continuous:
            model = kf.SDEModel(drift=f, diffusion=0.5, substeps=1, dt=0.3, **shared)
        ys = np.where(rng.random((15, 2)) < 0.2, np.nan, rng.normal(size=(15, 2)) / 2)
        found, expected = kf.filter(model, ys, ridge), kf.filter(model, ys, general)
        for name in ("mean", "cov", "log_likelihood"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)


def signal(x, step):
    return jnp.array([0.3, -0.2]) * jnp.sin(step.t)


def wavy(x, step):
    return 0.3 * jnp.sin(x[::-1])


def random_splines(seed):
    rng, positions = np.random.default_rng(seed), [[-2, 0.1, 0.3, 2], [-1, 1], [-1, -0.4, 1.5]]
    return kf.Splines(rng.normal(size=(3, 2)), rng.normal(size=(2, 3, 5)) / 8, None, 2, positions)


def learned(known):
    f = kf.Residual.splines(known, [[-1, -1], [1, 1]], knots=[3, 4, 2, 5], scale=[0.3, 0.1])
    rng = np.random.default_rng(0)
    return kf.learn.with_raws(f, [rng.normal(size=raw.shape) for raw in kf.learn.raws(f)])


def enclosed(splines):
    return lambda x, step: splines(x) + signal(x, step)


@pytest.mark.parametrize(
    ("f", "h", "variant"),
    [
        (learned(halved), kf.Residual(random_splines(0), signal), "gaussian"),
        (wavy, enclosed(random_splines(0)), "gaussian"),
        (kf.Residual(random_splines(1), random_splines(2)), learned(wavy), "modified"),
        (random_splines(1), kf.Residual(signal, random_splines(0)), "diagonal"),
    ],
    ids=["affine parts", "inside a function", "curved parts", "diagonal"],
)
def test_splines_as_a_part_of_a_function(f, h, variant):
    model = kf.Model(f=f, Q=0.1, h=h, R=0.02, m0=np.zeros(2), P0=P0)
    ys = np.random.default_rng(0).normal(size=(15, 2)) / 2
    found = filtered(model, ys, kf.SplineFilter(variant=variant))
    expected = filtered(model, ys, kf.SecondOrderEKF(variant=variant))
    assert found.status == 0
    for name in ("mean", "cov", "log_likelihood"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)


@pytest.mark.core
def test_splines_plus_a_signal_cost_no_hessian():
    h = kf.Residual(random_splines(0), signal)
    model = kf.Model(f=lambda x, step: 0.9 * x, Q=0.1, h=h, R=0.02, m0=np.zeros(2), P0=P0)
    ridge, general = (kf.cost(model, m()) for m in (kf.SplineFilter, kf.SecondOrderEKF))
    assert ridge.multiplications < 0.8 * general.multiplications


def published_filter(drift, sensor, ys, dt, full):
    """Euler's rule on Butyrskiy's equations 38 to 40; a function gives (value, slope, bend)."""
    x, P, expected = np.array([0.5, -0.5]), P0, []
    for y in ys:
        (f, F, f_bends), (h, H, h_bends) = drift(*x), sensor(*x)
        used = P if full else np.diag(np.diag(P))
        expected.append(h + np.sum(h_bends * used) / 2)
        gain = P @ H / 0.1
        x = x + dt * (f + np.sum(f_bends * used, (1, 2)) / 2 + gain * (y - expected[-1]))
        P = P + dt * (F @ P + P @ F.T - np.outer(gain, H @ P) + 0.25 * np.eye(2))
    return x, P, np.array(expected)


def bowl(x, step=None):
    return x[0] + x[0] * x[1] + 0.5 * x[1] ** 2


@pytest.mark.parametrize("variant", ["modified", "diagonal"])
def test_the_filter_and_the_detector_tend_to_the_published_equations(variant):
    def drift(a, b):
        bends = np.array([[[0, 1], [1, 0]], [[2, 0], [0, -1]]])
        return (
            np.asarray([a * b + b, a * a - b * b / 2]),
            np.array([[b, a + 1], [2 * a, -b]]),
            bends,
        )

    def sensor(a, b):
        return bowl([a, b]), np.array([1 + b, a + b]), np.array([[0, 1], [1, 1]])

    f, h = (kf.Splines.fit(part, BOX, knots=3, power=2) for part in (quadratic, bowl))
    null = kf.SDEModel(
        drift=f, diffusion=0.5, h=h, R=0.1, m0=[0.5, -0.5], P0=P0, observed="continuous", dt=5e-4
    )
    alternative = null.replace(h=kf.Residual(h, lambda x, step: step.u))
    method, times = kf.SplineFilter(variant=variant), 5e-4 * np.arange(2000)
    noise = np.random.default_rng(0).normal(size=2000) * np.sqrt(0.1 / 5e-4)
    ys, s = np.cos(3 * times) + noise, np.sin(5 * times)
    x, P, quiet = published_filter(drift, sensor, ys, 5e-4, variant == "modified")
    other = published_filter(drift, sensor, ys, 5e-4, variant != "modified")[0]
    found = kf.filter(null, ys, method)
    assert np.abs(found.mean[-1] - x).max() < 3e-3 < np.abs(other - x).max() / 10
    np.testing.assert_allclose(found.cov[-1], P, atol=3e-3)
    if variant == "diagonal":
        loud = s + published_filter(drift, sensor, ys - s, 5e-4, False)[2]
        ratio = np.cumsum((loud - quiet) / 0.1 * (ys - (loud + quiet) / 2)) * 5e-4  # equation 32
        found = kf.log_likelihood_ratio(null, alternative, ys, method, inputs=s)
        assert np.abs(found - ratio).max() < 0.03 * np.abs(ratio).max()


def test_the_detector_finds_a_signal_on_a_spline_sensor():
    h = kf.Splines.fit(jnp.tanh, (-3, 3), knots=5)
    null = kf.Model(f=lambda x, step: 0.8 * x, Q=0.36, h=h, R=0.1, m0=0.0, P0=1.0)
    alternative, s = null.replace(h=kf.Residual(h, lambda x, step: step.u)), np.sin(np.arange(20))
    quiet = kf.simulate(null, steps=20, runs=2000, key=jax.random.key(1)).observations
    options = dict(false_alarm=0.05, inputs=s / 2, runs=4000, key=jax.random.key(0))
    ys = np.concatenate([quiet, quiet + s[None, :, None] / 2])
    found = kf.detect(null, alternative, ys, kf.SplineFilter(), **options).detected
    assert found[:2000].mean() == pytest.approx(0.05, abs=0.02) and found[2000:].mean() > 0.8


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="order 1 has none"):
        kf.SplineFilter(1, variant="diagonal")
    with pytest.raises(ValueError, match="`variant` must be one of"):
        kf.SecondOrderEKF(variant="truncated")
    with pytest.raises(TypeError, match="kf.Splines.fit, or use kf.SecondOrderEKF"):
        kf.filter(kf.problems.van_der_pol(), np.zeros(3), kf.SplineFilter())


def either(x, step):
    """Van der Pol's oscillator or the pendulum, as one function so that they compile once."""
    return jnp.where(step.params > 0, *(system.drift(x, step) for system in SYSTEMS))


SYSTEMS = kf.problems.van_der_pol(), kf.problems.pendulum()


@pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")
@pytest.mark.parametrize(("which", "linear"), [(0, False), (1, False), (0, True)])
def test_tuning_improves_splines_on_fresh_runs(which, linear):
    system, method = SYSTEMS[which], kf.SplineFilter(order=1)
    truth = system.replace(drift=either, params=0.5 - which)
    fresh = kf.simulate(truth, steps=50, runs=1000, key=jax.random.key(1))

    def errors(model, method):
        means = kf.filter(model, fresh.observations, method).mean
        return np.mean((np.asarray(means) - fresh.states) ** 2, (1, 2))

    start = (lambda x: jnp.array([x[1], -x[0]])) if linear else system.drift
    # On these systems, least squares leaves much to gain only if the knots are few for the box.
    box = np.multiply(BOX, 1 if linear else 2)
    splines = kf.Splines.fit(start, box, knots=7, degree=1, scale=[1, 10] if linear else None)
    model = system.replace(drift=splines)
    options = dict(steps=50, runs=16, key=jax.random.key(0), iterations=600 if linear else 100)
    tuned = kf.tune(model, method, truth=truth, **options)
    gains = errors(model, method) - errors(tuned.model, method)
    assert gains.mean() > 4 * gains.std() / np.sqrt(len(gains))
    if linear:
        assert errors(tuned.model, method).mean() < 1.1 * errors(truth, kf.EKF()).mean()


@pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")
def test_tuning_the_default_quadratic_filter_learns_the_dynamics():
    truth = kf.Model(
        f=lambda x, step: 2 * jnp.sin(x), Q=0.2, h=lambda x, step: x, R=0.3, m0=0.0, P0=1.0
    )
    model = truth.replace(f=kf.Splines.fit(lambda x: 0.5 * x, (-3, 3), knots=7, scale=2.0))
    fresh = kf.simulate(truth, steps=50, runs=1000, key=jax.random.key(9))

    def error(model, method):
        return np.mean((kf.filter(model, fresh.observations, method).mean - fresh.states) ** 2)

    known = error(truth, kf.SecondOrderEKF())
    assert error(model, kf.SplineFilter()) > 1.5 * known
    for seed in range(3):
        options = dict(steps=50, runs=32, key=jax.random.key(seed), iterations=200)
        tuned = kf.tune(model, kf.SplineFilter(), truth=truth, **options)
        assert error(tuned.model, tuned.method) < 1.03 * known
