"""A backward loop over results of a `DirectStep`, likewise called with no XLA in between."""

import ctypes
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...body import Body
from ...ir.step import BYTE
from ...ir.writer import Function
from ..call import loader, single_kernel
from .step import DirectStep


def _starts(values: Sequence[Any]) -> list[int]:
    """Where each array begins if they are laid end to end in whole words, and where they end."""
    return [0, *itertools.accumulate(-(-v.size * v.dtype.itemsize // 8) * 8 for v in values)]


@functools.lru_cache(maxsize=1024)
def _buffer(size: int) -> Any:
    return ctypes.c_char * size


class DirectScan:
    """`body` over what calls of `step` returned, last first, from a carry of zeros.

    The body has the step's consts, and its `x` is the step's carry.
    """

    def __init__(self, body: Body, step: DirectStep) -> None:
        _, carry, xs = body.split(body.inputs)
        ys, places = body.outputs[body.n_carry :], _starts(carry)
        *starts, self._row_bytes = _starts(ys)
        self._ys = [(y.shape, y.dtype, start) for y, start in zip(ys, starts, strict=True)]
        self._sizes = step.consts.itemsize, step.outputs.itemsize
        kernel = single_kernel(body)
        self._work = _buffer(2 * places[-1] + kernel.scratch)

        out = Function("scan", consts="ptr", table="ptr", ys="ptr", work="ptr", count="i64")
        arrays = out.let(f"alloca ptr, i64 {len(body.inputs) + len(body.outputs)}")
        scratch = out.at("%work", BYTE, 2 * places[-1])
        with out.loop(
            "%count", 1, ("ptr", "%work"), ("ptr", out.at("%work", BYTE, places[-1]))
        ) as loop:
            row = out.integer("sub", out.integer("sub", "%count", 1), loop.index)
            pointers = [
                *(out.at("%consts", BYTE, f[1]) for f in (step.consts.fields or {}).values()),
                *(out.at(loop.values[0], BYTE, place) for place in places[:-1]),
                *(
                    out.at("%table", BYTE, (row, self._sizes[1]), at)
                    for at in step.offsets[: len(xs)]
                ),
                *(out.at(loop.values[1], BYTE, place) for place in places[:-1]),
                *(
                    out.at("%ys", BYTE, ("%count", start), (row, y.size * y.dtype.itemsize))
                    for y, start in zip(ys, starts, strict=True)
                ),
            ]
            for k, pointer in enumerate(pointers):
                out.do(f"store ptr {pointer}, ptr {out.at(arrays, BYTE, 8 * k)}")
            out.call(kernel.function, f"ptr {arrays}", f"ptr {scratch}", "i64 1", "i64 0", "i64 1")
            loop.values.reverse()
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_char_p] * 4, ctypes.c_int64)
        self._function = signature(loader().address(out.finish()))

    def layout(self, count: int) -> list[tuple[tuple[int, ...], np.dtype, int]]:
        """The shape, dtype and offset of each stacked `y` in the bytes that a call returns."""
        return [((count, *shape), dtype, count * start) for shape, dtype, start in self._ys]

    def __call__(self, consts: bytes, results: Sequence[bytes]) -> bytes:
        table, count = b"".join(results), len(results)
        if not count or len(consts) != self._sizes[0] or len(table) != count * self._sizes[1]:
            raise ValueError("a compiled scan was given arrays of the wrong size")
        ys = _buffer(count * self._row_bytes)()
        self._function(consts, table, ys, self._work(), count)
        return ys.raw
