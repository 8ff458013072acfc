import io
import json
import os
import signal

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxkf as kf
from jaxkf.cli import fit
from jaxkf.learning.optimizers.history import Record

YEARS, FLOWS = kf.problems.nile()
OWN = """
import jaxkf as kf

def stay(x, step):
    return x

def river():
    noise = dict(Q=kf.learn.positive(1e3), R=kf.learn.positive(1e4))
    return kf.Model(f=stay, h=stay, m0=1000.0, P0=1e9, **noise)
"""


def test_the_nile_gives_the_published_values_and_a_fit_that_can_be_applied(run):
    command = "fit nile.csv --model level --out out.csv --plot out.png --save fit.npz --json"
    (result,) = json.loads(run(command).out)["results"]
    found = [list(result["parameters"][name].values()) for name in ("R", "params.level_noise")]
    np.testing.assert_allclose(found, [[15099, 3146], [1469.1, 1280]], rtol=2e-3)
    assert result["diagnostics"]["passed"]
    table = pd.read_csv("out.csv")
    assert list(table) == ["year", "flow_smoothed", "flow_std"]
    smoothed = kf.smooth(kf.load("fit.npz").model, FLOWS, times=YEARS)
    np.testing.assert_allclose(table, np.column_stack([YEARS, smoothed.mean, smoothed.std]))
    assert os.path.getsize("out.png") > 10_000

    with open("out.csv") as file:
        assert run("smooth nile.csv --load fit.npz").out == file.read()
    filtered = pd.read_csv(io.StringIO(run("filter nile.csv --load fit.npz --states").out))
    assert filtered.flow_filtered[0] == FLOWS[0]
    assert filtered.flow_level_filtered[99] == pytest.approx(table.flow_smoothed[99])
    ahead = pd.read_csv(io.StringIO(run("forecast nile.csv --load fit.npz --steps 2").out))
    assert list(ahead.year) == [1971, 1972]
    expected = table.flow_std[99] ** 2 + found[0][0] + found[1][0] * np.array([1, 2])
    np.testing.assert_allclose(ahead.flow_std**2, expected)

    pd.DataFrame({"days": 365 * YEARS, "other": FLOWS}).to_csv("days.csv", index=False)
    assert "choose with --columns" in run("smooth days.csv --load fit.npz", 1).err
    assert "unit of time" in run("smooth days.csv --load fit.npz --columns other").err


def test_each_column_has_its_own_fit_and_no_name_becomes_a_formula(run):
    table = {"@t": YEARS, "=1+1": FLOWS, "a;-b": FLOWS[::-1] / 1e6}
    pd.DataFrame(table).to_csv("two.csv", index=False)
    said = run("fit two.csv --model level --out out.csv --save fit.npz").out
    assert "Time: '@t'" in said and "Columns: '=1+1', 'a;-b'" in said
    assert said.count("Verdict: ") == 2
    assert list(pd.read_csv("out.csv"))[::2] == ["'@t", "'=1+1_std", "a;'-b_std"]
    first, second = (fitted.parameters["R"] for fitted in kf.load("fit.npz").values())
    assert second == pytest.approx(first / 1e12, rel=1e-3)
    alone = pd.read_csv(io.StringIO(run("smooth two.csv --load fit.npz --columns 3").out))
    np.testing.assert_array_equal(alone.iloc[:, 1], pd.read_csv("out.csv").iloc[:, 3])
    pd.DataFrame(table | {"new": FLOWS}).to_csv("three.csv", index=False)
    mixed = run("smooth three.csv --load fit.npz --columns 3,new")
    assert "'new' is given the fit of '=1+1'" in mixed.err
    expected = pd.read_csv("out.csv").iloc[:, [0, 3, 4, 1, 2]]
    np.testing.assert_array_equal(pd.read_csv(io.StringIO(mixed.out)), expected)


def test_a_wavy_series_is_not_taken_for_a_straight_line_in_noise(run):
    """Both are peaks of the likelihood, 170 nats apart."""
    spots = sm.datasets.sunspots.load_pandas().data
    spots.to_csv("spots.csv", index=False)
    (result,) = json.loads(run("fit spots.csv --json").out)["results"]
    ys = spots.SUNACTIVITY.to_numpy()
    best = kf.fit(kf.problems.trend(), ys, starts=8, statistics=False)
    assert result["log_likelihood"] == pytest.approx(-best.loss, abs=1e-3)
    assert result["log_likelihood"] > -1410


@pytest.mark.core
def test_the_file_behind_standard_input_is_not_overwritten(run, monkeypatch):
    with open("nile.csv") as file:
        monkeypatch.setattr("sys.stdin", file)
        assert "would overwrite the input" in run("fit - --out nile.csv", 1).err


def test_tuning_on_the_truth_beats_the_likelihood_where_the_noise_is_coloured(run):
    for name, seed in (("train", 0), ("test", 1)):
        rng = np.random.default_rng(seed)
        truth = np.cumsum(0.05 * rng.normal(size=100))
        noise = np.convolve(rng.normal(size=102), np.ones(3), "valid")
        pd.DataFrame({"t": YEARS, "x": truth + noise, "real": truth}).to_csv(f"{name}.csv")
    errors = []
    for flags in ("--columns x", "--truth real"):
        report = json.loads(run(f"fit train.csv --model level {flags} --save f --json").out)
        assert report["results"][0]["diagnostics"]["nis"] == pytest.approx(1, abs=1e-3)
        judged = json.loads(run("filter test.csv --load f --truth real --json").out)
        errors.append(judged["results"][0]["errors"][0]["rmse"])
    assert errors[1] < 0.6 * errors[0]
    assert "does not describe" in report["results"][0]["verdict"]


def test_an_own_model_is_fitted_and_applied(run, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    report = json.loads(run("fit nile.csv --model own.py:river --save fit.npz --json").out)
    assert report["results"][0]["parameters"]["Q"]["value"] == pytest.approx(1469.1, rel=1e-2)
    assert "--model file.py:name" in run("smooth nile.csv --load fit.npz", 1).err
    table = run("smooth nile.csv --load fit.npz --model own.py:river").out
    assert pd.read_csv(io.StringIO(table)).flow_smoothed[99] == pytest.approx(798.4, abs=0.5)


def test_an_own_model_runs_as_it_is_on_inputs_and_a_failure_names_the_line(run, tmp_path):
    code = "import jaxkf as kf\nm = kf.LinearModel(F=1, B=1, H=1, Q=0, R=0, m0=0, P0=0)"
    (tmp_path / "sum.py").write_text(code)
    (tmp_path / "push.csv").write_text("x,u\n0,0\n,2\n\n,-1\n1,0\n")
    command = "filter push.csv --model sum.py:m --inputs u --columns x"
    assert list(pd.read_csv(io.StringIO(run(command).out)).x_filtered) == [0, 2, 1, 1]
    (tmp_path / "push.csv").write_text("x,u\n0,0\n,2\n\n9,-1\n1,0\n")
    assert "'x' broke down at line 5" in run(command, 1).err


@pytest.mark.core
def test_a_period_is_in_the_unit_of_the_times(run, monkeypatch):
    def stop(_, part, __):
        raise ValueError(f"{part.model.params['period']} {part.model.F.harmonics}")

    monkeypatch.setattr(fit, "_best_fit", stop)
    hours = pd.date_range("2024-01-01", periods=100, freq="6h")
    pd.Series(FLOWS, hours).to_csv("dated.csv")
    assert "[ 86400. 604800.] (2, 3)" in run("fit dated.csv --period 24h,1w", 1).err
    assert "such as 24h" in run("fit dated.csv --period 4", 1).err
    assert "11.0 (1,)" in run("fit nile.csv --period 11 --harmonics 1", 1).err


def test_ctrl_c_during_a_fit_writes_the_best_values_so_far(run, monkeypatch):
    log = Record.log

    def log_until_the_key(record, loss):
        log(record, loss)
        if len(record.history) == 3:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Record, "log", log_until_the_key)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        output = run("fit nile.csv --model level --out out.csv --save fit.npz", 130)
    finally:
        signal.signal(signal.SIGINT, before)
    assert output.err.splitlines()[-1] == "jaxkf: interrupted"
    saved = kf.load("fit.npz")
    assert not saved.converged and saved.loss < saved.history[0]
    smoothed = kf.smooth(saved.model, FLOWS, times=YEARS)
    np.testing.assert_allclose(pd.read_csv("out.csv").flow_smoothed, smoothed.mean[:, 0])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit nile.csv --out nile.csv", "would overwrite the input"),
        ("fit nile.csv --save ./link.csv", "would overwrite the input"),
        ("fit nile.csv --out a --save a", "would overwrite the file of --out"),
        ("smooth nile.csv --load f --out f", "would overwrite the file of --load"),
        ("fit nile.csv --model bad.py:m --out bad.py", "would overwrite the file of --model"),
        ("fit nile.csv --out nowhere/a.csv", "the folder nowhere does not exist"),
        ("fit nile.csv --plot a.txt", "must end in"),
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit nile.csv --model cubic", "must be level, trend, acceleration"),
        ("fit nile.csv --model bad.py:m", "bad.py, line 2: ZeroDivisionError"),
        ("fit nile.csv --period 1y", "not dates"),
        ("fit nile.csv --harmonics 2", "needs --period"),
        ("fit short.csv", "has values at 3 times"),
        ("filter nile.csv", "needs --load"),
        ("filter nile.csv --load nile.csv", "not a file that jaxkf saved"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(run, tmp_path, command, message):
    os.link("nile.csv", "link.csv")
    (tmp_path / "bad.py").write_text("\n1 / 0\n")
    (tmp_path / "short.csv").write_text("t,x\n0,1\n1,3\n2,2\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    (line,) = run(command, 1).err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
