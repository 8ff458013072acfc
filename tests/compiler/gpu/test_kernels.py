"""What a card's kernels compute. The contract tests every method's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxkf as kf
from jaxkf.compiler import lowering, scan
from jaxkf.compiler.gpu import call
from tests.compiler import test_operations
from tests.compiler.cpu import test_blocks
from tests.compiler.gpu.stand_ins import (
    CARD,
    CARDS,
    INTERPRETER,
    assembled,
    assert_close,
    kernels_on,
    needs_toolkit,
    on_the_cpu,
)

BATCH, KEY = 35, jax.random.key(0)  # The last block of threads is not full.
TOLERANCES = {"float32": 3e-4, "float64": 1e-10}


def by_lax_scan(function, *args):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            lowering, "on_cpu", lambda _, **loop: functools.partial(lowering.plain, **loop)
        )
        return on_the_cpu(function, *args)


def lowered(function, *args):
    """The launches of its kernels, and the text around them."""
    with kernels_on("host") as launches:
        return launches, jax.jit(lambda *args: function(*args)).lower(*args).as_text()


def every_operation(a, b):
    return jax.vmap(test_operations.loop)(a[:, None], b[:, None])


@pytest.mark.parametrize("where", [INTERPRETER, CARD])
@test_operations.each_dtype
def test_every_operation(dtype, where):
    with jax.default_device(jax.devices("cpu")[0]):
        test_operations.plain_jax(dtype)
    with kernels_on(where) as launches:
        found = jax.device_get(
            jax.jit(lambda *x: every_operation(*x))(*test_operations.pairs(dtype))
        )
    assert len(launches) == 1
    # NVIDIA's log2(8) is one unit short of 3.
    test_operations.assert_agrees(dtype, found, leave_out=["floor of log2"])


@needs_toolkit
@test_operations.each_dtype
def test_every_operation_assembles(dtype):
    (launch,), _ = lowered(every_operation, *test_operations.pairs(dtype))
    assert all(assembled(launch, card)[0] for card in CARDS)


@pytest.fixture
def in_blocks(monkeypatch):
    """As a step that is too large for scalars."""
    monkeypatch.setattr(call, "_program", lambda body: body.program(dense=True))


def _dense_batch(loop, step, *args):
    return jax.vmap(functools.partial(test_blocks.run, loop, step), (None, None, 0))(*args)


@pytest.mark.parametrize("where", [INTERPRETER, CARD])
@pytest.mark.parametrize("step", test_blocks.STEPS)
def test_blocks_and_wild_indices(step, where, in_blocks, float32):
    A, start, rows = test_blocks.problem(9, np.float32, (BATCH,))
    if step is test_blocks.lookups:
        rows[:4, :, :2] = np.float32([1e30, -1e30, 4e7, -4e7])[:, None, None]
    with kernels_on(where) as launches:
        found = jax.device_get(
            jax.jit(functools.partial(_dense_batch, scan, step))(A, start, rows[:, :2])
        )
    assert launches[0][0].scratch
    expected = on_the_cpu(functools.partial(_dense_batch, lax.scan, step), A, start, rows[:, :2])
    assert_close(found, expected, 1e-4)


@needs_toolkit
@pytest.mark.parametrize("step", [test_blocks.factors, test_blocks.inner_loops])
def test_blocks_assemble(step, in_blocks):
    args = test_blocks.problem(9, batch=(BATCH,))
    (launch,), _ = lowered(functools.partial(_dense_batch, scan, step), *args)
    assert all(assembled(launch, card)[0] for card in CARDS)


@pytest.mark.parametrize("where", [INTERPRETER, CARD])
@pytest.mark.parametrize(("batch", "length"), [(None, 3), (1, 1), (32, 2), (65, 4)])
def test_arrays_of_every_width_and_kind(where, batch, length):
    """Rows that are transposed, moved in wide pieces, empty, shared, or read in part."""
    rng, lead = np.random.default_rng(length), () if batch is None else (batch,)
    kinds = [("f4", n) for n in (0, 1, 2, 3, 4, 6, 30)] + [("f8", 3), ("i2", 4), ("?", 16)]
    rows = [rng.integers(0, 3, (*lead, length, n)).astype(kind) for kind, n in kinds]
    gains, shared = rng.normal(size=(*lead, 3)), rng.normal(size=(length, 4))

    def run(loop, shared, gains, rows):
        def step(carry, row):
            (clock, state, _), (tick, own) = carry, row
            state = gains * state[::-1] + sum(jnp.sum(part[1::5]) for part in own)
            return (clock + tick, state, state), (clock, state, [part[::-1] for part in own])

        last, ys = loop(step, (shared[0], gains, gains), (shared, rows), reverse=length % 2 == 0)
        return last[:2], ys

    def function(loop):
        one = functools.partial(run, loop)
        return one if batch is None else jax.vmap(one, (None, 0, 0))

    with kernels_on(where) as launches:
        found = jax.device_get(jax.jit(function(scan))(shared, gains, rows))
    assert len(launches) == 1
    assert_close(found, on_the_cpu(function(lax.scan), shared, gains, rows), 1e-14)


def ekf(task):
    """A function of the noises' scales and the observations."""

    def run(scales, ys):
        model = kf.problems.ranging()
        model = model.replace(Q=scales[0] * model.Q, R=scales[1] * model.R)
        if task.startswith("simulate"):
            data = kf.simulate(model, steps=ys.shape[1], runs=len(ys), key=KEY)
            return data.states, data.observations
        result = (kf.smooth if task.startswith("smoother") else kf.filter)(model, ys)
        return result.log_likelihood, result.mean, result.cov

    if task.endswith("gradient"):
        return jax.grad(lambda *args: jnp.sum(run(*args)[task != "gradient"]))
    return run


@pytest.mark.parametrize("where", [INTERPRETER, CARD])
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("task", ["smoother", "gradient", "smoother gradient", "simulate gradient"])
@pytest.mark.core("smoother-float32-interpreter")
def test_the_ekf(task, dtype, where):
    with jax.enable_x64(dtype == "float64"):
        ys = np.array(kf.simulate(kf.problems.ranging(), steps=4, runs=BATCH, key=KEY).observations)
        ys[3, 1, 0] = ys[-1, 2] = np.nan
        args = np.array([2, 0.5], dtype), ys
        with kernels_on(where) as launches:
            found = jax.device_get(jax.jit(ekf(task))(*args))
        assert len(launches) >= 2
        assert_close(found, by_lax_scan(ekf(task), *args), TOLERANCES[dtype])


@needs_toolkit
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("task", ["filter", "gradient"])
@pytest.mark.core("filter-float32")
def test_the_ekf_stays_in_registers_and_transposes_only_scalars(task, dtype, monkeypatch):
    monkeypatch.setattr("jaxkf.compiler.checkpoint.memory_bytes", lambda: 30 * 2**30)
    with jax.enable_x64(dtype == "float64"):
        args = np.ones(2, dtype), jax.ShapeDtypeStruct((65_536, 200, 2), dtype)
        launches, text = lowered(ekf(task), *args)
    assert len(launches) == 1 + (task == "gradient") and "stablehlo.while" not in text
    for launch in launches:
        assert [assembled(launch, card)[1] for card in CARDS] == [0, 0, 0]
        assert {
            a.shape for a in (*launch[3], *launch[4]) if a.shape[1:] and a.shape[-1] == 65_536
        } <= {(200, 65_536)}


@pytest.mark.parametrize(
    ("changes", "method"),
    [
        ({}, kf.Kalman()),
        ({}, kf.Kalman(sqrt=True)),
        ({"diffuse": True}, kf.Kalman()),
        ({}, kf.UKF()),
    ],
    ids=["Kalman", "sqrt", "diffuse", "UKF"],
)
def test_eight_states_leave_no_loop_over_time(changes, method, float32):
    rng, steps = np.random.default_rng(0), 23
    F, H = 0.9 * np.linalg.qr(rng.normal(size=(8, 8)))[0], rng.normal(size=(8, 8))
    model = kf.LinearModel(F=F, H=H, Q=0.1, R=1.0, m0=np.zeros(8), P0=1.0, **changes)
    ys = rng.normal(size=(BATCH, steps, 8)).astype(np.float32)
    with kernels_on("host"):
        traced = jax.jit(lambda R: kf.smooth(model.replace(R=R), ys, method).mean).trace(1.0)
        text = traced.lower().as_text()
    # A scan's condition compares its counter with its length.
    assert f"dense<{steps}> : tensor<i32>" not in text
    assert f"dense<{steps}> : tensor<i32>" in traced.lower(lowering_platforms=("rocm",)).as_text()


@pytest.mark.parametrize("where", ["host", CARD])
@pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")
def test_tune_and_monte_carlo_get_kernels(where, monkeypatch, unoptimized):
    truth = kf.problems.ranging()
    marked, options = (
        truth.replace(R=kf.learn.diagonal(np.ones(2))),
        dict(steps=6, runs=BATCH, key=KEY),
    )

    def both():
        jax.clear_caches()
        tuned = kf.tune(marked, truth=truth, optimizer=optax.sgd(0.5), iterations=2, **options)
        report = kf.monte_carlo(truth, {"tuned": tuned}, **options)
        return jax.device_get([kf.learn.values(tuned.model).R, report["tuned"].mse])

    with jax.default_device(jax.devices("cpu")[0]):
        expected = both()
    monkeypatch.setattr(lowering, "elsewhere", None)
    with kernels_on(where) as launches:
        found = both()
    jax.clear_caches()
    assert len(launches) == 3  # forward and back for tune, and one pass for the study
    assert_close(found, expected, 1e-9)


@pytest.mark.gpu
def test_a_batch_that_fills_the_card(float32):
    """Its covariances have more than 2³¹ bytes."""
    ys = np.array(kf.simulate(kf.problems.ranging(), steps=600, runs=7, key=KEY).observations)
    scales, copies = np.ones(2, np.float32), 9_363
    with kernels_on("card"):
        found = jax.jit(ekf("filter"))(scales, jnp.tile(ys, (copies, 1, 1)))
        assert all((part.reshape(copies, -1) == part[:7].reshape(1, -1)).all() for part in found)
    assert_close([part[-7:] for part in found], on_the_cpu(ekf("filter"), scales, ys), 1e-2)
