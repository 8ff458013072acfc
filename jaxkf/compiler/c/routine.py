"""A straight-line routine that reads and writes named places."""

import collections
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..graph import Graph

_ARITHMETIC = {
    "mul": ("multiplications",), "add": ("additions",), "sub": ("additions",),
    "div": ("divisions",), "rsqrt": ("divisions", "functions"),
    "logistic": ("additions", "divisions", "functions"),
}  # fmt: skip
_NO_ARITHMETIC = {"neg", "abs", "sign", "max", "min", "select", "convert"}


class Place(NamedTuple):
    """One number in the state or among the arguments."""

    name: str
    at: tuple[int, ...]
    in_state: bool


def rebuilt(
    graph: Graph, roots: Iterable[int], known: Mapping[int, Any], real: np.dtype
) -> tuple[Graph, dict[int, int]]:
    """What `roots` need, folded again with `known` values, and each old node's new name.

    No float is left wider than `real`.
    """
    new = Graph(2 * graph.limit)
    moved: dict[int, int] = {}
    for name in sorted(graph.live(roots)):
        op, old_args, dtype, value = graph.nodes[name]
        dtype = real if dtype.kind == "f" and dtype.itemsize > real.itemsize else dtype
        args = [moved[arg] for arg in old_args]
        if name in known or op == "constant":
            moved[name] = new.constant(known.get(name, value), dtype)
        elif op == "input":
            moved[name] = new.input(dtype)
        elif op == "convert":
            moved[name] = new.convert(args[0], dtype)
        else:
            moved[name] = new.select(*args) if op == "select" else new.apply(op, *args)
    return new, moved


class Routine(NamedTuple):
    """It writes only if `status` comes out as zero."""

    graph: Graph
    reads: dict[int, Place]
    writes: list[tuple[Place, int]]
    status: int | None
    predicted: list[int]  # the nodes that end the prediction
    labels: dict[int, str]  # names for the nodes that a reader would recognise

    def results(self) -> list[int]:
        return [node for _, node in self.writes] + ([] if self.status is None else [self.status])

    def live(self) -> set[int]:
        return self.graph.live(self.results())

    def given(self, known: Mapping[int, Any], real: np.dtype) -> "Routine":
        """The routine for when some of its nodes have known values."""
        graph, moved = rebuilt(self.graph, self.results(), known, real)
        holds = {place: moved[node] for node, place in self.reads.items() if node in moved}
        return Routine(
            graph,
            {
                moved[node]: at
                for node, at in self.reads.items()
                if node in moved and node not in known
            },
            [(at, moved[node]) for at, node in self.writes if holds.get(at) != moved[node]],
            None if self.status is None else moved[self.status],
            [moved[node] for node in self.predicted if node in moved],
            {moved[node]: label for node, label in reversed(self.labels.items()) if node in moved},
        )

    def counts(self) -> collections.Counter[str]:
        """How many operations of each of `Cost`'s kinds it makes."""
        found: collections.Counter[str] = collections.Counter()
        for node in (self.graph.nodes[name] for name in self.live()):
            if node.args and (node.dtype.kind != "f" or node.op in _NO_ARITHMETIC):
                found["other"] += 1
            elif node.args:
                found.update(_ARITHMETIC.get(node.op, ("functions",)))
        return found

    def arithmetic(self) -> int:
        counts = self.counts()
        return counts.total() - counts["other"]
