"""How well a model fits: the size of each failed test's fault, and its forecasts beside others'."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..evaluation.diagnostics import Diagnostics
from ..learning.result import Fit

_LEVEL = 0.01


class Candidate(NamedTuple):
    model: str
    period: str | None  # for --period, if the candidate has a season that was not asked for
    errors: list[float]  # root mean square, for each horizon
    log_likelihood: float  # of the rows that it was tuned on

    @property
    def flags(self) -> str:
        return self.model + (f" --period {self.period}" if self.period else "")

    @property
    def score(self) -> float:
        return float(np.exp(np.mean(np.log(np.maximum(self.errors, 1e-300)))))


class Comparison(NamedTuple):
    held_out: int
    horizons: list[int]  # in rows
    candidates: list[Candidate]

    def better_than(self, model: str) -> tuple[Candidate, float] | None:
        """The best candidate and its error over this model's, unless chance could explain that."""
        plain = [candidate for candidate in self.candidates[1:] if candidate.period is None]
        (own,) = (candidate for candidate in plain if candidate.model == model)
        enough = 0.9 if self.held_out >= 50 else 0.75 if self.held_out >= 15 else 0.5
        best, last = min(plain, key=lambda candidate: candidate.score), self.candidates[-1]
        if last.period is not None and last.score < min(enough, 0.8) * own.score:
            return last, last.score / own.score
        # Of those that are about as good, the simplest.
        for candidate in plain:
            is_likelier = candidate.log_likelihood > best.log_likelihood
            if candidate.score <= best.score * (1.5 if is_likelier else 1.05):
                break
        ratio, lead = candidate.score / own.score, candidate.log_likelihood - own.log_likelihood
        is_clear = ratio < enough or (ratio < 0.85 and lead > 3) or (ratio < 0.99 and lead > 10)
        return (candidate, ratio) if is_clear else None


class Fault(NamedTuple):
    kind: str
    size: float
    is_large: bool
    text: str


def _avoidable(correlations: np.ndarray, count: int) -> float:
    """By what share the errors would shrink if each were predicted from those before it."""
    known = np.append(1, correlations[~np.isnan(correlations)])
    lags = np.arange(len(known) - 1)
    weights = np.linalg.lstsq(known[np.abs(lags[:, None] - lags)], known[1:])[0]
    return 1 - float(np.clip(1 - weights @ known[1:] + len(lags) / count, 0, 1)) ** 0.5


def _tails(standardized: np.ndarray) -> list[Fault]:
    squares = np.sort(standardized[~np.isnan(standardized)] ** 2)
    count = -(-len(squares) // 100)
    size, share = squares[-count:].sum() / squares.sum(), count / len(squares)
    edge = NormalDist().inv_cdf(1 - share / 2)
    normal = share + 2 * edge * NormalDist().pdf(edge)
    text = (
        f"the worst {share:.0%} of the errors make up {size:.0%} of the squared error, where "
        f"Gaussian noise has {normal:.0%}"
    )
    return [Fault("tails", size, size > normal + 0.2, text)] if size > normal + 0.02 else []


def faults_of(tests: Diagnostics | None, standardized: np.ndarray | None) -> list[Fault]:
    """The size of what each failed test found."""
    if tests is None or standardized is None or not tests.count:
        return []
    faults, width = [], len(tests.whiteness_p_value)
    if tests.nis_p_value < _LEVEL:
        size = tests.nis**0.5
        text = f"the errors of prediction are {size:.2g} times the size that the model expects"
        faults.append(Fault("spread", size, not 0.7 < size < 1.4, text))
    if (tests.whiteness_p_value * width < _LEVEL).any():
        correlations = tests.autocorrelation[:, np.nanargmin(tests.whiteness_p_value)]
        lag = np.nanargmax(np.abs(correlations))
        size = _avoidable(correlations, tests.count // width)
        text = (
            f"the errors of prediction could be {size:.0%} smaller, since they are correlated by "
            f"{correlations[lag]:.2f} at lag {lag + 1}"
        )
        faults.append(Fault("correlation", size, size >= 0.1, text))
    if (tests.normality_p_value * width < _LEVEL).any():
        faults += _tails(standardized)
    return faults


def lag_fault(outliers: np.ndarray, tracks: list[np.ndarray], lines: np.ndarray) -> list[Fault]:
    """Outliers in a long run are a change that a robust filter refuses to believe."""
    is_out = np.isin(np.arange(len(lines)), outliers)
    runs = []
    for rows in tracks:
        edges = np.flatnonzero(np.diff(is_out[rows], prepend=False, append=False))
        runs += [(end - start, lines[rows[start]]) for start, end in edges.reshape(-1, 2)]
    length, line = max(runs, default=(0, 0))
    text = (
        f"{length} values in a row from line {line} were taken for outliers; if that is a real "
        "jump, the estimates lag it, and will not without --robust"
    )
    return [Fault("lag", length, True, text)] if length >= 4 else []


def lost_fault(ys: np.ndarray, estimates: np.ndarray) -> list[Fault]:
    """Outliers that all lie to one side may be what was measured, such as rain."""
    share = abs(np.nansum(ys - estimates)) / (np.nansum(np.abs(ys)) or 1)
    text = f"--robust changes the total by {share:.0%}, so leave it out if the peaks are real"
    return [Fault("total", share, True, text)] if share > 0.1 else []


def coverage_fault(truth: str, share: float | None) -> list[Fault]:
    if share is None or share >= 0.8:
        return []
    text = f"the band of ± 2σ holds {share:.0%} of {truth!r}, where it should hold 95%"
    return [Fault("coverage", share, True, text)]


def conclusion(
    fitted: Fit | None,
    tests: Diagnostics | None,
    faults: list[Fault],
    better: tuple[Candidate, float] | None,
) -> str:
    if fitted is not None and not fitted.converged:
        return "the fit did not converge, so do not rely on its values or bands."
    if tests is None or np.isnan(tests.whiteness_p_value).all():
        reason = "the method gives nothing" if tests is None else "there are too few values"
        return f"unknown, since {reason} to test."
    is_poor = any(fault.is_large for fault in faults)
    if better is not None:
        candidate, ratio = better
        gain = f"{1 - ratio:.0%}" if ratio > 0.5 else f"{float(f'{1 / ratio:.2g}'):g} times"
        lead = (
            "the model does not describe the data fully" if is_poor else "another model is better"
        )
        return f"{lead}: with --model {candidate.flags}, the forecasts' errors are {gain} smaller."
    if is_poor:
        return "the model does not describe the data fully, so its bands may mislead."
    if tests.passed:
        return "the data are consistent with the model."
    return "usable: a test fails, but the faults are small."
