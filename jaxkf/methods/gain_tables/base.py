"""A filter that looks its gain up in a table."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...errors import Status
from ...linalg import matmul, status_if
from ...models import AbstractModel, Step, learnable
from ..fixed_gain import growth
from ..protocol import Estimate, Method
from .entries import Counts, Lookup


class _Prepared(NamedTuple):
    lookup: Lookup
    unstable: Bool[Array, ""] | None


class TableFilter(Method):
    """What `GainTable` shares with its relaxed form. `GainTable` describes the fields."""

    values: Any
    breaks: Int[Array, " total"]
    segments: Counts = eqx.field(static=True)
    linear: bool = eqx.field(static=True)
    fixed_breaks: bool = eqx.field(static=True)
    _prepared: _Prepared | None

    def _lookup(self) -> Lookup:
        return Lookup.of(learnable.values(self.values), self.breaks, self.segments, self.linear)

    def _gain(self, lookup: Lookup, index: Int[Array, ""]) -> Float[Array, "n m"]:
        return lookup.at(index)

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        wanted, got = (model.state_size, model.observation_size(step)), np.shape(self.segments)
        if got != wanted:
            raise ValueError(
                f"the table's gain must have shape {wanted}, a row for each state and a column "
                f"for each observed component; got {got}"
            )
        lookup = self._lookup()
        rate = growth(model, step, lookup.final)
        prepared = _Prepared(lookup, None if rate is None else rate > 0)
        return eqx.tree_at(lambda t: t._prepared, self, prepared, is_leaf=lambda x: x is None)

    def init(self, model: AbstractModel, step: Step) -> Float[Array, " n"]:
        return model.prior()[0]

    def predict(self, model: AbstractModel, state: Array, step: Step) -> Float[Array, " n"]:
        return model.move(state, step)

    def update(
        self,
        model: AbstractModel,
        state: Float[Array, " n"],
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Float[Array, " n"], Estimate]:
        lookup, unstable = self._prepared or (self._lookup(), None)
        innovation = model.wrap_observation(y - model.observe(state, step))
        correction = matmul(self._gain(lookup, step.index), jnp.where(seen, innovation, 0))
        mean, status = model.wrap_state(state + correction), None
        if unstable is not None:
            status = status_if((unstable & lookup.is_final(step.index), Status.UNSTABLE))
        return mean, Estimate(mean, innovation=innovation, status=status)
