"""Exported filters, compiled and run, against `kf.filter`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from tests import functions
from tests.firmware.compiled import assert_matches, needs_compiler, run
from tests.models.test_quaternions import GYRO, RATES
from tests.oracles import random_covariance

pytestmark = needs_compiler
STEPS = 40
EVERYTHING = ("mean", "cov", "log_likelihood", "innovation", "innovation_cov")


@pytest.fixture(autouse=True)
def _plain_loops(monkeypatch):
    """A fused loop comes from the same scalar graph as the C, and would share its faults."""
    monkeypatch.setenv("JAXKF_FUSE", "0")


def observations(centre, spread=0.3, seed=0):
    """A wandering series with gaps in one component, in all of them, and at the first step."""
    rng = np.random.default_rng(seed)
    ys = np.add(centre, spread * rng.normal(size=(STEPS, len(centre))).cumsum(0) / 3)
    ys[[0, 5, 11], 0] = ys[8, -1] = ys[20:22] = np.nan
    return ys


def uneven_times():
    times = np.random.default_rng(1).uniform(0.02, 0.2, STEPS).cumsum()
    return times, np.diff(times, prepend=np.nan)


def dense(n, m, seed=0, **changes):
    rng = np.random.default_rng(seed)
    given = dict(
        F=rng.normal(size=(n, n)) / (1.5 * n**0.5),
        H=rng.normal(size=(m, n)),
        m0=rng.normal(size=n),
        **{name: random_covariance(rng, k) for name, k in (("Q", n), ("P0", n), ("R", m))},
    )
    return kf.LinearModel(**given | changes)


def spline_model(degree):
    model = kf.problems.van_der_pol()
    return model.replace(drift=kf.Splines.fit(model.drift, [(-3, 3), (-4, 4)], degree=degree))


def long_table():
    return kf.GainTable([{k: (1 / k, 0.9 / k) for k in range(2, 32, 2)}, {9: 1.0, 30: 0.1}])


p = kf.problems
CASES = {
    "table": lambda: (p.landing(), p.landing_table(), [0.7], ("mean", "innovation")),
    "long table of lines": lambda: (p.landing(), long_table(), [0.7], ("mean",)),
    "least squares": lambda: (p.dead_zone(), kf.ExtendedLeastSquares(), [1.0], ("mean",)),
    "least squares, constant gain": lambda: (
        dense(3, 2),
        kf.ExtendedLeastSquares(diagnostics=True),
        [0.0, 1.0],
        ("mean", "cov", "extra_loss", "extra_error_mean"),
    ),
    "Kalman": lambda: (dense(3, 2), kf.Kalman(), [0.0, 1.0], EVERYTHING),
    "Kalman, diffuse": lambda: (dense(3, 2, diffuse=True), None, [0.0, 1.0], EVERYTHING),
    "Kalman, large root": lambda: (dense(7, 2), kf.Kalman(sqrt=True), [0.0, 1.0], ("mean", "cov")),
    "EKF": lambda: (p.ranging(), kf.EKF(), [45.0, 50.0], EVERYTHING),
    "Kalman-Bucy": lambda: (p.lag_chain(), kf.KalmanBucy(0.01), [0.0], EVERYTHING),
    "linear splines": lambda: (spline_model(1), kf.SplineFilter(1), [1.0], EVERYTHING),
    "quadratic splines": lambda: (spline_model(2), kf.SplineFilter(), [1.0], EVERYTHING),
}


@pytest.mark.parametrize("optimize", ["speed", "size"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.core("least squares-speed", "linear splines-size")
def test_each_method_matches_filter(case, optimize, tmp_path):
    model, method, centre, fields = CASES[case]()
    outputs = [field.removeprefix("extra_") for field in fields]
    kf.export_c(model, method, tmp_path, outputs=outputs, optimize=optimize)
    ys = observations(centre)
    assert_matches(run(tmp_path, ys, fields), kf.filter(model, ys, method))


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (p.lag_chain(2), kf.KalmanBucy(1e-5, "tikhonov")),
        (p.pendulum().replace(observed="continuous"), kf.KalmanBucy()),
    ],
)
def test_kalman_bucy_at_uneven_times(model, method, tmp_path):
    width = len(model.h)
    (times, gaps), ys = uneven_times(), observations([1.0] * width)
    kf.export_c(model, method, tmp_path, times=True)
    found = run(tmp_path, np.c_[ys, gaps], ("mean", "cov"), f"row[{width}]")
    assert_matches(found, kf.filter(model, ys, method, times=times))


def steer(x, step):
    turn = step.u["turn rate"] * step.dt + 0.01 * jnp.sin(step.t)
    speed = jnp.array([0.0, 1.0, 2.5])[step.u["gear"]] * jnp.interp(x[0], *step.params)
    push = step.u["wind"] * step.dt
    return x + jnp.array([speed * jnp.cos(x[1]) * step.dt + push[0], turn + push[1]])


def bearing(x, step):
    return jnp.array([x[0] + 0.15 * step.index, x[1]])


def test_own_functions_with_inputs_times_and_angles(tmp_path):
    model = kf.Model(
        f=steer,
        Q=lambda step: 0.1 * step.dt,
        h=bearing,
        R=kf.learn.diagonal([0.5, 0.1]),
        m0=[0.0, 3.0],
        P0=1.0,
        params=(functions.KNOTS, functions.LEVELS),
        state_angles=[1],
        observed_angles=[1],
    )
    rng, (times, gaps), ys = np.random.default_rng(2), uneven_times(), observations([1, 3.1], 1)
    inputs = {
        "turn rate": rng.normal(size=STEPS),
        "gear": rng.integers(3, size=STEPS),
        "wind": rng.normal(size=(STEPS, 2)),
    }
    kf.export_c(model, None, tmp_path, u={k: v[0] for k, v in inputs.items()}, times=True)
    rows = np.c_[ys, inputs["gear"], inputs["turn rate"], inputs["wind"], times, gaps]
    found = run(tmp_path, rows, ("mean", "cov"), "(int)row[2], row[3], row + 4, row[6], row[7]")
    assert_matches(found, kf.filter(model, ys, inputs=inputs, times=times))
    assert found["mean"][:, 1].min() < -2 < 2 < found["mean"][:, 1].max()


def test_a_table_says_when_a_sensor_that_it_cannot_do_without_stops(tmp_path):
    model = kf.LinearModel(
        F=[[1, 1], [0, 1]], Q=np.diag([0, 0.1]), H=[[1, 0], [1, 0]], R=[[4, 1.9], [1.9, 1]],
        m0=[0, 0], P0=1.0,
    )  # fmt: skip
    table, ys = kf.GainTable.steady_state(model), np.ones((100, 2))
    ys[3, 0] = ys[70:, 1] = np.nan
    kf.export_c(model, table, tmp_path)
    status, expected = run(tmp_path, ys)["status"][:, 0], kf.filter(model, ys, table, throw=False)
    assert np.flatnonzero(status)[0] == expected.failed_step > 70
    assert status[-1] == expected.status == kf.Status.UNSTABLE
    assert kf.cost(model, table).multiplications == 4


def odometry(x, step):
    counts, stalled = step.u["counts"], step.u["stalled"]
    ticks = (counts[0] - counts[1]).astype(jnp.int16)
    return x + jnp.where(stalled.max(), 0, 0.01 * ticks) + 0.1 * stalled[0]


def test_an_encoder_that_wraps_around_and_flags(tmp_path):
    model = kf.Model(f=odometry, Q=0.1, h=lambda x, step: x, R=1.0, m0=0.0, P0=1.0)
    rng, ys = np.random.default_rng(4), observations([0.0])
    counts = (65_430 + rng.integers(-30, 30, STEPS + 1).cumsum()).astype(np.uint16)
    inputs = {"counts": np.c_[counts[1:], counts[:-1]], "stalled": rng.random((STEPS, 2)) < 0.4}
    assert np.ptp(counts) > 65_000 and inputs["stalled"].all(1).any()
    kf.export_c(model, None, tmp_path, u={k: v[0] for k, v in inputs.items()})
    # In C any number but 0 is true.
    rows = np.c_[ys, inputs["counts"], 4 * inputs["stalled"]]
    found = run(tmp_path, rows, arguments="(long long[]){row[1], row[2]}, (int[]){row[3], row[4]}")
    assert_matches(found, kf.filter(model, ys, inputs=inputs))


def test_stacks_become_tables_and_run_out(tmp_path):
    rng, ys = np.random.default_rng(3), observations([0.0, 1.0])
    varying = dict(H=rng.normal(size=(STEPS, 2, 3)), R=rng.uniform(1, 2, STEPS))
    model, inputs = dense(3, 2, B=rng.normal(size=(3, 2)), **varying), rng.normal(size=(STEPS, 2))
    _, source = kf.export_c(model, None, tmp_path)
    assert source.read_text().count(f"[{STEPS}] = {{") == 7
    found = run(tmp_path, np.r_[np.c_[ys, inputs], np.ones((1, 4))], ("mean", "cov"), "row + 2")
    assert found["status"][-1] == -1
    assert_matches({k: v[:-1] for k, v in found.items()}, kf.filter(model, ys, inputs=inputs))


def test_float_has_no_double_in_it(tmp_path):
    model, ys = kf.problems.ranging(), observations([45.0, 50.0])
    for path in kf.export_c(model, None, tmp_path, dtype="float"):
        assert "double" not in path.read_text()
    found = run(tmp_path, ys, ("mean", "cov"), real="float")
    assert_matches(found, kf.filter(model, ys), 1e-4)


@pytest.mark.parametrize(("dtype", "real"), [(None, "float"), ("double", "double")])
def test_without_x64(dtype, real, tmp_path, float32):
    model, table, ys = p.landing(), p.landing_table(), observations([0.7])
    kf.export_c(model, table, tmp_path, dtype=dtype)
    assert_matches(run(tmp_path, ys, real=real), kf.filter(model, ys, table), 1e-5)


def test_a_start_at_another_mean(tmp_path):
    model, ys = kf.problems.ranging(), observations([45.0, 50.0])
    kf.export_c(model, None, tmp_path)
    found = run(tmp_path, ys, start="filter_init_at(&s, (double[]){22, 38, 0, 1})")
    assert_matches(found, kf.filter(model.replace(m0=[22.0, 38, 0, 1]), ys))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_do_not_matter(unit, tmp_path):
    plain, ys = dense(3, 2), observations([0.0, 1.0])
    scaled = {name: getattr(plain, name) * unit**2 for name in ("Q", "R", "P0")}
    kf.export_c(plain.replace(m0=plain.m0 * unit, **scaled), None, tmp_path)
    found = run(tmp_path, ys * unit)
    assert_matches(found | {"mean": found["mean"] / unit}, kf.filter(plain, ys))


def test_a_failed_step_says_why_and_changes_nothing(tmp_path):
    model = kf.LinearModel(F=1.0, H=1.0, Q=lambda step: step.dt, R=0.0, m0=0.0, P0=1.0)
    kf.export_c(model, None, tmp_path, times=True)
    rows = [[1, 0], [np.inf, 1], [2, -1], [2, np.nan], [2, 0], [3, 1]]
    found, S = run(tmp_path, rows, ("mean",), "row[1]"), kf.Status
    failures = [S.NOT_FINITE, S.TIME_REVERSED, S.NOT_FINITE, S.IMPOSSIBLE_OBSERVATION]
    assert found["status"].ravel().tolist() == [0, *failures, 0]
    assert found["mean"].ravel().tolist() == [1, 1, 1, 1, 1, 3]


class Evaluate(kf.Method):
    """Reports a function of the observation."""

    function: object

    def init(self, model, step):
        return model.prior()[0]

    def predict(self, model, state, step):
        return state

    def update(self, model, state, y, seen, step):
        return state, kf.Estimate(state, extras={"values": functions.flat(self.function)(y)})


@pytest.mark.parametrize("function", functions.ALL)
@pytest.mark.core("control", "computed_reads", "elementary")
def test_c_computes_what_jax_does(function, tmp_path):
    kf.export_c(dense(1, 4), Evaluate(function), tmp_path, outputs=["values"])
    found, compiled = (
        run(tmp_path, functions.points(), ["extra_values"]),
        jax.jit(functions.flat(function)),
    )
    expected = [compiled(x) for x in functions.points()]
    np.testing.assert_allclose(found["extra_values"], expected, rtol=1e-10, atol=1e-11)


def test_quaternions_with_input_noise(tmp_path):
    model = GYRO.replace(h=lambda q, step: q, R=0.01, observed_quaternions=(0,))
    rates = RATES[:STEPS]
    ys = np.array(kf.simulate(model, steps=STEPS, inputs=rates, key=jax.random.key(0)).observations)
    ys[::3] *= -1
    ys[[0, 7], 2] = np.nan
    kf.export_c(model, None, tmp_path, u=rates[0], outputs=EVERYTHING)
    found = run(tmp_path, np.hstack([ys, rates]), EVERYTHING, "row + 4")
    assert_matches(found, kf.filter(model, ys, inputs=rates))
    far = run(tmp_path, [[0, 2, 0, 0, 0, 0, 0]], arguments="row + 4")
    assert far["status"] == kf.Status.NOT_UNIT
