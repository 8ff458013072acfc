"""Tests of a filter that need no truth: under the right model its innovations are white noise."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from ..errors import raise_on_failure
from ..inference.results import Filtered
from ..models.checks import check_count, is_traced

_LEVEL = 0.01  # of each test, over all components together
_LAGS = 10
_FEWEST = 10  # values of a component, for its own tests


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Tests of the standardised innovations. A small p-value speaks against the model.

    What a component has too few values for is NaN.

    Attributes:
        count: How many values were tested.
        nis: The normalised innovation squared, averaged over those values: 1 if the filter's
            variances are right, and more if it is overconfident.
        nis_p_value: Its two-sided chi-squared test.
        autocorrelation: About zero, for lags from 1 on; shape (lags, m). Gaps are closed up.
        whiteness_p_value: The Ljung-Box test of each component; shape (m,).
        normality_p_value: The Jarque-Bera test of each component, which outliers fail.
        sensors: The same tests for each named sensor, on its own innovations.
    """

    count: int
    nis: float
    nis_p_value: float
    autocorrelation: np.ndarray
    whiteness_p_value: np.ndarray
    normality_p_value: np.ndarray
    sensors: dict[str, "Diagnostics"] | None = None

    def _findings(self) -> list[tuple[str, float, str]]:
        size = "large: the filter is overconfident"
        size = size if self.nis > 1 else "small: the filter is too cautious"
        return [
            (f"NIS {self.nis:.3g}", self.nis_p_value, f"the innovations are too {size}"),
            (
                "whiteness",
                _least(self.whiteness_p_value),
                "the innovations are correlated: the model misses some dynamics or an offset",
            ),
            (
                "normality",
                _least(self.normality_p_value),
                "the innovations are not Gaussian: look for outliers",
            ),
        ]

    @property
    def passed(self) -> bool:
        """Whether some test could be made, and none rejects the model at the 1% level."""
        return self.count > 0 and not any(p < _LEVEL for _, p, _ in self._findings())

    def __repr__(self) -> str:
        lines = [f"Innovation tests on {self.count} values:"]
        for name, p, fault in self._findings():
            outcome = f"p = {p:.2g}, " + (fault if p < _LEVEL else "passed")
            lines.append(f"  {name}: {'too few values' if np.isnan(p) else outcome}")
        lines += [f"{name}: {own!r}" for name, own in (self.sensors or {}).items()]
        return "\n".join(lines)


def _least(p_values: np.ndarray) -> float:
    """The least p-value, with Bonferroni's allowance for their number."""
    tested = p_values[~np.isnan(p_values)]
    return min(float(tested.min()) * len(tested), 1.0) if len(tested) else np.nan


def whitened(innovation: Any, cov: Any) -> Float[np.ndarray, "2 *rows m"]:
    """Each component over its deviation, given the components before it; and that deviation.

    NaN where a value is missing, certain, or spent on resolving a diffuse start.
    """
    rounding = 8 * np.finfo(cov.dtype).eps
    residual, cov = np.array(innovation, float), np.asarray(cov, float)
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    seen = ~np.isnan(residual)
    seen &= ~(seen & ~np.isfinite(variances)).any(-1, keepdims=True)
    rest = np.where(seen[..., :, None] & seen[..., None, :], cov, 0)
    residual[~seen] = 0
    result = np.full((2, *residual.shape), np.nan)
    for j in range(residual.shape[-1]):
        used = seen[..., j] & (rest[..., j, j] > rounding * variances[..., j])
        pivot = np.where(used, rest[..., j, j], np.inf)
        result[..., j] = np.where(used, [residual[..., j] / np.sqrt(pivot), np.sqrt(pivot)], np.nan)
        slopes = rest[..., j + 1 :, j] / pivot[..., None]
        residual[..., j + 1 :] -= slopes * residual[..., j, None]
        rest[..., j + 1 :, j + 1 :] -= slopes[..., :, None] * rest[..., None, j, j + 1 :]
    return result


def standardize(result: Filtered) -> Float[np.ndarray, "*rows m"]:
    """Innovations that are independent standard normals under the right model; NaN if untested.

    For a mixture each is the normal quantile of its probability, given the components before it
    (Rosenblatt's transform). For one Gaussian that is the whitened innovation.
    """
    if (mixture := result._mixture) is None:
        return whitened(result.innovation, result.innovation_cov)[0]
    from scipy.special import log_ndtr, logsumexp, ndtri_exp

    missing = np.isnan(np.asarray(result.innovation))[..., None, :]
    z, stds = whitened(np.where(missing, np.nan, mixture.innovations), mixture.covs)
    weights = np.asarray(mixture.weights, float)[..., None]
    is_out = np.broadcast_to(weights == 0, z.shape)
    # A component that no mode tests says nothing of the mode. One that only some test has an atom,
    # and its NaN spreads along the row.
    is_idle = (np.isnan(z) | is_out).all(-2, keepdims=True)
    with np.errstate(all="ignore"):
        fits = np.where(is_idle, 0, -(z**2) / 2 - np.log(stds))
        earlier = np.concatenate([np.zeros_like(weights), np.cumsum(fits, -1)[..., :-1]], -1)
        logs = np.where(is_out, -np.inf, np.log(weights) + earlier)
        logs -= logsumexp(logs, -2, keepdims=True)
        # In logarithms, and from the nearer end, an outlier keeps its size.
        below, above = (logsumexp(logs + log_ndtr(np.where(is_out, 0, x)), -2) for x in (z, -z))
        return np.sign(above - below) * ndtri_exp(np.minimum(below, above))


def _chi_squared_tails(degrees: int, value: float) -> tuple[float, float]:
    """The probabilities below and above `value`. SciPy's take longer to import than a fit."""
    a, x = degrees / 2, value / 2
    if not 0 < x < math.inf:
        return (0.0, 1.0) if x <= 0 else (1.0, 0.0) if x > 0 else (math.nan, math.nan)
    # The smaller tail is a sum of Poisson terms, which fall away from the one at `a`.
    term, steps = math.exp(a * math.log(x) - x - math.lgamma(a + 1)), np.arange(50 + 10 * a**0.5)
    if x < a:
        below = term * (1 + float(np.cumprod(x / (a + 1 + steps)).sum()))
        return below, 1 - below
    above = term * float(np.cumprod((a - steps[: degrees // 2]) / x).sum())
    above += math.erfc(math.sqrt(x)) if degrees % 2 else 0
    return 1 - above, above


def _tests(values: Float[np.ndarray, "B T"], lags: int) -> tuple[np.ndarray, float, float]:
    """One component's autocorrelation, and its p-values of whiteness and normality."""
    sequence, _ = np.nonzero(~np.isnan(values))
    z, correlations = values[~np.isnan(values)], np.full(lags, np.nan)
    if len(z) < _FEWEST or np.ptp(z) == 0:
        return correlations, np.nan, np.nan
    terms = []
    for lag in range(1, min(lags, len(z) // 5) + 1):
        paired = sequence[lag:] == sequence[:-lag]
        if paired.any():
            correlations[lag - 1] = (z[lag:] * z[:-lag])[paired].sum() / (z @ z)
            terms.append(correlations[lag - 1] ** 2 * len(z) * (len(z) + 2) / paired.sum())
    whiteness = _chi_squared_tails(len(terms), sum(terms))[1] if terms else np.nan
    unit = (z - z.mean()) / z.std()
    shape = np.mean(unit**3) ** 2 / 6 + (np.mean(unit**4) - 3) ** 2 / 24
    return correlations, whiteness, _chi_squared_tails(2, len(z) * shape)[1]


def diagnose(result: Filtered, *, lags: int = _LAGS) -> Diagnostics:
    """Test whether a filter's innovations are as large, white and Gaussian as its model says.

    An `IMM` predicts a mixture, so its innovations are first made Gaussian by their quantiles.

    Args:
        result: What `filter` returned, for one sequence or a batch.
        lags: How many autocorrelations to test; at most a fifth of a component's values.
    """
    if not isinstance(result, Filtered):
        raise TypeError(f"`result` must come from kf.filter, got a {type(result).__name__}")
    if is_traced(result):
        raise TypeError("diagnose works on the host, and cannot be called under jit, grad or vmap")
    if result.innovation is None or result.innovation_cov is None:
        raise ValueError(
            "`result` has no innovation covariance, so there is nothing to test against. If you "
            'gave `outputs`, add "innovation" and "innovation_cov"; otherwise use a method that '
            "reports them, such as kf.Kalman() or kf.EKF()"
        )
    lags = check_count("lags", lags)
    raise_on_failure(result.status, result.failed_step)
    if result._labels is not None and result._labels.counts:
        message = "counts are not Gaussian, so the test of normality may reject a right model"
        warnings.warn(message, stacklevel=2)
    elif result._mixture is None and "mode_covs" in (result.extras or ()):
        warnings.warn(
            "this large batch has not kept the IMM's mixtures, so the test of normality may reject "
            'a right model: filter with outputs=("innovation", "innovation_cov")',
            stacklevel=2,
        )
    z = standardize(result)
    z = z if z.ndim == 3 else z[None]
    count, total = int(np.sum(~np.isnan(z))), float(np.nansum(z**2))
    nis, p = np.nan, np.nan
    if count:
        nis, p = total / count, 2 * min(_chi_squared_tails(count, total))
    tests = zip(*(_tests(z[..., j], lags) for j in range(z.shape[-1])), strict=True)
    correlations, whiteness, normality = map(np.array, tests)
    sensors = {name: diagnose(own, lags=lags) for name, own in result.sensors.items()}
    return Diagnostics(count, nis, p, correlations.T, whiteness, normality, sensors or None)
