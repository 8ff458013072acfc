"""The trial, what is left to XLA, and that each check finds a fault that is planted for it."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxkf.compiler import jax_names, scan
from jaxkf.compiler.gpu import call, cards, ptx, thread
from jaxkf.compiler.ir import operations
from tests.compiler.gpu.stand_ins import (
    CARD,
    INTERPRETER,
    assembled,
    assert_close,
    kernels_on,
    needs_libdevice,
    needs_toolkit,
)

ROWS = np.random.default_rng(0).normal(size=(35, 3, 4))


@pytest.fixture(autouse=True)
def _not_yet_warned(monkeypatch):
    monkeypatch.setattr(jax_names, "_warned", set())


def decay(loop, change=jnp.sin):
    """A new function each time, so that it is lowered again."""

    def one(rows):
        return loop(lambda c, row: (change(c) / 2 + row, c), rows[0], rows)[1]

    return jax.jit(jax.vmap(one))


def check(rows=ROWS):
    """Returns whether XLA has been left the loop."""
    lowered = decay(scan).lower(rows)
    assert_close(lowered.compile()(rows), decay(lax.scan)(rows), 1e-6)
    return "stablehlo.while" in lowered.as_text()


def edited(monkeypatch, old, new):
    def to_ptx(*args, original=ptx.to_ptx):
        name, text = original(*args)
        assert old in text
        return ptx.Ptx(name, text.replace(old, new))

    for module in (call, ptx):
        monkeypatch.setattr(module, "to_ptx", to_ptx)


@pytest.mark.parametrize("where", ["host", INTERPRETER, CARD])
@pytest.mark.core("host")
def test_a_card_is_trusted_after_one_trial_in_each_dtype(where):
    with kernels_on(where, tried=True) as launches:
        assert not any(check(ROWS.astype(kind)) for kind in "fdf")
    assert len(launches) == (3 if where == "card" else 5)


def _wrong_sum(monkeypatch):
    monkeypatch.setitem(operations._REAL, "add", "fsub")


def _never_backwards(monkeypatch):
    write = thread.write_thread
    monkeypatch.setattr(call, "write_thread", lambda *args: write(*args[:2], False, args[3]))


def _last_block_dropped(monkeypatch):
    entry = ptx._entry
    monkeypatch.setattr(ptx, "_entry", lambda *args: entry(*args[:3], args[3] // 32 * 32))


def _no_libdevice(monkeypatch):
    monkeypatch.setattr(ptx, "libdevice", functools.cache(ptx.libdevice.__wrapped__))
    monkeypatch.setattr(ptx.Path, "is_file", lambda _: False)


def _no_such_function(monkeypatch):
    by_lanes = operations.elementary.by_lanes
    monkeypatch.setattr(
        operations.elementary, "by_lanes", lambda name, *rest: by_lanes(f"no_{name}", *rest)
    )


def _no_such_call(monkeypatch):
    monkeypatch.setattr(call, "launch", lambda *args: jax.ffi.ffi_call("lost", args[4])(*args[3]))


@pytest.mark.parametrize(
    ("plant", "where", "cause"),
    [
        (_wrong_sum, "host", "wrong results"),
        (_never_backwards, "host", "wrong results"),
        (_no_such_call, "interpreter", "lost"),
        (_no_libdevice, "interpreter", "set CUDA_HOME"),
        pytest.param(_no_such_function, "interpreter", "libdevice lacks", marks=needs_libdevice),
        pytest.param(_last_block_dropped, "interpreter", "cannot be used", marks=needs_libdevice),
    ],
)
def test_a_trial_that_fails_warns_once_and_leaves_the_loop_to_xla(plant, where, cause, monkeypatch):
    plant(monkeypatch)
    with kernels_on(where, tried=True):
        with pytest.warns(RuntimeWarning, match=cause):
            assert check()
        assert check() and check(ROWS.astype(np.float32))


@pytest.mark.core
def test_a_fault_after_the_trial_leaves_the_loop_to_xla(monkeypatch):
    monkeypatch.setattr(call, "write_thread", None)
    with kernels_on("host"), pytest.warns(RuntimeWarning, match="could not be compiled"):
        assert check()


def test_what_is_not_for_a_kernel_is_left_to_xla_in_silence():
    matrix = np.random.default_rng(0).normal(size=(25, 25))
    long, squares = np.ones((2, 3, 2500)), np.ones((2, 3, 25, 25), np.float32)
    with kernels_on("host") as launches:
        texts = [
            decay(scan, lambda c: c @ matrix.astype(np.float32)).lower(squares).as_text(),
            decay(scan, lambda c: c).lower(long).as_text(),
            decay(scan).lower(ROWS.astype(np.float16)).as_text(),
            jax.jit(lambda M: scan(lambda *_: (None, M), None, ROWS)).lower(np.eye(70)).as_text(),
            decay(scan).trace(ROWS).lower(lowering_platforms=("rocm",)).as_text(),
            jax.export.export(decay(scan), platforms=["cuda"])(ROWS).mlir_module(),
        ]
    # Without a card there can be no trial.
    assert not cards.cards()
    texts.append(decay(scan).trace(ROWS).lower(lowering_platforms=("cuda",)).as_text())
    assert not launches and all("stablehlo.while" in text for text in texts)


@pytest.mark.parametrize("fraction", [0.1, 0.75, 0.95])
@pytest.mark.parametrize(("cores", "gigabytes"), [(132, 80), (128, 24), (40, 15), (14, 4)])
def test_local_memory_fits_in_what_jax_leaves(cores, gigabytes, fraction, monkeypatch):
    monkeypatch.setenv("XLA_CLIENT_MEM_FRACTION", str(fraction))
    total = gigabytes * 2**30
    card = mock.Mock(core_count=cores, memory_stats=lambda: {"bytes_limit": fraction * total})
    assert cards.room(card) * cores * 2048 < total * min(1 - fraction, 0.25)
    assert cards.room(card) >= 2**14 or fraction > 0.75


def test_the_host_finds_a_wrong_operation(monkeypatch):
    _wrong_sum(monkeypatch)
    with kernels_on("host"), pytest.raises(AssertionError, match="Not equal"):
        check()


@needs_libdevice
@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("fma.rn.f64", "fma.rn.sat.f64", "Not equal"),
        (", 34;", ", 35;", "out of bounds"),
        (", 34;", ", 33;", "exactly once"),
        ("+16]", "+8]", "misaligned"),
    ],
)
def test_the_interpreter_finds_a_fault_in_the_ptx(old, new, complaint, monkeypatch):
    edited(monkeypatch, old, new)
    with kernels_on("interpreter"), pytest.raises(Exception, match=complaint):
        check()


@needs_toolkit
def test_the_assembler_finds_a_fault_in_the_ptx(monkeypatch):
    with kernels_on("host") as launches:
        decay(scan).lower(ROWS)
    assert assembled(launches[0], "sm_75")[1] == 0
    edited(monkeypatch, "fma.rn.f64", "fma.f64")
    with pytest.raises(RuntimeError, match="ptxas"):
        assembled(launches[0], "sm_75")
