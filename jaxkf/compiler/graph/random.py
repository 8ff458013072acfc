"""JAX's keys and random bits, which are Threefry-2x32 (Salmon et al., 2011) of a counter.

A key is one 64-bit name, so that arrays of keys are sliced and chosen among like any others.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .blocks import constants, each
from .nodes import Graph, Nodes, NotScalar

KEY, WORD = np.dtype(np.uint64), np.dtype(np.uint32)
PRIMITIVES = {"threefry2x32"} | {
    f"random_{name}" for name in ("wrap", "unwrap", "seed", "clone", "fold_in", "split", "bits")
}
# Each number takes over a hundred instructions to compile, and XLA is as fast for many.
MOST_DRAWN = 48
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA


def is_threefry(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and dtype == jax.random.key_dtype("threefry2x32")


def rounds(words: Sequence[Any], do: Any, word: Any) -> tuple[Any, Any]:
    """Two random words from the two of a key and the two of a counter, by `do(op, a, b)`."""
    first, second, high, low = words
    keys = first, second, do("xor", do("xor", first, second), word(_PARITY))
    high, low = do("add", high, first), do("add", low, second)
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            high, up = do("add", high, low), do("shift_left", low, word(bits))
            low = do("xor", high, do("or", up, do("shift_right_logical", low, word(32 - bits))))
        high = do("add", high, keys[group % 3])
        low = do("add", low, do("add", keys[(group + 1) % 3], word(group)))
    return high, low


def _threefry(graph: Graph, *words: Nodes | int) -> list[Nodes]:
    """Round by round for all numbers together, so that none waits for its own last result."""

    def do(op: str, *args: Nodes) -> Nodes:
        return each(functools.partial(graph.apply, op), *args)

    return list(rounds(words, do, functools.partial(graph.constant, dtype=WORD)))


def _joined(graph: Graph, high: int, low: int) -> int:
    upper = graph.apply("shift_left", graph.convert(high, KEY), graph.constant(32, KEY))
    key = graph.apply("or", upper, graph.convert(low, KEY))
    graph.halves[key] = high, low
    return key


def _half(graph: Graph, which: int, key: int) -> int:
    if key in graph.halves and graph.value(key) is None:
        return graph.halves[key][which]
    shift = graph.constant(0 if which else 32, KEY)
    return graph.convert(graph.apply("shift_right_logical", key, shift), WORD)


def counters(graph: Graph, shape: tuple[int, ...]) -> Nodes:
    """Each entry's position in an array of this shape."""
    short, strides = graph.short(shape), np.cumprod((1, *shape[:0:-1]))[::-1][: len(shape)]
    found = constants(graph, np.tensordot(strides, np.indices(short), 1), WORD)
    if short == shape:
        return found
    stride = graph.constant(strides[shape.index(graph.long)], WORD)
    offset = graph.apply("mul", graph.convert(graph.position(), WORD), stride)
    return each(functools.partial(graph.apply, "add"), found, offset)


def drawn(graph: Graph, eqn: Any, args: list[Nodes]) -> Any:
    """The results of one of `PRIMITIVES`."""
    name, join = eqn.primitive.name, functools.partial(each, functools.partial(_joined, graph))
    if not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        raise NotScalar("it draws random numbers without `jax_threefry_partitionable`")
    if name == "threefry2x32":
        return _threefry(graph, *args)
    if name == "random_wrap":
        return join(args[0][..., 0], args[0][..., 1])
    if name == "random_seed":
        whole = WORD if graph.dtype(args[0]).itemsize < 8 else KEY
        return each(lambda seed: graph.convert(graph.convert(seed, whole), KEY), args[0])
    if name == "random_clone":
        return args[0]
    key = [each(functools.partial(_half, graph, which), args[0]) for which in (0, 1)]
    if name == "random_unwrap":
        return np.stack(key, -1)
    zero = graph.constant(0, WORD)
    if name == "random_fold_in":
        return join(*_threefry(graph, *key, zero, args[1]))
    shape = tuple(eqn.params["shape"])
    if eqn.params.get("num_streams", 1) != 1 or np.prod(shape, dtype=float) >= 2**32:
        raise NotScalar("it draws several streams of bits at once, or too many")
    key = [half.reshape(half.shape + (1,) * len(shape)) for half in key]
    high, low = _threefry(graph, *key, zero, counters(graph, shape))
    if name == "random_split" or eqn.params["bit_width"] == 64:
        bits = join(high, low)
    else:
        dtype = eqn.outvars[0].aval.dtype
        bits = each(lambda a, b: graph.convert(graph.apply("xor", a, b), dtype), high, low)
    return [bits] if eqn.primitive.multiple_results else bits
