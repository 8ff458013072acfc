"""A diffuse start in every class of model, against `Kalman` and against a very wide prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf import quaternion
from jaxkf.saving.encode import fields_of

KEY, WIDE = jax.random.key(0), 1e7
YS = np.array([1.2, np.nan, 2.9, 4.4, 4.8, np.nan, 7.5, 8.1])
F, Q = np.array([[1, 1.0], [0, 1]]), 0.25 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
SEEN = dict(R=0.3, diffuse=True)


def coast(x, step):
    return jnp.array([x[0] + x[1], x[1]])


def first(x, step):
    return x[0]


LINEAR = kf.LinearModel(F=F, Q=Q, H=[[1, 0]], **SEEN)
SAME = {
    "model": kf.Model(f=coast, Q=Q, h=first, m0=[5, -3], **SEEN),
    "sde": kf.SDEModel(drift=[[0, 1], [0, 0]], diffusion=[[0], [0.5]], h=[[1, 0]], **SEEN),
}


@pytest.mark.parametrize("name", SAME)
@pytest.mark.core("sde")
def test_a_linear_model_is_kalmans_in_any_class(name):
    found, expected = kf.smooth(SAME[name], YS), kf.smooth(LINEAR, YS)
    assert_allclose(found.mean, expected.mean, atol=1e-10)
    assert_allclose(found.cov, expected.cov, atol=1e-10)
    assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-10)


def swing(x, step):
    return jnp.array([x[1], -step.params * jnp.sin(x[0])])


def swing_once(x, step):
    return x + step.dt * swing(x, step)


def bent(x, step):
    return x[0] + 0.2 * jnp.sin(x[0])


def spin(x, step):
    """An attitude, and unknown rates about two of the body's axes."""
    turn = quaternion.exp(step.dt * jnp.array([step.params, x[4], x[5]]))
    return jnp.append(quaternion.multiply(x[:4], turn), x[4:])


def axes(x, step):
    return quaternion.matrix(x[:4])[:2].ravel()


REST = dict(R=0.01, params=1.5, dt=0.2)
SWING = dict(h=bent, m0=[0.8, 0.0], P0=0.05, diffuse=True, **REST)
NONLINEAR = {
    "model": kf.Model(f=swing_once, Q=np.diag([0, 0.02]), **SWING),
    "sde": kf.SDEModel(drift=swing, diffusion=[[0], [0.3]], substeps=2, **SWING),
    "quaternion": kf.Model(
        f=spin,
        Q=1e-3,
        h=axes,
        m0=[0.5, 0.5, -0.5, 0.5, 0.3, 1.0],
        P0=0.05,
        diffuse=[False] * 4 + [True] * 2,
        state_quaternions=(0,),
        **REST,
    ),
}


def wide(model):
    """The same with a large variance in place of an infinite one; and the likelihoods' gap."""
    flags = np.array([0, 0, 0, 1, 1] if model.state_quaternions else [1, 1])
    proper = model.replace(diffuse=False, P0=np.diag(0.05 + WIDE * flags))
    return proper, flags.sum() * np.log(WIDE) / 2


def observations(model):
    ys = np.array(kf.simulate(model, steps=12, key=KEY).observations)
    if model.state_quaternions:
        # The attitude is corrected while one rate still leaves part of it unknown.
        ys[1, 1:] = np.nan
    return ys


@pytest.mark.parametrize("name", NONLINEAR)
def test_it_is_the_limit_of_a_wide_prior(name):
    model = NONLINEAR[name]
    (proper, gap), ys = wide(model), observations(model)
    found, expected = kf.smooth(model, ys), kf.smooth(proper, ys, kf.EKF(sqrt=True))
    assert_allclose(found.mean, expected.mean, atol=1e-5)
    assert_allclose(found.cov, expected.cov, atol=1e-5)
    assert_allclose(found.log_likelihood, expected.log_likelihood + gap, atol=1e-5)
    assert np.isinf(kf.filter(model, ys).cov[0, -1, -1])


def saturating(x, step):
    return jnp.arctan(x[0])


def test_iterated_smoothing_converges_where_whole_steps_overshoot():
    model = NONLINEAR["model"].replace(
        h=saturating, Q=np.diag([0, 0.3]), R=0.05, m0=[1.0, 0], P0=1.0, params=1.0, dt=0.3
    )
    ys = kf.simulate(model, steps=15, runs=40, key=KEY).observations
    found = kf.smooth(model, ys, iterations=200)
    assert found.converged.all()
    expected = kf.smooth(wide(model)[0], ys, iterations=200)
    assert_allclose(found.mean, expected.mean, atol=1e-4)


def test_draws_beside_a_quaternion_have_the_smoothers_spread():
    model = NONLINEAR["quaternion"]
    ys = observations(model)
    smoothed, paths = kf.smooth(model, ys), kf.sample_posterior(model, ys, key=KEY, draws=1000)
    errors = model.state_difference(paths, smoothed.mean[None])
    assert_allclose(errors.std(0), smoothed.std, rtol=0.1)


def test_the_gradient_is_that_limit_too():
    model = NONLINEAR["model"]
    ys = observations(model)

    def likelihood(model, values):
        changed = model.replace(params=values[0], R=values[1], m0=values[2:])
        return kf.filter(changed, ys).log_likelihood

    at, gradient = jnp.array([1.5, 0.01, 0.8, 0.0]), jax.grad(likelihood, 1)
    assert_allclose(gradient(model, at), gradient(wide(model)[0], at), rtol=1e-4, atol=1e-5)


def test_float32_and_a_tracker_agree_with_the_filter(float32):
    model = NONLINEAR["model"]
    with jax.enable_x64(True):
        ys = observations(model)
        expected = jax.device_get(kf.filter(model, ys))
    model = kf.Model(f=swing_once, Q=np.diag([0, 0.02]), **SWING)
    result = kf.filter(model, ys)
    assert result.mean.dtype == np.float32
    assert_allclose(result.mean, expected.mean, atol=1e-4)
    assert_allclose(result.log_likelihood, expected.log_likelihood, atol=1e-3)
    tracker = kf.Tracker(model)
    assert np.isinf(np.diag(tracker.cov)).all()
    for y in ys:
        tracker = tracker.step(y)
    assert_allclose(tracker.mean, expected.mean[-1], atol=1e-4)


@pytest.mark.parametrize("name", NONLINEAR)
def test_it_is_kept_by_replace_and_by_saving(name, tmp_path):
    model = NONLINEAR[name]
    kf.save(tmp_path / "model.npz", model.replace(R=2.0))
    loaded = kf.load(tmp_path / "model.npz", like=model.replace(diffuse=False))
    expected = np.eye(5)[:, 3:] if model.state_quaternions else np.eye(2)
    assert_allclose(loaded.vague_prior(), expected)


class Own(kf.Model):
    """A user's class."""


def test_a_file_without_the_field_has_no_diffuse_start(tmp_path, monkeypatch):
    def without_it(value):
        return (fields := fields_of(value)) and {k: v for k, v in fields.items() if k != "diffuse"}

    model = Own(f=swing_once, Q=0.02, **SWING)
    with monkeypatch.context() as patch:
        patch.setattr("jaxkf.saving.encode.fields_of", without_it)
        kf.save(tmp_path / "model.npz", model)
    assert kf.load(tmp_path / "model.npz", like=model).diffuse is False


def test_an_sde_is_stationary_in_the_states_that_are_not_diffuse():
    """The integral of an Ornstein-Uhlenbeck process, whose variance is g² / 2a."""
    rest = dict(h=[[1, 0]], R=1.0, P0="stationary", diffuse=[True, False])
    for rate in (1e-9, 2.0, 1e9):
        model = kf.SDEModel(drift=[[0, 1], [0, -rate]], diffusion=[[1.0], [3.0]], **rest)
        assert_allclose(model.prior()[1], np.diag([0, 9 / (2 * rate)]), rtol=1e-12)
    with pytest.raises(ValueError, match=r"drift\[1, 0\] is not zero"):
        model.replace(drift=[[0, 1], [1, -2]])


def test_what_has_no_meaning_is_refused_by_name():
    for model in (NONLINEAR["model"], NONLINEAR["sde"]):
        with pytest.raises(ValueError, match="needs `m0` even with a diffuse start"):
            model.replace(m0=None)
        with pytest.raises(ValueError, match="needs `P0`"):
            model.replace(P0=None, diffuse=[True, False])
        with pytest.raises(ValueError, match="True, False, or 2 of them"):
            model.replace(diffuse=[True])
        with pytest.raises(ValueError, match="ParticleFilter cannot start from diffuse"):
            kf.filter(model, YS, kf.ParticleFilter(10), key=KEY)
    with pytest.raises(ValueError, match="a quaternion cannot be diffuse"):
        NONLINEAR["quaternion"].replace(diffuse=True)
    with pytest.raises(ValueError, match="from which nothing can be drawn"):
        kf.simulate(SAME["sde"], steps=3, key=KEY)
    with pytest.raises(ValueError, match="KalmanBucy cannot start from diffuse"):
        kf.filter(SAME["sde"].replace(observed="continuous"), YS)
