"""Routines for blocks: elementwise loops, products and triangular systems.

Each is written for its exact sizes. A last tile overlaps the one before, so none reads or writes
past its arrays; and no result shares memory with an operand.
"""

import functools

import numpy as np

from .operations import operation
from .writer import Function, Machine, Symbol, literal, power_of_two, value_type


@functools.cache
def elementwise(
    machine: Machine,
    op: str,
    operands: tuple[tuple[np.dtype, bool], ...],
    dtype: np.dtype,
    size: int,
) -> Symbol:
    """`operands` holds the dtype of each, and whether it is one value in place of an array."""
    kinds = {f"a{k}": value_type(d) if alone else "ptr" for k, (d, alone) in enumerate(operands)}
    out = Function(op, "void", to="ptr", **kinds)
    widest = max([dtype, *(d for d, _ in operands)], key=lambda d: d.itemsize)
    width = power_of_two(min(size, 2 * machine.lanes(widest)))
    spread = [
        out.spread(f"%a{k}", d, width) if alone else "" for k, (d, alone) in enumerate(operands)
    ]
    with out.tiles(size, width) as start:
        args = [
            spread[k] or out.load(out.at(f"%a{k}", d, start), d, width)
            for k, (d, _) in enumerate(operands)
        ]
        value = operation(out, op, args, operands[0][0], dtype, width)
        out.store(value, out.at("%to", dtype, start), dtype, width)
    return out.finish()


def _multiply_add(out: Function, kind: str, left: str, right: str, total: str) -> str:
    return out.let(f"call {kind} @llvm.fmuladd({kind} {left}, {kind} {right}, {kind} {total})")


def _columns(machine: Machine, dtype: np.dtype, size: int, vectors: int) -> tuple[int, list[int]]:
    """The width of a vector, and where those of one tile of a row start."""
    width = power_of_two(min(size, machine.lanes(dtype)))
    needed = -(-size // width)
    span = min(size, width * -(-needed // -(-needed // vectors)))
    return width, [min(start, span - width) for start in range(0, span, width)]


@functools.cache
def product(
    machine: Machine,
    dtype: np.dtype,
    shape: tuple[int, int, int],
    left: tuple[int, int],
    right: int,
) -> Symbol:
    """(rows, inner, columns) is the shape, `left` the left factor's strides, `right` its rows'."""
    rows, inner, columns = shape
    out = Function("product", to="ptr", left="ptr", right="ptr")
    width, starts = _columns(machine, dtype, columns, machine.registers // 8)
    most = min(8, machine.registers * 3 // 4 // len(starts))
    height, kind = -(-rows // -(-rows // most)), value_type(dtype, width)
    # Only -0 leaves the sign of a lone product as it is.
    blank = kind, literal(0.0 if inner > 1 else -0.0, dtype, width)
    with out.tiles(columns, starts[-1] + width) as column, out.tiles(rows, height) as row:
        a, b = out.at("%left", dtype, (row, left[0])), out.at("%right", dtype, column)
        with out.loop(inner, 1, *[blank] * (height * len(starts))) as loop:
            a, b = out.at(a, dtype, (loop.index, left[1])), out.at(b, dtype, (loop.index, right))
            across = [out.load(out.at(b, dtype, start), dtype, width) for start in starts]
            totals, loop.values = iter(loop.values), []
            for i in range(height):
                factor = out.spread(out.load(out.at(a, dtype, i * left[0]), dtype), dtype, width)
                loop.values += [_multiply_add(out, kind, factor, v, next(totals)) for v in across]
        corner, totals = out.at("%to", dtype, (row, columns), column), iter(loop.values)
        for i in range(height):
            for start in starts:
                out.store(next(totals), out.at(corner, dtype, i * columns + start), dtype, width)
    return out.finish()


@functools.cache
def inner_products(machine: Machine, dtype: np.dtype, rows: int, inner: int, stride: int) -> Symbol:
    """A matrix whose rows lie in one piece each, times a vector."""
    out = Function("inner_products", to="ptr", left="ptr", right="ptr")
    width, height = power_of_two(min(inner, machine.lanes(dtype))), min(rows, 4)
    kind, scalar, whole = value_type(dtype, width), value_type(dtype), inner - inner % width

    def added(totals: list[str], matrix: str, start: str | int, width: int) -> list[str]:
        kind, part = (
            value_type(dtype, width),
            out.load(out.at("%right", dtype, start), dtype, width),
        )
        matrix = out.at(matrix, dtype, start)
        return [
            _multiply_add(
                out, kind, out.load(out.at(matrix, dtype, i * stride), dtype, width), part, t
            )
            for i, t in enumerate(totals)
        ]

    with out.tiles(rows, height) as row:
        matrix = out.at("%left", dtype, (row, stride))
        with out.loop(whole, width, *[(kind, "zeroinitializer")] * height) as loop:
            loop.values = added(loop.values, matrix, loop.index, width)
        reduce = f"call reassoc {scalar} @llvm.vector.reduce.fadd({scalar} -0.0, {kind} "
        totals = [out.let(f"{reduce}{total})") if width > 1 else total for total in loop.values]
        for start in range(whole, inner):
            totals = added(totals, matrix, start, 1)
        for i, total in enumerate(totals):
            out.store(total, out.at("%to", dtype, row, i), dtype)
    return out.finish()


@functools.cache
def substitution(
    machine: Machine, dtype: np.dtype, rows: int, columns: int, strides: tuple[int, int] | None
) -> Symbol:
    """Solve L X = B row by row, where L has these strides. Without them L is Xᵀ: Cholesky's."""
    out = Function("substitution", to="ptr", matrix="ptr", target="ptr")
    width, starts = _columns(machine, dtype, columns, machine.registers // 4)
    kind, scalar, span = value_type(dtype, width), value_type(dtype), starts[-1] + width
    matrix, (down, across) = ("%to", (1, columns)) if strides is None else ("%matrix", strides)
    # A row is gathered here before it is scaled, since tiles that overlap cannot work in place.
    gathered = out.let(f"alloca {scalar}, i64 {columns}, align 16")
    with out.loop(rows) as j:
        factors = out.at(matrix, dtype, (j.index, down))
        with out.tiles(columns, span) as column:
            given = out.at("%target", dtype, (j.index, columns), column)
            first = [out.load(out.at(given, dtype, start), dtype, width) for start in starts]
            needed = out.integer("icmp sgt", j.index, 0)
            if strides is None:
                reaches = out.integer("icmp sgt", out.integer("add", column, span), j.index)
                needed = out.let(f"and i1 {needed}, {reaches}")
            begun = out.begin_if(needed)
            with out.loop(j.index, 1, *((kind, value) for value in first)) as k:
                factor = out.load(out.at(factors, dtype, (k.index, across)), dtype)
                factor = out.spread(out.let(f"fneg {scalar} {factor}"), dtype, width)
                earlier = out.at("%to", dtype, (k.index, columns), column)
                k.values = [
                    _multiply_add(
                        out, kind, factor, out.load(out.at(earlier, dtype, s), dtype, width), t
                    )
                    for s, t in zip(starts, k.values, strict=True)
                ]
            totals = out.end_if(
                begun, [(kind, *pair) for pair in zip(k.values, first, strict=True)]
            )
            for start, total in zip(starts, totals, strict=True):
                out.store(total, out.at(gathered, dtype, column, start), dtype, width)
        if strides is None:
            pivot = out.load(out.at(gathered, dtype, j.index), dtype)
            pivot = operation(out, "sqrt", [pivot], dtype, dtype, 1)
        else:
            pivot = out.load(out.at(factors, dtype, (j.index, across)), dtype)
        pivot, row = out.spread(pivot, dtype, width), out.at("%to", dtype, (j.index, columns))
        with out.tiles(columns, width) as column:
            value = out.load(out.at(gathered, dtype, column), dtype, width)
            out.store(
                out.let(f"fdiv {kind} {value}, {pivot}"), out.at(row, dtype, column), dtype, width
            )
    return out.finish()
