"""Inflation leaves alone what no observation reaches."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.methods.quick import filtered, smoothed

pytestmark = pytest.mark.usefixtures("float32")

KEY, STEPS = jax.random.key(0), 100
WALKS = kf.LinearModel(F=np.eye(2), Q=0.005, H=np.eye(2), R=1.0, m0=np.zeros(2), P0=1.0)
YS = np.random.default_rng(0).normal(size=(STEPS, 2)).astype(np.float32)
HALF_SEEN = np.where([True, False], YS, np.nan)
FREE = np.sqrt(1 + 0.005 * np.arange(STEPS))  # the deviation of a walk that is never seen


@pytest.mark.parametrize("verb", [filtered, smoothed])
@pytest.mark.parametrize("inflation", [1.05, 0.95])
@pytest.mark.core("1.05-filtered")
def test_a_state_out_of_reach_keeps_its_own_spread(verb, inflation):
    far, near = [[0, 0], [np.inf, np.inf]], [[0, np.inf], [np.inf, 0]]
    for ys, distance in ((YS, far), (HALF_SEEN, near)):
        method = kf.EnsembleKF(1000, inflation=inflation, localization=1.0, distance=distance)
        assert_allclose(verb(WALKS, ys, method, KEY).std[:, 1], FREE, rtol=0.08)


@pytest.mark.parametrize("deterministic", [False, True])
def test_so_does_one_that_no_sensor_tells_of(deterministic):
    method = kf.EnsembleKF(1000, inflation=1.05, deterministic=deterministic)
    result = filtered(WALKS, HALF_SEEN, method, KEY)
    assert_allclose(result.std[:, 1], FREE, rtol=0.08)
    variance = 1 - 0.005
    for _ in YS:
        variance = 1 / (1 / (1.05**2 * (variance + 0.005)) + 1)
    assert_allclose(result.cov[-1, 0, 0], variance, rtol=0.15)

    # The difference of the two is never seen, and may gain only what their sum loses.
    summed = filtered(WALKS.replace(H=np.ones((2, 2))), YS, method, KEY)
    assert np.all(summed.std < 1.08 * FREE[:, None])


def test_chance_correlations_do_not_let_it_grow_in_a_long_run():
    """The seen state forgets at once, so its updates take next to nothing from the other."""
    model = WALKS.replace(F=np.diag([0.0, 1]), Q=np.diag([0.01, 0]))
    ys = np.tile(HALF_SEEN, (30, 1))
    spreads = filtered(model, ys, kf.EnsembleKF(20, inflation=1.05), KEY).std[:, 1]
    assert spreads.max() < 1.05 * spreads[0]


def test_a_forecast_is_not_inflated():
    ahead = kf.forecast(WALKS, YS, kf.EnsembleKF(1000, inflation=1.05), steps=50, key=KEY)
    assert_allclose(np.diagonal(ahead.cov[-1] - ahead.cov[0]), 49 * 0.005, rtol=0.2)
