"""Named sensors and their streams, against the table that a user would merge by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf


def move(x, step):
    return x + step.dt * jnp.concatenate([x[2:], -0.1 * x[2:]])


def noise(step):
    return 0.1 * step.dt * jnp.eye(4)


def bearing(x, step):
    return jnp.arctan2(x[1], x[0] - 30)


def speed(x, step):
    return jnp.hypot(x[2], x[3])


def everything(x, step):
    return jnp.array([x[0], x[1], bearing(x, step), speed(x, step)])


FIX = np.array([[0.5, 0.2], [0.2, 0.4]])
COMMON = dict(f=move, Q=noise, m0=[0.0, 0.0, 2.0, 0.3], P0=0.5)
WHOLE = jax.scipy.linalg.block_diag(FIX, 1e-3, 0.02)
TABLE = kf.Model(**COMMON, h=everything, R=WHOLE, observed_angles=[2])


def named(gate=None, R=0.02):
    sensors = {
        "gps": kf.Sensor(np.eye(2, 4), FIX, gate=gate),
        "camera": kf.Sensor(bearing, 1e-3, angles=[0]),
        "wheel": kf.Sensor(speed, R),
    }
    return kf.Model(**COMMON, sensors=sensors)


def recording(seed, steps=60):
    """The streams, and the table: each time has one, two or three reports."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.02, 0.2, steps))
    run = kf.simulate(TABLE, steps=steps, times=times, key=jax.random.key(seed))
    reports = rng.random((steps, 3)) < 0.25
    reports[np.arange(steps), rng.integers(0, 3, steps)] = True
    table = np.where(reports[:, [0, 0, 1, 2]], run.observations, np.nan)
    streams = {
        "wheel": (times[reports[:, 2]], table[reports[:, 2], 3]),
        "gps": (times[reports[:, 0]], table[reports[:, 0], :2]),
        "camera": (times[reports[:, 1]], table[reports[:, 1], 2]),
    }
    return streams, table, times


METHODS = {
    "ekf": kf.EKF(),
    "iterated": kf.EKF(iterations=3, sqrt=True),
    "ukf": kf.UKF(),
    "second": kf.SecondOrderEKF(),
    "imm": kf.IMM([{}, {"Q": 0.1}]),
    "particles": kf.ParticleFilter(50),
}


@pytest.mark.core("ekf")
@pytest.mark.parametrize("name", METHODS)
def test_streams_equal_the_merged_table(name):
    method = METHODS[name]
    options = dict(key=jax.random.key(0), throw=False) if method.needs_key else {}
    for seed in range(3):
        streams, table, times = recording(seed)
        for verb in (kf.filter, kf.smooth)[: 2 if name == "ekf" else 1]:
            found = verb(named(), streams, method, **options)
            expected = verb(TABLE, table, method, times=times, **options)
            assert_array_equal(found.times, times)
            assert_allclose(found.mean, expected.mean, atol=1e-6)
            assert_allclose(found.cov, expected.cov, atol=1e-6)
            assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-5)


def test_float32_gradients_and_batches_equal_those_of_the_table():
    streams, table, times = recording(4)

    def by_streams(R, wheel):
        return kf.filter(named(R=R), streams | {"wheel": (streams["wheel"][0], wheel)})

    def by_table(R):
        return kf.filter(TABLE.replace(R=WHOLE.at[3, 3].set(R)), table, times=times)

    found = jax.grad(lambda *given: by_streams(*given).log_likelihood, (0, 1))
    expected = jax.grad(lambda R: by_table(R).log_likelihood)(0.03)
    assert_allclose(jax.jit(found)(0.03, streams["wheel"][1])[0], expected, rtol=1e-8)
    narrow = {name: (t, y.astype(np.float32)) for name, (t, y) in streams.items()}
    result = kf.filter(named(), narrow)
    assert result.mean.dtype == np.float32
    assert_allclose(result.mean, by_table(0.02).mean, atol=1e-4)
    twice = {name: (t, np.stack([y, y]).reshape(2, len(t), -1)) for name, (t, y) in streams.items()}
    assert_allclose(kf.filter(named(), twice).mean[1], by_table(0.02).mean, atol=1e-9)


def test_results_and_diagnostics_are_given_by_sensor():
    streams, table, times = recording(0, 400)
    result, whole = kf.filter(named(R=0.002), streams), kf.filter(TABLE, table, times=times)
    gps, rows = kf.filter(named(), streams).sensors["gps"], ~np.isnan(table[:, 0])
    assert_array_equal(gps.times, streams["gps"][0])
    assert_allclose(gps.innovation, whole.innovation[rows, :2], atol=1e-9)
    assert_allclose(gps.innovation_cov, whole.innovation_cov[rows, :2, :2], atol=1e-9)
    report = kf.diagnose(result)
    assert report.sensors["wheel"].nis > 2 > report.sensors["gps"].nis
    assert report.sensors["gps"].count == 2 * rows.sum() and "wheel: " in repr(report)
    mixed = kf.diagnose(kf.filter(named(R=0.002, gate=1 - 1e-9), streams, kf.IMM([{}, {}])))
    assert_allclose(mixed.sensors["wheel"].nis, report.sensors["wheel"].nis, rtol=0.2)
    assert kf.diagnose(kf.filter(named(), {"gps": streams["gps"]})).sensors["wheel"].count == 0


def test_a_gate_rejects_for_its_own_sensor_alone():
    streams, table, times = recording(1)
    for name in ("gps", "wheel"):
        streams[name][1][5] += 9
    result = kf.filter(named(gate=0.9999), streams, kf.UKF())
    assert np.flatnonzero(result.sensors["gps"].extras["rejected"][:, 0])[0] == 5
    assert not result.sensors["wheel"].extras["rejected"].any()
    for place in np.flatnonzero(result.sensors["gps"].extras["rejected"][:, 0]):
        streams["gps"][1][place] = np.nan
    assert_allclose(result.mean, kf.filter(named(), streams, kf.UKF()).mean, atol=1e-7)
    with pytest.raises(ValueError, match="cannot heed a sensor's `gate`"):
        kf.filter(named(gate=0.99), streams, kf.ParticleFilter(9), key=jax.random.key(0))


def drifting(**changes):
    sensors = {"a": kf.Sensor(1.0, 0.5), "b": kf.Sensor([[2.0]], 0.1)}
    given = dict(F=1.0, B=lambda step: step.dt, Q=lambda step: step.dt, m0=0.0, P0=1.0)
    return kf.LinearModel(**given | dict(sensors=sensors) | changes)


def test_inputs_have_their_own_times_and_a_repeated_stamp_loses_no_report():
    streams = {"a": ([0.5, 0.5, 2.0], [1.0, 1.2, 2.0]), "b": ([0.5, 2.5], [2.0, 5.0])}
    inputs = [0.0, 1.0, 2.0], [7.0, 8.0, 9.0]
    nan, table = np.nan, drifting(sensors=None, H=[[1.0], [2.0]], R=np.diag([0.5, 0.1]))
    ys = [[nan, nan], [1, 2], [1.2, nan], [nan, nan], [2, nan], [nan, 5]]
    rows = dict(times=[0, 0.5, 0.5, 1, 2, 2.5, 2.75, 3], inputs=[7.0, 8, 8, 8, 9, 9, 9, 9])
    expected = kf.filter(table, ys + [[nan, nan]] * 2, **rows)
    found = kf.filter(drifting(), streams, inputs=inputs, times=[2.75, 3])
    assert_allclose(found.mean, expected.mean)
    assert_allclose(found.cov, expected.cov)
    ahead = kf.forecast(drifting(), streams, inputs=inputs, times=[2.75, 3], steps=2)
    assert_allclose(ahead.observation_cov, expected.innovation_cov[-2:])
    assert list(ahead.to_frame().columns[:4]) == ["a", "a_std", "b", "b_std"]
    with pytest.raises(ValueError, match=r"runs from 0.0 to 2.0, but is needed from 0.0 to 4.0"):
        kf.filter(drifting(), streams, inputs=inputs, times=[4])


def test_pandas_streams_in_different_zones_share_one_clock():
    start = pd.Timestamp("2026-03-29 00:59:59", tz="UTC")

    def stream(seconds, values, zone):
        return pd.Series(values, (start + pd.to_timedelta(seconds, "s")).tz_convert(zone))

    plain = {"a": ([0, 2], [1.0, 2.0]), "b": ([0.5], [3.0])}
    dated = {"a": stream(*plain["a"], "Europe/Berlin"), "b": stream(*plain["b"], "Asia/Tokyo")}
    found = kf.filter(drifting(B=None), dated)
    assert_allclose(found.mean, kf.filter(drifting(B=None), plain).mean)
    assert found.sensors["a"].to_frame().index.equals(dated["a"].index.as_unit(found.times.unit))
    with pytest.raises(ValueError, match=r"dates with a time zone and `ys\['b'\]` has dates$"):
        kf.filter(drifting(B=None), dated | {"b": dated["b"].tz_localize(None)})


@pytest.mark.parametrize(
    "streams, message",
    [
        ({"c": ([0], [1])}, r"its sensors are \['a', 'b'\]"),
        ({"a": ([1, 0], [1, 1])}, "must not run backwards"),
        ({"a": ([0, np.nan], [1, 1])}, "none missing"),
        ({"a": ([0, 1], [1, 1, 1])}, "a row for each of its 2 times"),
        ({"a": np.ones(3)}, "must be a pair"),
        ({"a": pd.Series([1.0, 2.0])}, "indexed by row numbers"),
        ({}, "no report"),
    ],
)
def test_a_bad_stream_is_named(streams, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kf.filter(drifting(B=None), streams)


@pytest.mark.parametrize(
    "changes, message",
    [
        (dict(R=1.0), "stand in for `H`, `R`"),
        (dict(observed_angles=[0]), "stand in for"),
        (dict(sensors={"a": kf.Sensor(speed, 1.0)}), "use kf.Model"),
        (dict(sensors={"a": kf.Sensor(1.0, -1.0)}), r"sensors\['a'\].R"),
        (dict(sensors={"a": kf.Sensor([[1.0, 2.0]], 1.0)}), r"sensors\['a'\].h` must have shape"),
        (dict(sensors={"a": kf.Sensor(1.0, 1.0, angles=[1])}), "below its 1 components"),
        (dict(sensors=[kf.Sensor(1.0, 1.0)]), "dict by name"),
    ],
)
def test_a_bad_sensor_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        drifting(**changes)


def test_fit_learns_each_noise_as_it_does_from_the_table_and_the_fit_is_saved(tmp_path):
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.01, 0.1, 600))
    run = kf.simulate(drifting(B=None), steps=600, times=times, key=jax.random.key(0))
    ys = np.where((np.arange(600) % 3 == 0)[:, None] == [True, False], run.observations, np.nan)
    streams = {k: (times[y == y], y[y == y]) for k, y in zip("ab", ys.T, strict=True)}
    marked = {k: kf.Sensor(h, kf.learn.positive(1.0)) for k, h in (("a", 1.0), ("b", 2.0))}
    fitted = kf.fit(drifting(B=None, sensors=marked), streams)
    table = drifting(B=None, sensors=None, H=[[1.0], [2.0]], R=kf.learn.diagonal(np.ones(2)))
    expected = np.diag(np.asarray(kf.fit(table, ys, times=times).model.R))
    assert_allclose([float(s.R) for s in fitted.model.sensors.values()], expected, rtol=1e-3)
    assert fitted.diagnostics.sensors["a"].count == 200
    constant = kf.LinearModel(F=1.0, Q=0.1, m0=0.0, P0=1.0, sensors=fitted.model.sensors)
    kf.save(tmp_path / "fit.npz", again := kf.fit(constant, ys))
    loaded = kf.load(tmp_path / "fit.npz")
    assert loaded.diagnostics.sensors["b"].count == 400
    assert_array_equal(kf.filter(loaded.model, ys).mean, kf.filter(again.model, ys).mean)


def test_a_model_that_counts_steps_takes_only_streams_on_one_grid():
    model = drifting(B=None, Q=1.0)
    found = kf.filter(model, {"a": ([0, 1, 2], [1.0, 2, 3]), "b": ([1], [4.0])})
    table = pd.DataFrame({"b": [np.nan, 4, np.nan], "a": [1.0, 2, 3]})
    assert_allclose(found.mean, kf.filter(model, table).mean)
    with pytest.raises(ValueError, match=r"moves do not depend on step\.dt"):
        kf.filter(model, {"a": ([0, 1, 2], [1.0, 2, 3]), "b": ([0.5, 1.5], [4.0, 4])})
    with pytest.warns(UserWarning, match="`t` has no effect"):
        kf.Tracker(model).step(1.0, t=0, sensor="a").step(1.0, t=0, sensor="b")


def test_a_frame_that_names_only_some_sensors_must_have_those_in_place():
    model, a, b = drifting(B=None, Q=1.0), [1.0, 2, 3], [np.nan, 4, np.nan]
    right = kf.filter(model, np.column_stack([a, b])).mean
    assert_allclose(kf.filter(model, pd.DataFrame({"A": a, "b": b})).mean, right)
    with pytest.raises(ValueError, match="'b' would be read by its position, as 'a'"):
        kf.filter(model, pd.DataFrame({"b": b, "A": a}))


def test_a_batch_has_inputs_of_its_own_and_a_stream_may_be_empty():
    ys, us = np.arange(8.0).reshape(2, 2, 2, 1)
    empty = pd.Series([1.0], pd.to_datetime(["2026-01-01"]))[:0]
    found = kf.filter(drifting(), {"a": ([0.5, 1], ys), "b": empty}, inputs=([0, 1], us))
    one = kf.filter(drifting(), {"a": ([0.5, 1], ys[1])}, inputs=([0, 1], us[1]))
    assert_allclose(found.mean[1], one.mean)
    with pytest.raises(ValueError, match="is needed from 0 to 150"):
        kf.filter(drifting(), {"a": ([150], [1.0])}, inputs=([0, 1, 100, 101], np.ones(4)))


def test_noise_of_the_state_and_continuous_time():
    def growing(x, step):
        return 0.01 * (1 + x[2] ** 2)

    def whole(x, step):
        return WHOLE.at[3, 3].set(growing(x, step))

    streams, table, times = recording(2)
    expected = kf.filter(TABLE.replace(R=whole), table, times=times)
    assert_allclose(kf.filter(named(R=growing), streams).mean, expected.mean, atol=1e-9)
    sde = dict(drift=np.eye(4, k=2), diffusion=0.3, m0=COMMON["m0"], P0=0.5)
    merged = kf.SDEModel(**sde, h=everything, R=WHOLE, observed_angles=[2])
    found = kf.filter(kf.SDEModel(**sde, sensors=named().sensors), streams)
    assert_allclose(found.mean, kf.filter(merged, table, times=times).mean, atol=1e-9)


def test_a_tracker_takes_one_report_at_a_time():
    streams = {"a": ([0.0, 1.0, 2.0], [1.0, 1.2, 2.0]), "b": ([0.5, 1.0, 1.5], [2.0, 5.0, 4.0])}
    tracker = kf.Tracker(model := drifting(B=None), lag=4)
    for name, (times, values) in streams.items():
        for t, y in zip(times, values, strict=True):
            tracker = tracker.step(y, t=t, sensor=name)
    expected = kf.filter(model, streams)
    assert_allclose(tracker.mean, expected.mean[-1])
    assert_allclose(tracker.log_likelihood, expected.log_likelihood)
    ahead = kf.forecast(model, streams, times=[3.0], steps=1)
    assert_allclose(tracker.predict(3.0).observation_cov, ahead.observation_cov[0])
    with pytest.raises(ValueError, match=r"`sensor` must be one of \['a', 'b'\]"):
        tracker.step(1.0, t=3.0, sensor="c")
