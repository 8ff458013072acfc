"""The log density of an observation at each particle."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...linalg import Factor, diagonal, ldl, matmul, reciprocal
from ...linalg.products import invert_unit
from ...models import AbstractModel, Step
from ..weighted_points import LOG_ZERO


def seen_noise(noise: Float[Array, "m m"], seen: Bool[Array, " m"]) -> Factor:
    """The factor of the seen components' noise, with unit noise in the others."""
    identity = np.eye(len(seen), dtype=noise.dtype)
    return ldl(jnp.where(seen[:, None] & seen[None, :], noise, identity))


def gaussian(
    model: AbstractModel, points: Array, expected: Array, y: Array, seen: Array, step: Step
) -> tuple[Float[Array, " N"], Float[Array, "... m m"], Bool[Array, ""]]:
    """The model's own density, its noise (at each point, if it varies), and if that is invalid."""
    if not model.depends_on_state("R"):
        noise = model.observation_noise(step)
        factor = seen_noise(noise, seen)
        return _log_density(model, expected, y, seen, factor), noise, jnp.any(factor.pivots < 0)

    def at(x: Array, expected: Array) -> tuple[Array, Array]:
        noise = model.observation_noise(step, x)
        density = _log_density(model, expected[None], y, seen, seen_noise(noise, seen))[0]
        return jnp.where(jnp.any(seen & jnp.isnan(diagonal(noise))), jnp.nan, density), noise

    return *jax.vmap(at)(points, expected), jnp.bool_(False)


def _log_density(
    model: AbstractModel, expected: Float[Array, "N m"], y: Array, seen: Array, noise: Factor
) -> Float[Array, " N"]:
    """A component without noise rules out the particles that miss it."""
    space = model.observations
    residuals = jnp.where(seen[None, :], space.difference(y[None, :], expected), 0)
    white, noisy = matmul(residuals, invert_unit(noise.unit).T), noise.pivots > 0
    logs = jnp.log(jnp.where(noisy, noise.pivots, 1)) + math.log(2 * math.pi)
    squares = jnp.sum(white * (white * reciprocal(noise.pivots)[None, :]), 1)
    density = -0.5 * (jnp.sum(jnp.where(seen & noisy, logs, 0)) + squares)
    sizes = space.magnitudes(space.charted(expected))
    rounding = 16 * jnp.finfo(y.dtype).eps * (sizes + jnp.abs(residuals))
    missed = jnp.any(~noisy[None, :] & (jnp.abs(white) > rounding), 1)
    return jnp.where(missed, LOG_ZERO, density)
