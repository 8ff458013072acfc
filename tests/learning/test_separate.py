"""Separate fits are the fits that each sequence would get alone."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf
from jaxkf import learn
from jaxkf.learning.objectives.separate import Separate


def level():
    return kf.LinearModel(F=1.0, H=1.0, Q=learn.positive(1.0), R=learn.positive(1.0), diffuse=True)


def walks(count=20):
    """Of unlike scales and lengths, with gaps."""
    rng = np.random.default_rng(0)
    ys = np.cumsum(rng.normal(size=(count, 80, 1)), 1) + 2 * rng.normal(size=(count, 80, 1))
    ys[rng.random(ys.shape) < 0.1] = ys[3, 50:] = np.nan
    return ys * np.logspace(-5, 5, count)[:, None, None]


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return kf.fit(*arguments, **options)


@pytest.mark.parametrize("x64", [True, False])
def test_each_sequence_gets_its_own_values_errors_and_failure(x64, monkeypatch):
    monkeypatch.setattr("jaxkf.learning.objectives.separate._STEPS_ON_A_CPU", 1)
    ys = walks()
    ys[5], ys[6], ys[7, :, 0] = np.nan, 1.0, (-1.0) ** np.arange(80)
    with jax.enable_x64(x64):
        with pytest.warns((kf.ConvergenceWarning, kf.IdentifiabilityWarning)) as caught:
            fits = kf.fit(level(), ys, separate=True)
        alone = {i: quietly(level(), ys[i]) for i in range(20) if i not in (5, 6)}
    assert "in 2 of 20 sequences (5, 6)" in str(caught[0].message) and len(caught) == 2
    assert_array_equal(np.flatnonzero(~fits.converged), [5, 6])
    assert "all NaN" in fits[5].message and "unbounded" in fits[6].message
    assert np.isnan([fits.parameters["Q"][5], fits.aic[5], fits.standard_errors["Q"][7]]).all()
    for i, fitted in alone.items():
        assert_allclose([fits.loss[i], fits.bic[i]], [fitted.loss, fitted.bic], atol=2e-3)
        assert fits[i].warnings == fitted.warnings and fits[i].history[-1] == fits[i].loss
        assert_allclose(fits[i].diagnostics.nis, fitted.diagnostics.nis, rtol=2e-3)
        for name in "R" if i == 7 else "QR":
            assert_allclose(fits.parameters[name][i], fitted.parameters[name], rtol=3e-3)
            assert_allclose(fits.standard_errors[name][i], fitted.standard_errors[name], 1e-2)


def gain(step):
    return step.params


def shrink(model, method):
    return model.params**2


def test_inputs_starts_a_penalty_and_a_horizon_give_each_its_ridge_regression(tmp_path):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(4, 30, 1))
    ys = np.arange(4)[:, None, None] * inputs + rng.normal(size=inputs.shape)
    ys[3, 4] = 1e200
    model = kf.LinearModel(F=0.0, H=0.0, D=gain, Q=0, R=1, m0=0, P0=0, params=learn.free(0.0))
    options = dict(inputs=inputs, horizon="all", penalty=shrink, starts=2, separate=True)
    with pytest.warns(kf.ConvergenceWarning, match=r"\(3\).*not finite"):
        fits = kf.fit(model, ys, **options)
    exact = np.mean(inputs * ys, (1, 2)) / (np.mean(inputs**2, (1, 2)) + 1)
    assert_allclose(fits[:3].parameters["params"], exact[:3], atol=1e-5)
    assert_allclose(fits[2].start_losses, fits[2].loss)
    assert_allclose(fits[2].penalty, exact[2] ** 2, rtol=1e-4)
    kf.save(tmp_path / "fits.npz", fits)
    loaded = kf.load(tmp_path / "fits.npz", like=model)
    pd.testing.assert_frame_equal(loaded.to_frame(), fits.to_frame())


@pytest.mark.core
def test_a_frames_columns_are_its_sequences_and_other_optimisers_take_them_in_turn():
    frame = pd.DataFrame(walks()[8:12, :, 0].T, columns=["a", "b", "c", "none"]).assign(none=np.nan)
    with pytest.warns(kf.ConvergenceWarning, match=r"1 of 4 sequences \(none\)"):
        fits = kf.fit(level(), frame, separate=True, optimizer="em")
    table, alone = fits.to_frame(), kf.fit(level(), frame["b"])
    assert list(table.index) == list(frame) and fits["b"] is fits[1] and "3 of 4" in repr(fits)
    expected = [alone.parameters["Q"], alone.standard_errors["Q"], alone.aic]
    assert_allclose(table.loc["b", ["Q", "Q_std", "aic"]].astype(float), expected, rtol=5e-3)
    with pytest.raises(KeyError, match="no sequence is named 'e'"):
        fits["e"]


@pytest.mark.core
def test_newtons_method_and_ctrl_c(monkeypatch):
    monkeypatch.setattr("jaxkf.learning.objectives.separate._STEPS_ON_A_CPU", 1)
    options = dict(separate=True, statistics=False)
    plain = kf.fit(level(), walks(), **options)
    monkeypatch.setattr("jaxkf.learning.optimizers.quasi_newton._PATIENCE", 1)
    assert_allclose(kf.fit(level(), walks(), **options).loss, plain.loss, atol=1e-6)
    evaluate, calls = Separate.evaluate_each, iter(range(12))

    def failing(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(Separate, "evaluate_each", failing)
    with pytest.warns(kf.ConvergenceWarning, match="interrupted"):
        stopped = kf.fit(level(), walks(), **options)
    assert not stopped.converged.any() and stopped[0].loss < stopped[0].history[0] - 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(ys=np.ones(9)), "needs a batch"),
        (dict(separate="yes"), "`separate` must be"),
        (dict(checkpoint="run.npz"), "keeps no `checkpoint`"),
        (dict(validation=dict(ys=np.ones(9))), "must be a share"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kf.fit(**dict(model=level(), ys=walks(), separate=True) | options)


@pytest.mark.core
def test_columns_that_are_named_by_numbers_are_found_by_their_names(tmp_path):
    fits = quietly(level(), pd.DataFrame(walks()[..., 0].T, columns=range(1, 21)), separate=True)
    kf.save(tmp_path / "fits.npz", fits)
    for found in (fits, kf.load(tmp_path / "fits.npz")):
        assert found[1] is found.fits[0] and list(found.to_frame().index) == [*range(1, 21)]
    assert fits[[3, 1]].names == (3, 1) and fits[np.arange(20) < 2].fits == fits.fits[:2]


def test_a_short_sequence_neither_loses_its_validation_nor_stops_the_others():
    ys = walks()[2:4] / walks()[2:4, 1:2].std()
    fits = quietly(level(), ys, separate=True, validation=0.2, statistics=False)
    alone = quietly(level(), ys[1, :50], validation=0.2, statistics=False)
    assert_allclose(fits[1].validation_history[0], alone.validation_history[0])

    trend = level().replace(F=[[1, 1], [0, 1]], H=[1, 0], m0=None, P0=None)
    ys[1, :] = np.nan
    ys[1, 0] = 1
    fits = quietly(trend, ys, separate=True, optimizer="em", iterations=3, statistics=False)
    assert fits.loss[0] < np.inf == fits.loss[1] and "diffuse state" in fits[1].message
