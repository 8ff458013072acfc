"""Filtering one observation at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..compiler.devices import in_full_precision
from ..data.series import check_observations, check_stacks
from ..data.timeline import MOVE, OBSERVE, START, Moment, Rows, moment
from ..data.warnings import warn_of_rounding, warn_of_unread
from ..errors import raise_on_failure
from ..linalg import with_infinities
from ..methods.default import choose_method
from ..methods.protocol import Estimate, Method
from ..models import AbstractModel
from ..models.checks import finite_numbers, is_traced, numbers_of
from ..models.learnable import resolved
from . import quick_step
from .forward import Health, check_width, inner_models, method_key, observe
from .precision import is_raised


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
@in_full_precision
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
    check_stacks(model, None, ys=y)
    if old is not None or model.predict_first:
        state = method.predict(at(MOVE).model, state, at(MOVE).step)
    seen = ~jnp.isnan(y)
    state, estimate = observe(method, at(OBSERVE), state, jnp.where(seen, y, 0), seen)
    if estimate.innovation is not None:
        hidden = lax.select(seen, estimate.innovation, jnp.full_like(y, jnp.nan))
        estimate = eqx.tree_at(lambda e: e.innovation, estimate, hidden)
    total = None if estimate.log_likelihood is None else total + estimate.log_likelihood
    health = health.after(estimate.status)
    total = None if total is None else jnp.where(health.status == 0, total, -jnp.inf)
    return _Progress(_hidden(method), state, estimate, total, health, index + 1)


def _advance_quickly(fixed: Any, old: _Progress, y: Array, row: Rows) -> tuple[_Progress, Array]:
    pair, method = fixed
    new = _advance(pair, None, old._replace(method=method), y, row)
    is_usual = new.health.status == 0
    if new.estimate.digits is not None and _shown(pair[1]).more_precise() is not None:
        is_usual &= ~new.estimate.digits.doubtful
    return new._replace(method=None), is_usual  # type: ignore[arg-type]


class _Packed(NamedTuple):
    """A `_Progress` as the quick step has it."""

    quick: quick_step.QuickStep
    fixed: bytes
    method: Method
    positions: Any  # a `_Progress` that holds the number of each of its leaves
    names: tuple[str, ...] | None  # of the inputs, if they come as a dict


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
        self._kept: Any = None  # a `_Progress`, or bytes that `_packed` describes
        self._packed: _Packed | None = None
        self._time: Any = None  # on the host in float64 where it can be, for exact differences

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self._pair, self._key, self._progress, self._time), self._stack_rows

    @classmethod
    def tree_unflatten(cls, stack_rows: Any, children: Any) -> Self:
        tracker = cls.__new__(cls)
        tracker._pair, tracker._key, tracker._kept, tracker._time = children
        tracker._stack_rows, tracker._packed = stack_rows, None
        return tracker

    def __reduce__(self) -> Any:
        return self.tree_unflatten, self.tree_flatten()[::-1]

    @property
    def _progress(self) -> _Progress | None:
        if self._packed is None:
            return self._kept
        return self._packed.quick.unpacked(self._kept)._replace(method=self._packed.method)

    def _read(self, pick: Callable[[_Progress], Any], before: Callable[[], Any]) -> Any:
        """One array of the progress, without unpacking the others."""
        if self._packed is None:
            return before() if self._kept is None else pick(self._kept)
        position = pick(self._packed.positions)
        return None if position is None else self._packed.quick.leaf(self._kept, position)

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
        if self._packed is not None and (stepped := self._step_quickly(y, u, t)):
            return stepped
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
        pair, old = self._pair, self._progress
        if old is not None and not is_traced((old, self._pair, y, row)):
            if np.asarray(old.steps) == 1:
                self._advise(y, row)
            ready = self._ready(old, y, row)
            if stepped := ready and ready._step_quickly(y, u, t):
                return stepped
        progress = _advance(pair, self._key, old, y.reshape(-1), row)
        digits = progress.estimate.digits
        if digits and is_raised(digits.doubtful) and (precise := self.method.more_precise()):
            pair = _hidden((self.model, precise))
            old = old and old._replace(method=_hidden(_shown(old.method).more_precise()))
            progress = _advance(pair, self._key, old, y.reshape(-1), row)
        if throw:
            raise_on_failure(*progress.health)
        stack_rows = self._stack_rows
        if old is None:
            stack_rows += _stack_rows(*inner_models(_shown(progress.method)))
        return self.tree_unflatten(stack_rows, (pair, self._key, progress, t))

    def _ready(self, old: _Progress, y: np.ndarray, row: Rows) -> Self | None:
        """The same tracker, packed for quick steps with rows like this one, if it can be."""
        if self._key is not None:
            return None
        state = old._replace(method=None)  # type: ignore[arg-type]
        fixed = self._pair, old.method
        found = quick_step.prepare(_advance_quickly, fixed, state, y, row, self.model.dtype)
        if found is None:
            return None
        quick, packed, kept = found
        positions = jax.tree.unflatten(quick.state_tree, range(quick.state_tree.num_leaves))
        names = tuple(sorted(row.u)) if isinstance(row.u, dict) else None
        tracker = self.tree_unflatten(self._stack_rows, (self._pair, None, kept, self._time))
        tracker._packed = _Packed(quick, packed, old.method, positions, names)
        return tracker

    def _step_quickly(self, y: Any, u: Any, t: Any) -> Self | None:
        assert self._packed is not None
        quick, fixed, _, positions, names = self._packed
        values = [y] if u is None else [y, u]
        if names is not None:
            if not isinstance(u, dict) or tuple(sorted(u)) != names:
                return None
            values = [y, *(u[name] for name in names)]
        if t is not None or self._time is not None:
            is_number = (
                isinstance(t, float | int | np.floating | np.integer) or type(t) is np.ndarray
            )
            if not is_number or self._time is None or np.ndim(t) or not t >= self._time:
                return None
            t = np.float64(t)
            values += [t, t - self._time]
        for _, rows in self._stack_rows:
            if quick.numbers(self._kept, positions.steps) >= rows:
                return None
        kept = quick(fixed, self._kept, values)
        if kept is None:
            return None
        tracker = self.tree_unflatten(self._stack_rows, (self._pair, None, kept, t))
        tracker._packed = self._packed
        return tracker

    def _timing(self, t: Any) -> tuple[Any, Any]:
        if self._kept is not None and (t is None) != (self._time is None):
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
        return self._read(lambda progress: progress.steps, int)

    @property
    def estimate(self) -> Estimate:
        """All that the method reported at the last step."""
        if (progress := self._progress) is not None:
            return progress.estimate
        mean, cov = self.model.prior()
        return Estimate(mean, with_infinities(cov, self.model.vague_prior()))

    @property
    def mean(self) -> Float[Array, " n"]:
        return self._read(lambda progress: progress.estimate.mean, lambda: self.estimate.mean)

    @property
    def cov(self) -> Float[Array, "n n"] | None:
        return self._read(lambda progress: progress.estimate.cov, lambda: self.estimate.cov)

    @property
    def log_likelihood(self) -> Float[Array, ""] | float | None:
        """The log density of all observations so far; -inf once the run has failed."""
        return self._read(lambda progress: progress.log_likelihood, float)

    @property
    def status(self) -> Int[Array, ""] | int:
        """The `Status` code of the first failure so far, or 0."""
        return self._read(lambda progress: progress.health.status, int)
