"""A whole loop over time as one function, for one sequence or for a group of them.

The function takes the addresses of the loop's arguments and results, its own scratch memory, the
number of steps, the first sequence of its group and the size of the batch. A group has a sequence
in each SIMD lane, so its arrays are transposed on the way in and out, some steps at a time.
If the rows of its results are summed, a group gives one row for all of its lanes. The arrays in
`grouped` lie as (groups, steps, entries, lanes) already, and are read and written in place.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..graph import NotScalar
from ..graph.nodes import ENTRY, Nodes
from ..graph.program import Program, is_block
from . import copies
from .step import BYTE, Place, StepWriter
from .writer import Function, Machine, Symbol

_ARGUMENTS = {"arrays": "ptr", "scratch": "ptr", "length": "i64", "row": "i64", "batch": "i64"}
_POINTER = np.dtype(np.int64)
_LINE = 64  # bytes of a cache line
_AHEAD = 2  # steps
SHORTEST_REPEAT = 2 * _LINE
_STAGED_BYTES = 24 * 1024  # of one tile of steps, which should stay in the fastest cache


class Kernel(NamedTuple):
    function: Symbol
    scratch: int  # bytes
    lanes: int


def takes_lanes(program: Program, varying: set[int]) -> bool:
    """Whether every array that is kept in memory is the same for all sequences."""
    stored = [*program.carry, *program.outputs[program.n_carry :]]
    wanted = [*program.wanted_carry, *[True] * (len(stored) - program.n_carry)]
    whole = any(is_block(names) and flag for names, flag in zip(stored, wanted, strict=True))
    return not whole and varying.isdisjoint(program.graph.blocks)


class KernelWriter:
    def __init__(
        self,
        machine: Machine,
        program: Program,
        batched: Sequence[bool],
        lanes: int,
        is_summed: bool = False,
        grouped: Collection[int] = (),
    ) -> None:
        if any(program.graph.nodes[name].dtype == np.float16 for name in program.live):
            raise NotScalar("a kernel has no float16")
        self.machine, self.program, self.graph, self.lanes = machine, program, program.graph, lanes
        self.out, self.is_summed = Function("loop", **_ARGUMENTS), is_summed
        self.grouped, self.arrays = grouped, [*program.inputs, *program.outputs]
        self.batched = [*batched, *[any(batched)] * len(program.outputs)]
        self.varying = program.reached(batched) if lanes > 1 else set()
        self.step = StepWriter(self.out, machine, program, self.varying, lanes, self._inner)
        live, count = set(program.live), len(program.inputs)
        read = [k for k in range(count) if not live.isdisjoint(program.sources([self.arrays[k]]))]
        first_x = program.n_consts + program.n_carry
        self.consts = [k for k in read if k < program.n_consts]
        self.carry = [k for k in read if program.n_consts <= k < first_x]
        self.xs = [k for k in read if k >= first_x]
        self.ys = [
            k for k in range(count + program.n_carry, len(self.arrays)) if self.arrays[k].size
        ]

    def _inner(self, program: Program, reverse: bool) -> tuple[Symbol, int]:
        return write_kernel(self.machine, program, [False] * len(program.inputs), 1, reverse)[:2]

    def _dtype(self, k: int) -> np.dtype:
        return self.graph.dtype(self.arrays[k])

    def _is_staged(self, k: int) -> bool:
        return self.lanes > 1 and self.batched[k]

    def _memory(self, k: int, rows: str | int = 1) -> str:
        """Where array k starts: for this sequence, unless it is staged."""
        out = self.out
        pointer = out.let(f"load ptr, ptr {out.at('%arrays', _POINTER, k)}")
        if not self.batched[k] or self._is_staged(k):
            return pointer
        first = out.integer("mul", "%row", rows)
        return out.at(pointer, self._dtype(k), (first, self.arrays[k].size))

    def _reserve(self, k: int, rows: int = 1) -> int:
        size = rows * self.arrays[k].size * self._dtype(k).itemsize
        return self.step.scratch.take(size * (1 if is_block(self.arrays[k]) else self.lanes))

    def _stage(
        self,
        k: int,
        stage: str,
        inward: bool,
        start: str | int = 0,
        rows: str | int = 1,
        of: str | int = 1,
    ) -> None:
        """Move `rows` of the `of` rows that each sequence has in array k."""
        out, size, dtype = self.out, self.arrays[k].size, self._dtype(k)
        memory = out.at(self._memory(k), dtype, (start, size))
        counts = [f"i64 {out.integer('mul', count, size)}" for count in (rows, of)]
        if self.is_summed and k in self.ys:
            routine = copies.lane_sums(dtype, self.lanes)
        else:
            routine = copies.lanes_routine(dtype, self.lanes, inward)
        out.call(routine, f"ptr {stage}", f"ptr {memory}", *counts, "i64 %row", "i64 %batch")

    def _place(self, k: int, pointer: str) -> None:
        for offset, name in enumerate(self.graph.sources(self.arrays[k])):
            self.step.places[name] = Place(pointer, offset)

    def _place_whole(self, k: int) -> None:
        pointer = self._memory(k)
        if self._is_staged(k):
            pointer = self.step.in_scratch(self._reserve(k))
            self._stage(k, pointer, inward=True)
        self._place(k, pointer)

    def _start_carry(self, k: int) -> None:
        out, step, names, dtype = self.out, self.step, self.arrays[k], self._dtype(k)
        if self._is_staged(k):
            return self._place_whole(k)
        given, offset = self._memory(k), self._reserve(k)
        own = step.in_scratch(offset)
        if is_block(names):
            step.offsets[self.graph.sources(names)[0]] = offset
        if is_block(names) or self.lanes == 1:
            self._place(k, own)
            return copies.copy(out, self.machine, own, given, dtype, names.size)
        for at, name in enumerate(names.tolist()):
            if name in self.program.carried:
                width = step.width(name)
                step.places[name] = Place(out.at(own, dtype, at * self.lanes))
                value = out.spread(out.load(out.at(given, dtype, at), dtype), dtype, width)
                out.store(value, step.places[name].pointer, dtype, width)

    def _store(self, names: Nodes, pointer: str, width: int) -> None:
        dtype = self.graph.dtype(names)
        if is_block(names):
            source = self.step.pointer(names[0])
            return copies.copy(self.out, self.machine, pointer, source, dtype, names.size)
        for at, name in enumerate(names.tolist()):
            value = self.step.value(name, width)
            self.out.store(value, self.out.at(pointer, dtype, at * width), dtype, width)

    def _carry_on(self) -> None:
        """Every new value is read before any old one is overwritten."""
        out, step, carried = self.out, self.step, self.program.carried
        whole = {old: new for old, new in carried.items() if old in self.graph.blocks}
        scalars = {
            old: step.value(int(new[0]), step.width(old))
            for old, new in carried.items()
            if old not in whole and new[0] != old
        }
        homes, sources = {step.offsets[old] for old in whole}, {}
        for old, new in whole.items():
            where = step.offsets.get(int(new[0]) // ENTRY - 1)
            if where != step.offsets[old]:
                sources[old] = step.pointer(new[0])
                if where in homes:
                    size = new.size * self.graph.dtype(new).itemsize
                    sources[old] = step.in_scratch(step.scratch.take(size))
                    self._store(new, sources[old], 1)
        for old, source in sources.items():
            home, new = step.in_scratch(step.offsets[old]), whole[old]
            copies.copy(out, self.machine, home, source, self.graph.dtype(new), new.size)
        for old, value in scalars.items():
            (pointer, offset), dtype, width = (
                step.places[old],
                self.graph.dtype(old),
                step.width(old),
            )
            out.store(value, out.at(pointer, dtype, offset * width), dtype, width)

    def _ask_ahead(self, k: int, row: str, steps: int) -> None:
        """Have a later row fetched into the cache. An address past the array is ignored."""
        size = self.arrays[k].size * self.lanes * self._dtype(k).itemsize
        for start in range(steps * size, (steps + 1) * size, _LINE):
            line = self.out.at(row, BYTE, start)
            self.out.do(f"call void @llvm.prefetch(ptr {line}, i32 0, i32 3, i32 1)")

    def _steps(self, count: str, rows: dict[int, str], reverse: bool) -> None:
        """`count` steps, over the rows that start at these addresses."""
        out, step, changing = self.out, self.step, self.program.changing
        with out.loop(count) as loop:
            index = loop.index
            if reverse:
                index = out.integer("sub", out.integer("sub", count, 1), index)
            step.forget_loads()

            def row(k: int) -> str:
                stride = self.arrays[k].size * (self.lanes if self._is_staged(k) else 1)
                return out.at(rows[k], self._dtype(k), (index, stride))

            for k in self.xs:
                self._place(k, row(k))
                if k in self.grouped:
                    self._ask_ahead(k, row(k), -_AHEAD if reverse else _AHEAD)
            step.write((name for name in self.program.live if name in changing), repeated=True)
            for k in self.ys:
                self._store(self.arrays[k], row(k), self.lanes)
            self._carry_on()
        step.forget_loads()

    def _steps_in_tiles(self, reverse: bool) -> None:
        out, over_time = self.out, (*self.xs, *self.ys)
        staged = [k for k in over_time if self._is_staged(k) and k not in self.grouped]
        per_step = self.lanes * sum(self.arrays[k].size * self._dtype(k).itemsize for k in staged)
        size = 8 * min(max(_STAGED_BYTES // (8 * per_step or 1), 1), 8)
        stages = {k: self.step.in_scratch(self._reserve(k, size)) for k in staged}
        with out.loop("%length", size) as tile:
            left = out.integer("sub", "%length", tile.index)
            count = out.integer("min", left, size)
            start = out.integer("sub", left, count) if reverse else tile.index
            rows = dict(stages)
            for k in over_time:
                memory, entries = self._memory(k), self.arrays[k].size
                if k in self.grouped:
                    memory = out.at(
                        memory, self._dtype(k), ("%row", out.integer("mul", "%length", entries))
                    )
                    rows[k] = out.at(memory, self._dtype(k), (start, entries * self.lanes))
                elif k not in stages:
                    rows[k] = out.at(memory, self._dtype(k), (start, entries))
                elif k in self.xs:
                    self._stage(k, stages[k], True, start, count, "%length")
            self._steps(count, rows, reverse)
            for k in filter(stages.__contains__, self.ys):
                self._stage(k, stages[k], False, start, count, "%length")

    def write(self, reverse: bool) -> Kernel:
        program, step = self.program, self.step
        for k in self.consts:
            self._place_whole(k)
        for k in self.carry:
            self._start_carry(k)
        step.write((name for name in program.live if name not in program.changing), repeated=False)
        if self.lanes > 1:
            self._steps_in_tiles(reverse)
        else:
            rows = {k: self._memory(k, "%length") for k in (*self.xs, *self.ys)}
            self._steps("%length", rows, reverse)
        for k, names in enumerate(program.carry, len(program.inputs)):
            if names.size and program.wanted_carry[k - len(program.inputs)]:
                staged = self._is_staged(k)
                pointer = step.in_scratch(self._reserve(k)) if staged else self._memory(k)
                self._store(names, pointer, self.lanes)
                if staged:
                    self._stage(k, pointer, inward=False)
        return Kernel(self.out.finish(lightly=step.lightly), step.scratch.size, self.lanes)


def write_kernel(
    machine: Machine,
    program: Program,
    batched: Sequence[bool],
    lanes: int,
    reverse: bool,
    is_summed: bool = False,
    grouped: Collection[int] = (),
) -> Kernel:
    return KernelWriter(machine, program, batched, lanes, is_summed, grouped).write(reverse)


def repeating_kernel() -> Kernel:
    """It copies its one argument, of `length` bytes and at least `SHORTEST_REPEAT`, into a row.

    Whole lines are written past the cache, so that memory need not be read first.
    """
    out = Function("repeat", **_ARGUMENTS)
    source, rows = (out.let(f"load ptr, ptr {out.at('%arrays', _POINTER, k)}") for k in range(2))
    row = out.at(rows, BYTE, ("%row", "%length"))
    for end in (0, out.integer("sub", "%length", _LINE)):
        piece = out.load(out.at(source, BYTE, end), BYTE, _LINE)
        out.store(piece, out.at(row, BYTE, end), BYTE, _LINE)
    address = out.let(f"ptrtoint ptr {row} to i64")
    first = out.integer("and", out.integer("sub", 0, address), _LINE - 1)
    with out.loop(out.integer("and", out.integer("sub", "%length", first), -_LINE), _LINE) as loop:
        piece = out.load(out.at(source, BYTE, first, loop.index), BYTE, _LINE)
        line = f"ptr {out.at(row, BYTE, first, loop.index)}, align {_LINE}"
        out.do(f"store <{_LINE} x i8> {piece}, {line}, !nontemporal !{{i32 1}}")
    out.do("fence seq_cst")
    return Kernel(out.finish(), 0, 1)
