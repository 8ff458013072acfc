"""Choosing a loop's kernel, and calling it from JAX."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..body import Body, Flags
from ..devices import cores
from ..graph import NotScalar
from ..graph.program import Program
from ..graph.sharing import apart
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
_WORTH_SHARING = 40  # operations of a step that are the same throughout a batch
_MOST_HANDED = 2**23  # numbers from the shared part, or else one for each step of each sequence
# A call also has its sizes, its scratch memory, and shared rows of each dtype.
_MOST_GIVEN = MOST_ARRAYS - 16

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


class Plan(NamedTuple):
    program: Program
    lanes: int
    threads: int
    in_haste: bool


def _is_brief(program: Program, steps: int) -> bool:
    work = steps * program.work_of(program.changing)
    return work < _BRIEF and program.size <= _LARGEST_IN_HASTE


def _plan(body: Body, length: int, batched: Flags, batch: int, devices: int) -> Plan:
    program, machine = body.program(dense=True), loader().machine
    if program is None or program.size > _LARGEST:
        raise NotScalar("it has no graph of a size that is worth compiling")
    if len(body.inputs) + len(body.outputs) > _MOST_GIVEN or max(length, batch) >= 2**31:
        raise NotScalar("it has too many arrays, steps or sequences")
    work = length * batch * program.work_of(program.changing)
    threads = max(min(cores() // devices, MOST_THREADS, batch, work // _WORTH_THREADS + 1), 1)
    in_haste, lanes = _is_brief(program, length * batch), 1
    has_many = batch > threads and not in_haste
    if has_many and (wide := _on_lanes(body, program, batched, length * batch)):
        reals = [value.dtype for value in body.inputs if value.dtype.kind == "f"]
        most = min(map(machine.lanes, reals), default=machine.lanes(np.dtype(np.float32)))
        program, lanes = wide, min(most, power_of_two(2 * -(-batch // threads) - 1))
    return Plan(program, lanes, min(threads, -(-batch // lanes)), in_haste)


def single_kernel(body: Body) -> Kernel:
    """The kernel for one sequence, forwards."""
    batched = (False,) * len(body.inputs)
    return write_kernel(loader().machine, _plan(body, 1, batched, 1, 1).program, batched, 1, False)


def _in_two_parts(
    plan: Plan, length: int, batched: Flags, batch: int
) -> tuple[Program, Program] | None:
    """Each group of sequences would otherwise compute again what all of them share."""
    program = plan.program
    shared = program.work_of(program.changing - program.reached(batched))
    pays = plan.lanes > 1 and batch > plan.lanes * plan.threads and shared >= _WORTH_SHARING
    if not pays or (parts := apart(program, batched)) is None:
        return None
    handed = sum(names.size for names in parts[0].outputs[program.n_carry :])
    return parts if handed <= max(batch, _MOST_HANDED // length) else None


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

    def loop(plan: Plan, batched: Flags, batch: int, results: Sequence[Any]) -> Any:
        kernel = write_kernel(loader().machine, plan.program, batched, plan.lanes, reverse)
        scratch = jax.ShapeDtypeStruct((plan.threads * kernel.scratch or 1,), np.uint8)
        call = jax.ffi.ffi_call(targets().name(kernel, plan.in_haste), [*results, scratch])
        sizes = header(length, batch, plan.threads, [*results, scratch])
        return lambda *args: list(call(sizes, *args)[:-1])

    plan = _plan(body, length, batched, batch, devices)
    if (parts := _in_two_parts(plan, length, batched, batch)) is None:
        return loop(plan, batched, batch, results)
    shared, own = parts
    rows = [
        jax.ShapeDtypeStruct((length, names.size), shared.graph.dtype(names))
        for names in shared.outputs[body.n_carry :]
    ]
    alone = Plan(shared, 1, 1, _is_brief(shared, length))
    first = loop(alone, (False,) * len(batched), 1, [*body.outputs[: body.n_carry], *rows])
    second = loop(plan._replace(program=own), (*batched, *[False] * len(rows)), batch, results)
    return lambda *args: second(*args, *first(*args)[body.n_carry :])
