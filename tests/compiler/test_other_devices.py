"""What any accelerator needs, as far as it can be seen without one."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.compiler import checkpoint
from jaxkf.evaluation.monte_carlo import study

F = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0].astype(np.float32)
MODEL = kf.Model(f=lambda x, step: F @ x, h=lambda x, step: x[:1], Q=0.1, R=1.0, m0=F[0], P0=1.0)
YS, KEY = np.zeros((4, 1), np.float32), jax.random.key(0)


def _precisions(function):
    lowered = jax.jit(function).trace(YS).lower(lowering_platforms=("cuda",)).as_text()
    return {
        re.search(r"precision = \[(\w+)|$", line)[1]
        for line in lowered.splitlines()
        if "dot_general" in line
    }


@pytest.mark.parametrize(
    "function",
    [
        lambda ys: kf.filter(MODEL, ys, kf.ParticleFilter(8), key=KEY).mean,
        lambda ys: kf.Tracker(MODEL).step(ys[0]).step(ys[1]).mean,
    ],
    ids=["filter", "tracker"],
)
@pytest.mark.core("tracker")
def test_a_users_product_has_full_precision_unless_they_choose(function):
    assert _precisions(function) == {"HIGHEST"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert "HIGH" in _precisions(function)


def test_the_platform_is_chosen_at_lowering():
    traced = jax.jit(lambda ys: kf.filter(MODEL, ys).mean).trace(YS)
    on_cpu, on_card = (traced.lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda"))
    assert "jaxkf_handler" in on_cpu and "stablehlo.while" not in on_cpu
    assert "jaxkf_handler" not in on_card and "stablehlo.case" not in on_card


@pytest.mark.core
def test_a_chunk_shrinks_as_the_methods_state_grows(monkeypatch):
    chunks = []

    def note(study, runs, share):
        chunks.append(share)
        raise KeyboardInterrupt

    monkeypatch.setattr(study, "_stream", note)
    monkeypatch.setattr(study, "default_device", lambda: type("Card", (), {"platform": "gpu"}))
    monkeypatch.setattr(study, "memory_bytes", lambda: 16 * 2**30)
    for method in (kf.EKF(), kf.ParticleFilter(100), kf.ParticleFilter(10_000)):
        with pytest.raises(KeyboardInterrupt):
            kf.monte_carlo(MODEL, {"": method}, runs=10**6, steps=200, key=KEY)
    wide = MODEL.replace(h=lambda x, step: jnp.tile(x, 20))
    for model, steps in ((MODEL, 10_000), (wide, 200)):
        with pytest.raises(KeyboardInterrupt):
            kf.monte_carlo(model, {"": kf.EKF()}, runs=10**6, steps=steps, key=KEY)
    # Long runs still fill many warps. A run has its noise and its observations, at least.
    assert chunks[3] >= 1024 and chunks[4] * 200 * 60 * 8 * 2 < 4 * 2**30
    # A particle has 3 coordinates and a weight, and a step holds a dozen such arrays at least.
    assert chunks[0] == 2**16 and chunks[2] < chunks[1] and chunks[2] * 10_000 * 16 * 12 < 4 * 2**30


def test_a_gradient_is_checkpointed_by_its_batch(monkeypatch):
    def scratch(memory):
        def loss(R, ys):
            result = kf.filter(MODEL.replace(R=R), ys, kf.ParticleFilter(1024), key=KEY)
            return jnp.sum(result.log_likelihood)

        monkeypatch.setattr(checkpoint, "memory_bytes", lambda: memory)
        ys = jax.ShapeDtypeStruct((400, 200, 1), np.float32)
        compiled = jax.jit(jax.grad(loss)).lower(np.float32(1), ys).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    # All steps' particles and weights alone would take 1.3 GB.
    assert scratch(4 * 2**30) < 1.2e9


ON_TWO_DEVICES = """
import jax, numpy as np, pytest
from jax._src.array import ArrayImpl
jax.config.update("jax_num_cpu_devices", 2)
import jaxkf as kf

mesh = jax.sharding.Mesh(jax.devices(), ("runs",))
spread = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("runs"))
ys, inputs = np.random.default_rng(0).normal(size=(2, 6, 50, 1)).astype("f")
times = np.tile(np.arange(50, dtype="f"), (6, 1))
ys[0, 45:] = inputs[0, 45:] = np.nan
model = kf.LinearModel(F=0.9, B=1.0, H=1.0, Q=lambda step: step.dt, R=1.0, m0=0.0, P0=1.0)
expected = kf.filter(model, ys, inputs=inputs, times=times).mean

copied, read = [], ArrayImpl._value
ArrayImpl._value = property(lambda self: (copied.append(self.size), read.fget(self))[1])
there = jax.device_put((ys, inputs, times), spread)
found = kf.filter(model, there[0], inputs=there[1], times=there[2]).mean
assert copied and max(copied) <= len(ys), copied
np.testing.assert_allclose(found, expected, atol=1e-5)
closed_over = jax.jit(lambda: kf.filter(model, there[0], inputs=there[1], times=there[2]).mean)
np.testing.assert_allclose(closed_over(), expected, atol=1e-5)
ys[3, 7] = np.inf
with pytest.raises(ValueError, match=r"ys\\[3, 7, 0\\] is infinite"):
    kf.filter(model, jax.device_put(ys, spread), inputs=there[1])
"""


def test_arrays_that_numpy_cannot_read_in_place_stay_where_they_are():
    """An array on two CPU devices stands in for one on a card."""
    command = [sys.executable, "-c", ON_TWO_DEVICES]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"JAX_PLATFORMS": "cpu"}
    )
    assert done.returncode == 0, done.stderr
