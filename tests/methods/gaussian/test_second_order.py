import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxkf as kf
from jaxkf.linalg import Gaussian

P0 = np.array([[0.3, 0.1], [0.1, 0.2]])
BOX = [(-3, 3), (-4, 4)]


def quadratic(x, step=None):
    return jnp.array([x[0] * x[1] + x[1], x[0] ** 2 - 0.5 * x[1] ** 2])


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


def test_the_spline_filter_needs_splines():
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
    # Least squares leaves something to gain only where the knots are too few for the box.
    box = np.multiply(BOX, 1 if linear else 2)
    splines = kf.Splines.fit(start, box, knots=7, degree=1, scale=[1, 10] if linear else None)
    model = system.replace(drift=splines)
    options = dict(steps=50, runs=16, key=jax.random.key(0), iterations=600 if linear else 100)
    tuned = kf.tune(model, method, truth=truth, **options)
    gains = errors(model, method) - errors(tuned.model, method)
    assert gains.mean() > 4 * gains.std() / np.sqrt(len(gains))
    if linear:
        assert errors(tuned.model, method).mean() < 1.1 * errors(truth, kf.EKF()).mean()
