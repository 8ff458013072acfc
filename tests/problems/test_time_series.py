import datetime

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import block_diag, expm
from statsmodels.tsa.statespace.initialization import Initialization

import jaxkf as kf

RULE = dict(R=0.3, harmonics=2, season_noise=0.02, season_variance=2.0)


def van_loan(drift, intensity, dt):
    n = len(drift)
    joint = expm(np.block([[-drift, intensity], [np.zeros((n, n)), drift.T]]) * dt)
    return joint[n:, n:].T, joint[n:, n:].T @ joint[:n, n:]


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.core("2")
def test_the_matrices_solve_the_differential_equation_over_any_step(order):
    noises = np.array([[0.3, 0.1], [0.2, 0.5], [0.7, 0.4]])[:order]
    seasons = np.array([[0.1, 0.2], [0.3, 0.4]])
    names = ("level_noise", "slope_noise", "acceleration_noise")
    model = (kf.problems.level, kf.problems.trend, kf.problems.acceleration)[order - 1](
        **dict(zip(names, noises, strict=False)),
        period=[5.0, 1.3],
        harmonics=[2, 1],
        season_noise=seasons,
        dimensions=2,
    )
    model = kf.learn.values(model)
    turns = [2 * np.pi * f * np.array([[0, 1], [-1, 0]]) for f in (1 / 5, 2 / 5, 1 / 1.3)]
    drift = np.kron(block_diag(np.eye(order, k=1), *turns), np.eye(2))
    intensity = np.diag(np.vstack([noises, seasons[[0, 0, 0, 0, 1, 1]]]).ravel())
    matrices = jax.jit(lambda step: (model.F(step), model.Q(step)))
    for dt in (0.0, 0.01, 1.0, 3.7):
        found = matrices(kf.Step(1, np.float64(0), np.float64(dt), params=model.params))
        np.testing.assert_allclose(found, van_loan(drift, intensity, dt), atol=1e-10)
    seen = [name for name, weight in zip(model.state_names, model.H[1], strict=True) if weight]
    assert seen == ["level_1", "season1_cos1_1", "season1_cos2_1", "season2_cos1_1"]


def co2():
    return sm.datasets.co2.load_pandas().data.co2.iloc[:200]


def test_trend_and_season_have_the_likelihood_of_statsmodels_in_any_unit_and_with_uneven_rows():
    ys, level, slope, period = co2(), 0.02, 0.003, 365.25 / 7
    peer = sm.tsa.UnobservedComponents(
        ys, "lltrend", freq_seasonal=[{"period": period, "harmonics": 2}]
    )
    start = Initialization(6)
    start.set((0, 2), "diffuse")
    start.set((2, 6), "known", constant=np.zeros(4), stationary_cov=2 * np.eye(4))
    peer.ssm.initialization, peer.loglikelihood_burn = start, 0
    # In discrete time the same process has a sixth of the slope's noise less in its level.
    expected = peer.loglike([0.3, level - slope / 6, slope, 0.02])

    # Weeks without a value are left out, and as many empty rows added between the others.
    seen = ys.notna().to_numpy()
    weeks = np.concatenate([np.flatnonzero(seen), np.arange(np.sum(~seen)) + 100.37])
    order = np.argsort(weeks)
    uneven = np.concatenate([ys[seen], ys[~seen]])[order]
    for values, times, unit in ((ys.to_numpy(), np.arange(200.0), 1), (uneven, weeks[order], 6e5)):
        noises = dict(level_noise=level / unit, slope_noise=slope / unit**3)
        options = RULE | dict(season_noise=0.02 / unit, period=period * unit)
        found = kf.filter(kf.problems.trend(**noises, **options), values, times=times * unit)
        # A diffuse slope carries its unit into the likelihood.
        assert found.log_likelihood + np.log(unit) == pytest.approx(expected, abs=1e-7)


def test_a_season_far_longer_than_the_step_is_found_in_float32(float32):
    t = np.arange(3000)
    wave = 5 + 2 * np.sin(2 * np.pi * t / 1440)
    ys = wave + 0.3 * np.random.default_rng(0).normal(size=len(t))
    model = kf.problems.level(level_noise=0, period=1440, **RULE | dict(season_noise=0, R=0.09))
    result = kf.filter(model, ys)
    assert result.mean.dtype == np.float32
    assert result.mean[-1, 0] == pytest.approx(5, abs=0.03)
    assert np.hypot(*result.mean[-1, 1:3]) == pytest.approx(2, abs=0.03)


def test_only_what_is_left_out_or_marked_is_learned():
    assert len(kf.learn.raws(kf.problems.trend())) == 2
    assert len(kf.learn.raws(kf.problems.trend(level_noise=None, period=7))) == 5
    assert len(kf.learn.raws(kf.problems.trend(slope_noise=1, R=[1, 2], dimensions=2))) == 0
    assert len(kf.learn.raws(kf.problems.level(R=1, period=kf.learn.positive(7)))) == 4
    periods = ["24h", datetime.timedelta(weeks=1)]
    assert kf.problems.level(period=periods).params["period"].tolist() == [86_400, 604_800]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(slope_noise=-1.0), "must not be negative"),
        (dict(slope_noise=[1.0, 2.0]), "must be one number"),
        (dict(period=0), "positive number"),
        (dict(period="12"), "no unit"),
        (dict(period=[7, 365], harmonics=[1]), "each of the 2 periods"),
        (dict(harmonics=2), "needs a `period`"),
        (dict(dt=0), "`dt` must be one positive"),
        (dict(Q=1.0), "`Q` is not an argument .* slope_noise"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kf.problems.trend(**options)
