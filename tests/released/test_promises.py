"""What was released keeps working. `tests/saving` opens the released format of `kf.save`."""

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


def test_only_members_that_the_manual_names_are_promised():
    shown = interface.shown(interface.current())
    assert {"kf.Tracker.step(u) at 2", "kf.Method.update", "kf.UKF.alpha"} <= shown
    assert "kf.Tracker.tree_flatten" in interface.current() - shown
