"""Gradient descent with an Optax optimiser: scheduled Adam unless the user brings another."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .problem import Problem, loss_at
from .record import Record

ROUND = 300  # iterations of one schedule
_RATE = 0.1  # raw values are free of units, so one rate serves them all
_CHECKS = 15  # how often in a round the held-out loss is taken
_HELD_OUT = 4  # batches
_SETTLED = 3e-3  # a gain that is not worth another round, as a share of the loss


def _adam(iterations: int) -> Any:
    import optax

    warmup = iterations // 20
    rate = optax.warmup_cosine_decay_schedule(_RATE / 10, _RATE, warmup, iterations, _RATE / 100)
    # A short memory, since gradients shrink by orders of magnitude on the way in.
    return optax.adam(rate if warmup else _RATE, b2=0.95, eps=1e-12)


class _Descent:
    def __init__(self, problem: Problem, record: Record, key: Any) -> None:
        self.problem, self.record = problem, record
        self.training_key, self.held_out = None, [None]
        if key is not None:
            self.training_key, *self.held_out = jax.random.split(key, 1 + _HELD_OUT)
        problem.check_start(self.held_out[0])
        self.check(problem.start)
        record.log(record.best_loss)

    def judge(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and gradient on data that are the same every time, and never trained on."""
        losses, gradients = zip(
            *(self.problem.evaluate(point, k) for k in self.held_out), strict=True
        )
        return float(np.mean(losses)), np.mean(gradients, 0)

    def check(self, point: np.ndarray) -> None:
        self.record.offer(point, self.judge(point)[0])

    def size(self, loss: float) -> float:
        return self.problem.observations or self.problem.unit(loss)

    def run(self, optimizer: Any, iterations: int, normalize: bool) -> np.ndarray:
        """One round from the best point; returns where it stood halfway."""
        problem, record = self.problem, self.record
        point = safe = halfway = record.best
        state, update = optimizer.init(point.astype(problem.dtype)), _updater(optimizer)
        typical, size = np.inf, self.size(record.best_loss)
        for count in range(1, iterations + 1):
            key = self.training_key
            key = key if key is None else jax.random.fold_in(key, len(record.history))
            loss, gradient = problem.evaluate(point, key)
            record.log(loss)
            if loss == np.inf:
                point = (point + safe) / 2
                continue
            if key is None:
                record.offer(point, loss)
            if normalize:
                size = 0.9 * min(size, 10 * self.size(loss)) + 0.1 * self.size(loss)
                # One wild run must not fill Adam's memory.
                norm = float(np.linalg.norm(gradient / size))
                kept = min(norm, 5 * typical)
                gradient = gradient / size * (kept / norm if norm else 1)
                typical = (kept if typical == np.inf else 0.9 * typical + 0.1 * kept) or np.inf
            values = (np.asarray(v, problem.dtype) for v in (point, loss, gradient))
            step, new_state = update(*values, state, problem.pair, problem.objective, key)
            if np.isfinite(step).all():
                safe, point, state = point, point + np.asarray(step, float), new_state
            if count == iterations // 2:
                halfway = point
            if key is not None and count % max(iterations // _CHECKS, 1) == 0:
                self.check(point)
        self.check(point)
        return halfway

    def has_settled(self, halfway: np.ndarray) -> bool:
        """Whether nothing is gained by going on as of late, nor by going straight downhill."""
        best = self.record.best
        loss, gradient = self.judge(best)
        downhill = -gradient / (np.abs(gradient).max() or 1)
        steps = [best - halfway, *(length * downhill for length in (0.01, 0.1, 1))]
        gain = loss - min(self.judge(best + step)[0] for step in steps)
        return bool(loss < np.inf and gain <= _SETTLED * self.size(loss))


def _updater(optimizer: Any) -> Callable[..., Any]:
    import optax

    update = optax.with_extra_args_support(optimizer).update

    @eqx.filter_jit
    def step(point: Any, loss: Any, gradient: Any, state: Any, *problem: Any) -> Any:
        extras = {"value": loss, "grad": gradient, "value_fn": lambda x: loss_at(x, *problem)}
        return update(gradient, state, point, **extras)

    return step


def minimize(problem: Problem, record: Record, optimizer: Any, key: Any, length: int) -> None:
    """Run rounds of `length` iterations until one ends settled. `key` is None for a fixed loss."""
    descent = _Descent(problem, record, key)
    while record.remaining > 0:
        count = min(length, record.remaining)
        chosen = _adam(count) if optimizer is None else optimizer
        if descent.has_settled(descent.run(chosen, count, normalize=optimizer is None)):
            return record.finish(True, "the loss stopped falling")
