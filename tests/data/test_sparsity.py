"""Under `jit`, the zeros and ones of a constant matrix cost nothing, and change no result."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.compiler.cpu import call


def _matrices(seed, dt=0.3):
    rng = np.random.default_rng(seed)
    F = np.eye(4) + dt * np.eye(4, k=2) - 0.1 * rng.random() * np.eye(4, k=-3)
    return dict(F=F, H=np.eye(2, 4) * [[1], [-2]], B=np.eye(4, 2, k=-2), D=np.eye(2) / 3)


def _data(seed, dtype=float):
    rng = np.random.default_rng(seed)
    ys = np.where(rng.random((3, 12, 2)) < 0.2, np.nan, rng.normal(size=(3, 12, 2)))
    return ys.astype(dtype), rng.normal(size=(12, 2)).astype(dtype)


def _results(matrices, noise, ys, inputs):
    model = kf.LinearModel(**matrices, Q=noise, R=0.5, m0=np.zeros(4), P0=1.0)
    smoothed = kf.smooth(model, ys, inputs=inputs)
    return jnp.sum(smoothed.log_likelihood) + jnp.sum(smoothed.mean**2), smoothed.cov


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
def test_constant_matrices_give_what_traced_ones_give(dtype, tolerance):
    matrices, both = _matrices(0), jax.value_and_grad(_results, 1, has_aux=True)
    constant, traced = jax.jit(lambda *args: both(matrices, *args)), jax.jit(both)
    for seed in range(3):
        args = 0.1 * (seed + 1), *_data(seed, dtype)
        found, expected = jax.tree.leaves(constant(*args)), jax.tree.leaves(traced(matrices, *args))
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def _likelihood(matrices, ys, inputs):
    model = kf.LinearModel(**matrices, Q=0.1, R=0.5, m0=np.zeros(4), P0=1.0)
    return kf.filter(model, ys, inputs=inputs).log_likelihood


@pytest.mark.core
def test_the_zeros_are_left_out_and_other_values_share_the_kernel(monkeypatch):
    sizes, write = [], call.write_kernel

    def noted(machine, program, *rest):
        sizes.append(program.size)
        return write(machine, program, *rest)

    def kernel(function, *args):
        return re.findall(r"@jaxkf_handler\w+", jax.jit(function).lower(*args).as_text())

    monkeypatch.setattr(call, "write_kernel", noted)
    ys, inputs = _data(0)
    dense = kernel(_likelihood, _matrices(0), ys[0], inputs)
    first, second = (
        kernel(lambda *args, given=given: _likelihood(given, *args), ys[0], inputs)
        for given in (_matrices(0), _matrices(1, dt=0.7))
    )
    assert first == second != dense
    assert sizes[1] < 0.7 * sizes[0]


def test_an_eager_call_does_not_compile_for_new_zeros(monkeypatch):
    (ys, inputs), matrices = _data(0), _matrices(0)

    def slope(matrices):
        return jax.grad(_likelihood, 2)(matrices, ys[0], inputs)

    first = slope(matrices)
    monkeypatch.delattr(call, "write_kernel")
    assert not np.allclose(slope(matrices | {"F": matrices["F"].T}), first)


def test_a_model_that_is_built_on_each_device():
    (ys, inputs), matrices = _data(0), _matrices(0)
    mesh, each = Mesh(np.array(jax.devices()[:1]), ("runs",)), PartitionSpec("runs")
    run = jax.shard_map(
        lambda ys: _likelihood(matrices, ys, inputs),
        mesh=mesh,
        in_specs=each,
        out_specs=each,
        check_vma=False,
    )
    assert_allclose(jax.jit(run)(ys), _likelihood(matrices, ys, inputs), rtol=1e-10)
