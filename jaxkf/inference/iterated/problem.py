"""One sequence's search for its most probable path, and the linear problem around any path.

A path has a row for each step, and one in front if the prior stands before the first step. Each
row has a link, which is the move into it or the prior, and a sensor.
"""

import math
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...compiler import scan
from ...data.timeline import Instant, Rows, Timeline
from ...errors import Status
from ...gaussian import Gaussian, Linearization, Observation
from ...gaussian.belief import only_seen
from ...gaussian.chain import Chain, Pins
from ...gaussian.rounding import Digits
from ...gaussian.truncation import clipped
from ...linalg import matmul, safe_sqrt, sandwich
from ...methods.protocol import History, smoothed_by
from ...models import AbstractModel, LinearModel, Step
from ...models.modules import with_fields
from ...models.space import Space, linearized
from ..forward import forward
from ..step import Health


@runtime_checkable
class OfDensity(Protocol):
    """A method's `first_order_form`, if its observations have a density in place of the model's."""

    def along_path(
        self, model: AbstractModel, x: Array, y: Array, seen: Array, step: Step
    ) -> tuple[Observation, Float[Array, ""]]:
        """The pseudo-observation of a change in `x`, in unit noise, and the log density at `x`."""


class Solution(NamedTuple):
    """The smoother's result on the linear problem, whose state is the change in the path."""

    change: Float[Array, "rows n"]
    cov: Float[Array, "rows n n"]
    digits: Digits | None
    history: History
    health: Health
    bends: Float[Array, "rows n n"] | None  # as `_link` gives them
    log_densities: Float[Array, " rows"] | None  # of the observations, if they are not Gaussian


def _link(space: Space, move: Linearization, x: Array) -> tuple[Linearization, Array | None]:
    """`move` as a map to the change in `x`; and what a change in its noise does to that.

    Rotations do not add, so with quaternions the second is not the identity.
    """
    noise = space.difference(x, move.value)
    if not space.quaternions:
        return move._replace(value=-noise), None
    bend = linearized(lambda noise: space.add(move.value, noise), noise, Space(), space)[1]
    return Linearization(
        -noise, space.reset(noise, move.jacobian), sandwich(bend, move.noise)
    ), bend


def _sensor(space: Space, sensor: Linearization, y: Array, seen: Array) -> Linearization:
    """`sensor` with the miss of `y` for its value, and the Jacobian by which that falls."""
    miss, jacobian = space.difference(y, sensor.value), sensor.jacobian
    if space.quaternions:
        defined = space.split(sensor.value)[0]
        slopes = linearized(lambda value: space.difference(y, value), defined, space, Space())[1]
        jacobian = -matmul(slopes, jacobian)
    # NaN would pass for a gap in the observations, where it must fail the run.
    miss = jnp.where(jnp.isnan(miss), jnp.inf, miss)
    return only_seen(Linearization(miss, jacobian, sensor.noise), seen)


def _pinned(sensors: Linearization, seen: Array, pins: Pins, picks: Array) -> Any:
    """The sensors and their flags, with a component of unit noise for each pin."""
    roots, count = safe_sqrt(pins.precisions), len(picks)
    units = np.diag(np.arange(seen.shape[1] + count) >= seen.shape[1]).astype(roots.dtype)
    return Linearization(
        jnp.hstack([sensors.value, roots * pins.targets]),
        jnp.hstack([sensors.jacobian, roots[:, :, None] * picks[None]]),
        jnp.pad(sensors.noise, [(0, 0), (0, count), (0, count)]) + units[None],
    ), jnp.hstack([seen, roots > 0])


class Problem(NamedTuple):
    method: Any  # a method that carries one Gaussian
    timeline: Timeline
    ys: Float[Array, "T m"]
    seen: Bool[Array, "T m"]

    @property
    def lead(self) -> int:
        """How many rows a path has before the first step."""
        return int(self.timeline.model.predict_first)

    def path_through(self, means: Float[Array, "T n"]) -> Float[Array, "rows n"]:
        """With the prior's mean in the rows that `means` lack, or have only as padding."""
        start = self.timeline.model.prior()[0][None]
        is_real = np.arange(len(means), dtype=np.int32) <= self.timeline.last
        return jnp.concatenate([start[: self.lead], jnp.where(is_real[:, None], means, start)])

    def moved(self, path: Array, change: Array) -> Float[Array, "rows n"]:
        return clipped(self.timeline.model.add_to_state(path, change), self.timeline.model.bounds)

    def _along(self, function: Any, prior: Any, path: Array) -> tuple[Any, Any]:
        """`function(model, step, previous, state, y, seen) -> (link, sensor)` for each row."""

        def one(now: Instant, _: Instant, row: Any) -> Any:
            return function(*now, *row)

        previous = path[:-1] if self.lead else jnp.concatenate([path[:1], path[:-1]])
        links, sensors = self.timeline.map(one, (previous, path[self.lead :], self.ys, self.seen))
        links = jax.tree.map(
            lambda first, rows: jnp.concatenate([first[None], rows[1 - self.lead :]]), prior, links
        )
        return links, jax.tree.map(self._with_lead, sensors)

    def _with_lead(self, rows: Array) -> Array:
        return jnp.pad(rows, [(self.lead, 0), *[(0, 0)] * (rows.ndim - 1)])

    def noises(self, path: Array, bends: Array | None) -> tuple[Array, Array]:
        """The noise in each link and sensor that would explain the path, in a solution's terms.

        Observations with a density of their own give its logarithm in place of their noise.
        """

        def one(model: Any, step: Step, previous: Array, x: Array, y: Array, seen: Array) -> Any:
            link = model.state_difference(x, model.move(previous, step))
            if isinstance(self.method, OfDensity):
                return link, self.method.along_path(model, x, y, seen, step)[1]
            miss = model.observation_difference(y, model.observe(x, step))
            return link, jnp.where(seen, miss, 0)

        model = self.timeline.model
        links, sensors = self._along(one, model.state_difference(path[0], model.prior()[0]), path)
        return links if bends is None else jax.vmap(matmul)(bends, links), sensors

    def solve(self, path: Array, pinned: bool = True) -> Solution:
        """Smooth the model as it is linearised along `path`, with its noise as it is there.

        Unless `pinned` is false, observations after the real ones keep it within any bounds.
        """

        def one(model: Any, step: Step, previous: Array, x: Array, y: Array, seen: Array) -> Any:
            link = _link(model.states, model.linearize_move(previous, step), x)
            if isinstance(self.method, OfDensity):
                (sensor, miss, seen, _), height = self.method.along_path(model, x, y, seen, step)
                return link, (only_seen(sensor._replace(value=miss), seen), seen, height)
            sensor = self.method.linearize_observation(model, Gaussian(x, nothing), y, seen, step)
            return link, (_sensor(model.observations, sensor, y, seen), seen, None)

        timeline, model = self.timeline, self.timeline.model
        mean, cov = model.prior()
        nothing = jnp.zeros_like(cov)
        prior = _link(model.states, Linearization(mean, nothing, cov), path[0])
        (links, bends), (sensors, seen, heights) = self._along(one, prior, path)
        is_found = None
        if model.bounds and pinned:
            chain = Chain.of(links, sensors, model.bounds, scan)
            pins, is_found = chain.pins(path, model.bounds)
            sensors, seen = _pinned(sensors, seen, pins, chain.picks)
        linear = LinearModel(
            F=links.jacobian,
            b=links.value,
            Q=links.noise,
            H=sensors.jacobian,
            R=sensors.noise,
            m0=links.value[0],
            P0=links.noise[0],
            diffuse=model.diffuse_errors.tolist(),
        )
        steps = None if timeline.steps is None else timeline.steps + self.lead
        _, history, health = forward(
            self.method,
            Timeline(linear, Rows(), len(path), None, steps),
            jnp.where(seen, sensors.value, jnp.nan),
            keep_states=True,
        )
        if is_found is not None:
            failed = Health(jnp.int32(Status.NO_PATH), jnp.int32(0))
            health = jax.tree.map(lambda *both: jnp.where(is_found, *both), health, failed)
        change, covs, digits = smoothed_by(self.method, history)
        if heights is not None:  # The real density takes the place of the pseudo-observation's.
            squares = jnp.where(seen, sensors.value**2 + math.log(2 * math.pi), 0)
            terms = history.estimates.log_likelihood + heights + jnp.sum(squares, 1) / 2
            history = history._replace(
                estimates=with_fields(history.estimates, log_likelihood=terms)
            )
        return Solution(change, covs, digits, history, health, bends, heights)

    def sizes(self, path: Array) -> tuple[Float[Array, "rows n"], Float[Array, "rows m"]]:
        """How large the states and observations are, and so their rounding errors."""
        model = self.timeline.model
        pairs = (model.states, path), (model.observations, self._with_lead(self.ys))
        states, observations = (space.magnitudes(space.charted(rows)) for space, rows in pairs)
        return states, 0 * states if isinstance(self.method, OfDensity) else observations
