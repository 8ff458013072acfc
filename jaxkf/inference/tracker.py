"""Filtering one observation at a time."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..data.series import check_observations
from ..data.timeline import MOVE, OBSERVE, START, Moment, Rows, moment
from ..data.warnings import warn_of_rounding, warn_of_unread
from ..errors import raise_on_failure
from ..linalg import with_infinities
from ..methods.default import choose_method
from ..methods.protocol import Estimate, Method
from ..models import AbstractModel
from ..models.checks import finite_numbers, is_traced, numbers_of
from ..models.learnable import resolved
from .forward import Health, check_width, inner_models, method_key, observe


class _Progress(NamedTuple):
    method: Method  # as prepared
    state: Any
    estimate: Estimate
    log_likelihood: Any
    health: Health
    steps: Array


class _Fixed(eqx.Module):
    value: Any = eqx.field(static=True)


def _hidden(tree: Any) -> Any:
    """`tree` with only arrays for leaves, as `jax.jit` and `jax.lax.scan` need."""
    return jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else _Fixed(leaf), tree)


def _shown(tree: Any) -> Any:
    def is_fixed(node: Any) -> bool:
        return isinstance(node, _Fixed)

    return jax.tree.map(lambda node: node.value if is_fixed(node) else node, tree, is_leaf=is_fixed)


@jax.jit
def _advance(pair: Any, key: Any, old: _Progress | None, y: Array, row: Rows) -> _Progress:
    model, method = _shown(pair)
    dtype = model.dtype
    model = model.resolved(dtype)
    y, row = jnp.asarray(y, dtype), resolved(row, dtype)
    index = jnp.int32(0) if old is None else old.steps

    def at(stream: int) -> Moment:
        rows = {name: stack[index] for name, stack in model.stacks().items()}
        return moment(model.with_arrays(rows), index, row, key, stream)

    total: Any
    if old is None:
        method = resolved(method, dtype).prepare(model, at(START).step)
        state, total, health = method.init(*at(START)), jnp.zeros((), dtype), Health.fresh()
    else:
        method, state, total, health = _shown(old.method), old.state, old.log_likelihood, old.health
    check_width("y", at(OBSERVE), len(y))
    if old is not None or model.predict_first:
        state = method.predict(at(MOVE).model, state, at(MOVE).step)
    seen = ~jnp.isnan(y)
    state, estimate = observe(method, at(OBSERVE), state, jnp.where(seen, y, 0), seen)
    if estimate.innovation is not None:
        hidden = lax.select(seen, estimate.innovation, jnp.full_like(y, jnp.nan))
        estimate = eqx.tree_at(lambda e: e.innovation, estimate, hidden)
    total = None if estimate.log_likelihood is None else total + estimate.log_likelihood
    health = health.after(estimate.status)
    return _Progress(_hidden(method), state, estimate, total, health, index + 1)


def _stack_rows(*models: AbstractModel) -> tuple[tuple[str, int], ...]:
    return tuple((name, s.shape[0]) for model in models for name, s in model.stacks().items())


# Not an Equinox module, whose method calls would take most of a step's time.
@jax.tree_util.register_pytree_node_class
class Tracker:
    """A filter for online use: each `step` returns the next tracker, and equals a row of `filter`.

    Before the first step, `mean` and `cov` are the model's prior. From then on the tracker's
    structure is fixed, so it can be the carry of `jax.lax.scan`.

    Args:
        model: The model. Its dtype is that of the results.
        method: As in `filter`.
        key: A random key, for methods that draw random numbers.
    """

    def __init__(
        self, model: AbstractModel, method: Method | None = None, *, key: PRNGKeyArray | None = None
    ) -> None:
        method = choose_method(model, method)
        self._pair, self._key = _hidden((model, method)), method_key(method, key)
        self._stack_rows = _stack_rows(model)
        self._progress: _Progress | None = None
        self._time: Any = None  # on the host in float64 where it can be, for exact differences

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self._pair, self._key, self._progress, self._time), self._stack_rows

    @classmethod
    def tree_unflatten(cls, stack_rows: Any, children: Any) -> Self:
        tracker = cls.__new__(cls)
        tracker._pair, tracker._key, tracker._progress, tracker._time = children
        tracker._stack_rows = stack_rows
        return tracker

    def __repr__(self) -> str:
        return f"Tracker({type(self.method).__name__}, steps={self.steps}, mean={self.mean})"

    def step(self, y: Any, u: Any = None, t: Any = None, *, throw: bool = True) -> Self:
        """Take in one observation.

        Args:
            y: Shape (m,), or a number. NaN is a missing value.
            u: This step's row of inputs.
            t: This step's time, as a number. Give it at every step or at none.
            throw: As in `filter`.
        """
        y = numbers_of("y", y)
        if y.ndim > 1:
            raise ValueError(f"`y` must be one observation, of shape (m,); got shape {y.shape}")
        if not is_traced(y):
            check_observations("y", y)
        if isinstance(u, dict):
            u = {name: finite_numbers(f"u[{name!r}]", value) for name, value in u.items()}
        elif u is not None:
            u = finite_numbers("u", u)
        self._check_stacks()
        t, gap = self._timing(t)
        row = Rows(u, t, gap)
        if not is_traced((self.steps, y, row)):
            self._advise(y, row)
        progress = _advance(self._pair, self._key, self._progress, y.reshape(-1), row)
        if throw:
            raise_on_failure(*progress.health)
        stack_rows = self._stack_rows
        if self._progress is None:
            stack_rows += _stack_rows(*inner_models(_shown(progress.method)))
        return self.tree_unflatten(stack_rows, (self._pair, self._key, progress, t))

    def _timing(self, t: Any) -> tuple[Any, Any]:
        if self._progress is not None and (t is None) != (self._time is None):
            raise ValueError("`t` must be given at every step or at none")
        if t is None:
            return None, None
        t = finite_numbers("t", t).astype(float)
        if t.ndim:
            raise ValueError(f"`t` must be one number, got shape {t.shape}")
        gap = t - (t if self._time is None else self._time)
        if not is_traced(gap) and gap < 0:
            raise ValueError(f"`t` must not run backwards, but {t} comes after {self._time}")
        return t, gap

    def _advise(self, y: np.ndarray, row: Rows) -> None:
        """`filter`'s warnings, judged once, from the second step."""
        if self._progress is None or np.asarray(self._progress.steps) != 1:
            return
        model, last = self.model, self.estimate
        if last.innovation_cov is not None and last.innovation_cov.shape == (y.size, y.size):
            # The change to be expected from step to step stands in for the changes seen.
            change = np.sqrt(np.diagonal(np.asarray(last.innovation_cov, float)))
            change = np.where(np.isfinite(change), change, 0)
            warn_of_rounding(np.stack([y.ravel(), y.ravel() + change]), model.dtype)
        if row.u is not None or row.t is not None:
            times = None if row.t is None else np.array([self._time, row.t])
            gaps = None if times is None else np.diff(times)
            row = resolved(row, model.dtype)
            warn_of_unread([model], row, times, gaps, model.dtype, self.method.reads_data)

    def _check_stacks(self) -> None:
        for name, rows in self._stack_rows:
            if not is_traced(self.steps) and self.steps >= rows:
                raise ValueError(f"`{name}` is a stack of {rows} rows, and all are used")

    @property
    def model(self) -> AbstractModel:
        return _shown(self._pair[0])

    @property
    def method(self) -> Method:
        return _shown(self._pair[1])

    @property
    def steps(self) -> Int[Array, ""] | int:
        """How many observations have been taken in."""
        return 0 if self._progress is None else self._progress.steps

    @property
    def estimate(self) -> Estimate:
        """All that the method reported at the last step."""
        if self._progress is not None:
            return self._progress.estimate
        mean, cov = self.model.prior()
        return Estimate(mean, with_infinities(cov, self.model.vague_prior()))

    @property
    def mean(self) -> Float[Array, " n"]:
        return self.estimate.mean

    @property
    def cov(self) -> Float[Array, "n n"] | None:
        return self.estimate.cov

    @property
    def log_likelihood(self) -> Float[Array, ""] | float | None:
        """The log density of all observations so far."""
        return 0.0 if self._progress is None else self._progress.log_likelihood

    @property
    def status(self) -> Int[Array, ""] | int:
        """The `Status` code of the first failure so far, or 0."""
        return 0 if self._progress is None else self._progress.health.status
