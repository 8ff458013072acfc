import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf import learn

YS = np.random.default_rng(0).normal(3, 2, (8, 5, 1))


def level():
    return kf.LinearModel(F=0.0, H=0.0, Q=1.0, m0=0.0, P0=1.0, R=4.0, d=learn.free(0.0))


def prior(model, method):
    """d ~ N(0, 1 / 5)."""
    return 5 * model.d**2 / 2


def other_prior(model, method):
    return model.d**2


PRECISION = YS.size / 4 + 5
MODE = YS.sum() / 4 / PRECISION


@pytest.mark.parametrize("x64", [True, False])
def test_a_gaussian_prior_gives_the_conjugate_posterior(x64):
    with jax.enable_x64(x64):
        fitted = kf.fit(level(), YS, penalty=prior)
    assert_allclose(float(fitted.model.d), MODE, rtol=1e-5)
    assert_allclose(fitted.standard_errors["d"], PRECISION**-0.5, rtol=1e-3)
    unpenalized = -np.sum((YS - MODE) ** 2 / 4 + np.log(8 * np.pi)) / 2
    assert_allclose([fitted.log_likelihood, fitted.penalty], [unpenalized, 2.5 * MODE**2], 1e-4)
    assert_allclose(fitted.loss, fitted.penalty - fitted.log_likelihood, rtol=1e-6)
    assert fitted.aic is fitted.bic is None and "penalty" in repr(fitted)


@pytest.mark.core
def test_minibatches_and_optax_reach_the_same_mode_and_validation_is_not_penalised():
    for options in (dict(batch_size=4), dict(optimizer=optax.adam(0.1), iterations=300)):
        fitted = kf.fit(level(), YS, penalty=prior, statistics=False, **options)
        assert_allclose(float(fitted.model.d), MODE, atol=0.03)
        assert_allclose(
            fitted.loss - fitted.penalty, np.sum((YS - MODE) ** 2 / 4 + np.log(8 * np.pi)) / 2, 3e-3
        )
    fitted = kf.fit(level(), YS, penalty=prior, validation=dict(ys=YS), statistics=False)
    assert_allclose(np.min(fitted.validation_history), fitted.loss - fitted.penalty)


def test_tune_adds_it_to_the_exact_error():
    """One observation of N(0, 1) with unit noise and the gain g has the error (1 - g)² + g²."""
    truth = kf.LinearModel(F=1.0, H=1.0, Q=1.0, R=1.0, m0=0.0, P0=1.0)

    def squared_gain(model, method):
        return 2 / (1 + model.R) ** 2

    start = truth.replace(R=learn.positive(1.0))
    tuned = kf.tune(start, truth=truth, steps=1, exact=True, penalty=squared_gain)
    assert_allclose([float(tuned.model.R), tuned.loss, tuned.penalty], [3, 0.75, 0.125], 1e-3)


def test_a_checkpoint_belongs_to_its_penalty(tmp_path):
    options = dict(checkpoint=tmp_path / "run", statistics=False)
    first, again = (kf.fit(level(), YS, penalty=prior, **options) for _ in range(2))
    assert first.loss == again.loss
    with pytest.raises(ValueError, match="another run"):
        kf.fit(level(), YS, penalty=other_prior, **options)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (0.1, r"`penalty` must be a function of \(model, method\)"),
        (lambda model: 0.0, r"`penalty` must be a function of \(model, method\)"),
        (lambda model, method: jnp.ones(2), "`penalty` must return one number"),
        (lambda model, method: -jnp.log(model.d), "`penalty` must be finite at the starting"),
    ],
)
def test_bad_penalties(penalty, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kf.fit(level(), YS, penalty=penalty, statistics=False)


def test_a_weight_that_the_penalty_reads_from_outside_is_never_stale():
    def ridge(model, method):
        return weight * model.d**2 / 2

    for weight in (5.0, 50.0):
        mode = kf.fit(level(), YS, penalty=ridge, statistics=False).parameters["d"]
        assert_allclose(mode, YS.sum() / (YS.size + 4 * weight), rtol=1e-5)
    with pytest.raises(TypeError, match="write it with jax.numpy"):
        kf.fit(level(), YS, penalty=lambda model, method: np.log(np.asarray(model.d)))
