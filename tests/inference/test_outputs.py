"""`outputs=`, results that would not fit, and a forecast's intervals."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf as kf
from jaxkf.inference import outputs

KEY = jax.random.key(0)
MODEL = kf.LinearModel(F=[[1, 1], [0, 1]], Q=0.1, H=np.eye(2), R=0.5, m0=[0, 0], P0=1.0)
YS = np.random.default_rng(0).normal(size=(7, 2))
YS[2] = YS[4, 0] = np.nan
VERBS = {
    "filter": (kf.filter, outputs.FILTERED),
    "smooth": (kf.smooth, outputs.SMOOTHED),
    "forecast": (lambda *args, **more: kf.forecast(*args, steps=3, **more), outputs.FORECAST),
}


@pytest.mark.parametrize(
    ("verb", "method", "names"),
    [
        ("filter", kf.Kalman(), ("mean", "std")),
        ("filter", kf.Robust(dof=4.0), ("extras", "log_likelihood", "innovation")),
        ("filter", kf.GainTable([[0.5, 0.0], [0.1, 0.1]]), ("mean", "std")),
        ("smooth", kf.Kalman(), ("std",)),
        ("forecast", kf.Kalman(), ("std", "observation_mean", "observation_std")),
    ],
)
def test_the_named_outputs_are_kept_and_no_others(verb, method, names):
    call, fields = VERBS[verb]
    whole, part = call(MODEL, YS, method), call(MODEL, YS, method, outputs=names)
    for name in fields:
        if name in names:
            jax.tree.map(assert_allclose, getattr(part, name), getattr(whole, name))
        else:
            assert not jax.tree.leaves(getattr(part, name)), name
    assert (part.status, part.failed_step) == (0, -1)


def test_deviations_alone_make_a_table_and_are_saved(tmp_path):
    whole, part = kf.filter(MODEL, YS), kf.filter(MODEL, YS, outputs=("mean", "std"))
    assert_allclose(part.to_frame(), whole.to_frame())
    kf.save(tmp_path / "part.npz", part)
    like = kf.filter(MODEL, 0 * YS[::-1], outputs=("mean", "std"))
    assert_allclose(kf.load(tmp_path / "part.npz", like=like).std, whole.std)
    with pytest.raises(ValueError, match='add "mean" to `outputs`'):
        kf.smooth(MODEL, YS, outputs="std").to_frame()


def test_a_failure_is_seen_whatever_is_kept():
    with pytest.raises(kf.FilterError, match="step 1"):
        kf.filter(MODEL.replace(F=np.full((2, 2), 1e200)), YS, outputs=("mean", "std"))


@pytest.mark.parametrize(
    ("given", "message"),
    [(("mean", "variance"), "got 'variance'"), ((), "must be names"), (True, "must be names")],
)
def test_bad_names_are_refused(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kf.filter(MODEL, YS, outputs=given)


@pytest.mark.core
def test_a_result_that_would_not_fit_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(outputs, "memory_bytes", lambda: 800_000)
    model = kf.LinearModel(F=0.9, Q=0.1, H=np.ones(4), R=1.0, m0=np.zeros(4), P0=1.0)
    ys = np.zeros((2, 4096, 1))
    message = r"`cov`, of shape \(2, 4096, 4, 4\), takes 0.00105 GB. Name only what you need"
    with pytest.raises(MemoryError, match=message):
        kf.filter(model, ys)
    with pytest.raises(MemoryError, match="`cov`"):
        kf.forecast(model, ys, steps=1)
    with pytest.raises(MemoryError, match="which the smoother holds"):
        kf.smooth(model, ys, outputs=("mean", "std"))
    with pytest.raises(MemoryError, match=r"`extras`, of shape \(7, 1000000, 2\)"):
        kf.filter(MODEL, YS, kf.ParticleFilter(10**6, keep_particles=True), key=KEY)
    assert jax.eval_shape(lambda: kf.filter(model, ys).log_likelihood).shape == (2,)
    assert kf.filter(model, ys, outputs=("mean", "std")).std.shape == (2, 4096, 4)


def test_a_gaussian_forecasts_interval():
    result = kf.forecast(MODEL, YS, steps=3)
    expected = stats.norm.interval(0.9, result.observation_mean, result.observation_std)
    assert_allclose(result.interval(0.9), expected)
    with pytest.raises(ValueError, match="`level` must be a number between 0 and 1"):
        result.interval(95)
    with pytest.raises(ValueError, match="reports no spread"):
        kf.Forecast(result.mean, None, 0, -1, result.observation_mean, None).interval()
