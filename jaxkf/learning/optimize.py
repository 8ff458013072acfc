"""The one optimisation loop behind `fit` and `tune`."""

import warnings
from typing import Any

import numpy as np

from ..errors import ConvergenceWarning
from ..methods.protocol import Method
from ..models import AbstractModel
from ..models.checks import check_count, is_traced
from . import descent, quasi_newton
from .problem import Problem, unflatten
from .record import Record
from .result import Fit

_ITERATIONS = 4 * descent.ROUND


def check_trainable(verb: str, model: AbstractModel, method: Method, *data: Any) -> None:
    if is_traced((model, method, data)):
        raise TypeError(
            f"{verb} runs its own loop and cannot be called under jit, grad or vmap; differentiate "
            "kf.filter there instead"
        )


def optimize(
    verb: str,
    problem: Problem,
    key: Any,
    optimizer: Any,
    iterations: int | None,
    progress: bool | None,
) -> Fit:
    """Minimise a problem whose loss is random if there is a `key`."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must be an Optax optimiser, such as optax.adam(0.05); got {optimizer!r}"
        )
    limit = _ITERATIONS if iterations is None else check_count("iterations", iterations)
    with Record(verb, problem.start, limit, progress) as record:
        if key is None and optimizer is None:
            quasi_newton.minimize(problem, record)
        else:
            in_rounds = iterations is None and optimizer is None
            descent.minimize(problem, record, optimizer, key, descent.ROUND if in_rounds else limit)
    if not record.converged:
        message = f"{verb} did not converge: {record.message}. The best values so far are returned."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    model, method = unflatten(problem.pair, record.best)
    history = np.array(record.history)
    return Fit(model, method, record.best_loss, history, record.converged, record.message)
