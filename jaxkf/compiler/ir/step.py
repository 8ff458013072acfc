"""The instructions for a graph's nodes, and the memory for its blocks."""

import collections
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..graph import views
from ..graph.nodes import ENTRY, Nodes
from ..graph.program import Program
from . import copies, dense, operations, schedule, sweep
from .writer import Function, Machine, Symbol, literal, table, value_type

BYTE = np.dtype(np.uint8)
_LAZY = {"input", "constant", "entry"}


class Place(NamedTuple):
    """Entry `offset` of an array in memory, whose entries are vectors if the node varies."""

    pointer: str
    offset: int = 0


class Scratch:
    """Offsets into the memory that a kernel has for itself."""

    def __init__(self, machine: Machine) -> None:
        self.size, self._is_tight = 0, machine.is_gpu
        self._ends: dict[int, int] = {}  # by the start of each piece in use

    def take(self, size: int) -> int:
        """The first gap that has room."""
        # An odd number of cache lines keeps large arrays from competing for the same cache sets.
        size = 16 * (-(-size // 16) or 1) if self._is_tight else 64 * (-(-size // 64) | 1)
        start = 0
        for taken in sorted(self._ends):
            if taken - start >= size:
                break
            start = self._ends[taken]
        self._ends[start], self.size = start + size, max(self.size, start + size)
        return start

    def release(self, offset: int) -> None:
        del self._ends[offset]


class _Run(NamedTuple):
    """Consecutive nodes of one branch."""

    branch: int
    begun: Any
    defined: list[int]
    cache: dict[Any, Any]


def products(machine: Machine, program: Program) -> dict[int, Symbol]:
    """The routine for each product of matrices in a step."""
    graph, triangles, found = program.graph, schedule.triangular_products(program), {}
    for name in (name for name in program.live if graph.nodes[name].op == "dot"):
        (left, right), dtype = graph.blocks[name].operands, graph.nodes[name].dtype
        ahead, across = views.strides(left), views.strides(right)
        assert ahead is not None and across is not None
        shape = len(left), len(right), right.shape[1]
        if shape[2] == 1 and ahead[1] == across[0] == 1:
            found[name] = dense.inner_products(machine, dtype, *shape[:2], ahead[0])
        else:
            found[name] = dense.product(
                machine, dtype, shape, ahead, across[0], triangles.get(name)
            )
    return found


class StepWriter:
    """Writes nodes in order. A node in `varying` is a vector, with a lane for each sequence.

    `inner` gives the function of an inner loop and the scratch memory that it needs.
    """

    def __init__(
        self,
        out: Function,
        machine: Machine,
        program: Program,
        varying: set[int],
        lanes: int,
        inner: Callable[[Program, bool], tuple[Symbol, int]],
    ) -> None:
        self.out, self.machine, self.program, self.graph = out, machine, program, program.graph
        self.varying, self.lanes, self.inner = varying, lanes, inner
        self.scratch = Scratch(machine)
        self.places: dict[int, Place] = {}  # of the inputs, as the caller sets them
        self.offsets: dict[int, int] = {}  # of the blocks that are in the scratch memory
        self._owned: set[int] = set()  # the blocks whose memory is free after their last use
        self._values: dict[int, str] = {}
        self._runs = [_Run(0, None, [], {})]
        self._results = collections.defaultdict[int, dict[int, int]](dict)  # by loop and position
        for name in (name for name in program.live if self.graph.nodes[name].op == "result"):
            self._results[self.graph.nodes[name].args[0]][self.graph.blocks[name].detail] = name
        self._paths = schedule.skippable_paths(program)
        self._last_use = schedule.last_uses(program, self._paths)
        self._products = products(machine, program)
        self.lightly = lanes == 1 and schedule.is_mostly_blocks(program)
        out.on_gpu = machine.is_gpu

    def width(self, name: int) -> int:
        return self.lanes if name in self.varying else 1

    def forget_loads(self) -> None:
        self._runs[0].cache.clear()

    def _cached(self, key: Any, make: Callable[[], Any]) -> Any:
        for run in reversed(self._runs):
            if key in run.cache:
                return run.cache[key]
        found = self._runs[-1].cache[key] = make()
        return found

    def in_scratch(self, offset: int) -> str:
        return self.out.at("%scratch", BYTE, offset)

    def pointer(self, entry: Any) -> str:
        """The address of an entry of a block."""
        name, at = int(entry) // ENTRY - 1, int(entry) % ENTRY
        dtype = self.graph.nodes[name].dtype
        if name in self.offsets:
            return self.in_scratch(self.offsets[name] + at * dtype.itemsize)
        return self.out.at(self.places[name].pointer, dtype, at)

    def value(self, name: int, width: int = 1) -> str:
        """A scalar node, on `width` lanes. Inputs and entries are loaded where they are used."""
        op, _, dtype, constant = self.graph.nodes[name]
        if op == "constant":
            return literal(constant, dtype, width)
        if width > 1 and name not in self.varying:
            return self._cached(
                (name, width), lambda: self.out.spread(self.value(name), dtype, width)
            )
        if op == "entry":
            entry = self.graph.entries[name]
            return self._cached(name, lambda: self.out.load(self.pointer(entry), dtype))
        if op == "input":
            pointer, offset = self.places[name]
            return self._cached(
                name,
                lambda: self.out.load(self.out.at(pointer, dtype, offset * width), dtype, width),
            )
        return self._values[name]

    def write(self, names: Iterable[int], repeated: bool) -> None:
        """Unless they are `repeated` at every step, the nodes all run and their blocks stay."""
        graph, dying = self.graph, collections.defaultdict[float, list[int]](list)
        for name in names:
            op, args, dtype, _ = graph.nodes[name]
            if op in _LAZY:
                continue
            path = self._paths[graph.branch_of[name]] if repeated else (0,)
            if path[-1] != self._runs[-1].branch:
                self._enter(path, name)
            if name not in graph.blocks:
                self._values[name] = self._scalar(name, op, args, dtype)
                self._runs[-1].defined.append(name)
            else:
                for made in self._block(name, op, dtype) if op != "result" else ():
                    if repeated:
                        dying[self._last_use.get(made, name)].append(made)
            for dead in dying.pop(name, ()):
                if dead in self._owned:
                    self.scratch.release(self.offsets[dead])
        self._enter((0,), len(graph.nodes))

    def _enter(self, path: tuple[int, ...], position: int) -> None:
        out, graph = self.out, self.graph
        while self._runs[-1].branch not in path:
            self._leave(position)
        for branch in path[len(self._runs) :]:
            condition = graph.branches[branch].condition
            width = self.width(condition)
            begun = out.begin_if(out.any(self.value(condition, width), width))
            self._runs.append(_Run(branch, begun, [], {}))

    def _leave(self, position: int) -> None:
        """End the innermost run."""
        run = self._runs.pop()
        # A value is read later only where its branch ran, so it needs no other.
        kept = [name for name in run.defined if self._last_use.get(name, 0) >= position]
        merged = [
            (
                value_type(self.graph.nodes[name].dtype, self.width(name)),
                self._values[name],
                "undef",
            )
            for name in kept
        ]
        self._values.update(zip(kept, self.out.end_if(run.begun, merged), strict=True))
        self._runs[-1].defined.extend(kept)

    def _scalar(self, name: int, op: str, args: tuple[int, ...], dtype: np.dtype) -> str:
        out, width = self.out, self.width(name)
        if op == "lookup":
            return self._lookup(args[0], args[1], dtype, width)
        values = [self.value(arg, width) for arg in args]
        test = self.graph.nodes[args[0]]
        if op == "select" and test.op in ("lt", "gt") and {*test.args} == {*args[1:]}:
            return operations.extreme(out, values, dtype, width)
        if op in ("sin", "cos") and not out.on_gpu:
            key = "angle", args[0]
            return self._cached(key, lambda: operations.sin_and_cos(out, values[0], dtype, width))[
                op
            ]
        return operations.operation(out, op, values, self.graph.nodes[args[0]].dtype, dtype, width)

    def _lookup(self, index: int, source: int, dtype: np.dtype, width: int) -> str:
        out, kind = self.out, value_type(self.graph.nodes[index].dtype, width)
        start, places, found = (
            self.pointer((source + 1) * ENTRY),
            self.value(index, width),
            "poison",
        )
        for lane in range(width):
            place = out.let(f"extractelement {kind} {places}, i64 {lane}") if width > 1 else places
            # The graph clamps it too, but staying within memory must not rest on that.
            place = out.let(f"zext i32 {out.let(f'freeze i32 {place}')} to i64")
            place = out.integer("min", place, self.graph.blocks[source].size - 1)
            value = out.load(out.at(start, dtype, place), dtype)
            if width == 1:
                return value
            lanes = value_type(dtype, width)
            found = out.let(
                f"insertelement {lanes} {found}, {value_type(dtype)} {value}, i64 {lane}"
            )
        return found

    def _allocate(self, name: int) -> str:
        size = self.graph.blocks[name].size * self.graph.nodes[name].dtype.itemsize
        self.offsets[name] = self.scratch.take(size)
        self._owned.add(name)
        return self.in_scratch(self.offsets[name])

    def _block(self, name: int, op: str, dtype: np.dtype) -> list[int]:
        """Write it, and return the blocks that it has filled."""
        out, machine, (size, operands, detail) = self.out, self.machine, self.graph.blocks[name]
        if op == "table":
            self.places[name] = Place(out.use(table(detail)))
            return []
        if op == "loop":
            return self._loop(name, operands, detail)
        if op == "sweep":
            return self._sweep(name, operands, detail)
        if op == "select" and [names.size for names in operands] == [1, size, size]:
            self._either(name, *operands)
            return [name]
        to = self._allocate(name)
        if op == "copy":
            self._gather(to, operands[0], dtype)
            return [name]
        alone = [names.flat[0] < ENTRY for names in operands]
        args = list(map(self._argument, operands))
        if op == "dot":
            routine = self._products[name]
        elif op == "solve":
            routine = dense.solve(machine, dtype, operands[1].shape, views.strides(operands[0]))
        elif op == "cholesky":
            routine = dense.cholesky(machine, dtype, len(operands[0]))
        elif op == "eliminate":
            routine = dense.eliminate(machine, dtype, len(operands[0]), detail)
        else:
            kinds = tuple(zip(map(self.graph.dtype, operands), map(bool, alone), strict=True))
            routine = dense.elementwise(machine, op, kinds, dtype, size)
            args.append(f"i64 {size}")
        out.call(routine, f"ptr {to}", *args)
        return [name]

    def _argument(self, names: Nodes) -> str:
        """A lone scalar, or the address of an array."""
        if names.flat[0] < ENTRY:
            return f"{value_type(self.graph.dtype(names))} {self.value(int(names[0]))}"
        return f"ptr {self.pointer(names.flat[0])}"

    def _sweep(self, name: int, operands: tuple[Nodes, ...], detail: Any) -> list[int]:
        results = self._results[name]
        detail = detail._replace(writes=tuple(detail.writes[k] for k in results))
        places = [f"ptr {self._allocate(result)}" for result in results.values()]
        self.out.call(sweep.routine(self.machine, detail), *places, *map(self._argument, operands))
        return sorted(results.values())

    def _either(self, name: int, which: Nodes, *cases: Nodes) -> None:
        """One of two whole arrays. The first keeps its memory if nothing else will read it."""
        out, size, dtype = self.out, len(cases[0]), self.graph.nodes[name].dtype
        (first,), flag = self.graph.sources(cases[0][:1]), self.value(int(which[0]))
        flag = operations.convert(out, flag, self.graph.dtype(which), np.dtype(bool), 1)
        is_free = first in self.offsets and first in self.program.changing
        is_free = (
            is_free and self._last_use[first] == name and self.graph.blocks[first].size == size
        )
        if is_free and name in self.program.changing:
            self.offsets[name] = self.offsets[first]
            if first in self._owned:
                self._owned ^= {first, name}
            begun = out.begin_if(flag)
            to, source = (self.pointer(case[0]) for case in cases)
            copies.copy(out, self.machine, to, source, dtype, size)
            out.end_if(begun)
        else:
            old, new = (self.pointer(case[0]) for case in cases)
            source = out.let(f"select i1 {flag}, ptr {new}, ptr {old}")
            copies.copy(out, self.machine, self._allocate(name), source, dtype, size)

    def _gather(self, to: str, names: Nodes, dtype: np.dtype) -> None:
        out, machine, graph = self.out, self.machine, self.graph
        if (values := graph.values(names)) is not None:
            return copies.copy(out, machine, to, out.use(table(values)), dtype, len(names))
        owners, offsets, written = names // ENTRY, names & (ENTRY - 1), False
        counts = np.bincount(owners)
        for owner in sorted(np.flatnonzero(counts).tolist(), key=lambda owner: -counts[owner]):
            if owner == 0:
                continue
            here = owners == owner
            places, sources = np.flatnonzero(here), offsets[here]
            shift = int(sources[0] - places[0])
            # The first and largest part may be written over everything, in one sweep.
            sweeps = not written and 4 * len(places) > len(names)
            inside = 0 <= shift <= graph.blocks[owner - 1].size - len(names)
            if sweeps and inside and (sources - places == shift).all():
                copies.copy(
                    out, machine, to, self.pointer(owner * ENTRY + shift), dtype, len(names)
                )
            elif sweeps and views.is_uniform(sources):
                copies.copy(
                    out, machine, to, self.pointer(names[places[0]]), dtype, len(names), True
                )
            else:
                start = self.pointer(owner * ENTRY)
                copies.scatter(out, machine, to, start, dtype, np.where(here, offsets, -1))
            written = True
        for place in np.flatnonzero(names < ENTRY).tolist():
            out.store(self.value(int(names[place])), out.at(to, dtype, place), dtype)

    def _loop(self, name: int, operands: tuple[Nodes, ...], detail: Any) -> list[int]:
        out, program = self.out, detail.program
        routine, needed = self.inner(program, detail.reverse)
        results = self._results[name]
        pointers, borrowed = [self.pointer(names[0]) for names in operands], []
        for k, names in enumerate(program.outputs):
            if k in results:
                pointers.append(self._allocate(results[k]))
            else:
                rows = 1 if k < program.n_carry else detail.length
                borrowed.append(
                    self.scratch.take(rows * names.size * program.graph.dtype(names).itemsize)
                )
                pointers.append(self.in_scratch(borrowed[-1]))
        borrowed += [self.scratch.take(8 * len(pointers)), self.scratch.take(needed)]
        for k, pointer in enumerate(pointers):
            out.do(f"store ptr {pointer}, ptr {self.in_scratch(borrowed[-2] + 8 * k)}")
        arrays, own = map(self.in_scratch, borrowed[-2:])
        out.call(routine, f"ptr {arrays}", f"ptr {own}", f"i64 {detail.length}", "i64 0", "i64 1")
        for offset in borrowed:
            self.scratch.release(offset)
        return sorted(results.values())
