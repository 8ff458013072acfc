"""Meshes against one device. `test_devices.py` runs these in a process with four CPU devices."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.compiler.calls.programs import _Program
from tests.compiler.gpu.stand_ins import kernels_on

pytestmark = pytest.mark.usefixtures("unoptimized")

DEVICES, RUNS, WHOLE = jax.devices(), PartitionSpec("runs"), PartitionSpec()
EXPLICIT = jax.make_mesh((4,), ("runs",), (AxisType.Explicit,))
AUTOMATIC = jax.make_mesh((2, 2), ("other", "runs"), (AxisType.Auto,) * 2)
MIXED = jax.make_mesh((2, 2), ("other", "runs"), (AxisType.Auto, AxisType.Explicit))
SUBSET = jax.make_mesh((2,), ("runs",), (AxisType.Explicit,), devices=DEVICES[2:])

YS, INPUTS, GAPS = np.random.default_rng(0).random((3, 8, 5, 1))
YS[1, 2] = YS[2, 4] = INPUTS[2, 4] = np.nan
DATA = YS, INPUTS, np.cumsum(GAPS[..., 0], 1)
REST = dict(R=1.0, m0=0.0, P0=1.0)


def linear(gain):
    return kf.LinearModel(F=gain, B=1.0, H=1.0, Q=lambda step: step.dt, **REST)


def nonlinear(gain):
    """Its function closes over the gain, and over an array on the caller's mesh."""
    weights = jnp.ones((1, 1))

    def f(x, step):
        return gain * jnp.sin(weights @ x) + step.u * step.dt

    return kf.Model(f=f, h=lambda x, step: x, Q=0.5, **REST)


def means(gain, ys, inputs, times, verb=kf.filter, model=nonlinear):
    return verb(model(gain), ys, inputs=inputs, times=times).mean


def slope_of(function):
    return jax.grad(lambda *args: jnp.sum(function(*args) ** 2))


def sharded(mesh):
    return jax.device_put(DATA, NamedSharding(mesh, RUNS))


def on_each(function, out_specs=RUNS):
    return jax.shard_map(
        function, mesh=EXPLICIT, in_specs=(WHOLE, RUNS, RUNS, RUNS), out_specs=out_specs
    )


@pytest.mark.parametrize(
    ("mesh", "is_set"),
    [(EXPLICIT, True), (SUBSET, False), (AUTOMATIC, True)],
    ids=["explicit", "subset", "automatic"],
)
def test_a_sharded_batch_stays_sharded(mesh, is_set):
    smoothed = functools.partial(means, verb=kf.smooth, model=linear)
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        found = smoothed(0.9, *sharded(mesh))
    assert found.sharding.is_equivalent_to(NamedSharding(mesh, RUNS), 3)
    assert_allclose(found, smoothed(0.9, *DATA), rtol=1e-9)


def test_the_gradient_of_a_replicated_value_is_summed_once_and_has_kernels():
    slope = slope_of(means)
    expected = jax.jit(slope)(0.9, *DATA)
    for function in (slope, slope_of(on_each(means)), on_each(slope, WHOLE)):
        with jax.set_mesh(EXPLICIT):
            lowered = jax.jit(function).lower(0.9, *sharded(EXPLICIT))
            assert_allclose(lowered.compile()(0.9, *sharded(EXPLICIT)), expected, rtol=1e-9)
        assert "jaxkf_handler" in lowered.as_text() and "stablehlo.while" not in lowered.as_text()


def test_each_card_gets_kernels_for_its_share():
    expected = jax.jit(slope_of(means))(0.9, *DATA)
    with jax.set_mesh(EXPLICIT), kernels_on("host") as launches:
        assert_allclose(jax.jit(slope_of(means))(0.9, *sharded(EXPLICIT)), expected, rtol=1e-9)
    assert {batch for _, _, batch, _, _ in launches} == {2}


def test_the_gradient_of_a_gradient():
    twice = jax.jit(slope_of(slope_of(means)))
    with jax.set_mesh(EXPLICIT):
        found = twice(0.9, *sharded(EXPLICIT))
    assert_allclose(found, twice(0.9, *DATA), rtol=1e-9)


def test_draws_do_not_depend_on_the_mesh():
    def drawn(times):
        model = kf.LinearModel(F=0.9, H=1.0, Q=lambda step: step.dt, **REST)
        return kf.simulate(model, steps=5, runs=8, times=times, key=jax.random.key(0)).states

    with jax.set_mesh(EXPLICIT):
        found = drawn(sharded(EXPLICIT)[2])
    assert_allclose(found, drawn(DATA[2]), rtol=1e-9)


def test_trackers_within_shard_map():
    def tracked(gain, ys, inputs, times):
        return kf.Tracker(linear(gain)).step(ys[0], inputs[0], times[0]).mean

    found = jax.jit(on_each(jax.vmap(tracked, (None, 0, 0, 0))))(0.9, *sharded(EXPLICIT))
    assert_allclose(found, YS[:, 0] / 2, rtol=1e-9)


def test_what_is_left_to_xla():
    filtered = functools.partial(means, model=linear)
    expected = filtered(0.9, *DATA)
    for mesh, function in ((EXPLICIT, jax.vmap(filtered, (None, 0, 0, 0))), (MIXED, filtered)):
        with jax.set_mesh(mesh):
            assert_allclose(function(0.9, *sharded(mesh)), expected, rtol=1e-9)


def test_a_closure_that_cannot_work_is_refused():
    with pytest.raises(
        ValueError, match=r"varies along \['runs'\]: pass it in the model's `params`"
    ):
        jax.jit(on_each(lambda _, *data: means(data[2][0, 0], *data)))(0.9, *sharded(EXPLICIT))
    with jax.set_mesh(MIXED), pytest.raises(ValueError, match="close over an array on the mesh"):
        means(0.9, *sharded(MIXED))


def studied(ys):
    """What the verbs that share their own work out find."""
    truth, key = kf.LinearModel(F=0.9, H=1.0, Q=1.0, **REST), jax.random.key(0)
    fitted = kf.fit(truth.replace(R=kf.learn.positive(0.1)), ys, statistics=False)
    report = kf.monte_carlo(truth, {"a": fitted}, runs=11, steps=5, key=key, chunk=4)
    return np.append(report["a"].mse, fitted.model.R)


def test_fit_and_monte_carlo_keep_to_the_devices_that_they_are_given(monkeypatch):
    used, run = set(), _Program.__call__

    def noted(*args):
        results = run(*args)
        for leaf in jax.tree.leaves(results):
            if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
                used.update(leaf.devices())
        return results

    monkeypatch.setattr(_Program, "__call__", noted)
    ys = 5 * YS[:6]
    with jax.default_device(DEVICES[1]):
        expected = studied(ys)
        assert kf.filter(linear(0.9), ys, inputs=INPUTS[0]).mean.devices() == {DEVICES[1]}
    assert used == {DEVICES[1]}
    used.clear()
    with jax.set_mesh(SUBSET):
        assert_allclose(studied(jax.device_put(ys, RUNS)), expected, rtol=1e-6)
    assert used == set(DEVICES[2:])
