"""The update of a diffuse belief, whose covariance is P + κ A Aᵀ as κ → ∞.

A component h x of the observation with the loading a = Aᵀ hᵀ ≠ 0 has the gain K = A a / |a|², and
takes that direction out of A. P follows by Joseph's form, which holds for any gain. See Durbin and
Koopman, *Time Series Analysis by State Space Methods* (2012), sections 5.2 and 6.4.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..compiler.graph.scalarize import SELDOM
from ..compiler.tracing import directly, traced_once
from ..errors import Status
from ..linalg import status_if
from ..linalg.factors import ROUNDING, ldl, triangularize
from ..linalg.guards import cancelled, epsilon, only_where, reciprocal, with_value
from ..linalg.products import SMALL_SYSTEM, diagonal, invert_unit, lower_only, matmul, mirror
from .belief import Gaussian, Linearization, map_diffuse, only_seen
from .update import Conditioned, disagrees, joseph, update

# A loading within this factor of what is taken for rounding error may follow some that were.
_MARGIN = 8


def condition(
    belief: Gaussian, linear: Linearization, residual: Float[Array, " m"], seen: Bool[Array, " m"]
) -> Conditioned:
    """The Kalman update of any belief, on the seen components of `linear.value + residual`."""
    proper = Gaussian(*belief[:3])
    if belief.diffuse is None:
        return update(proper, linear, residual, seen)
    if len(seen) == 1 and belief.factor is None and len(belief.mean) <= SMALL_SYSTEM:
        # Here the diffuse form costs little more, and spares compiling the other.
        return _by_components(belief, linear, residual, seen)
    result = update(proper, linear, residual, seen)
    resolved = result.belief._replace(diffuse=jnp.zeros_like(belief.diffuse))
    result = result._replace(belief=resolved, whitening=None, largest=jnp.zeros_like(belief.mean))
    return only_where(
        jnp.any(belief.diffuse != 0), lambda: _by_components(belief, linear, residual, seen), result
    )


def unconditioned(belief: Gaussian, m: int) -> Conditioned:
    """What `condition` gives where none of m components is seen."""
    n, dtype = len(belief.mean), belief.mean.dtype
    nothing, is_proper = np.zeros((n, m), dtype), belief.diffuse is None
    parts: Any = (
        Gaussian(belief.mean, lower_only(belief.cov), belief.factor, belief.diffuse),
        nothing,
        nothing,
        np.zeros((), dtype),
        np.int32(Status.OK),
        np.ones(m, dtype),
        np.eye(m, dtype=dtype) if is_proper else None,
        None if is_proper else np.zeros(n, dtype),
    )
    return Conditioned(*parts)


def remove_direction(diffuse: Array, loading: Array) -> Array:
    """Take out of `diffuse` the direction that an observation with this loading has fixed.

    A reflection turns the direction into one column, which is then set to zero: the rank falls
    by exactly one, where a subtraction would leave rounding error with infinite variance.
    """
    sizes = lax.stop_gradient(jnp.abs(loading))
    largest = sizes == jnp.max(sizes)
    pivot = largest & (jnp.cumsum(largest.astype(jnp.int32)) == 1)
    length = jnp.sqrt(jnp.sum(loading**2))
    normal = loading + jnp.where(pivot, jnp.where(loading < 0, -length, length), 0)
    normal_scaled = 2 * normal / jnp.sum(normal**2)
    rotated = diffuse - matmul(diffuse, normal)[:, None] * normal_scaled[None, :]
    terms = jnp.abs(diffuse) + jnp.outer(
        matmul(jnp.abs(diffuse), jnp.abs(normal)), jnp.abs(normal_scaled)
    )
    rotated = jnp.where(
        cancelled(rotated, terms), with_value(jnp.zeros_like(rotated), rotated), rotated
    )
    return jnp.where(pivot[None, :], 0, rotated)


@traced_once
def _by_components(
    belief: Gaussian, linear: Linearization, residual: Array, seen: Array
) -> Conditioned:
    """Koopman and Durbin's exact start: decorrelate the components and take them one by one."""
    assert belief.diffuse is not None
    linear, residual = only_seen(linear, seen), jnp.where(seen, residual, 0)
    noise = ldl(linear.noise)
    whiten = invert_unit(noise.unit)

    n, m = len(belief.mean), len(seen)
    # In square-root form the state's error is `sources` times independent terms of these variances.
    sources = weights = None
    if belief.factor is not None:
        sources = jnp.pad(belief.factor.unit, ((0, 0), (0, m)))
        weights = lax.stop_gradient(jnp.concatenate([belief.factor.pivots, noise.pivots]))

    @directly()
    def take(carry: Any, component: Any) -> Any:
        cov, sources, diffuse, gain, largest = carry
        row, variance, noise_size, mix, counts, expected, own_source = component
        one = Linearization(expected[None], row[None, :], variance[None, None])
        mix = mix - matmul(row, gain)
        error = matmul(mix, residual)

        loading = map_diffuse(one.jacobian, diffuse)[0]
        is_diffuse = jnp.any(loading != 0)
        # What earlier components took from a variance has left its rounding error there.
        largest = jnp.maximum(largest, lax.stop_gradient(jnp.abs(diagonal(cov))))
        size = matmul(row**2, largest) + noise_size
        cross = matmul(cov, row)
        finite, rounding = matmul(row, cross) + variance, ROUNDING * epsilon(cov)
        if sources is not None:
            observed = matmul(lax.stop_gradient(row), sources) + own_source
            accurate = matmul(sources, observed * weights), matmul(observed, observed * weights)
            (cross, finite), rounding = with_value(accurate, (cross, finite)), rounding**2
        used = is_diffuse | (finite > rounding * size)
        if sources is not None:
            used |= variance > 0
        total = jnp.where(is_diffuse, jnp.sum(loading**2), jnp.where(used, finite, 1))
        precision = jnp.where(used, reciprocal(total), 0)
        column = jnp.where(is_diffuse, matmul(diffuse, loading), cross) * precision

        term = math.log(2 * math.pi) + jnp.log(total)
        term += jnp.where(is_diffuse, 0, error * (error * precision))
        is_lost = ~used & (variance > 0)
        if n > 1:
            terms = _MARGIN * matmul(jnp.abs(row), jnp.abs(diffuse))
            is_lost |= is_diffuse & jnp.all(cancelled(loading, terms))
        status = status_if(
            ((variance < 0) | (~is_diffuse & (finite < -rounding * size)), Status.INDEFINITE),
            (is_lost, Status.PRECISION_LOST),
            (~used & disagrees(error, expected, size), Status.IMPOSSIBLE_OBSERVATION),
        )
        diffuse = jnp.where(
            is_diffuse, remove_direction(diffuse, jnp.where(is_diffuse, loading, 1)), diffuse
        )
        cov, gain = joseph(cov, one, column[:, None]), gain + jnp.outer(column, mix)
        if sources is not None:
            sources = sources - jnp.outer(lax.stop_gradient(column), observed)
            assert weights is not None
            cov = with_value(mirror(matmul(sources * weights[None, :], sources.T)), cov)
        weighted = mix * jnp.where(is_diffuse, 0, precision)
        term = jnp.where(used & counts, term, 0)
        pivot = jnp.where(is_diffuse, jnp.inf, jnp.where(used, finite, 0))
        return (cov, sources, diffuse, gain, largest), (term, status, mix, weighted, pivot)

    rows = map_diffuse(whiten, linear.jacobian)
    start: Any = (
        mirror(belief.cov),
        sources,
        belief.diffuse,
        *map(jnp.zeros_like, (rows.T, rows[0])),
    )
    noise_sizes = matmul(whiten**2, diagonal(linear.noise))
    own_sources = None if sources is None else jnp.eye(m, n + m, n, dtype=rows.dtype)
    components = rows, noise.pivots, noise_sizes, whiten, seen, linear.value, own_sources
    with directly(False), jax.named_scope(SELDOM):
        end, (terms, status, mixes, weighted, pivots) = lax.scan(take, start, components)
    cov, sources, diffuse, gain, largest = end
    factor = None
    if sources is not None:
        factor = triangularize(sources, weights, jnp.where(jnp.any(noise.pivots == 0), largest, 0))
    after = Gaussian(belief.mean + matmul(gain, residual), cov, factor, diffuse)
    weight = matmul(matmul(mixes, linear.jacobian).T, weighted)
    return Conditioned(
        after, gain, weight, -0.5 * jnp.sum(terms), jnp.max(status), pivots, largest=largest
    )
