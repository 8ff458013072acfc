"""Keeping only the outputs that a caller names, and refusing those that would not fit in memory.

What is not kept is not computed either, since the compiler drops whatever no result depends on.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jaxtyping import Array, Float

from ..compiler.devices import memory_bytes
from ..data.padding import NeedsExactLength
from ..data.series import Series
from ..gaussian.mixture import GaussianMixture
from ..linalg import diagonal
from ..methods.protocol import Estimate

T = TypeVar("T")

_ESTIMATES = ("mean", "std", "cov")
SMOOTHED = (*_ESTIMATES, "log_likelihood", "extras")
FILTERED = (*SMOOTHED, "log_likelihood_terms", "innovation", "innovation_cov")
FORECAST = (*_ESTIMATES, "observation_mean", "observation_std", "observation_cov")


class ResultTooLarge(MemoryError, ValueError):
    """A result would not fit in the device's memory."""


def variances_of(given: Array | None, cov: Array | None) -> Float[Array, " n"] | None:
    return diagonal(cov) if given is None and cov is not None else given


def _bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _gigabytes(size: int) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e11 else f"{size / 1e9:.3g} GB"


@dataclasses.dataclass(frozen=True)
class Outputs:
    """The names to keep, or None for all; and whether the result has to fit in memory."""

    names: frozenset[str] | None = None
    must_fit: bool = False

    @staticmethod
    def named(given: Any, choices: tuple[str, ...]) -> "Outputs":
        """A user's `outputs`, checked."""
        if given is None:
            return Outputs(None, True)
        names = [given] if isinstance(given, str) else given
        if not isinstance(names, tuple | list | set | frozenset) or not names:
            raise TypeError(f'`outputs` must be names, such as ("mean", "std"); got {given!r}')
        for name in names:
            if name not in choices:
                raise ValueError(
                    f"`outputs` must be among {', '.join(map(repr, choices))}; got {name!r}"
                )
        return Outputs(frozenset(names), True)

    def wants(self, *names: str) -> bool:
        return self.names is None or not self.names.isdisjoint(names)

    def keep(self, value: T, *names: str) -> T | None:
        """`value`, if any of the outputs that it serves is wanted."""
        return value if self.wants(*names) else None

    def wants_diagonal(self, prefix: str = "") -> bool:
        """Whether deviations are wanted without the covariance that they could be read from."""
        return self.wants(f"{prefix}std") and not self.wants(f"{prefix}cov")

    def mixture(self, estimate: Estimate) -> GaussianMixture | None:
        """The parts of `innovation_cov`, which `diagnose` needs beside it."""
        is_mixture = isinstance(estimate.predictive, GaussianMixture)
        return self.keep(estimate.predictive, "innovation_cov") if is_mixture else None

    def of_step(self, estimate: Estimate) -> Estimate:
        """What a filter keeps of one step."""
        variances = None
        if self.wants_diagonal():
            variances = variances_of(estimate.variances, estimate.cov)
        return dataclasses.replace(
            estimate,
            cov=self.keep(estimate.cov, "cov"),
            variances=variances,
            innovation_cov=self.keep(estimate.innovation_cov, "innovation_cov"),
            innovation_variances=None,
            predictive=self.mixture(estimate),
            extras=estimate.extras if self.wants("extras") else {},
        )

    def of_future_step(self, estimate: Estimate) -> Estimate:
        """What a forecast keeps of one step."""
        variances = None
        if self.wants_diagonal("observation_"):
            variances = variances_of(estimate.innovation_variances, estimate.innovation_cov)
        return dataclasses.replace(
            self.of_step(estimate),
            innovation_cov=self.keep(estimate.innovation_cov, "observation_cov"),
            innovation_variances=variances,
            predictive=self.keep(
                estimate.predictive, "observation_mean", "observation_std", "observation_cov"
            ),
            extras={},
        )

    def check_fits(self, arrays: dict[str, Any], series: Series, states: Any = None) -> None:
        """Refuse one sequence's `arrays` while they are traced, before anything is compiled.

        `states` are what a smoother holds on the way, whichever outputs are kept.
        """
        batch = series.batch
        if not self.must_fit or jax.export.is_symbolic_dim(batch or 1):
            return
        sizes = {name: _bytes(value) * (batch or 1) for name, value in arrays.items()}
        held, memory = _bytes(states) * (batch or 1), memory_bytes()
        total = sum(sizes.values()) + held
        if total <= memory:
            return
        if series.steps is not None:
            raise NeedsExactLength
        name = max(sizes, key=lambda name: sizes[name])
        largest = max(jax.tree.leaves(arrays[name]), key=_bytes, default=None)
        cause = f"the filter's states, which the smoother holds, take {_gigabytes(held)}"
        cure = "Use fewer steps or sequences at a time"
        if held <= memory and largest is not None:
            shape = largest.shape if batch is None else (batch, *largest.shape)
            cause = f"`{name}`, of shape {shape}, takes {_gigabytes(sizes[name])}"
            if name not in ("mean", "std"):
                cure = 'Name only what you need, as in outputs=("mean", "std")'
        raise ResultTooLarge(
            f"the result needs at least {_gigabytes(total)}, and the device has "
            f"{_gigabytes(memory)}: {cause}. {cure}"
        )

    def report(self, series: Series, keep: Callable[[Estimate], Estimate]) -> Any:
        """`keep` for the loop. It refuses the covariances early, as a large loop traces slowly."""

        def checked(estimate: Estimate, _: Any) -> Estimate:
            if estimate.cov is not None and self.wants("cov"):
                shape = series.length, *estimate.cov.shape
                self.check_fits({"cov": jax.ShapeDtypeStruct(shape, estimate.cov.dtype)}, series)
            return keep(estimate)

        return checked


EVERYTHING = Outputs()
