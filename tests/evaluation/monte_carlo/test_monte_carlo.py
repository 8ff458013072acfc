import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf

KEY = jax.random.key(0)
TRUTH = kf.LinearModel(F=[[1, 0.5], [0, 0.9]], H=[1, 0], Q=np.diag([0, 0.2]), R=1.0, m0=0.0, P0=1.0)


def study(runs, variance=0.1, **options):
    methods = {"right": kf.Kalman(), "wrong": (TRUTH.replace(R=variance), kf.Kalman())}
    return kf.monte_carlo(TRUTH, methods, runs=runs, steps=20, key=KEY, **{"chunk": 256} | options)


def standard_error(values):
    return values.std(0, ddof=1) / np.sqrt(len(values))


def test_equals_simulating_and_filtering_by_hand_whatever_the_chunk():
    data = kf.simulate(TRUTH, steps=20, runs=601, key=KEY)
    right, wrong = (kf.filter(m, data.observations) for m in (TRUTH, TRUTH.replace(R=0.1)))
    errors = np.asarray(wrong.mean - data.states)
    gaps = np.mean(errors**2 - np.asarray(right.mean - data.states) ** 2, 1)
    nees = np.einsum("rti,rtij,rtj->rt", errors, np.linalg.inv(wrong.cov), errors)
    for chunk in (256, None):
        report = study(601, chunk=chunk)
        result = report["wrong"]
        assert_allclose(result.mse, np.mean(errors**2, 0))
        assert_allclose(result.mse_se, standard_error(errors**2))
        assert_allclose([result.bias, result.bias_se], [errors.mean(0), standard_error(errors)])
        assert_allclose(result.nees, nees.mean(0))
        assert_allclose(
            result.nis, np.mean(wrong.innovation[..., 0] ** 2 / wrong.innovation_cov[..., 0, 0], 0)
        )
        assert_allclose(
            report.difference("wrong", "right"), [gaps.mean(), standard_error(gaps.mean(1))]
        )
        assert_allclose(report.difference("right", "wrong", by_state=True).mean, -gaps.mean(0))
        assert result.failed == 0


@pytest.mark.core
def test_the_optimal_filter_meets_the_bound_and_only_it_is_consistent():
    report = study(20_000)
    exact = np.diagonal(kf.filter(TRUTH, np.zeros(20)).cov, axis1=1, axis2=2)
    assert_allclose(report.cramer_rao, exact)
    assert np.abs((report["right"].mse - exact) / report["right"].mse_se).max() < 4
    for name, low, high in (("right", 0.8, 1), ("wrong", 0, 0)):
        for kind in ("nees", "nis"):
            values, band = getattr(report[name], kind), getattr(report[name], f"{kind}_band")
            assert low <= np.mean((band[:, 0] < values) & (values < band[:, 1])) <= high
    assert_allclose(
        np.diff(report["right"].nees_band)[0], 2 * 1.96 * np.sqrt(4 / 20_000), rtol=1e-3
    )
    lines = str(report).splitlines()
    assert (
        lines[0] == "20,000 runs of 20 steps"
        and lines[3].startswith("wrong")
        and "Cramér" in lines[4]
    )


@pytest.mark.core
def test_a_sweep_compiles_once_and_shows_progress(caplog, capsys):
    study(300)
    with jax.log_compiles():
        errors = [
            study(runs, r, progress=True)["wrong"].overall.mean
            for runs, r in ((900, 1.0), (700, 9.0))
        ]
    assert "Compiling" not in caplog.text and errors[0] < errors[1]
    assert "monte_carlo:" in capsys.readouterr().err


def wave(x, step):
    return jnp.sin(x)


def square(x, step):
    return x**2


def test_the_bound_on_a_nonlinear_model_equals_the_information_recursion():
    truth = kf.Model(f=wave, h=square, Q=0.3, R=0.5, m0=1.0, P0=0.4)
    report = kf.monte_carlo(truth, {"ekf": kf.EKF()}, runs=2000, steps=5, key=KEY)
    states = np.asarray(kf.simulate(truth, steps=5, runs=2000, key=KEY).states)[..., 0].T
    information, expected = 1 / 0.4, []
    for x in states:
        information += np.mean(4 * x**2) / 0.5
        expected.append(1 / information)
        coupling = np.mean(np.cos(x)) / 0.3
        information = 1 / 0.3 - coupling**2 / (information + np.mean(np.cos(x) ** 2) / 0.3)
    assert_allclose(report.cramer_rao[:, 0], expected)
    assert np.all(report["ekf"].mse > report.cramer_rao)
    noiseless = kf.monte_carlo(truth.replace(Q=0.0), {"ekf": kf.EKF()}, runs=2000, steps=5, key=KEY)
    assert noiseless.cramer_rao is None


def test_failed_runs_are_counted_announced_and_left_out():
    truth = kf.LinearModel(F=1.0, H=1.0, Q=1.0, R=1.0, m0=2.0, P0=1.0)
    fragile = kf.Model(
        f=lambda x, s: jnp.sqrt(x) ** 2, h=lambda x, s: x, Q=1.0, R=1.0, m0=2.0, P0=1.0
    )
    with pytest.warns(RuntimeWarning, match="runs of 'fragile' broke down"):
        report = kf.monte_carlo(
            truth, {"kalman": truth, "fragile": fragile}, runs=200, steps=6, key=KEY
        )
    data = kf.simulate(truth, steps=6, runs=200, key=KEY)
    means = np.asarray(kf.filter(truth, data.observations).mean)
    fine = (means[:, :-1] > 0).all((1, 2))
    assert report["fragile"].failed == np.sum(~fine) > 0 == report["kalman"].failed
    assert_allclose(report["fragile"].mse, np.mean((means - data.states)[fine] ** 2, 0))
    assert_allclose(report.difference("fragile", "kalman"), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(methods=kf.Kalman()), "`methods` must be a dict"),
        (dict(methods={"a": "ekf"}), r"methods\['a'\]: `method` must be a kf.Method"),
        (dict(methods={"a": kf.problems.ranging()}), "4 states"),
        (dict(runs=1), "`runs` must be at least 2"),
        (dict(chunk=0), "`chunk` must be at least 1"),
        (dict(key=None), "needs a `key`"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kf.monte_carlo(
            TRUTH, **dict(methods={"a": kf.Kalman()}, runs=9, steps=3, key=KEY) | changes
        )
