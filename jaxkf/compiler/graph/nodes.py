"""A straight-line program, simplified as it is built.

An array is a NumPy array of names, so slicing, transposing and joining cost nothing. A name is
that of a scalar node, or of one entry of a block: a node whose many numbers lie in memory.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .folding import COMMUTATIVE, FOLDS, PREDICATES, converted
from .views import ENTRY, Nodes, entries, is_view, strides

BOOL, INT = np.dtype(bool), np.dtype(np.int32)
# The most numbers in a block that is computed: XLA, which uses every core, is faster beyond.
LARGEST_BLOCK = 1 << 16
_SAMPLE = 512  # bytes at each end of an operand that are hashed; the rest is only compared


class NotScalar(Exception):
    """The function cannot be reduced to a graph; the message says why."""


class TooLarge(NotScalar):
    """It has a graph, but one past the limit."""


class Node(NamedTuple):
    op: str  # "input", "constant", "convert", "select", a key of FOLDS, or one of `blocks.py`
    args: tuple[int, ...]
    dtype: np.dtype
    value: Any = None  # a scalar constant's value


class Block(NamedTuple):
    size: int
    operands: tuple[Nodes, ...] = ()
    detail: Any = None


class Branch(NamedTuple):
    """The nodes of a branch are read only where `condition` holds, so a back end may skip them."""

    condition: int
    path: tuple[int, ...]  # the branches that lead to it, from 0, which always runs, to itself


class Graph:
    """Nodes in evaluation order, named by position.

    Constants are folded, and a repeated operation is stored once. Rewrites are exact but for
    one: a constant zero is structural, so that it adds nothing and annihilates any factor.

    Args:
        limit: The most nodes.
        precompute: Whether JAX itself evaluates the loops and library calls that have only
            constant arguments. Each is then compiled alone, which is too slow for everyday use.
        dense: Whether large arrays may be blocks.
        long: The length of an axis of which the graph holds one point, as `long/` describes.
    """

    def __init__(
        self, limit: int, precompute: bool = False, dense: bool = False, long: int | None = None
    ) -> None:
        self.nodes: list[Node] = []
        self.limit, self.precompute, self.dense = limit, precompute, dense and not long
        self.long, self.wide = long, set[int]()  # the nodes that differ along that axis
        self.halves: dict[int, tuple[int, int]] = {}  # the words that a key was made of
        self.blocks: dict[int, Block] = {}
        self.entries: dict[int, int] = {}  # the entry of a block that an "entry" node reads
        self.branches = [Branch(-1, (0,))]
        self.branch_of: list[int] = []
        self.branch = 0  # where new nodes go
        # In a graph that is to be differentiated, the nodes that have a derivative.
        self.active: set[int] = set()
        self.sums: set[int] = set()  # results of sums from which a constant zero was dropped
        # Choices between 0 and -0, which fill a Jacobian of `where`. As terms they are structural.
        self._either_zero: dict[int, int] = {}
        self._known: list[dict[Any, int]] = [{}]
        self._scopes = self._known[:]
        self._operands: dict[Any, list[tuple[bytes, tuple[Nodes, list[int]]]]] = {}
        self._views: dict[Any, tuple[Nodes, list[int]]] = {}
        self._names: dict[int, Nodes] = {}  # of each block's entries
        self._is_constant, self._numbers = np.zeros(1024, bool), np.zeros(1024, np.int64)

    def check_size(self, size: int) -> None:
        if size > self.limit:
            raise TooLarge(f"it takes more than {self.limit:,} scalar operations")

    def input(self, dtype: np.dtype) -> int:
        return self._append(Node("input", (), dtype), 0)

    def short(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the names that stand for an array."""
        if self.long is None:
            return shape
        if shape.count(self.long) > 1:
            raise NotScalar("it has an array with two long axes")
        return tuple(1 if size == self.long else size for size in shape)

    def position(self) -> int:
        """The index along the long axis."""
        if "position" not in self._known[0]:
            name = self._known[0]["position"] = self._append(Node("position", (), INT), 0)
            self.wide.add(name)
        return self._known[0]["position"]

    def constant(self, value: Any, dtype: np.dtype) -> int:
        value = value[()] if isinstance(value, np.ndarray) else value
        # As keys, 0.0 would equal -0.0, and NaN nothing.
        is_plain = type(value) in (int, bool, np.bool_) or (value != 0 and value == value)
        key: Any = (dtype, type(value), value) if is_plain else None
        if (name := self._known[0].get(key)) is not None:
            return name
        with np.errstate(all="ignore"):
            value = np.asarray(value).astype(dtype)[()]
        bits = value.tobytes()
        if (name := self._known[0].get((dtype, bits))) is None:
            name = self._known[0][dtype, bits] = self._append(Node("constant", (), dtype, value), 0)
            if name + 1 >= len(self._numbers):
                self._is_constant = np.pad(self._is_constant, (0, name + 2))
                self._numbers = np.pad(self._numbers, (0, name + 2))
            self._is_constant[name] = True
            self._numbers[name : name + 1].view(dtype)[0] = value
        if key is not None:
            self._known[0][key] = name
        return name

    def value(self, name: int) -> Any:
        """The value of a constant, else None."""
        return self.nodes[self.scalar(name)].value

    def is_constant(self, names: Nodes) -> np.ndarray:
        return self._is_constant.take(names, mode="clip")

    def values(self, names: Nodes) -> np.ndarray | None:
        """The values of an array that is wholly constant, else None."""
        first = int(names.flat[0])
        if first < ENTRY and self.nodes[first].value is None:
            return None
        if first >= ENTRY:
            source = first // ENTRY - 1
            if self.nodes[source].op != "table" or (names // ENTRY != source + 1).any():
                return None
            return self.blocks[source].detail[names % ENTRY]
        if not self.is_constant(names).all():
            return None
        dtype = self.nodes[first].dtype
        return self._numbers.view(dtype)[names * (8 // dtype.itemsize)]

    def dtype(self, names: Nodes | int) -> np.dtype:
        name = names.flat[0] if isinstance(names, np.ndarray) else names
        return self.nodes[name if name < ENTRY else name // ENTRY - 1].dtype

    def scalar(self, name: int) -> int:
        """The scalar node for any name."""
        if name < ENTRY:
            return name
        if name not in self._known[0]:
            source = name // ENTRY - 1
            op, _, dtype, _ = self.nodes[source]
            if op == "table":
                return self.constant(self.blocks[source].detail[name % ENTRY], dtype)
            node = self._append(Node("entry", (source,), dtype), self.branch_of[source])
            self._known[0][name], self.entries[node] = node, name
        return self._known[0][name]

    def sources(self, names: Nodes) -> list[int]:
        """The scalar nodes and blocks that an array's entries come from."""
        if names.size > 16:
            if is_view(names):
                return [names.item(0) // ENTRY - 1]
            first = int(names.min()) // ENTRY
            if first and first == int(names.max()) // ENTRY:
                return [first - 1]
            names = np.where(names < ENTRY, names, names // ENTRY * ENTRY).ravel()
            names = names[np.append(True, names[1:] != names[:-1])]
        return list({n if n < ENTRY else n // ENTRY - 1: None for n in names.ravel().tolist()})

    def is_active(self, names: Nodes) -> bool:
        return bool(self.active) and not self.active.isdisjoint(self.sources(names))

    def block(self, op: str, dtype: np.dtype, block: Block, key: Any = None) -> Nodes:
        """The entries of a block. `key` stands for its `detail` when repeats are looked for."""
        if block.operands and block.size > LARGEST_BLOCK and op != "result":
            raise TooLarge(f"it computes an array of more than {LARGEST_BLOCK:,} numbers")
        # One copy serves as key and operand: the caller may go on to assign to the originals.
        frozen = [self._frozen(names) for names in block.operands]
        key = (op, dtype, key, *(id(names) for names, _ in frozen))
        name = None if op == "input" else self._found(key)
        if name is None:
            args = tuple({source: None for _, sources in frozen for source in sources})
            name = self._scopes[0][key] = self._append(Node(op, args, dtype), self.branch)
            self.blocks[name] = block._replace(operands=tuple(names for names, _ in frozen))
            self._names[name] = entries(name, block.size)
        return self._names[name]

    def _frozen(self, names: Nodes) -> tuple[Nodes, list[int]]:
        """The graph's one read-only array that equals `names`, and its sources."""
        if names.size and (steps := strides(names)) is not None:
            if (key := (first := names.item(0), names.shape, steps)) not in self._views:
                source, start = first // ENTRY - 1, 8 * (first % ENTRY)
                whole, apart = self._names[source], [8 * step for step in steps]
                self._views[key] = np.ndarray(names.shape, np.int64, whole, start, apart), [source]
            return self._views[key]
        data = np.ascontiguousarray(names, np.int64).tobytes()
        alike = self._operands.setdefault((names.shape, data[:_SAMPLE], data[-_SAMPLE:]), [])
        for known, found in alike:
            if known == data:
                return found
        array = np.frombuffer(data, np.int64).reshape(names.shape)
        alike.append((data, (array, self.sources(array))))
        return alike[-1][1]

    def enter(self, branch: int) -> None:
        self.branch = branch
        self._scopes = [self._known[step] for step in reversed(self.branches[branch].path)]

    def branch_where(self, condition: int) -> int:
        """The branch within the current one that matters where `condition` holds."""
        condition = self.scalar(condition)
        if self._decided(condition):
            return self.branch
        key, known = ("branch", condition), self._known[self.branch]
        if key not in known:
            known[key] = len(self.branches)
            self.branches.append(Branch(condition, (*self.branches[self.branch].path, known[key])))
            self._known.append({})
        return known[key]

    def conditions(self, branch: int) -> list[int]:
        """Those of a branch and of all that lead to it."""
        return [self.branches[step].condition for step in self.branches[branch].path[1:]]

    def _decided(self, which: int) -> Any:
        """The value that a selector is known to have in the current branch, or None."""
        if self.branch and any(
            self.branches[step].condition == which for step in self.branches[self.branch].path
        ):
            return True
        return self.nodes[which].value

    def selector(self, which: int) -> int:
        """`which`, without a conversion from a boolean, and as a constant where it is decided."""
        which = self.scalar(which)
        test = self.nodes[which]
        if test.op == "convert" and self.nodes[test.args[0]].dtype == BOOL:
            which = test.args[0]
        return self.constant(1, BOOL) if self._decided(which) is True else which

    def convert(self, name: int, dtype: np.dtype) -> int:
        name = self.scalar(name)
        if self.nodes[name].dtype == dtype:
            return name
        if (value := self.value(name)) is not None:
            return self.constant(converted(value, dtype), dtype)
        return self.operation("convert", (name,), dtype)

    def bitcast(self, name: int, dtype: np.dtype) -> int:
        """The same bits as another dtype of the same size."""
        if self.dtype(name) == dtype:
            return name
        if (value := self.value(name)) is not None:
            return self.constant(value.view(dtype), dtype)
        return self.operation("bitcast", (self.scalar(name),), dtype)

    def select(self, which: int, *cases: int) -> int:
        """`cases[which]`, for a boolean or an integer within range."""
        which = self.selector(which)
        test = self.nodes[which]
        if test.value is not None:
            return self.scalar(cases[min(max(int(test.value), 0), len(cases) - 1)])
        cases = tuple(map(self.scalar, cases[:2] if test.dtype == BOOL else cases))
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
        dtype = self.nodes[cases[0]].dtype
        name = self.operation("select", (which, *cases), dtype)
        if dtype.kind == "f" and all(self.nodes[case].value == 0 for case in cases):
            self._either_zero[name] = self.constant(0, dtype)
        return name

    def apply(self, op: str, *args: int) -> int:
        first, last = args[0], args[-1]
        if first >= ENTRY or last >= ENTRY:
            return self.apply(op, *map(self.scalar, args))
        if self._either_zero and op in ("add", "sub", "mul", "div"):
            zeros, is_term = self._either_zero, op != "div"
            args = first, last = zeros.get(first, first), zeros.get(last, last) if is_term else last
        left, right = self.nodes[first].value, self.nodes[last].value
        dtype = BOOL if op in PREDICATES else self.nodes[first].dtype
        if left is not None and right is not None and (fold := FOLDS[op]) is not None:
            with np.errstate(all="ignore"):
                return self.constant(fold(*(left, right)[: len(args)]), dtype)
        if op in COMMUTATIVE and right is None and (left is not None or first > last):
            # A constant goes last, where the identities look for it.
            args, left, right = (last, first), right, left
        if op == "atan2" and self.sums:
            args = tuple(map(self._with_signed_zero, args))
        if left is None and right is None:
            simpler = self._of_variables(op, args[0], args[-1], dtype)
        else:
            simpler = self._of_a_constant(op, args[0], args[-1], dtype)
        return self.operation(op, args, dtype) if simpler is None else simpler

    def exactly(self, op: str, *args: int) -> int:
        """An arithmetic operation in which a constant zero is a number like any other."""
        args = tuple(map(self.scalar, args))
        if all(self.nodes[arg].value is not None for arg in args):
            return self.apply(op, *args)
        return self.operation(op, args, self.nodes[args[0]].dtype)

    def alias(self, value: int, changes: int) -> int:
        """A node with the value of the first and the derivative of the second."""
        value, changes = self.scalar(value), self.scalar(changes)
        if changes in self.active:
            same = value == changes
            return value if same else self.operation("alias", (value, changes), self.dtype(value))
        return (
            self.operation("stop", (value,), self.dtype(value)) if value in self.active else value
        )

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

    def _with_signed_zero(self, name: int, depth: int = 3) -> int:
        """A sum that has +0 among its terms is never -0, and an angle can tell the difference."""
        op, args, dtype, _ = self.nodes[name]
        if name in self.sums:
            return self.exactly("add", name, self.constant(0, dtype))
        if depth and op in ("neg", "mul", "div"):
            return self.apply(op, *(self._with_signed_zero(arg, depth - 1) for arg in args))
        return name

    def _of_a_constant(self, op: str, first: int, last: int, dtype: np.dtype) -> int | None:
        left, right = self.nodes[first].value, self.nodes[last].value
        if op in PREDICATES:
            return self.constant(op == "ne", dtype) if left != left or right != right else None
        if right is None:
            return first if op == "div" and left == 0 and dtype.kind == "f" else None
        if (op in ("add", "sub") and right == 0) or (op in ("mul", "div", "pow") and right == 1):
            return first
        if op == "mul" and right == 0:
            return self.constant(0, dtype)
        if op in ("mul", "div") and right == -1:
            return self.apply("neg", first)
        if op in ("and", "or") and dtype.kind == "b":
            return first if bool(right) == (op == "and") else last
        return None

    def _of_variables(self, op: str, first: int, last: int, dtype: np.dtype) -> int | None:
        left, right = self.nodes[first], self.nodes[last]
        if op == "add" or op == "sub":
            if right.op == "neg":
                return self.apply("sub" if op == "add" else "add", first, right.args[0])
            if op == "add" and left.op == "neg":
                return self.apply("sub", last, left.args[0])
        elif first == last:
            if op in ("neg", "not") and left.op == op:
                return left.args[0]
            if op in ("eq", "ne") and left.dtype.kind != "f":
                return self.constant(op == "eq", dtype)
            if op in ("and", "or", "max", "min"):
                return first
        return None

    def operation(self, op: str, args: tuple[int, ...], dtype: np.dtype) -> int:
        """A scalar node, with no rewriting."""
        node = Node(op, args, dtype)
        if (name := self._found(node)) is None:
            name = self._scopes[0][node] = self._append(node, self.branch)
        return name

    def _found(self, key: Any) -> int | None:
        # A branch differentiates a copy of its own, or its guard would not keep a NaN slope out.
        for depth, scope in enumerate(self._scopes):
            if (name := scope.get(key)) is not None and not (depth and name in self.active):
                return name
        return None

    def _append(self, node: Node, branch: int) -> int:
        name = len(self.nodes)
        if name >= self.limit:
            self.check_size(name + 1)
        self.nodes.append(node)
        self.branch_of.append(branch)
        is_spread = self.long and not node.op.startswith(("total", "pick"))
        if is_spread and (node.op in ("running", "tally") or not self.wide.isdisjoint(node.args)):
            self.wide.add(name)
        moves = self.active and node.op != "stop" and not self.active.isdisjoint(node.args)
        if moves and node.dtype.kind == "f":
            self.active.add(name)
        return name
