"""`smooth(iterations=)` against a general optimiser, which moves the noises of a NumPy model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, least_squares
from scipy.spatial.transform import Rotation

import jaxkf as kf
from tests.oracles import finite_differences

pytestmark = pytest.mark.usefixtures("unoptimized")


def _itself(x, step):
    return x


def _square(x, step):
    return x**2


SQUARE, YS = kf.Model(f=_itself, h=_square, Q=0.1, R=1.0, m0=0.5, P0=1.0), np.array([0.2, 4.1, 8.8])


def optimum(rollout, size):
    """The path of least cost, and its covariance if it is made of plain numbers.

    `rollout(normals)` gives the path that these standard noises drive, and its standardised misses.
    """
    limits = dict(xtol=1e-15, ftol=1e-15, gtol=1e-15, method="lm")
    found = least_squares(lambda z: np.r_[z, rollout(z)[1]], np.zeros(size), **limits)
    slopes = finite_differences(lambda z: rollout(z)[0], found.x)
    cov = np.einsum("tia,ab,tjb->tij", slopes, np.linalg.inv(found.jac.T @ found.jac), slopes)
    return rollout(found.x)[0], cov


@pytest.mark.core
def test_a_squared_sensor_reaches_the_most_probable_path():
    def cost(path):
        x = np.ravel(path)
        return (x[0] - 0.5) ** 2 + np.sum(np.diff(x) ** 2) / 0.1 + np.sum((YS - x**2) ** 2)

    result = kf.smooth(SQUARE, YS, iterations=20)
    assert result.converged
    assert_allclose(result.mean[:, 0], [1.434, 2.061, 2.748], atol=5e-4)
    assert_allclose(finite_differences(cost, result.mean), 0, atol=1e-6)
    with pytest.warns(kf.ConvergenceWarning, match="after iterations=2"):
        early = kf.smooth(SQUARE, YS, iterations=2)
    assert not early.converged and cost(result.mean) < cost(early.mean)


def _arctan(x, step):
    return jnp.arctan(x)


@pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")
def test_the_cost_never_rises_where_whole_steps_would_run_away(float32):
    """Newton's method on an arctangent diverges from beyond 1.39."""
    for start in (2.0, 3.0, -6.0):
        model = kf.Model(f=_itself, h=_arctan, Q=0.0, R=0.01, m0=start, P0=100.0)
        results = [kf.smooth(model, [0.0], iterations=count) for count in range(2, 20)]
        x = np.array([result.mean[0, 0] for result in results], float)
        assert np.all(np.diff((x - start) ** 2 / 100 + np.arctan(x) ** 2 / 0.01) < 1e-6)
        exact = brentq(lambda x, m=start: (x - m) / 100 + 100 * np.arctan(x) / (1 + x * x), -1, 1)
        assert results[-1].converged and results[-1].mean.dtype == np.float32
        assert_allclose(x[-1], exact, atol=1e-4)


def _drive(x, step, xp=jnp):
    return x + step.dt * xp.stack([xp.cos(x[2]), xp.sin(x[2]), step.u])


def _sight(x, step, xp=jnp):
    return xp.stack([xp.hypot(x[0], x[1]), xp.arctan2(x[1], x[0])])


def _wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


@pytest.mark.parametrize("rank", [3, 1, 0])
def test_a_batch_of_vehicles_with_gaps_angles_and_singular_noise(rank):
    """Heading and bearing both stay near π, and the prior stands before the first step."""
    rng, steps, start = np.random.default_rng(rank), 6, np.array([-3, 0.1, 3.1])
    root, spread, noise = 0.2 * rng.normal(size=(3, rank)), 0.4, np.array([0.2, 0.05])
    inputs, times = 0.2 * rng.normal(size=(5, steps)), np.cumsum(rng.uniform(0.5, 1, steps))
    gaps = np.diff(times, prepend=times[0] - 1)

    def path_of(normals, turns):
        path = [start + spread * normals[:3]]
        for dt, u, drive in zip(gaps, turns, normals[3:].reshape(steps, rank), strict=True):
            path.append(_drive(path[-1], kf.Step(0, 0, dt, u), np) + root @ drive)
        return np.array(path[1:])

    size = 3 + steps * rank
    ys = np.array([_sight(path_of(rng.normal(size=size), u).T, None, np).T for u in inputs])
    ys += noise * rng.normal(size=ys.shape)
    ys[rng.random(ys.shape) < 0.2] = ys[0, 3] = np.nan
    model = kf.Model(
        f=_drive, h=_sight, Q=root @ root.T, R=np.diag(noise**2), m0=start, P0=spread**2,
        state_angles=[2], observed_angles=[1], predict_first=True,
    )  # fmt: skip
    result = kf.smooth(model, ys, inputs=inputs, times=times, iterations=60)
    assert result.converged.all() and np.all(np.abs(result.mean[..., 2]) <= np.pi)
    for mean, cov, seen, turns in zip(result.mean, result.cov, ys, inputs, strict=True):

        def rollout(normals, seen=seen, turns=turns):
            path = path_of(normals, turns)
            misses = seen - _sight(path.T, None, np).T
            misses[:, 1] = _wrapped(misses[:, 1])
            return path, (misses / noise)[~np.isnan(seen)]

        path, exact = optimum(rollout, size)
        assert_allclose(_wrapped(mean - path), 0, atol=1e-5)
        assert_allclose(cov, exact, atol=1e-5)


def _spin(q, step):
    return kf.quaternion.multiply(q, kf.quaternion.exp(step.u))


def _attitude_and_up(q, step):
    return jnp.concatenate([q, kf.quaternion.rotate(q, jnp.array([0, 0, 1.0]))])


def _first_attitude(step):
    return kf.quaternion.exp(step.u)


def test_a_tumbling_body_with_noisy_inputs():
    """The inputs' noise enters as its linear part, which here is the same at every attitude."""
    rng, steps, deviations = np.random.default_rng(0), 4, np.array([0.05, 0.2, 0.4])
    model = kf.Model(
        f=_spin, h=_attitude_and_up, Q=0.0, input_noise=np.diag(deviations**2),
        R=np.diag(np.tile(deviations[::-1], 2) ** 2), m0=_first_attitude, P0=np.diag(deviations**2),
        state_quaternions=[0], observed_quaternions=[0],
    )  # fmt: skip
    for _ in range(3):
        rates = rng.normal(size=(steps, 3))
        turns = Rotation.from_rotvec(rates)
        loadings = [np.eye(3)] + [
            finite_differences(lambda u, t=turn: (t.inv() * Rotation.from_rotvec(u)).as_rotvec(), u)
            for turn, u in zip(turns[1:], rates[1:], strict=True)
        ]

        def attitudes(normals, turns=turns, loadings=loadings):
            path = [Rotation.identity()]
            for turn, loading, z in zip(turns, loadings, normals.reshape(-1, 3), strict=True):
                path.append(path[-1] * turn * Rotation.from_rotvec(loading @ (deviations * z)))
            return Rotation.concatenate(path[1:])

        truth = attitudes(rng.normal(size=3 * steps))
        sighted = truth * Rotation.from_rotvec(0.2 * rng.normal(size=(steps, 3)))
        ys = np.c_[sighted.as_quat(scalar_first=True), truth.apply([0, 0, 1])]
        ys[1, :4], ys[2, :4] = -ys[1, :4], np.nan

        def rollout(normals, sighted=sighted, ys=ys, attitudes=attitudes):
            path = attitudes(normals)
            misses = np.c_[(path.inv() * sighted).as_rotvec(), ys[:, 4:] - path.apply([0, 0, 1])]
            misses /= np.tile(deviations[::-1], 2)
            return path.as_quat(scalar_first=True), misses[~np.isnan(ys[:, 1:])]

        result = kf.smooth(model, ys, inputs=rates, iterations=50)
        assert result.cov.shape == (steps, 3, 3)
        best = Rotation.from_quat(optimum(rollout, 3 * steps)[0], scalar_first=True)
        found = Rotation.from_quat(np.array(result.mean), scalar_first=True)
        assert_allclose((best.inv() * found).magnitude(), 0, atol=1e-6)


def test_derivatives_of_a_batch_under_jit_reach_what_a_function_closes_over():
    batch = np.stack([YS, [1, np.nan, 3]])[..., None]

    def summary(values):
        model = SQUARE.replace(h=lambda x, step: values[0] * x**2, Q=values[1])
        result = kf.smooth(model, batch + values[2], iterations=50)
        total = result.mean[:, 0, 0] + result.cov[:, 1, 0, 0] + result.log_likelihood
        return total.sum(), result.converged.all()

    run, point = jax.jit(jax.value_and_grad(summary, has_aux=True)), np.array([0.9, 0.1, 0.2])
    (_, converged), slopes = run(point)
    assert converged
    assert_allclose(slopes, finite_differences(lambda at: run(at)[0][0], point, 1e-4), 1e-3)


@pytest.mark.core
def test_a_linear_model_is_done_at_once_and_other_methods_are_refused():
    level = kf.LinearModel(F=1.0, H=1.0, Q=0.0, R=1.0, diffuse=True)
    result = kf.smooth(level, YS, iterations=2, outputs=("mean", "std"))
    assert result.converged and result.cov is None
    assert_allclose(np.c_[result.mean, result.std], [[YS.mean(), 3**-0.5]] * 3)
    for method in (kf.Robust(), kf.ParticleFilter(10), kf.IMM([{}, {}])):
        with pytest.raises(ValueError, match=f"not what {type(method).__name__} estimates"):
            kf.smooth(SQUARE, YS, method, iterations=2, key=jax.random.key(0))
    with pytest.raises(ValueError, match="`iterations` must be at least 1"):
        kf.smooth(SQUARE, YS, iterations=0)
