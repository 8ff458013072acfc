"""The curvature of a loss from the first derivatives of its errors.

For a likelihood this is Fisher's information, and for squared errors Gauss-Newton's matrix. Unlike
the Hessian it is never indefinite, and takes one pass forward for each parameter.
"""

from typing import Any, NamedTuple

import numpy as np


class Errors(NamedTuple):
    """What a loss is made of. NaN marks an error that does not count.

    With `cov` the loss is the errors' negative Gaussian log density, and else their mean square.
    """

    values: Any  # shape (*rows, m)
    cov: Any = None  # shape (*rows, m, m)


def from_slopes(errors: Errors, slopes: Errors) -> np.ndarray:
    """`slopes` has the derivatives of `errors` by each parameter, along a first axis."""
    count, size = len(slopes.values), errors.values.shape[-1]
    seen = ~np.isnan(errors.values).reshape(-1, size)
    changes = np.asarray(slopes.values, float).reshape(count, -1, size)
    if errors.cov is None:
        return 2 * _products(changes[:, seen]) / max(seen.sum(), 1)
    cov = np.asarray(errors.cov, float).reshape(-1, size, size)
    variances = np.diagonal(cov, axis1=1, axis2=2)
    # What is spent on a diffuse start, or is certain, says nothing of the parameters.
    seen &= (variances > 0) & ~(seen & np.isinf(variances)).any(1, keepdims=True)
    both = seen[:, :, None] & seen[:, None, :]
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(np.where(both, cov, np.eye(size))))
    except np.linalg.LinAlgError:
        return np.full((count, count), np.nan)
    spreads = np.where(both, np.asarray(slopes.cov, float).reshape(count, *cov.shape), 0)
    of_means = _products(np.vecdot(whiten, np.where(seen, changes, 0)[:, :, None, :]))
    return of_means + _products(whiten @ spreads @ whiten.mT) / 2


def _products(slopes: np.ndarray) -> np.ndarray:
    flat = slopes.reshape(len(slopes), -1)
    return flat @ flat.T


def convex_part(hessian: np.ndarray) -> np.ndarray:
    """The matrix without its negative eigenvalues; zero if it is not finite."""
    if not np.isfinite(hessian).all():
        return np.zeros(hessian.shape)
    levels, axes = np.linalg.eigh(np.asarray(hessian, float))
    return (axes * np.maximum(levels, 0)) @ axes.T
