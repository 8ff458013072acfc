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
from ...data.timeline import Rows, Timeline
from ...inference.forward import forward, start
from ...linalg import diagonal, ldl, matmul, reciprocal
from ...linalg.products import invert_unit
from ...methods.protocol import Estimate, Method
from ...models.learnable import resolved
from ...models.space import Space
from ..simulate import Simulation, simulate_run
from ..world import METHOD_STREAM, Source, World, model_for
from .online_statistics import Running


def _normalized_square(error: Array, cov: Array) -> Float[Array, " 2"]:
    """errorᵀ cov⁻¹ error and its degrees of freedom, without what has zero or infinite variance."""
    finite = diagonal(cov) < jnp.inf
    factor = ldl(jnp.where(finite[:, None] & finite[None, :], cov, 0))
    white = matmul(invert_unit(factor.unit), error)
    square = jnp.sum(white * (white * reciprocal(factor.pivots)))
    return jnp.stack([square, jnp.sum(factor.pivots > 0).astype(square.dtype)])


class Entry(eqx.Module):
    """A filter to judge.

    Attributes:
        model: Its model, or a function of the key that the truth gets.
        method: Its method.
        space: That of its states.
        compared: If it estimates the truth's state and `compare` applies, the space of the result.
    """

    model: Source
    method: Method
    space: Space = eqx.field(static=True)
    compared: Space | None = eqx.field(static=True, default=None)


def _judge(world: World, entry: Entry, timeline: Timeline, data: Simulation) -> Any:
    """One method's errors on one run, and whether it finished."""

    def report(estimate: Estimate, state: Array) -> dict[str, Array]:
        error = -entry.space.difference(state, estimate.mean)
        rows = {"errors": error} if entry.compared is None else {"means": estimate.mean}
        if estimate.cov is not None:
            rows["nees"] = _normalized_square(error, estimate.cov)
        if estimate.innovation is not None and estimate.innovation_cov is not None:
            rows["nis"] = _normalized_square(estimate.innovation, estimate.innovation_cov)
        return rows

    method, states = resolved(entry.method, data.states.dtype), world.compared(data.states)
    own = states if entry.compared is None else data.states
    _, history, health = forward(
        method, timeline, data.observations, "complete", False, report, own
    )
    rows: Any = history.estimates
    if entry.compared is not None:
        rows["errors"] = -entry.compared.difference(states, world.compared(rows.pop("means")))
    return rows, (health.status == 0) & (data.status == 0)


class Study(eqx.Module):
    world: World
    entries: tuple[Entry, ...]
    series: Series  # of one run, but for the flagged rows, which lead with all runs
    key: PRNGKeyArray
    runs: Any

    def run_of(self, index: Any) -> tuple[Rows, PRNGKeyArray]:
        """The given rows and the key of one run."""
        columns, tree = jax.tree.flatten(self.series.rows)
        pairs = zip(columns, self.series.batched_rows, strict=True)
        own = [column[index] if is_batched else column for column, is_batched in pairs]
        return jax.tree.unflatten(tree, own), jax.random.fold_in(self.key, index)

    def _timeline(self, entry: Entry, rows: Rows, key: PRNGKeyArray) -> Timeline:
        model = model_for(entry.model, key).resolved(self.series.dtype, self.series.diagonals)
        method_key = jax.random.fold_in(key, METHOD_STREAM) if entry.method.needs_key else None
        return Timeline(model, rows, self.series.length, method_key)

    def sizes(self) -> tuple[int, int, int]:
        """The numbers in a state and in an observation, and the bytes that the methods carry."""

        def traced(study: Study) -> tuple[int, int, list[Any]]:
            (rows, key), dtype = study.run_of(0), study.series.dtype
            model, rows = study.world.draw(rows, key, dtype)
            truth, first = Timeline(model.resolved(dtype), rows, study.series.length).at(0)
            states = [
                start(resolved(entry.method, dtype), study._timeline(entry, rows, key))[1]
                for entry in study.entries
            ]
            return truth.state_size, truth.observation_size(first), states

        size, observed, states = eqx.filter_eval_shape(traced, self)
        return size, observed, byte_size(jax.tree.leaves(states))

    def _run(self, index: Array) -> list[Any]:
        rows, key = self.run_of(index)
        truth, data = simulate_run(self.world, self.series, rows, key)
        return [
            _judge(self.world, entry, self._timeline(entry, truth.rows, key), data)
            for entry in self.entries
        ]

    def _totals(self, indices: Array) -> tuple[list[dict[str, Running]], list[Running], Array]:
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
        differences = [Running.of(a - b, in_a & in_b) for (a, in_a), (b, in_b) in pairs]
        each = [jnp.where(counted, scores[:, -1], np.nan) for scores, counted in scored]
        return totals, differences, jnp.stack(each, 1)

    @precise_jit
    def chunk(self, first: Any, share: int, spread: NamedSharding | None) -> Any:
        """By device, of `share` runs on each: the methods' and pairs' totals, and the runs' MSE."""
        indices = first + jnp.arange(share * shares_of(spread), dtype=np.uint32)

        def local(indices: Array) -> Any:
            return jax.tree.map(lambda leaf: leaf[None], self._totals(indices))

        if spread is None:
            return local(indices)
        totals = on_each_device(local, (indices,), True, spread)
        # Every host reads all of them.
        return lax.with_sharding_constraint(totals, spread.update(spec=WHOLE))
