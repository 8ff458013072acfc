"""Where states or observations live, if some of their entries are angles or quaternions.

A point has four entries for each quaternion. An error, which is a step from one point to another,
has three in their place: the rotation vector d in there = here ⊗ exp(d).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..gaussian.truncation import Bounds, bounded_states
from ..linalg import matmul, mirror, reciprocal, safe_sqrt
from . import quaternion
from .checks import check_count, entry, first_index, is_traced
from .learnable import values

_TURN = 2 * math.pi
# A quaternion whose length is within this of 1 has been rounded, or has taken an Euler step.
_SLACK = 0.05
_POINT, _ERROR = 4, 3


def _wrap(vector: Array, angles: tuple[int, ...]) -> Array:
    if not angles:
        return vector
    # Subtracting whole turns leaves a small angle exact; a remainder would round it.
    wrapped = vector - _TURN * jnp.round(vector / _TURN)
    is_angle = np.isin(np.arange(vector.shape[-1]), angles)
    return jnp.where(np.broadcast_to(is_angle, vector.shape), wrapped, vector)


def _is_far(square: Any) -> Any:
    return (square < (1 - _SLACK) ** 2) | (square > (1 + _SLACK) ** 2)


def _normalized(q: Array) -> Array:
    """One that is far from unit length stays so, and fails the run."""
    square = jnp.sum(q * q, -1, keepdims=True)
    return q / jnp.sqrt(jnp.where(_is_far(square), 1, square))


def _relative(q: Array, reference: Array) -> Array:
    return quaternion.multiply(quaternion.conjugate(reference), q)


def _turned(q: Array, d: Array) -> Array:
    return quaternion.multiply(q, quaternion.exp(d))


def _turn_to(q: Array, reference: Array) -> Array:
    return quaternion.log(_relative(q, reference))


def _tangent(d: Array, q: Array) -> Array:
    """q ⊗ (0, d / 2): the change in q under the small rotation d."""
    return quaternion.multiply(q, jnp.concatenate([jnp.zeros_like(d[..., :1]), d / 2], -1))


def _first(part: Array, *_: Array) -> Array:
    return part


def indices(name: str, given: Any) -> tuple[int, ...]:
    return tuple(check_count(name, index, 0) for index in np.ravel(given).tolist())


def check_angles(name: str, angles: tuple[int, ...], size: int | None) -> None:
    if size is not None and any(index >= size for index in angles):
        raise ValueError(f"`{name}` must hold indices below {size}, got {angles}")


class Space(NamedTuple):
    """The indices of a point's angles, and in rising order of its quaternions' first entries."""

    angles: tuple[int, ...] = ()
    quaternions: tuple[int, ...] = ()

    def check(self, kind: str, size: int | None) -> None:
        """Refuse indices that overlap, or lie beyond `size`. `kind` begins the arguments' names."""
        check_angles(f"{kind}_angles", self.angles, size)
        taken = [start + k for start in self.quaternions for k in range(_POINT)]
        rule = f"`{kind}_quaternions` must hold the first index of each quaternion's four entries"
        if size is not None and any(index >= size for index in taken):
            raise ValueError(f"{rule}, which must all be below {size}; got {self.quaternions}")
        if len(set(taken)) < len(taken) or set(taken) & set(self.angles):
            raise ValueError(
                f"{rule}, which belong to no other quaternion or angle; got {self.quaternions}"
            )

    def check_lengths(self, name: str, points: Any) -> None:
        """Refuse concrete points with a quaternion far from unit length. NaN is let through."""
        for start in () if is_traced(points) else self.quaternions:
            squares = (points[..., start : start + _POINT] ** 2).sum(-1)
            if not is_traced(squares) and _is_far(squares).any():
                where = first_index(np.asarray(_is_far(squares)))
                place = entry(name, (*where, f"{start}:{start + _POINT}"))  # type: ignore[arg-type]
                raise ValueError(
                    f"{place} must be a unit quaternion, but has length {squares[where] ** 0.5:.3g}"
                )

    def _parts(self, array: Any, width: int) -> list[Array]:
        """The last axis in pieces: plain entries and rotations in turn."""
        starts = [start - k * (_POINT - width) for k, start in enumerate(self.quaternions)]
        return jnp.split(jnp.asarray(array), [c for s in starts for c in (s, s + width)], -1)

    def _joined(self, plain: Any, rotation: Any, *arrays: tuple[Any, int]) -> Array:
        pieces = enumerate(zip(*(self._parts(*array) for array in arrays), strict=True))
        found = [(rotation if k % 2 else plain)(*p) for k, p in pieces if p[0].shape[-1]]
        return jnp.concatenate(found, -1)

    @property
    def of_errors(self) -> "Space":
        """The space of the errors, in which a rotation vector is three plain numbers."""
        return Space(tuple(a - sum(start < a for start in self.quaternions) for a in self.angles))

    def wrap(self, x: Array) -> Array:
        """The same point, with angles in [-π, π] and quaternions of unit length."""
        x = _wrap(x, self.angles)
        return self._joined(_first, _normalized, (x, _POINT)) if self.quaternions else x

    def add(self, x: Array, error: Array) -> Array:
        """The point that is `error` away from `x`. Angles are not wrapped."""
        if not self.quaternions:
            return x + error
        return self._joined(jnp.add, _turned, (x, _POINT), (error, _ERROR))

    def difference(self, x: Array, reference: Array) -> Array:
        """The shortest error that leads from `reference` to `x`."""
        if not self.quaternions:
            return _wrap(x - reference, self.angles)
        return self.of_errors.wrap(
            self._joined(jnp.subtract, _turn_to, (x, _POINT), (reference, _POINT))
        )

    # The chart about a point keeps plain entries and angles as they are, and has for each
    # quaternion the rotation from the point's own. Linear algebra is done in it.

    def charted(self, x: Array, center: Array | None = None) -> Array:
        """`x` in the chart about `center`, by default about itself."""
        if not self.quaternions:
            return x
        if center is None:
            return self._joined(_first, lambda q: jnp.zeros_like(q[..., 1:]), (x, _POINT))
        return self._joined(_first, _turn_to, (x, _POINT), (center, _POINT))

    def uncharted(self, z: Array, center: Array) -> Array:
        """The point that is `z` in the chart about `center`."""
        if not self.quaternions:
            return z
        return self._joined(_first, lambda d, q: _turned(q, d), (z, _ERROR), (center, _POINT))

    def chart_rate(self, z: Array, rate: Array) -> Array:
        """dz/dt in a chart, for a point whose error about itself grows at `rate`.

        For the rotation d and the body's rate ω it is ω + d × ω / 2 + d × (d × ω) / 12 + O(d⁴):
        the inverse of the exponential's derivative.
        """
        if not self.quaternions:
            return rate

        def of_rotation(omega: Array, d: Array) -> Array:
            return omega + jnp.cross(d, omega / 2 + jnp.cross(d, omega) / 12)

        return self._joined(_first, of_rotation, (rate, _ERROR), (z, _ERROR))

    def magnitudes(self, z: Array) -> Array:
        """The size of the numbers behind each entry in a chart, and so of its rounding error."""
        if not self.quaternions:
            return jnp.abs(z)
        return self._joined(jnp.abs, jnp.ones_like, (z, _ERROR))

    def nearest(self, error: Array, guess: Array) -> Array:
        """`error` with whole turns added to its rotations, to come as near as it can to `guess`."""
        if not self.quaternions:
            return error

        def unwound(d: Array, near: Array) -> Array:
            angle = safe_sqrt(jnp.sum(d * d, -1, keepdims=True))
            axis = d * reciprocal(angle)
            turns = jnp.round((jnp.sum(axis * near, -1, keepdims=True) - angle) / _TURN)
            return d + _TURN * jnp.where(jnp.isfinite(turns), turns, 0) * axis

        return self._joined(_first, unwound, (error, _ERROR), (guess, _ERROR))

    def reset(self, error: Float[Array, " n"], rows: Float[Array, "n ..."]) -> Array:
        """Errors about one point (the columns of `rows`), as errors about the point `error` away.

        Each keeps its axis in the world. So a direction that no sensor sees, such as the heading
        without a compass, is not tilted by a correction into one that a sensor does see.
        """
        if not self.quaternions:
            return rows

        def turn(columns: Array, d: Array) -> Array:
            return matmul(columns, quaternion.matrix(quaternion.exp(d)))

        return self._joined(_first, turn, (rows.T, _ERROR), (error, _ERROR)).T

    def reset_cov(self, error: Float[Array, " n"], cov: Float[Array, "n n"]) -> Array:
        """The covariance of such errors."""
        return mirror(self.reset(error, self.reset(error, cov).T)) if self.quaternions else cov

    def nudged(self, x: Array, error: Array) -> Array:
        """`add`, right to first order in `error`."""
        if not self.quaternions:
            return x + error
        return self._joined(jnp.add, lambda q, d: q + _tangent(d, q), (x, _POINT), (error, _ERROR))

    def entry_changes(self, x: Float[Array, " n"], errors: Float[Array, "e k"]) -> Array:
        """Small errors about `x` (the columns of `errors`), as changes in its entries."""
        if not self.quaternions:
            return errors
        return self._joined(_first, _tangent, (errors.T, _ERROR), (x, _POINT)).T

    def projected(self, x: Array) -> Array:
        """`x` with its quaternions scaled to unit length, however far they are from it."""
        if not self.quaternions:
            return x
        return self._joined(_first, lambda q: q / jnp.sqrt(jnp.sum(q * q)), (x, _POINT))

    def slopes(self, x: Float[Array, " n"], changes: Float[Array, "n k"]) -> Array:
        """Small changes in the entries of `x` (the columns of `changes`), as errors."""
        if not self.quaternions:
            return changes

        def turn(dq: Array, q: Array) -> Array:
            return _relative(dq, q * (2 / jnp.sum(q * q)))[:, 1:]

        return self._joined(_first, turn, (changes.T, _POINT), (x, _POINT)).T

    def is_malformed(self, x: Array) -> Bool[Array, ""]:
        """Whether a quaternion is far from unit length."""
        flags = [_is_far(jnp.sum(q * q, -1)).any() for q in self._parts(x, _POINT)[1::2]]
        return jnp.any(jnp.stack(flags))

    def split(self, x: Array) -> tuple[Array, Bool[Array, "..."]]:
        """`x` with zero or no rotation for NaN, and which entries of its error are known."""
        if not self.quaternions:
            known = x == x
            return jnp.where(known, x, 0), known

        def is_whole(q: Array, width: int) -> Array:
            return jnp.broadcast_to((q == q).all(-1, keepdims=True), (*q.shape[:-1], width))

        def filled(q: Array) -> Array:
            return jnp.where(is_whole(q, _POINT), q, jnp.zeros_like(q).at[..., 0].set(1))

        return (
            self._joined(lambda part: jnp.where(part == part, part, 0), filled, (x, _POINT)),
            self._joined(lambda part: part == part, lambda q: is_whole(q, _ERROR), (x, _POINT)),
        )

    def entry_deviations(self, x: Float[Array, "*rows n"], cov: Array) -> Float[Array, "*rows n"]:
        """The standard deviation of each entry of `x`; for a quaternion's, to first order."""
        if not self.quaternions:
            return jnp.sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))

        def one(x: Array, cov: Array) -> Array:
            slopes = self.entry_changes(x, jnp.eye(len(cov), dtype=cov.dtype))
            return safe_sqrt(jnp.sum(matmul(slopes, cov) * slopes, 1))

        return jnp.vectorize(one, signature="(n),(e,e)->(n)")(x, cov)


def linearized(
    function: Callable[[Array], Array], x: Array, source: Space, target: Space
) -> tuple[Array, Array]:
    """`function(x)`, and the Jacobian that takes the error of `x` to that of the result."""
    if source.quaternions:
        nothing = jnp.zeros(len(x) - len(source.quaternions), x.dtype)
        value, jacobian = value_and_jacobian(lambda d: function(source.nudged(x, d)), nothing)
    else:
        value, jacobian = value_and_jacobian(function, x)
    return value, target.slopes(value, jacobian)


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


def checked_bounds(bounds: Any, states: Space, size: int, m0: Any) -> Bounds | None:
    """The lowest and the highest value of each state, or None if all are infinite."""
    if bounds is None:
        return None
    try:
        low, high = (np.broadcast_to(np.asarray(side, float), size) for side in bounds)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be (low, high), each a number or one for each of the {size} states. "
            f"They are infinite where there is none, and neither traced nor learned; got {bounds!r}"
        ) from error
    if not (low < high).all():
        i = np.argmin(low < high)
        raise ValueError(f"`bounds` must have low < high, got {low[i]} and {high[i]} for state {i}")
    found = tuple(low.tolist()), tuple(high.tolist())
    if not (limited := bounded_states(found)):
        return None
    if states.quaternions or set(limited) & set(states.angles):
        raise ValueError("`bounds` take no `state_quaternions`, and must be infinite for an angle")
    if m0 is not None and not callable(m0) and not is_traced(m0 := values(m0)):
        start = np.broadcast_to(m0, size)
        # The bounds are rounded as the mean has been.
        outside = (start < low.astype(start.dtype)) | (start > high.astype(start.dtype))
        if outside.any():
            i = np.argmax(outside)
            raise ValueError(
                f"`m0` must lie within `bounds`, got {start[i]} for state {i}, whose bounds are "
                f"{low[i]} and {high[i]}"
            )
    return found
