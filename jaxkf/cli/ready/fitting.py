"""The best fit of a ready model to one column."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ... import learn
from ...evaluation.diagnostics import diagnose, standardize
from ...inference.results import Filtered
from ...inference.verbs import filter
from ...learning.fit import fit
from ...learning.optimizers.history import INTERRUPTED
from ...learning.result import Fit
from ...methods.protocol import Method
from ...methods.robust.filter import Robust
from ...models import LinearModel
from .models import MODELS, Noise, ratios

_RATIOS = 16  # that are scanned


class Data(NamedTuple):
    """As the verbs take them. `calm` is `ys` without the spikes that a robust method withstands."""

    ys: np.ndarray
    calm: np.ndarray
    times: np.ndarray | None
    truth: np.ndarray | None


def _scaled(model: LinearModel, factor: float) -> LinearModel:
    def change(variance: Any) -> Any:
        return learn.positive(factor * np.asarray(variance))

    params = jax.tree.map(
        lambda v: change(v) if isinstance(v, learn.Learnable) else v,
        model.params,
        is_leaf=lambda v: isinstance(v, learn.Learnable),
    )
    return model.replace(R=change(model.R), params=params)


def _judged_truth(data: Data) -> np.ndarray:
    """Before the first observation there is no estimate to judge."""
    assert data.truth is not None
    return np.where(np.cumsum(~np.isnan(data.ys), -2) > 0, data.truth, np.nan)[..., 0]


def _promising_starts(
    name: str, model: LinearModel, data: Data, noise: Noise
) -> list[tuple[LinearModel, bool]]:
    """The model at the two lowest dips of the loss, and whether its R is then at a bound.

    A series can be a straight line in much noise or a wavy one in little, and an optimiser stays
    with the explanation that it starts near. So the scan runs from the smoothest to the roughest.
    """
    _, driver, order = MODELS[name]
    R, intensity = float(model.R), float(model.params[driver])
    truth = None if data.truth is None else _judged_truth(data)
    starts, losses = [], []
    for ratio in ratios(order, data.ys.shape[-2], _RATIOS if truth is None else 2 * _RATIOS):
        params = model.params | {driver: learn.positive(intensity * ratio / (1 + ratio))}
        start = model.replace(R=learn.positive(R / (1 + ratio)), params=params)
        result = filter(start, data.calm, times=data.times, throw=False)
        white = standardize(result.innovation, result.innovation_cov)
        squares = white[~np.isnan(white)] ** 2
        if np.asarray(result.status).any() or not (len(squares) and squares.mean() < np.inf):
            continue
        scale, gain = noise.best_scale(R / (1 + ratio), squares.mean())
        if scale > 1e-20:
            starts.append((start, float(scale), bool(scale != squares.mean())))
            if truth is None:
                losses.append(-np.asarray(result.log_likelihood).sum() - len(squares) * gain)
            else:
                signal = np.asarray(result.mean) @ np.asarray(model.H)[0]
                losses.append(np.nansum((signal - truth) ** 2))
    falls = np.less([*losses, np.inf], [np.inf, *losses])
    dips = sorted(np.flatnonzero(falls[:-1] & ~falls[1:]), key=losses.__getitem__)
    found = [(_scaled(*starts[i][:2]), starts[i][2]) for i in dips[:2]]
    return found or [(model, noise.is_stated)]


def to_truth(model: LinearModel, method: Method | None, data: Data, noise: Noise) -> Fit:
    """Minimise the mean squared error of the filtered signal.

    That error depends only on the variances' ratios. So R is held while they are learned, and
    then all are scaled to the size of the innovations, which gives the bands their width.
    """
    truth = _judged_truth(data)
    if np.isnan(truth).all():
        raise ValueError("--truth has no value at or after the first observation")
    states = np.full((*truth.shape, model.state_size), np.nan)
    states[..., 0] = truth
    held = model.replace(R=noise.least if noise.is_stated else learn.values(model.R))
    loss = _SignalError(tuple(np.asarray(model.H)[0].tolist()))
    fitted = fit(held, data.ys, method, states=states, loss=loss, times=data.times)
    # A robust filter's weights depend on the scale, which is therefore left as it is.
    if noise.is_stated or isinstance(method, Robust) or fitted.diagnostics is None:
        return fitted
    scaled = _scaled(fitted.model, fitted.diagnostics.nis)
    diagnostics = diagnose(filter(scaled, data.ys, method, times=data.times))
    return dataclasses.replace(fitted, model=scaled, diagnostics=diagnostics)


@dataclasses.dataclass(frozen=True)
class _SignalError:
    """A loss that compares equal from one start to the next, and so is compiled once."""

    weights: tuple[float, ...]

    def __call__(self, result: Filtered, states: Any) -> Any:
        known = ~jnp.isnan(states[..., 0])
        signal = sum(result.mean[..., i] * w for i, w in enumerate(self.weights) if w)
        errors = signal - jnp.where(known, states[..., 0], 0)
        return jnp.sum(jnp.where(known, errors, 0) ** 2) / jnp.sum(known)


def _to_likelihood(
    model: LinearModel, at_bound: bool, method: Method | None, data: Data, noise: Noise
) -> Fit:
    if not (at_bound or noise.is_stated):
        fitted = fit(model, data.ys, method, times=data.times)
        if float(fitted.model.R) >= noise.least or fitted.message == INTERRUPTED:
            return fitted
    return fit(model.replace(R=noise.least), data.ys, method, times=data.times)


def best_fit(name: str, model: LinearModel, method: Method | None, data: Data, noise: Noise) -> Fit:
    fits: list[Fit] = []
    for start, at_bound in _promising_starts(name, model, data, noise):
        if data.truth is None:
            fits.append(_to_likelihood(start, at_bound, method, data, noise))
        else:
            fits.append(to_truth(start, method, data, noise))
        best = min(fits, key=lambda fitted: fitted.loss)
        if fits[-1].message == INTERRUPTED:
            return dataclasses.replace(best, converged=False, message=INTERRUPTED)
    return best
