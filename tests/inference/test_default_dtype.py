"""In JAX's default float32 an eager call is right, and a traced one is right or sets its status."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf

pytestmark = pytest.mark.usefixtures("defaults")

KEY, LOST = jax.random.key(0), kf.Status.PRECISION_LOST
traced = eqx.filter_jit(kf.filter)


def pressures(seed=0, steps=20_000):
    return 101_325 - 0.002 * np.arange(steps) + 3 * np.random.default_rng(seed).normal(size=steps)


def barometer(start=101_325.0, ready=False):
    if ready:
        return kf.problems.trend(slope_noise=1e-4, R=9, dt=0.01)
    Q = 1e-4 * np.array([[1e-6 / 3, 1e-4 / 2], [1e-4 / 2, 1e-2]])
    return kf.LinearModel(F=[[1, 0.01], [0, 1]], Q=Q, H=[1, 0], R=9, m0=[start, 0], P0=1.0)


def by_hand(model, ys):
    """The last mean of a Kalman filter in NumPy, on data with their first value taken out."""
    F, Q = np.asarray(model.F, float), np.asarray(model.Q, float)
    x, P = np.asarray(model.m0, float) - [ys[0], 0], np.eye(2)
    for k, y in enumerate(ys - ys[0]):
        x, P = (F @ x, F @ P @ F.T + Q) if k else (x, P)
        gain = P[0] / (P[0, 0] + 9)
        x, P = x + gain * (y - x[0]), P - np.outer(gain, P[0])
    return x + [ys[0], 0]


def level(**changes):
    return kf.LinearModel(**dict(F=1.0, H=1.0, Q=1.0, R=1.0, m0=0.0, P0=1.0) | changes)


@pytest.mark.core
def test_a_small_rate_beside_a_large_level():
    for seed in range(3):
        ys = pressures(seed)
        expected = by_hand(barometer(), ys)
        for model in (barometer(), barometer(ready=True)):
            result = kf.filter(model, ys)
            assert result.mean.dtype == result.cov.dtype == np.float32
            assert_allclose(result.mean[-1], expected, 1e-4)
            assert traced(model, ys).status == LOST
        near_zero = traced(barometer(0.0), ys - 101_325)
        assert near_zero.status == 0
        assert_allclose(near_zero.mean[-1, 1], expected[1], 1e-3)
    assert not jax.config.jax_enable_x64


def sensor(y, x, step):
    return -((y[0] - x[0]) ** 2) / 18


@pytest.mark.parametrize(
    "method",
    [
        kf.EKF(sqrt=True),
        kf.Laplace(sensor),
        kf.UKF(),
        kf.Robust(dof=1e6),
        kf.IMM([{}, {}]),
        kf.EnsembleKF(200),
    ],
    ids=lambda method: type(method).__name__,
)
def test_it_is_so_for_other_methods(method):
    ys, key = pressures(steps=4000), KEY if method.needs_key else None
    result = kf.filter(barometer(), ys, method, key=key)
    slack = 0.5 if method.needs_key else 0.01
    assert np.all(
        abs(result.mean[-1] - by_hand(barometer(), ys))
        < slack * result.std[-1] + np.array([0.01, 0])
    )
    run = jax.jit(lambda model, ys: kf.filter(model, ys, method, key=key).status)
    assert run(barometer(), ys) == LOST and run(barometer(0.0), ys - 101_325) == 0


def test_a_traced_result_is_near_or_fails_at_every_size():
    failures = []
    for seed, size in enumerate(np.geomspace(10, 1e6, 40)):
        model, ys = barometer(size), pressures(seed) - 101_325 + size
        result, right = traced(model, ys), kf.filter(model, ys)
        failures.append(result.status == LOST)
        error = np.abs(result.mean - right.mean) / right.std
        assert failures[-1] or (result.status == 0 and error.max() < 1), size
    assert not any(failures[:20]) and all(failures[-10:])


def test_corrections_and_inputs_that_are_too_small_to_count_set_the_status():
    ys = 101_325 + 3 * np.random.default_rng(0).normal(size=20_000)
    constant = level(Q=0.0, R=9.0, m0=101_325.0, P0=1e4)
    assert_allclose(kf.filter(constant, ys).mean[-1], ys.mean(), atol=0.005)
    assert traced(constant, ys).status == LOST
    assert traced(constant.replace(m0=100.0), ys - 101_225).status == 0
    pushed = constant.replace(b=-0.002, Q=1e-6)
    assert traced(pushed, pressures()).status == LOST
    # A state that forgets its start becomes certain, which is no loss.
    settling = level(F=0.99, b=1.0, Q=0.0, m0=100.0)
    assert traced(settling, ys - 101_225).status == 0


@pytest.mark.core
def test_a_tracker_is_right_and_its_log_likelihood_does_not_drift(tmp_path):
    ys, tracker = pressures(), kf.Tracker(barometer(), lag=2)
    for y in ys:
        tracker = tracker.step(y)
    result = kf.filter(barometer(), ys)
    assert tracker.mean.dtype == tracker.smoothed.cov.dtype == tracker.model.F.dtype == np.float32
    assert_allclose(tracker.mean, by_hand(barometer(), ys), 1e-4)
    assert_allclose(tracker.log_likelihood, result.log_likelihood, 2e-7)
    assert_allclose(tracker.smoothed.mean, kf.smooth(barometer(), ys).mean[-3:], 1e-6)
    kf.save(tmp_path / "tracker.npz", tracker)
    loaded = kf.load(tmp_path / "tracker.npz", like=tracker)
    assert_array_equal(loaded.step(ys[-1]).mean, tracker.step(ys[-1]).mean)

    steps, first = 1_000_000, kf.Tracker(level(F=0.0)).step(0.5)
    last = jax.lax.scan(lambda t, _: (t.step(0.5), None), first, length=steps - 1)[0]
    assert_allclose(last.log_likelihood, -steps * (np.log(4 * np.pi) + 0.125) / 2, 1e-6)


def since(step):
    return step.u - step.params


@pytest.mark.core
def test_large_integers_do_not_wrap():
    inputs = 5_000_000_000 + np.arange(6)
    model = level(d=since, params=5e9, Q=0.0, P0=0.0)
    assert_allclose(kf.filter(model, np.zeros(6), inputs=inputs).innovation[:, 0], -np.arange(6))
    drawn = kf.simulate(model.replace(R=0.0), steps=6, key=KEY, inputs=inputs).observations
    assert_allclose(drawn[:, 0], np.arange(6))
    tracker = kf.Tracker(model)
    for u in inputs:
        tracker = tracker.step(0.0, u=u)
    assert tracker.estimate.innovation[0] == -5
    with pytest.raises(ValueError, match=r"inputs\[0\] is 5000000000, .*32-bit"):
        jax.jit(lambda ys: kf.filter(model, ys, inputs=inputs))(np.zeros(6))
    with pytest.raises(ValueError, match="params is 5000000000"):
        whole = model.replace(params=np.array(inputs[0]))
        jax.jit(lambda ys: kf.filter(whole, ys, inputs=ys))(np.zeros(6))
    assert traced(model, np.zeros(6), inputs=inputs.astype(float)).status == LOST


def test_a_random_method_goes_over_where_it_must_and_else_draws_as_under_jit():
    inputs, method = 5_000_000_000 + np.arange(6), kf.EnsembleKF(8)
    model = level(d=since, params=5e9, Q=0.0, P0=0.0)
    for given in (inputs, inputs.astype(float)):
        result = kf.filter(model, np.zeros(6), method, inputs=given, key=KEY)
        assert_allclose(result.innovation[:, 0], -np.arange(6))
    eager = kf.filter(level(), np.ones(6), method, key=KEY)
    assert_allclose(eager.mean, traced(level(), np.ones(6), method, key=KEY).mean, 1e-5)
    eager = kf.simulate(level(), steps=6, key=KEY).states
    assert_allclose(eager, jax.jit(lambda: kf.simulate(level(), steps=6, key=KEY).states)(), 1e-5)


def wave(step):
    return jnp.sin(2 * np.pi * step.t)


def test_the_time_does_not_blur():
    model, steps = level(d=wave, dt=0.01, Q=0.0, P0=0.0, R=1e-4), 3_000_000
    ys = np.sin(2 * np.pi * 0.01 * np.arange(steps))
    assert np.abs(kf.filter(model, ys, outputs="innovation").innovation).max() < 1e-9
    result = jax.jit(lambda ys: kf.filter(model, ys, outputs="innovation"))(ys)
    assert result.status == LOST and result.failed_step > 100_000
    assert np.abs(result.innovation[: result.failed_step]).max() < 0.01
    times = 1.7e9 + 0.01 * np.arange(50)
    assert np.abs(kf.filter(model, ys[:50], times=times).innovation).max() < 1e-4
    with pytest.raises(ValueError, match="rounds step.t.*subtract the first time"):
        jax.jit(lambda ys: kf.filter(model, ys, times=times))(ys[:50])


def cart():
    return kf.LinearModel(
        F=lambda step: jnp.array([[1, step.dt], [0, 1]]),
        Q=lambda step: 1e-6 * step.dt * jnp.eye(2),
        H=[[1.0, 0]], R=0.01, m0=[0, 0], P0=4.0,
    )  # fmt: skip


def test_times_whose_gaps_are_rounded_away_fail_and_others_give_the_velocity():
    ticks, rng = np.arange(200.0), np.random.default_rng(0)
    run = eqx.filter_jit(lambda model, ys, times: kf.filter(model, ys, times=times))
    for start, elapsed, is_lost in [
        (1.7e9, ticks, True),
        (1.7e9, ticks / 10, True),  # all the same
        (1.7e9, ticks * 200, True),  # none the same
        (86_400, ticks / 200, True),  # far finer than the model's dt
        (1e3, ticks // 4, False),
        (1e3, ticks // 2 + 1e-4 * (ticks % 2), False),
        (1e3, np.cumsum(rng.exponential(size=200) ** 4), False),
        (1e7, ticks, False),  # which float32 holds exactly
    ]:
        found = run(cart(), elapsed, start + elapsed)
        assert found.status == (LOST if is_lost else 0)
        assert is_lost or abs(found.mean[-1, 1] - 1) < 0.01
        assert abs(kf.filter(cart(), elapsed, times=start + elapsed).mean[-1, 1] - 1) < 0.01
    with pytest.raises(kf.FilterError, match="subtract an origin"):
        kf.filter(cart(), ticks, times=jnp.asarray(1.7e9 + ticks))
    level = kf.LinearModel(F=1.0, Q=1.0, H=1.0, R=1.0, m0=0.0, P0=1.0)
    assert run(level, ticks, 1.7e9 + ticks).status == 0
    # Padding repeats the last time.
    elapsed = np.stack([np.where(ticks < 9, 1024 * ticks, np.nan), ticks])
    assert run(cart(), elapsed[..., None], 2**30 + elapsed).status.tolist() == [0, LOST]


@pytest.mark.parametrize("options", [{}, {"lag": 2}, {"lag": 2, "iterations": 1}])
def test_a_traced_tracker_fails_on_such_times(options):
    @jax.jit
    def run(tracker, ys, times):
        def step(tracker, row):
            return tracker.step(row[0], t=row[1]), None

        return jax.lax.scan(step, tracker, (ys, times))[0]

    elapsed = np.arange(1, 20) // 2 * 1.0
    for start, status in ((1.7e9, LOST), (1e3, 0)):
        found = run(kf.Tracker(cart(), **options).step(0.0, t=start), elapsed, start + elapsed)
        assert found.status == status and (status or abs(found.mean[1] - 1) < 0.01)


def test_a_model_keeps_the_callers_digits_through_replace_and_a_file(tmp_path):
    seconds = np.arange(60.0)
    ys = 5 + 0.1 * seconds + np.random.default_rng(0).normal(size=60)
    rows = np.stack([np.ones(60), 1.7e9 + seconds], 1)[:, None]
    model = kf.LinearModel(F=np.eye(2), Q=0.0, H=rows, R=2.0, diffuse=True).replace(R=1.0)
    kf.save(tmp_path / "model.npz", model)
    for each in (model, kf.load(tmp_path / "model.npz")):
        assert each.H.dtype == np.float32
        assert_allclose(kf.filter(each, ys).mean[-1, 1], np.polyfit(seconds, ys, 1)[0], 1e-4)


def test_fit_finds_the_noise_far_from_zero_and_says_that_a_constant_has_none():
    ys = pressures(steps=4000)
    start = kf.problems.trend(slope_noise=1e-4, dt=0.01)
    far, near = kf.fit(start, 1e4 * 101_325 + ys), kf.fit(start, ys - 101_325)
    assert far.converged and far.model.R.raw.dtype == np.float32
    assert_allclose(far.parameters["R"], near.parameters["R"], 1e-4)
    assert_allclose(far.parameters["R"], 9, 0.1)
    with pytest.warns(kf.ConvergenceWarning):
        mean = kf.problems.arima((1, 0, 0), regressors=1)
        fitted = kf.fit(mean, np.full(100, 7.3), inputs=np.ones(100))
    assert_allclose(fitted.parameters["params.regression"], 7.3, 1e-6)


@pytest.mark.core("737000.0")
@pytest.mark.parametrize("origin", [2e3, 737e3, 1.7e9])
def test_a_regressor_far_from_zero_is_identified(origin):
    days = np.arange(200.0)
    inputs = np.stack([np.ones(200), origin + days], 1)
    model = level(F=0.0, H=0.0, D=kf.learn.free([[0.0, 0.0]]), R=kf.learn.positive(1.0))
    for seed in range(3):
        ys = 3 + 0.1 * days + np.random.default_rng(seed).normal(size=200)
        (slope, _), squares = np.polyfit(days, ys, 1, full=True)[:2]
        error = np.sqrt(squares[0] / 200 / (200 * days.var()))
        fitted = kf.fit(model, ys, inputs=inputs)
        assert fitted.converged and abs(fitted.parameters["D"][0, 1] - slope) < 0.02 * error
        assert_allclose(fitted.standard_errors["D"][0, 1], error, 1e-3)
        found = kf.filter(fitted.model, ys, inputs=inputs).log_likelihood
        assert_allclose(found, -100 * (np.log(2 * np.pi * squares[0] / 200) + 1), 1e-5)
    with pytest.warns(kf.IdentifiabilityWarning, match="not identified: D"):
        kf.fit(model, ys, inputs=inputs[[0] * 200])


SLOPE = np.array([[0.5]])


@jax.jit
def jitted(x, step):
    return SLOPE @ x + (SLOPE * x[None])[0] - x / 2


def typed(x, step):
    return jax.lax.mul(jitted(x, None), jnp.ones(1, np.float32))


def drawing(x, step):
    return x * (0.5 + jax.random.uniform(KEY) - jax.random.uniform(KEY, dtype=np.float32))


@pytest.mark.core("jitted")
@pytest.mark.parametrize("f", [jitted, typed, drawing], ids=["jitted", "typed", "drawing"])
def test_a_function_that_is_written_for_float32_keeps_its_meaning(f):
    model = kf.Model(f=f, h=lambda x, step: x, Q=1.0, R=1.0, m0=1.0, P0=1.0)
    expected = kf.filter(level(F=0.5, m0=1.0), np.ones(6)).mean
    assert_allclose(kf.filter(model, np.ones(6)).mean, expected, 1e-5)
    tracker = kf.Tracker(model)
    for _ in range(6):
        tracker = tracker.step(1.0)
    assert_allclose(tracker.mean, expected[-1], 1e-5)
    # JAX must not be left with a float64 copy of the user's array.
    assert_allclose(f(jnp.ones(1), None) + jnp.sin(SLOPE)[0], 0.5 + np.sin(0.5), 1e-6)


def test_a_result_that_float32_cannot_hold_fails():
    with pytest.raises(kf.FilterError, match="NaN or infinite"):
        kf.filter(level(F=10.0), np.full(30, np.nan))
