"""The zeros and ones of a model's constant matrices, which tracing would hide from its loop."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array

from ..compiler.body import LARGEST_FOLDED
from ..models.base import AbstractModel
from ..models.checks import is_traced

_OTHER = 2


class Sparsity(NamedTuple):
    name: str
    entries: bytes  # each 0, 1 or `_OTHER`

    def shown(self, model: AbstractModel) -> Array:
        """The model's matrix, with these entries as constants."""
        matrix = getattr(model, self.name)
        entries = np.frombuffer(self.entries, np.uint8).reshape(matrix.shape)
        return lax.select(entries == _OTHER, matrix, entries.astype(matrix.dtype))


def sparsities_of(model: AbstractModel) -> tuple[Sparsity, ...]:
    """Those of the small and concrete maps, such as F and H, that are at least half zeros."""
    found = []
    for slot in model.slots:
        value: Any = getattr(model, slot.name)
        is_map = len(slot.axes) == 2 and not slot.is_covariance and eqx.is_inexact_array(value)
        if is_map and value.ndim == 2 and value.size <= LARGEST_FOLDED and not is_traced(value):
            matrix = np.asarray(value)
            if 2 * np.count_nonzero(matrix) <= matrix.size:
                entries = np.where(np.isin(matrix, (0, 1)), matrix, _OTHER).astype(np.uint8)
                found.append(Sparsity(slot.name, entries.tobytes()))
    return tuple(found)
