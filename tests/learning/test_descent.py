"""What a descent hands to its optimiser, and when it may say that it has converged."""

import jax
import numpy as np
import optax
import pytest

import jaxkf as kf

YS = np.random.default_rng(0).normal(size=50)


def misleading(step):
    """The variance in `params`, with its gradient reversed, as chaos can leave it."""
    return 2 * jax.lax.stop_gradient(step.params) - step.params


def honest(step):
    return step.params


def noise(R, start):
    return kf.LinearModel(F=0.0, Q=0.0, H=1.0, R=R, m0=0.0, P0=0.0, params=kf.learn.positive(start))


@pytest.mark.parametrize("stops_early", [False, True])
@pytest.mark.core("True")
def test_a_loss_that_rises_has_not_converged(stops_early):
    options = dict(validation=dict(ys=YS), patience=10) if stops_early else {}
    with pytest.warns(kf.ConvergenceWarning, match="the loss rose from its best"):
        fitted = kf.fit(
            noise(misleading, 0.3), YS, optimizer=optax.adam(0.05), iterations=40, **options
        )
    assert not fitted.converged and fitted.loss == fitted.history[0] < fitted.history[-1]


def test_nor_has_one_that_creeps_the_wrong_way():
    with pytest.warns(kf.ConvergenceWarning):
        fitted = kf.fit(noise(misleading, 0.3), YS, optimizer=optax.adam(1e-5), iterations=40)
    assert not fitted.converged


def test_extra_arguments_reach_an_optimiser_inside_multi_steps(tmp_path):
    inner = optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau(factor=0.5, patience=3))
    fitted = kf.fit(
        noise(honest, 0.3), YS, optimizer=optax.MultiSteps(inner, 2), iterations=200,
        checkpoint=tmp_path / "run.npz",
    )  # fmt: skip
    assert fitted.converged
    np.testing.assert_allclose(fitted.parameters["params"], np.mean(YS**2), rtol=0.03)
