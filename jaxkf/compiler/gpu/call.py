"""Choosing the form of a loop's thread, and launching it from JAX."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..body import Body, Flags, collector_paused
from ..graph import NotScalar
from ..graph.program import Program
from ..ir.kernel import Kernel
from .ptx import BLOCK, to_ptx
from .thread import WARP, write_thread

TARGET = "__gpu$xla.gpu.ptx"
# Instructions, each of which takes `ptxas` some 0.2 ms to compile.
_LARGEST = 120_000
# XLA spends a launch on a block, and a few on any step. One takes about as long as this many
# operations of a thread. That is an estimate, which no card has tested.
_LAUNCH, _LAUNCHES_A_STEP = 1_000, 5
_TO_A_SPILL = 24  # In large steps `ptxas` keeps about one in so many values in memory.
_MOST_STORED = 4_096  # numbers, each by an instruction, over which LLVM is quadratically slow
_MOST_ARRAYS = 500  # A kernel's parameters may take 4 kB.


def _program(body: Body) -> Program:
    """Scalars can stay in registers. Blocks lie in memory, but are looked up without a search."""
    if body.long:
        raise NotScalar("XLA gives each point of a long axis a thread")
    dense = body.program(dense=True)
    if dense is None or dense.size > _LARGEST:
        raise NotScalar("it has no graph of a size that is worth compiling")
    if sum(result.size for result in body.outputs) > _MOST_STORED:
        raise NotScalar("its results are too large for one thread")
    blocks = [
        n for n in dense.changing & dense.graph.blocks.keys() if dense.graph.nodes[n].op != "loop"
    ]
    if dense.work_of(blocks) > _LAUNCH * (len(blocks) + _LAUNCHES_A_STEP):
        raise NotScalar("its arrays are too large for one thread")
    scalars = body.program(dense=False)
    if scalars is None or scalars.size > min(_LARGEST, 2 * dense.work_of(dense.live)):
        return dense
    return scalars


def launch(
    kernel: Kernel, length: int, batch: int, args: Sequence[Any], results: Sequence[Any]
) -> Sequence[Any]:
    """Through XLA's own call for PTX, whose parameters are the arguments and then the results."""
    name, text = to_ptx(kernel, len(args) + len(results), length, batch)
    sizes = {f"{kind}_{axis}": 1 for kind in ("grid", "block") for axis in "xyz"}
    sizes |= {"grid_x": -(-batch // BLOCK), "block_x": BLOCK, "shared_mem_bytes": 0}
    numbers = {key: np.int32(size) for key, size in sizes.items()}
    call = jax.ffi.ffi_call(TARGET, results)
    return call(*args, name=name, kernel_type="ptx", kernel_data=text, **numbers)


@collector_paused()
def launched(
    body: Body,
    length: int,
    reverse: bool,
    batched: Flags,
    batch: int,
    results: Sequence[Any],
    room: int,
) -> Callable[..., list[Any]]:
    """A JAX function that runs the loop, and gives `results` of these shapes.

    A thread may have `room` bytes of local memory.
    """
    count, flags = len(batched), (*batched, *body.reached(batched))
    program = _program(body)
    by_warps = body.is_summed and batch % WARP == 0
    thread = write_thread(program, flags, reverse, by_warps)
    results = body.in_groups(results, batch // WARP if by_warps else batch)
    spilled = program.size // _TO_A_SPILL * max((x.dtype.itemsize for x in body.inputs), default=0)
    if thread.kernel.scratch + thread.own_bytes + spilled > room:
        raise NotScalar("a thread would need too much memory")
    if len(thread.used) > _MOST_ARRAYS or batch >= 2**31:
        raise NotScalar("it has too many arrays or sequences")
    written = {k - count: k in thread.transposed for k in thread.used if k >= count}
    shapes = [
        results[k].update(shape=(*results[k].shape[1:], batch)) if is_transposed else results[k]
        for k, is_transposed in written.items()
    ]

    def run(*args: Any) -> list[Any]:
        given = [
            jnp.moveaxis(args[k], 0, -1) if k in thread.transposed else args[k]
            for k in thread.used
            if k < count
        ]
        found = [jnp.zeros(result.shape, result.dtype) for result in results]  # if unwanted
        values = launch(thread.kernel, length, batch, given, shapes) if shapes else ()
        for (k, is_transposed), value in zip(written.items(), values, strict=True):
            found[k] = jnp.moveaxis(value, -1, 0) if is_transposed else value
        return body.summed(found)

    return run
