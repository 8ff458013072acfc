"""A linear model and its data as three regressions."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...compiler.devices import precise_jit
from ...data.series import Series
from ...data.timeline import Instant, Rows, Timeline
from ...inference.step import check_width
from ...models import LinearModel
from ...models.learnable import is_learnable
from ...models.matrices import is_stated
from ..marks import named_marks
from .marks import Coefficients, FullCovariance, Variances, Vector, in_full, marked_noise
from .noise import Correlated, Independent, Noise, times


class Names(NamedTuple):
    """The arguments of a model that make up one regression."""

    matrix: str | None
    gain: str | None
    shift: str
    noise: str


PRIOR = Names(None, None, "m0", "P0")
MOVE = Names("F", "B", "b", "Q")
OBSERVATION = Names("H", "D", "d", "R")


class Values(NamedTuple):
    """A regression at some raw values: target = matrix @ state + offset + noise."""

    matrix: Float[np.ndarray, "*row p n"]
    offset: Float[np.ndarray, "row copy p"]
    noise: Noise


@dataclasses.dataclass
class Equation:
    """A regression on the state, and on the inputs and a one, which are `known`.

    Attributes:
        coefficients: Of those regressors, side by side; zero where they vary with the step.
        matrix: The state's coefficients if they vary, and else None.
        offset: The part of the offset whose coefficients vary, if there is one.
        noise: A mark, or else the noise itself.
        seen: Which errors count: not those in a gap or in padding, nor those without variance.
    """

    coefficients: Float[np.ndarray, "p q"]
    marked: Coefficients
    known: Float[np.ndarray, "row copy k"]
    matrix: Float[np.ndarray, "row p n"] | None
    offset: Float[np.ndarray, "row copy p"] | None
    noise: Variances | FullCovariance | Noise
    seen: Bool[np.ndarray, "row p"]

    @property
    def learns_noise(self) -> bool:
        return isinstance(self.noise, Variances | FullCovariance)

    @property
    def learns(self) -> bool:
        return self.learns_noise or self.marked.rows.size > 0

    def at(self, vector: Vector) -> Values:
        filled, noise = self.marked.filled(self.coefficients, vector), self.noise
        matrix, rest = np.split(filled, [filled.shape[1] - self.known.shape[2]], 1)
        offset = times(self.known, rest.T)
        if isinstance(noise, Variances):
            noise = Independent(noise.value(vector), self.seen)
        elif isinstance(noise, FullCovariance):
            noise = Correlated(noise.value(vector), self.seen)
        return Values(
            matrix if self.matrix is None else self.matrix,
            offset if self.offset is None else offset + self.offset,
            noise,
        )


@precise_jit
def _varying(model: LinearModel, series: Series, names: tuple[str, ...]) -> dict[str, Any]:
    """The arguments `names` at every step. A shift includes the product of its gain."""
    model = model.resolved(series.dtype)
    constant = [name for name in "BbDd" if is_stated(getattr(model, name))]
    constant = [name for name in constant if name not in model.stacks()]
    model = model.with_arrays({name: jnp.zeros_like(getattr(model, name)) for name in constant})
    origin = jnp.zeros(model.state_size, series.dtype)

    def read(now: Instant, *_: Any) -> dict[str, Any]:
        found = dict(zip("bFQ", now.model.linearize_move(origin, now.step), strict=True))
        found |= zip("dHR", now.model.linearize_observation(origin, now.step), strict=True)
        return {name: found[name] for name in found if name in names}

    def one(ys: Any, rows: Rows) -> dict[str, Any]:
        timeline = Timeline(model, rows, series.length)
        check_width("ys", timeline.at(0), ys.shape[1])
        prior = dict(zip(("m0", "P0"), timeline.model.prior(), strict=True))
        return timeline.at_once(read) | {name: prior[name][None] for name in prior if name in names}

    return series.map(one)


class Layout:
    """The three `Equation`s of a model on the first `steps` of a series.

    With `predict_first` there is one more step, before the first. The row of a move is that of the
    state that it leaves. The last row has no move, and holds the one into the first step instead.

    Attributes:
        ys: The observations, with zero for a gap.
        observed: Where they are not gaps.
        groups: How many sets of covariances there are: one, or one for each sequence.
        moves: Whether each row's move comes before its sequence's last observation.
    """

    def __init__(self, model: LinearModel, series: Series, steps: int) -> None:
        self.model, self.size = model, model.state_size
        self.diffuse = np.broadcast_to(model.diffuse, self.size)
        self.is_stationary = isinstance(model.P0, str)
        sizes = {name: mark.raw.size for name, mark in named_marks((model, None)).items()}
        self._firsts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))

        ys = np.asarray(series.ys, float)
        ys = ys.reshape(-1, *ys.shape[-2:])
        kept = ~np.isnan(ys[:, :steps]).all((1, 2))
        columns = {
            name: np.asarray(rows if batched else np.asarray(rows)[None], float)
            for name, (rows, batched) in self._columns(series).items()
        }
        self._given = {
            name: np.broadcast_to(rows, (len(ys), *rows.shape[1:]))[kept, :steps]
            for name, rows in columns.items()
        }
        ys = ys[kept, :steps]
        seen = ~np.isnan(ys)
        shapers = [seen, *(self._given[k] for k in ("F", "Q", "H", "R", "P0") if k in self._given)]
        is_shared = all((rows == rows[:1]).all() for rows in shapers)
        self.groups, self.copies = (1, len(ys)) if is_shared else (len(ys), 1)

        lead = [(0, 0), (int(model.predict_first), 0), (0, 0)]
        seen = np.pad(seen, lead)
        self.ys, self.observed = self._each(np.pad(np.nan_to_num(ys), lead)), self._shared(seen)
        some: Any = seen.any(2)
        later = np.cumsum(some[:, ::-1], 1)[:, ::-1] - some
        self.moves = self._shared(later > 0)
        order = np.arange(seen.shape[1]) - model.predict_first
        self.prior = self._equation(PRIOR, [0], np.tile(~self.diffuse, (self.groups, 1)))
        self.move = self._equation(
            MOVE, (order + 1) % steps, np.tile(self.moves[:, None], self.size)
        )
        self.observation = self._equation(OBSERVATION, np.maximum(order, 0), self.observed)

    def _columns(self, series: Series) -> dict[str, tuple[Any, bool]]:
        """What varies with the step, and whether it has an axis for the sequences."""
        model, shift = self.model, {"B": "b", "D": "d"}
        varies = [slot.name for slot in model.slots if callable(getattr(model, slot.name))]
        names = tuple(sorted({shift.get(name, name) for name in [*varies, *model.stacks()]}))
        # With nothing to compute, a trace is enough to check the shapes.
        read = _varying if names else functools.partial(eqx.filter_eval_shape, _varying)
        found = read(model, series, names)
        columns = {name: (found[name], series.batch is not None) for name in names}
        if is_stated(model.B) or is_stated(model.D):
            batched = series.batched_rows[0]
            inputs = np.asarray(series.rows.u)
            columns["u"] = inputs.reshape(*inputs.shape[: 1 + batched], -1), batched
        return columns

    def _each(self, rows: np.ndarray) -> np.ndarray:
        """From the axes (sequence, step) to (row, copy)."""
        split = rows.reshape(self.groups, self.copies, *rows.shape[1:]).swapaxes(1, 2)
        return np.ascontiguousarray(split.reshape(-1, self.copies, *rows.shape[2:]))

    def _shared(self, rows: np.ndarray) -> np.ndarray:
        """From the axes (sequence, step) to rows, for what the copies share."""
        return rows[: self.groups].reshape(-1, *rows.shape[2:])

    def _is_constant(self, name: str | None) -> bool:
        value = None if name is None else getattr(self.model, name)
        return is_stated(value) and name not in self.model.stacks()

    def _equation(self, names: Names, steps: Any, seen: np.ndarray) -> Equation:
        model, size, given = self.model, seen.shape[1], self._given
        known = np.zeros((len(seen), self.copies, 0))
        shapes: dict[Any, tuple[int, ...]] = {}
        if names.matrix is not None:
            shapes[names.matrix] = size, self.size
        if self._is_constant(names.gain):
            known = self._each(given["u"][:, steps])
            shapes[names.gain] = size, known.shape[2]
        if self._is_constant(names.shift):
            known = np.concatenate([known, np.ones((*known.shape[:2], 1))], 2)
            shapes[names.shift] = (size,)

        coefficients, marked = np.zeros((size, 0)), Coefficients.none()
        for name, shape in shapes.items():
            value = getattr(model, name) if self._is_constant(name) else np.zeros(shape)
            if is_learnable(value):
                new = Coefficients.of(value, self._firsts[name], shape, coefficients.shape[1])
                marked = marked.joined(new)
            coefficients = np.column_stack([coefficients, in_full(value, shape)])

        matrix = offset = None
        if names.matrix in given:
            matrix = self._shared(given[names.matrix][:, steps])
            matrix = np.where(seen[:, :, None] | (names is MOVE), matrix, 0)
        if names.shift in given:
            offset = self._each(given[names.shift][:, steps])
            offset = np.where(seen[:, None] | (names is not OBSERVATION), offset, 0)
        return Equation(
            coefficients, marked, known, matrix, offset, *self._noise(names, steps, seen)
        )

    def _noise(self, names: Names, steps: Any, seen: np.ndarray) -> tuple[Any, np.ndarray]:
        value, size = getattr(self.model, names.noise), seen.shape[1]
        if is_learnable(value):
            mark = marked_noise(value, self._firsts[names.noise], size)
            return mark, seen & (mark.start > 0)
        if names.noise in self._given:
            cov = self._shared(self._given[names.noise][:, steps])
            if names is OBSERVATION:
                cov = np.where(seen[:, :, None] & seen[:, None, :], cov, 0)
            cov = cov[0] if (cov == cov[0]).all() else cov
        else:
            cov = in_full(np.asarray(value if is_stated(value) else 0, float), (size, size))
        variances = np.diagonal(cov, axis1=-2, axis2=-1)
        seen = seen & (variances > 0)
        is_diagonal = np.count_nonzero(cov) == np.count_nonzero(variances)
        return Independent(variances, seen) if is_diagonal else Correlated(cov, seen), seen

    def by_group(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(self.groups, len(rows) // self.groups, *rows.shape[1:])
