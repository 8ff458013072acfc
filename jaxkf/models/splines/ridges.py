"""Sums of ridge functions by least squares, on the host, for points in the cube [-1, 1]ⁿ."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .basis import Knots, design, each, most, single_design

_MOST_DIRECTIONS = 250


def _integer_vectors(n: int) -> Iterator[np.ndarray]:
    """One integer vector on each line through the origin, the simplest first."""
    for length in itertools.count(1) if n > 1 else (1,):
        for indices in itertools.combinations_with_replacement(range(n), length):
            sizes = np.bincount(indices, minlength=n)
            if np.gcd.reduce(sizes) == 1:
                later = np.flatnonzero(sizes)[1:]
                for signs in itertools.product((1, -1), repeat=len(later)):
                    vector = sizes.astype(float)
                    vector[later] *= signs
                    yield vector


def simplest_directions(n: int, count: int) -> Float[np.ndarray, "J n"]:
    """The axes, then the diagonals of each pair, and so on. One state has only one direction."""
    return np.array(list(itertools.islice(_integer_vectors(n), count)))


def spanning_directions(n: int, power: int) -> Float[np.ndarray, "J n"]:
    """The fewest and simplest integer directions that give every polynomial of this degree."""
    count = math.comb(n + power - 1, power)
    if count > _MOST_DIRECTIONS:
        raise ValueError(
            f"polynomials of degree {power} in {n} states need {count} directions: lower `power`, "
            f"or give `directions` as a matrix or a number ({n} for the axes alone)"
        )
    kept, vectors = np.empty((0, n)), _integer_vectors(n)
    while len(kept) < count:
        trial = np.vstack([kept, next(vectors)])
        unit = trial / np.linalg.norm(trial, axis=1, keepdims=True)
        # (a·b)ᵖ is an inner product of the polynomials (a·x)ᵖ and (b·x)ᵖ.
        if np.linalg.eigvalsh((unit @ unit.T) ** power)[0] > 1e-11:
            kept = trial
    return kept


class Powers(NamedTuple):
    """Output q is the sum over j and d of weights[q, j, d] (directions[j]·x + offsets[j, d])ᵖ."""

    weights: Float[np.ndarray, "m J D"]
    directions: Float[np.ndarray, "J n"]
    offsets: Float[np.ndarray, "J D"]
    power: int

    def terms(self, z: Float[np.ndarray, "N J"]) -> Float[np.ndarray, "N J D"]:
        return (z[:, :, None] + self.offsets) ** self.power

    def __call__(self, x: Float[np.ndarray, "N n"]) -> Float[np.ndarray, "N m"]:
        return np.einsum("qjd,njd->nq", self.weights, self.terms(x @ self.directions.T))


def _least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    # Ridges share their constant and linear parts; the least solution spreads those evenly.
    return np.linalg.lstsq(matrix, target, rcond=1e-11)[0]


def solve_weights(x: np.ndarray, y: np.ndarray, directions: np.ndarray, power: int) -> Powers:
    """Fixed directions and integer offsets, and the weights by linear least squares."""
    offsets = np.tile(np.arange(power + 1.0) - power // 2, (len(directions), 1))
    blank = Powers(np.empty(0), directions, offsets, power)
    weights = _least_squares(blank.terms(x @ directions.T).reshape(len(x), -1), y)
    return blank._replace(weights=weights.T.reshape(-1, *offsets.shape))


def solve_directions(x: np.ndarray, y: np.ndarray, start: np.ndarray, power: int) -> Powers:
    """Fixed weights of alternating sign, and each output's own directions and offsets trained."""
    from scipy.optimize import least_squares

    lifted, count = np.column_stack([x, np.ones(len(x))]), len(start)
    signs, sizes = (-1.0) ** np.arange(count), np.sqrt(np.mean(y**2, 0))
    # Equal rows, or none with an offset, would sit on a saddle.
    shake = np.random.default_rng(0).normal(0, 0.2, (count, lifted.shape[1]))
    start = np.column_stack([start / np.abs(start).sum(1, keepdims=True), np.zeros(count)]) + shake

    # Many sums give the same polynomial. A faint pull toward the start picks a tame one.
    pull = 1e-6 * np.eye(start.size)

    def misfit(flat: np.ndarray, target: np.ndarray) -> np.ndarray:
        fitted = (lifted @ flat.reshape(count, -1).T) ** power @ signs
        return np.concatenate([fitted - target, pull @ (flat - start.ravel())])

    def jacobian(flat: np.ndarray, target: np.ndarray) -> np.ndarray:
        slopes = power * signs * (lifted @ flat.reshape(count, -1).T) ** (power - 1)
        return np.vstack([(slopes[:, :, None] * lifted[:, None, :]).reshape(len(x), -1), pull])

    options = dict(method="lm", x_scale=1.0, max_nfev=60)
    found = [
        least_squares(misfit, start.ravel(), jacobian, args=(target,), **options).x
        for target in (y / np.where(sizes > 0, sizes, 1)).T
    ]
    rows = np.reshape(found, (-1, lifted.shape[1]))
    return Powers(np.kron(np.diag(sizes), signs)[:, :, None], rows[:, :-1], rows[:, -1:], power)


def spline_step(powers: Powers, knots: Knots, degree: int) -> Float[np.ndarray, "m J B"]:
    """The coefficients that replace each power by a spline over the range it has in the cube."""
    reaches = np.abs(powers.directions).sum(1)
    result = np.zeros((*powers.weights.shape[:2], most(knots) - 1 + degree))
    for j, own in enumerate(each(knots, len(reaches))):
        grid = np.linspace(-1, 1, 16 * len(own))
        if not isinstance(knots, int):  # a narrow cell needs points too
            grid = np.append(grid, np.linspace(own[:-1], own[1:], 4))
        terms = (grid[:, None] * reaches[j] + powers.offsets[j]) ** powers.power
        found = _least_squares(single_design(grid, own, degree), terms)
        result[:, j, : len(found)] = powers.weights[:, j] @ found.T
    return result


def _roughness(knots: np.ndarray, degree: int, width: int) -> np.ndarray:
    """The jump of the highest derivative at each inner knot, as a map of `width` coefficients."""
    middles = (knots[:-1] + knots[1:]) / 2
    jumps = np.diff(single_design(middles, knots, degree, degree), axis=0)
    jumps *= np.diff(middles)[:, None] ** degree / math.sqrt(jumps.shape[1])
    return np.pad(jumps, ((0, 0), (0, width - jumps.shape[1])))


def solve_splines(
    z: Float[np.ndarray, "N J"], y: np.ndarray, knots: Knots, degree: int, smoothing: float
) -> Float[np.ndarray, "m J B"]:
    """All coefficients by linear least squares, with a penalty that carries over empty cells."""
    from scipy.linalg import block_diag

    basis = design(z, knots, degree)
    count, ridges, width = basis.shape
    rough = block_diag(*(_roughness(own, degree, width) for own in each(knots, ridges)))
    matrix = np.vstack([basis.reshape(count, -1), math.sqrt(smoothing * count) * rough])
    solution = _least_squares(matrix, np.pad(y, ((0, len(rough)), (0, 0))))
    return solution.T.reshape(-1, ridges, width)
