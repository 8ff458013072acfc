"""The graph of one step of a loop, and what the back ends need to know about it."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from . import blocks
from .nodes import ENTRY, Graph, Nodes, NotScalar
from .random import KEY, is_threefry

# A result with this many entries of blocks is copied as a whole.
_WHOLE = 16
_POINTS_AT_ONCE = 4  # of a sweep, for the time of one scalar operation


def plain_dtype(value: Any) -> np.dtype:
    """That of the names which stand for an array."""
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return dtype
    if is_threefry(dtype):
        return KEY
    raise NotScalar(f"it holds values of type {dtype}")


def check_passes(graph: Graph, like: Any) -> None:
    """Refuse an array that cannot enter or leave a step as it is."""
    if is_threefry(like.dtype):
        raise NotScalar("it holds a key (random numbers)")
    if graph.long in like.shape and len(like.shape) > 1:
        raise NotScalar("it has too many columns along its long axis")


def inputs(graph: Graph, like: Any) -> Nodes:
    """Fresh input nodes for an array with the shape and dtype of `like`."""
    check_passes(graph, like)
    names = blocks.inputs(graph, graph.short(like.shape), plain_dtype(like))
    if names.shape != like.shape:
        graph.wide.add(names.item())
    return names


def fixed(graph: Graph, value: Any, dtype: np.dtype | None = None) -> Nodes:
    """A constant array. Along a long axis it must stay the same, or count the points."""
    dtype = dtype or plain_dtype(value)
    if is_threefry(getattr(value, "dtype", dtype)):
        raise NotScalar("it holds a key (random numbers)")
    if graph.long not in (shape := np.shape(value)):
        return blocks.constants(graph, value, dtype)
    value, axis = np.asarray(value), shape.index(graph.long)
    if (value == (first := value.take([0], axis))).all():
        return blocks.constants(graph, first, dtype)
    if (value == np.indices(shape, sparse=True)[axis]).all():
        return np.full(graph.short(shape), graph.convert(graph.position(), dtype))
    raise NotScalar("it has a table along its long axis")


def is_block(names: Nodes) -> bool:
    """For an input or an output of a `Program`, which is all scalars or all one block."""
    return bool(names.size and names.flat[0] >= ENTRY)


class Program:
    """`(*consts, *carry, *x) -> (*carry, *y)`, with every array flat.

    Attributes:
        arguments, results: The inputs and outputs as they were built, in their own shapes.
        carried: For each node of the carry that matters, the names of its next value.
        live: The nodes that the wanted results need, after any number of steps, in order.
    """

    def __init__(
        self,
        graph: Graph,
        arguments: Sequence[Nodes],
        results: Sequence[Nodes],
        n_consts: int,
        wanted_carry: Sequence[bool],
    ) -> None:
        self.graph, self.n_consts, self.n_carry = graph, n_consts, len(wanted_carry)
        self.wanted_carry, self.arguments, self.results = wanted_carry, arguments, results
        self.inputs = [names.ravel() for names in arguments]
        self.carry = self.inputs[n_consts : n_consts + self.n_carry]
        self.outputs = [self._stored(k, names.ravel()) for k, names in enumerate(results)]

        following: dict[int, Nodes] = {}
        for old, new in zip(self.carry, self.outputs, strict=False):
            values = [new] if is_block(old) else list(new[:, None])
            following.update(zip(graph.sources(old), values, strict=True))
        kept = [old for old, wanted in zip(self.carry, wanted_carry, strict=True) if wanted]
        pending, live = self.sources([*kept, *self.outputs[self.n_carry :]]), set[int]()
        branches = {0}
        while pending:
            if (name := pending.pop()) not in live:
                live.add(name)
                pending.extend(graph.nodes[name].args)
                if name in following:
                    pending.extend(graph.sources(following[name]))
                if (branch := graph.branch_of[name]) not in branches:
                    branches.add(branch)
                    pending.extend(graph.conditions(branch))
        self.live = sorted(live)
        self.carried = {name: new for name, new in following.items() if name in live}
        self._reached: dict[tuple[bool, ...], set[int]] = {}

    def _stored(self, k: int, names: Nodes) -> Nodes:
        graph, is_carry = self.graph, k < self.n_carry
        if is_block(self.carry[k]) if is_carry else np.count_nonzero(names >= ENTRY) >= _WHOLE:
            return blocks.contiguous(graph, names)
        return blocks.each(graph.scalar, names)

    def sources(self, arrays: Iterable[Nodes]) -> list[int]:
        return [name for names in arrays for name in self.graph.sources(names)]

    def reached(self, flags: Sequence[bool]) -> set[int]:
        """The live nodes that depend on the flagged inputs, after any number of steps."""
        key = tuple(flags)
        if key not in self._reached:
            self._reached[key] = self._search(key)
        return self._reached[key]

    def _search(self, flags: Sequence[bool]) -> set[int]:
        found = set(self.sources(n for n, flag in zip(self.inputs, flags, strict=True) if flag))
        while True:
            for name in self.live:
                if not found.isdisjoint(self.graph.nodes[name].args):
                    found.add(name)
            more = {
                old
                for old, new in self.carried.items()
                if old not in found and not found.isdisjoint(self.graph.sources(new))
            }
            if not more:
                return found.intersection(self.live)
            found |= more

    @functools.cached_property
    def changing(self) -> set[int]:
        """The live nodes that can differ from step to step."""
        return self.reached([k >= self.n_consts for k in range(len(self.inputs))])

    @functools.cached_property
    def work(self) -> dict[int, int]:
        """About how many arithmetic operations each live node stands for."""
        return {name: self._work(name) for name in self.live}

    def _work(self, name: int) -> int:
        node, block = self.graph.nodes[name], self.graph.blocks.get(name)
        if not node.args or node.op in ("entry", "result"):
            return 0
        if block is None:
            return max(len(node.args) - 2, 1)
        if node.op == "loop":
            inner = block.detail.program
            return block.detail.length * inner.work_of(inner.live)
        if node.op == "sweep":
            return block.detail.graph.long * len(block.detail.nodes) // _POINTS_AT_ONCE
        depth = (
            block.operands[0].shape[-1]
            if node.op in ("dot", "cholesky", "solve", "eliminate")
            else 1
        )
        return block.size * depth

    def work_of(self, names: Iterable[int]) -> int:
        return sum(map(self.work.__getitem__, names))

    @functools.cached_property
    def size(self) -> int:
        """About how many instructions it takes, which is what compiling it costs."""
        graph = self.graph
        return sum(4 if name in graph.blocks else work for name, work in self.work.items())
