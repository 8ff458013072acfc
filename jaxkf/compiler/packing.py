"""Storing a symmetric matrix of the carry by one triangle, for a derivative."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .body import Body
from .graph import Nodes, NotScalar
from .graph.program import is_block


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


def packings(body: Body, moving: Sequence[bool]) -> list[Packing]:
    """For each carry, leave out the entries that repeat another and that no derivative reads."""
    whole = [Packing()] * body.n_carry
    if body.is_derivative:
        return whole
    try:
        source = body.source(moving, dense=True)
    except NotScalar:
        return whole
    read, carry = set(source.order), body.split(source.inputs)[1]
    return [_packing(old, new, read) for old, new in zip(carry, source.outputs, strict=False)]
