"""Which row acts when, units, angles, gaps and dtypes: faults met in other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import jaxkf as kf
from jaxkf.data.series import observed_series
from jaxkf.inference import verbs
from jaxkf.inference.gaps import has_gaps
from tests.oracles import brute_force, random_problem

KEY = jax.random.key(0)


def same(x, step):
    return x


def unit(**changes):
    return kf.LinearModel(**dict(F=1.0, Q=1.0, H=1.0, R=1.0, m0=0.0, P0=1.0) | changes)


@pytest.mark.parametrize("method", [kf.Kalman(), kf.Kalman(sqrt=True), kf.EKF(2), kf.EKF(5, True)])
@pytest.mark.core("method2")
def test_one_observation_by_hand(method):
    for scale in (1.0, 1e-6, 1e6):
        model = unit(Q=scale**2, R=scale**2, P0=scale**2)
        result = kf.filter(model, [scale], method)
        assert_allclose([result.mean[0, 0], result.cov[0, 0, 0]], [scale / 2, scale**2 / 2])
    assert_allclose(kf.filter(unit(F=2.0, predict_first=True), [1.0], method).mean, [[5 / 6]])


@pytest.mark.parametrize("diffuse", [False, True])
def test_each_coordinate_may_have_its_own_units(diffuse):
    arguments, ys, _ = random_problem(0)
    F, Q, H, R, m0, P0 = (arguments[name] for name in ("F", "Q", "H", "R", "m0", "P0"))

    def smoothed(x, y):
        model = kf.LinearModel(
            F=x[:, None] * F / x, Q=np.outer(x, x) * Q, H=y[:, None] * H / x, R=np.outer(y, y) * R,
            m0=x * m0, P0=np.outer(x, x) * P0, diffuse=diffuse,
        )  # fmt: skip
        result = kf.smooth(model, ys * y)
        return np.asarray(result.mean) / x, np.asarray(result.cov) / np.outer(x, x)

    expected = smoothed(np.ones(3), np.ones(2))
    for x, y in (([1e-6] * 3, [1e-6] * 2), ([1e-3, 1, 1e3], [1e6, 1e-6])):
        for a, b in zip(smoothed(np.array(x), np.array(y)), expected, strict=True):
            assert_allclose(a, b, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("changes", "inputs", "path"),
    [
        (dict(B=1.0), [0, 1, 0], [1, 2, 2]),
        (dict(F=[1, 2, 3]), None, [1, 2, 6]),
        (dict(F=[5, 2, 3], b=[1, 0, 2], predict_first=True), None, [6, 12, 38]),
    ],
)
def test_row_k_belongs_to_the_move_into_step_k(changes, inputs, path):
    model = unit(m0=1.0, P0=0.0, Q=0.0, **changes)
    blind = np.full(3, np.nan)
    assert_allclose(kf.simulate(model, steps=3, key=KEY, inputs=inputs).states[:, 0], path)
    assert_allclose(kf.filter(model, blind, inputs=inputs).mean[:, 0], path)
    assert_allclose(kf.smooth(model, blind, inputs=inputs).mean[:, 0], path)


def test_a_stack_of_variances():
    model = unit(Q=[1, 100])
    assert_allclose(kf.filter(model, [np.nan, np.nan]).cov.ravel(), [1, 101])
    assert_allclose(kf.smooth(model, [np.nan, 102.0]).mean.ravel(), [1, 101])
    states = kf.simulate(model, steps=2, runs=20_000, key=KEY).states
    assert_allclose(states.var(0).ravel(), [1, 101], rtol=0.05)


def clock(x, step):
    return jnp.array([step.t, step.dt, step.index, step.u * step.params["gain"]])


def test_step_carries_the_real_time():
    fixed = dict(h=same, Q=0.0, R=1.0, m0=np.zeros(4), P0=0.0, params={"gain": 2.0})
    model = kf.Model(f=clock, dt=0.25, predict_first=True, **fixed)
    data = dict(inputs=[1.0, 2, 3], times=[10, 10.5, 13])
    expected = [[10, 0.25, 0, 2], [10.5, 0.5, 1, 4], [13, 2.5, 2, 6]]
    assert_allclose(kf.filter(model, np.zeros((3, 4)), **data).mean, expected)
    assert_allclose(kf.simulate(model, steps=3, key=KEY, **data).states, expected)
    assert_allclose(kf.filter(model, np.zeros((3, 4)), inputs=[1, 2, 3]).mean[:, 0], [0, 0.25, 0.5])


def elapsed(step):
    return step.dt


@pytest.mark.core
def test_float32_differences_unix_times_on_the_host(float32):
    times = 1.7e9 + np.array([0, 0.01, 0.04])
    dates = np.array(["2020-01-01T00:00:00.00", "2020-01-01T00:00:00.01", "2020-01-01T00:00:00.04"])
    for given in (times, dates.astype("datetime64[ms]")):
        result = kf.filter(unit(Q=elapsed, P0=0.0), np.full(3, np.nan), times=given)
        assert_allclose(result.cov.ravel(), [0, 0.01, 0.04], rtol=1e-4)
    months = np.arange("2021-01", "2021-04", dtype="datetime64[M]")
    result = kf.filter(unit(Q=elapsed, P0=0.0), np.full(3, np.nan), times=months)
    assert_allclose(result.cov.ravel() / 86_400, [0, 31, 59])
    tracker = kf.Tracker(unit(Q=elapsed, P0=0.0))
    for t in times:
        tracker = tracker.step(np.nan, t=t)
    assert_allclose(tracker.cov, [[0.04]], rtol=1e-4)


def test_results_have_the_dtype_of_the_observations():
    with jax.numpy_dtype_promotion("strict"):
        model = unit(Q=kf.learn.positive(1.0))
        for verb in (kf.filter, kf.smooth):
            result = verb(model, np.ones(3, np.float32))
            assert {result.mean.dtype, result.cov.dtype, result.log_likelihood.dtype} == {
                np.dtype("f4")
            }
        assert kf.simulate(unit(m0=np.float32(0)), steps=3, key=KEY).states.dtype == np.float32
        assert kf.filter(unit(), [1, 2, 3]).mean.dtype == np.float64


def test_angles_wrap_in_every_verb():
    circle = dict(state_angles=[0], observed_angles=[0])
    model = unit(m0=np.radians(179), P0=0.01, R=0.01, Q=0.0, **circle)
    ys = np.radians([-177.0, 178])
    result = kf.filter(model, ys)
    assert_allclose(np.degrees(result.mean[0]), -179)
    assert_allclose(np.degrees(result.innovation[0]), 4)
    assert_allclose(np.cos(kf.smooth(model, ys).mean), -1)
    for angles in (
        *(result := kf.simulate(model, steps=2, runs=200, key=KEY)).states.T,
        result.observations,
        kf.sample_posterior(model, ys, key=KEY, draws=200),
    ):
        assert np.abs(angles).min() > 2.5 and np.abs(angles).max() <= np.pi


@pytest.mark.parametrize(("copies", "sqrt"), [(2, False), (2, True), (10, False), (10, True)])
def test_identical_channels_without_noise(copies, sqrt):
    ys = np.array([0.3, -1.2, 0.7])
    model, channels = unit(H=np.ones((copies, 1)), R=0.0), np.tile(ys[:, None], copies)
    result = kf.filter(model, channels, kf.Kalman(sqrt))
    assert_allclose(result.mean[:, 0], ys)
    assert_allclose(result.cov, 0, atol=1e-15)
    assert_allclose(result.log_likelihood, kf.filter(unit(R=0.0), ys).log_likelihood)
    channels[1, 1] += 0.01
    with pytest.raises(kf.FilterError, match="step 1: the observation differs"):
        kf.filter(model, channels, kf.Kalman(sqrt))


def test_square_root_form_survives_a_million_float32_steps():
    arguments = dict(
        F=[[1, 0.1, 0], [0, 1, 0.1], [0, 0, 0.9]], Q=np.diag([0, 0, 1e-4]), m0=0.0, P0=1e4,
        H=[[1, 1, 1], [1, 1, 1.001]], R=1e-6,
    )  # fmt: skip
    model = kf.LinearModel(**arguments)
    ys = np.random.default_rng(0).normal(size=(1_000_000, 2)).astype(np.float32) * 1e-3
    assert jax.jit(lambda ys: kf.filter(model, ys).status)(ys[:5]) == kf.Status.PRECISION_LOST
    single, double = (kf.filter(model, y, kf.Kalman(sqrt=True)) for y in (ys, ys.astype(float)))
    assert single.cov.dtype == np.float32
    assert_allclose(single.std[10:], double.std[10:], rtol=0.01)
    assert np.abs((single.mean - double.mean) / double.std)[10:].max() < 0.05
    assert_allclose(single.log_likelihood, double.log_likelihood, rtol=1e-4)


@pytest.mark.parametrize(
    "gaps", [np.s_[:0], np.s_[3, 2, 0], np.s_[:, 2:4, 0], np.s_[:, 5], np.s_[0, 1]]
)
def test_batches_equal_single_runs_with_no_gaps_the_same_or_their_own(gaps):
    arguments, _, _ = random_problem(0)
    rng = np.random.default_rng(0)
    ys, inputs = rng.normal(size=(5, 7, 2)), rng.normal(size=(5, 7, 2))
    model, ys[gaps] = kf.LinearModel(**arguments), np.nan
    expected = [brute_force(arguments, y, u) for y, u in zip(ys, inputs, strict=True)]
    for call in (_filter_and_smooth, jax.jit(_filter_and_smooth)):
        filtered, smoothed = call(model, ys, inputs)
        assert_allclose(filtered.log_likelihood, [e.log_likelihood for e in expected])
        assert_allclose(filtered.cov[:, -1], [e.cov[-1] for e in expected])
        assert_array_equal(np.isnan(filtered.innovation), np.isnan(ys))
        assert_allclose(smoothed.mean, [e.mean for e in expected])
        assert_allclose(smoothed.cov, [e.cov for e in expected], atol=1e-12)


def _filter_and_smooth(model, ys, inputs):
    return kf.filter(model, ys, inputs=inputs), kf.smooth(model, ys, inputs=inputs)


def _score(R, ys):
    model = kf.LinearModel(F=[[1, 0.1], [0, 0.9]], H=np.eye(2), Q=0.1, R=R, m0=[0, 0.0], P0=1.0)
    result = kf.smooth(model, ys)
    return jnp.sum(result.log_likelihood) + jnp.sum(jnp.sin(result.mean))


def test_a_large_batch_with_gaps_has_the_gradient_of_its_sequences():
    ys = np.random.default_rng(0).normal(size=(45, 60, 2))
    slope, each = jax.grad(_score), jax.jit(jax.grad(_score))
    for gaps in (np.s_[:, ::3, 1], np.s_[:, 20:25], np.s_[7, 30]):
        ys[gaps] = np.nan
        expected = sum(each(0.7, y) for y in ys)
        assert_allclose([slope(0.7, ys), each(0.7, ys)], expected, rtol=1e-9)


def test_padding_may_reach_into_times_and_inputs():
    model = unit(Q=elapsed, B=1.0)
    ys = np.array([[1, 2, np.nan], [3, 1, 2]])[..., None]
    times, inputs = np.array([[0, 2, np.nan], [5, 6, 9]]), np.array([[1, 2, np.nan], [0, 1, 3]])
    batch = kf.filter(model, ys, times=times, inputs=inputs)
    short = kf.filter(model, ys[0, :2], times=times[0, :2], inputs=inputs[0, :2])
    assert_allclose(batch.log_likelihood[0], short.log_likelihood)
    traced = jax.jit(lambda y, t, u: kf.filter(model, y, times=t, inputs=u).mean)
    assert_allclose(traced(ys, times, inputs), batch.mean)
    assert np.isfinite(batch.mean).all() and np.isnan(batch.innovation[0, 2])


def swing(x, step):
    return jnp.array([x[0] + 0.1 * x[1], x[1] - 0.1 * jnp.sin(x[0])])


def bearing(x, step):
    return jnp.exp(x[0]) + x[1] ** 3


def test_extended_filter_and_smoother_equal_the_textbook():
    model = kf.Model(f=swing, h=bearing, Q=0.01, R=0.1, m0=[0.5, 0.2], P0=0.2)
    ys = np.array([1.9, 1.5, 2.0, 1.7])
    mean, cov, rows = np.array([0.5, 0.2]), 0.2 * np.eye(2), []
    for y in ys:
        H = np.array([np.exp(mean[0]), 3 * mean[1] ** 2])
        gain = cov @ H / (H @ cov @ H + 0.1)
        mean, cov = mean + gain * float(y - bearing(mean, None)), cov - np.outer(gain, H @ cov)
        F = np.array([[1, 0.1], [-0.1 * np.cos(mean[0]), 1]])
        rows.append((mean, cov, F))
        mean, cov = np.array(swing(mean, None)), F @ cov @ F.T + 0.01 * np.eye(2)
    assert_allclose(kf.filter(model, ys).mean, [row[0] for row in rows])
    later = rows[-1][0]
    for mean, cov, F in rows[-2::-1]:
        gain = cov @ F.T @ np.linalg.inv(F @ cov @ F.T + 0.01 * np.eye(2))
        later = mean + gain @ (later - swing(mean, None))
    assert_allclose(kf.smooth(model, ys).mean[0], later)

    def misfit(x):
        return (3 - np.exp(x[0]) - x[1] ** 3) ** 2 / 0.1 + np.sum((x - [0.5, 0.2]) ** 2) / 0.2

    mode = minimize(misfit, [0.5, 0.2], tol=1e-10).x
    assert_allclose(kf.filter(model, [3.0], kf.EKF(iterations=30)).mean[0], mode, atol=1e-6)


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize("run", [verbs.checked_filter, verbs._smooth])
def test_a_linear_batch_without_gaps_computes_one_covariance(run, size):
    model = kf.LinearModel(F=0.9, H=np.eye(2, size), Q=1.0, R=1.0, m0=np.zeros(size), P0=1.0)

    def covariances(ys):
        series = observed_series(model, ys, None, None)
        return run(model, kf.Kalman(), series, None, False)[0].cov

    # `vmap` refuses to leave out the axis of a result that depends on the sequence.
    batch = np.random.default_rng(0).normal(size=(9, 5, 2))
    shared = jax.jit(jax.vmap(covariances, out_axes=None))(batch)
    assert_allclose(shared, covariances(batch[3]), rtol=1e-12, atol=1e-14)


def test_a_batch_shares_its_covariances_only_if_all_its_gaps_are_alike():
    ys = np.ones((3, 4, 1))

    def gaps():
        return has_gaps(unit(), observed_series(unit(), ys, None, None))

    assert gaps() is False
    ys[:, 1] = np.nan
    assert gaps() == "alike"
    ys[2, 3] = np.nan
    assert gaps() is True


@pytest.mark.parametrize("gaps", [np.s_[:0], np.s_[:, 1], np.s_[2, 3]])
def test_under_jit_the_gaps_of_a_numpy_batch_are_known(gaps):
    ys = np.ma.masked_array(np.random.default_rng(0).normal(size=(3, 4, 1)))
    ys[gaps] = np.ma.masked
    lowered = jax.jit(lambda Q: kf.filter(unit(Q=Q), ys).log_likelihood).lower(0.5)
    assert "stablehlo.case" not in lowered.as_text()
    alone = [kf.filter(unit(Q=0.5), y).log_likelihood for y in ys.filled(np.nan)]
    assert_allclose(lowered.compile()(0.5), alone)


def test_masks_count_within_lists_too():
    ys = np.ma.masked_greater(np.random.default_rng(0).normal(size=(3, 4, 1)), 0.5)
    expected = kf.filter(unit(), ys.filled(np.nan)).mean
    for given in (list(ys), [tuple(y) for y in ys], [[list(row) for row in y] for y in ys]):
        assert_array_equal(kf.filter(unit(), given).mean, expected)


def test_filtering_with_a_fitted_model_compiles_nothing(caplog):
    ys = np.cumsum(np.random.default_rng(0).normal(size=80)) + np.sin(np.arange(80.0) ** 2)
    fitted = kf.fit(unit(Q=kf.learn.positive(1.0), R=kf.learn.positive(1.0), d=0.1), ys)
    with jax.log_compiles():
        result = kf.filter(fitted.model, ys)
    assert not caplog.records
    assert_allclose(result.log_likelihood, fitted.log_likelihood)
