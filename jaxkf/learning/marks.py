"""The marks of a model and a method, by name."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from ..models.learnable import Learnable, is_learnable, marks


def name_of(path: Any) -> str:
    """What users call the value at this path within a pair of a model and a method."""
    prefix = ("", "method.")[path[0].idx]
    return prefix + jax.tree_util.keystr(path[1:], simple=True, separator=".")


def named_marks(pair: tuple[Any, Any]) -> dict[str, Learnable]:
    """The marks of a model and a method, in the order of their raw values; of ties, the first."""
    found: dict[Any, tuple[str, Learnable]] = {}
    for path, leaf in jax.tree.leaves_with_path(tuple(pair), is_leaf=is_learnable):
        if is_learnable(leaf):
            found.setdefault(leaf.tie or len(found), (name_of(path), leaf))
    return dict(found.values())


def free_entries(pair: tuple[Any, Any]) -> Bool[np.ndarray, " p"]:
    """Which raw values do anything: a variance that starts at zero stays there."""
    return np.concatenate([mark.moves.ravel() for mark in marks(pair)])


def owners(pair: tuple[Any, Any]) -> np.ndarray:
    """For each raw value, the name of its mark."""
    found = named_marks(pair)
    return np.repeat(list(found), [mark.raw.size for mark in found.values()])
