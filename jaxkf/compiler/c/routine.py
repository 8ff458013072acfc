"""A straight-line routine that reads and writes named places."""

import collections
import functools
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
    """One number in the state, among the arguments, or in an array of the function's own."""

    name: str
    at: tuple[int | str, ...]  # within a loop, an index may be an expression
    in_state: bool
    is_local: bool = False


def _copy(
    graph: Graph,
    new: Graph,
    moved: dict[int, int],
    roots: Iterable[int],
    known: Mapping[int, Any],
    real: np.dtype,
) -> dict[int, int]:
    """`moved`, and the names in `new` of all else that `roots` need."""
    moved = dict(moved)
    for name in sorted(graph.live(roots) - moved.keys()):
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
    return moved


def rebuilt(
    graph: Graph,
    roots: Iterable[int],
    known: Mapping[int, Any],
    real: np.dtype,
    same: Mapping[int, int] | None = None,
) -> tuple[Graph, dict[int, int]]:
    """What `roots` need, folded again with `known` values, and each old node's new name.

    No float is left wider than `real`. `same` has, for some inputs, another that each equals.
    """
    new, same = Graph(2 * graph.limit), same or {}
    moved = _copy(graph, new, {}, same.values(), known, real)
    moved |= {name: moved[twin] for name, twin in same.items()}
    return new, _copy(graph, new, moved, roots, known, real)


class Routine(NamedTuple):
    """It writes only if `status` comes out as zero."""

    graph: Graph
    reads: dict[int, Place]
    writes: list[tuple[Place, int]]
    status: int | None
    predicted: list[int]  # the nodes that end the prediction
    labels: dict[int, str]  # names for the nodes that a reader would recognise
    # A boolean node, and the routine on the same graph that ends the step where it is false.
    otherwise: "tuple[int, Routine] | None" = None

    def own_results(self) -> list[int]:
        return [node for _, node in self.writes] + ([] if self.status is None else [self.status])

    def results(self) -> list[int]:
        """Those of `otherwise` too, and its condition."""
        others = [self.otherwise[0], *self.otherwise[1].results()] if self.otherwise else []
        return self.own_results() + others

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

    def branching(self, ys: list[int], real: np.dtype) -> "Routine":
        """The same, with an update of its own for when all of the inputs `ys` are NaN."""
        new, results = Graph(2 * self.graph.limit), self.results()
        predicted = self.live().intersection(self.predicted)
        shared = _copy(self.graph, new, {}, [*self.reads, *predicted], {}, real)
        flags = [new.apply("eq", shared[y], shared[y]) for y in ys]
        is_seen = functools.reduce(functools.partial(new.apply, "or"), flags)
        gap = dict.fromkeys(ys, new.constant(np.nan, real))
        unseen = _copy(self.graph, new, shared | gap, results, {}, real)
        new.enter(new.branch_where(is_seen))
        seen = _copy(self.graph, new, shared, results, {}, real)
        reads = {shared[name]: place for name, place in self.reads.items()}

        def ending(moved: dict[int, int]) -> Routine:
            writes = [(at, moved[x]) for at, x in self.writes if reads.get(moved[x]) != at]
            return Routine(
                new, reads, writes, None if self.status is None else moved[self.status], [], {}
            )

        return ending(seen)._replace(otherwise=(is_seen, ending(unseen)))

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
