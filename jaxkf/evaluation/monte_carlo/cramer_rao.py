"""The posterior Cramér-Rao bound, by the recursion of Tichavský, Muravchik and Nehorai (1998).

It is written as a Kalman filter on the mean Jacobians, plus the information in their scatter,
so that it holds for singular P0, Q and R too.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...compiler.devices import precise_jit
from ...data.series import Series
from ...data.timeline import Instant, Timeline
from ...gaussian import Gaussian, Linearization, condition, propagate
from ...linalg import diagonal, epsilon, ldl, matmul, reciprocal, symmetrize
from ...linalg.products import invert_unit
from ...models import AbstractModel, Step


def _averaged(
    linearize: Callable[[Array, Step], Linearization], states: Array, step: Step, cov: Array
) -> tuple[Gaussian, Linearization, Array]:
    """`cov` given the scatter's information, the mean linearisation, and whether the two hold."""
    each = jax.vmap(linearize, (0, None))(states, step)
    # Averaging differences keeps what is the same in every run exact.
    mean = jax.tree.map(lambda rows: rows[0] + jnp.mean(rows - rows[:1], 0), each)
    noise = ldl(mean.noise)
    scatter = invert_unit(noise.unit)[None] @ (each.jacobian - mean.jacobian[None])
    information = jnp.einsum("rji,j,rjk->ik", scatter, reciprocal(noise.pivots), scatter)
    identity = jnp.eye(len(cov), dtype=cov.dtype)
    cov = symmetrize(jnp.linalg.solve(identity + matmul(cov, information / len(states)), cov))

    slack = epsilon(cov) ** 0.5
    additive = jnp.all(jnp.abs(each.noise - mean.noise[None]) <= slack * jnp.abs(mean.noise)[None])
    still = jnp.max(jnp.abs(scatter), 0) <= slack * jnp.max(jnp.abs(each.jacobian), 0)
    holds = additive & jnp.all(still | (noise.pivots > 0)[:, None])
    return Gaussian(jnp.zeros_like(states[0]), cov), mean, holds


@precise_jit
def bound(
    truth: AbstractModel, series: Series, states: Float[Array, "runs T n"], normals: Array
) -> tuple[Float[Array, "T n"], Bool[Array, ""]]:
    """The least possible mean squared errors, and whether the bound applies to this model.

    `normals` make draws from the prior, which a model that predicts first starts from.
    """
    timeline = Timeline(truth.resolved(series.dtype), series.rows, series.length)

    def moved(at: Instant, states: Array, cov: Array) -> tuple[Array, Array]:
        belief, linear, holds = _averaged(at.model.linearize_move, states, at.step, cov)
        return propagate(belief, linear).cov, holds

    def step(carry: Any, now: Instant, following: Instant, states: Array) -> Any:
        belief, linear, holds = _averaged(
            now.model.linearize_observation, states, now.step, carry[0]
        )
        nothing = jnp.zeros_like(linear.value)
        cov = condition(belief, linear, nothing, nothing == 0).belief.cov
        return moved(following, states, cov), (diagonal(cov), holds & carry[1])

    start = timeline.model.prior()[1], jnp.bool_(True)
    if truth.predict_first:
        start = moved(timeline.at(0), jax.vmap(timeline.model.draw_prior)(normals), start[0])
    variances, holds = timeline.scan(step, start, states.swapaxes(0, 1))[1]
    return variances, jnp.all(holds) & jnp.all(jnp.isfinite(variances))
