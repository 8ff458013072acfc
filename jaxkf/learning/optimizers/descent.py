"""Gradient descent with an Optax optimiser: scheduled Adam unless the user brings another."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...compiler.calls.snapshot import call_user
from ...compiler.devices import precise_jit
from ..objectives.problem import Problem, loss_at
from .checkpoint import like, plain
from .history import Record, at_limit
from .trial import trial_points

ROUND = 300  # iterations of one schedule
BRIEF_ROUND = 60  # for a problem that `is_brief`
_RATE = 0.1  # raw values are free of units, so one rate serves them all
_CHECKS, _BRIEF_CHECKS = 15, 3  # how often in a round the held-out loss is taken, at least
_HELD_OUT = 4  # batches
_NEAR = 0.01  # nats short of a likelihood's maximum, which is a seventh of a standard error
_TRIAL_STREAM = 2**31 - 1  # beyond any iteration's
_HOVER = 10  # how far above its best a settled descent may end, in gains not worth a round


@functools.lru_cache(maxsize=16)
def _adam(iterations: int, is_brief: bool = False) -> Any:
    import optax

    warmup = iterations // 20
    rate = optax.warmup_cosine_decay_schedule(_RATE / 10, _RATE, warmup, iterations, _RATE / 100)
    # A short memory, since gradients shrink by orders of magnitude on the way in.
    b1, b2 = (0.6, 0.85) if is_brief else (0.9, 0.95)
    return optax.adam(rate if warmup else _RATE, b1, b2, eps=1e-12)


def _step(optimizer: Any, point: Any, loss: Any, gradient: Any, state: Any, function: Any) -> Any:
    """An update, with the extra arguments that it takes. Its class does not tell which."""
    extras = {"value": loss, "grad": gradient, "value_fn": function}
    taken = inspect.signature(optimizer.update).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        extras = {name: extra for name, extra in extras.items() if name in list(taken)[3:]}
    return call_user(optimizer.update, gradient, state, point, **extras)


def _loss_of(problem: Any, point: Any) -> Any:
    return loss_at(point, *problem)


@precise_jit
def _update(optimizer: Any, point: Any, loss: Any, gradient: Any, state: Any, *problem: Any) -> Any:
    return _step(optimizer, point, loss, gradient, state, jax.tree_util.Partial(_loss_of, problem))


def signature(optimizer: Any, start: np.ndarray) -> Any:
    """What tells optimisers apart: their state, and their first steps on a parabola."""
    point = np.ones_like(start)
    first = state = optimizer.init(point)
    sizes = []
    for count in range(1, 4):
        loss = np.sum(point**2)
        step, state = _step(optimizer, point, loss, 2 * point, state, lambda x: (x**2).sum())
        # Rounded, since another machine may resume the run.
        sizes.append(f"{float(np.abs(step).sum()):.3e}")
        point = point + np.asarray(step) + count
    return first, sizes


def split_key(key: Any) -> tuple[Any, list[Any]]:
    """The key to train with, and those of the batches that are never trained on."""
    if key is None:
        return None, [None]
    training, *held_out = jax.random.split(key, 1 + _HELD_OUT)
    return training, held_out


def _size(problem: Problem, loss: float) -> float:
    return problem.observations or float(problem.unit(loss))


def rise(problem: Problem, first: float, best: float, latest: float) -> str | None:
    """What went wrong, if a descent has ended well above its best loss."""
    hover = _HOVER * problem.settled * _size(problem, best)
    # On a jagged loss it may hover higher, if it keeps most of what it has gained.
    if latest - best <= np.clip((first - best) / 4, hover, 3 * hover):
        return None
    return (
        f"the loss rose from its best, {best:.6g}, to {latest:.6g}; the learning rate may be too "
        "high, or the gradient too noisy to follow, as it is through a chaotic model"
    )


@dataclasses.dataclass
class _Round:
    """All that a round carries from one iteration to the next, but for the optimiser's state."""

    length: int
    point: np.ndarray
    safe: np.ndarray  # the last point that did not break down
    halfway: np.ndarray
    size: float  # of the loss
    typical: float = np.inf  # the gradient's norm, in that unit
    count: int = 0

    def normalized(self, gradient: np.ndarray, size: float) -> np.ndarray:
        self.size = 0.9 * min(self.size, 10 * size) + 0.1 * size
        # One wild run must not fill Adam's memory.
        norm = float(np.linalg.norm(gradient / self.size))
        kept = min(norm, 5 * self.typical)
        typical = kept if self.typical == np.inf else 0.9 * self.typical + 0.1 * kept
        self.typical = typical or np.inf
        return gradient / self.size * (kept / norm if norm else 1)


class _Descent:
    def __init__(self, problem: Problem, record: Record, key: Any) -> None:
        self.problem, self.record = problem, record
        self.training_key, self.held_out = split_key(key)
        if not record.history:
            record.log(self.judge(record.best))
            self.check(record.best, record.history[0])

    def judge(self, point: np.ndarray) -> float:
        return self.problem.judge(point, self.held_out)

    def check(self, point: np.ndarray, loss: float, /, **solver: Any) -> None:
        self.record.offer(point, loss)
        self.record.checkpoint(point, loss, solver)

    def size(self, loss: float) -> float:
        return _size(self.problem, loss)

    def run(self, optimizer: Any, length: int) -> _Round:
        """One round from the best point, or the rest of one."""
        problem, record, saved = self.problem, self.record, self.record.solver
        now = _Round(length, record.best, record.best, record.best, self.size(record.best_loss))
        if saved:
            now = _Round(**{name: saved[name] for name in vars(now)})
        chosen = _adam(now.length, problem.is_brief) if optimizer is None else optimizer
        state = chosen.init(now.point.astype(problem.dtype))
        if saved:
            leaves, tree = jax.tree.flatten(state)
            state = jax.tree.unflatten(tree, [like(x, saved[str(i)]) for i, x in enumerate(leaves)])
        checks = _BRIEF_CHECKS if problem.is_brief else _CHECKS
        period = max(min(now.length // checks, problem.period), 1)
        problem.refresh(now.point, self.held_out)
        while now.count < now.length and record.remaining > 0:
            state = self.step(now, chosen, state, normalize=optimizer is None)
            if now.count == now.length // 2:
                now.halfway = now.point
            if now.count % period == 0 or now.count == now.length or record.remaining == 0:
                arrays = {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(state))}
                self.check(now.point, self.judge(now.point), **vars(now), **arrays)
        record.solver = {}
        return now

    def step(self, now: _Round, optimizer: Any, state: Any, normalize: bool) -> Any:
        problem, record, key = self.problem, self.record, self.training_key
        key = key if key is None else jax.random.fold_in(key, len(record.history))
        loss, gradient = problem.evaluate(now.point, key)
        record.log(loss)
        now.count += 1
        if loss == np.inf:
            now.point = (now.point + now.safe) / 2
            return state
        if key is None:
            record.offer(now.point, loss)
        if normalize:
            gradient = now.normalized(gradient, self.size(loss))
        values = (np.asarray(v, problem.dtype) for v in (now.point, loss, gradient))
        setting = problem.pair, problem.objective, key, problem.penalty
        step, new_state = _update(optimizer, *values, state, *setting)
        if not np.isfinite(step).all():
            return state
        now.safe, now.point = now.point, now.point + np.asarray(step, float)
        return new_state

    def has_settled(self, halfway: np.ndarray) -> bool:
        """Whether little is gained by going on as of late, or along the gradient."""
        best, loss = self.record.best, self.record.best_loss
        self.problem.refresh(best, self.held_out)
        gradient = np.mean([self.problem.evaluate(best, key)[1] for key in self.held_out], 0)
        downhill = -gradient / (np.abs(gradient).max() or 1)
        sizes = [0.01, 0.1, 1]
        if self.record.history[0] - loss <= self.problem.settled * self.size(loss):
            # A gradient that has led nowhere may point the wrong way.
            sizes += [-size for size in sizes]
        steps = [best - halfway, *(size * downhill for size in sizes)]
        gain = loss - min(self.judge(best + step) for step in steps)
        return bool(loss < np.inf and gain <= self.problem.settled * self.size(loss))


def can_resume(problem: Problem, record: Record, optimizer: Any) -> bool:
    """Whether any round that the record was in the middle of has this optimiser's state."""
    if not (saved := record.solver):
        return True
    chosen = _adam(saved["length"], problem.is_brief) if optimizer is None else optimizer
    state = jax.tree.leaves(chosen.init(problem.rounded(problem.start)))
    shapes = {name: np.shape(value) for name, value in saved.items() if name.isdigit()}
    return shapes == {str(i): plain(leaf).shape for i, leaf in enumerate(state)}


def first_losses(problem: Problem, optimizer: Any, key: Any, count: int) -> list[float]:
    """The history of a run after `count` iterations."""
    record = Record("", problem.start, count, False)
    _Descent(problem, record, key).run(optimizer, ROUND)
    return record.history


def shortfall(
    problem: Problem,
    record: Record,
    key: Any,
    validate: Callable[[np.ndarray], float] | None = None,
) -> str | None:
    """Why the run has not converged, if a trial finds a lower loss, or a lower one by `validate`.

    While iterations remain it can go on from there. It is finished if it cannot learn some value.
    """
    key, held_out = split_key(key)
    tolerance = problem.settled * _size(problem, record.best_loss)
    if key is not None:
        key = jax.random.fold_in(key, _TRIAL_STREAM)
    elif problem.observations and problem.true_slope and validate is None:
        tolerance = _NEAR + 2 * problem.noise(record.best_loss)
    points, complaint = trial_points(problem, record.best, key, held_out, tolerance)
    if complaint:
        record.finish(False, complaint)
    if not points:
        return complaint
    judge = functools.partial(problem.judge, keys=held_out)
    scores = list(map(validate or judge, points))
    point, gain = points[np.argmin(scores)], record.best_loss - min(scores)
    if validate is not None:
        gain = record.choice.score - min(scores)
    if not gain > tolerance:
        return None
    if record.remaining > 0:
        record.offer(point, loss := judge(point))
        record.judge(point, loss)
        record.solver = {}
    return (
        f"{at_limit(record.iterations)}, while the {'validation ' * bool(validate)}loss can fall "
        f"by another {gain:.2g} or more"
    )


def minimize(problem: Problem, record: Record, optimizer: Any, key: Any, length: int) -> None:
    """Run rounds of `length` iterations until one ends settled. `key` is None for a fixed loss."""
    descent = _Descent(problem, record, key)
    while not record.finished and (record.remaining > 0 or record.solver):
        ended = descent.run(optimizer, min(length, record.remaining))
        risen = rise(problem, record.history[0], record.best_loss, descent.judge(ended.point))
        if risen or not descent.has_settled(ended.halfway):
            record.message = risen or at_limit(record.iterations)
        elif reason := shortfall(problem, record, key):
            record.message = reason
        else:
            record.finish(True, "the loss stopped falling")
