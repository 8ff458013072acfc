import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.methods.quick import smoothed
from tests.oracles import brute_force, random_problem


@pytest.mark.core
def test_many_states_are_smoothed_whether_or_not_the_future_cancels_the_prior():
    arguments, ys, inputs = random_problem(0, n=10, m=4)
    for vagueness in (1e-2, 1e4):
        changed = arguments | {"P0": vagueness * arguments["P0"]}
        result = smoothed(kf.LinearModel(**changed), ys, kf.Kalman(), None, inputs)
        exact = brute_force(changed, ys, inputs)
        assert_allclose(result.mean, exact.mean, atol=1e-7)
        assert_allclose(result.cov, exact.cov, atol=1e-7)
