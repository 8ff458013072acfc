"""Factorisations and triangular solves on matrices of graph nodes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from . import indexing
from .arrays import arg_best
from .graph import BOOL, INT, Graph
from .indexing import Nodes, constants, each


def _apply(graph: Graph, op: str, *operands: Nodes | int) -> Nodes:
    return each(functools.partial(graph.apply, op), *operands)


def _less_outer(graph: Graph, matrix: Nodes, column: Nodes, row: Nodes) -> Nodes:
    return _apply(graph, "sub", matrix, _apply(graph, "mul", column[:, None], row[None, :]))


def _cholesky(graph: Graph, matrix: Nodes, **params: Any) -> list[Nodes]:
    dtype = graph.nodes[matrix[0, 0]].dtype
    zero, rest, definite = graph.constant(0, dtype), matrix.copy(), graph.constant(True, BOOL)
    for j in range(len(rest)):
        definite = graph.apply("and", definite, graph.apply("gt", int(rest[j, j]), zero))
        rest[j, j] = graph.apply("sqrt", int(rest[j, j]))
        below = rest[j + 1 :, j] = _apply(graph, "div", rest[j + 1 :, j], rest[j, j])
        rest[j + 1 :, j + 1 :] = _less_outer(graph, rest[j + 1 :, j + 1 :], below, below)
    marked = each(graph.select, definite, graph.constant(np.nan, dtype), rest)
    return [np.where(np.tri(len(rest), dtype=bool), marked, zero)]


def _triangular_solve(graph: Graph, matrix: Nodes, target: Nodes, **params: Any) -> list[Nodes]:
    # Every variant is a lower triangular solve from the left, transposed or reversed.
    lower, left = params["lower"], params["left_side"]
    if params["transpose_a"] == left:
        matrix, lower = matrix.T, not lower
    order = slice(None, None, 1 if lower else -1)
    matrix, rows = matrix[order, order], (target if left else target.T)[order].copy()
    for j in range(len(rows)):
        if not params["unit_diagonal"]:
            rows[j] = _apply(graph, "div", rows[j], matrix[j, j])
        rows[j + 1 :] = _less_outer(graph, rows[j + 1 :], matrix[j + 1 :, j], rows[j])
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
        order = indexing.write(graph, order, order[j : j + 1], [pivot], lambda old, new: new)
        order[j] = moved[0]
    return [order]


def _lu(graph: Graph, matrix: Nodes, **params: Any) -> list[Nodes]:
    zero, one = (graph.constant(value, graph.nodes[matrix[0, 0]].dtype) for value in (0, 1))
    rest, order, pivots = matrix, constants(graph, np.arange(len(matrix)), INT), []
    for j in range(min(matrix.shape)):
        largest = arg_best(graph, "gt", INT, *_apply(graph, "abs", rest[j:, j]).tolist())
        pivots.append(graph.apply("add", largest, graph.constant(j, INT)))
        rest, order = _swap(graph, rest, j, pivots[-1]), _swap(graph, order, j, pivots[-1])
        pivot = int(rest[j, j])
        divisor = graph.select(graph.apply("eq", pivot, zero), pivot, one)
        below = rest[j + 1 :, j] = _apply(graph, "div", rest[j + 1 :, j], divisor)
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
    results = [np.zeros(var.aval.shape, np.int64) for var in eqn.outvars]
    if all(arg.size for arg in args):
        graph.check_size(args[-1].size * args[0].shape[-1] // 4)
        for where in np.ndindex(args[0].shape[:-rank]):
            found = solver(graph, *(arg[where] for arg in args), **eqn.params)
            for result, nodes in zip(results, found, strict=True):
                result[where] = nodes
    return results if eqn.primitive.multiple_results else results[0]
