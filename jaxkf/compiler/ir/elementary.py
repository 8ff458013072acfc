"""exp, log, sin, cos, tanh and the inverse of erf on vectors, to a few units in the last place.

Each reduces its argument and sums a series; sin, cos and tanh do so in float64. Lanes outside its
range, and all other functions, go to the C library one by one.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from .erf_inv import PIECES
from .writer import External, Function, Symbol, literal, value_type, vector

DOUBLE = np.dtype(np.float64)
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291")
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436025525")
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


def _pieces(number: Fraction, count: int, bits: int) -> list[float]:
    """Floats that sum to `number`, all but the last so short that their multiples are exact."""
    found = []
    for k in range(1, count):
        found.append(Fraction(round(number * 2 ** (bits * k)), 2 ** (bits * k)))
        number -= found[-1]
    return [*map(float, found), float(number)]


class _Series:
    """Writes a function of the vector `x` into `out`."""

    def __init__(self, out: Function, x: str, width: int, dtype: np.dtype) -> None:
        self.out, self.let, self.x, self.width = out, out.let, x, width
        self.dtype, self.integer, self.limits = (
            dtype,
            np.dtype(f"i{dtype.itemsize}"),
            np.finfo(dtype),
        )
        self.real, self.whole = value_type(dtype, width), value_type(self.integer, width)
        self.is_double, self.digits = dtype == DOUBLE, self.limits.nmant
        # Adding it rounds a float to a whole number, which is then in the low bits of the sum.
        self.rounder = dtype.type(1.5 * 2**self.digits)

    def _text(self, value: Any, dtype: np.dtype | None = None) -> str:
        return value if isinstance(value, str) else literal(value, dtype or self.dtype, self.width)

    def pieces(self, number: Fraction, count: int) -> list[float]:
        return _pieces(number, count, 4 * self.dtype.itemsize)

    def op(self, op: str, left: Any, right: Any) -> str:
        return self.let(f"{op} {self.real} {self._text(left)}, {self._text(right)}")

    def bits(self, op: str, left: str, right: Any) -> str:
        return self.let(f"{op} {self.whole} {left}, {self._text(right, self.integer)}")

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
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        terms: list[Any] = [self.fma(x, odd, even) for even, odd in pairs]
        terms += coefficients[2 * len(terms) :]
        return functools.reduce(lambda total, term: self.fma(total, square, term), terms[::-1])

    def reduced(self, x: str, period: Fraction, pieces: int) -> tuple[str, str]:
        """The nearest number of periods, in the low bits of an integer, and what is left over."""
        shifted = self.fma(x, float(1 / period), self.rounder)
        count = self.op("fsub", shifted, self.rounder)
        for piece in self.pieces(period, pieces):
            x = self.fma(count, -piece, x)
        return self.as_bits(shifted), x

    def exponential(self, x: str) -> tuple[str, str]:
        """(s, e) such that exp(x) = s (1 + e)."""
        count, rest = self.reduced(x, _LOG_2, 2)
        terms = range(2, 14 if self.is_double else 8)
        series = self.polynomial(rest, [1 / math.factorial(k) for k in terms])
        power = self.bits("add", count, self.limits.maxexp - 1)
        scale = self.as_real(self.bits("shl", power, self.digits))
        return scale, self.fma(self.op("fmul", rest, rest), series, rest)

    def beyond(self, limit: float) -> str:
        return self.op("fcmp ugt", self.intrinsic("fabs", self.x), limit)

    def mended(self, outside: str, **values: str) -> list[str]:
        """`values`, by the names of C's functions, which take over in the lanes `outside`."""
        out, merged = self.out, []
        begun = out.begin_if(out.any(outside, self.width), seldom=True)
        for name, value in values.items():
            slow = out.call(
                by_lanes(name, 1, self.width, self.dtype), f"{self.real} {self.x}", result=self.real
            )
            merged.append((self.real, self.where(outside, slow, value), value))
        return out.end_if(begun, merged)


def _exp(out: _Series) -> list[str]:
    scale, rest = out.exponential(out.x)
    value = out.op("fmul", scale, out.op("fadd", rest, 1.0))
    # Densities underflow all the time, and should not take the slow way for it. XLA has no
    # subnormal numbers either.
    least = -math.log(out.limits.tiny)
    vanishes = out.op("fcmp olt", out.x, -least)
    outside = out.let(f"xor {vector('i1', out.width)} {out.beyond(least)}, {vanishes}")
    return out.mended(outside, exp=out.where(vanishes, 0.0, value))


def _tanh(out: _Series) -> list[str]:
    size = out.intrinsic("fabs", out.x)
    size = out.where(out.op("fcmp ogt", size, 20.0), 20.0, size)
    scale, rest = out.exponential(out.op("fmul", size, 2.0))
    rise = out.fma(scale, rest, out.op("fsub", scale, 1.0))
    return [out.intrinsic("copysign", out.op("fdiv", rise, out.op("fadd", rise, 2.0)), out.x)]


def _logarithm(out: _Series, x: str) -> str:
    """Of a normal, positive number."""
    # x = 2ᵏ (1 + f) with 1 + f between √½ and √2, and log(1 + f) = 2 atanh(f / (2 + f)).
    bits, root = out.as_bits(x), out.dtype.type(0.5**0.5).view(out.integer)
    power = out.bits("ashr", out.bits("sub", bits, root), out.digits)
    f = out.op("fsub", out.as_real(out.bits("sub", bits, out.bits("shl", power, out.digits))), 1.0)
    shifted = out.as_real(out.bits("add", power, out.rounder.view(out.integer)))
    k, ratio = out.op("fsub", shifted, out.rounder), out.op("fdiv", f, out.op("fadd", f, 2.0))
    square = out.op("fmul", ratio, ratio)
    series = out.polynomial(square, [2 / (2 * j + 3) for j in range(10 if out.is_double else 4)])
    high, low = out.pieces(_LOG_2, 2)
    small = out.fma(
        ratio, out.fma(square, series, out.let(f"fneg {out.real} {f}")), out.op("fmul", k, low)
    )
    return out.fma(k, high, out.op("fadd", f, small))


def _is_abnormal(out: _Series, x: str) -> str:
    ends = out.op("fcmp ult", x, out.limits.tiny), out.op("fcmp ogt", x, out.limits.max)
    return out.let(f"or {vector('i1', out.width)} {', '.join(ends)}")


def _log(out: _Series) -> list[str]:
    return out.mended(_is_abnormal(out, out.x), log=_logarithm(out, out.x))


def _log1p(out: _Series) -> list[str]:
    whole = out.op("fadd", out.x, 1.0)
    lost = out.op("fdiv", out.op("fsub", out.x, out.op("fsub", whole, 1.0)), whole)
    value = out.op("fadd", _logarithm(out, whole), lost)
    value = out.where(out.op("fcmp oeq", whole, 1.0), out.x, value)
    return out.mended(_is_abnormal(out, whole), log1p=value)


def _erf_inv(out: _Series) -> list[str]:
    x, (first, *tails) = out.x, PIECES[out.dtype.itemsize]
    rest = out.op("fmul", out.op("fsub", 1.0, x), out.op("fadd", 1.0, x))
    w = out.let(f"fneg {out.real} {_logarithm(out, rest)}")
    w = out.where(out.op("fcmp ogt", rest, 0.0), w, np.inf)
    near = out.polynomial(out.op("fsub", w, first.centre), first.coefficients[::-1])
    begun = out.out.begin_if(out.out.any(out.op("fcmp oge", w, tails[0].start), out.width), True)
    far, root = near, out.intrinsic("sqrt", w)
    for start, centre, coefficients in tails:
        tail = out.polynomial(out.op("fsub", root, centre), coefficients[::-1])
        far = out.where(out.op("fcmp oge", w, start), tail, far)
    edge = out.where(out.op("fcmp oeq", rest, 0.0), np.inf, np.nan)
    far = out.where(out.op("fcmp ogt", rest, 0.0), far, edge)
    return [out.op("fmul", out.out.end_if(begun, [(out.real, far, near)])[0], x)]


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


_SERIES = {
    "exp": _exp, "log": _log, "log1p": _log1p, "erf_inv": _erf_inv, "tanh": _tanh,
    "sincos": _sin_and_cos,
}  # fmt: skip


def _results(name: str, kind: str) -> tuple[int, str]:
    count = 2 if name == "sincos" else 1
    return count, f"{{{', '.join([kind] * count)}}}"


@functools.cache
def _routine(name: str, width: int, dtype: np.dtype) -> Symbol:
    kind, found = value_type(dtype, width), "poison"
    out = Function(name, _results(name, kind)[1], x=kind)
    for k, value in enumerate(_SERIES[name](_Series(out, "%x", width, dtype))):
        found = out.let(f"insertvalue {out.result} {found}, {kind} {value}, {k}")
    return out.finish(found)


def series(out: Function, name: str, x: str, width: int, dtype: np.dtype = DOUBLE) -> list[str]:
    """The first few in a function are written out, since a call empties every register."""
    if out.series < _WRITTEN_OUT:
        out.series += 1
        return _SERIES[name](_Series(out, x, width, dtype))
    count, kinds = _results(name, kind := value_type(dtype, width))
    found = out.call(_routine(name, width, dtype), f"{kind} {x}", result=kinds)
    return [out.let(f"extractvalue {kinds} {found}, {k}") for k in range(count)]
