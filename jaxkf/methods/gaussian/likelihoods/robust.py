"""Outlier handling around any Gaussian method."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ....gaussian import (
    Gaussian,
    Observation,
    propagate,
)
from ....gaussian.belief import map_diffuse, only_seen, term_sizes
from ....linalg import diagonal, ldl
from ....linalg.factors import as_factor_of
from ....models import AbstractModel, Step
from ....models.checks import check_count
from ....models.densities.student import by_count, student_constants
from ....models.modules import parts_of, with_fields
from ....models.sensors.joined import Noises
from ....models.sensors.sensor import Sensor
from ...charts import charted, charted_map
from ...protocol import Method
from ...settings import fixed_number, number
from ...shortcuts import Shortcuts, shortcuts_of
from ..base import Correction, GaussianMethod, predicted_cov
from . import outliers
from .base import Likelihood

# A value this many deviations away is rejected before its square can overflow.
_FARTHEST = 1e6
_NO_LIMIT = 1e30  # on d², where there is no gate


class _Screening(NamedTuple):
    innovation: Float[Array, " m"]
    innovation_cov: Float[Array, "m m"]
    extra_noise: Float[Array, "m m"]
    weight: Float[Array, " m"]
    distance: Float[Array, " m"]
    kept: Bool[Array, " m"]
    judged: Bool[Array, ""]  # False while a diffuse start leaves a group nothing to compare with
    log_likelihood: Float[Array, ""]


class Robust(Likelihood):
    """A Gaussian method that withstands outliers, by a χ² gate, a smooth weight, or both.

    Both judge the innovation's squared Mahalanobis distance d². `extras` has, for each component,
    its group's "distance" (d²), the "weight" it was given, and whether it was "rejected". A group
    is not judged at a step where it resolves a diffuse state.

    With a gate alone, the likelihood is Gaussian within the gate and has Cauchy's tail beyond. It
    is not normalised: for one component and a gate of 0.999 it is off by under 2%.

    Args:
        method: `Kalman`, `EKF` (the default), `UKF` or any other that carries one Gaussian.
        dof: The degrees of freedom ν of a Student's t innovation. The innovation's covariance is
            divided by a weight that falls from 1 like ν / d², and the likelihood is Student's.
            It may be marked by `kf.learn.positive`. It is 4 if there is no `gate` either.
        gate: The probability, such as 0.999, with which a good observation is accepted. One
            beyond that χ² quantile is treated as missing.
        groups: Which components are judged together: by default all; "each" for each alone; or
            a label for each component, such as (0, 0, 1, 1) for two sensors. A model's named
            `sensors` are the groups, and one's own gate goes before `gate`.
    """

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
        super().__init__(method)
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
        self._constants = None

    @property
    def _shortcuts(self) -> Shortcuts:
        return super()._shortcuts._replace(by_sensor=True)

    def _members(self, model: AbstractModel, size: int) -> Bool[np.ndarray, "g m"]:
        if (places := model.sensor_columns.values()) and self.groups != "each":
            if self.groups is not None:
                raise ValueError("the model's `sensors` are the groups: leave out `groups`")
            return np.array([np.isin(range(size), range(size)[at]) for at in places])
        if not isinstance(self.groups, tuple):
            return np.eye(size, dtype=bool) if self.groups else np.ones((1, size), bool)
        labels = np.asarray(self.groups)
        if len(labels) != size:
            raise ValueError(
                f"`groups` must have a label for each of the {size} components that the model "
                f"observes (three for a quaternion), got {self.groups}"
            )
        return np.unique(labels)[:, None] == labels[None, :]

    def _limits(self, model: AbstractModel, members: np.ndarray, counts: Array) -> Array:
        """The largest d² that each group's gate accepts, with so many components seen."""
        layout = model.R.layout if model.sensor_columns else [(None, len(members.T), (), None)]
        gates = np.array([gate or self.gate or 0 for _, m, _, gate in layout for _ in range(m)])
        gates, limits = gates[members.argmax(1)], jnp.full_like(counts, _NO_LIMIT)
        for gate in np.unique(gates[gates > 0]):
            table = outliers.chi_squared_limits(gate, members.sum(1).max())
            limits = jnp.where(gates == gate, by_count(table, counts), limits)
        return limits

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        largest = self._members(model, model.innovation_size(step)).sum(1).max()
        constants = None
        if self.dof is not None:
            constants = student_constants(jnp.asarray(self.dof, model.dtype), largest)
        return with_fields(super().prepare(model, step), _constants=constants)

    def _screen(
        self, model: AbstractModel, belief: Gaussian, y: Array, seen: Array, step: Step
    ) -> _Screening:
        # With nothing seen, an iterated method cannot bend its linearisation toward an outlier.
        linear = self.linearize_observation(model, belief, y, jnp.zeros_like(seen), step)
        linear = model.relinearized(linear, belief, y, seen, step)
        innovation = model.observation_difference(y, linear.value)
        linear, members = charted_map(model.observations, linear), self._members(model, len(seen))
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
        limits = self._limits(model, members, alone.counts)
        rejected |= alone.squared > limits
        if self.dof is None:
            excess = jnp.zeros_like(innovation)
            density = outliers.gated_log_density(
                chained, self._limits(model, members, chained.counts)
            )
        else:
            assert self._constants is not None
            excess = outliers.spread_out(outliers.student_excess(alone, self.dof), members)
            density = outliers.student_log_density(chained, self.dof, self._constants)
        kept = seen & ~outliers.spread_out(rejected, members)
        return _Screening(
            innovation,
            predicted_cov(belief, linear),
            jnp.where(kept, excess, 0)[:, None] * blocks,
            jnp.where(kept, 1 / (1 + excess), 0),
            jnp.where(seen, outliers.spread_out(alone.squared, members), 0),
            kept,
            judged.all(),
            density,
        )

    def correct(
        self,
        model: AbstractModel,
        belief: Gaussian,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> Correction:
        """The pseudo-observation is the real one, with more noise and without what is rejected."""
        found = self._screen(model, belief, y, seen, step)
        kept = found.kept
        trusted = model.observations.add(
            y, (found.weight - 1) * jnp.where(kept, found.innovation, 0)
        )
        sensor = self.linearize_observation(model, belief, trusted, kept, step)
        sensor = model.relinearized(sensor, belief, y, kept, step)
        if self.dof is not None:
            sensor = sensor._replace(noise=sensor.noise + found.extra_noise)
        innovation = jnp.where(kept, model.observation_difference(y, sensor.value), 0)
        observation = Observation(charted_map(model.observations, sensor), innovation, kept)
        result = observation.condition(charted(model.states, belief))
        log_likelihood = jnp.where(found.judged, found.log_likelihood, result.log_likelihood)
        reported = {
            "innovation": found.innovation,
            "innovation_cov": found.innovation_cov,
            "extras": {
                "distance": found.distance,
                "weight": found.weight,
                "rejected": seen & ~kept,
            },
        }
        return Correction(observation, result._replace(log_likelihood=log_likelihood), reported)


def with_gates(model: AbstractModel, method: Method) -> Method:
    """`method` with each Gaussian filter in it made to heed the gates of the model's sensors."""
    if not model.sensor_columns:
        return method
    parts = parts_of((model, method), Sensor | Noises)  # A mode may have sensors of its own.
    gates = [[x.gate] if isinstance(x, Sensor) else [own[3] for own in x.layout] for x in parts]
    if not any(map(any, gates)):
        return method

    def heeding(part: Any) -> Any:
        is_plain = isinstance(part, GaussianMethod) and not isinstance(part, Likelihood)
        return with_fields(Robust(part), dof=None) if is_plain else part

    found = jax.tree.map(heeding, method, is_leaf=lambda part: isinstance(part, GaussianMethod))
    if shortcuts_of(method).points or not parts_of(found, Robust):
        raise ValueError(
            f"{type(method).__name__} cannot heed a sensor's `gate`: leave that out, or use a "
            "Gaussian method such as kf.EKF()"
        )
    return found
