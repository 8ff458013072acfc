"""Codes, multiples, angles, rounding and the ids of tracks."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxkf as kf
from jaxkf.io.meaning.angles import Circle, wraps_around
from jaxkf.io.meaning.outliers import jumps, spikes
from jaxkf.io.meaning.values import codes_in, rounding_step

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
        "pump": np.where(K % 20 < 3, 2000, 40 + noise),
        "prices": np.where(K % 20 < 2, 9.99, rng.choice([6.49, 6.99, 7.49, 7.99], 60)),
        "dearer": np.where(K % 20 < 2, 999, rng.choice([649, 699, 799], 60)),
        "phase_current": np.where(K % 30 < 15, 320 + 10 * noise, np.abs(2 + noise)),
        "bearing_load": np.where(K % 30 < 15, 335 + 5 * noise, np.abs(15 + 5 * noise)),
        "shower": np.where(K == 20, 6.2, np.abs(noise) / 5),
        "step": np.where(K < 30, 0.5, 5.5) + 0.05 * noise,
    }


def test_only_what_no_sensor_could_mean_is_missing_and_a_doubt_names_the_flag():
    def column(values, **settings):
        return kf.read(io.StringIO(table(t=K, x=values)), **settings).x.to_numpy()

    for seed in range(5):
        rng = np.random.default_rng(seed)
        level, wide = (50 + rng.normal(size=60)).round(2), rng.uniform(0, 360, 60).round()
        for values, codes, rows, is_sure in (
            (level, [-999], [7], True),
            (level, [-9999, 65535], [0, 1, 20, 59], True),
            (level + 960, [-999.9], K[10:30], True),
            (level - 50, [1e30], [3], True),
            (level, [999], [7], False),
            (level - 30, [-99.9], [0, 30], False),
            (level, [-200], K[10:30], False),
            (wide, [999], K[::3], False),
        ):
            coded, expected = values.copy(), values.copy()
            coded[rows], expected[rows] = np.resize(codes, len(rows)), np.nan
            if is_sure:
                np.testing.assert_allclose(column(coded), expected)
                continue
            with pytest.raises(ValueError, match=f"`missing='{codes[0]}'` .* `missing='none'`"):
                column(coded)
            np.testing.assert_allclose(column(coded, missing=codes), expected)
            np.testing.assert_allclose(column(coded, missing="none"), coded)


@pytest.mark.core
def test_later_rows_or_other_tracks_do_not_make_a_value_of_a_code(read):
    x = np.where(K == 20, -9999, np.where(K < 40, 50, -9990) + NOISE)
    for content in (table(t=K, x=x), table(t=K % 40, id=K // 40, x=x)):
        with pytest.raises(ValueError, match="-9999 at line 22 could be a value"):
            read(content)


def test_ordinary_columns_have_no_codes_and_are_no_angles():
    for seed in range(50):
        for name, values in ordinary(seed).items():
            values = values.astype(float)
            assert not codes_in(values, [K]) and wraps_around(name, [values]) is False, (seed, name)


def test_a_name_alone_makes_no_angle(read):
    for seed in range(10):
        content = table(t=K, direction=np.random.default_rng(seed).uniform(0, 360, 60))
        with pytest.raises(ValueError, match="--angles 'direction' if .* --angles none"):
            read(content)
        assert read(content, angles="direction").angles and not read(content, angles="none").angles


@pytest.mark.core
def test_the_sign_of_a_quaternion_is_made_steady_and_nothing_else_is(read):
    q = np.outer(np.sin(K / 9), [0.6, 0, 0.8, 0]) + np.outer(np.cos(K / 9), [0, 0.28, 0, 0.96])
    written = q * np.sign(q[:, 3:])
    for names, expected in (
        ("q0 q1 q2 q3", q),
        ("rot.w rot.x rot.y rot.z", q),
        ("a b c d", written),
    ):
        found = read(table(t=K, **dict(zip(names.split(), written.T, strict=True))))
        np.testing.assert_allclose(np.stack([*found.columns.values()], 1), expected)
    found = read(table(t=K, **{f"q{i}": 3 * written[:, i] for i in range(4)}))
    np.testing.assert_allclose(found.columns["q0"], 3 * written[:, 0])


@pytest.mark.core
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
@pytest.mark.core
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


@pytest.mark.core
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


@pytest.mark.core
def test_the_step_of_rounding_and_wild_values():
    for seed in range(10):
        noise = np.random.default_rng(seed).normal(size=60)
        for step in (10, 0.25, 0.125):
            values = (step * np.round(K / 7 + noise)).round(2)
            assert rounding_step(values) == pytest.approx(step, rel=0.02)
        assert rounding_step(noise) < 0.01
        values = noise + 3 * K + 500 * (K > 40)
        values[[10, 25, 26]] += 200
        assert list(np.flatnonzero(spikes(values, [K]))) == [10, 25, 26]
        assert list(jumps(values, K, [K])) == [41]
        assert not len(jumps(noise[K // 5].round(2), K, [K]))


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
@pytest.mark.core
def test_an_id_is_found(read, case):
    columns, labels = TRACKS[case]
    found = read(table(**columns, x=NOISE + 40 * labels))
    assert [list(rows) for rows in found.tracks] == [
        list(K[labels == i]) for i in np.unique(labels)
    ]
    assert list(found.columns) == ["x"] and list(found.lines) == list(K + 2)


@pytest.mark.core
def test_what_is_no_id(read):
    for columns in (
        dict(time=K // 4, sample=K % 4),
        dict(time=K, state=np.where(NOISE > 1, "warn", "ok")),
        dict(time=K, mode=np.where(K < 30, "heat", "cool")),
        dict(time=K, run=K // 30),
    ):
        assert not read(table(**columns, x=NOISE)).ids, columns


@pytest.mark.core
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
