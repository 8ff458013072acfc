"""Looking ahead, fixed-lag smoothing and late observations."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf
from tests.oracles import brute_force, finite_differences, random_problem

pytestmark = pytest.mark.usefixtures("unoptimized")
LAG = 3


def arrivals(seed, count):
    """Times with ties, in an order of arrival in which none has more than LAG newer before it."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.choice([0, 0.5, 1, 1], count))
    return times[np.argsort(np.arange(count) + (LAG + 0.5) * (rng.random(count) < 0.3))]


def in_order(times, *columns):
    """The rows sorted by time, and by arrival among equal times."""
    order = np.argsort(times, kind="stable")
    return [column[order] for column in (times, *columns)]


def _slowing(step):
    return 0.6 * jnp.array([[1, step.dt], [-0.1 * step.t, step.index % 2]])


@pytest.mark.parametrize(("dtype", "predict_first"), [(np.float64, False), (np.float32, True)])
def test_every_step_equals_brute_force_on_the_sorted_data(dtype, predict_first):
    tolerance, count, latest = 3000 * np.finfo(dtype).eps, 9, set()
    for seed in range(12):
        arguments, ys, inputs = random_problem(seed, n=2, steps=count)
        narrow = {name: value.astype(dtype) for name, value in arguments.items()}
        model = kf.LinearModel(**narrow | {"F": _slowing}, predict_first=predict_first)
        tracker, times = kf.Tracker(model, lag=LAG), arrivals(seed, count)
        for k in range(count):
            y = None if np.isnan(ys[k]).all() else ys[k]
            tracker = tracker.step(y, inputs[k], times[k])
            newer = int(np.sum(times[:k] > times[k]))
            latest.add("first" if newer == k > 0 else newer)

            t, seen, u = in_order(times[: k + 1], ys, inputs)
            gaps = np.diff(t, prepend=t[0] - 1)
            F = [0.6 * np.array([[1, gaps[j]], [-0.1 * t[j], j % 2]]) for j in range(k + 1)]
            rows = {name: v[: k + 1] if len(v) == count else v for name, v in arguments.items()}
            exact = brute_force(rows | {"F": np.array(F)}, seen, u, predict_first)
            smoothed = tracker.smoothed
            for found, expected in [
                (tracker.mean, exact.mean[-1]),
                (tracker.cov, exact.cov[-1]),
                (tracker.log_likelihood, exact.log_likelihood),
                (smoothed.mean, exact.mean[-LAG - 1 :]),
                (smoothed.cov, exact.cov[-LAG - 1 :]),
                (smoothed.log_likelihood, exact.log_likelihood),
            ]:
                assert found.dtype == dtype and found.shape == np.shape(expected)
                assert_allclose(found, expected, tolerance, tolerance)
            assert_array_equal(tracker.times, t[-LAG - 1 :])
            assert (smoothed.status, smoothed.failed_step) == (0, -1)
        with pytest.raises(ValueError, match="all are used"):
            tracker.step(ys[0], inputs[0], times.max() - 0.1)
    assert latest == {"first", *range(LAG + 1)}


def _swing(x, step):
    return x + step.dt * (step.u + 0.3 * jnp.sin(x))


def _itself(x, step):
    return x


def _spread(step):
    return step.params * step.dt


SWING = kf.Model(
    f=_swing, h=_itself, Q=_spread, R=0.3, m0=3.0, P0=1.0, params=0.2,
    state_angles=[0], observed_angles=[0],
)  # fmt: skip
TIMES = np.array([1, 0.5, 2, 3, 3.5, 2, 4, 3.7])
YS = np.array([3.1, 2.8, -2.9, np.nan, -2.0, -3.0, -1.5, -1.9])
INPUTS = np.linspace(0.2, 0.9, 8)


def fed(tracker, count=None):
    for row in list(zip(YS, INPUTS, TIMES, strict=True))[:count]:
        tracker = tracker.step(*row)
    return tracker


def whole(verb, model=SWING, method=None, **options):
    times, ys, inputs = in_order(TIMES, YS, INPUTS)
    return verb(model, ys, method, inputs=inputs, times=times, **options)


def test_a_method_with_a_key_slots_in_and_smooths_as_the_verbs_do():
    method, key = kf.EnsembleKF(8), jax.random.key(1)
    tracker = fed(kf.Tracker(SWING, method, LAG, key=key))
    expected = whole(kf.smooth, SWING, method, key=key)
    assert_allclose(tracker.smoothed.mean, expected.mean[-LAG - 1 :])
    assert_allclose(tracker.smoothed.cov, expected.cov[-LAG - 1 :])
    assert_allclose(tracker.log_likelihood, expected.log_likelihood)


def test_one_that_is_too_late_is_refused_and_the_tracker_goes_on():
    tracker = fed(kf.Tracker(SWING, lag=LAG), -1)
    assert_array_equal(tracker.times, [2, 3, 3.5, 4])
    for wrong, message in [
        ({"t": 1.99}, "by more than lag=3 steps, but 1.99 is earlier than 2.0"),
        ({"t": np.nan}, "`t` must be finite"),
        ({"u": None}, "`u` must have the same form at every step"),
    ]:
        with pytest.raises(ValueError, match=message):
            tracker.step(**{"y": 0.0, "u": 0.0, "t": 3.2} | wrong)
    tracker = tracker.step(YS[-1], INPUTS[-1], TIMES[-1])
    assert_allclose(tracker.smoothed.mean, whole(kf.smooth).mean[-LAG - 1 :])


def test_late_observations_in_a_scan_and_their_gradient():
    def scanned(noise, times):
        def step(tracker, row):
            tracker = tracker.step(*row)
            return tracker, (tracker.smoothed.mean, tracker.times, tracker.status)

        first = kf.Tracker(SWING.replace(params=noise), lag=LAG).step(YS[0], INPUTS[0], times[0])
        last, rows = jax.lax.scan(step, first, (YS[1:], INPUTS[1:], times[1:]))
        return last.log_likelihood, rows

    def eager(noise):
        return fed(kf.Tracker(SWING.replace(params=float(noise)), lag=LAG)).log_likelihood

    run = jax.jit(jax.value_and_grad(scanned, has_aux=True))
    (total, (means, times, status)), slope = run(0.2, TIMES)
    assert_allclose(total, whole(kf.smooth).log_likelihood)
    assert_allclose(slope, finite_differences(eager, 0.2), 1e-6)
    assert not status.any()
    for k in range(1, 8):
        tracker = fed(kf.Tracker(SWING, lag=LAG), k + 1)
        repeated = np.maximum(np.arange(-LAG - 1, 0) + len(tracker.times), 0)
        assert_allclose(means[k - 1], np.asarray(tracker.smoothed.mean)[repeated])
        assert_array_equal(times[k - 1], tracker.times[repeated])

    # Nothing can be raised here: the step is left out, and the status says so from then on.
    too_late = np.where(np.arange(8) == 5, 0.7, TIMES)
    _, (means, times, status) = run(0.2, too_late)[0]
    assert_array_equal(status, [0] * 4 + [kf.Status.TIME_REVERSED] * 3)
    assert_array_equal(means[4], means[3])
    assert_array_equal(times[4], times[3])


@pytest.mark.core
def test_a_window_survives_pickling_and_saving(tmp_path):
    tracker, expected = fed(kf.Tracker(SWING, lag=LAG), -1), whole(kf.smooth).mean[-LAG - 1 :]
    kf.save(tmp_path / "tracker.npz", tracker)
    like = fed(kf.Tracker(SWING, lag=LAG), 1)
    for copy in (pickle.loads(pickle.dumps(tracker)), kf.load(tmp_path / "tracker.npz", like=like)):
        assert_allclose(copy.step(YS[-1], INPUTS[-1], TIMES[-1]).smoothed.mean, expected)


LEVEL = kf.LinearModel(F=0.9, H=1.0, Q=0.5, R=1.0, m0=0.0, P0=1.0)


@pytest.mark.core
def test_trackers_that_the_first_release_saved_go_on():
    """The file holds a tracker of LEVEL after the observations 1, 3, 2 at the times 0, 1, 2."""
    path, like = Path(__file__).with_name("tracker_1.npz"), kf.Tracker(LEVEL).step(0.0, t=0.0)
    arguments = dict(F=0.9, H=1.0, Q=0.5, R=1.0, m0=[0.0], P0=1.0)
    exact = brute_force(arguments, np.array([[1.0], [3], [2], [4]]))
    tracker = kf.load(path, like=like).step(4.0, t=3.0)
    assert_allclose(tracker.smoothed.mean, exact.mean[-1:])
    assert_allclose(tracker.log_likelihood, exact.log_likelihood)


def test_whole_and_real_inputs_mix():
    model = LEVEL.replace(B=1.0)
    inputs, ys = [1, 2, 0.5, 3, 1], np.arange(5.0)[:, None]
    tracker = kf.Tracker(model, lag=LAG)
    for y, u in zip(ys, inputs, strict=True):
        tracker = tracker.step(y, u)
    arguments = dict(F=0.9, H=1.0, Q=0.5, R=1.0, m0=[0.0], P0=1.0, B=1.0)
    exact = brute_force(arguments, ys, np.array(inputs)[:, None])
    assert_allclose(tracker.smoothed.mean, exact.mean[1:])
    assert tracker.times is None


def test_predict_is_the_forecast_of_one_step():
    times, ys, inputs = in_order(TIMES, YS, INPUTS)
    expected = kf.forecast(SWING, ys, steps=1, inputs=[*inputs, 0.4], times=[*times, 6.5])
    tracker = fed(kf.Tracker(SWING, lag=LAG))
    found = tracker.predict(t=6.5, u=0.4)
    jax.tree.map(lambda a, b: assert_allclose(np.ravel(a), np.ravel(b)), found, expected)
    assert found.observation_std.shape == (1,) and tracker.steps == 8
    assert_array_equal(tracker.step(None, 0.4, 6.5).cov, found.cov)
    first = kf.Tracker(SWING, lag=LAG).predict(t=0.0, u=0.0)
    assert_allclose([first.observation_mean[0], first.observation_cov[0, 0]], [3, 1.3])
    with pytest.raises(ValueError, match="looks ahead"):
        tracker.predict(t=3.9, u=0.4)
    with pytest.raises(ValueError, match="`t` must be given"):
        tracker.predict(u=0.4)


@pytest.mark.core
def test_a_window_goes_over_to_square_roots_with_the_tracker():
    """With so wide a prior the plain form loses its digits, in the smoother and then the filter."""
    line = dict(F=[[1.0, 1], [0, 1]], Q=0.0, H=[1.0, 0], R=1.0, m0=[0.0, 0])
    tracker, ys = kf.Tracker(kf.LinearModel(**line, P0=1e14), lag=LAG), np.array([0, 1, 4, 5.0])
    for y in (None, *ys):
        tracker = tracker.step(y)
    assert tracker.method.sqrt
    rows = np.vander(np.arange(4.0), 2)
    assert_allclose(tracker.smoothed.mean[:, 0], rows @ np.polyfit(np.arange(4), ys, 1), 1e-7)
    assert_allclose(tracker.smoothed.cov[:, 0, 0], np.diag(rows @ np.linalg.pinv(rows)), 1e-7)


def _spin(q, step):
    return kf.quaternion.multiply(q, kf.quaternion.exp(step.dt * step.u))


def _first_attitude(step):
    return kf.quaternion.exp(step.u)


def test_quaternions_with_noisy_inputs_and_a_prior_from_the_first_step():
    model = kf.Model(
        f=_spin, h=_itself, Q=0.0, input_noise=np.diag([0.01, 0.1, 0.3]), R=0.1,
        m0=_first_attitude, P0=np.eye(3), state_quaternions=[0], observed_quaternions=[0],
    )  # fmt: skip
    rng, times = np.random.default_rng(0), np.array([0, 1, 3, 4, 2, 5.0])
    rates, ys = rng.normal(size=(6, 3)), np.array(kf.quaternion.exp(rng.normal(size=(6, 3))))
    ys[2], ys[3] = np.nan, -ys[3]
    tracker = kf.Tracker(model, lag=LAG)
    for row in zip(ys[:5], rates, times, strict=False):
        tracker = tracker.step(*row)
    ys[5] = np.nan
    times, ys, rates = in_order(times, ys, rates)
    expected = kf.smooth(model, ys, inputs=rates, times=times)
    assert (tracker.mean.shape, tracker.cov.shape) == ((4,), (3, 3))
    assert_allclose(tracker.smoothed.mean, expected.mean[1:5], atol=1e-12)
    assert_allclose(tracker.smoothed.cov, expected.cov[1:5], atol=1e-12)
    ahead = tracker.predict(5.0, rates[5])
    assert_allclose(ahead.cov, expected.cov[5], atol=1e-12)
    assert_allclose(abs(ahead.observation_mean @ expected.mean[5]), 1)
    with pytest.raises(ValueError, match="must be a unit quaternion"):
        tracker.step(2 * ys[0], rates[0], 3.5)


def _fading(step):
    return step.u


def test_a_stationary_prior_follows_the_step_that_turns_out_to_be_first():
    model = kf.LinearModel(F=_fading, H=1.0, Q=0.5, R=1.0, P0="stationary")
    with pytest.warns(UserWarning, match="no effect on the model's moves"):
        tracker = kf.Tracker(model, lag=LAG).step(1.0, 0.9, t=1).step(2.0, 0.6, t=0)
    tracker = tracker.step(3.0, 0.2, t=2)
    F = np.reshape([0.6, 0.9, 0.2], (3, 1, 1))
    arguments = dict(F=F, H=1.0, Q=0.5, R=1.0, m0=[0.0], P0=0.5 / (1 - 0.6**2))
    exact = brute_force(arguments, np.array([[2.0], [1], [3]]))
    assert_allclose(tracker.smoothed.mean, exact.mean)
    assert_allclose(tracker.log_likelihood, exact.log_likelihood)
    with pytest.raises(kf.FilterError, match="stationary"):
        tracker.step(0.0, 1.5, t=-1)


def test_bad_uses():
    with pytest.raises(ValueError, match="`lag` must be at least 0"):
        kf.Tracker(LEVEL, lag=-1)
    with pytest.raises(TypeError, match="`lag` must be an integer"):
        kf.Tracker(LEVEL, lag=0.5)
    with pytest.raises(ValueError, match="before the first `step`"):
        _ = kf.Tracker(LEVEL, lag=1).smoothed
