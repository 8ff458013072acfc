"""The graph's elementwise operations, on scalars or vectors, meaning what they mean to XLA."""

from collections.abc import Sequence

import numpy as np

from ..graph import BOOL, PREDICATES, NotScalar
from . import elementary
from .elementary import DOUBLE
from .writer import PREDICTABLE, Function, literal, value_type

# A product and a sum may be fused, as XLA fuses them. Nothing else departs from IEEE 754.
_REAL = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "div": "fdiv"}
_INTRINSICS = {
    "abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "round": "round",
    "round_even": "rint",
}  # fmt: skip
_IN_C = {
    "cbrt", "pow", "exp2", "expm1", "log2", "tan", "atan2", "asin", "acos", "atan", "sinh",
    "cosh", "asinh", "acosh", "atanh", "erf", "erfc", "lgamma", "rem",
}  # fmt: skip
_BY_SERIES = {"exp", "log", "log1p", "erf_inv", "tanh", "sin", "cos"}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
# LLVM's time to allocate registers grows with the product of branches and live values.
_MOST_BRANCHES = 600


def operation(
    out: Function, op: str, args: Sequence[str], given: np.dtype, dtype: np.dtype, width: int
) -> str:
    """`op` on `width` lanes. `given` is the first argument's dtype, and `dtype` the result's."""
    if op == "select":
        return _select(out, args, given, dtype, width)
    if op == "convert":
        return convert(out, args[0], given, dtype, width)
    if op == "bitcast":
        old, new = value_type(given, width), value_type(dtype, width)
        return out.let(f"bitcast {old} {args[0]} to {new}")
    if op in PREDICATES:
        return _compare(out, op, args, given, width)
    return (_on_reals if dtype.kind == "f" else _on_integers)(out, op, args, dtype, width)


def _where(
    out: Function,
    flags: str,
    chosen: str,
    other: str,
    dtype: np.dtype,
    width: int,
    usual: bool = True,
) -> str:
    """A `usual` choice nearly always goes the same way, and as a branch it holds nothing up."""
    kind, flags = value_type(dtype, width), f"{value_type(BOOL, width)} {flags}"
    if width > 1 or dtype.kind != "f":
        return out.let(f"select {flags}, {kind} {chosen}, {kind} {other}")
    if usual and out.branches < _MOST_BRANCHES:
        out.branches += 1
        return out.let(f"select {flags}, {kind} {chosen}, {kind} {other}, !prof {PREDICTABLE}")
    # Without AVX-512, x86 can choose without a branch only between integers.
    bits = f"i{8 * dtype.itemsize}"
    cases = [f"{bits} {out.let(f'bitcast {kind} {case} to {bits}')}" for case in (chosen, other)]
    return out.let(f"bitcast {bits} {out.let(f'select {flags}, {cases[0]}, {cases[1]}')} to {kind}")


def extreme(out: Function, args: Sequence[str], dtype: np.dtype, width: int) -> str:
    """A choice between the two numbers that were compared, which is one instruction."""
    kind = value_type(dtype, width)
    return out.let(
        f"select {value_type(BOOL, width)} {args[0]}, {kind} {args[2]}, {kind} {args[1]}"
    )


def _select(
    out: Function, args: Sequence[str], given: np.dtype, dtype: np.dtype, width: int
) -> str:
    which, found, *others = args
    for k, case in enumerate(others, 1):
        if case != found:
            number = literal(k, given, width)
            flags = which if given == BOOL else _compare(out, "eq", (which, number), given, width)
            found = _where(out, flags, case, found, dtype, width, usual=len(others) == 1)
    return found


def _compare(out: Function, op: str, args: Sequence[str], dtype: np.dtype, width: int) -> str:
    if op == "is_finite":
        op, args = "lt", (_on_reals(out, "abs", args, dtype, width), literal(np.inf, dtype, width))
    if dtype.kind == "f":
        test = "fcmp une" if op == "ne" else f"fcmp o{op}"
    else:
        test = f"icmp {'' if op in ('eq', 'ne') else 's' if dtype.kind == 'i' else 'u'}{op}"
    return out.let(f"{test} {value_type(dtype, width)} {args[0]}, {args[1]}")


def convert(out: Function, value: str, given: np.dtype, dtype: np.dtype, width: int) -> str:
    old, new = value_type(given, width), value_type(dtype, width)
    if old == new:
        return value
    if dtype == BOOL:
        return _compare(out, "ne", (value, "zeroinitializer"), given, width)
    grows = dtype.itemsize > given.itemsize or given == BOOL
    if given.kind == "f" and dtype.kind != "f":
        return out.let(
            f"call {new} @llvm.fpto{'s' if dtype.kind == 'i' else 'u'}i.sat({old} {value})"
        )
    if given.kind == "f":
        cast = "fpext" if grows else "fptrunc"
    elif dtype.kind == "f":
        cast = "sitofp" if given.kind == "i" else "uitofp"
    else:
        cast = "trunc" if not grows else "sext" if given.kind == "i" else "zext"
    return out.let(f"{cast} {old} {value} to {new}")


def sin_and_cos(out: Function, angle: str, dtype: np.dtype, width: int) -> dict[str, str]:
    both = elementary.series(out, "sincos", convert(out, angle, dtype, DOUBLE, width), width)
    sin, cos = (convert(out, value, DOUBLE, dtype, width) for value in both)
    return {"sin": sin, "cos": cos}


def _least(out: Function, a: str, b: str, dtype: np.dtype, width: int) -> str:
    """x86's minimum in both orders, joined by `or`, which keeps a NaN and a -0."""
    kind, bits = value_type(dtype, width), value_type(np.dtype(f"i{dtype.itemsize}"), width)
    either = []
    for x, y in ((a, b), (b, a)):
        less = f"{value_type(BOOL, width)} {_compare(out, 'lt', (x, y), dtype, width)}"
        least = out.let(f"select {less}, {kind} {x}, {kind} {y}")
        either.append(out.let(f"bitcast {kind} {least} to {bits}"))
    return out.let(f"bitcast {bits} {out.let(f'or {bits} {either[0]}, {either[1]}')} to {kind}")


def _on_reals(out: Function, op: str, args: Sequence[str], dtype: np.dtype, width: int) -> str:
    kind = value_type(dtype, width)
    if op in _REAL:
        return out.let(f"{_REAL[op]} {kind} {args[0]}, {args[1]}")
    if op == "neg":
        return out.let(f"fneg {kind} {args[0]}")
    if op in _INTRINSICS:
        listed = ", ".join(f"{kind} {arg}" for arg in args)
        return out.let(f"call {kind} @llvm.{_INTRINSICS[op]}({listed})")
    if op in _IN_C or (out.on_gpu and op in _BY_SERIES - {"erf_inv"}):
        # Most cards are 32 or 64 times slower in float64.
        own = dtype if out.on_gpu else DOUBLE
        symbol = elementary.by_lanes("fmod" if op == "rem" else op, len(args), width, own)
        wide = value_type(own, width)
        widened = [f"{wide} {convert(out, arg, dtype, own, width)}" for arg in args]
        return convert(out, out.call(symbol, *widened, result=wide), own, dtype, width)
    if op in ("sin", "cos"):
        return sin_and_cos(out, args[0], dtype, width)[op]
    if op in _BY_SERIES:
        own = DOUBLE if op == "tanh" else dtype
        (value,) = elementary.series(out, op, convert(out, args[0], dtype, own, width), width, own)
        return convert(out, value, own, dtype, width)

    def do(op: str, *args: str) -> str:
        return _on_reals(out, op, args, dtype, width)

    x, one = args[0], literal(1, dtype, width)
    if op == "max":
        return do("neg", do("min", *(do("neg", arg) for arg in args)))
    if op == "min":
        return _least(out, args[0], args[1], dtype, width)
    if op == "rsqrt":
        return do("div", one, do("sqrt", x))
    if op == "logistic":
        return do("div", one, do("add", one, do("exp", do("neg", x))))
    if op == "sign":
        unit = out.let(f"call {kind} @llvm.copysign({kind} {one}, {kind} {x})")
        return _where(out, out.let(f"fcmp one {kind} {x}, zeroinitializer"), unit, x, dtype, width)
    raise NotScalar(f"a kernel has no `{op}` for {dtype}")


def _on_integers(out: Function, op: str, args: Sequence[str], dtype: np.dtype, width: int) -> str:
    kind, x, signed = value_type(dtype, width), args[0], dtype.kind == "i"
    zero, one, ones = (literal(value, dtype, width) for value in (0, 1, -1))

    def do(op: str, *args: str) -> str:
        return _on_integers(out, op, args, dtype, width)

    if op in ("add", "sub", "mul", "and", "or", "xor"):
        return out.let(f"{op} {kind} {x}, {args[1]}")
    if op in _SHIFTS:
        # LLVM leaves a shift by all of the bits undefined.
        count, top = args[1], literal(8 * dtype.itemsize - 1, dtype, width)
        known = count.rstrip(")").rpartition(" ")[2]
        if known.isdigit() and int(known) < 8 * dtype.itemsize:
            return out.let(f"{_SHIFTS[op]} {kind} {x}, {count}")
        # So it takes two. A choice of zero would become, on a card, a shift by the low 32 bits.
        first = out.let(f"call {kind} @llvm.umin({kind} {count}, {kind} {top})")
        more = convert(out, out.let(f"icmp ugt {kind} {count}, {top}"), BOOL, dtype, width)
        for amount in (first, more):
            x = out.let(f"{_SHIFTS[op]} {kind} {x}, {amount}")
        return x
    if op in ("max", "min"):
        return out.let(
            f"call {kind} @llvm.{'s' if signed else 'u'}{op}({kind} {x}, {kind} {args[1]})"
        )
    if op in ("neg", "not"):
        return do("sub", zero, x) if op == "neg" else do("xor", x, ones)
    if op == "abs":
        return do("max", x, do("neg", x)) if signed else x
    if op == "sign":
        return do("min", do("max", x, ones) if signed else x, one)
    if op in ("div", "rem"):
        # The processor would trap on a division by zero, and on the least integer over -1.
        by_zero = _compare(out, "eq", (args[1], zero), dtype, width)
        divisor = _where(out, by_zero, one, args[1], dtype, width)
        if signed:
            negates = _compare(out, "eq", (divisor, ones), dtype, width)
            divisor = _where(out, negates, one, divisor, dtype, width)
            x = _where(out, negates, do("neg", x), x, dtype, width)
        value = out.let(f"{'s' if signed else 'u'}{op} {kind} {x}, {divisor}")
        return _where(out, by_zero, ones if op == "div" else x, value, dtype, width)
    raise NotScalar(f"a kernel has no `{op}` for {dtype}")
