"""The marks of a model and a method, by name."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from ..models.learnable import Learnable, is_learnable, marks


def named_marks(pair: tuple[Any, Any]) -> dict[str, Learnable]:
    """The marks of a model and a method, in the order of their raw values; of ties, the first."""
    found: dict[Any, tuple[str, Learnable]] = {}
    for prefix, tree in zip(("", "method."), pair, strict=True):
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_learnable):
            if is_learnable(leaf):
                name = prefix + jax.tree_util.keystr(path, simple=True, separator=".")
                found.setdefault(leaf.tie or len(found), (name, leaf))
    return dict(found.values())


def free_entries(pair: tuple[Any, Any]) -> Bool[np.ndarray, " p"]:
    """Which raw values do anything: a variance that starts at zero stays there."""
    return np.concatenate([mark.moves.ravel() for mark in marks(pair)])


def owners(pair: tuple[Any, Any]) -> np.ndarray:
    """For each raw value, the name of its mark."""
    found = named_marks(pair)
    return np.repeat(list(found), [mark.raw.size for mark in found.values()])
