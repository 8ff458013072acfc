"""Running one model over the columns that it observes."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data.labels import names_for
from ..data.reading.meaning.outliers import far_out, is_ruined, spikes, without_wild_start
from ..data.reading.recording import Recording
from ..data.reading.settings import counted, listed
from ..errors import FilterError
from ..evaluation.diagnostics import Diagnostics, diagnose, standardize
from ..inference import verbs
from ..inference.results import Filtered
from ..inference.signal_and_gain import signal
from ..methods.default import choose_method
from ..methods.gaussian.base import GaussianMethod
from ..methods.robust.filter import Robust
from ..problems.components import SeriesModel
from .batches import Rows, packed, unpacked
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
    surprises: np.ndarray | None  # the standardised innovations that were tested, (T, m)
    outliers: np.ndarray  # their rows, the worst first
    is_robust: bool


def observations(part: Part, recording: Recording) -> np.ndarray:
    size = dict(part.model.sizes).get("m", len(part.columns))
    if size != len(part.columns):
        raise ValueError(
            f"the model observes {size} components, but the columns are "
            f"{', '.join(map(repr, part.columns))}: choose with --columns"
        )
    columns = [recording.columns[name] for name in part.columns]
    if part.drops_spikes:
        columns = [np.where(spikes(ys, recording.tracks), np.nan, ys) for ys in columns]
    if isinstance(part.method, Robust) and isinstance(part.model, SeriesModel):
        columns = [without_wild_start(ys, recording.tracks) for ys in columns]
    return np.stack(columns, -1)


def data_arguments(
    part: Part, recording: Recording, tracks: list[np.ndarray] | None = None
) -> dict[str, Any]:
    """`times` and `inputs`, as the verbs take them, of all tracks or of these."""
    tracks = tracks or recording.tracks
    if recording.inputs and isinstance(part.model, SeriesModel):
        raise ValueError("--inputs is for a model of your own: the ready ones take none")
    inputs = np.stack([*recording.inputs.values()], -1) if recording.inputs else None
    times = None if recording.times.kind == "row" else recording.times.values
    columns = {"times": times, "inputs": inputs}
    return {k: None if v is None else packed(v, tracks, hold=True) for k, v in columns.items()}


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
    pairs = [recording.truth[list(recording.columns).index(name)] for name in part.columns]
    return [
        (truth, _unwrapped_like(name, values, recording) if name in recording.angles else values)
        for name, (truth, values) in zip(part.columns, pairs, strict=True)
    ]


def _unwrapped_like(name: str, truth: np.ndarray, recording: Recording) -> np.ndarray:
    observed, truth = recording.columns[name], truth.copy()
    for rows in recording.tracks:
        if (seen := np.flatnonzero(~np.isnan(observed[rows]))).size:
            nearby = np.interp(np.arange(len(rows)), seen, observed[rows][seen])
            truth[rows] = recording.angles[name].nearest(truth[rows], nearby)
    return truth


@contextlib.contextmanager
def failures_by_line(part: Part, recording: Recording) -> Iterator[None]:
    try:
        yield
    except FilterError as error:
        rows = recording.tracks[error.run or 0]
        lines = recording.lines[rows]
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


def _deviations(cov: Any) -> np.ndarray | None:
    with np.errstate(invalid="ignore"):
        return None if cov is None else np.sqrt(np.einsum("...ii->...i", np.asarray(cov)))


def _signal(part: Part, result: Any, ys: np.ndarray, data: dict[str, Any]) -> tuple[Any, Any]:
    if not isinstance(part.model, SeriesModel) or result.cov is None:
        return signal(part.model, result, ys, **data)
    # A ready model's signal is a sum of states, which needs nothing compiled.
    mean, cov = np.asarray(result.mean), np.asarray(result.cov)
    summed = [np.flatnonzero(row) for row in np.asarray(part.model.H)]
    with np.errstate(invalid="ignore"):
        variances = np.stack([cov[..., i[:, None], i].sum((-2, -1)) for i in summed], -1)
    return np.stack([mean[..., i].sum(-1) for i in summed], -1), np.maximum(variances, 0) ** 0.5


def _forecast(part: Part, recording: Recording, future: Rows) -> list[Any]:
    """The means and deviations of the observations and of the states, for the rows of `future`."""
    # Padding takes no time for a ready model with times. To any other it would be steps.
    is_paddable = isinstance(part.model, SeriesModel) and recording.times.kind != "row"
    lengths = np.array([0 if is_paddable else len(rows) for rows in recording.tracks])
    ys, found, order = observations(part, recording), [], []
    for length in np.unique(lengths):
        which = np.flatnonzero(lengths == length)
        tracks, ahead = ([rows[i] for i in which] for rows in (recording.tracks, future.tracks))
        data = data_arguments(part, recording, tracks)
        if data["times"] is not None:
            data["times"] = np.concatenate([data["times"], packed(future.times.values, ahead)], -1)
        with failures_by_line(part, dataclasses.replace(recording, tracks=tracks)):
            result = verbs.forecast(
                part.model,
                packed(ys, tracks),
                part.method,
                **data,
                steps=len(ahead[0]),
                key=key_for(part),
            )
        fields = (
            result.observation_mean,
            _deviations(result.observation_cov),
            result.mean,
            _deviations(result.cov),
        )
        found.append(jax.tree.map(lambda x: np.asarray(x).reshape(-1, x.shape[-1]), list(fields)))
        order += ahead
    back = np.argsort(np.concatenate(order))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[back], *found)


def _tested(
    part: Part, recording: Recording, filtered: Filtered
) -> tuple[Diagnostics | None, np.ndarray | None, np.ndarray]:
    """The tests, what they were made on, and the outliers, which a robust method is spared."""
    if filtered.innovation is None or filtered.innovation_cov is None:
        return None, None, np.array([], int)
    batch = standardize(filtered.innovation, filtered.innovation_cov)
    surprises = unpacked(batch, recording.tracks)
    sizes = np.where(far_out(surprises), np.abs(surprises), 0).max(1)
    given = np.stack([recording.columns[name] for name in part.columns], -1)
    if (dropped := np.isnan(observations(part, recording)) & ~np.isnan(given)).any():
        # No prediction judged these, so they come first, by their distance from the usual value.
        distances = np.where(dropped, np.abs(given - np.nanmedian(given, 0)), 0).max(1)
        rows = np.flatnonzero(dropped.any(1))
        sizes[rows[np.argsort(distances[rows])]] = sizes.max() + 1 + np.arange(len(rows))
    if isinstance(part.method, Robust):
        surprises[sizes > 0] = np.nan
        spared = packed(np.where(sizes > 0, np.nan, 0)[:, None], recording.tracks)
        filtered = dataclasses.replace(
            filtered, innovation=np.asarray(filtered.innovation) + spared
        )
    return diagnose(filtered), surprises, np.argsort(-sizes, kind="stable")[: np.sum(sizes > 0)]


def estimate(verb: str, part: Part, recording: Recording, future: Rows | None = None) -> Outcome:
    """Apply `verb`, and test the filter's innovations."""
    model, truth, tracks = part.model, truth_of(part, recording), recording.tracks
    ys, data = packed(observations(part, recording), tracks), data_arguments(part, recording)
    with failures_by_line(part, recording):
        result: Any = verbs.filter(model, ys, part.method, **data, key=key_for(part))
        total, tests = result.log_likelihood, _tested(part, recording, result)
        if verb == "smooth":
            result = verbs.smooth(model, ys, part.method, **data, key=key_for(part))
    if future is not None:
        fields = _forecast(part, recording, future)
    else:
        fields = [*_signal(part, result, ys, data), result.mean, _deviations(result.cov)]
        fields = jax.tree.map(lambda batch: unpacked(np.asarray(batch), tracks), fields)
    names = names_for(None, getattr(model, "state_names", None), "x", model.state_size)
    if is_ready := isinstance(model, SeriesModel):
        names = [f"{'_'.join(part.columns)}_{name}" for name in names]
    names = [f"{name}_state" if name in recording.columns else name for name in names]
    return Outcome(
        _curves(part.columns, *fields[:2]),
        _curves(names, *fields[2:]),
        dict(zip(part.columns if is_ready else names, truth, strict=False)),
        None if total is None else float(np.asarray(total).sum()),
        *tests,
        isinstance(part.method, Robust),
    )


def with_robustness(
    part: Part, recording: Recording, wanted: bool | None
) -> tuple[Part, str | None]:
    """The part as --robust asks for it, or else without gross outliers, and a note on those.

    A robust filter is late to follow a lasting jump, so it is never chosen unasked.
    """
    if isinstance(part.method, Robust):
        return (part._replace(method=part.method.method) if wanted is False else part), None
    if wanted:
        method = choose_method(part.model, part.method)
        if not isinstance(method, GaussianMethod):
            raise ValueError(f"--robust needs a Gaussian method, and not {type(method).__name__}")
        return part._replace(method=Robust(method)), None
    if wanted is False or not isinstance(part.model, SeriesModel) or len(part.columns) > 1:
        return part, None
    ys = recording.columns[part.columns[0]]
    if not is_ruined(ys, recording.tracks):
        return part, None
    lines = recording.lines[spikes(ys, recording.tracks)]
    return part._replace(drops_spikes=True), (
        f"In {part.columns[0]!r}, took {counted(len(lines), 'wild spike')} as missing: "
        f"{listed(lines)}; --robust weighs outliers down, and --no-robust follows them."
    )
