"""Factorisations and triangular solves on matrices of names."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import blocks, indexing
from .arrays import arg_best
from .blocks import constants, each, elementwise
from .nodes import BOOL, INT, Block, Graph, Nodes
from .views import strides

# Systems of up to this many equations are written out in scalars.
_WRITTEN_OUT = 6


def _less_outer(graph: Graph, matrix: Nodes, column: Nodes, row: Nodes) -> Nodes:
    return elementwise(
        graph, "sub", matrix, elementwise(graph, "mul", column[:, None], row[None, :])
    )


def upper_root(graph: Graph, matrix: Nodes) -> Nodes:
    """Cholesky's factor in the upper triangle, from the same of `matrix`; the rest is not set."""
    block = Block(matrix.size, (blocks.contiguous(graph, matrix),))
    return graph.block("cholesky", graph.dtype(matrix), block).reshape(matrix.shape)


def _cholesky(graph: Graph, matrix: Nodes, **params: Any) -> list[Nodes]:
    dtype, below = graph.dtype(matrix), np.tri(len(matrix), dtype=bool)
    zero, rest, definite = graph.constant(0, dtype), matrix.copy(), graph.constant(True, BOOL)
    if graph.dense and len(rest) > _WRITTEN_OUT:
        rest = upper_root(graph, np.where(below, matrix, matrix.T)).T
        definite = graph.apply(
            "gt", int(rest[-1, -1]), zero
        )  # A failure spreads to the last pivot.
    else:
        for j in range(len(rest)):
            definite = graph.apply("and", definite, graph.apply("gt", int(rest[j, j]), zero))
            rest[j, j] = graph.apply("sqrt", int(rest[j, j]))
            column = rest[j + 1 :, j] = elementwise(graph, "div", rest[j + 1 :, j], rest[j, j])
            rest[j + 1 :, j + 1 :] = _less_outer(graph, rest[j + 1 :, j + 1 :], column, column)
    marked = elementwise(graph, "select", definite, graph.constant(np.nan, dtype), rest)
    return [np.where(below, marked, zero)]


def forward_substitution(graph: Graph, matrix: Nodes, target: Nodes) -> Nodes:
    """The solution of a system, of whose matrix only the lower triangle is read."""
    dtype = graph.dtype(matrix)
    if (target == graph.constant(0, dtype)).all():
        return target
    if graph.dense and len(matrix) > _WRITTEN_OUT:
        matrix = matrix if strides(matrix) else blocks.contiguous(graph, matrix)
        block = Block(target.size, (matrix, blocks.contiguous(graph, target)))
        return graph.block("solve", dtype, block).reshape(target.shape)
    rows, apply = target.tolist(), graph.apply
    zero, one = graph.constant(0, dtype), graph.constant(1, dtype)
    for j, factors in enumerate(matrix.tolist()):
        for k in range(j):
            if factors[k] != zero:
                rows[j] = [
                    a if b == zero else _less(graph, a, apply("mul", factors[k], b), zero)
                    for a, b in zip(rows[j], rows[k], strict=True)
                ]
        if factors[j] != one:
            rows[j] = [apply("div", entry, factors[j]) for entry in rows[j]]
    return np.array(rows)


def _less(graph: Graph, first: int, second: int, zero: int) -> int:
    return graph.apply("neg", second) if first == zero else graph.apply("sub", first, second)


def _triangular_solve(graph: Graph, matrix: Nodes, target: Nodes, **params: Any) -> list[Nodes]:
    # Every variant is a lower triangular solve from the left, transposed or reversed.
    lower, left = params["lower"], params["left_side"]
    if params["transpose_a"] == left:
        matrix, lower = matrix.T, not lower
    if params["unit_diagonal"]:
        matrix = np.where(np.eye(len(matrix)), graph.constant(1, graph.dtype(matrix)), matrix)
    order = slice(None, None, 1 if lower else -1)
    rows = forward_substitution(graph, matrix[order, order], (target if left else target.T)[order])
    return [rows[order] if left else rows[order].T]


def _swap(graph: Graph, rows: Nodes, first: int, other: int) -> Nodes:
    """Exchange row `first` with the row, at or below it, whose number the node `other` holds."""
    swapped = rows.copy()
    for at in range(first + 1, len(rows)):
        chosen = graph.apply("eq", other, graph.constant(at, INT))
        swapped[first] = each(graph.select, chosen, swapped[first], rows[at])
        swapped[at] = each(graph.select, chosen, rows[at], rows[first])
    return swapped


def _permutation(graph: Graph, pivots: Nodes, **params: Any) -> list[Nodes]:
    order = constants(graph, np.arange(params["permutation_size"]), INT)
    for j, pivot in enumerate(pivots.tolist()):
        moved = indexing.read(graph, order, [pivot], (1,))
        order = indexing.write(graph, order, order[j : j + 1], [pivot])
        order[j] = moved[0]
    return [order]


def _lu(graph: Graph, matrix: Nodes, **params: Any) -> list[Nodes]:
    zero, one = (graph.constant(value, graph.dtype(matrix)) for value in (0, 1))
    rest, order, pivots = matrix, constants(graph, np.arange(len(matrix)), INT), []
    for j in range(min(matrix.shape)):
        largest = arg_best(graph, "gt", INT, *elementwise(graph, "abs", rest[j:, j]).tolist())
        pivots.append(graph.apply("add", largest, graph.constant(j, INT)))
        rest, order = _swap(graph, rest, j, pivots[-1]), _swap(graph, order, j, pivots[-1])
        pivot = int(rest[j, j])
        divisor = graph.select(graph.apply("eq", pivot, zero), pivot, one)
        below = rest[j + 1 :, j] = elementwise(graph, "div", rest[j + 1 :, j], divisor)
        rest[j + 1 :, j + 1 :] = _less_outer(graph, rest[j + 1 :, j + 1 :], below, rest[j, j + 1 :])
    return [rest, np.array(pivots), order]


# Each primitive's form for a single problem, and the number of axes that such a problem has.
SOLVERS: dict[str, tuple[Callable[..., list[Nodes]], int]] = {
    "cholesky": (_cholesky, 2),
    "triangular_solve": (_triangular_solve, 2),
    "lu": (_lu, 2),
    "lu_pivots_to_permutation": (_permutation, 1),
}


def solve(graph: Graph, eqn: Any, args: list[Nodes]) -> Any:
    """One of `SOLVERS`, for each problem along the leading axes."""
    solver, rank = SOLVERS[eqn.primitive.name]
    results = [np.zeros(graph.short(var.aval.shape), np.int64) for var in eqn.outvars]
    if all(arg.size for arg in args):
        if not graph.dense or solver is _lu:
            graph.check_size(args[-1].size * args[0].shape[-1] // 4)
        for where in np.ndindex(args[0].shape[:-rank]):
            found = solver(graph, *(arg[where] for arg in args), **eqn.params)
            for result, nodes in zip(results, found, strict=True):
                result[where] = nodes
    return results if eqn.primitive.multiple_results else results[0]


def _eliminate(
    graph: Graph, matrix: Nodes, scale: Nodes, above: float, below: float
) -> list[Nodes]:
    """`linalg.factors._eliminate`, which reads the lower triangle."""
    size, dtype, apply = len(matrix), graph.dtype(matrix), graph.apply
    zero, one, high, low = (graph.constant(value, dtype) for value in (0, 1, above, -below))
    if graph.dense and size > _WRITTEN_OUT:
        operands = tuple(blocks.contiguous(graph, names) for names in (matrix.T, scale))
        block = Block(size * (size + 2), operands, (above, below))
        rows = graph.block("eliminate", dtype, block, block.detail).reshape(-1, size)
        unit, pivots = rows[:size].T, rows[size]
    else:
        graph.check_size(size**3 // 3)
        rest, sizes, unit, pivots = matrix.tolist(), scale.tolist(), matrix.copy(), scale.copy()
        for j in range(size):
            pivot = rest[j][j]
            is_noise = apply(
                "and",
                apply("le", pivot, apply("mul", high, sizes[j])),
                apply("ge", pivot, apply("mul", low, sizes[j])),
            )
            pivots[j] = pivot = graph.select(is_noise, pivot, zero)
            is_positive = apply("gt", pivot, zero)
            inverse = apply("div", one, graph.select(is_positive, one, pivot))
            inverse = graph.select(is_positive, zero, inverse)
            for i in range(j + 1, size):
                unit[i, j] = factor = apply("mul", rest[i][j], inverse)
                passed = apply("mul", apply("mul", factor, factor), sizes[j])
                sizes[i] = apply("add", sizes[i], passed)
                for k in range(j + 1, i + 1):
                    rest[i][k] = apply("sub", rest[i][k], apply("mul", factor, rest[k][j]))
    return [np.where(np.tri(size, k=-1), unit, np.where(np.eye(size), one, zero)), pivots]


def _invert_unit(graph: Graph, unit: Nodes) -> list[Nodes]:
    identity = constants(graph, np.eye(len(unit)), graph.dtype(unit))
    settings = {"lower": True, "left_side": True, "transpose_a": False, "unit_diagonal": True}
    return _triangular_solve(graph, unit, identity, **settings)


INTRINSICS: dict[str, Callable[..., list[Nodes]]] = {
    "eliminate": _eliminate,
    "invert_unit": _invert_unit,
}
