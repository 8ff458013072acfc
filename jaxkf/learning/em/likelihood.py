"""A linear model's likelihood with EM's step, and what EM cannot maximise."""

import contextlib
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ...methods.default import choose_method
from ...methods.protocol import Method
from ...models import AbstractModel, LinearModel
from ...models.learnable import Covariance, Diagonal, Free, Positive
from ...models.learnable.entries import Entries
from ..marks import free_entries, named_marks, owners
from ..objectives.data_loss import Recorded
from ..objectives.problem import CannotStart, Problem
from .equations import MOVE, OBSERVATION, PRIOR, Equation, Layout, Names, Values
from .marks import Vector
from .noise import Correlated, is_definite
from .paired import by_smoother
from .posterior import Posterior, by_information, can_use_information
from .regression import maximize
from .stationary import Stationary

_OWN_CODE = (
    *("move", "observe", "linearize_move", "linearize_observation"),
    *("process_noise", "observation_noise", "prior"),
)


class Unsuitable(ValueError):
    """EM cannot do what is asked. The argument says why."""

    def __str__(self) -> str:
        return f'optimizer="em" {self.args[0]}. The default optimiser has no such limit'


class _Undetermined(Unsuitable, CannotStart):
    """Of separate fits, this fails only its own."""


class Point(NamedTuple):
    """Raw values, with the loss, its gradient, and the change that an EM iteration makes there."""

    vector: Vector
    loss: float
    gradient: Vector
    step: Vector


def _check_marks(model: AbstractModel, method: Method) -> None:
    if not isinstance(model, LinearModel):
        raise Unsuitable(f"needs a LinearModel, got a {type(model).__name__}")
    if not model.is_gaussian:
        raise Unsuitable("needs a model with one Gaussian noise, and no density or modes")
    if model.bounds:
        raise Unsuitable("cannot keep to `bounds`")
    if model.encoder is not None or model.batch_stacks():
        raise Unsuitable("takes no `encoder`, and no matrices for each sequence")
    if type(method) is not type(choose_method(model)):
        raise Unsuitable(f"maximises the exact likelihood, not that of {type(method).__name__}")
    if model.state_angles or model.observed_angles:
        raise Unsuitable("cannot wrap `state_angles` or `observed_angles`")
    for name, mark in named_marks((model, method)).items():
        kind = f"learn.{type(mark).__name__.lower()}"
        if name not in (*PRIOR, *MOVE, *OBSERVATION):
            raise Unsuitable(
                f"learns only F, B, b, Q, H, D, d, R, m0 and P0, but `{name}` is marked"
            )
        if name in model.stacks():
            raise Unsuitable(f"cannot learn `{name}`, which has a row for each step")
        if name not in ("Q", "R", "P0"):
            if not isinstance(mark, Free | Entries):
                raise Unsuitable(f"needs learn.free or learn.entries for `{name}`, got {kind}")
        elif not (
            isinstance(mark, Covariance | Diagonal) or (type(mark), mark.raw.size) == (Positive, 1)
        ):
            raise Unsuitable(
                f"needs learn.covariance, learn.diagonal or one learn.positive number for "
                f"`{name}`, got {kind}"
            )
    for member in _OWN_CODE:
        if getattr(type(model), member) is not getattr(LinearModel, member):
            raise Unsuitable(
                f"reads the matrices, but {type(model).__name__} has its own `{member}`"
            )


def is_for_em(model: AbstractModel, method: Method) -> bool:
    """Whether the marks suit EM. The data and the starting values may still not."""
    try:
        _check_marks(model, method)
    except Unsuitable:
        return False
    return True


def _check_noise(model: Any, names: Names, values: Values, equation: Equation, wanted: Any) -> None:
    """A regression without noise fits its data exactly, so EM would never move it."""
    marked, noise = equation.marked, values.noise
    of = owners((model, None))
    for entry in np.flatnonzero((wanted & ~noise.seen).any(0)[marked.rows]):
        name = of[marked.owners[entry]]
        raise Unsuitable(
            f"cannot move row {marked.rows[entry]} of `{name}`, since `{names.noise}` has no "
            "variance there; give it some, or hold that row with learn.entries"
        )
    if marked.rows.size and isinstance(noise, Correlated):
        used = noise.seen if noise.cov.ndim > 2 else noise.seen.any(0)
        if not is_definite(noise.cov, used):
            name = of[marked.owners[0]]
            raise Unsuitable(f"cannot move `{name}`, since `{names.noise}` is singular")


class Likelihood(Problem):
    """The negative log-likelihood, evaluated by an E-step. It raises `Unsuitable` if it cannot be.

    Attributes:
        exact: The same problem, evaluated by the filter.
        is_quick: Whether an E-step costs less than the filter's gradient.
    """

    def __init__(self, exact: Problem, data: Recorded) -> None:
        model: Any = exact.pair[0]
        _check_marks(*exact.pair)
        super().__init__(*exact.pair, exact.objective, exact.observations)
        self.exact, self.eps = exact, float(np.finfo(float).eps)
        self._moves = free_entries(self.pair)
        steps = data.series.length if data.span is None else data.span[1]
        self.layout = layout = Layout(model, data.series, steps)
        self._equations = layout.prior, layout.move, layout.observation
        stated = [equation.at(self.start) for equation in self._equations]
        wanted = ~layout.diffuse[None], layout.moves[:, None], layout.observed
        for parts in zip((PRIOR, MOVE, OBSERVATION), stated, self._equations, wanted, strict=True):
            _check_noise(model, *parts)
        if layout.is_stationary:
            self._check_stationary(*stated[:2])
        self.is_quick = can_use_information(layout, stated[2])
        self._last: Point | None = None

    def _check_stationary(self, stated: Values, move: Values) -> None:
        layout, marked = self.layout, self.layout.move.marked
        driven = np.pad(layout.diffuse, (0, layout.move.known.shape[2]))[marked.columns]
        if np.any(driven & ~layout.diffuse[marked.rows]):
            raise Unsuitable(
                "cannot let a diffuse state drive a stationary one, as `F` is marked to"
            )
        try:
            with np.errstate(all="ignore"):
                noise = Stationary(layout, stated, move).prior.noise
        except np.linalg.LinAlgError:
            self.refuse_start(None)
        if not is_definite(noise.cov, noise.seen):
            raise Unsuitable("needs the stationary `P0` to be nonsingular")

    def refuse_start(self, key: Any) -> NoReturn:
        self.objective.explain(*self.pair, key)
        raise _Undetermined(
            "finds no finite posterior at the starting values; `ys` may not determine every "
            "diffuse state of every sequence"
        )

    def _posterior(self, vector: Vector) -> tuple[list[Values], Stationary | None, Posterior]:
        values, stationary = [equation.at(vector) for equation in self._equations], None
        if self.layout.is_stationary:
            stationary = Stationary(self.layout, *values[:2])
            values[0] = stationary.prior
        e_step = by_information if self.is_quick else by_smoother
        return values, stationary, e_step(self.layout, *values)

    def _iterate(self, vector: Vector) -> Point:
        values, stationary, (loss, *moments) = self._posterior(vector)
        pulls = None, None if stationary is None else stationary.pull(moments[0]), None
        parts = zip(self._equations, values, moments, pulls, strict=True)
        found = [maximize(e, v.noise, m, vector, pull) for e, v, m, pull in parts if e.learns]
        slopes, step = np.sum(found, 0) * self._moves
        return Point(vector, loss, -slopes, step)

    def at(self, vector: Vector) -> Point:
        """The loss is infinite where the model breaks down, or a variance leaves its dtype."""
        if self._last is not None and np.array_equal(self._last.vector, vector):
            return self._last
        point = Point(vector.copy(), np.inf, np.zeros(len(vector)), np.zeros(len(vector)))
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            if np.all(vector >= self.floor):
                found = self._iterate(point.vector)
                point = found if all(np.isfinite(part).all() for part in found) else point
        self._last = point
        return point

    def evaluate(self, vector: np.ndarray, key: Any = None) -> tuple[float, np.ndarray]:
        return self.at(vector)[1:3]

    def extremes(self, vector: Vector) -> tuple[np.ndarray, Vector]:
        """The logarithms of variances that explain next to nothing, and the `floor` of rounding."""
        values, _, (_, *moments) = self._posterior(vector)
        explained, counts, floor = np.zeros(len(vector)), np.zeros(len(vector)), self.floor.copy()
        state = moments[1].state
        targets = state, state, self.layout.ys
        for equation, given, found, target in zip(
            self._equations, values, moments, targets, strict=True
        ):
            if equation.learns_noise:
                mark: Any = equation.noise
                shares = np.einsum("rcp,rcp->p", given.noise.weighted(found.error), found.error)
                np.add.at(explained, mark.owners, shares)
                np.add.at(counts, mark.owners, self.layout.copies * equation.seen.sum(0))
                rounding = (1e3 * self.eps) ** 2 * np.mean(target**2, (0, 1))
                with np.errstate(all="ignore"):
                    lowest = np.where(mark.start > 0, np.log(rounding / mark.start), -np.inf)
                np.maximum.at(floor, mark.owners, lowest)
        return np.flatnonzero(explained < 1e-2 * counts), floor
