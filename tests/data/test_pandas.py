import jax
import numpy as np
import pandas as pd
import pytest

import jaxkf as kf
from jaxkf.data.labels import continued

MODEL = kf.problems.level(level_noise=1e-6, R=1.0)
MONTHS = pd.date_range("2024-01-01", periods=5, freq="MS", name="month")
SERIES = pd.Series([1, 2, None, 4, 3], MONTHS, "Int64", "flow")


def test_labels_come_back_and_the_numbers_are_those_of_arrays():
    seconds = (MONTHS - MONTHS[0]).total_seconds().to_numpy()
    plain = kf.filter(MODEL, np.array([1, 2, np.nan, 4, 3]), times=seconds)
    expected = pd.DataFrame({"level": plain.mean[:, 0], "level_std": plain.std[:, 0]}, MONTHS)
    for ys in (SERIES, SERIES.to_frame()):
        pd.testing.assert_frame_equal(kf.filter(MODEL, ys, times=MONTHS).to_frame(), expected)
    pd.testing.assert_frame_equal(plain.to_frame(index=MONTHS), expected)
    assert list(plain.to_frame(["x"])) == ["x", "x_std"]
    with pytest.raises(ValueError, match="must hold 1 names"):
        plain.to_frame(["x", "y"])


def test_labels_survive_jit_and_are_never_stale():
    identity = jax.jit(lambda result: result)
    for index in (MONTHS, MONTHS.shift(1), MONTHS):
        result = kf.filter(MODEL, SERIES.set_axis(index), times=index)
        assert identity(result).to_frame().index.equals(index)


@pytest.mark.parametrize(
    ("index", "future"),
    [
        (MONTHS.tz_localize("CET"), MONTHS.shift(5)[:2].tz_localize("CET")),
        (
            pd.period_range("2020Q1", periods=5, freq="Q"),
            pd.PeriodIndex(["2021Q2", "2021Q3"], freq="Q"),
        ),
        (pd.Index([1990, 1992, 1994, 1996, 1998]), [2000, 2002]),
        (pd.Index(list("abcde")), [5, 6]),
    ],
)
def test_a_forecast_continues_the_index(index, future):
    table = kf.forecast(MODEL, SERIES.set_axis(index), steps=2).to_frame()
    assert list(table.index) == list(future)
    assert list(table) == ["flow", "flow_std", "level", "level_std"]
    np.testing.assert_allclose(table.flow_std**2, table.level_std**2 + 1)


def test_a_forecast_continues_even_dates_as_its_times():
    table = kf.forecast(MODEL, SERIES, steps=2, times=MONTHS).to_frame()
    assert np.diff(table.level_std**2) == pytest.approx(1e-6 * 30 * 86_400)  # June


@pytest.mark.core
def test_a_batch_has_an_outer_level():
    mean = np.arange(12.0).reshape(2, 3, 2)
    table = kf.Smoothed(mean, None, np.zeros(2), np.zeros(2), None).to_frame()
    assert table.index.names == ["run", "step"]
    assert table.loc[(1, 2)].to_dict() == {"x0": 10, "x1": 11}


def test_uneven_dates_are_not_ignored_in_silence():
    uneven = SERIES.set_axis(MONTHS.delete(1).append(MONTHS.shift(5)[:1]))
    with pytest.warns(UserWarning, match="pass times=ys.index"):
        kf.forecast(MODEL, uneven, steps=2)


@pytest.mark.parametrize(
    ("spacing", "unit"),
    [
        ("7D", "D"),
        ("MS", "D"),
        ("B", "D"),
        ("3MS", "M"),
        ("MS", "M"),
        ("15min", "min"),
        ("2D", "2D"),
    ],
)
@pytest.mark.core
def test_periods_are_continued_by_their_spacing(spacing, unit):
    periods = pd.date_range("2024-01-03", periods=8, freq=spacing, name="when").to_period(unit)
    pd.testing.assert_index_equal(continued(periods[:5], 3), periods[5:])


def test_periods_with_a_row_missing_stay_on_their_grid():
    weeks = pd.date_range("2024-01-03", periods=9, freq="7D").to_period("D")
    ys = pd.Series(1.0, weeks[[0, 1, 3, 4, 5]])
    with pytest.warns(UserWarning, match="uneven"):
        pd.testing.assert_index_equal(kf.forecast(MODEL, ys, steps=3).to_frame().index, weeks[6:])
    assert list(continued(weeks[:1], 1)) == [weeks[0] + 1]


def test_absent_rows_are_not_closed_up_in_silence_where_rows_are_steps():
    model = kf.problems.arima((1, 0, 0), ar=[0.5], variance=1.0)
    with pytest.warns(UserWarning, match="asfreq"):
        kf.filter(model, SERIES.dropna())
    with pytest.warns(UserWarning, match="pass times=ys.index"):
        kf.fit(MODEL.replace(R=kf.learn.positive(1.0)), SERIES.dropna(), statistics=False)


@pytest.mark.core
def test_inputs_under_other_labels_are_not_paired_in_silence():
    model = kf.LinearModel(F=1.0, H=1.0, D=1.0, Q=1.0, R=1.0, m0=0.0, P0=1.0)
    inputs = pd.Series(np.arange(5.0), MONTHS)
    expected = kf.filter(model, SERIES, inputs=inputs).mean
    unlabelled = kf.filter(model, SERIES, inputs=inputs.reset_index(drop=True))
    np.testing.assert_array_equal(unlabelled.mean, expected)
    for other in (inputs[::-1], inputs.shift(2, "MS")):
        with pytest.warns(UserWarning, match="paired by position"):
            kf.filter(model, SERIES, inputs=other)
    with pytest.raises(ValueError, match="the 5 past and the 2 future"):
        kf.forecast(model, SERIES, steps=2, inputs=inputs[:2])
