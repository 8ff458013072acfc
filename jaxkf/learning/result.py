"""What `fit` and `tune` return."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..evaluation.diagnostics import Diagnostics
from ..models.checks import entry
from .marks import named_marks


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
        converged: Whether a local minimum was reached, of the validation loss if there is one. A
            trial from a point nearby has found nothing lower.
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
        penalty: The part of `loss` that is the penalty. With one, there is no AIC or BIC.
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
    penalty: float | None = None

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The learned values by name, such as "Q", "params.gain" or "method.alpha"."""
        found = named_marks((self.model, self.method))
        return {name: np.asarray(mark) for name, mark in found.items()}

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else f"did not converge ({self.message})"
        lines = [f"Fit: {outcome} after {len(self.history) - 1} iterations, loss {self.loss:.7g}"]
        for name, value in self.parameters.items():
            lines.append(_shown(f"  {name} = ", value, 5))
            if self.standard_errors is not None:
                lead = "\n" + " " * (len(name) + 3) if value.ndim > 1 else " "
                lines[-1] += _shown(f"{lead}± ", self.standard_errors[name], 3)
        figures = {"log-likelihood": self.log_likelihood, "AIC": self.aic, "BIC": self.bic}
        figures["penalty"] = self.penalty
        if said := ", ".join(f"{name} {x:.7g}" for name, x in figures.items() if x is not None):
            lines.append(said[0].upper() + said[1:])
        if self.diagnostics is not None:
            lines.append(repr(self.diagnostics))
        return "\n".join([*lines, *(f"Warning: {message}" for message in self.warnings)])


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fits:
    """The result of `fit` with `separate=True`: `fits[i]` is the `Fit` of sequence i.

    Its properties are those of the fits, stacked along a first axis, with NaN where a fit has none.
    A sequence that could not be fitted at all has NaN for its values, and an infinite loss.

    Attributes:
        fits: In the order of the sequences.
        names: The columns' names, if `ys` was a DataFrame; `fits[name]` then works too. As in
            pandas, a number is taken for a name where the names are numbers.
    """

    fits: tuple[Fit, ...]
    names: tuple[Any, ...] | None = None

    def __len__(self) -> int:
        return len(self.fits)

    def __iter__(self) -> Iterator[Fit]:
        return iter(self.fits)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Fits(self.fits[index], self.names and self.names[index])
        if isinstance(index, list | np.ndarray) and np.ndim(index) == 1:
            is_mask = np.asarray(index).dtype == bool
            places = np.arange(len(self))[index] if is_mask else list(map(self._place, index))
            names = self.names and tuple(self.names[k] for k in places)
            return Fits(tuple(self.fits[k] for k in places), names)
        return self.fits[self._place(index)]

    def _place(self, index: Any) -> int:
        if not (isinstance(index, str) or (self.names and isinstance(self.names[0], int))):
            return index
        if self.names is None or index not in self.names:
            raise KeyError(f"no sequence is named {index!r}")
        return self.names.index(index)

    def _numbers(self, field: str) -> np.ndarray:
        return np.array([getattr(fitted, field) for fitted in self], float)

    @property
    def converged(self) -> np.ndarray:
        return self._numbers("converged").astype(bool)

    @property
    def loss(self) -> np.ndarray:
        return self._numbers("loss")

    @property
    def log_likelihood(self) -> np.ndarray:
        return self._numbers("log_likelihood")

    @property
    def aic(self) -> np.ndarray:
        return self._numbers("aic")

    @property
    def bic(self) -> np.ndarray:
        return self._numbers("bic")

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        return _stacked([fitted.parameters for fitted in self])

    @property
    def standard_errors(self) -> dict[str, np.ndarray]:
        unknown = {name: np.full(x.shape, np.nan) for name, x in self.fits[0].parameters.items()}
        return _stacked([fitted.standard_errors or unknown for fitted in self])

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each sequence, and NAME and NAME_std for each value."""
        import pandas as pd

        columns: dict[str, Any] = {}
        errors = self.standard_errors
        for name, values in self.parameters.items():
            for place in np.ndindex(values.shape[1:]):
                label = entry(name, place)
                columns[label], columns[f"{label}_std"] = values[:, *place], errors[name][:, *place]
        for field in ("loss", "log_likelihood", "aic", "bic", "converged"):
            columns[field] = getattr(self, field)
        columns["message"] = [fitted.message for fitted in self]
        return pd.DataFrame(columns, pd.Index(self.names or range(len(self)), name="sequence"))

    def __repr__(self) -> str:
        lines = [f"Fits: {self.converged.sum()} of {len(self)} sequences converged"]
        fitted = self.loss < np.inf
        for name, values in self.parameters.items() if fitted.any() else ():
            lines.append(_shown(f"  median {name} = ", np.median(values[fitted], 0), 5))
        return "\n".join(lines)


def _stacked(each: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.array([values[name] for values in each]) for name in each[0]}


def _shown(prefix: str, value: np.ndarray, digits: int) -> str:
    if value.size > 36:
        return f"{prefix}{' × '.join(map(str, value.shape))} values"

    def number(x: Any) -> str:
        return f"{x:.0f}" if 10 ** (digits - 1) <= abs(x) < 1e7 else f"{x:.{digits}g}"

    indent = prefix.lstrip("\n")
    return prefix + np.array2string(
        np.asarray(value), formatter={"float_kind": number}, prefix=indent
    )
