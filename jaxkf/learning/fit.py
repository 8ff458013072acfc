"""Learning from recorded data."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from ..data.padding import trimmed
from ..data.series import observed_series
from ..inference.forward import has_gaps, method_key
from ..inference.results import with_rows
from ..methods.default import choose_method
from ..methods.protocol import Method
from ..models import AbstractModel
from ..models.checks import check_choice, check_count, check_key
from .objectives.data_loss import Recorded, split, true_states
from .objectives.losses import Loss
from .objectives.minibatch import SampledProblem, sampled
from .objectives.problem import Problem
from .optimizers.driver import check_trainable, optimize
from .optimizers.history import INTERRUPTED
from .result import Fit
from .summary import with_statistics


def fit(
    model: AbstractModel,
    ys: Any,
    method: Method | None = None,
    *,
    states: Any = None,
    loss: str | Callable[..., Any] | None = None,
    inputs: Any = None,
    times: Any = None,
    optimizer: Any = None,
    iterations: int | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    window: int | None = None,
    validation: float | dict[str, Any] | None = None,
    patience: int | None = None,
    starts: int = 1,
    checkpoint: str | PathLike[str] | None = None,
    statistics: bool = True,
) -> Fit:
    """Learn the values marked by `kf.learn` in the model and the method from recorded data.

    Ctrl-C stops it, and returns the best values so far. If the filter loses digits at the first or
    the fitted values, it is fitted and returned with `sqrt=True`, unless there is a `checkpoint`.

    Args:
        model: The model, at its starting values.
        ys: As in `filter`.
        method: As in `filter`.
        states: The true states, shaped like the filter's `mean`, with NaN where unknown.
        loss: "nll", the negative log-likelihood of all the data; "mse", the default where
            `states` is given; "relative_mse", which divides each squared error by the default
            method's mean one; or a function of (the result of `filter`, `states`).
        inputs: As in `filter`.
        times: As in `filter`.
        optimizer: Any Optax optimiser. By default L-BFGS, or Adam for minibatches, a random
            method or a `Truncated` one.
        iterations: The most iterations to take, from each start.
        key: A random key, for methods that draw random numbers. It also draws the minibatches
            and the starts, for which a fixed one is the default.
        progress: Whether to show a progress bar; by default only on a terminal.
        batch_size: Train on this many sequences, or windows (by default 32), in each iteration.
        window: Cut the sequences into windows of this many steps. Each starts from the state
            that the filter had there in a recent pass over all the data.
        validation: Data that choose the values to return, and stop the training when their loss
            no longer falls. A share takes the last sequences of a batch, or the last steps of one
            sequence; a dict has `ys`, and `states`, `inputs` and `times` if they are in use.
        patience: How many iterations to wait for a better validation loss. By default 30 for
            L-BFGS, and otherwise a third of the schedule.
        starts: How many times to optimise: from the given values, and from others scattered
            about them. The best result is returned.
        checkpoint: A file in which the run is kept, every ten seconds and when it stops. The same
            call resumes from it, also with more `iterations` or `starts`.
        statistics: Whether to add standard errors, AIC, BIC and tests of the innovations.
    """
    method = choose_method(model, method)
    check_trainable("fit", model, method, ys, states, inputs, times, validation)
    check_choice("statistics", statistics, (False, True))
    if patience is not None:
        patience = check_count("patience", patience)
        if validation is None:
            raise ValueError("`patience` needs `validation`, whose loss it waits on")
    series = observed_series(model, ys, inputs, times, quiet=method.reads_data)
    criterion = Loss(("nll" if states is None else "mse") if loss is None else loss)
    if states is not None and criterion.kind == "nll":
        raise ValueError('loss="nll" makes no use of `states`: leave out one of the two')
    if states is None and criterion.kind in ("mse", "relative_mse"):
        raise ValueError(f"loss={loss!r} needs the true `states`; without them, see kf.tune")
    states = true_states(model, series, states)
    data = Recorded(series, states, criterion, has_gaps(model, series), method.needs_key)
    data, held_out = split(model, data, validation)

    count = data.observations() if criterion.kind == "nll" else None
    in_samples = batch_size is not None or window is not None
    seed = None if key is None else check_key(key, "fit")
    if seed is None and in_samples:
        seed = jax.random.key(0)
    key = method_key(method, key)

    common = data.padded(model, method)

    def minimize(method: Method) -> tuple[Problem, Fit]:
        problem = Problem(model, method, common, count)
        problem.data = data
        if in_samples:
            problem = SampledProblem(model, method, sampled(data, batch_size, window), count)
        return problem, optimize(
            "fit",
            problem,
            seed if in_samples else key,
            optimizer,
            iterations,
            progress,
            validation=held_out,
            patience=patience,
            starts=starts,
            seed=seed,
            checkpoint=checkpoint,
        )

    # A checkpoint belongs to one form of the method.
    if checkpoint is None:
        method = common.more_precise(model, method, key) or method
    problem, fitted = minimize(method)
    is_open = checkpoint is None and fitted.message != INTERRUPTED
    if is_open and common.more_precise(fitted.model, fitted.method, key):
        problem, fitted = minimize(method.more_precise() or method)
    key = seed if in_samples else key
    if not statistics or fitted.message == INTERRUPTED:
        return fitted
    try:
        result = common.filtered(fitted.model, fitted.method, key)
        if common is not data:
            result = with_rows(result, lambda rows: trimmed(rows, data.series))
        return with_statistics(fitted, problem, result, key is None and held_out is None)
    except KeyboardInterrupt:
        return fitted
