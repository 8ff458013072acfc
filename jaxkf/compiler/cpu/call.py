"""Choosing a loop's kernel, and calling it from JAX."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..body import Body, Flags
from ..devices import cores
from ..graph import NotScalar
from ..graph.program import Program
from .handler import MOST_ARRAYS, MOST_THREADS, header
from .kernel import Kernel, takes_lanes, write_kernel
from .llvm import Loader
from .targets import Targets
from .writer import power_of_two

# In operations over a whole call: below the first, compiling well costs more than it saves;
# above the second, starting threads pays.
_BRIEF, _WORTH_THREADS = 300_000, 2_000_000
# Instructions, each of which takes LLVM some 50 µs; and the most to compile in haste, when each
# has a slot on the stack.
_LARGEST, _LARGEST_IN_HASTE = 90_000, 20_000
# A step that has blocks is written out in scalars, to run on lanes, for this many steps in all,
# and up to this size.
_WORTH_SCALARS, _LARGEST_ON_LANES = 20_000, 20_000

_lock = threading.Lock()
_loader, _targets = functools.cache(Loader), functools.cache(Targets)


def loader() -> Loader:
    with _lock:
        return _loader()


def targets() -> Targets:
    with _lock:
        return _targets(_loader())


def _on_lanes(body: Body, program: Program, batched: Flags, steps: int) -> Program | None:
    if takes_lanes(program, program.reached(batched)):
        return program
    scalars = body.program(dense=False) if steps >= _WORTH_SCALARS else None
    return scalars if scalars is not None and scalars.size <= _LARGEST_ON_LANES else None


def plan(
    body: Body, length: int, reverse: bool, batched: Flags, batch: int, devices: int = 1
) -> tuple[Kernel, int, bool]:
    """The kernel, its number of threads, and whether to compile it in haste."""
    program, machine = body.program(dense=True), loader().machine
    if program is None or program.size > _LARGEST:
        raise NotScalar("it has no graph of a size that is worth compiling")
    if len(body.inputs) + len(body.outputs) + 2 > MOST_ARRAYS or max(length, batch) >= 2**31:
        raise NotScalar("it has too many arrays, steps or sequences")
    work = length * batch * program.work_of(program.changing)
    threads = max(min(cores() // devices, MOST_THREADS, batch, work // _WORTH_THREADS + 1), 1)
    in_haste, lanes = work < _BRIEF and program.size <= _LARGEST_IN_HASTE, 1
    has_many = batch > threads and not in_haste
    if has_many and (wide := _on_lanes(body, program, batched, length * batch)):
        reals = [value.dtype for value in body.inputs if value.dtype.kind == "f"]
        most = min(map(machine.lanes, reals), default=machine.lanes(np.dtype(np.float32)))
        # What all sequences share is computed again for each group, so much of it calls for few.
        if 3 * len(wide.reached(batched)) < len(wide.changing):
            most *= 4
        program, lanes = wide, min(most, power_of_two(2 * -(-batch // threads) - 1))
    threads = min(threads, -(-batch // lanes))
    return write_kernel(machine, program, batched, lanes, reverse), threads, in_haste


def compiled(
    body: Body,
    length: int,
    reverse: bool,
    batched: Flags,
    batch: int,
    devices: int,
    results: Sequence[Any],
) -> Callable[..., list[Any]]:
    """A JAX function that runs the loop, and gives `results` of these shapes."""
    kernel, threads, in_haste = plan(body, length, reverse, batched, batch, devices)
    scratch = jax.ShapeDtypeStruct((threads * kernel.scratch or 1,), np.uint8)
    call = jax.ffi.ffi_call(targets().name(kernel, in_haste), [*results, scratch])
    sizes = header(length, batch, threads, [*results, scratch])
    return lambda *args: list(call(sizes, *args)[:-1])
