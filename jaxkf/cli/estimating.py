"""Running one model over the columns that it observes."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data.labels import names_for
from ..data.reading.recording import Recording
from ..data.reading.times import Times
from ..errors import FilterError
from ..evaluation.diagnostics import Diagnostics, diagnose
from ..inference import verbs
from ..inference.results import Filtered, Forecast
from ..inference.signal_and_gain import signal
from ..methods.default import choose_method
from ..problems.components import SeriesModel
from .saved import Part

PARTICIPLES = {"filter": "filtered", "smooth": "smoothed", "forecast": "forecast"}


class Curve(NamedTuple):
    """One quantity over time. The mean is NaN where nothing is known of it."""

    name: str
    mean: np.ndarray
    std: np.ndarray | None


class Outcome(NamedTuple):
    columns: list[Curve]
    states: list[Curve]
    truth: dict[str, tuple[str, np.ndarray]]  # by the name of the curve that it is the truth of
    log_likelihood: float | None
    diagnostics: Diagnostics | None


def observations(part: Part, recording: Recording) -> np.ndarray:
    size = dict(part.model.sizes).get("m", len(part.columns))
    if size != len(part.columns):
        raise ValueError(
            f"the model observes {size} components, but the columns are "
            f"{', '.join(map(repr, part.columns))}: choose with --columns"
        )
    return np.stack([recording.columns[name] for name in part.columns], -1)


def data_arguments(part: Part, recording: Recording, future: Times | None = None) -> dict[str, Any]:
    """`times` and `inputs`, as the verbs take them."""
    times = recording.times.values
    times = times if future is None else np.concatenate([times, future.values])
    if recording.inputs and isinstance(part.model, SeriesModel):
        raise ValueError("--inputs is for a model of your own: the ready ones take none")
    inputs = np.stack([*recording.inputs.values()], -1) if recording.inputs else None
    return {"times": None if recording.times.kind == "row" else times, "inputs": inputs}


def key_for(part: Part) -> Any:
    """A fixed key, so that a command always gives the same result."""
    return jax.random.key(0) if choose_method(part.model, part.method).needs_key else None


def truth_of(part: Part, recording: Recording) -> list[tuple[str, np.ndarray]]:
    """The truth of a ready model's column, or of the first states of any other."""
    if not recording.truth:
        return []
    if not isinstance(part.model, SeriesModel):
        if len(recording.truth) > part.model.state_size:
            raise ValueError(f"--truth lists more than the model's {part.model.state_size} states")
        return recording.truth
    if len(recording.truth) != len(recording.columns):
        raise ValueError(
            f"--truth must list one column for each of {', '.join(map(repr, recording.columns))}; "
            "--columns chooses those"
        )
    return [recording.truth[list(recording.columns).index(name)] for name in part.columns]


@contextlib.contextmanager
def failures_by_line(part: Part, recording: Recording) -> Iterator[None]:
    try:
        yield
    except FilterError as error:
        lines = recording.lines
        where = f"at line {lines[error.step]}" if error.step < len(lines) else "in the forecast"
        names = ", ".join(map(repr, part.columns))
        raise ValueError(
            f"the filter of {names} broke down {where}: {error.status.cause}"
        ) from None


def _curves(names: Any, mean: Any, std: Any) -> list[Curve]:
    mean = np.asarray(mean)
    if std is None:
        return [Curve(name, mean[:, i], None) for i, name in enumerate(names)]
    std = np.asarray(std)
    mean, std = (np.where(np.isfinite(std), array, np.nan) for array in (mean, std))
    return [Curve(name, mean[:, i], std[:, i]) for i, name in enumerate(names)]


def estimate(
    verb: str, part: Part, recording: Recording, future: Times | None = None, test: bool = False
) -> Outcome:
    """Apply `verb`; with `test`, test the filter's innovations too."""
    model, ys, truth = part.model, observations(part, recording), truth_of(part, recording)
    data, key = data_arguments(part, recording, future), key_for(part)
    ahead = {} if future is None else {"steps": len(future.values)}
    with failures_by_line(part, recording):
        filtered = result = getattr(verbs, verb)(model, ys, part.method, **data, **ahead, key=key)
        if test and not isinstance(result, Filtered):
            filtered = verbs.filter(
                model, ys, part.method, **data_arguments(part, recording), key=key
            )
    if isinstance(result, Forecast):
        columns = _curves(part.columns, result.observation_mean, result.observation_std)
    else:
        columns = _curves(part.columns, *signal(model, result, ys, **data))
    names = names_for(None, getattr(model, "state_names", None), "x", model.state_size)
    if is_ready := isinstance(model, SeriesModel):
        names = [f"{'_'.join(part.columns)}_{name}" for name in names]
    names = [f"{name}_state" if name in recording.columns else name for name in names]
    total = getattr(filtered, "log_likelihood", None)
    return Outcome(
        columns,
        _curves(names, result.mean, result.std),
        dict(zip(part.columns if is_ready else names, truth, strict=False)),
        None if total is None else float(total),
        diagnose(filtered) if test and filtered.innovation_cov is not None else None,
    )
