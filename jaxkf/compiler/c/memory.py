"""Where looped code keeps its values, and how a loop finds them."""

import collections
import itertools
from collections.abc import Iterable, Mapping

import numpy as np

from .expressions import Library, c_type
from .routine import Place
from .statements import INDENT

_WINDOW = 1024  # the bytes past a pointer that one instruction of a Cortex-M can load
_WASTE = 4  # scattered free entries for each one wanted, from which they are used
_UNSIGNED = {1: "unsigned char", 2: "unsigned short", 4: "unsigned long"}


class Memory:
    """A local array for each type, whose entries are used again once they have been read.

    The floats are reached through a pointer for each window. If the compiler can see where those
    point it works out every far address anew, which makes the code a tenth longer.
    """

    def __init__(self) -> None:
        self._taken: dict[str, bytearray] = collections.defaultdict(bytearray)
        self._types: dict[str, np.dtype] = {}
        self._windows: set[tuple[str, int]] = set()

    def take(self, dtype: np.dtype, count: int = 1) -> list[Place]:
        """Entries side by side, which need no table, unless that would leave too many unused."""
        name = f"{c_type(dtype) if dtype.kind == 'f' else dtype.name}s"
        self._types[name], taken = dtype, self._taken[name]
        if (start := taken.find(bytes(count))) < 0:
            start = 0 if taken.count(0) >= _WASTE * count else len(taken.rstrip(b"\0"))
        free = (k for k in itertools.count(start) if k >= len(taken) or not taken[k])
        found = list(itertools.islice(free, count))
        taken.extend(bytes(max(found[-1] + 1 - len(taken), 0)))
        for k in found:
            taken[k] = 1
        return [Place(name, (k,), False, True) for k in found]

    def release(self, places: Iterable[Place]) -> None:
        for place in places:
            self._taken[place.name][int(place.at[0])] = 0

    def window(self, name: str, index: int) -> tuple[str, int]:
        """The pointer through which an entry of any array is reached, and its index from there."""
        if name not in self._types or self._types[name].kind != "f":
            return name, index
        size = _WINDOW // self._types[name].itemsize
        # A stride may begin outside the array, in lanes that store nothing. A pointer may not.
        start = min(max(index, 0), len(self._taken[name])) // size * size
        self._windows.add((name, start))
        return f"{name[0]}{start}", index - start

    def declarations(self, library: Library) -> list[str]:
        lines = []
        for name, dtype in self._types.items():
            kind = "bool" if dtype.kind == "b" else c_type(dtype)
            # Beside skipped code, an operation whose result is dropped may read what nothing wrote.
            lines.append(f"{kind} {name}[{len(self._taken[name])}] = {{0}};")
        for name, start in sorted(self._windows):
            pointer = library.hidden(f"{name} + {start}", self._types[name])
            lines.append(f"{c_type(self._types[name])} *const {name[0]}{start} = {pointer};")
        return lines


class Indices:
    """Those of one loop: a stride times its counter `i`, or else an entry of its table's row `at`.

    The tables are what keeps a sparse or symmetric matrix compact.
    """

    def __init__(self, memory: Memory, lanes: int) -> None:
        self._memory, self._lanes = memory, lanes
        self._table: dict[tuple[int, ...], int] = {}

    def place(self, places: Mapping[int, Place], only_there: bool) -> Place:
        """A place for each of some lanes, as one. Unless `only_there`, it is valid in all."""
        first = next(iter(places.values()))
        name, at = first.name, list[int | str]()
        for axis in range(len(first.at)):
            values = {lane: int(place.at[axis]) for lane, place in places.items()}
            start, term = self._index(values, only_there)
            name, start = self._memory.window(name, start) if first.is_local else (name, start)
            text = f"{start} + {term}".removeprefix("0 + ").replace("+ -", "- ")
            at.append(text if term else start)
        return first._replace(name=name, at=tuple(at))

    def _index(self, values: dict[int, int], only_there: bool) -> tuple[int, str]:
        (lane, first), (end, last) = min(values.items()), max(values.items())
        if (least := min(values.values())) == max(values.values()):
            return least, ""
        step = (last - first) // (end - lane)
        is_strided = all(value == first + step * (k - lane) for k, value in values.items())
        if is_strided and (only_there or (lane, end) == (0, self._lanes - 1)):
            return first - step * lane, "i" if step == 1 else f"{step} * i"
        offsets = tuple(values.get(k, least) - least for k in range(self._lanes))
        return least, f"at[{self._table.setdefault(offsets, len(self._table))}]"

    def around(self, body: list[str], library: Library) -> list[str]:
        """The loop with this body."""
        if self._table:
            rows = np.array(list(self._table)).T
            kind = _UNSIGNED[np.min_scalar_type(rows.max()).itemsize]
            name = library.table(list(map(str, rows.ravel())), kind)
            body = [f"{INDENT}const {kind} *const at = {name} + {len(self._table)} * i;", *body]
        head = f"for (int i = 0; i < {self._lanes}; i++) " * (self._lanes > 1)
        return [head + "{", *body, "}"]
