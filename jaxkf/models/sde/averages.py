"""Drawing a move together with the signal's average over it, for continuous observations."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg import ldl, matmul, mirror
from ...linalg.affine import AFFINE
from ..space import value_and_jacobian
from ..step import Step
from .discretize import discretize
from .model import SDEModel
from .substep import Substep


def _is_exact(model: SDEModel, step: Step) -> bool:
    return model.is_exact(step) and model.degree_of(model.observe, step) <= AFFINE


def normals_per_interval(model: SDEModel, step: Step) -> int:
    if _is_exact(model, step):
        return model.state_size + model.observation_size(step)
    return model.substeps * model.substep(step).normals


def draw_interval(
    model: SDEModel, x: Float[Array, " n"], step: Step, normals: Array, noise: bool = True
) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
    """The state at the end of the interval, and the average of h over it."""
    if _is_exact(model, step):
        return _draw_exactly(model, x, step, normals)

    def advance(carry: tuple[Array, ...], substep: Substep, row: Array) -> tuple[Array, ...]:
        x, signal, total = carry
        x = substep.draw(x, row) if noise else substep.move(x)
        # An angle is followed across ±π, or its average would fall on the far side.
        change = model.wrap_observation(model.observe(x, substep.at(1)) - signal)
        return x, signal + change, total + signal + change / 2

    signal = model.observe(x, model.substep(step).at(0))
    start: tuple[Array, ...] = x, signal, jnp.zeros_like(signal)
    x, _, total = model.walk(
        advance, start, step, normals.reshape(model.substeps, -1), model.substeps
    )
    return x, total / model.substeps


def _draw_exactly(model: SDEModel, x: Array, step: Step, normals: Array) -> tuple[Array, Array]:
    """The average is one more linear state. Time is counted in intervals, so dt may be zero."""
    n = len(x)

    def rate(both: Array) -> Array:
        return jnp.concatenate(
            [step.dt * model.drift_at(both[:n], step), model.observe(both[:n], step)]
        )

    origin = jnp.zeros_like(normals)
    offset, slope = value_and_jacobian(rate, origin)
    loading = jnp.pad(model.diffusion_at(origin[:n], step), ((0, len(normals) - n), (0, 0)))
    whole = discretize(slope, step.dt * mirror(matmul(loading, loading.T)), jnp.ones((), x.dtype))
    both = matmul(whole.transition[:, :n], x) + matmul(whole.response, offset)
    both += matmul(ldl(whole.noise).root(), normals)
    return both[:n], both[n:]
