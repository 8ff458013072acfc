"""A gain table with real breakpoints, in which a loss can be differentiated."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...models.learnable import raws
from ...models.learnable.marking import free
from .base import TableFilter
from .entries import Lookup


class RelaxedTable(TableFilter):
    """Each jump is a ramp, `1 + softness * breakpoint` steps wide, since gains change ever slower.

    With no softness and whole breakpoints it equals the table that it was made from.
    """

    softness: Float[Array, ""]

    def __init__(self, table: TableFilter, softness: float) -> None:
        dtype = raws(table)[0].dtype
        self.values, self.segments, self.linear = table.values, table.segments, table.linear
        self.breaks = free(table.breaks.astype(dtype), scale=1.0)
        self.softness, self.fixed_breaks, self._prepared = jnp.asarray(softness, dtype), False, None

    def _gain(self, lookup: Lookup, index: Int[Array, ""]) -> Float[Array, "n m"]:
        elapsed, pieces = index.astype(lookup.first.dtype) - lookup.starts, lookup.first
        if lookup.slopes is not None:
            pieces += lookup.slopes * jnp.maximum(
                jnp.minimum(elapsed, lookup.ends - lookup.starts), 0
            )
        ramps = jnp.clip(0.5 + (elapsed[1:] + 0.5) / (1 + self.softness * lookup.starts[1:]), 0, 1)
        return pieces[0] + jnp.sum(ramps * (pieces[1:] - pieces[:-1]), 0)
