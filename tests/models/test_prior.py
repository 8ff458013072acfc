"""Stationary priors, and priors that are functions of the first step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxkf as kf
from jaxkf.linalg.riccati.lyapunov import solve_discrete_lyapunov


def stable(seed, n, radius):
    rng = np.random.default_rng(seed)
    F, root, units = rng.normal(size=(n, n)), rng.normal(size=(n, 2)), 10 ** rng.uniform(-3, 3, n)
    F *= radius / np.abs(np.linalg.eigvals(F)).max()
    return F, root @ root.T, units


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-10), (np.float32, 2e-3)])
@pytest.mark.core
def test_the_stationary_covariance_is_scipys_in_any_units(dtype, tolerance):
    for seed in range(10):
        F, Q, units = stable(seed, 4, [0.3, 0.99][seed % 2])
        expected, scale = linalg.solve_discrete_lyapunov(F, Q), np.outer(units, units)
        scaled = (F * units[:, None] / units).astype(dtype)
        found, is_stable = solve_discrete_lyapunov(scaled, (Q * scale).astype(dtype))
        assert is_stable
        np.testing.assert_allclose(found / scale, expected, atol=tolerance * expected.max())
        assert not solve_discrete_lyapunov((scaled / [0.3, 0.99][seed % 2]), Q.astype(dtype))[1]


def autoregression(step):
    return jnp.array([[1, 1], [0, step.params["phi"]]])


def integrated(phi):
    """A random walk whose steps are an autoregression with the mean 2 / (1 - phi)."""
    return kf.LinearModel(
        F=autoregression,
        Q=np.diag([0, 3.0]),
        b=[0, 2.0],
        H=[[1, 0]],
        R=0.0,
        P0="stationary",
        diffuse=[True, False],
        params={"phi": phi},
    )


YS = np.cumsum(np.random.default_rng(0).normal(4, 2, 12))


def closed_form(phi):
    steps, lags = np.diff(YS), np.abs(np.subtract.outer(*[np.arange(len(YS) - 1)] * 2))
    cov = 3 * phi ** lags.astype(float) / (1 - phi**2)
    mean = jnp.full(len(steps), 2 / (1 - phi))
    return jax.scipy.stats.multivariate_normal.logpdf(steps, mean, cov) - np.log(2 * np.pi) / 2


def test_the_likelihood_and_its_derivatives_follow_the_parameters():
    def likelihood(phi):
        return kf.filter(integrated(phi), YS).log_likelihood

    for order in (lambda f: f, jax.grad, jax.hessian):
        np.testing.assert_allclose(order(likelihood)(0.6), order(closed_form)(0.6), rtol=1e-8)


def test_an_unstable_model_is_named():
    with pytest.raises(kf.FilterError, match="needs a stable model"):
        kf.filter(integrated(1.0), YS)
    result = kf.filter(integrated(1.2), YS, throw=False)
    assert (result.status, result.log_likelihood) == (kf.Status.NOT_STATIONARY, -np.inf)
    rest = dict(Q=1.0, H=1.0, R=1.0, P0="stationary")
    with pytest.raises(ValueError, match="eigenvalue of size 1.5"):
        kf.LinearModel(F=kf.learn.free(1.5), **rest)
    with pytest.raises(ValueError, match=r"F\[1, 0\] is not zero"):
        kf.LinearModel(F=[[1, 0], [1, 0.5]], diffuse=[True, False], **rest)
    with pytest.raises(ValueError, match="every state is diffuse"):
        kf.LinearModel(F=0.5, diffuse=True, **rest)
    with pytest.raises(ValueError, match='covariance or "stationary"'):
        kf.LinearModel(F=0.5, m0=0, **rest | {"P0": "steady"})
    with pytest.raises(TypeError, match="needs a LinearModel"):
        kf.Model(f=lambda x, _: x, h=lambda x, _: x, Q=1, R=1, m0=0, P0="stationary")


def test_fit_takes_a_step_into_instability_back():
    truth = kf.LinearModel(F=0.995, Q=1.0, H=1.0, R=0.0, P0="stationary")
    ys = np.asarray(kf.simulate(truth, steps=100, key=jax.random.key(1)).observations)[:, 0]
    found = float(kf.fit(truth.replace(F=kf.learn.free(0.5)), ys).model.F)
    grid = np.linspace(0.5, 0.99999, 50_000)
    squares = ((ys[1:] - grid[:, None] * ys[:-1]) ** 2).sum(1) + (1 - grid**2) * ys[0] ** 2
    assert found == pytest.approx(grid[np.argmax(np.log(1 - grid**2) - squares)], abs=1e-4)


def pulled(x, step):
    return jnp.array([x[1], -4 * (x[0] - 3) - 0.5 * x[1]])


@pytest.mark.core
def test_an_sde_starts_from_its_stationary_law_whatever_dt():
    for dt in (1e-9, 1.0):
        model = kf.SDEModel(
            drift=pulled, diffusion=[[0], [2.0]], h=[[1, 0]], R=1.0, P0="stationary", dt=dt
        )
        mean, cov = model.prior()
        np.testing.assert_allclose(mean, [3, 0], atol=1e-12)
        np.testing.assert_allclose(cov, np.diag([1, 4]), atol=1e-12)
    with pytest.raises(ValueError, match="affine"):
        kf.filter(model.replace(drift=lambda x, step: -(x**3)), YS)
    with pytest.raises(ValueError, match="not negative"):
        model.replace(drift=[[0, 1], [-4, 0]])


def first_input(step):
    return jnp.array([step.u, 1.0])


def stated_spread(step):
    return step.params * jnp.eye(2)


def test_each_sequence_gets_the_prior_of_its_own_first_row():
    rest = dict(F=[[1, 1], [0, 1]], Q=0.1, H=[[1, 0]], R=1.0)
    model = kf.LinearModel(m0=first_input, P0=stated_spread, params=2.0, **rest)
    ys, inputs = np.stack([YS, -YS])[..., None], np.stack([YS + 5, YS - 7])
    result = kf.filter(model, ys, inputs=inputs)
    for run in range(2):
        plain = kf.LinearModel(m0=[inputs[run, 0], 1], P0=2.0, **rest)
        np.testing.assert_allclose(result.mean[run], kf.filter(plain, ys[run]).mean)
    with pytest.raises(kf.FilterError, match="not symmetric positive"):
        kf.filter(model.replace(params=-0.1), ys, inputs=inputs)
    with pytest.raises(ValueError, match="prior depends on the first step's inputs"):
        kf.cost(model, u=0.0)


def test_a_mode_has_its_own_stationary_start():
    model = kf.LinearModel(F=0.6, Q=0.64, H=1.0, R=1.0, P0="stationary")
    result = kf.filter(model, [np.nan], kf.IMM([{}, {"Q": 6.4}]))
    np.testing.assert_allclose(result.extras["mode_covs"].ravel(), [1, 10])


@pytest.mark.core
def test_it_is_saved_and_exported(tmp_path):
    model = kf.LinearModel(F=0.6, Q=0.64, H=1.0, R=1.0, b=0.5, P0="stationary")
    kf.save(tmp_path / "model.npz", model)
    assert kf.load(tmp_path / "model.npz").P0 == "stationary"
    source = kf.export_c(model, None, tmp_path)[1].read_text()
    assert "mean[1] = {1.25}" in source
