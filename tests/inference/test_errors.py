import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.errors import Status
from jaxkf.gaussian.rounding import Digits
from jaxkf.inference.step import Health

BASE = dict(F=np.eye(2), Q=1.0, H=[[1.0, 0.0]], R=1.0, m0=[0.0, 0.0], P0=1.0)
MODEL, YS = kf.LinearModel(**BASE), np.zeros(4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(H=np.ones((1, 3))), r"`H` must have shape \(1, 2\).*got shape \(1, 3\)"),
        (dict(F=np.ones((2, 3))), "`F` must have shape"),
        (dict(m0=np.zeros(3)), r"`m0` must have shape \(2,\)"),
        (dict(R=np.eye(2)), r"`R` must have shape \(1, 1\)"),
        (dict(Q=[1.0, 2.0]), "`Q` is a flat list of 2 numbers.*jnp.diag"),
        (dict(Q=[[1, 0.5], [0, 1]]), r"`Q` must be symmetric, but Q\[0, 1\] is 0.5"),
        (dict(Q=[[1e-12, 2e-12], [2e-12, 1e-12]]), "`Q` .* is indefinite"),
        (dict(P0=[[0, 1e-9], [1e-9, 1]]), "`P0` .* is indefinite"),
        (dict(Q=[np.eye(2), -np.eye(2)]), r"Q\[1, 0, 0\] is a negative variance"),
        (dict(R=-1.0), "R is a negative variance"),
        (dict(F=[[1, np.nan], [0, 1]]), r"`F` must be finite, but F\[0, 1\] is nan"),
        (dict(F=[[1, 2], [3]]), "`F` must be a rectangular array"),
        (dict(Q="big"), "`Q` must hold real numbers"),
        (dict(P0=None), "needs `P0`, or diffuse=True"),
        (dict(diffuse=[True]), "`diffuse` must be True, False, or 2 of them"),
        (dict(dt=0.0), "`dt` must be one positive number"),
        (dict(state_angles=[2]), "`state_angles` must hold indices below 2"),
    ],
)
@pytest.mark.core
def test_bad_models(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kf.LinearModel(**BASE | changes)


def nonlinear(**changes):
    functions = dict(f=lambda x, step: x, h=lambda x, step: x[0])
    return kf.Model(**functions | dict(Q=1.0, R=1.0, m0=[1.0, 1.0], P0=1.0) | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.filter(MODEL, np.zeros((4, 3))), r"`ys` must have a column for each of the 1"),
        (lambda: kf.filter(MODEL, []), r"`ys` must have shape \(T,\)"),
        (lambda: kf.filter(MODEL, [0, np.inf]), r"ys\[1\] is infinite; NaN marks"),
        (lambda: kf.filter(MODEL, YS, times=[0, 2, 1, 3]), r"backwards, but times\[2\] = 1"),
        (lambda: kf.filter(MODEL, YS, times=np.uint8([0, 2, 1, 3])), "must not run backwards"),
        (lambda: kf.filter(MODEL, YS, times=[0, 1]), "`times` must have a row for each of the 4"),
        (lambda: kf.filter(MODEL, YS, times=[0, 1, 2, np.nan]), r"times\[3\] is nan"),
        (lambda: kf.filter(MODEL.replace(B=[0, 1]), YS), "has `B`, so it needs `inputs`"),
        (lambda: kf.filter(MODEL.replace(B=[0, 1]), YS, inputs=np.ones((4, 2))), "`inputs` must"),
        (
            lambda: kf.filter(MODEL.replace(R=[1, 2, 3]), YS),
            "`R` is a flat list.* 4 steps.*jnp.diag",
        ),
        (lambda: kf.filter(MODEL.replace(Q=lambda s: jnp.eye(3)), YS), r"returned shape \(3, 3\)"),
        (lambda: kf.filter(nonlinear(f=lambda x, s: x[:1]), YS), r"`f` must return shape \(2,\)"),
        (lambda: nonlinear(f=lambda x: x), r"`f` must be a function of \(x, step\)"),
        (lambda: kf.filter(nonlinear(), YS, kf.Kalman()), "Kalman needs a LinearModel"),
        (lambda: kf.filter(MODEL, YS, kf.EKF), r"write EKF\(\.\.\.\)"),
        (lambda: kf.filter(YS, MODEL), "`model` must be a model"),
        (lambda: kf.EKF(iterations=0), "`iterations` must be at least 1"),
        (lambda: kf.simulate(MODEL, steps=3), "simulate .* needs a `key`"),
        (lambda: kf.sample_posterior(MODEL, YS), "sample_posterior .* needs a `key`"),
        (lambda: kf.forecast(MODEL, YS, steps=2, times=np.arange(4)), "each of the 6 steps"),
        (lambda: kf.forecast(MODEL, YS, steps=1, times=[0, 1, 2, 3, np.nan]), r"times\[4\] is nan"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_arguments_without_effect_are_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="`inputs` has no effect"):
        kf.filter(MODEL, YS, inputs=YS)
    with pytest.warns(UserWarning, match="`times` is uneven, but has no effect"):
        kf.filter(MODEL, YS, times=[0, 1, 2, 7])
    with pytest.warns(UserWarning, match="`t` has no effect on the model's moves"):
        kf.Tracker(MODEL).step(0.0, t=0.0).step(0.0, t=1.0)
    driven = kf.filter(MODEL, YS, kf.IMM([{}, {"B": [1.0, 0.0]}], 0.9), inputs=YS + 1)
    assert not np.allclose(driven.mean, 0)


def test_a_breakdown_names_its_step_and_spares_the_rest_of_the_batch():
    model = nonlinear(h=lambda x, step: jnp.log(x[0]))
    ys = np.array([[0, 0, 0, 0], [0, -50, 0, 0.0]])[..., None]
    with pytest.raises(kf.FilterError, match="step 2 of sequence 1: a value is NaN") as caught:
        kf.filter(model, ys)
    assert pickle.loads(pickle.dumps(caught.value)).step == 2
    result = kf.filter(model, ys, throw=False)
    assert result.status.tolist() == [0, kf.Status.NOT_FINITE]
    assert result.failed_step.tolist() == [-1, 2] and np.isfinite(result.mean[0]).all()


def test_what_tracing_hides_from_the_checks_sets_the_status():
    def noise(step):
        return jnp.array([[1, step.dt], [step.dt, 1]])

    status = jax.jit(lambda R, t: kf.filter(MODEL.replace(Q=noise, R=R), YS, times=t).status)
    assert status(1.0, jnp.array([0, 1, 2, 3.0])) == kf.Status.OK
    assert status(-0.1, jnp.array([0, 1, 2, 3.0])) == kf.Status.INDEFINITE
    assert status(1.0, jnp.array([0, 1, 2, 3.5])) == kf.Status.INDEFINITE
    assert status(1.0, jnp.array([0, 1, 0.5, 1])) == kf.Status.TIME_REVERSED


def test_importing_changes_nothing_and_loads_nothing_heavy():
    script = (
        "import os, sys, jax; before = dict(jax.config.values), dict(os.environ); import jaxkf;"
        "assert all(jax.config.values[k] == v for k, v in before[0].items());"
        "assert dict(os.environ) == before[1];"
        "assert not {'matplotlib', 'pandas', 'optax', 'scipy.optimize'} & set(sys.modules)"
    )
    root = os.path.dirname(os.path.dirname(kf.__file__))
    subprocess.run([sys.executable, "-c", script], check=True, cwd=root)


def test_a_later_pass_fails_at_its_first_lost_step_or_else_its_first_that_is_not_finite():
    after_pass, rng = jax.jit(Health.after_pass), np.random.default_rng(0)
    for earlier in [Status.OK] * 40 + [Status.INDEFINITE] * 5:
        rows = rng.choice([1.0, np.nan, -np.inf], (7, 2), p=[0.9, 0.05, 0.05])
        lost, broken = rng.random(7) < 0.1, ~np.isfinite(rows).all(1)
        found = after_pass(Health(np.int32(earlier), np.int32(3)), rows, Digits(lost, lost))
        cases = [
            (earlier != Status.OK, earlier, 3),
            (lost.any(), Status.PRECISION_LOST, lost.argmax()),
            (broken.any(), Status.NOT_FINITE, broken.argmax()),
            (True, Status.OK, 3),
        ]
        assert tuple(map(int, found)) == next(case[1:] for case in cases if case[0])


@pytest.mark.parametrize("part", [{"f": lambda x, step: x * step.u}, {"Q": lambda step: step.u[0]}])
def test_forgotten_inputs_are_named(part):
    given = dict(f=lambda x, step: x, h=lambda x, step: x, Q=1.0, R=1.0, m0=0.0, P0=1.0)
    with pytest.raises(TypeError, match="no inputs were given"):
        kf.filter(kf.Model(**given | part), [1.0, 2.0])
