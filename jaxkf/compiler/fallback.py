"""Compiling only saves time, so whatever goes wrong in it leaves the work to JAX."""

from collections.abc import Callable
from typing import TypeVar

from .graph import NotScalar
from .jax_names import warn_once

T = TypeVar("T")


def attempted(compile_: Callable[[], T]) -> T | None:
    """The result, or None. A refusal is ordinary, and a fault of ours costs a warning."""
    try:
        return compile_()
    except NotScalar:
        return None
    except Exception as error:
        warn_once(f"a loop could not be compiled ({type(error).__name__}: {str(error)[:300]})")
        return None
