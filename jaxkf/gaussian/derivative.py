"""The derivative of Gaussian conditioning in closed form, which spares that of a factorisation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compiler.tracing import directly
from ..linalg.custom_derivative import with_derivative
from ..linalg.products import matmul, symmetrize


class Given(NamedTuple):
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    jacobian: Float[Array, "m n"]
    noise: Float[Array, "m m"]
    residual: Float[Array, " m"]


class Results(NamedTuple):
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    gain: Float[Array, "n m"]
    weight: Float[Array, "n m"]  # Hᵀ S⁻¹
    log_likelihood: Float[Array, ""]
    whitening: Any  # lower triangular W with Wᵀ W = S⁻¹


def differentiated(results: Results, given: Given) -> Results:
    """`results`, with the derivatives that they have as those of conditioning on `given`."""
    # In two parts, so that a batch can share the one that does not depend on the data.
    fixed = results.cov, results.gain, results.weight, results.whitening, given.cov, given.jacobian
    fixed = with_derivative(fixed, given[1:4], _covariance_changes)
    values = results.mean, results.log_likelihood, given.residual, *fixed
    mean, log_likelihood = with_derivative(values, (given, fixed), _mean_changes)[:2]
    return Results(mean, *fixed[:3], log_likelihood, fixed[3])


def _shared_changes(fixed: Any, dP: Array, dH: Array, dR: Array) -> tuple[Array, ...]:
    """The changes of H P and of S, (I - K H) dP, and the posterior covariance times dHᵀ."""
    after, K, _, _, P, H = fixed
    through, bent = matmul(H, dP), matmul(dH, P)
    dS = symmetrize(matmul(through + 2 * bent, H.T)) + dR
    return through + bent, dS, dP - matmul(K, through), matmul(after, dH.T)


@directly()
def _covariance_changes(fixed: Any, changes: Any) -> list[Array]:
    (_, K, weight, W, _, H), dH = fixed, changes[1]
    dP, dR, inverse = symmetrize(changes[0]), symmetrize(changes[2]), matmul(W.T, W)
    d_cross, dS, kept, tilt = _shared_changes(fixed, dP, dH, dR)
    # (I - KH) is applied to each side of dP in turn, which damps its rounding as in Joseph's form.
    d_cov = symmetrize(kept - matmul(matmul(kept, H.T) + 2 * tilt - matmul(K, dR), K.T))
    d_gain = matmul(d_cross.T - matmul(K, dS), inverse)
    d_weight = matmul(dH.T - matmul(weight, dS), inverse)
    half = (np.tri(len(W)) - np.eye(len(W)) / 2).astype(W.dtype)
    return [d_cov, d_gain, d_weight, -matmul(half * matmul(W, dS, W.T), W), dP, dH]


@directly()
def _mean_changes(values: Any, changes: Any) -> list[Array]:
    (_, _, residual, *fixed), (dm, dP, dH, dR, d_residual, *d_fixed) = values, changes
    (_, K, _, W, _, H), dR = fixed, symmetrize(dR)
    _, dS, kept, tilt = _shared_changes(fixed, symmetrize(dP), dH, dR)
    pull = matmul(matmul(W, residual), W)  # S⁻¹ times the residual
    unexplained = d_residual - matmul(dH, matmul(K, residual)) - matmul(dR, pull)
    d_mean = dm + matmul(kept, matmul(pull, H)) + matmul(tilt, pull) + matmul(K, unexplained)
    d_log = (matmul(pull, dS, pull) - jnp.sum(matmul(W.T, W) * dS)) / 2 - matmul(pull, d_residual)
    return [d_mean, d_log, d_residual, *d_fixed]
