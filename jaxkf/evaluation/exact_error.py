"""The exact error of a linear filter, with no simulation."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..compiler.body import chosen, merged
from ..compiler.devices import precise_jit
from ..data.series import Series, empty_series
from ..data.timeline import MOVE, Instant, Timeline
from ..errors import Status, raise_on_failure
from ..gaussian import Gaussian, propagate
from ..inference.forward import start
from ..inference.step import Health, step_fault
from ..linalg import epsilon, matmul, sandwich, status_if, with_value
from ..linalg.factors import ROUNDING
from ..methods.default import choose_method
from ..methods.protocol import Method
from ..models import AbstractModel, LinearModel
from ..models.checks import check_count, is_traced
from ..models.learnable import resolved
from .linearity import acts_affine, advance, structure
from .simulate import check_can_simulate


class Errors(NamedTuple):
    squares: Float[Array, "T n n"]  # E[e eᵀ]; NaN from a failure on
    health: Health
    is_affine: Bool[Array, ""]

    def raise_on_failure(self, method: Method) -> None:
        if not is_traced(self.is_affine) and not self.is_affine:
            raise ValueError(
                f"{type(method).__name__} is not linear in the observations on this model, so its "
                "error has no closed form: simulate it with kf.monte_carlo"
            )
        raise_on_failure(*self.health)


def obstacle(model: AbstractModel, method: Method, truth: AbstractModel) -> str | None:
    """Why there is no exact error, as far as that shows without tracing the filter."""
    if not isinstance(truth, LinearModel):
        return f"the data must come from a LinearModel, got a {type(truth).__name__}"
    if not truth.is_gaussian:
        return "the data must have one Gaussian noise, with no density and no modes"
    if truth.bounds or model.bounds:
        return "`bounds` are not linear"
    if truth.state_size != model.state_size:
        return f"`truth` has {truth.state_size} states and `model` has {model.state_size}"
    if method.needs_key:
        return f"{type(method).__name__} draws random numbers"
    if any(each.state_angles or each.observed_angles for each in (model, truth)):
        return (
            "wrapping an angle is not linear (if the errors stay well below π, use "
            "model.replace(state_angles=(), observed_angles=()))"
        )
    return None


def _timelines(series: Series, *models: AbstractModel) -> list[Timeline]:
    return [Timeline(m.resolved(series.dtype), series.rows, series.length) for m in models]


def _blank_observation(timeline: Timeline, world: Timeline) -> Array:
    mine, true = (line.model.observation_size(line.at(0).step) for line in (timeline, world))
    if mine != true:
        raise ValueError(f"`truth` observes {true} components and `model` observes {mine}")
    return jnp.zeros(mine, timeline.model.dtype)


def is_provably_affine(model: AbstractModel, method: Method, series: Series) -> bool:
    """Whether the filter is linear whatever values its marks take."""

    def trace(model: AbstractModel, method: Method, series: Series) -> bool:
        (timeline,) = _timelines(series, model)
        method, state = start(resolved(method, series.dtype), timeline)
        return structure(method, timeline, state, _blank_observation(timeline, timeline)).is_affine

    return eqx.filter_eval_shape(trace, model, method, series)


class _Linearizer(NamedTuple):
    """Differentiates a filter's step in the moving part of its state and in the observation."""

    method: Method
    moving: list[bool]
    y: Array

    def __call__(self, now: Instant, following: Instant, state: Any, seen: bool = True) -> Any:
        """The Jacobian of (next state, estimate), and what `advance` gives."""
        leaves, tree = jax.tree.flatten(state)

        def function(parts: list[Array]) -> Any:
            state = jax.tree.unflatten(tree, merged(parts[:-1], self.moving, leaves))
            result = advance(self.method, now, following, state, parts[-1], seen)
            later = chosen(jax.tree.leaves(result[0]), self.moving)
            return jnp.concatenate([part.ravel() for part in (*later, result[1])]), result

        blocks, result = jax.jacfwd(function, has_aux=True)([*chosen(leaves, self.moving), self.y])
        return jnp.hstack([block.reshape(len(block), -1) for block in blocks]), result


def _facts(world: Timeline) -> Any:
    """For each step the truth's observation, its move out of the step, and its status."""
    origin = jnp.zeros(world.model.state_size, world.model.dtype)

    def at(index: Any) -> Any:
        later: Any = jnp.minimum(index + 1, world.length - 1)
        now, (model, step) = world.at(index), world.at(later)
        sensor = now.model.linearize_observation(origin, now.step)
        return sensor, model.linearize_move(origin, step), status_if(*step_fault(now))

    return jax.vmap(at)(jnp.arange(world.length, dtype=np.int32))


@precise_jit
def exact_errors(
    model: AbstractModel, method: Method, truth: AbstractModel, series: Series
) -> Errors:
    """Carry the joint Gaussian of the true state x and the filter's state through the steps.

    The filter runs on observations of zero, and s is its state's departure from that run. What
    is carried is (x, s - lift x), where `lift` puts x in the estimate's place: a small error is
    then never the difference of two large variances.
    """
    timeline, world = _timelines(series, model, truth)
    plain, y = resolved(method, series.dtype), _blank_observation(timeline, world)
    method, first = start(plain, timeline)
    moving, proved = structure(method, timeline, first, y)
    linearize, n, m = _Linearizer(method, moving, y), model.state_size, len(y)
    identity = jnp.eye(n, dtype=series.dtype)
    unseen, _ = linearize(timeline.at(0), timeline.at(0, MOVE), first, seen=False)
    lift = lax.stop_gradient(unseen[-n:, :-m].T)
    both = jnp.vstack([identity, -lift])

    def step(carry: Any, now: Instant, following: Instant, facts: Any) -> Any:
        (state, mean, cov, health), (sensor, move, fault) = carry, facts
        jacobian, (state, estimate, status) = linearize(now, following, state)
        inner = jnp.vstack([lift, sensor.jacobian])
        outer = jnp.vstack([matmul(lift, move.jacobian), identity])
        # How x drives the error: not at all if the model is right, but for rounding.
        drive = matmul(jacobian, inner) - outer
        noise = ROUNDING * epsilon(y) * (matmul(jnp.abs(jacobian), jnp.abs(inner)) + jnp.abs(outer))
        drive = with_value(jnp.where(jnp.abs(drive) <= noise, 0, drive), drive)

        # The rows of each map give the next x, the next s - lift x, and this step's error.
        of_carried = jnp.block([[move.jacobian, jnp.zeros_like(lift.T)], [drive, jacobian[:, :-m]]])
        of_sensor = jnp.vstack([jnp.zeros((n, m), y.dtype), jacobian[:, -m:]])
        of_move = jnp.vstack([both, jnp.zeros_like(identity)])
        maps = of_carried, of_sensor, of_move
        mean = sum(map(matmul, maps, (mean, sensor.value, move.value)), jnp.zeros((), y.dtype))
        cov = sum(map(sandwich, maps, (cov, sensor.noise, move.noise)), jnp.zeros((), y.dtype))
        bias = mean[-n:] + estimate
        squares = cov[-n:, -n:] + jnp.outer(bias, bias)

        # The observations of zero are made up, so they may well be impossible.
        status = jnp.where(status == Status.IMPOSSIBLE_OBSERVATION.value, 0, status)
        overflow = status_if((~jnp.isfinite(squares).all(), Status.NOT_FINITE))
        health = health.after(jnp.where(fault != 0, fault, jnp.where(status, status, overflow)))
        return (state, mean[:-n], cov[:-n, :-n], health), squares

    x = Gaussian(*world.model.prior())
    if truth.predict_first:
        x = propagate(x, world.at(0).model.linearize_move(x.mean, world.at(0).step))
    carry = first, matmul(both, x.mean), sandwich(both, x.cov), Health.fresh()
    (*_, health), squares = timeline.scan(step, carry, _facts(world))
    is_affine = jnp.bool_(True) if proved else acts_affine(plain, timeline, world)
    valid = is_affine & (jnp.arange(series.length) < health.good_steps)
    return Errors(jnp.where(valid[:, None, None], squares, jnp.nan), health, is_affine)


def error_covariance(
    model: AbstractModel,
    method: Method | None = None,
    *,
    steps: int,
    truth: AbstractModel | None = None,
    inputs: Any = None,
    times: Any = None,
    throw: bool = True,
) -> Float[Array, "T n n"]:
    """The true E[(x̂ - x)(x̂ - x)ᵀ] of a linear filter at each step, without simulation.

    It includes any bias, so its diagonal is the mean squared error. It is differentiable in the
    model, the method and the truth.

    Args:
        model: The model that the filter is given.
        method: Any method, a user's too, whose estimates are affine in the observations.
        steps: The number of observations; none is missing.
        truth: The `LinearModel` that the data come from; by default `model`.
        inputs: As in `filter`.
        times: As in `filter`.
        throw: Whether a filter that breaks down, or is not linear, raises an error. Without it,
            and under `jit` or `vmap`, the result is NaN from the failure on.
    """
    method, steps = choose_method(model, method), check_count("steps", steps)
    check_can_simulate("model" if truth is None else "truth", model if truth is None else truth)
    truth = model if truth is None else truth
    if reason := obstacle(model, method, truth):
        raise ValueError(f"the error has no closed form: {reason}; see kf.monte_carlo")
    errors = exact_errors(
        model, method, truth, empty_series([truth, model], steps, None, inputs, times)
    )
    if throw:
        errors.raise_on_failure(method)
    return errors.squares
