"""Peaks, jumps, rotations and unlike tracks come out as they went in. Files have 100 rows."""

import io
import json
import tracemalloc

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxkf as kf
from jaxkf.cli import batches
from jaxkf.cli.ready.groups import alike

K = np.arange(100)


def noise(seed=0, size=100):
    return np.random.default_rng(seed).normal(size=size)


def printed(run, command):
    return pd.read_csv(io.StringIO(run(command).out))


PEAKS = {
    "heartbeats": lambda e: 0.02 * e + np.convolve(K % 25 == 10, [0.4, 1.2, 0.4], "same"),
    "peak days": lambda e: 200 + 10 * e + 1200 * (K == 40) + 700 * (K == 41),
    "storms": lambda e: 0.2 * (e > 1) + 38 * (K == 20) + 51 * (K == 70),
    "rain": lambda e: np.maximum(e - 0.5, 0) ** 3,
}


@pytest.mark.parametrize("case", PEAKS)
@pytest.mark.core("heartbeats")
def test_peaks_stay_and_are_named(fit, case):
    for seed in range(3):
        x = PEAKS[case](noise(seed))
        report, table = fit(x=x)
        (result,) = report["results"]
        assert table.x_smoothed.sum() == pytest.approx(x.sum())
        assert x.argmax() + 2 in result["outlier_lines"]
        assert "consistent" not in result["verdict"] and "--robust" not in report["next"]


def test_robust_is_not_called_usable_where_it_removes_the_rain(fit):
    (result,) = fit("--model level --robust", x=PEAKS["rain"](noise()))[0]["results"]
    assert [fault["is_large"] for fault in result["faults"] if fault["kind"] == "total"] == [True]


@pytest.mark.parametrize("model", ["trend", "level"])
def test_a_lasting_jump_is_followed(fit, run, model):
    for seed in range(3):
        meter = np.where(K < 80, 8000 + 2.7 * K, 2.7 * (K - 80)) + noise(seed) / 2
        report, table = fit(f"--model {model}", x=meter)
        assert np.abs(table.x_smoothed - meter).max() < 1 and table.x_std.max() < 1
        assert "jumps and stays at line 82" in report["notes"][-1]

        price = 100 + noise(seed).cumsum() / 5 - 20 * (K > 96)
        fit(f"--model {model} --save f", x=price)
        ahead = printed(run, "forecast log.csv --load f --steps 1")
        assert ahead.x_forecast[0] == pytest.approx(price[-1], abs=0.1 if model == "level" else 2)


@pytest.mark.parametrize("flags", ["", "--robust"])
@pytest.mark.core
def test_a_filtered_row_depends_on_no_later_one(fit, run, flags):
    x = 50 + noise()
    fit("--model level --save f", x=x, heading=(20 * K + noise()) % 360)
    x[[0, 30]] += 300
    x[60:] -= 20
    x[45] = -9999
    heading = np.where(K == 40, 185, 5 + 4 * noise()) % 360
    whole = pd.DataFrame({"time": K - (K == 5) - (K == 70), "x": x, "heading": heading})
    whole.iloc[5] = whole.iloc[4]
    tables = []
    for length in (100, 62, 61, 46, 41, 31, 12, 7, 2):
        whole[:length].to_csv("new.csv", index=False)
        tables.append(printed(run, f"filter new.csv --load f {flags}"))
        pd.testing.assert_frame_equal(tables[-1], tables[0][:length], rtol=1e-12)
    assert not flags or abs(tables[0].x_filtered[25] - 50) < 1


@pytest.mark.core
def test_a_quaternion_keeps_its_length_and_its_turn(fit):
    yaw = 0.16 * K
    q = np.stack([0 * K, 0 * K, np.sin(yaw / 2), np.cos(yaw / 2)]) * np.sign(np.cos(yaw / 2))
    q[2:] += 0.002 * noise(size=(2, 100))
    _, table = fit(**{f"q{axis}": row for axis, row in zip("xyzw", q, strict=True)})
    np.testing.assert_allclose(np.hypot(table.qz_smoothed, table.qw_smoothed), 1)
    found = np.unwrap(2 * np.arctan2(table.qz_smoothed, table.qw_smoothed))
    np.testing.assert_allclose(found, yaw, atol=0.015)
    np.testing.assert_allclose(kf.read("log.csv").qz, q[2])


def test_unlike_tracks_get_what_each_would_get_alone(fit, run, tmp_path):
    small, large = 1 + noise(0) / 5 + noise(1).cumsum() / 20, 11 + 2 * noise(2) + noise(3).cumsum()
    alone = [fit("--model level", x=x)[1] for x in (small, large)]
    both = dict(time=K.repeat(2), unit=["m3", "kWh"] * 100, x=np.ravel([small, large], "F"))
    report, table = fit("--model level --save f --plot p.png", **both)
    assert [result["tracks"] for result in report["results"]] == [["m3"], ["kWh"]]
    pd.testing.assert_frame_equal(printed(run, "smooth log.csv --load f"), table)
    ahead = printed(run, "forecast log.csv --load f --steps 1")
    for i, own in enumerate(alone):
        np.testing.assert_allclose(table.iloc[i::2, 2:], own.iloc[:, 1:], rtol=1e-5)
        assert ahead.x_forecast[i] == pytest.approx(own.x_smoothed[99])
    assert list(kf.load("f")) == ["x [m3]", "x [kWh]"]
    assert "'x [m3]', 'x [kWh]': choose one" in run("export f c --column x", 1).err

    (tmp_path / "new.csv").write_text((tmp_path / "log.csv").read_text().replace("m3", "l"))
    assert "'l' is none of them" in run("filter new.csv --load f", 1).err
    assert len(fit("--model level --same-noise --save f", **both)[0]["results"]) == 1
    assert len(printed(run, "filter new.csv --load f")) == 200


@pytest.mark.core
def test_tracks_are_parted_by_their_noise_and_not_by_chance():
    for seed in range(10):
        for count, length, sizes in ((1000, 10, [1]), (1000, 10, [1, 100]), (6, 300, [1, 2, 9])):
            scales = np.resize(sizes, count)
            ys = (scales[:, None] * noise(seed, (count, length))).ravel()
            groups = alike(ys, np.split(np.arange(len(ys)), count))
            assert [set(scales[group]) for group in groups] == [{size} for size in sizes]


@pytest.mark.parametrize("flags", ["", "--truth true"])
def test_batches_of_unlike_lengths_give_the_fit_of_one(fit, monkeypatch, flags):
    track = np.maximum(K - 52, 0) // 4
    true = noise().cumsum()
    log = dict(track=track, x=true + noise(1), true=true)
    one, table = fit(f"--model level --by track --columns x {flags}", **log)
    monkeypatch.setattr(batches, "_SMALL", 0)
    two, other = fit(f"--model level --by track --columns x {flags}", **log)
    pd.testing.assert_frame_equal(other, table, rtol=1e-3, atol=1e-3)
    assert two["results"][0]["loss"] == pytest.approx(one["results"][0]["loss"], rel=1e-6)
    for name, values in one["results"][0]["parameters"].items():
        assert two["results"][0]["parameters"][name]["value"] == pytest.approx(
            values["value"], rel=1e-2
        )


def test_memory_follows_the_rows(fit, run):
    fit("--model level --save f", x=noise())
    track = np.append(np.arange(1000).repeat(10), np.full(10_000, 1000))
    log = {"time": np.arange(len(track)), "track": track, "x": noise(size=len(track))}
    pd.DataFrame(log).to_csv("long.csv", index=False)
    tracemalloc.start()
    try:
        assert json.loads(run("forecast long.csv --load f --by track --json").out)["tracks"] == 1001
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 1001 * 10_000  # one padded array


@pytest.mark.core
def test_a_name_is_drawn_in_a_font_that_has_it_or_is_explained(run, monkeypatch):
    """Of Matplotlib's own fonts, only STIX has the script g, and none has Japanese."""
    from matplotlib.font_manager import fontManager

    own = [f for f in fontManager.ttflist if f.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(fontManager, "ttflist", own)
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: (figures.append(f), save(f, *a, **k)))
    pd.DataFrame({"time": K, "気温": noise(), "ℊ": noise(1)}).to_csv("log.csv", index=False)
    said = run("fit log.csv --model level --plot p.png").err
    assert [axes.get_ylabel() for axes in figures[0].axes] == ["[1]", "ℊ"]
    assert said == "No installed font can draw '気温', which is [1] in the figure.\n"
