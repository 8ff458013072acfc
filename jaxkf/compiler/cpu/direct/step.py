"""One step of a loop, called from Python with no XLA in between: a microsecond, not twenty."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...body import Body
from ...ir.step import BYTE
from ...ir.writer import Function
from ..call import loader, single_kernel


def _record(values: Sequence[Any]) -> np.dtype:
    return np.dtype([(str(k), v.dtype, v.shape) for k, v in enumerate(values)], align=True)


def _offsets(record: np.dtype) -> list[int]:
    return [field[1] for field in (record.fields or {}).values()]


class DirectStep:
    """`body`, with its consts, its carry and its outputs each packed into one string of bytes.

    The outputs begin with the carry, so they serve as the next call's.
    """

    def __init__(self, body: Body) -> None:
        consts, _, xs = body.split(body.inputs)
        self.consts, self.outputs = _record(consts), _record(body.outputs)
        self.offsets = _offsets(self.outputs)
        self.shapes = [(value.shape, value.dtype) for value in body.outputs]
        kernel = single_kernel(body)
        rows = [f"x{k}" for k in range(len(xs))]
        out = Function("step", **dict.fromkeys(["consts", "old", "new", "scratch", *rows], "ptr"))
        pointers = [
            *(out.at("%consts", BYTE, offset) for offset in _offsets(self.consts)),
            *(out.at("%old", BYTE, offset) for offset in self.offsets[: body.n_carry]),
            *(f"%{row}" for row in rows),
            *(out.at("%new", BYTE, offset) for offset in self.offsets),
        ]
        arrays = out.let(f"alloca ptr, i64 {len(pointers)}")
        for k, pointer in enumerate(pointers):
            out.do(f"store ptr {pointer}, ptr {out.at(arrays, BYTE, 8 * k)}")
        out.call(kernel.function, f"ptr {arrays}", "ptr %scratch", "i64 1", "i64 0", "i64 1")
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_char_p] * len(out.arguments))
        self._function = signature(loader().address(out.finish()))
        self._new, self._scratch = (
            ctypes.c_char * n for n in (self.outputs.itemsize, kernel.scratch)
        )
        self._sizes = [self.consts.itemsize, self.outputs.itemsize]
        self._sizes += [x.size * x.dtype.itemsize for x in xs]

    def __call__(self, consts: bytes, old: bytes, *xs: bytes) -> bytes:
        if [len(consts), len(old), *map(len, xs)] != self._sizes:
            raise ValueError("a compiled step was given arrays of the wrong size")
        new = self._new()
        self._function(consts, old, new, self._scratch(), *xs)
        return new.raw

    def packed(self, consts: Sequence[Any], carry: Sequence[Any]) -> tuple[bytes, bytes]:
        records = np.zeros((), self.consts), np.zeros((), self.outputs)
        for record, values in zip(records, (consts, carry), strict=True):
            for k, value in enumerate(values):
                record[str(k)] = value
        return records[0].tobytes(), records[1].tobytes()
