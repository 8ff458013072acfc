"""A model laid over the rows of one sequence."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..compiler import scan
from ..models.base import AbstractModel
from ..models.step import Step
from .sparsity import Sparsity


class Rows(NamedTuple):
    """The data beside the observations, each with a leading time axis or None."""

    u: Any = None
    t: Float[Array, " T"] | None = None
    gaps: Float[Array, " T"] | None = None  # t[k] - t[k - 1]; the first is not used
    noise: Float[Array, "T m m"] | None = None  # that the model's encoder has given
    raw: Any = None  # the rows that it is yet to encode
    stacks: dict[str, Array] | None = None  # this sequence's share of the model's `batch_stacks`
    blurred: Bool[Array, " T"] | None = None  # the gaps that rounding the times has destroyed


class Instant(NamedTuple):
    """One step, and the model with each stack replaced by its row for that step."""

    model: Any
    step: Step


StepFunction = Callable[[Any, Instant, Instant, Any], tuple[Any, Any]]


class Loop(NamedTuple):
    """The arguments of a scan, so that another loop can take its steps."""

    step: Callable[[Any, Any], tuple[Any, Any]]
    carry: Any
    rows: Any


def moment(
    model: AbstractModel, index: Array, row: Rows, key: PRNGKeyArray | None = None, stream: int = 0
) -> Instant:
    """The step with this index and row. `stream` separates the uses of `key` within a step."""
    t, dt = row.t, model.dt if row.gaps is None else row.gaps
    if t is None:
        t = index.astype(model.dtype) * model.dt
        t = t + model.origin if model.origin else t
    if dt is not model.first_dt:
        dt = jnp.where(index == 0, model.first_dt, dt)
    if key is not None:
        key = jax.random.fold_in(jax.random.fold_in(key, index), stream)
    return Instant(model, Step(index, t, dt, row.u, model.params, key, row.noise, row.blurred))


def instant_at(
    model: AbstractModel, index: Array, row: Rows, key: PRNGKeyArray | None = None, stream: int = 0
) -> Instant:
    """`moment`, for a model that still has its stacks."""
    rows = {name: stack[index] for name, stack in model.stacks().items()}
    return moment(model.with_arrays(rows), index, row, key, stream)


def with_own_stacks(model: AbstractModel, rows: Rows) -> tuple[AbstractModel, Rows]:
    """The model with one sequence's stacks in place of those of the whole batch."""
    slots, own = {slot.name: slot for slot in model.slots}, rows.stacks or {}
    arrays = {name: slots[name].symmetric(own[name]) for name in model.batch_stacks()}
    return model.with_arrays(arrays), rows._replace(stacks=None)


def started(model: AbstractModel, first: Rows) -> AbstractModel:
    """A resolved model with its prior computed from the first row."""
    return model.started(moment(model, jnp.int32(0), first).step) if model.computes_prior else model


# The streams of random numbers within a step.
START, MOVE, OBSERVE = range(3)


class Timeline(eqx.Module):
    """A resolved model with the rows of one sequence.

    If `steps` is set, the rows from there on are padding: loops skip them, and give zeros there.
    """

    model: AbstractModel
    rows: Rows
    length: int = eqx.field(static=True)
    key: PRNGKeyArray | None = None
    steps: Array | None = None
    sparsities: tuple[Sparsity, ...] = eqx.field(static=True, default=())

    def __post_init__(self) -> None:
        if self.rows.raw is not None:
            raise ValueError("this takes no model with an `encoder`: encode `ys` yourself")
        if self.rows.stacks:
            self.model, self.rows = with_own_stacks(self.model, self.rows)
        if self.model.computes_prior:
            self.model = started(self.model, jax.tree.map(lambda column: column[0], self.rows))

    @property
    def last(self) -> Any:
        """The index of the last step that is not padding."""
        return (self.length if self.steps is None else self.steps) - 1

    def _is_real(self) -> Any:
        return None if self.steps is None else np.arange(self.length, dtype=np.int32) < self.steps

    def _table(self) -> Any:
        # A constant spares XLA a kernel to compile, but makes a long program large.
        arange: Any = np.arange if self.length <= 2**16 else jnp.arange
        return arange(self.length, dtype=np.int32), self.rows, self.model.stacks()

    def _pairs(self) -> tuple[Any, Any]:
        """Each step's entry of the table, and the next one's, whose index `_both` fills in."""
        index, *columns = self._table()
        later = jax.tree.map(lambda rows: jnp.concatenate([rows[1:], rows[-1:]]), columns)
        return (index, *columns), later

    def _both(self, now: Any, later: Any) -> tuple[Instant, Instant]:
        following = lax.min(lax.add(now[0], np.int32(1)), jnp.asarray(self.last, np.int32))
        shown = {sparsity.name: sparsity.shown(self.model) for sparsity in self.sparsities}
        now, later = (*now[:2], now[2] | shown), (following, later[0], later[1] | shown)
        return self._instant(now, OBSERVE), self._instant(later, MOVE)

    def _instant(self, entry: Any, stream: int) -> Instant:
        index, row, arrays = entry
        return moment(self.model.with_arrays(arrays), index, row, self.key, stream)

    def at(self, index: int, stream: int = START) -> Instant:
        columns = jax.tree.map(lambda column: column[index], self._table()[1:])
        return self._instant((jnp.int32(index % self.length), *columns), stream)

    def loop(self, function: StepFunction, carry: Any, xs: Any = None) -> Loop:
        """The loop of `scan`, not yet run."""

        def step(carry: Any, entry: Any) -> tuple[Any, Any]:
            now, later, x = entry
            return function(carry, *self._both(now, later), x)

        return Loop(step, carry, (*self._pairs(), xs))

    def scan(
        self,
        function: StepFunction,
        carry: Any,
        xs: Any = None,
        reverse: bool = False,
        **options: Any,
    ) -> tuple[Any, Any]:
        """Scan `function(carry, now, following, x) -> (carry, y)` over the steps.

        At the last step `following` is that step again. A loop can so end each step with the
        move out of it, and needs no special case for a first step that no move leads into.
        `options` are those of `compiler.scan`.
        """
        return scan(
            *self.loop(function, carry, xs), self.length, reverse, self._is_real(), **options
        )

    def map(self, function: Callable[[Instant, Instant, Any], Any], xs: Any = None) -> Any:
        """`function(now, following, x)` at every step."""
        return self.scan(
            lambda _, now, following, x: (None, function(now, following, x)), None, xs
        )[1]

    def at_once(self, function: Callable[[Instant, Instant, Any], Any], xs: Any = None) -> Any:
        """`map`, vectorised over the steps and not looped."""

        def one(now: Any, later: Any, x: Any) -> Any:
            return function(*self._both(now, later), x)

        def masked(is_real: Array, row: Any) -> Any:
            return jax.tree.map(lambda leaf: lax.select(is_real, leaf, jnp.zeros_like(leaf)), row)

        rows = jax.vmap(one)(*self._pairs(), xs)
        return rows if self.steps is None else jax.vmap(masked)(self._is_real(), rows)
