"""Two ways to differentiate through resampling that compare every particle with every other."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ...linalg import ldl, matmul, reciprocal, safe_sqrt
from ...linalg.guards import with_value
from ...linalg.products import invert_unit
from ...models import AbstractModel, Step
from .. import weighted_points
from ..weighted_points import LOG_ZERO
from .transition import log_transition

# The entropy's weight, in units of the cloud's variance, and the rounds of Sinkhorn's iteration.
_BLUR, _ROUNDS = 0.25, 20
_FAINTEST = 1e-8  # link between two particles, which keeps the scalings within float32


def marginal(
    model: AbstractModel,
    log_weights: Float[Array, " N"],
    points: Float[Array, "N n"],
    before: tuple[Float[Array, "N n"], Float[Array, " N"]],
    step: Step,
) -> Float[Array, " N"]:
    """`log_weights`, with the derivatives of log Σⱼ wⱼ p(pointᵢ | xⱼ) over the cloud `before`.

    The points themselves then count as fixed (Poyiadjis, Doucet and Singh, 2011).
    """

    @jax.checkpoint
    def predicted(origins: Array, logs: Array) -> Array:
        def density(later: Array) -> Array:
            each = jax.vmap(lambda x: log_transition(model, x, later, step)[0])(origins)
            return weighted_points.log_sum(jnp.maximum(logs + each, LOG_ZERO))

        return jax.vmap(density)(lax.stop_gradient(points))

    return with_value(log_weights, predicted(*before))


def _whitened(deviations: Array, cov: Array) -> Float[Array, "N n"]:
    factor = ldl(cov)
    scales = safe_sqrt(reciprocal(factor.pivots))
    return matmul(deviations, invert_unit(factor.unit).T) * scales[None, :]


def transport(
    model: AbstractModel, points: Float[Array, "N n"], log_weights: Float[Array, " N"]
) -> tuple[Float[Array, "N n"], Int[Array, " N"]]:
    """Equally weighted points, smooth in the old ones, and which of those each takes most from.

    Each is the mean of its row in the entropic optimal transport between equal weights and the
    given ones (Corenflos et al., 2021). Such means lie too close together, so they are then
    stretched to the mean and the covariance that the weighted cloud has.
    """
    count = len(points)
    weights, equal = (
        weighted_points.weights_of(log_weights),
        jnp.full(count, 1 / count, points.dtype),
    )
    cloud, even = (weighted_points.of_states(model, points, shares) for shares in (weights, equal))

    @jax.checkpoint
    def plan(white: Array, weights: Array) -> Array:
        halves = jnp.sum(white**2, 1) / 2
        costs = (halves[:, None] + halves[None, :] - matmul(white, white.T)) / white.shape[1]
        kernel = jnp.exp(-costs / _BLUR) + _FAINTEST

        def balanced(columns: Array, _: None) -> tuple[Array, None]:
            columns = weights / matmul(1 / matmul(kernel, columns), kernel)
            return columns / jnp.sum(columns), None

        rows = kernel * lax.scan(balanced, weights, length=_ROUNDS)[0][None, :]
        return rows / jnp.sum(rows, 1, keepdims=True)

    rows = plan(_whitened(even.deviations, even.cov), weights)
    moved, parents = matmul(rows, cloud.deviations), jnp.argmax(rows, 1)
    moved = moved - jnp.mean(moved, 0, keepdims=True)
    moved = _whitened(moved, matmul(moved.T, moved) / count)
    deviations = matmul(moved, ldl(cloud.cov).root().T)
    return model.add_to_state(cloud.mean[None, :], deviations), parents.astype(jnp.int32)
