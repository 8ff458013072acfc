"""A user's penalty, made safe to look up among compiled code."""

import hashlib
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...methods.protocol import Method
from ...models import AbstractModel
from ...models.learnable import values
from .problem import Penalty


class _Stamped(eqx.Module):
    function: Any
    stamp: str = eqx.field(static=True)

    def __call__(self, model: Any, method: Any) -> Any:
        return self.function(model, method)


def as_it_stands(penalty: Penalty, model: AbstractModel, method: Method) -> Penalty:
    """JAX knows a function by its identity, and would miss that a weight it reads has changed."""
    if penalty is None:
        return None
    try:
        traced = eqx.filter_make_jaxpr(lambda function, pair: function(*values(pair)))
        jaxpr = traced(penalty, (model, method))[0]
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "`penalty` is differentiated, so write it with jax.numpy, and without NumPy, float() "
            "or an `if` on its values"
        ) from error
    digest = hashlib.sha256(str(jaxpr).encode())
    for constant in jaxpr.consts:
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return _Stamped(penalty, digest.hexdigest())
