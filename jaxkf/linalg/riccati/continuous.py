"""The stabilising solution of A P + P Aᵀ - P S P + D = 0, with derivatives."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..guards import epsilon
from ..products import diagonal, matmul, symmetrize

_ITERATIONS = 60


def _units(slope: Array, information: Array, intensity: Array) -> Float[Array, " n"]:
    """A unit for each state in which the Hamiltonian's rows and columns are of like size."""
    coupling = jnp.abs(slope) * (1 - jnp.eye(len(slope), dtype=slope.dtype))
    own = jnp.abs(diagonal(slope))

    def sweep(units: Array, _: None) -> tuple[Array, None]:
        ratios, products = units[None, :] / units[:, None], jnp.outer(units, units)
        rows = jnp.sum(coupling * ratios + jnp.abs(intensity) / products, 1) + own
        columns = jnp.sum(coupling * ratios + jnp.abs(information) * products, 0) + own
        linked = (rows > 0) & (columns > 0)
        return units * jnp.where(linked, rows**0.25 / columns**0.25, 1), None

    return lax.scan(sweep, jnp.ones_like(own), length=_ITERATIONS)[0]


def _sign(matrix: Array) -> Array:
    """Newton's iteration for the matrix sign, scaled by the determinant."""

    def iterate(matrix: Array, _: None) -> tuple[Array, None]:
        matrix = matrix * jnp.exp(-jnp.linalg.slogdet(matrix)[1] / len(matrix))
        return (matrix + jnp.linalg.inv(matrix)) / 2, None

    return lax.scan(iterate, matrix, length=_ITERATIONS)[0]


def _lyapunov(stable: Array, source: Array) -> Array:
    """X with `stable` X + X `stable`ᵀ + `source` = 0, by a Cayley transform and doubling."""
    identity = jnp.eye(len(stable), dtype=stable.dtype)
    rate = jnp.exp(jnp.linalg.slogdet(lax.stop_gradient(stable))[1] / len(stable))
    inverse = jnp.linalg.inv(identity - stable / rate)

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, total = carry
        return (matmul(power, power), total + matmul(power, total, power.T)), None

    start = 2 * inverse - identity, 2 / rate * matmul(inverse, source, inverse.T)
    return lax.scan(double, start, length=_ITERATIONS)[0][1]


@jax.jit
def solve_continuous_riccati(
    slope: Float[Array, "n n"], information: Float[Array, "n n"], intensity: Float[Array, "n n"]
) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """P for A = `slope`, S = `information` and D = `intensity`, and whether there is one.

    The Hamiltonian's sign gives a first answer. Two Newton steps polish it, and as they converge
    quadratically, differentiating them alone gives the first three derivatives.
    """
    units = _units(*lax.stop_gradient((slope, information, intensity)))
    products, n = jnp.outer(units, units), len(slope)
    a, s, d = slope * units[None, :] / units[:, None], information * products, intensity / products
    hamiltonian = lax.stop_gradient(jnp.block([[a.T, -s], [-d, -a]]))
    projector = _sign(hamiltonian) + jnp.eye(2 * n, dtype=a.dtype)
    q, r = jnp.linalg.qr(projector[:, n:])
    first = -jax.scipy.linalg.solve_triangular(r, matmul(q.T, projector[:, :n]))

    def polish(cov: Array, _: None) -> tuple[Array, Array]:
        moved = matmul(a, cov)
        change = _lyapunov(a - matmul(cov, s), moved + moved.T - matmul(cov, s, cov) + d)
        return symmetrize(cov + change), jnp.max(jnp.abs(change))

    cov, changes = lax.scan(polish, symmetrize(first), length=2)
    # Doubling overflows unless the filter that `cov` gives is stable.
    size = jnp.max(jnp.abs(cov))
    return cov * products, jnp.isfinite(size) & (changes[-1] <= epsilon(cov) ** 0.25 * size)
