"""Ensembles on Lorenz's ring: what they compute for many states, and learning through chaos."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from experiments.studies.ensembles import advance, distances, itself, ring, typical
from tests.methods.quick import QUICKLY

KEY, MANY = jax.random.key(0), 1237


def drift(x, step):
    return (advance(x) - x) / 0.05


def models():
    shared = dict(R=1.0, m0=np.zeros(MANY), P0=1.0)
    marks = {name: kf.learn.diagonal(np.ones(MANY)) for name in ("Q", "R", "P0")}
    return {
        "numbers": kf.Model(f=advance, Q=0.1, h=itself, **shared),
        "marks": kf.Model(f=advance, h=itself, m0=np.zeros(MANY), **marks),
        "linear": kf.LinearModel(F=0.9, Q=0.1, H=1.0, **shared),
        "sde": kf.SDEModel(drift=drift, diffusion=0.1, h=1.0, dt=0.05, substeps=1, **shared),
    }


def filtered(model, ys, method):
    return kf.filter(model, ys, method, key=KEY, outputs=("mean", "std"))


def smoothed(model, ys, method):
    return kf.smooth(model, ys, method, key=KEY, outputs=("mean", "std"))


def forecast(model, ys, method):
    return kf.forecast(model, ys, method, steps=2, key=KEY, outputs=("std", "observation_std"))


@eqx.filter_grad
def gradient(model, ys, method):
    return kf.filter(model, ys, method, key=KEY).log_likelihood


def simulated(model, ys, method):
    return kf.simulate(model, steps=len(ys), key=KEY)


def with_covariances(model, ys, method):
    return kf.filter(model, ys, method, key=KEY)


def has_square_arrays(verb, model, deterministic):
    """In the program for XLA. The series is long enough for a gradient to go by blocks."""
    method = kf.EnsembleKF(10, deterministic=deterministic)
    lowered = eqx.filter_jit(verb).lower(model, np.zeros((800, MANY)), method)
    return bool(re.search(f"{MANY}x{MANY}x|{MANY**2}x", lowered.as_text()))


@pytest.mark.parametrize(
    ("verb", "name", "deterministic"),
    [
        (filtered, "numbers", False),
        (filtered, "sde", True),
        (forecast, "linear", False),
        (smoothed, "marks", True),
        (gradient, "marks", True),
        (simulated, "sde", None),
    ],
)
@pytest.mark.core("smoothed-marks-True")
def test_no_square_array_is_formed(verb, name, deterministic):
    assert not has_square_arrays(verb, models()[name], bool(deterministic))


def test_a_square_array_would_be_noticed():
    assert has_square_arrays(with_covariances, models()["numbers"], True)


def test_ten_localised_members_follow_forty_states_and_smoothing_helps():
    model, rng = ring(40), np.random.default_rng(0)
    states = jax.lax.scan(lambda x, _: (advance(x), x), model.m0, length=300)[1]
    method = kf.EnsembleKF(
        10, inflation=1.03, deterministic=True, localization=8.0, distance=distances(40)
    )
    for _ in range(3):
        ys, errors = states + rng.normal(size=states.shape), []
        for verb in (filtered, smoothed):
            result = eqx.filter_jit(verb, **QUICKLY)(model, ys, method)
            errors.append(typical((result.mean - states)[50:]))
            assert_allclose(typical(result.std[50:]), errors[-1], rtol=0.35)
        assert errors[0] < 0.26 and errors[1] < 0.75 * errors[0]


def chaotic(x, step):
    return 4 * jnp.sin(x)


@pytest.mark.usefixtures("unoptimized")
def test_fit_has_a_finite_gradient_through_chaos_and_is_brief(float32):
    """The observations say next to nothing, so the members' own derivatives overflow."""
    model = kf.Model(f=chaotic, Q=0.0, h=itself, R=1e4, m0=0.5, P0=1.0)
    method = kf.EnsembleKF(3, inflation=kf.learn.positive(1.0), deterministic=True)
    ys = 100 * np.random.default_rng(0).normal(size=400)
    fitted = kf.fit(model, ys, method, key=KEY, statistics=False)
    assert np.isfinite(fitted.history).all() and len(fitted.history) < 300
