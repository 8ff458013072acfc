"""Users' functions as they stand at one time: each is traced once, and then only copied."""

import contextlib
import contextvars
import functools
import inspect
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import eval_jaxpr
from jax.sharding import get_abstract_mesh, use_abstract_mesh

from .digest import Digest, of_array
from .float64 import has_float64, is_widened
from .meshes import PASS_IT
from .sealed import varying_axes

T = TypeVar("T")
P = ParamSpec("P")

_snapshot = contextvars.ContextVar[Any]("snapshot", default=None)
_sources = contextvars.ContextVar[Any]("sources", default=None)


class _Constant:
    """A NumPy array, which the code that gets it may need as one. It is compared by value."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.digest = array.copy(), of_array(array)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self.digest == other.digest


class Frame(NamedTuple):
    """A pytree without its arrays. None stands in `leaves` for each of them."""

    tree: Any
    leaves: tuple[Any, ...]

    @staticmethod
    def split(tree: Any, traces_numpy: bool = False) -> tuple["Frame", list[Any]]:
        leaves, structure = jax.tree.flatten(tree)
        kinds = (jax.Array, np.ndarray, np.generic) if traces_numpy else jax.Array
        arrays, rest = [], list[Any]()
        for leaf in leaves:
            if isinstance(leaf, kinds):
                arrays.append(leaf)
                rest.append(None)
            else:
                rest.append(_Constant(leaf) if isinstance(leaf, np.ndarray) else leaf)
        return Frame(structure, tuple(rest)), arrays

    def filled(self, arrays: Sequence[Any]) -> Any:
        given = iter(arrays)
        leaves = (leaf.array if isinstance(leaf, _Constant) else leaf for leaf in self.leaves)
        return self.tree.unflatten([next(given) if leaf is None else leaf for leaf in leaves])


class Call(NamedTuple):
    """A function with its arguments, of whose arrays only the types are kept."""

    frame: Frame
    types: tuple[Any, ...]
    precision: tuple[bool, bool]
    mesh: Any

    def with_functions(self, others: dict[int, Any]) -> "Call":
        """The same call with other functions in place of those with these ids."""
        leaves = tuple(others.get(id(leaf), leaf) for leaf in self.frame.leaves)
        return self._replace(frame=self.frame._replace(leaves=leaves))

    def in_present_dtype(self) -> "Call":
        """The same call as it would be made with JAX's settings as they are now."""

        def canonical(kind: Any) -> Any:
            return kind.update(dtype=jax.dtypes.canonicalize_dtype(kind.dtype, True))

        return self._replace(types=tuple(map(canonical, self.types)), precision=precision())


def precision() -> tuple[bool, bool]:
    """The settings that decide the dtypes of what is traced."""
    return has_float64(), is_widened()


def _forget_conversions(constants: list[Any]) -> bool:
    """Drops these arrays from JAX's memo of NumPy's converted ones, and says if any was in it.

    For as long as a conversion lives, JAX hands it out again, though the array has been changed or
    float64 has been switched on or off. The memo's only handle is the callback of a weak reference.
    """
    converted = {id(array): array for array in constants if isinstance(array, np.ndarray)}
    found = [ref for array in converted.values() for ref in weakref.getweakrefs(array)]
    found = [ref for ref in found if type(ref.__callback__).__module__ == "nanobind"]
    for ref in found:
        ref.__callback__(ref)
    return bool(found)


class Trace:
    """What a call computes, with copies of the arrays that it reads."""

    def __init__(self, call: Call) -> None:
        if _forget_conversions(self._trace(call)):
            _forget_conversions(self._trace(call))
        has_key = any(jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) for x in call.types)
        # With a key of its own, a function would draw other numbers than its author knows.
        unsafe = {"pure_callback", "io_callback"} | (set() if has_key else {"random_bits"})
        if self.failed or (is_widened() and unsafe & self.found.primitives):
            raise TypeError("a user's function is written for float32 alone")

    def _trace(self, call: Call) -> list[Any]:
        def flat(*arrays: Any) -> list[Any]:
            function, args, named = call.frame.filled(arrays)
            try:
                returned, self.failed = function(*args, **named), False
            except Exception:
                if not is_widened():
                    raise
                # The trace is finished even so, since its conversions must be forgotten.
                returned, self.failed = None, True
            self.frame, results = Frame.split(returned)
            return results

        with recording({}), use_abstract_mesh(call.mesh):
            closed = jax.make_jaxpr(flat)(*call.types)
        if axes := varying_axes(closed.out_avals) - varying_axes(call.types):
            raise ValueError(
                "within `jax.shard_map`, a model's function cannot close over a value that varies "
                f"along {sorted(axes)}: {PASS_IT}, or give `shard_map` check_vma=False"
            )
        self.found = found = Digest()
        self.digest = [found.of(closed), self.frame]
        self.jaxpr = closed.jaxpr
        self.consts = [c.copy() if isinstance(c, np.ndarray) else c for c in closed.consts]
        if found.is_opaque:
            # Its derivative shows the rules. What may lie deeper is told apart by identity.
            self.digest.append(call.frame)
            with contextlib.suppress(Exception):
                self.digest.append(found.of(jax.make_jaxpr(self._pulled)(*call.types)))
        return found.constants

    def __call__(self, *arrays: Any) -> list[Any]:
        return eval_jaxpr(self.jaxpr, self.consts, *arrays)

    def _pulled(self, *arrays: Any) -> Any:
        results, pull = eqx.filter_vjp(lambda a: eqx.filter(self(*a), eqx.is_inexact_array), arrays)
        return pull(results)


class Snapshot:
    """The traces of users' functions, each made when it is first needed."""

    def __init__(self) -> None:
        self.traces: dict[Call, Trace] = {}

    @staticmethod
    def current() -> "Snapshot":
        """The one in use, or else a new one."""
        return _snapshot.get() or Snapshot()

    def in_use(self) -> Any:
        return _holding(_snapshot, self)

    def __getitem__(self, call: Call) -> Trace:
        if call not in self.traces:
            self.traces[call] = Trace(call)
        return self.traces[call]


@contextlib.contextmanager
def _holding(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def recording(sources: dict[Call, Trace]) -> Any:
    """Within it, the traces that are used are noted in `sources`."""
    return _holding(_sources, sources)


def record(sources: dict[Call, Trace]) -> None:
    if (outer := _sources.get()) is not None:
        outer.update(sources)


def is_ours(code: Any) -> bool:
    return str(getattr(code, "__module__", "")).partition(".")[0] in ("jaxkf", "builtins")


def holds_users_code(tree: Any) -> bool:
    def has_users_node(tree: Any) -> bool:
        kind = tree.node_data()
        return bool(kind) and (not is_ours(kind[0]) or any(map(has_users_node, tree.children())))

    leaves, structure = jax.tree.flatten(tree)
    codes = (x if inspect.isroutine(x) else type(x) for x in leaves if not eqx.is_array(x))
    return not all(map(is_ours, codes)) or has_users_node(structure)


def with_snapshot(verb: Callable[P, T]) -> Callable[P, T]:
    """Has a verb that calls compiled code many times trace users' functions only once."""

    @functools.wraps(verb)
    def call(*args: Any, **named: Any) -> T:
        with Snapshot.current().in_use():
            return verb(*args, **named)

    return call


def call_user(function: Callable[..., Any], /, *args: Any, **named: Any) -> Any:
    """`function(*args)` as it stands in the snapshot. All of users' code is called through here."""
    snapshot = _snapshot.get()
    is_debugging = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    if snapshot is None or is_debugging or not holds_users_code((function, args, named)):
        return function(*args, **named)
    frame, arrays = Frame.split((function, args, named))
    call = Call(frame, tuple(map(jax.typeof, arrays)), precision(), get_abstract_mesh())
    trace = snapshot[call]
    record({call: trace})
    return trace.frame.filled(trace(*arrays))


def watch_overrides(kind: type, names: Sequence[str]) -> None:
    """Sends a user's subclass's own versions of these members through `call_user`."""

    def watched(member: Any) -> Any:
        return functools.wraps(member)(lambda *args, **named: call_user(member, *args, **named))

    for name in () if is_ours(kind) else names:
        if inspect.isfunction(member := vars(kind).get(name)):
            setattr(kind, name, watched(member))
