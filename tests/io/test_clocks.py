"""Several clocks in one file, summer time, and a workbook's elapsed times and formulas."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxkf as kf

K = np.arange(60)
X = np.random.default_rng(0).normal(size=60).round(3)
LATE = np.random.default_rng(1).uniform(0, 0.02, 60)


def table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


@pytest.mark.core
def test_a_sensor_s_stamp_comes_before_the_time_of_receipt(read):
    received = {"%time": (1.7e18 + 1e9 * (0.183 * K + LATE)).astype(int)}
    stamp = 500_000_000_000 + 100_000_000 * K
    for stamps in (
        {"field.header.stamp": stamp},
        {"header.stamp.secs": stamp // 10**9, "header.stamp.nsecs": stamp % 10**9},
    ):
        found = read(table(**received, **stamps, x=X))
        np.testing.assert_allclose(found.times.values, 500 + K / 10)
        assert list(found.columns) == ["x"]
    # A stamp that was never set, or that once turns back, gives way.
    for stamp in (0 * K, np.where(K == 30, 1, received["%time"] - 10**9)):
        found = read(table(**received, **{"field.header.stamp": stamp}, x=X))
        assert (found.time_columns, list(found.columns)) == (["%time"], ["x"])


@pytest.mark.parametrize("name", ["sensor_time", "device_ms", "millis", "deviceTime"])
@pytest.mark.core
def test_two_clocks_must_keep_pace_and_neither_is_a_measurement(read, name):
    uneven = np.cumsum(np.random.default_rng(0).uniform(0.1, 2, 60)).round(3)
    time = 1.7e9 + uneven + LATE
    content = table(time=time, **{name: 1000 * uneven}, sent=1.7e12 + 1000 * uneven, x=X)
    assert list(read(content).columns) == ["x"]
    replayed = table(time=time, **{name: 500 * uneven}, x=X)
    with pytest.raises(ValueError, match=f"two clocks, 'time' and '{name}'.*--time"):
        read(replayed)
    assert read(replayed, time=name).time_columns == [name]


@pytest.mark.core
def test_what_rises_is_not_thereby_a_clock(read):
    rising = np.cumsum(np.abs(X))
    names = ["lifetime_kWh", "engine_hours", "meter"]
    content = table(time=K, **dict(zip(names, [rising, rising, 1.7e9 + 9 * rising], strict=True)))
    assert list(read(content).columns) == names


@pytest.mark.core
def test_a_sound_clock_stands_in_for_dates_that_are_unclear_or_turn_back(read):
    seconds = 0.5 + 170 * K
    moments = pd.Timestamp("2023-11-05 00:30") + pd.to_timedelta(seconds, "s")
    unclear, reset = moments.strftime("%m/%d/%Y %T"), moments - pd.to_timedelta(K // 40, "D")
    for clock in (unclear, reset):
        found = read(table(**{"Test (Sec)": seconds}, Amps=X, Clock=clock))
        assert (list(found.times.values), list(found.columns)) == (list(seconds), ["Amps"])
    holed = table(Sec=np.where(K == 3, np.nan, seconds), Amps=X, Clock=unclear)
    assert read(holed).skipped_lines == [5]
    with pytest.raises(ValueError, match="--day-first"):
        read(table(Clock=unclear, pump_hours=K / 97, x=X))


@pytest.mark.parametrize("gap", ["10min", "30min", "1h"])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Paris", "2023-10-28 22:00"),
        ("Europe/Lisbon", "2021-10-30 22:00"),
        ("America/Chicago", "2023-11-04 22:00"),
        ("Australia/Adelaide", "2024-04-06 22:00"),
        ("Europe/Paris", "2023-03-25 22:00"),
    ],
)
def test_local_time_stays_even_across_a_change_of_the_clocks(read, zone, start, gap):
    labels = pd.date_range(start, periods=61, freq=gap, tz=zone).tz_localize(None)
    even = K * pd.Timedelta(gap).total_seconds()
    for order in (K, K[::-1]):
        found = read(table(time=labels[order], x=X[order]))
        np.testing.assert_array_equal([found.times.values, found.columns["x"]], [even, X])
        assert list(found.times.text) == list(labels[:60].astype(str))
        assert found.times.ahead(1).text[0] == str(labels[60])
    two = read(table(time=labels[:60].repeat(2), id=np.tile(["a", "b"], 60), x=X.repeat(2)))
    np.testing.assert_array_equal(two.times.values, even.repeat(2))
    index = kf.read(io.StringIO(table(time=labels[:60], x=X))).index
    assert list(index.tz_localize(None)) == list(labels[:60])
    assert list((index - index[0]).total_seconds()) == list(even)


def test_a_year_of_local_time_and_an_hour_that_repeats_on_another_day(read):
    moments = pd.date_range("2023-01-01", "2024-12-31", freq="h", tz="Europe/Rome").delete(99)
    content = table(time=moments.tz_localize(None), x=np.resize(X, len(moments)))
    np.testing.assert_array_equal(
        read(content).times.values, (moments - moments[0]).total_seconds()
    )
    whole = read(content, causal=True).times.values
    early = read("\n".join(content.splitlines()[:5001]), causal=True).times.values
    np.testing.assert_array_equal(whole[:5000], early)

    tuesday = pd.Timestamp("2023-10-24 01:00") + pd.to_timedelta(15 * K - 60 * (K > 7), "min")
    with pytest.raises(ValueError, match="backwards at line 10"):
        read(table(time=tuesday, x=X))


def workbook(rows, style="General", epoch=None):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = style
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize("style", ["h:mm:ss", "[h]:mm:ss", "d hh:mm", "mm:ss.0"])
@pytest.mark.parametrize("epoch", [None, openpyxl.utils.datetime.CALENDAR_MAC_1904])
def test_elapsed_time_keeps_its_first_day(read, style, epoch):
    for days in (K / 8, 1.25 * K):
        found = read(workbook([["time", "x"], *zip(days, X, strict=True)], style, epoch))
        np.testing.assert_array_equal([found.times.values, found.columns["x"]], [86_400 * days, X])


@pytest.mark.core
def test_dates_that_only_show_their_hour_stay_dates(read):
    found = read(workbook([["time", "x"], *zip(45_000 + K / 8, X, strict=True)], "h:mm"))
    assert found.times.dates[1] == np.datetime64("2023-03-15T03:00")


def test_a_formula_with_no_stored_value_stops_where_it_is_needed(read):
    rows = [["t", "x", "y"], *([k, x, x * x] for k, x in enumerate(X))]
    for column, lines in ((2, K + 1), (1, [7]), (0, K[1:] + 1)):
        changed = [list(row) for row in rows]
        for line in lines:
            changed[line][column] = "=1+1"
        with pytest.raises(ValueError, match=f"'{rows[0][column]}' has formulas .* {lines[0] + 1}"):
            read(workbook(changed))
        if column == 2:
            assert list(read(workbook(changed), columns="x").columns["x"]) == list(X)
        else:
            with pytest.raises(ValueError, match="formulas with no stored value"):
                read(workbook(changed), columns="x")
    assert len(read(workbook([*rows, ["Total", "=SUM(B:B)", None]])).lines) == 60
