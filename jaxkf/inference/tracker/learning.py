"""Recursive maximum likelihood: a tracker's marks move up each observation's score."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...compiler.calls.snapshot import call_user
from ...data.timeline import Instant
from ...linalg import only_where
from ...methods.protocol import Estimate, History, Method, Wrapper
from ...models import AbstractModel, Step
from ...models.learnable import is_learnable, marks, raws, resolved, tied, with_flat_raws
from ...models.modules import with_fields
from ...models.switching import own_step


class Learned(NamedTuple):
    inner: Any  # the method's own state
    slopes: Any  # its derivatives, with a row for each raw value
    raws: Float[Array, " p"]
    memory: Any  # the optimiser's


class Learning(Wrapper):
    """A method that carries its own derivatives by the marks (Le Gland and Mevel, 1997).

    It holds the marked model and method as bare leaves, since a method gets no marks.
    """

    optimizer: Any
    leaves: list[Any]
    tree: Any = eqx.field(static=True)

    def __init__(self, model: AbstractModel, method: Method, optimizer: Any) -> None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(
                f"`learn` must be an optimiser, such as optax.adam(0.01); got {optimizer!r}"
            )
        if not marks((model, method)):
            raise ValueError(
                "`learn` needs a value that is marked, such as R=kf.learn.positive(1.0)"
            )
        if is_learnable(model.dt) or marks(model.encoder):
            raise ValueError("a tracker cannot learn `dt` or an `encoder`: use kf.fit")
        self.method, self.optimizer = method, optimizer
        self.leaves, self.tree = jax.tree.flatten(tied((model, method)))

    def pair(self, vector: Array | None = None) -> tuple[AbstractModel, Method]:
        """The marked model and method, at these raw values or else at their first."""
        pair = jax.tree.unflatten(self.tree, self.leaves)
        return pair if vector is None else with_flat_raws(pair, vector)

    def _at(self, vector: Array, like: AbstractModel, step: Step) -> tuple[Method, Instant]:
        model, method = self.pair(vector)
        model = model.resolved(like.dtype)
        step = own_step(model, step)
        # Past the first step the prior is not read, so it need not be found again.
        model = with_fields(model, _start=like._start)
        method = resolved(method, like.dtype).prepare(model, step)
        rows = {name: stack[step.index] for name, stack in model.stacks().items()}
        return method, Instant(model.with_arrays(rows), step)

    def _pushed(self, function: Callable[[Array, Any], Any], state: Learned) -> tuple[Any, Any]:
        """`function(raws, inner state)`, and the derivatives of its floats by each raw value."""
        reals, rest = eqx.partition(state.inner, eqx.is_inexact_array)

        def of_reals(vector: Array, reals: Any) -> Any:
            return eqx.partition(function(vector, eqx.combine(reals, rest)), eqx.is_inexact_array)

        def along(*changes: Any) -> Any:
            return jax.jvp(of_reals, (state.raws, reals), changes, has_aux=True)

        identity = jnp.eye(len(state.raws), dtype=state.raws.dtype)
        found, slopes, others = jax.vmap(along, out_axes=(None, 0, None))(identity, state.slopes)
        return eqx.combine(found, others), slopes

    def begun(self, inner: Any, dtype: Any) -> Learned:
        """The state from which learning starts, as if `inner` did not depend on the marks."""
        vector = jnp.concatenate([raw.ravel() for raw in raws(self.pair())]).astype(dtype)
        reals = eqx.filter(inner, eqx.is_inexact_array)
        slopes = jax.tree.map(lambda x: jnp.zeros((len(vector), *x.shape), x.dtype), reals)
        return Learned(inner, slopes, vector, call_user(self.optimizer.init, vector))

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        return self

    def init(self, model: AbstractModel, step: Step) -> Learned:
        def first(vector: Array, _: None) -> Any:
            own = self.pair(vector)[0].resolved(model.dtype)
            own = own.started(own_step(own, step))
            method, now = self._at(vector, with_fields(model, _start=own._start), step)
            return method.init(*now)

        state = self.begun(None, model.dtype)
        return Learned(*self._pushed(first, state), *state[2:])

    def predict(self, model: AbstractModel, state: Learned, step: Step) -> Learned:
        def moved(vector: Array, inner: Any) -> Any:
            method, now = self._at(vector, model, step)
            return method.predict(now.model, inner, now.step)

        return Learned(*self._pushed(moved, state), *state[2:])

    def update(
        self, model: AbstractModel, state: Learned, y: Array, seen: Array, step: Step
    ) -> tuple[Learned, Estimate]:
        def updated(vector: Array, inner: Any) -> Any:
            method, now = self._at(vector, model, step)
            return method.update(now.model, inner, y, seen, now.step)

        (inner, estimate), (slopes, changes) = self._pushed(updated, state)
        if estimate.log_likelihood is None:
            raise ValueError(
                f"`learn` follows the likelihood, and {type(self.method).__name__} has none"
            )

        def climbed() -> tuple[Array, Any]:
            gradient = -changes.log_likelihood
            shift, memory = call_user(self.optimizer.update, gradient, state.memory, state.raws)
            return state.raws + shift.astype(state.raws.dtype), memory

        vector, memory = only_where(seen.any(), climbed, (state.raws, state.memory))
        # A value that has run away fails this step, and not some later one.
        mean = jnp.where(jnp.isfinite(vector).all(), estimate.mean, jnp.nan)
        return Learned(inner, slopes, vector, memory), with_fields(estimate, mean=mean)

    def smooth(self, history: History) -> Estimate:
        """There is no lag, so the one step is the newest."""
        return history.estimates

    def more_precise(self) -> Method | None:
        return None
