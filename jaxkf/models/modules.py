"""Equinox modules as trees: a changed copy of one, and the modules inside it."""

from typing import Any, TypeVar

import jax

T = TypeVar("T")


def with_fields(module: T, /, **changes: Any) -> T:
    """A copy with some fields replaced, unchecked. It is many times quicker than `eqx.tree_at`.

    Equinox would keep what `copy.copy` makes for ever, as a module still under construction.
    """
    new = object.__new__(type(module))
    vars(new).update(vars(module), **changes)
    return new


def parts_of(tree: Any, kind: Any) -> list[Any]:
    """The outermost instances of `kind` in `tree`, which may itself be one."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]
