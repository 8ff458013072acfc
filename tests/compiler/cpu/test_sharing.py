"""A batch whose shared work is done once, by a kernel of its own, against `lax.scan`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxkf.compiler import scan
from tests.compiler.cpu.test_blocks import compare


@pytest.fixture(autouse=True)
def _two_threads(monkeypatch):
    """With a thread for each group of sequences, nothing would be computed twice."""
    monkeypatch.setattr("jaxkf.compiler.cpu.call.cores", lambda: 2)


def _dear(x):
    """Enough work for its branch to be skipped."""
    return jnp.sin(x * jnp.cos(x + 1) - x * x) * jnp.sum(x * x / (2 + x * x))


def nested_branches(A, carry, row):
    (own, shared, count), (x, common) = carry, row
    shared = lax.cond(common[0] > 0, _dear, lambda s: s + common, shared)

    def for_some():
        everyones = lax.cond(common[1] > 0, _dear, jnp.cos, 2 * shared)
        return _dear(own) + _dear(everyones)

    own = lax.cond(x[0] > 0.8, for_some, lambda: own / 2 + x)
    own = lax.cond(count % 3 == 0, lambda: _dear(own * shared), lambda: own)
    return (own, shared, count + 1), (own * (count % 2), jnp.where(shared > 0, own, x))


def handed_on(A, carry, row):
    (own, shared, count), (x, common) = carry, row
    # A sequence's carry that takes a shared value, and a result that is one.
    following = jnp.stack([_dear(shared)[0], own[0] + x[1], own[1] * common[2]])
    return (following, _dear(shared + common), count + 1), (jnp.append(own, shared), x * shared)


def shared_blocks(A, carry, row):
    (own, shared, count), (x, common) = carry, row
    matrix = jnp.tanh(A @ (A * shared[0] + common[0]))
    return (own * matrix[0, :3] + x, matrix[1, :3], count + 1), own


def looked_up(A, carry, row):
    (own, shared, count), (x, common) = carry, row
    table = jnp.tanh(A @ (A * shared[0] + common[0])).ravel()
    return (own / 2 + table[(30 * x[0]).astype(int)], table[:3], count + 1), own


def run(scan, step, reverse, A, start, rows, common):
    def one(start, rows):
        carry = start, jnp.ones(3, A.dtype), jnp.int32(0)
        return scan(functools.partial(step, A), carry, (rows, common), reverse=reverse)

    return jax.vmap(one)(start, rows)


def problem(seed, dtype=float):
    rng, shapes = np.random.default_rng(seed), [(9, 9), (37, 3), (37, 70, 3), (70, 3)]
    return [(rng.normal(size=shape) / 2).astype(dtype) for shape in shapes]


@pytest.mark.parametrize("step", [nested_branches, handed_on, shared_blocks, looked_up])
@pytest.mark.parametrize("reverse", [False, True])
def test_values_and_gradients(step, reverse, on_lanes, unoptimized):
    def score(scan, *args):
        results = run(scan, step, reverse, *args)
        return sum(jnp.sum(jnp.cos(1.0 * leaf)) for leaf in jax.tree.leaves(results)), results

    compare(jax.grad(score, (1, 2, 3, 4), has_aux=True), problem(reverse), 4, tolerance=1e-7)


@pytest.mark.parametrize("step", [nested_branches, handed_on])
def test_in_float32(step, on_lanes, float32, unoptimized):
    compare(lambda scan, *args: run(scan, step, False, *args), problem(2, np.float32), 2, 1e-3)


def many_shared(A, carry, row):
    (own, shared, count), (x, common) = carry, row
    for k in range(20):
        own = own / 2 + x * (shared + k)
    return (own, shared * common, count), (x, own)


@pytest.mark.parametrize(("limit", "value"), [("_WORTH_SHARING", 10**6), ("_MOST_HANDED", 0)])
@pytest.mark.core
def test_the_shared_work_has_its_own_kernel_unless_it_is_little_or_fills_memory(
    limit, value, on_lanes, monkeypatch
):
    def kernels():
        function = jax.jit(lambda *args: run(scan, many_shared, False, *args)[1][1])
        return function.lower(*problem(0)).as_text().count("custom_call @jaxkf_handler")

    assert kernels() == 2
    monkeypatch.setattr(f"jaxkf.compiler.cpu.call.{limit}", value)
    assert kernels() == 1


@pytest.mark.parametrize("width", range(2, 7))
def test_shared_logarithms_beside_lanes(width, on_lanes, unoptimized, monkeypatch):
    """Each width numbers the graph's nodes differently."""
    monkeypatch.setattr("jaxkf.compiler.cpu.call._WORTH_SHARING", 10**6)

    def step(total, row):
        first, second = jnp.log(row[1][:2])
        return total * first + row[0] + second, None

    def totals(scan, own, common):
        return jax.vmap(lambda own: scan(step, jnp.zeros((), own.dtype), (own, common))[0])(own)

    rng = np.random.default_rng(0)
    args = rng.normal(size=(37, 20)), rng.uniform(1, 2, (20, width))
    compare(totals, [arg.astype(np.float32) for arg in args], tolerance=1e-5)
