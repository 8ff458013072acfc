"""Ways to run a card's kernels. All but the last take the CPU for a card."""

import contextlib
import functools
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import jax
import pytest

from jaxkf.compiler import lowering
from jaxkf.compiler.cpu import call as cpu_call
from jaxkf.compiler.gpu import call, cards, ptx
from tests.compiler.gpu.interpreter import interpret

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
HOST = pytest.param("host")
INTERPRETER = pytest.param("interpreter", marks=needs_libdevice)
CARD = pytest.param("card", marks=pytest.mark.gpu)


def _on_the_host(kernel, length, batch, args, results):
    """The thread's function, compiled for the CPU and called for each sequence."""
    return cpu_call._through_xla(kernel, True, length, batch, 1, results)(*args)


def _interpreting(ffi_call, target, results, **options):
    """It is given just what XLA would be."""
    if target != call.TARGET:
        return ffi_call(target, results, **options)

    def run(*args, name, kernel_data, grid_x, block_x, **_):
        launch = functools.partial(interpret, name, kernel_data, int(grid_x), int(block_x))
        return jax.pure_callback(lambda *given: launch(given, results), results, *args)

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
        else:
            patch(lowering, "on_cpu", lowering.on_cuda)
            patch(cards, "cards", lambda: jax.devices("cpu")[:1])
            trial = functools.cache(cards._obstacle.__wrapped__)
            patch(cards, "_obstacle", trial if tried else lambda *_: None)
        if where == "interpreter":
            patch(jax.ffi, "ffi_call", functools.partial(_interpreting, jax.ffi.ffi_call))
        patch(call, "launch", counted)
        yield launches


def assembled(launch, card):
    """What `ptxas` says of a launch's kernel: its registers, and the bytes that it spills."""
    kernel, length, batch, args, results = launch
    with tempfile.TemporaryDirectory() as folder:
        text = ptx.to_ptx(kernel, len(args) + len(results), length, batch).text
        Path(folder, "kernel.ptx").write_text(text)
        command = ["ptxas", "-v", f"-arch={card}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    spills = re.findall(r"(\d+) bytes spill stores", done.stderr)
    return int(re.search(r"Used (\d+) registers", done.stderr)[1]), sum(map(int, spills))
