"""The function that one thread runs: one sequence's loop, with its carry in registers.

It has the arguments of a CPU's kernel, but its table holds only the arrays that it uses.

The 32 threads of a warp are at the same step of neighbouring sequences. An array over time lies as
(steps, entries, sequences), so that they move an entry in one transaction, and XLA transposes it.
But if a row can be moved in wide pieces, that costs less than transposing, and it lies as in JAX.
Rows that are summed over the batch are first summed within each warp, which then stores one.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..graph.nodes import ENTRY
from ..graph.program import Program, is_block
from ..ir.kernel import Kernel, KernelWriter
from ..ir.writer import Machine, value_type

# In bytes: the widest access, to which XLA aligns every array; and the narrowest that pays.
WIDEST, NARROWEST = 16, 8
# Products of blocks then keep up to 96 of a thread's 255 registers for their sums.
_MACHINE = Machine(WIDEST, 32, is_gpu=True)
WARP = 32
_MOST_AHEAD = 96  # bytes of a step's rows, which wait in registers


class Thread(NamedTuple):
    """Arrays are numbered through a program's inputs, and on through its outputs."""

    kernel: Kernel
    used: list[int]
    transposed: set[int]
    own_bytes: int  # beside the kernel's scratch memory


class _ThreadWriter(KernelWriter):
    def __init__(self, program: Program, batched: Sequence[bool], is_summed: bool) -> None:
        count = len(program.inputs)
        super().__init__(_MACHINE, program, batched[:count], 1, is_summed)
        self.batched, self.live = list(batched), set(program.live)
        wanted = enumerate(program.wanted_carry, count)
        self.finals = [k for k, flag in wanted if flag and self.arrays[k].size]
        self.used = [*self.consts, *self.carry, *self.xs, *self.finals, *self.ys]
        rows = [*self.xs, *(() if is_summed else self.ys)]
        self.transposed = {k for k in rows if batched[k] and self._piece(k) < NARROWEST}
        # LLVM turns an allocation of its own into registers, unless a routine is given it.
        scalars = [k for k in (*self.consts, *self.carry) if not is_block(self.arrays[k])]
        copied = [*(k for k in scalars if batched[k] or k in self.carry), *self.xs]
        self.own = {
            k: self.out.let(f"alloca [{self._bytes(k)} x i8], align {WIDEST}") for k in copied
        }

    def _bytes(self, k: int) -> int:
        return self.arrays[k].size * self._dtype(k).itemsize

    def _piece(self, k: int) -> int:
        size = self._dtype(k).itemsize
        return math.gcd(self._bytes(k), WIDEST) if size >= 4 else size

    def _start(self, k: int) -> str:
        entry = self.out.at("%arrays", np.dtype(np.int64), self.used.index(k))
        return self.out.let(f"load ptr, ptr {entry}")

    def _memory(self, k: int, rows: str | int = 1) -> str:
        out, pointer = self.out, self._start(k)
        stride = 1 if k in self.transposed else out.integer("mul", rows, self.arrays[k].size)
        return out.at(pointer, self._dtype(k), ("%row", stride)) if self.batched[k] else pointer

    def _pieces(self, k: int, step: str | None) -> Iterator[tuple[slice, str, int, int]]:
        """For each piece of array k, or of its row: the entries, address, width and alignment."""
        out, dtype, size = self.out, self._dtype(k), self.arrays[k].size
        is_apart = k in self.transposed
        width = 1 if is_apart else self._piece(k) // dtype.itemsize
        row = self._memory(k, 1 if step is None else "%length")
        if step is not None:
            row = out.at(row, dtype, (out.integer("mul", step, size), "%batch" if is_apart else 1))
        for at in range(0, size, width):
            address = out.at(row, dtype, ("%batch", at) if is_apart else at)
            yield slice(at, at + width), address, width, width * dtype.itemsize

    def _fetch(self, ks: Sequence[int], step: str | None = None) -> list[tuple]:
        """Load the pieces that the step reads. The result says how to store them for it."""
        out, found = self.out, []
        for k in ks:
            dtype = self._dtype(k)
            for entries, address, width, align in self._pieces(k, step):
                if not self.live.isdisjoint(self.graph.sources(self.arrays[k][entries])):
                    own = out.at(self.own[k], dtype, entries.start)
                    found.append((out.load(address, dtype, width, align), own, dtype, width, align))
        return found

    def _keep(self, fetched: list[tuple]) -> None:
        for piece in fetched:
            self.out.store(*piece)

    def _value(self, name: int) -> str:
        if name < ENTRY:
            return self.step.value(name)
        return self.out.load(self.step.pointer(name), self.graph.dtype(name))

    def _exchanged(self, value: str, dtype: np.dtype, bit: int) -> str:
        """The value of the thread whose number differs from this one's in that bit."""
        out, index = self.out, np.dtype(np.int32)
        kind, words = value_type(dtype), value_type(index, dtype.itemsize // 4)
        parts = [out.let(f"bitcast {kind} {value} to {words}")]
        if dtype.itemsize > 4:
            parts = [out.let(f"extractelement {words} {parts[0]}, i64 {k}") for k in range(2)]
        shuffle = "call i32 @llvm.nvvm.shfl.sync.bfly.i32(i32 -1, i32 {}, i32 {}, i32 31)"
        found = out.joined([out.let(shuffle.format(part, bit)) for part in parts], index)
        return out.let(f"bitcast {words} {found} to {kind}")

    def _put_sums(self, k: int, step: str) -> None:
        """In each round a thread keeps half of its entries, and trades the rest for more of those.

        Thread j of a warp so ends with the sums of entries j, j + 32 and so on.
        """
        out, dtype, size = self.out, self._dtype(k), self.arrays[k].size
        kind, lane = value_type(dtype), out.integer("and", "%row", WARP - 1)
        values = list(map(self._value, self.arrays[k].tolist()))
        for bit in (1 << power for power in range(WARP.bit_length() - 1)):
            is_upper = out.integer("icmp ne", out.integer("and", lane, bit), 0)
            pairs, values = itertools.zip_longest(values[::2], values[1::2], fillvalue="0.0"), []
            for pair in pairs:
                sent, kept = (
                    out.let(f"select i1 {is_upper}, {kind} {a}, {kind} {b}")
                    for a, b in (pair, pair[::-1])
                )
                values.append(out.let(f"fadd {kind} {kept}, {self._exchanged(sent, dtype, bit)}"))
        first = out.integer("mul", out.integer("udiv", "%row", WARP), "%length")
        row = out.at(self._start(k), dtype, (out.integer("add", first, step), size), lane)
        for start, value in zip(range(0, size, WARP), values, strict=True):
            begun = out.begin_if(out.integer("icmp slt", lane, size - start))
            out.store(value, out.at(row, dtype, start), dtype)
            out.end_if(begun)

    def _put(self, results: dict[int, np.ndarray], step: str | None = None) -> None:
        """What all sequences share is stored by the first alone."""
        out = self.out
        for is_own in (True, False):
            begun = None if is_own else out.begin_if(out.integer("icmp eq", "%row", 0))
            for k in (k for k in results if self.batched[k] == is_own):
                dtype = self._dtype(k)
                for entries, address, width, align in self._pieces(k, step):
                    values = list(map(self._value, results[k][entries].tolist()))
                    out.store(out.joined(values, dtype), address, dtype, width, align)
            if begun:
                out.end_if(begun)
                self.step.forget_loads()

    def _loop(self, reverse: bool) -> None:
        out, step, program = self.out, self.step, self.program
        last = out.integer("sub", "%length", 1)

        def row(index: str) -> str:
            return out.integer("sub", last, index) if reverse else index

        # A small batch has nothing else to do while it waits for memory, so it asks a step early.
        is_early = sum(map(self._bytes, self.xs)) <= _MOST_AHEAD
        early, late = (self.xs, []) if is_early else ([], self.xs)
        self._keep(self._fetch(early, row("0")))
        with out.loop("%length") as loop:
            step.forget_loads()
            self._keep(self._fetch(late, row(loop.index)))
            following = out.integer("min", out.integer("add", loop.index, 1), last)
            ahead = self._fetch(early, row(following))
            step.write((name for name in program.live if name in program.changing), repeated=True)
            if self.is_summed:
                for k in self.ys:
                    self._put_sums(k, row(loop.index))
            else:
                self._put({k: self.arrays[k] for k in self.ys}, row(loop.index))
            self._carry_on()
            self._keep(ahead)
        step.forget_loads()

    def write(self, reverse: bool) -> Kernel:
        program, step = self.program, self.step
        for k, pointer in self.own.items():
            self._place(k, pointer)
        self._keep(self._fetch([k for k in self.own if k not in self.xs]))
        for k in (k for k in (*self.consts, *self.carry) if k not in self.own):
            (self._start_carry if k in self.carry else self._place_whole)(k)
        step.write((name for name in program.live if name not in program.changing), repeated=False)
        self._loop(reverse)
        self._put({k: program.carry[k - len(program.inputs)] for k in self.finals})
        return Kernel(self.out.finish(), step.scratch.size, 1)


def write_thread(
    program: Program, batched: Sequence[bool], reverse: bool, is_summed: bool
) -> Thread:
    """`batched` has a flag for each input and each output. Sums need whole warps."""
    writer = _ThreadWriter(program, batched, is_summed)
    own_bytes = sum(map(writer._bytes, writer.own))
    return Thread(writer.write(reverse), writer.used, writer.transposed, own_bytes)
