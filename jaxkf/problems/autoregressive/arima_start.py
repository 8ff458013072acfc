"""Starting values for an ARIMA model, by the regressions of Hannan and Rissanen.

Every array has a sequence on its first axis and time on its second, with NaN for what is missing.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .lags import SIGNS, Lags
from .polynomials import to_partials

# A start nearer to the unit circle would leave its logit too little slope to get away by.
_FARTHEST = 0.98
_APART = 4  # standard errors, roughly, at which two roots are told apart
_MANY = 4  # roots


class Guess(NamedTuple):
    partials: dict[str, np.ndarray]
    variance: float
    regression: np.ndarray
    scales: (
        np.ndarray
    )  # the change in each coefficient of `regression` that is as large as the noise


def _past(rows: np.ndarray, count: int, fill: float = 0.0) -> np.ndarray:
    """`rows` with a new last axis, along which they are 0, 1, ... `count` - 1 steps old."""
    padded = np.concatenate([np.full((len(rows), count - 1, *rows.shape[2:]), fill), rows], 1)
    strides = (*padded.strides, -padded.strides[1])
    return as_strided(padded[:, count - 1 :], (*rows.shape, count), strides, writeable=False)


def _differenced(columns: np.ndarray, polynomial: np.ndarray) -> np.ndarray:
    lags = np.flatnonzero(polynomial)
    found = _past(columns, len(polynomial), np.nan)[..., lags] @ polynomial[lags]
    if 2 * np.isfinite(found).sum() >= np.isfinite(columns).sum():
        return found
    # Most differences fall on a gap, so the gaps are bridged by straight lines first.
    steps, bridged = np.arange(columns.shape[1]), columns.copy()
    for sequence in bridged:
        if (seen := np.isfinite(sequence[:, 0])).any():
            for column in sequence.T:
                column[:] = np.interp(steps, steps[seen], column[seen], np.nan, np.nan)
    return _past(bridged, len(polynomial), np.nan)[..., lags] @ polynomial[lags]


def _sizes(rows: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.mean(rows**2, 0))
    return np.where(sizes > 0, sizes, 1)


def _least_squares(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    sizes = _sizes(columns)
    return np.linalg.lstsq(columns / sizes, target, rcond=1e-10)[0] / sizes


def _whitener(errors: np.ndarray, order: int) -> np.ndarray:
    """The polynomial of a long autoregression, by the equations of Yule and Walker."""
    products = np.einsum("bt,btk->k", errors, _past(errors, order + 1))
    if not products[0]:
        return np.ones(1)
    lags = np.arange(order)
    return np.append(1, -np.linalg.solve(products[np.abs(lags[:, None] - lags)], products[1:]))


def _stable(coefficients: np.ndarray) -> np.ndarray:
    """The partial autocorrelations, once the roots have been moved outward far enough."""
    while np.any(np.abs(partials := to_partials(coefficients)) > _FARTHEST):
        coefficients = coefficients * _FARTHEST ** np.arange(1, len(coefficients) + 1)
    return partials


def removed_columns(lags: Lags, ys: np.ndarray, inputs: np.ndarray, eps: float) -> list[int]:
    """The columns of `inputs` that differencing removes, alone or in a sum, to within `eps`."""
    seen = ~np.isnan(ys)
    inside = (seen.cumsum(1) > 0) & (seen[:, ::-1].cumsum(1)[:, ::-1] > 0)
    columns = np.where(inside, inputs, np.nan)
    left = _past(columns, len(lags.differences), np.nan) @ lags.differences
    left, rows = (x[np.isfinite(x).all(-1)] for x in (left, columns))
    if len(left) < inputs.shape[-1]:
        return []
    sizes = _sizes(rows) * len(rows) ** 0.5
    _, levels, directions = np.linalg.svd(left / sizes, full_matrices=False)
    null = directions[levels <= max(eps, 1e-13) * np.abs(lags.differences).sum()]
    # A sum that was zero to begin with is not the doing of the differences.
    _, levels, sums = np.linalg.svd(rows / sizes @ null.T, full_matrices=False)
    return np.flatnonzero((np.abs(sums[levels > 1e-3] @ null) > 1e-3).any(0)).tolist()


def guess(lags: Lags, ys: np.ndarray, inputs: np.ndarray) -> Guess | None:
    """None if the data are too few to difference."""
    columns = np.where(np.isnan(ys), np.nan, np.concatenate([ys, inputs], -1))
    columns = _differenced(columns, lags.differences)
    seen = np.isfinite(columns[..., 0])
    if not seen.any():
        return None
    columns = np.where(seen[..., None], columns, 0)
    order = min(max(2 * sum(lags.sizes), 10), int(seen.sum()) // 4)

    # The second round regresses on the inputs without the correlation that the first one left.
    white = columns
    for _ in range(2 if inputs.size else 1):
        regression = _least_squares(white[seen, 1:], white[seen, 0])
        errors = columns[..., 0] - columns[..., 1:] @ regression
        whitener = _whitener(errors, order)
        white = _past(columns, len(whitener)) @ whitener
    shocks = np.where(seen, white[..., 0] - white[..., 1:] @ regression, 0)

    terms = []
    for name, count in lags.counts.items():
        spacing = lags.seasonal[3] if name.startswith("seasonal") else 1
        past = _past(errors if SIGNS[name] > 0 else shocks, count * spacing + 1)
        terms.append(past[seen][:, spacing::spacing])
    coefficients = _least_squares(np.hstack(terms), errors[seen])
    variance = float(_sizes(errors[seen] - np.hstack(terms) @ coefficients)) ** 2
    parts = np.split(coefficients, np.cumsum(list(lags.counts.values()))[:-1])
    partials = {name: _stable(SIGNS[name] * c) for name, c in zip(SIGNS, parts, strict=True)}
    return Guess(partials, variance, regression, variance**0.5 / _sizes(white[seen, 1:]))


def may_have_rivals(coefficients: dict[str, np.ndarray], observations: int) -> bool:
    """Whether the likelihood's maximum at these learned coefficients is apt to be one of several.

    A moving average gives the likelihood its other maxima: where a root lies on the unit circle,
    where it nearly cancels an autoregressive one, and wherever there are many roots to share out.
    """
    roots = {name: np.roots([1, *(-SIGNS[name] * c)]) for name, c in coefficients.items()}
    if "ma" not in roots and "seasonal_ma" not in roots:
        return False
    for kind in ("", "seasonal_"):
        ar, ma = (roots.get(kind + name, np.zeros(0)) for name in ("ar", "ma"))
        is_close = np.abs(ar[:, None] - ma) * observations**0.5 < _APART
        if is_close.any() or np.any((1 - np.abs(ma)) * observations < _APART):
            return True
    return sum(map(len, roots.values())) >= _MANY
