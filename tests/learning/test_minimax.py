import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxkf as kf
from jaxkf.learning import minimax

KEY, PEAK = jax.random.key(0), "peak_relative_mse"
WALK = dict(F=1.0, H=1.0, Q=0.01, R=1.0, m0=0.0, P0=10.0)
STEPS = 16


def variances(model, gains):
    """By the covariance recursion, for one sensor. A gain of None is Kalman's."""
    F, H, Q, R, P = (np.atleast_2d(getattr(model, n)).astype(float) for n in (*"FHQR", "P0"))
    found = []
    for k, gain in enumerate(gains):
        if k or model.predict_first:
            P = F @ P @ F.T + Q
        K = P @ H.T / (H @ P @ H.T + R) if gain is None else np.reshape(gain, (-1, 1))
        rest = np.eye(len(P)) - K @ H
        P = rest @ P @ rest.T + K @ R @ K.T
        found.append(np.diag(P))
    return np.array(found)


def ratios_of(model, table, steps=STEPS):
    gains = np.asarray(table.gains(steps), float)
    return variances(model, gains) / variances(model, [None] * steps)


def walk_ratios(gains):
    """For all of an array of gain sequences, whose first axis is the step."""
    mine, best, found = WALK["P0"], WALK["P0"], []
    for gain in gains:
        mine, best = (1 - gain) ** 2 * mine + gain**2 * WALK["R"], 1 / (1 / best + 1 / WALK["R"])
        found.append(mine / best)
        mine, best = mine + WALK["Q"], best + WALK["Q"]
    return np.array(found)


def best_constant():
    gains = np.linspace(0, 1, 100_001)
    peaks = walk_ratios([gains] * STEPS).max(0)
    return gains[peaks.argmin()], peaks.min()


def tuned_constant(start, **options):
    table = kf.GainTable(kf.learn.free(start))
    return kf.tune(kf.LinearModel(**WALK), table, steps=STEPS, key=KEY, loss=PEAK, **options)


@pytest.mark.core
def test_a_constant_gain_reaches_the_minimax_of_brute_force(defaults):
    gain, peak = best_constant()
    for start in (0.05, 0.95):
        tuned = tuned_constant(start)
        found = tuned.method.gains(1).item()
        assert tuned.converged and found == pytest.approx(gain, abs=3e-4)
        assert tuned.loss == pytest.approx(walk_ratios([found] * STEPS).max(), rel=1e-5)
        assert tuned.loss == pytest.approx(peak, rel=5e-4)


def test_simulation_is_not_misled_by_the_largest_of_noisy_ratios(defaults):
    # Each ratio of 32 runs is off by a quarter.
    tuned = tuned_constant(0.9, runs=32)
    reached = walk_ratios([tuned.method.gains(1).item()] * STEPS).max()
    assert reached == pytest.approx(best_constant()[1], rel=0.02)
    assert tuned.loss == pytest.approx(reached, rel=0.04)


def test_a_nonlinear_filter_reports_the_peak_of_a_monte_carlo_study():
    noise = dict(Q=0.1, R=0.5, m0=0.0, P0=1.0)
    model = kf.Model(f=lambda x, step: 0.9 * x, h=lambda x, step: x + 0.3 * jnp.sin(x), **noise)
    tuned = kf.tune(model, kf.GainTable(kf.learn.free(0.1)), steps=8, key=KEY, loss=PEAK)
    gain = tuned.method.gains(1).item()
    tables = {str(by): kf.GainTable(gain + by) for by in (-0.04, 0, 0.04)}
    report = kf.monte_carlo(model, tables | {"usual": kf.EKF()}, runs=50_000, steps=8, key=KEY)
    below, at, above = (np.max(report[name].mse / report["usual"].mse) for name in tables)
    assert at < min(below, above) and tuned.loss == pytest.approx(at, rel=0.02)


def test_rare_breakdowns_are_reported_and_do_not_stop_it(defaults, monkeypatch):
    calls, ratios = itertools.count(), minimax._ratios
    monkeypatch.setattr(
        minimax, "_ratios", lambda *given: ratios(*given) * (1 if next(calls) % 128 else np.nan)
    )
    with pytest.warns(kf.ConvergenceWarning, match="broke down in 2 of 256"):
        tuned = tuned_constant(0.9, runs=32)
    assert tuned.loss == pytest.approx(best_constant()[1], rel=0.05)


def test_breakpoints_match_an_exhaustive_search():
    def least(ends):
        def slack(z):
            return z[3] - walk_ratios(np.repeat(z[:3], np.diff([0, *ends, STEPS])))

        bound = dict(type="ineq", fun=slack)
        found = minimize(lambda z: z[3], [0.8, 0.3, 0.1, 5], method="SLSQP", constraints=bound)
        return found.x[3] - slack(found.x).min()

    model, table = kf.LinearModel(**WALK), kf.GainTable({10: 0.5, 13: 0.5, 16: 0.5})
    tuned = kf.tune(model, kf.learn.free(table), steps=STEPS, key=KEY, loss=PEAK)
    peak = min(map(least, itertools.combinations(range(1, STEPS), 2)))
    assert ratios_of(model, tuned.method).max() == pytest.approx(peak, rel=1e-3)


def test_what_the_peak_leaves_open_goes_to_the_lowest_mean(defaults):
    # The second walk starts in its steady state, so it is far from the peak that the first sets.
    steady = (0.01 + np.sqrt(0.01**2 + 4 * 0.01)) / 2
    model = kf.LinearModel(
        F=np.eye(2), H=np.eye(2), Q=0.01, R=1.0, m0=0.0, P0=np.diag([WALK["P0"], steady])
    )
    start = kf.GainTable(kf.learn.free(np.diag([0.5, 0.2])))
    tuned = kf.tune(model, start, steps=STEPS, key=KEY, loss=PEAK)
    expected = np.diag([best_constant()[0], steady / (steady + 1)])
    np.testing.assert_allclose(tuned.method.gains(1)[0], expected, atol=3e-3)


def landing_starts(model):
    even = [dict.fromkeys(range(length, 301, length), 0.2) for length in (100, 75)]
    fitted = kf.GainTable.from_kalman(model, steps=300, segments=(3, 4))
    return fitted, kf.learn.free(kf.GainTable(even))


def test_the_landing_table_reaches_the_lowest_known_peak(defaults):
    # SLSQP on the values, over thousands of choices of breakpoints, does best with these.
    known = [{1: 0.98, 16: 0.3, 300: 0.1}, {3: 0.0, 16: 0.9, 27: 0.4, 300: 0.15}]
    model, lengths = kf.problems.landing(), [np.diff([0, *entry]) for entry in known]
    best = variances(model, [None] * 300)

    def slack(z):
        gains = np.stack([np.repeat(z[:3], lengths[0]), np.repeat(z[3:7], lengths[1])], 1)
        return z[7] - np.ravel(variances(model, gains) / best)

    guess, bound = [*known[0].values(), *known[1].values(), 2], dict(type="ineq", fun=slack)
    least = minimize(lambda z: z[7], guess, method="SLSQP", constraints=bound).fun
    for start in landing_starts(model):
        tuned = kf.tune(model, start, steps=300, key=KEY, loss=PEAK)
        assert tuned.converged and tuned.loss == pytest.approx(least, rel=1e-3)
        assert tuned.loss == pytest.approx(ratios_of(model, tuned.method, 300).max(), rel=1e-4)


def test_with_the_mean_as_a_penalty_it_beats_the_published_table_on_every_count(defaults):
    model = kf.problems.landing()
    best = variances(model, [None] * 300)
    published = ratios_of(model, kf.problems.landing_table(3), 300)

    def mean(model, table):
        errors = kf.error_covariance(model, table, steps=300)
        return 5 * jnp.mean(jnp.einsum("tii->ti", errors) / best)

    for start in landing_starts(model):
        tuned = kf.tune(model, start, steps=300, key=KEY, loss=PEAK, penalty=mean)
        ratios = ratios_of(model, tuned.method, 300)
        assert ratios.max() < 1.35 and ratios.mean() < 1.05
        assert all(ratios.max(0) < published.max(0)) and all(ratios.mean(0) < published.mean(0))
        assert tuned.loss - tuned.penalty == pytest.approx(ratios.max(), rel=1e-4)


@pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")
@pytest.mark.parametrize("iterations", [1, 6])
def test_few_iterations_are_kept_to_and_do_not_spoil_a_good_start(iterations):
    gain, peak = best_constant()
    tuned = tuned_constant(gain, iterations=iterations)
    assert len(tuned.history) <= iterations + 1 and tuned.loss <= peak * (1 + 1e-6)


def test_an_interruption_between_norms_returns_the_values_so_far(monkeypatch):
    calls, ratios = itertools.count(), minimax._ratios

    def interrupted(*arguments):
        if next(calls) == 1:
            raise KeyboardInterrupt
        return ratios(*arguments)

    monkeypatch.setattr(minimax, "_ratios", interrupted)
    with pytest.warns(kf.ConvergenceWarning, match="interrupted"):
        tuned = tuned_constant(0.9)
    found = tuned.method.gains(1).item()
    assert found < 0.7 and tuned.loss == pytest.approx(walk_ratios([found] * STEPS).max())


def test_a_checkpoint_gives_the_same_result(tmp_path):
    first, again = (tuned_constant(0.9, checkpoint=tmp_path / "run.npz", starts=2) for _ in "ab")
    assert again.loss == first.loss == pytest.approx(best_constant()[1], rel=5e-4)


def test_what_cannot_work_is_refused_with_its_cause():
    with pytest.raises(kf.FilterError, match="without bound"):
        tuned_constant(2.1)
    model = kf.LinearModel(**WALK | {"R": kf.learn.positive(1.0)})
    with pytest.raises(ValueError, match="use kf.tune"):
        kf.fit(model, np.zeros(5), states=np.zeros(5), loss=PEAK)
