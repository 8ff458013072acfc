"""The moments after a move: each node becomes a Gaussian, whose moments are known exactly."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...gaussian import Linearization
from ...linalg import diagonal, diagonal_matrix, matmul
from ...linalg.moments import moment_count
from ...models import AbstractModel, Step
from ...models.sde.model import SDEModel
from ...models.sde.substep import RungeKutta, Stepped, Substep
from .belief import Belief, Fallback, Frame, centred, close, frame_of, tamed, where_defined, without
from .closures import Closure
from .nodes import gaussian_moments, norms

# A substep that stretches a node this many times more than the heaviest one has blown up there.
STRETCH = 10


def _transition(substep: Substep, x: Float[Array, " n"]) -> Linearization:
    """A Gaussian for where the substep takes `x`; of weak order 2 if the noise is additive."""
    linear = substep.linearize(x)
    if not isinstance(substep, RungeKutta):
        return linear
    middle, now = (x + linear.value) / 2, substep.at(0.5)

    def bend(column: Array) -> Array:
        def slope(x: Array) -> Array:
            return jax.jvp(lambda x: substep.model.drift_at(x, now), (x,), (column,))[1]

        return jax.jvp(slope, (middle,), (column,))[1]

    # The noise that enters within the substep meets the drift's curvature.
    bends = jax.vmap(bend)(substep.model.diffusion_at(middle, now).T)
    return linear._replace(value=linear.value + substep.dt**2 / 4 * jnp.sum(bends, 0))


def _stable(linear: Linearization, heaviest: Array) -> Bool[Array, " N"]:
    stretch = jnp.max(jnp.abs(jax.vmap(diagonal)(linear.jacobian)), axis=1)
    return stretch <= STRETCH * jnp.maximum(stretch[heaviest], 1)


def _land(model: AbstractModel, move: Step | Substep, belief: Belief) -> tuple[Any, ...]:
    """Each node's new place and noise, whether it has one, and the heaviest node that does."""
    points, weights = belief.mean[None, :] + belief.offsets, belief.weights
    if isinstance(move, Stepped):
        linear, *rest = where_defined(lambda x: _transition(move, x), points, weights, _stable)
        return linear.value, linear.noise, *rest
    if isinstance(move, Substep):
        values, *rest = where_defined(move.move, points, weights)
        return values, move.linearize(belief.mean).noise[None], *rest
    if model.depends_on_state("Q"):
        (values, noises), *rest = where_defined(
            lambda x: (model.move(x, move), model.process_noise(move, x)), points, weights
        )
        return values, noises, *rest
    values, *rest = where_defined(lambda x: model.move(x, move), points, weights)
    return values, model.process_noise(move)[None], *rest


def moved_moments(
    closure: Closure,
    axes: tuple[int, ...],
    model: AbstractModel,
    belief: Belief,
    move: Step | Substep,
) -> tuple[Frame, Float[Array, " K"], Array]:
    """The frame after the move, the Hermite moments in it, and the fallbacks so far."""
    values, noises, defined, best = _land(model, move, belief)
    offsets = values - values[best][None, :]
    if model.state_angles:
        # Followed from where each node was, an angle's spread may exceed a turn.
        before = belief.offsets - belief.offsets[best][None, :]
        turned = offsets - before
        offsets += model.wrap_state(turned) - turned
    weights, dropped = without(belief.weights, defined)
    weights, clipped = tamed(closure, offsets, weights)
    weights = weights / jnp.sum(weights)
    shift, deviations, cov = centred(offsets, weights)
    noise = noises[0] if len(noises) == 1 else jnp.sum(weights[:, None, None] * noises, axis=0)
    frame = frame_of(model.wrap_state(values[best] + shift), cov + noise, axes)

    size, order = closure.size, closure.order
    moments = jnp.eye(1, moment_count(size, 2), dtype=cov.dtype)[0]
    if order > 2:
        whiten, live = frame.whiten[:size], diagonal_matrix(frame.live[:size])
        excess = jax.vmap(lambda noise: matmul(whiten, noise, whiten.T) - live)(noises)
        z, confined = closure.confine(matmul(deviations, whiten.T), weights)
        clipped |= Fallback.NOT_A_DENSITY.when(confined)
        expected = matmul(gaussian_moments(z, excess, order), weights)
        higher = (expected / norms(size, order).astype(cov.dtype))[len(moments) :]
        moments = jnp.concatenate([moments, higher])
    return frame, moments, belief.fallback | dropped | clipped


def advance(
    closure: Closure, axes: tuple[int, ...], model: AbstractModel, belief: Belief, step: Step
) -> Belief:
    """The belief after the move into `step`. An SDE is closed again after each substep."""

    def one(belief: Belief, move: Step | Substep, _: None = None) -> Belief:
        frame, moments, fallback = moved_moments(closure, axes, model, belief, move)
        return close(closure, frame, moments, belief.coefficients, fallback)

    return model.walk(one, belief, step) if isinstance(model, SDEModel) else one(belief, step)
