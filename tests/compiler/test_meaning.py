"""The tools of JAX that look inside a loop, and rewrites that could change a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.compiler import scan

YS = np.random.default_rng(0).normal(size=(3, 6, 1))


def _model(f=lambda x, step: jnp.sin(x)):
    return kf.Model(f=f, h=lambda x, step: x[:1], Q=0.1, R=1.0, m0=np.ones(2), P0=1.0)


@pytest.mark.parametrize(
    "model", [_model(), kf.LinearModel(F=0.9, H=1.0, Q=1.0, R=1.0, m0=0.0, P0=1.0)]
)
def test_export_with_a_symbolic_batch(model):
    def run(ys):
        return kf.smooth(model, ys).mean, jax.grad(
            lambda ys: kf.filter(model, ys).log_likelihood.sum()
        )(ys)

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 6, 1"), float)
    exported = jax.export.export(jax.jit(run))(shape)
    assert "jaxkf_handler" not in exported.mlir_module()
    for found, expected in zip(exported.call(YS), jax.jit(run)(YS), strict=True):
        assert_allclose(found, expected, atol=1e-12)


def test_checkify_sees_into_the_loop():
    model = _model(lambda x, step: x * jnp.arange(4.0)[step.index])
    checked = checkify.checkify(lambda ys: kf.filter(model, ys).mean, checkify.index_checks)
    error, mean = jax.jit(checked)(YS[0, :4])
    assert error.get() is None
    assert_allclose(mean, kf.filter(model, YS[0, :4]).mean)
    assert "out-of-bounds" in jax.jit(checked)(YS[0])[0].get()


def test_checkify_sees_into_both_versions_of_a_linear_batch():
    model = kf.LinearModel(
        F=0.9, H=1.0, Q=lambda step: jnp.arange(1.0, 5.0)[step.index], R=1.0, m0=0.0, P0=1.0
    )
    run = jax.jit(lambda ys: kf.filter(model, ys).mean)
    checked = checkify.checkify(run, checkify.index_checks)
    for ys in (YS, np.where(YS > 1, np.nan, YS)):
        error, mean = checked(ys)
        assert "out-of-bounds" in error.get()
        assert_allclose(mean, kf.filter(model, ys).mean)


@pytest.mark.parametrize("verb", [kf.filter, kf.smooth])
def test_complete_data_pass_jaxs_search_for_nan_and_infinity(verb):
    with jax.debug_nans(True), jax.debug_infs(True):
        found = verb(_model(), YS[0])
    assert_allclose(found.mean, verb(_model(), YS[0]).mean)


def test_a_users_own_check_is_reported():
    def f(x, step):
        checkify.check(step.index < 3, "too late")
        return x

    error, _ = checkify.checkify(lambda ys: kf.filter(_model(f), ys).mean)(jnp.asarray(YS[0]))
    assert "too late" in error.get()


def test_without_jit_a_model_sees_numbers():
    seen = []

    def f(x, step):
        seen.append(step.index)
        return x

    with jax.disable_jit():
        kf.filter(_model(f), YS[0, :3])
    assert [int(k) for k in seen if not isinstance(k, jax.core.Tracer)][:2] == [1, 2]


@pytest.mark.parametrize(
    "relative",
    [lambda x: 0 - x, lambda x: np.zeros(2) - x, lambda x: 2 * (np.diag([-0.5, -0.5]) @ x)],
    ids=["number", "array", "matrix"],
)
@pytest.mark.core("matrix")
def test_a_bearing_of_half_a_turn_keeps_its_sign(relative):
    def h(x, step):
        return jnp.arctan2(*relative(x)[::-1])

    def estimate(R):
        model = kf.Model(f=lambda x, step: x, h=h, Q=0.0, R=R, m0=[5.0, 0.0], P0=1.0)
        return kf.filter(model, np.array([3.1, 3.12, 3.11])).mean[-1]

    assert_allclose(estimate(0.01), [5.0, 5 * (3.11 - np.pi) * 12 / 13], atol=0.01)
    slope = (estimate(0.0101) - estimate(0.0099)) / 0.0002
    assert_allclose(jax.jacrev(estimate)(0.01), slope, rtol=1e-3)


def test_a_written_zero_hides_no_nan():
    with pytest.raises(kf.FilterError, match="NaN"):
        kf.filter(_model(lambda x, step: x + 0 * jnp.log(-x * x)), YS[0])


def test_a_zero_in_an_array_is_structural():
    def step(_, x):
        return None, np.array([[1.0, 0.0], [0.0, 1.0]]) @ x

    found = jax.jit(lambda rows: scan(step, None, rows)[1])(np.array([[2.0, np.nan]]))
    assert_allclose(found, [[2.0, np.nan]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_value_out_of_range_leaves_its_neighbour_alone(dtype):
    def step(_, x):
        return None, (jnp.log(x), jnp.exp(x), jnp.tanh(x), jnp.log(jnp.log(x[0])))

    edges = np.array([0.0, -1.0, np.inf, -np.inf, np.nan, 800.0, 3.0], dtype)
    rows = np.stack(np.meshgrid(edges, edges), -1).reshape(-1, 2)
    found, expected = (
        jax.jit(lambda xs, s=s: s(step, None, xs)[1])(rows) for s in (scan, lax.scan)
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=20 * np.finfo(dtype).eps)


ROWS = np.array([1.0, 800.0, 0.0])


def _guarded_by_itself(scan):
    def step(_, x):
        return None, lax.cond(jnp.exp(x) < 1e6, jnp.exp, lambda x: x, x) + (x + 1) ** -2

    return jax.grad(lambda rows: scan(step, None, rows)[1].sum())(ROWS)


def _transposed_beside_a_gain(scan):
    def loop(rows):
        return scan(lambda c, x: ((c[0] * c[1] + x, c[1]), c[0]), (ROWS[2], 2 * ROWS[0]), rows)[1]

    return jax.linear_transpose(loop, ROWS)(ROWS)[0]


def _narrow_indices_and_empty_sums(scan):
    def step(_, at):
        written = lax.dynamic_update_slice(
            jnp.zeros(300), jnp.ones(1), [at], allow_negative_indices=False
        )
        return None, written + jnp.cumsum(jnp.zeros((2, 0)) * at, 1).sum()

    return scan(step, None, np.array([3, -56], np.int8))[1]


@pytest.mark.parametrize(
    "case", [_guarded_by_itself, _transposed_beside_a_gain, _narrow_indices_and_empty_sums]
)
@pytest.mark.core
def test_corners_equal_lax_scan(case):
    expected = jax.jit(lambda: case(lax.scan))()
    assert np.isfinite(expected).all()
    assert_allclose(jax.jit(lambda: case(scan))(), expected, rtol=1e-12)


@pytest.mark.parametrize("size", [2, 20])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_zero_of_either_sign_is_structural_in_a_sparse_array_of_any_size(sign, size):
    matrix = sign * np.eye(size)

    def step(_, x):
        terms = matrix * x[None]
        return None, (matrix[:-1] @ x, terms.sum(1), (-terms * x[None]).sum(1))

    x = np.append(np.arange(1.0, size), np.nan)
    found = jax.jit(lambda rows: scan(step, None, rows)[1])(x[None])
    for ours, terms in zip(found, (x[:-1], x, -x * x), strict=True):
        assert_allclose(ours[0], sign * terms)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constant_zeros_among_other_entries_keep_their_signs(dtype):
    zeros = np.array([[0.0, 0.0, -0.0, -0.0], [0.0, -0.0, 0.0, -0.0]], dtype)

    def results(library, x):
        a, b = (library.concatenate([row, k * x]) for k, row in enumerate(zeros, 2))
        return library.stack([a + b, a - b, -a])

    x = np.arange(1, 61, dtype=dtype)
    found = jax.jit(lambda rows: scan(lambda _, x: (None, results(jnp, x)), None, rows)[1])(x[None])
    assert np.asarray(found[0]).tobytes() == results(np, x).tobytes()
