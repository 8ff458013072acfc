"""One chunk of a Monte Carlo study: simulate, filter and reduce, in one compiled call."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, PRNGKeyArray

from ...compiler.body import byte_size
from ...compiler.calls.meshes import WHOLE, on_each_device, shares_of
from ...compiler.devices import precise_jit
from ...data.series import Series
from ...data.timeline import Timeline
from ...inference.forward import forward, start
from ...linalg import diagonal, ldl, matmul, reciprocal
from ...linalg.products import invert_unit
from ...methods.densities.base import Density
from ...methods.protocol import Estimate, Method
from ...models import AbstractModel
from ...models.learnable import resolved
from ..simulate import Simulation, simulate_one
from .online_statistics import Running

# Far from the small numbers that `jax.random.split` folds in.
_METHOD_STREAM = 2**31 - 1


def _normalized_square(error: Array, cov: Array) -> Float[Array, " 2"]:
    """errorᵀ cov⁻¹ error and its degrees of freedom, without what has zero or infinite variance."""
    finite = diagonal(cov) < jnp.inf
    factor = ldl(jnp.where(finite[:, None] & finite[None, :], cov, 0))
    white = matmul(invert_unit(factor.unit), error)
    square = jnp.sum(white * (white * reciprocal(factor.pivots)))
    return jnp.stack([square, jnp.sum(factor.pivots > 0).astype(square.dtype)])


def _judge(truth: AbstractModel, method: Method, timeline: Timeline, data: Simulation) -> Any:
    """One method's errors on one run, and whether it finished."""

    def report(estimate: Estimate, state: Array) -> dict[str, Array]:
        rows = {"errors": -truth.state_difference(state, estimate.mean)}
        if estimate.cov is not None:
            rows["nees"] = _normalized_square(rows["errors"], estimate.cov)
        if estimate.innovation is not None and estimate.innovation_cov is not None:
            rows["nis"] = _normalized_square(estimate.innovation, estimate.innovation_cov)
        return rows

    _, history, health = forward(
        method, timeline, data.observations, "complete", False, report, data.states
    )
    return history.estimates, (health.status == 0) & (data.status == 0)


class Study(eqx.Module):
    truth: AbstractModel
    entries: tuple[tuple[AbstractModel, Method], ...]
    series: Series
    key: PRNGKeyArray
    runs: Any
    density: Density | None = None

    def _timeline(self, model: AbstractModel, key: Any = None) -> Timeline:
        return Timeline(
            model.resolved(self.series.dtype, self.series.diagonals),
            self.series.rows,
            self.series.length,
            key,
        )

    def sizes(self) -> tuple[int, int]:
        """The numbers in an observation, and the bytes that all the methods carry for one run."""

        def traced(study: Study) -> tuple[int, list[Any]]:
            truth, first = study._timeline(study.truth).at(0)
            return truth.observation_size(first), [
                start(resolved(method, study.series.dtype), study._timeline(model, study.key))[1]
                for model, method in study.entries
            ]

        observed, states = eqx.filter_eval_shape(traced, self)
        return observed, byte_size(jax.tree.leaves(states))

    def _run(self, index: Array) -> list[Any]:
        key = jax.random.fold_in(self.key, index)
        data = simulate_one(self._timeline(self.truth), key, self.density)
        key = jax.random.fold_in(key, _METHOD_STREAM)
        return [
            _judge(
                self.truth,
                resolved(method, self.series.dtype),
                self._timeline(model, key if method.needs_key else None),
                data,
            )
            for model, method in self.entries
        ]

    def _totals(self, indices: Array) -> tuple[list[dict[str, Running]], list[Running]]:
        totals, scored = [], []
        for rows, finished in jax.vmap(self._run)(indices):
            squares = rows["errors"] ** 2
            by_state = jnp.mean(squares, 1)
            scores = jnp.hstack([by_state, jnp.mean(by_state, 1, keepdims=True)])
            counted = finished & (indices < self.runs) & jnp.isfinite(scores[:, -1])
            rows = rows | {"squares": squares, "scores": scores}
            totals.append({name: Running.of(values, counted) for name, values in rows.items()})
            scored.append((scores, counted))
        pairs = itertools.combinations(scored, 2)
        return totals, [Running.of(a - b, in_a & in_b) for (a, in_a), (b, in_b) in pairs]

    @precise_jit
    def chunk(self, first: Any, share: int, spread: NamedSharding | None) -> Any:
        """Each method's totals and each pair's, over `share` runs on each device, by device."""
        indices = first + jnp.arange(share * shares_of(spread), dtype=np.uint32)

        def local(indices: Array) -> Any:
            return jax.tree.map(lambda leaf: leaf[None], self._totals(indices))

        if spread is None:
            return local(indices)
        totals = on_each_device(local, (indices,), True, spread)
        # Every host reads all of them.
        return lax.with_sharding_constraint(totals, spread.update(spec=WHOLE))
