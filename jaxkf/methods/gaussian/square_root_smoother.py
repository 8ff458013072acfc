"""The smoother of `sqrt=True`, which neither inverts a covariance nor subtracts one.

The predicted state is its mean plus U u + V a, where the coordinates u are independent and the
unknowns a are diffuse. A forward pass writes each step's state and coordinates as a combination
of the next step's coordinates and of sources that no later observation sees. Measured in
standard deviations that is a rotation, so the backward pass cannot magnify an error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...data.timeline import Instant, Timeline
from ...gaussian import Gaussian, Linearization
from ...gaussian.belief import map_diffuse, only_seen
from ...gaussian.square_root import Combination, regress_on_first
from ...linalg import Factor, diagonal, epsilon, ldl, matmul, mirror
from ...linalg.factors import ROUNDING, triangularize


class Linearized(NamedTuple):
    """One step of the model as the filter saw it."""

    sensor: Linearization
    innovation: Float[Array, " m"]
    seen: Bool[Array, " m"]
    gain: Float[Array, "n m"]
    move: Linearization


class _Predicted(NamedTuple):
    mean: Array
    factor: Factor
    diffuse: Array | None


class _Link(NamedTuple):
    """A step's (error of the filter, u, a) in terms of the next step's (u, a)."""

    shift: Array
    slopes: Array
    rows: Array  # on the sources that are left, which have the variances `weights`
    weights: Array
    diffuse: Array | None  # on the next step's a alone


def _link(belief: _Predicted, step: Linearized) -> tuple[_Predicted, _Link]:
    """The next predicted belief, and the link to it. A mean is measured from the filter's.

    The two differ by rounding, which along a wide direction may exceed the smoothed deviation.
    """
    factor, diffuse = belief.factor, belief.diffuse
    sensor, move = only_seen(step.sensor, step.seen), step.move
    (m, n), dtype = sensor.jacobian.shape, factor.unit.dtype
    d = 0 if diffuse is None else diffuse.shape[1]
    noise, drive = ldl(sensor.noise), ldl(move.noise)

    # The variables: the observation less its value, the state, u and a.
    own = jnp.vstack([factor.unit, np.eye(n + d, n, dtype=dtype)])
    rows = jnp.block(
        [[matmul(sensor.jacobian, factor.unit), noise.unit], [own, jnp.zeros((len(own), m), dtype)]]
    )
    if diffuse is not None:
        unknowns = np.eye(n + d, d, -n, dtype=dtype)
        diffuse = jnp.vstack([map_diffuse(sensor.jacobian, diffuse), diffuse, unknowns])
    innovation = jnp.where(step.seen, step.innovation, 0)
    shifts = (
        matmul(sensor.jacobian, belief.mean) - innovation,
        belief.mean - matmul(step.gain, innovation),
    )
    shift = jnp.pad(jnp.concatenate(shifts), (0, n + d))
    weights = jnp.maximum(jnp.concatenate([factor.pivots, noise.pivots]), 0)
    # Only a noiseless observation can make anything certain; any other small variance is real.
    noiseless = jnp.any(noise.pivots == 0)
    variances = jnp.where(noiseless, matmul(factor.unit**2, factor.pivots), 0)
    sizes = matmul(sensor.jacobian**2, variances) + jnp.where(noiseless, diagonal(sensor.noise), 0)
    given = regress_on_first(Combination(shift, rows, diffuse), weights, sizes)[0]
    shift, rows, diffuse = jax.tree.map(lambda part: part[m:], given)

    certain = matmul(rows[:n] ** 2, weights) <= (ROUNDING * epsilon(rows)) ** 2 * variances
    rows = jnp.where(jnp.pad(certain, (0, n + d))[:, None], 0, rows)

    # The same with the next state in front.
    rows = jnp.block(
        [[matmul(move.jacobian, rows[:n]), drive.unit], [rows, jnp.zeros((len(rows), n), dtype)]]
    )
    weights = jnp.concatenate([weights, jnp.maximum(drive.pivots, 0)])
    # A coordinate that is all rounding error would tie the past to a direction that is arbitrary.
    sizes = matmul(move.jacobian**2, variances)
    centred = Combination(jnp.zeros_like(rows[:, 0]), rows, None)
    rest, columns, pivots = regress_on_first(centred, weights, sizes)
    unit = jnp.where(np.tri(n, k=-1, dtype=bool), columns[:n], np.eye(n, dtype=dtype))
    slopes = columns[n:] if diffuse is None else jnp.hstack([columns[n:], diffuse])
    link = _Link(shift, slopes, rest.rows[n:], weights, diffuse)
    moved = None if diffuse is None else map_diffuse(move.jacobian, diffuse[:n])
    return _Predicted(matmul(move.jacobian, shift[:n]), Factor(unit, pivots), moved), link


def smooth(
    timeline: Timeline, first: Gaussian, steps: Linearized
) -> tuple[Float[Array, "T n"], Float[Array, "T n n"], Float[Array, "T n d"] | None]:
    """The smoothed mean less the filtered one, the covariance, and what is still diffuse.

    The last step's move must be zero. The results have no derivatives.
    """
    first, steps = lax.stop_gradient((first, steps))
    assert first.factor is not None
    n, dtype = len(first.mean), first.mean.dtype
    d = 0 if first.diffuse is None else first.diffuse.shape[1]

    def forward(carry: Any, now: Instant, following: Instant, step: Linearized) -> Any:
        return _link(carry, step)

    def backward(carry: Any, now: Instant, following: Instant, link: _Link) -> Any:
        mean, factor, unknown = carry
        mean = link.shift + matmul(link.slopes, mean)
        rows = jnp.hstack([matmul(link.slopes, factor.unit), link.rows])
        weights = jnp.concatenate([factor.pivots, link.weights])
        cov = mirror(matmul(rows[:n] * weights[None, :], rows[:n].T))
        factor = triangularize(rows[n:], weights, jnp.zeros(n + d, dtype))
        if link.diffuse is None:
            return (mean[n:], factor, None), (mean[:n], cov, None)
        diffuse = map_diffuse(link.diffuse, unknown)
        return (mean[n:], factor, diffuse[2 * n :]), (mean[:n], cov, diffuse[:n])

    start = _Predicted(jnp.zeros(n, dtype), first.factor, first.diffuse)
    links = timeline.scan(forward, start, steps)[1]
    nothing = jnp.zeros(n + d, dtype)
    last = nothing, Factor(jnp.eye(n + d, dtype=dtype), nothing), jnp.eye(d, dtype=dtype)
    return timeline.scan(backward, last if d else (*last[:2], None), links, reverse=True)[1]
