"""The values of a model and a method that exported code can set at run time."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..learning.marks import name_of
from ..linalg import diagonal_matrix
from ..models.learnable import Diagonal, is_learnable, values


def defaults_of(pair: Any, names: Any, real: np.dtype) -> dict[str, np.ndarray]:
    """The named values as they stand. A diagonal mark gives only its variances."""
    known = {
        name_of(path): leaf
        for path, leaf in jax.tree.leaves_with_path(pair, is_leaf=is_learnable)
        if is_learnable(leaf) or eqx.is_inexact_array(leaf)
    }
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Sequence) or any(name not in known for name in names):
        read = [name for name in known if name not in ("m0", "P0")]
        raise ValueError(f"`tunable` must be a list of some of {read}; got {names!r}")
    found = {name: known[name] for name in names}
    return {
        name: np.asarray(leaf.variances if isinstance(leaf, Diagonal) else values(leaf), real)
        for name, leaf in found.items()
    }


def with_tunable(pair: Any, given: dict[str, Any]) -> Any:
    """The pair with these values in place of its own, and of any that are tied to them."""
    named = jax.tree.leaves_with_path(pair, is_leaf=is_learnable)
    ties = {getattr(x, "tie", None): name_of(path) for path, x in named if name_of(path) in given}

    def replaced(path: Any, leaf: Any) -> Any:
        name = ties.get(getattr(leaf, "tie", None) or "", name_of(path))
        if name not in given:
            return leaf
        return diagonal_matrix(given[name]) if isinstance(leaf, Diagonal) else given[name]

    return jax.tree.map_with_path(replaced, pair, is_leaf=is_learnable)
