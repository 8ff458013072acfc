"""Raw rows, such as images, and the model's `encoder` that turns them into observations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..compiler.calls.snapshot import call_user
from ..linalg import diagonal_matrix, symmetrize
from ..linalg.affine import CONSTANT, UNKNOWN, dependence
from ..models import AbstractModel
from ..models.checks import entry, first_index, is_traced
from ..models.densities.distributions import replaces_noise
from ..models.learnable import raws, resolved, with_raws
from ..models.space import Space
from .columns import namespace_of

Encoded = tuple[Float[Array, "*T m"], Float[Array, "*T m m"] | None]


def _encoded(encoder: Any, space: Space, row: Array, dtype: Any) -> Encoded:
    found = call_user(encoder, row)
    y, noise = found if isinstance(found, tuple) and len(found) == 2 else (found, None)
    y = jnp.atleast_1d(jnp.asarray(y, dtype))
    if y.ndim > 1:
        raise ValueError(
            f"`encoder` must return a vector, or that and its `R`; got shape {y.shape}"
        )
    if noise is not None:
        noise, size = jnp.asarray(noise, dtype), len(y) - len(space.quaternions)
        if noise.shape not in ((), (size,), (size, size)):
            raise ValueError(
                f"the `R` that `encoder` returns must be a number, {size} variances or a matrix of "
                f"shape ({size}, {size}); got shape {noise.shape}"
            )
        is_full = noise.ndim == 2
        noise = symmetrize(noise) if is_full else diagonal_matrix(jnp.broadcast_to(noise, size))
    # A NaN would pass for a gap, and must fail the run instead.
    return jnp.where(y == y, y, jnp.inf), noise


def encode(model: AbstractModel, row: Array) -> Encoded:
    """The observation in one raw row, and any noise that the encoder gives it."""
    encoder = resolved(model.encoder, model.dtype)
    y, noise = _encoded(encoder, model.observations, row, model.dtype)
    if noise is None and "R" in model.unstated and model.density is None:
        raise ValueError("the model needs `R`, since its `encoder` returns none")
    if noise is not None and replaces_noise(model.density):
        raise ValueError("`encoder` returns an `R`, of which the model's `density` makes no use")
    return y, noise


def encode_all(model: AbstractModel, rows: Array, is_missing: Bool[Array, " T"]) -> Encoded:
    """All rows at once, which is many times quicker than within the loop, with NaN at the gaps."""
    if jnp.issubdtype(rows.dtype, jnp.floating):  # What is masked needs finite derivatives too.
        stand_in = jnp.where(is_missing.all(), 1, rows[jnp.argmin(is_missing)])
        rows = jnp.where(is_missing.reshape(-1, *[1] * stand_in.ndim), stand_in[None], rows)
    ys, noise = jax.vmap(lambda row: encode(model, row))(rows)
    return jnp.where(is_missing[:, None], jnp.nan, ys), noise


def missing_rows(name: str, array: Any, leading: int) -> Any:
    """Which rows are all NaN. One that is so only in part is refused, if that can be seen."""
    flags = (array != array).reshape(*array.shape[:leading], -1)
    missing = flags.all(-1)
    if not is_traced(flags) and (partly := flags.any(-1) & ~missing).any():
        raise ValueError(
            f"{entry(name, first_index(np.asarray(partly)))} is NaN in part, but an `encoder` "
            "takes whole rows: fill it in, or make all of it NaN"
        )
    return missing


def _width(model: AbstractModel, array: Any, leading: int) -> int:
    dtype = model.dtype if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype
    row = jax.ShapeDtypeStruct(array.shape[leading:], jax.dtypes.canonicalize_dtype(dtype))
    width = len(jax.eval_shape(lambda row: encode(model, row)[0], row))
    if dict(model.sizes).get("m", width) != width:
        raise ValueError(
            f"`encoder` must return the {dict(model.sizes)['m']} components that the model "
            f"observes, but makes {width} of a row of shape {row.shape}"
        )
    return width


def blanks(model: AbstractModel, array: Any) -> Any:
    """What stands for the observations until they are encoded: zeros, and NaN at the gaps.

    Whether `array` is one sequence or a batch is told by which rows the encoder takes.
    """
    widths, errors = {}, []
    for leading in (1, 2)[: 1 + (array.ndim > 2)]:
        try:
            widths[leading] = _width(model, array, leading)
        except Exception as error:  # A network may raise anything at a wrong shape.
            errors.append(error)
    if not widths:
        for other in errors[1:]:
            errors[0].add_note(f"With `ys` taken for a batch: {type(other).__name__}: {other}")
        raise errors[0]
    if len(widths) > 1:
        raise ValueError(
            f"`encoder` takes rows of shape {array.shape[1:]} and of shape {array.shape[2:]}, so "
            "`ys` could be one sequence or a batch: have it reshape its row to the right one"
        )
    ((leading, width),) = widths.items()
    missing = missing_rows("ys", array, leading)
    return namespace_of(missing).where(missing[..., None], np.nan, np.zeros(width, model.dtype))


def could_collapse(model: AbstractModel, row: Any) -> bool:
    """Whether a mark moves the encoded observation, and not only its noise."""
    arrays = [leaf for leaf in raws(model.encoder) if eqx.is_array(leaf)]

    def observation(arrays: list[Array]) -> Array:
        encoder = resolved(with_raws(model.encoder, arrays), model.dtype)
        return _encoded(encoder, model.observations, jnp.asarray(row), model.dtype)[0]

    return bool(arrays) and dependence(observation, arrays)([UNKNOWN] * len(arrays)) != [CONSTANT]
