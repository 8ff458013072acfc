"""Forward and reverse derivatives, taken on the graph.

A function is first built in a graph of its own, in which the nodes that have a derivative are
`active`, and "alias" and "stop" nodes hold what JAX's custom rules and `stop_gradient` say. Its
values are then replayed into the target graph, and one sweep adds the derivatives.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import blocks, solvers
from .long import operations as long
from .nodes import ENTRY, Block, Graph, Nodes, NotScalar
from .program import inputs

Build = Callable[[Graph, Sequence[Nodes]], Sequence[Nodes]]


def _scaled(do: Any, number: Any, op: str, k: int, change: Any, args: Any, result: Any) -> Any:
    """`change` times the derivative of an elementwise operation by its argument `k`."""
    x = args[k]
    match op:
        case "add":
            return change
        case "sub":
            return do("neg", change) if k else change
        case "mul":
            return do("mul", change, args[1 - k])
        case "neg":
            return do("neg", change)
        case "select":
            return do(op, args[0], *(change if j == k else number(0) for j in range(1, len(args))))
        case "div":
            share = do("div", change, args[1])
            return do("neg", do("mul", share, result)) if k else share
        case "sqrt":
            return do("mul", change, do("div", number(0.5), result))
        case "exp":
            return do("mul", change, result)
        case "log":
            return do("div", change, x)
        case "sin":
            return do("mul", change, do("cos", x))
        case "cos":
            return do("neg", do("mul", change, do("sin", x)))
        case "abs":
            return do("select", do("ge", x, number(0)), do("neg", change), change)
        case "max" | "min":
            share = do("select", do("eq", args[1 - k], result), number(1), number(0.5))
            return do("mul", change, do("select", do("eq", x, result), number(0), share))
    raise NotScalar(f"a derivative rule applies `{op}` to a change")


class _Images:
    """For each node of one graph, a name or an array of names in another."""

    def __init__(self, source: Graph, missing: Callable[[np.dtype], int]) -> None:
        self.source, self.missing = source, missing
        self.of: dict[int, Any] = {}

    def one(self, name: int) -> int:
        found = self.of.get(name)
        return self.missing(self.source.dtype(name)) if found is None else found

    def take(self, names: Nodes) -> Nodes:
        found, owners = np.empty(names.shape, np.int64), names // ENTRY
        if (scalars := owners == 0).any():
            distinct, which = np.unique(names[scalars], return_inverse=True)
            found[scalars] = np.array(list(map(self.one, distinct.tolist())))[which]
        for node in self.source.sources(names[~scalars]):
            here, image = owners == node + 1, self.of.get(node)
            found[here] = self.one(node) if image is None else image[names[here] % ENTRY]
        return found

    def put(self, names: Nodes, images: Nodes) -> None:
        """For the nodes of an input."""
        if names.size and names.flat[0] >= ENTRY:
            self.of[int(names.flat[0]) // ENTRY - 1] = images.ravel()
        else:
            self.of.update(zip(names.ravel().tolist(), images.ravel().tolist(), strict=True))


class Source:
    """What `build` makes of arguments like these, of which the `moving` ones have derivatives.

    Attributes:
        order: The nodes that the results and their derivatives need.
    """

    def __init__(
        self, graph: Graph, build: Build, like: Sequence[Any], moving: Sequence[bool]
    ) -> None:
        self.graph, self.moving = graph, moving
        self.inputs = [inputs(graph, value) for value in like]
        for names, flag in zip(self.inputs, moving, strict=True):
            if flag:
                graph.active.update(graph.sources(names))
        self.outputs = build(graph, self.inputs)
        roots = [node for names in self.outputs for node in graph.sources(names)]
        self.order = sorted(graph.live([*roots, *(b.condition for b in graph.branches[1:])]))

    def reads(self) -> list[set[int]]:
        """For each result, the positions of the arguments whose changes can change it."""
        graph, count = self.graph, len(self.inputs)
        masks = {n: 1 << k for k, names in enumerate(self.inputs) for n in graph.sources(names)}

        def union(names: Sequence[int]) -> int:
            return functools.reduce(int.__or__, [masks[n] for n in names if n in graph.active], 0)

        for name in self.order:
            op, args, _, _ = graph.nodes[name]
            if op == "alias":
                block = graph.blocks.get(name)
                masks[name] = union(graph.sources(block.operands[1]) if block else args[1:])
            elif args and name in graph.active:
                masks[name] = union(args)
        found = [union(graph.sources(names)) for names in self.outputs]
        return [{k for k in range(count) if mask >> k & 1} for mask in found]


class _Replay:
    """A source's values at `point` in `graph`."""

    def __init__(self, graph: Graph, function: Source, point: Sequence[Nodes]) -> None:
        self.graph, self.source = graph, function.graph
        source = self.source
        self.values = _Images(source, self.zero)
        for names, given in zip(function.inputs, point, strict=True):
            self.values.put(names, given)
        self.branches = {0: 0}
        for name in function.order:
            if name not in self.values.of:
                self.enter(source.branch_of[name])
                self.values.of[name] = self._value(name)
                if name in source.sums:
                    graph.sums.add(self.values.of[name])

    def zero(self, dtype: np.dtype) -> int:
        return self.graph.constant(0, dtype)

    def enter(self, branch: int) -> None:
        if branch not in self.branches:
            condition, path = self.source.branches[branch]
            self.enter(path[-2])
            self.branches[branch] = self.graph.branch_where(self.values.of[condition])
        if self.graph.branch != self.branches[branch]:
            self.graph.enter(self.branches[branch])

    def scalar(self, op: str, *args: int) -> int:
        return self.graph.select(*args) if op == "select" else self.graph.apply(op, *args)

    def array(self, op: str, *args: Any, to: Any = None) -> Nodes:
        return blocks.elementwise(self.graph, op, *args, to=to)

    def operands(self, name: int, images: _Images) -> list[Any]:
        if (block := self.source.blocks.get(name)) is None:
            return [images.one(arg) for arg in self.source.nodes[name].args]
        return [images.take(names) for names in block.operands]

    def _value(self, name: int) -> Any:
        graph, (op, sources, dtype, value) = self.graph, self.source.nodes[name]
        if op == "constant":
            return graph.constant(value, dtype)
        if op == "entry":
            return int(self.values.take(np.array(self.source.entries[name])))
        args, block = self.operands(name, self.values), self.source.blocks.get(name)
        if block is None:
            if op == "lookup":
                return int(blocks.lookup(graph, args[1], np.array(args[0])))
            if op in long.OPERATIONS:
                return long.apply(graph, op, *args)
            if op in ("alias", "stop", "convert", "bitcast"):
                return (graph.bitcast if op == "bitcast" else graph.convert)(args[0], dtype)
            if op in ("add", "mul", "div") and 0 in map(self.source.value, sources):
                return graph.exactly(op, *args)  # Only `exactly` leaves a zero in these.
            return self.scalar(op, *args)
        if op == "table":
            return blocks.constants(graph, block.detail, dtype)
        if op in ("loop", "result", "eliminate"):
            operands = tuple(blocks.contiguous(graph, arg) for arg in args)
            return graph.block(op, dtype, Block(block.size, operands, block.detail), block.detail)
        if op == "dot":
            found = blocks.product(graph, args[0], args[1], dtype)
        elif op == "cholesky":
            found = solvers.upper_root(graph, *args)
        elif op == "solve":
            found = solvers.forward_substitution(graph, *args)
        elif op in ("alias", "stop", "copy"):
            found = args[0]
        else:
            found = self.array(op, *args, to=dtype)
        return _flat(found, block.size)

    def moved(self, name: int) -> list[int]:
        """The positions of the operands that pass their derivative on."""
        source, node = self.source, self.source.nodes[name]
        if node.op == "alias":
            return [1]
        if (block := source.blocks.get(name)) is None:
            return [k for k, arg in enumerate(node.args) if arg in source.active]
        return [k for k, names in enumerate(block.operands) if source.is_active(names)]

    def scaled(self, name: int, k: int, change: Any, args: Sequence[Any], to: np.dtype) -> Any:
        """`change` through the elementwise node `name`, in either direction."""
        op, _, dtype, _ = self.source.nodes[name]
        is_block = name in self.source.blocks
        if op in ("alias", "copy"):
            return change
        if op == "convert":
            return self.array(op, change, to=to) if is_block else self.graph.convert(change, to)
        number = functools.partial(self.graph.constant, dtype=dtype)
        do = self.array if is_block else self.scalar
        return _scaled(do, number, op, k, change, args, self.values.of[name])


def _flat(names: Nodes, size: int) -> Nodes:
    return names.ravel() if names.size == size else np.full(size, names.flat[0])


def push(
    graph: Graph, function: Source, point: Sequence[Nodes], changes: Sequence[Nodes | None]
) -> list[Nodes]:
    """The changes of the function's results at `point`, for these changes of its arguments."""
    replay = _Replay(graph, function, point)
    source, found = replay.source, _Images(replay.source, replay.zero)
    for names, change in zip(function.inputs, changes, strict=True):
        if change is not None:
            found.put(names, change)
    for name in function.order:
        op, _, dtype, _ = source.nodes[name]
        if name not in source.active or op == "input":
            continue
        if op == "entry":
            found.of[name] = int(found.take(np.array(source.entries[name])))
            continue
        replay.enter(source.branch_of[name])
        args, moves = replay.operands(name, replay.values), replay.operands(name, found)
        do: Any = replay.array if name in source.blocks else replay.scalar
        moved = replay.moved(name)
        terms: list[Any]
        if op == "select":
            terms = [do(op, args[0], *moves[1:])]
        elif op == "lookup":
            terms = [int(blocks.lookup(graph, moves[1], np.array(args[0])))]
        elif op in long.OPERATIONS:
            terms = [long.apply(graph, op, moves[0], *args[1:])]
        elif op == "dot":
            pairs = (moves[0], args[1]), (args[0], moves[1])
            terms = [blocks.product(graph, *pairs[k], dtype) for k in moved]
        elif op == "solve" and moved == [1]:
            terms = [solvers.forward_substitution(graph, args[0], moves[1])]
        else:
            terms = [replay.scaled(name, k, moves[k], args, dtype) for k in moved]
        total = functools.reduce(functools.partial(do, "add"), terms)
        found.of[name] = _flat(total, source.blocks[name].size) if name in source.blocks else total
    graph.enter(0)
    return [found.take(names) for names in function.outputs]


class _Adjoints:
    """What has flowed back to each node so far, kept apart by the branch that it came from."""

    def __init__(self, replay: _Replay) -> None:
        self.replay, self.graph, self.source = replay, replay.graph, replay.source
        self.parts: dict[int, dict[int, Any]] = {}

    def add(self, name: int, branch: int, part: Any) -> None:
        parts = self.parts.setdefault(name, {})
        if branch in parts:
            do: Any = self.replay.array if name in self.source.blocks else self.graph.apply
            part = do("add", parts[branch], part)
        parts[branch] = part

    def add_entry(self, entry: int, branch: int, part: int) -> None:
        name, at = entry // ENTRY - 1, entry % ENTRY
        parts = self.parts.setdefault(name, {})
        blank = blocks.zeros(self.graph, self.source.blocks[name].size, self.graph.dtype(part))
        parts[branch] = whole = np.array(parts.get(branch, blank))
        whole[at] = self.graph.apply("add", int(whole[at]), part)

    def spread(self, names: Nodes, branch: int, parts: Nodes) -> None:
        """Add each of `parts` to the node or entry that stands at its place in `names`."""
        if names.size == 1 and parts.size > 1:
            parts = blocks.reduce(self.graph, "add", parts.reshape(-1, 1))
        names, parts = names.ravel(), _flat(parts, names.size)
        owners = np.where(names < ENTRY, -1, names // ENTRY - 1)
        active = [name for name in self.source.sources(names) if name in self.source.active]
        for name in filter(self.source.blocks.__contains__, active):
            here = owners == name
            whole = blocks.zeros(self.graph, self.source.blocks[name].size, self.graph.dtype(parts))
            places, sums = self._sums(names[here] % ENTRY, parts[here])
            whole[places] = sums
            self.add(name, branch, whole)
        if (here := np.isin(names, active)).any():
            for name, part in zip(*self._sums(names[here], parts[here]), strict=True):
                self.add(int(name), branch, int(part))

    def _sums(self, keys: Nodes, parts: Nodes) -> tuple[Nodes, Nodes]:
        order = np.argsort(keys, kind="stable")
        distinct, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
        table = blocks.zeros(self.graph, (counts.max(), len(distinct)), self.graph.dtype(parts))
        columns = np.repeat(np.arange(len(distinct)), counts)
        table[np.arange(len(keys)) - starts[columns], columns] = parts[order]
        return distinct, blocks.reduce(self.graph, "add", table)

    def total(self, name: int) -> Any:
        """The sum, in the node's own branch. What a branch not taken computes may be NaN."""
        replay, branches, home = self.replay, self.source.branches, self.source.branch_of[name]
        do: Any = replay.array if name in self.source.blocks else replay.scalar
        total = None
        for branch, part in self.parts.pop(name, {}).items():
            while branch not in branches[home].path:
                condition, branch = branches[branch].condition, branches[branch].path[-2]
                replay.enter(branch)
                zero = replay.zero(self.source.nodes[name].dtype)
                part = do("select", replay.values.of[condition], zero, part)
            replay.enter(home)
            total = part if total is None else do("add", total, part)
        return total

    def is_merge(self, name: int, k: int) -> bool:
        """Whether a "select" takes its case `k` from the very branch that it tests for."""
        source = self.source
        block, args = source.blocks.get(name), source.nodes[name].args
        if k != 2 or (block is not None and block.operands[0].size > 1):
            return False
        origins = [args[k]] if block is None else source.sources(block.operands[k])
        return all(source.branches[source.branch_of[o]].condition == args[0] for o in origins)


def pull(
    graph: Graph, function: Source, point: Sequence[Nodes], arriving: Sequence[Nodes | None]
) -> list[Nodes]:
    """The cotangents of the function's moving arguments, for those `arriving` at its results."""
    replay = _Replay(graph, function, point)
    source, adjoints, found = replay.source, _Adjoints(replay), _Images(replay.source, replay.zero)
    graph.enter(0)
    for names, parts in zip(function.outputs, arriving, strict=True):
        if parts is not None and names.size:
            is_spread = parts.item(0) in graph.wide and names.item() not in source.wide
            adjoints.spread(
                names, 0, np.array([long.total(graph, "add", parts.item())]) if is_spread else parts
            )
    for name in reversed(function.order):
        if name not in adjoints.parts:
            continue
        (op, sources, dtype, _), branch = source.nodes[name], source.branch_of[name]
        total, block = adjoints.total(name), source.blocks.get(name)
        if op == "input":
            found.of[name] = total
            continue
        if op == "entry":
            adjoints.add_entry(source.entries[name], branch, total)
            continue
        args, moved = replay.operands(name, replay.values), replay.moved(name)
        part: Any
        for k in moved:
            if op == "lookup":
                places = blocks.constants(graph, np.arange(len(args[1])), graph.dtype(args[0]))
                part = replay.array(
                    "select", replay.array("eq", places, args[0]), replay.zero(dtype), total
                )
            elif op in long.OPERATIONS:
                part = long.transposed(graph, op, total, args)
            elif op == "dot":
                matrix = total.reshape(len(args[0]), -1)
                pair = (args[0].T, matrix) if k else (matrix, args[1].T)
                part = blocks.product(graph, *pair, dtype)
            elif op == "solve" and moved == [1]:
                flipped = args[0].T[::-1, ::-1], total.reshape(args[1].shape)[::-1]
                part = solvers.forward_substitution(graph, *flipped)[::-1]
            elif op == "select" and adjoints.is_merge(name, k):
                part = total  # It is masked where it leaves the branch.
            else:
                own = source.dtype(sources[k] if block is None else block.operands[k])
                part = replay.scaled(name, k, total, args, own)
            if name in source.wide and sources[k] not in source.wide:
                part = long.total(graph, "add", part)  # Every point has read it.
            if block is None:
                adjoints.add(sources[k], branch, part)
            else:
                adjoints.spread(block.operands[k], branch, part)
    graph.enter(0)
    return [found.take(names) for names in itertools.compress(function.inputs, function.moving)]
