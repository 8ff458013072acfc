"""An encoder against the same filter on rows encoded beforehand; and stacks for each sequence."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf

KEY = jax.random.key(0)
PLAIN = kf.LinearModel(F=0.9, Q=1.0, H=np.eye(2), R=0.1, m0=np.zeros(2), P0=1.0)


class Camera(eqx.Module):
    gain: object = 1.0
    blur: object = 1.0

    def __call__(self, image):
        image = image.reshape(2, 3)
        return self.gain * image[:, 0], self.blur * jnp.exp(image[:, 1])


MODEL = PLAIN.replace(encoder=Camera())
IMAGES = np.random.default_rng(0).normal(size=(4, 12, 2, 3))
IMAGES[1, 5] = IMAGES[2, 0] = np.nan


def beforehand(images, **changes):
    noise = (0.1 + np.exp(np.nan_to_num(images[..., 1])))[..., None] * np.eye(2)
    return PLAIN.replace(R=noise, **changes), images[..., 0]


@pytest.mark.core("None")
@pytest.mark.parametrize(
    "method",
    [None, kf.Kalman(parallel=True), kf.UKF(sqrt=True), kf.Robust(), kf.EnsembleKF(20),
     kf.ParticleFilter(200, proposal="gaussian"), kf.IMM([{}, {"Q": 5.0}])],
    ids=lambda method: type(method).__name__.removesuffix("Type"),
)  # fmt: skip
def test_every_filter_and_smoother(method):
    for verb in (kf.filter, kf.smooth):
        found = verb(MODEL, IMAGES[1], method, key=KEY)
        expected = verb(*beforehand(IMAGES[1]), method, key=KEY)
        assert_allclose(found.mean, expected.mean, atol=1e-9)
        assert_allclose(found.log_likelihood, expected.log_likelihood)


def test_a_batch_and_a_stack_for_each_sequence_equal_their_sequences():
    each = [kf.smooth(*beforehand(images)).mean for images in IMAGES]
    assert_allclose(kf.smooth(MODEL, IMAGES).mean, each, atol=1e-12)
    assert_allclose(kf.smooth(*beforehand(IMAGES)).mean, each, atol=1e-12)
    assert_allclose(jax.jit(lambda rows: kf.smooth(MODEL, rows).mean)(IMAGES), each, atol=1e-12)


def test_stacks_for_each_sequence_are_differentiated_drawn_from_and_fitted_with():
    model, ys = beforehand(IMAGES)

    def likelihood(R, ys):
        return kf.filter(model.replace(R=R), ys).log_likelihood.sum()

    each = jax.vmap(jax.grad(likelihood))(model.R, ys)
    assert_allclose(jax.grad(likelihood)(model.R, ys), each, atol=1e-12)
    offsets = np.arange(4.0)[:, None, None] * np.ones((12, 2))
    drawn = kf.simulate(PLAIN.replace(d=offsets), steps=12, runs=4, noise=False)
    assert_allclose(drawn.observations, offsets)
    marked = {"Q": kf.learn.positive(1.0)}
    whole = kf.fit(MODEL.replace(**marked), IMAGES).parameters["Q"]
    for options in ({}, {"batch_size": 3}, {"window": 6}):
        found = kf.fit(model.replace(**marked), ys, **options).parameters["Q"]
        assert_allclose(found, whole, rtol=0.2 if options else 1e-4)


def test_a_tracker_takes_raw_rows_late_or_not_at_all():
    images, times = IMAGES[1], np.arange(12.0)
    model = MODEL.replace(Q=lambda step: step.dt)
    tracker = kf.Tracker(model, lag=3)
    for k in (0, 1, 2, 4, 3, 5, 6, 7, 8, 11, 9, 10):
        tracker = tracker.step(None if k == 5 else images[k], t=times[k])
    assert_allclose(tracker.smoothed.mean, kf.smooth(model, images, times=times).mean[-4:])
    ahead = kf.forecast(model, images, steps=1)
    assert_allclose(tracker.predict(12.0).observation_mean, ahead.observation_mean[0])
    assert tracker.predict(12.0).observation_cov is ahead.observation_cov is None


@pytest.mark.parametrize("options", [{}, {"batch_size": 8}, {"window": 10}])
def test_fit_trains_an_encoder_through_gaps_and_save_keeps_it(options, tmp_path):
    truth = kf.simulate(PLAIN.replace(R=1.0), steps=40, runs=60, key=KEY)
    images = np.stack([truth.observations / 3, *np.zeros((2, 60, 40, 2))], -1)
    images[::3, 7] = np.nan
    start = PLAIN.replace(R=None, encoder=Camera(kf.learn.free(1.0), kf.learn.positive(0.2)))
    found = kf.fit(start, images, states=truth.states, **options)
    assert_allclose(list(found.parameters.values()), [3, 1], rtol=0.15)
    kf.save(tmp_path / "a.npz", found.model)
    loaded = kf.load(tmp_path / "a.npz", like=start)
    assert_allclose(kf.filter(loaded, images).mean, kf.filter(found.model, images).mean)


def test_the_likelihood_may_train_the_noise_but_not_the_observation():
    with pytest.raises(ValueError, match="same observation for every row"):
        kf.fit(PLAIN.replace(encoder=Camera(kf.learn.free(1.0))), IMAGES)
    ys = kf.simulate(PLAIN.replace(R=2.0), steps=500, key=KEY).observations
    start = PLAIN.replace(R=None, encoder=Camera(blur=kf.learn.positive(1.0)))
    found = kf.fit(start, np.stack([ys, 0 * ys, 0 * ys], -1)).parameters["encoder.blur"]
    assert_allclose(
        found, kf.fit(PLAIN.replace(R=kf.learn.positive(1.0)), ys).parameters["R"], 1e-4
    )


def test_whole_numbers_stay_whole_and_a_nan_from_the_encoder_is_no_gap():
    table = jnp.array([[0.0, 1.0], [2.0, 3.0], [np.nan, 0.0]])
    model = PLAIN.replace(encoder=lambda token: table[token])
    assert_allclose(kf.filter(model, [1, 0]).mean, kf.filter(PLAIN, table[::-1][1:]).mean)
    with pytest.raises(kf.FilterError, match="step 1"):
        kf.filter(model, [1, 2])


PARTLY = np.where(np.arange(3) == 2, np.nan, IMAGES[0])
STACKED = beforehand(IMAGES)[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.filter(MODEL, PARTLY), r"ys\[0\] is NaN in part"),
        (lambda: kf.Tracker(MODEL).step(PARTLY[0]), "NaN in part"),
        (lambda: kf.filter(MODEL, IMAGES[..., :2]), "reshape"),
        (
            lambda: kf.filter(PLAIN.replace(encoder=lambda row: row.ravel()[:2]), IMAGES),
            "or a batch",
        ),
        (lambda: kf.filter(PLAIN.replace(encoder=jnp.ravel), IMAGES[0]), "the 2 components"),
        (lambda: kf.filter(PLAIN.replace(R=None, encoder=jnp.sin), np.ones((3, 2))), "needs `R`"),
        (lambda: kf.simulate(MODEL, steps=3, key=KEY), "cannot be drawn"),
        (lambda: kf.monte_carlo(PLAIN, {"a": MODEL}, runs=2, steps=3, key=KEY), "cannot be drawn"),
        (lambda: kf.cost(MODEL), "cannot be exported"),
        (lambda: kf.fit(MODEL.replace(F=kf.learn.free(1.0)), IMAGES, horizon=2), "no `encoder`"),
        (
            lambda: kf.fit(MODEL.replace(F=kf.learn.free(1.0)), IMAGES, optimizer="em"),
            "no `encoder`",
        ),
        (lambda: kf.filter(STACKED, np.ones((12, 2))), "each of 4 sequences"),
        (lambda: kf.filter(STACKED, np.ones((3, 12, 2))), "each of 4 sequences"),
        (lambda: kf.filter(STACKED, np.ones((4, 11, 2))), "each of the 11 steps"),
        (lambda: kf.Tracker(STACKED).step(np.ones(2)), "each of 4 sequences"),
        (lambda: kf.monte_carlo(STACKED, {"a": None}, runs=4, steps=12, key=KEY), "in a study"),
        (lambda: kf.filter(PLAIN, np.ones((4, 12, 2)), kf.IMM([{}, STACKED])), "a mode's"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
