"""The elementwise operations, and their values on constants as XLA defines them."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _divide(a: Any, b: Any) -> Any:
    if a.dtype.kind == "f":
        return a / b
    return np.where(b != 0, (a - np.fmod(a, b)) // b, ~np.zeros_like(a))


def _remainder(a: Any, b: Any) -> Any:
    return np.fmod(a, b) if a.dtype.kind == "f" else np.where(b != 0, np.fmod(a, b), a)


def _round_away(a: Any) -> Any:
    whole = np.trunc(a)
    return np.copysign(np.abs(whole) + (np.abs(a - whole) >= 0.5), a)


def _larger(a: Any, b: Any) -> Any:
    return np.where((a == b) & np.signbit(b), a, np.where(a == b, b, np.maximum(a, b)))


def _smaller(a: Any, b: Any) -> Any:
    return np.where((a == b) & np.signbit(a), a, np.where(a == b, b, np.minimum(a, b)))


def _shift(function: Callable[..., Any], kind: str) -> Callable[..., Any]:
    """Like XLA's, NumPy's shifts take a negative count as a large one, and shift everything out."""
    return lambda a, b: function(*(x.astype(f"{kind}{a.dtype.itemsize}") for x in (a, b)))


def converted(value: Any, dtype: np.dtype) -> Any:
    """To an integer, NaN gives 0, and a float that does not fit gives the nearest that does."""
    with np.errstate(all="ignore"):
        if not (value.dtype.kind == "f" and dtype.kind in "iu"):
            return value.astype(dtype)
        limits, value = np.iinfo(dtype), np.where(np.isnan(value), 0, value).astype(float)
        inside = np.maximum(value, float(limits.min)).astype(dtype)
        return np.where(value >= float(limits.max), dtype.type(limits.max), inside)


# Under their `jax.lax` names. Each takes NumPy scalars or arrays.
FOLDS: dict[str, Callable[..., Any] | None] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": _divide, "rem": _remainder,
    "neg": np.negative, "abs": np.abs, "sign": lambda a: np.where(a == 0, a, np.sign(a)),
    "max": _larger, "min": _smaller,
    "sqrt": np.sqrt, "rsqrt": lambda a: 1 / np.sqrt(a), "cbrt": np.cbrt, "pow": np.float_power,
    "exp": np.exp, "exp2": np.exp2, "expm1": np.expm1,
    "log": np.log, "log2": np.log2, "log1p": np.log1p,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "atan2": np.arctan2,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
    "logistic": lambda a: 1 / (1 + np.exp(-a)), "erf": None, "erfc": None, "lgamma": None,
    "erf_inv": None, "shift_left": _shift(np.left_shift, "u"),
    "shift_right_logical": _shift(np.right_shift, "u"),
    "shift_right_arithmetic": _shift(np.right_shift, "i"),
    "floor": np.floor, "ceil": np.ceil, "round": _round_away, "round_even": np.rint,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal,
    "gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert,
}  # fmt: skip
COMMUTATIVE = {"add", "mul", "max", "min", "eq", "ne", "and", "or", "xor"}
PREDICATES = {"eq", "ne", "lt", "le", "gt", "ge", "is_finite"}
