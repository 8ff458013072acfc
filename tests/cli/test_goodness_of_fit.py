"""The comparison of the ready models, and the sizes of a filter's faults."""

import numpy as np
import pytest

import jaxkf as kf
from jaxkf.cli.goodness_of_fit import faults_of
from jaxkf.cli.ready.bank import Bank
from jaxkf.cli.ready.holdout import NAIVE, compare_models
from jaxkf.cli.ready.models import Noise
from jaxkf.io.times import Times

K = np.arange(400)


def judged(ys, times=K, kind="number", tracks=(K,)):
    return compare_models(ys, Times("t", kind, times * 1.0, times), list(tracks), [], Noise())


@pytest.mark.parametrize("order", [1, 3])
def test_the_bank_is_the_library_s_filter(order):
    rng = np.random.default_rng(0)
    times, ys = rng.uniform(0.5, 2, 40).cumsum(), rng.normal(size=40).cumsum()
    waves = dict(period=7.0, harmonics=1, season_noise=0.02, season_variance=1e4)
    model = kf.problems.acceleration(acceleration_noise=0.3, R=0.7)
    if order == 1:
        model = kf.problems.level(level_noise=0.3, R=0.7, **waves)
    bank = Bank(
        *np.array([[order]]), *np.array([[0.7], [0.3], [0.02]]), np.array([1 / 7][: order == 1])
    )
    _, errors, variances = bank.run(ys, times)
    result = kf.filter(model, ys, times=times)
    np.testing.assert_allclose(errors[5:], result.innovation[5:], atol=1e-4)
    np.testing.assert_allclose(variances[5:], result.innovation_cov[5:, 0], rtol=1e-4)


def test_the_model_that_made_the_data_wins():
    found = []
    for seed in range(8):
        white, other = np.random.default_rng(seed).normal(size=(2, 400))
        walk, drift = judged(white.cumsum()), judged(white.cumsum().cumsum() / 10 + other)
        assert walk.better_than("trend")[0].flags == "level" and walk.better_than("level") is None
        found.append(drift.better_than("level") is not None and drift.better_than("trend") is None)
    assert sum(found) >= 6


@pytest.mark.core
def test_forecasts_are_judged_on_the_end_alone_and_in_any_unit():
    ys = np.random.default_rng(0).normal(size=400).cumsum()
    result = judged(ys)
    assert (result.held_out, result.horizons, result.candidates[0].model) == (80, [1, 6, 40], NAIVE)
    expected = [np.sqrt(np.mean((ys[319 + h :] - ys[319:-h]) ** 2)) for h in result.horizons]
    np.testing.assert_allclose(result.candidates[0].errors, expected)
    scaled = judged(1e-9 * ys + 1e-6, 3600 * K)
    for candidate, other in zip(result.candidates, scaled.candidates, strict=True):
        np.testing.assert_allclose(other.errors, 1e-9 * np.array(candidate.errors), rtol=1e-5)
    other = judged(np.where(K < 320, ys, K))
    leads = [
        np.diff([e.log_likelihood for e in found.candidates[1:4]]) for found in (result, other)
    ]
    np.testing.assert_allclose(*leads)
    assert judged(ys[:12], K[:12], tracks=[K[:12]]) is None


def test_a_season_is_proposed():
    for seed in range(3):
        noise = np.random.default_rng(seed).normal(size=400)
        ys = 5 * np.sin(2 * np.pi * K / 24) + noise
        assert judged(ys, 3600 * K, "date").better_than("trend")[0].period == "24h"
        assert judged(ys + K / 10).better_than("trend")[0].period == "24"
        assert all(candidate.period is None for candidate in judged(noise).candidates)


def test_the_sizes_of_faults():
    from scipy.signal import lfilter

    def sizes(z):
        z = z[:, None]
        fields = dict.fromkeys(("mean", "cov", "log_likelihood", "log_likelihood_terms", "extras"))
        result = kf.Filtered(
            **fields, status=0, failed_step=-1, innovation=z, innovation_cov=np.ones((len(z), 1, 1))
        )
        return {
            fault.kind: (fault.size, fault.is_large) for fault in faults_of(kf.diagnose(result), z)
        }

    for seed in range(3):
        white = np.random.default_rng(seed).normal(size=50_000)
        assert sizes(2 * white)["spread"] == (pytest.approx(2, rel=0.02), True)
        for memory, is_large in ((0.1, False), (0.8, True)):
            gain = 1 - np.sqrt(1 - memory**2)
            found = sizes(lfilter([1 - gain], [1, -memory], white))["correlation"]
            assert found == (pytest.approx(gain, rel=0.2), is_large)
        white[::100] = 10
        assert sizes(white)["tails"] == (pytest.approx(0.5, abs=0.02), True)
