"""JAX's own elementwise functions of the state, differentiated within a step as an EKF does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.compiler import scan
from jaxkf.compiler.body import Traced
from tests.oracles import finite_differences

ROWS = np.float32([[0.3, 0.8], [-0.6, 1.7], [2.4, -0.4], [-1.3, -2.2]])
# These work on the bits of a float, or call one that does.
BY_BITS = [jnp.signbit, jnp.copysign, jnp.modf, jnp.spacing, special.gammasgn, special.ndtr]


def _elementwise():
    ufuncs = [name for name in dir(np) if isinstance(getattr(np, name), np.ufunc)]
    others = ["angle", "fix", "nan_to_num", "real", "round", "sinc"]
    found = [getattr(jnp, name) for name in (*ufuncs, *others) if hasattr(jnp, name)]
    primitives = [name[:-2] for name in dir(lax) if name.endswith("_p")]
    return [*BY_BITS, *found, *(getattr(lax, name) for name in primitives if hasattr(lax, name))]


def _with_slope(function):
    """The function of a row of two numbers and its Jacobian, if it takes one or two reals."""
    for count in (1, 2):

        def both(row, count=count):
            def first(row):
                return jax.tree.leaves(function(*row[:count]))[0].astype(row.dtype).reshape(())

            return jnp.append(jax.jacfwd(first)(row), first(row))

        try:
            jax.eval_shape(both, ROWS[0])
        except Exception:
            continue
        return both
    return None


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Casting complex")
def test_each_function_is_refused_or_compiled_right(float32):
    """A fault would be a warning, which fails the test."""
    functions = filter(None, map(_with_slope, dict.fromkeys(_elementwise())))
    held = [f for f in functions if Traced(lambda x, f=f: [f(x)], (), (), ROWS[:1]).program(True)]
    assert len(held) > 100

    def every(row):
        return jnp.stack([function(row) for function in held])

    lowered = jax.jit(lambda rows: scan(lambda _, row: (None, every(row)), None, rows)).lower(ROWS)
    assert "jaxkf_handler" in lowered.as_text()
    found, expected = np.asarray(lowered.compile()(ROWS)[1]), jax.jit(jax.vmap(every))(ROWS)
    # Outside a function's domain, JAX has NaN also for the slope that is a structural zero.
    is_compared = ~np.isnan(expected) | (np.arange(3) == 2)
    assert_allclose(found[is_compared], expected[is_compared], 1e-4, 1e-6)


def _by_copysign(x, step):
    return x - jnp.copysign(step.params, x)


def _by_signbit(x, step):
    return jnp.where(jnp.signbit(x), x + step.params, x - step.params)


@pytest.mark.parametrize("f", [_by_copysign, _by_signbit])
@pytest.mark.core
def test_dry_friction_in_a_filter(f, float32):
    ys = np.float32([1.0, 2, -3, -2, 1, 3])

    def exact(friction):
        mean, variance, total = 0.5, 1.0, 0.0
        for y in ys.tolist():
            total -= (np.log(2 * np.pi * (variance + 1)) + (y - mean) ** 2 / (variance + 1)) / 2
            mean += (y - mean) * variance / (variance + 1)
            mean, variance = mean - np.sign(mean) * friction[0], variance / (variance + 1) + 1
        return total

    def likelihood(friction):
        model = kf.Model(f=f, h=lambda x, step: x, Q=1.0, R=1.0, m0=0.5, P0=1.0, params=friction)
        return kf.filter(model, ys).log_likelihood

    lowered = jax.jit(jax.value_and_grad(likelihood)).lower(0.2)
    assert "stablehlo.while" not in lowered.as_text()
    slope = finite_differences(exact, np.array([0.2]))[0]
    assert_allclose(lowered.compile()(0.2), (exact([0.2]), slope), rtol=1e-4)
