"""What must be known of a step as a whole before its first instruction is written."""

import collections
import math

import numpy as np

from ..graph.nodes import ENTRY
from ..graph.program import Program

# A branch with less work than this is cheaper to run than to skip.
_WORTH_SKIPPING = 12
# From this many rows, a product has enough tiles to leave some out.
_WORTH_HALVING = 24


def skippable_paths(program: Program) -> list[tuple[int, ...]]:
    """For each branch, those on the way to it that are worth a jump."""
    graph, work = program.graph, collections.Counter[int]()
    own = [0] * len(graph.branches)
    for name in program.changing:
        own[graph.branch_of[name]] += program.work[name]
    for branch, amount in zip(graph.branches, own, strict=True):
        work.update(dict.fromkeys(branch.path, amount))
    return [
        (0, *(step for step in branch.path[1:] if work[step] >= _WORTH_SKIPPING))
        for branch in graph.branches
    ]


def last_uses(program: Program, paths: list[tuple[int, ...]]) -> dict[int, float]:
    """For each node, the last that reads it; infinity for a result."""
    graph = program.graph
    tested = [tuple(graph.branches[step].condition for step in path[1:]) for path in paths]
    last: dict[int, float] = {
        read: name
        for name in program.live
        if name not in graph.entries
        for read in graph.nodes[name].args + tested[graph.branch_of[name]]
    }
    results = [*program.carried.values(), *program.outputs[program.n_carry :]]
    last.update(dict.fromkeys(program.sources(results), math.inf))
    for name in graph.entries.keys() & program.live:
        (block,) = graph.nodes[name].args
        last[block] = max(last.get(block, 0), last.get(name, 0))
    return last


def triangular_products(program: Program) -> dict[int, str]:
    """The square products of which only the "lower" or the "upper" triangle is read."""
    graph, sides = program.graph, {}
    for name in graph.blocks.keys() & program.live:
        if graph.nodes[name].op == "dot":
            left, right = graph.blocks[name].operands
            if len(left) == right.shape[1] >= _WORTH_HALVING:
                sides[name] = {"lower", "upper"}
    if not sides:
        return {}
    for name in program.sources([*program.carried.values(), *program.outputs]):
        sides.pop(name, None)
    for reader in program.live:
        for name in sides.keys() & graph.nodes[reader].args:
            if graph.nodes[reader].op != "copy":
                del sides[name]
                continue
            (names,), size = graph.blocks[reader].operands, len(graph.blocks[name].operands[0])
            places = (names[names // ENTRY == name + 1] % ENTRY).astype(np.int32)
            rows, columns = np.divmod(places, size)
            sides[name] -= {"lower"} if (rows < columns).any() else set()
            sides[name] -= {"upper"} if (rows > columns).any() else set()
    return {name: min(found) for name, found in sides.items() if found}


def is_mostly_blocks(program: Program) -> bool:
    """Such a step spends its time in routines. Polishing it would triple its time to compile."""
    work = program.work_of(program.changing)
    return 2 * program.work_of(program.changing & program.graph.blocks.keys()) > work
