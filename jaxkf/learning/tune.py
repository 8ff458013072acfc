"""Learning from simulated data."""

import dataclasses
import functools
from collections.abc import Callable
from os import PathLike
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..compiler.calls.snapshot import with_snapshot
from ..compiler.devices import where_its_arrays_are
from ..data.series import empty_series
from ..data.spacing import with_usual_spacing
from ..evaluation.exact_error import obstacle
from ..evaluation.simulate import check_can_draw_for, check_can_simulate
from ..methods.default import choose_method
from ..methods.protocol import Method
from ..methods.shortcuts import DiscreteSettings, ready_density
from ..models import AbstractModel
from ..models.checks import check_choice, check_count, check_key
from ..models.learnable import tied, values
from .minimax import minimax
from .objectives.expected_loss import Exact, Simulated, has_exact_loss, one_run, reference_errors
from .objectives.losses import ON_SQUARES, PEAK, Loss
from .objectives.problem import Problem
from .optimizers.driver import Options, check_trainable, optimize
from .optimizers.history import INTERRUPTED
from .result import Fit
from .summary import announce

_RUNS = 128
# Evaluations of an exact and of a simulated loss that the search of discrete settings may take.
_EXACT_SEARCH, _SIMULATED_SEARCH = 8000, 1500
_SEARCH_PER_ITERATION = 10
_SEARCH_STREAM = 2**31 - 1  # beyond any iteration's, so its draws are its own


def _check_exact(model: AbstractModel, method: Method, truth: Any, loss: Any, runs: Any) -> None:
    if runs is not None:
        raise ValueError("exact=True simulates nothing, so `runs` has no effect: leave out one")
    if loss not in ON_SQUARES:
        raise ValueError(f'exact=True needs loss="mse", "relative_mse" or "{PEAK}", got {loss!r}')
    if reason := obstacle(model, method, truth):
        raise ValueError(f"exact=True cannot be used: {reason}")


def _with_search(problem: Problem, steps: int, key: Any, options: Options) -> Fit:
    """Fit the marked values, search the method's discrete settings, and fit the values again."""
    iterations = options.iterations

    def fit_values(problem: Problem, **changes: Any) -> Fit:
        return optimize("tune", problem, key, dataclasses.replace(options, **changes))

    def loss_of(model: AbstractModel, method: Method) -> Problem:
        return Problem(model, method, problem.objective, None, problem.penalty)

    # Both fits have the same key, and so are judged on the same held-out draws.
    first = fit_values(problem, iterations=iterations and (iterations + 1) // 2)
    left = iterations and iterations - (len(first.history) - 1)
    if first.message == INTERRUPTED or (left is not None and left <= 0):
        return first
    budget, search_key = _EXACT_SEARCH, None
    if key is not None:
        budget, search_key = _SIMULATED_SEARCH, jax.random.fold_in(key, _SEARCH_STREAM)
    budget = min(budget, _SEARCH_PER_ITERATION * iterations) if iterations else budget
    try:
        pair = first.method._search(first.model, loss_of, search_key, steps, budget)
        if pair is None and (first.converged or iterations is None):
            return first
        model, method = pair or (first.model, first.method)
        moved = Problem(model, method, problem.objective, problem.observations, problem.penalty)
        second = fit_values(moved, iterations=left, starts=1, checkpoint=None)
    except KeyboardInterrupt:
        return dataclasses.replace(first, converged=False, message=INTERRUPTED)
    history = np.concatenate([first.history, second.history[1:]])
    best = second if second.loss <= first.loss else first
    return dataclasses.replace(best, history=history, start_losses=first.start_losses)


@where_its_arrays_are
@with_snapshot
def tune(
    model: AbstractModel,
    method: Method | None = None,
    *,
    steps: int,
    key: PRNGKeyArray | None = None,
    truth: AbstractModel | None = None,
    runs: int | None = None,
    loss: str | Callable[..., Any] = "mse",
    exact: bool | None = None,
    inputs: Any = None,
    times: Any = None,
    optimizer: Any = None,
    iterations: int | None = None,
    progress: bool | None = None,
    starts: int = 1,
    checkpoint: str | PathLike[str] | None = None,
    penalty: Callable[[Any, Any], Any] | None = None,
) -> Fit:
    """Learn the values marked by `kf.learn` on sequences drawn afresh at every iteration.

    A marked `GainTable` has its breakpoints moved too, and comes back with whole ones.
    Ctrl-C stops it, and returns the best values so far.

    Args:
        model: The model that the filter is given, at its starting values.
        method: As in `filter`.
        steps: The length of each sequence.
        key: A random key.
        truth: The model that the sequences are drawn from; by default `model` as it starts.
        runs: Sequences in each iteration; by default 128.
        loss: As in `fit`, or "peak_relative_mse": the largest ratio over steps and states, where
            "relative_mse" is their mean. `history` then holds smooth bounds on it.
        exact: Whether to take a loss on squared errors from `error_covariance`, free of noise and
            of `key`. By default it is, if the truth and the filter are linear and `runs` is not
            given.
        inputs: As in `filter`.
        times: As in `filter`.
        optimizer: Any Optax optimiser; by default Adam with a decaying rate, or BFGS for an
            exact loss.
        iterations: The most iterations to take; by default, until the loss settles.
        progress: As in `fit`.
        starts: As in `fit`.
        checkpoint: As in `fit`. Of a table's tuning it keeps the part before the breakpoints move.
        penalty: As in `fit`.
    """
    model, method = tied((model, choose_method(model, method)))
    check_choice("exact", exact, (None, False, True))
    seed = jax.random.key(0) if exact and key is None else check_key(key, "tune")
    check_trainable("tune", model, method, penalty, truth, key, inputs, times)
    options = Options(optimizer, iterations, progress, starts, seed, checkpoint, penalty)
    if options.asks_for_em:
        raise ValueError('optimizer="em" needs recorded data: give them to kf.fit')
    check_can_simulate("model" if truth is None else "truth", model if truth is None else truth)
    check_can_draw_for(type(method).__name__, method, ready_density(method))
    truth = values(model if truth is None else truth)
    steps, criterion = check_count("steps", steps), Loss(loss)
    count = _RUNS if runs is None else check_count("runs", runs)
    if loss in ON_SQUARES and truth.state_size != model.state_size:
        raise ValueError(
            f"`truth` has {truth.state_size} states and `model` has {model.state_size}, so their "
            'errors are undefined: use loss="nll", or a function that picks the states to compare'
        )
    if exact:
        _check_exact(model, method, truth, loss, runs)
    series = empty_series(
        [truth, model], steps, None if exact else count, inputs, times, quiet=method.reads_data
    )
    if exact is None and runs is None and loss in ON_SQUARES:
        exact = has_exact_loss(model, method, truth, series)
    options.call = steps, series.rows.u, series.rows.t, loss, None if exact else count
    objective: Exact | Simulated
    if exact:
        objective, reference_key, key = Exact(truth, one_run(series), criterion), None, None
    else:
        objective = Simulated(truth, series, criterion, values(ready_density(method)))
        reference_key, key = jax.random.split(seed)
    if loss == "relative_mse":
        reference = reference_errors(objective, model, reference_key)
        objective = dataclasses.replace(objective, loss=Loss(loss, reference))
    problem = Problem(model, method, objective, count * steps if loss == "nll" else None, penalty)

    def solve(problem: Problem, options: Options) -> Fit:
        if isinstance(method, DiscreteSettings) and method._is_searched:
            return _with_search(problem, steps, key, options)
        return optimize("tune", problem, key, options)

    if loss == PEAK:
        divisor = functools.partial(reference_errors, objective, model)
        fitted = minimax(problem, key, options, solve, divisor)
    else:
        fitted = solve(problem, options)
    announce("tune", fitted)
    return dataclasses.replace(fitted, model=with_usual_spacing(fitted.model, series, times))
