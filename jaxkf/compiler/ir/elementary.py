"""exp, log, sin, cos and tanh on vectors, to about one unit in the last place.

Each reduces its argument and sums a Taylor series, in float64. Lanes outside its range, and all
other functions, go to the C library one by one.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from .writer import External, Function, Symbol, literal, value_type, vector

DOUBLE, LONG = np.dtype(np.float64), np.dtype(np.int64)
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291")
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436025525")
# Adding it rounds a float to a whole number, which is then in the low bits of the sum.
_ROUNDER = 1.5 * 2**52
_WRITTEN_OUT = 4


@functools.cache
def by_lanes(name: str, arity: int, width: int, dtype: np.dtype = DOUBLE) -> Symbol:
    """A function of the C library, on each lane."""
    real = value_type(dtype)
    scalar = External(name if dtype == DOUBLE else f"{name}f", real, [real] * arity)
    if width == 1:
        return scalar
    kind, names = vector(real, width), "xy"[:arity]
    out = Function(name, kind, **dict.fromkeys(names, kind))
    with out.loop(width, 1, (kind, "poison")) as loop:
        lane = [out.let(f"extractelement {kind} %{x}, i64 {loop.index}") for x in names]
        value = out.call(scalar, *(f"{real} {x}" for x in lane), result=real)
        loop.values = [
            out.let(f"insertelement {kind} {loop.values[0]}, {real} {value}, i64 {loop.index}")
        ]
    return out.finish(loop.values[0])


def _pieces(number: Fraction, count: int) -> list[float]:
    """Floats that sum to `number`, all but the last so short that their multiples are exact."""
    found = []
    for k in range(1, count):
        found.append(Fraction(round(number * 2 ** (32 * k)), 2 ** (32 * k)))
        number -= found[-1]
    return [*map(float, found), float(number)]


class _Series:
    """Writes a function of the vector `x` into `out`."""

    def __init__(self, out: Function, x: str, width: int) -> None:
        self.out, self.let, self.x, self.width = out, out.let, x, width
        self.real, self.whole = value_type(DOUBLE, width), value_type(LONG, width)

    def _text(self, value: Any, dtype: np.dtype = DOUBLE) -> str:
        return value if isinstance(value, str) else literal(value, dtype, self.width)

    def op(self, op: str, left: Any, right: Any) -> str:
        return self.let(f"{op} {self.real} {self._text(left)}, {self._text(right)}")

    def bits(self, op: str, left: str, right: Any) -> str:
        return self.let(f"{op} {self.whole} {left}, {self._text(right, LONG)}")

    def intrinsic(self, name: str, *args: Any) -> str:
        listed = ", ".join(f"{self.real} {self._text(arg)}" for arg in args)
        return self.let(f"call {self.real} @llvm.{name}({listed})")

    def fma(self, *args: Any) -> str:
        return self.intrinsic("fmuladd", *args)

    def where(self, flags: str, chosen: Any, other: Any) -> str:
        cases = ", ".join(f"{self.real} {self._text(case)}" for case in (chosen, other))
        return self.let(f"select {vector('i1', self.width)} {flags}, {cases}")

    def as_bits(self, value: str) -> str:
        return self.let(f"bitcast {self.real} {value} to {self.whole}")

    def as_real(self, value: str) -> str:
        return self.let(f"bitcast {self.whole} {value} to {self.real}")

    def polynomial(self, x: str, coefficients: Sequence[float]) -> str:
        """By pairs of terms, which halves the chain of operations that wait for each other."""
        square = self.op("fmul", x, x)
        pairs = zip(coefficients[::2], coefficients[1::2], strict=True)
        terms = [self.fma(x, odd, even) for even, odd in pairs]
        return functools.reduce(lambda total, term: self.fma(total, square, term), terms[::-1])

    def reduced(self, x: str, period: Fraction, pieces: int) -> tuple[str, str]:
        """The nearest number of periods, in the low bits of an integer, and what is left over."""
        shifted = self.fma(x, float(1 / period), _ROUNDER)
        count = self.op("fsub", shifted, _ROUNDER)
        for piece in _pieces(period, pieces):
            x = self.fma(count, -piece, x)
        return self.as_bits(shifted), x

    def exponential(self, x: str) -> tuple[str, str]:
        """(s, e) such that exp(x) = s (1 + e)."""
        count, rest = self.reduced(x, _LOG_2, 2)
        series = self.polynomial(rest, [1 / math.factorial(k) for k in range(2, 14)])
        scale = self.as_real(self.bits("shl", self.bits("add", count, 1023), 52))
        return scale, self.fma(self.op("fmul", rest, rest), series, rest)

    def beyond(self, limit: float) -> str:
        return self.op("fcmp ugt", self.intrinsic("fabs", self.x), limit)

    def mended(self, outside: str, **values: str) -> list[str]:
        """`values`, by the names of C's functions, which take over in the lanes `outside`."""
        out, merged = self.out, []
        begun = out.begin_if(out.any(outside, self.width), seldom=True)
        for name, value in values.items():
            slow = out.call(
                by_lanes(name, 1, self.width), f"{self.real} {self.x}", result=self.real
            )
            merged.append((self.real, self.where(outside, slow, value), value))
        return out.end_if(begun, merged)


def _exp(out: _Series) -> list[str]:
    scale, rest = out.exponential(out.x)
    value = out.op("fmul", scale, out.op("fadd", rest, 1.0))
    # Densities underflow all the time, and should not take the slow way for it.
    vanishes = out.op("fcmp olt", out.x, -746.0)
    outside = out.let(f"xor {vector('i1', out.width)} {out.beyond(708.0)}, {vanishes}")
    return out.mended(outside, exp=out.where(vanishes, 0.0, value))


def _tanh(out: _Series) -> list[str]:
    size = out.intrinsic("fabs", out.x)
    size = out.where(out.op("fcmp ogt", size, 20.0), 20.0, size)
    scale, rest = out.exponential(out.op("fmul", size, 2.0))
    rise = out.fma(scale, rest, out.op("fsub", scale, 1.0))
    return [out.intrinsic("copysign", out.op("fdiv", rise, out.op("fadd", rise, 2.0)), out.x)]


def _log(out: _Series) -> list[str]:
    # x = 2ᵏ (1 + f) with 1 + f between √½ and √2, and log(1 + f) = 2 atanh(f / (2 + f)).
    bits = out.as_bits(out.x)
    power = out.bits("ashr", out.bits("sub", bits, np.float64(0.5**0.5).view(np.int64)), 52)
    f = out.op("fsub", out.as_real(out.bits("sub", bits, out.bits("shl", power, 52))), 1.0)
    shifted = out.as_real(out.bits("add", power, np.float64(_ROUNDER).view(np.int64)))
    k, ratio = out.op("fsub", shifted, _ROUNDER), out.op("fdiv", f, out.op("fadd", f, 2.0))
    square = out.op("fmul", ratio, ratio)
    series = out.polynomial(square, [2 / (2 * j + 3) for j in range(10)])
    high, low = _pieces(_LOG_2, 2)
    small = out.fma(
        ratio, out.fma(square, series, out.let(f"fneg {out.real} {f}")), out.op("fmul", k, low)
    )
    value = out.fma(k, high, out.op("fadd", f, small))
    limits = np.finfo(DOUBLE)
    ends = out.op("fcmp ult", out.x, limits.tiny), out.op("fcmp ogt", out.x, limits.max)
    return out.mended(out.let(f"or {vector('i1', out.width)} {', '.join(ends)}"), log=value)


def _sin_and_cos(out: _Series) -> list[str]:
    quarters, rest = out.reduced(out.x, _HALF_PI, 3)
    square = out.op("fmul", rest, rest)
    odd, even = (
        out.polynomial(square, [(-1) ** k / math.factorial(2 * k + shift) for k in range(1, 9)])
        for shift in (1, 0)
    )
    sine, cosine = out.fma(out.op("fmul", rest, square), odd, rest), out.fma(square, even, 1.0)
    swapped = out.bits("icmp ne", out.bits("and", quarters, 1), 0)

    def signed(value: str, quarters: str) -> str:
        sign = out.bits("shl", out.bits("and", quarters, 2), 62)
        return out.as_real(out.bits("xor", out.as_bits(value), sign))

    sin = signed(out.where(swapped, cosine, sine), quarters)
    cos = signed(out.where(swapped, sine, cosine), out.bits("add", quarters, 1))
    sin = out.where(out.op("fcmp oeq", out.x, 0.0), out.x, sin)
    return out.mended(out.beyond(1e5), sin=sin, cos=cos)


_SERIES = {"exp": _exp, "log": _log, "tanh": _tanh, "sincos": _sin_and_cos}


def _results(name: str, width: int) -> tuple[int, str]:
    count = 2 if name == "sincos" else 1
    return count, f"{{{', '.join([vector('double', width)] * count)}}}"


@functools.cache
def _routine(name: str, width: int) -> Symbol:
    kind, found = vector("double", width), "poison"
    out = Function(name, _results(name, width)[1], x=kind)
    for k, value in enumerate(_SERIES[name](_Series(out, "%x", width))):
        found = out.let(f"insertvalue {out.result} {found}, {kind} {value}, {k}")
    return out.finish(found)


def series(out: Function, name: str, x: str, width: int) -> list[str]:
    """The first few in a function are written out, since a call empties every register."""
    if out.series < _WRITTEN_OUT:
        out.series += 1
        return _SERIES[name](_Series(out, x, width))
    count, kinds = _results(name, width)
    found = out.call(_routine(name, width), f"{vector('double', width)} {x}", result=kinds)
    return [out.let(f"extractvalue {kinds} {found}, {k}") for k in range(count)]
