"""Exact filters for the scalar problems, in NumPy, by which the approximate ones are judged."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

from ..models import Step
from ..models.sde.model import SDEModel


class Reference(NamedTuple):
    """Posterior means and deviations, shaped like the observations."""

    mean: np.ndarray
    std: np.ndarray
    log_likelihood: Any = None

    def distance(self, means: Any) -> float:
        """The RMS distance of other means from these, each in its step's posterior deviations."""
        errors = (np.reshape(means, self.mean.shape) - self.mean) / self.std
        return float(np.sqrt(np.mean(errors**2)))


def benes_filter(model: SDEModel, ys: np.ndarray) -> Reference:
    """For `benes` and `ys` of shape (B, T). The posterior is cosh x times a random walk's."""
    mean, variance, rows = np.zeros(len(ys)), 0.0, []
    for y in np.transpose(ys):
        variance += float(model.dt)
        gain = variance / (variance + float(model.R))
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        tilt = np.tanh(mean)
        rows.append([mean + variance * tilt, np.sqrt(variance + variance**2 * (1 - tilt**2))])
    return Reference(*np.transpose(rows, (1, 2, 0)))


def grid_filter(model: SDEModel, ys: np.ndarray, reach: float = 6, points: int = 601) -> Reference:
    """For a scalar model with a constant diffusion, and `ys` of shape (B, T), over ±`reach`.

    The SDE becomes a chain of jumps between neighbours, with an error of order spacing².
    """
    grid, spacing = np.linspace(-reach, reach, points, retstep=True)
    step = Step(jnp.int32(0), 0 * model.dt, model.dt, params=model.params)

    def along(function: Any, xs: np.ndarray) -> np.ndarray:
        return np.asarray(jax.vmap(lambda x: function(x, step))(xs[:, None]), float).ravel()

    intensity = along(model.diffusion_at, grid[:1])[0] ** 2
    tilt = np.exp(along(model.drift_at, grid[1:] - spacing / 2) * spacing / intensity)
    rates = intensity / (2 * spacing**2) * (np.diag(tilt, 1) + np.diag(1 / tilt, -1))
    transition = np.maximum(expm((rates - np.diag(rates.sum(1))) * float(model.dt)), 0)
    signal, noise = along(model.observe, grid), model.observation_noise(step).item()

    start, variance = (value.item() for value in model.prior())
    density = np.exp(-((grid - start) ** 2) / (2 * max(variance, 1e-3 * spacing**2)))[None]
    density /= density.sum()
    rows, total = [], np.zeros(len(ys))
    for k, y in enumerate(np.transpose(ys)):
        if k or model.predict_first:
            density = density @ transition
        likelihood = np.exp(-((y[:, None] - signal) ** 2) / (2 * noise)) / np.sqrt(
            2 * np.pi * noise
        )
        density = density * np.nan_to_num(likelihood, nan=1)
        total += np.log(density.sum(1))
        density /= density.sum(1, keepdims=True)
        rows.append([density @ grid, np.sqrt(density @ grid**2 - (density @ grid) ** 2)])
    mean, std = np.transpose(rows, (1, 2, 0))
    return Reference(mean, std, total)
