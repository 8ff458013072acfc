"""Recursive maximum likelihood against the batch gradient and the batch fit; and `replace`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.models.learnable import raws, with_raws

TRUTH = kf.LinearModel(F=0.9, Q=1.0, H=1.0, R=1.0, m0=0.0, P0=1.0)


def drawn(model, steps, seed):
    return np.array(kf.simulate(model, steps=steps, key=jax.random.key(seed)).observations)


def followed(tracker, ys):
    for y in ys:
        tracker = tracker.step(y)
    return tracker


def adding_up():
    """An optimiser that moves nothing, and keeps the sum of the gradients."""
    return optax.chain(optax.trace(1.0), optax.scale(0.0))


CASES = {
    "stationary": lambda: (TRUTH.replace(F=kf.learn.bounded(0.5, -1, 1), P0="stationary"), None),
    "diffuse": lambda: (TRUTH.replace(Q=kf.learn.positive(2), diffuse=True), kf.Kalman(sqrt=True)),
    "stack": lambda: (TRUTH.replace(R=np.linspace(1, 2, 15), m0=kf.learn.free(1.0)), None),
    "method": lambda: (TRUTH, kf.IMM([{}, {"Q": kf.learn.positive(4.0)}])),
    "params": lambda: (
        kf.Model(f=lambda x, step: step.params * jnp.sin(x), Q=1.0, h=lambda x, step: x, R=1.0,
                 m0=0.0, P0=1.0, params=kf.learn.free(0.8)),
        kf.UKF(),
    ),
}  # fmt: skip


@pytest.mark.core("stationary")
@pytest.mark.parametrize("name", CASES)
def test_the_steps_gradients_add_up_to_the_likelihoods(name):
    pair, ys = CASES[name](), drawn(TRUTH, 15, 0)
    ys[4] = np.nan
    tracker = followed(kf.Tracker(*pair, learn=adding_up()), ys)

    def loss(values):
        model, method = with_raws(pair, values)
        return -kf.filter(model, ys, method).log_likelihood

    value, (gradient,) = jax.value_and_grad(loss)(raws(pair))
    assert_allclose(tracker.log_likelihood, -value)
    assert_allclose(tracker._read(lambda r: r.progress.state.memory)[0].trace, gradient, rtol=1e-7)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_it_reaches_the_batch_estimate_in_constant_memory(seed):
    ys = drawn(TRUTH, 30_000, seed)
    start = TRUTH.replace(Q=kf.learn.positive(0.2), R=kf.learn.positive(4.0))
    early = followed(kf.Tracker(start, learn=optax.sgd(lambda k: 30 / (k + 600))), ys[:10])
    tracker, batch = followed(early, ys[10:]), kf.fit(start, ys)
    for name, value in batch.parameters.items():
        assert abs(float(getattr(tracker.model, name)) - value) < 2 * batch.standard_errors[name]
    assert [x.shape for x in jax.tree.leaves(tracker)] == [x.shape for x in jax.tree.leaves(early)]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_it_follows_a_noise_that_changes_under_scan_in_float32(seed, float32):
    model = kf.LinearModel(F=0.9, Q=0.1, H=1.0, R=np.repeat([1.0, 9.0], 2000), m0=0.0, P0=1.0)
    ys = drawn(model, 4000, seed)
    first = kf.Tracker(model.replace(R=kf.learn.positive(3.0)), learn=optax.sgd(0.01)).step(ys[0])
    found = jax.lax.scan(lambda t, y: (t.step(y), t.model.R.value), first, ys[1:])[1]
    assert_allclose([found[1000:1999].mean(), found[3000:].mean()], [1, 9], rtol=0.15)


@pytest.mark.parametrize("name", ["Kalman", "IMM", "ParticleFilter"])
def test_a_replaced_model_equals_a_stack(name, float32):
    method = getattr(kf, name)(*{"IMM": [[{}, {"R": 5.0}]], "ParticleFilter": [50]}.get(name, []))
    base = kf.LinearModel(F=0.9, Q=1.0, H=1.0, R=1.0, m0=0.0, P0=1.0)
    ys, key = drawn(base, 12, 0), jax.random.key(0)
    tracker = followed(kf.Tracker(base, method, key=key), ys[:6])
    changed = tracker.replace(model=base.replace(Q=4.0))
    assert_allclose(changed.mean, tracker.mean)
    changed = followed(changed, ys[6:])
    expected = kf.filter(base.replace(Q=np.repeat([1.0, 4.0], 6)), ys, method, key=key)
    assert_allclose(changed.mean, expected.mean[-1], rtol=1e-4)
    assert_allclose(changed.log_likelihood, expected.log_likelihood, rtol=1e-5)
    assert changed.model.Q == 4 and changed.steps == 12


def test_a_learner_goes_on_from_the_new_marks_and_is_saved(tmp_path):
    start, ys = TRUTH.replace(R=kf.learn.positive(3.0)), drawn(TRUTH, 20, 0)
    tracker = followed(kf.Tracker(start, learn=optax.adam(0.01)), ys[:10])
    tracker = tracker.replace(model=TRUTH.replace(Q=kf.learn.positive(7.0)))
    assert float(tracker.model.Q) == 7 and 6 < float(followed(tracker, ys[10:]).model.Q) < 7
    kf.save(tmp_path / "a.npz", tracker := followed(tracker, ys[10:15]))
    loaded = kf.load(tmp_path / "a.npz", like=tracker)
    assert_allclose(*(float(followed(each, ys[15:]).model.Q) for each in (loaded, tracker)))


MARKED = TRUTH.replace(R=kf.learn.positive(1.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.Tracker(TRUTH, learn=optax.sgd(0.1)), "marked"),
        (lambda: kf.Tracker(MARKED, learn=0.1), "optimiser"),
        (lambda: kf.Tracker(MARKED, lag=2, learn=optax.sgd(0.1)), "no `lag`"),
        (lambda: kf.Tracker(MARKED, learn=optax.sgd(np.inf)).step(1.0), "NaN or infinite"),
        (lambda: kf.Tracker(TRUTH).replace(model=kf.problems.ranging()), "number of states"),
        (lambda: kf.Tracker(TRUTH, lag=1).step(0.0).replace(model=TRUTH), "with a `lag`"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError, kf.FilterError), match=message):
        call()
