"""Laguerre's series: the density of a positive variable, as a gamma density times a polynomial.

It is written in z = (x - mean) / std and `ratio` = std / mean, so that nothing cancels for a
variable far from zero. As the ratio falls, it becomes Gram and Charlier's series.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .guards import reciprocal

_GRID = 320


def laguerre(standardized: Float[Array, " order+1"], ratio: Array) -> Float[Array, " order+1"]:
    """The polynomial in z, highest power first, that gives the density these moments."""
    older, current = jnp.zeros_like(standardized), jnp.zeros_like(standardized).at[0].set(1)
    total, norm = current, jnp.ones_like(ratio)
    for k in range(len(standardized) - 1):
        raised = jnp.roll(current, 1) - 2 * k * ratio * current
        older, current = current, raised - k * (1 + (k - 1) * ratio**2) * older
        norm *= (k + 1) * (1 + k * ratio**2)
        total += current * jnp.sum(current * standardized) / norm
    return total[::-1]


def gamma_density(z: Float[Array, "*shape"], ratio: Array) -> Float[Array, "*shape"]:
    """The density of z for a gamma variable."""
    shape, inside = 1 / ratio**2, ratio * z > -1
    small = jnp.minimum(shape, 30)
    direct = (small - 0.5) * jnp.log(small) - small - gammaln(small)
    stirling = -math.log(2 * math.pi) / 2 - ratio**2 / 12 + ratio**6 / 360 - ratio**10 / 1260
    z = jnp.where(inside, z, 0)
    logs = (shape - 1) * jnp.log1p(ratio * z) - z / ratio + jnp.where(shape < 30, direct, stirling)
    return jnp.where(inside, jnp.exp(logs), 0)


def laguerre_mode(standardized: Float[Array, " order+1"], ratio: Array) -> Float[Array, ""]:
    """The z at which the series is highest."""
    series = laguerre(standardized, ratio)
    low = jnp.maximum(-1 / ratio, -5)
    spacing = (5 - low) / _GRID
    # The first point is all but on the boundary, where the density is infinite for a ratio over 1.
    grid = low + spacing * np.append(1e-3, np.arange(1, _GRID)).astype(series.dtype)
    start = lax.stop_gradient(
        grid[jnp.argmax(gamma_density(grid, ratio) * jnp.polyval(series, grid))]
    )

    # The density's slope has the sign of this polynomial.
    one = jnp.ones_like(ratio)
    slope = jnp.polysub(
        jnp.convolve(jnp.polyder(series), jnp.stack([ratio, one])),
        jnp.convolve(series, jnp.stack([one, ratio])),
    )

    def newton(z: Array, _: None) -> tuple[Array, None]:
        value, fall = jnp.polyval(slope, z), -jnp.polyval(jnp.polyder(slope), z)
        move = jnp.where(fall > 0, value * reciprocal(fall), jnp.sign(value) * spacing)
        return jnp.maximum(z + jnp.clip(move, -spacing, spacing), low), None

    return lax.scan(newton, start, length=4)[0]
