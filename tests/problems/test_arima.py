"""ARIMA against statsmodels' SARIMAX, with its exact diffuse start."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from experiments.studies.arima import Case, differences, in_their_order, recorded, simulated
from jaxkf.problems.autoregressive.polynomials import Polynomial
from tests.oracles import finite_differences

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
learn, arima = kf.learn, kf.problems.arima


def test_a_regression_has_the_maximum_errors_and_forecasts_of_sarimax_in_any_units():
    case = recorded()["inflation"]
    fitted = case.ours()
    assert fitted.log_likelihood > case.theirs().llf - 1e-5
    assert np.all(np.array(differences(case, fitted)) < [1e-9, 1e-3, 1e-9])
    other = case._replace(ys=1e6 * case.ys, inputs=case.inputs * [1, 1e-4, 1e5]).ours()
    units = [1e6, 1e10, 10, 1, 1, 1, 1e12]
    for name in ("parameters", "standard_errors"):
        expected = in_their_order(getattr(fitted, name)) * units
        assert_allclose(in_their_order(getattr(other, name)), expected, rtol=1e-3)


def test_the_highest_of_several_maxima_is_found():
    """From its first start, the second series ends 1.1 nats short."""
    for seed in range(4):
        case = simulated(1, seed)
        assert -case.ours(statistics=False).loss > case.theirs().llf - 1e-4, seed


@pytest.mark.parametrize(
    ("order", "seasonal"), [((1, 2, 1), (1, 1, 2, 3)), ((0, 1, 0), (0, 0, 0, 0))]
)
def test_the_likelihood_and_the_filled_gaps_are_those_of_sarimax(order, seasonal):
    ys = simulated(9, 0, steps=60).ys
    ys[[0, 2]], model, rng = np.nan, arima(order, seasonal), np.random.default_rng(0)
    for _ in range(3):
        model = learn.with_raws(model, [rng.normal(size=raw.shape) for raw in learn.raws(model)])
        values = in_their_order({f"params.{k}": np.asarray(v) for k, v in model.params.items()})
        peer = Case(order, seasonal, ys).peer().smooth(values, cov_type="none")
        found = kf.smooth(model, ys)
        assert float(found.log_likelihood) == pytest.approx(peer.llf, rel=1e-8)
        expected = peer.smoother_results.smoothed_forecasts[0]
        assert_allclose(found.to_frame()["value"], expected, rtol=1e-6, atol=1e-6)


def test_a_batch_with_labels_in_float32_is_fitted_saved_and_forecast(float32, tmp_path):
    rng, days = np.random.default_rng(0), pd.bdate_range("2020-01-01", periods=250)
    shocks = 0.01 * rng.normal(size=(251,))
    price = pd.Series(np.cumsum(shocks[1:] + 0.5 * shocks[:-1]), days, name="price")
    fitted = kf.fit(arima((0, 1, 1)), price)
    assert abs(fitted.parameters["params.ma"] - 0.5) < 3 * fitted.standard_errors["params.ma"]
    kf.save(tmp_path / "fit.npz", fitted)
    with warnings.catch_warnings(action="error"):  # working days are steps, and not uneven times
        ahead = kf.forecast(kf.load(tmp_path / "fit.npz").model, price, steps=2).to_frame()
    assert ahead.index[0] == days[-1] + pd.offsets.BDay()
    variance, ma = fitted.parameters["params.variance"], fitted.parameters["params.ma"][0]
    assert_allclose(ahead["price_std"] ** 2, [variance, variance * (1 + (1 + ma) ** 2)], rtol=1e-4)


@pytest.mark.core
def test_the_start_from_a_batch_is_near_the_truth_and_spares_what_was_given():
    rng = np.random.default_rng(0)
    shocks, inputs = 3 * rng.normal(size=(20, 201, 1)), rng.normal(size=(20, 200, 1))
    ys = np.cumsum(shocks[:, 1:] + 0.5 * shocks[:, :-1], 1) + 7 * inputs
    found = learn.values(arima((0, 1, 1), regressors=1).first_guess(ys, inputs).params)
    assert_allclose([*found["ma"], *found["regression"], found["variance"]], [0.5, 7, 9], rtol=0.1)
    given = arima((0, 1, 1), regressors=1, ma=learn.free([-0.2]), regression=7)
    found = learn.values(given.first_guess(ys, inputs).params)
    assert_allclose([*found["ma"], *found["regression"], found["variance"]], [-0.2, 7, 9], rtol=0.1)
    ys[:, ::2] = np.nan  # no difference can be taken
    assert 1 < float(arima((1, 1, 1)).first_guess(ys, None).params["variance"]) < 100


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.core
def test_a_polynomial_keeps_its_roots_outside_the_circle_under_any_step(sign):
    rng, mark = np.random.default_rng(0), Polynomial.of(np.zeros(3), sign, np.float64)
    traced = jax.jit(lambda mark: mark.value)
    for raw in [*rng.normal(size=(20, 3)) * 4, [1e30, 0.3, -2], [0.5, 1, -1e30]]:
        moved = learn.with_raws(mark, [np.array(raw)])
        assert np.abs(np.roots([1, *(-sign * np.asarray(moved))])).max() < 1
        assert_allclose(traced(moved), moved.value, atol=1e-14)
    raw = rng.normal(size=3)
    slopes = finite_differences(lambda raw: learn.with_raws(mark, [raw]).value, raw)
    assert_allclose(learn.with_raws(mark, [raw]).slopes(), slopes, atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(order=(1, 1)), r"`order` must be \(p, d, q\)"),
        (dict(order=(1, -1, 0)), "order's d` must be at least 0"),
        (dict(seasonal=(1, 0, 0, 1)), "at least 2 steps"),
        (dict(ar=[0.5, 0.6]), "`ar` must be stationary"),
        (dict(ma=learn.free([1.5])), "`ma` must be invertible"),
        (dict(ar=[0.5]), "list of 2 coefficients"),
        (dict(seasonal_ma=0.5), "`seasonal` leaves it no coefficient"),
        (dict(variance=0), "one positive number"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        arima(**{"order": (2, 0, 1)} | arguments)


@pytest.mark.parametrize("verb", [kf.fit, kf.filter])
@pytest.mark.parametrize("inputs", [None, np.ones((9, 3))])
def test_inputs_must_match_the_regressors(verb, inputs):
    with pytest.raises(ValueError, match="regressors=2"):
        verb(arima((1, 0, 0), regressors=2), np.arange(9.0), inputs=inputs)


STEPS = np.arange(80.0)
WALK = np.cumsum(0.5 + np.random.default_rng(0).normal(size=80))


@pytest.mark.core
def test_a_column_that_counts_the_steps_gives_a_drift():
    fitted = kf.fit(arima((0, 1, 0), regressors=1), WALK, inputs=STEPS, statistics=False)
    ahead = kf.forecast(fitted.model, WALK, steps=3, inputs=np.arange(83.0)).observation_mean
    assert_allclose(ahead[:, 0], WALK[-1] + np.diff(WALK).mean() * np.arange(1, 4), rtol=1e-6)


@pytest.mark.parametrize(
    ("order", "seasonal", "columns", "message"),
    [
        ((1, 1, 0), None, [STEPS**0], r"column 0 of `inputs`.*np.arange\(T, dtype=float\),"),
        ((0, 1, 1), None, [np.sin(STEPS), 1e-9 * STEPS**0], "column 1 of"),
        ((0, 2, 0), None, [0.1 * STEPS], r"column 0 of.* \*\* 2"),
        ((0, 0, 0), (0, 1, 0, 4), [STEPS, STEPS % 4 == 0], "column 1 of"),
        ((0, 1, 0), None, [STEPS < 9, STEPS, STEPS >= 9], "columns 0, 2 of `inputs`, or a sum"),
    ],
)
@pytest.mark.core
def test_a_regressor_that_differencing_removes_is_refused(
    order, seasonal, columns, message, float32
):
    with pytest.raises(ValueError, match=f"differencing removes {message}"):
        kf.fit(arima(order, seasonal, len(columns)), WALK, inputs=np.transpose(columns))


def test_only_the_sequence_with_such_a_regressor_fails():
    inputs = np.array([1e6 + STEPS, STEPS**0])[..., None]
    ys, model = np.array([WALK, WALK])[..., None], arima((0, 1, 0), regressors=1)
    with pytest.warns(kf.ConvergenceWarning, match="differencing removes"):
        fits = kf.fit(model, ys, inputs=inputs, separate=True, starts=2, statistics=False)
    assert list(fits.converged) == [True, False]
    assert_allclose(fits[0].parameters["params.regression"], np.diff(WALK).mean(), rtol=1e-4)
