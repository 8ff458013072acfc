"""The body of a loop: a JAX function, the same as a graph, and what each result depends on."""

import abc
import contextlib
import functools
import gc
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from .fallback import attempted
from .graph import Graph, Nodes, NotScalar, derivatives
from .graph.long import columns
from .graph.program import Program, check_passes, fixed, inputs
from .graph.random import MOST_DRAWN, PRIMITIVES
from .graph.scalarize import scalarize

T = TypeVar("T")
Flags = tuple[bool, ...]

# Where building a graph is given up, dead nodes included.
_NODE_LIMIT = 30_000
# A constant array larger than this is an argument of the loop, and no part of its code.
LARGEST_FOLDED = 1024
# Bodies share their graphs, and threads their bodies.
_building = threading.RLock()


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """A graph's many small objects would set off a sweep of the whole heap, which takes 0.1 s."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def like(value: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(value.shape, value.dtype)


def byte_size(values: Sequence[Any]) -> int:
    return sum(value.size * value.dtype.itemsize for value in values if hasattr(value, "dtype"))


def chosen(values: Sequence[T], flags: Sequence[bool]) -> list[T]:
    return [value for value, flag in zip(values, flags, strict=True) if flag]


def merged(values: Sequence[Any], flags: Sequence[bool], others: Sequence[Any]) -> list[Any]:
    """`values` in order where `flags` is set, and the same position of `others` elsewhere."""
    remaining = iter(values)
    return [next(remaining) if flag else other for flag, other in zip(flags, others, strict=True)]


def positions(flags: Sequence[bool]) -> list[int]:
    return chosen(range(len(flags)), flags)


class Body(abc.ABC):
    """A flat function `(*consts, *carry, *x) -> (*carry, *y)`.

    Attributes:
        reads: For each output, the positions of the inputs that it may depend on.
        wanted_carry: For each carry, whether anything reads its last value.
        saved: For each input and then each output, whether it is a carry saved for a derivative.
    """

    body: "Body"
    is_derivative = False  # and so linear in its whole carry
    node_limit = 4 * _NODE_LIMIT  # of a derivative

    def __init__(
        self,
        consts: Sequence[Any],
        carry: Sequence[Any],
        x: Sequence[Any],
        outputs: Sequence[Any],
        reads: Sequence[set[int]],
    ) -> None:
        self.n_consts, self.n_carry = len(consts), len(carry)
        self.inputs, self.outputs = list(map(like, (*consts, *carry, *x))), list(map(like, outputs))
        self.reads, self.wanted_carry = reads, [True] * len(carry)
        self.saved = [False] * (len(self.inputs) + len(self.outputs))
        self._programs: dict[bool, Program | None] = {}
        self._sources: dict[Flags, derivatives.Source] = {}
        self._derived: dict[Any, Any] = {}

    @property
    def long(self) -> int | None:
        """The length of the axis that its graph sweeps over. A derived body has its source's."""
        return self.body.long

    @property
    def is_summed(self) -> bool:
        """Whether a batch gives the sum of its sequences' `y`, and not each."""
        return self.body.is_summed

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.inputs)} -> {len(self.outputs)})"

    @abc.abstractmethod
    def __call__(self, *args: Any) -> list[Any]:
        """On JAX's arrays. This is what the body means; its graph only gets there sooner."""

    @abc.abstractmethod
    def build(self, graph: Graph, args: Sequence[Nodes]) -> list[Nodes]:
        """On the names of a graph's nodes."""

    def derived(self, kind: Callable[..., T], *flags: Sequence[Any]) -> T:
        """`kind(self, *flags)`, made once, so that the loops that need it share its graph."""
        key = kind, *map(tuple, flags)
        if key not in self._derived:
            self._derived[key] = kind(self, *flags)
        return self._derived[key]

    def step_for(self, consts: Sequence[Any]) -> Callable[..., list[Any]]:
        """A function of `(*carry, *x)`, with the work that every step would repeat done now."""
        return self.traced.given(consts, self.traced.invariant)

    def pull(
        self,
        graph: Graph,
        point: Sequence[Nodes],
        moving: Sequence[bool],
        arriving: Sequence[Nodes | None],
    ) -> list[Nodes]:
        """The cotangents of the `moving` inputs, for those `arriving` at the outputs."""
        return derivatives.pull(graph, self.source(moving, graph.dense), point, arriving)

    def source(self, moving: Sequence[bool], dense: bool) -> derivatives.Source:
        """The body in a graph that all its derivatives by the `moving` inputs are taken from."""
        key = dense and not self.long, *moving
        with _building, collector_paused():
            if key not in self._sources:
                graph = Graph(Body.node_limit, dense=dense, long=self.long)
                self._sources[key] = derivatives.Source(graph, self.build, self.inputs, moving)
            return self._sources[key]

    @property
    def traced(self) -> "Traced":
        return self._traced

    @functools.cached_property
    def _traced(self) -> "Traced":
        return Traced(self, *self.split(self.inputs), passes_large=False, long=self.long)

    def program(self, dense: bool) -> Program | None:
        """The body as a graph, with or without blocks, if it has such a form."""
        with _building, collector_paused():
            return self._program(dense) if dense or not self.long else None

    def _program(self, dense: bool) -> Program | None:
        def new() -> Program | None:
            built = self._built(dense)
            return built and Program(*built, self.n_consts, self.wanted_carry)

        if dense not in self._programs:
            other = self._programs.get(not dense)
            if dense or other is None or other.graph.blocks:
                other = attempted(new)
            self._programs[dense] = other
        return self._programs[dense]

    def _built(self, dense: bool) -> tuple[Graph, Sequence[Nodes], Sequence[Nodes]] | None:
        """A graph, with the names of the inputs and the outputs in it."""
        graph = Graph(self.node_limit, dense=dense, long=self.long)
        arguments = [inputs(graph, value) for value in self.inputs]
        return graph, arguments, self.build(graph, arguments)

    def split(self, args: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
        """A value for each input, as (consts, carry, xs)."""
        end = self.n_consts + self.n_carry
        return list(args[: self.n_consts]), list(args[self.n_consts : end]), list(args[end:])

    def reached(self, sources: Sequence[bool]) -> Flags:
        """Which outputs can depend on the flagged inputs, after any number of steps."""
        seen = set(positions(sources))
        while True:
            hit = [not seen.isdisjoint(read) for read in self.reads]
            grown = seen | {self.n_consts + k for k in positions(hit[: self.n_carry])}
            if grown == seen:
                carry = [self.n_consts + k in seen for k in range(self.n_carry)]
                return (*carry, *hit[self.n_carry :])
            seen = grown

    def per_sequence(self, batched: Sequence[bool]) -> Flags:
        """Which results of a batch have a row for each sequence."""
        varying = self.reached(batched)
        return tuple(
            f and not (self.is_summed and k >= self.n_carry) for k, f in enumerate(varying)
        )

    def summed(self, results: Sequence[Any]) -> list[Any]:
        """A batch's results, from those that have a row for each sequence or group of them."""
        count = self.n_carry if self.is_summed else len(results)
        return [*results[:count], *(rows.sum(0) for rows in results[count:])]

    def in_groups(self, results: Sequence[Any], groups: int) -> list[Any]:
        """The shapes that `summed` takes to those of `results`."""
        count = self.n_carry if self.is_summed else len(results)
        return [*results[:count], *(y.update(shape=(groups, *y.shape)) for y in results[count:])]

    def needed(self, wanted: Sequence[bool]) -> Flags:
        """Which inputs the flagged outputs can depend on, after any number of steps."""
        carry = range(self.n_consts, self.n_consts + self.n_carry)
        seen = set(chosen(carry, wanted[: self.n_carry])).union(*chosen(self.reads, wanted))
        while True:
            grown = seen.union(*(self.reads[k - self.n_consts] for k in carry if k in seen))
            if grown == seen:
                return tuple(k in seen for k in range(len(self.inputs)))
            seen = grown


class Traced(Body):
    """A body traced from a Python function.

    Traced values that the function closes over become its leading consts, and are left in
    `captured` for the caller to take. Concrete ones stay inside, where they can be folded,
    unless they are large and `passes_large` is set.
    """

    node_limit = _NODE_LIMIT
    is_summed = False

    def __init__(
        self,
        function: Callable[..., Sequence[Any]],
        consts: Sequence[Any],
        carry: Sequence[Any],
        x: Sequence[Any],
        passes_large: bool = True,
        long: int | None = None,
    ) -> None:
        with collector_paused():
            closed = jax.make_jaxpr(function)(*map(like, (*consts, *carry, *x)))
        self._jaxpr, self._long = closed.jaxpr, long

        def passes(const: Any) -> bool:
            is_odd = _is_large(const, long) or not columns.is_plain(const, long)
            return isinstance(const, Tracer) or (passes_large and is_odd)

        self._is_captured = list(map(passes, closed.consts))
        self.captured = chosen(closed.consts, self._is_captured)
        self._fixed = merged([None] * len(self.captured), self._is_captured, closed.consts)
        if self.captured and hasattr(self._jaxpr, "consts"):
            # The jaxpr outlives the trace, so it must not hold the tracers.
            self._jaxpr = self._jaxpr.replace(consts=())
        if not all(columns.is_plain(value, long) for value in self.captured):
            self._capture_plainly()
        self._variables = [*self._jaxpr.constvars, *self._jaxpr.invars]
        count = sum(map(len, (self.captured, consts, carry, x)))
        sources = self._all([1 << k for k in range(count)], [0] * len(self._fixed))
        masks = _sources(self._jaxpr, dict(zip(self._variables, sources, strict=True)))
        reads = [{k for k in range(count) if mask >> k & 1} for mask in masks]
        super().__init__([*self.captured, *consts], carry, x, closed.out_avals, reads)

    def _capture_plainly(self) -> None:
        """Put equations in front that rebuild the captured values. The rest is not retraced."""
        jaxpr, likes = self._jaxpr, list(map(like, self.captured))
        self.captured = columns.apart(self.captured, self.long)
        front = jax.make_jaxpr(lambda *given: columns.together(given, likes, self.long))(
            *map(like, self.captured)
        ).jaxpr
        variables, count = [*jaxpr.constvars, *jaxpr.invars], len(self._fixed)
        names = dict(zip(front.outvars, chosen(variables[:count], self._is_captured), strict=True))

        def renamed(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else names.get(atom, atom) for atom in atoms]

        eqns = [e.replace(invars=renamed(e.invars), outvars=renamed(e.outvars)) for e in front.eqns]
        stays = [not flag for flag in self._is_captured]
        given = [*renamed(front.invars), *chosen(variables[:count], stays), *variables[count:]]
        info = jaxpr.debug_info.with_unknown_names()
        self._jaxpr = Jaxpr((), given, jaxpr.outvars, [*eqns, *jaxpr.eqns], jaxpr.effects, info)
        self._fixed = [*[None] * len(self.captured), *chosen(self._fixed, stays)]
        self._is_captured = [value is None for value in self._fixed]

    @property
    def long(self) -> int | None:
        return self._long

    @property
    def traced(self) -> "Traced":
        return self

    def __call__(self, *args: Any) -> list[Any]:
        values, count = self._all(args, self._fixed), len(self._jaxpr.constvars)
        return eval_jaxpr(self._jaxpr, values[:count], *values[count:])

    def build(self, graph: Graph, args: Sequence[Nodes]) -> list[Nodes]:
        if self.holds(functools.partial(_draws_many, graph)):
            raise NotScalar(f"it draws more than {MOST_DRAWN} random numbers at once")
        for output in self.outputs:
            check_passes(graph, output)
        known = [value if value is None else fixed(graph, value) for value in self._fixed]
        values, count = self._all(args, known), len(self._jaxpr.constvars)
        return scalarize(graph, self._jaxpr, values[count:], values[:count])

    @functools.cached_property
    def invariant(self) -> list[Any]:
        """The equations that give the same result at every step."""
        varying = set(self._variables[len(self._variables) - len(self.inputs) + self.n_consts :])
        found = []
        for eqn in self._jaxpr.eqns:
            if eqn.effects or not varying.isdisjoint(_variables(eqn.invars)):
                varying.update(eqn.outvars)
            else:
                found.append(eqn)
        return found

    def given(self, consts: Sequence[Any], early: Sequence[Any]) -> Callable[..., list[Any]]:
        """The body as a function of `(*carry, *x)`, with these `invariant` equations done now."""
        values = self._all(consts, self._fixed)
        known, done = self._variables[: len(values)], set(map(id, early))
        settled = {*known, *(var for eqn in early for var in eqn.outvars)}
        late = [eqn for eqn in self._jaxpr.eqns if id(eqn) not in done]
        read = [atom for eqn in late for atom in eqn.invars] + list(self._jaxpr.outvars)
        passed = [var for var in dict.fromkeys(_variables(read)) if var in settled]

        def run(invars: list[Any], eqns: list[Any], outvars: list[Any], args: Any) -> list[Any]:
            info = self._jaxpr.debug_info.with_unknown_names()
            part = Jaxpr((), invars, outvars, eqns, self._jaxpr.effects, info)
            return eval_jaxpr(part, (), *args)

        ahead = run(known, self.invariant, passed, values)
        invars = [*passed, *self._variables[len(values) :]]
        return lambda *args: run(invars, late, self._jaxpr.outvars, [*ahead, *args])

    def only(self, kept: Sequence[bool]) -> "Traced":
        """The body with only these outputs, and the equations that they need."""
        outputs, eqns = chosen(self._jaxpr.outvars, kept), []
        needed = set(_variables(outputs))
        for eqn in reversed(self._jaxpr.eqns):
            if eqn.effects or not needed.isdisjoint(eqn.outvars):
                eqns.append(eqn)
                needed.update(_variables(eqn.invars))
        info = self._jaxpr.debug_info.with_unknown_names()
        part = Jaxpr((), self._variables, outputs, eqns[::-1], self._jaxpr.effects, info)
        return Traced(
            lambda *args: eval_jaxpr(part, (), *self._all(args, self._fixed)),
            *self.split(self.inputs),
            passes_large=False,
            long=self.long,
        )

    def _all(self, args: Sequence[Any], fixed: Sequence[Any]) -> list[Any]:
        count = sum(self._is_captured)
        return [*merged(args[:count], self._is_captured, fixed), *args[count:]]

    def computed_bytes(self) -> int:
        """The size of all that a step computes: about what `lax.scan` stores for a gradient."""
        return _computed_bytes(self._jaxpr.eqns) - _computed_bytes(self.invariant)

    def holds(self, test: Callable[[Any], bool]) -> bool:
        """Whether any equation, at any depth, passes `test`."""
        return any(holds(eqn, test) for eqn in self._jaxpr.eqns)


def holds(eqn: Any, test: Callable[[Any], bool]) -> bool:
    """Whether the equation, or any within it, passes `test`."""
    inner = (other for jaxpr in jaxprs_in_params(eqn.params) for other in jaxpr.eqns)
    return test(eqn) or any(holds(other, test) for other in inner)


def _computed_bytes(eqns: Sequence[Any]) -> int:
    return sum(
        byte_size([var.aval for var in eqn.outvars])
        + sum(_computed_bytes(inner.eqns) for inner in jaxprs_in_params(eqn.params))
        * (eqn.params["length"] if eqn.primitive.name == "scan" else 1)
        for eqn in eqns
    )


def _draws_many(graph: Graph, eqn: Any) -> bool:
    is_drawn = eqn.primitive.name in PRIMITIVES
    return is_drawn and math.prod(graph.short(eqn.outvars[0].aval.shape)) > MOST_DRAWN


def _is_large(const: Any, long: int | None) -> bool:
    """Masks and sparse matrices are not: their zeros are worth folding."""
    if isinstance(const, Tracer) or long in np.shape(const):
        return True
    if np.size(const) <= LARGEST_FOLDED or not isinstance(const.dtype, np.dtype):
        return False
    return const.dtype.kind != "b" and 8 * int(np.count_nonzero(const)) > np.size(const)


def _sources(jaxpr: Any, masks: dict[Any, int]) -> list[int]:
    """For each output, the union of the bit masks of the inputs that it depends on."""

    def read(atoms: Sequence[Any]) -> list[int]:
        return [0 if isinstance(atom, Literal) else masks.get(atom, 0) for atom in atoms]

    for eqn in jaxpr.eqns:
        given = read(eqn.invars)
        found = [functools.reduce(int.__or__, given, 0)] * len(eqn.outvars)
        name = eqn.primitive.name
        if name in ("jit", "checkpoint", "remat2", "cond") and len(found) > 1:
            choice = given.pop(0) if name == "cond" else 0
            cases = [
                _sources(inner, dict(zip(inner.invars, given, strict=True)))
                for inner in jaxprs_in_params(eqn.params)
            ]
            found = [
                functools.reduce(int.__or__, each, choice) for each in zip(*cases, strict=True)
            ]
        masks.update(zip(eqn.outvars, found, strict=True))
    return read(jaxpr.outvars)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
