"""The routine for a sweep: one loop over the long axis, with many nodes in its body.

Its arguments are the addresses of its results, and then its operands. The last vector overlaps the
one before, and the lanes that it repeats are left out of every total.
"""

import numpy as np

from ..graph import BOOL, INT
from ..graph.long.operations import IN_TURN, TOTALS
from ..graph.long.sweeps import Sweep
from . import copies
from .elementary import DOUBLE
from .operations import convert, extreme, operation
from .writer import (
    Function,
    Machine,
    Symbol,
    counting,
    literal,
    power_of_two,
    stored_type,
    value_type,
)

# A lane that adds up more terms than this does so in float64.
_MOST_TERMS = 1024
# A short body waits on its own results, so it takes several vectors at once, up to this many
# operations in all. That saves a quarter of a particle filter's time.
_MOST_VECTORS, _IN_FLIGHT, _FEWEST_ROUNDS = 4, 1000, 4


def _neutral(op: str, dtype: np.dtype) -> object:
    if op in ("max", "min"):
        limits = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return limits[op == "min"]
    return -(op == "and")


def _joined(out: Function, op: str, total: str, term: str, dtype: np.dtype, width: int) -> str:
    if op == "add" or dtype.kind != "f":
        return operation(out, op, [total, term], dtype, dtype, width)
    wins = operation(out, "gt" if op == "max" else "lt", [term, total], dtype, BOOL, width)
    return extreme(out, [wins, total, term], dtype, width)


def _of_lanes(out: Function, op: str, value: str, dtype: np.dtype, width: int) -> str:
    while width > 1:
        kind, width = value_type(dtype, width), width // 2
        halves = [
            out.let(f"extractelement {kind} {value}, i64 {half[0]}")
            if width == 1
            else out.let(f"shufflevector {kind} {value}, {kind} poison, {counting(half)}")
            for half in (range(width), range(width, 2 * width))
        ]
        value = _joined(out, op, halves[0], halves[1], dtype, width)
    return value


def _gathered(out: Function, table: str, places: str, dtype: np.dtype, width: int) -> str:
    kind, pointers = stored_type(dtype, width), f"<{width} x ptr>"
    where = out.let(f"getelementptr {stored_type(dtype)}, ptr {table}, <{width} x i32> {places}")
    mask = f"<{width} x i1> {literal(True, BOOL, width)}"
    given = f"{pointers} {where}, i32 {dtype.itemsize}, {mask}, {kind} poison"
    found = out.let(f"call {kind} @llvm.masked.gather({given})")
    return out.let(f"icmp ne {kind} {found}, zeroinitializer") if dtype == BOOL else found


def routine(machine: Machine, sweep: Sweep) -> Symbol:
    graph, nodes, length = sweep.graph, sweep.graph.nodes, sweep.graph.long or 0
    given = {f"r{k}": "ptr noalias" for k in range(len(sweep.writes))}
    for k, name in enumerate(sweep.reads):
        given[f"a{k}"] = "ptr" if name in graph.wide else value_type(nodes[name].dtype)
    out = Function("sweep", "void", **given)
    results = {name: f"%r{k}" for k, name in enumerate(sweep.writes)}
    operands = {name: f"%a{k}" for k, name in enumerate(sweep.reads)}
    is_in_turn = any(nodes[name].op in IN_TURN for name in sweep.nodes)
    vectors = max(min(_MOST_VECTORS, _IN_FLIGHT // (len(sweep.nodes) or 1)), 1)
    most = min(vectors * machine.lanes(INT), max(length // _FEWEST_ROUNDS, machine.lanes(INT)))
    width = 1 if is_in_turn else power_of_two(min(length, most))
    # For each node that goes round with the loop: its operation, and the dtype that it is done in.
    sums = {}
    for name in sweep.nodes:
        op, _, dtype, _ = nodes[name]
        if op in TOTALS or op == "running":
            op = TOTALS.get(op, "add")
            is_long = op == "add" and dtype.kind == "f" and length > _MOST_TERMS * width
            sums[name] = op, DOUBLE if is_long else dtype
        elif op == "tally":
            out.store(literal(0, dtype), zero := out.let("alloca i64"), dtype)
            copies.copy(out, machine, results[name], zero, dtype, length, repeats=True)
    neutral = {name: literal(_neutral(*sums[name]), sums[name][1], width) for name in sums}
    values = {
        name: out.spread(operand, nodes[name].dtype, width)
        for name, operand in operands.items()
        if name not in graph.wide
    }

    def do(op: str, dtype: np.dtype, *args: str) -> str:
        return operation(out, op, args, BOOL if op == "select" else dtype, dtype, width)

    def value(name: int) -> str:
        if name not in values:
            dtype = nodes[name].dtype
            values[name] = out.load(out.at(operands[name], dtype, start), dtype, width)
        return values[name]

    def inside(name: int) -> str:
        """The graph clamps it too, but staying within memory must not rest on that."""
        place = out.let(f"freeze {value_type(INT, width)} {value(name)}")
        return do("min", np.dtype(np.uint32), place, literal(length - 1, INT, width))

    def lanes_at(index: str) -> str:
        return out.spread(out.let(f"trunc i64 {index} to i32"), INT, width)

    carried = [(value_type(dtype, width), neutral[name]) for name, (_, dtype) in sums.items()]
    with out.loop(length, width, *carried) as loop:
        is_ragged = length % width > 0
        start = out.integer("min", loop.index, length - width) if is_ragged else loop.index
        steps = "0" if width == 1 else counting(range(width)).partition("> ")[2]
        position = do("add", INT, lanes_at(start), steps)
        is_new = operation(out, "ge", [position, lanes_at(loop.index)], INT, BOOL, width)
        so_far = dict(zip(sums, loop.values, strict=True))
        for name in sweep.nodes:
            op, args, dtype, constant = nodes[name]
            if name in sums:
                how, kind = sums[name]
                term = convert(out, value(args[0]), dtype, kind, width)
                if is_ragged and how == "add":
                    term = do("select", kind, is_new, neutral[name], term)
                so_far[name] = _joined(out, how, so_far[name], term, kind, width)
                values[name] = convert(out, so_far[name], kind, dtype, width)
            elif op in ("constant", "position"):
                values[name] = position if op == "position" else literal(constant, dtype, width)
            elif op == "take":
                values[name] = _gathered(out, operands[args[0]], inside(args[1]), dtype, width)
            elif op == "tally":
                place = out.at(results[name], dtype, out.let(f"zext i32 {inside(args[1])} to i64"))
                out.store(do("add", dtype, out.load(place, dtype), value(args[0])), place, dtype)
            else:
                terms = list(map(value, args))
                values[name] = operation(out, op, terms, nodes[args[0]].dtype, dtype, width)
        for name, result in results.items():
            op, _, dtype, _ = nodes[name]
            if not (name in sweep.nodes and op in (*TOTALS, "tally")):
                out.store(value(name), out.at(result, dtype, start), dtype, width)
        loop.values = list(so_far.values())
    for (name, (op, kind)), lanes in zip(sums.items(), loop.values, strict=True):
        if nodes[name].op in TOTALS:
            dtype, found = nodes[name].dtype, _of_lanes(out, op, lanes, kind, width)
            out.store(convert(out, found, kind, dtype, 1), results[name], dtype)
    return out.finish()
