"""Moving-horizon estimation."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...compiler.graph.scalarize import SELDOM
from ...data.timeline import Instant
from ...errors import Status
from ...gaussian import Gaussian, Linearization
from ...gaussian.belief import only_seen
from ...gaussian.chain import Chain
from ...gaussian.truncation import clipped
from ...linalg import sandwich
from ...models import AbstractModel, Step
from ...models.checks import check_count
from ...models.modules import with_fields
from ..gaussian.base import GaussianMethod, check_gaussian
from ..gaussian.linearize.ekf import EKF
from ..protocol import Estimate, History
from ..rts_smoother import given_next
from .filter import Bounded, Held


class Row(NamedTuple):
    predicted: Gaussian  # by the filter, before truncation: the arrival cost if the row is first
    x: Float[Array, " n"]  # the filter's mean
    y: Float[Array, " m"]
    seen: Bool[Array, " m"]
    step: Step  # without `params`, `key` and `_is_blurred`
    stacks: dict[str, Array]

    def instant(self, model: AbstractModel) -> tuple[AbstractModel, Step]:
        return model.with_arrays(self.stacks), dataclasses.replace(self.step, params=model.params)


class Horizon(NamedTuple):
    held: Held  # about the newest row
    rows: Row  # the newest last
    first: Int[Array, ""]  # the rows before this one only fill the window
    path: Float[Array, "rows n"]


def _ending(rows: Row, kept: slice, last: Row) -> Row:
    return jax.tree.map(lambda old, new: jnp.concatenate([old[kept], new[None]]), rows, last)


def _loop(*arguments: Any, **options: Any) -> Any:
    """A scan that is not unrolled, since several lie within one another."""
    with jax.named_scope(SELDOM):
        return lax.scan(*arguments, **options)


class MovingHorizon(Bounded):
    """The end of the most probable path over the last `lag` + 1 steps, within the model's bounds.

    The path minimises the squares of all noises in the window, plus the arrival cost of its first
    state. `method` runs beside it as a filter. Its prediction of that state is the arrival cost,
    its likelihood is reported, and each search starts from its means: the path found before may
    be caught on a bound. `cov` is the filter's second moment about `mean`. `smooth` gives each
    state as it was when it left the window.

    Args:
        lag: How many steps before the newest are estimated again.
        iterations: Gauss-Newton steps at each observation.
        method: The filter, which carries one Gaussian. By default `EKF()`.
    """

    lag: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    _stacks: tuple[str, ...] | None = eqx.field(static=True, default=None, repr=False)

    def __init__(self, lag: int, iterations: int = 3, method: GaussianMethod | None = None) -> None:
        self.lag, self.iterations = check_count("lag", lag), check_count("iterations", iterations)
        self.method, self._stacks = EKF() if method is None else check_gaussian(method), None

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        return with_fields(super().prepare(model, step), _stacks=tuple(model.stacks()))

    def _row(self, model: AbstractModel, held: Held, step: Step) -> Row:
        y = jnp.zeros(model.observation_size(step), model.dtype)
        stacks = {name: getattr(model, name) for name in self._stacks or ()}
        step = dataclasses.replace(step, params=None, key=None, _is_blurred=None)
        return Row(Gaussian(*held.free[:2]), held.belief.mean, y, y != 0, step, stacks)

    def init(self, model: AbstractModel, step: Step) -> Any:
        held = super().init(model, step)
        row = self._row(model, held, step)
        rows = jax.tree.map(lambda leaf: jnp.stack([leaf] * (self.lag + 1)), row)
        return Horizon(held, rows, jnp.int32(self.lag), rows.x)

    def predict(self, model: AbstractModel, state: Any, step: Step) -> Any:
        held = super().predict(model, state.held, step)
        rows = _ending(state.rows, slice(1, None), self._row(model, held, step))
        return Horizon(held, rows, jnp.maximum(state.first - 1, 0), rows.x)

    def _chain(self, model: AbstractModel, state: Horizon, path: Array) -> Chain:
        """The linear problem whose state is the change in `path`."""

        def one(_: None, entry: Any) -> Any:
            row, previous, is_linked = entry
            own, step = row.instant(model)
            mean, cov = row.predicted[:2]
            links = own.linearize_move(previous, step), Linearization(mean, 0 * cov, cov)
            link = jax.tree.map(lambda *both: jnp.where(is_linked, *both), *links)
            sensor = own.linearize_observation(row.x, step)
            sensor = sensor._replace(value=own.observation_difference(row.y, sensor.value))
            link = link._replace(value=own.state_difference(link.value, row.x))
            return None, (link, only_seen(sensor, row.seen))

        is_linked = np.arange(self.lag + 1, dtype=np.int32) > state.first
        entries = state.rows._replace(x=path), jnp.concatenate([path[:1], path[:-1]]), is_linked
        links, sensors = _loop(one, None, entries)[1]
        return Chain.of(links, sensors, model.bounds, _loop)

    def update(
        self, model: AbstractModel, state: Any, y: Array, seen: Array, step: Step
    ) -> tuple[Any, Estimate]:
        held, estimate = super().update(model, state.held, y, seen, step)
        row = self._row(model, state.held, step)._replace(x=estimate.mean, y=y, seen=seen)
        state = state._replace(held=held, rows=_ending(state.rows, slice(-1), row))

        def iterate(last: Any, _: None) -> Any:
            (path, is_found), pins = last, None
            chain = self._chain(model, state, path)
            if model.bounds is not None:
                pins, is_found = chain.pins(path, model.bounds)
            return (clipped(path + chain.solve(pins)[0], model.bounds), is_found), None

        path, is_found = _loop(iterate, (state.rows.x, jnp.bool_(True)), length=self.iterations)[0]
        offset = model.state_difference(estimate.mean, path[-1])
        cov = held.belief.cov + jnp.outer(offset, offset)
        status = jnp.where(is_found, estimate.status, np.int32(Status.NO_PATH))
        estimate = with_fields(estimate, mean=path[-1], cov=cov, status=status)
        return state._replace(path=path), estimate

    def smooth(self, history: History) -> tuple[Array, Array]:
        def covariances(now: Instant, _: Instant, state: Horizon) -> Array:
            """The second moments about the path of the window's posterior without bounds."""
            chain = self._chain(now.model, state, state.path)
            change, means, covs = chain.solve()

            def step(later: Array, row: Any) -> Any:
                given = given_next(*row)
                return (given.belief.cov + sandwich(given.gain, later),) * 2

            links = jax.tree.map(lambda rows: rows[1:], chain.links)
            earlier = _loop(step, covs[-1], (Gaussian(means[:-1], covs[:-1]), links), reverse=True)
            return jnp.concatenate([earlier[1], covs[-1:]]) + jax.vmap(jnp.outer)(change, change)

        rows = np.arange(len(history.ys))
        sources = np.minimum(rows + self.lag, rows[-1])
        places = self.lag - (sources - rows)
        covs = history.timeline.map(covariances, history.after)
        return history.after.path[sources, places], covs[sources, places]
