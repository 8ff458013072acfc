"""The faults of real logs, end to end. Most files have the Nile's shape, and share its code."""

import io
import json
import os
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxkf as kf
from jaxkf.cli import main

K = np.arange(100)


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=100)


@pytest.mark.core
def test_codes_are_missing_and_a_saved_fit_remembers_them(fit, run):
    x = np.where(K == 7, "-999", np.where(K == 9, "MM", np.where(K == 11, "47", 50 + noise() / 9)))
    report, table = fit("--model level --missing -999,MM,47 --save f", x=x)
    assert np.abs(table.x_smoothed - 50).max() < 0.1 and report["notes"] == []
    assert (report["time"]["first"], report["time"]["last"]) == ("0", "99")
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(run("smooth log.csv --load f").out)), table
    )
    assert run(report["next"].removeprefix("jaxkf ")).out.startswith("time,x_forecast")


@pytest.mark.parametrize(("turn", "flags"), [(360, ""), (2 * np.pi, "--angles x")])
def test_an_angle_is_smoothed_across_north(fit, turn, flags):
    path = turn * 0.03 * K
    _, table = fit(f"{flags} --states", x=(path + turn * 0.01 * noise()) % turn)
    assert table.x_smoothed.between(0, turn).all() and table.x_level_smoothed.equals(
        table.x_smoothed
    )
    assert np.abs((table.x_smoothed - path + turn / 2) % turn - turn / 2).max() < 0.01 * turn


def test_tracks_are_filtered_apart_with_shared_noise(fit, run):
    labels = np.where(K < 60, K % 2, 1)
    times, x = np.where(K < 60, K // 2, K - 30), 20 * labels + noise().cumsum() / 3 + noise(1)
    ids = np.array(["=b", "a"])[labels]
    report, table = fit("--model level --save f --plot p.png", time=times, who=ids, x=x)
    assert list(table.who.str.lstrip("'")) == list(ids) and table.who[0] == "'=b"
    assert list(table.time) == list(times)
    ahead = pd.read_csv(io.StringIO(run("forecast log.csv --load f --steps 2").out))
    assert list(ahead.time) == [30, 31, 70, 71]
    # The level model in closed form: the changes of each track are Gaussian.
    values = report["results"][0]["parameters"]
    R, q = values["R"]["value"], values["params.level_noise"]["value"]
    for i in (0, 1):
        ys = x[labels == i]
        changes = np.diff(np.eye(len(ys)), axis=0)
        cov = np.linalg.inv(np.eye(len(ys)) / R + changes.T @ changes / q)
        np.testing.assert_allclose(table.x_smoothed[labels == i], cov @ ys / R, atol=1e-8)
        np.testing.assert_allclose(table.x_std[labels == i] ** 2, np.diag(cov))
        np.testing.assert_allclose(ahead.x_std[2 * i] ** 2, cov[-1, -1] + q + R)
        assert ahead.x_forecast[2 * i] == pytest.approx((cov @ ys / R)[-1])


def test_outliers_are_named_and_withstood_when_asked(fit):
    x = 50 + noise()
    x[[0, 30, 70]] += [300, -200, 500]
    report, table = fit("--model level --robust", x=x)
    assert np.abs(table.x_smoothed - 50).max() < 1
    assert sorted(report["results"][0]["outlier_lines"][:3]) == [2, 32, 72]
    for flags in ("", "--no-robust"):
        assert fit(f"--model level {flags}", x=x)[1].x_smoothed.mean() == pytest.approx(x.mean())

    (result,) = fit("--model level --robust", x=x + 100 * (K > 50))[0]["results"]
    assert any("in a row from line 53" in fault["text"] for fault in result["faults"])

    x = 50 + noise() + 12 * (K % 23 == 20) * (-1) ** K
    assert fit("--model level", x=x)[0]["next"].endswith("--robust")
    assert "--robust" not in fit("--model level", x=noise() + 30 * (K > 50))[0]["next"]


def test_rounding_sets_a_floor_under_the_noise_and_the_flag_states_it(fit):
    for slope in (0.6, 0.9, 1.3):
        report, table = fit(x=np.round(slope * K, -1))
        assert np.sqrt(np.mean((table.x_smoothed - slope * K) ** 2)) < 0.7
        assert "steps of 10" in report["notes"][0] and "--period" not in report["next"]
    report, _ = fit("--noise 3 --save f", x=K + noise())
    assert kf.load("f").model.R == 9 and list(report["results"][0]["parameters"]) == [
        "params.slope_noise"
    ]


def test_the_truth_is_scanned_for_the_lowest_error(fit):
    for seed in range(3):
        true, slow = 0.2 * K, np.convolve(np.tile(noise(seed), 2), np.hanning(12), "same")[50:150]
        report, _ = fit("--truth true", x=true + slow, true=true)
        scan = [
            np.asarray(
                kf.filter(
                    kf.problems.trend(R=kf.learn.positive(1.0), slope_noise=kf.learn.positive(q)),
                    true + slow,
                    times=K * 1.0,
                ).mean
            )[:, 0]
            for q in np.geomspace(1e-9, 1e3, 25)
        ]
        least = np.sqrt(np.mean((scan - true) ** 2, 1)).min()
        (errors,) = report["results"][0]["errors"]
        assert errors["filtered_rmse"] <= 1.001 * least < errors["observed_rmse"]


def test_the_next_command_names_the_better_model_and_runs(fit, capsys):
    report, _ = fit(x=100 + noise(3).cumsum())
    assert report["next"] == "jaxkf fit log.csv --out out.csv --json --model level"
    assert "--model level" in report["results"][0]["verdict"]
    assert main(shlex.split(report["next"])[1:]) == 0
    again = json.loads(capsys.readouterr().out)
    assert again["results"][0]["verdict"] == "the data are consistent with the model."
    assert again["next"].endswith("--save log_fit.npz")

    report, _ = fit("--model=level", a=100 + noise(3).cumsum(), b=3 * K + noise())
    assert report["next"] == "jaxkf fit log.csv --json --model trend --columns b"


def test_a_figure_leaves_out_a_long_gap_and_its_legend_covers_nothing(fit, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    fit("--model level --plot p.png", time=K + 1e6 * (K > 49), x=noise() + 100 * (K > 49))
    (figure,) = figures
    figure.draw_without_rendering()
    assert [np.ptp(axes.get_xlim()) < 100 for axes in figure.axes] == [True, True]
    legend = figure.legends[0].get_window_extent()
    assert not any(legend.overlaps(axes.get_tightbbox()) for axes in figure.axes)


def test_the_command_starts_no_other_device(tmp_path):
    """Starting the platform that is asked for here would fail."""
    code = (
        "from jaxkf import cli; import jax; cli.fit.run = lambda _: print(jax.numpy.ones(1).device)"
    )
    command = [sys.executable, "-c", f"{code}; cli.main(['fit', 'x'])"]
    shown = subprocess.check_output(command, env=os.environ | {"JAX_PLATFORMS": "cuda"}, text=True)
    assert "cpu" in shown.lower()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--noise 1,2", "one for each of 'flow'"),
        ("--noise 1 --model a.py:b", "--noise sets R in a ready model"),
        ("--angles year", "not among the columns"),
        ("--by flow --columns flow", "both in --by"),
        ("--by nobody", "--by: there is no column"),
        ("--time none --time-unit s", "no time column"),
    ],
)
@pytest.mark.core
def test_a_flag_that_cannot_apply_is_refused(run, flags, message):
    assert message in run(f"fit nile.csv {flags}", 1).err
