"""The localised update, in which an observation moves only the states near it.

Observations are taken one at a time (Whitaker and Hamill, 2002). Each also updates what the
members expect of the later ones, so the product of their densities is a likelihood.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...compiler import scan
from ...compiler.devices import default_device
from ...errors import Status
from ...gaussian.update import disagrees
from ...linalg import Factor, epsilon, matmul, reciprocal, safe_sqrt, status_if
from ...linalg.factors import ROUNDING
from ...linalg.products import invert_unit
from .members import Spread
from .updates import Evidence, Update

# Beyond this many numbers XLA, which changes the members in place, is quicker than one kernel.
_SMALL = 2**12


def gaspari_cohn(distance: Array, radius: Any) -> Array:
    """A bell that falls from 1 to 5/24 at `radius`, and is zero from twice that on."""
    radius = jnp.where(radius > 0, radius, jnp.nan)  # a traced one has not been checked
    is_near = ~(distance >= 2 * radius)
    z = jnp.where(is_near, distance, 0) / radius
    far = jnp.where(z < 1, 1, z)  # a maximum would halve the derivative at the radius itself
    inner = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    outer = (2 - far) ** 4 * (far * (far + 2) - 1 / 2) / (12 * far)
    return jnp.where(is_near, jnp.where(z < 1, inner, outer), 0)


def tapers(distance: Float[Array, "n m"], radius: Any) -> Float[Array, "m n+m"]:
    """Each observation's share of its full effect on every state, then on every observation.

    An observation lies where its nearest state does. A state that is equally far from all of them,
    such as a shared parameter, marks no place.
    """
    has_place = jnp.any(distance != distance[:, :1], 1)
    has_place |= ~has_place.any()
    places = jnp.argmin(jnp.where(has_place[:, None], distance, jnp.inf), 0)
    # One that covers a region has many nearest states, so the distance is taken both ways. Too
    # great a one would let two observations each make the same correction.
    between = jnp.minimum(distance[places], distance[places].T)
    between = jnp.where(places[:, None] == places[None, :], distance.min(0)[None, :], between)
    return gaspari_cohn(jnp.concatenate([distance, between]).T, radius)


def made_independent(evidence: Evidence, noise: Factor) -> Evidence:
    """With each component less what the earlier ones tell of its noise."""
    whiten = invert_unit(noise.unit).T
    expected = Spread(evidence.expected.mean, matmul(evidence.expected.deviations, whiten))
    return evidence._replace(expected=expected, innovation=matmul(evidence.innovation, whiten))


# A gradient would otherwise keep the whole ensemble for every observation of every step.
@jax.checkpoint
def one_by_one(
    states: Spread, evidence: Evidence, noise: Float[Array, " m"], taper: Float[Array, "m n+m"]
) -> Update:
    """For independent noise with these variances."""
    expected, innovation, seen, normals = evidence
    count, size = states.deviations.shape
    sizes = lax.stop_gradient(expected.variances())
    # A noiseless component that the earlier ones have determined is left out.
    least = jnp.where(noise > 0, 0, ROUNDING * epsilon(noise) * sizes)

    def take(carry: tuple[Array, Array], row: Any) -> Any:
        (shift, deviations), (column, shares, surprise, is_seen, own, floor, normal) = carry, row
        guesses = lax.dynamic_index_in_dim(deviations, column, 1, keepdims=False)
        surprise = surprise - lax.dynamic_index_in_dim(shift, column, keepdims=False)
        total = jnp.sum(guesses**2) / (count - 1) + own
        total = jnp.where(is_seen & (total > floor), total, 0)
        precision = reciprocal(total)
        gain = shares * matmul(guesses * (precision / (count - 1)), deviations)
        if normal is None:
            misses = guesses / (1 + safe_sqrt(own * precision))
        else:
            misses = guesses + safe_sqrt(own) * normal
        carry = shift + gain * surprise, deviations - misses[:, None] * gain[None, :]
        return carry, (surprise, total)

    both = jnp.hstack([states.deviations, expected.deviations])
    columns = size + np.arange(len(seen), dtype=np.int32)
    rows = columns, taper, innovation, seen, noise, least, None if normals is None else normals.T
    first = jnp.zeros_like(both[0]), both
    # Any other device would take the members as thousands of scalars.
    fuse = both.size <= _SMALL and default_device().platform == "cpu"
    (shift, after), (surprises, totals) = scan(take, first, rows, fuse=fuse)

    is_used = totals > 0
    logs = jnp.log(jnp.where(is_used, totals, 1)) + math.log(2 * math.pi)
    terms = jnp.where(is_used, logs + surprises * (surprises * reciprocal(totals)), 0)
    missed = seen & ~is_used & disagrees(surprises, expected.mean, sizes)
    status = status_if((missed.any(), Status.IMPOSSIBLE_OBSERVATION))
    shifts = shift[None, :size] + (after[:, :size] - states.deviations)
    return Update(shifts, -jnp.sum(terms) / 2, status)


def between_states(taper: Float[Array, "m n+m"]) -> Float[Array, "n n"]:
    """How far each two states share their observations, which is a correlation matrix."""
    shares = taper[:, : -len(taper)]
    shares = shares * reciprocal(safe_sqrt(jnp.sum(shares**2, 0)))[None, :]
    return jnp.where(jnp.eye(shares.shape[1], dtype=bool), 1, matmul(shares.T, shares))
