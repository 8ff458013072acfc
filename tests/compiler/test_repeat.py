"""Copies of a result that a batch shares, against those that `jax.vmap` makes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf
from jaxkf.compiler import repeat
from jaxkf.compiler.cpu import call

RNG = np.random.default_rng(0)
ROWS, COMMON = RNG.normal(size=(5, 3)), RNG.normal(size=(67, 3))


@pytest.fixture(autouse=True)
def _every_batch_is_large(monkeypatch):
    monkeypatch.setattr(repeat, "LARGE", 0)


def _by_vmap(function, args, in_axes, count):
    return jax.vmap(function, in_axes)(*args)


def _results(mapper, rows, common):
    def one(row):
        return {
            "own": row[None] * common,
            "shared": common * common,
            "short": common[0],
            "none": None,
        }

    return mapper(one, (rows,), (0,), len(rows))


def _copiers(function, *args):
    return jax.jit(function).lower(*args).as_text().count("jaxkf_handler_jaxkf_repeat")


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32, np.float64])
def test_every_row_is_a_copy(dtype):
    def copies(rows, common):
        return repeat.vmap_storing(lambda _: common, (rows,), (0,), len(rows))

    for count, size in [(1, 512), (7, 513), (130, 777)]:
        args = np.zeros(count), RNG.integers(0, 2 if dtype is bool else 99, size).astype(dtype)
        assert _copiers(copies, *args) == 1
        assert_array_equal(jax.jit(copies)(*args), np.tile(args[1], (count, 1)), strict=True)


def _score(results):
    return jnp.sum(jnp.sin(results["shared"] * results["own"]))


TRANSFORMS = {
    "jit": lambda f: f,
    "grad": lambda f: jax.grad(lambda common: _score(f(common))),
    "jvp": lambda f: lambda common: jax.jvp(f, (common,), (common + 1,)),
    "hessian": lambda f: lambda common: jax.hessian(lambda s: _score(f(s * common)))(0.7),
    "vmap": lambda f: lambda common: jax.vmap(jax.jit(f), 1)(jnp.stack([common, 2 * common], 1)),
    "checkify": lambda f: lambda common: checkify.checkify(f, checkify.float_checks)(common)[1],
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.core("grad")
def test_under_a_transformation(name):
    def transformed(mapper):
        return TRANSFORMS[name](lambda common: _results(mapper, ROWS, common))

    ours, theirs = transformed(repeat.vmap_storing), transformed(_by_vmap)
    assert _copiers(ours, COMMON) >= 1
    jax.tree.map(assert_allclose, jax.jit(ours)(COMMON), jax.jit(theirs)(COMMON))


@pytest.mark.core
def test_an_empty_result_has_no_kernel():
    each = jax.vmap(jax.jit(lambda common: _results(repeat.vmap_storing, ROWS, common)["shared"]))
    assert _copiers(each, np.zeros((0, *COMMON.shape))) == 0


def test_its_transpose_sums_the_copies():
    def copies(common):
        return repeat.vmap_storing(lambda _: common, (ROWS,), (0,), 5)

    given = RNG.normal(size=(5, *COMMON.shape))
    assert_allclose(jax.linear_transpose(copies, COMMON)(given)[0], given.sum(0))


def test_an_exported_program_has_no_kernel():
    function = jax.jit(lambda common: _results(repeat.vmap_storing, ROWS, common)["shared"])
    exported = jax.export.export(function, platforms=["cpu", "cuda"])(COMMON)
    assert "jaxkf_handler" not in exported.mlir_module()
    assert_array_equal(exported.call(COMMON), np.tile(COMMON**2, (5, 1, 1)))


def _model(Q=0.3):
    F = 0.9 * np.eye(4) + 0.1 * np.eye(4, k=1)
    return kf.LinearModel(F=F, H=np.eye(1, 4), Q=Q, R=1.0, m0=np.zeros(4), P0=1.0)


@pytest.mark.parametrize("verb", [kf.filter, kf.smooth])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_linear_batch_with_common_gaps_equals_its_sequences(verb, wrap, monkeypatch):
    ys, made, repeated = RNG.normal(size=(11, 23, 1)), [], call.repeated
    monkeypatch.setattr(call, "repeated", lambda **given: made.append(given) or repeated(**given))
    ys[:, 4:7] = np.nan
    result = wrap(lambda ys: verb(_model(), ys))(ys)
    assert made
    for k in (0, 10):
        alone = verb(_model(), ys[k])
        assert_allclose(result.mean[k], alone.mean, atol=1e-12)
        assert_allclose(result.cov[k], alone.cov, atol=1e-12)


def test_a_caller_who_reads_a_part_under_jit_does_not_pay_for_the_whole():
    ys = RNG.normal(size=(300, 100, 1))
    program = jax.jit(lambda Q: kf.filter(_model(Q), ys).cov[0]).lower(0.3).compile()
    assert program.memory_analysis().temp_size_in_bytes < 300 * 100 * 4 * 4 * 8 / 2
