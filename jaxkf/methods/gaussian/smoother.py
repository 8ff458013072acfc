"""Smoothing and posterior draws for the Gaussian methods.

Each classical smoother fails somewhere. Rauch, Tung and Striebel's inverts the predicted
covariance, and magnifies rounding error step after step when that tends to singular (Q = 0,
or an ARMA model). Bryson and Frazier's inverts nothing, but subtracts, and loses a variance
that the future shrinks by a large factor (a vague prior). So the second runs throughout, and
the first takes over for just those states, at those steps, where it cancels.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ...data.timeline import Moment
from ...linalg import (
    Conditioned,
    Gaussian,
    Linearization,
    ldl,
    matmul,
    mirror,
    rarely,
    sandwich,
    with_infinities,
)
from ...linalg.gaussian import map_vague, without_negative_variances
from ...linalg.products import SMALL_SYSTEM, lower_only
from ...models import AbstractModel, Step
from ..protocol import History
from ..rts_smoother import by_state, future_cancels, given_next


class Linearizer(Protocol):
    """What the smoother asks of a `GaussianMethod`."""

    def linearize_move(
        self, model: AbstractModel, belief: Gaussian, step: Step
    ) -> Linearization: ...

    def correct(
        self, model: AbstractModel, belief: Gaussian, y: Array, seen: Array, step: Step
    ) -> tuple[Linearization, Array, Conditioned]: ...


class _Smoothed(NamedTuple):
    shift: Array  # the smoothed mean less the filtered one
    cov: Array
    vague: Array | None


def _adjoint_pass(method: Linearizer, history: History, innovations: Array | None) -> Any:
    """Bryson and Frazier's result, the states where it cancels, and each update of the mean."""
    last = history.timeline.length - 1

    def step(carry: Any, now: Moment, following: Moment, row: Any) -> Any:
        before, after, y, seen, given = row
        move = method.linearize_move(following.model, after, following.step).jacobian
        move = jnp.where(now.step.index == last, 0, move)
        slope, curvature = matmul(carry[0], move), sandwich(move.T, lower_only(carry[1]))
        cov = lower_only(after.cov)
        smoothed = without_negative_variances(cov - sandwich(cov, curvature))

        cancels = future_cancels(before.cov, cov, smoothed)
        if after.vague is not None:
            cancels |= jnp.any(after.vague != 0, axis=1)

        linear, innovation, result = method.correct(now.model, before, y, seen, now.step)
        innovation = jnp.where(seen, innovation if given is None else given, 0)
        observe = jnp.where(seen[:, None], linear.jacobian, 0)
        keep = jnp.eye(len(cov), dtype=cov.dtype) - matmul(result.gain, observe)
        earlier = (
            matmul(result.weight, innovation) + matmul(slope, keep),
            mirror(matmul(result.weight, observe)) + sandwich(keep.T, curvature),
        )
        outcome = _Smoothed(matmul(cov, slope), smoothed, after.vague)
        return earlier, (
            outcome,
            cancels & (now.step.index < last),
            matmul(result.gain, innovation),
        )

    rows = history.before, history.after, history.ys, history.seen, innovations
    nothing = jnp.zeros_like(history.after.mean[0]), jnp.zeros_like(history.after.cov[0])
    return history.timeline.scan(step, nothing, rows, reverse=True)[1]


def _smoothed(method: Linearizer, history: History, innovations: Array | None) -> _Smoothed:
    def careful(later: _Smoothed, following: Moment, belief: Gaussian) -> _Smoothed:
        given = given_next(belief, method.linearize_move(following.model, belief, following.step))
        vague = given.belief.vague
        if vague is not None and later.vague is not None:
            # What the next state fixes and what it leaves open are separate columns.
            vague = vague + map_vague(given.gain, later.vague)
        cov = given.belief.cov + sandwich(given.gain, lower_only(later.cov))
        return _Smoothed(matmul(given.gain, later.shift), cov, vague)

    def step(later: _Smoothed, now: Moment, following: Moment, row: Any) -> Any:
        belief, (outcome, cancels, update) = row

        def mended() -> _Smoothed:
            other = careful(later, following, belief)
            return _Smoothed(
                *by_state(cancels, other[:2], outcome[:2]),
                jax.tree.map(
                    lambda a, b: jnp.where(cancels[:, None], a, b), other.vague, outcome.vague
                ),
            )

        best = rarely(cancels.any(), mended, outcome) if len(update) > SMALL_SYSTEM else mended()
        return best._replace(shift=best.shift + update), best

    adjoint = _adjoint_pass(method, history, innovations)
    start = jax.tree.map(lambda rows: rows[-1], adjoint[0])
    return history.timeline.scan(step, start, (history.after, adjoint), reverse=True)[1]


def smooth(
    method: Linearizer, history: History
) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
    result = _smoothed(method, history, None)
    return history.after.mean + result.shift, jax.vmap(with_infinities)(result.cov, result.vague)


def sample(method: Linearizer, history: History, key: PRNGKeyArray) -> Float[Array, "T n"]:
    """The smoothed mean plus the error that the smoother makes on a simulated sequence.

    Only the filter's error is simulated, so unstable dynamics cannot overflow, and nothing is
    inverted that the smoother does not invert.
    """
    timeline, means = history.timeline, history.after.mean
    start_key, move_key, observe_key = jax.random.split(key, 3)

    def step(error: Array, now: Moment, following: Moment, row: Any) -> Any:
        before, after, y, seen, move_normals, observe_normals = row
        linear, _, result = method.correct(now.model, before, y, seen, now.step)
        noise = matmul(ldl(linear.noise).root(), observe_normals)
        innovation = jnp.where(seen, matmul(linear.jacobian, error) + noise, 0)
        error = error - matmul(result.gain, innovation)
        move = method.linearize_move(following.model, after, following.step)
        moved = matmul(move.jacobian, error) + matmul(ldl(move.noise).root(), move_normals)
        return moved, (error, innovation)

    first: Gaussian = jax.tree.map(lambda rows: rows[0], history.before)
    start = matmul(
        ldl(first.cov).root(), jax.random.normal(start_key, first.mean.shape, means.dtype)
    )
    rows = (
        *(history.before, history.after, history.ys, history.seen),
        jax.random.normal(move_key, means.shape, means.dtype),
        jax.random.normal(observe_key, history.ys.shape, means.dtype),
    )
    errors, innovations = timeline.scan(step, start, rows)[1]
    actual = _smoothed(method, history, None)
    path = means + actual.shift + errors - _smoothed(method, history, innovations).shift
    # A state that the data leave with infinite variance has no distribution to draw from.
    return path if actual.vague is None else jnp.where(actual.vague.any(-1), jnp.nan, path)
