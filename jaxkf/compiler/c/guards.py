"""The stretches of a routine that matter only under some condition, and so can be skipped."""

import collections
import itertools

from ..graph import BOOL, Node
from .routine import Routine

Condition = tuple[int, bool]  # a boolean node, and the value that it must have
_FEWEST_CHOICES, _SHORTEST = 8, 60  # for a condition to be worth a jump


def chooser(nodes: list[Node], name: int) -> int | None:
    """The boolean node on which this one chooses between two others, if it is such a choice."""
    op, args = nodes[name][:2]
    return args[0] if op == "select" and nodes[args[0]].dtype == BOOL else None


def _conditions(routine: Routine) -> dict[int, frozenset[Condition]]:
    """A node has a condition if every way from it to a result is that side of a choice."""
    nodes, live = routine.graph.nodes, sorted(routine.live(), reverse=True)
    choices = collections.Counter(chooser(nodes, name) for name in live)
    found = dict.fromkeys(routine.own_results(), frozenset[Condition]())
    if routine.otherwise is not None:
        which, other = routine.otherwise
        found = dict.fromkeys(other.results(), frozenset({(which, False)})) | found
        found[which] = frozenset()
    for name in live:
        args, on = nodes[name].args, chooser(nodes, name)
        is_choice = on is not None and choices[on] >= _FEWEST_CHOICES
        for k, arg in enumerate(args):
            needed = found[name] | {(args[0], k == 2)} if is_choice and k else found[name]
            if not found.setdefault(arg, needed) <= needed:
                found[arg] &= needed
    return found


def stretches(routine: Routine) -> list[tuple[list[Condition], list[int]]]:
    """The routine's operations in order, in groups that each have the same conditions."""
    conditions = _conditions(routine)
    names = [name for name in sorted(conditions) if routine.graph.nodes[name].args]
    kept: list[tuple[Condition, ...]] = [()] * len(names)
    since: dict[Condition, int] = {}
    for k, name in enumerate([*names, -1]):
        now = conditions.get(name, frozenset())
        for condition in since.keys() - now:
            if k - (start := since.pop(condition)) >= _SHORTEST:
                kept[start:k] = [tuple(sorted((*others, condition))) for others in kept[start:k]]
        since |= {condition: k for condition in now - since.keys() if condition[0] < name}
    groups = itertools.groupby(zip(kept, names, strict=True), lambda pair: pair[0])
    return [(list(key), [name for _, name in group]) for key, group in groups]
