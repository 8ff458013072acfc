"""A filter that looks its gain up in a table."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...errors import Status
from ...linalg import matmul, status_if
from ...models import AbstractModel, Step, learnable
from ..fixed_gain import GapWatch, Probe, growth
from ..protocol import Estimate, Method
from .entries import Counts, Lookup


class _Prepared(NamedTuple):
    lookup: Lookup
    # These two are known only of a linear, time-invariant model.
    unstable: Bool[Array, ""] | None = None
    watch: GapWatch | None = None


class _State(NamedTuple):
    mean: Float[Array, " n"]
    probe: Probe | None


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
        prepared = _Prepared(lookup)
        if rate is not None:
            prepared = _Prepared(lookup, rate > 0, GapWatch.of(model, step))
        return eqx.tree_at(lambda t: t._prepared, self, prepared, is_leaf=lambda x: x is None)

    def frugal(self) -> Self:
        """A prepared table for firmware, which pays for watching gaps only if a sensor is vital."""
        if self._prepared is None or self._prepared.watch is None:
            return self
        watch = self._prepared.watch.where_needed(self._prepared.lookup.final)
        return eqx.tree_at(lambda t: t._prepared, self, self._prepared._replace(watch=watch))

    def init(self, model: AbstractModel, step: Step) -> _State:
        mean = model.prior()[0]
        return _State(mean, Probe.idle(mean) if self._prepared and self._prepared.watch else None)

    def predict(self, model: AbstractModel, state: _State, step: Step) -> _State:
        return state._replace(mean=model.move(state.mean, step))

    def update(
        self,
        model: AbstractModel,
        state: _State,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[_State, Estimate]:
        lookup, unstable, watch = self._prepared or _Prepared(self._lookup())
        innovation = model.wrap_observation(y - model.observe(state.mean, step))
        gain, probe, status = self._gain(lookup, step.index), state.probe, None
        mean = model.wrap_state(state.mean + matmul(gain, jnp.where(seen, innovation, 0)))
        if unstable is not None and watch is not None and probe is not None:
            probe = watch.advance(probe, gain, seen, step.index)
            grows = (unstable & lookup.is_final(step.index)) | probe.diverges
            status = status_if((grows, Status.UNSTABLE))
        return _State(mean, probe), Estimate(mean, innovation=innovation, status=status)
