"""Everything built in loads without `like`, and what version 1 saved loads for good."""

import inspect
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.models import AbstractModel
from jaxkf.saving import names

# Never write this file again. A later format gets a file of its own beside it.
VERSION_1 = Path(__file__).with_name("version_1.npz")
KEY = jax.random.key(0)
YS = np.array([0.8, 0.6, np.nan, 0.9])


def shaken(tree):
    """With every mark moved from its start, as by training."""
    rng = np.random.default_rng(0)
    moved = [np.asarray(raw) + 0.1 * rng.normal(size=raw.shape) for raw in kf.learn.raws(tree)]
    return kf.learn.with_raws(tree, [jnp.asarray(raw) for raw in moved])


def ready_made():
    """Whatever `kf.problems` makes without arguments."""
    found = {}
    for name, make in inspect.getmembers(kf.problems, inspect.isfunction):
        arguments = inspect.signature(make).parameters.values()
        if all(a.default is not a.empty or a.kind is a.VAR_KEYWORD for a in arguments):
            found[name] = make()
    return {name: made for name, made in found.items() if isinstance(made, eqx.Module)}


def built_ins():
    learn, landing, bent = kf.learn, kf.problems.landing(), kf.problems.saturation()
    states = np.random.default_rng(0).normal(size=(20, 2))
    made = ready_made() | {
        "runge_kutta": kf.problems.lorenz_decimation("runge-kutta"),
        "seasons": kf.problems.trend(period=[5, 7], harmonics=1, level_noise=None),
        "unicycle": kf.problems.unicycle(
            [[3.0, 4.0]], Q=learn.diagonal([0.1, 0.2, 0.3]), R=0.1, m0=[0.0, 0.0, 0.1], P0=1.0
        ),
        "marks": landing.replace(
            F=learn.free(landing.F), P0=learn.covariance(landing.P0), R=learn.bounded(0.1, 0, 1)
        ),
        "network": bent.replace(f=kf.Residual.network(bent.f, states, key=KEY, hidden=2)),
        "splines": bent.replace(f=kf.Residual.splines(bent.f, states)),
        "Kalman": kf.Kalman(sqrt=True),
        "EKF": kf.EKF(iterations=2),
        "UKF": kf.UKF(alpha=learn.positive(0.5)),
        "CubatureKF": kf.CubatureKF(),
        "SecondOrderEKF": kf.SecondOrderEKF(),
        "SplineFilter": kf.SplineFilter(),
        "EnsembleKF": kf.EnsembleKF(10),
        "ParticleFilter": kf.ParticleFilter(10),
        "localised": kf.EnsembleKF(
            5, deterministic=True, localization=learn.positive(2.0), distance=[[0], [np.inf]]
        ),
        "Laplace": kf.Laplace(kf.Poisson(), iterations=3),
        "dispersed": kf.Laplace(kf.NegativeBinomial(learn.positive([0.5, 2.0]))),
        "binary": kf.ParticleFilter(10, log_density=kf.Bernoulli()),
        "IMM": kf.IMM([{}, {"R": learn.positive(1.0)}], method=kf.Robust(dof=4.0)),
        "Robust": kf.Robust(kf.UKF(), gate=0.99),
        "GainTable": kf.GainTable([{2: 0.5, 9: 0.2}, 0.1]),
        "ExtendedLeastSquares": kf.ExtendedLeastSquares(weight=learn.positive(1.0)),
        "KalmanBucy": kf.KalmanBucy(alpha=learn.positive(0.1), regularizer="tikhonov"),
        "MomentFilter": kf.MomentFilter(4),
        "RaoBlackwell": kf.RaoBlackwell(7),
        "MovingHorizon": kf.MovingHorizon(3),
        "Truncated": kf.Truncated(kf.EKF(), 5),
        "LearnedGain": kf.LearnedGain(landing, key=KEY, hidden=2),
    }
    return shaken(made)


@eqx.filter_jit
def behaviour(models):
    """Each model's prior, and what it does to one state."""

    def one(model):
        model = model.resolved(np.float64)
        step = kf.Step(jnp.int32(1), model.dt, model.dt, jnp.array([1.0, 0.2, 0.0]), model.params)
        x = jnp.linspace(0.3, 0.9, model.state_size)
        moved = model.move(x, step), model.process_noise(step)
        parts = *model.prior(), *moved, model.observe(x, step), model.observation_noise(step)
        return jnp.concatenate([part.ravel() for part in parts])

    return {name: one(model) for name, model in models.items()}


def results(objects):
    """Numbers that depend on what the saved fields mean."""
    found = behaviour({k: v for k, v in objects.items() if isinstance(v, AbstractModel)})
    for name in ("GainTable", "IMM", "LearnedGain"):
        found[name] = kf.filter(objects["landing"], YS, objects[name]).mean
    return found


@pytest.mark.core
def test_every_built_in_loads_on_its_own(tmp_path):
    objects = built_ins()
    public = {value for value in vars(kf).values() if inspect.isclass(value)}
    wanted = {cls for cls in public if issubclass(cls, kf.Method | AbstractModel)} - {kf.Method}
    assert wanted <= set(map(type, objects.values())), "add the new class to built_ins()"
    for name, value in objects.items():
        kf.save(tmp_path / "one.npz", value)
        # If this asks for `like`, add the class or function to jaxkf/saving/names.py.
        assert eqx.tree_equal(kf.load(tmp_path / "one.npz"), value, typematch=True), name


@pytest.mark.core
def test_version_1_still_loads_and_means_the_same():
    saved = kf.load(VERSION_1)
    found = results(saved["objects"])
    assert found.keys() == saved["results"].keys()
    for name, expected in saved["results"].items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-8, atol=1e-12, err_msg=name)
    nile = saved["fit"]
    assert nile.parameters["Q"] == pytest.approx(1469.1, rel=1e-3)
    assert nile.standard_errors["R"] == pytest.approx(3146, rel=1e-3)
    assert nile.diagnostics.passed


def test_no_name_is_taken_by_two():
    assert len({id(names.built_in(name)) for name in names.PLACES}) == len(names.PLACES)


@pytest.mark.parametrize(
    ("name", "method", "mean", "tolerance"),
    [
        ("robust", kf.Robust(), 1.54965332, 1e-9),
        ("imm", kf.IMM([{}, {"Q": 2.0}]), 1.89010025, 1e-9),
        ("laplace", kf.Laplace(kf.Poisson()), 0.69191696, 0.15),  # It held the posterior's peak.
    ],
    ids=["robust", "imm", "laplace"],
)
def test_trackers_of_version_1_go_on(name, method, mean, tolerance):
    """Each file holds this tracker after the observations 1, 3 and 2."""
    model = kf.LinearModel(F=0.9, H=1.0, Q=0.5, R=1.0, m0=0.0, P0=1.0)
    like = kf.Tracker(model, method, lag=1).step(1.0).step(3.0).step(2.0)
    old = kf.load(Path(__file__).with_name(f"tracker_1_{name}.npz"), like=like)
    assert old.mean[0] == pytest.approx(mean)
    found, expected = (tracker.step(4.0).smoothed.mean for tracker in (old, like))
    np.testing.assert_allclose(found, expected, atol=tolerance)
