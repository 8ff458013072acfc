"""The derivative of Gaussian conditioning in closed form, which spares that of a factorisation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .custom_derivative import with_derivative
from .products import matmul, symmetrize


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
    values = results, given.cov, given.jacobian, given.residual
    return with_derivative(values, given, _changes)[0]


def _changes(values: Any, changes: Any) -> list[Array]:
    (_, after, K, weight, _, W, P, H, residual), (dm, dP, dH, dR, d_residual) = values, changes
    dP, dR, inverse = symmetrize(dP), symmetrize(dR), matmul(W.T, W)
    pull = matmul(matmul(W, residual), W)  # S⁻¹ times the residual
    seen, bent = matmul(H, dP), matmul(dH, P)
    dS = symmetrize(matmul(seen + 2 * bent, H.T)) + dR
    # (I - KH) is applied to each side of dP in turn, which damps its rounding as in Joseph's form.
    kept, tilt = dP - matmul(K, seen), matmul(after, dH.T)
    d_cov = symmetrize(kept - matmul(matmul(kept, H.T) + 2 * tilt - matmul(K, dR), K.T))
    unexplained = d_residual - matmul(dH, matmul(K, residual)) - matmul(dR, pull)
    d_mean = dm + matmul(kept, matmul(pull, H)) + matmul(tilt, pull) + matmul(K, unexplained)
    d_log = jnp.sum((jnp.outer(pull, pull) - inverse) * dS) / 2 - matmul(pull, d_residual)
    d_gain = matmul((seen + bent).T - matmul(K, dS), inverse)
    d_weight = matmul(dH.T - matmul(weight, dS), inverse)
    half = (np.tri(len(W)) - np.eye(len(W)) / 2).astype(W.dtype)
    d_whitening = -matmul(half * matmul(W, dS, W.T), W)
    return [d_mean, d_cov, d_gain, d_weight, d_log, d_whitening, dP, dH, d_residual]
