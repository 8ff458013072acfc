"""Tracing without `jax.numpy`'s own jits must reach neither a loop nor a user's function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.compiler import jax_names
from jaxkf.compiler.tracing import directly, traced_once
from jaxkf.linalg import ldl


@pytest.mark.core
def test_a_function_is_traced_once_also_within_direct_code():
    calls = []

    @traced_once
    def clipped(x):
        calls.append(jax.config.jax_disable_jit)
        return jnp.where(x > 0, x, 0)

    program = jax.make_jaxpr(directly()(lambda x: clipped(clipped(x))))(np.ones(3))
    assert calls == [True] and "_where" not in str(program)
    assert not jax.config.jax_disable_jit


def test_a_users_disable_jit_holds_within():
    with jax.disable_jit():
        assert traced_once(lambda x: float(x) + 1)(jnp.ones(())) == 2


@pytest.mark.parametrize(
    ("states", "channels", "sqrt", "diffuse"),
    [(2, 1, False, False), (9, 9, False, False), (9, 3, True, True), (2, 30, False, False)],
)
@pytest.mark.core("2-30-False-False", "9-3-True-True")
def test_no_loop_is_unrolled_and_no_function_of_the_users_loses_jit(
    states, channels, sqrt, diffuse, monkeypatch
):
    is_disabled, scan = [], jax.lax.scan

    def noted(result):
        is_disabled.append(jax.config.jax_disable_jit)
        return result

    monkeypatch.setattr(jax.lax, "scan", lambda *args, **named: noted(scan)(*args, **named))
    start = {"diffuse": True} if diffuse else {"P0": 1.0}
    model = kf.LinearModel(
        F=np.eye(states) / 2,
        b=lambda step: noted(jnp.ones(states)),
        Q=1.0,
        H=np.ones((channels, states)),
        d=lambda step: noted(jnp.ones(channels)),
        R=np.eye(channels),
        m0=np.zeros(states),
        **start,
    )
    jax.eval_shape(lambda ys: kf.smooth(model, ys, kf.Kalman(sqrt)), np.zeros((300, channels)))
    assert is_disabled and not any(is_disabled)


def test_nor_is_a_factorisation_unrolled_where_jax_lacks_a_name(monkeypatch):
    monkeypatch.setattr(jax_names, "missing", ["a.name"])
    assert "scan[" in str(jax.make_jaxpr(directly()(ldl))(np.eye(9)))
