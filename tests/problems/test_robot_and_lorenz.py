import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxkf as kf
from jaxkf import learn

LANDMARKS = np.array([[4.0, 0.0], [-3.0, 2.0], [0.0, -5.0]])
NOISE = dict(Q=np.diag([1e-3, 1e-3, 1e-3]), R=np.diag([1e-2, 1e-4]), m0=[0.0, 0.0, 3.0], P0=1e-4)


def step_of(model, dt, u=None):
    u = None if u is None else jnp.array(u)
    return kf.Step(jnp.int32(1), jnp.array(0.0), jnp.array(dt), u, learn.values(model.params))


@pytest.mark.parametrize("turn", [0.0, 1e-4, 7e-4, 0.9, -5.0])
@pytest.mark.core("0.0001")
def test_the_unicycle_moves_as_its_differential_equation(turn):
    model, x = kf.problems.unicycle(LANDMARKS, **NOISE, odometry_scale=[2, 0.5]), jnp.arange(3.0)

    def rates(_, x):
        return [1.4 * np.cos(x[2]), 1.4 * np.sin(x[2]), turn / 2]

    exact = solve_ivp(rates, (0, 3), x, rtol=1e-12, atol=1e-12).y[:, -1]
    step = step_of(model, 3.0, [0.7, turn, 1])
    assert_allclose(model.move(x, step), exact, atol=1e-9)
    assert_allclose(model.process_noise(step), 3 * NOISE["Q"])
    assert_allclose(model.observe(x, step), [np.sqrt(10), np.angle(-3 + 1j) - 2])


def test_the_odometry_scale_is_recovered_from_a_log_with_repeated_times_and_gaps(float32):
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.random(600) * (rng.random(600) < 0.7))
    inputs = np.column_stack([rng.random(600), rng.random(600) > 0.3, rng.integers(3, size=600)])
    data = dict(inputs=inputs * [0.5, 1, 1], times=times)
    truth = kf.problems.unicycle(LANDMARKS, **NOISE, odometry_scale=[0.9, 1.05])
    ys = np.array(kf.simulate(truth, steps=600, key=jax.random.key(0), **data).observations)
    ys[rng.random(600) < 0.3] = np.nan
    start = kf.problems.unicycle(LANDMARKS, **NOISE, odometry_scale=learn.free([1.0, 1.0]))
    fitted = kf.fit(start, ys, **data)
    errors = fitted.standard_errors["params.odometry_scale"]
    assert np.all(np.abs(fitted.parameters["params.odometry_scale"] - [0.9, 1.05]) < 3 * errors)
    assert np.all(errors < 0.02) and fitted.diagnostics.passed

    data["inputs"][40, 2], ys[40] = 3, 1.0
    with pytest.raises(kf.FilterError, match="step 40"):
        kf.filter(fitted.model, ys, **data)
    with pytest.raises(ValueError, match="three columns"):
        kf.filter(start, ys)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(landmarks=[1.0, 2.0]), r"shape \(L, 2\)"),
        (dict(Q=-1.0), "`Q` must be positive semidefinite"),
        (dict(m0=[0.0, 0.0]), r"\(x, y, heading\)"),
        (dict(odometry_scale=1.0), "two numbers"),
    ],
)
def test_bad_unicycles(change, message):
    with pytest.raises(ValueError, match=message):
        kf.problems.unicycle(**dict(landmarks=LANDMARKS) | NOISE | change)


@pytest.mark.core
def test_the_lorenz_schemes_and_trajectory():
    states = kf.problems.lorenz_states(200)
    taylor, classic = (kf.problems.lorenz_decimation(s) for s in ("taylor", "runge-kutta"))
    x = states[100]
    A = 0.02 * np.array([[-10, 10, 0], [28, -1, -x[0]], [0, x[0], -8 / 3]])
    series = sum(np.linalg.matrix_power(A, k) / f for k, f in enumerate([1, 1, 2, 6, 24, 120]))
    assert_allclose(taylor.move(jnp.array(x), step_of(taylor, 0.02)), series @ x)
    moved = jax.vmap(lambda x: classic.move(x, step_of(classic, 0.02)))(states[:-1])
    assert_allclose(moved, states[1:], atol=3e-3)
    assert_allclose(states[0], 1)
