"""The M-step: weighted least squares for the coefficients, and then their errors' covariance.

The same expected sums give the likelihood's gradient, by Fisher's identity.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .equations import Equation
from .marks import Coefficients, FullCovariance, Variances, Vector
from .noise import Correlated, Independent, Noise
from .posterior import Moments
from .stationary import Pull

Matrix = Float[np.ndarray, "p q"]  # shaped like the coefficients


def _solve(system: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A slight ridge leaves alone what the data do not determine."""
    ridge = 1e-12 * np.diagonal(system, axis1=-2, axis2=-1)
    ridge = np.where(ridge > 0, ridge, 1)[..., None] * np.eye(system.shape[-1])
    return np.linalg.solve(system + ridge, right)


def _by_dense_system(marked: Coefficients, pull: Matrix, information: np.ndarray) -> Matrix:
    """The least-squares change, given the information between every two marked entries."""
    owners, places = np.unique(marked.owners, return_inverse=True)
    right = pull[marked.rows, marked.columns, None]
    if len(owners) == len(places):
        solved = _solve(information, right)
    else:
        ties = np.eye(len(owners))[places]
        solved = ties @ _solve(ties.T @ information @ ties, ties.T @ right)
    change = np.zeros(pull.shape)
    change[marked.rows, marked.columns] = solved[:, 0]
    return change


class _ByComponent:
    """For independent noise, each component is a regression of its own. Sums are weighted."""

    def __init__(self, noise: Independent, moments: Moments, regressors: np.ndarray) -> None:
        copies, size, weights = regressors.shape[1], moments.state.shape[2], noise.weights
        weighted = noise.weighted(moments.error)
        cov = copies * np.tensordot(weights, moments.cov, (0, 0))
        if moments.loading is None:
            assert moments.cross is not None and moments.spread is not None
            cross = copies * np.einsum("rp,rpn->pn", weights, moments.cross)
            spread = copies * np.einsum("rp,rpp->p", weights, moments.spread)
        else:
            cross = np.vecdot(cov, moments.loading[:, None])
            spread = np.vecdot(cross, moments.loading)
        self.squares = np.tensordot(weights, regressors.mT @ regressors, (0, 0))
        self.squares[:, :size, :size] += cov
        self.pull = np.tensordot(weighted, regressors, ((0, 1), (0, 1)))
        self.pull[:, :size] += cross
        self.errors = np.einsum("rcp,rcp->p", weighted, moments.error) + spread
        self.counts, self.noise = copies * noise.seen.sum(0), noise

    def change(self, marked: Coefficients, free: Bool[np.ndarray, "p q"], pull: Matrix) -> Matrix:
        rows, columns = marked.rows[:, None], marked.columns[:, None]
        if len(np.unique(marked.owners)) < len(rows):
            information = self.squares[rows, columns, columns.T] * (rows == rows.T)
            return _by_dense_system(marked, pull, information)
        system = self.squares * (free[:, :, None] & free[:, None, :])
        return _solve(system, (pull * free)[..., None])[..., 0]

    def noise_step(self, mark: Variances, vector: Vector, change: Matrix, extra: Pull) -> Any:
        """The gradient by the noise's raw values, and their change."""
        further = 2 * np.diagonal(extra.noise) * self.noise.variances
        gained = np.vecdot(change, 2 * self.pull - np.vecdot(self.squares, change[:, None]))
        errors = np.maximum(self.errors - gained, 1e-14 * self.errors) + further + extra.errors
        errors, counts = (mark.by_owner(x, vector) for x in (errors, self.counts + extra.errors))
        ratios = np.divide(errors, counts, out=np.ones(len(vector)), where=counts > 0)
        slopes = mark.by_owner(self.errors - self.counts + further, vector) / 2
        return slopes, np.log(np.maximum(ratios, 1e-14))


class _ByPattern:
    """For correlated noise, sums are kept apart for each precision that the gaps lead to."""

    def __init__(self, noise: Correlated, moments: Moments, regressors: np.ndarray) -> None:
        copies, size = regressors.shape[1], moments.state.shape[2]
        cov = copies * noise.totals(moments.cov)
        if moments.loading is None:
            cross, spread = (copies * noise.totals(x) for x in (moments.cross, moments.spread))
        else:
            cross = moments.loading @ cov
            spread = cross @ moments.loading.T
        self.squares = noise.products(regressors, regressors)
        self.squares[:, :size, :size] += cov
        self.cross = noise.products(moments.error, regressors)
        self.cross[:, :, :size] += cross
        self.errors = noise.products(moments.error, moments.error) + spread
        self.pull = np.sum(noise.precisions @ self.cross, 0)
        self.counts, self.noise = copies * noise.counts, noise

    def change(self, marked: Coefficients, free: Bool[np.ndarray, "p q"], pull: Matrix) -> Matrix:
        noise, used = self.noise, free.any(0)
        is_block = np.array_equal(free, np.outer(noise.patterns[0], used))
        if is_block and not noise.others.size and len(np.unique(marked.owners)) == free.sum():
            # Every component has the same regressors, so the noise drops out.
            system = self.squares[0] * np.outer(used, used)
            return _solve(system, (noise.cov @ (pull * free)).T).T * free
        information = np.tensordot(noise.precisions, self.squares, (0, 0))
        rows, columns = marked.rows[:, None], marked.columns[:, None]
        return _by_dense_system(marked, pull, information[rows, rows.T, columns, columns.T])

    def noise_step(self, mark: FullCovariance, vector: Vector, change: Matrix, extra: Pull) -> Any:
        cov, precisions, counts = self.noise.cov, self.noise.precisions, self.counts[:, None, None]
        gained = (self.cross - change @ self.squares / 2) @ change.T
        before, after = (
            np.sum(precisions @ errors @ precisions, 0) + 2 * extra.noise
            for errors in (self.errors, (1 + 1e-14) * self.errors - gained - gained.mT)
        )
        # An error in a gap keeps the variance that the seen ones do not explain.
        unseen = ~self.noise.patterns[:, :, None] & ~self.noise.patterns[:, None, :]
        total = cov @ after @ cov + np.sum(counts * unseen * (cov - cov @ precisions @ cov), 0)
        slopes, step = np.zeros(len(vector)), np.zeros(len(vector))
        count = counts.sum() + extra.errors
        slopes[mark.places] = mark.pulled((before - np.sum(counts * precisions, 0)) / 2, vector)
        if count:
            step[mark.places] = mark.raw((total + extra.errors * cov) / count) - vector[mark.places]
        return slopes, step


def maximize(
    equation: Equation, noise: Noise, moments: Moments, vector: Vector, extra: Pull | None
) -> tuple[Vector, Vector]:
    """The log-likelihood's gradient by a regression's raw values, and EM's change of them."""
    marked, size = equation.marked, len(equation.coefficients)
    extra = extra or Pull(np.zeros(equation.coefficients.shape), np.zeros((size, size)), 0)
    regressors = np.concatenate([moments.state, equation.known], 2)
    kind: Any = _ByComponent if isinstance(noise, Independent) else _ByPattern
    sums = kind(noise, moments, regressors)
    pull, free = sums.pull + extra.coefficients, np.zeros(sums.pull.shape, bool)
    free[marked.rows, marked.columns] = True
    change = sums.change(marked, free, pull) if free.any() else np.zeros(pull.shape)

    slopes, step = np.zeros(len(vector)), np.zeros(len(vector))
    if equation.learns_noise:
        slopes, step = sums.noise_step(equation.noise, vector, change, extra)
    np.add.at(slopes, marked.owners, pull[marked.rows, marked.columns] * marked.scales)
    step[marked.owners] = change[marked.rows, marked.columns] / marked.scales
    return slopes, step
