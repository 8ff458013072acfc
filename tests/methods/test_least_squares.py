import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxkf as kf
from jaxkf.data.timeline import Rows, Timeline
from tests.oracles import finite_differences, random_covariance

ELS = kf.ExtendedLeastSquares
H = np.array([[1.0, 0.5, 0.0], [0.0, -1.0, 2.0]])


def swirl(x, step):
    return 0.8 * x + 0.3 * jnp.sin(x[::-1])


def bent(x, step):
    return H @ x + 0.2 * x[:2] * x[1:]


def straight(x, step):
    return H @ x + 1.0


def problem(seed, h):
    rng = np.random.default_rng(seed)
    noises = dict(Q=random_covariance(rng, 3), R=random_covariance(rng, 2))
    model = kf.Model(f=swirl, h=h, m0=rng.normal(size=3), P0=1.0, predict_first=True, **noises)
    ys = rng.normal(size=(6, 2))
    ys[1, 0], ys[3], ys[4, 1] = np.nan, np.nan, np.nan
    return model, ys, random_covariance(rng, 3)


def numerical_step(model, weight, previous, y, linearize_at):
    """The minimum of a step's loss, and the loss there."""
    predicted, seen = np.asarray(swirl(previous, None)), ~np.isnan(y)
    point = previous if linearize_at == "previous" else predicted
    slope = finite_differences(lambda x: model.h(x, None), point)
    roots = [np.linalg.cholesky(c) for c in (np.asarray(model.R)[np.ix_(seen, seen)], weight)]

    def residuals(x):
        misses = (y - model.h(point, None) - slope @ (x - point))[seen], x - predicted
        return np.concatenate([*map(np.linalg.solve, roots, misses)])

    found = least_squares(residuals, predicted, jac="3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return found.x, 2 * found.cost


@pytest.mark.parametrize(
    ("h", "linearize_at", "own_weight"),
    [(bent, "previous", False), (bent, "predicted", True), (straight, "previous", True)],
)
def test_a_step_is_the_minimum_of_its_loss(h, linearize_at, own_weight):
    for seed in range(3):
        model, ys, weight = problem(seed, h)
        method = ELS(weight if own_weight else None, linearize_at=linearize_at, diagnostics=True)
        result = kf.filter(model, ys, method)
        means = np.vstack([model.m0, result.mean])
        for k, y in enumerate(ys):
            used = weight if own_weight else model.Q
            mean, loss = numerical_step(model, used, means[k], y, linearize_at)
            np.testing.assert_allclose(means[k + 1], mean, atol=1e-6)
            assert result.extras["loss"][k] == pytest.approx(loss, rel=1e-6, abs=1e-12)


def test_a_q_that_depends_on_the_state_is_read_at_the_last_estimate():
    def noise(x, step):
        return jnp.diag(0.1 + x**2)

    model, ys, _ = problem(0, bent)
    result = kf.filter(model.replace(Q=noise), ys, ELS(linearize_at="predicted"))
    means = np.vstack([model.m0, result.mean])
    for k, y in enumerate(ys):
        expected = numerical_step(model, noise(means[k], None), means[k], y, "predicted")[0]
        np.testing.assert_allclose(means[k + 1], expected, atol=1e-6)


@pytest.mark.parametrize("h", [bent, straight])
def test_the_plain_filter_never_differentiates_f(h):
    @jax.custom_jvp
    def opaque(x):
        return swirl(x, None)

    @opaque.defjvp
    def _(primals, tangents):
        raise AssertionError("f was linearised")

    model, ys, _ = problem(0, h)
    plain = kf.filter(model.replace(f=lambda x, step: opaque(x)), ys, ELS())
    assert plain.cov is None and not plain.extras
    np.testing.assert_allclose(plain.mean, kf.filter(model, ys, ELS(diagnostics=True)).mean)


@pytest.mark.parametrize(
    ("changes", "constant"),
    [
        ({}, True),
        ({"h": lambda x, step: H @ x + step.t}, True),
        ({"h": bent}, False),
        ({"h": lambda x, step: H @ jnp.abs(x)}, False),
        ({"h": lambda x, step: step.t * H @ x}, False),
        ({"Q": lambda step: step.dt}, False),
        ({"R": np.arange(1.0, 7)}, False),
    ],
)
@pytest.mark.core
def test_the_gain_is_computed_once_only_where_it_is_constant(changes, constant):
    timeline = Timeline(problem(0, straight)[0].replace(**changes), Rows(), 6)
    prepared = jax.eval_shape(lambda: ELS().prepare(timeline.model, timeline.at(0).step)._constant)
    assert (prepared is not None) == constant


def test_error_moments_are_exact_on_a_linear_model():
    model, bias = kf.problems.landing(), np.array([0.5, -0.2])
    method = ELS([[1e-3, 1e-3], [1e-3, 1e-2]], diagnostics=True, initial_bias=bias)
    result = kf.filter(model, np.zeros(30), method)
    mean = result.extras["error_mean"]
    np.testing.assert_allclose(
        result.cov + mean[:, :, None] * mean[:, None, :],
        kf.error_covariance(model, method, steps=30, truth=model.replace(m0=model.m0 - bias)),
        rtol=1e-9,
    )


def test_a_singular_q_that_gives_no_gain_is_reported():
    with pytest.raises(kf.FilterError, match="without bound"):
        kf.filter(kf.problems.landing(), np.zeros(30), ELS())


def true_errors(model, weight, seen):
    """The largest variance of the error at each step, by the recursion for any gain."""
    F, Q, H, R, P = (np.asarray(getattr(model, name), float) for name in ("F", "Q", "H", "R", "P0"))
    found = []
    for rows in seen:
        sensor, noise = H[rows], R[np.ix_(rows, rows)]
        gain = weight @ sensor.T @ np.linalg.inv(sensor @ weight @ sensor.T + noise)
        keep = np.eye(len(P)) - gain @ sensor
        P = keep @ P @ keep.T + gain @ noise @ gain.T
        found.append(np.diag(P).max())
        P = F @ P @ F.T + Q
    return np.array(found)


@pytest.mark.parametrize(("dtype", "varies"), [("f8", False), ("f4", False), ("f8", True)])
def test_gaps_under_which_the_error_grows_are_reported(dtype, varies):
    steps, rng = np.arange(800)[:, None], np.random.default_rng(0)
    patterns = {
        "no gap": np.ones((800, 2), bool),
        "the second stops": (steps < 20) | np.array([True, False]),
        "a dropout": (np.abs(steps - 50) > 1) | np.array([True, False]),
        "a silence": (np.abs(steps - 200) > 15) | np.zeros(2, bool),
        "in turns": steps % 2 == np.arange(2),
        **{f"one in {k}": (steps % k == 0) | np.zeros(2, bool) for k in (2, 3, 20, 30)},
        **{f"at random {k}": rng.random((800, 2)) < 0.9 for k in range(5)},
    }
    cases = {
        "two of the position": ([[1, 1], [0, 1]], [[1, 0], [1, 0]], [[1, 0.3], [0.3, 0.2]]),
        "a misleading weight": ([[1, 1], [0, 1]], np.eye(2), [[2, -0.2], [-0.2, 1]]),
        "a state left alone": ([[0.9, 1], [0, 1.05]], np.eye(2), np.eye(2)),
    }
    verdicts = {}
    for case, (F, H, weight) in cases.items():
        given = dict(F=F, H=H, Q=np.diag([0, 0.1]), R=np.diag([4, 1]), m0=[0, 0], P0=np.eye(2))
        model = kf.LinearModel(**{name: np.array(value, dtype) for name, value in given.items()})
        told = model.replace(R=np.tile(model.R, (800, 1, 1))) if varies else model
        for name, seen in patterns.items():
            ys = np.where(seen, 1, np.nan).astype(dtype)
            result = kf.filter(told, ys, ELS(np.array(weight, dtype)), throw=False)
            errors = true_errors(model, np.array(weight), seen)
            verdicts[case, name] = result.status == kf.Status.UNSTABLE
            assert verdicts[case, name] == (errors[-1] > 1e6), (case, name, errors[-1])
            if result.status:
                assert errors[: result.failed_step + 1].max() > 1e4, (case, name)
    assert verdicts["two of the position", "one in 20"]
    assert verdicts["a misleading weight", "the second stops"]
    assert verdicts["a state left alone", "the second stops"]
    assert not any(verdicts[case, name] for case in cases for name in ("no gap", "a silence"))


@pytest.mark.core
def test_units_and_float32(float32):
    def mean(scale):
        sizes = dict(Q=scale**2, R=2 * scale**2, P0=scale**2, m0=scale * np.ones(3))
        model = kf.LinearModel(F=0.9, H=H, **sizes)
        return kf.filter(model, scale * problem(0, bent)[1], ELS()).mean / scale

    assert mean(1.0).dtype == np.float32
    for scale in (1e-6, 1e6):
        np.testing.assert_allclose(mean(scale), mean(1.0), rtol=1e-4, atol=1e-5)


def steady_rmse(model, method):
    data = kf.simulate(model, steps=100, runs=2000, key=jax.random.key(99))
    means = kf.filter(model, data.observations, kf.learn.values(method)).mean
    return np.sqrt(np.mean((means - data.states)[:, 50:, 0] ** 2))


def test_tuning_gains_a_tenth_in_the_dead_zone():
    model = kf.problems.dead_zone(0.33)
    tuned = kf.tune(model, ELS(kf.learn.covariance(model.Q)), steps=100, key=jax.random.key(0))
    assert steady_rmse(model, tuned.method) < 0.9 * steady_rmse(model, ELS(model.Q))


def test_the_dead_zone_traps_it_at_zero_but_not_sigma_points():
    model = kf.problems.dead_zone(0.33).replace(m0=np.zeros(2))
    assert not kf.filter(model, np.ones((2000, 100, 1)), ELS(model.Q)).mean.any()
    assert kf.filter(model, np.ones(10), kf.UKF()).mean[-1, 0] > 0.5


@pytest.mark.core
def test_the_problems_have_the_stated_deviations_and_zones():
    for model, edge in ((kf.problems.saturation(0.1), 4.8), (kf.problems.dead_zone(5), 15.0)):
        np.testing.assert_allclose(np.sqrt(np.diag(model.P0)), [1, 0.5], rtol=1e-3)
        seen = model.observe(jnp.array([edge, 0]), kf.Step(0, 0, 1, params=model.params))
        assert seen[0] / (0.83 * edge) == pytest.approx(0.9, abs=2e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ELS([1.0, 2.0]), "a number or a square matrix"),
        (lambda: ELS([[1, 2], [2, 1]]), "`weight` must be positive semidefinite"),
        (lambda: ELS(linearize_at="now"), "`linearize_at` must be one of"),
        (lambda: ELS(initial_bias=[1, 0]), "no effect without diagnostics"),
        (
            lambda: kf.filter(kf.problems.landing(), [1], ELS(np.eye(3))),
            r"must have shape \(2, 2\)",
        ),
        (lambda: kf.problems.dead_zone(0), "one positive number"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_the_default_weight_may_not_leave_a_velocity_uncorrected():
    model = kf.LinearModel(F=[[1, 1], [0, 1]], Q=0.01, H=[1.0, 0], R=1.0, m0=[0, 0], P0=1.0)
    ys = np.arange(400.0)
    # The true error of that gain does grow without bound, and a given weight is left to `tune`.
    errors = kf.error_covariance(model, ELS(model.Q), steps=400)[:, 1, 1]
    np.testing.assert_allclose(errors, 1 + 0.01 * np.arange(400), rtol=1e-9)
    assert kf.filter(model, ys, ELS(), throw=False).status == kf.Status.UNSTABLE

    tied = model.replace(Q=np.array([[1 / 3, 1 / 2], [1 / 2, 1]]))
    np.testing.assert_allclose(kf.filter(tied, ys, ELS()).mean[-1, 1], 1, atol=1e-6)
    known_velocity, apart = model.replace(Q=np.diag([0.01, 0])), model.replace(F=np.eye(2))
    for harmless in (known_velocity, apart):
        assert kf.filter(harmless, ys, ELS()).status == kf.Status.OK
