"""The fused loop against `jax.lax.scan`, under every transformation and their combinations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxkf.compiler import checkpoint, scan

rng = np.random.default_rng(0)
WEIGHTS, START, ROWS = rng.normal(size=(2, 2)), rng.normal(size=2), rng.normal(size=(11, 2))
MANY = rng.normal(size=(131, 11, 2))  # the last group of lanes is not full


def loop(scan, weights, start, rows, reverse=False):
    def step(carry, row):
        state, shared, count = carry
        shared = jnp.tanh(weights @ shared)
        state = jnp.where(count % 3 == 0, jnp.sin(weights @ state), state) * shared + row
        return (state, shared, count + 1), (state**2, shared)

    (state, _, count), ys = scan(step, (start, jnp.ones(2), jnp.int32(0)), rows, reverse=reverse)
    return state * count, *ys


def total(function):
    return lambda *args: sum(jnp.sum(jnp.cos(part)) for part in function(*args))


def over_rows(function):
    return jax.vmap(function, (None, None, 0))


TRANSFORMS = {
    "plain": lambda f: f(WEIGHTS, START, ROWS),
    "reverse gradient": lambda f: jax.grad(total(functools.partial(f, reverse=True)), (0, 1, 2))(
        WEIGHTS, START, ROWS
    ),
    "one output's gradient": lambda f: jax.grad(lambda s: f(WEIGHTS, s, ROWS)[0][0])(START),
    "jacfwd": lambda f: jax.jacfwd(f)(WEIGHTS, START, ROWS),
    "hessian": lambda f: jax.hessian(total(f))(WEIGHTS, START, ROWS),
    "grad of jvp": lambda f: jax.grad(
        lambda w: jax.jvp(lambda s: total(f)(w, s, ROWS), (START,), (START,))[1]
    )(WEIGHTS),
    "grad of vmap": lambda f: jax.value_and_grad(total(over_rows(f)), (0, 1, 2))(
        WEIGHTS, START, MANY
    ),
    "vmap of grad": lambda f: over_rows(jax.grad(total(f)))(WEIGHTS, START, MANY[:3]),
    "vmap of vmap": lambda f: jax.vmap(over_rows(f), (2, None, None))(
        np.stack([WEIGHTS, -WEIGHTS], 2), START, MANY[:3]
    ),
    "grad of remat": lambda f: jax.grad(jax.checkpoint(total(f)))(WEIGHTS, START, ROWS),
}


def check(transform):
    got, expected = (
        jax.tree.leaves(jax.jit(lambda s=s: transform(functools.partial(loop, s)))())
        for s in (scan, lax.scan)
    )
    for a, b in zip(got, expected, strict=True):
        assert_allclose(a, b, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_equals_lax_scan(name):
    check(TRANSFORMS[name])


@pytest.mark.parametrize(
    "name", ["jacfwd", "hessian", "grad of vmap", "vmap of grad", "vmap of vmap"]
)
def test_equals_lax_scan_on_lanes(name, on_lanes):
    check(TRANSFORMS[name])


@pytest.mark.parametrize("name", ["reverse gradient", "jacfwd", "grad of vmap"])
@pytest.mark.core("jacfwd")
def test_checkpointed_blocks_change_nothing(name, monkeypatch):
    monkeypatch.setattr(checkpoint, "STORED_BYTES", 0)
    check(TRANSFORMS[name])


@pytest.mark.parametrize("fuse", ["0", "1"])
def test_checkpointed_blocks_under_a_jitted_batch_as_large_as_the_length(fuse, monkeypatch):
    def gradient(loop):
        batch = jax.jit(over_rows(loop))
        return jax.grad(lambda w: jnp.sum(batch(w, START, MANY[:11])[1] * MANY[:11]))(WEIGHTS)

    monkeypatch.setenv("JAXKF_FUSE", fuse)
    monkeypatch.setattr(checkpoint, "STORED_BYTES", 0)
    check(gradient)


def test_eager_and_without_jit():
    expected = jax.grad(total(functools.partial(loop, lax.scan)))(WEIGHTS, START, ROWS)
    assert_allclose(jax.grad(total(functools.partial(loop, scan)))(WEIGHTS, START, ROWS), expected)
    with jax.disable_jit():
        fused, plain = (loop(s, WEIGHTS, START, ROWS)[0] for s in (scan, lax.scan))
    assert_allclose(fused, plain)


def is_one_kernel(step):
    lowered = jax.jit(lambda rows: scan(step, START, rows)).lower(ROWS)
    return "jaxkf_handler" in lowered.as_text()


def test_only_plain_arithmetic_becomes_a_kernel(monkeypatch):
    assert is_one_kernel(lambda x, row: (x * row, x))
    assert not is_one_kernel(lambda x, row: (jnp.linalg.eigvalsh(WEIGHTS * x[0]), x))
    monkeypatch.setenv("JAXKF_FUSE", "0")
    assert not is_one_kernel(lambda x, row: (x * row, x))


def test_custom_derivatives_are_kept():
    @jax.custom_jvp
    def straight_through(x):
        return jnp.round(x)

    straight_through.defjvp(lambda x, t: (jnp.round(x[0]), t[0]))

    def last(x):
        return scan(lambda x, _: (2 * straight_through(x), None), x, None, length=3)[0]

    assert jax.jit(jax.value_and_grad(last))(1.2) == (8, 8)


def test_a_custom_reverse_rule_is_kept():
    @jax.custom_vjp
    def damped(x):
        return x

    damped.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent / 2,))

    def last(x):
        return scan(lambda x, _: (jax.jit(damped)(x), None), x, None, length=3)[0]

    assert jax.grad(last)(1.0) == 1 / 8


def test_constant_and_unused_arguments_and_effects():
    unused = jax.jit(lambda: scan(lambda x, row: (jnp.ones(2), 1.0), START, ROWS))()
    assert_allclose(unused[1], np.ones(11))
    seen = []
    scan(lambda x, row: (x, jax.debug.callback(seen.append, row)), START, ROWS)
    jax.effects_barrier()
    assert len(seen) == 11


def test_an_inner_loop_with_the_same_result_at_every_step_runs_once():
    @jax.jit
    def power(weights):
        return lax.scan(lambda product, _: (product @ weights, None), jnp.eye(2), length=3)[0]

    def run(scan, weights):
        return scan(lambda state, row: (power(weights) @ state + row, None), START, ROWS)[0]

    outer = jax.make_jaxpr(functools.partial(run, scan))(WEIGHTS).eqns
    assert [eqn.params.get("name") for eqn in outer].count("power") == 1
    found, expected = (jax.jacobian(run, 1)(loop, WEIGHTS) for loop in (scan, lax.scan))
    assert_allclose(found, expected)


def test_a_carry_that_changes_shape_is_explained():
    with pytest.raises(TypeError, match="carry"):
        scan(lambda x, row: (x[0], None), START, ROWS)
