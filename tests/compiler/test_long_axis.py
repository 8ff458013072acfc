"""Steps that sweep over a long axis, against `lax.scan`: values, both derivatives, and batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf import compiler
from jaxkf.compiler.scan import unfused

KEY = random.key(0)


def places(x, spread=1):
    """Positions that repeat, and with a `spread` above 1 lie outside the axis too."""
    return (jnp.sin(lax.stop_gradient(x[:, 0]) * 7) * spread * len(x)).astype(np.int32)


# Each takes points (N, 2) and a number to anything.
SWEPT = {
    "sums": lambda x, a: (x.sum(), x.mean(0), (x * a).sum(1), jnp.full(len(x), a).sum()),
    "extremes": lambda x, a: (x.max(0), x.min(), x.argmax(0), x.argmin(0), x.argmax(1)),
    "flags": lambda x, a: ((x > 2).any(0), (x > -2).all(), (x > a).sum(0), places(x).max()),
    "nan": lambda x, a: (lax.stop_gradient(jnp.sqrt(x)).max(0), jnp.sqrt(x).argmin(0)),
    "products": lambda x, a: (x.T @ x, x @ jnp.array([[1.0, 2], [3, 0]]) * a, x[:, 0] @ x),
    "picks": lambda x, a: (x[0], x[-1, 1], x[x[:, 0].argmax()], x[places(x)[3]]),
    "takes": lambda x, a: (
        x[places(x)], x[places(x), 1], jnp.take(x.T, places(x, 2), 1, mode="clip"),
    ),
    "fills": lambda x, a: x.at[places(x, 2)].get(mode="fill", fill_value=3.0),
    "tallies": lambda x, a: (x.at[places(x, 2)].add(x * a), x[:, 0].at[places(x)].add(a)),
    "running": lambda x, a: (jnp.cumsum(x, 0), jnp.cumsum(x, 1), jnp.cumsum(places(x))),
    "columns": lambda x, a: (x.at[:, 1].set(a), x[:, ::-1], jnp.hstack([x, x]).reshape(-1, 2, 2)),
    "tables": lambda x, a: (jnp.array([1.0, 5, 2]) * a)[(x > 0).sum(1)],
    "each": lambda x, a: jax.vmap(lambda p: (p[p.argmax()], jnp.linalg.inv(jnp.diag(p))))(x),
    "counts": lambda x, a: (np.arange(len(x)) * a, jnp.arange(len(x)) % 3, np.ones(x.shape) * a),
    "draws": lambda x, a: (
        a * random.normal(KEY, x.shape), random.uniform(KEY, (3, len(x))),
        jax.vmap(random.normal)(random.split(KEY, len(x))),
    ),
    "branch": lambda x, a: lax.cond(x.mean() > 0, lambda: x[places(x)] / x.std(), lambda: x * a),
    "loop": lambda x, a: lax.scan(lambda x, _: (jnp.sin(a * x), x.sum()), x, None, 3),
}  # fmt: skip
LEFT_TO_XLA = {
    "reversed": lambda x, a: x[::-1],
    "shifted": lambda x, a: jnp.roll(x, 1, 0),
    "part": lambda x, a: x[2:5],
    "sorted": lambda x, a: jnp.sort(x, 0),
    "flat": lambda x, a: x.reshape(2, -1),
    "pairs": lambda x, a: (x @ x.T).sum(0),
    "product": lambda x, a: (1 + x / 100).prod(0),
    "one set": lambda x, a: x.at[3].set(a),
    "set": lambda x, a: x.at[jnp.arange(len(x))[::-1]].set(x),
}


def looped(scan, function, **options):
    def loop(x, a):
        def step(x, shift):
            return 0.9 * x - a * x.mean(0)[None] + shift, function(x, a)

        return scan(step, x, np.array([-1.0, 1.5, 0.2], x.dtype), **options)

    return loop


def with_derivatives(loop):
    def loss(*args):
        floats = [leaf for leaf in jax.tree.leaves(loop(*args)) if leaf.dtype.kind == "f"]
        return sum(jnp.sum(jnp.arcsinh(jnp.nan_to_num(leaf))) for leaf in floats)

    return jax.jit(
        lambda *args: (loop(*args), jax.grad(loss, (0, 1))(*args), jax.jvp(loss, args, args))
    )


def compare(function, count, dtype, tolerance):
    x, a = np.random.default_rng(count).normal(size=(count, 2)).astype(dtype), dtype(0.4)
    ours = with_derivatives(looped(compiler.scan, function, long=count)).lower(x, a)
    found, expected = ours.compile()(x, a), with_derivatives(looped(lax.scan, function))(x, a)
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(*(np.asarray(side, float) for side in pair), tolerance, tolerance)
    return "stablehlo.while" not in ours.as_text()


@pytest.mark.core("takes")
@pytest.mark.parametrize("name", SWEPT)
def test_an_operation_is_swept(name):
    assert compare(SWEPT[name], 77, np.float64, 1e-10)


@pytest.mark.parametrize("count", [8, 9, 16, 300, 1024])
def test_any_length_in_float32(count):
    def several(x, a):
        return [SWEPT[name](x, a) for name in ("sums", "extremes", "flags", "products")]

    assert compare(several, count, np.float32, 2e-5 * count)


@pytest.mark.parametrize("name", LEFT_TO_XLA)
def test_what_mixes_the_points_otherwise_is_left_to_xla(name):
    assert not compare(LEFT_TO_XLA[name], 20, np.float64, 1e-10)


def test_a_million_equal_terms_add_up_in_float32():
    x = np.full((10**6, 2), 0.1, np.float32)
    total = jax.jit(looped(compiler.scan, lambda x, _: x.sum(0), long=len(x)))(x, np.float32(0))[1]
    assert_allclose(total[0], 10**6 * float(x[0, 0]), rtol=2e-7)


def test_a_batch_and_a_hessian(on_lanes):
    xs, found = np.random.default_rng(0).normal(size=(5, 40, 2)), []
    for scan, options in ((compiler.scan, {"long": 40}), (lax.scan, {})):
        loop = looped(scan, SWEPT["branch"], **options)

        def loss(a, loop=loop):
            return jnp.sum(jnp.sin(jax.vmap(loop, (0, None))(xs, a)[1]))

        found.append([jax.jit(how(loss))(0.4) for how in (jax.jit, jax.grad, jax.hessian)])
    assert_allclose(*found, rtol=1e-10)


METHODS = {
    "systematic": kf.ParticleFilter(50, order=4),
    "stratified": kf.ParticleFilter(50, resampling="stratified", soft=0.3, threshold=1),
    "multinomial": kf.ParticleFilter(50, resampling="multinomial", keep_particles=True),
    "ensemble": kf.EnsembleKF(50, inflation=1.05),
    "as many as steps": kf.ParticleFilter(12),
}


@pytest.mark.parametrize("name", METHODS)
def test_a_sampling_filter_is_one_kernel_with_the_results_of_plain_jax(name):
    model = kf.problems.ranging().replace(R=4.0 * np.eye(2))
    ys = np.array(kf.simulate(model, steps=12, key=KEY).observations)
    ys[3], ys[5, 0] = np.nan, np.nan

    def both(scale):
        def run(scale):
            result = kf.filter(model.replace(Q=scale * model.Q), ys, METHODS[name], key=KEY)
            return result.log_likelihood, (result.mean, result.cov, result.extras)

        return jax.value_and_grad(run, has_aux=True)(scale)

    lowered = jax.jit(both).lower(2.0)
    assert "jaxkf_handler" in lowered.as_text()
    found = lowered.compile()(2.0)
    with unfused():
        expected = jax.jit(both)(2.0)
    jax.tree.map(lambda *pair: assert_allclose(*pair, rtol=1e-8, atol=1e-10), found, expected)
