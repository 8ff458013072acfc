"""A batch's step in two parts: what is the same for all sequences, and the rest."""

import copy
from collections.abc import Sequence

import numpy as np

from .blocks import each
from .nodes import Graph, Node, Nodes
from .program import Program


def _editable(graph: Graph) -> Graph:
    twin = copy.copy(graph)
    twin.nodes, twin.branch_of = list(graph.nodes), list(graph.branch_of)
    return twin


def _handed_over(program: Program, varying: set[int], shared: set[int]) -> list[int]:
    """The shared nodes that the others, their branches or the results read."""
    graph, carry = program.graph, zip(program.carry, program.wanted_carry, strict=True)
    kept = varying.union(*(graph.sources(old) for old, wanted in carry if wanted))
    results = [new for old, new in program.carried.items() if old in kept]
    read = set(program.sources([*results, *program.outputs[program.n_carry :]]))
    read.update(arg for name in varying for arg in graph.nodes[name].args)
    for branch in {graph.branch_of[name] for name in varying & program.changing}:
        read.update(graph.conditions(branch))
    return sorted(read & shared)


def _shared_part(program: Program, varying: set[int], rows: Sequence[Nodes]) -> Program:
    """It cannot know whether a sequence will take a branch, so it runs those branches always."""
    graph = _editable(program.graph)
    outer = [0]
    for branch, (condition, path) in enumerate(graph.branches[1:], 1):
        is_known = outer[path[-2]] == path[-2] and condition not in varying
        outer.append(branch if is_known else outer[path[-2]])
    graph.branch_of = [outer[branch] for branch in graph.branch_of]
    results = [*program.outputs, *rows]
    return Program(graph, program.inputs, results, program.n_consts, program.wanted_carry)


def _own_part(program: Program, varying: set[int], rows: Sequence[Nodes]) -> Program:
    graph, inputs = _editable(program.graph), {}
    for name in program.sources(rows):
        inputs[name] = len(graph.nodes)
        graph.nodes.append(Node("input", (), graph.dtype(name)))
        graph.branch_of.append(0)

    def renamed(name: int) -> int:
        return inputs.get(name, name)

    for name in program.live:
        if name not in program.changing:
            graph.branch_of[name] = 0
        elif name in varying:
            op, args, dtype, value = graph.nodes[name]
            graph.nodes[name] = Node(op, tuple(map(renamed, args)), dtype, value)
    graph.branches = [b._replace(condition=renamed(b.condition)) for b in graph.branches]
    arguments = [*program.inputs, *(each(renamed, names) for names in rows)]
    results = [each(renamed, names) for names in program.outputs]
    return Program(graph, arguments, results, program.n_consts, program.wanted_carry)


def apart(
    program: Program, batched: Sequence[bool], common: Program
) -> tuple[Program, Program] | None:
    """`common` with more rows for results, and `program` with those rows after its inputs.

    Both are made of one graph, and `common` reads no `batched` input. `program` must keep no
    varying array in memory. None if a shared one would have to pass.
    """
    graph, varying = program.graph, program.reached(batched)
    names = _handed_over(program, varying, program.changing - varying)
    if not names or not graph.blocks.keys().isdisjoint(names):
        return None
    dtypes = dict.fromkeys(map(graph.dtype, names))
    rows = [np.array([name for name in names if graph.dtype(name) == dtype]) for dtype in dtypes]
    return _shared_part(common, varying, rows), _own_part(program, varying, rows)
