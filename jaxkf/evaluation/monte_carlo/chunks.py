"""One chunk of a Monte Carlo study: simulate, filter and add up, in one loop for each method."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...compiler.body import byte_size
from ...compiler.calls.meshes import WHOLE, on_each_device, shares_of
from ...compiler.devices import precise_jit
from ...data.series import Series
from ...data.timeline import Loop, Rows, Timeline
from ...inference.forward import start
from ...linalg import diagonal, ldl, matmul, reciprocal
from ...linalg.products import invert_unit
from ...methods.protocol import Estimate, Method
from ...models.learnable import resolved
from ...models.space import Space
from ..following import follow
from ..one_run import drawing, is_drawn_by_steps, replaying
from ..world import METHOD_STREAM, Source, World, model_for
from .online_statistics import Running

_RUNS, _TESTS = "jaxkf_runs", ("nees", "nis")
_FEW_DIGITS = 1e-3  # of a sum of squares, left after the square of the mean is taken off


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
        size: The number of errors that it is judged on.
        compared: If it estimates the truth's state and `compare` applies, the space of the result.
    """

    model: Source
    method: Method
    space: Space = eqx.field(static=True)
    size: int = eqx.field(static=True)
    compared: Space | None = eqx.field(static=True, default=None)


def _judge(
    world: World, entry: Entry, timeline: Timeline, run: Loop, is_counted: Array, shifts: Array
) -> tuple[Array, Array, Array, list[str]]:
    """One method on one run of a batch.

    Returns its mean squared errors; whether it finished; the sums, over the runs that are counted,
    of each step's statistics less `shifts` and of their squares; and which of the two it has.
    """
    names = []

    def judge(estimate: Estimate, state: Array, shift: Array) -> tuple[Array, Array]:
        own = world.compared(state) if entry.compared is None else state
        error = shown = -entry.space.difference(own, estimate.mean)
        if entry.compared is not None:
            shown = -entry.compared.difference(world.compared(state), world.compared(estimate.mean))
        rows = [shown, shown**2]
        pairs: Any = (error, estimate.cov), (estimate.innovation, estimate.innovation_cov)
        for name, (miss, cov) in zip(_TESTS, pairs, strict=True):
            has_it = miss is not None and cov is not None
            names.extend([name] * has_it)
            rows.append(_normalized_square(miss, cov) if has_it else jnp.zeros(2, shown.dtype))
        row = jnp.where(is_counted, jnp.concatenate(rows) - shift, 0)
        return shown**2, jnp.stack([row, row**2])

    size = (shifts.shape[1] - 2 * len(_TESTS)) // 2
    totals, sums, finished = follow(entry.method, timeline, run, judge, size, shifts, _RUNS)
    return totals / timeline.length, finished, sums, names


def _moments(
    judged: Callable[[Array, Array], Any], wanted: Bool[Array, " runs"], blank: Array
) -> tuple[Running, Array, Bool[Array, " runs"]]:
    """The statistics of a batch, its runs' mean squared errors, and which runs count.

    One pass is usual. A run is known to have failed only at its end, so then there is another
    without it; and there is one about the means, if the squares would lose their digits to them.
    """

    def one_pass(state: Any) -> Any:
        _, _, counted, shifts, _ = state
        scores, finished, sums = judged(counted, shifts)
        runs = jnp.sum(counted, dtype=np.int32)
        offset = sums[:, 0] / jnp.maximum(runs, 1).astype(sums.dtype)
        squares = jnp.maximum(sums[:, 1] - offset * sums[:, 0], 0)
        fine = counted & finished & jnp.isfinite(jnp.mean(scores, 1))
        has_failed = jnp.any(fine != counted)
        # Nobody reads the spread of the tests.
        cancels = (squares < _FEW_DIGITS * sums[:, 1])[:, : -2 * len(_TESTS)].any() & ~shifts.any()
        found = Running(runs, shifts + offset, squares)
        return found, scores, fine, jnp.where(has_failed, 0, found.mean), has_failed | cancels

    scores = jnp.zeros((len(wanted), (blank.shape[1] - 2 * len(_TESTS)) // 2), blank.dtype)
    first = Running(np.int32(0), blank, blank), scores, wanted, blank, np.True_
    return lax.while_loop(lambda state: state[-1], one_pass, first)[:3]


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

    def sizes(self) -> tuple[int, int, int, bool]:
        """The numbers in a state and in an observation, the bytes that the methods carry, and
        whether the runs are drawn step by step."""

        def traced(study: Study) -> tuple[int, int, list[Any], bool]:
            (rows, key), dtype = study.run_of(0), study.series.dtype
            timeline = study.world.timeline(study.series, rows, key)
            truth, first = timeline.at(0)
            states = [
                start(resolved(entry.method, dtype), study._timeline(entry, timeline.rows, key))[1]
                for entry in study.entries
            ]
            by_steps = is_drawn_by_steps(timeline, key, study.world.density)
            return truth.state_size, truth.observation_size(first), states, by_steps

        size, observed, states, by_steps = eqx.filter_eval_shape(traced, self)
        return size, observed, byte_size(jax.tree.leaves(states)), by_steps

    def _truth(self, index: Array) -> tuple[Timeline, PRNGKeyArray]:
        rows, key = self.run_of(index)
        return self.world.timeline(self.series, rows, key), key

    def _stored(self, index: Array) -> Any:
        """A run that cannot be drawn step by step is drawn once, for all methods."""
        run = *self._truth(index), self.world.density
        return None if is_drawn_by_steps(*run) else drawing(*run)[1:]

    def _judged(
        self, entry: Entry, indices: Array, stored: Any
    ) -> tuple[dict[str, Running], Array, Array]:
        """A method's statistics by name, its runs' mean squared errors, and which runs count."""
        tests: list[str] = []

        def one(index: Array, stored: Any, is_counted: Array, shifts: Array) -> list[Any]:
            truth, key = self._truth(index)
            run = drawing(truth, key, self.world.density) if stored is None else replaying(*stored)
            timeline = self._timeline(entry, truth.rows, key)
            *found, tests[:] = _judge(self.world, entry, timeline, run, is_counted, shifts)
            return found

        batch, n = jax.vmap(one, (0, 0, 0, None), [0, 0, None], axis_name=_RUNS), entry.size
        blank = jnp.zeros((self.series.length, 2 * (n + len(_TESTS))), self.series.dtype)
        judged = functools.partial(batch, indices, stored)
        rows, by_state, counted = _moments(judged, indices < self.runs, blank)
        found = dict(zip(("errors", "squares", *_TESTS), rows.split([n, 2 * n, -2]), strict=True))
        return {name: found[name] for name in ("errors", "squares", *tests)}, by_state, counted

    def _totals(self, indices: Array) -> tuple[list[dict[str, Running]], list[Running], Array]:
        stored, totals, scored = jax.vmap(self._stored)(indices), [], []
        for entry in self.entries:
            found, by_state, counted = self._judged(entry, indices, stored)
            scores = jnp.hstack([by_state, jnp.mean(by_state, 1, keepdims=True)])
            totals.append(found | {"scores": Running.of(scores, counted)})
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
