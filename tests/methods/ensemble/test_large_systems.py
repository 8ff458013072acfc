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
from jaxkf.learning.objectives.problem import Objective, Problem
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
def test_no_square_array_is_formed(verb, name, deterministic):
    assert not has_square_arrays(verb, models()[name], bool(deterministic))


def test_a_square_array_would_be_noticed():
    assert has_square_arrays(with_covariances, models()["numbers"], True)


def test_ten_localised_members_follow_forty_states_and_smoothing_helps():
    model = ring(40)
    data = kf.simulate(model, steps=300, runs=3, key=jax.random.key(1))
    method = kf.EnsembleKF(
        10, inflation=1.03, deterministic=True, localization=8.0, distance=distances(40)
    )
    errors = []
    for verb in (filtered, smoothed):
        result = eqx.filter_jit(verb, **QUICKLY)(model, data.observations, method)
        errors.append(typical((result.mean - data.states)[:, 50:]))
        assert_allclose(typical(result.std[:, 50:]), errors[-1], rtol=0.4)
    assert errors[0] < 0.24 and errors[1] < 0.8 * errors[0]


class Likelihood(Objective):
    ys: jax.Array

    def __call__(self, model, method, key):
        return -kf.filter(model, self.ys, method, key=key).log_likelihood / jnp.size(self.ys)

    def explain(self, model, method, key):
        raise AssertionError("the run broke down")


@pytest.mark.usefixtures("unoptimized")
def test_training_follows_a_gradient_that_chaos_does_not_blow_up():
    model, method = ring(12), kf.EnsembleKF(3, inflation=kf.learn.positive(1.0), deterministic=True)
    data = Likelihood(kf.simulate(model, steps=600, key=KEY).observations)
    usual, whole = (
        Problem(model, each, data, None).evaluate(np.zeros(1), KEY)[1][0]
        for each in (method, kf.Truncated(method, 600))
    )
    assert -1e3 < usual < 0 and abs(whole) > 1e6
