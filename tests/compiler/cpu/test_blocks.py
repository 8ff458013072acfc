"""Loops over dense arrays, at sizes that leave tiles unfilled, against `jax.lax.scan`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import solve_triangular
from numpy.testing import assert_allclose

from jaxkf.compiler import scan
from jaxkf.compiler.body import Traced
from jaxkf.compiler.ir.schedule import triangular_products


def products(A, P, x):
    half = A[: len(A) // 2]
    sparse = jnp.eye(len(A)).at[1, 2:5].set(x[:3])
    moved = A @ P @ A.T + half.T @ (half @ P) + sparse @ P.T + jnp.outer(x, P @ x) + (x @ P)[None]
    return jnp.tanh(moved / len(A)), (A[:, :, None] * P[None]).sum(1)


def rearrangements(A, P, x):
    below = np.tri(len(A), dtype=bool)
    mirrored = jnp.where(below, P, P.T) * x[:, None] + jnp.diag(x) - A[::-1]
    joined = jnp.block([[P[1:, 1:].T, x[1:, None]], [A[:1]]])
    return jnp.sin(mirrored + joined), (jnp.diag(P), P.max(0), P.sum(), (P > 0).any(1), P[::2, 1:])


def factors(A, P, x):
    root = jnp.linalg.cholesky(P @ P.T + jnp.eye(len(A)))
    solved = solve_triangular(root, A, lower=True) + solve_triangular(root.T, x)[:, None]
    return solved, solve_triangular(
        root / len(A), A[:, :3], trans=1, lower=True, unit_diagonal=True
    )


def branches(A, P, x):
    def rare(P):
        inner = lax.cond(x[1] > 0, lambda: jnp.exp(-P * P) @ A, lambda: P.T)
        return inner * jnp.sqrt(x[0])  # NaN where the branch is not taken

    chosen = lax.switch(jnp.argmax(x[:3]), [jnp.sin, lambda v: v @ A, lambda v: 2 * v], x)
    return lax.cond(x[0] > 0, rare, lambda P: P, P), chosen


def lookups(A, P, x):
    i, j = (5 * len(A) * x[:2]).astype(int)  # mostly out of bounds
    window = lax.dynamic_slice(A, (i, j), (2, 2))
    return P.at[j % len(A)].add(x * window.sum()) / 2, (
        A[i, j],
        P[:, i],
        jnp.interp(x[2], jnp.arange(len(A)), A[0]),
    )


def inner_loops(A, P, x):
    def step(v, row):
        return jnp.tanh(row + v @ A / 4), v.sum()

    rows = jnp.concatenate([P, A])
    last, sums = lax.scan(step, x, lax.stop_gradient(rows), reverse=True)
    return P / 2 + jnp.outer(lax.stop_gradient(last), x), lax.stop_gradient(sums)


def problem(size, dtype=float, batch=()):
    rng = np.random.default_rng(size)
    shapes = (size, size), (size, size), (*batch, 5, size)
    return [(rng.normal(size=shape) / 2).astype(dtype) for shape in shapes]


def run(scan, step, A, start, rows):
    return scan(functools.partial(step, A), start, rows)


def score(scan, step, *args):
    return sum(jnp.sum(jnp.cos(1.0 * leaf)) for leaf in jax.tree.leaves(run(scan, step, *args)))


def compare(function, args, kernels=1, tolerance=1e-9):
    lowered = jax.jit(functools.partial(function, scan)).lower(*args)
    assert lowered.as_text().count("custom_call @jaxkf_handler") >= kernels
    results = lowered.compile()(*args), jax.jit(functools.partial(function, lax.scan))(*args)
    for ours, theirs in zip(*map(jax.tree.leaves, results), strict=True):
        assert np.isfinite(theirs).all()
        assert_allclose(ours, theirs, rtol=0, atol=tolerance * (1 + np.abs(theirs).max()))


STEPS = [products, rearrangements, factors, branches, lookups, inner_loops]


@pytest.mark.parametrize("size", [8, 19])
@pytest.mark.parametrize("step", STEPS)
def test_values_and_both_derivatives(step, size, unoptimized):
    def everything(scan, *args):
        loop = functools.partial(run, scan, step)
        slopes = jax.jvp(functools.partial(score, scan, step), args, args)[1]
        return loop(*args), jax.grad(score, (2, 3, 4))(scan, step, *args), slopes

    compare(everything, problem(size), kernels=4)


@pytest.mark.parametrize("step", STEPS)
def test_large_arrays_in_float32(step, float32, unoptimized):
    compare(lambda scan, *args: run(scan, step, *args), problem(37, np.float32), tolerance=2e-3)


@pytest.mark.parametrize("step", [products, branches, lookups])
def test_a_batch(step, on_lanes, unoptimized):
    def gradients(scan, *args):
        return jax.vmap(jax.value_and_grad(functools.partial(score, scan, step)), (None, None, 0))(
            *args
        )

    A, start, rows = problem(7, batch=(11,))
    if step is branches:  # JAX runs both sides of a mapped `cond`, and would give NaN.
        rows[..., 0] = np.abs(rows[..., 0])
    compare(gradients, (A, start, rows), kernels=2)


def halves(A, P, x):
    """Products of which a triangle is read, or a triangle and one thing more."""
    below = np.tri(len(A), dtype=bool)
    lower, upper, both, peeked, summed = A @ P, P @ A, A.T @ P, P.T @ A, P @ P
    results = (
        jnp.where(~below, upper, upper.T),
        jnp.where(below, both, 0) @ jnp.where(below.T, both, 1),
        jnp.where(below, peeked, peeked.T) * peeked[0, -1],
        jnp.where(below, summed, summed.T) + summed.sum(0)[None],
    )
    return jnp.tanh(jnp.where(below, lower, lower.T) + x[None]), results


@pytest.mark.parametrize(("size", "dtype"), [(24, float), (37, float), (53, np.float32)])
def test_a_product_is_computed_wherever_it_is_read(size, dtype, unoptimized):
    args = problem(size, dtype)
    body = Traced(lambda *args: jax.tree.leaves(halves(*args)), args[:1], args[1:2], [args[2][0]])
    assert sorted(triangular_products(body.program(dense=True)).values()) == ["lower", "upper"]
    args[0], args[1] = args[0] / size**0.5, args[1] / size**0.5
    compare(lambda scan, *args: run(scan, halves, *args), args, tolerance=1e3 * np.finfo(dtype).eps)


@pytest.mark.core
def test_any_and_all_of_many_flags_notice_a_single_one():
    def step(_, row):
        flags = row > 0
        return None, (flags.any(), (~flags).all(), flags.any(0), (~flags).all(0), flags.all())

    rows = np.zeros((5, 131, 3))
    rows[1, 0, 0] = rows[2, -1, -1] = rows[3] = rows[4] = 1
    rows[4, 77, 1] = 0
    found = jax.jit(lambda rows: scan(step, None, rows)[1])(rows)
    for k, row in enumerate(rows):
        for ours, theirs in zip(found, step(None, row)[1], strict=True):
            np.testing.assert_array_equal(ours[k], theirs)


def test_carries_that_change_places():
    def step(carry, row):
        a, b, c = carry
        return (b, jnp.where(row[0] > 0, c + row[None], a), jnp.where(row[1] > 0, a.T, c)), b

    A, P, rows = problem(8)
    compare(lambda scan, *args: scan(step, args[:3], args[3]), (A, P, A @ P, np.tile(rows, (4, 1))))


def test_a_large_table_is_read_in_place():
    table = np.random.default_rng(0).normal(size=(700, 900))

    def read(scan, places):
        return scan(
            lambda total, at: (total + jnp.asarray(table)[at[0], at[1]], total),
            0.0 * table[0, 0],
            places,
        )

    extremes = np.iinfo(np.int64)
    compare(
        read,
        [
            np.array(
                [[3, 4], [699, 899], [-1, 10**6], [extremes.min, extremes.max], [2**32, -(2**31)]]
            )
        ],
    )


def test_an_indefinite_matrix_has_no_root():
    def root(scan, matrices):
        return scan(lambda _, matrix: (None, jnp.linalg.cholesky(matrix)), None, matrices)[1]

    matrices = np.stack(
        [np.diag(np.where(np.arange(12) == k, v, 1.0)) for k in (0, 5, 11) for v in (0, -1)]
    )
    assert_allclose(jax.jit(functools.partial(root, scan))(matrices), root(lax.scan, matrices))
