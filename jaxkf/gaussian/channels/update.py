"""The update on m channels, as two updates on n components each.

Divided by their deviations, the channels have unit noise in every direction. Only their projection
on the n columns of H depends on the state, so the belief is conditioned on that, and what is left
over adds a term to the likelihood. A channel with no noise, or next to none, cannot be divided so.
At most n of those are independent, and they go first, as they are.

The basis of the projection is held fixed under differentiation, since it has no derivative where
H lacks full rank. A change of H then reaches into what is left over. `_Leftover` accounts for that
by terms whose value is zero, so that derivatives of every order are exact.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...errors import Status
from ...linalg import status_if
from ...linalg.custom_derivative import with_derivative
from ...linalg.guards import cancelled, only_where, reciprocal, safe_sqrt, with_value
from ...linalg.products import diagonal, diagonal_matrix, matmul, mirror
from ..belief import Gaussian, Linearization
from ..diffuse import condition, unconditioned
from ..update import Conditioned, disagrees
from .choice import is_sharp, orthonormal, sharpest, typical_variances

_condition = jax.jit(condition)  # traced once for both updates


def pays(channels: int, states: int) -> bool:
    """Whether `condition_on_channels` is faster than factoring an m × m matrix."""
    return channels >= max(24, 4 * states)


class Reduced(NamedTuple):
    """The few combinations `mix @ observation` of many channels that an update was made on."""

    mix: Float[Array, "k m"]
    sensor: Linearization
    seen: Bool[Array, " k"]
    gain: Float[Array, "n k"]
    error: Float[Array, ""]  # the relative error that forming them left in the covariance


class _Stage(NamedTuple):
    """An update on the n components `mix @ observation`."""

    mix: Float[Array, "n m"]
    sensor: Linearization
    seen: Bool[Array, " n"]
    result: Conditioned


class _Leftover(NamedTuple):
    """The part of `scales * observation` outside `basis`: `loadings.T @ state` in unit noise."""

    scales: Float[Array, " m"]
    basis: Float[Array, "n m"]
    loadings: Float[Array, "n m"]  # zero, but for their derivatives
    cov: Float[Array, "n n"]  # before the update on it

    def error(self, residual: Array, shift: Array) -> Float[Array, " m"]:
        white = self.scales * residual
        return white - matmul(matmul(self.basis, white), self.basis) - matmul(shift, self.loadings)

    def squares(self, residual: Array, shift: Array) -> Float[Array, ""]:
        """Its share of eᵀ S⁻¹ e, given the mean's whole shift."""
        error = self.error(residual, shift)
        pull = matmul(self.loadings, error)
        return jnp.sum(error * error) + matmul(pull, self.cov, pull)


class Whitening(NamedTuple):
    """S⁻¹ for a proper belief, in O(m n) numbers."""

    rows: Float[Array, "2n m"]
    leftover: _Leftover

    @staticmethod
    def blank(n: int, m: int, dtype: Any) -> "Whitening":
        rows = jnp.zeros((2 * n, m), dtype)
        return Whitening(rows, _Leftover(rows[0], rows[:n], rows[:n], rows[:n, :n]))

    def squares(self, residual: Array, shift: Array) -> Float[Array, ""]:
        """eᵀ S⁻¹ e for any residual, given the shift that it causes."""
        white = matmul(self.rows, residual)
        return jnp.sum(white * white) + self.leftover.squares(residual, shift)


def _on_sharp(
    belief: Gaussian, value: Array, loadings: Array, variances: Array, residual: Array, seen: Array
) -> _Stage:
    spreads = typical_variances(belief, loadings, jnp.where(seen, variances, 0))
    sharp = is_sharp(variances, matmul(spreads, loadings * loadings))

    def update() -> _Stage:
        mix = sharpest(safe_sqrt(spreads)[:, None] * loadings, variances)
        noise, used = diagonal_matrix(matmul(mix, variances)), jnp.sum(mix, 1) > 0
        sensor = Linearization(matmul(mix, value), matmul(mix, loadings.T), noise)
        return _Stage(mix, sensor, used, _condition(belief, sensor, matmul(mix, residual), used))

    (n, m), dtype = loadings.shape, loadings.dtype
    square = jnp.zeros((n, n), dtype)
    blank = Linearization(square[0], square, square)
    skipped = _Stage(jnp.zeros((n, m), dtype), blank, jnp.zeros(n, bool), unconditioned(belief, n))
    return only_where(sharp.any(), update, skipped)


def _on_noisy(
    belief: Gaussian, shift: Array, loadings: Array, scales: Array, residual: Array
) -> tuple[_Stage, _Leftover, Array]:
    """The update after the mean has moved by `shift`, the rest, and the squares that it misses."""
    white = loadings * scales[None, :]
    # In this order each component brings in one more state, which suits a wide or diffuse prior.
    basis = orthonormal(white)[::-1]
    jacobian = matmul(basis, white.T)
    if belief.diffuse is not None:
        # Rounding error must not pass for a loading on a diffuse state.
        is_noise = cancelled(jacobian, jnp.sum(jnp.abs(white), 1)[None, :]) & belief.diffuse.any()
        jacobian = with_value(jnp.where(is_noise, 0, jacobian), jacobian)
    outside = white - matmul(jacobian.T, basis)
    mix, used = basis * scales[None, :], jnp.sum(jnp.abs(basis), 1) > 0
    sensor = Linearization(jnp.zeros_like(shift), jacobian, jnp.eye(len(shift), dtype=shift.dtype))
    result = _condition(belief, sensor, matmul(mix, residual) - matmul(jacobian, shift), used)
    nothing = with_value(jnp.zeros_like(outside), outside)
    leftover = _Leftover(scales, basis, nothing, result.belief.cov)
    return _Stage(mix, sensor, used, result), leftover, jnp.sum(outside * outside, 1)


def _joined(first: _Stage, second: _Stage, missed: Array) -> tuple[Reduced, Array, Array | None]:
    """The two updates as one on 2n components, with its Hᵀ S⁻¹ and its whitening."""
    one, two = first.result, second.result
    passed = matmul(second.sensor.jacobian, one.gain)
    keep = np.eye(len(passed), dtype=passed.dtype) - matmul(one.gain, first.sensor.jacobian)
    weight = matmul(keep.T, two.weight)
    weight = jnp.hstack([one.weight - matmul(weight, passed), weight])
    whitening = None
    if one.whitening is not None and two.whitening is not None:
        below = [-matmul(two.whitening, passed), two.whitening]
        whitening = jnp.block([[one.whitening, jnp.zeros_like(passed)], below])
    sensor = Linearization(
        jnp.concatenate([first.sensor.value, second.sensor.value]),
        jnp.vstack([first.sensor.jacobian, second.sensor.jacobian]),
        diagonal_matrix(
            jnp.concatenate([diagonal(stage.sensor.noise) for stage in (first, second)])
        ),
    )
    reduced = Reduced(
        mix=jnp.vstack([first.mix, second.mix]),
        sensor=sensor,
        seen=jnp.concatenate([first.seen, second.seen]),
        gain=jnp.hstack([one.gain - matmul(two.gain, passed), two.gain]),
        error=jnp.sqrt(lax.stop_gradient(matmul(missed, jnp.abs(diagonal(two.belief.cov))))),
    )
    return reduced, weight, whitening


def _beside_identity(nothing: Float[Array, "n n"]) -> tuple[Array, Array]:
    """The inverse and the log-determinant of I + `nothing`, which is zero but for derivatives."""

    def rule(values: Any, changes: Any) -> tuple[Array, Array]:
        relative = matmul(values[0], changes[0])
        return -matmul(relative, values[0]), jnp.sum(diagonal(relative))

    values: Any = np.eye(len(nothing), dtype=nothing.dtype), np.zeros((), nothing.dtype)
    return with_derivative(values, nothing, rule)


def condition_on_channels(
    belief: Gaussian,
    linear: Linearization,
    variances: Float[Array, " m"],
    residual: Float[Array, " m"],
    seen: Bool[Array, " m"],
) -> Conditioned:
    """`condition` where the noise is `diag(variances)`. It does not read `linear.noise`.

    The result's `pivots` are those of its `reduced` components, and its `whitening` a `Whitening`.
    """
    belief = Gaussian(*belief[:4])
    loadings = jnp.where(seen[None, :], linear.jacobian.T, 0)
    value, residual = jnp.where(seen, linear.value, 0), jnp.where(seen, residual, 0)
    variances = jnp.where(seen, variances, 1)

    first = _on_sharp(belief, value, loadings, variances, residual, seen)
    one, is_left = first.result, seen & (jnp.sum(first.mix, 0) == 0)
    shift = matmul(one.gain, matmul(first.mix, residual))
    noisy = is_left & (variances > 0)
    divisors = jnp.where(noisy, variances, 1)
    scales = jnp.where(noisy, reciprocal(jnp.sqrt(divisors)), 0)
    second, leftover, missed = _on_noisy(one.belief, shift, loadings, scales, residual)
    two, (reduced, weight, whitening) = second.result, _joined(first, second, missed)
    gain, weight = matmul(reduced.gain, reduced.mix), matmul(weight, reduced.mix)
    shift = matmul(reduced.gain, matmul(reduced.mix, residual))

    # A third update, on what is left over, changes only derivatives.
    outside = leftover.loadings
    information = matmul(outside, outside.T)
    shrink, log_determinant = _beside_identity(matmul(two.belief.cov, information))
    cov = mirror(matmul(shrink, two.belief.cov))
    nudge = matmul(cov, matmul(outside, leftover.error(residual, shift)))
    slopes = outside * scales[None, :] - matmul(information, gain)
    gain += matmul(cov, slopes)
    keep = np.eye(len(cov), dtype=cov.dtype) - matmul(reduced.gain, reduced.sensor.jacobian)
    weight += matmul(keep.T, slopes - matmul(information, cov, slopes))

    count = jnp.sum(noisy.astype(cov.dtype)) - jnp.sum(second.seen.astype(cov.dtype))
    rest = count * math.log(2 * math.pi) + jnp.sum(jnp.log(divisors))
    rest += log_determinant + leftover.squares(residual, shift + nudge)

    # A noiseless channel that was not picked is determined by those that were.
    sizes = matmul(jnp.abs(diagonal(belief.cov)), loadings * loadings)
    expected = jnp.abs(value) + matmul(jnp.abs(shift), jnp.abs(loadings))
    differs = disagrees(residual - matmul(shift, loadings), expected, sizes)
    status = status_if(
        (jnp.any(variances < 0), Status.INDEFINITE),
        (jnp.any(is_left & ~noisy & differs), Status.IMPOSSIBLE_OBSERVATION),
    )
    for earlier in (two.status, one.status):
        status = jnp.where(earlier == 0, status, earlier)
    return Conditioned(
        two.belief._replace(mean=two.belief.mean + nudge, cov=cov),
        gain,
        weight,
        one.log_likelihood + two.log_likelihood - rest / 2,
        status,
        jnp.concatenate([one.pivots, two.pivots]),
        None if whitening is None else Whitening(matmul(whitening, reduced.mix), leftover),
        jax.tree.map(jnp.maximum, one.largest, two.largest),
        reduced,
    )
