"""Derivatives of long loops in memory that grows with the root of their length."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .body import Body, byte_size, chosen, merged
from .derived.bodies import Skipping
from .devices import memory_bytes

Runner = Callable[[Body, Sequence[Any], int, bool], list[Any]]

# A gradient recomputes the steps, and does not store them, beyond this many bytes for one
# sequence, or beyond this share of the device's memory for all.
STORED_BYTES, _MEMORY_SHARE = 64 * 2**20, 1 / 8
# A short loop may store this many times more: blocks save it less, and take as long to compile.
_SHORT, _MORE_IF_SHORT = 1024, 4

_sequences = contextvars.ContextVar("sequences", default=1)


@contextlib.contextmanager
def mapped_over(count: Any) -> Iterator[None]:
    """Tells the loops that are traced within it of a `vmap`, which they cannot see."""
    token = _sequences.set(_sequences.get() * (count if isinstance(count, int) else 1))
    try:
        yield
    finally:
        _sequences.reset(token)


def _in_blocks(run: Runner, body: Body, args: Sequence[Any], length: int, reverse: bool) -> Any:
    """The loop as a loop over blocks, of which a gradient stores only the starts."""
    size = math.isqrt(length - 1) + 1
    blocks = math.ceil(length / size)
    consts, carry, xs = body.split(args)
    inner = Skipping(body)

    @jax.checkpoint
    def block(carry: list[Any], number: Any) -> tuple[list[Any], list[Any]]:
        # The last block is filled up with copies of the last row, which leave the carry alone.
        steps = number * size + jnp.arange(size)
        rows = [x[jnp.minimum(steps, length - 1)] for x in xs]
        results = run(inner, [*consts, *carry, *rows, steps < length], size, reverse)
        return list(results[: len(carry)]), list(results[len(carry) :])

    last, ys = lax.scan(block, carry, jnp.arange(blocks), reverse=reverse)
    return [*last, *(y.reshape(blocks * size, *y.shape[2:])[:length] for y in ys)]


def _batch_first(results: Sequence[Any]) -> list[Any]:
    """Under `vmap`, JAX takes for granted that a `custom_jvp` and its rule batch the same axis.

    `lax.scan` batches the second, and a reshape brings it to the front.
    """
    return [lax.reshape(lax.reshape(y, (1, *y.shape)), y.shape) for y in results]


def run_in_bounded_memory(
    run: Runner, body: Body, args: Sequence[Any], length: int, reverse: bool, stored: int
) -> list[Any]:
    """`run(body, args, length, reverse)`, whose gradient stores `stored` bytes for each step.

    If that comes to too much, its derivative goes by blocks.
    """
    carried, total = byte_size(body.split(body.inputs)[1]), length * stored * _sequences.get()
    most = STORED_BYTES * (_MORE_IF_SHORT if length <= _SHORT else 1)
    if length * carried <= most and (total <= most or total <= _MEMORY_SHARE * memory_bytes()):
        return run(body, args, length, reverse)

    @jax.custom_jvp
    def whole(*args: Any) -> list[Any]:
        return _batch_first(run(body, args, length, reverse))

    def derivative(args: Sequence[Any], tangents: Sequence[Any]) -> Any:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]

        def function(*free: Any) -> list[Any]:
            return _batch_first(_in_blocks(run, body, merged(free, moving, args), length, reverse))

        return jax.jvp(function, chosen(args, moving), chosen(tangents, moving))

    whole.defjvp(derivative, symbolic_zeros=True)
    return whole(*args)
