"""One run of `fit`: from checked data to the fitted values and their statistics."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from ..data.padding import trimmed
from ..inference.eager import is_raised
from ..inference.results import Filtered, with_rows
from ..methods.protocol import Method
from ..models import AbstractModel
from ..models.learnable import raws, tied
from .em.likelihood import Likelihood, Unsuitable
from .marks import free_entries
from .objectives.data_loss import Recorded, split
from .objectives.minibatch import SampledProblem, sampled
from .objectives.problem import Problem
from .optimizers.driver import Options, optimize
from .optimizers.history import INTERRUPTED
from .result import Fit
from .summary import size_of, with_errors, with_tests
from .uncertainty import MOST, standard_errors

WORTH_EM = 20  # values; for fewer, BFGS is done before EM is compiled


@dataclasses.dataclass
class Training:
    """The arguments of `fit` that are not the model or the data. `key` is the method's."""

    options: Options
    key: Any
    validation: Any
    batch_size: int | None
    window: int | None

    def __post_init__(self) -> None:
        if self.in_samples:
            self.key = jax.random.key(0) if self.options.seed is None else self.options.seed

    @property
    def in_samples(self) -> bool:
        return self.batch_size is not None or self.window is not None

    def _by_em(self, problem: Problem, data: Recorded) -> Likelihood | None:
        """The problem for EM, if that is asked for, or is the better start."""
        others = {
            "`states`, `horizon` or another `loss`": data.loss.kind != "nll",
            "`penalty`": problem.penalty is not None,
            "`batch_size` or `window`": self.in_samples,
        }
        if self.options.asks_for_em:
            for name in filter(others.get, others):
                raise Unsuitable(f"maximises the likelihood of all the data, and takes no {name}")
            return Likelihood(problem, data)
        is_large = free_entries(problem.pair).sum() > WORTH_EM
        if is_large and self.options.optimizer is None and not any(others.values()):
            with contextlib.suppress(Unsuitable):
                found = Likelihood(problem, data)
                if found.is_quick and found.at(found.start).loss < np.inf:
                    return found
        return None

    def run(self, model: AbstractModel, method: Method, data: Recorded) -> Fit:
        model, method = tied((model, method))
        data, held_out = split(model, data, self.validation)
        call = data.given(), held_out and held_out.given(), self.batch_size, self.window
        options = dataclasses.replace(self.options, call=call)
        model = data.first_guess(model)
        count = data.observations() if data.loss.kind == "nll" else None
        common = data.padded(model, method)

        def problem_of(method: Method) -> Problem:
            if self.in_samples:
                samples = sampled(data, self.batch_size, self.window)
                return SampledProblem(model, method, samples, count, options.penalty)
            return Problem(model, method, common, count, options.penalty)

        def outcome(model: AbstractModel, method: Method) -> tuple[Filtered | None, bool]:
            if not options.statistics:
                return None, is_raised(common.doubt(model, method, self.key))
            result, doubt = common.outcome(model, method, self.key)
            return result, is_raised(doubt)

        problem, result = problem_of(method), None
        by_em = self._by_em(problem, data)
        # A checkpoint belongs to one form of the method, and EM runs none.
        is_open = options.checkpoint is None and data.runs_filter
        precise = method.more_precise() if is_open else None
        if by_em is None and precise is not None and outcome(model, method)[1]:
            problem, precise = problem_of(precise), None
        fitted = optimize("fit", by_em or problem, self.key, options, held_out)
        if fitted.message == INTERRUPTED or not data.runs_filter:
            return fitted
        with contextlib.suppress(KeyboardInterrupt):
            if precise is not None and (by_em is None or options.statistics):
                result, is_in_doubt = outcome(fitted.model, fitted.method)
                if is_in_doubt:
                    problem, result = problem_of(precise), None
                    if by_em is None:
                        fitted = optimize("fit", problem, self.key, options, held_out)
                    else:
                        fitted = dataclasses.replace(fitted, method=precise)
            if options.statistics and fitted.message != INTERRUPTED:
                result = result or common.filtered(fitted.model, fitted.method, self.key)
                if common is not data:
                    result = with_rows(result, lambda rows: trimmed(rows, data.series))
                is_whole = held_out is None and not self.in_samples
                return _with_statistics(fitted, problem, result, is_whole, self.key)
        return fitted


def _with_statistics(fitted: Fit, problem: Problem, result: Filtered, exact: bool, key: Any) -> Fit:
    """`result` is the fitted filter on all the data; `exact`, that the loss was theirs alone."""
    fitted = with_tests(fitted, result, problem.observations, size_of(problem.pair))
    is_maximum = fitted.converged and fitted.log_likelihood is not None
    if not (exact and is_maximum and problem.true_slope and len(problem.start) <= MOST):
        return fitted
    pair = fitted.model, fitted.method
    best = np.concatenate([np.asarray(raw, float).ravel() for raw in raws(pair)])
    errors = standard_errors(problem, best[None], np.arange(1), [pair], key)
    return with_errors(fitted, *errors[0])
