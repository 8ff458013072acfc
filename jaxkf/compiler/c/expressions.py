"""Scalar operations as C99 expressions that mean what they mean to XLA."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..graph import BOOL, Node

# How tightly an expression binds.
CHOICE, LOGIC, COMPARISON, SUM, PRODUCT, PREFIX, ATOM = range(7)

# The least types that the standard makes wide enough. Unsigned numbers are kept in signed types,
# and masked.
_TYPES = {
    "float32": "float", "float64": "double", "bool": "int", "int8": "int", "int16": "int",
    "int32": "long", "int64": "long long", "uint8": "long", "uint16": "long long",
    "uint32": "long long",
}  # fmt: skip
_INFIX = {
    "add": ("+", SUM), "sub": ("-", SUM), "mul": ("*", PRODUCT), "div": ("/", PRODUCT),
    "eq": ("==", COMPARISON), "ne": ("!=", COMPARISON), "lt": ("<", COMPARISON),
    "le": ("<=", COMPARISON), "gt": (">", COMPARISON), "ge": (">=", COMPARISON),
}  # fmt: skip
_RENAMED = {"abs": "fabs", "rem": "fmod", "round_even": "rint"}
# Unlike fmax and fmin, these pass NaN on.
_HELPERS = {
    "max": "a > b || isnan(a) ? a : b",
    "min": "a < b || isnan(a) ? a : b",
    "sign": "a > 0 ? 1 : a < 0 ? -1 : a",
}
# Their operands are always plain names or numbers, and so may be repeated.
_ON_INTEGERS = {
    "max": "{0} > {1} ? {0} : {1}", "min": "{0} < {1} ? {0} : {1}", "abs": "{0} < 0 ? -{0} : {0}",
    "sign": "({0} > 0) - ({0} < 0)", "and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}",
    "not": "~{0}", "neg": "-{0}", "add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}",
    "div": "{0} / {1}", "rem": "{0} % {1}",
}  # fmt: skip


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
    elif np.isfinite(value):
        text = str(value) + "f" * (value.dtype == np.float32)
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

    def table(self, items: Sequence[str], dtype: np.dtype) -> str:
        return self._tables.setdefault((c_type(dtype), *items), f"table{len(self._tables)}")

    def _call(self, name: str, body: str, args: Sequence[Expression], dtype: np.dtype) -> str:
        formal = ", ".join(f"{c_type(a.dtype)} {x}" for a, x in zip(args, "ab", strict=False))
        self._helpers[name] = f"static {c_type(dtype)} {name}({formal})\n{{\n    return {body};\n}}"
        return f"{name}({', '.join(arg.text for arg in args)})"

    def operation(self, node: Node, args: Sequence[Expression]) -> Expression:
        op, first, last = node.op, args[0], args[-1]
        if op == "select":
            test = first.within(LOGIC) if first.dtype == BOOL else f"{first.text} > 0"
            text, binding = f"{test} ? {last.within(LOGIC)} : {args[1].within(LOGIC)}", CHOICE
        elif op == "convert":
            text, binding = self._convert(first, node.dtype)
        elif node.dtype == BOOL:
            text, binding = _test(op, first, last, len(set(node.args)) == 1)
        elif node.dtype.kind == "f":
            text, binding = self._on_floats(op, args)
        else:
            text, binding = _on_integers(op, args), CHOICE
        if node.dtype.kind == "u" and op in ("add", "sub", "mul", "div", "neg", "not", "convert"):
            text, binding = f"({text}) & {np.iinfo(node.dtype).max:#x}", CHOICE
        return Expression(text, binding, node.dtype)

    def _convert(self, value: Expression, dtype: np.dtype) -> tuple[str, int]:
        if dtype == BOOL:
            return f"{value.within(ATOM)} != 0", COMPARISON
        if value.dtype.kind != "f" or dtype.kind == "f":
            return f"({c_type(dtype)}){value.within(PREFIX)}", PREFIX
        # C leaves the conversion of NaN, or of too large a number, undefined.
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        below, above = (literal(value.dtype.type(limit)).text for limit in (low, high))
        body = (
            f"a >= {above} ? {high}\n        : a <= {below} ? {literal(dtype.type(low)).text}"
            f"\n        : isnan(a) ? 0 : ({c_type(dtype)})a"
        )
        return self._call(f"{dtype.name}_of_{c_type(value.dtype)}", body, [value], dtype), ATOM

    def _on_floats(self, op: str, args: Sequence[Expression]) -> tuple[str, int]:
        first, dtype = args[0], args[0].dtype
        f = "f" * (dtype == np.float32)
        if op in _INFIX:
            sign, binding = _INFIX[op]
            # The grouping is kept as it is, since rounding depends on it.
            return f"{first.within(binding)} {sign} {args[1].within(binding + 1)}", binding
        if op in _HELPERS:
            return self._call(f"{op}_{c_type(dtype)}", _HELPERS[op], args, dtype), ATOM
        if op == "neg":
            return f"-{first.within(ATOM)}", PREFIX
        if op == "rsqrt":
            return f"1 / sqrt{f}({first.text})", PRODUCT
        if op == "logistic":
            return f"1 / (1 + exp{f}(-{first.within(ATOM)}))", PRODUCT
        return f"{_RENAMED.get(op, op)}{f}({', '.join(arg.text for arg in args)})", ATOM


def _test(op: str, first: Expression, last: Expression, same: bool) -> tuple[str, int]:
    if op == "is_finite":
        return f"isfinite({first.text})", ATOM
    if op == "not":
        return f"!{first.within(ATOM)}", PREFIX
    if op in ("and", "or"):
        sign, other = ("&&", "||") if op == "and" else ("||", "&&")
        parts = (a.within(COMPARISON if other in a.text else LOGIC) for a in (first, last))
        return f" {sign} ".join(parts), LOGIC
    if same and first.dtype.kind == "f" and op in ("eq", "ne"):
        return (f"!isnan({first.text})", PREFIX) if op == "eq" else (f"isnan({first.text})", ATOM)
    if same and first.dtype.kind != "f":
        # Compilers warn of a comparison of a value with itself.
        return f"{first.text} - {first.text} {_INFIX.get(op, _INFIX['ne'])[0]} 0", COMPARISON
    return f"{first.within(SUM)} {_INFIX.get(op, _INFIX['ne'])[0]} {last.within(SUM)}", COMPARISON


def _on_integers(op: str, args: Sequence[Expression]) -> str:
    if op not in _ON_INTEGERS:
        raise ValueError(f"the filter uses `{op}` on integers, which cannot be exported")
    texts = [arg.within(ATOM) for arg in args]
    if op == "mul" and args[0].dtype == np.uint32:
        return f"(long long)(1ULL * {texts[0]} * {texts[1]} << 32 >> 32)"
    text = _ON_INTEGERS[op].format(*texts)
    if op in ("div", "rem") and not (texts[1].isdigit() and int(texts[1])):
        by_zero = "-1" if op == "div" else texts[0]
        return by_zero if texts[1] == "0" else f"{texts[1]} == 0 ? {by_zero} : {text}"
    return text
