"""Smoothing and posterior draws for the Gaussian methods.

Bryson and Frazier's backward step carries the slope r and the curvature N of the later
observations' log-likelihood. With the filter's m, P, e, S and K:

    mˢ = m + P Fᵀ r                    Pˢ = P - P Fᵀ N F P
    r ← Hᵀ S⁻¹ e + (I - K H)ᵀ Fᵀ r     N ← Hᵀ S⁻¹ H + (I - K H)ᵀ Fᵀ N F (I - K H)

See Durbin and Koopman, *Time Series Analysis by State Space Methods* (2012), section 4.4.

Each classical smoother fails somewhere. Rauch, Tung and Striebel's inverts the predicted
covariance, and magnifies rounding error step after step when that tends to singular (Q = 0,
or an ARMA model). Bryson and Frazier's inverts nothing, but subtracts, and loses a variance
that the future shrinks by a large factor (a wide prior). So the second runs throughout, and
the first takes over for just those states, at those steps, where its error is the smaller.
Where both are large `Digits` says so. The first also carries back a large turn of a quaternion,
since the second would add rotations that must be composed. With `sqrt=True` this pass gives only
those, and the derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ...compiler.tracing import directly, traced_once
from ...data.timeline import Instant
from ...gaussian import Conditioned, Gaussian, Linearization, Observation, with_infinities
from ...gaussian.belief import map_diffuse, without_negative_variances
from ...gaussian.rounding import Digits
from ...linalg import (
    diagonal,
    epsilon,
    ldl,
    matmul,
    mirror,
    only_where,
    safe_sqrt,
    sandwich,
    with_value,
)
from ...linalg.products import lower_only
from ...models import AbstractModel, Step
from ...models.space import Space
from ..charts import charted, charted_map, shifted
from ..protocol import Estimate, History
from ..rts_smoother import (
    by_state,
    future_cancels,
    given_next,
    smoothed_digits,
    step_back_errors,
    subtraction_errors,
)
from . import square_root_smoother

_FAR = 0.3  # radians, from which on two rotations no longer add


def _is_far(space: Space, shift: Array) -> Array:
    return jnp.any(jnp.abs(shift) * space.magnitudes(jnp.zeros_like(shift)) > _FAR)


class Linearizer(Protocol):
    """What the smoother asks of a `GaussianMethod`."""

    def linearize_move(
        self, model: AbstractModel, belief: Gaussian, step: Step
    ) -> Linearization: ...

    def correct(
        self, model: AbstractModel, belief: Gaussian, y: Array, seen: Array, step: Step
    ) -> tuple[Observation, Conditioned, Any]: ...


class _Smoothed(NamedTuple):
    shift: Array  # the smoothed mean less the filtered one
    cov: Array
    diffuse: Array | None


class _Future(NamedTuple):
    """What the steps from k on say about the predicted state at k."""

    slope: Array  # of their log-likelihood
    curvature: Array
    sizes: Array  # of the terms of the curvature's diagonal
    smoothed: _Smoothed  # with the shift from the predicted mean
    noiseless: Array  # whether one of their sensors is


@traced_once
def _rts_where_better(
    belief: Gaussian,
    move: Linearization,
    later: _Smoothed,
    direct: _Smoothed,
    errors: Array,
    cancels: Array,
) -> tuple[_Smoothed, Array]:
    """Rauch, Tung and Striebel's step back from `later`, for the states that it gives more digits.

    With the gain G of the state given the next, the shift is G times the next one's, and the
    covariance (I - G F) P (I - G F)ᵀ + G (Pˢ + Q) Gᵀ. The other states keep the result `direct`
    and its rounding `errors`. Only those flagged in `cancels` are considered.
    """
    given = given_next(belief, move)
    keep = jnp.eye(len(errors), dtype=errors.dtype) - matmul(given.gain, move.jacobian)
    cov = sandwich(keep, lower_only(belief.cov))
    cov += sandwich(given.gain, lower_only(later.cov + move.noise))
    others = step_back_errors(belief, move, given, later.cov, cov)
    better, diffuse = cancels & (others < errors), given.belief.diffuse
    if diffuse is not None and later.diffuse is not None and direct.diffuse is not None:
        better |= jnp.any(direct.diffuse != 0, axis=1)
        # What the next state fixes and what it leaves open are separate columns.
        diffuse = diffuse + map_diffuse(given.gain, later.diffuse)
    careful = matmul(given.gain, later.shift), without_negative_variances(cov)
    if diffuse is not None:
        diffuse = jnp.where(better[:, None], diffuse, 0)
    best = _Smoothed(*by_state(better, careful, direct[:2]), diffuse)
    return best, jnp.where(better, others, errors)


def _without_rounding(history: History) -> History:
    before, after = (states._replace(rounding=None) for states in (history.before, history.after))
    return history._replace(before=before, after=after)


def _backward_pass(
    method: Linearizer,
    history: History,
    offsets: Array | None,
    finish: Callable[[Array, _Smoothed], Any] = lambda _, smoothed: smoothed,
) -> tuple[Any, Digits]:
    """`finish(filtered mean, smoothed)` at each step, and its `Digits`."""
    history = _without_rounding(history)
    last, space = history.timeline.last, history.timeline.model.states

    def step(future: _Future, now: Instant, following: Instant, row: Any) -> Any:
        before, after, y, seen, offset = row
        move = method.linearize_move(following.model, after, following.step)
        observation, result, _ = method.correct(now.model, before, y, seen, now.step)
        return back(future, now.step.index, move, observation, result, before, after, offset)

    @directly()
    def back(
        future: _Future,
        index: Array,
        move: Linearization,
        observation: Observation,
        result: Conditioned,
        before: Gaussian,
        after: Gaussian,
        offset: Array | None,
    ) -> Any:
        jacobian = jnp.where(index == last, 0, move.jacobian)
        slope, cov = matmul(future.slope, jacobian), lower_only(after.cov)
        curvature = sandwich(jacobian.T, lower_only(future.curvature))
        smoothed = without_negative_variances(cov - sandwich(cov, curvature))
        direct = _Smoothed(matmul(cov, slope), smoothed, after.diffuse)

        errors = subtraction_errors(cov, jacobian, future.sizes)
        cancels = future_cancels(before.cov, cov, smoothed, errors)
        composes = bool(space.quaternions) and offset is None
        if composes:
            is_far = _is_far(space, future.smoothed.shift)
            cancels, errors = cancels | is_far, jnp.where(is_far, jnp.inf, errors)
        needed = cancels.any() if after.diffuse is None else cancels.any() | after.diffuse.any()
        in_charts = charted(space, after), charted_map(space, move)
        best, errors = only_where(
            needed & (index < last),
            lambda: _rts_where_better(*in_charts, future.smoothed, direct, errors, cancels),
            (direct, errors),
        )

        linear, innovation, seen, _ = observation
        innovation = jnp.where(seen, innovation if offset is None else innovation - offset, 0)
        observe = jnp.where(seen[:, None], linear.jacobian, 0)
        keep = jnp.eye(len(cov), dtype=cov.dtype) - matmul(result.gain, observe)
        keep, undo = space.reset(result.belief.mean, keep), -result.belief.mean
        few = result.reduced
        sensor, used = (linear, seen) if few is None else (few.sensor, few.seen)
        information = mirror(matmul(result.weight, observe))
        shift = space.reset(undo, best.shift) + matmul(result.gain, innovation)
        if composes:
            exact = space.difference(space.add(after.mean, best.shift), before.mean)
            shift = jnp.where(_is_far(space, best.shift) | _is_far(space, shift), exact, shift)
        future = _Future(
            matmul(result.weight, innovation) + matmul(slope, keep),
            information + sandwich(keep.T, curvature),
            lax.stop_gradient(
                diagonal(information) + matmul(jnp.abs(diagonal(curvature)), keep * keep)
            ),
            _Smoothed(shift, space.reset_cov(undo, best.cov), best.diffuse),
            future.noiseless | jnp.any(used & (diagonal(sensor.noise) == 0)),
        )
        digits = smoothed_digits(errors, best.cov, before, after, future.noiseless)
        return future, (finish(after.mean, best), digits)

    after = history.after
    shapes = _Smoothed(space.charted(after.mean), after.cov, after.diffuse)
    nothing = jax.tree.map(lambda rows: jnp.zeros(rows.shape[1:], rows.dtype), shapes)
    start = _Future(nothing.shift, nothing.cov, nothing.shift, nothing, jnp.bool_(False))
    rows = history.before, after, history.ys, history.seen, offsets
    return history.timeline.scan(step, start, rows, reverse=True)[1]


def _in_square_roots(
    method: Linearizer, history: History, offsets: Array | None
) -> tuple[_Smoothed, Digits, Any]:
    """Also whether a likelihood has widened some belief, which this smoother cannot follow."""
    timeline, space = history.timeline, history.timeline.model.states

    def linearized(now: Instant, following: Instant, row: Any) -> Any:
        before, after, y, seen, offset = row
        (linear, innovation, seen, _), result, _ = method.correct(
            now.model, before, y, seen, now.step
        )
        move = method.linearize_move(following.model, after, following.step)
        # This smoother keeps each state's errors about the predicted mean.
        move = move._replace(jacobian=space.reset(-result.belief.mean, move.jacobian.T).T)
        is_last = now.step.index == timeline.last
        move = jax.tree.map(lambda part: jnp.where(is_last, 0, part), move)
        innovation, gain = innovation if offset is None else innovation - offset, result.gain
        if (few := result.reduced) is not None:
            innovation = matmul(few.mix, jnp.where(seen, innovation, 0))
            linear, seen, gain = few.sensor, few.seen, few.gain
        # What a robust filter rejected, or what told it nothing, has no gain.
        counts = seen & jnp.any(gain != 0, axis=0)
        step = square_root_smoother.Linearized(linear, innovation, counts, gain, move)
        is_widened = None if result.widening is None else result.widening.any()
        return step, result.belief.mean, jnp.any(seen & (diagonal(linear.noise) == 0)), is_widened

    rows = history.before, history.after, history.ys, history.seen, offsets
    steps, turns, noiseless, widened = timeline.map(linearized, rows)
    first = jax.tree.map(lambda rows: rows[0], history.before)
    shift, cov, diffuse = square_root_smoother.smooth(timeline, charted(space, first), steps)
    shift, cov = jax.vmap(space.reset)(turns, shift), jax.vmap(space.reset_cov)(turns, cov)
    result = _Smoothed(shift, cov, diffuse)
    # A deviation is found to within rounding of the filter's.
    filtered, smoothed = jax.vmap(diagonal)(history.after.cov), jax.vmap(diagonal)(result.cov)
    errors = epsilon(smoothed) * jnp.sqrt(lax.stop_gradient(filtered)) * jnp.sqrt(smoothed)
    digits_of = jax.vmap(smoothed_digits, (0, 0, 0, 0, None))
    digits = digits_of(errors, result.cov, history.before, history.after, noiseless.any())
    return result, digits, None if widened is None else widened.any()


def _smoothed(
    method: Linearizer, history: History, offsets: Array | None = None
) -> tuple[_Smoothed, Digits]:
    """The smoother's result if `offsets` were taken from the innovations, and its `Digits`."""
    if history.after.factor is None:
        return _backward_pass(method, history, offsets)
    accurate, digits, is_widened = _in_square_roots(method, _without_rounding(history), offsets)
    plain = history._replace(after=history.after._replace(factor=None))
    differentiable, plain_digits = _backward_pass(method, plain, offsets)
    if is_widened is not None:
        both = (differentiable, plain_digits), (accurate, digits)
        accurate, digits = jax.tree.map(functools.partial(jnp.where, is_widened), *both)
    shift, cov = with_value(accurate[:2], differentiable[:2])
    if (space := history.timeline.model.states).quaternions and offsets is None:
        is_far = jax.vmap(lambda shift: _is_far(space, shift))(differentiable.shift)
        shift = jnp.where(is_far[:, None], differentiable.shift, shift)
    return _Smoothed(shift, cov, accurate.diffuse), digits


def smooth(method: Linearizer, history: History) -> Estimate:
    def finish(filtered: Array, result: _Smoothed) -> tuple[Array, Array]:
        mean, cov = shifted(history.timeline.model.states, filtered, result.shift, result.cov)
        return mean, with_infinities(cov, result.diffuse)

    if history.after.factor is None:
        # Within the loop this takes no pass of its own, to compile or to run.
        (mean, cov), digits = _backward_pass(method, history, None, finish)
        return Estimate(mean, cov, digits=digits)
    result, digits = _smoothed(method, history)
    return Estimate(*jax.vmap(finish)(history.after.mean, result), digits=digits)


def sample(method: Linearizer, history: History, key: PRNGKeyArray) -> Estimate:
    """The smoothed mean plus the error that the smoother makes on a simulated sequence.

    Only the filter's error is simulated, so unstable dynamics cannot overflow, and nothing is
    inverted that the smoother does not invert.
    """
    timeline, means = history.timeline, history.after.mean
    space, size = timeline.model.states, timeline.model.error_size
    start_key, move_key, observe_key = jax.random.split(key, 3)

    def step(error: Array, now: Instant, following: Instant, row: Any) -> Any:
        before, after, y, seen, move_normals, observe_normals = row
        (linear, real, seen, variances), result, _ = method.correct(
            now.model, before, y, seen, now.step
        )
        observe_normals, widening_normals = observe_normals[: len(seen)], observe_normals[-size:]
        if result.reduced is None or variances is None:
            # An unseen component that is undefined has NaN for its noise.
            defined = jnp.where(jnp.isnan(linear.noise), 0, linear.noise)
            noise = matmul(ldl(defined).root(), observe_normals)
        else:
            noise = safe_sqrt(variances) * observe_normals
        innovation = jnp.where(seen, matmul(linear.jacobian, error) + noise, 0)
        error -= matmul(result.gain, innovation)
        if result.widening is not None:
            error += matmul(ldl(result.widening).root(), widening_normals)
        error = space.reset(result.belief.mean, error)
        move = method.linearize_move(following.model, after, following.step)
        moved = matmul(move.jacobian, error) + matmul(ldl(move.noise).root(), move_normals)
        # A large turn does not add to an error, so the real innovations then get their own pass.
        return moved, (error, innovation + real if space.quaternions else innovation)

    def normals(key: PRNGKeyArray, width: int) -> Array:
        return jax.random.normal(key, (len(means), width), means.dtype)

    first: Gaussian = jax.tree.map(lambda rows: rows[0], history.before)
    start = matmul(ldl(first.cov).root(), jax.random.normal(start_key, (size,), means.dtype))
    rows = (
        *(history.before, history.after, history.ys, history.seen),
        normals(move_key, size),
        # A pseudo-observation may have a component for each state, and so may its widening.
        jnp.hstack(
            [
                normals(observe_key, history.seen.shape[1]),
                normals(jax.random.fold_in(observe_key, 1), 2 * size),
            ]
        ),
    )
    errors, innovations = timeline.scan(step, start, rows)[1]
    # The smoother is linear in the innovations, so one pass serves both sequences.
    result, digits = _smoothed(method, history, innovations)
    errors += result.shift
    if space.quaternions:
        (shift, *_), digits = _smoothed(method, history)
        means, errors = space.add(means, shift), jax.vmap(space.reset)(shift, errors)
    if result.diffuse is not None:
        # A state that the data leave with infinite variance has no distribution to draw from.
        errors = jnp.where(result.diffuse.any(-1), jnp.nan, errors)
    return Estimate(space.add(means, errors), digits=digits)
