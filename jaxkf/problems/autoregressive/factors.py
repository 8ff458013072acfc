"""The dynamic factor model."""

import numbers
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np

from ...data.labels import column_names
from ...data.series import check_observations
from ...models import LinearModel
from ...models.checks import check_count, float_dtype, is_traced, numbers_of
from ...models.learnable import is_learnable
from ...models.learnable.entries import entries
from ...models.learnable.marking import diagonal, free

_REFILLS = 5  # how often the gaps are filled in from the components, before these are found again
_LEAST_NOISE = 0.02  # as a share of a series' variance: a fit is slow to leave a start near zero


class Values(NamedTuple):
    """A start for the model, with the standard deviation of each series as its unit."""

    lags: np.ndarray  # the first rows of F
    loadings: np.ndarray
    noise: np.ndarray
    means: np.ndarray
    units: np.ndarray


class Layout(eqx.Module):
    """The order of the states: the factors, then their values one step back, and so on."""

    factors: int = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        lags = ["", *(f"_lag{lag}" for lag in range(1, self.order))]
        return tuple(f"factor{k + 1}{lag}" for lag in lags for k in range(self.factors))

    def placeholder(self, series: int) -> Values:
        """The values of a model that has seen no data."""
        lags = np.eye(self.factors, self.factors * self.order) / 2
        ones = np.ones(series)
        return Values(lags, np.tri(series, self.factors), ones, 0 * ones, ones)

    def matrices(self, start: Values) -> dict[str, np.ndarray]:
        size = self.factors * self.order
        return {
            "F": np.vstack([start.lags, np.eye(size - self.factors, size)]),
            "H": np.pad(start.units[:, None] * start.loadings, ((0, 0), (0, size - self.factors))),
            "R": np.diag(start.units**2 * start.noise),
            "d": start.means,
        }

    def marks(self, start: Values, dtype: Any) -> dict[str, Any]:
        F, H, R, d = (matrix.astype(dtype) for matrix in self.matrices(start).values())
        states = np.arange(len(F))
        # Any rotation of the factors fits as well; the zeros above the diagonal choose one.
        is_loading = (states <= np.arange(len(H))[:, None]) & (states < self.factors)
        return {
            "F": entries(F, (states < self.factors)[:, None], scale=1.0),
            "H": entries(H, is_loading, scale=start.units[:, None]),
            "R": diagonal(np.diagonal(R)),
            "d": free(d, scale=start.units),
        }


class FactorModel(LinearModel):
    """A `LinearModel` with named states, which `fit` asks for starting values."""

    counts_steps: ClassVar[bool] = True  # and so takes no notice of `times`

    if TYPE_CHECKING:
        # Type checkers do not know that an Equinox module inherits its constructor.
        def __init__(self, **arguments: Any) -> None: ...

    @property
    def state_names(self) -> tuple[str, ...] | None:
        return self.params.names if isinstance(self.params, Layout) else None

    def first_guess(self, ys: np.ndarray, inputs: Any) -> Self:
        """With a start from `ys`, of shape (B, T, m), for the marks that were not given one."""
        layout, series = self.params, dict(self.sizes).get("m")
        if not isinstance(layout, Layout) or ys.shape[-1] != series:
            return self
        unset = [
            name
            for name, matrix in layout.matrices(layout.placeholder(ys.shape[-1])).items()
            if is_learnable(mark := getattr(self, name)) and np.array_equal(mark, matrix)
        ]
        if not unset:
            return self
        marks = layout.marks(_principal_components("ys", ys, layout), self.dtype)
        alike = [name for name in unset if _form(marks[name]) == _form(getattr(self, name))]
        return self.with_arrays({name: marks[name] for name in alike})


def _form(mark: Any) -> Any:
    return type(mark), getattr(mark, "places", None)


def _standardized(name: str, ys: np.ndarray, labels: Any) -> tuple[np.ndarray, ...]:
    rows = np.asarray(ys, float).reshape(-1, ys.shape[-1])
    is_flat = ~(np.fmax.reduce(rows) > np.fmin.reduce(rows))
    if is_flat.any():
        column = int(np.argmax(is_flat))
        raise ValueError(
            f"column {repr(labels[column]) if labels else column} of `{name}` has fewer than two "
            "different values, so it tells nothing of the factors: leave it out"
        )
    means, units = np.nanmean(rows, 0), np.nanstd(rows, 0)
    return (rows - means) / units, means, units


def _bridged(ys: np.ndarray) -> np.ndarray:
    """If no series is read twice running, gaps become straight lines, or F would start at zero."""
    if np.isfinite(np.diff(ys, axis=1)).any():
        return ys
    steps, ys = np.arange(ys.shape[1]), ys.copy()
    for sequence in ys:
        for column in sequence.T:
            if (seen := np.isfinite(column)).any():
                column[:] = np.interp(steps, steps[seen], column[seen], np.nan, np.nan)
    return ys


def _autoregression(scores: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the noise's covariance by Yule and Walker, whose answer is stable."""
    count = scores.shape[-1]
    lagged = [np.pad(scores, ((0, 0), (lag, order - lag), (0, 0))) for lag in range(order + 1)]
    rows = np.concatenate(lagged, -1).reshape(-1, count * (order + 1))
    products = rows.T @ rows / (scores.size / count)
    lags = np.linalg.solve(products[count:, count:], products[count:, :count]).T
    return lags, products[:count, :count] - lags @ products[count:, :count]


def _principal_components(name: str, ys: np.ndarray, layout: Layout, labels: Any = None) -> Values:
    rows, means, units = _standardized(name, ys, labels)
    known = _bridged(rows.reshape(ys.shape)).reshape(rows.shape)
    count, seen, explained = layout.factors, ~np.isnan(known), np.zeros_like(rows)
    for _ in range(1 if seen.all() else _REFILLS):
        filled = np.where(seen, known, explained)
        levels, directions = np.linalg.eigh(filled.T @ filled)
        loadings = directions[:, : -count - 1 : -1]
        scores = filled @ loadings
        explained = scores @ loadings.T
    if levels[-count] <= 1e-10 * levels[-1] or ys.shape[1] <= layout.order:
        raise ValueError(
            f"`{name}` has too few steps, or too few independent columns, for {count} factors "
            f"of order {layout.order}"
        )
    noise = np.maximum(np.nanmean((rows - explained) ** 2, 0), _LEAST_NOISE)
    lags, shocks = _autoregression(scores.reshape(*ys.shape[:2], count), layout.order)
    # The scores are `basis` times factors that have unit noise and lower triangular loadings.
    root = np.linalg.cholesky(shocks)
    turn, triangle = np.linalg.qr((loadings[:count] @ root).T)
    basis = root @ turn * np.where(np.diagonal(triangle) < 0, -1, 1)
    lags = np.linalg.solve(basis, lags @ np.kron(np.eye(layout.order), basis))
    return Values(lags, np.tril(loadings @ basis), noise, means, units)


def factors(series: Any, factors: int, order: int = 1) -> LinearModel:
    """Many series that move with a few common factors f: y = d + H f + noise.

    The factors follow a stationary autoregression whose shocks are independent, with variance 1.
    Each series has white noise of its own. `F`, `H`, `R` and `d` are marked. So that the factors
    are determined, the first series loads on the first factor alone, the second on the first two,
    and so on: put first some series that the factors move strongly, and in different ways.

    Args:
        series: How many series there are; `fit` then starts from the principal components of its
            data. Or the data themselves, of shape (T, m) or (B, T, m), to start from them now.
        factors: How many factors there are.
        order: How many steps back their autoregression looks.
    """
    layout = Layout(check_count("factors", factors), check_count("order", order))
    ys = None if isinstance(series, numbers.Number) else numbers_of("series", series)
    if ys is not None and (is_traced(ys) or ys.ndim not in (2, 3) or not ys.size):
        raise ValueError(
            "`series` must be the number of series, or their values (not traced) with shape (T, m) "
            f"or (B, T, m); got shape {ys.shape}"
        )
    count = check_count("series", series) if ys is None else ys.shape[-1]
    if layout.factors >= count:
        raise ValueError(f"`factors` must be fewer than the {count} series, got {factors}")
    start, dtype = layout.placeholder(count), float_dtype(ys)
    if ys is not None:
        check_observations("series", ys)
        batch = ys.reshape(-1, *ys.shape[-2:])
        start = _principal_components("series", batch, layout, column_names(series))
    Q = np.diag(np.arange(factors * order) < factors).astype(dtype)
    return FactorModel(**layout.marks(start, dtype), Q=Q, P0="stationary", params=layout)
