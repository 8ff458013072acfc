"""What a jaxpr computes, as a value that can be compared with `==`."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from ..body import Body, like


def of_array(array: Any) -> Any:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    numbers = np.asarray(array)
    return numbers.dtype, numbers.shape, hashlib.sha1(numbers.tobytes()).digest()


class Digest:
    """Describes jaxprs, and notes what it meets in them.

    Attributes:
        primitives: The names of all operations.
        is_opaque: Whether one holds code that is not traced yet: a derivative's rule, a callback.
        captures: Whether a constant belongs to a transformation of the caller's, such as `grad`.
        constants: The concrete arrays, at any depth.
    """

    def __init__(self) -> None:
        self.primitives: set[str] = set()
        self.is_opaque = self.captures = False
        self.constants: list[Any] = []

    def of(self, value: Any) -> Any:
        if isinstance(value, Body):
            value = jax.make_jaxpr(value.__call__)(*map(like, value.inputs))
        if isinstance(value, ClosedJaxpr):
            return self._of_jaxpr(value.jaxpr), *map(self._of_constant, value.consts)
        if isinstance(value, Jaxpr):
            return self._of_jaxpr(value)
        if isinstance(value, tuple | list):
            return tuple(map(self.of, value))
        if isinstance(value, np.ndarray | jax.Array):
            return self._of_constant(value)
        if callable(value) or hasattr(value, "call_wrapped"):
            self.is_opaque = True
            return None
        return value

    def _of_constant(self, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer | jax.Ref):
            self.captures = True
            return id(value)
        self.constants.append(value)
        return of_array(value if hasattr(value, "dtype") else np.asarray(value))

    def _of_jaxpr(self, jaxpr: Any) -> Any:
        names = {var: k for k, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def named(atom: Any) -> Any:
            return self._of_constant(atom.val) if isinstance(atom, Literal) else names[atom]

        lines: list[Any] = [[var.aval for var in names]]
        for eqn in jaxpr.eqns:
            self.primitives.add(eqn.primitive.name)
            settings = {name: self.of(value) for name, value in eqn.params.items()}
            lines.append((eqn.primitive, settings, *map(named, eqn.invars)))
            names.update({var: (len(lines), k) for k, var in enumerate(eqn.outvars)})
        return lines, *map(named, jaxpr.outvars)
