"""Mixed moments and cumulants, and what the first few of them say about a marginal's shape.

A set of mixed moments is a vector with an entry for each row of `multi_indices`. For one
variable, entry k is so the moment of order k.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .guards import reciprocal, safe_sqrt
from .products import matmul

MAX_ORDER = 6


def moment_count(size: int, order: int) -> int:
    """How many moments of `size` variables there are up to `order`, that of order 0 included."""
    return math.comb(size + order, size) if order >= 0 else 0


@functools.cache
def multi_indices(size: int, order: int) -> tuple[tuple[int, ...], ...]:
    """The powers of each monomial, by degree: (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), ..."""
    return tuple(
        tuple(chosen.count(axis) for axis in range(size))
        for degree in range(order + 1)
        for chosen in itertools.combinations_with_replacement(range(size), degree)
    )


def order_of(count: int, size: int) -> int:
    """The order up to which `size` variables have `count` moments, or else the next above."""
    return next(order for order in itertools.count() if moment_count(size, order) >= count)


def lowered(powers: tuple[int, ...], axis: int | None = None) -> tuple[int, tuple[int, ...]]:
    """An axis, by default the first in use, and `powers` with one less on it."""
    axis = next(i for i, power in enumerate(powers) if power) if axis is None else axis
    return axis, tuple(power - (i == axis) for i, power in enumerate(powers))


@functools.cache
def _splits(size: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each moment of one degree, less its own cumulant, as Σ count · cumulant · moment.

    This sums over set partitions, grouped by the block that holds the first factor.
    """
    place = {powers: i for i, powers in enumerate(multi_indices(size, degree))}
    rows = []
    for powers in multi_indices(size, degree)[moment_count(size, degree - 1) :]:
        rest = lowered(powers)[1]
        row = []
        for left in list(itertools.product(*(range(power + 1) for power in rest)))[1:]:
            block = tuple(a - b for a, b in zip(powers, left, strict=True))
            row.append((math.prod(map(math.comb, rest, left)), place[block], place[left]))
        rows.append(row)
    width = max(map(len, rows))
    # JAX remembers how it converted an array, so a kept one must suit float32 mode too.
    table = np.array([row + [(0, 0, 0)] * (width - len(row)) for row in rows], np.int32)
    return table[..., 0], table[..., 1], table[..., 2]


def _products(cumulants: Array, moments: Array, size: int, degree: int) -> Array:
    counts, blocks, rests = _splits(size, degree)
    return jnp.sum(counts.astype(moments.dtype) * cumulants[blocks] * moments[rests], axis=1)


def to_cumulants(moments: Float[Array, " K"], size: int = 1) -> Float[Array, " K"]:
    """Cumulants from moments about any point, which shifts only the first cumulants."""
    cumulants = jnp.concatenate([jnp.zeros_like(moments[:1]), moments[1 : size + 1]])
    for degree in range(2, order_of(len(moments), size) + 1):
        own = moments[len(cumulants) : moment_count(size, degree)]
        cumulants = jnp.concatenate([cumulants, own - _products(cumulants, moments, size, degree)])
    return cumulants


def to_moments(
    cumulants: Float[Array, " K"], size: int = 1, order: int | None = None
) -> Float[Array, " L"]:
    """Moments from cumulants. With a higher `order`, the cumulants not given are zero."""
    order = order_of(len(cumulants), size) if order is None else order
    cumulants = jnp.pad(cumulants, (0, moment_count(size, order) - len(cumulants)))
    moments = jnp.concatenate([jnp.ones_like(cumulants[:1]), cumulants[1 : size + 1]])
    for degree in range(2, order + 1):
        own = cumulants[len(moments) : moment_count(size, degree)]
        moments = jnp.concatenate([moments, own + _products(cumulants, moments, size, degree)])
    return moments


def marginal_moments(
    deviations: Float[Array, "N n"], weights: Float[Array, " N"], order: int
) -> Float[Array, "n order+1"]:
    """Each coordinate's moments of orders 0 to `order`, from weights that sum to 1."""
    return jnp.stack([matmul(weights, deviations**k) for k in range(order + 1)], axis=1)


def hermite(x: Float[Array, "*shape"], degree: int) -> list[Float[Array, "*shape"]]:
    """The probabilists' Hermite polynomials He₀ to He_degree."""
    values = [jnp.ones_like(x), x]
    for k in range(1, degree):
        values.append(x * values[k] - k * values[k - 1])
    return values[: degree + 1]


def edgeworth(standardized: Float[Array, " order+1"]) -> Float[Array, " terms"]:
    """The c of the density φ(x) Σ cₖ Heₖ(x), for a variable of mean 0 and variance 1.

    Edgeworth's series of order r keeps the products of cumulants κⱼ with Σ (j - 2) ≤ r - 2.
    """
    order = len(standardized) - 1
    cumulants = to_cumulants(standardized)
    terms = [jnp.zeros_like(standardized[0])] * (3 * max(order - 2, 0) + 1)
    for factors in range(max(order - 1, 1)):
        for chosen in itertools.combinations_with_replacement(range(3, order + 1), factors):
            if sum(chosen) - 2 * factors <= max(order - 2, 0):
                repeats = math.prod(math.factorial(chosen.count(j)) for j in set(chosen))
                product = math.prod(cumulants[j] / math.factorial(j) for j in chosen)
                terms[sum(chosen)] += product / repeats
    return jnp.stack(terms)


def hermite_series(coefficients: Array, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Σ cₖ Heₖ(x)."""
    terms = jnp.stack(hermite(x, len(coefficients) - 1), axis=-1)
    return jnp.matmul(terms, coefficients, precision="highest")


def series_mode(standardized: Float[Array, " order+1"]) -> Float[Array, ""]:
    """Where the Edgeworth density of these standardised moments is highest."""
    if len(standardized) <= 3:
        return jnp.zeros_like(standardized[0])
    series, spacing = edgeworth(standardized), 1 / 32
    grid = np.arange(-5, 5 + spacing, spacing)
    heights = np.polynomial.hermite_e.hermevander(grid, len(series) - 1)
    heights = (heights * np.exp(-(grid**2) / 2)[:, None]).astype(series.dtype)
    best = jnp.argmax(matmul(jnp.asarray(heights), lax.stop_gradient(series)))

    def newton(x: Array, _: None) -> tuple[Array, None]:
        # The density's slope is -φ Σ cₖ Heₖ₊₁, and Heₖ₊₁′ = (k + 1) Heₖ.
        values = jnp.stack(hermite(x, len(series)))
        rise = jnp.sum(series * np.arange(1, len(series) + 1, dtype=series.dtype) * values[:-1])
        move = jnp.sum(series * values[1:]) * reciprocal(rise)
        return x - jnp.clip(move, -spacing, spacing), None

    return lax.scan(newton, best.astype(series.dtype) * spacing - 5, length=4)[0]


def shape_extras(
    mean: Float[Array, " n"],
    deviations: Float[Array, "N n"],
    weights: Float[Array, " N"],
    order: int,
) -> dict[str, Array]:
    """The marginals of weighted points, given as deviations from their mean.

    Returns:
        `mean`, `central_moments` (n, order + 1) and `mode`; from order 3 `skewness`, and from
        order 4 the excess `kurtosis`. A coordinate without variance has the shape of a Gaussian.
    """
    std = safe_sqrt(matmul(weights, deviations**2))
    # Standardised first: the sixth power of a small or large unit would leave float32's range.
    standardized = marginal_moments(deviations * reciprocal(std)[None, :], weights, order)
    gaussian = np.array([1, 0, 1, 0, 3, 0, 15][: order + 1], std.dtype)
    standardized = jnp.where(std[:, None] > 0, standardized, gaussian[None, :])
    extras = {
        "mean": mean,
        "central_moments": standardized * jnp.stack([std**k for k in range(order + 1)], axis=1),
        "mode": mean + std * jax.vmap(series_mode)(standardized),
    }
    if order >= 3:
        extras["skewness"] = standardized[:, 3]
    if order >= 4:
        extras["kurtosis"] = standardized[:, 4] - 3
    return extras
