"""How large a filter's faults are, what that means, and the command to try next."""

import argparse
import os
import shlex
import subprocess
from collections import Counter
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..evaluation.diagnostics import Diagnostics
from ..learning.result import Fit

_LEVEL = 0.01
Advice = tuple[tuple[str, str | None], ...]  # flags, each with its value


class Entry(NamedTuple):
    model: str
    period: str | None  # for --period, if the entry has a season that was not asked for
    errors: list[float]  # root mean square, for each horizon
    log_likelihood: float  # of the rows that it was tuned on

    @property
    def flags(self) -> str:
        return self.model + (f" --period {self.period}" if self.period else "")

    @property
    def score(self) -> float:
        return float(np.exp(np.mean(np.log(np.maximum(self.errors, 1e-300)))))


class Contest(NamedTuple):
    held_out: int
    horizons: list[int]  # in rows
    entries: list[Entry]

    def better_than(self, model: str) -> tuple[Entry, float] | None:
        """The best entry and its error over this model's, unless chance could explain that."""
        plain = [entry for entry in self.entries[1:] if entry.period is None]
        (own,) = (entry for entry in plain if entry.model == model)
        enough = 0.9 if self.held_out >= 50 else 0.75 if self.held_out >= 15 else 0.5
        best, last = min(plain, key=lambda entry: entry.score), self.entries[-1]
        if last.period is not None and last.score < min(enough, 0.8) * own.score:
            return last, last.score / own.score
        # Of those that are about as good, the simplest.
        for entry in plain:
            is_likelier = entry.log_likelihood > best.log_likelihood
            if entry.score <= best.score * (1.5 if is_likelier else 1.05):
                break
        ratio, lead = entry.score / own.score, entry.log_likelihood - own.log_likelihood
        is_clear = ratio < enough or (ratio < 0.85 and lead > 3) or (ratio < 0.99 and lead > 10)
        return (entry, ratio) if is_clear else None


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


def _tails(surprises: np.ndarray) -> list[Fault]:
    squares = np.sort(surprises[~np.isnan(surprises)] ** 2)
    count = -(-len(squares) // 100)
    size, share = squares[-count:].sum() / squares.sum(), count / len(squares)
    edge = NormalDist().inv_cdf(1 - share / 2)
    normal = share + 2 * edge * NormalDist().pdf(edge)
    text = (
        f"the worst {share:.0%} of the errors make up {size:.0%} of the squared error, where "
        f"Gaussian noise has {normal:.0%}"
    )
    return [Fault("tails", size, size > normal + 0.2, text)] if size > normal + 0.02 else []


def faults_of(tests: Diagnostics | None, surprises: np.ndarray | None) -> list[Fault]:
    """The size of what each failed test found."""
    if tests is None or surprises is None or not tests.count:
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
    return faults + (_tails(surprises) if (tests.normality_p_value * width < _LEVEL).any() else [])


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


def verdict(
    fitted: Fit | None,
    tests: Diagnostics | None,
    faults: list[Fault],
    better: tuple[Entry, float] | None,
) -> str:
    if fitted is not None and not fitted.converged:
        return "the fit did not converge, so do not rely on its values or bands."
    if tests is None or np.isnan(tests.whiteness_p_value).all():
        reason = "the method gives nothing" if tests is None else "there are too few values"
        return f"unknown, since {reason} to test."
    is_poor = any(fault.is_large for fault in faults)
    if better is not None:
        entry, ratio = better
        gain = f"{1 - ratio:.0%}" if ratio > 0.5 else f"{float(f'{1 / ratio:.2g}'):g} times"
        lead = (
            "the model does not describe the data fully" if is_poor else "another model is better"
        )
        return f"{lead}: with --model {entry.flags}, the forecasts' errors are {gain} smaller."
    if is_poor:
        return "the model does not describe the data fully, so its bands may mislead."
    if tests.passed:
        return "the data are consistent with the model."
    return "usable: a test fails, but the faults are small."


def _changed(arguments: list[str], advice: Advice, dropped: tuple[str, ...] = ()) -> list[str]:
    """The arguments without the `dropped` flags, and with those of the advice."""
    gone = {*dropped, *(flag for flag, value in advice if value is not None)}
    kept = [
        word
        for before, word in zip(["", *arguments], arguments, strict=False)
        if before not in gone and word.partition("=")[0] not in gone
    ]
    return kept + [word for pair in advice for word in pair if word is not None]


def _unused(name: str) -> str:
    path = Path(name)
    names = (name if n == 1 else f"{path.stem}{n}{path.suffix}" for n in range(1, 10_000))
    return next(name for name in names if not os.path.lexists(name))


def next_command(options: argparse.Namespace, advice: dict[str, Advice]) -> str | None:
    """The advice that most columns share, or else the next thing to do with a good fit."""
    words, is_fit = options.arguments, hasattr(options, "save")
    is_tied = getattr(options, "truth", None) or options.angles or getattr(options, "noise", None)
    # Where the columns cannot be parted, --robust for one would take the peaks out of another.
    is_free = len(set(advice.values())) == 1 or not (is_tied or "," in "".join(advice))
    usable = [own for own in advice.values() if own and (is_free or own[0][0] != "--robust")]
    if wanted := Counter(usable).most_common(1):
        best = wanted[0][0]
        columns = [name for name, own in advice.items() if own == best]
        if len(columns) < len(advice) and is_free:
            # The results for all columns are not to be replaced by those for some.
            best, outputs = (*best, ("--columns", ",".join(columns))), ("--out", "--plot", "--save")
            words = [word for word in _changed(words, best, outputs) if word != "--states"]
        else:
            words = _changed(words, best)
    elif not is_fit:
        return None
    elif options.save is not None:
        verb = "smooth" if options.inputs else "forecast"
        fitting = ("--save", "--period", "--harmonics", "--noise", "--truth", "--out", "--plot")
        dropped = (*fitting, *["--model"] * (":" not in options.model))
        words = [verb, *_changed(words[1:], (("--load", str(options.save)),), dropped)]
        words = [word for word in words if word not in ("--states", "--json", "--same-noise")]
    else:
        stem = "input" if str(options.file) == "-" else options.file.stem.lstrip("-")
        files = {"out": f"{stem}_smoothed.csv", "plot": f"{stem}.png"}
        if options.out is not None or options.plot is not None:
            files = {"save": f"{stem}_fit.npz"}
        words = _changed(words, tuple((f"--{flag}", _unused(name)) for flag, name in files.items()))
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)(["jaxkf", *words])
