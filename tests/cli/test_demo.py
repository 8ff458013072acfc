import re

import pytest

from jaxkf.cli import main


def test_the_demo_leads_with_the_landing_table_and_every_part_improves(tmp_path, capsys):
    assert main(["demo", "--plot", str(tmp_path / "demo.png")]) == 0
    landing, nile, ranging, _ = capsys.readouterr().out.split("\n\n")

    def row(text, name):
        return [float(number) for number in re.search(rf"^  {name} +(.*)", text, re.M)[1].split()]

    names = "Volovyk's table", "fitted to the gain", "tuned", "Kalman"
    means = [row(landing, name)[2] for name in names]
    assert means[0] == 1.107 and means[0] > means[1] > 1.04 > means[2] > means[3] == 1
    # Durbin and Koopman's estimates.
    assert row(nile, "after")[:2] == pytest.approx([1469.1, 15099], rel=1e-3)
    before, after, best = (row(ranging, name)[0] for name in ("before", "after", "true noise"))
    assert after < 1.02 * best < before
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.core
def test_a_missing_folder_is_reported_before_any_work(tmp_path, capsys):
    assert main(["demo", "--plot", str(tmp_path / "missing" / "demo.png")]) == 1
    output = capsys.readouterr()
    assert "does not exist" in output.err and not output.out
