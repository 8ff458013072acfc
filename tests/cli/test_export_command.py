"""`jaxkf export`, from a file of measurements to a compiled filter."""

import numpy as np
import pandas as pd
import pytest

import jaxkf as kf
from jaxkf.cli import main
from jaxkf.saving.verbs import save_with_notes
from tests.firmware.compiled import assert_matches, needs_compiler, run

OWN = """
import jaxkf as kf

model = kf.Model(
    f=lambda x, step: x + step.dt * step.u[1], Q=1.0, h=lambda x, step: x, R=1.0, m0=0.0, P0=1.0
)
"""


def export(*arguments):
    return main(["export", *map(str, arguments)])


@needs_compiler
def test_a_fitted_column_runs_in_c(tmp_path, capsys):
    rng, odd = np.random.default_rng(0), "b */ #error"
    gaps = rng.choice([60.0, 60.0, 60.0, 180.0], 60)
    ys = rng.normal(size=(60, 2)).cumsum(0) + rng.normal(size=(60, 2))
    ys[7] = np.nan
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(gaps.cumsum(), "s")
    pd.DataFrame({"time": dates, "a": ys[:, 0], odd: ys[:, 1]}).to_csv(
        tmp_path / "data.csv", index=False
    )
    fit, out = tmp_path / "fit.npz", tmp_path / "c"
    assert main(["fit", str(tmp_path / "data.csv"), "--model", "level", "--save", str(fit)]) == 0
    model = kf.load(fit)[odd].model

    assert export(fit, out) == 1
    assert f"'a', {odd!r}: choose one with --column" in capsys.readouterr().err
    assert export(fit, out, "--column", "c") == 1
    assert "no fit for 'c'" in capsys.readouterr().err and not out.exists()

    assert export(fit, out, "--column", odd) == 0
    assert "60 seconds apart" in capsys.readouterr().out
    assert_matches(run(out, ys[:, 1], ("mean", "cov")), kf.filter(model, ys[:, 1]))
    assert export(fit, out, "--column", odd, "--times", "--name", "b") == 0
    found = run(out, np.c_[ys[:, 1], gaps], ("mean", "cov"), "row[1]", name="b")
    assert_matches(found, kf.filter(model, ys[:, 1], times=gaps.cumsum()))


def test_monthly_steps_add_up_to_a_year(tmp_path, capsys):
    ys = np.random.default_rng(0).normal(size=49)
    pd.Series(ys, pd.date_range("2020", periods=49, freq="MS")).to_csv(tmp_path / "months.csv")
    fit = tmp_path / "fit.npz"
    assert main(["fit", str(tmp_path / "months.csv"), "--model", "level", "--save", str(fit)]) == 0
    assert export(fit, tmp_path) == 0
    assert f"are {365.25 * 86_400 / 12:.0f} seconds apart" in capsys.readouterr().out


@needs_compiler
def test_a_diffuse_trend_with_seasons_at_uneven_times(tmp_path):
    rng, model = np.random.default_rng(1), kf.problems.trend(period=12, harmonics=4)
    gaps, ys = rng.uniform(0.5, 2, 40), rng.normal(size=40).cumsum()
    ys[[1, 20]] = np.nan
    kf.save(tmp_path / "fit.npz", model)
    fields = ("mean", "cov", "log_likelihood")
    assert export(tmp_path / "fit.npz", tmp_path, "--times", "--outputs", *fields) == 0
    found = run(tmp_path, np.c_[ys, gaps], fields, "row[1]")
    assert_matches(found, kf.filter(model, ys, times=gaps.cumsum()))


@needs_compiler
@pytest.mark.core
def test_an_own_model_keeps_the_fits_inputs_and_spacing(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    exec(OWN, own := {})
    notes = {"columns": ["x"], "inputs": ["p", "q"], "time_kind": "number", "usual_step": 0.25}
    save_with_notes(tmp_path / "fit.npz", own["model"], notes)
    spec = f"{tmp_path / 'own.py'}:model"
    assert export(tmp_path / "fit.npz", tmp_path, "--model", spec, "--dtype", "float") == 0
    assert "u[1] is the column 'q'" in (tmp_path / "filter.h").read_text()
    found = run(tmp_path, [[np.nan, 5, 2]] * 3, arguments="row + 1", real="float")
    assert found["mean"].ravel().tolist() == [0, 0.5, 1]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--dtype q15 --ranges 24 4", {"dtype": "q15", "ranges": [24, 4]}),
        ("--optimize size --tunable F H", {"optimize": "size", "tunable": ["F", "H"]}),
    ],
)
def test_the_flags_are_export_cs_arguments(flags, options, tmp_path):
    pair = kf.problems.landing(), kf.problems.landing_table()
    kf.save(tmp_path / "fit.npz", pair)
    assert export(tmp_path / "fit.npz", tmp_path, *flags.split()) == 0
    _, source = kf.export_c(*pair, tmp_path / "direct", **options)
    assert (tmp_path / "filter.c").read_text() == source.read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--name", "a;b"], "--name must begin with a letter"),
        (["--times"], "--times has no effect"),
        (["--inputs", "2"], "--inputs has no effect"),
        (["--inputs", "0"], "--inputs must be at least 1"),
        (["--outputs", "gain"], "--outputs may name"),
        (["--ranges", "1", "2"], "--ranges has no effect"),
        (["--dtype", "q15"], "--ranges"),
        (["--tunable", "S"], "--tunable must be"),
    ],
)
def test_a_refusal_names_the_flag(flags, message, tmp_path, capsys):
    kf.save(tmp_path / "fit.npz", (kf.problems.landing(), kf.problems.landing_table()))
    assert export(tmp_path / "fit.npz", tmp_path / "c", *flags) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "c").exists()
