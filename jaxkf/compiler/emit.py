"""Run a body's scalar program as one CPU kernel."""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .body import Body, Flags, Program
from .graph import Graph, Node
from .kernel import hold

_LANES = 64
# LLVM unrolls narrower vectors and then takes very long over them, as it does over many vectors.
# The sequences of such a batch run one after another.
_FEWEST_LANES, _MOST_VECTORS = 48, 100

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
    "not": lax.bitwise_not,
    "round_even": functools.partial(lax.round, rounding_method=lax.RoundingMethod.TO_NEAREST_EVEN),
}


def _flat(arrays: Sequence[np.ndarray]) -> list[int]:
    return [node for array in arrays for node in array.ravel().tolist()]


def size(program: Program) -> int:
    """The number of operations that the outputs need."""
    nodes = program.graph.nodes
    live = program.graph.live(_flat(program.outputs))
    return sum(max(len(nodes[node].args) - 2, 1) for node in live if nodes[node].args)


def _varying(graph: Graph, sources: set[int], carried: dict[int, int]) -> set[int]:
    """The nodes that differ between the sequences of a batch."""
    found = set(sources)
    while True:
        for name, node in enumerate(graph.nodes):
            if not found.isdisjoint(node.args):
                found.add(name)
        more = {old for old, new in carried.items() if new in found} - found
        if not more:
            return found
        found |= more


def _evaluate(node: Node, args: list[Any]) -> Any:
    if node.op == "constant":
        return node.value
    if node.op == "convert":
        return lax.convert_element_type(args[0], node.dtype)
    if node.op == "select":
        shape = max((np.shape(arg) for arg in args), key=len)
        cases = [
            case if np.shape(case) == shape else lax.broadcast(case, shape) for case in args[1:]
        ]
        return lax.select_n(args[0], *cases)
    return (_FUNCTIONS.get(node.op) or getattr(lax, node.op))(*args)


class _Kernel:
    """Loops over groups of sequences and over time; each scalar is a vector across a group."""

    def __init__(self, body: Body, program: Program, batched: Flags, batch: int | None) -> None:
        self.body, self.program, self.batched, self.batch = body, program, batched, batch or 1
        graph, count = program.graph, body.n_carry
        old = _flat(body.split(program.inputs)[1])
        self.carried = dict(zip(old, _flat(program.outputs[:count]), strict=True))
        self.live = sorted(graph.live(_flat(program.outputs)))
        self.uses = collections.Counter(a for name in self.live for a in graph.nodes[name].args)
        self.uses.update(_flat(program.outputs))
        sources = [nodes for nodes, flag in zip(program.inputs, batched, strict=True) if flag]
        self.varying = _varying(graph, set(_flat(sources)), self.carried)
        wide = self.batch >= _FEWEST_LANES and len(self.varying.intersection(old)) <= _MOST_VECTORS
        self.lanes = math.ceil(self.batch / max(self.batch // _LANES, 1)) if wide else 1
        self.shape = (self.lanes,) if wide else ()

    def read(self, values: dict[int, Any], index: int, array: Any, row: Any, *time: Any) -> None:
        nodes = self.program.inputs[index].ravel().tolist()
        rows, row = (self.lanes, row) if self.batched[index] else (1, np.int32(0))
        sizes = (rows, *[1] * len(time), len(nodes))
        block = _dynamic_slice(array, (row, *time, np.int32(0)), sizes).reshape(rows, len(nodes))
        for column, node in enumerate(nodes):
            if self.uses[node] or node in self.carried:
                value = lax.slice(block, (0, column), (rows, column + 1))
                values[node] = lax.reshape(value, self.shape if self.batched[index] else ())

    def write(self, values: dict[int, Any], nodes: Any, array: Any, row: Any, *time: Any) -> Any:
        shape = (self.lanes, *[1] * len(time), 1)
        for column, node in enumerate(nodes.ravel().tolist()):
            value = lax.broadcast_in_dim(values[node], shape, (0,) * np.ndim(values[node]))
            start = (row, *time, np.int32(column))
            array = lax.dynamic_update_slice(array, value, start, allow_negative_indices=False)
        return array

    def carry(self, values: dict[int, Any], sources: Sequence[int]) -> list[Any]:
        return [
            jnp.broadcast_to(values[source], self.shape if old in self.varying else ())
            for old, source in zip(self.carried, sources, strict=True)
        ]

    def compute(self, values: dict[int, Any]) -> None:
        for name in self.live:
            node = self.program.graph.nodes[name]
            if node.op != "input":
                value = _evaluate(node, [values[arg] for arg in node.args])
                # XLA would compute a shared value again in every fusion that reads it.
                values[name] = hold(value) if node.args and self.uses[name] > 1 else value

    def run(self, args: Sequence[Any], length: int, reverse: bool) -> list[Any]:
        body, outputs = self.body, self.program.outputs
        consts, initial, xs = body.split(range(len(args)))

        def group(number: Any, results: list[Any]) -> list[Any]:
            # Slices clamp, so a last group that would stick out overlaps the one before.
            row = number * np.int32(self.lanes)
            start: dict[int, Any] = {}
            for index in (*consts, *initial):
                self.read(start, index, args[index], row)

            def step(count: Any, state: tuple[list[Any], list[Any]]) -> Any:
                time = np.int32(length - 1) - count if reverse else count
                values = start | dict(zip(self.carried, state[0], strict=True))
                for index in xs:
                    self.read(values, index, args[index], row, time)
                self.compute(values)
                pairs = zip(outputs[body.n_carry :], state[1], strict=True)
                ys = [self.write(values, nodes, y, row, time) for nodes, y in pairs]
                return self.carry(values, list(self.carried.values())), ys

            state = (self.carry(start, list(self.carried)), results[body.n_carry :])
            last, ys = _repeat(length, step, state)
            values = dict(zip(self.carried, last, strict=True))
            finals = [
                self.write(values, self.program.inputs[index], out, row) if wanted else out
                for index, out, wanted in zip(initial, results, body.wanted_carry, strict=False)
            ]
            return [*finals, *ys]

        results = [
            jnp.zeros((self.batch, *[length] * (k >= body.n_carry), out.size), out.dtype)
            for k, out in enumerate(body.outputs)
        ]
        groups = math.ceil(self.batch / self.lanes)
        return group(np.int32(0), results) if groups == 1 else _repeat(groups, group, results)


_dynamic_slice = functools.partial(lax.dynamic_slice, allow_negative_indices=False)


def _repeat(count: int, function: Callable[[Any, Any], Any], state: Any) -> Any:
    def advance(pair: tuple[Any, Any]) -> tuple[Any, Any]:
        return pair[0] + np.int32(1), function(*pair)

    return lax.while_loop(lambda pair: pair[0] < count, advance, (np.int32(0), state))[1]


def run(
    args: Sequence[Any], body: Body, length: int, reverse: bool, batched: Flags, batch: int | None
) -> list[Any]:
    """The loop's results, each with a leading axis for the batch and flat beyond time."""
    assert body.program is not None
    kernel = _Kernel(body, body.program, batched, batch)
    first_x = body.n_consts + body.n_carry
    flat = [
        arg.reshape(kernel.batch if flag else 1, *[length] * (k >= first_x), value.size)
        for k, (arg, flag, value) in enumerate(zip(args, batched, body.inputs, strict=True))
    ]
    return kernel.run(flat, length, reverse)
