"""The E-step for sensors without noise, whose information is infinite.

It is the ordinary smoother, on a state that holds the present step and the one before.
"""

from typing import Any

import jax
import numpy as np

from ...inference.verbs import smooth
from ...models import LinearModel, Step
from .equations import Layout, Values
from .posterior import Moments, Posterior, of_observation, of_prior


def _reader(name: str) -> Any:
    def read(step: Step) -> Any:
        return step.u[name]

    return read


# At module level, so that every E-step is the same program.
_READERS = {name: _reader(name) for name in "FQbHR"}


def by_smoother(layout: Layout, prior: Values, move: Values, sensor: Values) -> Posterior:
    size, groups, copies = layout.size, layout.groups, layout.copies
    steps = len(layout.moves) // groups

    def by_sequence(rows: np.ndarray, count: int = steps) -> np.ndarray:
        """From the axes (row, copy) to (sequence, step)."""
        rows = np.broadcast_to(rows, (groups * count, copies, *rows.shape[2:]))
        return layout.by_group(rows).swapaxes(1, 2).reshape(groups * copies, count, *rows.shape[2:])

    def matrices(rows: np.ndarray, count: int = steps) -> np.ndarray:
        return by_sequence(rows.reshape(-1, 1, *rows.shape[-2:]), count)

    def widened(rows: np.ndarray, axes: int) -> np.ndarray:
        return np.pad(rows, [(0, 0)] * (rows.ndim - axes) + [(0, size)] * axes)

    moves = layout.moves[:, None, None]
    into = {
        "F": matrices(widened(move.matrix * moves, 2) + np.eye(2 * size, k=-size)),
        "Q": matrices(widened(move.noise.cov * moves, 2)),
        "b": by_sequence(widened(move.offset * moves, 1)),
    }
    inputs = {name: np.roll(rows, 1, 1) for name, rows in into.items()}
    # The prior is the move into the first step, since it may differ between sequences.
    inputs["F"][:, 0] = widened(np.eye(size), 2)
    inputs["Q"][:, :1] = matrices(widened(prior.noise.cov, 2), 1)
    inputs["b"][:, :1] = by_sequence(widened(prior.offset, 1), 1)
    inputs |= {"H": matrices(widened(sensor.matrix, 1)), "R": matrices(sensor.noise.cov)}
    targets = layout.ys - sensor.offset
    ys = by_sequence(np.where(layout.observed[:, None], targets, np.nan))
    if not all(np.isfinite(rows).all() for rows in (targets, *inputs.values())):
        raise np.linalg.LinAlgError
    with jax.enable_x64(True):
        diffuse = (*layout.diffuse.tolist(), *[False] * size)
        start: dict[str, Any] = {"m0": np.zeros(2 * size), "P0": 0.0, "diffuse": diffuse}
        model = LinearModel(**_READERS, **start, predict_first=True)
        result = smooth(model, ys, inputs=inputs, throw=False)

    pairs = np.asarray(result.mean).reshape(groups, copies, steps, -1).swapaxes(1, 2)
    covs = np.asarray(result.cov)[:groups]
    state, cov = (
        rows.reshape(-1, *rows.shape[2:]) for rows in (pairs[..., :size], covs[..., :size, :size])
    )
    later, joint = (np.roll(rows, -1, 1).reshape(-1, *rows.shape[2:]) for rows in (pairs, covs))
    matrix = np.broadcast_to(move.matrix, cov.shape)
    to_error = moves * np.concatenate([np.broadcast_to(np.eye(size), cov.shape), -matrix], 2)
    error, cross = later @ to_error.mT - moves * move.offset, to_error @ joint
    return Posterior(
        -float(np.asarray(result.log_likelihood).sum()),
        of_prior(prior, pairs[:, 0, :, :size], covs[:, 0, :size, :size]),
        Moments(state, cov, error, None, cross[..., size:], cross @ to_error.mT),
        of_observation(targets, sensor.matrix, state, cov),
    )
