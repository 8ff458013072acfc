"""A linear filter of fixed gain in whole numbers: its scales, coefficients and shifts.

A number v with the range r is held as round(v / r × 2^(bits - 1)). A step is three sums,

    x⁻ = x + (F - I) x + B u + b,    e = y - H x⁻ - D u - d,    x = x⁻ + K e,

each with a shift for every row, which is the largest that cannot overflow twice the bits. The
identity stays out of the first, so that a state which the move leaves alone is not rounded. What
rounding takes from a state is carried to its next sum, so that small changes still add up.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..compiler.devices import precise_jit
from ..data.timeline import Rows, instant_at
from ..errors import Status
from ..linalg.affine import AFFINE, CONSTANT, UNKNOWN, dependence
from ..methods.gain_tables.base import TableFilter
from ..methods.least_squares import ExtendedLeastSquares
from ..methods.protocol import Method
from ..models import AbstractModel
from ..models.checks import finite_numbers
from ..models.learnable import resolved

BITS = {"q15": 16, "q31": 32}
_NOISE_ROOM = 6  # standard deviations, in the range of an observation
_MOST_GAINS = 2**16  # numbers in a table


class Sums(NamedTuple):
    """Row i is (Σ coefficients[i, j] × v[j]) / 2^shifts[i], rounded."""

    coefficients: np.ndarray
    shifts: np.ndarray


class FixedPoint(NamedTuple):
    """`move` and `sense` act on the states, then the inputs, then a constant at half range."""

    bits: int
    ranges: dict[str, np.ndarray]  # of "mean", "y" and "u"
    prior_mean: np.ndarray
    predict_first: bool
    move: Sums
    sense: Sums
    gains: Sums  # with a first axis for the segments
    ends: np.ndarray  # the first step after each segment but the last
    takes_partial: bool  # whether the gain holds also where only some components are seen


def _sums(matrix: Float[np.ndarray, "*rows columns"], bits: int) -> Sums:
    # Rounding may add half to each coefficient, and no value exceeds 2^(bits - 1).
    room, sizes = 2**bits - matrix.shape[-1], np.abs(matrix).sum(-1)
    with np.errstate(divide="ignore"):
        shifts = np.minimum(np.floor(np.log2(room / sizes)), 2 * bits - 2).astype(int)
    if (shifts < 1).any():
        raise ValueError(
            "`ranges` are too unequal: one number at its largest would carry another "
            f"{sizes.max():.3g} times beyond its range"
        )
    return Sums(np.rint(matrix * 2.0 ** shifts[..., None]).astype(np.int64), shifts)


@precise_jit
def _linear_parts(model: AbstractModel, method: Method, u: Any, steps: int) -> Any:
    """[F B b], [H D d], R's diagonal, m0, each step's gain, and the status at the last."""
    model = model.resolved(np.float64)
    n, zeros = model.state_size, jnp.zeros(model.state_size + (0 if u is None else u.size))

    def at(v: Any, index: Any) -> Any:
        return instant_at(model, index, Rows(None if u is None else v[n:].reshape(u.shape)))

    def both(v: Any, index: Any) -> Any:
        now, step = at(v, index)
        return now.move(v[:n], step), now.observe(v[:n], step)

    degrees = dependence(both, zeros, jnp.int32(1))
    if max(degrees([AFFINE, CONSTANT])) > AFFINE or any(degrees([CONSTANT, UNKNOWN])):
        raise ValueError("fixed point needs a model that is linear, and the same at every step")
    slopes, offsets = jax.jacfwd(both)(zeros, jnp.int32(1)), both(zeros, jnp.int32(1))
    move, sense = (jnp.column_stack(pair) for pair in zip(slopes, offsets, strict=True))
    model = model.started(at(zeros, jnp.int32(0)).step)
    first = at(zeros, jnp.int32(0))
    method = resolved(method, np.float64).prepare(*first)
    if isinstance(method, ExtendedLeastSquares) and (
        method._constant is None or method.diagnostics
    ):
        raise ValueError("fixed point needs a gain that never changes, and no `diagnostics`")

    def update(y: Any, index: Any) -> Any:
        now, step = at(zeros, index)
        estimate = method.update(now, method.init(*first), y, jnp.ones(len(y), bool), step)[1]
        return estimate.mean, estimate.status

    indices = jnp.arange(steps, dtype=np.int32)
    gains, status = jax.vmap(jax.jacfwd(update, has_aux=True), (None, 0))(offsets[1], indices)
    return move, sense, model.variances("R", first.step), model.prior()[0], gains, status


def _check_kind(model: AbstractModel, method: Method) -> None:
    if not isinstance(method, TableFilter | ExtendedLeastSquares):
        raise ValueError(
            f"{type(method).__name__} computes its gain, so it has no form in fixed point: use a "
            "kf.GainTable, such as GainTable.steady_state(model), or kf.ExtendedLeastSquares"
        )
    refused = {
        "angles": model.state_angles or model.observed_angles,
        "quaternions": model.state_quaternions or model.observed_quaternions,
        "stacks": model.stacks(),
        "`encoder`": model.encoder is not None,
        "`bounds`": model.bounds,
    }
    for name in filter(refused.get, refused):
        raise ValueError(f"fixed point takes no {name}, which this model has")


def quantized(model: AbstractModel, method: Method, bits: int, u: Any, ranges: Any) -> FixedPoint:
    """The filter in whole numbers. `u` is an array like a row of inputs, or None."""
    _check_kind(model, method)
    if isinstance(u, dict):
        raise ValueError("fixed point takes `u` as one array, and not as a dict")
    n, k = model.state_size, 0 if u is None else u.size
    sizes = np.ravel(finite_numbers("ranges", [] if ranges is None else ranges)).astype(float)
    if sizes.shape != (n + k,) or (sizes <= 0).any():
        inputs = f", and then of the {k} inputs" * bool(k)
        raise ValueError(
            f"`ranges` must hold the largest size of each of the {n} states{inputs}; got {ranges!r}"
        )
    steps = int(np.max(method.breaks)) + 1 if isinstance(method, TableFilter) else 1
    with jax.enable_x64(True):
        found = _linear_parts(model, method, None if u is None else u.astype(float), steps)
        move, sense, noise, mean, gains, status = jax.tree.map(np.asarray, found)
    if status is not None and status[-1]:
        raise ValueError(f"this filter is bound to fail: {Status(int(status[-1])).cause}")
    if k and not (move[:, n:-1].any() or sense[:, n:-1].any()):
        raise ValueError("`u` has no effect: the model has no B or D, and does not read step.u")
    if (np.abs(mean) >= sizes[:n]).any():
        raise ValueError(f"`m0` must lie within `ranges`, but it is {mean}")

    # Twice what can be seen, since an innovation is a difference of two such, on the same scale.
    of_y = 2 * np.abs(sense) @ np.append(sizes, 1) + _NOISE_ROOM * np.sqrt(noise)
    columns = np.append(sizes, 2)  # The constant 1 stands at half its range.
    move = (move - np.eye(*move.shape)) * columns / sizes[:n, None]
    table = _sums(gains * of_y / sizes[:n, None], bits)
    ends = 1 + np.flatnonzero(np.diff(gains, axis=0).any((1, 2)))
    if (len(ends) + 1) * gains[0].size > _MOST_GAINS:
        raise ValueError(f"the table has {len(ends) + 1} different gains: use constant segments")
    return FixedPoint(
        bits,
        {"mean": sizes[:n], "y": of_y, "u": sizes[n:]},
        np.rint(mean / sizes[:n] * 2.0 ** (bits - 1)).clip(None, 2 ** (bits - 1) - 1).astype(int),
        model.predict_first,
        _sums(move, bits),
        _sums(sense * columns / of_y[:, None], bits),
        Sums(*(part[np.append(0, ends)] for part in table)),
        ends,
        isinstance(method, TableFilter),
    )
