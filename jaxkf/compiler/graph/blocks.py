"""Elementwise operations, products and sums of arrays, each done by scalars or as one block.

Scalars fold every structural zero and need no memory, but each costs compile time. A block is a
short SIMD loop. Besides the elementwise operations it can be an "input", a constant "table", a
"copy" that lays scattered entries side by side, a "dot", a factorisation ("cholesky" or
"eliminate"), a triangular "solve", or an inner "loop" with its "result"s. A scalar "lookup" reads
a block at a computed position.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .folding import FOLDS, PREDICATES, converted
from .nodes import BOOL, ENTRY, Block, Graph, Nodes
from .views import is_uniform, is_view, strides

# Sizes from which a block is the better form, measured on a CPU with 512-bit vectors.
BLOCK_INPUT = 49
_FEWEST, _SCATTERED, _ALWAYS = 8, 16, 200
_PRODUCT_OF_BLOCKS, _ANY_PRODUCT = 48, 250
_DISTINCT_CONSTANTS = 40
_COUNTED, _COUNT = 128, np.dtype(np.float32)  # from how many flags they are counted, and in what
_VECTORISED = {"exp", "log", "sin", "cos", "tanh", "logistic", "log1p", "erf_inv"}


def each(function: Callable[..., int], *arrays: Nodes | int) -> Nodes:
    """Apply a function of names elementwise, with broadcasting."""
    spread = _broadcast(arrays)
    columns = [array.ravel().tolist() for array in spread]
    return np.array(list(map(function, *columns)), dtype=np.int64).reshape(spread[0].shape)


def _broadcast(arrays: Sequence[Nodes | int]) -> list[Nodes]:
    found = [np.asarray(array) for array in arrays]
    if all(array.shape == found[0].shape for array in found):
        return found
    shape = (
        np.broadcast(*found).shape
        if len(found) < 32
        else np.broadcast_shapes(*map(np.shape, found))
    )
    return [array if array.shape == shape else broadcast(array, shape) for array in found]


def broadcast(names: Nodes, shape: tuple[int, ...]) -> Nodes:
    """`np.broadcast_to`, or for a tiny array, whose strides nothing reads, a quicker copy."""
    return np.full(shape, names) if math.prod(shape) < _FEWEST else np.broadcast_to(names, shape)


def inputs(graph: Graph, shape: tuple[int, ...], dtype: np.dtype) -> Nodes:
    size = math.prod(shape)
    if graph.dense and size >= BLOCK_INPUT:
        return graph.block("input", dtype, Block(size)).reshape(shape)
    graph.check_size(size)
    return np.array([graph.input(dtype) for _ in range(size)], np.int64).reshape(shape)


def zeros(graph: Graph, shape: Any, dtype: np.dtype) -> Nodes:
    return np.full(shape, graph.constant(0, dtype))


def constants(graph: Graph, value: Any, dtype: np.dtype) -> Nodes:
    if np.ndim(value) == 0:
        return np.array(graph.constant(np.asarray(value)[()], dtype))
    if not graph.dense:
        graph.check_size(np.size(value))
    with np.errstate(all="ignore"):
        flat = np.asarray(value).astype(dtype).ravel()
    if flat.size < _SCATTERED:
        return np.array([graph.constant(v, dtype) for v in flat], np.int64).reshape(np.shape(value))
    patterns = flat.view(f"u{dtype.itemsize}")
    bits = np.array([0, 1], np.uint8) if dtype == BOOL else _distinct(patterns)
    if graph.dense and len(bits) > _DISTINCT_CONSTANTS:
        names = graph.block("table", dtype, Block(flat.size, (), flat), flat.tobytes())
        if np.mean(flat == 0) > 0.5:
            names = np.where(flat == 0, graph.constant(0, dtype), names)
    else:
        names = np.array([graph.constant(v, dtype) for v in bits.view(dtype)], np.int64)
        names = names[patterns if dtype == BOOL else np.searchsorted(bits, patterns)]
    return names.reshape(np.shape(value))


def _distinct(values: np.ndarray) -> np.ndarray:
    """`np.unique`, which is many times slower for the long runs that masks and fills have."""
    ordered = np.sort(values[np.append(True, values[1:] != values[:-1])])
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def copied(graph: Graph, names: Nodes) -> Nodes:
    """The same values, side by side in a new block."""
    flat, dtype = names.flatten(), graph.dtype(names)
    fixed = graph.is_constant(flat)
    for scalars in (fixed, ~fixed & (flat < ENTRY)):
        # Each scalar is an instruction, so one that is repeated is stored once and then copied.
        if (count := np.count_nonzero(scalars)) > 2 * _FEWEST:
            distinct = _distinct(flat[scalars])
            if count >= 2 * len(distinct) or (scalars is fixed and count < len(flat)):
                stored = graph.block("copy", dtype, Block(len(distinct), (distinct,)))
                flat[scalars] = stored[np.searchsorted(distinct, flat[scalars])]
    return graph.block("copy", dtype, Block(len(flat), (flat,))).reshape(names.shape)


def contiguous(graph: Graph, names: Nodes) -> Nodes:
    """The same values, side by side in memory. A graph that is only differentiated needs none."""
    return names if graph.active or strides(names.ravel()) == (1,) else copied(graph, names)


def _in_blocks(names: Nodes) -> bool:
    return 2 * int(np.count_nonzero(names >= ENTRY)) > names.size


def _by_scalars(graph: Graph, op: str, dtype: np.dtype, arrays: Sequence[Nodes]) -> Nodes:
    function: Any = functools.partial(graph.apply, op)
    if op == "convert":
        function = functools.partial(graph.convert, dtype=dtype)
    elif op in ("select", "alias"):
        function = getattr(graph, op)
    found = each(function, *arrays)
    if graph.entries:
        flat = [graph.entries.get(name, name) for name in found.ravel().tolist()]
        found = np.array(flat, np.int64).reshape(found.shape)
    return found


def _is_zero(graph: Graph, names: Nodes, dtype: np.dtype) -> np.ndarray:
    """Of either sign: the Jacobian of a term that is subtracted has -0 for its empty entries."""
    return (names == graph.constant(0, dtype)) | (names == graph.constant(-0.0, dtype))


def _settled(graph: Graph, op: str, dtype: np.dtype, arrays: Sequence[Nodes]) -> Nodes:
    """The entries of a result that zeros, ones and constant masks decide; -1 for the others."""
    zero, minus_zero, one = (graph.constant(value, dtype) for value in (0, -0.0, 1))
    first, last = arrays[0], arrays[-1]
    rules: list[tuple[Any, Any]] = []  # Where several hold, the last counts.
    if op not in ("select", "alias") and all(map(is_view, arrays)):
        pass  # A block has no constant among its names.
    elif op == "select" and len(arrays) == 3:
        kind = graph.dtype(first)
        rules = [(first == graph.constant(k, kind), arrays[k + 1]) for k in (0, 1)]
        rules.append((arrays[1] == last, last))
    elif op == "mul" or (op == "and" and dtype == BOOL):
        rules = [(_is_zero(graph, array, dtype), zero) for array in arrays]
        rules += [(first == one, last), (last == one, first)]
    elif op == "add" or (op == "or" and dtype == BOOL):
        for nothing in (zero, minus_zero):
            rules += [(first == nothing, last), (last == nothing, first)]
    elif op == "sub":
        empty = _is_zero(graph, last, dtype)
        rules = [(empty, first), (empty & (first == last), zero)]
    elif op == "neg":
        rules = [(first == zero, minus_zero), (first == minus_zero, zero)]
    elif op == "div" and dtype.kind == "f":
        empty = _is_zero(graph, first, dtype) & ~graph.is_constant(last)
        rules = [(empty | (last == one), first)]
    elif op == "alias":
        rules = [(first == last, first)]
    found = np.full(first.shape, -1)
    for holds, result in rules:
        if holds.any():
            np.copyto(found, result, where=holds)
    return found


def _folded(graph: Graph, op: str, dtype: np.dtype, arrays: Sequence[Nodes]) -> Nodes | None:
    fold = functools.partial(converted, dtype=dtype) if op == "convert" else FOLDS.get(op)
    values = []
    for array in arrays:
        if fold is None or (known := graph.values(array)) is None:
            return None
        values.append(known)
    assert fold is not None
    with np.errstate(all="ignore"):
        return constants(graph, fold(*values), dtype)


def _is_worth_a_block(op: str, arrays: Sequence[Nodes]) -> bool:
    size = arrays[0].size
    if size >= _ALWAYS or size < _FEWEST or op in _VECTORISED:
        return size >= _FEWEST
    if size >= _SCATTERED:
        return any(map(_in_blocks, arrays))
    spread = [array for array in arrays if not is_uniform(array)]
    return bool(spread) and all(strides(array) == (1,) for array in spread)


def _as_block(graph: Graph, op: str, dtype: np.dtype, arrays: Sequence[Nodes]) -> Nodes:
    # The entries are taken in the order in which an operand has them in memory.
    order: Any = slice(None)
    if not any(strides(array) == (1,) for array in arrays):
        for array in arrays:
            if np.ptp(array) == len(array) - 1 and strides(np.sort(array)) == (1,):
                order = np.argsort(array)
    operands = tuple(
        np.array([graph.scalar(int(array[0]))])
        if is_uniform(array)
        else contiguous(graph, array[order])
        for array in arrays
    )
    names = graph.block(op, dtype, Block(len(arrays[0]), operands), len(arrays[0]))
    if isinstance(order, slice):
        return names
    found = np.empty_like(names)
    found[order] = names
    return found


def _unaliased(graph: Graph, names: Nodes) -> Nodes:
    """The same values without their aliases, so that two rules that read them can share work."""
    found = np.array(names)
    for name in graph.sources(names):
        if graph.nodes[name].op != "alias":
            continue
        if (block := graph.blocks.get(name)) is None:
            found[names == name] = graph.nodes[name].args[0]
        else:
            here = names // ENTRY == name + 1
            found[here] = np.broadcast_to(block.operands[0], block.size)[names[here] % ENTRY]
    return names if np.array_equal(found, names) else found


def elementwise(graph: Graph, op: str, *operands: Nodes | int, to: Any = None) -> Nodes:
    """An operation of `FOLDS`, "select", "alias", or "convert" `to` a dtype, with broadcasting."""
    arrays = _broadcast(operands)
    shape = arrays[0].shape
    if arrays[0].size == 0:
        return arrays[0]
    dtype = to or (BOOL if op in PREDICATES else graph.dtype(arrays[-1]))
    if op == "convert" and graph.dtype(arrays[0]) == dtype:
        return arrays[0]
    if op == "alias" and not graph.is_active(arrays[1]):
        arrays[0] = _unaliased(graph, arrays[0]) if graph.active else arrays[0]
        if not graph.is_active(arrays[0]):
            return arrays[0]
    if arrays[0].size < _FEWEST or (
        arrays[0].size < _SCATTERED and not graph.blocks and op not in _VECTORISED
    ):
        return _by_scalars(graph, op, dtype, arrays)
    # Along an axis where every operand repeats itself, so does the result.
    once = tuple(
        slice(None if any(array.strides[k] for array in arrays) else 1) for k in range(len(shape))
    )
    if arrays[0][once].shape != shape:
        return np.broadcast_to(elementwise(graph, op, *(a[once] for a in arrays), to=to), shape)
    if (found := _folded(graph, op, dtype, arrays)) is not None:
        return found
    if all(map(is_uniform, arrays)):
        return np.full(shape, _by_scalars(graph, op, dtype, [a.flat[:1] for a in arrays])[0])
    if op == "select" and is_uniform(arrays[0]):
        arrays[0] = np.broadcast_to(graph.selector(int(arrays[0].flat[0])), shape)
    if graph.dense and op == "mul" and dtype.kind == "f" and len(shape) == 2:
        for column, row in (arrays, arrays[::-1]):
            if not column.strides[1] and not row.strides[0] and column.size >= _ALWAYS:
                return _block_product(graph, column[:, :1], row[:1])

    flat = [array.reshape(-1) for array in arrays]
    found = _settled(graph, op, dtype, flat)
    unsettled = np.flatnonzero(found < 0)
    rest = flat if len(unsettled) == len(found) else [array[unsettled] for array in flat]
    if graph.dense and len(arrays) <= 3 and _is_worth_a_block(op, rest):
        if op == "alias" and not graph.is_active(flat[1]):
            op, flat, rest = "stop", flat[:1], rest[:1]
        # A few known entries are not worth breaking a block up for.
        if 4 * len(unsettled) > len(found):
            return _as_block(graph, op, dtype, flat).reshape(shape)
        found[unsettled] = _as_block(graph, op, dtype, rest)
    elif len(unsettled):
        found[unsettled] = _by_scalars(graph, op, dtype, rest)
    return found.reshape(shape)


def _block_product(graph: Graph, left: Nodes, right: Nodes) -> Nodes:
    """The routine reads `left` with any strides, and needs the rows of `right` in one piece."""

    def cost(left: Nodes, right: Nodes) -> float:
        ahead, across = strides(left), strides(right)
        in_rows = across is not None and across[1] == 1
        copies = left.size * (ahead is None) + right.size * (not in_rows)
        lanes = left.size * -(-right.shape[1] // _FEWEST)
        if right.shape[1] == 1 and ahead and ahead[1] == 1 and strides(right.T) == (1, 1):
            lanes = left.size // 4  # by inner products
        return copies + lanes

    if not graph.active:
        if cost(right.T, left.T) < cost(left, right):
            return _block_product(graph, right.T, left.T).T
        left = left if strides(left) else copied(graph, left)
        right = right if (strides(right) or (0, 0))[1] == 1 else copied(graph, right)
    shape = len(left), right.shape[1]
    block = Block(math.prod(shape), (left, right))
    return graph.block("dot", graph.dtype(left), block).reshape(shape)


def _scalar_product(graph: Graph, left: Nodes, right: Nodes, zero: int) -> Nodes:
    times, plus = ("and", "or") if graph.dtype(zero) == BOOL else ("mul", "add")
    apply, columns, found = graph.apply, right.T.tolist(), []
    for row in left.tolist():
        terms = [(k, name) for k, name in enumerate(row) if name != zero]
        for column in columns:
            total = None
            for k, name in terms:
                if column[k] != zero:
                    term = apply(times, name, column[k])
                    total = term if total is None else apply(plus, total, term)
            found.append(zero if total is None else total)
    return np.array([graph.entries.get(n, n) for n in found], np.int64).reshape(len(left), -1)


def _picks(graph: Graph, left: Nodes, right: Nodes, filled: np.ndarray) -> Nodes:
    """The product where no row of `left` has more than one entry."""
    rows, where = np.arange(len(left)), filled.argmax(1)
    return elementwise(graph, "mul", left[rows, where][:, None], right[where])


def product(graph: Graph, left: Nodes, right: Nodes, dtype: np.dtype) -> Nodes:
    """The product of two matrices."""
    zero = graph.constant(0, dtype)
    a, b = ~_is_zero(graph, left, dtype), ~_is_zero(graph, right, dtype)
    most, is_real = left.size * right.shape[1], dtype.kind == "f"
    if graph.dense and is_real and most >= _ANY_PRODUCT and a.all() and b.all():
        return _block_product(graph, left, right)
    found, terms = np.full((len(left), right.shape[1]), zero), int(a.sum(0) @ b.sum(1))
    if terms == 0:
        return found
    inner = a.any(0) & b.any(1)
    if not (graph.dense and is_real and terms >= _PRODUCT_OF_BLOCKS):
        graph.check_size(terms)
        found = _scalar_product(graph, left, right, zero)
    elif a.sum(1).max() == 1 and left.shape[1] > 1:
        found = _picks(graph, left, right, a)
    elif b.sum(0).max() == 1 and left.shape[1] > 1:
        found = _picks(graph, right.T, left.T, b.T).T
    elif terms < _ANY_PRODUCT and not (_in_blocks(left) or _in_blocks(right)):
        found = _scalar_product(graph, left, right, zero)
    else:
        rows, columns = a[:, inner].any(1), b[inner].any(0)
        part = _block_product(graph, left[rows][:, inner], right[inner][:, columns])
        found = found.astype(np.int64)
        found[np.ix_(rows, columns)] = part
        return found
    if is_real and not (a.all() and b.all()):
        graph.sums.update(found[found < ENTRY].tolist())
    return found


def _by_counting(graph: Graph, op: str, rows: Nodes) -> Nodes:
    """Whether any or all flags are set: two routines, where halving takes one for each level."""
    counts = reduce(graph, "add", elementwise(graph, "convert", rows, to=_COUNT))
    return elementwise(graph, "ge", counts, graph.constant(1 if op == "or" else len(rows), _COUNT))


def reduce(graph: Graph, op: str, rows: Nodes) -> Nodes:
    """`op` over the first axis of a matrix that is not empty."""
    dtype = graph.dtype(rows)
    if op in ("or", "and") and not graph.dense and not graph.long:
        rows = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
    if graph.dense and (rows.size >= _ALWAYS or (rows.size >= _SCATTERED and _in_blocks(rows))):
        if op == "add" and dtype.kind == "f" and len(rows) > 3:
            ones = np.full((1, len(rows)), graph.constant(1, dtype))
            return product(graph, ones, rows, dtype)[0]
        if op in ("or", "and") and dtype == BOOL and len(rows) >= _COUNTED and _in_blocks(rows):
            return _by_counting(graph, op, rows)
        while len(rows) > 1 and rows.size >= _SCATTERED:
            half = len(rows) // 2
            paired = elementwise(graph, op, rows[:half], rows[half : 2 * half])
            rows = np.concatenate([paired, rows[2 * half :]])
    return np.asarray(functools.reduce(functools.partial(elementwise, graph, op), rows))


def lookup(graph: Graph, table: Nodes, places: Nodes) -> Nodes:
    """The entries of a flat array at computed positions, which are within it."""
    if is_uniform(table):
        return np.full(places.shape, table[0])
    dtype, size = graph.dtype(table), len(table)
    whole = strides(table) == (1,) and graph.blocks[graph.sources(table[:1])[0]].size == size
    (source,) = graph.sources((table if whole else copied(graph, table))[:1])

    def one(place: int) -> int:
        if (known := graph.value(place)) is not None:
            return int(table[known])
        return graph.operation("lookup", (graph.scalar(place), source), dtype)

    return each(one, places)
