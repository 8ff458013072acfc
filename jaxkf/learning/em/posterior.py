"""The E-step: the states and the errors of the three regressions, given all the data.

Information flows backward first. Given it, the states are a Markov chain that is then followed
forward. So the observations enter only through n × n matrices, the prior may be singular or
diffuse, and no covariance is found by subtraction.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...compiler import scan
from ...compiler.devices import in_full_precision
from ...linalg import ldl, matmul, mirror, sandwich
from .equations import Layout, Values
from .noise import Correlated, Errors, is_definite, times


class Moments(NamedTuple):
    """A regression's state and error at each row.

    The error varies as `loading` times the state, or else has `cross` and `spread`.
    """

    state: Float[np.ndarray, "row copy n"]
    cov: Float[np.ndarray, "row n n"]
    error: Errors
    loading: Float[np.ndarray, "p n"] | None = None
    cross: Float[np.ndarray, "row p n"] | None = None  # its covariance with the state
    spread: Float[np.ndarray, "row p p"] | None = None  # its own


class Posterior(NamedTuple):
    loss: float
    prior: Moments
    move: Moments
    observation: Moments


def _over_groups(loop: Any) -> Any:
    """`loop(start, constants, rows)` for each group, along the first axis of `start` and `rows`."""

    def run(start: Any, constants: Any, rows: Any) -> Any:
        if len(start[0]) > 1:
            return jax.vmap(loop, (0, None, 0))(start, constants, rows)
        start, rows = jax.tree.map(lambda array: array[0], (start, rows))
        return jax.tree.map(lambda array: array[None], loop(start, constants, rows))

    return jax.jit(in_full_precision(run))


def _move_of(constants: dict[str, Array], row: dict[str, Array]) -> tuple[Array, Array]:
    """The transition and the noise's root. Padding has neither, so nothing overflows there."""
    given = constants | row
    return jnp.where(row["moves"], given["matrix"], 0), jnp.where(row["moves"], given["root"], 0)


@_over_groups
def _backward(start: Any, constants: dict[str, Array], rows: dict[str, Array]) -> Any:
    """A move's noise is `root` z. Given the state x that it leaves, z has a mean `z - gain` x."""

    def step(later: Any, row: dict[str, Array]) -> Any:
        (information, pull), (matrix, root) = later, _move_of(constants, row)
        identity, felt = jnp.asarray(np.eye(len(matrix))), matmul(root.T, information)
        factor = ldl(mirror(identity + matmul(felt, root)))
        spread = factor.inverse()
        gain, pull = matmul(spread, felt), pull - matmul(row["offset"], information)
        keep = identity - matmul(root, gain)
        gain, moved = matmul(gain, matrix), matmul(keep, matrix)
        information = sandwich(moved.T, information) + mirror(matmul(gain.T, gain))
        found = {"gain": gain, "spread": spread, "z": matmul(pull, root, spread)}
        now = information + row["information"], matmul(pull, moved) + row["pull"]
        return now, (found, factor.pivots)

    return scan(step, start, rows, reverse=True)


@_over_groups
def _forward(start: Any, constants: dict[str, Array], rows: dict[str, Array]) -> Any:
    def step(now: Any, row: dict[str, Array]) -> Any:
        (state, cov), (matrix, root) = now, _move_of(constants, row)
        z = row["z"] - matmul(state, row["gain"].T)
        error, loading = matmul(z, root.T), -matmul(root, row["gain"])
        own, cross = sandwich(root, row["spread"]), matmul(loading, cov)
        later = matmul(state, matrix.T) + row["offset"] + error
        found = state, cov, error, cross, mirror(matmul(cross, loading.T)) + own, z
        return (later, sandwich(matrix + loading, cov) + own), found

    return scan(step, start, rows)[1]


def _first_state(layout: Layout, prior: Values, information: np.ndarray, pull: np.ndarray) -> Any:
    """Its mean and covariance, and its share of twice the loss."""
    diffuse = layout.diffuse
    root = np.where(diffuse[:, None], 0, prior.noise.root)
    root = np.concatenate([root, np.broadcast_to(np.diag(diffuse), root.shape)[..., diffuse]], -1)
    is_proper = np.arange(root.shape[-1]) < layout.size
    precision = np.diag(is_proper) + root.mT @ information @ root
    if diffuse.any() and not is_definite(
        precision[:, ~is_proper][:, :, ~is_proper], diffuse[diffuse]
    ):
        raise np.linalg.LinAlgError
    spread = np.linalg.inv(precision)
    z = (pull - prior.offset @ information) @ root @ spread
    terms = layout.copies * np.linalg.slogdet(precision)[1].sum() + np.sum(z[..., is_proper] ** 2)
    return prior.offset + z @ root.mT, root @ spread @ root.mT, terms


def by_information(layout: Layout, prior: Values, move: Values, sensor: Values) -> Posterior:
    """It needs observation noise that is nonsingular."""
    size, groups, copies = layout.size, layout.groups, layout.copies
    matrices = {"matrix": move.matrix, "root": move.noise.root}
    constants = {name: matrix for name, matrix in matrices.items() if matrix.ndim == 2}
    moves = {name: matrix for name, matrix in matrices.items() if matrix.ndim > 2}
    moves |= {"moves": layout.moves, "offset": move.offset * layout.moves[:, None, None]}
    targets = layout.ys - sensor.offset
    sensed = {
        "information": sensor.noise.information(sensor.matrix),
        "pull": times(sensor.noise.weighted(targets), sensor.matrix),
    }
    moves, sensed = ({k: layout.by_group(v) for k, v in rows.items()} for rows in (moves, sensed))
    nothing = np.zeros((groups, size, size)), np.zeros((groups, copies, size))
    with jax.enable_x64(True):
        at_first, (chain, pivots) = _backward(nothing, constants, moves | sensed)
        *first, terms = _first_state(layout, prior, *map(np.asarray, at_first))
        found = _forward(tuple(first), constants, moves | chain)
    state, cov, error, cross, spread, z = (np.asarray(x).reshape(-1, *x.shape[2:]) for x in found)

    # The density at the smoothed path, whose terms do not cancel as the filter's sums would.
    observation = of_observation(targets, sensor.matrix, state, cov)
    terms += np.vdot(observation.error, sensor.noise.weighted(observation.error)) + np.vdot(z, z)
    constant = math.log(2 * math.pi) * layout.observed.sum()
    terms += copies * (np.log(np.asarray(pivots)).sum() + sensor.noise.log_determinant() + constant)
    moved = Moments(state, cov, error, cross=cross, spread=spread)
    return Posterior(terms / 2, of_prior(prior, *first), moved, observation)


def of_prior(prior: Values, state: np.ndarray, cov: np.ndarray) -> Moments:
    """The first state is the target here, and nothing hidden is a regressor."""
    return Moments(state[..., :0], cov[:, :0, :0], state - prior.offset, None, cov[..., :0], cov)


def of_observation(targets: Errors, matrix: np.ndarray, state: np.ndarray, cov: Any) -> Moments:
    error = targets - times(state, matrix.mT)
    if matrix.ndim == 2:
        return Moments(state, cov, error, -matrix)
    return Moments(state, cov, error, None, -matrix @ cov, matrix @ cov @ matrix.mT)


def can_use_information(layout: Layout, sensor: Values) -> bool:
    noise = sensor.noise
    if not np.array_equal(noise.seen, layout.observed):
        return False
    if not isinstance(noise, Correlated):
        return True
    return is_definite(noise.cov, noise.seen if noise.cov.ndim > 2 else noise.seen.any(0))
