"""What is said of a finished fit: its errors, information criteria, tests and warnings."""

import dataclasses
from typing import Any

import numpy as np

from ..data.labels import labels_of
from ..data.warnings import warn
from ..errors import ConvergenceWarning, Status
from ..evaluation.diagnostics import diagnose
from ..inference.results import Filtered
from .marks import free_entries
from .objectives.problem import Pair
from .result import Fit, Fits
from .uncertainty import IdentifiabilityWarning

_SHORT = (
    "the values are short of the likelihood's maximum, so they have no standard errors; fit the "
    "result again with the default optimiser"
)


def size_of(pair: Pair) -> int:
    """What AIC and BIC count: the learned values and the diffuse states."""
    diffuse = pair[0].vague_prior()
    return int(free_entries(pair).sum()) + (0 if diffuse is None else diffuse.shape[1])


def with_tests(fitted: Fit, result: Filtered, observations: int | None, size: int) -> Fit:
    """`result` is the fitted filter's. Only a likelihood has `observations`."""
    if (codes := np.ravel(result.status)).any():
        cause = Status(int(codes[codes != 0][0])).cause
        message = f"the filter breaks down at the fitted values, since {cause}"
        return dataclasses.replace(fitted, converged=False, message=message)
    found: dict[str, Any] = {}
    if result.innovation is not None and result.innovation_cov is not None:
        labels = labels_of(fitted.model, None, None)
        found["diagnostics"] = diagnose(dataclasses.replace(result, _labels=labels))
    if observations:
        found["log_likelihood"] = total = float(np.asarray(result.log_likelihood, float).sum())
        # A penalty leaves the values less than free, by an amount that is not known.
        if fitted.penalty is None:
            found["aic"] = 2 * size - 2 * total
            found["bic"] = size * float(np.log(observations)) - 2 * total
    return dataclasses.replace(fitted, **found)


def with_errors(fitted: Fit, errors: dict[str, np.ndarray] | None, messages: list[str]) -> Fit:
    said = (_SHORT,) if errors is None and not messages else tuple(messages)
    return dataclasses.replace(fitted, standard_errors=errors, warnings=said)


def _complaints(verb: str, fitted: Fit) -> list[tuple[type[Warning], str]]:
    found: list[tuple[type[Warning], str]] = []
    if not fitted.converged:
        rest = " The best values so far are returned." if fitted.loss < np.inf else ""
        found.append((ConvergenceWarning, f"{verb} did not converge: {fitted.message}.{rest}"))
    category = ConvergenceWarning if fitted.standard_errors is None else IdentifiabilityWarning
    return found + [(category, message) for message in fitted.warnings]


def announce(verb: str, result: Fit | Fits) -> None:
    """Warn the verb's caller of what is amiss; of separate fits, once for each kind of warning."""
    if isinstance(result, Fit):
        for category, message in _complaints(verb, result):
            warn(message, category)
        return
    said: dict[type[Warning], dict[Any, str]] = {}
    for name, fitted in zip(result.names or range(len(result)), result, strict=True):
        for category, message in _complaints(verb, fitted):
            said.setdefault(category, {}).setdefault(name, message)
    for category, messages in said.items():
        names, first = [*map(str, messages)], next(iter(messages.values()))
        listed = ", ".join(names[:5] + ["..."] * (len(names) > 5))
        where = f"in {len(names)} of {len(result)} sequences ({listed}), as in {names[0]}"
        warn(f"{where}: {first}", category)
