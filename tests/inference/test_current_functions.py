"""A verb sees what users' functions read now, and a tracker what they read when it began."""

import copy
import functools
import gc
import pickle
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf

YS, KEY = np.full(20, 3.0), jax.random.key(0)
A = 0.1
SETTINGS, TABLE, MATRIX = types.SimpleNamespace(a=0.1), {"a": 0.1}, np.array([[0.1]])


def set_all(a):
    global A
    A = SETTINGS.a = TABLE["a"] = MATRIX[0, 0] = a


def by_hand(a, ys=YS, push=0.0):
    """The last mean and the log-likelihood of a scalar filter with unit noises."""
    mean, variance, total = 0.0, 1.0, 0.0
    for y in ys:
        total -= 0.5 * (np.log(2 * np.pi * (variance + 1)) + (y - mean) ** 2 / (variance + 1))
        gain = variance / (variance + 1)
        last = mean + gain * (y - mean)
        mean, variance = a * last + push, a * a * gain + 1
    return last, total


def same(x, step):
    return x


def decay(x, step):
    return A * x


def model_of(f, **changes):
    return kf.Model(**dict(f=f, h=same, Q=1.0, R=1.0, m0=0.0, P0=1.0) | changes)


class Module(eqx.Module):
    def __call__(self, x, step):
        return A * x


class Plant:
    def move(self, x, step):
        return SETTINGS.a * x


@jax.custom_jvp
def _flat(x):
    return 0 * x


_flat.defjvp(lambda x, dx: (_flat(*x), A * dx[0]))


@pytest.fixture
def compilations():
    found = []

    def note(event, *_, **__):
        found.extend([event] * ("jaxpr_to_mlir" in event))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield found
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def small_heap():
    """A check for leaks collects garbage at the end of every trace."""
    gc.freeze()
    yield
    gc.unfreeze()


READERS = {
    "global": model_of(decay),
    "attribute": model_of(Plant().move),
    "item": model_of(functools.partial(lambda table, x, step: table["a"] * x, TABLE)),
    "in place": model_of(lambda x, step: MATRIX @ x),
    "module": model_of(Module()),
    "params": model_of(lambda x, step: step.params.move(x, step), params=Plant()),
    "matrix": kf.LinearModel(F=lambda step: MATRIX, H=1.0, Q=1.0, R=1.0, m0=0.0, P0=1.0),
}


@pytest.mark.core("global", "in place")
@pytest.mark.parametrize("name", READERS)
def test_a_verb_sees_what_a_function_reads_now(name, defaults):
    for a, expected in ((0.1, -65.86), (0.5, -45.65), (0.9, -31.15), (0.1, -65.86)):
        set_all(a)
        found = kf.filter(READERS[name], YS).log_likelihood
        assert_allclose(found, by_hand(a)[1], rtol=1e-6)
        assert_allclose(found, expected, atol=0.005)


@pytest.mark.core
def test_an_equal_new_lambda_does_not_compile(defaults, compilations):
    def likelihood(a):
        return kf.filter(model_of(lambda x, step: a * x, h=lambda x, step: x), YS).log_likelihood

    for a in (0.25, 0.75):
        likelihood(a)
    assert compilations
    compilations.clear()
    assert_allclose(
        [likelihood(0.25), likelihood(0.75)], [by_hand(0.25)[1], by_hand(0.75)[1]], 1e-6
    )
    assert not compilations


def test_functions_that_change_places_are_told_apart(defaults):
    def half(x, step):
        return x / 2

    for f, h in ((half, same), (same, half), (half, half), (same, same)):
        linear = kf.LinearModel(F=f(1.0, None), H=h(1.0, None), Q=1.0, R=1.0, m0=0.0, P0=1.0)
        assert_allclose(kf.filter(model_of(f, h=h), YS).mean, kf.filter(linear, YS).mean, 1e-6)


def test_a_derivatives_rule_is_read_too(defaults):
    model = model_of(lambda x, step: _flat(x))
    for a in (0.5, 2.0):
        set_all(a)
        assert_allclose(kf.filter(model, [np.nan, np.nan]).cov[1], [[a * a + 1]], 1e-6)


def test_the_other_verbs_and_a_new_jit_see_it(defaults):
    model = model_of(decay, Q=0.0, P0=0.0, m0=1.0)
    for a in (0.5, 0.9):
        set_all(a)
        path = a ** np.arange(20)
        assert_allclose(kf.simulate(model, steps=20, key=KEY).states[:, 0], path, 1e-6)
        assert_allclose(kf.smooth(model, YS).mean[:, 0], path, 1e-6)
        assert_allclose(jax.jit(lambda ys: kf.filter(model, ys))(YS).mean[:, 0], path, 1e-5)
        still = model.replace(f=same)
        report = kf.monte_carlo(model, {"still": still}, runs=2, steps=20, key=KEY)
        assert_allclose(report["still"].mse[:, 0], (path - 1) ** 2, 1e-5)


@pytest.mark.core
def test_a_loss_and_a_penalty_are_read_now(defaults):
    model = kf.LinearModel(F=1.0, H=1.0, Q=0.0, R=1.0, m0=kf.learn.free(1.0), P0=0.0)

    def loss(estimates, _):
        return (estimates.mean[0, 0] - A) ** 2 + 1

    def penalty(model, _):
        return (jnp.sum(model.m0) - 3 * MATRIX[0, 0]) ** 2

    for a in (0.5, 2.0):
        set_all(a)
        fitted = kf.fit(model, YS, loss=loss, penalty=penalty, statistics=False)
        assert_allclose(fitted.parameters["m0"], 2 * a, 1e-3)


@pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")
def test_an_optimisers_schedule_is_read_now(defaults):
    model = kf.LinearModel(F=1.0, H=1.0, Q=0.0, R=1.0, m0=kf.learn.free(1.0), P0=0.0)
    optimizer = optax.sgd(lambda count: A)
    for a in (0.01, 0.02):
        set_all(a)
        history = kf.fit(model, YS, optimizer=optimizer, iterations=2, statistics=False).history
        # The loss is 10 (3 - m0)² and a constant, so its slope starts at -40.
        assert_allclose(history[0] - np.unique(history)[-2], 40 - 10 * (2 - 40 * a) ** 2, 1e-5)


def gaussian(y, x, step):
    return jax.scipy.stats.norm.logpdf(y, x, A)


class Gain(kf.Method):
    def init(self, model, step):
        return model.prior()[0]

    def predict(self, model, state, step):
        return state

    def update(self, model, state, y, seen, step):
        state += A * (y - state)
        return state, kf.Estimate(state)


def test_a_density_and_a_method_are_read_now(defaults):
    for a in (0.5, 0.8):
        set_all(a)
        found = kf.filter(model_of(same), YS, kf.Laplace(gaussian)).mean
        assert_allclose(found, kf.filter(model_of(same, R=a * a), YS).mean, 1e-5)
        found = kf.filter(model_of(same), YS, kf.Truncated(Gain(), 5)).mean[:, 0]
        assert_allclose(found, 3 * (1 - (1 - a) ** np.arange(1, 21)), 1e-6)


@pytest.mark.core("global")
@pytest.mark.parametrize("name", ["global", "in place", "module"])
def test_a_tracker_keeps_what_it_began_with(name, defaults):
    trackers = {}
    for a in (0.5, 0.9):
        set_all(a)
        trackers[a] = kf.Tracker(READERS[name], lag=1)
    set_all(-3.0)
    step = jax.jit(lambda tracker: tracker.step(3.0))
    for a, tracker in trackers.items():
        for y in YS[:5]:
            tracker = tracker.step(y)
        assert_allclose(tracker.log_likelihood, by_hand(a, YS[:5])[1], 1e-6)
        assert_allclose(step(copy.deepcopy(tracker)).log_likelihood, by_hand(a, YS[:6])[1], 1e-5)
        smoothed = tracker.smoothed.mean
        set_all(a)
        assert_allclose(smoothed, kf.smooth(READERS[name], YS[:5]).mean[-2:], 1e-6)
        set_all(-3.0)


def driven(x, step):
    return A * x + step.params["gain"] * step.u


def test_a_tracker_with_inputs_begins_at_its_first_step_and_a_pickle_anew(defaults):
    gain = np.array(1.0)
    set_all(0.5)
    tracker = kf.Tracker(model_of(driven, params={"gain": gain})).step(3.0, u=1.0)
    set_all(0.9)
    gain[...] = 7
    for y in YS[:3]:
        tracker = tracker.step(y, u=1.0)
    assert_allclose(tracker.mean, by_hand(0.5, YS[:4], 1.0)[0], 1e-6)
    set_all(0.5)
    restored = pickle.loads(pickle.dumps(tracker)).step(3.0, u=1.0)
    assert_allclose(restored.mean, by_hand(0.5, YS[:5], 1.0)[0], 1e-6)


@pytest.mark.core
def test_nothing_leaks_from_a_trace(defaults, small_heap):
    def likelihood(a):
        model = model_of(lambda x, step: a * x, Q=kf.learn.positive(1.0))
        return kf.filter(kf.learn.with_raws(model, [0 * a]), YS).log_likelihood

    with jax.checking_leaks():
        slope = jax.jit(jax.grad(likelihood))(0.5)
    assert_allclose(slope, (by_hand(0.5001)[1] - by_hand(0.4999)[1]) / 0.0002, 1e-4)


@pytest.mark.parametrize(
    "method",
    [kf.UKF(sqrt=True), kf.EnsembleKF(8), kf.IMM([{}, {"R": 2.0}]), kf.Robust(dof=4.0)],
    ids=lambda method: type(method).__name__,
)
def test_nothing_leaks_from_any_verb(method, defaults, small_heap):
    def total(r):
        model, key = model_of(same, R=lambda step: r), KEY if method.needs_key else None
        tracker = kf.Tracker(model, method, key=key).step(1.0).step(2.0)
        drawn = kf.simulate(model, steps=3, key=KEY).observations
        return kf.smooth(model, drawn, method, key=key).mean.sum() + tracker.mean[0]

    with jax.checking_leaks():
        assert jax.eval_shape(total, 0.5).shape == ()
