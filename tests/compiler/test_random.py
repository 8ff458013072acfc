"""Draws within a kernel against JAX's own, and sums over a batch against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from jaxkf import compiler
from jaxkf.compiler import lowering
from tests.compiler.gpu.stand_ins import CARD, INTERPRETER, kernels_on

STEPS = np.arange(5, dtype=np.int32)


def draws(carried, index, captured):
    carried, own = random.split(carried)
    keys = random.split(random.fold_in(captured, index), 6)
    chosen = jnp.where(index % 2 == 0, keys[0], own)
    exact = [
        random.key_data(keys), random.key_data(random.key(index - 2)),
        *(random.bits(keys[1], (2, 2), f"uint{bits}") for bits in (8, 16, 32, 64)),
        random.randint(keys[2], (2,), -3, 1000), random.bernoulli(keys[3], 0.3, (3,)),
        random.categorical(keys[4], jnp.log(jnp.array([0.2, 0.5, 0.3]))),
        random.uniform(chosen, (3,), np.float32),
    ]  # fmt: skip
    rounded = [
        sample(keys[5], (2,), dtype)
        for sample in (random.normal, random.exponential, random.gumbel, random.laplace)
        for dtype in (np.float32, np.float64)
    ]
    return carried, (exact, rounded)


def run(scan, key):
    last, ys = scan(lambda carried, index: draws(carried, index, key), key, STEPS)
    return random.key_data(last), *ys


@pytest.mark.core
@pytest.mark.parametrize("batch", [None, 37])
def test_a_key_gives_jaxs_numbers(batch, on_lanes):
    def both(scan):
        one = lambda key: run(scan, key)  # noqa: E731
        return jax.jit(one if batch is None else jax.vmap(one))

    key = random.key(3) if batch is None else random.split(random.key(3), batch)
    assert "jaxkf_handler" in both(compiler.scan).lower(key).as_text()
    (last, exact, rounded), expected = both(compiler.scan)(key), both(lax.scan)(key)
    jax.tree.map(assert_array_equal, (last, exact), expected[:2])
    for ours, theirs in zip(rounded, expected[2], strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=200 * np.finfo(ours.dtype).eps)


@pytest.mark.parametrize("setting", ["rbg", "not partitionable", "many"])
def test_other_draws_are_left_to_jax(setting):
    key = random.key(0, impl="rbg" if setting == "rbg" else None)

    def loop(scan):
        def step(total, index):
            numbers = random.normal(random.fold_in(key, index), (500 if setting == "many" else 2,))
            return total + numbers.sum(), numbers

        return jax.jit(lambda: scan(step, jnp.zeros(()), STEPS))

    with jax.threefry_partitionable(setting != "not partitionable"):
        assert "jaxkf_handler" not in loop(compiler.scan).lower().as_text()
        assert_allclose(loop(compiler.scan)()[1], loop(lax.scan)()[1], rtol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("function", "exact", "units"),
    [(lax.erf_inv, special.erfinv, 5), (lax.log1p, np.log1p, 3), (lax.log, np.log, 3)],
)
def test_the_series_are_accurate_to_both_ends(function, exact, units, dtype, on_lanes):
    limits, rng = np.finfo(dtype), np.random.default_rng(0)
    near = np.geomspace(limits.epsneg, 1, 2000)
    x = np.concatenate([1 - near, near - 1, near, -near, rng.uniform(-1, 1, 8000)]).astype(dtype)
    x[:5] = 0, 1, -1, 1.5, np.nan
    loop = jax.jit(jax.vmap(lambda xs: compiler.scan(lambda _, x: ((), function(x)), (), xs)[1]))
    with np.errstate(all="ignore"):
        assert_allclose(loop(x.reshape(32, -1)).ravel(), exact(x.astype(float)), units * limits.eps)


def summed_step(total, x):
    return total + x[0], jnp.concatenate([x, x * total])


def sums(xs):
    def one(rows):
        return compiler.scan(summed_step, jnp.zeros((), xs.dtype), rows, summed="runs")

    return jax.vmap(one, out_axes=(0, None), axis_name="runs")(xs)


def check_sums(shape, dtype):
    xs = np.random.default_rng(1).normal(size=shape).astype(dtype)
    last, found = jax.jit(lambda xs: sums(xs))(xs)
    totals = np.cumsum(xs[..., :1], 1, dtype=float)
    expected = np.concatenate([xs, xs * (totals - xs[..., :1])], -1).sum(0)
    assert_allclose(last, totals[:, -1, 0], atol=100 * np.finfo(dtype).eps)
    assert_allclose(found, expected, atol=2000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 3, 1), (37, 2, 1), (64, 70, 3), (100, 9, 19)])
def test_a_batch_is_summed_within_its_kernel(shape, dtype, on_lanes):
    check_sums(shape, dtype)


@pytest.mark.parametrize("form", ["elsewhere", "unfused"])
def test_a_batch_is_summed_by_xla(form, monkeypatch):
    if form == "unfused":
        monkeypatch.setenv("JAXKF_FUSE", "0")
    else:
        monkeypatch.setattr(lowering, "on_cpu", lowering.elsewhere)
    check_sums((37, 4, 2), np.float64)


@pytest.mark.parametrize("where", [INTERPRETER, CARD])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(64, 3, 1), (32, 2, 19), (37, 2, 3)])
def test_a_batch_is_summed_by_warps(shape, dtype, where):
    with kernels_on(where) as launches:
        check_sums(shape, dtype)
    assert launches[0][-1][-1].shape[0] == (shape[0] if shape[0] % 32 else shape[0] // 32)


@pytest.mark.parametrize("where", [INTERPRETER, CARD])
def test_a_card_draws_the_same_numbers(where):
    def normals(scan, key):
        def step(_, index):
            own = random.fold_in(key, index)
            return (), [random.normal(own, (3,), dtype) for dtype in (np.float32, np.float64)]

        return scan(step, (), STEPS)[1]

    keys = random.split(random.key(0), 40)
    with kernels_on(where) as launches:
        found = jax.jit(jax.vmap(lambda key: normals(compiler.scan, key)))(keys)
    assert len(launches) == 1
    for ours, theirs in zip(found, jax.vmap(lambda key: normals(lax.scan, key))(keys), strict=True):
        assert_allclose(ours, theirs, rtol=100 * np.finfo(ours.dtype).eps)
