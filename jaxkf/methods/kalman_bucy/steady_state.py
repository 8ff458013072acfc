"""The steady state of a Kalman-Bucy filter, and the discrepancy principle that rests on it."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...compiler.devices import precise_jit
from ...data.timeline import Rows, moment
from ...linalg import matmul, mirror, safe_sqrt, sandwich
from ...linalg.riccati.continuous import solve_continuous_riccati
from ...models.sde.model import SDEModel
from .regularizers import weighting


class SteadyState(eqx.Module):
    """Where a Kalman-Bucy filter settles.

    Attributes:
        cov: P, shape (n, n).
        gain: K = P Hᵀ W, shape (n, m).
        discrepancy: The Frobenius norm of K R - P Hᵀ, which is zero for the classical gain.
    """

    cov: Float[Array, "n n"]
    gain: Float[Array, "n m"]
    discrepancy: Float[Array, ""]


@precise_jit
def settle(model: SDEModel, regularizer: str, alpha: Array, x: Any, u: Any) -> SteadyState:
    """The steady state of the model linearised at `x`, or NaN if there is none."""
    model = model.resolved(model.dtype)
    step = moment(model, jnp.int32(0), Rows(u)).step
    x = model.prior()[0] if x is None else jnp.asarray(x, model.dtype)
    slope, loading = jax.jacfwd(model.drift_at)(x, step), model.diffusion_at(x, step)
    observe, noise = jax.jacfwd(model.observe)(x, step), model.given_noise(step)
    seen = jnp.ones(len(noise), bool)
    weight = weighting(regularizer, alpha.astype(x.dtype), noise, seen).matrix()
    cov, exists = solve_continuous_riccati(
        slope, sandwich(observe.T, weight), mirror(matmul(loading, loading.T))
    )
    cross = matmul(jnp.where(exists, cov, jnp.nan), observe.T)
    gain = matmul(cross, weight)
    # For "shift", K R - P Hᵀ is -α K; the difference itself would cancel when α is small.
    residual = alpha * gain if regularizer == "shift" else matmul(gain, noise) - cross
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(residual)))
    norm = size * safe_sqrt(jnp.sum((residual / jnp.where(size > 0, size, 1)) ** 2))
    return SteadyState(jnp.where(exists, cov, jnp.nan), gain, norm.astype(x.dtype))


def alpha_for(discrepancy: Callable[[float], float], delta: float, dtype: Any) -> float:
    """The α at which a rising `discrepancy` equals `delta`."""
    from scipy.optimize import brentq

    reach = math.log(float(jnp.finfo(dtype).max)) * 0.8
    logs = np.arange(-min(reach, 140), min(reach, 140), 4.0)
    found = np.array([discrepancy(math.exp(log)) for log in logs])
    crossings = np.flatnonzero((found[:-1] <= delta) & (found[1:] > delta))
    if not len(crossings):
        low, high = np.nanmin(found, initial=np.inf), np.nanmax(found, initial=0)
        raise ValueError(
            f"no alpha gives the discrepancy `delta` = {delta:g}: for this model and regularizer "
            f"it lies between {low:.3g} and {high:.3g}"
        )
    ends = logs[crossings[-1]], logs[crossings[-1] + 1]
    return math.exp(brentq(lambda log: discrepancy(math.exp(log)) - delta, *ends, xtol=1e-12))
