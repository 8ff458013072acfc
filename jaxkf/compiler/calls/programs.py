"""`jit` for functions of models and methods, with the users' code in them kept up to date."""

import collections
import functools
import threading
import types
from collections.abc import Callable
from typing import Any

import jax

from .meshes import with_plain_types
from .snapshot import Call, Frame, Snapshot, Trace, is_ours, precision, record, recording

_MOST_KINDS, _MOST_VERSIONS = 512, 32  # of arguments, and of users' code for each
_lock = threading.Lock()


def _is_users(leaf: Any) -> bool:
    return isinstance(leaf, types.FunctionType) and not is_ours(leaf)


def _functions(frame: Frame) -> list[Any]:
    return list(filter(_is_users, frame.leaves))


def _anonymous(leaf: Any) -> Any:
    """Of a user's function, only what it may be called with. Its trace tells the rest."""
    if not _is_users(leaf):
        return type(leaf), leaf
    return leaf.__code__.co_argcount, len(leaf.__defaults__ or ())


class _Program:
    """One compiled version of a function, and the traces of users' code that went into it."""

    def __init__(self, function: Callable[..., Any], frame: Frame) -> None:
        self.functions, self.sources = _functions(frame), dict[Call, Trace]()
        # JAX traces again when a setting changes, and must then get that call's functions.
        latest, sources, returned = threading.local(), self.sources, dict[int, Frame]()

        def flat(arrays: list[Any]) -> list[Any]:
            args, named = latest.frame.filled(arrays)
            with recording(sources):
                returned[0], results = Frame.split(function(*args, **named), True)
            return results

        def whole(arrays: list[Any]) -> list[Any]:
            return with_plain_types(flat, arrays)

        whole.__name__ = whole.__qualname__ = function.__name__
        self.jitted, self.latest, self.returned = jax.jit(whole), latest, returned

    def sources_for(self, frame: Frame, snapshot: Snapshot) -> dict[Call, Trace] | None:
        """The traces that the functions in `frame` have now, if they are those of this program."""
        others: dict[int, Any] = {}
        traced = {id(leaf) for call in self.sources for leaf in call.frame.leaves}
        for old, new in zip(self.functions, _functions(frame), strict=True):
            if others.setdefault(id(old), new) is not new or not (old is new or id(old) in traced):
                return None
        found = {}
        for call, trace in list(self.sources.items()):
            call = call.with_functions(others)
            try:
                found[call] = snapshot[call]
            except Exception:  # A fault of the function's is raised when it is compiled.
                return None
            if found[call] is not trace and found[call].digest != trace.digest:
                return None
        return found

    def __call__(self, frame: Frame, arrays: list[Any]) -> Any:
        self.latest.frame = frame
        try:
            results = self.jitted(arrays)
        finally:
            del self.latest.frame
        return self.returned[0].filled(results)


def current_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles again only for new shapes, or for users' code that computes something else.

    Arrays are traced, and all other leaves of the arguments are static.
    """
    programs = collections.OrderedDict[Any, collections.deque[_Program]]()

    def versions_for(key: Any) -> collections.deque[_Program]:
        with _lock:
            versions = programs.setdefault(key, collections.deque(maxlen=_MOST_VERSIONS))
            programs.move_to_end(key)
            if len(programs) > _MOST_KINDS:
                programs.popitem(last=False)
        return versions

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return function(*args, **named)
        frame, arrays = Frame.split((args, named), True)
        shapes = tuple((array.shape, array.dtype) for array in arrays)
        mesh = jax.sharding.get_abstract_mesh()  # users' code is traced under it
        key = frame.tree, tuple(map(_anonymous, frame.leaves)), shapes, precision(), mesh
        snapshot = Snapshot.current()
        with snapshot.in_use():
            for program in list(programs.get(key, ())):
                if (sources := program.sources_for(frame, snapshot)) is not None:
                    record(sources)
                    return program(frame, arrays)
            program = _Program(function, frame)
            result = program(frame, arrays)
        record(program.sources)
        # A program with the caller's tracers in it is of no later use. A check for leaks would
        # also find those that an unused function closes over, so like JAX's caches this one rests.
        is_checked = jax.config.jax_check_tracer_leaks  # type: ignore[attr-defined]
        if not (is_checked or any(trace.found.captures for trace in program.sources.values())):
            versions_for(key).appendleft(program)
        return result

    return call
