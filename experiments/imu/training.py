"""Training: the calibration by least squares, and then the noise by `kf.fit`."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

import jaxkf as kf
from jaxkf import quaternion

from .calibration import Calibration, Evidence, calibrate
from .estimator import Estimator, integrate
from .integrator import NO_TURN, block_samples
from .model import SIZE, block_model, first_guess, observations
from .recordings import Trial, disturbed, rotations, varied

_VARIANTS, _BATCH = 78, 8
_RATE, _DECAY = 0.08, 0.3


def scored_blocks(trials: Sequence[Trial]) -> int:
    """How many blocks reach the last scored sample of every trial."""
    return max((np.flatnonzero(t.counts)[-1] + 1) // block_samples(t.rate) for t in trials)


def example(calibration: Calibration, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """The blocks, and the states after them that would make the output exact; NaN if unscored."""
    outputs, blocks, size = integrate(calibration, trial)
    ends = size * np.arange(1, len(blocks) + 1) - 1
    scored = np.flatnonzero(trial.counts[ends[1:]]) + 1
    # With no estimate, the output is the block's turn and then the lead over the delay.
    lead = rotations(blocks[scored, :4]).inv() * rotations(outputs[ends[scored]])
    states = np.full((len(blocks), SIZE), np.nan)
    targets = rotations(trial.truth[ends[scored]]) * lead.inv()
    states[scored, :4] = targets.as_quat(scalar_first=True)
    if not len(scored):
        raise ValueError(f"{trial.name} moves too briefly to learn from")
    return blocks, states


def loss(estimates: kf.Filtered, states: Array) -> Array:
    """The mean of log(1 + score), so that no one hard trial is chased at the others' cost."""
    known = ~jnp.isnan(states[..., :1])
    truth = jnp.where(known, states[..., :4], NO_TURN[None, None])
    errors = quaternion.multiply(quaternion.conjugate(estimates.mean[..., :4]), truth)
    squares = jnp.where(known, 2 * errors[..., 1:], 0) ** 2
    return jnp.log1p(jnp.degrees(jnp.sqrt(squares.sum((1, 2)) / known.sum((1, 2))))).mean()


@functools.cache
def _optimizer(iterations: int) -> Any:
    """Adam, with a decay that draws the values back to the first guess, and the network to zero."""
    warmup = iterations // 10
    rates = optax.warmup_cosine_decay_schedule(_RATE / 5, _RATE, warmup, iterations, _RATE / 20)
    adam = optax.adamw(rates, b1=0.8, b2=0.95, weight_decay=_DECAY)
    return optax.chain(optax.clip_by_global_norm(0.5), adam)


class Course:
    """What a filter learns from. Courses of one `length`, in blocks, share their compiled code."""

    def __init__(self, trials: Sequence[Trial], found: Sequence[Evidence], length: int) -> None:
        self.trials, self.length, self.calibration = trials, length, calibrate(found)
        self.earth = np.median([each.field[1:] for each in found], 0)

    def _fitted(self, rows: np.ndarray, **padding: Any) -> np.ndarray:
        return np.pad(
            rows[: self.length], ((0, max(self.length - len(rows), 0)), (0, 0)), **padding
        )

    @functools.cached_property
    def examples(self) -> tuple[np.ndarray, np.ndarray]:
        """The blocks and target states of variants of the trials, a third of them disturbed."""
        rng, blocks, states = np.random.default_rng(0), [], []
        count = max(_VARIANTS, 3 * len(self.trials))
        for k in range(count):
            trial = varied(self.trials[k % len(self.trials)], rng)
            trial = disturbed(trial, rng) if 3 * k >= 2 * count else trial
            inputs, targets = example(self.calibration, trial)
            blocks.append(self._fitted(inputs, mode="edge"))
            states.append(self._fitted(targets, constant_values=np.nan))
        return np.stack(blocks), np.stack(states)

    def untrained(self) -> Estimator:
        return Estimator(self.calibration, first_guess(self.earth))

    def trained(self, iterations: int, network: bool = True) -> Estimator:
        if not iterations:
            return self.untrained()
        (blocks, states), rate = self.examples, self.trials[0].rate
        seconds = block_samples(rate) / rate
        with warnings.catch_warnings():
            # Stopping early is part of what keeps it from learning the trials by heart.
            warnings.filterwarnings("ignore", "fit did not converge: it stopped at the limit")
            fitted = kf.fit(
                block_model(first_guess(self.earth, network), seconds),
                observations(blocks, seconds),
                inputs=blocks,
                states=states,
                loss=loss,
                optimizer=_optimizer(iterations),
                iterations=iterations,
                batch_size=_BATCH,
                statistics=False,
            )
        return Estimator(self.calibration, fitted.model.params)
