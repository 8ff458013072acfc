"""The bodies that differentiating, pruning and cutting short a loop lead to.

None is traced by JAX unless it runs as `lax.scan` or is differentiated in its turn. A derivative
stores only the carry of each step, and computes the rest again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..body import Body, chosen, merged, positions
from ..fallback import attempted
from ..graph import Graph, Nodes, blocks, derivatives
from ..graph.scalarize import traced_by_jax
from .packing import Packing, packings


def _zeros(values: Sequence[Any]) -> list[Any]:
    return [jnp.zeros(value.shape, value.dtype) for value in values]


def _blanks(graph: Graph, values: Sequence[Any]) -> list[Nodes]:
    return [blocks.zeros(graph, graph.short(value.shape), value.dtype) for value in values]


def _renumbered(read: set[int], old: Sequence[int | None]) -> set[int]:
    return {new for new, k in enumerate(old) if k in read}


class Remembering(Body):
    """`body`, which also gives out the carry that each step starts from, packed or whole."""

    def __init__(self, body: Body, packings: Sequence[Packing] = ()) -> None:
        consts, carry, x = body.split(body.inputs)
        self.packings = packings or [Packing()] * len(carry)
        reads = [*body.reads, *({body.n_consts + k} for k in range(len(carry)))]
        saved = map(Packing.like, self.packings, carry)
        super().__init__(consts, carry, x, [*body.outputs, *saved], reads)
        self.body, self.is_derivative = body, body.is_derivative
        self.saved = [*body.saved, *[True] * len(carry)]

    def _saved(self, args: Sequence[Any]) -> list[Any]:
        return list(map(Packing.packed, self.packings, self.split(args)[1]))

    def __call__(self, *args: Any) -> list[Any]:
        return [*self.body(*args), *self._saved(args)]

    def build(self, graph: Graph, args: Sequence[Nodes]) -> list[Nodes]:
        return [*self.body.build(graph, args), *self._saved(args)]

    def _built(self, dense: bool) -> Any:
        if (whole := self.body.program(dense)) is None:
            return None
        return whole.graph, whole.arguments, [*whole.results, *self._saved(whole.arguments)]


class Pruned(Body):
    """`body` with only the `needed` inputs and the `kept` outputs."""

    def __init__(
        self,
        body: Body,
        needed: Sequence[bool],
        kept: Sequence[bool],
        wanted_carry: list[bool] | None = None,
    ) -> None:
        reads = [_renumbered(read, positions(needed)) for read in chosen(body.reads, kept)]
        consts, carry, x = map(chosen, body.split(body.inputs), body.split(needed))
        super().__init__(consts, carry, x, chosen(body.outputs, kept), reads)
        self.body, self.is_input, self.kept = body, needed, kept
        self.wanted_carry = wanted_carry or self.wanted_carry
        self.is_derivative, self.saved = body.is_derivative, chosen(body.saved, [*needed, *kept])

    def __call__(self, *args: Any) -> list[Any]:
        return chosen(self.body(*merged(args, self.is_input, _zeros(self.body.inputs))), self.kept)

    def _all(self, graph: Graph, args: Sequence[Nodes]) -> list[Nodes]:
        return merged(args, self.is_input, _blanks(graph, self.body.inputs))

    def build(self, graph: Graph, args: Sequence[Nodes]) -> list[Nodes]:
        return chosen(self.body.build(graph, self._all(graph, args)), self.kept)

    def _built(self, dense: bool) -> Any:
        if (whole := self.body.program(dense)) is None:
            return None
        return whole.graph, chosen(whole.arguments, self.is_input), chosen(whole.results, self.kept)

    def pull(self, graph: Graph, point: Any, moving: Any, arriving: Any) -> list[Nodes]:
        if not self.is_derivative:
            return super().pull(graph, point, moving, arriving)
        moving = merged(moving, self.is_input, [False] * len(self.is_input))
        arriving = merged(arriving, self.kept, [None] * len(self.kept))
        return self.body.pull(graph, self._all(graph, point), moving, arriving)


def _felt_and_packings(body: Body, moving: Sequence[bool]) -> tuple[Any, list[Packing]]:
    """The inputs whose changes each output feels, and how to store each carry."""

    def from_graph() -> tuple[Any, list[Packing]]:
        source = body.source(moving, dense=True)
        return source.reads(), packings(body, source)

    found = None if body.is_derivative else attempted(from_graph)
    return found or (body.reads, [Packing()] * body.n_carry)


def _as_traced(body: Body, graph: Graph, args: Sequence[Nodes]) -> list[Nodes]:
    with traced_by_jax():
        traced = body.traced
    return traced.build(graph, args)


class Tangent(Body):
    """The changes of the `moved` outputs of `body`, for changes of its `moving` inputs.

    The changes of the carry are the carry. The carry of `body` comes with the rows, packed.
    """

    is_derivative = True

    def __init__(self, body: Body, moving: Sequence[bool], moved: Sequence[bool]) -> None:
        self.body, self.moving, self.moved = body, moving, moved
        count = len(body.inputs)
        values, changes = range(count), range(count, 2 * count)
        # For each input, its position in `body`'s inputs followed by their changes.
        self.order: list[int] = sum(self.arrange(values, body.split(values)[1], changes), [])
        # A smoothed mean reads the covariances to choose a formula, but does not change with them.
        felt, self.packings = _felt_and_packings(body, moving)
        reads = [
            _renumbered(body.reads[j] | {count + k for k in body.reads[j] & felt[j]}, self.order)
            for j in positions(moved)
        ]
        saved = list(map(Packing.like, self.packings, body.split(body.inputs)[1]))
        inputs = self.arrange(body.inputs, saved, body.inputs)
        super().__init__(*inputs, chosen(body.outputs, moved), reads)
        flags = self.arrange(body.saved[:count], [True] * len(saved), [False] * count)
        self.saved[: len(self.inputs)] = sum(flags, [])

    def arrange(
        self, values: Sequence[Any], saved: Sequence[Any], changes: Sequence[Any]
    ) -> tuple[list[Any], list[Any], list[Any]]:
        """The consts, carry and xs, from a value and a change for each input of `body`."""
        split = self.body.split
        consts, _, xs = split(values)
        d_consts, d_carry, d_xs = map(chosen, split(changes), split(self.moving))
        return [*consts, *d_consts], d_carry, [*saved, *xs, *d_xs]

    def _apart(self, args: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        found, count = dict(zip(self.order, args, strict=True)), len(self.body.inputs)
        return [found[k] for k in range(count)], [found.get(count + k) for k in range(count)]

    def _point_and_changes(self, args: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        stored, changes = self._apart(args)
        (consts, saved, xs), carry = self.body.split(stored), self.body.split(self.body.inputs)[1]
        return [*consts, *map(Packing.unpacked, self.packings, saved, carry), *xs], changes

    def __call__(self, *args: Any) -> list[Any]:
        point, changes = self._point_and_changes(args)

        def function(*free: Any) -> list[Any]:
            return chosen(self.body(*merged(free, self.moving, point)), self.moved)

        return jax.jvp(function, chosen(point, self.moving), chosen(changes, self.moving))[1]

    def build(self, graph: Graph, args: Sequence[Nodes]) -> list[Nodes]:
        if graph.active:
            return _as_traced(self, graph, args)
        source = self.body.source(self.moving, graph.dense)
        return chosen(derivatives.push(graph, source, *self._point_and_changes(args)), self.moved)

    def pull(self, graph: Graph, point: Any, moving: Any, arriving: Any) -> list[Nodes]:
        if any(self._apart(moving)[0]):
            return super().pull(graph, point, moving, arriving)
        # It is linear in the changes, and its transpose is the reverse derivative of `body`.
        arriving = merged(arriving, self.moved, [None] * len(self.moved))
        pulled = self.body.pull(graph, self._point_and_changes(point)[0], self.moving, arriving)
        return chosen(pulled, chosen(self._apart(moving)[1], self.moving))


class Transposed(Body):
    """The transpose of `body` in its `linear` inputs, which include the whole carry.

    It carries the sums for the linear consts, then the carry's cotangents. Its rows are the
    cotangents of the other outputs, then the rows of `body` that are not linear.
    """

    is_derivative = True

    def __init__(self, body: Body, linear: Sequence[bool]) -> None:
        self.body, self.linear = body, linear
        self.known = [not flag for flag in linear]
        sums = chosen(body.inputs[: body.n_consts], linear[: body.n_consts])
        self.n_sums, n_fixed = len(sums), body.n_consts - len(sums)
        self.first = n_fixed + len(sums)  # the position of the first cotangent
        blanks = [None] * len(sums), [None] * len(body.outputs)
        old = sum(self.arrange(range(len(linear)), *blanks), [])
        reads = []
        for at, k in enumerate(positions(linear)):
            readers = {j: read for j, read in enumerate(body.reads) if k in read}
            found = _renumbered(set().union(*readers.values()), old)
            found |= {self.first + j for j in readers}
            reads.append(found | {n_fixed + at} if at < len(sums) else found)
        inputs = self.arrange(body.inputs, sums, body.outputs)
        super().__init__(*inputs, chosen(body.inputs, linear), reads)
        self.saved[: len(old)] = [k is not None and body.saved[k] for k in old]

    def arrange(
        self, values: Sequence[Any], sums: Sequence[Any], arriving: Sequence[Any]
    ) -> tuple[list[Any], list[Any], list[Any]]:
        """The consts, carry and xs, from a value for each input of `body`."""
        count = self.body.n_carry
        fixed, _, rows = map(chosen, self.body.split(values), self.body.split(self.known))
        return fixed, [*sums, *arriving[:count]], [*arriving[count:], *rows]

    def _apart(self, args: Sequence[Any], blanks: Sequence[Any]) -> tuple[Any, Any, Any]:
        end = self.first + len(self.body.outputs)
        point = merged([*args[: self.n_consts], *args[end:]], self.known, blanks)
        return point, args[self.n_consts : self.first], list(args[self.first : end])

    def __call__(self, *args: Any) -> list[Any]:
        point, sums, arriving = self._apart(args, _zeros(self.body.inputs))

        def function(*free: Any) -> list[Any]:
            return list(self.body(*merged(free, self.linear, point)))

        pulled = jax.vjp(function, *chosen(point, self.linear))[1](arriving)
        return [*(a + b for a, b in zip(sums, pulled, strict=False)), *pulled[self.n_sums :]]

    def build(self, graph: Graph, args: Sequence[Nodes]) -> list[Nodes]:
        if graph.active:
            return _as_traced(self, graph, args)
        point, sums, arriving = self._apart(args, _blanks(graph, self.body.inputs))
        pulled = self.body.pull(graph, point, self.linear, arriving)
        added = [
            blocks.elementwise(graph, "add", *pair) for pair in zip(sums, pulled, strict=False)
        ]
        return [*added, *pulled[self.n_sums :]]


class Skipping(Body):
    """`body` with a flag after its rows. Where it is false, the carry stays and `y` is zero."""

    def __init__(self, body: Body) -> None:
        consts, carry, x = body.split(body.inputs)
        reads = [read | {len(body.inputs)} for read in body.reads]
        for k in range(len(carry)):
            reads[k].add(body.n_consts + k)
        super().__init__(consts, carry, [*x, np.True_], body.outputs, reads)
        self.body, self.node_limit = body, body.node_limit

    def __call__(self, *args: Any) -> list[Any]:
        return self._unless_skipped(
            functools.partial(self.body, *args[: self.n_consts]), *args[self.n_consts :]
        )

    def step_for(self, consts: Sequence[Any]) -> Callable[..., list[Any]]:
        return functools.partial(self._unless_skipped, self.body.step_for(consts))

    def _unless_skipped(self, step: Callable[..., list[Any]], *args: Any) -> list[Any]:
        skipped = [*args[: self.n_carry], *_zeros(self.outputs[self.n_carry :])]
        return lax.cond(args[-1], lambda: step(*args[:-1]), lambda: skipped)

    def build(self, graph: Graph, args: Sequence[Nodes]) -> list[Nodes]:
        skipped = [*self.split(args)[1], *_blanks(graph, self.outputs[self.n_carry :])]
        outer = graph.branch
        graph.enter(graph.branch_where(int(args[-1])))
        results = self.body.build(graph, args[:-1])
        graph.enter(outer)
        pairs = zip(skipped, results, strict=True)
        return [blocks.elementwise(graph, "select", args[-1], *pair) for pair in pairs]
