import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxkf as kf
from jaxkf.methods.gain_tables.relaxed import RelaxedTable

KEY = jax.random.key(0)
LANDING = kf.problems.landing()


def mean_ratio(table):
    mine, best = (
        np.einsum("tii->ti", kf.error_covariance(LANDING, method, steps=300))
        for method in (kf.learn.values(table), None)
    )
    return np.mean(mine / best)


@pytest.mark.parametrize("start", ["least squares", "evenly spaced"])
def test_seven_segments_come_within_four_percent_of_kalman(start):
    table = kf.GainTable.from_kalman(LANDING, steps=300, segments=(3, 4))
    if start == "evenly spaced":
        even = [dict.fromkeys(range(length, 301, length), 0.2) for length in (100, 75)]
        table = kf.learn.free(kf.GainTable(even))
    tuned = kf.tune(LANDING, table, steps=300, key=KEY, loss="relative_mse")
    assert tuned.converged and tuned.loss < 1.034
    assert type(tuned.method) is kf.GainTable and tuned.method.breaks.dtype == np.int32
    assert tuned.method.segments == ((3,), (4,))
    assert tuned.loss == pytest.approx(mean_ratio(tuned.method), rel=1e-9)
    assert tuned.history[0] == pytest.approx(mean_ratio(table), rel=1e-9)


@pytest.mark.core
def test_fixed_breaks_stay():
    table = kf.GainTable.from_kalman(LANDING, steps=300, segments=(3, 4), fixed_breaks=True)
    tuned = kf.tune(LANDING, table, steps=300, key=KEY, loss="relative_mse")
    np.testing.assert_array_equal(tuned.method.breaks, table.breaks)
    assert tuned.loss < tuned.history[0] - 0.01


WALK = dict(F=1.0, H=1.0, Q=0.01, R=1.0, m0=0.0, P0=10.0)


def walk_mse(values, ends):
    variance, total = WALK["P0"], 0.0
    for gain in np.repeat(values, np.diff([0, *ends])):
        variance = (1 - gain) ** 2 * variance + gain**2 * WALK["R"]
        total, variance = total + variance, variance + WALK["Q"]
    return total / ends[-1]


@pytest.mark.parametrize(("options", "excess"), [({}, 1e-5), ({"exact": False}, 0.02)])
def test_matches_an_exhaustive_search(options, excess):
    least = min(
        minimize(walk_mse, [0.8, 0.3, 0.1], args=([*ends, 16],)).fun
        for ends in itertools.combinations(range(1, 16), 2)
    )
    table = kf.learn.free(kf.GainTable({10: 0.5, 13: 0.5, 16: 0.5}))
    tuned = kf.tune(kf.LinearModel(**WALK), table, steps=16, key=KEY, **options)
    reached = walk_mse(np.asarray(tuned.method.values), tuned.method.breaks.tolist())
    assert reached == pytest.approx(least, rel=excess)


@pytest.mark.core
def test_a_line_ends_where_it_is_best_held():
    def line_mse(pair, end):
        return walk_mse([*np.linspace(*pair, end), pair[1]], [*range(1, end + 1), 16])

    least = min(minimize(line_mse, [0.8, 0.2], args=(end,)).fun for end in range(2, 17))
    table = kf.learn.free(kf.GainTable({16: (0.8, 0.1)}))
    tuned = kf.tune(kf.LinearModel(**WALK), table, steps=16, key=KEY)
    assert tuned.loss == pytest.approx(least, rel=1e-5) and tuned.method.breaks[0] < 16


def test_an_interrupted_search_returns_the_fitted_values(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxkf.methods.gain_tables.table.move_breaks", interrupt)
    table = kf.learn.free(kf.GainTable({10: 0.5, 13: 0.5, 16: 0.5}))
    with pytest.warns(kf.ConvergenceWarning, match="interrupted"):
        tuned = kf.tune(kf.LinearModel(**WALK), table, steps=16, key=KEY)
    assert not tuned.converged and tuned.loss < tuned.history[0]


def test_a_limit_on_iterations_is_kept_and_reported_once():
    table = kf.learn.free(kf.GainTable({10: 0.5, 13: 0.5, 16: 0.5}))
    with pytest.warns(kf.ConvergenceWarning) as caught:
        tuned = kf.tune(kf.LinearModel(**WALK), table, steps=16, key=KEY, iterations=1)
    assert len(caught) == 1 and len(tuned.history) == 2 and tuned.loss < tuned.history[0]


@pytest.mark.core
def test_an_unstable_start_is_refused_with_its_cause():
    table = kf.learn.free(kf.GainTable({10: 0.5, 13: 0.5, 16: 2.1}))
    with pytest.raises(kf.FilterError, match="step 13.*without bound"):
        kf.tune(kf.LinearModel(**WALK), table, steps=16, key=KEY)


def test_without_softness_the_relaxed_table_is_the_table():
    table = kf.learn.free(kf.GainTable([{1: 0.9, 4: (0.6, 0.3), 9: (0.25, 0.1)}, {2: 0.0, 5: 0.4}]))
    relaxed = kf.learn.values(RelaxedTable(table, 0.0))
    gains = jax.jit(jax.vmap(lambda k: relaxed._gain(relaxed._lookup(), k)))(np.arange(12))
    np.testing.assert_allclose(gains, table.gains(12), atol=1e-15)


def test_a_tuning_in_two_parts_names_the_whole_limit():
    table = kf.learn.free(kf.GainTable({10: 0.5, 13: 0.5, 16: 0.5}))
    with pytest.warns(kf.ConvergenceWarning, match="limit of 2 iterations"):
        kf.tune(kf.LinearModel(**WALK), table, steps=16, key=KEY, runs=8, iterations=2)
