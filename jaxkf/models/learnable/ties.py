"""Flax's tied weights. A pytree forgets which of its nodes are one, so their marks get a `tie`."""

from typing import Any, TypeVar

import jax

from ..modules import with_fields
from .kinds import Learnable, is_flax, is_learnable

T = TypeVar("T")


def tied(tree: T, prefix: str = "") -> T:
    """The tree, in which marks that are one value have the name of its first place as their `tie`.

    They are one if they are in Flax `Param`s and hold the very same arrays, or were tied before
    and are still equal. Whatever traces the arrays must come after this.
    """
    parts = jax.tree.leaves(tree, lambda node: is_flax(node, "Param"))
    in_params = set(map(id, jax.tree.leaves([part for part in parts if is_flax(part, "Param")])))
    places, structure = jax.tree.flatten_with_path(tree, is_leaf=is_learnable)
    nodes: list[Any] = [node for _, node in places]
    first: dict[Any, int] = {}
    groups: dict[int, list[int]] = {}
    for i, node in enumerate(nodes):
        if isinstance(node, Learnable):
            arrays = (type(node), *map(id, jax.tree.leaves(node)))
            keys = [arrays if id(node.raw) in in_params else i, node.tied_value or i]
            leader = min(first.get(key, i) for key in keys)
            first |= dict.fromkeys(keys, leader)
            groups.setdefault(leader, []).append(i)
    for leader, group in groups.items():
        tie = prefix + jax.tree_util.keystr(places[leader][0]) if len(group) > 1 else None
        for i in group:
            nodes[i] = nodes[i] if nodes[i].tie == tie else with_fields(nodes[i], tie=tie)
    is_same = all(new is old for new, (_, old) in zip(nodes, places, strict=True))
    return tree if is_same else jax.tree.unflatten(structure, nodes)
