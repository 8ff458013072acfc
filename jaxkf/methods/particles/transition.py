"""The density of a move, which smoothing, a user's proposal and the marginal gradient need."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...linalg import epsilon, ldl, matmul, reciprocal
from ...linalg.products import invert_unit
from ...models import AbstractModel, Step
from ...models.checks import is_traced
from ...models.densities.distributions import log_prob
from ...models.densities.student import penalty
from ...models.learnable import values
from ...models.matrices import is_stated
from ...models.sde.model import SDEModel


def log_transition(
    model: AbstractModel, x: Float[Array, " n"], later: Float[Array, " n"], step: Step
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The log density of the move from `x` to `later`, and whether that move can happen."""
    if callable(model.process_density):
        density = jnp.sum(log_prob(model.process_density, later, x, step))
        return density, density > -jnp.inf
    move = model.linearize_move(x, step)
    noise = ldl(move.noise)
    whiten, noisy = invert_unit(noise.unit), noise.pivots > 0
    white = matmul(whiten, model.state_difference(later, move.value))
    squared = jnp.sum(white * (white * reciprocal(noise.pivots)))
    cost = penalty(model.process_density, squared, jnp.sum(noisy.astype(x.dtype)), len(white))
    cost += jnp.sum(jnp.log(jnp.where(noisy, 2 * math.pi * noise.pivots, 1)))
    sizes = [model.states.magnitudes(model.states.charted(point)) for point in (later, move.value)]
    rounding = 16 * epsilon(x) * matmul(jnp.abs(whiten), sizes[0] + sizes[1])
    return -cost / 2, jnp.all(noisy | (jnp.abs(white) <= rounding))


def has_no_density(model: AbstractModel, x: Float[Array, " n"], step: Step) -> Bool[Array, ""]:
    """Whether the move from `x` leaves some direction without noise."""
    if callable(model.process_density):
        return jnp.bool_(False)
    return jnp.any(ldl(model.linearize_move(x, step).noise).pivots <= 0)


def _refuse(need: str, cause: str) -> None:
    raise ValueError(f"{need} needs the density of a move, which is not known where {cause}")


def check_noise(need: str, model: AbstractModel) -> None:
    """Refuse, on the host, a Q that is seen to be singular."""
    Q = getattr(model, "Q", None)
    if is_stated(Q) and not (callable(model.process_density) or is_traced(Q)):
        Q = np.asarray(values(Q), float)
        variances = Q if Q.ndim < 2 else np.diagonal(Q, axis1=-2, axis2=-1)
        # A stack's first row is no move's.
        if Q.ndim in (0, 2) and not (variances.all() and _is_full(np.atleast_2d(Q))):
            _refuse(need, "`Q` is singular")


def _is_full(cov: np.ndarray) -> bool:
    sizes = np.sqrt(np.diagonal(cov))
    return bool(np.linalg.matrix_rank(cov / np.outer(sizes, sizes)) == len(cov))


def check_exact(need: str, model: AbstractModel, step: Step) -> None:
    """Refuse a model for which `log_transition` is only an approximation."""
    if callable(model.process_density):
        return
    if isinstance(model, SDEModel) and not model.is_exact(step):
        _refuse(need, "an SDEModel is integrated in substeps")
    if getattr(model, "input_noise", None) is not None or model.state_quaternions:
        _refuse(need, "there is `input_noise` or a quaternion")
