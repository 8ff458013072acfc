"""A filter whose gain comes from a small recurrent network."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..compiler.devices import precise_jit
from ..data.series import empty_series
from ..data.timeline import Rows, moment
from ..gaussian import Gaussian, condition, propagate, spread
from ..linalg import diagonal, matmul, reciprocal
from ..models import AbstractModel, Step
from ..models.base import check_model
from ..models.checks import check_count, check_key
from ..models.network import Layer, layer
from .protocol import Estimate, Method

_SETTLING = 30  # steps


class _Memory(NamedTuple):
    mean: Float[Array, " n"]
    hidden: Float[Array, " h"]
    move: Float[Array, " n"]  # what the last prediction added
    correction: Float[Array, " n"]  # and the last update


@precise_jit
def _typical(model: AbstractModel, rows: Rows) -> tuple[Array, Array]:
    """The covariances of the prediction and the innovation, for an EKF held at the prior mean."""
    model = model.resolved(model.dtype)
    index = jnp.int32(all(len(stack) > 1 for stack in model.stacks().values()))
    step, (mean, cov) = moment(model, index, rows).step, model.prior()
    move, look = model.linearize_move(mean, step), model.linearize_observation(mean, step)
    seen = jnp.ones(look.value.shape, bool)

    def advance(_: Any, cov: Array) -> Array:
        after = condition(Gaussian(mean, cov), look, jnp.zeros_like(look.value), seen).belief
        return propagate(after, move).cov

    cov = lax.fori_loop(0, _SETTLING, advance, cov)
    return cov, jnp.sqrt(diagonal(spread(Gaussian(mean, cov), look)))


class LearnedGain(Method):
    """x = x⁻ + K (y - h(x⁻)), with K from a gated recurrent unit, in the manner of KalmanNet.

    The network sees the innovation, which components are missing, the last move and correction,
    and the step's length. It adds to the Kalman gain of one fixed covariance, the one that an
    EKF settles on at the model's `m0`; so the untrained filter works, and units do not matter.
    Its weights are marked, for `fit` with `states` or for `tune`. It has no covariance and no
    likelihood. `extras["gain"]` is K, with zero columns where nothing is seen.

    Args:
        model: The model. Its Q, R and P0 need only be guesses.
        key: A random key, for the first weights.
        hidden: The size of the network's memory.
        inputs: For a model that takes inputs, some typical rows; the first is used.
    """

    cov: Float[Array, "n n"]
    innovation_scale: Float[Array, " m"]
    from_features: Layer
    from_memory: Layer
    to_gain: Layer

    def __init__(
        self,
        model: AbstractModel,
        *,
        key: PRNGKeyArray | None = None,
        hidden: int = 24,
        inputs: Any = None,
    ) -> None:
        check_model("model", model)
        keys, hidden = (
            jax.random.split(check_key(key, "LearnedGain")),
            check_count("hidden", hidden),
        )
        if model.is_diffuse:
            raise ValueError("LearnedGain cannot start from diffuse=True: give `m0` and `P0`")
        rows = Rows()
        if inputs is not None:
            steps = len(next(iter(inputs.values())) if isinstance(inputs, dict) else inputs)
            rows = jax.tree.map(
                lambda x: x[0], empty_series([model], steps, None, inputs, None).rows
            )
        try:
            self.cov, self.innovation_scale = _typical(model, rows)
        except (TypeError, ValueError, AttributeError) as error:
            if inputs is None:
                error.add_note("If the model reads step.u, give LearnedGain some `inputs`.")
            raise
        if not (np.isfinite(self.cov).all() and np.isfinite(self.innovation_scale).all()):
            raise ValueError(
                "LearnedGain takes its scales from the model's derivatives at `m0`, which are not "
                "finite there or make the covariance overflow; build it with another `m0`"
            )
        n, m, dtype = model.state_size, len(self.innovation_scale), model.dtype
        self.from_features = layer(2 * (n + m) + 1, 3 * hidden, dtype, keys[0])
        self.from_memory = layer(hidden, 3 * hidden, dtype, keys[1])
        self.to_gain = layer(hidden, n * m, dtype, None)

    @property
    def reads_data(self) -> bool:
        return True

    def prepare(self, model: AbstractModel, step: Step) -> Self:
        own = (len(self.cov), len(self.innovation_scale))
        given = (model.state_size, model.observation_size(step))
        if own != given:
            raise ValueError(
                f"this LearnedGain was built for {own[0]} states and {own[1]} observed components, "
                f"but the model has {given[0]} and {given[1]}"
            )
        return self

    def init(self, model: AbstractModel, step: Step) -> _Memory:
        mean = model.prior()[0]
        hidden = jnp.zeros(self.to_gain.weights.shape[1], mean.dtype)
        return _Memory(mean, hidden, jnp.zeros_like(mean), jnp.zeros_like(mean))

    def predict(self, model: AbstractModel, state: _Memory, step: Step) -> _Memory:
        mean = model.move(state.mean, step)
        return state._replace(mean=mean, move=model.wrap_state(mean - state.mean))

    def _remember(self, hidden: Array, features: Array) -> Array:
        new, old = self.from_features(features), self.from_memory(hidden)
        size = len(hidden)
        reset, keep = jax.nn.sigmoid(new[: 2 * size] + old[: 2 * size]).reshape(2, size)
        return keep * hidden + (1 - keep) * jnp.tanh(new[2 * size :] + reset * old[2 * size :])

    def update(
        self,
        model: AbstractModel,
        state: _Memory,
        y: Float[Array, " m"],
        seen: Bool[Array, " m"],
        step: Step,
    ) -> tuple[_Memory, Estimate]:
        linear = model.linearize_observation(state.mean, step)
        innovation = model.wrap_observation(y - linear.value)
        residual = jnp.where(seen, innovation, 0)
        sizes = jnp.sqrt(diagonal(lax.stop_gradient(self.cov)))
        per_state, per_seen = reciprocal(sizes), seen * reciprocal(self.innovation_scale)
        parts = (
            residual * per_seen,
            (~seen).astype(y.dtype),
            state.move * per_state,
            state.correction * per_state,
            (step.dt / model.first_dt - 1)[None],
        )
        hidden = self._remember(state.hidden, _squashed(jnp.concatenate(parts)))
        learned = self.to_gain(hidden).reshape(len(sizes), len(y))
        gain = condition(Gaussian(state.mean, self.cov), linear, innovation, seen).gain
        gain += sizes[:, None] * learned * per_seen[None, :]
        correction = matmul(gain, residual)
        mean = model.wrap_state(state.mean + correction)
        estimate = Estimate(mean, innovation=innovation, extras={"gain": gain})
        return _Memory(mean, hidden, state.move, correction), estimate


def _squashed(x: Array) -> Array:
    """x while it is small, and about its root beyond, so that no feature swamps the gates."""
    return x * lax.rsqrt(1 + jnp.abs(x) / 2)
