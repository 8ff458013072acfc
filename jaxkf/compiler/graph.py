"""A straight-line program over scalars, simplified as it is built."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np


class NotScalar(Exception):
    """The function cannot be reduced to scalar operations; the message says why."""


class TooLarge(NotScalar):
    """It has a scalar form, but one past the graph's limit."""


class Node(NamedTuple):
    op: str  # "input", "constant", "convert", "select", or a key of FOLDS
    args: tuple[int, ...]
    dtype: np.dtype
    value: Any = None  # a constant's value


def _divide(a: Any, b: Any) -> Any:
    if a.dtype.kind == "f":
        return a / b
    return (a - np.fmod(a, b)) // b if b else -1


def _remainder(a: Any, b: Any) -> Any:
    return np.fmod(a, b) if b or a.dtype.kind == "f" else a


def _whole(value: Any, dtype: np.dtype) -> int:
    """A float as XLA converts it: NaN gives 0, and what does not fit the nearest that does."""
    limits = np.iinfo(dtype)
    return 0 if np.isnan(value) else int(min(max(float(value), limits.min), limits.max))


def _round_away(a: Any) -> Any:
    whole = np.trunc(a)
    return whole + np.sign(a) * (np.abs(a - whole) >= 0.5)


# Elementwise operations under their `jax.lax` names, each with the function that folds it.
FOLDS: dict[str, Callable[..., Any] | None] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": _divide, "rem": _remainder,
    "neg": np.negative, "abs": np.abs, "sign": np.sign, "max": np.maximum, "min": np.minimum,
    "sqrt": np.sqrt, "rsqrt": lambda a: 1 / np.sqrt(a), "cbrt": np.cbrt, "pow": np.power,
    "exp": np.exp, "exp2": np.exp2, "expm1": np.expm1, "log": np.log, "log1p": np.log1p,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "atan2": np.arctan2,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
    "logistic": lambda a: 1 / (1 + np.exp(-a)), "erf": None, "erfc": None, "lgamma": None,
    "floor": np.floor, "ceil": np.ceil, "round": _round_away, "round_even": np.rint,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal,
    "gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert,
}  # fmt: skip
_COMMUTATIVE = {"add", "mul", "max", "min", "eq", "ne", "and", "or", "xor"}
PREDICATES = {"eq", "ne", "lt", "le", "gt", "ge", "is_finite"}
BOOL, INT = np.dtype(bool), np.dtype(np.int32)


class Graph:
    """Nodes in evaluation order, named by position.

    Constants are folded, zeros and ones removed, and a repeated operation is stored once.
    A constant zero is structural: it annihilates even an infinite factor.

    With `precompute`, JAX itself evaluates the loops and library calls that have only constant
    arguments. Each is then compiled by itself, which is too slow for everyday use.
    """

    def __init__(self, limit: int, precompute: bool = False) -> None:
        self.nodes: list[Node] = []
        self.limit, self.precompute = limit, precompute
        self._known: dict[tuple[Any, ...], int] = {}

    def check_size(self, size: int) -> None:
        if size > self.limit:
            raise TooLarge(f"it takes more than {self.limit:,} scalar operations")

    def input(self, dtype: np.dtype) -> int:
        return self._store(Node("input", (), dtype), ("input", len(self.nodes)))

    def constant(self, value: Any, dtype: np.dtype) -> int:
        with np.errstate(all="ignore"):
            value = np.asarray(value).astype(dtype)[()]
        return self._store(Node("constant", (), dtype, value), (dtype, value.tobytes()))

    def value(self, node: int) -> Any:
        """The node's value if it is a constant, else None."""
        return self.nodes[node].value

    def convert(self, node: int, dtype: np.dtype) -> int:
        if self.nodes[node].dtype == dtype:
            return node
        if (value := self.value(node)) is not None:
            rounds = value.dtype.kind == "f" and dtype.kind in "iu"
            return self.constant(_whole(value, dtype) if rounds else value, dtype)
        return self._operation("convert", (node,), dtype)

    def select(self, which: int, *cases: int) -> int:
        """`cases[which]`, for a boolean or an integer within range."""
        if self.value(which) is not None:
            return cases[min(max(int(self.value(which)), 0), len(cases) - 1)]
        test = self.nodes[which]
        if test.op == "convert" and self.nodes[test.args[0]].dtype == BOOL and len(cases) == 2:
            return self.select(test.args[0], *cases)
        if test.op == "not" and test.dtype == BOOL:
            return self.select(test.args[0], *reversed(cases))
        if test.op == "eq" and self.nodes[cases[0]].dtype.kind != "f" and {*test.args} == {*cases}:
            return cases[0]
        # A case that makes the same choice again has made it already.
        cases = tuple(
            inner.args[k + 1]
            if inner.op == "select" and inner.args[0] == which and len(inner.args) > k + 1
            else case
            for k, (case, inner) in enumerate((case, self.nodes[case]) for case in cases)
        )
        if len(set(cases)) == 1:
            return cases[0]
        return self._operation("select", (which, *cases), self.nodes[cases[0]].dtype)

    def apply(self, op: str, *args: int) -> int:
        dtype = BOOL if op in PREDICATES else self.nodes[args[0]].dtype
        values = [self.value(arg) for arg in args]
        fold = FOLDS[op]
        if fold is not None and all(value is not None for value in values):
            with np.errstate(all="ignore"):
                return self.constant(fold(*values), dtype)
        if op in _COMMUTATIVE:
            # A constant goes last, where the identities look for it.
            args = tuple(sorted(args, key=lambda arg: (self.value(arg) is not None, arg)))
        simpler = self._identity(op, args, dtype)
        return self._operation(op, args, dtype) if simpler is None else simpler

    def live(self, roots: Iterable[int]) -> set[int]:
        """The nodes that `roots` are computed from, themselves included."""
        found: set[int] = set()
        pending = list(roots)
        while pending:
            node = pending.pop()
            if node not in found:
                found.add(node)
                pending.extend(self.nodes[node].args)
        return found

    def _identity(self, op: str, args: tuple[int, ...], dtype: np.dtype) -> int | None:
        first, last = args[0], args[-1]
        left, right = self.value(first), self.value(last)
        if op in ("neg", "not") and self.nodes[first].op == op:
            return self.nodes[first].args[0]
        if op in PREDICATES and (left != left or right != right):
            return self.constant(op == "ne", dtype)
        if op in ("eq", "ne") and first == last and self.nodes[first].dtype.kind != "f":
            return self.constant(op == "eq", dtype)
        if (op in ("add", "sub") and right == 0) or (op in ("mul", "div", "pow") and right == 1):
            return first
        if op == "mul" and right == 0:
            return last
        if op == "div" and left == 0:
            return first
        if op in ("mul", "div") and right == -1:
            return self.apply("neg", first)
        if op == "sub" and left == 0:
            return self.apply("neg", last)
        if op in ("add", "sub") and self.nodes[last].op == "neg":
            return self.apply("sub" if op == "add" else "add", first, self.nodes[last].args[0])
        if op == "add" and self.nodes[first].op == "neg":
            return self.apply("sub", last, self.nodes[first].args[0])
        if op in ("and", "or", "max", "min") and first == last:
            return first
        if op in ("and", "or") and dtype.kind == "b" and right is not None:
            return first if bool(right) == (op == "and") else last
        return None

    def _operation(self, op: str, args: tuple[int, ...], dtype: np.dtype) -> int:
        return self._store(Node(op, args, dtype), (op, args, dtype))

    def _store(self, node: Node, key: tuple[Any, ...]) -> int:
        if key not in self._known:
            self.check_size(len(self.nodes) + 1)
            self._known[key] = len(self.nodes)
            self.nodes.append(node)
        return self._known[key]
