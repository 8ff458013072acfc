"""Particles for the modes of a switching model, with a Gaussian filter in each."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...gaussian import Gaussian, with_infinities
from ...linalg import reciprocal
from ...models import AbstractModel, Step
from ...models.checks import check_count
from .. import weighted_points
from ..gaussian.base import GaussianMethod
from ..particles.resampling import ancestors
from ..protocol import Estimate, History
from ..weighted_points import LOG_ZERO
from . import mixture
from .imm import IMM
from .mixture import Mixture, log_probabilities

_ROUNDS = 8  # in which to find the weights that are kept for certain; fewer only cost variance


def survivors(
    log_weights: Float[Array, " M"], count: int, key: PRNGKeyArray
) -> tuple[Int[Array, " count"], Float[Array, " count"]]:
    """`count` of the weighted hypotheses, and their new log weights, which are right on average.

    Each survives with probability min(1, c w), so a heavy one is kept once with its own weight, and
    only the light ones are drawn among (Fearnhead and Clifford, 2003).
    """
    weights = lax.stop_gradient(weighted_points.weights_of(log_weights))

    def raised(odds: Array, _: None) -> tuple[Array, None]:
        is_light = odds < 1
        left, light = count - jnp.sum(~is_light), jnp.sum(jnp.where(is_light, odds, 0))
        factor = jnp.maximum(left.astype(odds.dtype) * reciprocal(light), 1)
        return jnp.minimum(odds * jnp.minimum(factor, 1e30), 1), None

    first = jnp.minimum(count * weights, 1)
    odds = lax.scan(raised, first, length=_ROUNDS)[0]
    odds = jnp.where(jnp.sum(weights > 0) <= count, weights > 0, odds)
    chosen = ancestors("systematic", odds / jnp.sum(odds), key, count)
    logs = log_weights[chosen] - jnp.log(jnp.minimum(count * odds / jnp.sum(odds), 1)[chosen])
    # A second copy would take a place at every later step, and add nothing.
    return chosen, jnp.where(jnp.diff(chosen, prepend=-1) == 0, LOG_ZERO, logs)


class RaoBlackwell(IMM):
    """A particle filter over the histories of a `Switching` model's modes, exact in its states.

    At each step every history is continued in every mode, and `particles` of these go on. On linear
    modes it is exact while there are no more histories than that, tends to the truth as they grow,
    and the exponential of its `log_likelihood` is unbiased. `extras` are as in `IMM`, and so is the
    smoother, which starts from each mode's mean and covariance.

    Args:
        particles: How many histories.
        method: The filter in each, as in `IMM`.
    """

    particles: int = eqx.field(static=True)

    def __init__(self, particles: int = 100, *, method: GaussianMethod | None = None) -> None:
        super().__init__(method=method)
        self.particles = check_count("particles", particles)

    @property
    def needs_key(self) -> bool:
        return True

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        if model.modes is None:
            raise ValueError("RaoBlackwell needs a model with modes, from kf.Switching")
        return super().prepare(model, step)

    def _by_mode(self, tree: Any) -> Any:
        """The state holds all histories that end in the first mode, then those of the second."""
        return jax.tree.map(lambda rows: rows.reshape(-1, self.particles, *rows.shape[1:]), tree)

    def init(self, model: AbstractModel, step: Step) -> Mixture:
        beliefs, logs = jax.tree.map(
            lambda rows: jnp.repeat(rows, self.particles, 0), super().init(model, step)
        )
        return Mixture(beliefs, jnp.where(np.arange(len(logs)) % self.particles, LOG_ZERO, logs))

    def predict(self, model: AbstractModel, state: Mixture, step: Step) -> Mixture:
        assert step.key is not None
        chosen, logs = survivors(state.log_probabilities, self.particles, step.key)
        beliefs = mixture.pick(state.beliefs, chosen)
        moved = [
            jax.vmap(method.predict, (None, 0, None))(mode, beliefs, own)
            for method, mode, own in self._each(step)
        ]
        joint = logs[None, :] + log_probabilities(self.transition)[chosen // self.particles].T
        return Mixture(_joined(moved), jnp.maximum(joint.ravel(), LOG_ZERO))

    def _updated(
        self, beliefs: Gaussian, y: Float[Array, " m"], seen: Bool[Array, " m"], step: Step
    ) -> tuple[Gaussian, Estimate]:
        def of_mode(j: int, method: GaussianMethod, mode: AbstractModel, own: Step) -> Any:
            rows = mixture.pick(self._by_mode(beliefs), j)
            return jax.vmap(lambda belief: method.update(mode, belief, y, seen, own))(rows)

        return _joined([of_mode(j, *parts) for j, parts in enumerate(self._each(step))])

    def update(
        self, model: AbstractModel, state: Mixture, y: Array, seen: Array, step: Step
    ) -> tuple[Mixture, Estimate]:
        after, estimate = super().update(model, state, y, seen, step)
        # Over a gap the weights keep their total, which belongs to the next observation's term.
        logs = jnp.where(seen.any(), after.log_probabilities, state.log_probabilities)
        return after._replace(log_probabilities=logs), estimate

    def _modes(self, model: AbstractModel, state: Mixture) -> Mixture:
        """One Gaussian for each mode."""
        beliefs, logs = self._by_mode(state)
        weights = jnp.exp(weighted_points.normalized(logs, 1))
        collapsed = jax.vmap(lambda *each: mixture.mixed(model, *each))(beliefs, weights)
        return Mixture(collapsed, weighted_points.normalized(weighted_points.log_sum(logs, 1)))

    def _extras(self, model: AbstractModel, after: Mixture, each: Estimate) -> dict[str, Array]:
        beliefs, logs = self._modes(model, after)
        covs = jax.vmap(with_infinities)(beliefs.cov, beliefs.diffuse)
        return {"probabilities": jnp.exp(logs), "mode_means": beliefs.mean, "mode_covs": covs}

    def _collapsed(self, history: History) -> History:
        collapse = jax.vmap(lambda state: self._modes(history.timeline.model, state))
        return history._replace(before=collapse(history.before), after=collapse(history.after))

    def smooth(self, history: History) -> Estimate:
        return super().smooth(self._collapsed(history))

    def sample(self, history: History, key: PRNGKeyArray) -> Float[Array, "T n"]:
        return super().sample(self._collapsed(history), key)


def _joined(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)
