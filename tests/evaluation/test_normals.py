import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxkf.evaluation.normals import normal


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.core("float64")
def test_equals_jax(dtype):
    draw = jax.jit(lambda key: normal(key, (500, 3), np.dtype(dtype)))
    for key in (jax.random.key(0), jax.random.key(2**40 + 7), jax.random.key(1, impl="rbg")):
        assert draw(key).dtype == dtype
        expected = jax.random.normal(key, (500, 3), dtype)
        assert_allclose(draw(key), expected, rtol=10 * np.finfo(dtype).eps)
