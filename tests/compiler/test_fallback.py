"""A fault of the compiler's costs speed alone, and one of the user's is raised as it is."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.compiler import jax_names, lowering, scan
from tests.oracles import brute_force

ROWS = np.random.default_rng(0).normal(size=(9, 5))


@pytest.fixture
def plant(monkeypatch):
    def fail(*_, **__):
        raise KeyError("planted")

    monkeypatch.setattr(jax_names, "_warned", set())
    return lambda place: monkeypatch.setattr(f"jaxkf.compiler.{place}", fail)


def _slopes(loop, shift=0.25):
    """A new function each time, so that no trace is used again."""

    def total(rate, rows):
        return loop(lambda c, x: (jnp.tanh(rate * c + x + shift), c), rows[0], rows)[1].sum()

    return jax.jit(jax.vmap(jax.value_and_grad(total), (None, 0)))


@functools.cache
def _expected(shift):
    return _slopes(lax.scan, shift)(0.7, ROWS)


@pytest.mark.parametrize(
    "place",
    [
        "body.scalarize",
        "graph.program.Program._stored",
        "graph.scalarize._by_rule",
        "graph.derivatives.Source.reads",
        "graph.derivatives.pull",
        "derived.bodies.packings",
        "primitive._mostly_shares_matrices",
        "cpu.call.write_kernel",
        "cpu.call.header",
        "cpu.llvm.parsed",
    ],
)
def test_a_fault_at_any_stage_leaves_values_and_gradients_right(place, plant):
    assert lowering.cpu_obstacle() is None  # which is found once, and must not see the fault
    plant(place)
    shift = 0.5 if "llvm" in place else 0.25  # LLVM sees only a kernel that is new to it
    with pytest.warns(RuntimeWarning, match="KeyError: 'planted'"):
        assert_allclose(_slopes(scan, shift)(0.7, ROWS), _expected(shift))


@pytest.mark.core
def test_a_fault_in_the_form_for_other_devices(plant):
    plant("by_scan._evaluate")
    with pytest.warns(RuntimeWarning, match="planted"):
        lowered = _slopes(scan).trace(0.7, ROWS).lower(lowering_platforms=("cuda",))
    assert "stablehlo.tanh" in lowered.as_text()


@pytest.mark.parametrize(("part", "rate"), [("step", 0.91), ("scan", 0.92)])
@pytest.mark.core("scan-0.92")
def test_a_tracker_goes_on_without_its_direct_calls(part, rate, plant):
    arguments, ys = dict(Q=0.5, R=1.0, m0=[0.0], P0=1.0), ROWS[:5, :1]
    model = kf.Model(f=lambda x, step: rate * x, h=lambda x, step: x, **arguments)
    plant(f"cpu.direct.{part}.single_kernel")
    with pytest.warns(RuntimeWarning, match="planted"):
        tracker = functools.reduce(kf.Tracker.step, ys, kf.Tracker(model, lag=1))
        found = tracker.smoothed.mean
    assert_allclose(found, brute_force(arguments | dict(F=rate, H=1.0), ys).mean[-2:])


def _with_rule(rule):
    function = jax.custom_jvp(lambda x: jnp.sin(x))
    function.defjvp(rule)
    return function


def _unwritten(*_):
    raise RuntimeError("the user's own")


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.core
def test_the_users_errors_are_raised_with_no_warning(order):
    function = _unwritten
    for _ in range(order):
        function = _with_rule(lambda x, dx, inner=function: (jnp.sin(*x), inner(*x) * dx[0]))

    def total(rate):
        return scan(lambda c, x: (function(rate * c + x), None), rate, ROWS[0])[0]

    for _ in range(order):
        total = jax.grad(total)
    with pytest.raises(RuntimeError, match="the user's own"):
        jax.jit(total)(0.5)
