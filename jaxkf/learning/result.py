"""What `fit` and `tune` return."""

import dataclasses
from typing import Any

import numpy as np

from ..evaluation.diagnostics import Diagnostics
from .uncertainty import named_marks


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `fit` or `tune`. A field that does not apply is None.

    Attributes:
        model: The model with the best values found. They are still marked, so it can be trained
            on; `kf.learn.values` gives plain arrays.
        method: The method, likewise.
        loss: Their loss. If the loss is random, it is taken on draws that were not trained on;
            with minibatches, on all the training data.
        history: The loss at the start and at each iteration; infinite where a step broke down.
        converged: Whether an optimum was reached, of the validation loss if there is one.
        message: Why the optimiser stopped.
        validation_history: The validation loss, like `history`; NaN where it was not taken.
        start_losses: With several starts, the loss that each reached and was judged by.
        standard_errors: Like `parameters`, for a converged maximum of the likelihood. NaN for a
            value on its bound, and infinite for one that the data do not determine.
        log_likelihood: Of the training data, where the loss is "nll".
        aic: 2 k - 2 `log_likelihood`, with k the number of learned values and diffuse states.
        bic: The same with k log N for 2 k, where N values were observed.
        diagnostics: Tests of the innovations on the training data, as from `diagnose`.
        warnings: What was warned of about the standard errors.
    """

    model: Any
    method: Any
    loss: float
    history: np.ndarray
    converged: bool
    message: str
    validation_history: np.ndarray | None = None
    start_losses: np.ndarray | None = None
    standard_errors: dict[str, np.ndarray] | None = None
    log_likelihood: float | None = None
    aic: float | None = None
    bic: float | None = None
    diagnostics: Diagnostics | None = None
    warnings: tuple[str, ...] = ()

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The learned values by name, such as "Q", "params.gain" or "method.alpha"."""
        found = named_marks((self.model, self.method))
        return {name: np.asarray(mark) for name, mark in found.items()}

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"did not converge ({self.message})"
        lines = [f"Fit: {verdict} after {len(self.history) - 1} iterations, loss {self.loss:.7g}"]
        for name, value in self.parameters.items():
            lines.append(_shown(f"  {name} = ", value, 5))
            if self.standard_errors is not None:
                lead = "\n" + " " * (len(name) + 3) if value.ndim > 1 else " "
                lines[-1] += _shown(f"{lead}± ", self.standard_errors[name], 3)
        if self.aic is not None:
            lines.append(
                f"Log-likelihood {self.log_likelihood:.7g}, AIC {self.aic:.7g}, BIC {self.bic:.7g}"
            )
        if self.diagnostics is not None:
            lines.append(repr(self.diagnostics))
        return "\n".join([*lines, *(f"Warning: {message}" for message in self.warnings)])


def _shown(prefix: str, value: np.ndarray, digits: int) -> str:
    if value.size > 36:
        return f"{prefix}{' × '.join(map(str, value.shape))} values"

    def number(x: Any) -> str:
        return f"{x:.0f}" if 10 ** (digits - 1) <= abs(x) < 1e7 else f"{x:.{digits}g}"

    indent = prefix.lstrip("\n")
    return prefix + np.array2string(value, formatter={"float_kind": number}, prefix=indent)
