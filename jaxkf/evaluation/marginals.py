"""What users do with higher moments: cumulants, and each coordinate's density."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compiler.devices import precise_jit
from ..linalg import moments as kernels
from ..linalg import reciprocal, safe_sqrt
from ..linalg.laguerre import gamma_density, laguerre
from ..models.checks import check_choice, check_count, finite_numbers, float_dtype, is_traced


def _convert(convert: Callable[..., Array], name: str, given: Any, size: int, first: int) -> Array:
    array, size = finite_numbers(name, given), check_count("variables", size)
    count = array.shape[-1] if array.ndim else 0
    order = kernels.order_of(count, size)
    if order < 1 or kernels.moment_count(size, order) != count:
        counts = ", ".join(str(kernels.moment_count(size, order)) for order in range(1, 7))
        raise ValueError(
            f"`{name}` must end in an axis with every order from 0 up, which for variables={size} "
            f"has length {counts}, ...; got shape {array.shape}"
        )
    if not is_traced(array) and np.any(np.abs(array[..., 0] - first) > 1e-3):
        raise ValueError(f"`{name}` must start with that of order 0, which is {first}")
    rows = jnp.asarray(array, float_dtype(array)).reshape(-1, count)
    return _each(convert, rows, size).reshape(array.shape)


@precise_jit
def _each(convert: Callable[..., Array], rows: Array, size: int) -> Array:
    return jax.vmap(lambda row: convert(row, size))(rows)


def moments_to_cumulants(moments: Any, variables: int = 1) -> Float[Array, "*rows K"]:
    """Cumulants from raw or central moments. Central ones give first cumulants of 0.

    Args:
        moments: Along the last axis, every moment from order 0 up, as in the `central_moments`
            and `mixed_moments` of `extras`. Mixed ones go by degree, then from the first
            variable's highest power down: 1, x, y, x², xy, y², x³, ...
        variables: How many variables the moments mix.
    """
    return _convert(kernels.to_cumulants, "moments", moments, variables, 1)


def cumulants_to_moments(cumulants: Any, variables: int = 1) -> Float[Array, "*rows K"]:
    """The inverse of `moments_to_cumulants`. The cumulant of order 0 is 0."""
    return _convert(kernels.to_moments, "cumulants", cumulants, variables, 0)


class Marginal(NamedTuple):
    """A coordinate's density at each step.

    Attributes:
        density: Shape (T, points). Where the series is negative it is 0, and the rest is scaled
            to integrate to 1.
        clipped: Shape (T,): the negative mass that was removed, 0 where the series is a density.
    """

    density: Float[Array, "*rows points"]
    clipped: Float[Array, "*rows"]


def _standardized(central: Float[Array, " order+1"], std: Array) -> Float[Array, " order+1"]:
    units = jnp.stack([std**k for k in range(len(central))])
    # A high power of a small or large unit leaves float32's range; such a cumulant is taken as 0.
    held = (units > jnp.finfo(units.dtype).tiny) & jnp.isfinite(units) & jnp.isfinite(central)
    standardized = jnp.where(held, central, 0) * reciprocal(jnp.where(held, units, 0))
    cumulants = jnp.where(held, kernels.to_cumulants(standardized), 0)
    return kernels.to_moments(cumulants.at[2].set(1))


def _marginal(mean: Array, central: Array, x: Array, series: str) -> Marginal:
    std = safe_sqrt(central[2])
    standardized = _standardized(central, std)
    positive = (mean > 0) & (std > 0)
    ratio = jnp.where(positive, std * reciprocal(mean), 0.5)

    def density(z: Array) -> Array:
        near = jnp.clip(z, -40, 40)
        normal = jnp.exp(-(near**2) / 2) / math.sqrt(2 * math.pi)
        values = normal * kernels.hermite_series(kernels.edgeworth(standardized), near)
        if series == "edgeworth":
            return values
        gamma = gamma_density(z, ratio) * jnp.polyval(laguerre(standardized, ratio), near)
        return jnp.where(positive, gamma, values)

    grid, spacing = np.linspace(-10, 30, 2001, retstep=True)
    clipped = jnp.sum(jnp.maximum(-density(jnp.asarray(grid, x.dtype)), 0)) * float(spacing)
    values = jnp.maximum(density((x - mean) * reciprocal(std)), 0) * reciprocal(std) / (1 + clipped)
    return Marginal(jnp.where((std == 0) & (x == mean), np.inf, values), clipped)


@precise_jit
def _marginals(means: Array, central: Array, x: Array, series: str) -> Marginal:
    return jax.vmap(lambda mean, central: _marginal(mean, central, x, series))(means, central)


def marginal_density(
    result: Any, x: Any, *, coordinate: int = 0, series: str = "edgeworth"
) -> Marginal:
    """One coordinate's posterior density at each step, from its moments.

    Args:
        result: From `filter`, or a `Tracker`'s `estimate`, with a method that reports
            `central_moments`: `MomentFilter` or `ParticleFilter`.
        x: Where to evaluate the density, shape (points,).
        coordinate: Which state.
        series: "edgeworth" corrects a Gaussian. "laguerre" corrects a gamma density, and suits a
            variable that is positive.

    Returns:
        `density` and `clipped`, which says how far the series was from being a density.
    """
    check_choice("series", series, ("edgeworth", "laguerre"))
    extras = getattr(result, "extras", {})
    if "central_moments" not in extras:
        raise ValueError(
            "`result` has no extras['central_moments']: it must come from kf.filter with "
            "kf.MomentFilter(...) or kf.ParticleFilter(..., order=3 or more)"
        )
    means, size = extras.get("mean", result.mean), result.mean.shape[-1]
    if check_count("coordinate", coordinate, 0) >= size:
        raise ValueError(f"`coordinate` must be below {size}, got {coordinate}")
    x = finite_numbers("x", x)
    if x.ndim > 1:
        raise ValueError(f"`x` must have shape (points,), got shape {x.shape}")
    means, central = means[..., coordinate], extras["central_moments"][..., coordinate, :]
    if series == "laguerre" and not is_traced(means) and np.any(np.asarray(means) < 0):
        raise ValueError(
            f"series='laguerre' is for a positive variable, but the mean of state {coordinate} "
            f"falls to {np.min(means):g}: use series='edgeworth'"
        )
    points = jnp.asarray(x, means.dtype).ravel()
    found = _marginals(means.ravel(), central.reshape(means.size, -1), points, series)
    return Marginal(
        found.density.reshape(means.shape + x.shape), found.clipped.reshape(means.shape)
    )
