import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.oracles import brute_force, random_covariance, random_problem

KEY = jax.random.key(0)


@pytest.mark.parametrize("predict_first", [False, True])
def test_states_and_noise_have_the_models_distribution(predict_first):
    arguments, ys, inputs = random_problem(0, steps=4)
    arguments["Q"][2] = random_covariance(np.random.default_rng(0), 3, rank=1)
    model, runs = kf.LinearModel(**arguments, predict_first=predict_first), 50_000
    data = kf.simulate(model, steps=4, runs=runs, key=KEY, inputs=inputs)
    exact = brute_force(arguments, ys * np.nan, inputs, predict_first)
    deviations = np.sqrt(np.diag(exact.joint_cov))
    errors = np.reshape(data.states - exact.mean[None], (runs, -1)) / deviations[None]
    assert np.abs(errors.mean(0)).max() < 4 / np.sqrt(runs)
    assert_allclose(np.cov(errors.T), exact.joint_cov / np.outer(deviations, deviations), atol=0.03)
    noise = np.asarray(data.observations[:, 1] - data.states[:, 1] @ arguments["H"][1].T)
    assert_allclose(noise.mean(0), arguments["D"][1] @ inputs[1] + arguments["d"], atol=0.03)
    assert_allclose(np.cov(noise.T), arguments["R"][1], atol=0.04)


def test_a_run_does_not_depend_on_how_many_there_are_and_overflow_is_reported():
    model = kf.LinearModel(F=0.9, H=1.0, Q=1.0, R=1.0, m0=0.0, P0=1.0)
    few, many = (kf.simulate(model, steps=4, runs=runs, key=KEY).states for runs in (2, 9))
    assert_allclose(few, many[:2])
    with pytest.raises(kf.FilterError, match="step 2 of sequence 0"):
        kf.simulate(model.replace(F=1e200), steps=4, runs=2, key=KEY)


def heavy_tails(y, x, step):
    return jax.scipy.stats.t.logpdf(y, 3, x)


@pytest.mark.core
@pytest.mark.parametrize(
    "method",
    [kf.Laplace(heavy_tails), kf.Truncated(kf.ParticleFilter(10, log_density=heavy_tails), 3)],
    ids=["Laplace", "wrapped particles"],
)
def test_nothing_is_simulated_for_a_density_that_cannot_be_drawn_from(method):
    model = kf.LinearModel(F=1.0, H=1.0, Q=kf.learn.positive(0.05), R=1.0, m0=0.0, P0=1.0)
    options = dict(steps=5, key=jax.random.key(0))
    for truth in (None, model):
        with pytest.raises(ValueError, match="`log_density` of your own"):
            kf.tune(model, method, truth=truth, **options)
    for entry in (method, (model, method)):
        with pytest.raises(ValueError, match=r"methods\['own'\] has a `log_density` of your own"):
            kf.monte_carlo(model, {"plain": kf.Kalman(), "own": entry}, runs=2, **options)
    with pytest.raises(ValueError, match="expects Poisson observations.*`density=`"):
        kf.monte_carlo(model, {"counts": kf.Laplace(kf.Poisson())}, runs=2, **options)
