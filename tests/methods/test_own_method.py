"""A method that a user writes gets every verb."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.oracles import brute_force, random_problem

KEY = jax.random.key(0)


class Textbook(kf.Method):
    def init(self, model, step):
        return model.prior()

    def predict(self, model, state, step):
        mean, F, Q = model.linearize_move(state[0], step)
        return mean, F @ state[1] @ F.T + Q

    def update(self, model, state, y, seen, step):
        mean, cov = state
        expected, H, R = model.linearize_observation(mean, step)
        gain = jnp.where(seen[0], cov @ H.T / (H @ cov @ H.T + R), 0)
        mean, cov = mean + gain @ (y - expected), cov - gain @ H @ cov
        return (mean, cov), kf.Estimate(mean, cov, extras={"gain": gain})


class Average(kf.Method):
    weight: jax.Array

    def init(self, model, step):
        return model.prior()[0]

    def predict(self, model, state, step):
        return state

    def update(self, model, state, y, seen, step):
        mean = state + jnp.where(seen, self.weight * (y - state), 0)
        return mean, kf.Estimate(mean)


@pytest.mark.core
def test_smoothing_and_draws_come_for_nothing():
    arguments, ys, inputs = random_problem(1, n=2, m=1)
    model, exact = kf.LinearModel(**arguments), brute_force(arguments, ys, inputs)
    smoothed = kf.smooth(model, ys, Textbook(), inputs=inputs)
    assert_allclose(smoothed.mean, exact.mean)
    assert_allclose(smoothed.cov, exact.cov)
    assert smoothed.log_likelihood is None
    paths = kf.sample_posterior(model, ys, Textbook(), inputs=inputs, key=KEY, draws=40_000)
    assert_allclose(
        np.cov(np.reshape(paths, (40_000, -1)).T), exact.joint_cov, rtol=0.05, atol=0.04
    )
    assert kf.filter(model, ys, Textbook(), inputs=inputs).extras["gain"].shape == (7, 2, 1)


def test_a_method_without_covariance_is_tuned_to_the_steady_gain():
    walk = kf.LinearModel(F=1.0, H=1.0, Q=1.0, R=2.0, m0=0.0, P0=2.0)
    start = Average(kf.learn.bounded(0.05, 0, 1))
    tuned = kf.tune(walk, start, steps=40, key=KEY)
    assert_allclose(float(tuned.method.weight), 0.5, atol=0.02)
    ahead = kf.forecast(walk, [4.0], Average(jnp.array(0.5)), steps=2)
    assert_allclose(ahead.observation_mean, [[2], [2]])
    assert ahead.cov is None
    with pytest.raises(ValueError, match="Average reports no covariance"):
        kf.smooth(walk, [1.0], start)
    with pytest.raises(ValueError, match="no likelihood"):
        kf.fit(walk, [1.0], start)
    with pytest.raises(ValueError, match="Average cannot start from diffuse=True"):
        kf.filter(walk.replace(diffuse=True), [1.0], start)
