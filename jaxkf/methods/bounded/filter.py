"""A Gaussian method on a model with bounds."""

from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ...data.timeline import Instant
from ...gaussian import Gaussian, Linearization
from ...gaussian.truncation import bounded_states, clipped, truncated, untruncated
from ...linalg import matmul, reciprocal, safe_sqrt, sandwich
from ...models import AbstractModel, Step
from ...models.modules import with_fields
from ..protocol import Estimate, History, Wrapper
from ..rts_smoother import given_next


class Held(NamedTuple):
    """The belief is `free` truncated to the bounds. The rest is as in `Truncation`."""

    free: Gaussian
    belief: Gaussian
    log_mass: Float[Array, ""]
    shifts: Float[Array, " n"]
    excesses: Float[Array, " n"]

    @staticmethod
    def of(model: AbstractModel, free: Gaussian) -> "Held":
        found = truncated(free, model.bounds)
        return Held(free, found.belief, found.log_mass, found.shifts, found.excesses)


class Bounded(Wrapper):
    """The belief is a truncated Gaussian, about whose moments `method` linearises.

    An update conditions the Gaussian behind it, which is exact for a linear sensor, and adds the
    change in the logarithm of its mass within the bounds to the log-likelihood. A prediction moves
    the moments. It then gives each state back what truncation took, as far as the move carries that
    state over, since the next truncation would otherwise count the same bound again.
    """

    def init(self, model: AbstractModel, step: Step) -> Held:
        return Held.of(model, self.method.init(model, step))

    def _moved(
        self, model: AbstractModel, state: Held, step: Step
    ) -> tuple[Gaussian, Array, Array]:
        """The next free Gaussian, and the Jacobian and the noise of the map that leads to it."""
        old = state.belief
        free = moved = self.method.predict(model, old, step)
        _, jacobian, noise = move = self.method.linearize_move(model, old, step)
        for i in reversed(bounded_states(model.bounds)):
            assert model.bounds is not None
            low, high = (side[i] for side in model.bounds)
            kept = jnp.maximum(move.jacobian[i, i], 0)
            is_low = high == jnp.inf or (low > -jnp.inf and state.shifts[i] < 0)
            edge = jnp.where(is_low, low, high)
            # An edge that moves inward is one that no later truncation makes again.
            gap = move.value[i] + kept * (edge - old.mean[i]) - edge
            inward = jnp.where(is_low, gap, -gap)
            again = jnp.exp(-jnp.maximum(inward, 0) * safe_sqrt(reciprocal(free.cov[i, i])))
            gained = jnp.maximum(moved.cov[i, i] - kept**2 * old.cov[i, i], move.noise[i, i])
            push = jnp.where(inward < 0, gap, 0), gained
            mean = free.mean[i] + again * kept * state.shifts[i]
            variance = free.cov[i, i] + again * kept**2 * state.excesses[i]
            free, one, added = untruncated(free, i, (mean, variance), push, (low, high))
            jacobian, noise = matmul(one, jacobian), sandwich(one, noise) + added
        return free, jacobian, noise

    def predict(self, model: AbstractModel, state: Held, step: Step) -> Held:
        return Held.of(model, self._moved(model, state, step)[0])

    def update(
        self, model: AbstractModel, state: Held, y: Array, seen: Array, step: Step
    ) -> tuple[Held, Estimate]:
        plain, estimate = self.method.update(model, state.belief, y, seen, step)
        observation = self.method.correct(model, state.belief, y, seen, step).observation
        offset = matmul(observation.sensor.jacobian, state.free.mean - state.belief.mean)
        observation = observation._replace(innovation=observation.innovation - offset)
        result = observation.condition(state.free)
        new = Held.of(model, result.belief._replace(rounding=plain.rounding))
        total = result.log_likelihood + (new.log_mass - state.log_mass)
        mean, cov = new.belief[:2]
        return new, with_fields(estimate, mean=mean, cov=cov, log_likelihood=total)

    def smooth(self, history: History) -> tuple[Array, Array]:
        """Rauch, Tung and Striebel's pass, with what the bounds do as a linear part of a move."""
        timeline = history.timeline

        def step(later: Any, now: Instant, following: Instant, state: Held) -> Any:
            model, belief = following.model, state.belief._replace(rounding=None)
            free, jacobian, noise = self._moved(model, state, following.step)
            predicted = truncated(free, model.bounds)
            value, outer = predicted.belief.mean, predicted.jacobian
            move = Linearization(value, matmul(outer, jacobian), sandwich(outer, noise))
            given = given_next(belief, move)
            is_last = now.step.index == timeline.last
            gain = jnp.where(is_last, 0, given.gain)
            mean = belief.mean + matmul(gain, model.state_difference(later[0], value))
            cov = jnp.where(is_last, belief.cov, given.belief.cov) + sandwich(gain, later[1])
            return (mean, cov), (clipped(mean, model.bounds), cov)

        last = history.after.belief.mean[-1], history.after.belief.cov[-1]
        return timeline.scan(step, last, history.after, reverse=True)[1]

    def sample(self, history: History, key: PRNGKeyArray) -> NoReturn:
        raise ValueError("no method draws paths within `bounds`: use kf.smooth")
