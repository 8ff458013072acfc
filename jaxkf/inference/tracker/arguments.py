"""The checks of a step's observation, inputs and time, made on the host where they can be."""

from typing import Any

import numpy as np

from ...data.series import check_observations
from ...data.timeline import Rows
from ...data.warnings import warn_of_rounding, warn_of_unread
from ...methods.protocol import Estimate, Method
from ...models import AbstractModel
from ...models.checks import finite_numbers, is_traced, numbers_of
from ...models.learnable import resolved


def checked_observation(y: Any, model: AbstractModel, method: Method) -> Any:
    if y is None:
        return None
    y = numbers_of("y", y)
    if y.ndim > 1:
        raise ValueError(f"`y` must be one observation, of shape (m,); got shape {y.shape}")
    if not is_traced(y):
        check_observations("y", y)
        method.check_observations("y", y)
    y = y.reshape(-1)
    if len(y) > max(model.observed_quaternions, default=0) + 3:  # else its width is refused later
        model.observations.check_lengths("y", y)
    return y


def checked_inputs(u: Any) -> Any:
    if isinstance(u, dict):
        return {name: finite_numbers(f"u[{name!r}]", value) for name, value in u.items()}
    return None if u is None else finite_numbers("u", u)


def checked_time(t: Any, times: Any, is_first: bool) -> Any:
    """`times` are those of the steps that are kept, if they have any."""
    if not is_first and (t is None) != (times is None):
        raise ValueError("`t` must be given at every step or at none")
    if t is None:
        return None
    t = finite_numbers("t", t).astype(float)
    if t.ndim:
        raise ValueError(f"`t` must be one number, got shape {t.shape}")
    return t


def _is_before(t: Any, times: Any, which: int) -> bool:
    return times is not None and not is_traced((t, times)) and t < np.ravel(times)[which]


def check_within_lag(t: Any, times: Any, lag: int) -> None:
    if _is_before(t, times, 0):
        how_far = f"by more than lag={lag} steps" if lag else "unless the tracker has a `lag`"
        raise ValueError(
            f"`t` must not run backwards {how_far}, but {t} is earlier than {np.ravel(times)[0]}, "
            "the time of the oldest step that is kept; the tracker is unchanged"
        )


def check_ahead(t: Any, times: Any) -> None:
    if _is_before(t, times, -1):
        raise ValueError(
            f"`predict` looks ahead, but `t` is {t} and the newest step is at "
            f"{np.ravel(times)[-1]}; `smoothed` has the estimates of earlier steps"
        )


def advise(
    model: AbstractModel, method: Method, first: Estimate, times: Any, y: np.ndarray, row: Rows
) -> None:
    """`filter`'s warnings, judged once, from the second step."""
    if first.innovation_cov is not None and first.innovation_cov.shape == (y.size, y.size):
        # The change to be expected from step to step stands in for the changes seen.
        change = np.sqrt(np.diagonal(np.asarray(first.innovation_cov, float)))
        change = np.where(np.isfinite(change), change, 0)
        warn_of_rounding(np.stack([y, y + change]), model.dtype)
    if row.u is not None or row.t is not None:
        times = None if row.t is None else np.sort([np.ravel(times)[-1], row.t])
        gaps = None if times is None else np.diff(times)
        row = resolved(row, model.dtype)
        warn_of_unread([model], row, times, gaps, model.dtype, method.reads_data, is_live=True)
