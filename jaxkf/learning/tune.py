"""Learning from simulated data."""

import dataclasses
import functools
import math
from collections.abc import Callable
from os import PathLike
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..compiler.calls.snapshot import with_snapshot
from ..compiler.devices import where_its_arrays_are
from ..data.spacing import with_usual_spacing
from ..evaluation.exact_error import obstacle
from ..evaluation.monte_carlo.online_statistics import check_share
from ..evaluation.simulate import check_can_draw_for, check_can_simulate
from ..evaluation.world import Source, World, example_of, is_drawn, series_for, world_of
from ..methods.default import choose_method
from ..methods.protocol import Method
from ..methods.shortcuts import DiscreteSettings, ready_density
from ..models import AbstractModel
from ..models.checks import check_choice, check_count, check_key
from ..models.learnable import marks, raws, tied, values
from .minimax import minimax
from .objectives.expected_loss import Exact, Simulated, has_exact_loss, one_run, reference_errors
from .objectives.losses import ON_SQUARES, PEAK, Loss
from .objectives.problem import Problem
from .optimizers.driver import Options, check_trainable, optimize
from .optimizers.history import INTERRUPTED, at_limit
from .result import Fit
from .summary import announce

_RUNS, _TAIL_RUNS = 128, 32  # by default in a batch, and at least in its worst share
# Evaluations of an exact and of a simulated loss that the search of discrete settings may take.
_EXACT_SEARCH, _SIMULATED_SEARCH = 8000, 1500
_SEARCH_PER_ITERATION = 10
_SEARCH_STREAM = 2**31 - 1  # beyond any iteration's, so its draws are its own


def _check_exact(
    model: AbstractModel, method: Method, truth: Any, world: World, loss: Any, **unused: Any
) -> None:
    for name, value in () if world.is_random else unused.items():
        if value is not None:
            raise ValueError(
                f"exact=True simulates nothing, so `{name}` has no effect: leave out one"
            )
    if world.compare is not None:
        raise ValueError("exact=True cannot be used with `compare`: leave out one")
    if loss not in ON_SQUARES:
        raise ValueError(f'exact=True needs loss="mse", "relative_mse" or "{PEAK}", got {loss!r}')
    if reason := obstacle(model, method, truth):
        raise ValueError(f"exact=True cannot be used: {reason}")


def _runs(runs: Any, risk: float | None, loss: Any) -> int:
    if risk is None:
        return _RUNS if runs is None else check_count("runs", runs)
    if not (callable(loss) or loss in ("nll", "mse", "relative_mse")):
        raise ValueError(f"`risk` ranks the runs by their own losses, and loss={loss!r} has none")
    runs = max(_RUNS, math.ceil(_TAIL_RUNS / risk)) if runs is None else check_count("runs", runs)
    if runs < (least := math.ceil(1 / risk)):
        raise ValueError(f"risk={risk} needs `runs` of at least {least}, got {runs}")
    return runs


def _check_states(model: AbstractModel, truth: AbstractModel, world: World, loss: Any) -> None:
    size = world.compared_size(truth)
    if world.compare is not None and loss == "nll":
        raise ValueError('loss="nll" reads no states, so `compare` has no effect: leave out one')
    if world.compare is not None and size != model.state_size:
        raise ValueError(f"`compare` gives {size} states, but `model` has {model.state_size}")
    if loss in ON_SQUARES and size != model.state_size:
        raise ValueError(
            f"`truth` has {size} states and `model` has {model.state_size}, so their errors are "
            "undefined: give `compare`, the indices of the filter's states among the truth's, or "
            'use loss="nll"'
        )


def _links(model: AbstractModel, truth: AbstractModel, world: World) -> tuple[int, ...]:
    """For each mark of the truth, which of the model's it is."""
    if (density := world.density or ready_density(truth)) is not None:
        kind = type(density).__name__
        raise ValueError(f"design=True needs derivatives of the draws, and {kind} ones have none")
    if marks((truth.transition, truth.probabilities)):
        raise ValueError(
            "design=True needs derivatives of the draws, and modes have none: give the truth a "
            "plain `transition` and `probabilities`"
        )
    if not marks(truth):
        raise ValueError(
            "design=True moves the marks of the truth, and it has none: mark `model`, and leave "
            "out `truth` or make it with model.replace(...)"
        )
    if truth is model:
        return tuple(range(len(marks(model))))
    found = [[k for k, own in enumerate(raws(model)) if own is raw] for raw in raws(truth)]
    if any(len(places) != 1 for places in found):
        raise ValueError(
            "with design=True each mark of `truth` must stand in exactly one place of `model`: "
            "make the truth with model.replace(...), and give what stays fixed as a plain number"
        )
    return tuple(places[0] for places in found)


def _with_search(problem: Problem, steps: int, key: Any, options: Options) -> Fit:
    """Fit the marked values, search the method's discrete settings, and fit the values again."""
    iterations = options.iterations

    def fit_values(problem: Problem, **changes: Any) -> Fit:
        part = dataclasses.replace(options, **changes)
        fit = optimize("tune", problem, key, part)
        if iterations and part.iterations and fit.message == at_limit(part.iterations):
            return dataclasses.replace(fit, message=at_limit(iterations))
        return fit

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
    truth: Source | None = None,
    runs: int | None = None,
    loss: str | Callable[..., Any] = "mse",
    compare: Any = None,
    risk: float | None = None,
    design: bool = False,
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
        truth: The model that the sequences are drawn from; by default `model` as it starts. Or a
            function of a key that returns one, so that each run draws its own. "relative_mse" then
            divides by the mean error of the default method that is given each run's model; for
            one truth, that method is given `model` as it starts.
        runs: Sequences in each iteration; by default 128, or enough for 32 in the share `risk`.
        loss: As in `fit`, or "peak_relative_mse": the largest ratio over steps and states, where
            "relative_mse" is their mean. `history` then holds smooth bounds on it.
        compare: Indices, or a function of one state, that take the truth's state to the filter's.
        risk: Minimise the mean loss of this share of the runs, the worst: 0.1 for a tenth.
        design: Whether the marks move the truth too, as the place of a sensor does. If `truth` is
            given, those move it that it shares with `model`.
        exact: Whether to take a loss on squared errors from `error_covariance`, free of noise and
            of `key`. By default it is, if the truth and the filter are linear and `runs` is not
            given, nor `compare`, `risk` or a function of a key. If True, such functions still draw
            `runs` models or inputs, and `risk` ranks those by their expected loss.
        inputs: As in `simulate`.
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
    check_choice("design", design, (False, True))
    is_fixed = exact and not (is_drawn(truth) or is_drawn(inputs))
    seed = jax.random.key(0) if is_fixed and key is None else check_key(key, "tune")
    check_trainable("tune", model, method, penalty, truth, key, inputs, times)
    options = Options(optimizer, iterations, progress, starts, seed, checkpoint, penalty)
    if options.asks_for_em:
        raise ValueError('optimizer="em" needs recorded data: give them to kf.fit')
    name, source = ("model", model) if truth is None else ("truth", truth)
    truth = example_of(name, source, seed)
    check_can_simulate(name, truth)
    density = None if truth.density is not None else values(ready_density(method))
    check_can_draw_for(type(method).__name__, method, density or truth.density)
    source = source if design or is_drawn(source) else values(source)
    world = world_of(source, truth, density, inputs, compare)
    links, truth = _links(model, truth, world) if design else None, values(truth)
    steps, criterion = check_count("steps", steps), Loss(loss)
    risk = None if risk is None else check_share("risk", risk)
    count = _runs(runs, risk, loss)
    _check_states(model, truth, world, loss)
    if exact:
        _check_exact(model, method, truth, world, loss, runs=runs, risk=risk)
    batch, quiet = None if is_fixed else count, method.reads_data
    series = series_for([source], [truth, model], steps, batch, inputs, times, seed, quiet)
    is_plain = not world.is_random and all(each is None for each in (exact, runs, risk, compare))
    if is_plain and loss in ON_SQUARES:
        exact = is_fixed = has_exact_loss(model, method, truth, series)
    options.call = steps, series.rows.u, series.rows.t, loss, None if is_fixed else count
    reference_key, key = (None, None) if is_fixed else jax.random.split(seed)
    objective: Exact | Simulated = (Exact if exact else Simulated)(
        world, one_run(series) if is_fixed else series, criterion, risk, links
    )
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
