"""Marks as EM sees them: where in a matrix their raw values lie, and how to set them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...models.learnable import Covariance, Diagonal
from ...models.learnable.entries import Entries

Vector = Float[np.ndarray, " raw"]


def in_full(array: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A model's argument at its full shape: a number stands for a multiple of the identity."""
    array = np.asarray(array)
    if array.size == np.prod(shape):
        return array.reshape(shape)
    unit = np.ones(shape, int) if len(shape) == 1 else np.eye(shape[0], shape[1], dtype=int)
    return array.item() * unit


class Coefficients(NamedTuple):
    """The marked entries of a matrix. Entries with one `owner`, a raw value, are tied."""

    rows: Int[np.ndarray, " k"]
    columns: Int[np.ndarray, " k"]
    owners: Int[np.ndarray, " k"]
    scales: Float[np.ndarray, " k"]

    @staticmethod
    def none() -> "Coefficients":
        nowhere = np.zeros(0, int)
        return Coefficients(nowhere, nowhere, nowhere, np.zeros(0))

    @staticmethod
    def of(mark: Any, first: int, shape: tuple[int, ...], column: int) -> "Coefficients":
        """A free mark whose raw values begin at `first`, laid from `column` on."""
        numbers = np.zeros(mark.shape, int)
        places = list(mark.places) if isinstance(mark, Entries) else slice(None)
        numbers.reshape(-1)[places] = 1 + np.arange(mark.raw.size)
        numbers = in_full(numbers, shape).reshape(shape[0], -1)
        rows, columns = np.nonzero(numbers)
        own = numbers[rows, columns] - 1
        scales = np.asarray(mark.scale, float).ravel()[own]
        return Coefficients(rows, column + columns, first + own, scales)

    def joined(self, other: "Coefficients") -> "Coefficients":
        return Coefficients(*map(np.concatenate, zip(self, other, strict=True)))

    def filled(self, matrix: np.ndarray, vector: Vector) -> np.ndarray:
        matrix = matrix.copy()
        matrix[self.rows, self.columns] = vector[self.owners] * self.scales
        return matrix


class Variances(NamedTuple):
    """A marked diagonal covariance, or a marked multiple of the identity."""

    start: Float[np.ndarray, " p"]
    owners: Int[np.ndarray, " p"]

    def value(self, vector: Vector) -> Float[np.ndarray, " p"]:
        return self.start * np.exp(vector[self.owners])

    def by_owner(self, values: np.ndarray, vector: Vector) -> Vector:
        return np.bincount(self.owners, values, len(vector))


class FullCovariance(NamedTuple):
    """A `learn.covariance`, whose raw values begin at `first`."""

    start: Float[np.ndarray, " p"]
    first: int

    @property
    def owners(self) -> Int[np.ndarray, " p"]:
        """The logarithms among its raw values."""
        return self.first + np.arange(len(self.start))

    @property
    def places(self) -> slice:
        size = len(self.start)
        return slice(self.first, self.first + size * (size + 1) // 2)

    @property
    def _below(self) -> np.ndarray:
        return np.tri(len(self.start), k=-1, dtype=bool)

    def _root(self, vector: Vector) -> Float[np.ndarray, "p p"]:
        unit = np.eye(len(self.start))
        unit[self._below] = vector[self.places][len(unit) :]
        return np.sqrt(self.start * np.exp(vector[self.owners]))[:, None] * unit

    def value(self, vector: Vector) -> Float[np.ndarray, "p p"]:
        root = self._root(vector)
        return root @ root.T

    def pulled(self, slope: Float[np.ndarray, "p p"], vector: Vector) -> np.ndarray:
        """The derivative by its raw values, from the symmetric one by the matrix."""
        root = self._root(vector)
        of_root = 2 * slope @ root
        of_unit = of_root * np.diagonal(root)[:, None]
        return np.concatenate([np.vecdot(of_root, root) / 2, of_unit[self._below]])

    def raw(self, value: Float[np.ndarray, "p p"]) -> np.ndarray:
        used = self.start > 0
        # Rounding must not make a matrix singular that is all but so.
        floor = np.where(used, 1e-14 * np.diagonal(value), 1)
        root = np.linalg.cholesky(np.where(np.outer(used, used), value, 0) + np.diag(floor))
        sizes = np.diagonal(root)
        logarithms = np.log(sizes**2 / np.where(used, self.start, 1))
        return np.concatenate([logarithms, (root / sizes[:, None])[self._below]])


def marked_noise(mark: Any, first: int, size: int) -> Variances | FullCovariance:
    start = np.asarray(mark.start, float).ravel()
    if isinstance(mark, Covariance):
        return FullCovariance(start, first)
    own = np.arange(size) if isinstance(mark, Diagonal) else np.zeros(size, int)
    return Variances(start[own], first + own)
