"""A traced filter laid out as a state and the routines that change it."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..compiler.c.routine import Place, Routine, rebuilt
from ..compiler.graph import Graph, Nodes
from .tracing import Trace, flatten


class Variable(NamedTuple):
    """A field of the state, or an argument."""

    name: str  # made of ASCII letters, digits and underscores
    shape: tuple[int, ...]
    dtype: np.dtype
    meaning: str | None  # the name that the user knows it by; None if it is private


class Program(NamedTuple):
    """`general` takes any step, and its methods give cheaper routines for some."""

    fields: list[Variable]
    arguments: list[Variable]
    prior_mean: np.ndarray
    tunable: list[tuple[Variable, np.ndarray]]  # the fields of `s->values`, and their defaults
    rows: int | None  # how many steps the model's stacks last
    start: Routine
    general: Routine
    zeros: list[Place]  # of the state: only a diffuse start or a recent gap makes them otherwise

    def seen_only(self, at: slice) -> Routine:
        """`general`, for when every other component of `y` is missing."""
        reads, own = self.general.reads.items(), range(at.start, at.stop)
        others = [node for node, place in reads if place.name == "y" and place.at[0] not in own]
        return self.general.given(dict.fromkeys(others, np.nan), self.arguments[0].dtype)

    def branching(self) -> Routine:
        """`general`, in a form that can jump over the update where nothing is seen."""
        ys = sorted(node for node, place in self.general.reads.items() if place.name == "y")
        return self.general.branching(ys, self.arguments[0].dtype) if ys else self.general

    def usual(self) -> tuple[Routine, bool]:
        """`general` for no NaN in `y` and zero in `zeros`, and whether it excludes step 0.

        It is `general` itself if that has no more arithmetic.
        """
        graph, reads = self.general.graph, self.general.reads
        known: dict[int, Any] = {node: 0 for node, place in reads.items() if place in self.zeros}
        after_first = False
        for name in self.general.live():
            op, args = graph.nodes[name][:2]
            place = reads.get(args[0]) if op in ("eq", "gt") else None
            if place == STEPS and graph.value(args[1]) == 0:
                known[name], after_first = op == "gt", True
            elif place and place.name == "y" and op == "eq" and args[0] == args[1]:
                known[name] = True
        usual = self.general.given(known, self.arguments[0].dtype)
        return min(self.general, usual, key=Routine.arithmetic), after_first


STEPS = Place("steps", (), True)
_OUTPUTS = ("mean", "cov", "log_likelihood", "innovation", "innovation_cov")

# The parts of a state that only a diffuse start or a recent gap makes other than zero.
_USUALLY_ZERO = re.compile(r"\.diffuse$|\.probe\.")


class _Names:
    """Identifiers that resemble some text, and never repeat."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def __call__(self, prefix: str, text: Any) -> str:
        words = re.findall("[A-Za-z0-9]+", str(text))
        name = stem = "_".join([prefix, *words])[:40]
        while name in self._taken:
            name = f"{stem}_{len(self._taken)}" if name == stem else f"{name}x"
        self._taken.add(name)
        return name


def _places(name: str, nodes: Nodes, in_state: bool) -> list[tuple[Place, int]]:
    return [(Place(name, at, in_state), int(nodes[at])) for at in np.ndindex(nodes.shape)]


def _named(tree: Any) -> list[tuple[str, Nodes]]:
    leaves = jax.tree.leaves_with_path(tree)
    return [(jax.tree_util.keystr(path), nodes) for path, nodes in leaves if nodes.size]


def _unchanging(trace: Trace, real: np.dtype) -> dict[int, Any]:
    """The entries of the state that no step changes, such as a covariance's structural zeros."""
    new = dict(zip(flatten(trace.state), flatten(trace.new_state), strict=True))
    starts = zip(new, map(trace.graph.value, flatten(trace.start_state)), strict=True)
    fixed = {old: value for old, value in starts if value is not None}
    while True:
        graph, moved = rebuilt(trace.graph, [new[old] for old in fixed], fixed, real)
        kept = {old: value for old, value in fixed.items() if graph.value(moved[new[old]]) == value}
        if len(kept) == len(fixed):
            return fixed
        fixed = kept


def _read_later(graph: Graph, roots: Iterable[int], new: Mapping[int, int]) -> set[int]:
    """The nodes that `roots` need, at this step or through the state at a later one."""
    found: set[int] = set()
    pending = list(roots)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending.extend([new[node]] if node in new else graph.nodes[node].args)
    return found


def _simplified(trace: Trace, real: np.dtype) -> Trace:
    trees = trace[3:]
    # Entries that start alike and change alike are one, as a covariance's two triangles are.
    olds, *histories = map(flatten, (trace.state, trace.start_state, trace.new_state))
    first: dict[tuple[int, ...], int] = {}
    same = {
        old: first.setdefault(tuple(key), old) for old, *key in zip(olds, *histories, strict=True)
    }
    graph, moved = rebuilt(trace.graph, flatten(trees), _unchanging(trace, real), real, same)
    rename = np.vectorize(moved.__getitem__, [np.int64])
    return Trace(graph, trace.prior_mean.astype(real), trace.defaults, *jax.tree.map(rename, trees))


def _arguments(trace: Trace, live: set[int], names: _Names) -> list[tuple[str, str, Nodes]]:
    """The step's arguments. Of the two times, only those that the estimate needs."""
    u, t, dt = trace.row[:3]
    found = [("y", "y", trace.y)]
    if isinstance(u, dict):
        found += [(names("u", key), f"u[{key!r}]", nodes) for key, nodes in u.items()]
    elif u is not None:
        found.append(("u", "u", u))
    times: dict[str, Any] = {"t": t, "dt": dt}
    return found + [(k, k, v) for k, v in times.items() if v is not None and int(v) in live]


def _labels(trace: Trace, writes: list[tuple[Place, int]]) -> dict[int, str]:
    names, pairs = _Names(), list(writes)
    for path, nodes in _named(trace.predicted):
        pairs += _places(f"predicted {path}", nodes, False)
    if trace.innovation is not None and "innovation" not in trace.outputs:
        pairs += _places("innovation", trace.innovation, False)
    labels: dict[int, str] = {}
    for place, node in pairs:
        if node not in labels:
            prefix, _, rest = place.name.replace("_", " ").partition(" ")
            labels[node] = names(prefix, f"{rest} {place.at}")
    return labels


def lay_out(trace: Trace, real: np.dtype, rows: int | None) -> Program:
    """Store only what changes and is read again, and specialise the step for its usual case."""
    trace, names = _simplified(trace, real), _Names()
    graph, fields = trace.graph, []
    new = dict(zip(flatten(trace.state), flatten(trace.new_state), strict=True))
    new = {old: node for old, node in new.items() if graph.value(old) is None}
    estimated = _read_later(graph, flatten(trace.outputs), new)
    live = estimated | _read_later(graph, [int(trace.status)], new)

    # A place is known by the nodes that it gets at the start and after a step.
    stored: dict[tuple[int, int], Place] = {}
    starts, writes = [], []
    for key in [
        *(k for k in _OUTPUTS if k in trace.outputs),
        *sorted(trace.outputs.keys() - _OUTPUTS),
    ]:
        name, nodes = key if key in _OUTPUTS else names("extra", key), trace.outputs[key]
        if nodes.size:
            fields.append(Variable(name, nodes.shape, graph.nodes[nodes.flat[0]].dtype, key))
        for at, (place, node) in zip(
            np.ndindex(nodes.shape), _places(name, nodes, True), strict=True
        ):
            first = int(trace.start_outputs[key][at])
            stored.setdefault((first, node), place)
            starts.append((place, first))
            writes += [] if node == first else [(place, node)]

    reads, resting = {int(trace.steps): STEPS}, {}
    for (path, olds), (_, firsts) in zip(
        _named(trace.state), _named(trace.start_state), strict=True
    ):
        name, count = names("kept", path), 0
        for old, first in zip(flatten(olds), flatten(firsts), strict=True):
            if old in new and old in live:
                if (first, new[old]) not in stored:
                    place = stored[first, new[old]] = Place(name, (count,), True)
                    starts.append((place, first))
                    writes.append((place, new[old]))
                    count += 1
                reads[old] = stored[first, new[old]]
                if _USUALLY_ZERO.search(path):
                    resting[old] = 0
        if count:
            fields.append(Variable(name, (count,), graph.nodes[olds.flat[0]].dtype, None))

    tunable, of_values = [], dict[int, Place]()
    for key, nodes in trace.tunable.items():
        if estimated.isdisjoint(flatten(nodes)):
            raise ValueError(f"`tunable` names {key!r}, on which no step's estimate depends")
        name = names("", key)[1:]
        tunable.append((Variable(name, nodes.shape, real, key), trace.defaults[key]))
        of_values |= {node: place for place, node in _places(f"values.{name}", nodes, True)}
    reads |= of_values

    arguments = []
    for name, meaning, nodes in _arguments(trace, estimated, names):
        arguments.append(Variable(name, nodes.shape, graph.nodes[nodes.flat[0]].dtype, meaning))
        reads |= {node: place for place, node in _places(name, nodes, False)}
    predicted, labels = flatten(trace.predicted), _labels(trace, writes)
    general = Routine(graph, reads, writes, int(trace.status), predicted, labels)
    # A time that only a check would read is not asked for.
    general = general.given({node: 0 for node in flatten(trace.row) if node not in reads}, real)
    start_reads = {node: place for place, node in _places("mean", trace.start_mean, False)}
    start = Routine(graph, start_reads | of_values, starts, None, [], {})

    zeros = list(dict.fromkeys(reads[old] for old in resting))
    return Program(fields, arguments, trace.prior_mean, tunable, rows, start, general, zeros)
