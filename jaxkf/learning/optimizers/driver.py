"""The one optimisation loop behind `fit` and `tune`."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ...methods.protocol import Method
from ...models import AbstractModel
from ...models.checks import check_choice, check_count, check_function, is_traced
from ...models.learnable import raws, with_flat_raws
from ..em.likelihood import Likelihood
from ..marks import free_entries
from ..objectives.problem import CannotStart, Objective, Penalty, Problem
from ..result import Fit
from . import accelerated_em, descent, quasi_newton
from .history import INTERRUPTED, EarlyStop, Record
from .resuming import open_checkpoint

EM = "em"
_ITERATIONS = 4 * descent.ROUND
_PATIENCE = 30  # iterations of BFGS or EM
# How far further starts lie from the first: in a logarithm, and in any other raw value.
_SPREAD = (3.0, 1.5)


@dataclasses.dataclass
class Options:
    """The arguments of `fit` and `tune` that say how to optimise.

    `seed` scatters the starts. `call` holds the other arguments that a checkpoint must match.
    """

    optimizer: Any = None
    iterations: int | None = None
    progress: bool | None = None
    starts: int = 1
    seed: Any = None
    checkpoint: Any = None
    penalty: Penalty = None
    patience: int | None = None
    statistics: bool = False
    call: Any = None

    def __post_init__(self) -> None:
        optimizer = self.optimizer
        is_optax = hasattr(optimizer, "init") and hasattr(optimizer, "update")
        if not (optimizer is None or self.asks_for_em or is_optax):
            raise TypeError(
                f'`optimizer` must be an Optax optimiser, such as optax.adam(0.05), or "{EM}"; got '
                f"{optimizer!r}"
            )
        if self.iterations is not None:
            self.iterations = check_count("iterations", self.iterations)
        if self.patience is not None:
            self.patience = check_count("patience", self.patience)
        if self.penalty is not None:
            check_function("penalty", self.penalty, ("model", "method"))
        check_choice("statistics", self.statistics, (False, True))
        self.starts = check_count("starts", self.starts)
        self.seed = jax.random.key(0) if self.seed is None and self.starts > 1 else self.seed

    @property
    def asks_for_em(self) -> bool:
        return isinstance(self.optimizer, str) and self.optimizer == EM

    @property
    def limit(self) -> int:
        return self.iterations or _ITERATIONS


def check_trainable(verb: str, model: AbstractModel, method: Method, *data: Any) -> None:
    if is_traced((model, method, data)):
        raise TypeError(
            f"{verb} runs its own loop and cannot be called under jit, grad or vmap; differentiate "
            "kf.filter there instead"
        )


def scattered(problem: Problem, index: int, seed: Any) -> np.ndarray:
    """How far the start with this index lies from the given one, which is the first."""
    if index == 0:
        return np.zeros(len(problem.start))
    rng = np.random.default_rng([index, *np.ravel(jax.random.key_data(seed)).tolist()])
    shift = rng.normal(size=len(problem.start)) * np.where(problem.logarithmic, *_SPREAD)
    return shift * free_entries(problem.pair)


def _starts(problem: Problem, options: Options, keys: list[Any]) -> Iterator[np.ndarray]:
    """The given start, then others scattered about it, drawn in where the filter breaks down."""
    yield problem.start
    for index in range(1, options.starts):
        points = (problem.start + scattered(problem, index, options.seed) / 2**k for k in range(10))
        yield next((p for p in points if problem.judge(p, keys) < np.inf), problem.start)


def _rivals(problem: Problem, records: list[Record]) -> Iterator[np.ndarray]:
    """More starts, from a model that knows when an optimum like the first may not be the best."""
    if hasattr(problem.pair[0], "rival_starts") and problem.observations and records[0].converged:
        best: Any = with_flat_raws(problem.pair, records[0].choice.point)
        for rival in best[0].rival_starts(problem.observations):
            point = np.concatenate([np.ravel(raw) for raw in raws((rival, best[1]))], dtype=float)
            if problem.evaluate(point)[0] < np.inf:
                yield point


def _solve(solver: Callable[[Record], None], problem: Problem, record: Record, key: Any) -> None:
    with record:
        while not record.finished:
            try:
                solver(record)
                record.judge(record.best, record.best_loss)
                break
            except EarlyStop as stop:
                if risen := descent.rise(problem, record.history[0], record.best_loss, *stop.args):
                    record.finish(False, risen)
                elif not (reason := descent.shortfall(problem, record, key, record.validate)):
                    record.finish(True, "the validation loss stopped falling")
                elif record.remaining <= 0:
                    record.message = reason
                    break
    if record.keep is not None:
        record.keep(record.state())


def optimize(
    verb: str, problem: Problem, key: Any, options: Options, validation: Objective | None = None
) -> Fit:
    """Minimise a problem whose loss is random if there is a `key`."""
    optimizer, limit, starts = options.optimizer, options.limit, options.starts
    usual = descent.BRIEF_ROUND if problem.is_brief else descent.ROUND
    length = usual if options.iterations is None and optimizer is None else limit
    is_newton = options.asks_for_em or (key is None and optimizer is None and problem.true_slope)
    held_out = descent.split_key(key)[1]
    first_loss = problem.check_start(held_out[0])[0]

    def solver(record: Record) -> None:
        if isinstance(problem, Likelihood):
            return accelerated_em.minimize(problem, record, hand_over=optimizer is None)
        if is_newton:
            return quasi_newton.minimize(problem, record)
        return descent.minimize(problem, record, optimizer, key, length)

    def validate(point: np.ndarray) -> float:
        assert validation is not None
        return problem.value(point, validation, held_out[0])

    if validation is not None and validate(problem.start) == np.inf:
        try:
            validation.explain(*problem.pair, held_out[0])
        except Exception as error:
            error.add_note("This happened in the validation data, at the starting values.")
            raise
        raise CannotStart("the loss of `validation` is not finite at the starting values")
    file, judge = None, None if validation is None else validate
    if options.checkpoint is not None:
        file = open_checkpoint(
            options.checkpoint, options.call, problem, first_loss, judge, optimizer, key, is_newton
        )

    records: list[Record] = []
    interrupted = False
    rivals = _rivals(problem, records) if is_newton and starts == 1 else ()
    try:
        for index, start in enumerate(itertools.chain(_starts(problem, options, held_out), rivals)):
            name = verb if starts == 1 else f"{verb} {index + 1}/{starts}"
            record = Record(name, start, limit, options.progress)
            record.validate = judge
            usual = _PATIENCE if is_newton else max(length // 3, _PATIENCE)
            record.patience = options.patience or usual
            if file is not None:
                record.keep = functools.partial(file.keep, index)
                if index in file.states:
                    record.restore(file.states[index])
            records.append(record)
            if not record.finished:
                _solve(solver, problem, record, key)
    except KeyboardInterrupt:
        interrupted = True
        if not any(record.choice.score < np.inf for record in records):
            raise
    finally:
        if file is not None:
            file.write()

    scores = np.array([record.choice.score for record in records])
    best = records[int(np.argmin(scores))]
    converged, message = (False, INTERRUPTED) if interrupted else (best.converged, best.message)
    model, method = with_flat_raws(problem.pair, best.choice.point)
    return Fit(
        model,
        method,
        best.choice.loss,
        np.array(best.history),
        converged,
        message,
        best.validation_history,
        scores if starts > 1 or len(scores) > 1 else None,
        penalty=None if problem.penalty is None else problem.penalty_at(best.choice.point),
    )
