"""Running a card's kernels: on the "host", in the "interpreter", or on a real "card"."""

import contextlib
import functools
import shutil
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments import cuda
from jaxkf.compiler import lowering
from jaxkf.compiler.cpu import call as cpu_call
from jaxkf.compiler.gpu import call, cards, ptx
from tests.compiler.gpu.interpreter import interpret
from tests.methods.quick import QUICKLY

CARDS = "sm_75", "sm_80", "sm_90"


def _has_libdevice():
    try:
        return bool(ptx.libdevice())
    except FileNotFoundError:
        return False


needs_libdevice = pytest.mark.skipif(not _has_libdevice(), reason="needs CUDA's libdevice")
needs_toolkit = pytest.mark.skipif(
    not (_has_libdevice() and shutil.which("ptxas")), reason="needs the CUDA toolkit"
)
INTERPRETER = pytest.param("interpreter", marks=needs_libdevice)
CARD = pytest.param("card", marks=pytest.mark.gpu)


def _on_the_host(kernel, length, batch, args, results):
    """The thread's function, compiled for the CPU and called for each sequence."""
    return cpu_call._through_xla(kernel, True, length, batch, 1, results)(*args)


def _interpreting(ffi_call, pool, target, results, **options):
    """It is given just what XLA would be."""
    if target != call.TARGET:
        return ffi_call(target, results, **options)

    def run(*args, name, kernel_data, grid_x, block_x, **_):
        launch = functools.partial(interpret, name, kernel_data, int(grid_x), int(block_x))
        return jax.pure_callback(
            lambda *given: pool.submit(launch, given, results).result(), results, *args
        )

    return run


@contextlib.contextmanager
def kernels_on(where, tried=False):
    """Loops that are lowered within it get a card's form. It gives a list of their launches.

    A stand-in has the trial only if it is to be `tried`.
    """
    launch, launches = _on_the_host if where == "host" else call.launch, []

    def counted(*args):
        launches.append(args)
        return launch(*args)

    with contextlib.ExitStack() as stack:

        def patch(*args):
            stack.enter_context(mock.patch.object(*args))

        if where == "card":
            stack.enter_context(jax.default_device(cards.cards()[0]))
            assert not any(cards.gpu_obstacle(np.dtype(kind)) for kind in "fd")
        else:
            patch(lowering, "on_cpu", lowering.on_cuda)
            patch(cards, "cards", lambda: jax.devices("cpu")[:1])
            trial = functools.cache(cards._obstacle.__wrapped__)
            patch(cards, "_obstacle", trial if tried else lambda *_: None)
        if where == "host":  # Its threads run one after another, and so cannot trade values.
            patch(call, "WARP", 2**31)
        if where == "interpreter":
            # A thread that is started here has subnormal numbers, which XLA's threads lack.
            pool = stack.enter_context(ThreadPoolExecutor(1))
            pool.submit(int).result()
            patch(jax.ffi, "ffi_call", functools.partial(_interpreting, jax.ffi.ffi_call, pool))
        patch(call, "launch", counted)
        yield launches


def on_the_cpu(function, *args):
    """The reference, which the rest of the tests compare with closed forms."""
    with jax.default_device(jax.devices("cpu")[0]):
        return jax.device_get(jax.jit(lambda *args: function(*args), **QUICKLY)(*args))


def assert_close(found, expected, tolerance):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert ours.dtype == theirs.dtype and np.isfinite(theirs).all()
        ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
        assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max(initial=0))


def assembled(launch, card):
    kernel, length, batch, args, results = launch
    return cuda.assembled(ptx.to_ptx(kernel, len(args) + len(results), length, batch).text, card)
