"""Storing less of the carry for a derivative, such as one triangle of a covariance."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..body import Body
from ..graph import Nodes
from ..graph.derivatives import Source
from ..graph.program import is_block


class Packing(NamedTuple):
    """How an array of the carry is stored. With no `places` it stays as it is."""

    kept: tuple[int, ...] = ()
    places: tuple[int, ...] = ()  # for each entry, the position among `kept` that stands for it

    def like(self, value: Any) -> Any:
        return jax.ShapeDtypeStruct((len(self.kept),), value.dtype) if self.places else value

    def packed(self, array: Any) -> Any:
        return array.ravel()[np.array(self.kept, np.int32)] if self.places else array

    def unpacked(self, array: Any, like: Any) -> Any:
        return array[np.array(self.places, np.int32).reshape(like.shape)] if self.places else array


def _packing(old: Nodes, new: Nodes, read: set[int]) -> Packing:
    if is_block(old):
        return Packing()
    is_read, values = [name in read for name in old.ravel().tolist()], new.ravel().tolist()
    twins = {value: k for k, value in enumerate(values) if is_read[k]}
    standing = [k if is_read[k] else twins.get(value, k) for k, value in enumerate(values)]
    kept = sorted(set(standing))
    if len(kept) == len(standing):
        return Packing()
    return Packing(tuple(kept), tuple(map(kept.index, standing)))


def packings(body: Body, source: Source) -> list[Packing]:
    """For each carry, leave out the entries that repeat another and that no derivative reads.

    A carry that does not move stays whole: the source lacks the rules that a second derivative
    might read it by, and at the first step its entries need not repeat each other.
    """
    read = set(source.order)
    carry, moving = body.split(source.inputs)[1], body.split(source.moving)[1]
    return [
        _packing(old, new, read) if flag else Packing()
        for old, new, flag in zip(carry, source.outputs, moving, strict=False)
    ]
