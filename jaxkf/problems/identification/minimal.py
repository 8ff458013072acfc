"""Marks for just the values that data can determine.

A change of the states' basis or origin leaves a model's outputs as they are. If the marks could
make one, a fit would creep along it without end, to bring the fixed prior nearer the first state.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...linalg import matmul, mirror
from ...models.learnable import Learnable
from .subspace import Realization


def _pivots(rows: Float[np.ndarray, "r c"]) -> np.ndarray:
    """The indices of c rows that are as far from dependent as a greedy choice makes them."""
    from scipy.linalg import qr

    return qr(rows.T, mode="r", pivoting=True)[1][: rows.shape[1]]


def _not_held(tangent: np.ndarray, *parts: np.ndarray) -> list[Bool[np.ndarray, "..."]]:
    """Which entries of the parts may move, if the others are to bar every column of `tangent`."""
    moves = np.ones(len(tangent), bool)
    moves[_pivots(np.linalg.qr(tangent)[0])] = False
    pieces = np.split(moves, np.cumsum([part.size for part in parts])[:-1])
    return [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)]


def learnable_entries(model: Realization) -> dict[str, Bool[np.ndarray, "..."]]:
    """All but n² entries of F, B and H, and all but n of b and d.

    To first order, the change of basis I + X adds X F - F X to F, X B to B and -H X to H. A shift s
    adds (I - F) s to b and -H s to d. The entries held are those that these move most distinctly.
    """
    F, B, H, eye = model.F, model.B, model.H, np.eye(len(model.F))
    turns = np.vstack([np.kron(eye, F.T) - np.kron(F, eye), np.kron(eye, B.T), -np.kron(H, eye)])
    masks = _not_held(turns, F, B, H) + _not_held(np.vstack([eye - F, -H]), model.b, model.d)
    return dict(zip("FBHbd", masks, strict=True)) | {"D": np.ones(model.D.shape, bool)}


class LowRank(Learnable):
    """The covariance G Gᵀ. G has `raw * scale` at the flat indices `places`, and zero elsewhere."""

    scale: Float[Array, ""]
    places: tuple[int, ...] = eqx.field(static=True)
    size: tuple[int, int] = eqx.field(static=True)  # of G

    @staticmethod
    def near(Q: Any, rank: int, dtype: Any) -> "LowRank":
        """The nearest to `Q` of that rank. Noise of the outputs' rank can give any spectrum."""
        variances, axes = np.linalg.eigh(Q)
        root = (axes * np.sqrt(np.abs(variances)))[:, ::-1][:, :rank]
        # A rotation of G's columns changes nothing, so some rows are kept triangular.
        first, moves = _pivots(root), np.ones(root.shape, bool)
        moves[first] = np.tri(len(first), dtype=bool)
        root = root @ np.linalg.qr(root[first].T)[0]
        scale = np.abs(root).max()
        raw, scale = jax.device_put([(root[moves] / scale).astype(dtype), scale.astype(dtype)])
        return LowRank(raw, scale, tuple(np.flatnonzero(moves).tolist()), root.shape)

    @property
    def value(self) -> Float[Array, "n n"]:
        root = jnp.zeros(self.size[0] * self.size[1], self.raw.dtype)
        root = root.at[np.array(self.places, np.int32)].set(self.raw, unique_indices=True)
        root = lax.stop_gradient(self.scale) * root.reshape(self.size)
        return mirror(matmul(root, root.T))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size[0], self.size[0]
