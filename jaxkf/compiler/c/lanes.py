"""Grow a loop out of operations that look alike.

Each pass of a loop is a *lane*, and a *column* has one node for each lane. The nodes of a computed
column apply the same operation to the same columns, so the loop's body holds it once. The columns
of F P, the directions of a Jacobian and a set of sigma points are all such lanes. This is Larsen
and Amarasinghe's search for superword-level parallelism (2000), with a loop in place of SIMD.
"""

import collections
import heapq
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..graph import Node
from ..graph.folding import COMMUTATIVE

HOLE = -1  # a lane that does not need the column, and computes it all the same
FEWEST_LANES = 3
_DEEPEST = 12  # how many operations back an operand is followed
_MOST_EARLY = 200  # the nodes that may be computed ahead of the loop for one operand


class Column(NamedTuple):
    nodes: list[int]
    args: tuple[int, ...] | None = None  # earlier columns; None if it is read from memory

    @property
    def present(self) -> list[int]:
        return [node for node in self.nodes if node != HOLE]


class Stretch(NamedTuple):
    """Operations that may be put in any order that their operands allow."""

    nodes: list[Node]
    readers: Mapping[int, list[int]]  # in order; a result has HOLE first
    position: dict[int, int]  # of each of them

    def kind(self, name: int) -> Any:
        op, args, dtype, _ = self.nodes[name]
        return args and (op, len(args), dtype, self.nodes[args[0]].dtype)


class Loop:
    """It grows from a first column on to that column's readers, and back to their operands.

    All that lies before the `seed` is taken as done. No lane reads another's node, and nothing that
    the loop reads from memory depends on the loop.
    """

    def __init__(self, stretch: Stretch, seed: list[int]) -> None:
        self.stretch, self.first = stretch, seed[0]
        self.lanes, self.fewest = len(seed), max(FEWEST_LANES, (len(seed) + 3) // 4)
        self.columns: list[Column] = []
        self.inside: dict[int, int] = {}  # the column of each node that it computes
        self._early, self._late = set[int](), set[int]()
        self._holding: dict[tuple[int, int], int] = {}  # the column that has a node in a lane
        self._read: dict[tuple[int, ...], int] = {}
        self._followed: set[int] = set()
        self._pending = [(seed[0], seed)]
        while self._pending and stretch.position[self._pending[0][0]] < self.horizon:
            self._computed(heapq.heappop(self._pending)[1], 0)

    @property
    def horizon(self) -> int:
        """The position at which it would have left out too much of what it passed."""
        return self.stretch.position[self.first] + 3 * len(self.inside) + 100

    def _is_open(self, name: int) -> bool:
        is_ahead = name >= self.first and name in self.stretch.position
        return is_ahead and name not in self.inside and name not in self._early

    def _readers(self, column: Column) -> Iterator[dict[int, int]]:
        """Groups of the column's readers that look alike, by lane."""
        groups: dict[Any, dict[int, int]] = collections.defaultdict(dict)
        lanes = collections.Counter(column.nodes)
        for lane, name in enumerate(column.nodes):
            # The readers of a node that fills many lanes belong to none of them in particular.
            readers = self.stretch.readers.get(name, ()) if lanes[name] < FEWEST_LANES else ()
            for reader in filter(self._is_open, readers):
                op, args = self.stretch.nodes[reader][:2]
                role, others = (op, op in COMMUTATIVE or -args.index(name)), set(args) - {name}
                held = [self._holding.get((lane, arg)) for arg in args if arg != name]
                keys = [(role, *others)]
                # Beside an unknown operand, only a computed node's one such reader is a safe guess.
                keys += [(role, None, *held)] * (column.args is not None or None not in held)
                for key in keys:
                    groups[key][lane] = HOLE if lane in groups[key] else reader
        for group in groups.values():
            if len(group) >= self.fewest:
                yield {lane: name for lane, name in group.items() if name != HOLE}

    def _add(self, column: Column) -> int:
        for lane, name in enumerate(column.nodes):
            if name != HOLE:
                self._holding.setdefault((lane, name), len(self.columns))
        self.columns.append(column)
        return len(self.columns) - 1

    def _commonest(self, keys: Sequence[Any]) -> tuple[Any, int]:
        counts = collections.Counter(key for key in keys if key is not None)
        return (counts.most_common(1) or [(None, 0)])[0]

    def _computed(self, names: list[int], depth: int) -> int | None:
        """A new column for as many of `names` as can have one."""
        fresh = set(filter(self._is_open, names))
        if len(fresh) < self.fewest or depth > _DEEPEST:
            return None
        kind, _ = self._commonest(list(map(self.stretch.kind, sorted(fresh))))
        # An operand that is done, or belongs to another lane, is computed again to keep its lane.
        able = (
            pair for pair in enumerate(names) if pair[1] in fresh or (depth and pair[1] != HOLE)
        )
        rows = self._operands(
            {lane: name for lane, name in able if self.stretch.kind(name) == kind}
        )
        args = []
        for k in range(kind[1]):
            arg = self._operand({lane: row[k] for lane, row in rows.items()}, depth + 1)
            if arg is None:
                return None
            rows = {at: row for at, row in rows.items() if row[k] == self.columns[arg].nodes[at]}
            args.append(arg)
        found = {lane: names[lane] for lane in rows}
        if len(fresh := set(filter(self._is_open, found.values()))) < self.fewest:
            return None
        new = self._add(Column(self._spread(found), tuple(args)))
        self.inside |= dict.fromkeys(fresh, new)
        for k in {*args, new} - self._followed:
            self._followed.add(k)
            if len(set(self.columns[k].present)) > 1:
                for group in filter(None, self._readers(self.columns[k])):
                    heapq.heappush(self._pending, (min(group.values()), self._spread(group)))
        return new

    def _spread(self, names: dict[int, int]) -> list[int]:
        return [names.get(lane, HOLE) for lane in range(self.lanes)]

    def _operands(self, names: dict[int, int]) -> dict[int, tuple[int, ...]]:
        """Each lane's operands. Where their order is free, it follows that of the middle lane."""
        nodes, holding = self.stretch.nodes, self._holding
        rows = {lane: nodes[name].args for lane, name in names.items()}
        middle = list(rows)[len(rows) // 2]
        if nodes[names[middle]].op not in COMMUTATIVE:
            return rows
        model = [(arg, holding.get((middle, arg)), nodes[arg].op) for arg in rows[middle]]

        def likeness(lane: int, row: Sequence[int]) -> int:
            return sum(
                4 * (arg == name) + 2 * (holding.get((lane, arg)) == held) + (nodes[arg].op == op)
                for arg, (name, held, op) in zip(row, model, strict=True)
            )

        return {
            lane: row[::-1] if likeness(lane, row[::-1]) > likeness(lane, row) else row
            for lane, row in rows.items()
        }

    def _operand(self, names: dict[int, int], depth: int) -> int | None:
        """A column, old or new, that has `names` in most of their lanes."""
        most = max(self.fewest, (3 * len(names) + 3) // 4)
        known, count = self._commonest([self._holding.get(pair) for pair in names.items()])
        if count >= most or (count >= self.fewest and self.columns[known].args):
            return known
        name, count = self._commonest(list(names.values()))
        if count >= most and self._is_early(name):
            names = dict.fromkeys(range(self.lanes), name)
        elif (new := self._computed(self._spread(names), depth)) is not None:
            return new
        else:
            names = {lane: name for lane, name in names.items() if self._is_early(name)}
        if len(names) >= self.fewest and (key := tuple(self._spread(names))) not in self._read:
            self._read[key] = self._add(Column(list(key)))
        return self._read.get(tuple(self._spread(names)))

    def _is_early(self, name: int) -> bool:
        """Whether it can be computed before the loop. If so it will be, with all that it needs."""
        found, pending = set[int](), [name]
        while pending:
            node = pending.pop()
            if node in self.inside or node in self._late or len(found) > _MOST_EARLY:
                self._late.add(name)
                return False
            if self._is_open(node) and node not in found:
                found.add(node)
                pending += self.stretch.nodes[node].args
        self._early |= found
        return True

    def until(self, last: int) -> list[Column]:
        """Its columns without the nodes after `last`, and without the lanes that are then idle."""
        needed = [set[int]() for _ in self.columns]
        for k, (names, args) in reversed(list(enumerate(self.columns))):
            if args is not None:
                needed[k] |= {
                    at for at, x in enumerate(names) if x <= last and self.inside.get(x) == k
                }
                for arg in args:
                    needed[arg] |= needed[k]
        lanes = sorted(set().union(*needed))
        kept = {k: new for new, k in enumerate(k for k, own in enumerate(needed) if own)}
        return [
            Column(
                [self.columns[k].nodes[lane] if lane in needed[k] else HOLE for lane in lanes],
                self.columns[k].args and tuple(kept[arg] for arg in self.columns[k].args or ()),
            )
            for k in kept
        ]
