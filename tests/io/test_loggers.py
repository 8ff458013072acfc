"""The headers and times that instruments write."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxkf as kf

A, B = np.random.default_rng(0).normal([[5], [20]], 1, (2, 30)).round(3)
K = np.arange(30)


def rows(pattern, *columns):
    return "".join(pattern.format(*cells) + "\n" for cells in zip(*columns, strict=True))


TIMED = rows("{},{},{}", K / 4, A, B)
SPACED = TIMED.replace(",", "  ")
SETTINGS = (
    "Rig\t\nChannels\t2\t\t\nSamples\t30\t30\t\nUnit\tV\tV\t\nDelta_X\t0.25\t0.25\t\n***\t\t\t\n"
)
BLOCK = SETTINGS + "X\ta\tb\tComment\n"
NOTES = [f"Setting {k},{k * k + 1}" if k < 9 else "," for k in K]
HEADERS = {
    "settings that look like data": (BLOCK + rows("\t{}\t{}", A, B), "a b"),
    "and again": (
        BLOCK + rows("\t{}\t{}", A[:20], B[:20]) + BLOCK + rows("\t{}\t{}", A[20:], B[20:]),
        "a b",
    ),
    "a rate": ("Sample rate (Hz): 4\na,b\n" + rows("{},{}", A, B), "a b"),
    "an interval": ("# interval = 250 ms\na;b\n" + rows("{};{}", A, B), "a b"),
    "numbers above the header": ("30,2,1\ntime,a,b\n" + TIMED, "a b"),
    "numbers in comments": ("# 1 2 3\n% 4 5 6\nt a b\n#7 8 9\n" + SPACED, "a b"),
    "a long comment": ("# from 1, 2; 3\n" * 300 + "t a b\n" + SPACED, "a b"),
    "a sentence": ("# Please cite us\n" + SPACED, "column2 column3"),
    "a distant comment": ("# North Pier Station\n# v2\n" + SPACED, "column2 column3"),
    "a setting": ("# owner: Ann, Bob, Cy\n" + TIMED, "column2 column3"),
    "names in a comment": ("# made by us\n# t a b\n# ----\n" + SPACED, "a b"),
    "spaced names over tabs": ("# Time [s]  a  b\n" + TIMED.replace(",", "\t"), "a b"),
    "units in a comment": ("#t a b\n#s ft knots\n" + SPACED, "a b"),
    "a short header": ("time,a\n" + TIMED, "a column3"),
    "a short spaced header": ("time a\n" + SPACED, "a column3"),
    "groups": (",left,right\ntime,x,x\ns,m,m\n" + TIMED, "left_x right_x"),
    "side notes": (rows("{},,{},{},{},", NOTES, K / 4, A, B), "column5 column6"),
}


@pytest.mark.parametrize("case", HEADERS)
def test_what_stands_above_or_beside_the_data_is_no_data(read, case):
    content, names = HEADERS[case]
    found = read(content)
    assert list(found.columns) == names.split()
    np.testing.assert_array_equal([found.times.values, *found.columns.values()], [K / 4, A, B])


@pytest.mark.core
def test_rows_of_names_are_joined_and_row_numbers_have_no_name(read):
    found = read("time,acc,,gyro,\n,x,y,x,y\n" + rows("{},{},{},{},{}", K, A, B, B, A))
    assert list(found.columns) == ["acc_x", "acc_y", "gyro_x", "gyro_y"]
    top = "by,net,net,net,net\npart,paw,paw,ear,ear\ncoords,x,y,x,y\n"
    found = read(top + rows("{},{},{},{},{}", K, A, B, B, A), columns="ear x,paw_y,2")
    assert list(found.columns) == ["ear_x", "paw_y", "paw_x"]
    found = read('"a" "b"\n' + rows('"{}" {} {}', K + 1, A, B))
    np.testing.assert_array_equal([found.columns["a"], found.columns["b"]], [A, B])


@pytest.mark.core
def test_skip_keeps_the_lines_numbers(read):
    found = read('{"rig": 1}\n1,2,3\n4,5,6\n' + TIMED, skip=3)
    assert (found.lines[0], list(found.columns["column2"])) == (4, list(A))
    with pytest.raises(ValueError, match="--skip 99 leaves no line"):
        read(TIMED, skip=99)
    assert read(HEADERS["a rate"][0], time="none").times.kind == "row"


MOMENTS = pd.Timestamp("2031-12-31 23:59:20") + pd.to_timedelta(2.5 * K + 3600 * (K > 24), "s")
SLOW = pd.date_range("2031-12-31 21:00", periods=30, freq="10min")


@pytest.mark.parametrize(
    ("names", "pattern", "moments"),
    [
        ("", "%Y%m%d_%H%M%S.%f", MOMENTS),
        ("file", "%Y-%m-%d_%H-%M-%S", SLOW),
        ("file", "%Y%m%d-%H%M", SLOW),
        ("time", "%Y/%m/%d/%H:%M:%S.%f", MOMENTS),
        ("when", "%Y:%m:%d %H:%M:%S", SLOW),
        ("#YY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M", SLOW),
        ("yr,mo,dy,hr,mn", "%y,%m,%d,%H,%M", SLOW),
        ("Year,Month,Day,Hour,Min,Sec", "%Y,%m,%d,%H,%M,%S.%f", MOMENTS),
        ("", "%Y,%m,%d,%H,%M", SLOW),
        ("year,doy,hour,minute", "%Y,%j,%H,%M", SLOW),
        ("year,doy,time", "%Y,%j,%H%M", SLOW),
        ("date,time", "%Y%m%d,%H%M%S.%f", MOMENTS),
        ("date,time", "%Y%m%d,%H:%M", SLOW),
        ("date,time", "%Y-%m-%d,%H.%M.%S", SLOW),
        ("date,hhmm", "%Y-%m-%d,%H%M", SLOW),
        (
            "date,micros",
            "%Y-%m-%d %H:%M:%S,%f",
            pd.date_range("2031-01-01", periods=30, freq="250ms"),
        ),
        ("date", "%Y%m%d%H", pd.date_range("2031-01-01", periods=30, freq="h")),
    ],
)
@pytest.mark.core("year,doy,hour,minute-%Y,%j,%H,%M-moments9", "-%Y%m%d_%H%M%S.%f-moments0")
def test_stamps_and_dates_in_parts(read, names, pattern, moments):
    content = (names and f"{names},a\n") + rows("{},{}", moments.strftime(pattern), A)
    for text in (content, "".join(content.splitlines(True)[:: 1 if names else -1])):
        found = read(text)
        np.testing.assert_array_equal(found.times.dates, moments)
        np.testing.assert_array_equal([*found.columns.values()], [A])


@pytest.mark.core
def test_a_time_of_day_in_parts(read):
    found = read("hour,min,sec,a\n" + rows("{},{}", MOMENTS.strftime("%H,%M,%S.%f"), A))
    np.testing.assert_array_equal(
        np.diff(found.times.values), np.diff(MOMENTS) / np.timedelta64(1, "s")
    )


@pytest.mark.core
def test_a_decimal_year_beside_the_date_is_no_measurement(read):
    found = read(rows("{} {} {:.3f} {}", 2020 + K // 12, K % 12 + 1, 2020.04 + K / 12, A))
    assert (found.times.text[13], list(found.columns)) == ("2021-02-01", ["column4"])


@pytest.mark.parametrize("start", [0, 500, 1_700_000_000])
@pytest.mark.parametrize(
    ("names", "size"),
    [("stamp.secs,stamp.nsecs", 1e9), ("sec,nanosec", 1e9), ("tv_sec,tv_usec", 1e6)],
)
@pytest.mark.parametrize("gap", [0.025, 0.25, 1.25])
def test_seconds_and_their_fraction_are_one_time(read, start, names, size, gap):
    found = read(
        f"{names},a\n" + rows("{:.0f},{:.0f},{}", start + K * gap // 1, K * gap % 1 * size, A)
    )
    np.testing.assert_allclose(found.times.values - found.times.values[0], K * gap, atol=1e-6)
    assert list(found.columns) == ["a"] and float(found.times.text[1]) == pytest.approx(
        start + gap, abs=1e-6
    )


@pytest.mark.parametrize("start", ["09:00:40", "14:59:45", "23:59:50", "00:00:50", "09:00:05"])
@pytest.mark.core
def test_the_digits_of_a_clock(read, start):
    clock = pd.date_range(f"2031-01-01 {start}", periods=30, freq="s").strftime("%H%M%S.00")
    times = read(rows("$GPS,{},A,{}", clock, A)).times
    assert (times.kind, list(np.diff(times.values))) == ("clock", [1] * 29)


@pytest.mark.parametrize(
    "times", [10_000 + K, 100 * K, 10_000 + 100 * K, 1930 + K, 10_000 + K + 85 * (K > 14), 50 * K]
)
@pytest.mark.core
def test_a_count_is_not_taken_for_a_clock(read, times):
    found = read("time,a\n" + rows("{},{}", times, A)).times
    assert (found.kind, list(found.values)) == ("number", list(times))


@pytest.mark.core
def test_a_count_since_boot_is_no_unix_stamp(read):
    jitter = np.random.default_rng(0).integers(60, size=30)
    for name, start, gap in (
        *(("timestamp", 9e8, gap) for gap in (1e3, 4e3, 1e4, 2e4, 1e5, 1e6)),
        ("timestamp", 2e12, 1e7),
        ("time_boot_ms", 9e8, 100),
        ("TimeUS", 9e8, 500),
    ):
        found = read(f"{name},a\n" + rows("{:.0f},{}", start + gap * K + jitter, A))
        assert found.times.kind == "number" and "--time-unit" in found.notes[0], (name, gap)
    for gap in (1, 100, 900, 3600, 6 * 3600, 86_400, 7 * 86_400, 30.4 * 86_400):
        content = "timestamp,a\n" + rows("{:.0f},{}", 9e8 + gap * (K + jitter / 6000), A)
        assert read(content).times.kind == "Unix s"


@pytest.mark.core
def test_the_unit_of_time(read):
    content = "timestamp,a\n" + rows("{},{}", 900_000_000 + 100_000 * K, A)
    times = read(content, time_unit="us").times
    np.testing.assert_allclose(times.values, 900 + K / 10)
    assert list(times.ahead(1).text) == ["903000000"]
    assert read(content, time_unit="s").times.kind == "Unix s"
    assert read("t,a,b\n" + TIMED, time_unit="h").times.values[1] == 900
    with pytest.raises(ValueError, match="--time-unit is for a column of numbers"):
        read(rows("{},{}", SLOW, A), time_unit="s")


@pytest.mark.core
def test_read_gives_a_frame_for_the_verbs(tmp_path, caplog):
    path = tmp_path / "log.csv"
    path.write_text(
        "when;id;a\n" + rows("{};{};{}", SLOW.repeat(2)[:30], K % 2, np.where(K == 7, -999, A))
    )
    frame = kf.read(path)
    expected = pd.DataFrame({"id": K % 2, "a": np.where(K == 7, np.nan, A)}, SLOW.repeat(2)[:30])
    pd.testing.assert_frame_equal(frame, expected.rename_axis("when"), check_index_type=False)
    assert "`missing='none'` keeps it" in frame.attrs["notes"][-1] and "-999" in caplog.text
    assert kf.read(str(path), missing=["none", A[0]], by="none", columns=[3]).a.iloc[7] == -999
    assert list(kf.read(io.StringIO(TIMED), delimiter=",").index) == list(K / 4)

    path.write_text("day,a\n01/02/2024,1\n01/03/2024,3\n01/04/2024,2\n")
    with pytest.raises(
        ValueError, match="log.csv: line 2: .*`day_first=True` or `day_first=False`"
    ):
        kf.read(path)
    assert kf.read(path, day_first=True).index[1] == pd.Timestamp("2024-03-01")
    for wrong in ({"backwards": "up"}, {"skip": -1}, {"time_unit": "year"}, {"decimal": ";"}):
        with pytest.raises(ValueError, match=f"`{next(iter(wrong))}` must be"):
            kf.read(path, **wrong)
