"""The smoother of a switching model: each mode's filter meets the likelihood of what follows.

Rauch, Tung and Striebel's step would hand a mode's smoothed belief to every earlier mode alike.
Where a mode has little noise, that step inverts the dynamics, and the spread between the modes
grows from step to step. A likelihood can only narrow the belief that it meets.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from ...data.timeline import Instant
from ...gaussian import Gaussian, Linearization, spread, with_infinities
from ...gaussian.belief import map_diffuse, only_seen, without_negative_variances
from ...linalg import (
    diagonal,
    diagonal_matrix,
    epsilon,
    ldl,
    matmul,
    reciprocal,
    sandwich,
    symmetrize,
)
from ...linalg.products import invert_unit
from ...models import AbstractModel, Step
from ...models.space import Space
from .. import weighted_points
from ..charts import shifted
from ..gaussian.base import GaussianMethod
from ..protocol import Estimate, History
from ..weighted_points import LOG_ZERO
from .mixture import Mixture, collapse, diffuse_factor, pick, stack


class Modes(Protocol):
    def __call__(self, step: Step) -> Sequence[tuple[GaussianMethod, AbstractModel, Step]]:
        """Each mode's filter, model and step."""


class _Likelihood(NamedTuple):
    """exp(slope·d - dᵀ information d / 2), where d is the state less a point of reference."""

    slope: Float[Array, " n"]
    information: Float[Array, "n n"]

    def about(self, offset: Float[Array, " n"]) -> "_Likelihood":
        """The same but for a factor, with the point of reference moved by `offset`."""
        return self._replace(slope=self.slope - matmul(self.information, offset))

    def reset(self, space: Space, offset: Float[Array, " n"]) -> "_Likelihood":
        """After `about`, with errors taken in the axes of the new point of reference."""
        slope = space.reset(offset, self.slope)
        return _Likelihood(slope, space.reset_cov(offset, self.information))

    def times(self, other: "_Likelihood") -> "_Likelihood":
        return _Likelihood(self.slope + other.slope, self.information + other.information)

    def damping(self, cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
        """(I + information cov)⁻¹ and its log determinant. `cov` times it is the posterior's."""
        identity = jnp.eye(len(cov), dtype=cov.dtype)
        factors = lu_factor(identity + matmul(self.information, cov))
        return lu_solve(factors, identity), -jnp.sum(jnp.log(jnp.abs(diagonal(factors[0]))))

    def before(self, move: Linearization) -> "_Likelihood":
        """Of the state that the move starts from, given that of where it ends."""
        back = matmul(move.jacobian.T, self.damping(move.noise)[0])
        information = symmetrize(matmul(back, self.information, move.jacobian))
        return _Likelihood(matmul(back, self.slope), information)


def _observed(
    mode: tuple[GaussianMethod, AbstractModel, Step], before: Gaussian, y: Array, seen: Array
) -> _Likelihood:
    """One observation's likelihood as the mode's filter saw it, about the predicted mean."""
    method, model, step = mode
    linear, innovation, used, _ = method.correct(model, before, y, seen, step).observation
    linear = only_seen(linear, used)
    noise = ldl(linear.noise)
    whiten = invert_unit(noise.unit)
    sensor = matmul(whiten, linear.jacobian)
    # An exact observation has infinite information. This much leaves half of the digits.
    expected = diagonal(spread(before, Linearization(linear.value, sensor, 0 * linear.noise)))
    variances = jnp.where(noise.pivots > 0, noise.pivots, epsilon(y) ** 0.5 * expected)
    weighed = sensor.T * reciprocal(variances)[None, :]
    residual = matmul(whiten, jnp.where(used, innovation, 0))
    return _Likelihood(matmul(weighed, residual), matmul(weighed, sensor))


class _Pair(NamedTuple):
    """A mode's filtered belief, given the later observations and the next mode."""

    belief: Gaussian
    likelihood: _Likelihood  # about the filtered mean
    damping: Float[Array, "n n"]
    log_evidence: Float[Array, ""]  # but for a term that depends on the next mode alone


def _meet(space: Space, belief: Gaussian, offset: Array, likelihood: _Likelihood) -> _Pair:
    """`offset` is the belief's mean less the likelihood's point of reference."""
    moved = likelihood.about(offset)
    own = moved.reset(space, offset)
    damping, log_determinant = own.damping(belief.cov)
    cov = without_negative_variances(symmetrize(matmul(belief.cov, damping)))
    diffuse = belief.diffuse
    if diffuse is not None:
        # The limit as κ → ∞, by Woodbury's identity: the likelihood alone fixes what it can.
        known = diffuse_factor(sandwich(diffuse.T, symmetrize(matmul(damping, own.information))))
        is_fixed, directions = known.pivots > 0, map_diffuse(diffuse, invert_unit(known.unit).T)
        cov += sandwich(matmul(damping.T, directions), diagonal_matrix(reciprocal(known.pivots)))
        log_determinant -= jnp.sum(jnp.log(jnp.where(is_fixed, known.pivots, 1)))
        diffuse = jnp.where(is_fixed[None, :], 0, directions)
    shift = matmul(cov, own.slope)
    exponent = jnp.sum(offset * (likelihood.slope + moved.slope) + shift * own.slope)
    belief = Gaussian(*shifted(space, belief.mean, shift, cov), None, diffuse)
    return _Pair(belief, own, damping, (exponent + log_determinant) / 2)


def _merged(pairs: _Pair, weights: Float[Array, " K"]) -> _Likelihood:
    """The one likelihood that gives a belief its pairs' average mean and average covariance.

    The spread of their means is left out, since it could make the information negative.
    """
    # Averaging the differences from one of them keeps the digits that they share.
    base = pick(pairs.likelihood, jnp.argmax(weights))
    shares = weights[:, None, None] * pairs.damping
    factors = lu_factor(jnp.sum(shares, 0))

    def average(each: Array, common: Array) -> Array:
        return lu_solve(factors, jnp.sum(jax.vmap(matmul)(shares, each - common[None]), 0))

    change = jax.tree.map(average, pairs.likelihood, base)
    return base.times(change._replace(information=symmetrize(change.information)))


def smooth(history: History, modes: Modes, log_transition: Float[Array, "K K"]) -> Estimate:
    """Each mode hands back the likelihood of its step's and all later observations."""

    def step(carry: Any, now: Instant, following: Instant, row: Any) -> Any:
        (later, later_logs), (before, here, y, seen), model = carry, row, now.model
        plain = Gaussian(here.beliefs.mean, here.beliefs.cov, None, here.beliefs.diffuse)
        joint = here.log_probabilities[:, None] + log_transition
        origins, pairs = jnp.exp(weighted_points.normalized(joint)), []
        for j, (method, mode, own) in enumerate(modes(following.step)):
            mixed = collapse(model, here.beliefs, origins[:, j])
            likelihood = pick(later, j).before(method.linearize_move(mode, mixed, own))
            # After the last step there is no move, and what stands in for it may be undefined.
            likelihood = jax.tree.map(lambda part: jnp.where(is_last(now), 0, part), likelihood)
            offsets = model.state_difference(plain.mean, mixed.mean[None, :])
            meet = functools.partial(_meet, model.states)
            pairs.append(jax.vmap(meet, (0, 0, None))(plain, offsets, likelihood))
        pair = stack(pairs)  # by the next mode, then by this one

        logs = weighted_points.normalized(joint.T + pair.log_evidence, axis=1) + later_logs[:, None]
        logs = jnp.where(is_last(now), joint.T, jnp.maximum(logs, LOG_ZERO))
        logs = weighted_points.normalized(logs.ravel()).reshape(logs.shape)
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), pair.belief)
        total = collapse(model, flat, jnp.exp(logs).ravel())

        merged = jax.vmap(_merged, 1)(pair, jnp.exp(weighted_points.normalized(logs)))
        earlier = []
        for i, each in enumerate(modes(now.step)):
            predicted = pick(before.beliefs, i)
            offset = model.state_difference(predicted.mean, plain.mean[i])
            future = pick(merged, i).about(offset).reset(model.states, offset)
            earlier.append(future.times(_observed(each, predicted, y, seen)))
        logs, cov = weighted_points.log_sum(logs), with_infinities(total.cov, total.diffuse)
        found = Estimate(total.mean, cov, extras={"probabilities": jnp.exp(logs)})
        return (stack(earlier), logs), found

    def is_last(now: Instant) -> Array:
        return now.step.index == history.timeline.length - 1

    last: Mixture = pick(history.after, -1)
    nothing = _Likelihood(jnp.zeros_like(last.beliefs.cov[:, 0]), jnp.zeros_like(last.beliefs.cov))
    rows = history.before, history.after, history.ys, history.seen
    return history.timeline.scan(step, (nothing, last.log_probabilities), rows, reverse=True)[1]
