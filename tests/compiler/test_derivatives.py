"""What a derivative leaves out, on every back end, against `lax.scan`."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxkf.compiler import lowering, scan
from jaxkf.linalg import with_value
from tests.compiler.gpu.stand_ins import kernels_on

rng = np.random.default_rng(0)
# The first matrix is not symmetric, though all later ones are.
START, WEIGHTS = rng.normal(size=(3, 3)), rng.normal(size=3)
ROWS = rng.normal(size=(5, 7, 3))
LOWER = np.tri(3, dtype=bool)


@pytest.fixture(params=["cpu", "card", "accelerator", "plain"])
def back_end(request, monkeypatch, on_lanes):
    forms = {
        "cpu": lowering.on_cpu,
        "accelerator": lowering.elsewhere,
        "plain": lambda _, **loop: functools.partial(lowering.plain, **loop),
    }
    if request.param == "card":
        with kernels_on("host"):
            yield
    else:
        monkeypatch.setattr(lowering, "on_cpu", forms[request.param])
        yield


def mirrored(matrix):
    return jnp.where(LOWER, matrix, matrix.T)


def loop(scan, weights, start, rows, read=mirrored):
    """`matrix` is the same for all sequences. `judge` only chooses, and so changes nothing."""

    def step(carry, row):
        state, matrix, judge = carry
        matrix = mirrored(jnp.sin(read(matrix) + jnp.outer(weights, weights)))
        state = jnp.where(judge[:3] > 0, jnp.cos(matrix @ state), state / 2) + row
        return (state, matrix, jnp.cos(3 * judge) - weights[0]), (state, matrix)

    return scan(step, (jnp.ones(3), start, jnp.linspace(-1, 1, 11) * weights[1]), rows)[1]


def batch(run, weights, start, rows):
    return jax.vmap(functools.partial(run, weights, start), out_axes=(0, None))(rows)


def score(results, kept=slice(None)):
    return sum(jnp.sum(jnp.cos(part)) for part in results[kept])


def gradient(kept):
    return lambda run: jax.grad(lambda *args: score(batch(run, *args), kept), (0, 1, 2))(
        WEIGHTS, START, ROWS
    )


TRANSFORMS = {
    "each sequence's results": gradient(slice(1)),
    "the shared result": gradient(slice(1, 2)),
    "both": gradient(slice(2)),
    "forwards": lambda run: jax.jacfwd(lambda w: batch(run, w, START, ROWS))(WEIGHTS),
    "backwards": lambda run: jax.jacrev(lambda s: batch(run, WEIGHTS, s, ROWS)[1][-1])(START),
    "twice": lambda run: jax.hessian(lambda w: score(batch(run, w, START, ROWS)))(WEIGHTS),
    "a batch of batches": lambda run: jax.vmap(batch, (None, 0, None, 0))(
        run, ROWS[:2, 0], START, np.stack([ROWS, -ROWS])
    ),
    "no sequences": lambda run: jax.jvp(
        lambda w: batch(run, w, START, ROWS[:0]), (WEIGHTS,), (WEIGHTS,)
    ),
}


def compare(transform, **options):
    found, expected = (
        jax.tree.leaves(jax.jit(lambda s=s: transform(functools.partial(loop, s, **options)))())
        for s in (scan, lax.scan)
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_equals_lax_scan(name, back_end, unoptimized):
    compare(TRANSFORMS[name])


@jax.custom_jvp
def peeking(matrix):
    return mirrored(matrix)


peeking.defjvp(lambda values, changes: (peeking(*values), changes[0] * values[0]))


def test_an_entry_that_only_a_rule_reads_is_stored():
    compare(lambda run: jax.grad(lambda s: score(run(WEIGHTS, s, ROWS[0])))(START), read=peeking)


def test_an_entry_that_only_a_second_derivative_reads_is_stored():
    def loss(scan, weight, start):
        def step(pair, _):
            return jnp.full(2, jnp.sin(pair[0])), weight * with_value(pair[0], pair[1])

        return scan(step, start, None, 3)[1].sum()

    mixed = jax.jit(jax.jacfwd(jax.grad(loss, 1), 2), static_argnums=0)
    assert_allclose(mixed(scan, 1.0, np.ones(2)), mixed(lax.scan, 1.0, np.ones(2)), rtol=1e-12)


@pytest.mark.core("accelerator")
def test_a_carry_that_is_left_out_gives_no_nan(back_end):
    def loss(scan, weight):
        def step(pair, row):
            a, b = pair
            return lax.cond(row > 0, lambda: (a * weight + row, b + weight / b), lambda: pair), a

        return scan(step, tuple(jnp.ones(2)), jnp.linspace(-1, 1, 6))[1].sum()

    slope = jax.jit(jax.grad(loss, 1), static_argnums=0)
    assert_allclose(slope(scan, 0.5), slope(lax.scan, 0.5), rtol=1e-12)


def kernels(function, *args):
    """The shapes that each kernel takes and gives."""
    lines = jax.jit(function).lower(*args).as_text().splitlines()
    return [re.findall(r"tensor<([\dx]+)xf64>", line) for line in lines if "jaxkf_handler" in line]


@pytest.mark.parametrize(("read", "stored"), [(mirrored, "7x6"), (jnp.transpose, "7x3x3")])
def test_a_symmetric_carry_is_stored_by_the_triangle_that_is_read(read, stored):
    def states(weights):
        return score(loop(scan, weights, START, ROWS[0], read), slice(1))

    forward, backward = kernels(jax.grad(states), WEIGHTS)
    assert stored in forward and stored in backward
    # The judge's values are read on the way back, but it has no cotangent to carry.
    assert "7x11" in backward and "11" not in backward
