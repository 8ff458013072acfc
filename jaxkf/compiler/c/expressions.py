"""Scalar operations as C99 expressions that mean what they mean to XLA."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..graph import BOOL, Node
from . import integers

# How tightly an expression binds.
CHOICE, LOGIC, COMPARISON, SUM, PRODUCT, PREFIX, ATOM = range(7)

# The least types that the standard makes wide enough; signed ones wherever one will do.
_TYPES = {
    "float32": "float", "float64": "double", "bool": "int", "int8": "int", "int16": "int",
    "int32": "long", "int64": "long long", "uint8": "long", "uint16": "long long",
    "uint32": "long long", "uint64": "unsigned long long",
}  # fmt: skip
_INFIX = {"add": ("+", SUM), "sub": ("-", SUM), "mul": ("*", PRODUCT), "div": ("/", PRODUCT)}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_MATH_H = {"abs": "fabs", "rem": "fmod"} | {
    name: name
    for name in (
        "sqrt", "cbrt", "pow", "exp", "exp2", "expm1", "log", "log2", "log1p", "sin", "cos", "tan",
        "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf",
        "erfc", "lgamma", "floor", "ceil", "round",
    )
}  # fmt: skip
# Unlike fmax and fmin, these pass NaN on, and put -0 below 0.
_HELPERS = {
    "max": "a > b || isnan(a) || (a == b && signbit(b)) ? a : b",
    "min": "a < b || isnan(a) || (a == b && signbit(a)) ? a : b",
    "sign": "a > 0 ? 1 : a < 0 ? -1 : a",
    # AVR's library has no rint.
    "round_even": "fabs{f}(a - trunc{f}(a)) == 0.5{f} ? 2 * round{f}(a / 2) : round{f}(a)",
}
_ON_BOOLEANS = {"max": "or", "add": "or", "min": "and", "mul": "and", "xor": "ne"}


class Expression(NamedTuple):
    text: str
    binding: int
    dtype: np.dtype

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def c_type(dtype: np.dtype) -> str:
    if dtype.name not in _TYPES:
        raise ValueError(f"the filter holds values of type {dtype}, which cannot be exported")
    return _TYPES[dtype.name]


def literal(value: Any) -> Expression:
    if value.dtype.kind != "f":
        text = f"({int(value) + 1} - 1)" if int(value) == -(2**63) else str(int(value))
        text += "ULL" * (value.dtype == np.uint64)
    elif np.isfinite(value):
        # `str` would follow NumPy's print options, which may drop digits.
        is_plain = value == 0 or 1e-4 <= abs(value) < 1e16
        shortest = np.format_float_positional if is_plain else np.format_float_scientific
        text = shortest(value, trim="0" if is_plain else "-") + "f" * (value.dtype == np.float32)
    else:
        text = "NAN" if np.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
        text = "(double)" * (value.dtype == np.float64) + text  # the macros are floats
    return Expression(text, PREFIX if text[0] in "-(" else ATOM, value.dtype)


def braced(items: Sequence[str], head: str, indent: str = "") -> str:
    """The declaration `head = {items};`, on several lines if it is long."""
    if len(line := f"{indent}{head} = {{{', '.join(items)}}};") <= 100:
        return line
    inner = indent + "    "
    rows = textwrap.wrap(", ".join(items), 100 - len(inner), break_on_hyphens=False)
    return "\n".join([f"{indent}{head} = {{", *(inner + row for row in rows), f"{indent}}};"])


class Library:
    """Prints operations, and collects the tables and helper functions that they refer to."""

    def __init__(self) -> None:
        self._tables: dict[tuple[str, ...], str] = {}
        self._helpers: dict[str, str] = {}

    def definitions(self) -> list[str]:
        tables = [
            braced(items, f"static const {kind} {name}[{len(items)}]")
            for (kind, *items), name in self._tables.items()
        ]
        return [*tables, *self._helpers.values()]

    def table(self, items: Sequence[str], kind: str) -> str:
        return self._tables.setdefault((kind, *items), f"table{len(self._tables)}")

    def _call(self, name: str, body: str, args: Sequence[Expression], dtype: np.dtype) -> str:
        formal = ", ".join(f"{c_type(a.dtype)} {x}" for a, x in zip(args, "ab", strict=False))
        self._define(name, formal, body, dtype)
        return f"{name}({', '.join(arg.text for arg in args)})"

    def _define(self, name: str, formal: str, body: str, dtype: np.dtype) -> None:
        self._helpers[name] = f"static {c_type(dtype)} {name}({formal})\n{{\n    return {body};\n}}"

    def hidden(self, pointer: str, dtype: np.dtype) -> str:
        """The same pointer, of which a compiler knows nothing."""
        kind, name = c_type(dtype), f"hidden_{c_type(dtype)}"
        self._helpers[name] = (
            "/* Offsets from a pointer that the compiler cannot trace stay short. */\n"
            f"static {kind} *{name}({kind} *a)\n"
            f"{{\n    {kind} *volatile same = a;\n    return same;\n}}"
        )
        return f"{name}({pointer})"

    def _wrapper(self, dtype: np.dtype) -> str:
        name, body = f"wrap_{dtype.name}", integers.from_bits(dtype, c_type(dtype))
        self._define(name, f"{integers.bits_type(dtype)} a", body, dtype)
        return name

    def in_range(self, value: Expression, dtype: np.dtype) -> Expression:
        """Any number as a boolean, 0 or 1; or any integer, wrapped into the range of `dtype`."""
        if dtype == BOOL:
            return Expression(f"{value.within(ATOM)} != 0", COMPARISON, dtype)
        text = f"{self._wrapper(dtype)}(({integers.bits_type(dtype)}){value.within(PREFIX)})"
        return Expression(text, ATOM, dtype)

    def operation(self, node: Node, args: Sequence[Expression]) -> Expression:
        """Raises ValueError for an operation or a type that has no known form in C."""
        op, first, same = node.op, args[0], len(set(node.args)) == 1
        for dtype in (node.dtype, *(arg.dtype for arg in args)):
            c_type(dtype)
        op = _ON_BOOLEANS.get(op, op) if first.dtype == BOOL else op
        found: tuple[str, int] | None
        if op == "select":
            test = first.within(LOGIC) if first.dtype == BOOL else f"{first.text} > 0"
            found = f"{test} ? {args[-1].within(LOGIC)} : {args[1].within(LOGIC)}", CHOICE
        elif op == "convert":
            found = self._convert(first, node.dtype)
        elif op in _COMPARISONS:
            found = self._compare(op, args, same)
        elif first.dtype == BOOL:
            found = _on_booleans(op, args)
        elif first.dtype.kind == "f":
            found = self._on_floats(op, args)
        else:
            found = self._on_integers(op, args)
        if found is None:
            raise ValueError(
                f"the filter uses `{op}` on values of type {first.dtype}, which cannot be exported"
            )
        return Expression(*found, node.dtype)

    def _convert(self, value: Expression, dtype: np.dtype) -> tuple[str, int]:
        if dtype.kind == "f" or np.can_cast(value.dtype, dtype):
            return f"({c_type(dtype)}){value.within(PREFIX)}", PREFIX
        if dtype == BOOL or value.dtype.kind != "f":
            return self.in_range(value, dtype)[:2]
        # C leaves the conversion of NaN, or of too large a number, undefined.
        limits = np.iinfo(dtype).min, np.iinfo(dtype).max
        below, above = (literal(value.dtype.type(limit)).text for limit in limits)
        low, high = (literal(dtype.type(limit)).text for limit in limits)
        body = (
            f"a >= {above} ? {high}\n        : a <= {below} ? {low}"
            f"\n        : isnan(a) ? 0 : ({c_type(dtype)})a"
        )
        return self._call(f"{dtype.name}_of_{c_type(value.dtype)}", body, [value], dtype), ATOM

    def _compare(self, op: str, args: Sequence[Expression], same: bool) -> tuple[str, int]:
        (first, last), sign = args, _COMPARISONS[op]
        if same and first.dtype.kind == "f" and op in ("eq", "ne"):
            test = f"isnan({first.text})"
            return (f"!{test}", PREFIX) if op == "eq" else (test, ATOM)
        if same or first.dtype == np.uint64:
            # Compilers warn of a comparison of a value with itself, or of an unsigned one with 0.
            return self._call(f"{op}_{first.dtype.name}", f"a {sign} b", args, BOOL), ATOM
        return f"{first.within(SUM)} {sign} {last.within(SUM)}", COMPARISON

    def _on_integers(self, op: str, args: Sequence[Expression]) -> tuple[str, int] | None:
        dtype = args[0].dtype
        if (body := integers.body(op, dtype)) is None:
            return None
        if "wrap" in body:
            body = body.replace("wrap", self._wrapper(dtype))
        return self._call(f"{op}_{dtype.name}", body, args, dtype), ATOM

    def _on_floats(self, op: str, args: Sequence[Expression]) -> tuple[str, int] | None:
        first, dtype = args[0], args[0].dtype
        f = "f" * (dtype == np.float32)
        if op in _INFIX:
            sign, binding = _INFIX[op]
            # The grouping is kept as it is, since rounding depends on it.
            return f"{first.within(binding)} {sign} {args[1].within(binding + 1)}", binding
        if op in _HELPERS:
            return self._call(f"{op}_{c_type(dtype)}", _HELPERS[op].format(f=f), args, dtype), ATOM
        if op in _MATH_H:
            return f"{_MATH_H[op]}{f}({', '.join(arg.text for arg in args)})", ATOM
        return {
            "neg": (f"-{first.within(ATOM)}", PREFIX),
            "rsqrt": (f"1 / sqrt{f}({first.text})", PRODUCT),
            "logistic": (f"1 / (1 + exp{f}(-{first.within(ATOM)}))", PRODUCT),
            "is_finite": (f"isfinite({first.text})", ATOM),
        }.get(op)


def _on_booleans(op: str, args: Sequence[Expression]) -> tuple[str, int] | None:
    if op == "not":
        return f"!{args[0].within(ATOM)}", PREFIX
    if op not in ("and", "or"):
        return None
    sign, other = ("&&", "||") if op == "and" else ("||", "&&")
    if all(
        re.fullmatch(rf"[\w\[\] +*{sign[0]}]+", arg.text) and sign not in arg.text for arg in args
    ):
        return f" {sign[0]} ".join(arg.text for arg in args), CHOICE  # Plain flags need no jump.
    parts = (arg.within(COMPARISON if other in arg.text else LOGIC) for arg in args)
    return f" {sign} ".join(parts), LOGIC
