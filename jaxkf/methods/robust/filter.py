"""Outlier handling around any Gaussian method."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...gaussian import (
    Conditioned,
    Gaussian,
    Linearization,
    condition,
    propagate,
    spread,
    with_infinities,
)
from ...gaussian.belief import map_diffuse, only_seen, term_sizes
from ...linalg import diagonal, ldl
from ...linalg.factors import as_factor_of
from ...models import AbstractModel, Step
from ...models.checks import check_count
from ..charts import charted, charted_map
from ..gaussian.base import GaussianMethod, check_gaussian, concluded
from ..gaussian.ekf import EKF
from ..protocol import Estimate
from ..settings import fixed_number, number
from . import outliers

# A value this many deviations away is rejected before its square can overflow.
_FARTHEST = 1e6


class _Verdict(NamedTuple):
    innovation: Float[Array, " m"]
    innovation_cov: Float[Array, "m m"]
    extra_noise: Float[Array, "m m"]
    weight: Float[Array, " m"]
    distance: Float[Array, " m"]
    kept: Bool[Array, " m"]
    judged: Bool[Array, ""]  # False while a diffuse start leaves a group nothing to compare with
    log_likelihood: Float[Array, ""]


class Robust(GaussianMethod):
    """A Gaussian method that withstands outliers, by a χ² gate, a smooth weight, or both.

    Both judge the innovation's squared Mahalanobis distance d². `extras` has, for each component,
    its group's "distance" (d²), the "weight" it was given, and whether it was "rejected".

    Args:
        method: `Kalman`, `EKF` (the default), `UKF` or any other that carries one Gaussian.
        dof: The degrees of freedom ν of a Student's t innovation. The innovation's covariance is
            divided by a weight that falls from 1 like ν / d², and the likelihood is Student's.
            It may be marked by `kf.learn.positive`. It is 4 if there is no `gate` either.
        gate: The probability, such as 0.999, with which a good observation is accepted. One
            beyond that χ² quantile is treated as missing.
        groups: Which components are judged together: by default all; "each" for each alone; or
            a label for each component, such as (0, 0, 1, 1) for two sensors.
    """

    method: GaussianMethod
    dof: Any
    gate: float | None = eqx.field(static=True)
    groups: str | tuple[int, ...] | None = eqx.field(static=True)
    _constants: Array | None = eqx.field(repr=False)

    def __init__(
        self,
        method: GaussianMethod | None = None,
        *,
        dof: Any = None,
        gate: float | None = None,
        groups: str | Sequence[int] | None = None,
    ) -> None:
        self.method = EKF() if method is None else check_gaussian(method)
        if isinstance(method, Robust):
            raise TypeError("`method` is already Robust: give `dof` and `gate` to one Robust")
        if dof is None and gate is None:
            dof = 4.0
        if dof is not None:
            dof = number("dof", dof, lambda value: value > 0, "above zero")
        if gate is not None:
            expected = "a probability between 0 and 1, such as 0.999"
            gate = fixed_number("gate", gate, lambda value: 0 < value < 1, expected)
        if isinstance(groups, str) and groups != "each":
            raise ValueError(f'`groups` must be "each" or a label for each component: {groups!r}')
        if not (groups is None or isinstance(groups, str)):
            groups = tuple(check_count("groups", label, 0) for label in np.ravel(groups).tolist())
        self.dof, self.gate, self.groups = dof, gate, groups
        self.sqrt, self._constants = self.method.sqrt, None

    @property
    def allows_diffuse(self) -> bool:
        return self.method.allows_diffuse

    @property
    def allows_quaternions(self) -> bool:
        return self.method.allows_quaternions

    def _members(self, size: int) -> Bool[np.ndarray, "g m"]:
        if not isinstance(self.groups, tuple):
            return np.eye(size, dtype=bool) if self.groups else np.ones((1, size), bool)
        labels = np.asarray(self.groups)
        if len(labels) != size:
            raise ValueError(
                f"`groups` must have a label for each of the {size} components that the model "
                f"observes (three for a quaternion), got {self.groups}"
            )
        return np.unique(labels)[:, None] == labels[None, :]

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        largest = self._members(model.innovation_size(step)).sum(1).max()
        constants = None
        if self.dof is not None:
            constants = outliers.student_constants(jnp.asarray(self.dof, model.dtype), largest)
        return eqx.tree_at(
            lambda robust: (robust.method, robust._constants),
            self,
            (self.method.prepare(model, step), constants),
            is_leaf=lambda node: node is None,
        )

    def init(self, model: AbstractModel, step: Step) -> Gaussian:
        return self.method.init(model, step)

    def predict(self, model: AbstractModel, state: Gaussian, step: Step) -> Gaussian:
        return self.method.predict(model, state, step)

    def linearize_move(self, model: AbstractModel, belief: Gaussian, step: Step) -> Linearization:
        return self.method.linearize_move(model, belief, step)

    def _judge(
        self, model: AbstractModel, belief: Gaussian, y: Array, seen: Array, step: Step
    ) -> _Verdict:
        # With nothing seen, an iterated method cannot bend its linearisation toward an outlier.
        linear = self.method.linearize_observation(model, belief, y, jnp.zeros_like(seen), step)
        linear = model.relinearized(linear, belief, y, seen, step)
        innovation = model.observation_difference(y, linear.value)
        linear, members = charted_map(model.observations, linear), self._members(len(seen))
        diffuse = None if belief.diffuse is None else map_diffuse(linear.jacobian, belief.diffuse)
        judged = jnp.ones_like(seen)
        if diffuse is not None:
            resolving = (seen & jnp.any(diffuse != 0, axis=1)).astype(y.dtype)
            judged = outliers.spread_out(outliers.group_sums(resolving, members) == 0, members)

        masked = only_seen(linear, seen)
        expected, sizes = propagate(belief, masked), term_sizes(belief.cov, masked)
        farthest = _FARTHEST * jnp.sqrt(lax.stop_gradient(diagonal(expected.cov)))
        wild = judged & seen & (jnp.abs(innovation) > farthest) & (farthest > 0)
        residual = jnp.where(seen & judged, jnp.clip(innovation, -farthest, farthest), 0)
        if expected.factor is None:
            factor = ldl(expected.cov, sizes)
        else:
            factor = as_factor_of(expected.cov, expected.factor)
        chained = alone = outliers.distances(factor, residual, seen, members)
        blocks = jnp.where(members.T @ members, expected.cov, 0)
        if len(members) > 1:
            alone = outliers.distances(ldl(blocks, sizes), residual, seen, members)

        rejected = outliers.group_sums(wild.astype(y.dtype), members) > 0
        if self.gate is not None:
            limits = outliers.chi_squared_limits(self.gate, members.sum(1).max())
            rejected |= alone.squared > outliers.by_count(limits, alone.counts)
        if self.dof is None:
            excess = jnp.zeros_like(innovation)
            density = outliers.gated_log_density(chained, outliers.by_count(limits, chained.counts))
        else:
            assert self._constants is not None
            excess = outliers.spread_out(outliers.student_excess(alone, self.dof), members)
            density = outliers.student_log_density(chained, self.dof, self._constants)
        kept = seen & ~outliers.spread_out(rejected, members)
        return _Verdict(
            innovation,
            with_infinities(spread(belief, linear), diffuse),
            jnp.where(kept, excess, 0)[:, None] * blocks,
            jnp.where(kept, 1 / (1 + excess), 0),
            jnp.where(seen, outliers.spread_out(alone.squared, members), 0),
            kept,
            judged.all(),
            density,
        )

    def _apply(
        self, model: AbstractModel, belief: Gaussian, y: Array, verdict: _Verdict, step: Step
    ) -> tuple[Linearization, Array, Conditioned]:
        innovation = jnp.where(verdict.kept, verdict.innovation, 0)
        trusted = model.observations.add(y, (verdict.weight - 1) * innovation)
        linear = self.method.linearize_observation(model, belief, trusted, verdict.kept, step)
        linear = model.relinearized(linear, belief, y, verdict.kept, step)
        if self.dof is not None:
            linear = linear._replace(noise=linear.noise + verdict.extra_noise)
        innovation = jnp.where(verdict.kept, model.observation_difference(y, linear.value), 0)
        belief, linear = charted(model.states, belief), charted_map(model.observations, linear)
        return linear, innovation, condition(belief, linear, innovation, verdict.kept)

    def correct(
        self,
        model: AbstractModel,
        belief: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Linearization, Float[Array, " m"], Conditioned]:
        return self._apply(model, belief, y, self._judge(model, belief, y, seen, step), step)

    def update(
        self,
        model: AbstractModel,
        state: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[Gaussian, Estimate]:
        verdict = self._judge(model, state, y, seen, step)
        linear, innovation, result = self._apply(model, state, y, verdict, step)
        after, estimate = concluded(model, state, linear, innovation, verdict.kept, result)
        return after, dataclasses.replace(
            estimate,
            log_likelihood=jnp.where(verdict.judged, verdict.log_likelihood, result.log_likelihood),
            innovation=verdict.innovation,
            innovation_cov=verdict.innovation_cov,
            extras={
                "distance": verdict.distance,
                "weight": verdict.weight,
                "rejected": seen & ~verdict.kept,
            },
        )
