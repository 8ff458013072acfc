"""Filters within bounds, against a filter on a grid and against simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf as kf
from tests.firmware.compiled import needs_compiler, run

KEY, STEPS = jax.random.key(0), 90
UP_AND_DOWN = np.r_[np.ones(60), -np.ones(30)][:, None]
# Q, R, m0, P0, and the size of the input.
CASES = {
    "at rest": (0.0, 0.04, 0.95, 0.01, 0.0),
    "slow": (1e-5, 0.04, 0.98, 1e-3, 0.0),
    "wandering": (1e-3, 0.01, 0.9, 36.0, 0.0),
    "charged to full": (1e-5, 0.01, 0.8, 0.01, 0.01),
    "trickle": (1e-4, 0.01, 0.9, 0.01, 0.003),
}


def cell(Q=1e-4, R=0.01, m0=0.9, P0=0.01, B=0.01, unit=1.0, **others):
    sizes = dict(Q=Q * unit**2, R=R * unit**2, m0=m0 * unit, P0=P0 * unit**2, B=B * unit)
    return kf.LinearModel(F=1.0, H=1.0, **sizes, **{"bounds": (0, unit)} | others)


def simulated(model, runs=None):
    return kf.simulate(model, steps=STEPS, runs=runs, inputs=UP_AND_DOWN, key=KEY)


def on_a_grid(ys, Q, R, m0, P0, B):
    """Means and log-likelihoods. The first and last points hold what has stopped at a bound."""
    edges = np.linspace(0, 1, 501)
    x, cells = np.r_[0, (edges[1:] + edges[:-1]) / 2, 1], np.r_[-np.inf, edges, np.inf]
    moves = {u: np.diff(stats.norm.cdf(cells, x[:, None] + B * u, Q**0.5 + 1e-9)) for u in (1, -1)}
    weights = np.r_[0, np.diff(stats.norm.cdf(edges, m0, P0**0.5)), 0]
    weights, means, total = weights / weights.sum(), [], 0
    for k, u in enumerate(UP_AND_DOWN[:, 0]):
        weights = (weights @ moves[u] if k else weights) * np.exp(-((ys[:, k] - x) ** 2) / R / 2)
        total += np.log(weights.sum(1) / (2 * np.pi * R) ** 0.5)
        weights /= weights.sum(1, keepdims=True)
        means.append(weights @ x)
    return np.array(means).T[..., None], total


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def nees(result, states):
    errors = np.asarray(result.mean - states)[..., None]
    return np.mean(errors.mT @ np.linalg.solve(result.cov, errors)) / states.shape[-1]


@pytest.mark.core("charged to full")
@pytest.mark.parametrize("case", CASES)
def test_it_is_honest_and_near_the_grid_filter(case):
    model = cell(*CASES[case])
    data = simulated(model, 200)
    means, total = on_a_grid(np.asarray(data.observations), *CASES[case])
    filtered, smoothed = (
        verb(model, data.observations, inputs=UP_AND_DOWN) for verb in (kf.filter, kf.smooth)
    )
    for values in (data.states, filtered.mean, smoothed.mean):
        assert values.min() >= 0 and values.max() <= 1
    best = rms(means - data.states)
    assert rms(smoothed.mean - data.states) < best
    assert rms(filtered.mean - data.states) < 1.08 * best
    assert abs(np.mean(filtered.log_likelihood - total)) < 0.6
    assert 0.8 < nees(filtered, data.states) < 1.5 and 0.8 < nees(smoothed, data.states) < 1.5


def test_the_most_probable_path_is_not_too_sure_of_a_state_held_at_a_bound():
    model = cell(*CASES["charged to full"])
    data = simulated(model, 20)
    for verb, options in (
        (kf.smooth, {"iterations": 5}),
        (kf.filter, {"method": kf.MovingHorizon(10, 1)}),
    ):
        assert (
            nees(verb(model, data.observations, inputs=UP_AND_DOWN, **options), data.states) < 1.5
        )


@needs_compiler
def test_the_exported_filter_keeps_them(tmp_path):
    model = cell().replace(B=None, b=0.01)
    ys = np.linspace(0.9, 1.3, 20)[:, None]
    kf.export_c(model, None, tmp_path)
    assert_allclose(run(tmp_path, ys)["mean"], kf.filter(model, ys).mean, 1e-10)


@pytest.mark.parametrize("case", ["trickle", "charged to full"])
def test_particles_agree_with_the_grid_filter(case):
    model = cell(*CASES[case])
    ys = simulated(model, 3).observations
    means, total = on_a_grid(np.asarray(ys), *CASES[case])
    found = kf.filter(model, ys, kf.ParticleFilter(20_000), inputs=UP_AND_DOWN, key=KEY)
    assert rms(found.mean - means) < 1e-3
    assert_allclose(found.log_likelihood, total, atol=0.2)


@pytest.mark.parametrize(
    "low, high",
    [([-np.inf, 0, -np.inf], np.inf), ([-np.inf, 0, 0], np.inf), ([-3, 0, -0.1], [3, np.inf, 0.1])],
)
def test_draws_of_a_correlated_prior_are_those_that_rejection_leaves(low, high):
    full = np.array([[1, 0.9, -0.7], [0.9, 1, -0.9], [-0.7, -0.9, 1]])
    singular = np.array([[1, 0], [0.6, 0.8], [0.6, -0.8]])
    for P0 in (full, singular @ singular.T, np.eye(3)):
        model = kf.LinearModel(
            F=np.eye(3), Q=0.0, H=np.eye(3), R=1.0, m0=np.zeros(3), P0=P0, bounds=(low, high)
        )
        free = np.random.default_rng(0).multivariate_normal(np.zeros(3), P0, 1_000_000)
        kept = free[((free >= low) & (free <= high)).all(1)]
        drawn = np.asarray(kf.simulate(model, steps=1, runs=5000, key=KEY).states[:, 0])
        cloud = kf.filter(model, np.full((1, 3), np.nan), kf.ParticleFilter(5000), key=KEY)
        for mean, std in ((drawn.mean(0), drawn.std(0)), (cloud.mean[0], cloud.std[0])):
            assert_allclose((mean - kept.mean(0)) / kept.std(0), 0, atol=0.06)
            assert_allclose(std, kept.std(0), 0.06)


@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_one_update_is_a_truncated_normal_however_far_outside(dtype, rtol):
    model = kf.LinearModel(F=1.0, Q=0.0, H=1.0, R=1.0, m0=0.0, P0=1.0, bounds=(0, 3))
    ys = np.array([-60, -9, 0, 2, 40], dtype)
    found = jax.jit(lambda ys: kf.filter(model, ys))(ys[:, None, None])
    center, deviation = ys.astype(float) / 2, 0.5**0.5
    exact = stats.truncnorm(-center / deviation, (3 - center) / deviation, center, deviation)
    assert found.mean.dtype == dtype and not found.status.any()
    assert_allclose(found.mean.ravel(), exact.mean(), rtol)
    assert_allclose(found.std.ravel(), exact.std(), rtol)


def test_a_forecast_counts_no_bound_twice_and_stops_at_it():
    resting = kf.forecast(cell(Q=0.0, m0=1.0), [np.nan], steps=89, inputs=0 * UP_AND_DOWN)
    assert_allclose(resting.std, stats.halfnorm.std(scale=0.1), 1e-6)
    rising = kf.forecast(cell(Q=0.0, B=0.05), [0.9], steps=89, inputs=UP_AND_DOWN)
    assert rising.mean.max() <= 1 and rising.observation_mean.max() <= 1
    assert_allclose(rising.mean[[58, 68], 0], [1, 0.5], atol=1e-6)


@pytest.mark.parametrize("method", [kf.Kalman(), kf.UKF(sqrt=True)], ids=["plain", "sqrt"])
def test_a_free_state_that_integrates_a_bounded_one_stays_honest(method):
    model = kf.LinearModel(
        F=[[1, 0.1], [0, 1]], Q=np.diag([0, 1e-3]), H=[[1.0, 0]], R=0.01, m0=[0, 0.1], P0=0.04,
        bounds=([-np.inf, 0], np.inf),
    )  # fmt: skip
    data = kf.simulate(model, steps=STEPS, runs=200, key=KEY)
    found, plain = (
        kf.filter(each, data.observations, method) for each in (model, model.replace(bounds=None))
    )
    assert plain.mean[..., 1].min() < 0 <= found.mean[..., 1].min()
    assert rms(found.mean - data.states) < rms(plain.mean - data.states)
    assert 0.8 < nees(found, data.states) < 1.3


def test_a_full_cell_learns_nothing_false_of_its_current_sensors_bias():
    model = kf.Model(
        f=lambda x, step: x + jnp.array([0.01 * (step.u[0] + x[1]), 0]),
        h=lambda x, step: 3.2 + 0.9 * jnp.sqrt(x[0] + 0.05),
        Q=1e-6, R=1e-3, m0=[0.8, 0], P0=0.01, bounds=([0, -np.inf], [1, np.inf]),
    )  # fmt: skip
    data = simulated(model, 200)
    for verb in (kf.filter, kf.smooth):
        assert 0.8 < nees(verb(model, data.observations, inputs=UP_AND_DOWN), data.states) < 1.5


def test_units_change_nothing_and_distant_bounds_do_not_either():
    ys = simulated(cell(), 200).observations
    found = kf.smooth(cell(), ys, inputs=UP_AND_DOWN)
    small = kf.smooth(cell(unit=1e-9), 1e-9 * ys, inputs=UP_AND_DOWN)
    assert_allclose(small.mean, 1e-9 * found.mean, 1e-9)
    assert_allclose(small.std, 1e-9 * found.std, 1e-7)
    far, free = (kf.smooth(cell(bounds=b), ys[0], inputs=UP_AND_DOWN) for b in ((-9, 9), None))
    for name in ("mean", "cov", "log_likelihood"):
        assert_allclose(getattr(far, name), getattr(free, name), 1e-10)


def test_gradients_are_finite_differences():
    ys = simulated(cell()).observations

    @jax.jit
    def loss(values):
        found = kf.smooth(cell(*values), ys, inputs=UP_AND_DOWN)
        return found.log_likelihood + jnp.sum(found.mean + found.std)

    gradient = jax.jit(jax.grad(loss))
    for Q in (1e-4, 0.0):
        values = np.array([Q, 0.01, 0.9, 0.01, 0.0123])
        steps = 1e-6 * np.diag(values)[values > 0]
        expected = [(loss(values + step) - loss(values - step)) / 2e-6 for step in steps]
        assert_allclose((gradient(values) * values)[values > 0], expected, 1e-4, 1e-6)


def test_the_first_state_is_drawn_from_the_truncated_prior():
    first = simulated(cell(P0=0.25), 200).states[:, 0, 0]
    assert stats.kstest(first, stats.truncnorm(-1.8, 0.2, 0.9, 0.5).cdf).pvalue > 0.01


class OwnUpdate(kf.EKF):
    def update(self, model, state, y, seen, step):
        return super().update(model, state, y, seen & (y < 2), step)


@pytest.mark.parametrize(
    "method",
    [
        OwnUpdate(),
        kf.Kalman(parallel=True),
        kf.Robust(),
        kf.IMM([{}, {"Q": 1.0}]),
        kf.EnsembleKF(9),
        kf.MomentFilter(3),
        kf.ParticleFilter(9),
        kf.ParticleFilter(9, proposal="gaussian"),
        kf.Truncated(kf.EnsembleKF(9), 5),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_method_that_cannot_keep_them_refuses(method):
    with pytest.raises(ValueError, match="`bounds`"):
        kf.smooth(cell(), np.ones(STEPS), method, inputs=UP_AND_DOWN, key=KEY)


def test_tune_and_a_study_draw_within_them():
    model = cell().replace(B=None, b=0.003)
    options = dict(steps=40, runs=100, key=KEY)
    tuned = kf.tune(model.replace(R=kf.learn.positive(1.0)), truth=model, **options)
    assert 0.004 < kf.learn.values(tuned.model).R < 0.025
    assert kf.monte_carlo(model, {"Kalman": kf.Kalman()}, **options).cramer_rao is None


def test_what_would_skip_them_refuses():
    model = kf.LinearModel(F=1.0, Q=0.1, H=1.0, R=1.0, m0=0.5, P0=1.0, bounds=(0, 1))
    ys, marked = np.ones(9), model.replace(Q=kf.learn.positive(0.1))
    for call in (
        lambda: kf.error_covariance(model, steps=3),
        lambda: kf.error_covariance(model.replace(bounds=None), steps=3, truth=model),
        lambda: kf.fit(marked, ys, optimizer="em"),
        lambda: kf.filter(model.replace(sensors={"v": kf.Sensor(1.0, 1.0, gate=0.99)}), ys),
        lambda: kf.sample_posterior(model, ys, key=KEY),
        lambda: kf.filter(model.replace(diffuse=True, m0=None, P0=None), ys),
    ):
        with pytest.raises(ValueError, match="`bounds`"):
            call()


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"bounds": (1, 0)}, "low < high"),
        ({"bounds": (np.nan, 1)}, "low < high"),
        ({"bounds": (0, None)}, "low < high"),
        ({"bounds": ([0, 0], 1)}, "one for each of the 1 states"),
        ({"bounds": 1.0}, r"\(low, high\)"),
        ({"m0": 1.5}, "`m0` must lie within"),
        ({"state_angles": (0,)}, "angle"),
    ],
)
def test_bad_bounds_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        cell(**changes)
