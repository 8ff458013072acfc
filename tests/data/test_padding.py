"""Eager calls share their compiled code between lengths, and give what the exact length gives."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf

rng = np.random.default_rng(0)
YS, INPUTS, TIMES = rng.normal(size=(60, 1)), rng.normal(size=60), np.cumsum(rng.random(60))
YS[rng.random(60) < 0.2] = np.nan


def f(x, step):
    # Explosive, so that steps run beyond the data would overflow.
    return 30 * x + step.u * step.dt


MODEL = kf.Model(f=f, h=lambda x, step: x, Q=1.0, R=kf.learn.positive(1.0), m0=0.0, P0=1.0)


@contextlib.contextmanager
def compilations():
    names = []

    def note(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def forecast(model, ys, **rows):
    return kf.forecast(model, ys[:-3], steps=3, **rows)


def call(verb, length):
    return verb(MODEL, YS[:length], inputs=INPUTS[:length], times=TIMES[:length])


@pytest.mark.parametrize("verb", [kf.filter, kf.smooth, forecast])
def test_a_new_length_compiles_nothing_and_changes_nothing(verb):
    with compilations() as first:
        call(verb, 11)
    with compilations() as later:
        found = call(verb, 9)
        std = found.std
    assert first and not later
    assert isinstance(std, jax.Array) and np.array_equal(std, np.sqrt(np.asarray(found.cov)[:, 0]))
    traced = eqx.filter_jit(lambda model: verb(model, YS[:9], inputs=INPUTS[:9], times=TIMES[:9]))
    for ours, theirs in zip(*map(jax.tree.leaves, (found, traced(MODEL))), strict=True):
        assert isinstance(ours, jax.Array) and ours.shape == theirs.shape
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


def test_nor_do_marks_and_their_values():
    full = kf.learn.covariance(np.eye(5) + 1)
    with compilations() as later:
        marks = [kf.learn.free(0.3), kf.learn.free(np.ones(13), scale=2.0), full]
        marks += [kf.learn.positive(np.ones(13)), kf.learn.diagonal(np.ones(13))]
        values = kf.learn.values(marks)
    assert not later and all(isinstance(value, jax.Array) for value in values)


@pytest.mark.core
def test_nor_does_a_new_fit():
    model = kf.LinearModel(F=0.0, H=1.0, Q=0.0, R=kf.learn.positive(1.0), m0=0.0, P0=0.0)
    kf.fit(model, YS[:40])
    with compilations() as later:
        fitted = kf.fit(model, YS)
    assert not later and fitted.diagnostics.count == np.isfinite(YS).sum()
    assert_allclose(fitted.parameters["R"], np.nanmean(YS**2), rtol=1e-5)


def test_a_method_that_makes_a_stack_gets_the_exact_length():
    modes = kf.IMM([{"Q": np.ones((7, 1, 1))}, {"Q": np.ones((7, 1, 1))}])
    model = kf.LinearModel(F=1.0, H=1.0, Q=1.0, R=1.0, m0=0.0, P0=1.0)
    assert_allclose(
        kf.filter(model, YS[:7], modes).mean, kf.filter(model, jnp.asarray(YS[:7])).mean
    )
