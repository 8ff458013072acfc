"""Tracing the library's own arithmetic sooner."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

T = TypeVar("T")
P = ParamSpec("P")

_is_direct = contextvars.ContextVar("is_direct", default=False)


@contextlib.contextmanager
def directly(wanted: bool = True) -> Iterator[None]:
    """For traced code that calls nothing of a user's, and no loop: JAX would unroll that.

    Each function of `jax.numpy` is a `jit`, whose first call at a shape takes ten times as long as
    the operations in it. Here they are traced without it.
    """
    if jax.config.jax_disable_jit and not _is_direct.get():  # type: ignore[attr-defined]
        yield  # The user has switched it off.
        return
    token = _is_direct.set(wanted)
    try:
        with jax.disable_jit(wanted):
            yield
    finally:
        _is_direct.reset(token)


def traced_once(function: Callable[P, T]) -> Callable[P, T]:
    """A function of arrays, traced `directly`. Later calls at the same shapes copy that trace."""
    copied = jax.jit(directly()(function), inline=True)

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        with directly(False):
            return copied(*args, **named)

    return call
