"""What the methods with a fixed gain need to know about a model."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..gaussian.steady_state import error_transition, log_radius
from ..linalg import diagonal, epsilon, matmul, reciprocal, safe_sqrt, sandwich
from ..linalg.affine import UNKNOWN, dependence
from ..models import AbstractModel, Step

# The simulated error is dropped after this many steps in a row without a gap.
_CALM = 50
# It grows without bound once its innovation has doubled this often. A long gap makes it large
# too, but in one leap.
_DOUBLINGS = 8


def never_changes(function: Callable[[Array, Step], Any], x: Array, step: Step) -> bool:
    """Whether `function(x, step)` is provably the same at every state and step."""

    def at(x: Array, changing: dict[str, Any]) -> Any:
        return function(x, dataclasses.replace(step, **changing))

    args = x, {"index": step.index, "t": step.t, "dt": step.dt, "u": step.u}
    return not any(dependence(at, *args)([UNKNOWN] * len(jax.tree.leaves(args))))


def growth(model: AbstractModel, step: Step, gain: Float[Array, "n m"]) -> Float[Array, ""] | None:
    """The logarithm of the error's growth in a step, zero if it is within rounding of zero.

    None unless the model is linear and time-invariant: only then does one step decide it.
    """

    def transition(x: Array, step: Step) -> Array:
        F, H = model.linearize_move(x, step).jacobian, model.linearize_observation(x, step).jacobian
        return error_transition(F, H, gain)

    x = model.prior()[0]
    return _rate(transition(x, step)) if never_changes(transition, x, step) else None


def _rate(transition: Float[Array, "n n"]) -> Float[Array, ""]:
    rate = log_radius(transition)
    # Rounding moves a double eigenvalue by the root of epsilon.
    return jnp.where(jnp.abs(rate) > 4 * epsilon(transition) ** 0.5, rate, 0)


class Probe(NamedTuple):
    """The error that the model's noise would give, simulated while there are gaps; else zero."""

    error: Float[Array, " n"]
    record: Float[Array, ""]  # the largest innovation so far, in deviations of the noise
    doublings: Int[Array, ""]
    steps_left: Int[Array, ""]

    @staticmethod
    def idle(mean: Float[Array, " n"]) -> "Probe":
        return Probe(jnp.zeros_like(mean), jnp.zeros((), mean.dtype), jnp.int32(0), jnp.int32(0))

    @property
    def diverges(self) -> Bool[Array, ""]:
        return self.doublings >= _DOUBLINGS


class GapWatch(NamedTuple):
    """Finds the gaps under which a gain that is otherwise stable lets the error grow.

    That depends on their sequence, as when a sensor reports at every tenth step, so no
    eigenvalue decides it. The model must be linear and time-invariant.
    """

    F: Float[Array, "n n"]
    H: Float[Array, "m n"]
    deviations: Float[Array, " m"]
    pushes: Float[Array, " n"]  # the process noise's deviations, which reach a state with no gain
    armed: Any = True

    @staticmethod
    def of(model: AbstractModel, step: Step) -> "GapWatch":
        x = model.prior()[0]
        move, sensor = model.linearize_move(x, step), model.linearize_observation(x, step)
        variances = diagonal(sensor.noise + sandwich(sensor.jacobian, move.noise))
        sizes = safe_sqrt(variances), safe_sqrt(diagonal(move.noise))
        return jax.lax.stop_gradient(GapWatch(move.jacobian, sensor.jacobian, *sizes))

    def where_needed(self, gain: Float[Array, "n m"]) -> "GapWatch":
        """Armed only if losing one sensor, or all but one, is worse than having no gain."""
        alone = np.eye(len(self.H), dtype=gain.dtype)
        patterns = np.concatenate([0 * alone[:1], alone, 1 - alone])
        gains = gain[None] * patterns[:, None, :]
        rates = jax.vmap(lambda each: _rate(error_transition(self.F, self.H, each)))(gains)
        return self._replace(armed=jnp.any(rates > jnp.maximum(rates[0], 0)))

    def advance(
        self, probe: Probe, gain: Float[Array, "n m"], seen: Bool[Array, " m"], index: Array
    ) -> Probe:
        # Square waves of unrelated frequencies excite every mode, and need no random key.
        sizes, m = jnp.concatenate([self.deviations, self.pushes]), len(seen)
        rates = (np.sqrt(np.arange(len(sizes)) + np.pi) % 1 * 2**32).astype(np.uint32)
        high = index.astype(np.uint32) * rates >= np.uint32(2**31)
        noise = jnp.where(high, sizes, -sizes)
        predicted = matmul(self.F, probe.error) + noise[m:]
        innovation = jnp.where(seen, noise[:m] - matmul(self.H, predicted), 0)
        size = jnp.max(jnp.abs(innovation) * reciprocal(self.deviations))
        doubled = size > 2 * jnp.maximum(probe.record, 1)
        later = Probe(
            predicted + matmul(jax.lax.stop_gradient(gain), innovation),
            jnp.where(doubled, size, probe.record),
            probe.doublings + doubled,
            jnp.where(seen.all(), probe.steps_left - 1, _CALM),
        )
        active = self.armed & (later.steps_left > 0)
        return jax.tree.map(lambda part: jnp.where(active, part, 0), later)
