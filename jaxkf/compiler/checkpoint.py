"""Derivatives of long loops in memory that grows with the root of their length."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .body import Body, chosen, merged
from .derived_bodies import Skipping

Runner = Callable[[Body, Sequence[Any], int, bool], list[Any]]

# The size of all steps' carries beyond which a gradient recomputes them and does not store them.
STORED_BYTES = 64 * 2**20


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


def run_in_bounded_memory(
    run: Runner, body: Body, args: Sequence[Any], length: int, reverse: bool
) -> list[Any]:
    """`run(body, args, length, reverse)`; if the loop is long, its derivative goes by blocks."""
    carry = body.split(body.inputs)[1]
    if length * sum(value.size * value.dtype.itemsize for value in carry) <= STORED_BYTES:
        return run(body, args, length, reverse)

    @jax.custom_jvp
    def whole(*args: Any) -> list[Any]:
        return list(run(body, args, length, reverse))

    def derivative(args: Sequence[Any], tangents: Sequence[Any]) -> Any:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]

        def function(*free: Any) -> list[Any]:
            return _in_blocks(run, body, merged(free, moving, args), length, reverse)

        return jax.jvp(function, chosen(args, moving), chosen(tangents, moving))

    whole.defjvp(derivative, symbolic_zeros=True)
    return whole(*args)
