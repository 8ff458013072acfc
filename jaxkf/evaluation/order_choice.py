"""Choosing the moment filter's order on a trial stretch of the data."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data.series import Series, observed_series
from ..errors import raise_on_failure
from ..inference.verbs import filter_series
from ..methods.default import choose_method
from ..methods.moments.filter import MomentFilter
from ..models import AbstractModel
from ..models.checks import check_count, finite_numbers, is_traced
from ..models.learnable import values

# A coordinate whose skewness and excess kurtosis stay within these counts as Gaussian.
SKEWNESS, KURTOSIS = 0.25, 0.5


@dataclasses.dataclass(frozen=True)
class OrderChoice:
    """The order that `choose_order` picked. It prints as the reasons why.

    Attributes:
        method: The filter of that order.
        settled: False if order 6 still differed from order 5 by more than the tolerance.
        skewness: Each state's largest |skewness| in the trial at order 4.
        kurtosis: Each state's largest |excess kurtosis| there.
        changes: For each higher order tried, how far the "mean", "variance", "skewness" and
            "kurtosis" moved from those of the order before, relative to their scale.
        reasons: A sentence for each decision.
    """

    method: MomentFilter
    settled: bool
    skewness: np.ndarray
    kurtosis: np.ndarray
    changes: dict[int, dict[str, float]]
    reasons: tuple[str, ...]

    @property
    def order(self) -> int:
        return self.method.order

    def __str__(self) -> str:
        return "\n".join((f"Order {self.order}", *(f"- {reason}" for reason in self.reasons)))


class _Trial(NamedTuple):
    """Each of shape (steps, n), over all sequences."""

    mean: np.ndarray
    variance: np.ndarray
    skewness: np.ndarray
    kurtosis: np.ndarray
    fallbacks: int


def _opening(model: AbstractModel, series: Series, steps: int) -> tuple[AbstractModel, Series]:
    """The model and the data, cut to their first steps."""
    leaves, tree = jax.tree.flatten(series.rows)
    batched = series.batched_rows or (False,) * len(leaves)
    rows = [leaf[:, :steps] if b else leaf[:steps] for leaf, b in zip(leaves, batched, strict=True)]
    assert series.ys is not None
    series = dataclasses.replace(
        series, ys=series.ys[..., :steps, :], rows=jax.tree.unflatten(tree, rows), length=steps
    )
    return model.with_arrays({name: rows[:steps] for name, rows in model.stacks().items()}), series


def _try(model: AbstractModel, method: MomentFilter, series: Series) -> _Trial:
    try:
        result = filter_series(model, choose_method(model, method), series, None, True)
    except ValueError as error:
        error.add_note(
            "This happened in a trial of choose_order, which begins at order 4 in every state. "
            "For a larger model, set up kf.MomentFilter by hand."
        )
        raise
    raise_on_failure(result.status, result.failed_step)
    extras = jax.tree.map(np.asarray, result.extras)
    fields = (
        extras["mean"],
        extras["central_moments"][..., 2],
        extras["skewness"],
        extras["kurtosis"],
    )
    mean, variance, skewness, kurtosis = (field.reshape(-1, model.state_size) for field in fields)
    return _Trial(mean, variance, skewness, kurtosis, int(np.count_nonzero(extras["fallback"])))


def _changes(model: AbstractModel, old: _Trial, new: _Trial) -> dict[str, float]:
    def largest(change: Any, scale: np.ndarray) -> float:
        return float(np.max(np.abs(change) / np.where(scale > 0, scale, np.inf)))

    def level(field: np.ndarray, least: float) -> np.ndarray:
        return np.maximum(np.abs(field).max(0), least)

    # Against the mean itself, a change would depend on where the origin is.
    return {
        "mean": largest(np.asarray(model.wrap_state(new.mean - old.mean)), np.sqrt(new.variance)),
        "variance": largest(new.variance - old.variance, new.variance),
        "skewness": largest(new.skewness - old.skewness, level(new.skewness, SKEWNESS)),
        "kurtosis": largest(new.kurtosis - old.kurtosis, level(new.kurtosis, KURTOSIS)),
    }


def choose_order(
    model: AbstractModel,
    ys: Any,
    *,
    steps: int = 20,
    tolerance: float = 0.05,
    closure: str = "maxent",
    inputs: Any = None,
    times: Any = None,
) -> OrderChoice:
    """Pick the order of a `MomentFilter`, and the states that need higher moments.

    Order 4 runs first. If every state's |skewness| stays within 0.25 and its |excess kurtosis|
    within 0.5, order 2 will do. Otherwise the states that fail keep higher moments, and the
    order rises until the results stop changing.

    Args:
        model: The model.
        ys: As in `filter`. In a batch, every sequence must pass.
        steps: How many of the first rows make the trial.
        tolerance: The change that counts as none: of the mean in deviations, and of the variance
            relative to itself. Skewness and kurtosis may change by twice this share.
        closure: As in `MomentFilter`.
        inputs: As in `filter`.
        times: As in `filter`.
    """
    method = MomentFilter(4, closure)
    choose_method(model, method)
    if model.modes is not None:
        raise ValueError("choose_order sets up a MomentFilter, which cannot follow `modes`")
    if is_traced((model, ys, inputs, times)):
        raise TypeError("choose_order decides what to compile, so call it outside jit and grad")
    if finite_numbers("tolerance", tolerance).ndim or tolerance <= 0:
        raise ValueError(f"`tolerance` must be one positive number, got {tolerance}")
    series = observed_series(model, ys, inputs, times)
    steps = min(check_count("steps", steps), series.length)
    model, series = _opening(values(model), series, steps)

    trial = _try(model, method, series)
    skewness, kurtosis = np.abs(trial.skewness).max(0), np.abs(trial.kurtosis).max(0)
    fails = (skewness > SKEWNESS) | (kurtosis > KURTOSIS)
    reasons = [
        f"State {i} is {'not ' if fails[i] else ''}Gaussian over {steps} steps at order 4: "
        f"|skewness| reaches {skewness[i]:.2f} (limit {SKEWNESS}) and |excess kurtosis| "
        f"{kurtosis[i]:.2f} (limit {KURTOSIS})."
        for i in range(len(fails))
    ]
    changes: dict[int, dict[str, float]] = {}
    settled, coordinates = not fails.any(), None if fails.all() else np.flatnonzero(fails).tolist()
    if settled:
        method = MomentFilter(2, closure)
    while not settled and method.order < 6:
        method = MomentFilter(method.order + 1, closure, coordinates=coordinates)
        previous, trial = trial, _try(model, method, series)
        change = changes[method.order] = _changes(model, previous, trial)
        settled = max(np.array(list(change.values())) / [1, 1, 2, 2]) <= tolerance
        reasons.append(
            f"Order {method.order} changes the "
            + ", ".join(f"{name} by {value:.1%}" for name, value in change.items())
            + f": {'within' if settled else 'beyond'} {tolerance:.0%} for the first two and "
            f"{2 * tolerance:.0%} for the others."
        )
    if not settled:
        reasons.append("No higher order exists: check the result against kf.ParticleFilter.")
    if trial.fallbacks:
        reasons.append(f"The last trial fell back at {trial.fallbacks} steps.")
    return OrderChoice(method, bool(settled), skewness, kurtosis, changes, tuple(reasons))
