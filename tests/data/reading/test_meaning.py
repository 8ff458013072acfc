"""Codes, multiples, angles, rounding and the ids of tracks."""

import numpy as np
import pandas as pd
import pytest

from jaxkf.data.reading.meaning.angles import Circle, wraps_around
from jaxkf.data.reading.meaning.outliers import wildness
from jaxkf.data.reading.meaning.values import codes_in, rounding_step

K = np.arange(60)


def table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def ordinary(seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=60)
    return {
        "noise": noise.round(1),
        "walk": noise.cumsum().round(),
        "counts": rng.poisson(3, 60),
        "skewed": np.exp(1.5 * noise).round(),
        "rain": np.maximum(8 * noise - 5, 0).round(1),
        "saturated": np.minimum(90 + 8 * noise, 99).round(),
        "on and off": np.where(K % 30 < 15, 0, 1500 + 30 * noise).round(),
        "switch": 255 * (noise > 0),
        "step": np.where(K < 30, 0.5, 5.5) + 0.05 * noise,
    }


def test_codes_are_found():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        level, wide = 50 + rng.normal(size=60), rng.uniform(0, 360, 60).round()
        for values, codes, rows in (
            (level, [-999], [7]),
            (level, [-9999, 99.99], [0, 1, 20, 59]),
            (level, [0], [3, 17, 40]),
            (level, [-200], K[10:30]),
            (level - 30, [85], [0, 30]),
            (wide, [999], K[::3]),
            (48 + level / 1e4, [0], K[:20]),
        ):
            values = values.copy()
            values[rows] = np.resize(codes, len(rows))
            assert sorted(codes_in(values)) == codes, seed


def test_ordinary_columns_have_no_codes_and_are_no_angles():
    for seed in range(50):
        for name, values in ordinary(seed).items():
            values = values.astype(float)
            assert codes_in(values) == [] and not wraps_around("x", [values]), (seed, name)


def test_missing_takes_numbers_and_words(read):
    a = [f"{5 + k % 7 / 10}" if k % 3 == 0 else "MM" for k in K]
    content = table(t=K, a=a, b=np.where(K == 4, 0, np.where(K == 9, -999, K % 5 + 1.0)))
    found = read(content)
    assert [np.isnan(v).sum() for v in found.columns.values()] == [40, 1]
    found = read(content, missing="0,MM")
    assert [np.isnan(v).sum() for v in found.columns.values()] == [40, 2]
    assert found.times.values[0] == 0 and "MM" not in "".join(found.notes)
    rare = [f"{k % 5}.5" if k % 6 == 1 else "MM" for k in range(600)]
    assert np.isnan(read(table(t=range(600), a=rare)).columns["a"]).sum() == 500
    assert read(content, missing="none").columns["b"][9] == -999


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("800K 1.5M 750.5K - 2B", [8e5, 1.5e6, 750_500, np.nan, 2e9]),
        ("950 1.2k 870 990", [950, 1200, 870, 990]),
        ("$1.5M $900K $1.1M", [1.5e6, 9e5, 1.1e6]),
        ("950mV 1.2V 870mV", [950, 1200, 870]),
        ("293.5K 294K 293.1", [293.5, 294, 293.1]),
        ("5m 7m 1.5km 3s 4m", [5, 7, 1500, np.nan, 4]),
    ],
)
def test_multiples(read, cells, values):
    found = read(table(t=K[: len(values)], x=cells.split()))
    np.testing.assert_allclose(found.columns["x"], values)


@pytest.mark.parametrize(
    ("name", "turn", "low"), [("x", 360, 0), ("x", 360, -180), ("yaw", 2 * np.pi, -np.pi)]
)
def test_angles_are_unwrapped(read, name, turn, low):
    for seed in range(10):
        noise = np.random.default_rng(seed).normal(size=60)
        for path in (0.01 * noise, 0.05 * K + 0.005 * noise):
            path = low + turn * path
            found = read(table(t=K, **{name: (path - low) % turn + low}))
            np.testing.assert_allclose(np.diff(found.columns[name]), np.diff(path), atol=1e-9)


def test_a_wild_angle_adds_no_turn_and_the_flag_overrules(read):
    angles = np.where(K % 2, 3.0, -3.0)
    angles[20] = 180
    angles[21] = -3
    assert np.abs(np.delete(Circle("deg", 0).unwrapped(angles % 360), 20)).max() == 3
    fast = 150.0 * K
    content = table(t=K, x=fast % 360 + K % 2, small=K % 2 * 5)
    assert not read(content).angles
    found = read(content, angles="x,small:deg")
    assert np.ptp(found.columns["x"] - fast) == 1 and np.ptp(found.columns["small"]) == 5
    assert not read(table(t=K, heading=angles % 360), angles="none").angles


def test_the_step_of_rounding_and_wild_values():
    for seed in range(10):
        noise = np.random.default_rng(seed).normal(size=60)
        for step in (10, 0.25, 0.125):
            values = (step * np.round(K / 7 + noise)).round(2)
            assert rounding_step(values) == pytest.approx(step, rel=0.02)
        assert rounding_step(noise) < 0.01
        values = noise + 3 * K + 500 * (K > 40)
        values[[10, 25, 26]] += 200
        assert list(np.flatnonzero(wildness(values) > 6)) == [10, 25, 26]


NOISE = np.random.default_rng(0).normal(size=60).round(2)
TRACKS = {
    "interleaved": (dict(time=K // 2, who=np.tile(["A", "B"], 30)), K % 2),
    "stacked": (dict(who=K // 20 + 7, time=K % 20), K // 20),
    "out of step": (dict(time=K, who=np.tile(["A", "B", "C"], 20)), K % 3),
    "numbers without a telling name": (dict(frame=K // 3, who=K % 3), K % 3),
    "one trip after another": (dict(time=K, trip=K // 30), K // 30),
    "no time": (dict(who=np.tile(["A", "B"], 30)), K % 2),
    "two columns": (dict(time=K // 4, site=K % 2, sensor=K // 2 % 2), K % 4),
}


@pytest.mark.parametrize("case", TRACKS)
def test_an_id_is_found(read, case):
    columns, labels = TRACKS[case]
    found = read(table(**columns, x=NOISE + 40 * labels))
    assert [list(rows) for rows in found.tracks] == [
        list(K[labels == i]) for i in np.unique(labels)
    ]
    assert list(found.columns) == ["x"] and list(found.lines) == list(K + 2)


def test_what_is_no_id(read):
    for columns in (
        dict(time=K // 4, sample=K % 4),
        dict(time=K, state=np.where(NOISE > 1, "warn", "ok")),
        dict(time=K, mode=np.where(K < 30, "heat", "cool")),
        dict(time=K, run=K // 30),
    ):
        assert not read(table(**columns, x=NOISE)).ids, columns


def test_order_is_judged_within_each_track(read):
    times = np.where(K == 10, 2, K % 30)
    content = table(id=K // 30, time=times, x=NOISE)
    with pytest.raises(ValueError, match="backwards within a track at line 12 "):
        read(content)
    found = read(content, backwards="sort", by="id")
    assert list(found.lines) == list(K + 2) and list(found.tracks[0][:5]) == [0, 1, 2, 10, 3]
    assert read(content, backwards="skip").skipped_lines == [12]
    with pytest.raises(ValueError, match="backwards at lines 12, 32"):
        read(content, by="none")
