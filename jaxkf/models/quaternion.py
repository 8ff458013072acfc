"""Unit quaternions: Hamilton's, with the scalar first. Leading axes are a batch."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg import epsilon


def _entries(name: str, given: Any, count: int) -> list[Array]:
    array = jnp.asarray(given)
    if array.shape[-1:] != (count,):
        raise ValueError(f"`{name}` must have a last axis of {count}, got shape {array.shape}")
    array = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    return list(jnp.unstack(array, axis=-1))


def _pair(first: list[Array], second: list[Array]) -> list[Array]:
    same = first[0].shape == second[0].shape
    return [*first, *second] if same else list(jnp.broadcast_arrays(*first, *second))


def multiply(p: Any, q: Any) -> Float[Array, "*batch 4"]:
    """p ⊗ q: the attitude p, turned further by q about its own axes."""
    a, b, c, d, w, x, y, z = _pair(_entries("p", p, 4), _entries("q", q, 4))
    product = [
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    ]
    return jnp.stack(product, -1)


def conjugate(q: Any) -> Float[Array, "*batch 4"]:
    """The opposite rotation."""
    w, x, y, z = _entries("q", q, 4)
    return jnp.stack([w, -x, -y, -z], -1)


def exp(vector: Any) -> Float[Array, "*batch 4"]:
    """The rotation about `vector` by its length in radians. It is smooth at zero."""
    x, y, z = _entries("vector", vector, 3)
    square = (x * x + y * y + z * z) / 4
    is_small = square < epsilon(square) ** (1 / 3)
    half = jnp.sqrt(jnp.where(is_small, 1, square))
    w = jnp.where(is_small, 1 - square * (1 / 2 - square / 24), jnp.cos(half))
    scale = jnp.where(is_small, 1 - square * (1 / 6 - square / 120), jnp.sin(half) / half) / 2
    return jnp.stack([w, scale * x, scale * y, scale * z], -1)


def log(q: Any) -> Float[Array, "*batch 3"]:
    """The shortest rotation vector whose `exp` is q or -q."""
    w, x, y, z = _entries("q", q, 4)
    square, size = x * x + y * y + z * z, jnp.abs(w)
    is_small = square < epsilon(square) ** (1 / 3) * size * size
    sine, cosine = jnp.sqrt(jnp.where(is_small, 1, square)), jnp.where(is_small, size, 1)
    ratio = square / (cosine * cosine)
    series = (1 - ratio * (1 / 3 - ratio / 5)) / cosine
    scale = jnp.where(is_small, series, jnp.arctan2(sine, jnp.where(w < 0, -w, w)) / sine)
    scale = jnp.where(w < 0, -2 * scale, 2 * scale)
    return jnp.stack([scale * x, scale * y, scale * z], -1)


def rotate(q: Any, vector: Any) -> Float[Array, "*batch 3"]:
    """`vector`, given in the axes of a body with the attitude q, in the world's axes."""
    w, x, y, z, a, b, c = _pair(_entries("q", q, 4), _entries("vector", vector, 3))
    i, j, k = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
    turned = [a + w * i + (y * k - z * j), b + w * j + (z * i - x * k), c + w * k + (x * j - y * i)]
    return jnp.stack(turned, -1)


def matrix(q: Any) -> Float[Array, "*batch 3 3"]:
    """The matrix that does what `rotate` does."""
    w, x, y, z = _entries("q", q, 4)
    rows = [
        [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
    ]
    return jnp.stack([jnp.stack(row, -1) for row in rows], -2)
