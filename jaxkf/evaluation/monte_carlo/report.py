"""What `monte_carlo` returns."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ...models.checks import check_count
from ..world import METHOD_STREAM
from .online_statistics import Running, check_share, tail_weights


class Average(NamedTuple):
    """A mean over runs, and its standard error."""

    mean: float | np.ndarray
    se: float | np.ndarray


class Run(NamedTuple):
    """One run of a study, and the keys that replay it."""

    number: int
    mse: float
    key: PRNGKeyArray
    filter_key: PRNGKeyArray


@dataclasses.dataclass(frozen=True, eq=False)
class Performance:
    """One method's errors, averaged over the runs in which it did not fail.

    Attributes:
        mse: The mean squared error of each state at each step, shape (T, n).
        mse_se: Its standard error.
        bias: The mean of the estimate less the state, shape (T, n).
        bias_se: Its standard error.
        overall: The mean of `mse` over steps and states, with its standard error.
        nees: The mean normalised estimation error squared, shape (T,); about n for a filter
            whose covariance is honest. None for a method with no covariance.
        nees_band: Shape (T, 2): the χ² interval that then holds `nees` 95% of the time.
        nis: The mean normalised innovation squared, shape (T,); about m likewise.
        nis_band: Its interval.
        failed: How many runs broke down and are left out.
        run_mse: Each run's squared error, averaged over steps and states, shape (runs,). NaN where
            it failed.
    """

    mse: Float[np.ndarray, "T n"]
    mse_se: Float[np.ndarray, "T n"]
    bias: Float[np.ndarray, "T n"]
    bias_se: Float[np.ndarray, "T n"]
    overall: Average
    nees: Float[np.ndarray, " T"] | None
    nees_band: Float[np.ndarray, "T 2"] | None
    nis: Float[np.ndarray, " T"] | None
    nis_band: Float[np.ndarray, "T 2"] | None
    failed: int
    run_mse: Float[np.ndarray, " runs"] = dataclasses.field(default_factory=lambda: np.empty(0))

    def _finished(self) -> np.ndarray:
        """Their errors in rising order, or one NaN if there are none."""
        errors = self.run_mse[~np.isnan(self.run_mse)].astype(float)
        return np.sort(errors) if len(errors) else np.full(1, np.nan)

    def quantile(self, q: Any) -> float | np.ndarray:
        """The `run_mse` that a share `q` of the runs stay below. `q` may be an array."""
        return np.quantile(self._finished(), q)

    def risk(self, share: float) -> Average:
        """The mean `run_mse` of the worst `share` of the runs, as `tune(risk=share)` minimises."""
        errors, share = self._finished(), check_share("share", share)
        weights = tail_weights(len(errors), share)
        # The tail's mean is its edge plus the mean excess over it, and is flat in the edge.
        excess = np.maximum(errors - errors[np.argmax(weights > 0)], 0) / share
        se = excess.std() / np.sqrt(len(errors) - 1) if np.count_nonzero(weights) > 1 else np.nan
        return Average(float(weights @ errors), float(se))

    @staticmethod
    def of(totals: Mapping[str, Running], run_mse: np.ndarray) -> "Performance":
        errors, squares, scores = totals["errors"], totals["squares"], totals["scores"]
        return Performance(
            squares.average,
            squares.standard_error,
            errors.average,
            errors.standard_error,
            _overall(scores),
            *_consistency(totals.get("nees")),
            *_consistency(totals.get("nis")),
            len(run_mse) - int(errors.runs),
            run_mse,
        )


def _overall(scores: Running) -> Average:
    return Average(float(scores.average[-1]), float(scores.standard_error[-1]))


def _consistency(totals: Running | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    from scipy.special import chdtri

    if totals is None:
        return None, None
    values, ranks = totals.average.T
    degrees = ranks[:, None] * totals.runs
    return values, np.where(degrees == 0, 0, chdtri(degrees, [0.975, 0.025])) / max(totals.runs, 1)


class Report(Mapping[str, Performance]):
    """Each method's `Performance` by name. It prints as a table.

    Attributes:
        runs: The number of runs.
        steps: Their length.
    """

    def __init__(
        self,
        results: dict[str, Performance],
        differences: dict[tuple[str, str], Running],
        runs: int,
        bound: Callable[[], np.ndarray | None],
        key: PRNGKeyArray | None = None,
    ) -> None:
        self._key: Any = key
        self._results, self._differences, self._bound = results, differences, bound
        self.runs, self.steps = runs, len(next(iter(results.values())).mse)

    def __getitem__(self, name: str) -> Performance:
        if name not in self._results:
            raise KeyError(f"the report has no method {name!r}; it has {list(self._results)}")
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @functools.cached_property
    def cramer_rao(self) -> Float[np.ndarray, "T n"] | None:
        """The posterior Cramér-Rao bound on `mse`, from up to 2,000 of the runs.

        None where the bound does not apply: if the noise depends on the state, a component that
        has no noise is nonlinear, the model switches or has quaternions or `bounds`, the
        observations are drawn from a `density`, or `compare` is a function. If the runs differ in
        their model, inputs or times, it is the mean of each run's own bound, which is found only
        for a `LinearModel`.
        """
        return self._bound()

    def difference(self, first: str, second: str, *, by_state: bool = False) -> Average:
        """The first method's overall MSE less the second's, over the runs that both finished.

        Both saw the same runs, so its standard error is far below that of either MSE.
        With `by_state`, there is a value for each state.
        """
        if self[first] is self[second]:
            raise ValueError(f"a difference needs two methods, got {first!r} twice")
        sign = 1 if (first, second) in self._differences else -1
        scores = self._differences[(first, second) if sign > 0 else (second, first)]
        scores = scores._replace(mean=sign * scores.mean)
        if by_state:
            return Average(scores.average[:-1], scores.standard_error[:-1])
        return _overall(scores)

    def worst(self, name: str, count: int = 1) -> list[Run]:
        """A method's `count` worst runs: first those that failed, then by falling error.

        Each has its `number` and its `mse`. With its `key` and no `runs`, `simulate` draws it
        again. A method that draws random numbers repeats them if `filter` is given `filter_key`.
        """
        errors = self[name].run_mse
        order = np.argsort(np.where(np.isnan(errors), -np.inf, -errors), kind="stable")
        found = []
        for number in order[: check_count("count", count)].tolist():
            key = jax.random.fold_in(self._key, number)
            filter_key = jax.random.fold_in(key, METHOD_STREAM)
            found.append(Run(number, float(errors[number]), key, filter_key))
        return found

    def __repr__(self) -> str:
        def spread(value: Average, sign: str = "") -> str:
            return "-" if np.isnan(value.mean) else f"{value.mean:{sign}.4g} ± {value.se:.2g}"

        def honesty(values: np.ndarray | None, band: np.ndarray | None) -> str:
            if values is None or band is None or np.isnan(values).any():
                return "-"
            inside = np.mean((band[:, 0] <= values) & (values <= band[:, 1]))
            return f"{values.mean():.3g} ({inside:.0%})"

        first = next(iter(self))
        rows = [["method", "MSE", f"less {first}'s", "NEES (in band)", "NIS (in band)", "failed"]]
        for name, result in self.items():
            gap = "" if name == first else spread(self.difference(name, first), "+")
            checks = honesty(result.nees, result.nees_band), honesty(result.nis, result.nis_band)
            rows.append([str(name), spread(result.overall), gap, *checks, f"{result.failed:,}"])
        if self.cramer_rao is not None:
            rows.append(["Cramér-Rao bound", f"{self.cramer_rao.mean():.4g}", "", "", "", ""])
        if len(self) == 1:
            rows = [row[:2] + row[3:] for row in rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([f"{self.runs:,} runs of {self.steps:,} steps", *lines])
