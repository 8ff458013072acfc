"""The one optimisation loop behind `fit` and `tune`."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ...errors import ConvergenceWarning
from ...methods.protocol import Method
from ...models import AbstractModel
from ...models.checks import check_count, is_traced
from ...models.learnable import with_flat_raws
from ..objectives.problem import Objective, Problem
from ..result import Fit
from ..uncertainty import free_entries
from . import descent, quasi_newton
from .checkpoint import Checkpoint, fingerprint
from .history import INTERRUPTED, EarlyStop, Record

_ITERATIONS = 4 * descent.ROUND
_PATIENCE = 30  # iterations of L-BFGS
# How far further starts lie from the first: in a logarithm, and in any other raw value.
_SPREAD = (3.0, 1.5)


def check_trainable(verb: str, model: AbstractModel, method: Method, *data: Any) -> None:
    if is_traced((model, method, data)):
        raise TypeError(
            f"{verb} runs its own loop and cannot be called under jit, grad or vmap; differentiate "
            "kf.filter there instead"
        )


def _starts(problem: Problem, count: int, seed: Any, keys: list[Any]) -> Iterator[np.ndarray]:
    """The given start, then others scattered about it, drawn in where the filter breaks down."""
    yield problem.start
    for index in range(1, count):
        rng = np.random.default_rng([index, *np.ravel(jax.random.key_data(seed)).tolist()])
        shift = rng.normal(size=len(problem.start)) * np.where(problem.logarithmic, *_SPREAD)
        points = (problem.start + shift * free_entries(problem.pair) / 2**k for k in range(10))
        yield next((p for p in points if problem.judge(p, keys) < np.inf), problem.start)


def _solve(solver: Callable[[Record], None], problem: Problem, record: Record) -> None:
    with record:
        try:
            solver(record)
            record.judge(record.best, record.best_loss)
        except EarlyStop as stop:
            risen = descent.rise(problem, record.history[0], record.best_loss, *stop.args)
            record.finish(risen is None, risen or "the validation loss stopped falling")
    if record.keep is not None:
        record.keep(record.state())


def optimize(
    verb: str,
    problem: Problem,
    key: Any,
    optimizer: Any,
    iterations: int | None,
    progress: bool | None,
    *,
    validation: Objective | None = None,
    patience: int | None = None,
    starts: int = 1,
    seed: Any = None,
    checkpoint: Any = None,
) -> Fit:
    """Minimise a problem whose loss is random if there is a `key`. `seed` scatters the starts."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must be an Optax optimiser, such as optax.adam(0.05); got {optimizer!r}"
        )
    limit = _ITERATIONS if iterations is None else check_count("iterations", iterations)
    starts = check_count("starts", starts)
    length = descent.ROUND if iterations is None and optimizer is None else limit
    is_newton = key is None and optimizer is None and problem.true_slope
    held_out = descent.split_key(key)[1]
    seed = jax.random.key(0) if seed is None and starts > 1 else seed
    first_loss = problem.check_start(held_out[0])[0]

    def solver(record: Record) -> None:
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
        raise ValueError("the loss of `validation` is not finite at the starting values")
    file = None
    if checkpoint is not None:
        steps = optimizer and descent.signature(optimizer, problem.start.astype(problem.dtype))
        setting = (problem.pair, problem.data, validation, key, is_newton, steps)
        file = Checkpoint(checkpoint, fingerprint(setting), first_loss)

    records: list[Record] = []
    interrupted = False
    try:
        for index, start in enumerate(_starts(problem, starts, seed, held_out)):
            name = verb if starts == 1 else f"{verb} {index + 1}/{starts}"
            record = Record(name, start, limit, progress)
            record.validate = None if validation is None else validate
            record.patience = patience or (_PATIENCE if is_newton else max(length // 3, _PATIENCE))
            if file is not None:
                record.keep = functools.partial(file.keep, index)
                if index in file.states:
                    record.restore(file.states[index])
            records.append(record)
            if not record.finished:
                _solve(solver, problem, record)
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
    if not converged:
        warning = f"{verb} did not converge: {message}. The best values so far are returned."
        warnings.warn(warning, ConvergenceWarning, stacklevel=3)
    model, method = with_flat_raws(problem.pair, best.choice.point)
    return Fit(
        model,
        method,
        best.choice.loss,
        np.array(best.history),
        converged,
        message,
        best.validation_history,
        scores if starts > 1 else None,
    )
