"""Routines for blocks: elementwise loops, products and triangular systems.

A last tile overlaps the one before, so none reads or writes past its arrays; and no result shares
memory with an operand.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..graph import BOOL
from .operations import operation
from .writer import Function, Machine, Symbol, literal, power_of_two, value_type

Operands = tuple[tuple[np.dtype, bool], ...]  # each one's dtype, and whether it is a lone value


def elementwise(
    machine: Machine, op: str, operands: Operands, dtype: np.dtype, size: int
) -> Symbol:
    """It takes the size after its operands, so that arrays of many sizes share one routine."""
    widest = max([dtype, *(d for d, _ in operands)], key=lambda d: d.itemsize)
    width = power_of_two(min(size, 2 * machine.lanes(widest)))
    return _elementwise(op, operands, dtype, width, size <= 16 * width, machine.is_gpu)


@functools.cache
def _elementwise(
    op: str, operands: Operands, dtype: np.dtype, width: int, is_short: bool, on_gpu: bool
) -> Symbol:
    kinds = {f"a{k}": value_type(d) if alone else "ptr" for k, (d, alone) in enumerate(operands)}
    out = Function(op, "void", to="ptr", **kinds, size="i64")
    out.on_gpu = on_gpu
    spread = [
        out.spread(f"%a{k}", d, width) if alone else "" for k, (d, alone) in enumerate(operands)
    ]
    with out.tiles("%size", width) as start:
        args = [
            spread[k] or out.load(out.at(f"%a{k}", d, start), d, width)
            for k, (d, _) in enumerate(operands)
        ]
        value = operation(out, op, args, operands[0][0], dtype, width)
        out.store(value, out.at("%to", dtype, start), dtype, width)
    # A few short instructions gain nothing by the care that would double their time to compile.
    return out.finish(lightly=is_short and not out.series)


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
    triangle: str | None,
) -> Symbol:
    """(rows, inner, columns) is the shape, `left` the left factor's strides, `right` its rows'.

    Tiles wholly outside a "lower" or "upper" `triangle` are left unwritten.
    """
    rows, inner, columns = shape
    out = Function("product", to="ptr", left="ptr", right="ptr")
    width, starts = _columns(machine, dtype, columns, machine.registers // 8)
    most = min(8, machine.registers * 3 // 4 // len(starts))
    height, kind = -(-rows // -(-rows // most)), value_type(dtype, width)
    # Only -0 leaves the sign of a lone product as it is.
    blank = kind, literal(0.0 if inner > 1 else -0.0, dtype, width)
    span = starts[-1] + width
    with out.tiles(columns, span) as column, out.tiles(rows, height) as row:
        if triangle:
            low, high, reach = (column, row, height) if triangle == "lower" else (row, column, span)
            begun = out.begin_if(out.integer("icmp slt", low, out.integer("add", high, reach)))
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
        if triangle:
            out.end_if(begun)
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


def _rows_in_turn(
    out: Function,
    machine: Machine,
    dtype: np.dtype,
    shape: tuple[int, int],
    factor: Callable[[str, str], str],
    finish: Callable[[str, str], tuple[str, str]],
    is_triangle: bool,
) -> Symbol:
    """Row j of `%to` is that of `%target`, less `factor(j, k)` times each earlier row k of `%to`.

    `finish(j, address of that row)` gives the operation and the number that then scale it. Of a
    triangle, the entries left of the diagonal are not needed.
    """
    rows, columns = shape
    width, starts = _columns(
        machine, dtype, columns, machine.registers // (8 if is_triangle else 4)
    )
    kind, scalar, span = value_type(dtype, width), value_type(dtype), starts[-1] + width
    # A row is gathered here before it is scaled, since tiles that overlap cannot work in place.
    gathered = out.let(f"alloca {scalar}, i64 {columns}, align 16")

    def read(row: str) -> list[str]:
        return [out.load(out.at(row, dtype, start), dtype, width) for start in starts]

    with out.loop(rows) as j:
        with out.tiles(columns, span) as column:
            first = read(out.at("%target", dtype, (j.index, columns), column))
            needed = out.integer("icmp sgt", j.index, 0)
            if is_triangle:
                reaches = out.integer("icmp sgt", out.integer("add", column, span), j.index)
                needed = out.let(f"and i1 {needed}, {reaches}")
            begun = out.begin_if(needed)
            with out.loop(j.index, 1, *((kind, value) for value in first)) as k:
                less = out.spread(
                    out.let(f"fneg {scalar} {factor(j.index, k.index)}"), dtype, width
                )
                earlier = read(out.at("%to", dtype, (k.index, columns), column))
                pairs = zip(earlier, k.values, strict=True)
                k.values = [_multiply_add(out, kind, less, *pair) for pair in pairs]
            merged = [(kind, *pair) for pair in zip(k.values, first, strict=True)]
            for start, total in zip(starts, out.end_if(begun, merged), strict=True):
                out.store(total, out.at(gathered, dtype, column, start), dtype, width)
        op, number = finish(j.index, gathered)
        number, row = out.spread(number, dtype, width), out.at("%to", dtype, (j.index, columns))
        with out.tiles(columns, width) as column:
            value = out.load(out.at(gathered, dtype, column), dtype, width)
            value = operation(out, op, [value, number], dtype, dtype, width)
            out.store(value, out.at(row, dtype, column), dtype, width)
    return out.finish()


@functools.cache
def solve(
    machine: Machine, dtype: np.dtype, shape: tuple[int, int], strides: tuple[int, int]
) -> Symbol:
    """X of this shape from L X = B, where L is lower triangular and has these strides."""
    out = Function("solve", to="ptr", matrix="ptr", target="ptr")

    def entry(j: str, k: str) -> str:
        return out.load(out.at("%matrix", dtype, (j, strides[0]), (k, strides[1])), dtype)

    return _rows_in_turn(
        out, machine, dtype, shape, entry, lambda j, _: ("div", entry(j, j)), False
    )


@functools.cache
def cholesky(machine: Machine, dtype: np.dtype, size: int) -> Symbol:
    out = Function("cholesky", to="ptr", target="ptr")

    def entry(j: str, k: str) -> str:
        return out.load(out.at("%to", dtype, (k, size), j), dtype)

    def finish(j: str, row: str) -> tuple[str, str]:
        pivot = out.load(out.at(row, dtype, j), dtype)
        return "div", operation(out, "sqrt", [pivot], dtype, dtype, 1)

    return _rows_in_turn(out, machine, dtype, (size, size), entry, finish, True)


@functools.cache
def eliminate(machine: Machine, dtype: np.dtype, size: int, limits: tuple[float, float]) -> Symbol:
    """The unit factor in the upper triangle, then a row of pivots and one of their scales."""
    out = Function("eliminate", to="ptr", target="ptr", scale="ptr")
    pivots, scales = (out.at("%to", dtype, row * size) for row in (size, size + 1))
    zero, one, high, low = (literal(v, dtype) for v in (0, 1, limits[0], -limits[1]))

    def do(op: str, *args: str) -> str:
        return operation(out, op, args, BOOL if op == "select" else dtype, dtype, 1)

    def read(array: str, *terms: Any) -> str:
        return out.load(out.at(array, dtype, *terms), dtype)

    def finish(j: str, row: str) -> tuple[str, str]:
        own, kind = read("%scale", j), value_type(dtype)
        begun = out.begin_if(out.integer("icmp sgt", j, 0))
        with out.loop(j, 1, (kind, own)) as k:
            unit = read("%to", (k.index, size), j)
            k.values = [
                do("add", k.values[0], do("mul", do("mul", unit, unit), read(scales, k.index)))
            ]
        (scale,), pivot = out.end_if(begun, [(kind, k.values[0], own)]), read(row, j)
        ends = do("le", pivot, do("mul", high, scale)), do("ge", pivot, do("mul", low, scale))
        pivot = do("select", out.let(f"and i1 {ends[0]}, {ends[1]}"), pivot, zero)
        out.store(pivot, out.at(pivots, dtype, j), dtype)
        out.store(scale, out.at(scales, dtype, j), dtype)
        return "mul", do("select", do("gt", pivot, zero), zero, do("div", one, pivot))

    def factor(j: str, k: str) -> str:
        return do("mul", read("%to", (k, size), j), read(pivots, k))

    return _rows_in_turn(out, machine, dtype, (size, size), factor, finish, True)
