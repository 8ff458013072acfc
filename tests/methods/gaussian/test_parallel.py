import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.oracles import brute_force, brute_force_filter, finite_differences, random_problem

PARALLEL = kf.Kalman(parallel=True)


@pytest.mark.parametrize("predict_first", [False, True])
@pytest.mark.core("False")
def test_equals_brute_force_with_gaps(predict_first):
    for seed in range(6):
        arguments, ys, inputs = random_problem(seed, n=2, steps=5)
        arguments["P0"] *= 1e4 if seed % 2 else 1
        arguments["Q"] *= seed % 3 > 0
        model = kf.LinearModel(**arguments, predict_first=predict_first)
        exact = brute_force(arguments, ys, inputs, predict_first)
        verb, expected = kf.smooth, exact
        if predict_first:
            verb, expected = kf.filter, brute_force_filter(arguments, ys, inputs, True)
        result = verb(model, ys, PARALLEL, inputs=inputs)
        assert_allclose(result.mean, expected[0], rtol=1e-6, atol=1e-8)
        assert_allclose(result.cov, expected[1], rtol=1e-6, atol=1e-8)
        assert_allclose(result.log_likelihood, exact.log_likelihood)


def test_has_no_sequential_loop_and_is_differentiable():
    def log_likelihood(q):
        model = kf.LinearModel(F=0.9, H=1.0, Q=q, R=1.0, m0=0.0, P0=1.0)
        return kf.filter(model, [1.0, np.nan, 0.5, 2.0], PARALLEL).log_likelihood

    program = str(jax.make_jaxpr(log_likelihood)(0.5))
    assert "scan[" not in program and "jaxkf_loop" not in program
    both = jax.jit(jax.value_and_grad(log_likelihood))
    assert_allclose(
        both(np.array(0.5))[1], finite_differences(lambda q: both(q)[0], 0.5), rtol=1e-6
    )


def test_refuses_what_it_cannot_do():
    model = kf.LinearModel(F=[[1, 1], [0, 1]], H=[1, 0], Q=np.diag([0, 1]), R=0.0, m0=0.0, P0=1.0)
    with pytest.raises(kf.FilterError, match="step 1: .*use parallel=False"):
        kf.filter(model, [1.0, 2.0], PARALLEL)
    with pytest.raises(ValueError, match="neither diffuse=True nor angles"):
        kf.filter(model.replace(diffuse=True), [1.0, 2.0], PARALLEL)
    with pytest.raises(ValueError, match="no square-root form in parallel"):
        kf.Kalman(sqrt=True, parallel=True)
