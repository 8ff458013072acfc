"""The curvature of a likelihood that a random method estimates, from its steps' scores."""

import itertools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..compiler.devices import precise_jit
from ..models.learnable import with_flat_raws
from .curvature import Curvature
from .marks import free_entries
from .objectives.problem import Pair, Penalty, Problem, penalty_at

_RUNS, _STREAM = (16, 32, 64, 128, 256), 2**31 - 2
_ROUGHEST = 0.2  # the relative error in any direction, which is halved in a standard error


@precise_jit
def _scores(vector: Array, pair: Pair, data: Any, key: Any) -> Array:
    def terms(vector: Array) -> Array:
        return data.filtered(*with_flat_raws(pair, vector), key).log_likelihood_terms.ravel()

    return jax.jacfwd(terms)(vector)


@precise_jit
def _of_penalty(vector: Array, pair: Pair, penalty: Penalty) -> tuple[Array, Array]:
    def value(vector: Array) -> Array:
        return penalty_at(vector, pair, penalty)

    return jax.grad(value)(vector), jax.hessian(value)(vector)


class _Products:
    """Over runs, the mean of the whole score, and of Σₜ sₜ sₜᵀ with factors from different runs."""

    def __init__(self) -> None:
        self.count = 0
        self.total: Any = 0.0
        self.squares: Any = 0.0

    def add(self, scores: Any) -> None:
        scores = np.asarray(scores, float)
        self.count, self.total = self.count + 1, self.total + scores
        self.squares = self.squares + scores.T @ scores

    @property
    def score(self) -> np.ndarray:
        return self.total.sum(0) / self.count

    @property
    def mean(self) -> np.ndarray:
        return (self.total.T @ self.total - self.squares) / (self.count * (self.count - 1))


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two estimates of a positive definite matrix are close, relative to that matrix."""
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(first + second))
        return bool(np.linalg.norm(whiten @ (first - second) @ whiten.T, 2) < _ROUGHEST)
    except np.linalg.LinAlgError:
        return False


class Information(Curvature):
    """Σₜ sₜ sₜᵀ over each step's score (Berndt, Hall, Hall and Hausman, 1974).

    Differences of a random gradient would be all noise. The two factors come from different runs,
    so that their noise does not pass for information. It `is_clear` once two halves of the runs
    agree.
    """

    def __init__(self, problem: Problem, point: np.ndarray, key: Any) -> None:
        vector, size, key = problem.rounded(point), len(point), jax.random.fold_in(key, _STREAM)
        self.free, self.bound = free_entries(problem.pair), np.zeros((1, size), bool)
        self.to_bound, self.reach = problem.logarithmic[None], 0.0
        slope, bend = np.zeros(size), np.zeros((size, size))
        if problem.penalty is not None:
            slope, bend = map(np.asarray, _of_penalty(vector, problem.pair, problem.penalty))
        halves = _Products(), _Products()
        for first, last in itertools.pairwise((0, *_RUNS)):
            for run in range(first, last):
                own = jax.random.fold_in(key, run)
                halves[run % 2].add(_scores(vector, problem.pair, problem.objective, own))
            a, b = (half.mean + bend for half in halves)
            if is_clear := _agree(*(x[np.ix_(self.free, self.free)] for x in (a, b))):
                break
        self.is_clear, self.hessian = is_clear, (a + b)[None] / 2
        # A noisy descent ends near the maximum and not on it, so it may be twice as far away.
        self.gradient = (slope - (halves[0].score + halves[1].score) / 2)[None] / 2

    def _along_ridges(
        self, row: int, units: np.ndarray, root: np.ndarray, flat: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return root, flat
