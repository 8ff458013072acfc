"""The best fit of a ready model to one column."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ... import learn
from ...inference.results import Filtered
from ...inference.verbs import filter
from ...io.recording import Recording
from ...learning.optimizers.history import INTERRUPTED
from ...learning.result import Fit
from ...methods.gaussian.likelihoods.robust import Robust
from ...models import LinearModel
from ..estimating import fit_all, observations, run, tested, truth_of
from ..saved import Part
from .models import MODELS, Noise, ratios

_RATIOS = 16  # that are scanned


def _scaled(model: LinearModel, factor: float) -> LinearModel:
    def change(variance: Any) -> Any:
        return learn.positive(factor * np.asarray(variance))

    params = jax.tree.map(
        lambda v: change(v) if isinstance(v, learn.Learnable) else v,
        model.params,
        is_leaf=lambda v: isinstance(v, learn.Learnable),
    )
    return model.replace(R=change(model.R), params=params)


def _judged_truth(part: Part, recording: Recording) -> np.ndarray:
    """Before a track's first observation there is no estimate to judge."""
    ys, ((_, given),) = observations(part, recording)[:, 0], truth_of(part, recording)
    truth = np.full(len(ys), np.nan)
    for rows in recording.tracks:
        truth[rows] = np.where(np.cumsum(~np.isnan(ys[rows])) > 0, given[rows], np.nan)
    return truth


def _promising_starts(
    name: str, part: Part, recording: Recording, despiked: np.ndarray, noise: Noise
) -> list[tuple[LinearModel, bool]]:
    """The model at the two lowest dips of the loss, and whether its R is then at a bound.

    A series can be a straight line in much noise or a wavy one in little, and an optimiser stays
    with the explanation that it starts near. So the scan runs from the smoothest to the roughest.
    """
    (_, driver, order), model = MODELS[name], part.model
    R, intensity = float(model.R), float(model.params[driver])
    truth = _judged_truth(part, recording) if recording.truth else None
    starts, losses = [], []
    for ratio in ratios(
        order, max(map(len, recording.tracks)), _RATIOS if truth is None else 2 * _RATIOS
    ):
        params = model.params | {driver: learn.positive(intensity * ratio / (1 + ratio))}
        start = model.replace(R=learn.positive(R / (1 + ratio)), params=params)
        try:
            (signal, *_), white, total = run(
                filter, Part(part.columns, start, None), recording, despiked[:, None]
            )
        except ValueError:  # It broke down. Any other error comes again in the fit.
            continue
        assert white is not None and total is not None
        squares = white[~np.isnan(white)] ** 2
        if not (len(squares) and squares.mean() < np.inf):
            continue
        scale, gain = noise.best_scale(R / (1 + ratio), squares.mean())
        if scale > 1e-20:
            starts.append((start, float(scale), bool(scale != squares.mean())))
            if truth is None:
                losses.append(-total - len(squares) * gain)
            else:
                losses.append(np.nansum((signal[:, 0] - truth) ** 2))
    falls = np.less([*losses, np.inf], [np.inf, *losses])
    dips = sorted(np.flatnonzero(falls[:-1] & ~falls[1:]), key=losses.__getitem__)
    return [(_scaled(*starts[i][:2]), starts[i][2]) for i in dips[:2]]


def to_truth(part: Part, recording: Recording, noise: Noise) -> Fit:
    """Minimise the mean squared error of the filtered signal.

    That error depends only on the variances' ratios. So R is held while they are learned, and
    then all are scaled to the size of the innovations, which gives the bands their width.
    """
    model, truth = part.model, _judged_truth(part, recording)
    if np.isnan(truth).all():
        raise ValueError("--truth has no value at or after the first observation")
    states = np.full((*truth.shape, model.state_size), np.nan)
    states[..., 0] = truth
    held = model.replace(R=noise.least if noise.is_stated else learn.values(model.R))
    loss = _SignalError(tuple(np.asarray(model.H)[0].tolist()))
    fitted = fit_all(part._replace(model=held), recording, states, loss)
    # A robust filter's weights depend on the scale, which is therefore left as it is.
    if noise.is_stated or isinstance(part.method, Robust):
        return fitted

    def tests(model: LinearModel) -> Any:
        found: Any = run(
            filter, part._replace(model=model), recording, observations(part, recording)
        )
        return tested(found.standardized, recording.tracks)

    scaled = _scaled(fitted.model, tests(fitted.model).nis)
    return dataclasses.replace(fitted, model=scaled, diagnostics=tests(scaled))


@dataclasses.dataclass(frozen=True)
class _SignalError:
    """A loss that compares equal from one start to the next, and so is compiled once."""

    weights: tuple[float, ...]

    def __call__(self, result: Filtered, states: Any) -> Any:
        known = ~jnp.isnan(states[..., 0])
        signal = sum(result.mean[..., i] * w for i, w in enumerate(self.weights) if w)
        errors = signal - jnp.where(known, states[..., 0], 0)
        return jnp.sum(jnp.where(known, errors, 0) ** 2) / jnp.sum(known)


def _to_likelihood(part: Part, at_bound: bool, recording: Recording, noise: Noise) -> Fit:
    if not (at_bound or noise.is_stated):
        fitted = fit_all(part, recording)
        if float(fitted.model.R) >= noise.least or fitted.message == INTERRUPTED:
            return fitted
    return fit_all(part._replace(model=part.model.replace(R=noise.least)), recording)


def best_fit(
    name: str | None, part: Part, recording: Recording, despiked: np.ndarray, noise: Noise
) -> Fit:
    """`name` is the model whose noise is scanned on the values `despiked`, or None for no scan."""
    fits: list[Fit] = []
    starts = _promising_starts(name, part, recording, despiked, noise) if name else []
    for start, at_bound in starts or [(part.model, noise.is_stated)]:
        if recording.truth:
            fits.append(to_truth(part._replace(model=start), recording, noise))
        else:
            fits.append(_to_likelihood(part._replace(model=start), at_bound, recording, noise))
        best = min(fits, key=lambda fitted: fitted.loss)
        if fits[-1].message == INTERRUPTED:
            return dataclasses.replace(best, converged=False, message=INTERRUPTED)
    return best
