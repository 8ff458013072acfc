"""The noise of a regression as weights on its errors. What is not `seen` has no weight."""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

Errors = Float[np.ndarray, "row copy p"]


def times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix`, in one product where the matrix is the same for all rows."""
    if matrix.ndim > 2:
        return rows @ matrix
    flat = rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])
    return (flat @ matrix).reshape(*rows.shape[:-1], matrix.shape[1])


def is_definite(cov: Float[np.ndarray, "*rows p p"], used: Any) -> bool:
    """Whether the covariances of the `used` components are nonsingular, beyond rounding."""
    block = np.where(used[..., :, None] & used[..., None, :], cov, np.eye(cov.shape[-1]))
    try:
        pivots = np.diagonal(np.linalg.cholesky(block), axis1=-2, axis2=-1) ** 2
    except np.linalg.LinAlgError:
        return False
    return bool(np.all(pivots > 1e-12 * np.diagonal(block, axis1=-2, axis2=-1)))


class Independent:
    """Noise with a diagonal covariance, for which nothing costs more than O(p)."""

    def __init__(
        self, variances: Float[np.ndarray, "*row p"], seen: Bool[np.ndarray, "row p"]
    ) -> None:
        self.variances, self.seen = variances, seen
        self._positive = np.where(variances > 0, variances, 1)
        self.weights = seen / self._positive

    @functools.cached_property
    def cov(self) -> Float[np.ndarray, "*row p p"]:
        return self.variances[..., None] * np.eye(self.seen.shape[1])

    @functools.cached_property
    def root(self) -> Float[np.ndarray, "*row p p"]:
        return np.sqrt(self.cov)

    def log_determinant(self) -> float:
        counts = self.seen if self.variances.ndim > 1 else self.seen.sum(0)
        return float(np.sum(counts * np.log(self._positive)))

    def weighted(self, errors: Errors) -> Errors:
        return errors * self.weights[:, None]

    def information(self, matrix: Float[np.ndarray, "*row p n"]) -> Float[np.ndarray, "row n n"]:
        if matrix.ndim > 2:
            return matrix.mT @ (self.weights[:, :, None] * matrix)
        size = matrix.shape[1]
        squares = (matrix[:, :, None] * matrix[:, None, :]).reshape(len(matrix), size * size)
        return (self.weights @ squares).reshape(-1, size, size)


class Correlated:
    """Noise with a full covariance.

    The `common` rows have the same precision, the first of `precisions`. The `others` follow.
    """

    def __init__(self, cov: Float[np.ndarray, "*row p p"], seen: Bool[np.ndarray, "row p"]) -> None:
        self.cov, self.seen = cov, seen
        whole, some = np.asarray(seen.any(0)), seen.any(1)
        is_common = some & (seen == whole).all(1) & (cov.ndim == 2)
        self.common, self.others = np.flatnonzero(is_common), np.flatnonzero(some & ~is_common)
        self.counts = np.append(len(self.common), np.ones(len(self.others)))
        self.patterns = np.vstack([whole & is_common.any(), seen[self.others]])
        both = self.patterns[:, :, None] & self.patterns[:, None, :]
        each = cov if cov.ndim == 2 else cov[np.append(0, self.others)]
        self._block = np.where(both, each, np.eye(len(whole)))

    @functools.cached_property
    def root(self) -> Float[np.ndarray, "*row p p"]:
        """Any matrix whose square is the covariance, which may be singular."""
        sizes = np.sqrt(np.diagonal(self.cov, axis1=-2, axis2=-1))[..., None]
        safe = np.where(sizes > 0, sizes, 1)
        levels, axes = np.linalg.eigh(self.cov / safe / safe.mT)
        return sizes * axes * np.sqrt(np.maximum(levels, 0))[..., None, :]

    @functools.cached_property
    def precisions(self) -> Float[np.ndarray, "class p p"]:
        return np.linalg.inv(self._block) * self.patterns[:, :, None] * self.patterns[:, None, :]

    def log_determinant(self) -> float:
        pivots = np.diagonal(np.linalg.cholesky(self._block), axis1=1, axis2=2)
        return float(2 * self.counts @ np.log(pivots).sum(1))

    def weighted(self, errors: Errors) -> Errors:
        result = times(errors, self.precisions[0]) * self.seen[:, None]
        result[self.others] = errors[self.others] @ self.precisions[1:]
        return result

    def information(self, matrix: Float[np.ndarray, "*row p n"]) -> Float[np.ndarray, "row n n"]:
        if matrix.ndim > 2:
            return self.weighted(matrix.mT) @ matrix
        result = np.zeros((len(self.seen), matrix.shape[1], matrix.shape[1]))
        each = matrix.T @ self.precisions @ matrix
        result[self.common], result[self.others] = each[0], each[1:]
        return result

    def totals(self, rows: Any) -> np.ndarray:
        """The sum over the common rows, and then each other row."""
        return np.concatenate([rows[self.common].sum(0, keepdims=True), rows[self.others]])

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`totals` of the outer products, summed over the copies."""
        common = np.tensordot(left[self.common], right[self.common], ((0, 1), (0, 1)))
        return np.concatenate([common[None], left[self.others].mT @ right[self.others]])


Noise = Independent | Correlated
