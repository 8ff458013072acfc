"""Integer operations as the bodies of C functions of `a` and `b`.

XLA's integers wrap around, and its division is defined everywhere. C promises the first only of
unsigned types, so the arithmetic is done in one, and its lowest bits are read back.
"""

import numpy as np

_WRAPPING = {"add": "{a} + {b}", "sub": "{a} - {b}", "mul": "{a} * {b}", "neg": "0 - {a}"}
_PLAIN = {
    "max": "a > b ? a : b", "min": "a < b ? a : b", "and": "a & b", "or": "a | b", "xor": "a ^ b",
}  # fmt: skip


def bits_type(dtype: np.dtype) -> str:
    """An unsigned type that is wide enough, and that C never promotes to a signed one."""
    return "unsigned long long" if dtype.itemsize == 8 else "unsigned long"


def from_bits(dtype: np.dtype, kind: str) -> str:
    """The number of `dtype`, held in the C type `kind`, that has the lowest bits of `a`."""
    top = np.iinfo(dtype).max
    positive = f"({kind})(a & {top:#x})"
    if dtype.kind == "u":
        return positive
    return f"a & {top + 1:#x} ? -({kind})(~a & {top:#x}) - 1 : {positive}"


def body(op: str, dtype: np.dtype) -> str | None:
    """None for an unknown operation. `wrap` stands for the function made of `from_bits`."""
    a, b = (f"({bits_type(dtype)}){name}" for name in "ab")
    if op in _WRAPPING:
        return f"wrap({_WRAPPING[op].format(a=a, b=b)})"
    if op.startswith("shift"):
        bits = 8 * dtype.itemsize
        whole = f"({a} & {2**bits - 1:#x})"
        moved = f"{b} >= {bits} ? 0 : {{}} {'<<' if op == 'shift_left' else '>>'} b"
        if op != "shift_right_arithmetic":
            return f"wrap({moved.format(whole)})"
        flipped = moved.format(f"(~{a} & {2**bits - 1:#x})")
        return f"wrap({whole} >> {bits - 1} ? ~({flipped}) : {moved.format(whole)})"
    if dtype.kind == "u":
        top = f"{np.iinfo(dtype).max:#x}"
        own = {
            "abs": "a",
            "sign": "a != 0",
            "not": f"a ^ {top}",
            "div": f"b == 0 ? {top} : a / b",
            "rem": "b == 0 ? a : a % b",
        }
    else:
        own = {
            "abs": f"a < 0 ? wrap(0 - {a}) : a",
            "sign": "(a > 0) - (a < 0)",
            "not": "~a",
            "div": f"b == 0 ? -1 : b == -1 ? wrap(0 - {a}) : a / b",
            "rem": "b == 0 ? a : b == -1 ? 0 : a % b",
        }
    return (_PLAIN | own).get(op)
