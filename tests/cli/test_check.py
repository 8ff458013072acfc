import pytest

from jaxkf import cli
from jaxkf.cli import check


def test_it_describes_the_installation_and_finds_the_answers_equal(monkeypatch, capsys):
    # The reference takes seconds to compile for each row.
    monkeypatch.setattr(check, "_TASKS", ("filter",))
    monkeypatch.setattr(check, "_TOLERANCES", {"float32": check._TOLERANCES["float32"]})
    assert cli.main(["check", "--runs", "3"]) == 0
    printed = capsys.readouterr().out
    assert "llvmlite" in printed and "LLVM kernels" in printed and printed.endswith("All agree.\n")
    # Two different programs round differently.
    assert 0 < float(printed.splitlines()[-2].split()[2]) < 1e-4


@pytest.mark.core
def test_a_device_that_rounds_to_ten_bits_fails(monkeypatch, capsys):
    def measure(task, device, ys, is_reference):
        return [ys * (1 + 2.0**-10 * (not is_reference and ys.itemsize == 4))], 0.0, 0.0

    monkeypatch.setattr(check, "_measure", measure)
    monkeypatch.setattr("jax.clear_caches", lambda: None)
    assert cli.main(["check", "--runs", "2"]) == 1
    message = capsys.readouterr().err
    assert "the float32 filter" in message and "float64" not in message
