"""A fit is converged only at a minimum: not on a saddle or a terrace, nor short of it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxkf as kf
from jaxkf import learn

FLOWS = kf.problems.nile()[1]
NILE = 633.4646  # Durbin and Koopman's maximum
KEY = jax.random.key(0)
PUSHES, NOISE = np.random.default_rng(0).normal(size=(2, 8, 50, 1))
PUSHES[:, 0] = 0
RESPONSES = lfilter([0.3, 0.1], [1, -1.5, 0.7], PUSHES, axis=1)
POLES = np.sort(np.roots([1, -1.5, 0.7]))
WALK = lfilter([1], [1, -0.9], NOISE[0, :, 0]) + NOISE[1, :, 0]


def simulation_fit(ys, F=0.5, B=1.0, H=1.0, **options):
    """From two states that are alike, which every gradient keeps alike."""
    marks = dict(F=F * np.eye(2), B=np.full((2, 1), B), H=np.full((1, 2), H))
    model = kf.LinearModel(**learn.free(marks), Q=0.0, R=1.0, m0=np.zeros(2), P0=0.0)
    return kf.fit(model, ys, inputs=PUSHES, horizon="all", statistics=False, **options)


def poles(fitted):
    return np.sort(np.linalg.eigvals(fitted.parameters["F"]))


@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
@pytest.mark.core("float32")
def test_a_saddle_is_left_in_any_units(x64):
    with jax.enable_x64(x64):
        fits = [simulation_fit(unit * RESPONSES, H=unit) for unit in (1e-6, 1.0, 1e6)]
        for fitted in [*fits, simulation_fit(RESPONSES, F=0.0, B=0.0, H=0.0)]:
            assert fitted.converged and np.all(np.diff(fitted.history) <= 0)
            assert_allclose(poles(fitted), POLES, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        dict(separate=True),
        dict(batch_size=2),
        dict(validation=0.25),
        dict(validation=0.25, optimizer=optax.adam(0.02)),
    ],
    ids=["separate", "minibatches", "validation", "validation-adam"],
)
def test_every_route_leaves_the_saddle(options):
    result = simulation_fit(RESPONSES + 0.1 * NOISE, **options)
    for fitted in result if "separate" in options else [result]:
        assert fitted.converged
        assert_allclose(poles(fitted), POLES, rtol=0.05)


def test_with_no_iterations_left_a_saddle_is_reported():
    with pytest.warns(kf.ConvergenceWarning, match="can fall by another"):
        assert not simulation_fit(RESPONSES, optimizer=optax.adam(0.02), iterations=400).converged


@pytest.mark.parametrize("exact", [True, False])
def test_tune_leaves_a_saddle(exact):
    """H is a square, and so has no slope at zero."""
    truth = kf.LinearModel(F=0.9, Q=1.0, H=1.0, R=1.0, m0=0.0, P0=1.0)
    blind = truth.replace(H=squared, params=learn.free(0.0))
    tuned = kf.tune(blind, truth=truth, steps=20, key=KEY, exact=exact)
    assert tuned.converged and abs(float(tuned.model.params)) == pytest.approx(1, abs=0.03)


def squared(step):
    return step.params**2


@pytest.mark.parametrize("optimizer", [None, "em"])
def test_a_loading_of_zero_is_left_in_any_units(optimizer, float32):
    def fit(H, unit):
        marks = dict(H=learn.free(H), R=learn.positive(unit**2))
        model = kf.LinearModel(F=0.9, Q=1.0, m0=0.0, P0=1.0, **marks)
        fitted = kf.fit(model, unit * WALK, optimizer=optimizer, statistics=False)
        assert fitted.converged
        return abs(float(fitted.model.H)) / unit

    assert_allclose([fit(0.0, unit) for unit in (1e-6, 1.0, 1e6)], fit(1.0, 1.0), rtol=5e-3)


@pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")
@pytest.mark.parametrize(("options", "near"), [({}, 0.01), (dict(window=40, batch_size=2), 0.02)])
@pytest.mark.core("options0-0.01")
def test_adam_has_converged_only_near_the_maximum(options, near):
    verdicts = set()
    for Q, R in [(1e3, 1e4), (1e5, 1e5), (1e6, 1e2), (1e7, 1e3), (1e-12, 1e4)]:
        model = kf.LinearModel(F=1.0, H=1.0, Q=learn.positive(Q), R=learn.positive(R), diffuse=True)
        adam = dict(optimizer=optax.adam(0.1), iterations=200, statistics=False)
        fitted = kf.fit(model, FLOWS, **adam, **options)
        assert fitted.converged == (fitted.loss < NILE + near)
        verdicts.add(fitted.converged)
    assert verdicts == {True, False}


def shift(step):
    return jnp.where(step.t > step.params, 3.0, 0.0)


def above(x, step):
    return jnp.where(x > step.params, 1.0, -1.0)


def drift(x, step):
    return 0.9 * x


def laplace(y, x, step):
    return -jnp.abs(y - x)


@pytest.mark.parametrize(
    "options",
    [{}, dict(separate=True), dict(optimizer=optax.adam(0.1), iterations=100)],
    ids=["bfgs", "separate", "adam"],
)
@pytest.mark.core("bfgs")
def test_a_value_that_acts_by_a_jump_is_named(options):
    marks = dict(R=learn.positive(1.0), params=learn.free(15.0))
    model = kf.LinearModel(F=0.9, Q=1.0, H=1.0, d=shift, m0=0.0, P0=1.0, **marks)
    ys = (WALK + 3 * (np.arange(50) > 25))[None, :, None]
    with pytest.warns(kf.ConvergenceWarning, match="no slope in `params`"):
        assert not np.any(kf.fit(model, ys, statistics=False, **options).converged)


def decay(step):
    return step.params[0]


def level_of_noise(step):
    return step.params[1] ** 2


@pytest.mark.parametrize(
    "options",
    [{}, dict(starts=3), dict(separate=True), dict(optimizer=optax.adam(0.05), iterations=200)],
    ids=["bfgs", "starts", "separate", "adam"],
)
def test_a_noise_that_a_simulation_cannot_learn_is_named(options):
    ys = lfilter([1], [1, -0.8], PUSHES, axis=1) + 0.01 * NOISE
    cases = {
        "`params.1`": (learn.free(0.5), learn.positive(1.0)),
        "a part of `params`": learn.free([0.5, 1.0]),
    }
    for name, params in cases.items():
        model = kf.LinearModel(
            F=decay, B=1.0, H=1.0, Q=level_of_noise, R=1.0, m0=0.0, P0=1.0, params=params
        )
        with pytest.warns(kf.ConvergenceWarning, match=f"no slope in {name}"):
            fitted = kf.fit(model, ys, inputs=PUSHES, horizon="all", **options)
        assert not np.any(fitted.converged)
        fitted = fitted[0] if "separate" in options else fitted
        assert_allclose(learn.values(fitted.model).params[0], 0.8, atol=0.01)


def test_a_particle_fit_names_a_value_that_it_cannot_move():
    model = kf.Model(f=drift, h=above, Q=1.0, R=learn.positive(1.0), m0=0.0, P0=1.0)
    cases = {
        "params": (model.replace(params=learn.free(-3.0)), kf.ParticleFilter(50)),
        "R": (
            model.replace(Q=learn.positive(1.0), params=0.0),
            kf.ParticleFilter(50, log_density=laplace),
        ),
    }
    for name, (start, method) in cases.items():
        with pytest.warns(kf.ConvergenceWarning, match=f"no slope in `{name}`"):
            assert not kf.fit(start, np.sign(WALK - 1), method, key=KEY, statistics=False).converged


def test_a_particle_fit_finds_a_variance_that_starts_with_no_gradient():
    marks = dict(Q=learn.positive(1e-25), R=learn.positive(1.0))
    model = kf.LinearModel(F=0.9, H=1.0, m0=0.0, P0=1.0, **marks)
    fitted = kf.fit(model, WALK, kf.ParticleFilter(200), key=KEY, statistics=False)
    best = kf.fit(model, WALK, statistics=False)
    assert fitted.converged and -kf.filter(fitted.model, WALK).log_likelihood < best.loss + 0.3
