"""Seasonal ARIMA models, with regressors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ...learning.objectives.problem import CannotStart
from ...models import LinearModel
from ...models.checks import check_count, finite_numbers, float_dtype, is_traced
from ...models.learnable import Free, Positive, is_learnable, values
from . import lags
from .arima_start import guess, may_have_rivals, removed_columns
from .polynomials import Polynomial, to_partials


class ArimaModel(LinearModel):
    """A `LinearModel` with named states, which `fit` asks for starting values."""

    counts_steps: ClassVar[bool] = True  # and so takes no notice of `times`

    if TYPE_CHECKING:
        # Type checkers do not know that an Equinox module inherits its constructor.
        def __init__(self, **arguments: Any) -> None: ...

    @property
    def state_names(self) -> tuple[str, ...] | None:
        return getattr(self.F, "names", None)

    def resolved(self, dtype: Any, diagonals: Sequence[str] = ()) -> Self:
        model = super().resolved(dtype, diagonals)
        ours = {k: v for k, v in dict(F=self.F, Q=self.Q).items() if isinstance(v, lags.Matrix)}
        return model.with_arrays({k: v.fixed_at(model.params, dtype) for k, v in ours.items()})

    def first_guess(self, ys: np.ndarray, inputs: Any) -> Self:
        """With values that suit `ys`, of shape (B, T, 1), for the marks that were not given one."""
        unset = [name for name, value in self.params.items() if _is_unset(name, value)]
        if ys.shape[-1] != 1 or not isinstance(self.F, lags.Lags):
            return self
        ys, columns = np.asarray(ys, float), np.zeros((*ys.shape[:2], 0))
        if "regression" in self.params:
            lags.check_regressors(inputs, self.params["regression"].shape[0], leading=2)
            columns = np.asarray(inputs, float).reshape(*ys.shape[:2], -1)
            _check_differences(self.F, self.params["regression"], ys, columns, inputs.dtype)
            if "regression" not in unset:
                known = np.asarray(self.params["regression"], float)
                ys, columns = ys - columns @ known[:, None], columns[..., :0]
        if not unset or (found := guess(self.F, ys, columns)) is None:
            return self
        params = dict(self.params)
        for name in unset:
            dtype = params[name].raw.dtype
            if name == "variance":
                params[name] = Positive(
                    params[name].raw, jax.device_put(dtype.type(found.variance))
                )
            elif name == "regression":
                params[name] = _free(found.regression, found.scales, dtype)
            else:
                params[name] = params[name].at(found.partials[name])
        return self.with_arrays({"params": params})

    def rival_starts(self, observations: int) -> list[Self]:
        """Other starts for `fit` to try, if the likelihood may have a higher maximum than this."""
        marks = {name: mark for name, mark in self.params.items() if type(mark) is Polynomial}
        if not may_have_rivals({name: m.on_host() for name, m in marks.items()}, observations):
            return []
        rng, starts = np.random.default_rng(0), []
        for reach in [0, *[0.9] * (2 * sum(mark.raw.size for mark in marks.values()) - 1)]:
            others = {
                k: m.at(reach * rng.uniform(-1, 1, m.shape)) for k, m in sorted(marks.items())
            }
            starts.append(self.with_arrays({"params": self.params | others}))
        return starts


def _check_differences(F: lags.Lags, mark: Any, ys: Any, columns: Any, dtype: Any) -> None:
    """Refuse to learn the coefficient of a regressor that the diffuse start absorbs."""
    if not (is_learnable(mark) and F.sizes[0]):
        return
    learned, eps = (
        np.flatnonzero(mark.slopes().any(1)),
        jnp.finfo(jnp.result_type(dtype, float)).eps,
    )
    if removed := learned[removed_columns(F, ys, columns[..., learned], float(eps))].tolist():
        order = F.order[1] + F.seasonal[1]
        raise CannotStart(
            f"differencing removes column{'s' * (len(removed) > 1)} {', '.join(map(str, removed))} "
            f"of `inputs`{', or a sum of them' * (len(removed) > 1)}, so the data cannot tell its "
            "coefficient: leave it out. For a drift, which is a constant in the differenced "
            f"series, give the column np.arange(T, dtype=float){f' ** {order}' * (order > 1)}, and "
            "continue it for a forecast"
        )


def _free(start: np.ndarray, scale: np.ndarray, dtype: Any) -> Free:
    return Free(*jax.device_put([(start / scale).astype(dtype), scale.astype(dtype)]))


def _is_unset(name: str, value: Any) -> bool:
    """Whether it is the mark that `arima` makes for an argument that is left out."""
    if name == "variance":
        is_ours = type(value) is Positive and float(value.start) == 1
    else:
        is_ours = type(value) is (Free if name == "regression" else Polynomial)
    return is_ours and not np.any(np.asarray(value.raw))


def _counts(name: str, given: Any, letters: str) -> Any:
    if np.ndim(given) != 1 or len(given) != len(letters):
        raise ValueError(f"`{name}` must be ({', '.join(letters)}), got {given!r}")
    pairs = zip(letters, given, strict=True)
    return tuple(check_count(f"{name}'s {letter}", count, 0) for letter, count in pairs)


def _coefficients(name: str, given: Any, count: int, dtype: Any) -> Any:
    if given is None:
        if name == "regression":
            return _free(np.zeros(count), np.ones(count), dtype)
        return Polynomial.of(np.zeros(count), lags.SIGNS[name], dtype)
    array = finite_numbers(name, values(given))
    array = array if is_learnable(given) else array.reshape(array.shape or 1)
    if array.shape != (count,):
        raise ValueError(
            f"`{name}` must be a list of {count} coefficients, got shape {array.shape}"
        )
    if name != "regression" and not is_traced(array):
        partials, is_start = to_partials(lags.SIGNS[name] * array), type(given) is Free
        if np.abs(partials).max() >= 1 and (is_start or name.endswith("ar")):
            kind = "stationary (difference the series)" if name.endswith("ar") else "invertible"
            raise ValueError(
                f"`{name}` must be {kind}, but the polynomial of {array.tolist()} has a root on or "
                "inside the unit circle"
            )
        if is_start:
            return Polynomial.of(partials, lags.SIGNS[name], dtype)
    return given if is_learnable(given) else jnp.asarray(array, dtype)


def _variance(given: Any, dtype: Any) -> Any:
    if given is None:
        return Positive(*jax.device_put([dtype.type(0), dtype.type(1)]))
    array = finite_numbers("variance", values(given))
    if array.ndim or not (is_traced(array) or array > 0):
        raise ValueError(f"`variance` must be one positive number, got {given}")
    return given if is_learnable(given) else jnp.asarray(array, dtype)


def arima(
    order: Sequence[int],
    seasonal: Sequence[int] | None = None,
    regressors: int = 0,
    *,
    ar: Any = None,
    ma: Any = None,
    seasonal_ar: Any = None,
    seasonal_ma: Any = None,
    regression: Any = None,
    variance: Any = None,
) -> LinearModel:
    """A regression whose errors z follow φ(L) Φ(Lˢ) (1 - L)ᵈ (1 - Lˢ)ᴰ z = θ(L) Θ(Lˢ) ε.

    L takes a series one step back, φ(L) = 1 - `ar`[0] L - ..., θ(L) = 1 + `ma`[0] L + ..., and Φ
    and Θ are their seasonal likes. Each row of `ys` is one step. The start is exact: diffuse for
    what differencing removes, and stationary for the rest.

    What you leave out is learned, from a start that `fit` takes from the data. Numbers are held
    fixed, and `learn.free([...])` gives a start of your own. Either way a learned polynomial stays
    stationary or invertible. Any other mark, such as `learn.entries`, is used as it is.

    Args:
        order: (p, d, q): the lags in φ, the number of differences, and the lags in θ.
        seasonal: (P, D, Q, s): the same for a season of s steps.
        regressors: How many columns `inputs` has. For a mean, let one of them be all ones.
            Differencing removes that; for a drift, let one count the steps.
        ar: The p coefficients of φ.
        ma: The q coefficients of θ.
        seasonal_ar: The P coefficients of Φ.
        seasonal_ma: The Q coefficients of Θ.
        regression: A coefficient for each regressor.
        variance: That of the white noise ε.
    """
    P, D, Q, s = (0, 0, 0, 0) if seasonal is None else _counts("seasonal", seasonal, "PDQs")
    if P + D + Q and s < 2:
        raise ValueError(f"`seasonal` needs a season of at least 2 steps, got s = {s}")
    F = lags.Transition(_counts("order", order, "pdq"), (P, D, Q, max(s, 1)))
    given = dict(ar=ar, ma=ma, seasonal_ar=seasonal_ar, seasonal_ma=seasonal_ma)
    given["regression"], dtype = regression, float_dtype(given, regression, variance)
    params = {"variance": _variance(variance, dtype)}
    for name, count in (
        F.counts | {"regression": check_count("regressors", regressors, 0)}
    ).items():
        if count:
            params[name] = _coefficients(name, given[name], count, dtype)
        elif given[name] is not None:
            source = (
                "regressors" if name == "regression" else "order" if "_" not in name else "seasonal"
            )
            raise ValueError(f"`{name}` was given, but `{source}` leaves it no coefficient")
    size = sum(F.sizes)
    return ArimaModel(
        F=F,
        Q=lags.Noise(F.order, F.seasonal),
        H=lags.Sensor(F.order, F.seasonal),
        d=lags.regression if regressors else None,
        R=np.zeros((1, 1), dtype),
        m0=np.zeros(size, dtype),
        P0="stationary" if F.sizes[1] else None,
        diffuse=(np.arange(size) < F.sizes[0]).tolist(),
        params=params,
    )
