"""Find the loops that tracing has unrolled, and choose those that make the code shortest.

The search works on the simplified graph. So a zero that was folded stays so, and every node keeps
its operands: the loops round exactly as the unrolled code does.
"""

import bisect
import collections
import functools
import heapq
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from .guards import Condition, chooser, stretches
from .lanes import FEWEST_LANES, HOLE, Column, Loop, Stretch
from .routine import Routine

_LONG_CHOICE = 32  # choices in a row on one condition, for which an `if` and copies are shorter
_REACH, _GAP = 1024, 8  # how many of an operand's readers, and how far past a lane, a seed looks
# About the bytes that they take on a Cortex-M.
_LOOP, _ADDRESS, _TABLE_ENTRY, _RESULT = 40, 10, 2, 1
_LEAST = 1.0  # for each node of the best loops
_ARITHMETIC, _OTHER = dict.fromkeys(("add", "sub", "mul", "div", "neg", "abs"), 6), 14


class Segment(NamedTuple):
    conditions: list[Condition]  # under which it must run
    columns: list[Column]
    is_choice: bool = False  # whether it only makes many choices on one condition
    ending: Routine | None = None  # if it only stores a routine's results


def _bytes(stretch: Stretch, name: int) -> int:
    return _ARITHMETIC.get(stretch.nodes[name].op, _OTHER)


def _seeds(stretch: Stretch, name: int, tried: set[tuple[int, int]]) -> Iterator[list[int]]:
    """Like operations that are ready with this one: those that share an operand, or follow it."""
    nodes, (op, args, *_) = stretch.nodes, stretch.nodes[name]

    def is_like(other: int) -> bool:
        if other not in stretch.position or nodes[other].op != op:
            return False
        is_ready = all(arg < name or arg not in stretch.position for arg in nodes[other].args)
        return is_ready and stretch.kind(other) == stretch.kind(name)

    for shared in (*args[:3], HOLE):
        if (name, shared) in tried:
            continue
        if shared == HOLE:
            seed, other = [name], name
            while (other := other + 1) <= seed[-1] + _GAP:
                seed += [other] * is_like(other)
        else:
            start = bisect.bisect_left(stretch.readers[shared], name)
            seed = list(filter(is_like, stretch.readers[shared][start : start + _REACH]))
        tried.update((other, shared) for other in seed)
        if len(seed) >= FEWEST_LANES:
            yield seed


def _sizes(loop: Loop, names: list[int]) -> Iterator[tuple[int, int]]:
    """For each position at which the loop could end, the bytes of all the code from its start."""
    stretch, total, begun = loop.stretch, _LOOP, set[int]()
    waiting: dict[int, int] = {}  # the readers to come, for which a node must be stored
    stored = collections.Counter[int]()
    for at in range(stretch.position[loop.first], min(loop.horizon, len(names))):
        if (k := loop.inside.get(name := names[at])) is None:
            total += _bytes(stretch, name)
            continue
        for new in {k, *(loop.columns[k].args or ())} - begun:
            present = loop.columns[new].present
            read = (_ADDRESS + _TABLE_ENTRY * len(present)) * (len(set(present)) > 1)
            total += _bytes(stretch, name) if new == k else read
            begun.add(new)
        waiting[name] = len(stretch.readers[name])
        total += _RESULT + _ADDRESS * (stored[k] == 0)
        stored[k] += 1
        for arg in waiting.keys() & set(stretch.nodes[name].args):
            waiting[arg] -= 1
            if waiting[arg] == 0:
                stored[loop.inside[arg]] -= 1
                total -= _RESULT + _ADDRESS * (stored[loop.inside[arg]] == 0)
        yield at + 1, total


def _schedule(stretch: Stretch, names: list[int]) -> list[int | list[Column]]:
    """The nodes and loops that compute `names` in the fewest bytes, by dynamic programming."""
    stretch = stretch._replace(position={name: at for at, name in enumerate(names)})
    least = [0.0] + [math.inf] * len(names)  # the bytes of all that lies before a position
    ending: list[Loop | None] = [None] * len(least)  # and the loop, if any, that ends there
    tried, known = set[tuple[int, int]](), set[frozenset[int]]()
    ahead: list[tuple[float, int]] = []
    for at, name in enumerate(names):
        if (size := least[at] + _bytes(stretch, name)) <= least[at + 1]:
            least[at + 1], ending[at + 1] = size, None
        # No loop from here could catch up with one that has already got further.
        while ahead and ahead[0][1] <= at:
            heapq.heappop(ahead)
        if ahead and ahead[0][0] < least[at] - _LEAST * at:
            continue
        for seed in _seeds(stretch, name, tried):
            if frozenset(seed) not in known:
                loop = Loop(stretch, seed)
                known.update(frozenset(c.present) for c in loop.columns if c.args)
                for end, size in _sizes(loop, names):
                    if least[at] + size < least[end]:
                        least[end], ending[end] = least[at] + size, loop
                        heapq.heappush(ahead, (least[end] - _LEAST * end, end))

    found: list[int | list[Column]] = []
    end = len(names)
    while end:
        if (last := ending[end]) is None:
            found.append(names[end := end - 1])
            continue
        # What the loop passes over goes before it or, if it reads the loop's results, after it.
        start, columns = stretch.position[last.first], last.until(names[end - 1])
        before, after, later = list[int](), list[int](), set(last.inside)
        for name in itertools.filterfalse(last.inside.__contains__, names[start:end]):
            is_after = not later.isdisjoint(stretch.nodes[name].args)
            (after if is_after else before).append(name)
            later.update([name] * is_after)
        found += reversed([*_schedule(stretch, before), columns, *_schedule(stretch, after)])
        end = start
    return found[::-1]


def _straight(stretch: Stretch, names: list[int]) -> list[Column]:
    """Operations as a loop of one lane."""
    args = {arg: None for name in names for arg in stretch.nodes[name].args}
    read = sorted(args.keys() - set(names))
    at = {name: k for k, name in enumerate([*read, *names])}
    computed = [Column([x], tuple(at[arg] for arg in stretch.nodes[x].args)) for x in names]
    return [*(Column([name]) for name in read), *computed]


def _parts(stretch: Stretch, names: list[int]) -> Iterator[tuple[list[Column], bool]]:
    """A stretch's segments, and whether each is a run of choices."""
    condition = functools.partial(chooser, stretch.nodes)

    def is_choice(run: list[int]) -> bool:
        is_long = len(run) >= _LONG_CHOICE and condition(run[0]) is not None
        return is_long and set(run).isdisjoint(x for name in run for x in stretch.nodes[name].args)

    runs = (list(run) for _, run in itertools.groupby(names, condition))
    for are_choices, group in itertools.groupby(runs, is_choice):
        if are_choices:
            yield from ((_straight(stretch, run), True) for run in group)
            continue
        for kind, part in itertools.groupby(_schedule(stretch, [*itertools.chain(*group)]), type):
            items: list = list(part)
            yield from ((x, False) for x in ([_straight(stretch, items)] if kind is int else items))


def segments(routine: Routine) -> list[Segment]:
    """All that a routine does, in order."""
    readers = collections.defaultdict(list, {name: [HOLE] for name in routine.results()})
    for name in sorted(routine.live()):
        for arg in dict.fromkeys(routine.graph.nodes[name].args):
            readers[arg].append(name)
    stretch, groups = Stretch(routine.graph.nodes, readers, {}), stretches(routine)
    endings: list[tuple[list[Condition], Routine]] = [([], routine)]
    if routine.otherwise is not None:
        endings.insert(0, ([(routine.otherwise[0], False)], routine.otherwise[1]))
    found, done = [], -1
    for when, ending in endings:
        last = max([*ending.results(), *dict(when), done])
        for conditions, names in groups:
            parts = _parts(stretch, [name for name in names if done < name <= last])
            found += [Segment(conditions, *part) for part in parts]
        reads = [Column([name]) for name in ending.own_results()]
        found.append(Segment(when, reads, ending=ending))
        done = last
    return found
