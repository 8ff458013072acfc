"""Choosing a loop's kernel, and calling it from JAX."""

import functools
import operator
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..body import Body, Flags, byte_size, chosen, collector_paused, positions
from ..derived.bodies import Pruned
from ..devices import cores
from ..graph import NotScalar
from ..graph.long.sweeps import swept
from ..graph.program import Program
from ..graph.sharing import apart
from ..ir.kernel import SHORTEST_REPEAT, Kernel, repeating_kernel, takes_lanes, write_kernel
from ..ir.step import products
from ..ir.writer import power_of_two
from .handler import MOST_ARRAYS, MOST_THREADS, header
from .llvm import Loader
from .targets import Targets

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
_SLIGHT = 64  # times less work than the sequences' own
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
    is_summed: bool = False
    saved: Sequence[bool] = ()


def _is_brief(program: Program, steps: int) -> bool:
    work = steps * program.work_of(program.changing)
    return work < _BRIEF and program.size <= _LARGEST_IN_HASTE


def _is_slight(shared: Program, plan: Plan, batch: int) -> bool:
    """Whether a batch's shared part is so little beside the rest that it may run slowly."""
    work, own = (program.work_of(program.changing) for program in (shared, plan.program))
    return _SLIGHT * work < batch * own and shared.size <= _LARGEST_IN_HASTE


def _most_threads(devices: int, batch: int) -> int:
    return max(min(cores() // devices, MOST_THREADS, batch), 1)


def _plan(body: Body, length: int, batched: Flags, batch: int, devices: int) -> Plan:
    program, machine = body.program(dense=True), loader().machine
    if program is None or program.size > _LARGEST:
        raise NotScalar("it has no graph of a size that is worth compiling")
    program = swept(program, body.outputs) if body.long else program
    if len(body.inputs) + len(body.outputs) > _MOST_GIVEN or max(length, batch) >= 2**31:
        raise NotScalar("it has too many arrays, steps or sequences")
    work = length * batch * program.work_of(program.changing)
    threads = min(_most_threads(devices, batch), work // _WORTH_THREADS + 1)
    in_haste, lanes = _is_brief(program, length * batch), 1
    has_many = batch > threads and not (in_haste or body.long)
    if has_many and (wide := _on_lanes(body, program, batched, length * batch)):
        reals = [value.dtype for value in body.inputs if value.dtype.kind == "f"]
        most = min(map(machine.lanes, reals), default=machine.lanes(np.dtype(np.float32)))
        program, lanes = wide, min(most, power_of_two(2 * -(-batch // threads) - 1))
    return Plan(
        program, lanes, min(threads, -(-batch // lanes)), in_haste, body.is_summed, body.saved
    )


def single_kernel(body: Body) -> Kernel:
    """The kernel for one sequence, forwards."""
    batched = (False,) * len(body.inputs)
    return write_kernel(loader().machine, _plan(body, 1, batched, 1, 1).program, batched, 1, False)


def _only(body: Body, outputs: Flags) -> Body:
    """The body with these results. Of the carry, the others are left unwritten."""
    if all(outputs):
        return body
    wanted = [a and b for a, b in zip(body.wanted_carry, outputs, strict=False)]
    kept = [*[True] * body.n_carry, *outputs[body.n_carry :]]
    return body.derived(Pruned, [True] * len(body.inputs), kept, wanted)


def _handing_over(
    plan: Plan, common: Body, length: int, batched: Flags, batch: int
) -> tuple[Program, Program] | None:
    """Each group of sequences would otherwise compute again what all of them share."""
    program = plan.program
    if plan.lanes == 1 or batch <= plan.lanes * plan.threads:
        return None
    if program.work_of(program.changing - program.reached(batched)) < _WORTH_SHARING:
        return None
    first = common.program(program.graph.dense)
    if first is None or (parts := apart(program, batched, first)) is None:
        return None
    handed = sum(names.size for names in parts[0].outputs[len(first.outputs) :])
    return parts if handed <= max(batch, _MOST_HANDED // length) else None


def _through_xla(
    kernel: Kernel, in_haste: bool, length: int, batch: int, threads: int, results: Sequence[Any]
) -> Callable[..., list[Any]]:
    scratch = jax.ShapeDtypeStruct((threads * kernel.scratch or 1,), np.uint8)
    call = jax.ffi.ffi_call(targets().name(kernel, in_haste), [*results, scratch])
    sizes = header(length, batch, threads, [*results, scratch])
    return lambda *args: list(call(sizes, *args)[:-1])


def _call(
    plan: Plan, length: int, reverse: bool, batched: Flags, batch: int, results: Sequence[Any]
) -> Callable[..., list[Any]]:
    # They are the slowest routines to compile, and another core is idle while the rest is written.
    loader().start(list(products(loader().machine, plan.program).values()))
    program, lanes, count = plan.program, plan.lanes, len(batched)
    # A saved carry goes from one kernel to the next in their own layout: XLA cancels the two
    # transposes. That saves a fifth of a gradient's time.
    saved = [*plan.saved[: -len(results)], *[False] * count][:count], plan.saved[-len(results) :]
    flags = [*map(operator.and_, saved[0], batched), *saved[1]]
    grouped = set(positions(flags) if lanes > 1 and batch % lanes == 0 else ())
    kernel = write_kernel(
        loader().machine, program, batched, lanes, reverse, plan.is_summed, grouped
    )
    shapes = [
        y.update(shape=(batch // lanes, *y.shape[1:], lanes)) if k in grouped else y
        for k, y in enumerate(results, count)
    ]
    call = _through_xla(kernel, plan.in_haste, length, batch, plan.threads, shapes)

    def run(*args: Any) -> list[Any]:
        given = [
            jnp.moveaxis(x.reshape(-1, lanes, *x.shape[1:]), 1, -1) if k in grouped else x
            for k, x in enumerate(args)
        ]
        return [
            jnp.moveaxis(y, -1, 1).reshape(batch, *y.shape[1:-1]) if k in grouped else y
            for k, y in enumerate(call(*given), count)
        ]

    return run


def repeated(devices: int, results: Sequence[Any]) -> Callable[..., list[Any]]:
    """A JAX function that copies its argument into each row of the one result."""
    count = results[0].shape[0]
    size = byte_size(results) // count
    if size < SHORTEST_REPEAT or max(size, count) >= 2**31:
        raise NotScalar("it has too few bytes, or too many bytes or rows")
    threads = _most_threads(devices, count)
    return _through_xla(repeating_kernel(), False, size, count, threads, results)


@collector_paused()
def compiled(
    body: Body,
    length: int,
    reverse: bool,
    batched: Flags,
    batch: int,
    devices: int,
    results: Sequence[Any],
) -> Callable[..., list[Any]]:
    """A JAX function that runs the loop, and gives `results` of these shapes.

    In a batch, one kernel computes what the sequences share, and a second the rest.
    """
    alone, n_carry = (False,) * len(batched), body.n_carry
    if not any(batched):
        return _call(_plan(body, length, alone, 1, devices), length, reverse, alone, 1, results)
    varying = body.reached(batched)
    shared = tuple(not flag for flag in varying)
    common, plan = _only(body, shared), _plan(_only(body, varying), length, batched, batch, devices)
    own_results, common_results = (
        [*results[:n_carry], *chosen(results[n_carry:], flags[n_carry:])]
        for flags in (varying, shared)
    )
    own_results, first, rows = body.in_groups(own_results, -(-batch // plan.lanes)), None, []
    if parts := _handing_over(plan, common, length, batched, batch):
        program, plan = parts[0], plan._replace(program=parts[1])
        rows = [
            jax.ShapeDtypeStruct((length, names.size), program.graph.dtype(names))
            for names in program.outputs[len(common_results) :]
        ]
        first = Plan(program, 1, 1, _is_brief(program, length) or _is_slight(program, plan, batch))
    elif any(common.wanted_carry) or len(common_results) > n_carry:
        first = _plan(common, length, alone, 1, devices)
    run_common = first and _call(first, length, reverse, alone, 1, [*common_results, *rows])
    run_own = _call(plan, length, reverse, (*batched, *[False] * len(rows)), batch, own_results)

    def run(*args: Any) -> list[Any]:
        if run_common is None:
            return body.summed(run_own(*args))
        once = run_common(*args)
        each = body.summed(run_own(*args, *once[len(common_results) :]))
        carry = [each[k] if varying[k] else once[k] for k in range(n_carry)]
        ys = iter(once[n_carry:]), iter(each[n_carry:])
        return [*carry, *(next(ys[flag]) for flag in varying[n_carry:])]

    return run
