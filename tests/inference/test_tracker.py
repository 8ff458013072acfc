import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.oracles import brute_force, brute_force_filter, random_problem


@pytest.mark.parametrize("predict_first", [False, True])
def test_equals_the_exact_filter(predict_first):
    arguments, ys, inputs = random_problem(0)
    tracker = kf.Tracker(kf.LinearModel(**arguments, predict_first=predict_first))
    assert_allclose(tracker.mean, arguments["m0"])
    means, covs = brute_force_filter(arguments, ys, inputs, predict_first)
    for y, u, mean, cov in zip(ys, inputs, means, covs, strict=True):
        tracker = tracker.step(y, u)
        assert_allclose(tracker.mean, mean)
        assert_allclose(tracker.cov, cov)
    exact = brute_force(arguments, ys, inputs, predict_first)
    assert_allclose(tracker.log_likelihood, exact.log_likelihood)
    with pytest.raises(ValueError, match="stack of 7 rows, and all are used"):
        tracker.step(ys[0], inputs[0])


WALK = kf.LinearModel(F=1.0, H=1.0, Q=lambda step: step.dt, R=1.0, diffuse=True)


def test_as_the_carry_of_a_scan_with_times():
    ys, times = np.array([1.0, 3, np.nan, 2]), np.array([0, 0.5, 2, 2])
    first = kf.Tracker(WALK).step(ys[0], t=times[0])
    last, _ = jax.lax.scan(
        lambda t, row: (t.step(row[0], t=row[1]), None), first, (ys[1:], times[1:])
    )
    assert_allclose(last.mean, kf.filter(WALK, ys, times=times).mean[-1])
    assert first.steps == 1 and last.steps == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(y=1.0, t=4.0), "`t` must not run backwards"),
        (dict(y=1.0), "`t` must be given at every step or at none"),
        (dict(y=np.inf, t=6.0), "`y` must be finite"),
        (dict(y=[1.0, 2.0], t=6.0), "`y` must have a column for each of the 1"),
    ],
)
def test_bad_steps(arguments, message):
    with pytest.raises(ValueError, match=message):
        kf.Tracker(WALK).step(1.0, t=5.0).step(**arguments)


@pytest.mark.core
def test_warns_as_the_filter_does(float32):
    def twice(model, y, **row):
        kf.Tracker(model).step(y, **row).step(y, **{name: value + 1 for name, value in row.items()})

    level = kf.LinearModel(F=1.0, H=1.0, Q=0.01, R=0.01, m0=0.0, P0=0.01)
    with pytest.warns(UserWarning, match="`inputs` has no effect"):
        twice(level, 1.0, u=1.0)


def _itself(x, step):
    return x


def _drive(x, step):
    return x + step.dt * step.u["gain"] * jnp.sin(x) + step.u["count"].astype(x.dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_quick_steps_equal_the_filter_and_leave_the_unusual_to_the_general_way(dtype):
    rng = np.random.default_rng(0)
    one = np.ones(2, dtype)
    model = kf.Model(f=_drive, h=_itself, Q=0.1, R=1.0, m0=one, P0=1.0)
    ys, times = rng.normal(size=(8, 2)), np.cumsum(rng.random(8))
    ys[3, 0] = ys[5] = np.nan
    inputs = {"gain": rng.normal(size=8), "count": rng.integers(0, 3, 8)}
    whole, tracker = (
        kf.filter(model, ys.astype(dtype), inputs=inputs, times=times),
        kf.Tracker(model),
    )
    for k, y in enumerate(ys):
        u = {name: column[k] for name, column in inputs.items()}
        if k == 4:
            assert tracker._packed is not None
            for wrong, message in [
                ({"y": np.array([np.inf, 0])}, "must be finite"),
                ({"y": np.zeros(3)}, "a column for each"),
                ({"u": u | {"gain": np.nan}}, "must be finite"),
                ({"t": 0.0}, "backwards"),
                ({"t": None}, "at every step"),
            ]:
                with pytest.raises(ValueError, match=message):
                    tracker.step(**{"y": y, "u": u, "t": times[k]} | wrong)
            tracker = pickle.loads(pickle.dumps(tracker))
        tracker = tracker.step(list(y) if k == 6 else y, u, times[k])
        assert isinstance(tracker.mean, jax.Array) and tracker.mean.dtype == dtype
        tolerance = 100 * np.finfo(dtype).eps
        assert_allclose(tracker.mean, whole.mean[k], tolerance, tolerance)
        assert_allclose(tracker.estimate.cov, whole.cov[k], tolerance, tolerance)
    assert tracker.steps == 8
    assert_allclose(tracker.log_likelihood, whole.log_likelihood, tolerance)


def test_a_jitted_function_may_close_over_a_tracker_that_has_stepped_quickly():
    model = kf.LinearModel(F=np.eye(5), H=np.ones(5), Q=1.0, R=1.0, m0=0.0, P0=1.0)
    tracker = kf.Tracker(model).step(1.0).step(2.0).step(3.0)
    found = jax.jit(lambda y: tracker.step(y).mean)(4.0)
    assert_allclose(found, kf.filter(model, np.arange(1.0, 5.0)).mean[-1])
