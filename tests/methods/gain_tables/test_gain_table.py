import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import jaxkf as kf
from jaxkf.methods.gain_tables.segmentation import best_pieces
from tests.oracles import finite_differences, random_covariance, random_problem

LANDING = kf.problems.landing()


def test_steps_count_from_one_and_the_last_value_is_held():
    table = kf.GainTable([[{1: 1.0, 3: 0.5}, 0.1], [{3: (0.0, 0.4), 5: (0.3, 0.2)}, {2: 7, 4: 8}]])
    expected = [
        [[1, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5], [0.1] * 7],
        [[0, 0.2, 0.4, 0.3, 0.2, 0.2, 0.2], [7, 7, 8, 8, 8, 8, 8]],
    ]
    np.testing.assert_allclose(table.gains(7), np.moveaxis(expected, -1, 0), atol=1e-15)


@pytest.mark.core
def test_prints_as_a_table():
    lines = str(kf.GainTable([{1: 1.0, 15: 0.32, 300: 0.1}, {4: (0.5, 0.25)}])).splitlines()
    assert [" ".join(line.split()) for line in lines[1:]] == [
        "entry steps gain",
        "K[0, 0] 1 1",
        "2-15 0.32",
        "16 on 0.1",
        "K[1, 0] 1-4, then held 0.5 to 0.25",
    ]


def test_with_a_segment_for_each_step_it_is_the_kalman_filter():
    for seed in range(3):
        arguments, _, inputs = random_problem(seed, steps=20)
        model, ys = kf.LinearModel(**arguments), np.random.default_rng(seed).normal(size=(20, 2))
        table = kf.GainTable.from_kalman(model, steps=20, segments=20)
        np.testing.assert_allclose(
            kf.filter(model, ys, table, inputs=inputs).mean,
            kf.filter(model, ys, inputs=inputs).mean,
            atol=1e-10,
        )


def test_nonlinear_model_with_gaps_against_a_plain_loop_and_online():
    model = kf.problems.ranging()
    table = kf.GainTable.from_kalman(model, steps=15, segments=3, linear=True)
    ys = np.array(kf.simulate(model, steps=20, key=jax.random.key(0)).observations)
    ys[3], ys[5, 0], ys[9, 1] = np.nan, np.nan, np.nan
    x, expected, tracker = np.array(model.m0), [], kf.Tracker(model, table)
    for y, gain in zip(ys, np.asarray(table.gains(20)), strict=True):
        x = x + gain @ np.nan_to_num(y - np.hypot(x[0] - np.array([0, 50]), x[1]))
        expected.append(x)
        x = x + [0.1 * x[2] * np.cos(x[3]), 0.1 * x[2] * np.sin(x[3]), -0.01 * x[2], 0]
        tracker = tracker.step(y)
    result = kf.filter(model, ys, table)
    np.testing.assert_allclose(result.mean, expected, rtol=1e-12)
    np.testing.assert_allclose(tracker.mean, expected[-1], rtol=1e-12)
    assert result.cov is None and result.log_likelihood is None


def test_angles_take_the_short_way_round(float32):
    angles = dict(state_angles=[0], observed_angles=[0])
    model = kf.LinearModel(F=1, H=1, Q=1, R=1, m0=3.0, P0=1, **angles)
    mean = kf.filter(model, [-3.0], kf.GainTable(0.75)).mean
    assert mean.dtype == np.float32
    assert mean[0, 0] == pytest.approx(-3 - 0.25 * (2 * np.pi - 6), rel=1e-6)


@pytest.mark.parametrize("linear", [False, True])
def test_segmentation_is_the_best_of_all(linear):
    sequences, counts = np.random.default_rng(0).normal(size=(8, 10)).cumsum(1), np.arange(1, 9)

    def error(sequence, ends):
        parts = [part for part in np.split(sequence, ends) if len(part) > 1 + linear]
        return sum(np.polyfit(range(len(p)), p, int(linear), full=True)[1][0] for p in parts)

    for sequence, count, pieces in zip(
        sequences, counts, best_pieces(sequences, counts, linear), strict=True
    ):
        least = min(error(sequence, c) for c in itertools.combinations(range(1, 10), count - 1))
        lengths = np.diff([0, *pieces])
        lines = map(np.linspace, *np.resize(np.transpose([*pieces.values()]), (2, count)), lengths)
        assert len(pieces) == count
        assert np.sum((np.concatenate([*lines]) - sequence) ** 2) == pytest.approx(least, abs=1e-10)


def riccati_gain(F, H, Q, R):
    P = solve_discrete_are(F.T, H.T, Q, R)
    return P @ H.T @ np.linalg.inv(H @ P @ H.T + R)


def steady(F, H, Q, R, P0=1.0):
    model = kf.LinearModel(F=F, H=H, Q=Q, R=R, m0=0.0, P0=P0)
    return kf.GainTable.steady_state(model).gains(1)[0]


@pytest.mark.parametrize(("rank_q", "rank_r"), [(3, 2), (1, 2), (3, 1), (3, 0)])
@pytest.mark.core("3-2")
def test_steady_state_matches_scipy(rank_q, rank_r):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        F, H, Q = (
            rng.normal(size=(3, 3)),
            rng.normal(size=(2, 3)),
            random_covariance(rng, 3, rank_q),
        )
        R = random_covariance(rng, 2, rank_r) if rank_r else np.zeros((2, 2))
        for size, vague in ((1.0, 1.0), (1e-12, 1e8), (1e12, 1e-8)):
            gain = steady(F, H, size * Q, size * R, size * vague)
            np.testing.assert_allclose(gain, riccati_gain(F, H, Q, R), rtol=1e-7, atol=1e-9)


def test_steady_state_is_differentiable():
    def gain(solve, p):
        xp = np if solve is riccati_gain else jnp
        F, H = xp.array([[1, p[0]], [0, 1]]), xp.array([[1.0, 0]])
        return solve(F, H, xp.diag(xp.array([0, p[1]])), xp.array([[p[2]]]))

    point = np.array([0.3, 0.2, 0.8])
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(lambda p: gain(steady, p)))(point),
        finite_differences(lambda p: gain(riccati_gain, p), point),
        rtol=1e-6,
    )


def test_settling_time():
    F, H = np.asarray(LANDING.F), np.asarray(LANDING.H)
    for time, tolerance in ((0.2, 0.05), (0.5, 0.05), (1.0, 0.02)):
        K = kf.GainTable.from_settling_time(LANDING, time, tolerance=tolerance).gains(1)[0]
        radius = np.abs(np.linalg.eigvals(F - np.asarray(K) @ H @ F)).max()
        assert radius ** (time / 0.0247) == pytest.approx(tolerance, rel=1e-5)
    slow = kf.GainTable.from_settling_time(LANDING, 10.0).gains(1)[0]
    np.testing.assert_allclose(
        slow, riccati_gain(F, H, np.asarray(LANDING.Q), np.array([[0.0081]]))
    )


@pytest.mark.core
def test_a_mode_that_cannot_be_seen_is_named():
    with pytest.raises(ValueError, match="no stable steady state"):
        kf.GainTable.steady_state(LANDING.replace(F=np.diag([0.5, 1.1])))
    with pytest.raises(ValueError, match="not observed"):
        kf.GainTable.from_settling_time(LANDING.replace(F=np.diag([0.5, 0.99])), 0.2)


def test_only_a_last_gain_that_lets_the_error_grow_is_unstable():
    def status(angle, rate, first=0.5):
        table = kf.GainTable([{3: first, 5: angle}, rate])
        result = kf.filter(LANDING, np.ones(8), table, throw=False)
        return result.status, result.failed_step

    assert status(2.01, 0.1) == status(0.1, -1e-3) == (kf.Status.UNSTABLE, 3)
    for harmless in ((1.9, 0.1), (0.1, 0.0), (0.0, 0.0), (1.0, 1 / 0.0247), (0.1, 0.1, 5.0)):
        assert status(*harmless) == (kf.Status.OK, -1)
    with pytest.raises(kf.FilterError, match="step 3.*without bound"):
        kf.filter(LANDING, np.ones(8), kf.GainTable([{3: 0.5, 5: 2.01}, 0.1]))


def from_kalman(**options):
    return kf.GainTable.from_kalman(LANDING, steps=5, **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kf.GainTable([0.1, {15: 1, 2: 0}]), r"gain\[1\]\[0\]` must increase.*\[15, 2\]"),
        (lambda: kf.GainTable({0: 1.0}), "breakpoint .* at least 1"),
        (lambda: kf.GainTable({2.5: 1.0}), "breakpoint .* an integer"),
        (lambda: kf.GainTable([kf.learn.free(0.1), 0.2]), "has marked parts"),
        (lambda: kf.GainTable([{}]), "no segments"),
        (lambda: kf.GainTable({3: np.nan}), "must be finite"),
        (lambda: kf.GainTable({3: (1, 2, 3)}), "a number, or a pair"),
        (lambda: kf.GainTable({1: (1, 2)}), "two steps or more"),
        (lambda: kf.GainTable([[{1: 1}, 2], [3]]), "equally long"),
        (lambda: kf.GainTable(np.ones((5, 2, 1))), r"shape \(n, m\)"),
        (lambda: kf.filter(LANDING, [1.0], kf.GainTable([[1, 2]])), r"\(2, 1\).*got \(1, 2\)"),
        (lambda: from_kalman(segments=(2, 6)), "at most `steps` = 5, got 6"),
        (lambda: from_kalman(segments=(1, 2, 3)), "a count for each entry"),
        (lambda: from_kalman(segments=0), "at least 1"),
        (lambda: from_kalman(segments=1.5), "an integer"),
        (lambda: kf.GainTable.steady_state(LANDING.replace(R=np.ones(4))), "`R` is a stack"),
        (lambda: kf.GainTable.from_settling_time(LANDING, 0.001), "at least the model's dt"),
        (lambda: kf.GainTable.from_settling_time(LANDING, 1, tolerance=5), "between 0 and 1"),
        (lambda: kf.problems.landing_table(6), "at most 5"),
    ],
)
@pytest.mark.core("<lambda>-`R` is a stack", "<lambda>-at most `steps` = 5, got 6")
def test_bad_arguments(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def true_error(model, gain, seen):
    """The RMS error of the first state at each step, by the covariance's recursion."""
    F, Q, H, R = (np.asarray(getattr(model, name)) for name in "FQHR")
    cov, errors = np.eye(2), []
    for row in seen:
        used = gain * row
        keep = np.eye(2) - used @ H
        cov = keep @ (F @ cov @ F.T + Q) @ keep.T + used @ R @ used.T
        errors.append(cov[0, 0] ** 0.5)
    return np.array(errors)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_gaps_that_make_a_stable_gain_unstable_are_reported(dtype):
    steps, rng = np.arange(400)[:, None], np.random.default_rng(0)
    patterns = {
        "the second stops": (steps < 20) | np.array([True, False]),
        "the first stops": (steps < 20) | np.array([False, True]),
        "a dropout": (np.abs(steps - 50) > 1) | np.array([True, False]),
        "a long silence": (np.abs(steps - 200) > 150) | np.zeros(2, bool),
        "in turns": steps % 2 == np.arange(2),
        **{f"one in {k}": (steps % k == 0) | np.zeros(2, bool) for k in (2, 3, 20, 30)},
        **{f"at random {k}": rng.random((400, 2)) < 0.9 for k in range(5)},
    }
    verdicts = {}
    for correlation in (1.9, 0.0):
        given = dict(F=[[1, 1], [0, 1]], Q=np.diag([0, 0.1]), H=[[1, 0], [1, 0]], m0=[0, 0])
        given |= dict(R=[[4, correlation], [correlation, 1]], P0=1)
        model = kf.LinearModel(**{name: np.array(value, dtype) for name, value in given.items()})
        table = kf.GainTable.steady_state(model)
        for name, seen in patterns.items():
            result = kf.filter(model, np.where(seen, 1, np.nan).astype(dtype), table, throw=False)
            errors = true_error(model, np.asarray(table.gains(1)[0], float), seen)
            verdicts[correlation, name] = result.status == kf.Status.UNSTABLE
            assert verdicts[correlation, name] == (errors[-1] > 1e4), (correlation, name)
            if result.status:
                # Not before the error is large, and within a dozen observations of that.
                until = slice(result.failed_step + 1)
                assert errors[until].max() > 100
                assert np.sum(seen[until].any(1) & (errors[until] > 1000)) <= 12
    assert verdicts[1.9, "the second stops"] and not verdicts[0.0, "the second stops"]
    assert verdicts[0.0, "one in 20"] and not verdicts[0.0, "a long silence"]
