"""Quadrature for the standard normal density, and the Hermite polynomials it integrates."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg.moments import hermite, lowered, moment_count, multi_indices

# No node lies further out than this many deviations.
REACH = 8.0
# Nodes along a coordinate without higher moments, beside others that have them.
PLAIN_NODES = 5


class Rule(NamedTuple):
    """Nodes of shape (N, n), with weights that sum to 1."""

    nodes: np.ndarray
    weights: np.ndarray
    neighbours: np.ndarray  # (n, N): the next node toward the centre along each axis

    def cast(self, dtype: Any) -> tuple[Array, Array]:
        return jnp.asarray(self.nodes, dtype), jnp.asarray(self.weights, dtype)


def _axis(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(min(count, 30))
    if nodes[-1] > REACH:
        # Gauss and Hermite would spend further nodes on the tails; these go to resolution.
        nodes = np.linspace(-REACH, REACH, count)
        weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


@functools.cache
def product_rule(size: int, count: int, plain: int, order: int) -> Rule:
    """`count` nodes along `size` axes, less the corners, times a few along `plain` more axes.

    The rule is exact for polynomials up to degree `order`.
    """
    axes = [_axis(count)] * size + [_axis(PLAIN_NODES)] * plain
    shape = np.array([len(nodes) for nodes, _ in axes])
    lattice = np.indices(tuple(shape)).reshape(len(axes), -1)
    nodes = np.stack([axis[0][i] for axis, i in zip(axes, lattice, strict=True)], axis=1)
    weights = math.prod(axis[1][i] for axis, i in zip(axes, lattice, strict=True))
    kept = np.linalg.norm(nodes[:, :size], axis=1) <= REACH * (1 + 1e-9)
    lattice, nodes, weights = lattice[:, kept], nodes[kept], np.asarray(weights)[kept]

    # What the missing tails add to each moment, 1e-8 at most, goes to the other nodes.
    basis = hermite_basis(nodes[:, :size], order)
    weights = weights * (1 + (np.eye(1, len(basis))[0] - basis @ weights) @ basis)

    place, inward = np.cumsum(kept) - 1, np.where(2 * lattice < shape[:, None], 1, -1)
    steps = [lattice + inward * unit[:, None] for unit in np.eye(len(axes), dtype=int)]
    neighbours = [place[np.ravel_multi_index(tuple(step), tuple(shape))] for step in steps]
    return Rule(nodes, weights, np.array(neighbours, np.int32))


@functools.cache
def between_nodes(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of a second rule, which lies in the gaps of `product_rule`'s."""
    nodes = _axis(count)[0]
    if nodes[-1] < REACH:
        nodes, weights = _axis(count - 1)  # Gauss's rules interlace
    else:
        nodes = (nodes[1:] + nodes[:-1]) / 2
        weights = np.exp(-(nodes**2) / 2)
    lattice = np.indices((count - 1,) * size).reshape(size, -1).T
    lattice = lattice[np.linalg.norm(nodes[lattice], axis=1) <= REACH]
    return nodes[lattice], np.prod((weights / weights.sum())[lattice], axis=1)


@functools.cache
def norms(size: int, order: int) -> np.ndarray:
    """√α!, the norm of the Hermite polynomial Heα."""
    return np.sqrt([math.prod(map(math.factorial, p)) for p in multi_indices(size, order)])


def hermite_basis(points: Any, order: int) -> Any:
    """The orthonormal Hermite polynomials, (K, N), at NumPy or JAX points of shape (N, n)."""
    size = points.shape[1]
    powers = np.array(multi_indices(size, order))
    table: Any
    if isinstance(points, np.ndarray):
        table = np.polynomial.hermite_e.hermevander(points, order).T
    else:
        table = jnp.stack(hermite(points.T, order))
    product = math.prod(table[:, axis][powers[:, axis]] for axis in range(size))
    return product / norms(size, order).astype(points.dtype)[:, None]


@functools.cache
def _recurrence(size: int, degree: int) -> tuple[np.ndarray, ...]:
    """For each α of one degree: an axis j, β = α - eⱼ, β's place, and each β - eₖ's place."""

    def places(degree: int) -> dict[tuple[int, ...], int]:
        own = multi_indices(size, degree)[moment_count(size, degree - 1) :]
        return {powers: i for i, powers in enumerate(own)}

    last, earlier = places(degree - 1), places(degree - 2)
    axes, rests = zip(*map(lowered, places(degree)), strict=True)
    twice = [[earlier.get(lowered(rest, k)[1], 0) for k in range(size)] for rest in rests]
    once = [last[rest] for rest in rests]
    return tuple(np.array(table, np.int32) for table in (axes, rests, once, twice))


def gaussian_moments(
    means: Float[Array, "N n"], covs: Float[Array, "#N n n"] | None, order: int
) -> Float[Array, "K N"]:
    """The mixed moments of N Gaussians, by Stein's identity; without `covs`, the monomials.

    With cov - I in a covariance's place these are the expected Hermite polynomials.
    """
    blocks = [jnp.ones_like(means.T[:1]), means.T]
    for degree in range(2, order + 1):
        axes, rests, once, twice = _recurrence(means.shape[1], degree)
        block = means.T[axes] * blocks[-1][once]
        if covs is not None:
            rows = jnp.moveaxis(covs, 0, -1)[axes] * rests.astype(means.dtype)[:, :, None]
            block += jnp.sum(rows * blocks[-2][twice], axis=1)
        blocks.append(block)
    return jnp.concatenate(blocks)
