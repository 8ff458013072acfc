import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.oracles import brute_force, finite_differences

YS = np.array([[0.3, np.nan], [np.nan, np.nan], [1.1, 0.4], [np.nan, -0.2], [2.0, 1.5]])


def arguments(p, xp=jnp):
    """Every kind of singularity is reached by setting some of `p` to zero."""
    return dict(
        F=xp.array([[p[0], 1.0], [0.0, 0.9]]),
        Q=xp.array([[p[1], 0.0], [0.0, p[2]]]),
        H=xp.array([[1.0, 0.5], [p[3], 1.0]]),
        R=xp.array([[p[4], 0.0], [0.0, 0.7]]),
        m0=xp.array([p[5], 0.1]),
        P0=p[6] * xp.eye(2),
    )


POINTS = {
    "regular": [0.8, 0.3, 0.5, 0.2, 0.4, 0.1, 1.0],
    "Q = diag(0, q)": [0.8, 0.0, 0.5, 0.2, 0.4, 0.1, 1.0],
    "P0 = 0": [0.8, 0.0, 0.5, 0.2, 0.4, 0.1, 0.0],
    "R singular": [0.8, 0.3, 0.5, 0.2, 0.0, 0.1, 1.0],
}


@pytest.mark.parametrize("sqrt", [False, True])
@pytest.mark.parametrize("verb", [kf.filter, kf.smooth])
def test_gradients_equal_differences_of_the_exact_posterior(verb, sqrt):
    row = -1 if verb is kf.filter else 1

    def summary(result):
        return result.log_likelihood + result.mean[row].sum() + result.cov[row].sum()

    gradient = jax.jit(
        jax.grad(lambda p: summary(verb(kf.LinearModel(**arguments(p)), YS, kf.Kalman(sqrt))))
    )
    for name, point in POINTS.items():
        expected = finite_differences(lambda p: summary(brute_force(arguments(p, np), YS)), point)
        assert_allclose(gradient(np.array(point)), expected, rtol=1e-5, atol=1e-7, err_msg=name)
    # With no noise at all in the first observation the density is degenerate.
    assert np.isfinite(gradient(np.array([0.8, 0, 0.5, 0.2, 0, 0.25, 0]))).all()


@pytest.mark.parametrize("kind", ["diffuse", "extended", "large"])
def test_gradients_equal_finite_differences(kind):
    def log_likelihood(p):
        if kind == "diffuse":
            return kf.filter(kf.LinearModel(**arguments(p), diffuse=True), YS).log_likelihood
        if kind == "large":
            blocks = {k: jnp.kron(jnp.eye(5), v) for k, v in arguments(p).items() if k != "m0"}
            return kf.filter(kf.LinearModel(m0=p[5], **blocks), np.tile(YS, 5)).log_likelihood
        noise = {k: v for k, v in arguments(p).items() if k not in "FH"}
        functions = dict(
            f=lambda x, s: jnp.sin(s.params[0] * x), h=lambda x, s: x + s.params[3] * x**3
        )
        return kf.filter(kf.Model(**functions, **noise, params=p), YS, kf.EKF(2)).log_likelihood

    both = jax.jit(jax.value_and_grad(log_likelihood))
    for name in ("regular", "Q = diag(0, q)", "R singular"):
        point = np.array(POINTS[name])
        expected = finite_differences(lambda p: both(p)[0], point + 2e-7 * (point == 0), 1e-7)
        assert_allclose(both(point)[1], expected, rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.usefixtures("unoptimized")
@pytest.mark.parametrize("fuse", ["1", "0"])
@pytest.mark.core("1")
def test_two_derivatives_of_a_large_nonlinear_filter_along_any_matrices(fuse, monkeypatch):
    monkeypatch.setenv("JAXKF_FUSE", fuse)
    rng = np.random.default_rng(0)
    ys, directions = rng.normal(size=(2, 4, 3)), 0.1 * rng.normal(size=(3, 10, 10))

    def value(t):
        mixing, Q, P0 = np.eye(10)[None] + t * directions
        functions = dict(f=lambda x, s: jnp.sin(s.params @ x), h=lambda x, s: x[:3] * x[-3:])
        model = kf.Model(**functions, Q=Q, R=0.5, m0=np.ones(10), P0=P0, params=mixing)
        result = kf.filter(model, ys)
        return result.log_likelihood.sum() + jnp.sum(result.cov[0, -1] * directions[0])

    derivatives = jax.jit(lambda t: jax.jvp(jax.value_and_grad(value), (t,), (1.0,)))
    (_, slope), changes = derivatives(0.3)
    ahead, behind = (np.array(derivatives(0.3 + step)[0]) for step in (1e-5, -1e-5))
    assert_allclose(changes, (ahead - behind) / 2e-5, rtol=1e-6)
    assert_allclose(slope, changes[0], rtol=1e-10)


def level(p):
    return kf.LinearModel(F=p[0], H=1.0, Q=p[1], R=0.5, m0=0.0, P0=1.0)


def test_padded_sequences_give_the_sum_of_their_gradients():
    point, short, long = np.array([0.8, 0.3]), [1.0, 2.0], [0.5, -1.0, 0.3]
    gradient = jax.grad(lambda p, ys: jnp.sum(kf.filter(level(p), ys).log_likelihood))
    padded = np.array([[*short, np.nan], long])[..., None]
    assert_allclose(gradient(point, padded), gradient(point, short) + gradient(point, long))


@pytest.mark.parametrize("verb", ["smooth", "simulate"])
def test_vmap_of_hessian(verb):
    def value(p):
        if verb == "simulate":
            return jnp.sum(kf.simulate(level(p), steps=5, key=jax.random.key(0)).observations ** 2)
        result = kf.smooth(level(p), YS[:, 0])
        return result.log_likelihood + jnp.sum(result.mean)

    points, value = np.array([[0.8, 0.3], [0.2, 1.0]]), jax.jit(value)
    for point, hessian in zip(points, jax.jit(jax.vmap(jax.hessian(value)))(points), strict=True):
        expected = finite_differences(lambda p: finite_differences(value, p, 1e-4), point, 1e-4)
        assert_allclose(hessian, expected, rtol=1e-4, atol=1e-5)


UNFUSED = [kf.Kalman(sqrt=True), kf.UKF(), kf.EnsembleKF(30), kf.MomentFilter(4, nodes=13)]


@pytest.mark.usefixtures("unoptimized")
@pytest.mark.parametrize("method", UNFUSED, ids=lambda method: type(method).__name__)
def test_the_hessian_through_a_plain_scan(method, monkeypatch):
    monkeypatch.setenv("JAXKF_FUSE", "0")

    def log_likelihood(p):
        return kf.filter(level(p), YS[:4, 0], method, key=jax.random.key(0)).log_likelihood

    point, direction = np.array([0.8, 0.3]), np.array([0.6, -1.0])
    both = jax.jit(lambda p: jax.jvp(jax.grad(log_likelihood), (p,), (direction,)))
    ahead, behind = (both(point + size * direction)[0] for size in (1e-5, -1e-5))
    assert_allclose(both(point)[1], (ahead - behind) / 2e-5, rtol=1e-4)


def test_the_gradient_of_a_diffuse_smoother():
    def summary(p):
        result = kf.smooth(level(p).replace(diffuse=True), YS[:, 1])
        return result.mean.sum() + result.cov.sum()

    point = np.array([0.8, 0.3])
    assert_allclose(jax.grad(summary)(point), finite_differences(summary, point), rtol=1e-6)


def test_a_million_steps_take_little_memory_beyond_the_data():
    truth = kf.problems.ranging()

    def log_likelihood(variance, ys):
        return kf.filter(truth.replace(R=variance), ys).log_likelihood

    ys = jax.ShapeDtypeStruct((1_000_003, 2), float)
    memory = jax.jit(jax.grad(log_likelihood)).lower(0.3, ys).compile().memory_analysis()
    # Storing each step's mean and covariance would take ten times the data.
    assert memory.temp_size_in_bytes < 2 * ys.size * 8


def test_truncation_keeps_the_values_and_tames_a_chaotic_gradient():
    def last_mean(rate, method):
        chaos = dict(f=lambda x, s: s.params * x * (1 - x), h=lambda x, s: x)
        model = kf.Model(**chaos, Q=0.0, R=1.0, m0=0.3, P0=0.0, params=rate)
        return kf.filter(model, np.zeros(63), method).mean[:, 0]

    path, exact = jax.jvp(lambda rate: last_mean(rate, kf.EKF()), (3.9,), (1.0,))
    same, cut = jax.jvp(lambda rate: last_mean(rate, kf.Truncated(kf.EKF(), 4)), (3.9,), (1.0,))
    assert_allclose(same[:20], path[:20])

    def last_three_moves(rate):
        x = float(same[59])
        for _ in range(3):
            x = rate * x * (1 - x)
        return x

    assert abs(exact[-1]) > 1e6
    assert_allclose(cut[-1], finite_differences(last_three_moves, 3.9), rtol=1e-5)
