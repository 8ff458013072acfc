import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxkf as kf
from jaxkf.plot import drawing

MODEL = kf.LinearModel(F=1.0, H=2.0, d=1.0, Q=0.5, R=1.0, m0=0.0, P0=1.0)
DAYS = pd.date_range("2024-01-01", periods=30, name="day")
YS = pd.Series(np.random.default_rng(0).normal(size=30), DAYS, name=r"cost in $\bad$")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def band_of(axes):
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_importing_the_library_imports_no_heavy_one():
    code = "import sys, jaxkf; print({'matplotlib', 'pandas', 'openpyxl'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.core
def test_estimates_are_drawn_with_their_band_over_the_index():
    result, axes = kf.filter(MODEL, YS), Figure().subplots()
    assert kf.plot.estimates(result, states=np.ones(30), sigmas=3, axes=axes) is axes.figure
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), DAYS)
    mean, std = np.ravel(result.mean), np.ravel(np.asarray(result.std))
    np.testing.assert_allclose(axes.lines[0].get_ydata(), mean)
    assert band_of(axes) == pytest.approx((min(mean - 3 * std), max(mean + 3 * std)))
    assert (axes.get_xlabel(), axes.lines[1].get_label()) == ("day", "truth")


@pytest.mark.core
def test_observations_show_the_signal_and_names_stay_text():
    result = kf.filter(MODEL, YS)
    figure = kf.plot.observations(MODEL, YS, result)
    figure.canvas.draw()
    mean, std = 2 * np.ravel(result.mean) + 1, 2 * np.ravel(np.asarray(result.std))
    assert band_of(figure.axes[0]) == pytest.approx((min(mean - 2 * std), max(mean + 2 * std)))
    assert figure.axes[0].get_ylabel() == YS.name
    ahead = kf.plot.observations(MODEL, YS, kf.forecast(MODEL, YS, steps=3)).axes[0].lines[1]
    np.testing.assert_array_equal(ahead.get_xdata(), DAYS.shift(30)[:3])


def test_innovations_are_standardised():
    result = kf.filter(MODEL, YS)
    series, memory = kf.plot.innovations(result, lags=4).axes
    z = np.ravel(result.innovation) / np.sqrt(np.ravel(result.innovation_cov))
    np.testing.assert_allclose(series.lines[0].get_ydata(), z)
    assert memory.patches[0].get_height() == pytest.approx(z[1:] @ z[:-1] / (z @ z))


@pytest.mark.core
def test_gains_follow_the_riccati_equation():
    variance, expected = 1.0, []
    for _ in range(30):
        expected.append(2 * variance / (4 * variance + 1))
        variance = variance * (1 - 2 * expected[-1]) + 0.5
    (line,) = kf.plot.gains(MODEL, {"exact": kf.Kalman()}, steps=30).axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), expected)


@pytest.mark.core
def test_history_leaves_out_steps_that_broke_down():
    losses, validation = np.array([1e4, np.inf, 3, 2]), np.array([9, np.nan, np.nan, 4])
    axes = kf.plot.history(kf.Fit(MODEL, None, 2.0, losses, True, "", validation)).axes[0]
    assert [list(line.get_xdata()) for line in axes.lines] == [[0, 2, 3], [0, 3]]
    assert axes.get_yscale() == "log"


@pytest.mark.core
def test_wrong_arguments_are_named():
    result = kf.filter(MODEL, YS)
    batch = kf.Smoothed(np.zeros((2, 3, 1)), None, np.zeros(2), np.zeros(2), None)
    for call, message in (
        (lambda: kf.plot.estimates(batch), "is a batch"),
        (lambda: kf.plot.estimates(result, times=[1, 2]), r"`times` must have shape \(30,\)"),
        (lambda: kf.plot.estimates(result, axes=Figure().subplots(2)), "`axes` must hold"),
        (lambda: kf.plot.observations(MODEL, YS[:5], result), "must come from this model"),
        (lambda: kf.plot.innovations(batch), "must come from kf.filter"),
        (lambda: kf.plot.gains(MODEL), "either `ys`"),
        (lambda: kf.plot.history(result), "must come from kf.fit"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize("length", [30, 9_001])
@pytest.mark.core
def test_a_band_breaks_at_a_long_gap_and_keeps_its_height(length):
    late = np.arange(length) >= length // 2
    times, axes = np.arange(length) + 1e6 * late, Figure().subplots()
    drawing.band(axes, times, 10.0 * late, np.full(length, 0.01), 2, label="smoothed")
    heights = [np.ptp(path.vertices[:, 1]) for path in axes.collections[0].get_paths()]
    assert heights == pytest.approx([0.04, 0.04])
    assert np.isnan(axes.lines[0].get_ydata()).sum() == 1
