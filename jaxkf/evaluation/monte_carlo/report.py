"""What `monte_carlo` returns."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .online_statistics import Running


class Average(NamedTuple):
    """A mean over runs, and its standard error."""

    mean: float | np.ndarray
    se: float | np.ndarray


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

    @staticmethod
    def of(totals: Mapping[str, Running], runs: int) -> "Performance":
        errors, squares, scores = totals["errors"], totals["squares"], totals["scores"]
        return Performance(
            squares.average,
            squares.standard_error,
            errors.average,
            errors.standard_error,
            _overall(scores),
            *_consistency(totals.get("nees")),
            *_consistency(totals.get("nis")),
            runs - int(errors.runs),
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
    ) -> None:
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
        has no noise is nonlinear, or the model has quaternions.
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
