"""What is said of a finished fit: its errors, information criteria and innovation tests."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from ..errors import ConvergenceWarning
from ..evaluation.diagnostics import diagnose
from ..inference.results import Filtered
from ..models.learnable import raws
from .objectives.problem import Problem
from .result import Fit
from .uncertainty import MOST, IdentifiabilityWarning, free_entries, standard_errors

_SHORT = (
    "the values are short of the likelihood's maximum, so they have no standard errors; fit the "
    "result again with the default optimiser"
)


def with_statistics(fitted: Fit, problem: Problem, result: Filtered, exact: bool) -> Fit:
    """`result` is the fitted filter on all the data; `exact`, that the loss was theirs alone."""
    if np.asarray(result.status).any():
        return fitted
    found: dict[str, Any] = {}
    if result.innovation is not None and result.innovation_cov is not None:
        found["diagnostics"] = diagnose(result)
    if problem.observations:
        vague = fitted.model.vague_prior()
        size = int(free_entries(problem.pair).sum()) + (0 if vague is None else vague.shape[1])
        total = float(np.asarray(result.log_likelihood, float).sum())
        found["log_likelihood"], found["aic"] = total, 2 * size - 2 * total
        found["bic"] = size * float(np.log(problem.observations)) - 2 * total
        if exact and problem.true_slope and fitted.converged and len(problem.start) <= MOST:
            best = [np.asarray(raw, float).ravel() for raw in raws((fitted.model, fitted.method))]
            found["standard_errors"], messages = standard_errors(problem, np.concatenate(best))
            category: type[Warning] = IdentifiabilityWarning
            if found["standard_errors"] is None:
                category, messages = ConvergenceWarning, [_SHORT]
            found["warnings"] = tuple(messages)
            for message in messages:
                warnings.warn(message, category, stacklevel=3)
    return dataclasses.replace(fitted, **found)
