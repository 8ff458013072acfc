"""A routine as the body of a C function with loops."""

import collections
import itertools
from collections.abc import Iterable, Mapping, Sequence

from ..graph import Graph
from .expressions import Library, c_type, literal
from .guards import Condition
from .lanes import HOLE, Column
from .loops import Segment, segments
from .memory import Indices, Memory
from .routine import Place, Routine
from .statements import INDENT, assignments, c_place

_FEWEST_MOVES = 6  # for a loop to make them


def _in_order(columns: list[Column], results: Iterable[int]) -> list[int]:
    """Each result after what it needs, one by one, which keeps few values in registers."""
    found: dict[int, None] = {}
    pending = sorted(results, key=lambda k: columns[k].present[-1], reverse=True)
    while pending:
        if missing := [arg for arg in columns[pending[-1]].args or () if arg not in found]:
            pending += reversed(missing)
        else:
            found[pending.pop()] = None
    return list(found)


class _Writer:
    """A value that a later segment reads has a place in memory until the last of them."""

    def __init__(self, routine: Routine, parts: list[Segment], library: Library) -> None:
        self.graph, self.library, self.memory = routine.graph, library, Memory()
        self.places, self.last = dict(routine.reads), dict[int, int]()
        for k, part in enumerate(parts):
            read = (name for c in part.columns if c.args is None for name in c.present)
            self.last |= dict.fromkeys([*read, *dict(part.conditions)], k)
        self.ending: dict[int, set[Place]] = collections.defaultdict(set)

    def text(self, name: int) -> str:
        if (value := self.graph.value(name)) is not None:
            return literal(value).text
        return c_place(Indices(self.memory, 1).place({0: self.places[name]}, True))

    def only_if(self, conditions: Sequence[Condition], lines: list[str]) -> list[str]:
        tests = " && ".join("!" * (not holds) + self.text(name) for name, holds in conditions)
        return [f"if ({tests}) {{", *(INDENT + x for x in lines), "}"] if tests and lines else lines

    def _gathered(self, column: Column, copies: dict[int, Place]) -> dict[int, Place]:
        """Where each lane has an operand. Those in different arrays are to be copied into one."""
        lanes = {lane: name for lane, name in enumerate(column.nodes) if name != HOLE}
        found, dtype = dict.fromkeys(lanes.values()), self.graph.dtype(column.present[0])
        arrays = {self.places[name].name if name in self.places else None for name in found}
        if arrays == {None} and 2 * len(found) > len(column.nodes):
            items = [self.text(lanes.get(k, column.present[0])) for k in range(len(column.nodes))]
            table = self.library.table(items, c_type(dtype))
            return {lane: Place(table, (lane,), False, True) for lane in lanes}
        if len(arrays) == 1 and None not in arrays:
            return {lane: self.places[name] for lane, name in lanes.items()}
        for name in found:
            if name not in copies and not self._is_local(name):
                (copies[name],) = self.memory.take(dtype)
        return {lane: copies.get(name) or self.places[name] for lane, name in lanes.items()}

    def _is_local(self, name: int) -> bool:
        return name in self.places and self.places[name].is_local

    def _loop(self, columns: list[Column], results: Mapping[int, dict[int, Place]]) -> list[str]:
        """The lines that compute `columns`, and store some of them for a range of lanes."""
        lanes, copies = len(columns[0].nodes), dict[int, Place]()
        indices, body = Indices(self.memory, lanes), Graph(len(columns) + 1)
        reads, names = dict[int, Place](), dict[int, int]()
        for k in _in_order(columns, results):
            column = columns[k]
            op, _, dtype, value = self.graph.nodes[column.present[0]]
            if column.args is not None:
                names[k] = body.operation(op, tuple(names[arg] for arg in column.args), dtype)
            elif value is not None and len(set(column.present)) == 1:
                names[k] = body.constant(value, dtype)
            else:
                names[k] = body.input(dtype)
                reads[names[k]] = indices.place(self._gathered(column, copies), False)
        writes = [(indices.place(places, True), names[k]) for k, places in results.items()]
        tests = [
            [f"i >= {min(own)}"] * (min(own) > 0) + [f"i <= {max(own)}"] * (max(own) < lanes - 1)
            for own in results.values()
        ]
        lines = assignments(Routine(body, reads, writes, None, [], {}), tests, self.library)
        before = self._moved([[(place, name)] for name, place in copies.items()])
        self.memory.release(copies.values())
        return before + indices.around(lines, self.library)

    def _moved(self, columns: list[list[tuple[Place, int]]]) -> list[str]:
        sources = [Column([name for _, name in pairs]) for pairs in columns]
        places = (dict(enumerate(place for place, _ in pairs)) for pairs in columns)
        return self._loop(sources, dict(enumerate(places))) if columns else []

    def moves(self, writes: Iterable[tuple[Place, int]]) -> list[str]:
        """Copies that may be made in any order. The lanes are the rows of what they write."""
        columns, loops = collections.defaultdict(list), collections.defaultdict(list)
        for place, name in writes:
            source = self.places[name].name if place.is_local and name in self.places else None
            columns[place.name, place.at[1:], source].append((place, name))
        for pairs in columns.values():
            for part in [pairs] if len(pairs) >= _FEWEST_MOVES else [[pair] for pair in pairs]:
                loops[len(part)].append(part)
        return [line for group in loops.values() for line in self._moved(group)]

    def _spare(self, columns: list[Column], now: int) -> set[int]:
        """The operands whose places a result may take: nothing reads them again."""
        read = collections.Counter(x for c in columns if c.args is None for x in c.present)
        return {x for x in read if read[x] == 1 and self.last[x] == now and self._is_local(x)}

    def _keep(self, name: int, place: Place, now: int) -> None:
        is_kept = name in self.last and self.places.setdefault(name, place) == place
        self.ending[now].discard(place)
        self.ending[self.last[name] if is_kept else now].add(place)

    def computed(self, columns: list[Column], now: int) -> list[str]:
        """A loop that stores each column for the range of lanes in which later code reads it."""
        needed = {}
        for k, (names, args) in enumerate(columns):
            new = [at for at, x in enumerate(names) if x in self.last and x not in self.places]
            if args and new:
                needed[k] = range(new[0], new[-1] + 1)
        # A loop's only result is written after all has been read, so it can replace an operand.
        spare = self._spare(columns, now) if len(needed) == 1 else set()
        results = {}
        for k, lanes in needed.items():
            dtype = self.graph.dtype(columns[k].present[0])
            operands = ([c.nodes[lane] for lane in lanes] for c in columns if c.args is None)
            olds = [x for x in operands if spare.issuperset(x) and self.graph.dtype(x[0]) == dtype]
            reused = [self.places[x] for x in olds[0]] if olds else []
            taken = reused or self.memory.take(dtype, len(lanes))
            results[k] = dict(zip(lanes, taken, strict=True))
        lines = self._loop(columns, results)
        for k, places in results.items():
            for lane, place in places.items():
                self._keep(columns[k].nodes[lane], place, now)
        return lines

    def chosen(self, columns: list[Column], now: int) -> list[str]:
        """Choices on one condition. Each is left where one of its sides lies, if that is spare."""
        choices = {c.nodes[0]: self.graph.nodes[c.nodes[0]].args for c in columns if c.args}
        spare = self._spare([Column([x]) for args in choices.values() for x in args], now)
        sides: dict[Condition, list[tuple[Place, int]]] = collections.defaultdict(list)
        for name, (which, *cases) in choices.items():
            # The earlier side is the one that is not skipped, and so the usual one.
            olds = [self.places[x] for x in sorted(spare.intersection(cases))]
            self._keep(name, place := (olds or self.memory.take(self.graph.dtype(name)))[0], now)
            for holds, case in zip((False, True), cases, strict=True):
                sides[which, holds] += [(place, case)] * (self.places.get(case) != place)
        return [
            x for side, writes in sides.items() for x in self.only_if([side], self.moves(writes))
        ]

    def ended(self, routine: Routine) -> list[str]:
        """The lines that return a status that is not 0, or else store the results."""
        lines, places = [], self.places
        if routine.status is not None and (status := self.text(routine.status)) != "0":
            lines += [f"if ({status} != 0)", f"{INDENT}return (int){status};"]
        # An old value that moves within the state must be read before anything is written.
        moved = sorted({name for _, name in routine.writes if name in routine.reads})
        copies = {name: self.memory.take(self.graph.dtype(name))[0] for name in moved}
        lines += self.moves((place, name) for name, place in copies.items())
        self.places = places | copies
        lines += self.moves(routine.writes)
        self.places = places
        self.memory.release(copies.values())
        return lines


def looped(routine: Routine, library: Library) -> list[str]:
    """The lines that compute a routine's results, return a status that is not 0, and store them."""
    parts, lines = segments(routine), []
    writer = _Writer(routine, parts, library)
    for conditions, group in itertools.groupby(enumerate(parts), lambda pair: pair[1].conditions):
        inner = []
        for now, (_, columns, is_choice, ending) in group:
            if ending is not None:
                inner += writer.ended(ending) + ["return 0;"] * (ending is not routine)
            else:
                inner += (writer.chosen if is_choice else writer.computed)(columns, now)
            writer.memory.release(writer.ending.pop(now, ()))
        lines += writer.only_if(conditions, inner)
    return [INDENT + line for line in (*writer.memory.declarations(library), *lines)]
