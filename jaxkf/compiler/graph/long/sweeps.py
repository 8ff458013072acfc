"""A step with a long axis, as one whose wide nodes are gathered into loops over that axis."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..blocks import each
from ..nodes import INT, Block, Graph, Nodes
from ..program import Program
from .operations import IN_TURN, TOTALS

_SCALARS, _ON_LANES, _IN_TURN = range(3)
_AT_HAND = ("input", "position")  # in every sweep


class Sweep(NamedTuple):
    """The detail of a "sweep" block. Its operands stand for `reads`, its "result"s for `writes`."""

    graph: Graph
    nodes: tuple[int, ...]
    reads: tuple[int, ...]
    writes: tuple[int, ...]


def _stages(program: Program) -> dict[int, tuple[int, int, int]]:
    """For each node (level, kind, branch): as early as it can run. One stage makes one loop."""
    graph, stages = program.graph, dict[int, tuple[int, int, int]]()

    def ready(read: int, stage: tuple[int, int], as_a_whole: bool) -> int:
        op, (level, kind, branch) = graph.nodes[read].op, stages[read]
        if kind == _SCALARS or op == "input":
            return level
        is_fused = kind == _ON_LANES and (kind, branch) == stage and op not in TOTALS
        is_before = kind < stage[0] and op not in TOTALS
        return level + (not (is_before or ((is_fused or op == "position") and not as_a_whole)))

    for name in program.live:
        (op, args, _, _), branch = graph.nodes[name], graph.branch_of[name]
        is_swept = (name in graph.wide and op != "input") or op in TOTALS
        kind = _IN_TURN if op in IN_TURN else _ON_LANES if is_swept else _SCALARS
        levels = [
            ready(read, (kind, branch), k == 0 and op in ("take", "pick"))
            for k, read in enumerate((*args, *graph.conditions(branch)))
        ]
        stages[name] = max(levels, default=0), kind, branch
    return stages


class _Sweeper:
    def __init__(self, program: Program) -> None:
        self.old, self.new = program.graph, Graph(program.graph.limit, dense=True)
        self.length = self.old.long or 0
        self.images: dict[int, Any] = {}  # a name, or for a wide node those of a block
        self.branches = {0: 0}

    def enter(self, branch: int) -> None:
        if branch not in self.branches:
            condition, path = self.old.branches[branch]
            self.enter(path[-2])
            self.branches[branch] = self.new.branch_where(self.images[condition])
        self.new.enter(self.branches[branch])

    def input(self, name: int) -> Any:
        dtype = self.old.dtype(name)
        is_wide = name in self.old.wide
        found = self.new.block("input", dtype, Block(self.length)) if is_wide else None
        self.images[name] = self.new.input(dtype) if found is None else found
        return self.images[name]

    def scalar(self, name: int) -> None:
        (op, args, dtype, value), new = self.old.nodes[name], self.new
        self.enter(self.old.branch_of[name])
        if op == "constant":
            self.images[name] = new.constant(value, dtype)
        elif op == "pick":
            table = new.sources(self.images[args[0]])
            self.images[name] = new.operation("lookup", (self.images[args[1]], *table), dtype)
        elif op != "input":
            self.images[name] = new.operation(op, tuple(self.images[arg] for arg in args), dtype)

    def sweep(self, nodes: Sequence[int], writes: Sequence[int]) -> list[Any]:
        old, new = self.old, self.new
        read = {arg: None for name in nodes for arg in old.nodes[name].args} | dict.fromkeys(writes)
        tables = {old.nodes[name].args[0] for name in nodes if old.nodes[name].op == "take"}
        inside = [
            name
            for name in read
            if old.nodes[name].op in ("constant", "position") and name not in (*tables, *nodes)
        ]
        own = {*nodes, *inside}
        detail = Sweep(old, (*inside, *nodes), tuple(n for n in read if n not in own), (*writes,))
        operands = tuple(np.atleast_1d(self.images[name]) for name in detail.reads)
        loop = new.block("sweep", INT, Block(1, operands, detail), detail)
        found: list[Any] = []
        for k, name in enumerate(writes):
            is_total = old.nodes[name].op in TOTALS and name in own
            size = 1 if is_total else self.length
            names = new.block("result", old.dtype(name), Block(size, (loop,), k), k)
            found.append(new.scalar(int(names[0])) if is_total else names)
        return found


def swept(program: Program, outputs: Sequence[Any]) -> Program:
    """`program` with blocks for its wide nodes. `outputs` have the shapes of its results."""
    old, stages, sweeper = program.graph, _stages(program), _Sweeper(program)

    def argument(names: Nodes) -> Nodes:
        is_wide = names.size == 1 and names.item() in old.wide
        return sweeper.input(names.item()) if is_wide else each(sweeper.input, names)

    arguments = list(map(argument, program.inputs))
    stored, members = set(program.sources(program.outputs)), collections.defaultdict(list)
    for name in program.live:
        op, args, _, _ = old.nodes[name]
        members[stages[name]].append(name)
        stored.update(args[: op in ("take", "pick")])
        stored.update(
            arg
            for arg in (*args, *old.conditions(old.branch_of[name]))
            if stages[arg] != stages[name] and old.nodes[arg].op not in _AT_HAND
        )
    for level, kind in sorted({stage[:2] for stage in members}):
        groups = [names for stage, names in members.items() if stage[:2] == (level, kind)]
        if kind == _SCALARS:
            for name in sorted(sum(groups, [])):
                sweeper.scalar(name)
            continue
        for names in groups:
            if writes := [name for name in names if name in stored]:
                sweeper.enter(old.branch_of[names[0]])
                sweeper.images.update(zip(writes, sweeper.sweep(names, writes), strict=True))
    sweeper.enter(0)

    def result(names: Nodes, like: Any) -> Nodes:
        if not (names.size and all(name in sweeper.images for name in names.tolist())):
            # What is not live is never read, and so may be anything.
            blank = sweeper.new.constant(0, like.dtype)
            if like.shape == (old.long,):
                return sweeper.new.block("input", like.dtype, Block(sweeper.length))
            return each(lambda name: sweeper.images.get(name, blank), names)
        if like.shape != (old.long,):
            return each(sweeper.images.__getitem__, names)
        name = names.item()
        return sweeper.images[name] if name in old.wide else sweeper.sweep((), [name])[0]

    results = list(map(result, program.outputs, outputs))
    return Program(sweeper.new, arguments, results, program.n_consts, program.wanted_carry)
