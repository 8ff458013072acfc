"""What was released keeps working. `tests/saving` opens the released format of `kf.save`."""

import shutil
from pathlib import Path

import numpy as np
import optax
import pytest

import jaxkf as kf
from tests.released import interface


def _broken(released, current):
    def is_required(line):
        return line.endswith(" required")

    lost = {line for line in released - current if not is_required(line)}
    owners = {line.partition("(")[0].partition(" -")[0] for line in released}
    demanded = {
        line
        for line in filter(is_required, current - released)
        if line.partition("(")[0].partition(" -")[0] in owners
    }
    return sorted(lost | demanded)


@pytest.mark.core
def test_every_released_name_argument_field_and_flag_remains():
    assert _broken(interface.released(), interface.current()) == []


def test_a_lost_flag_a_moved_argument_and_a_new_demand_are_noticed(monkeypatch):
    def simulate(seed, model, *, steps, key):
        """Not the released function."""

    monkeypatch.setattr(kf, "simulate", simulate)
    broken = _broken(interface.released(), interface.current() - {"jaxkf fit --plot"})
    expected = {"kf.simulate(model) at 0", "kf.simulate(seed) required", "jaxkf fit --plot"}
    assert expected <= set(broken)


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_a_checkpoint_of_format_1_resumes(optimizer, tmp_path):
    """Each file holds 3 iterations of this fit."""
    path = shutil.copy(Path(__file__).with_name(f"checkpoint_1_{optimizer}.npz"), tmp_path)
    positive = kf.learn.positive
    model = kf.LinearModel(F=1.0, H=1.0, Q=positive(100.0), R=positive(1e3), diffuse=True)
    chosen = optax.adam(0.2) if optimizer == "adam" else None
    with np.load(path) as saved:
        history = saved["0.history"]
    flows = kf.problems.nile()[1]
    with pytest.warns(kf.ConvergenceWarning):
        fitted = kf.fit(model, flows, optimizer=chosen, iterations=5, checkpoint=path)
    assert len(history) == 4 and len(fitted.history) == 6 and fitted.loss < history[-1]
    np.testing.assert_array_equal(fitted.history[:4], history)
