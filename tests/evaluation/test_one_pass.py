"""A study adds up its runs as it draws them: against the stored runs of `simulate`, in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf

KEY = jax.random.key(0)


def stored_errors(truth, model, runs, steps):
    data = kf.simulate(truth, steps=steps, runs=runs, key=KEY, throw=False)
    result = kf.filter(model, np.nan_to_num(data.observations, posinf=0), throw=False)
    finished = np.asarray((data.status == 0) & (result.status == 0))
    return np.asarray(result.mean, float)[finished] - np.asarray(data.states, float)[finished]


def check(found, errors, rtol):
    for name, values in (("bias", errors), ("mse", errors**2)):
        assert_allclose(getattr(found, name), values.mean(0), rtol, rtol * values.std())
        se = values.std(0, ddof=1) / len(values) ** 0.5
        assert_allclose(getattr(found, f"{name}_se"), se, rtol)


def test_a_run_that_fails_late_is_left_out_of_every_step():
    truth = kf.Model(f=lambda x, step: 0.9 * x, h=lambda x, step: jnp.sqrt(x + 3), Q=0.3, R=0.1,
                     m0=0.0, P0=1.0)  # fmt: skip
    errors = stored_errors(truth, truth, 300, 30)
    with pytest.warns(RuntimeWarning, match=f"{300 - len(errors)} of 300"):
        found = kf.monte_carlo(truth, {"f": kf.EKF()}, runs=300, steps=30, key=KEY, chunk=128)
    assert 100 < len(errors) < 295
    check(found["f"], errors, 1e-9)


def test_a_bias_of_many_deviations_leaves_the_standard_errors_their_digits(float32):
    truth = kf.LinearModel(F=1.0, Q=1e-4, H=0.0, R=1.0, m0=0.0, P0=1e-2)
    model = truth.replace(m0=300.0)
    found = kf.monte_carlo(truth, {"f": model}, runs=1000, steps=10, key=KEY)["f"]
    check(found, stored_errors(truth, model, 1000, 10), 1e-3)


def test_a_runs_error_keeps_its_digits_over_many_steps(float32):
    truth = kf.LinearModel(F=1.0, Q=0.0, H=0.0, R=1.0, m0=0.0, P0=0.0)
    found = kf.monte_carlo(truth, {"f": truth.replace(m0=0.3)}, runs=2, steps=200_000, key=KEY)
    assert_allclose(found["f"].run_mse, float(np.float32(0.3)) ** 2, rtol=3e-7)


def test_the_sums_do_not_depend_on_the_threads(float32, monkeypatch):
    found = []
    for threads in (1, 3):
        monkeypatch.setattr("jaxkf.compiler.cpu.call.cores", lambda threads=threads: threads)
        jax.clear_caches()
        study = kf.monte_carlo(kf.problems.ranging(), {"f": None}, runs=3000, steps=20, key=KEY)
        found.append([study["f"].mse, study["f"].mse_se, study["f"].nees])
    jax.tree.map(np.testing.assert_array_equal, *found)
