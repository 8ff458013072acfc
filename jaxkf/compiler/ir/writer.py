"""Writing functions in LLVM's IR, as text."""

import contextlib
import functools
import hashlib
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

# Metadata that has LLVM turn a selection into a branch.
PREDICTABLE = '!{!"branch_weights", i32 2000, i32 1}'
_SELDOM = ', !prof !{!"branch_weights", i32 1, i32 2000}'


class Machine(NamedTuple):
    """What the generated code depends on."""

    vector_bytes: int
    registers: int  # vector registers
    system: str = "Linux"  # as `platform.system` has it
    is_gpu: bool = False

    def lanes(self, dtype: np.dtype) -> int:
        return self.vector_bytes // max(dtype.itemsize, 4)


class Symbol:
    """A function or a table. Its name is a digest of its text, so it means one thing anywhere."""

    def __init__(self, kind: str, text: str, declaration: str, needs: Sequence["Symbol"]) -> None:
        self.name = f"jaxkf_{kind}_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
        self.text, self.declaration = (
            t.replace("@@", f"@{self.name}") for t in (text, declaration)
        )
        self.needs = needs

    def __str__(self) -> str:
        return f"@{self.name}"

    def twin(self) -> "Symbol":
        """The same under another name."""
        text, declaration = (t.replace(str(self), "@@") for t in (self.text, self.declaration))
        return Symbol("twin", text, declaration, self.needs)


class External(Symbol):
    """A function of the C library."""

    def __init__(self, name: str, result: str, arguments: Sequence[str]) -> None:
        self.name, self.text, self.needs = name, "", ()
        self.declaration = f"declare {result} @{name}({', '.join(arguments)}) nounwind"


def table(values: np.ndarray) -> Symbol:
    data = np.ascontiguousarray(values).tobytes()
    escaped = "\\" + data.hex("\\")
    text = f'@@ = constant [{len(data)} x i8] c"{escaped}", align 64'
    return Symbol("table", text, "@@ = external constant i8", ())


def vector(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


@functools.cache
def stored_type(dtype: np.dtype, width: int = 1) -> str:
    floats = {4: "float", 8: "double"}
    return vector(floats[dtype.itemsize] if dtype.kind == "f" else f"i{8 * dtype.itemsize}", width)


@functools.cache
def value_type(dtype: np.dtype, width: int = 1) -> str:
    return vector("i1", width) if dtype.kind == "b" else stored_type(dtype, width)


def literal(value: Any, dtype: np.dtype, width: int = 1) -> str:
    if dtype.kind == "f":
        text = "0x" + struct.pack(">d", float(dtype.type(value))).hex()
    else:
        text = str(bool(value)).lower() if dtype.kind == "b" else str(int(value))
    return text if width == 1 else f"splat ({value_type(dtype)} {text})"


def counting(numbers: range) -> str:
    """A constant vector of integers, with its type."""
    return f"<{len(numbers)} x i32> <{', '.join(f'i32 {k}' for k in numbers)}>"


def power_of_two(most: int) -> int:
    return 1 << (most.bit_length() - 1)


class Loop:
    """The index of a loop, and the values that go round with it: assign their successors."""

    def __init__(self, index: str, values: list[str]) -> None:
        self.index, self.values = index, values


class Function:
    """A function that is being written. Its arguments are named by the caller."""

    def __init__(self, kind: str, result: str = "void", **arguments: str) -> None:
        self.kind, self.result, self.arguments = kind, result, arguments
        self.lines, self.label = ["start:"], "start"
        self.needs: dict[str, Symbol] = {}
        self.branches = 0  # selections that were marked as predictable
        self.series = 0  # elementary functions that were written out
        self.on_gpu = False  # where a library has those, and nothing is compiled lightly

    def finish(self, value: str = "", lightly: bool = False) -> Symbol:
        """`lightly`, LLVM allocates registers well but picks each instruction by itself."""
        self.do(f"ret {self.result} {value}")
        named = ", ".join(f"{kind} %{name}" for name, kind in self.arguments.items())
        head, lightly = f"{self.result} @@({named}) nounwind", lightly and not self.on_gpu
        text = "\n".join([f"define {head}{' noinline optnone' * lightly} {{", *self.lines, "}"])
        return Symbol(self.kind, text, f"declare {head}", list(self.needs.values()))

    def return_early(self, value: str = "") -> None:
        self.do(f"ret {self.result} {value}")
        self._open(f"unreached{len(self.lines)}")

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def use(self, symbol: Symbol) -> str:
        self.needs[symbol.name] = symbol
        return str(symbol)

    def call(self, symbol: Symbol, *arguments: str, result: str = "void") -> str:
        text = f"call {result} {self.use(symbol)}({', '.join(arguments)})"
        if result != "void":
            return self.let(text)
        self.do(text)
        return ""

    def integer(self, op: str, left: Any, right: Any) -> str:
        if op == "min":
            return self.let(f"call i64 @llvm.smin(i64 {left}, i64 {right})")
        return self.let(f"{op} i64 {left}, {right}")

    def at(self, pointer: str, dtype: np.dtype, *terms: Any) -> str:
        """The address of an entry. A term is an offset, or an (index, stride) pair."""
        for term in terms:
            index, stride = term if isinstance(term, tuple) else (term, 1)
            if isinstance(index, int):
                index, stride = index * stride, 1
            if index != 0 and stride != 0:
                index = index if stride == 1 else self.integer("mul", index, stride)
                pointer = self.let(
                    f"getelementptr {stored_type(dtype)}, ptr {pointer}, i64 {index}"
                )
        return pointer

    def load(self, pointer: str, dtype: np.dtype, width: int = 1, align: int = 0) -> str:
        kind = stored_type(dtype, width)
        value = self.let(f"load {kind}, ptr {pointer}, align {align or dtype.itemsize}")
        return self.let(f"icmp ne {kind} {value}, zeroinitializer") if dtype.kind == "b" else value

    def store(
        self, value: str, pointer: str, dtype: np.dtype, width: int = 1, align: int = 0
    ) -> None:
        kind = stored_type(dtype, width)
        if dtype.kind == "b":
            value = self.let(f"zext {value_type(dtype, width)} {value} to {kind}")
        self.do(f"store {kind} {value}, ptr {pointer}, align {align or dtype.itemsize}")

    def joined(self, values: Sequence[str], dtype: np.dtype) -> str:
        """These scalars as one vector."""
        if len(values) == 1:
            return values[0]
        kind, whole, found = value_type(dtype), value_type(dtype, len(values)), "poison"
        for k, value in enumerate(values):
            found = self.let(f"insertelement {whole} {found}, {kind} {value}, i64 {k}")
        return found

    def spread(self, value: str, dtype: np.dtype, width: int) -> str:
        if width == 1:
            return value
        kind = value_type(dtype, width)
        first = self.let(f"insertelement {kind} poison, {value_type(dtype)} {value}, i64 0")
        return self.let(
            f"shufflevector {kind} {first}, {kind} poison, <{width} x i32> zeroinitializer"
        )

    def any(self, flags: str, width: int) -> str:
        return (
            flags
            if width == 1
            else self.let(f"call i1 @llvm.vector.reduce.or(<{width} x i1> {flags})")
        )

    def begin_if(self, condition: str, seldom: bool = False) -> tuple[str, str]:
        before, name = self.label, f"if{len(self.lines)}"
        self.do(f"br i1 {condition}, label %{name}, label %end{name}{_SELDOM * seldom}")
        self._open(name)
        return before, f"end{name}"

    def end_if(
        self, begun: tuple[str, str], merged: Sequence[tuple[str, str, str]] = ()
    ) -> list[str]:
        """Close the branch. `merged` holds (type, value within it, value without it)."""
        (before, end), inside = begun, self.label
        self.do(f"br label %{end}")
        self._open(end)
        return [
            self.let(f"phi {t} [{new}, %{inside}], [{old}, %{before}]") for t, new, old in merged
        ]

    @contextlib.contextmanager
    def loop(self, count: Any, step: int = 1, *carried: tuple[str, str]) -> Iterator[Loop]:
        """`for index in range(0, count, step)`, at least once, carrying (type, start)s."""
        if isinstance(count, int) and count <= step:
            yield Loop("0", [start for _, start in carried])
            return
        before, name = self.label, f"loop{len(self.lines)}"
        self.do(f"br label %{name}")
        self._open(name)
        first, pairs = len(self.lines), [("i64", "0"), *carried]
        names = [self.let("") for _ in pairs]
        loop = Loop(names[0], names[1:])
        yield loop
        following = self.integer("add", loop.index, step)
        for k, ((kind, start), new) in enumerate(
            zip(pairs, [following, *loop.values], strict=True)
        ):
            self.lines[first + k] += f"phi {kind} [{start}, %{before}], [{new}, %{self.label}]"
        more = self.integer("icmp slt", following, count)
        self.do(f"br i1 {more}, label %{name}, label %end{name}")
        self._open(f"end{name}")

    @contextlib.contextmanager
    def until(self, is_done: Callable[[], str]) -> Iterator[None]:
        """Repeat, at least once, until the flag that `is_done` writes is set."""
        name = f"until{len(self.lines)}"
        self.do(f"br label %{name}")
        self._open(name)
        yield
        self.do(f"br i1 {is_done()}, label %end{name}, label %{name}")
        self._open(f"end{name}")

    @contextlib.contextmanager
    def tiles(self, count: Any, size: int) -> Iterator[str]:
        """The starts of tiles that cover `count` >= `size`. The last may overlap the one before."""
        with self.loop(count, size) as loop:
            if isinstance(count, int) and count % size == 0:
                yield loop.index
            else:
                yield self.integer("min", loop.index, self.integer("sub", count, size))

    def _open(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label
