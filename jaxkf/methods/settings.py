"""Checks of the settings that methods take."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from ..models.checks import finite_numbers, is_traced
from ..models.learnable import is_learnable, values


def number(name: str, given: Any, holds: Callable[[float], bool], expected: str) -> Any:
    """One number that may be marked or traced. A plain one is a constant of the compiled code."""
    value = finite_numbers(name, values(given))
    if value.ndim:
        raise ValueError(f"`{name}` must be one number, got shape {value.shape}")
    if not is_traced(value) and not holds(float(value)):
        raise ValueError(f"`{name}` must be {expected}, got {value}")
    return given if is_learnable(given) or eqx.is_inexact_array(given) else float(value)


def fixed_number(name: str, given: Any, holds: Callable[[float], bool], expected: str) -> float:
    """One number that only decides between cases, and so has no gradient."""
    if is_learnable(given) or is_traced(given):
        raise TypeError(f"`{name}` has no gradient, so it must be a plain number; got {given!r}")
    return float(number(name, given, holds, expected))


def check_smooths_means(method: Any) -> None:
    if method.estimate != "mean":
        raise ValueError(
            f'the smoother of {type(method).__name__} gives means only: leave out estimate="mode"'
        )
