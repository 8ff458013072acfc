import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxkf as kf
from jaxkf.io.settings import listed

TIMES = [0.0, 0.5, 1.5, 1.5, 2.25, 4.0]
A = [1.25, -2.5, 1234.5, 0.125, np.nan, -7.0]
B = [20.5, 20.75, 19.0, 21.5, 22.25, 20.0]
HEADER = "time,höhe,b\n"
ROWS = "".join(f"{t},{a},{b}\n" for t, a, b in zip(TIMES, A, B, strict=True)).replace("nan", "")
CLEAN = HEADER + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",,", ",NaN,").replace(",", "   ")


def workbook(*sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"s{index}", index)
        for row in rows:
            sheet.append([None if value != value else value for value in row])
    book.save(content)
    return content.getvalue()


SPELLINGS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "nul": CLEAN.replace("\n", "\n\0", 2),
    "decomposed": CLEAN.replace("ö", "o\u0308"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": SPACED,
    "comment header": "# my rig\n# " + SPACED,
    "decimal commas": GERMAN,
    "spaces and decimal commas": SPACED.replace(".", ","),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()
    ),
    "thousands": GERMAN.replace("1234", "1.234"),
    "thin thousands": GERMAN.replace("1234", "1\u202f234"),
    "signs": CLEAN.replace("-2.5", "−2.5").replace("-7.0", "(7.0)"),
    "units in cells": HEADER + ROWS.replace("\n", " °C\n"),
    "missing marks": CLEAN.replace(",,", ",#N/A,"),
    "title": "Run 7, Monday\n\nrate,100\n" + CLEAN,
    "groups and units": ",sensors,\n" + HEADER + "s,m,°C\n" + ROWS,
    "declared": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing commas": HEADER + ROWS.replace("\n", ",\n"),
    "totals": CLEAN + "Total,5,6\n",
    "header again": CLEAN.replace("2.25,", HEADER + "2.25,", 1),
    "notes": CLEAN.replace("\n", ',"a, b"\n').replace('20.75,"a', '20.75,"a\nc'),
    "xlsx": workbook(
        [["About"]], [["Title"], [], ["time", "höhe", "b"], *zip(TIMES, A, B, strict=True)]
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.core("cp1252")
def test_every_spelling_gives_the_clean_result(read, name):
    found = read(SPELLINGS[name])
    assert (found.time_columns, list(found.columns)) == (["time"], ["höhe", "b"])
    np.testing.assert_array_equal([found.times.values, *found.columns.values()], [TIMES, A, B])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Температура воды", "cp1251"),
        ("温度センサー", "cp932"),
        ("Sıcaklık", "cp1254"),
        ("ความดันลม", "cp874"),
        ("上海温度", "utf-32"),
    ],
)
@pytest.mark.core
def test_other_scripts_are_recognised(read, name, encoding):
    assert name in read(CLEAN.replace("höhe", name).encode(encoding)).columns


@pytest.mark.core
def test_a_guessed_encoding_is_named_and_can_be_overruled(read):
    assert read(CLEAN).notes == read(CLEAN.encode("utf-16")).notes
    assert "read as cp1252; --encoding" in read(CLEAN.encode("cp1252")).notes[0]
    content = CLEAN.replace("höhe", "온도").encode("utf-32-be")
    assert "온도" in read(content, encoding="utf-32-be").columns


@pytest.mark.core
def test_a_serial_capture_without_a_header(read):
    rows = [f"{20 + i % 3 / 4},{24 - i % 2},{800 + 740 * i + i % 2}" for i in range(20)]
    lines = ["=~= log 2025.01.14 11:22:39 =~=", "4,31113", "20.5,24,31852", "4", *rows, '2"']
    with pytest.raises(ValueError, match="backwards at line 5 .*31852 to 800.*--backwards skip"):
        read("\n".join(lines))
    found = read("\n".join(lines), backwards="skip")
    assert (found.time_columns, list(found.columns)) == (["column3"], ["column1", "column2"])
    assert found.skipped_lines == [2, 3, 4, 25]
    assert list(found.lines) == list(range(5, 25))


@pytest.mark.core
def test_broken_lines_and_cells_are_reported_by_number(read):
    found = read('t,x\n0,1.5\n1,"2\n2,3,4\n3,oops\n\n4,inf\nwhen,1\n5,"7\n6,2\n7,5 mV\n8,1\n')
    np.testing.assert_array_equal(found.columns["x"], [1.5, 2, np.nan, np.nan, 7, 2, np.nan, 1])
    assert "Skipped 2 broken lines: lines 4, 8." in found.notes
    assert "3 unreadable cells (such as 'oops') as missing: lines 5, 7, 11." in found.notes[-1]
    assert listed([1, 2, 3, 5, 7, 8, 9], most=2) == "lines 1-3, 5 and 3 more"


@pytest.mark.core
def test_a_quoted_cell_may_span_lines_and_a_cut_one_spoils_only_its_own(read):
    note = "\n".join(f"step {k}, done" for k in range(30))
    found = read(
        f't,x,note\n0,1.5,\n1,2,"{note}"\n' + "".join(f"{k},{k % 3},\n" for k in range(2, 60))
    )
    assert (list(found.times.values), found.skipped_lines) == (list(range(60)), [])
    assert "goes on from the line before, at lines 4-32" in found.notes[0]
    found = read('"t","x"\n"0","1.5"\n"1\n"2","4"\n"3","2"\n"4","7"\n"5')
    assert (list(found.columns["x"]), found.skipped_lines) == ([1.5, 4, 2, 7], [3, 7])


def test_a_file_longer_than_a_chunk(read):
    values = np.random.default_rng(0).normal(size=60_000)
    found = read("t,x\n" + "".join(f"{i},{x!r}\n" for i, x in enumerate(values.tolist())) + "7")
    np.testing.assert_array_equal(found.columns["x"], values)
    assert found.skipped_lines == [60_002]


MOMENTS = [
    datetime.datetime(2024, 5, 11, 9, 30) + datetime.timedelta(hours=h) for h in (0, 5, 30, 77, 600)
]
SECONDS = [(moment - MOMENTS[0]).total_seconds() for moment in MOMENTS]


def timed(times, header="when;x"):
    return "\n".join([header, *(f"{time};{i * i % 7}.5" for i, time in enumerate(times))])


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.%f+02:00", "%Y-%m-%d %H:%M:%S,000"),
        *("%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%d/%m/%y %H:%M:%S", "%m/%d/%Y %I:%M %p"),
        *("%d %b %Y %H:%M", "%B %d, %Y %H:%M", "%d-%b-%Y %H:%M:%S", "%a %b %d %H:%M:%S %Y"),
        *("%a, %d %b %Y %H:%M:%S GMT", "%Y-%m-%d %H:%M:%S UTC", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S"),
    ],
)
def test_dates_in_the_usual_spellings(read, pattern):
    times = read(timed(moment.strftime(pattern) for moment in MOMENTS)).times
    assert (times.kind, list(times.values)) == ("date", SECONDS)


@pytest.mark.core
def test_times_in_several_columns_in_a_workbook_and_as_unix_stamps(read):
    files = [
        timed((f"{m:%d.%m.%Y;%H:%M}" for m in MOMENTS), "Datum;Uhrzeit;x"),
        timed((f"{m:%Y;%m;%d;%H;%M}" for m in MOMENTS), "Year;Month;Day;Hour;Minute;x"),
        timed(MOMENTS).replace(";", " "),
        workbook([["when", "x"], *zip(MOMENTS, B, strict=False)]),
        *(timed(int(1.7e9 + s) * 10**digits for s in SECONDS) for digits in (0, 3, 6, 9)),
    ]
    for content in files:
        found = read(content)
        assert (list(found.times.values), list(found.columns)) == (SECONDS, ["x"])


@pytest.mark.core
def test_zones_and_midnight(read):
    autumn = ["2024-10-27T02:30+02:00", "2024-10-27T02:10+01:00", "2024-10-27T03:10+01:00"]
    assert list(read(timed(autumn)).times.values) == [0, 2400, 6000]
    browser = [f"Sun Oct 27 2024 02:{at} GMT+0{ahead}00" for at, ahead in ((30, 2), (10, 1))]
    assert list(read(timed(browser), columns="x").times.values) == [0, 2400]
    commas = [f"5 Nov 2023 09:07:0{seconds}" for seconds in ("3,25", "3,5", "4")]
    assert list(read(timed(commas)).times.values) == [0, 0.25, 0.75]
    night = read(timed(["23:59:58.5", "23:59:59", "00:00:01"])).times.values
    assert list(np.diff(night)) == [0.5, 2]


@pytest.mark.core
def test_parts_of_the_calendar_are_told_apart_by_name(read):
    def dates(header, rows, **settings):
        return list(read(timed(rows, f"{header};x"), **settings).times.dates.astype("M8[h]"))

    quarters = list(np.array(["2019-07", "2019-10", "2020-01"], "M8[h]"))
    assert dates("year;quarter", ["2019;3", "2019;4", "2020;1"]) == quarters
    assert dates("Year;Month", ["2019;Jul", "2019;October", "2020;JAN"]) == quarters
    assert dates("year;month", ["2019.0;7.0", "2019.0;10.0", "2020.0;1.0"]) == quarters
    assert dates("month", [201907, 201910, 202001]) == quarters
    days = ["2019;182", "2019;274", "2020;1"]
    assert dates("year;doy", days, time="year,doy", time_format="%Y %j") == quarters
    with pytest.raises(ValueError, match="'week' does not look like the month.*--time-format"):
        dates("year;week", ["2019;1", "2019;2", "2019;3"], time="year,week")

    night = list(np.array(["2023-12-31T23", "2024-01-01T00", "2024-01-01T01"], "M8[h]"))
    assert dates("date;hour", ["2023-12-31;23", "2024-01-01;0", "2024-01-01;1"]) == night
    assert dates("date;hour", ["2023-12-31;23", "2023-12-31;24", "2024-01-01;1"]) == night
    assert dates("date;time", ["31.12.2023;23:00", "31.12.2023;24:00", "1.1.2024;01:00"]) == night


@pytest.mark.parametrize("zone", ["Europe/Dublin", "Europe/Berlin", "America/Chicago"])
@pytest.mark.core
def test_named_zones_across_summer_time(read, zone):
    moments = pd.date_range("2024-03-01", periods=8, freq="137h", tz="UTC")
    for pattern, given in (("%F %T %Z", 0), ("%a %b %d %T %Z %Y", 0), ("%d.%m.%Y %H:%M %Z", 1)):
        content = timed(moments.tz_convert(zone).strftime(pattern))
        times = read(content, time_format=pattern if given else None).times
        np.testing.assert_array_equal(times.dates, moments.tz_localize(None))


@pytest.mark.core
def test_an_unclear_zone_matters_only_where_it_changes(read):
    hours = [f"2024-03-01 0{hour}:00 IST" for hour in range(3)]
    assert list(read(timed(hours)).times.values) == [0, 3600, 7200]
    with pytest.raises(ValueError, match="line 5: .*from 'IST' to 'CET', by an unknown offset"):
        read(timed([*hours, "2024-03-01 09:00 CET"]))


@pytest.mark.core
def test_many_unreadable_dates_are_not_skipped_as_broken_lines(read):
    dates = [f"2024-01-{day:02}" for day in range(1, 21)] + [
        f"{day} Feb 2024" for day in range(1, 6)
    ]
    with pytest.raises(ValueError, match="line 22: cannot read '1 Feb 2024'"):
        read(timed(dates), time_format="%Y-%m-%d")


@pytest.mark.core
def test_the_times_to_come(read):
    for times, ahead in (
        (["2024-01-31", "2024-02-29", "2024-03-31"], ["2024-04-30", "2024-05-31"]),
        (["Oct-23", "Nov-23", "Dec-23"], ["2024-01-01", "2024-02-01"]),
        (["2023-10-15", "2023-11-15", "2024-01-15", "2024-02-15"], ["2024-03-15", "2024-04-15"]),
        (["2022-12-31", "2023-03-31", "2023-06-30", "2023-12-31"], ["2024-03-31", "2024-06-30"]),
        (pd.bdate_range("2024-01-01", "2024-01-19").delete(4).date, ["2024-01-22", "2024-01-23"]),
        ([0.1, 0.2, 0.3], ["0.4", "0.5"]),
        (["8:59:40", "8:59:45", "8:59:50"], ["08:59:55", "09:00:00"]),
        ([1700000000000, 1700000000250, 1700000000500], ["1700000000750", "1700000001000"]),
    ):
        assert list(read(timed(times)).times.ahead(2).text) == ahead


@pytest.mark.core
def test_what_is_ambiguous_names_its_flag_which_settles_it(read):
    dates = timed(["01/02/2024", "01/03/2024", "01/04/2024"])
    with pytest.raises(ValueError, match="line 2: .*'01/02/2024'.*--day-first or --month-first"):
        read(dates)
    assert read(dates, day_first=True).times.values[1] == 29 * 86_400
    assert read(dates, day_first=False).times.values[1] == 86_400

    years = timed(["24/01/13", "24/01/14", "24/01/15"])
    with pytest.raises(ValueError, match="begin or end with the year.*%y/%m/%d"):
        read(years)
    assert read(years, time_format="%y/%m/%d").times.values[1] == 86_400

    groups = "t\tx\n0\t1,234\n1\t2,500\n2\t1,100\n"
    with pytest.raises(ValueError, match="line 2: .*'1,234'.*--decimal"):
        read(groups)
    assert read(groups, decimal="comma").columns["x"][0] == 1.234
    assert read(groups, decimal="point").columns["x"][0] == 1234

    pairs = "20,5\n19,75\n21,25\n20,5\n"
    with pytest.raises(ValueError, match="--delimiter comma or --decimal comma"):
        read(pairs)
    assert list(read(pairs, decimal="comma").columns["column1"]) == [20.5, 19.75, 21.25, 20.5]
    assert list(read("level\n" + pairs).columns["level"]) == [20.5, 19.75, 21.25, 20.5]
    assert list(read(pairs, delimiter="comma").columns["column2"]) == [5, 75, 25, 5]


@pytest.mark.parametrize(
    ("cure", "times", "lines"),
    [
        ("sort", [1, 2, 3, 4, 5, 90], [2, 3, 5, 6, 7, 4]),
        ("skip", [1, 2, 3, 4, 5], [2, 3, 5, 6, 7]),
        ("continue", [1, 2, 90, 91, 92, 93], [2, 3, 4, 5, 6, 7]),
    ],
)
@pytest.mark.core
def test_the_cures_for_time_that_runs_backwards(read, cure, times, lines):
    found = read(timed([1, 2, 90, 3, 4, 5], "time;x"), backwards=cure)
    assert (list(found.times.values), list(found.lines)) == (times, lines)


@pytest.mark.core
def test_the_choice_of_columns(read):
    table = pd.DataFrame({"T": B, "on": 1, "x (m)": A, "Time (s)": TIMES, "site": "north"})
    found = read(table.to_csv())
    assert (found.time_columns, list(found.columns)) == (["Time (s)"], ["T", "x (m)"])
    assert "'column1' (a counter), 'on' (constant), 'site' (text)" in found.notes[0]
    assert list(read(table.to_csv(), columns="X, 2", time="none").columns) == ["x (m)", "T"]
    assert read(table[["T", "x (m)"]].to_csv(index=False)).times.kind == "row"
    assert np.isnan(read(table[["x (m)"]].to_csv(index=False)).columns["x (m)"][4])


@pytest.mark.parametrize("name", ["T", "T (°C)", "T_room", "s (m)", "s/m"])
@pytest.mark.core
def test_a_temperature_or_a_distance_is_not_taken_for_the_time(read, name):
    for values in (np.arange(6) ** 2 + 0.5, 90 / np.arange(1, 7)):
        found = read(pd.DataFrame({name: values, "t (s)": TIMES, "b": B}).to_csv(index=False))
        assert (found.time_columns, list(found.columns)) == (["t (s)"], [name, "b"])


@pytest.mark.core
def test_a_column_with_few_values_is_left_out_and_named(read):
    found = read(pd.DataFrame({"t": TIMES, "b": B, "volts": [3.9, 3.7, *[None] * 4]}).to_csv())
    assert list(found.columns) == ["b"] and "'volts' (too few values)" in found.notes[0]


@pytest.mark.core
def test_a_row_logged_twice_counts_once(read):
    found = read("t,x,y\n0,1,5\n1,3,2\n1,3,4\n2,2,1\n")
    np.testing.assert_array_equal([*found.columns.values()], [[1, 3, np.nan, 2], [5, 2, 4, 1]])
    assert list(kf.read(io.StringIO("t,x\n0,1\n1,3\n1,3\n2,2\n")).x) == [1, 3, 3, 2]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("", {}, "it is empty"),
        (HEADER, {}, "no rows of numbers"),
        (bytes(range(256)) * 4, {}, "binary data"),
        (b"\xd0\xcf\x11\xe0", {}, "old .xls"),
        (workbook([[1]])[:300], {}, "no readable .xlsx"),
        (workbook([[1]]), {"sheet": "x"}, "no sheet 'x', only s0"),
        ('[{"a": 1}]', {}, "JSON"),
        (CLEAN, {"columns": "c"}, "no column 'c'; it has 1: 'time', 2: 'höhe'"),
        (CLEAN, {"encoding": "ascii"}, "not in ascii"),
        (CLEAN, {"columns": "time", "time": "time"}, "cannot be both"),
        (CLEAN, {"inputs": "höhe"}, "none at line 6"),
        (timed(["3 Okt 24", "4 Okt 24", "5 Okt 24"], "Datum;x"), {}, "cannot read '3 Okt 24'"),
        (timed([3, 2, 1], "time;x"), {}, "newest row comes first. Give --backwards sort"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
@pytest.mark.core
def test_a_file_that_cannot_be_used_says_why(read, content, settings, message):
    with pytest.raises(ValueError, match=message):
        read(content, **settings)


def test_mangled_files_give_a_result_or_a_message(read):
    rng, outcomes = np.random.default_rng(0), set()
    dated = timed(f"{moment:%d/%m/%Y %H:%M}" for moment in MOMENTS)
    for trial in range(400):
        content = bytearray((CLEAN, GERMAN, SPACED, dated)[trial % 4].encode())
        for _ in range(rng.integers(1, 8)):
            place = rng.integers(len(content) + 1)
            content[place : place + rng.integers(9)] = [rng.choice(list(b'\n\n,; ".-:/9e\xff'))]
        try:
            found = read(bytes(content))
            assert (np.diff(found.times.values) >= 0).all()
            outcomes.add("read")
        except ValueError as error:
            assert any(part in str(error) for part in ("--", "it has no", "holds no")), content
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
