"""The higher moments of the prior: those the user gives, and a rule for the rest."""

import functools
import itertools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...linalg import diagonal, epsilon, matmul, reciprocal, safe_sqrt
from ...linalg.moments import moment_count, multi_indices, to_cumulants, to_moments
from ...models import AbstractModel, Step
from ...models.sde.model import SDEModel
from .belief import Belief, Fallback, close, frame_of, weighted
from .closures import Closure
from .move import moved_moments
from .nodes import norms

NEWTON_STEPS = 30


@functools.cache
def _tensor_places(size: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each entry of a symmetric tensor is among the moments, and the reverse."""
    place = {powers: i for i, powers in enumerate(multi_indices(size, degree))}
    entries = itertools.product(range(size), repeat=degree)
    places = np.array([place[tuple(map(entry.count, range(size)))] for entry in entries])
    return places.astype(np.int32), np.unique(places, return_index=True)[1].astype(np.int32)


def _mapped(cumulants: Array, matrix: Float[Array, "k k"], order: int) -> Array:
    """The cumulants of `matrix @ x` above the second, with zeros for the lower ones."""
    size = len(matrix)
    blocks = [jnp.zeros(moment_count(size, 2), cumulants.dtype)]
    for degree in range(3, order + 1):
        places, entries = _tensor_places(size, degree)
        tensor = cumulants[places]
        for _ in range(degree):
            tensor = matmul(matrix, tensor.reshape(size, -1)).T
        blocks.append(tensor.ravel()[entries])
    return jnp.concatenate(blocks)


def _lower_cumulants(root: Float[Array, "k k"], order: int) -> Array:
    """The cumulants of `root @ z` for a standard normal z."""
    size = len(root)
    second = matmul(root, root.T)[np.triu_indices(size)]
    return jnp.pad(second, (size + 1, moment_count(size, order) - moment_count(size, 2)))


def _least_squares(matrix: Array, vector: Array) -> Array:
    # Moments that the dynamics leave as they are make the Jacobian singular; they stay put.
    normal = matmul(matrix.T, matrix)
    damping = epsilon(matrix) ** 0.75 * (1 + diagonal(normal))
    return jnp.linalg.solve(normal + jnp.diag(damping), matmul(matrix.T, vector))


def _newton(residual: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """A root, differentiated implicitly, and whether it is one."""
    tolerance = epsilon(start) ** 0.4

    def solve(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, count = state
            jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
            move, size = _least_squares(jacobian, value), 1 + jnp.abs(x)
            reach = jnp.max(jnp.abs(move) / size)
            error = jnp.maximum(reach, jnp.max(jnp.abs(value) / size))
            return x - move / jnp.maximum(1, 2 * reach), error, count + 1

        state = x, jnp.ones((), x.dtype), jnp.int32(0)
        x, error, _ = lax.while_loop(
            lambda s: (s[1] > tolerance) & (s[2] < NEWTON_STEPS), step, state
        )
        return jnp.where(error <= tolerance, x, start), error

    def tangent(linear: Callable[[Array], Array], vector: Array) -> Array:
        return _least_squares(jax.jacfwd(linear)(jnp.zeros_like(vector)), vector)

    root, error = lax.custom_root(residual, start, solve, tangent, has_aux=True)
    return root, error <= tolerance


def first_belief(
    closure: Closure,
    axes: tuple[int, ...],
    model: AbstractModel,
    step: Step,
    given: Mapping[tuple[int, ...], Array],
    stationary: bool,
) -> Belief:
    """The prior, with the `given` central moments of the coordinates that have higher ones.

    The other moments have zero cumulants or, if `stationary`, are such that a move leaves their
    standardised values as they are.
    """
    size, order = closure.size, closure.order
    frame = frame_of(*model.prior(), axes)
    dtype, chosen = frame.mean.dtype, np.array(axes[:size])
    guess, scale = closure.gaussian(dtype), norms(size, order).astype(dtype)
    if not (given or stationary):
        return weighted(closure, frame, guess, jnp.int32(0))

    def standard_root(root: Array) -> tuple[Array, Array]:
        std = safe_sqrt(jnp.sum(root[chosen] ** 2, axis=1))
        return root[chosen, :size] * reciprocal(std)[:, None], std

    root, std = standard_root(frame.root)
    indices = multi_indices(size, order)
    cumulants = _lower_cumulants(root, order)
    for degree in sorted({sum(powers) for powers in given}):
        implied = to_moments(cumulants, size)
        for powers in (powers for powers in given if sum(powers) == degree):
            value, place = given[powers], indices.index(powers)
            for axis in np.repeat(range(size), powers):
                value = value * reciprocal(std[axis])
            cumulants = cumulants.at[place].set(value - implied[place])
    moments = to_moments(cumulants, size)

    def belief_with(moments: Array, fallback: Array) -> Belief:
        whiten = frame.whiten[:size, chosen] * std[None, :]
        hermite = to_moments(_mapped(to_cumulants(moments, size), whiten, order), size)
        return close(closure, frame, hermite / scale, guess, fallback)

    missing = np.flatnonzero([sum(powers) > 2 and powers not in given for powers in indices])
    if not (stationary and missing.size):
        return belief_with(moments, jnp.int32(0))

    def change(values: Array) -> Array:
        belief = belief_with(moments.at[missing].set(values), jnp.int32(0))
        move = model.substep(step) if isinstance(model, SDEModel) else step
        after, hermite, _ = moved_moments(closure, axes, model, belief, move)
        root = standard_root(after.root)[0]
        higher = _mapped(to_cumulants(hermite * scale, size), root, order)
        return to_moments(higher + _lower_cumulants(root, order), size)[missing] - values

    values, found = _newton(change, moments[missing])
    values = jnp.where(found, values, moments[missing])
    return belief_with(moments.at[missing].set(values), Fallback.NO_FIXED_POINT.when(~found))
