import json

import pandas as pd
import pytest

import jaxkf as kf
from jaxkf.cli import main

YEARS, FLOWS = kf.problems.nile()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"year": YEARS, "flow": FLOWS}).to_csv("nile.csv", index=False)

    def run(command, status=0):
        assert main(command.split()) == status
        return capsys.readouterr()

    return run


@pytest.fixture
def fit(run):
    def fit(flags="", **columns):
        pd.DataFrame({"time": range(100)} | columns).to_csv("log.csv", index=False)
        report = json.loads(run(f"fit log.csv --out out.csv --json {flags}").out)
        return report, pd.read_csv("out.csv")

    return fit
