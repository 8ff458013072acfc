"""The one optimisation loop behind `fit` and `tune`, and its result."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from ..errors import ConvergenceWarning
from ..methods.protocol import Method
from ..models import AbstractModel
from ..models.checks import check_count, is_traced
from ..models.learnable import is_learnable
from . import descent, quasi_newton
from .problem import Problem, unflatten
from .record import Record

_ITERATIONS = 4 * descent.ROUND


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `fit` or `tune`.

    Attributes:
        model: The model with the best values found. They are still marked, so it can be trained
            on; `kf.learn.values` gives plain arrays.
        method: The method, likewise.
        loss: Their loss. If the loss is random, it is taken on draws that were not trained on.
        history: The loss at the start and at each iteration; infinite where a step broke down.
        converged: Whether an optimum was reached.
        message: Why the optimiser stopped.
    """

    model: Any
    method: Any
    loss: float
    history: np.ndarray
    converged: bool
    message: str

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The learned values by name, such as "Q", "params.gain" or "method.alpha"."""
        found = {}
        for prefix, tree in (("", self.model), ("method.", self.method)):
            for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_learnable):
                if is_learnable(leaf):
                    name = jax.tree_util.keystr(path, simple=True, separator=".")
                    found[prefix + name] = np.asarray(leaf)
        return found

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"did not converge ({self.message})"
        lines = [f"Fit: {verdict} after {len(self.history) - 1} iterations, loss {self.loss:.7g}"]
        for name, value in self.parameters.items():
            shown = np.array2string(value, precision=5, threshold=20, prefix=f"  {name} = ")
            lines.append(f"  {name} = {shown}")
        return "\n".join(lines)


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
