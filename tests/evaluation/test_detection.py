import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import jaxkf as kf

STEPS, RUNS = 12, 20_000
SIGNAL = np.sin(np.arange(STEPS))
NULL = kf.LinearModel(F=0.8, Q=0.36, H=1.0, R=1.0, m0=0.0, P0=1.0, D=0.0)
ALTERNATIVE = NULL.replace(D=1.0)
COV = 0.8 ** np.abs(np.subtract.outer(np.arange(STEPS), np.arange(STEPS))) + np.eye(STEPS)
QUIET = np.random.default_rng(0).multivariate_normal(np.zeros(STEPS), COV, RUNS)[..., None]
OPTIONS = dict(inputs=SIGNAL, runs=RUNS, key=jax.random.key(0))


@pytest.mark.core
def test_the_running_ratio_is_that_of_the_joint_densities():
    ys = QUIET[0, :, 0]
    found = kf.log_likelihood_ratio(NULL.replace(D=None), ALTERNATIVE, ys, inputs=SIGNAL)
    for k in range(1, STEPS + 1):
        law = multivariate_normal(cov=COV[:k, :k])
        assert found[k - 1] == pytest.approx(law.logpdf(ys[:k] - SIGNAL[:k]) - law.logpdf(ys[:k]))


@pytest.mark.core
def test_the_curve_is_the_closed_form():
    curve = kf.roc(NULL, ALTERNATIVE, steps=STEPS, **OPTIONS)
    distance = np.sqrt(SIGNAL @ np.linalg.solve(COV, SIGNAL))
    inner = curve.false_alarm > 0.02
    expected = norm.sf(norm.isf(curve.false_alarm[inner]) - distance)
    np.testing.assert_allclose(curve.detection[inner], expected, atol=0.025)
    assert curve.area == pytest.approx(norm.cdf(distance / np.sqrt(2)), abs=0.005)
    assert curve.power(0.1) == pytest.approx(norm.sf(norm.isf(0.1) - distance), abs=0.015)
    assert curve.threshold(0.1) == pytest.approx(distance * (norm.isf(0.1) - distance / 2), abs=0.1)


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize("rate", [0.2, 0.02])
def test_false_alarms_come_at_the_rate_asked_for_with_and_without_gaps(rate, sequential):
    ys = QUIET.copy()
    ys[::2, 2:9] = np.nan
    found = kf.detect(NULL, ALTERNATIVE, ys, false_alarm=rate, sequential=sequential, **OPTIONS)
    for half in (found.detected[::2], found.detected[1::2]):
        assert half.mean() == pytest.approx(rate, abs=3.5 * np.sqrt(3 * rate * (1 - rate) / RUNS))
    run = np.flatnonzero(found.detected)[0]
    first = np.argmax(found.log_ratio[run] > found.threshold[run])
    assert found.step[run] == (first if sequential else STEPS - 1)
    assert np.all(found.step[~found.detected] == -1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(false_alarm=5), "between 0 and 1"),
        (dict(false_alarm=1e-6), "give at least runs=1000000"),
        (dict(key=None), "needs a `key`"),
        (dict(inputs=np.ones((RUNS, STEPS))), "that all sequences share"),
        (dict(method=[kf.EKF()]), "one for each model"),
    ],
)
@pytest.mark.core("changes0-between 0 and 1")
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        kf.detect(NULL, ALTERNATIVE, QUIET, **OPTIONS | dict(false_alarm=0.1) | changes)
