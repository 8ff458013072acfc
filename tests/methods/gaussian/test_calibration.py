"""On a model's own data, a smoother's errors must have the covariance that it reports."""

import numpy as np
import pytest

import jaxkf as kf

RUNS, STEPS = 4000, 20
F = np.array([[1, 1], [0, 1.0]])


@pytest.mark.parametrize(
    "method",
    [kf.Kalman(), kf.Kalman(sqrt=True), kf.Kalman(parallel=True), kf.CubatureKF(),
     kf.SecondOrderEKF(), kf.Robust(gate=1 - 1e-9)],
    ids=["plain", "sqrt", "parallel", "sigma points", "second order", "gated"],
)  # fmt: skip
@pytest.mark.core("second order")
def test_smoothers_are_calibrated_with_singular_process_noise(method):
    for seed, loading in enumerate(([0, 0], [0, 1e-2], [0, 1], [0.5, 1])):
        rng = np.random.default_rng(seed)
        states = [3 * rng.normal(size=(RUNS, 2))]
        for _ in range(STEPS - 1):
            states.append(states[-1] @ F.T + np.outer(rng.normal(size=RUNS), loading))
        states = np.stack(states, 1)
        ys = states[..., :1] + rng.normal(size=(RUNS, STEPS, 1))
        ys[:, 8:12] = np.nan
        model = kf.LinearModel(F=F, Q=np.outer(loading, loading), H=[1.0, 0], R=1.0, m0=0.0, P0=9.0)
        result = kf.smooth(model, ys, method)
        errors = np.asarray(result.mean) - states
        white = np.linalg.solve(np.linalg.cholesky(result.cov), errors[..., None])[..., 0]
        moments = np.einsum("rti,rtj->tij", white, white) / RUNS
        assert np.abs(moments - np.eye(2)).max() < 4.5 * np.sqrt(2 / RUNS), loading
