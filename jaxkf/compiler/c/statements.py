"""A routine as the body of a C function."""

import collections

from ..graph import BOOL
from ..graph.indexing import is_within
from .expressions import ATOM, Expression, Library, braced, c_type, literal
from .routine import Place, Routine

INDENT = "    "
_WIDTH = 66  # past this, the parts of an expression get names


def c_place(place: Place) -> str:
    return "s->" * place.in_state + place.name + "".join(f"[{at}]" for at in place.at)


class _Body:
    def __init__(self, routine: Routine, library: Library) -> None:
        self.routine, self.graph, self.library = routine, routine.graph, library
        self.lines: list[str] = []
        self.found: dict[int, Expression] = {}
        self.unnamed: set[int] = set()  # expressions that wait for their one reader
        self.readers = collections.defaultdict(list)
        for name in routine.live():
            for arg in self.graph.nodes[name].args:
                self.readers[arg].append(name)
        self.results, self.count = set(routine.results()), 0

    def _fresh(self) -> str:
        self.count += 1
        return f"v{self.count}"

    def declare(self, name: int) -> None:
        text, binding, dtype = self.found[name]
        if dtype == BOOL and binding == ATOM and text.startswith("is"):
            text += " != 0"  # for true, isnan and isfinite may give any number but 0
        label = "status" if name == self.routine.status else self.routine.labels.get(name)
        label = label or self._fresh()
        self.lines.append(f"{INDENT}const {c_type(dtype)} {label} = {text};")
        self.found[name] = Expression(label, ATOM, dtype)
        self.unnamed.discard(name)

    def _may_wait(self, name: int) -> bool:
        if len(self.readers[name]) != 1 or name in self.results or name in self.routine.labels:
            return False
        node, reader = self.graph.nodes[name], self.graph.nodes[self.readers[name][0]]
        if reader.op == "select" and len(reader.args) > 3:
            return False
        logical = reader.op in ("and", "or", "not") or (reader.op, reader.args[0]) == (
            "select",
            name,
        )
        return node.dtype.kind == "f" or (node.dtype == BOOL and logical)

    def _lookup(self, name: int) -> Expression:
        node = self.graph.nodes[name]
        (which, *cases), top = node.args, len(node.args) - 2
        at, items = self.found[which].text, [self.found[case].text for case in cases]
        if all(self.graph.value(case) is not None for case in cases):
            array = self.library.table(items, c_type(node.dtype))
        else:
            array = self._fresh()
            self.lines.append(braced(items, f"const {c_type(node.dtype)} {array}[]", INDENT))
        if not is_within(self.graph, which, top):
            signed = self.found[which].dtype.kind == "i"
            at = f"{at} < 0 ? 0 : " * signed + f"{at} > {top} ? {top} : {at}"
        return Expression(f"{array}[{at}]", ATOM, node.dtype)

    def _operation(self, name: int) -> Expression:
        node = self.graph.nodes[name]
        while True:
            found = self.library.operation(node, [self.found[arg] for arg in node.args])
            waiting = [arg for arg in node.args if arg in self.unnamed]
            if len(found.text) <= _WIDTH or not waiting:
                return found
            self.declare(max(waiting, key=lambda arg: len(self.found[arg].text)))

    def compute(self, title: str | None, nodes: set[int]) -> None:
        before = len(self.lines)
        for name in sorted(name for name in nodes if name not in self.found):
            node = self.graph.nodes[name]
            if node.op == "constant":
                self.found[name] = literal(node.value)
            elif node.op == "input":
                place = self.routine.reads[name]
                self.found[name] = Expression(c_place(place), ATOM, node.dtype)
                if not (place.in_state or place.is_local) and node.dtype.kind != "f":
                    # The caller's type is wider: its true may be 2, and its uint16 may be -1.
                    self.found[name] = self.library.in_range(self.found[name], node.dtype)
                    self.declare(name)
                elif place.in_state and name in self.results:
                    self.declare(name)  # its place may be written first
                elif len(self.readers[name]) > 1 and str in map(type, place.at):
                    self.declare(name)  # a compiler would load it again after each store
            else:
                is_lookup = node.op == "select" and len(node.args) > 3
                self.found[name] = self._lookup(name) if is_lookup else self._operation(name)
                self.unnamed.add(name)
                if not self._may_wait(name):
                    self.declare(name)
        if title and len(self.lines) > before:
            self.lines.insert(before, f"{INDENT}/* {title} */")
            self.lines.append("")


def statements(routine: Routine, library: Library) -> list[str]:
    """The lines that compute a routine's results, return a status that is not 0, and store them."""
    body, graph, live = _Body(routine, library), routine.graph, routine.live()
    is_step = routine.status is not None
    body.compute("Predict.", graph.live(routine.predicted) & live)
    body.compute("Update." if is_step else None, graph.live(node for _, node in routine.writes))
    body.compute("Check.", live)
    lines = body.lines
    if routine.status is not None and (status := body.found[routine.status].text) != "0":
        lines += [f"{INDENT}if ({status} != 0)", f"{INDENT * 2}return (int){status};", ""]
    return lines + [
        f"{INDENT}{c_place(at)} = {body.found[node].text};" for at, node in routine.writes
    ]


def assignments(routine: Routine, tests: list[list[str]], library: Library) -> list[str]:
    """The lines for a routine that reads nothing that it writes. Each write has some `tests`."""
    body, done = _Body(routine, library), 0
    body.results = set()
    for _, node in routine.writes:
        body.readers[node].append(node)  # so that a result which nothing else reads gets no name
    for (place, node), own in sorted(
        zip(routine.writes, tests, strict=True), key=lambda x: x[0][1]
    ):
        body.compute(None, set(range(done, done := node + 1)))
        test = f"if ({' && '.join(own)}) " * bool(own)
        body.lines.append(f"{INDENT}{test}{c_place(place)} = {body.found[node].text};")
    return body.lines
