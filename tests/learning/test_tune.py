import jax
import numpy as np
import pytest

import jaxkf as kf

KEY = jax.random.key(0)


def velocity(scale=1.0):
    variances = dict(Q=np.diag([0.01, 0.1]), R=2.0, P0=np.eye(2))
    variances = {name: scale**2 * value for name, value in variances.items()}
    return kf.LinearModel(F=[[1, 0.5], [0, 0.95]], H=[[1.0, 0.0]], m0=0.0, **variances)


def mistuned(scale=1.0):
    wrong = dict(
        Q=kf.learn.diagonal(scale**2 * np.array([5.0, 1e-3])), R=kf.learn.positive(0.05 * scale**2)
    )
    return velocity(scale).replace(**wrong)


def excess_error(model, truth):
    """Mean squared error on new data, relative to the optimal filter's."""
    data = kf.simulate(truth, steps=60, runs=4000, key=jax.random.key(99))
    mine, best = (
        np.mean((kf.filter(kf.learn.values(m), data.observations).mean - data.states) ** 2)
        for m in (model, truth)
    )
    return mine / best


@pytest.mark.parametrize(
    ("loss", "scale"),
    [("mse", 1.0), ("mse", 1e-6), ("mse", 1e6), ("relative_mse", 1.0), ("nll", 1.0)],
)
def test_comes_within_one_percent_of_the_optimal_filter(loss, scale):
    truth = velocity(scale)
    tuned = kf.tune(mistuned(scale), truth=truth, steps=60, key=KEY, loss=loss, exact=False)
    assert tuned.converged
    assert excess_error(mistuned(scale), truth) > 2
    assert excess_error(tuned.model, truth) < 1.01


@pytest.mark.parametrize("scale", [1.0, 1e-6, 1e6])
def test_the_exact_loss_is_the_default_for_a_linear_filter_and_finds_the_optimum(scale):
    truth = velocity(scale)
    tuned = kf.tune(mistuned(scale), truth=truth, steps=60, key=KEY)
    least = np.einsum("tii->ti", kf.filter(truth, np.zeros(60)).cov).mean()
    assert tuned.converged
    assert tuned.loss == pytest.approx(least, rel=1e-6)
    assert kf.tune(mistuned(scale), truth=truth, steps=60, exact=True).loss == tuned.loss


def test_starts_and_a_checkpoint(tmp_path):
    options = dict(truth=velocity(), steps=60, exact=True, starts=2, checkpoint=tmp_path / "run")
    tuned = kf.tune(mistuned(), **options)
    assert len(tuned.start_losses) == 2 and options["checkpoint"].exists()
    assert kf.tune(mistuned(), **options).loss == tuned.loss


def test_too_few_iterations_are_reported():
    with pytest.warns(kf.ConvergenceWarning):
        tuned = kf.tune(mistuned(), truth=velocity(), steps=60, key=KEY, iterations=3, runs=128)
    assert not tuned.converged and tuned.loss < tuned.history[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(key=None), "tune draws random numbers and needs a `key`"),
        (dict(key=0), "`key` must be one JAX random key"),
        (dict(model=velocity()), "nothing is marked"),
        (dict(truth=kf.LinearModel(F=1, H=1, Q=1, R=1, m0=0, P0=1)), "`truth` has 1 states"),
        (dict(truth=velocity().replace(m0=None, P0=None, diffuse=True)), "`truth` has a diffuse"),
        (dict(exact=True, runs=10), "`runs` has no effect"),
        (dict(exact=True, loss="nll"), "exact=True needs"),
        (dict(exact=True, model=kf.problems.dead_zone()), "must come from a LinearModel"),
        (dict(exact="yes"), "`exact` must be one of"),
        (dict(steps=2.5), "`steps` must be an integer"),
    ],
)
@pytest.mark.core
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kf.tune(**dict(model=mistuned(), steps=10, key=KEY) | options)
