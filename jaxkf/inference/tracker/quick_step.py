"""A tracker's step as one call of native code, since calling through `jax.jit` takes far longer.

It does only what is usual. Anything else (a traced value, a new shape, an invalid observation, a
failure) goes the general way, which also explains it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...compiler import host
from ...compiler.body import Traced, like
from ...compiler.devices import default_device
from ...data.timeline import Rows

_NUMBERS = (float, int, np.generic)


def viewer_of(layout: Any, rounds: bool) -> Callable[[bytes], np.ndarray]:
    """A function that takes a NumPy array out of bytes, in 32 bits if it `rounds`."""
    shape, dtype, offset = layout
    if not (rounds and dtype.itemsize == 8):
        return lambda state: np.ndarray(shape, dtype, state, offset)
    shown = np.dtype(f"{dtype.kind}4")
    return lambda state: np.ndarray(shape, dtype, state, offset).astype(shown)


def reader_of(layout: Any, rounds: bool) -> Callable[[bytes], Any]:
    """The same for a JAX array."""
    view, (shape, dtype, offset) = viewer_of(layout, rounds), layout
    example = view(bytes(offset + math.prod(shape) * dtype.itemsize))
    # A jitted function may be reading the tracker.
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        make = host.maker_of(jax.device_put(example))
    return lambda state: make(view(state))


@dataclasses.dataclass(frozen=True, eq=False)
class QuickStep:
    """`advance(fixed, state, y, row) -> (state, is_healthy)` for arrays of certain shapes."""

    step: Any
    fixed: Any  # with a shape and dtype for each leaf
    state_tree: Any
    row: list[Any]  # the shape and dtype of `y` and of each leaf of the row
    readers: dict[tuple[int, bool], Callable[[bytes], Any]]

    def encoded(self, values: list[Any]) -> list[bytes] | None:
        """`y` and the leaves of the row as bytes, if they are like those it was compiled for."""
        if len(values) != len(self.row):
            return None
        rows: list[bytes] = []
        for value, (shape, dtype, kinds) in zip(values, self.row, strict=False):
            if type(value) is not np.ndarray:
                if not isinstance(value, _NUMBERS):
                    return None
                value = np.array(value, ndmin=0 if rows else 1)
            if value.shape != shape or value.dtype.char not in kinds:
                return None
            rows.append((value if value.dtype is dtype else narrowed(value, dtype)).tobytes())
        return rows

    def __call__(self, fixed: bytes, state: bytes, rows: list[bytes]) -> bytes | None:
        new = self.step(fixed, state, *rows)
        return new if new[self.step.offsets[-1]] else None

    def numbers(self, state: bytes, k: int) -> np.ndarray:
        shape, dtype = self.step.shapes[k]
        return np.ndarray(shape, dtype, state, self.step.offsets[k])

    def viewer(self, k: int, rounds: bool) -> Callable[[bytes], Any]:
        return viewer_of((*self.step.shapes[k], self.step.offsets[k]), rounds)

    def reader(self, k: int, rounds: bool = False) -> Callable[[bytes], Any]:
        """A function that gives leaf k of a state as a JAX array."""
        if (k, rounds) not in self.readers:
            self.readers[k, rounds] = reader_of(
                (*self.step.shapes[k], self.step.offsets[k]), rounds
            )
        return self.readers[k, rounds]

    def unpacked(self, state: bytes) -> Any:
        leaves = [self.reader(k)(state) for k in range(self.state_tree.num_leaves)]
        return jax.tree.unflatten(self.state_tree, leaves)

    def columns(self, states: Sequence[bytes]) -> Any:
        """The states stacked leaf by leaf, in NumPy."""
        table = np.frombuffer(b"".join(states), self.step.outputs)
        leaves = [table[name].copy() for name in (table.dtype.names or ())[:-1]]
        return jax.tree.unflatten(self.state_tree, leaves)

    def states(self, columns: Any) -> tuple[bytes, ...]:
        """The inverse of `columns`."""
        leaves = jax.tree.leaves(columns)
        table = np.zeros(len(leaves[0]), self.step.outputs)
        for name, leaf in zip(table.dtype.names or (), leaves, strict=False):
            table[name] = leaf
        return tuple(row.tobytes() for row in table)


@np.errstate(over="ignore")
def narrowed(value: Any, dtype: np.dtype) -> np.ndarray:
    return np.asarray(value, dtype)


@functools.lru_cache(maxsize=256)
def _compiled(advance: Any, trees: Any, shapes: Any, kinds: Any, settings: Any) -> QuickStep | None:
    ends = np.cumsum([0, *map(len, shapes)])

    def flat(*leaves: Any) -> list[Any]:
        fixed, state, (y, row) = (
            jax.tree.unflatten(tree, leaves[a:b])
            for tree, a, b in zip(trees, ends, ends[1:], strict=False)
        )
        state, is_usual = advance(fixed, state, y, row)
        for value in (jnp.where(y == y, y, 0), *jax.tree.leaves(row)):
            is_usual &= jnp.isfinite(value).all()
        return [*jax.tree.leaves(state), is_usual]

    body = Traced(flat, shapes[0], shapes[1], shapes[2], passes_large=False)
    step = host.direct_step(body) if body.outputs[:-1] == list(shapes[1]) else None
    row = [(value.shape, value.dtype, kind) for value, kind in zip(shapes[2], kinds, strict=True)]
    return step and QuickStep(step, jax.tree.unflatten(trees[0], shapes[0]), trees[1], row, {})


def can_pack(arrays: Sequence[Any]) -> bool:
    return all(isinstance(a.dtype, np.dtype) and host.is_on_one_cpu(jnp.asarray(a)) for a in arrays)


def prepare(
    advance: Callable[..., Any],
    fixed: Any,
    state: Any,
    y: np.ndarray,
    row: Rows,
    dtype: np.dtype,
    version: Any,
) -> tuple[QuickStep, bytes, bytes] | None:
    """The quick step for a tracker and a row like these, with `fixed` and `state` packed for it.

    `version` tells apart what the users' functions in `fixed` compute.
    """
    leaves, trees = zip(*map(jax.tree.flatten, (fixed, state, (y, row))), strict=True)
    arrays = [jnp.asarray(leaf) for leaf in (*leaves[0], *leaves[1])]
    if not can_pack(arrays):
        return None
    # Whole numbers among the inputs stay whole, and a step is compiled for their very type.
    given = list(map(np.asarray, leaves[2]))
    is_real = [k == 0 or value.dtype.kind == "f" for k, value in enumerate(given)]
    kinds = tuple(
        "fdl" if k == 0 else "fd" if is_real[k] else v.dtype.char for k, v in enumerate(given)
    )
    rows = tuple(
        jax.ShapeDtypeStruct(v.shape, dtype if real else jax.dtypes.canonicalize_dtype(v.dtype))
        for v, real in zip(given, is_real, strict=True)
    )
    consts, carry = arrays[: len(leaves[0])], arrays[len(leaves[0]) :]
    shapes = tuple(map(like, consts)), tuple(map(like, carry)), rows
    settings = jax.dtypes.canonicalize_dtype(float), host.is_fusing(), default_device(), version
    quick = _compiled(advance, trees, shapes, kinds, settings)
    if quick is None:
        return None
    packed_fixed, packed_state = quick.step.packed(consts, carry)
    return quick, packed_fixed, packed_state
