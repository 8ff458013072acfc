"""What the inference verbs return. For a batch, every field has the batch as its first axis."""

import dataclasses
import functools
import numbers
import operator
import statistics
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..compiler.calls.float64 import put_like
from ..compiler.host import is_on_one_cpu
from ..data.labels import Labels, frame, names_for
from ..gaussian.mixture import GaussianMixture
from ..models.checks import is_traced

# The extras that judge a measurement, with an entry for each component.
BY_COMPONENT = ("distance", "weight", "rejected")

Result = TypeVar("Result", bound="Estimates")


def _deviations(kept: Array | None, cov: Array | None) -> Float[Array, "*rows n"] | None:
    if cov is None:
        return kept
    if isinstance(cov, jax.Array) and not is_on_one_cpu(cov):
        return jnp.sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))
    # JAX would compile for each length.
    with np.errstate(invalid="ignore"):
        roots = np.sqrt(np.diagonal(np.asarray(cov), axis1=-2, axis2=-1))
    return put_like(cov, roots) if isinstance(cov, jax.Array) else cast(Array, roots)


def with_rows(result: "Result", change: Callable[[Any], Any]) -> "Result":
    """`result` with `change` applied to a dict of its fields that have a row for each step."""
    names = "mean", "cov", "_std", "log_likelihood_terms", "innovation", "innovation_cov", "extras"
    rows = {name: getattr(result, name) for name in (*names, "_mixture") if hasattr(result, name)}
    return dataclasses.replace(result, **change(rows))


class Estimates(eqx.Module):
    """Estimates of the state at every step. What `outputs` leaves out is None.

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
    _std: Float[Array, "*batch T n"] | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def std(self) -> Float[Array, "*batch T n"] | None:
        """The standard deviations."""
        return _deviations(self._std, self.cov)

    @property
    def times(self) -> Any:
        """The time of each row, if the model has `sensors` or the times came from pandas."""
        return self._labels and self._labels.times

    def to_frame(self, names: Sequence[str] | None = None, index: Any = None) -> Any:
        """A pandas DataFrame with the columns NAME and NAME_std for each state.

        A forecast has the same for each observed component, and a batch has an outer index level.

        Args:
            names: The states' names. By default those of a ready model, or x0, x1, and so on.
            index: The rows' labels. By default those of `ys` or `times`, if they came from pandas.
        """
        labels = self._labels or Labels()
        states, groups = [], []

        def spread(space: Any, mean: Array, cov: Array | None, std: Array | None) -> Any:
            if not space.quaternions:
                return std
            return None if cov is None else space.entry_deviations(mean, cov)

        if self.mean is not None:
            states = names_for(names, labels.states, "x", self.mean.shape[-1])
            groups.append(
                (states, self.mean, spread(labels.spaces[0], self.mean, self.cov, self.std))
            )
        if isinstance(self, Forecast) and self.observation_mean is not None:
            observed = names_for(None, labels.observed, "y", self.observation_mean.shape[-1])
            observed = [f"{name}_observed" if name in states else name for name in observed]
            moments = self.observation_mean, self.observation_cov, self.observation_std
            groups.insert(0, (observed, moments[0], spread(labels.spaces[1], *moments)))
        if not groups:
            raise ValueError('to_frame needs the means: add "mean" to `outputs`')
        return frame(groups, labels.index if index is None else index)


class Smoothed(Estimates):
    """`Estimates` given all observations.

    Attributes:
        log_likelihood: The log density of the sequence's observations; -inf if it failed.
        extras: The smoother's own outputs, by name.
    """

    log_likelihood: Float[Array, "*batch"] | None
    extras: dict[str, Any] = eqx.field(default_factory=dict, kw_only=True)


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
    _mixture: GaussianMixture | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def sensors(self) -> dict[str, "Filtered"]:
        """For each named sensor, the steps at which it reported, with its own innovations.

        A batch, or a result under `jit`, keeps every step. The log-likelihood belongs to all the
        sensors together, and is left out.
        """
        labels, found = self._labels or Labels(), {}
        for name, *ends in labels.sensors:
            own = _of_columns(self, slice(*ends))
            index, times = labels.index, labels.times
            if own.innovation is not None and own.innovation.ndim == 2 and not is_traced(own):
                rows = np.flatnonzero(~np.isnan(own.innovation).all(1))
                own = with_rows(own, functools.partial(jax.tree.map, operator.itemgetter(rows)))
                index, times = (None if x is None else x[rows] for x in (index, times))
            observed = labels.observed and labels.observed[slice(*ends)]
            changes = dict(index=index, times=times, observed=observed, sensors=())
            found[name] = dataclasses.replace(own, _labels=dataclasses.replace(labels, **changes))
        return found


def _of_columns(result: Filtered, at: slice) -> Filtered:
    def cut(array: Any, axes: int = 1) -> Any:
        return None if array is None else array[..., *[at] * axes]

    mixture = result._mixture and dataclasses.replace(
        result._mixture,
        innovations=cut(result._mixture.innovations),
        covs=cut(result._mixture.covs, 2),
    )
    return dataclasses.replace(
        result,
        log_likelihood=None,
        log_likelihood_terms=None,
        innovation=cut(result.innovation),
        innovation_cov=cut(result.innovation_cov, 2),
        extras={k: cut(v) if k in BY_COMPONENT else v for k, v in result.extras.items()},
        _mixture=mixture,
    )


class Forecast(Estimates):
    """`Estimates` of the steps after the last observation.

    Attributes:
        observation_mean: Shape (steps, m).
        observation_cov: Shape (steps, m, m), observation noise included.
    """

    observation_mean: Float[Array, "*batch T m"]
    observation_cov: Float[Array, "*batch T m m"] | None
    _observation_std: Array | None = eqx.field(default=None, kw_only=True, repr=False)
    _predictive: Any = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def observation_std(self) -> Float[Array, "*batch T m"] | None:
        """The standard deviations of the future observations."""
        return _deviations(self._observation_std, self.observation_cov)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper bounds between which each future observation lies with this chance.

        Each has shape (steps, m), and the tails are equal. With a ready density, such as
        `kf.Poisson()`, the bounds are whole numbers that belong to the interval, whose chance is
        then at least `level`. With another density on the model they come from random draws. An
        `IMM`'s are those of its mixture, and any others a Gaussian's.
        """
        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise ValueError(
                f"`level` must be a number between 0 and 1, such as 0.95; got {level!r}"
            )
        tail = (1 - float(level)) / 2
        mean, std = self.observation_mean, self.observation_std
        if mean is not None and std is not None and mean.shape != std.shape:
            raise ValueError("an observed quaternion has no interval: see `observation_cov`")
        if self._predictive is not None:
            return self._predictive.quantile(tail), self._predictive.quantile(1 - tail)
        if mean is None or std is None:
            raise ValueError(
                "an interval needs `observation_mean` and `observation_std`. Either `outputs` left "
                "one out, or the method reports no spread of the observations, as with a "
                "`log_density` of your own or a fixed gain"
            )
        reach = -statistics.NormalDist().inv_cdf(tail) * std
        return mean - reach, mean + reach
