"""What the inference verbs return. For a batch, every field has the batch as its first axis."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..data.labels import Labels, frame, names_for

Result = TypeVar("Result", bound="Estimates")


def deviations(cov: Float[Array, "*rows n n"] | None) -> Float[Array, "*rows n"] | None:
    return None if cov is None else jnp.sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))


def with_rows(result: "Result", change: Callable[[Any], Any]) -> "Result":
    """`result` with `change` applied to a dict of its fields that have a row for each step."""
    names = ("mean", "cov", "log_likelihood_terms", "innovation", "innovation_cov", "extras")
    rows = {name: getattr(result, name) for name in names if hasattr(result, name)}
    return dataclasses.replace(result, **change(rows))


class Estimates(eqx.Module):
    """Estimates of the state at every step.

    Attributes:
        mean: Shape (T, n).
        cov: Shape (T, n, n). Infinite where a diffuse start is not yet resolved; None if the
            method has no covariance.
        status: A `Status` code: 0 unless the run broke down.
        failed_step: The step at which it did, or -1.
    """

    mean: Float[Array, "*batch T n"]
    cov: Float[Array, "*batch T n n"] | None
    status: Int[Array, "*batch"]
    failed_step: Int[Array, "*batch"]
    _labels: Labels | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    @property
    def std(self) -> Float[Array, "*batch T n"] | None:
        """The standard deviations."""
        return deviations(self.cov)

    def to_frame(self, names: Sequence[str] | None = None, index: Any = None) -> Any:
        """A pandas DataFrame with the columns NAME and NAME_std for each state.

        A forecast has the same for each observed component, and a batch has an outer index level.

        Args:
            names: The states' names. By default those of a ready model, or x0, x1, and so on.
            index: The rows' labels. By default those of `ys` or `times`, if they came from pandas.
        """
        labels = self._labels or Labels()
        states = names_for(names, labels.states, "x", self.mean.shape[-1])
        groups = [(states, self.mean, self.std)]
        if isinstance(self, Forecast):
            observed = names_for(None, labels.observed, "y", self.observation_mean.shape[-1])
            observed = [f"{name}_observed" if name in states else name for name in observed]
            groups.insert(0, (observed, self.observation_mean, self.observation_std))
        return frame(groups, labels.index if index is None else index)


class Smoothed(Estimates):
    """`Estimates` given all observations.

    Attributes:
        log_likelihood: The log density of the sequence's observations; -inf if it failed.
    """

    log_likelihood: Float[Array, "*batch"] | None


class Filtered(Estimates):
    """`Estimates` given the observations so far. What a method does not compute is None.

    Attributes:
        log_likelihood: The log density of the sequence's observations; -inf if it failed.
        log_likelihood_terms: Each step's share of it, shape (T,); -inf from a failed step on.
        innovation: Each observation less its prediction, shape (T, m); NaN where it is missing.
        innovation_cov: Shape (T, m, m).
        extras: The method's own outputs, by name.
    """

    log_likelihood: Float[Array, "*batch"] | None
    log_likelihood_terms: Float[Array, "*batch T"] | None
    innovation: Float[Array, "*batch T m"] | None
    innovation_cov: Float[Array, "*batch T m m"] | None
    extras: dict[str, Any]


class Forecast(Estimates):
    """`Estimates` of the steps after the last observation.

    Attributes:
        observation_mean: Shape (steps, m).
        observation_cov: Shape (steps, m, m), observation noise included.
    """

    observation_mean: Float[Array, "*batch T m"]
    observation_cov: Float[Array, "*batch T m m"] | None

    @property
    def observation_std(self) -> Float[Array, "*batch T m"] | None:
        """The standard deviations of the future observations."""
        return deviations(self.observation_cov)
