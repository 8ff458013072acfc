"""The traced body of a loop, and what can be read off it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax.core import Tracer, eval_jaxpr
from jax.extend.core import Jaxpr, Literal

from .graph import Graph, NotScalar
from .indexing import Nodes
from .scalarize import constants, inputs, plain_dtype, scalarize

T = TypeVar("T")
Flags = tuple[bool, ...]

# Where reducing a body to scalars is given up, dead operations included.
_NODE_LIMIT = 30_000


class Program(NamedTuple):
    graph: Graph
    inputs: list[Nodes]
    outputs: list[Nodes]


def like(value: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(value.shape, value.dtype)


def chosen(values: Sequence[T], flags: Sequence[bool]) -> list[T]:
    return [value for value, flag in zip(values, flags, strict=True) if flag]


def merged(values: Sequence[Any], flags: Sequence[bool], others: Sequence[Any]) -> list[Any]:
    """`values` in order where `flags` is set, and the same position of `others` elsewhere."""
    remaining = iter(values)
    return [next(remaining) if flag else other for flag, other in zip(flags, others, strict=True)]


class Body:
    """A flat function `(*consts, *carry, *x) -> (*carry, *y)`.

    Traced values that the function closes over become its leading consts, and are left in
    `captured` for the caller to take. Concrete ones stay inside, where they can be folded.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Any]],
        consts: Sequence[Any],
        carry: Sequence[Any],
        x: Sequence[Any],
    ) -> None:
        arguments = [like(value) for value in (*consts, *carry, *x)]
        closed = jax.make_jaxpr(function)(*arguments)
        self._jaxpr = closed.jaxpr
        self._is_captured = [isinstance(const, Tracer) for const in closed.consts]
        self.captured = chosen(closed.consts, self._is_captured)
        self._fixed = merged([None] * len(self.captured), self._is_captured, closed.consts)
        if self.captured and hasattr(self._jaxpr, "consts"):
            # The jaxpr outlives the trace, so it must not hold the tracers.
            self._jaxpr = self._jaxpr.replace(consts=())
        self._variables = [*self._jaxpr.constvars, *self._jaxpr.invars]
        self.n_consts, self.n_carry = len(self.captured) + len(consts), len(carry)
        self.wanted_carry = [True] * len(carry)  # whether anything reads its last value
        self.inputs = [*map(like, self.captured), *arguments]
        self.outputs = [like(aval) for aval in closed.out_avals]

    def __repr__(self) -> str:
        return f"Body({self._jaxpr})"

    def __call__(self, *args: Any) -> list[Any]:
        values = self._all(args, self._fixed)
        count = len(self._jaxpr.constvars)
        return eval_jaxpr(self._jaxpr, values[:count], *values[count:])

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

    def _all(self, args: Sequence[Any], fixed: Sequence[Any]) -> list[Any]:
        count = sum(self._is_captured)
        return [*merged(args[:count], self._is_captured, fixed), *args[count:]]

    def holds(self, test: Callable[[Any], bool]) -> bool:
        """Whether any of the body's equations passes `test`."""
        return any(map(test, self._jaxpr.eqns))

    def split(self, args: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
        """A value for each input, as (consts, carry, xs)."""
        end = self.n_consts + self.n_carry
        return list(args[: self.n_consts]), list(args[self.n_consts : end]), list(args[end:])

    def reached(self, sources: Sequence[bool]) -> Flags:
        """Which outputs can depend on the flagged inputs, after any number of steps."""
        consts, carry, xs = self.split(sources)
        while True:
            flags = self._all([*consts, *carry, *xs], [False] * len(self._fixed))
            seen = set(chosen(self._variables, flags))
            for eqn in self._jaxpr.eqns:
                if not seen.isdisjoint(_variables(eqn.invars)):
                    seen.update(eqn.outvars)
            hit = [not isinstance(var, Literal) and var in seen for var in self._jaxpr.outvars]
            grown = [old or new for old, new in zip(carry, hit, strict=False)]
            if grown == carry:
                return (*carry, *hit[self.n_carry :])
            carry = grown

    def needed(self, wanted: Sequence[bool]) -> Flags:
        """Which inputs the flagged outputs can depend on, after any number of steps."""
        positions = self._all(range(len(self.inputs)), [None] * len(self._fixed))
        variables = chosen(self._variables, [position is not None for position in positions])
        carry = list(wanted[: self.n_carry])
        while True:
            seen = set(_variables(chosen(self._jaxpr.outvars, [*carry, *wanted[self.n_carry :]])))
            for eqn in reversed(self._jaxpr.eqns):
                if not seen.isdisjoint(eqn.outvars):
                    seen.update(_variables(eqn.invars))
            consts, read, xs = self.split([var in seen for var in variables])
            grown = [old or new for old, new in zip(carry, read, strict=True)]
            if grown == carry:
                return (*consts, *carry, *xs)
            carry = grown

    @functools.cached_property
    def program(self) -> Program | None:
        """The body as scalar operations, if it has such a form."""
        graph = Graph(_NODE_LIMIT)
        try:
            args = [inputs(graph, value) for value in self.inputs]
            fixed = [c if c is None else constants(graph, c, plain_dtype(c)) for c in self._fixed]
            values, count = self._all(args, fixed), len(self._jaxpr.constvars)
            outputs = scalarize(graph, self._jaxpr, values[count:], values[:count])
        except NotScalar:
            return None
        return Program(graph, args, outputs)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
