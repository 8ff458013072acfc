"""The native code beyond its arithmetic: on other processors, in threads, and when it fails."""

import concurrent.futures
import ctypes
import functools
import itertools
import mmap
import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from llvmlite import binding
from numpy.testing import assert_allclose

from jaxkf.compiler import jax_names, lowering, scan
from jaxkf.compiler.body import Traced
from jaxkf.compiler.cpu import call, llvm
from jaxkf.compiler.cpu.handler import handler
from jaxkf.compiler.ir import elementary, operations
from jaxkf.compiler.ir.kernel import SHORTEST_REPEAT, repeating_kernel, write_kernel
from jaxkf.compiler.ir.writer import External, Machine
from tests.compiler.cpu import test_blocks

_RUN = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 3)


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos", "tanh"])
@pytest.mark.parametrize("written_out", [0, 1])
@pytest.mark.core("0-tanh")
def test_elementary_functions_are_within_three_units_in_the_last_place(
    name, written_out, on_lanes, monkeypatch
):
    monkeypatch.setattr(elementary, "_WRITTEN_OUT", written_out)
    rng = np.random.default_rng(0)
    wide = rng.normal(size=800) * 10.0 ** rng.uniform(-12, 6, 800)
    near = [np.pi / 2 * rng.integers(-60_000, 60_000, 200), 1 + rng.normal(size=200) / 50]
    x = np.concatenate([wide, *near, rng.normal(size=400), rng.uniform(-700, 709.7, 400)])
    x = np.abs(x) if name == "log" else np.clip(x, -700, 709.7) if name == "exp" else x

    def loop(rows):
        return scan(lambda _, row: (None, getattr(jnp, name)(row)), None, rows)[1]

    with mpmath.workdps(40):
        exact = np.array([float(getattr(mpmath, name)(value)) for value in x])
    in_pairs, in_lanes = jax.jit(loop)(x.reshape(-1, 2)), jax.jit(jax.vmap(loop))(x.reshape(20, -1))
    for found in (jax.jit(loop)(x), in_pairs, in_lanes):
        assert np.max(np.abs(np.ravel(found) - exact) / np.spacing(np.abs(exact))) <= 3


def _body(step, size):
    A, start, rows = test_blocks.problem(size)
    return Traced(lambda *args: jax.tree.leaves(step(*args)), [A], [start], [rows[0]])


@pytest.mark.parametrize(
    ("triple", "cpu", "machine"),
    [
        ("aarch64-unknown-linux-gnu", "generic", Machine(16, 32)),
        ("arm64-apple-darwin", "apple-m1", Machine(16, 32, "Darwin")),
        ("x86_64-pc-windows-msvc", "haswell", Machine(32, 16, "Windows")),
        ("x86_64-unknown-linux-gnu", "x86-64", Machine(16, 16)),
    ],
)
@pytest.mark.core
def test_it_assembles_for_other_platforms(triple, cpu, machine):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    kernels = [
        write_kernel(machine, _body(step, size).program(dense), (False, False, True), lanes, False)
        for step, size, dense, lanes in [
            (test_blocks.factors, 11, True, 1),
            (test_blocks.branches, 3, False, machine.lanes(np.dtype(float))),
        ]
    ]
    kernels.append(repeating_kernel())
    target = binding.Target.from_triple(triple).create_target_machine(cpu=cpu, opt=1)
    symbols = llvm.closure([handler(machine, 0)[0], *(kernel.function for kernel in kernels)])
    image = llvm.assemble(target, llvm.parsed(target, symbols))
    assert (b"CreateThread" if "windows" in triple else b"pthread_create") in image


def _guarded(array, at_end):
    """A copy that ends, or begins, at a page which may not be touched."""
    page = mmap.PAGESIZE
    inner = -(-array.nbytes // page) * page
    memory = np.frombuffer(mmap.mmap(-1, inner + 2 * page), np.uint8)
    for offset in (0, page + inner):
        address = ctypes.c_void_p(memory.ctypes.data + offset)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
    start = page + (inner - array.nbytes) * at_end
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


@pytest.mark.skipif(os.name != "posix", reason="needs mprotect")
@pytest.mark.parametrize("vector_bytes", [16, 32, 64])
@pytest.mark.parametrize(
    ("step", "size", "lanes"),
    [*((step, 13, 1) for step in test_blocks.STEPS), (test_blocks.lookups, 3, 4)],
)
def test_no_byte_outside_the_arrays_is_touched(step, size, lanes, vector_bytes):
    """With each width of vector that a processor may have. A stray access would end the process."""
    body, batch = _body(step, size), 5
    args = test_blocks.problem(size, batch=(batch,))
    machine, batched = Machine(vector_bytes, 16), (False, False, True)
    kernel = write_kernel(machine, body.program(lanes == 1), batched, lanes, False)
    run = _RUN(call.loader().address(kernel.function))
    expected = _by_lax_scan(step, size, batch)
    for at_end in (False, True):
        arrays = [_guarded(a, at_end) for a in (*args, *map(np.zeros_like, expected))]
        scratch = _guarded(np.zeros(kernel.scratch, np.uint8), at_end)
        pointers = np.array([array.ctypes.data for array in arrays])
        for row in range(0, batch, lanes):
            run(pointers.ctypes.data, scratch.ctypes.data, args[2].shape[1], row, batch)
        for ours, theirs in zip(arrays[3:], expected, strict=True):
            assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.skipif(os.name != "posix", reason="needs mprotect")
def test_no_byte_outside_the_copies_of_a_shared_result_is_touched():
    run = _RUN(call.loader().address(repeating_kernel().function))
    for size, at_end in itertools.product(
        range(SHORTEST_REPEAT, SHORTEST_REPEAT + 65), (False, True)
    ):
        source = _guarded(np.random.default_rng(size).integers(0, 256, size, np.uint8), at_end)
        rows = _guarded(np.zeros((3, size), np.uint8), at_end)
        pointers = np.array([source.ctypes.data, rows.ctypes.data])
        for row in (0, 2):
            run(pointers.ctypes.data, None, size, row, 3)
        assert (rows[::2] == source).all() and not rows[1].any()


@functools.cache
def _by_lax_scan(step, size, batch):
    loop = jax.vmap(functools.partial(test_blocks.run, lax.scan, step), (None, None, 0))
    results = jax.jit(loop)(*test_blocks.problem(size, batch=(batch,)))
    return list(map(np.asarray, jax.tree.leaves(results)))


def _decay(scan, rate, rows):
    return scan(lambda total, row: (rate * total + jnp.sin(row), total), rows[0], rows)


def test_threads_compile_and_call_at_once(on_lanes):
    rows = np.random.default_rng(0).normal(size=(19, 300))

    def work(rate):
        loop = jax.jit(jax.vmap(functools.partial(_decay, scan, rate)))
        return [np.asarray(loop(rows)[0]) for _ in range(20)]

    rates = [0.5, 0.5, 0.5, 0.6, 0.7, 0.8]
    with concurrent.futures.ThreadPoolExecutor(len(rates)) as pool:
        for rate, found in zip(rates, pool.map(work, rates), strict=True):
            expected = rate**300 * rows[:, 0] + np.sin(rows) @ rate ** np.arange(299, -1, -1)
            assert_allclose(found, np.tile(expected, (20, 1)), atol=1e-12)


@pytest.mark.parametrize("threads", [2, 3, 7, 64])
def test_any_number_of_threads_runs_every_sequence(threads, on_lanes, monkeypatch):
    monkeypatch.setattr(call, "cores", lambda: threads)
    for batch in (2, 9, 57, 260):
        rows = np.random.default_rng(batch).normal(size=(batch, 6))
        found = jax.jit(jax.vmap(functools.partial(_decay, scan, 0.5)))(rows)[0]
        assert_allclose(found, rows[:, 0] / 64 + np.sin(rows) @ 0.5 ** np.arange(5, -1, -1))


def test_a_kernel_takes_its_length_at_run_time():
    def names(length):
        text = jax.jit(functools.partial(_decay, scan, 0.3)).lower(np.ones(length)).as_text()
        return text.partition("@jaxkf_handler")[2].partition("(")[0]

    assert names(10) == names(77) != ""


def test_a_call_waits_for_a_kernel_that_is_still_compiling(monkeypatch):
    targets = call.targets()
    monkeypatch.setattr(targets, "_spare", targets._new_handlers())
    call.loader().address(targets._spare[0][0])
    is_free, assemble = threading.Event(), llvm.assemble
    monkeypatch.setattr(llvm, "assemble", lambda *args: is_free.wait(60) and assemble(*args))
    rows = np.arange(5.0)
    try:
        loop = jax.jit(functools.partial(_decay, scan, 0.1234)).lower(rows).compile()
    finally:
        threading.Timer(0.2, is_free.set).start()
    assert_allclose(loop(rows)[0], np.sin(rows) @ 0.1234 ** np.arange(4, -1, -1))
    assert is_free.is_set()


def test_a_kernel_that_could_not_be_linked_falls_back(fresh_back_end, monkeypatch):
    missing = External("no_such_function", "double", ["double"])
    monkeypatch.setattr(elementary, "by_lanes", lambda *_: missing)
    loop = jax.jit(lambda xs: scan(lambda c, x: (jnp.cbrt(c + x), None), xs[0], xs)[0])
    with pytest.warns(RuntimeWarning, match="no_such_function"):
        assert_allclose(loop(np.array([4.0, 25.0])), 3)


def test_a_kernel_that_fails_after_xla_has_taken_its_call_names_the_cure(monkeypatch):
    targets = call.targets()
    monkeypatch.setattr(targets, "_spare", targets._new_handlers())
    call.loader().address(targets._spare[0][0])
    monkeypatch.setattr(llvm, "assemble", lambda *_: 1 / 0)
    loop = jax.jit(lambda xs: scan(lambda c, x: (0.4321 * c + x, None), xs[0], xs)[0])
    with pytest.raises(jax.errors.JaxRuntimeError, match="JAXKF_FUSE=0"):
        np.asarray(loop(np.ones(3)))


def test_a_kernel_whose_text_is_faulty_warns_and_falls_back(fresh_back_end, monkeypatch):
    monkeypatch.setitem(operations._REAL, "add", "no_such_instruction")
    with pytest.warns(RuntimeWarning, match="could not be compiled"):
        assert not _is_native()


def test_a_loop_compiles_while_the_interpreter_exits():
    before = "import atexit; from jaxkf.compiler import scan"
    product = "jax.jit(lambda x: scan(lambda c, row: (c * row, c), x[0], x)[0])(np.arange(2., 5.))"
    after = f"atexit.register(lambda: print({product}))"
    assert _printed_by(FIT.format(before=before, after=after), "-W", "error").split()[-1] == "48.0"


@pytest.fixture
def fresh_back_end(monkeypatch):
    monkeypatch.setattr(lowering, "_obstacle", functools.cache(lowering._obstacle.__wrapped__))
    monkeypatch.setattr(jax_names, "_warned", set())


def _is_native():
    lowered = jax.jit(functools.partial(_decay, scan, 0.3)).lower(np.arange(4.0))
    assert_allclose(lowered.compile()(np.arange(4.0))[1], _decay(lax.scan, 0.3, np.arange(4.0))[1])
    return "jaxkf_handler" in lowered.as_text()


def test_an_untested_platform_is_trusted_after_a_trial(fresh_back_end, monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: "riscv64")
    assert _is_native()


@pytest.mark.core
def test_a_trial_that_fails_warns_once_and_falls_back(fresh_back_end, monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: "riscv64")
    monkeypatch.setitem(operations._REAL, "add", "fsub")
    with pytest.warns(RuntimeWarning, match="wrong results"):
        assert not _is_native()
    assert not _is_native()


FIT = """
import warnings, jax, numpy as np
{before}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import jaxkf as kf
    def loss(Q, ys):
        return kf.filter(kf.LinearModel(F=1., H=1., Q=Q, R=1., m0=0., P0=1.), ys).log_likelihood
    print(*jax.vmap(jax.value_and_grad(loss), (None, 0))(1., np.array([[1., 3.]] * 2)))
    {after}
print([str(w.message) for w in caught if "jaxkf" in str(w.message)])
"""


def _printed_by(script, *flags, **environment):
    command = [sys.executable, *flags, "-c", script]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def _in_a_process(before="", after="", **environment):
    lines = _printed_by(FIT.format(before=before, after=after), **environment).splitlines()
    numbers = np.array(lines[0].translate({91: 32, 93: 32}).split(), float)
    # y = (1, 3) has the covariance [[2, 1], [1, 2 + Q]].
    assert_allclose(numbers, np.repeat([-np.log(2 * np.pi * 5**0.5) - 1.5, 0.3], 2), rtol=1e-5)
    return lines[-1]


@pytest.mark.parametrize(
    ("before", "cause"),
    [
        ("import sys; sys.modules['llvmlite'] = None", "needs llvmlite"),
        ("import jax._src.checkify as c; del c.error_checks", "lacks jax._src.checkify"),
    ],
)
def test_what_is_missing_costs_one_warning(before, cause):
    warnings = _in_a_process(before)
    assert cause in warnings and warnings.count("jaxkf runs") == 1


def test_without_a_name_that_is_marked_for_deletion():
    # Equinox uses it when it is imported.
    assert _in_a_process("import equinox; del jax.interpreters.batching.primitive_batchers") == "[]"


def test_under_all_of_jaxs_upgrade_flags():
    flags = ("CUSTOM_VJP3", "CUSTOM_JVP3", "REMAT3", "SCAN3")
    after = "assert 'jaxkf_handler' in jax.jit(jax.grad(loss)).lower(1., np.ones(2)).as_text()"
    assert _in_a_process(after=after, **{f"JAX_{flag}": "1" for flag in flags}) == "[]"


def test_a_program_from_the_persistent_cache_finds_its_kernels(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    _in_a_process(**cache)
    written = sorted(tmp_path.glob("*-cache"))
    _in_a_process(**cache)
    assert written and sorted(tmp_path.glob("*-cache")) == written


_IN_SCATTERED_MEMORY = """
import ctypes, mmap
import jax, jax.numpy as jnp, numpy as np
from jaxkf.compiler import scan

def lowered(rate):
    loop = jax.jit(lambda xs: scan(lambda c, x: (rate * jnp.sin(c) + x, None), xs[0], xs)[0])
    return loop.lower(np.float32([0, 1, 2]))

lowered(0.5).compile()
libc, page, gap, count = ctypes.CDLL(None), mmap.PAGESIZE, 2**32, 64
libc.mmap.restype = ctypes.c_size_t

def reserve(size):
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
    return libc.mmap(None, ctypes.c_size_t(size), 0, flags, -1, ctypes.c_long(0))

start = reserve(count * gap)
assert start < 2**63
for _ in range(10**6):  # until no page above it is free
    if reserve(page) < start:
        break
for k in range(count):
    libc.munmap(ctypes.c_size_t(start + k * gap), ctypes.c_size_t(page))
loop = lowered(0.3)
assert "jaxkf_handler" in loop.as_text()
print(loop.compile()(np.float32([0, 1, 2])))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="relies on where Linux places mappings")
def test_code_finds_its_constants_where_free_pages_lie_gigabytes_apart():
    """As they do after large arrays have come and gone. The code reaches only 2 GB."""
    printed = _printed_by(_IN_SCATTERED_MEMORY, "-W", "error")
    assert_allclose(float(printed), 0.3 * np.sin(1) + 2, rtol=1e-6)
