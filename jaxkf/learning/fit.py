"""Learning from recorded data."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

from jaxtyping import PRNGKeyArray

from ..compiler.calls.float64 import rounded
from ..compiler.devices import where_its_arrays_are
from ..data.columns import where_it_is
from ..data.encoding import could_collapse
from ..data.labels import column_names, is_pandas, warn_of_uneven
from ..data.series import Series, observed_series
from ..data.spacing import with_usual_spacing
from ..data.streams import merged
from ..inference.eager import eager
from ..inference.forward import method_key
from ..inference.gaps import has_gaps
from ..methods.default import choose_method
from ..methods.protocol import Method
from ..methods.shortcuts import ready_density
from ..models import AbstractModel
from ..models.checks import check_choice, check_key
from ..models.learnable import is_learnable, values
from ..models.modules import with_fields
from .objectives.data_loss import Recorded, true_states
from .objectives.horizon import Ahead, check_horizon
from .objectives.losses import PEAK, Loss
from .optimizers.driver import Options, check_trainable
from .result import Fit, Fits
from .separately import fit_separately
from .summary import announce
from .training import Training


def _check_encoder(model: AbstractModel, series: Series, loss: Loss, horizon: Any) -> None:
    if horizon is not None:
        raise ValueError("`horizon` predicts observations, so it takes no `encoder`")
    row = series.rows.raw[(0,) * (1 + (series.batch is not None))]
    if loss.kind == "nll" and could_collapse(model, row):
        raise ValueError(
            "the likelihood cannot train an `encoder`, which would raise it without limit by "
            "giving the same observation for every row. Give the true `states`, or a `loss` of "
            "your own; or mark only a part that gives the noise"
        )


def _recorded(
    model: AbstractModel,
    method: Method,
    series: Series,
    states: Any,
    loss: Any,
    horizon: Any,
) -> Recorded:
    by_default = "nll" if states is None and horizon is None else "mse"
    criterion = Loss(by_default if loss is None else loss)
    if criterion.kind == PEAK:
        raise ValueError(
            f'loss="{PEAK}" needs the expected error at each step, which a recording does not '
            'give: use kf.tune, or loss="relative_mse"'
        )
    if series.rows.raw is not None:
        _check_encoder(model, series, criterion, horizon)
    rest = (
        criterion,
        has_gaps(model, series),
        method.needs_key,
        None,
        values(ready_density(method, model)),
    )
    if horizon is not None:
        if states is not None:
            raise ValueError("`horizon` compares with `ys`, not `states`: leave out one of the two")
        if callable(model.density):
            raise ValueError(
                "`horizon` needs the observation's mean, which your `density` does not tell"
            )
        return Ahead(series, None, *rest, horizon=check_horizon(horizon, model, method, criterion))
    if states is not None and criterion.kind == "nll":
        raise ValueError('loss="nll" makes no use of `states`: leave out one of the two')
    if states is None and criterion.kind in ("mse", "relative_mse"):
        raise ValueError(
            f"loss={loss!r} needs the true `states`; without them, give a `horizon` or see kf.tune"
        )
    return Recorded(series, true_states(model, series, states), *rest)


def _each(change: Callable[[Fit, int | None], Fit], result: Any) -> Any:
    """The result with `change(fit, the index of its sequence)` for each of its fits."""
    if isinstance(result, Fit):
        return change(result, None)
    return dataclasses.replace(result, fits=tuple(map(change, result, range(len(result)))))


def _rounded(fitted: Fit, _: int | None) -> Fit:
    model, method = rounded((fitted.model, fitted.method), remember=True)
    return dataclasses.replace(fitted, model=model, method=method)


def _is_plain(named: dict[str, Any]) -> bool:
    """Minibatches are far noisier than float32, and a checkpoint belongs to one dtype."""
    return all(named.get(name) is None for name in ("batch_size", "window", "checkpoint"))


@where_its_arrays_are
@eager(_is_plain, functools.partial(_each, _rounded))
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
    penalty: Callable[[Any, Any], Any] | None = None,
    separate: bool = False,
    horizon: int | str | None = None,
) -> Any:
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
        optimizer: Any Optax optimiser, or "em" for expectation maximisation of a `LinearModel`'s
            matrices. The default is BFGS, helped by the loss's curvature or begun by EM where
            that pays; it is Adam for minibatches, a random method or a `Truncated` one.
        iterations: The most iterations to take, from each start.
        key: A random key, for methods that draw random numbers. It also draws the minibatches
            and the starts, for which a fixed one is the default.
        progress: Whether to show a progress bar; by default only on a terminal.
        batch_size: Train on this many sequences, or windows (by default 32), in each iteration.
        window: Cut the sequences into windows of this many steps. Each starts from the state
            that the filter had there in a recent pass over all the data.
        validation: Data that choose the values to return, and stop the training when their loss
            no longer falls. A share takes the last sequences of a batch, or the last steps of one
            sequence, which are filtered on from the steps before them. A dict has `ys`, and
            `states`, `inputs` and `times` if they are in use.
        patience: How many iterations to wait for a better validation loss. By default 30 for
            BFGS and EM, and otherwise a third of the schedule.
        starts: How many times to optimise: from the given values, and from others scattered
            about them. The best result is returned.
        checkpoint: A file in which the run is kept, every ten seconds and when it stops. The same
            call resumes from it, also with more `iterations` or `starts`.
        statistics: Whether to add standard errors, AIC, BIC and tests of the innovations.
        penalty: A function of (model, method), both with plain arrays, that is added to the loss.
            With the negative log of a prior, the result is the posterior's mode, and the standard
            errors are those of the Gaussian that fits the posterior there.
        separate: Whether each sequence of a batch, or each column of a pandas DataFrame, gets
            values of its own. A sequence that fails does not stop the others. They are optimised
            side by side, but one after another with `optimizer`, `validation`, `window` or
            loss="relative_mse", with a random method, and for an ARIMA model or one that is large
            enough for EM or L-BFGS. `checkpoint` and separate validation data are refused.
        horizon: Minimise the mean squared error of predicting the observations from 1 to this many
            steps ahead, from the filter's estimate at every step. "all" is that of one simulation
            from `m0`, with no filter. loss="relative_mse" divides by each component's variance.

    Returns:
        A `Fit`; with `separate`, `Fits`, which holds one for each sequence.
    """
    method = choose_method(model, method)
    check_trainable("fit", model, method, ys, states, inputs, times, validation, penalty)
    check_choice("separate", separate, (False, True))
    seed = None if key is None else check_key(key, "fit")
    options = Options(
        optimizer, iterations, progress, starts, seed, checkpoint, penalty, patience, statistics
    )
    if patience is not None and validation is None:
        raise ValueError("`patience` needs `validation`, whose loss it waits on")
    if horizon is not None and window is not None:
        raise ValueError("`horizon` cannot be used with `window`; `batch_size` alone can")
    if (density := ready_density(method, model)) is not None and is_learnable(
        getattr(model, "R", None)
    ):
        raise ValueError(
            f"`R` is marked, but {type(density).__name__} makes no use of it: give R=0"
        )
    ys, inputs, times = merged(model, ys, inputs, times)
    if isinstance(validation, dict) and isinstance(validation.get("ys"), Mapping):
        held = merged(model, validation["ys"], validation.get("inputs"), validation.get("times"))
        validation = validation | dict(zip(("ys", "inputs", "times"), held, strict=True))
    warn_of_uneven(model, ys, times)
    method.check_observations("ys", ys)
    names = None
    if separate and is_pandas(ys) and ys.ndim == 2 and dict(model.sizes).get("m", 1) == 1:
        names = tuple(ys.columns.tolist()) if ys.columns.dtype.kind in "iu" else column_names(ys)
        ys = where_it_is("ys", ys).T[:, :, None]
    series = observed_series(model, ys, inputs, times, quiet=method.reads_data)
    if isinstance(validation, dict) and validation.get("ys") is not None:
        method.check_observations("validation['ys']", validation["ys"])
    data = _recorded(model, method, series, states, loss, horizon)
    training = Training(options, method_key(method, key), validation, batch_size, window)
    result: Fit | Fits
    if separate:
        result = Fits(tuple(fit_separately(model, method, data, training)), names)
    else:
        result = training.run(model, method, data)
    announce("fit", result)

    def spaced(fitted: Fit, index: int | None) -> Fit:
        model = with_usual_spacing(fitted.model, series, times, index)
        if (density := ready_density(fitted.method)) is not None:
            # So that no later verb takes the counts for Gaussian. The marks stay the method's.
            unstated = model.replace(density=values(density)).unstated
            model = with_fields(model, density=values(density), unstated=unstated)
        return dataclasses.replace(fitted, model=model)

    return _each(spaced, result)
