"""New tracks, and what a tracker reports of a late measurement."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf

MODEL = kf.LinearModel(
    F=lambda step: np.eye(2) + np.eye(2, k=1) * step.dt, Q=0.1, H=[[1, 0]], R=0.5, m0=0.0, P0=2.0
)


class Anchored(kf.Method):
    """Reports the `m0` that it was prepared with."""

    anchor: object = None

    def prepare(self, model, step):
        return Anchored(model.prior()[0])

    def init(self, model, step):
        return model.prior()[0]

    def predict(self, model, state, step):
        return state

    def update(self, model, state, y, seen, step):
        return state, kf.Estimate(self.anchor + y[0])


@pytest.mark.core("plain")
@pytest.mark.parametrize("case", ["plain", "moved", "late", "anchored", "float32"])
def test_a_restarted_tracker_equals_a_new_one(case):
    rng = np.random.default_rng(0)
    model = MODEL.replace(m0=np.zeros(2), predict_first=case == "moved")
    method, lag = Anchored() if case == "anchored" else None, 2 * (case == "late")
    times = [0.0, 1.0, 0.5, 2.0] if lag else [None] * 4
    with jax.enable_x64(case != "float32"):
        model = model.replace(Q=0.1, H=[[1, 0]], R=0.5, m0=[0, 0], P0=2.0, dt=1.0)
        old = first = kf.Tracker(model, method, lag)
        for track in range(4):
            mean = rng.normal(size=2)
            old, new = (first, old)[track % 2].restart(mean), None
            new = kf.Tracker(model.replace(m0=mean), method, lag)
            assert old.steps == 0
            assert_allclose(old.mean, mean, rtol=1e-6)
            for t, y in zip(times, rng.normal(size=4), strict=True):
                old, new = old.step(y, t=t), new.step(y, t=t)
                assert_allclose(old.mean, new.mean, atol=1e-6)
                assert old.steps == new.steps
            if method is None:
                assert_allclose(old.log_likelihood, new.log_likelihood, rtol=1e-6)
                assert_allclose(old.smoothed.cov, new.smoothed.cov, atol=1e-6)
            assert_allclose(old.model.m0, mean, rtol=1e-6)
        with pytest.raises(ValueError, match=r"`mean` must have shape \(2,\)"):
            old.restart([1.0])


def test_a_restart_keeps_to_the_bounds():
    tracker = kf.Tracker(MODEL.replace(bounds=(0, 1)))
    assert tracker.restart([0.5, 0.5]).step(9.0).mean.max() <= 1
    with pytest.raises(ValueError, match="`mean` must lie within the bounds"):
        tracker.restart([0.5, 2.0])


def test_a_restart_does_not_depend_on_what_its_relatives_did():
    offset = np.zeros(1)
    moves = dict(f=lambda x, step: x + step.u + offset, h=lambda x, step: x, predict_first=True)
    template = kf.Tracker(kf.Model(**moves, Q=0.0, R=1.0, m0=kf.learn.free([0.0]), P0=1.0))
    for tracker in (template, template.restart([0.0])):
        tracker.step(1.0, u=0.0).step(2.0, u=0.0)
        assert_allclose(template.restart([5.0]).step(1.0, u=0.0).mean, 3)
    offset += 10
    for y in (1.0, [1.0]):
        assert_allclose(template.restart([5.0]).step(y, u=0.0).mean, 3)


def test_restart_works_under_jit_and_survives_a_pickle():
    tracker = kf.Tracker(model := MODEL.replace(F=np.eye(2)))
    expected = kf.filter(model.replace(m0=[1.0, 2.0]), [3.0, 4.0]).mean
    assert_allclose(
        jax.jit(lambda m: tracker.restart(m).step(3.0).mean)(np.r_[1.0, 2]), expected[0]
    )
    tracker.restart([0, 0]).step(0.0).step(0.0)
    kept = pickle.loads(pickle.dumps(tracker.restart([1, 2]).step(3.0)))
    assert_allclose(kept.step(4.0).mean, expected[1])


@pytest.mark.parametrize("compiled", [False, True])
def test_a_late_outlier_reads_as_rejected(compiled):
    def step(tracker, y, t):
        return tracker.step(y, t=t)

    step = jax.jit(step) if compiled else step
    tracker = kf.Tracker(MODEL, kf.Robust(gate=0.999), lag=3)
    for t in range(5):
        tracker = step(tracker, 0.1 * t, float(t))
    late = step(tracker, 50.0, 2.5)
    times, ys = [0, 1, 2, 2.5, 3, 4], [0, 0.1, 0.2, 50, 0.3, 0.4]
    expected = kf.filter(MODEL, ys, kf.Robust(gate=0.999), times=times)
    assert late.estimate.extras["rejected"].all()
    assert_allclose(late.estimate.innovation, expected.innovation[3])
    assert_allclose(late.estimate.log_likelihood, expected.log_likelihood_terms[3])
    assert_allclose(late.estimate.mean, expected.mean[-1])
    assert not step(late, 0.5, 5.0).estimate.extras["rejected"].any()
