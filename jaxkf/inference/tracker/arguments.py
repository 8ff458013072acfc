"""The checks of a step's observation, inputs and time, made on the host where they can be."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ...data.columns import as_instants
from ...data.encoding import missing_rows
from ...data.series import check_observations
from ...data.timeline import Rows
from ...data.warnings import fields_read, warn_of_unread
from ...methods.protocol import Method
from ...models import AbstractModel
from ...models.checks import finite_numbers, is_traced, numbers_of
from ...models.learnable import resolved


def checked_observation(y: Any, model: AbstractModel, method: Method) -> Any:
    if y is None:
        return None
    y = numbers_of("y", y)
    if model.encoder is not None:
        if not is_traced(y):
            check_observations("y", y)
            missing_rows("y", y, 0)
        return y
    if y.ndim > 1:
        raise ValueError(f"`y` must be one observation, of shape (m,); got shape {y.shape}")
    if not is_traced(y):
        check_observations("y", y)
        model.check_observations("y", y)
        method.check_observations("y", y)
    y = y.reshape(-1)
    if len(y) > max(model.observed_quaternions, default=0) + 3:  # else its width is refused later
        model.observations.check_lengths("y", y)
    return y


def as_row(y: Any, sensor: str, places: dict[str, slice]) -> Any:
    """One sensor's report as a whole observation, in which the others are missing."""
    if (at := places.get(sensor)) is None:
        known = f"one of {list(places)}" if places else "left out, as the model has no `sensors`"
        raise ValueError(f"`sensor` must be {known}; got {sensor!r}")
    if y is None:
        return None
    y = y if type(y) is np.ndarray and y.dtype.kind == "f" else numbers_of("y", y)
    if y.ndim > 1 or y.size != at.stop - at.start:
        raise ValueError(
            f"`y` must have the {at.stop - at.start} components of {sensor!r}; got shape {y.shape}"
        )
    row = np.full(max(place.stop for place in places.values()), np.nan)
    if not isinstance(y, np.ndarray):
        return jnp.asarray(row).at[at].set(y)
    row[at] = y
    return row


def checked_mean(mean: Any, model: AbstractModel) -> Any:
    is_plain = type(mean) is np.ndarray and mean.dtype.kind == "f" and np.isfinite(mean).all()
    mean = mean if is_plain else finite_numbers("mean", mean)
    if mean.ndim > 1 or mean.size != model.state_size:
        raise ValueError(f"`mean` must have shape ({model.state_size},), got shape {mean.shape}")
    if model.state_quaternions and not is_traced(mean):
        model.states.check_lengths("mean", mean)
    if model.bounds is not None and not is_traced(mean):
        low, high = model.bounds
        if (mean < low).any() or (mean > high).any():
            raise ValueError(f"`mean` must lie within the bounds {low} and {high}, got {mean}")
    return mean.reshape(-1)


def checked_inputs(u: Any) -> Any:
    if isinstance(u, dict):
        return {name: finite_numbers(f"u[{name!r}]", value) for name, value in u.items()}
    return None if u is None else finite_numbers("u", u)


def in_seconds(t: Any, epoch: Any, is_first: bool) -> tuple[Any, Any]:
    """A date or a duration as seconds since the first step's, and that one's (count, dtype)."""
    if (instant := None if t is None else as_instants(t)) is None:
        return t, epoch
    if is_first and not instant.ndim:
        epoch = int(instant.view(np.int64)), instant.dtype.name
    if epoch is None or np.dtype(epoch[1]).kind != instant.dtype.kind:
        raise TypeError(f"`t` must be one time, of the same kind as at the first step; got {t!r}")
    return (instant - np.array(*epoch)) / np.timedelta64(1, "s"), epoch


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


def advise(model: AbstractModel, method: Method, times: Any, row: Rows) -> None:
    """`filter`'s warnings, judged once, from the second step."""
    if row.u is not None or row.t is not None:
        times = None if row.t is None else np.sort([np.ravel(times)[-1], row.t])
        gaps = None if times is None else np.diff(times)
        row = resolved(row, model.dtype)
        read, quiet = fields_read(model, row, model.dtype), method.reads_data
        warn_of_unread([model], read, row, times, gaps, model.dtype, quiet, is_live=True)


def check_same_states(old: AbstractModel, new: AbstractModel, has_past: Any) -> None:
    """Refuse a model that cannot take over a tracker's estimate."""
    if has_past:
        raise ValueError(
            "a tracker with a `lag` cannot change its model, which the kept steps need"
        )
    facts = {
        "number of states": lambda model: model.state_size,
        "angles and quaternions": lambda model: model.states,
        "number of modes": lambda model: len(model.modes or ()),
        "`diffuse`": lambda model: model.diffuse_errors.tolist(),
        "presence of `bounds`": lambda model: model.bounds is not None,
        "dtype": lambda model: model.dtype,
    }
    for name, read in facts.items():
        if read(old) != read(new):
            raise ValueError(f"`model` must have the same {name}, {read(old)}; it has {read(new)}")
