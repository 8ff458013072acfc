"""The losses of a batch's sequences, each with values of its own."""

import copy
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ...compiler.checkpoint import mapped_over
from ...compiler.devices import default_device, precise_jit
from ...models.learnable import marks, with_flat_raws
from .data_loss import Recorded
from .problem import (
    Pair,
    Penalty,
    Problem,
    finite_or_infinite,
    gauss_newton_at,
    gauss_newton_from,
    loss_at,
)

# Steps in one call. On a CPU it is small, since the last sequences to converge pay for all of it.
_STEPS_ON_A_CPU, _STEPS_ELSEWHERE, _FEWEST = 2**14, 2**22, 16


@precise_jit
def _for_each(
    function: Callable[..., Any], rows: Any, pair: Pair, own: Any, data: Recorded, *rest: Any
) -> Any:
    """`rows` are vectors and their sequences, which differ in the leaves of `pair` in `own`."""
    leaves, tree = jax.tree.flatten(pair)

    def one(vector: Any, index: Any) -> Any:
        parts = [own[k][index] if k in own else leaf for k, leaf in enumerate(leaves)]
        return function(vector, jax.tree.unflatten(tree, parts), data.single(index), *rest)

    with mapped_over(len(rows[0])):
        return jax.vmap(one)(*rows)


def _outcome(vector: Any, pair: Pair, data: Recorded) -> Any:
    return data.outcome(*with_flat_raws(pair, vector), None)


def _values(vector: Any, pair: Pair, _: Recorded) -> Any:
    return jnp.concatenate([mark.value.ravel() for mark in marks(with_flat_raws(pair, vector))])


_value_slopes = jax.jacfwd(_values)
_loss_and_gradient = jax.value_and_grad(loss_at)


class Separate(Problem):
    """Like problems, one for each entry of `sequences`. They are evaluated in calls of one size.

    Attributes:
        pairs: Each sequence's model and method at the start. Only their arrays differ.
        counts: How many values each sequence has.
    """

    def __init__(self, pairs: list[Pair], data: Recorded, penalty: Penalty) -> None:
        self.counts = np.sum(~np.isnan(np.asarray(data.series.ys)), (1, 2))
        observations = int(self.counts.sum()) if data.loss.kind == "nll" else None
        super().__init__(*pairs[0], data, observations, penalty)
        self.pairs, self.batch, self.sequences = pairs, data, np.arange(len(pairs))
        self._own: dict[int, Any] = {}
        self.starts = np.tile(self.start, (len(pairs), 1))
        if any(pair[0] is not pairs[0][0] for pair in pairs):
            columns = enumerate(zip(*map(jax.tree.leaves, pairs), strict=True))
            own = {k: np.array(each) for k, each in columns if eqx.is_array(each[0])}
            self._own = jax.device_put({k: x for k, x in own.items() if (x != x[0]).any()})
            problems = [Problem(*pair, data, None) for pair in pairs]
            self.starts = np.array([problem.start for problem in problems])
            self.floor = np.max([problem.floor for problem in problems], 0)
        steps = _STEPS_ON_A_CPU if default_device().platform == "cpu" else _STEPS_ELSEWHERE
        calls = -(-len(self.counts) // max(steps // data.series.length, _FEWEST))
        self._size = -(-len(self.counts) // calls)

    def of(self, sequences: Int[np.ndarray, " rows"]) -> "Separate":
        """The problems of these sequences, which may repeat."""
        chosen = copy.copy(self)
        chosen.sequences = sequences
        return chosen

    def _each(self, function: Any, vectors: np.ndarray, which: np.ndarray, *rest: Any) -> Any:
        order = np.minimum(np.arange(-(-len(which) // self._size) * self._size), len(which) - 1)
        vectors, sequences = self.rounded(vectors), self.sequences[which].astype(np.int32)
        parts = [
            _for_each(
                function, (vectors[rows], sequences[rows]), self.pair, self._own, self.batch, *rest
            )
            for rows in order.reshape(-1, self._size)
        ]
        return jax.tree.map(lambda *rows: np.concatenate(rows)[: len(which)], *parts)

    def evaluate_each(self, vectors: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, ...]:
        losses, gradients = self._each(_loss_and_gradient, vectors, which, None, self.penalty)
        self.eps = max(self.eps, float(np.finfo(losses.dtype).eps))
        return finite_or_infinite(losses, gradients)

    def outcomes(self, vectors: np.ndarray, which: np.ndarray) -> Any:
        """`Recorded.outcome` for each row."""
        return self._each(_outcome, vectors, which)

    def value_slopes(self, vectors: np.ndarray, which: np.ndarray) -> np.ndarray:
        return self._each(_value_slopes, vectors, which).astype(float)

    def error_shapes(self) -> Any:
        def errors(pair: Pair, data: Recorded) -> Any:
            return data.single(0).errors(*pair)

        return [eqx.filter_eval_shape(errors, self.pair, self.batch)] * self._size

    def gauss_newton(self, vectors: np.ndarray, which: np.ndarray) -> np.ndarray:
        calls = np.array_split(np.arange(len(which)), -(-len(which) // self._size))
        parts = (self._each(gauss_newton_at, vectors[k], which[k], self.penalty) for k in calls)
        return np.concatenate([gauss_newton_from(*part) for part in parts])

    def noise(self, loss: Any, which: np.ndarray | None = None) -> Any:
        counts = self.counts[self.sequences[which]] if self.observations else 0
        return 8 * self.eps * np.maximum(abs(loss), counts)
