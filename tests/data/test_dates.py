"""Dates and durations are times, in whatever holds them, and never data."""

import datetime
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf

pytestmark = pytest.mark.usefixtures("defaults")

DAYS = pd.to_datetime(["2024-03-30", "2024-03-31", "2024-04-02", "2024-04-03"])
SECONDS, YS = 86_400.0 * np.array([0, 1, 3, 4]), np.array([1.0, 2.0, 1.5, 3.0])
WALK = kf.LinearModel(
    F=1.0, H=1.0, Q=lambda step: step.dt / 1e5, d=lambda step: step.t / 1e6, R=1.0, m0=0.0, P0=1.0
)
FORMS = {
    "index": DAYS,
    "zone": DAYS.tz_localize("UTC").tz_convert("Europe/Berlin"),
    "timestamps": list(DAYS),
    "dates": list(DAYS.date),
    "numpy": list(DAYS.values),
    "periods": DAYS.to_period("D"),
    "arrow": DAYS.astype("timestamp[us][pyarrow]"),
    "arrow zone": DAYS.tz_localize("UTC").astype("timestamp[ns, tz=UTC][pyarrow]"),
    "arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "arrow durations": (DAYS - DAYS[0]).astype("duration[s][pyarrow]"),
    "durations": list(DAYS - DAYS[0]),
    "timedeltas": [datetime.timedelta(seconds=s) for s in SECONDS],
    "numpy durations": list((DAYS - DAYS[0]).values.astype("m8[ns]")),
}


@pytest.mark.core
@pytest.mark.parametrize("times", FORMS.values(), ids=FORMS)
def test_every_form_of_time_gives_the_result_for_seconds(times):
    expected = kf.filter(WALK, YS, times=SECONDS).mean
    assert_allclose(kf.filter(WALK, YS, times=times).mean, expected, 1e-6)
    assert_allclose(kf.filter(WALK, YS, times=pd.Series(times)).mean, expected, 1e-6)
    tracker = kf.Tracker(WALK, lag=2)
    for k in (0, 1, 3, 2):
        tracker = tracker.step(YS[k], t=times[k])
    assert_allclose(tracker.mean, expected[-1], 1e-6)
    assert_allclose(tracker.times, SECONDS[1:])
    assert_allclose(tracker.predict(times[3]).mean, expected[-1], 1e-6)


def test_a_tracker_keeps_its_first_date_and_refuses_another_kind(tmp_path):
    tracker = kf.Tracker(kf.problems.level(level_noise=1e-5, R=1.0))
    with pytest.raises(TypeError, match="same kind as at the first step"):
        tracker.step(1.0, t=0.0).step(1.0, t=1.0).step(1.0, t=np.timedelta64(5, "ns"))
    tracker, other = tracker.step(1.0, t=DAYS[0]), tracker.step(1.0, t=DAYS[1])
    kf.save(tmp_path / "tracker.npz", tracker)
    loaded = kf.load(tmp_path / "tracker.npz", like=other)
    for kept in (loaded, pickle.loads(pickle.dumps(tracker))):
        assert kept.step(2.0, t=DAYS[2]).times == [SECONDS[2]]
    with pytest.raises(TypeError, match="same kind as at the first step"):
        tracker.step(1.0, t=DAYS[1] - DAYS[0])


@pytest.mark.parametrize("form", ["arrow", "arrow zone", "arrow dates", "arrow durations"])
def test_an_arrow_index_is_continued_and_judged(form):
    model, index = kf.problems.level(level_noise=1e-5, R=1.0), FORMS[form]
    with pytest.warns(UserWarning, match="uneven"):
        kf.filter(model, pd.Series(YS, index))
    even = index[[0, 1]].append(index[[1]] + datetime.timedelta(days=1)).astype(index.dtype)
    ahead = kf.forecast(model, pd.Series(YS[:3], even), times=even, steps=2)
    expected = kf.forecast(model, YS[:3], times=86_400.0 * np.arange(5), steps=2)
    assert_allclose(ahead.cov, expected.cov, 1e-6)
    assert ahead.to_frame().index[1] - ahead.to_frame().index[0] == pd.Timedelta(days=1)


@pytest.mark.core
@pytest.mark.parametrize("form", [name for name in FORMS if name != "periods"])
def test_dates_among_the_data_are_refused(form):
    table = pd.DataFrame({"when": FORMS[form], "level": YS})
    with pytest.raises(TypeError, match="`ys` must hold real numbers, but its column 'when' has"):
        kf.filter(WALK, table)
    for inputs in (table, table.to_numpy(), table["when"], {"u": FORMS[form]}):
        with pytest.raises(TypeError, match="`inputs.*dates or durations"):
            kf.filter(WALK, YS, inputs=inputs)
    with pytest.raises(TypeError, match="`y` .*dates or durations"):
        kf.Tracker(WALK).step(table.iloc[0])


@pytest.mark.core
def test_a_fitted_model_knows_its_spacing(tmp_path):
    flows = pd.Series(kf.problems.nile()[1], pd.date_range("2020-01-01", periods=100))
    fitted = kf.fit(kf.problems.level(), flows, times=flows.index)
    kf.save(tmp_path / "fit.npz", fitted)
    expected = kf.forecast(fitted.model, flows, times=flows.index, steps=3)
    assert fitted.model.dt == 86_400
    for model in (fitted.model, fitted.model.replace(), kf.load(tmp_path / "fit.npz").model):
        ahead = kf.forecast(model, flows, steps=3)
        assert_allclose(ahead.observation_mean, 798.37, 1e-4)
        assert_allclose(ahead.observation_cov, expected.observation_cov, 1e-6)
    assert kf.fit(fitted.model, flows, times=3600.0 * np.arange(100)).model.dt == 3600
    assert kf.fit(kf.problems.level(dt="1h"), flows, times=flows.index).model.dt == 3600


def test_the_first_step_and_the_time_stay_those_of_the_fit():
    model = WALK.replace(
        R=kf.learn.positive(1.0), Q=lambda step: step.dt, d=lambda step: step.t, predict_first=True
    )
    times = np.array([1871 + 0.25 * np.arange(40), 1871 + 2.0 * np.arange(40)])
    ys = (times + 3 * np.random.default_rng(0).normal(size=(2, 40)))[..., None]
    for fitted, y, t in zip(kf.fit(model, ys, times=times, separate=True), ys, times, strict=True):
        for given in (t, None):
            found = kf.filter(fitted.model, y, times=given).log_likelihood
            assert_allclose(found, fitted.log_likelihood, 1e-6)
    tuned = kf.tune(model, steps=40, times=times[1], key=jax.random.key(0))
    assert tuned.model.dt == 2
