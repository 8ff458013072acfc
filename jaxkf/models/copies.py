"""Changed copies of Equinox modules."""

from typing import Any, TypeVar

T = TypeVar("T")


def with_fields(module: T, /, **changes: Any) -> T:
    """A copy with some fields replaced, unchecked. It is many times quicker than `eqx.tree_at`.

    Equinox would keep what `copy.copy` makes for ever, as a module still under construction.
    """
    new = object.__new__(type(module))
    vars(new).update(vars(module), **changes)
    return new
