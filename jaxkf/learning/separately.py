"""`fit` with `separate=True`: each sequence of a batch gets values of its own."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from ..errors import FilterError
from ..methods.protocol import Method
from ..models import AbstractModel
from ..models.learnable import raws, tied, with_raws
from ..progress import progress_bar
from .em.likelihood import is_for_em
from .objectives.data_loss import Recorded
from .objectives.problem import CannotStart, Pair, Problem, penalty_of
from .objectives.separate import Separate
from .optimizers import quasi_newton
from .optimizers.driver import Options, scattered
from .optimizers.history import INTERRUPTED, at_limit
from .optimizers.search import UNBOUNDED, VANISHED, Search
from .result import Fit
from .summary import size_of, with_errors, with_tests
from .training import WORTH_EM, Training
from .uncertainty import standard_errors


def _moved(pairs: list[Pair], points: np.ndarray) -> list[Pair]:
    """`with_flat_raws` for each of these like pairs, at a tenth of its cost."""
    old = raws(pairs[0])
    tokens: list[Any] = [object() for _ in old]
    places, tree = jax.tree.flatten(with_raws(pairs[0], tokens))
    columns = np.split(points, np.cumsum([raw.size for raw in old])[:-1], 1)
    new = {
        id(token): jax.device_put([np.array(row, raw.dtype).reshape(raw.shape) for row in rows])
        for token, raw, rows in zip(tokens, old, columns, strict=True)
    }

    def moved(i: int) -> Pair:
        parts = zip(map(id, places), jax.tree.leaves(pairs[i]), strict=True)
        return jax.tree.unflatten(tree, [new[k][i] if k in new else leaf for k, leaf in parts])

    return list(map(moved, range(len(pairs))))


def _row(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda rows: rows[index], tree)


def _failed(pair: Pair, reason: Any) -> Fit:
    """Its values are NaN, so that nobody takes the starting values for a result."""
    nothing = np.full((1, sum(raw.size for raw in raws(pair))), np.nan)
    return Fit(*_moved([pair], nothing)[0], np.inf, np.array([np.inf]), False, str(reason))


def _for_own_length(training: Training, data: Recorded) -> Training:
    """A share for validation is one of the sequence itself, without the NaN that fill it up."""
    share, steps = training.validation, np.flatnonzero(data.informative())
    if not (isinstance(share, float) and 0 < share < 1 and steps.size):
        return training
    trained = (1 - share) * (steps[-1] + 1) / data.series.length
    return dataclasses.replace(training, validation=1 - trained)


def _one_by_one(pair: Pair, data: Recorded, training: Training) -> list[Fit]:
    """An ordinary fit of each sequence. They have one shape, and so share their compiled code."""
    fits: list[Fit] = []
    count, options = data.series.batch or 0, training.options
    quiet = dataclasses.replace(training, options=dataclasses.replace(options, progress=False))
    with (
        progress_bar("fit", count, options.progress) as bar,
        contextlib.suppress(KeyboardInterrupt),
    ):
        for index in range(count):
            try:
                single = data.single(index)
                fits.append(_for_own_length(quiet, single).run(*pair, single))
            except (FilterError, CannotStart) as error:
                fits.append(_failed(pair, error))
            if fits[-1].message == INTERRUPTED:
                break
            bar.update()
    return fits + [_failed(pair, INTERRUPTED)] * (count - len(fits))


def _starts(problem: Separate, options: Options) -> np.ndarray:
    """The rows go through the starts of one sequence after another."""
    given = problem.starts[problem.sequences]
    shifts = np.array([scattered(problem, i, options.seed) for i in range(options.starts)])
    shifts = np.tile(shifts, (len(given) // options.starts, 1))
    which = np.flatnonzero(shifts.any(1))
    for _ in range(10):
        if which.size:
            which = which[problem.evaluate_each((given + shifts)[which], which)[0] == np.inf]
            shifts[which] /= 2
    shifts[which] = 0
    return given + shifts


def _search(problem: Separate, options: Options) -> tuple[list[Fit], np.ndarray]:
    """The fits and their raw values."""
    every = problem.of(np.repeat(problem.sequences, options.starts))
    search = Search(every, _starts(every, options), options.limit)
    histories = [[loss] for loss in search.loss.tolist()]

    def log(which: np.ndarray) -> None:
        for row, loss in zip(which.tolist(), search.loss[which].tolist(), strict=True):
            histories[row].append(loss)
        bar.update(options.limit - search.remaining.min() - bar.n)

    search.on_iteration, unfinished = log, at_limit(options.limit)
    try:
        with progress_bar("fit", options.limit, options.progress) as bar:
            quasi_newton.solve(search)
    except KeyboardInterrupt:
        unfinished = INTERRUPTED
    losses = search.loss.reshape(-1, options.starts)
    rows = np.arange(len(losses)) * options.starts + losses.argmin(1)
    points, fits = problem.rounded(search.best[rows]), []
    pairs = _moved([problem.pairs[index] for index in problem.sequences], points)
    for row, pair, point, each in zip(rows, pairs, points, losses, strict=True):
        message = search.messages[row] or unfinished
        fits.append(
            Fit(
                *pair,
                loss=float(search.loss[row]),
                history=np.array(histories[row]),
                converged=message == VANISHED,
                message=message,
                start_losses=each if len(each) > 1 else None,
                penalty=penalty_of(point, pair, options.penalty),
            )
        )
    return fits, points.astype(float)


def _with_statistics(
    problem: Separate, fits: list[Fit], points: np.ndarray, results: Any
) -> list[Fit]:
    counts = problem.counts[problem.sequences] * bool(problem.observations)
    size = size_of(problem.pair)
    fits = [with_tests(f, _row(results, i), int(counts[i]), size) for i, f in enumerate(fits)]
    rows = np.flatnonzero([f.converged and f.log_likelihood is not None for f in fits])
    if rows.size:
        pairs = [(fits[i].model, fits[i].method) for i in rows]
        for i, errors in zip(
            rows, standard_errors(problem, points[rows], rows, pairs), strict=True
        ):
            fits[i] = with_errors(fits[i], *errors)
    return fits


def _refused(problem: Separate, sequences: np.ndarray) -> dict[int, Fit]:
    """Those of the sequences that cannot start, with the reason that `fit` would raise."""
    data, found = problem.batch, {}
    losses = problem.evaluate_each(problem.starts[sequences], sequences)[0]
    is_empty = ~data.informative()[sequences].any(1) | (problem.counts[sequences] == 0)
    for index in sequences[is_empty | (losses == np.inf)].tolist():
        model, method = problem.pairs[index]
        try:
            alone = data.single(index).ready(model, "")
            Problem(model, method, alone, None, problem.penalty).refuse_start(None)
        except (FilterError, CannotStart) as error:
            found[index] = _failed((model, method), error)
    return found


def _in_step(
    pairs: list[Pair], data: Recorded, options: Options, sequences: np.ndarray
) -> dict[int, Fit]:
    """The default optimiser on some sequences at once.

    Those on which the method loses digits are fitted with its precise form, as `fit` does.
    """
    problem = Separate(pairs, data, options.penalty)
    precise = problem.pair[1].more_precise() if data.runs_filter else None
    ready = sequences
    if precise is not None:
        ready = ready[~problem.outcomes(problem.starts[ready], ready)[1]]
    found = _refused(problem, ready) if ready.size else {}
    if (ready := np.setdiff1d(ready, list(found)).astype(int)).size:
        problem = problem.of(ready)
        fits, points = _search(problem, options)
        if any(fitted.message == INTERRUPTED for fitted in fits):
            others = dict.fromkeys(sequences.tolist(), _failed(problem.pair, INTERRUPTED))
            return others | found | dict(zip(ready.tolist(), fits, strict=True))
        doubts = np.zeros(len(fits), bool)
        if precise is not None or (options.statistics and data.runs_filter):
            results, doubts = problem.outcomes(points, np.arange(len(ready)))
            if options.statistics:
                fits = _with_statistics(problem, fits, points, results)
        for index, fitted, doubt in zip(ready.tolist(), fits, doubts, strict=True):
            if precise is None or not doubt or fitted.message == UNBOUNDED:
                found[index] = fitted
    if precise is not None and (rest := np.setdiff1d(sequences, list(found)).astype(int)).size:
        found |= _in_step([(model, precise) for model, _ in pairs], data, options, rest)
    return found


def fit_separately(
    model: AbstractModel, method: Method, data: Recorded, training: Training
) -> list[Fit]:
    options, count = training.options, data.series.batch
    if count is None:
        raise ValueError(
            "separate=True needs a batch of shape (B, T, m), or a pandas DataFrame with a column "
            "for each sequence; for an array of such columns give ys.T[:, :, None]"
        )
    if options.checkpoint is not None:
        raise ValueError(
            "separate=True keeps no `checkpoint`; fit the batch in parts, and save each"
        )
    if training.batch_size is not None and training.window is None:
        raise ValueError(
            "with separate=True each fit has one sequence: `batch_size` needs `window`"
        )
    if isinstance(training.validation, dict):
        raise ValueError("with separate=True, `validation` must be a share of each sequence")
    model, method = tied((model, method))
    problem = Problem(model, method, data, None)
    is_plain = options.optimizer is None and training.validation is None and problem.true_slope
    is_plain &= not (training.in_samples or data.random or data.loss.kind == "relative_mse")
    # Such a model decides for each sequence how many more starts it needs.
    is_plain &= not (
        hasattr(model, "rival_starts") and options.starts == 1 and data.loss.kind == "nll"
    )
    is_small = len(problem.start) <= (WORTH_EM if is_for_em(model, method) else quasi_newton.DENSE)
    if not (is_plain and is_small):
        return _one_by_one((model, method), data, training)
    pairs = [(model, method)] * count
    if hasattr(model, "first_guess"):
        on_host, has_data = jax.device_get(data), ~np.isnan(np.asarray(data.series.ys)).all((1, 2))
        try:
            for index in np.flatnonzero(has_data):
                pairs[index] = on_host.single(index).first_guess(model), method
        except CannotStart:
            return _one_by_one((model, method), data, training)
    found = _in_step(pairs, data, options, np.arange(count))
    return [found[index] for index in range(count)]
