"""Running one model over the columns that it observes."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data.labels import names_for
from ..errors import FilterError
from ..evaluation.diagnostics import Diagnostics, diagnose, standardize
from ..inference import verbs
from ..inference.results import Filtered
from ..inference.signal_and_gain import signal
from ..io.meaning.outliers import START, far_out, without_wild_start
from ..io.recording import Recording
from ..learning.fit import fit
from ..learning.objectives.losses import Loss
from ..learning.result import Fit
from ..methods.default import choose_method
from ..methods.gaussian.base import GaussianMethod
from ..methods.gaussian.likelihoods.robust import Robust
from ..problems.components import SeriesModel
from .batches import Rows, batched, packed, unpacked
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
    standardized: np.ndarray | None  # the standardised innovations that were tested, (T, m)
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
    if isinstance(part.method, Robust) and isinstance(part.model, SeriesModel):
        columns = [without_wild_start(ys, recording.tracks) for ys in columns]
    return np.stack(columns, -1)


def _arguments(
    part: Part, recording: Recording, ys: np.ndarray, tracks: list[np.ndarray]
) -> dict[str, Any]:
    """What a verb takes for these tracks. With a fixed key, a command repeats its result."""
    if recording.inputs and isinstance(part.model, SeriesModel):
        raise ValueError("--inputs is for a model of your own: the ready ones take none")
    inputs = np.stack([*recording.inputs.values()], -1) if recording.inputs else None
    times = None if recording.times.kind == "row" else recording.times.values
    return {
        "ys": packed(ys, tracks),
        "times": None if times is None else packed(times, tracks, hold=True),
        "inputs": None if inputs is None else packed(inputs, tracks, hold=True),
        "method": part.method,
        "key": jax.random.key(0) if choose_method(part.model, part.method).needs_key else None,
    }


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
def _failures_by_line(part: Part, recording: Recording, tracks: list[np.ndarray]) -> Iterator[None]:
    try:
        yield
    except FilterError as error:
        lines = recording.lines[tracks[error.run or 0]]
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


def _signal(part: Part, result: Any, data: dict[str, Any]) -> tuple[Any, Any]:
    if not isinstance(part.model, SeriesModel) or result.cov is None:
        return signal(part.model, result, data["ys"], inputs=data["inputs"], times=data["times"])
    # A ready model's signal is a sum of states, which needs nothing compiled.
    mean, cov = np.asarray(result.mean), np.asarray(result.cov)
    summed = [np.flatnonzero(row) for row in np.asarray(part.model.H)]
    with np.errstate(invalid="ignore"):
        variances = np.stack([cov[..., i[:, None], i].sum((-2, -1)) for i in summed], -1)
    return np.stack([mean[..., i].sum(-1) for i in summed], -1), np.maximum(variances, 0) ** 0.5


def _forecast(part: Part, recording: Recording, future: Rows) -> list[Any]:
    """The means and deviations of the observations and of the states, for the rows of `future`."""
    # Padding takes no time for a ready model with times. To any other it would be steps.
    may_pad = isinstance(part.model, SeriesModel) and recording.times.kind != "row"
    ys, found, order = observations(part, recording), [], []
    for batch in batched(recording.tracks, may_pad):
        tracks, ahead = ([rows[i] for i in batch] for rows in (recording.tracks, future.tracks))
        data = _arguments(part, recording, ys, tracks)
        if data["times"] is not None:
            data["times"] = np.concatenate([data["times"], packed(future.times.values, ahead)], -1)
        with _failures_by_line(part, recording, tracks):
            result = verbs.forecast(part.model, **data, steps=len(ahead[0]))
        observed = result.observation_mean, _deviations(result.observation_cov)
        found.append([*observed, result.mean, _deviations(result.cov)])
        order.append(ahead)
    return unpacked(found, order, len(future.times.values))


class Run(NamedTuple):
    """A verb's results, with a row for each of the recording's."""

    fields: list[Any]  # the means and deviations of the signal and of the states
    standardized: np.ndarray | None
    log_likelihood: float | None


def run(verb: Any, part: Part, recording: Recording, ys: np.ndarray) -> Run:
    batches = [[recording.tracks[i] for i in batch] for batch in batched(recording.tracks)]
    found, totals = [], []
    for tracks in batches:
        data = _arguments(part, recording, ys, tracks)
        with _failures_by_line(part, recording, tracks):
            result = verb(part.model, **data)
        cov = getattr(result, "innovation_cov", None)
        standardized = None if cov is None else standardize(result)
        fields = [*_signal(part, result, data), result.mean, _deviations(result.cov)]
        found.append((fields, standardized))
        totals.append(result.log_likelihood)
    total = None if totals[0] is None else sum(float(np.asarray(each).sum()) for each in totals)
    fields, standardized = unpacked(found, batches, len(ys))
    return Run(fields, standardized, total)


def fit_all(
    part: Part, recording: Recording, states: np.ndarray | None = None, loss: Any = None
) -> Fit:
    """One fit to all tracks. `fit` takes one batch, so the loss of any others is its penalty."""
    ys = observations(part, recording)
    batches: list[Any] = []
    for batch in batched(recording.tracks):
        tracks = [recording.tracks[i] for i in batch]
        truth = None if states is None else packed(states, tracks)
        weight = 1 if truth is None else np.sum(~np.isnan(truth))
        batches.append((weight, truth, _arguments(part, recording, ys, tracks), tracks))
    (most, truth, data, tracks), *others = sorted(batches, key=lambda batch: -batch[0])
    others, criterion = (
        [batch for batch in others if batch[0]],
        Loss(loss or ("nll" if states is None else "mse")),
    )

    def rest(model: Any, method: Any) -> Any:
        return sum(
            weight
            / most
            * criterion(model, verbs.filter(model, **data | {"method": method}, throw=False), truth)
            for weight, truth, data, _ in others
        )

    with _failures_by_line(part, recording, tracks):
        fitted = fit(part.model, **data, states=truth, loss=loss, penalty=rest if others else None)
    if not others:
        return fitted
    share = 1 if states is None else most / sum(batch[0] for batch in batches)
    total = None if fitted.log_likelihood is None else -fitted.loss
    return dataclasses.replace(
        fitted, loss=share * fitted.loss, log_likelihood=total, penalty=None, diagnostics=None
    )


def tested(standardized: np.ndarray, tracks: list[np.ndarray]) -> Diagnostics:
    """The tests of standardised innovations, with the tracks one after the other."""
    z = standardized[np.concatenate(tracks)]
    unit = np.broadcast_to(np.eye(z.shape[1]), (*z.shape, z.shape[1]))
    unused: Any = dict.fromkeys(("mean", "cov", "log_likelihood", "log_likelihood_terms", "extras"))
    given: Any = dict(status=0, failed_step=-1, innovation=z, innovation_cov=unit)
    return diagnose(Filtered(**unused, **given))


def estimate(verb: str, part: Part, recording: Recording, future: Rows | None = None) -> Outcome:
    """Apply `verb`, and test the filter's innovations."""
    model, truth, ys = part.model, truth_of(part, recording), observations(part, recording)
    fields, standardized, total = run(verbs.filter, part, recording, ys)
    given = np.stack([recording.columns[name] for name in part.columns], -1)
    wild = (np.isnan(ys) & ~np.isnan(given)).any(1)
    if verb == "smooth":
        fields = run(verbs.smooth, part, recording, ys).fields
    elif future is not None:
        fields = _forecast(part, recording, future)
    elif wild.any():  # Until later rows have shown that a first value is wild, it counts.
        early = np.zeros((len(ys), 1), bool)
        for rows in recording.tracks:
            early[rows, 0] = np.cumsum(~np.isnan(given[rows, 0])) < START
        naive = run(verbs.filter, part, recording, given).fields
        fields = jax.tree.map(functools.partial(np.where, early), naive, fields)
    tests, sizes = None, np.zeros(len(ys))
    if standardized is not None:
        is_outlier = far_out(standardized) | wild[:, None]
        sizes = np.where(is_outlier, np.abs(np.nan_to_num(standardized, nan=np.inf)), 0).max(1)
        if isinstance(part.method, Robust):
            standardized[sizes > 0] = np.nan
        tests = tested(standardized, recording.tracks)
    names = names_for(None, getattr(model, "state_names", None), "x", model.state_size)
    if is_ready := isinstance(model, SeriesModel):
        names = [f"{'_'.join(part.columns)}_{name}" for name in names]
    names = [f"{name}_state" if name in recording.columns else name for name in names]
    return Outcome(
        _curves(part.columns, *fields[:2]),
        _curves(names, *fields[2:]),
        dict(zip(part.columns if is_ready else names, truth, strict=False)),
        total,
        tests,
        standardized,
        np.argsort(-sizes, kind="stable")[: np.sum(sizes > 0)],
        isinstance(part.method, Robust),
    )


def add_outcome(found: dict[tuple[str, ...], Outcome], part: Part, outcome: Outcome) -> None:
    """Keep the curves by their columns, filling in those of other tracks that are already there."""
    if (old := found.setdefault(part.columns, outcome)) is not outcome:
        for whole, own in zip(
            old.columns + old.states, outcome.columns + outcome.states, strict=True
        ):
            assert whole.std is not None and own.std is not None
            whole.mean[:], whole.std[:] = np.fmin(whole.mean, own.mean), np.fmin(whole.std, own.std)


def with_robustness(part: Part, wanted: bool | None) -> Part:
    """The part as --robust or --no-robust asks for it."""
    if isinstance(part.method, Robust):
        return part._replace(method=part.method.method) if wanted is False else part
    if not wanted:
        return part
    method = choose_method(part.model, part.method)
    if not isinstance(method, GaussianMethod):
        raise ValueError(f"--robust needs a Gaussian method, and not {type(method).__name__}")
    return part._replace(method=Robust(method))
