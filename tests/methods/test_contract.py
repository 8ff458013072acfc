"""What every method promises, checked on each exported one.

A case builds a model and a method in given units. Numbers reach the compiled functions as
arguments, so each case compiles a few programs, whatever the number of checks.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf
from jaxkf.compiler import lowering
from jaxkf.models.learnable import raws, with_raws
from tests.compiler.gpu.stand_ins import CARD, assert_close, kernels_on, on_the_cpu
from tests.methods.quick import QUICKLY, filtered

STEPS = 6
F = np.array([[0.9, 0.2], [-0.1, 0.8]])
H = np.array([[1.0, 0.0], [0.5, 1.0]])
Q = np.array([[0.3, 0.1], [0.1, 0.2]])

ADAM = optax.adam(0.05)

COMPLETE = np.random.default_rng(0).normal(size=(STEPS, 2))
GAPPY = COMPLETE.copy()
GAPPY[1, 0] = GAPPY[2] = GAPPY[4, 1] = np.nan
BOTH = np.stack([GAPPY, COMPLETE])


def bent(x, step):
    unit = step.params["unit"]
    return F.astype(x.dtype) @ x + step.params["bend"] * unit * jnp.sin(x / unit)


def pulled(x, step):
    return bent(x, step) - x


def sensed(x, step):
    unit = step.params["unit"]
    return H.astype(x.dtype) @ x + 0.1 * unit * jnp.tanh(x / unit) + step.params["offset"]


def logistic_noise(y, x, step):
    return jax.scipy.stats.logistic.logpdf(y, sensed(x, step), 0.4 * step.params["unit"])


def shared(unit, second_noise):
    return dict(
        R=kf.learn.diagonal(unit**2 * np.array([0.5, second_noise])),
        m0=kf.learn.free(unit * np.array([0.3, -0.2]), scale=unit),
        P0=unit**2 * np.eye(2),
    )


def parameters(unit, second_offset):
    offset = unit * np.array([0.0, second_offset])
    return {"unit": unit, "bend": kf.learn.free(0.1), "offset": offset}


def linear(unit, noise=0.7, offset=0.0):
    return kf.LinearModel(
        F=kf.learn.free(F),
        Q=kf.learn.covariance(unit**2 * Q),
        H=H,
        d=unit * np.array([0.0, offset]),
        **shared(unit, noise),
    )


def nonlinear(unit, noise=0.7, offset=0.0):
    Q_marked = kf.learn.covariance(unit**2 * Q)
    params = parameters(unit, offset)
    return kf.Model(f=bent, Q=Q_marked, h=sensed, params=params, **shared(unit, noise))


def continuous(unit, noise=0.7, offset=0.0):
    return kf.SDEModel(
        drift=pulled,
        diffusion=kf.learn.free(unit * np.linalg.cholesky(Q), scale=unit),
        h=sensed,
        observed="continuous",
        scheme="euler",
        dt=0.5,
        params=parameters(unit, offset),
        **shared(unit, noise),
    )


def splined(unit, noise=0.7, offset=0.0):
    shapes = np.random.default_rng(2).normal(size=(2, 2, 4))
    f = kf.Splines(np.eye(2) / (3 * unit), kf.learn.free(unit * shapes, scale=unit))
    return nonlinear(unit, noise, offset).replace(f=f)


def learned_gain(unit):
    method = kf.LearnedGain(nonlinear(unit), key=jax.random.key(1), hidden=4)
    # Untrained, the network's output is multiplied by zero.
    rng = np.random.default_rng(3)
    return with_raws(method, [raw + 0.1 * rng.normal(size=raw.shape) for raw in raws(method)])


def moment_filter(unit):
    skewed = {(3, 0): kf.learn.free(0.1 * unit**3, scale=unit**3)}
    return kf.MomentFilter(4, nodes=13, initial_moments=skewed)


class Case(NamedTuple):
    model: Callable  # of the unit, and the second sensor's noise and offset
    method: Callable  # of the unit
    # False where the gradient is by design not the slope of the run with one key.
    pathwise: bool = True
    # What `fit` and `tune` may move in the model, if the method has no marks of its own.
    learned: tuple[str, ...] = ("Q", "R")


CASES = {
    "Kalman": Case(linear, lambda unit: kf.Kalman()),
    "Kalman-parallel": Case(linear, lambda unit: kf.Kalman(parallel=True)),
    "Truncated": Case(linear, lambda unit: kf.Truncated(kf.Kalman(sqrt=True), 3), pathwise=False),
    "MovingHorizon": Case(nonlinear, lambda unit: kf.MovingHorizon(3, 2)),
    "EKF": Case(nonlinear, lambda unit: kf.EKF()),
    "UKF": Case(nonlinear, lambda unit: kf.UKF(alpha=kf.learn.positive(0.9))),
    "CubatureKF": Case(nonlinear, lambda unit: kf.CubatureKF()),
    "Robust": Case(
        nonlinear, lambda unit: kf.Robust(dof=kf.learn.positive(3.0), gate=0.999, groups="each")
    ),
    "IMM": Case(
        linear, lambda unit: kf.IMM([{}, {"Q": 2 * unit**2}], kf.learn.bounded(0.9, 0.0, 1.0))
    ),
    "RaoBlackwell": Case(
        lambda unit, **sensor: kf.Switching(linear(unit, **sensor), [{}, {"Q": 2 * unit**2}], 0.9),
        lambda unit: kf.RaoBlackwell(2 ** (STEPS + 1)),  # enough for every history
    ),
    "EnsembleKF": Case(nonlinear, lambda unit: kf.EnsembleKF(200, inflation=kf.learn.free(1.05))),
    "EnsembleKF-localised": Case(
        nonlinear,
        lambda unit: kf.EnsembleKF(
            1100, deterministic=True, localization=kf.learn.positive(1.0), distance=[[0, 1], [1, 0]]
        ),
    ),
    "Laplace": Case(nonlinear, lambda unit: kf.Laplace(logistic_noise)),
    "ParticleFilter": Case(nonlinear, lambda unit: kf.ParticleFilter(400), pathwise=False),
    "GainTable": Case(
        linear, lambda unit: kf.learn.free(kf.GainTable([[{2: 0.6, 6: 0.4}, 0.1], [-0.1, 0.3]]))
    ),
    "ExtendedLeastSquares": Case(
        nonlinear, lambda unit: kf.ExtendedLeastSquares(kf.learn.covariance(unit**2 * Q))
    ),
    "MomentFilter": Case(nonlinear, moment_filter),
    "LearnedGain": Case(nonlinear, learned_gain),
    "SecondOrderEKF": Case(nonlinear, lambda unit: kf.SecondOrderEKF()),
    "SplineFilter": Case(splined, lambda unit: kf.SplineFilter(), learned=("f",)),
    "KalmanBucy": Case(continuous, lambda unit: kf.KalmanBucy(kf.learn.positive(0.1 * unit**2))),
}
# These have no loop over time, or a search or random numbers within it.
WITHOUT_KERNELS = {
    "Kalman-parallel",
    "MomentFilter",
    "EnsembleKF",
    "EnsembleKF-localised",
    "ParticleFilter",
    "RaoBlackwell",
}
WITHOUT_SMOOTHER = {"GainTable", "ExtendedLeastSquares", "LearnedGain"}


@pytest.fixture(scope="module", params=CASES)
def name(request):
    """Each case in turn, with its tests together so that they share what was compiled."""
    return request.param


@functools.cache
def build(name, unit=1.0, **sensor):
    return CASES[name].model(unit, **sensor), CASES[name].method(unit)


def key_of(run):
    """The key that sequence `run` of a batch gets."""
    return jax.random.fold_in(jax.random.key(0), run)


def run(pair, ys, key):
    return filtered(pair[0], ys, pair[1], key)


def loss_of(result, unit):
    """A number free of units that depends on every output."""
    total = jnp.sum(jnp.sin(result.mean / unit))
    if result.cov is not None:
        total += jnp.sum(result.cov / unit**2)
    if result.log_likelihood is not None:
        total += jnp.sum(result.log_likelihood)
    return total


@functools.cache
def gradient_function(structure, static):
    def loss(moving, leaves, ys, unit, key):
        merged = [new if old is None else old for old, new in zip(static, leaves, strict=True)]
        model, method = with_raws(structure.unflatten(merged), moving)
        return loss_of(kf.filter(model, ys, method, key=key), unit)

    return jax.jit(jax.value_and_grad(loss), **QUICKLY)


def gradient_call(pair, unit):
    """The jitted loss and gradient, and its arguments."""
    leaves, structure = jax.tree.flatten(pair)
    arrays, static = eqx.partition(leaves, eqx.is_array)
    arguments = raws(pair), arrays, unit * GAPPY, np.asarray(unit), key_of(0)
    return gradient_function(structure, tuple(static)), arguments


def outputs(result, unit=1.0):
    """A result's fields as arrays free of units. A `unit` is for results on `GAPPY`."""
    assert np.all(result.status == 0)
    found = {
        name: np.asarray(getattr(result, name), float) / unit**power
        for name, power in {"mean": 1, "cov": 2, "innovation": 1, "innovation_cov": 2}.items()
        if getattr(result, name) is not None
    }
    if result.log_likelihood is not None:
        change = np.sum(~np.isnan(GAPPY), -1) * np.log(unit)
        found["terms"] = np.asarray(result.log_likelihood_terms, float) + change
    return found


def assert_same(actual, expected, tolerance=1e-9, rows=slice(None), fields=None):
    assert actual.keys() == expected.keys()
    for name in actual.keys() & (fields or actual.keys()):
        assert_allclose(
            actual[name][rows], expected[name][rows], tolerance, tolerance, err_msg=name
        )


def test_every_exported_method_has_a_case():
    exported = {
        name
        for name, value in vars(kf).items()
        if isinstance(value, type) and issubclass(value, kf.Method) and value is not kf.Method
    }
    assert exported == {type(case.method(1.0)).__name__ for case in CASES.values()}


@pytest.mark.usefixtures("unoptimized")
def test_with_jaxs_defaults_an_eager_call_is_as_good_as_one_in_float64(name):
    expected = outputs(run(build(name), GAPPY, key_of(0)))
    with jax.enable_x64(False):
        model, method = CASES[name].model(1.0), CASES[name].method(1.0)
        result = kf.filter(model, GAPPY, method, key=key_of(0))
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(result)} <= {1, 4}
    # The marks start from rounded numbers, and the draws depend on the dtype.
    assert_same(outputs(result), expected, 0.5 if method.needs_key else 1e-5)


@pytest.mark.core("IMM")
def test_gaps(name):
    pair = build(name)
    gappy = outputs(run(pair, GAPPY, key_of(0)))
    for field, values in gappy.items():
        assert_array_equal(np.isnan(values), np.isnan(GAPPY) if field == "innovation" else False)
    if "terms" in gappy:
        assert abs(gappy["terms"][2]) < 1e-12
    zeros = outputs(run(pair, np.nan_to_num(GAPPY), key_of(0)))
    assert np.abs(gappy["mean"][1] - zeros["mean"][1]).max() > 1e-3

    # Padding changes nothing before it, and adds nothing to the likelihood.
    padded = outputs(run(pair, np.where(np.arange(STEPS)[:, None] < 4, GAPPY, np.nan), key_of(0)))
    assert_same(padded, gappy, rows=slice(4))
    assert_allclose(padded.get("terms", np.zeros(STEPS))[4:], 0, atol=1e-12)

    # A sensor that never reports has no influence, whatever the model says of it.
    one_sensor = np.where([True, False], COMPLETE, np.nan)
    results = (
        outputs(run(build(name, **sensor), one_sensor, key_of(0)))
        for sensor in ({}, {"noise": 5.0, "offset": 3.0})
    )
    assert_same(*results, fields={"mean", "cov", "innovation", "terms"})


def test_a_batch_equals_single_runs(name):
    pair, sequences = build(name), np.stack([GAPPY, COMPLETE, -GAPPY[::-1]])
    batch = jax.device_get(run(pair, sequences, jax.random.key(0)))
    for index, ys in enumerate(sequences):
        row, single = jax.tree.map(lambda a, i=index: a[i], batch), run(pair, ys, key_of(index))
        assert_same(outputs(row), outputs(single))
        jax.tree.map(functools.partial(assert_allclose, atol=1e-9), row.extras, single.extras)


@eqx.filter_jit(**QUICKLY)
def track(pair, ys, key):
    first = kf.Tracker(*pair, key=key).step(ys[0])
    arrays, static = eqx.partition(first, eqx.is_array)

    def step(arrays, y):
        tracker = eqx.combine(arrays, static).step(y)
        return eqx.filter(tracker, eqx.is_array), tracker.estimate

    last, rows = jax.lax.scan(step, arrays, ys[1:])
    rows = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first.estimate, rows)
    return rows, last.log_likelihood


def test_tracker_equals_filter(name):
    pair = build(name)
    (rows, total), whole = track(pair, GAPPY, key_of(0)), run(pair, GAPPY, key_of(0))
    assert not rows.status.any()
    for field in ("mean", "cov", "innovation", "innovation_cov", "extras"):
        same = functools.partial(assert_allclose, atol=1e-9, err_msg=field)
        jax.tree.map(same, getattr(rows, field), getattr(whole, field))
    jax.tree.map(assert_allclose, total, whole.log_likelihood)


@pytest.mark.core("KalmanBucy")
def test_results_have_the_dtype_of_the_observations(name):
    pair = build(name)
    results = {t: run(pair, GAPPY.astype(t), key_of(0)) for t in (np.float32, np.float64)}
    for dtype, result in results.items():
        assert {a.dtype for a in jax.tree.leaves(result) if a.dtype.kind == "f"} == {
            np.dtype(dtype)
        }
    # The two dtypes get different random numbers from one key.
    assert_same(*map(outputs, results.values()), 0.4 if pair[1].needs_key else 2e-4)


@pytest.mark.parametrize("unit", [2.0**-20, 2.0**20])
def test_a_change_of_units_rescales_the_answer(name, unit):
    for dtype, tolerance in ((np.float64, 1e-8), (np.float32, 2e-4)):
        plain = run(build(name), GAPPY.astype(dtype), key_of(0))
        scaled = run(build(name, unit), (unit * GAPPY).astype(dtype), key_of(0))
        assert_same(outputs(scaled, unit), outputs(plain), tolerance)


def flat_gradient(name, unit):
    function, arguments = gradient_call(build(name, unit), unit)
    return np.concatenate([np.ravel(part) for part in function(*arguments)[1]])


def test_gradients(name):
    pair, gradient = build(name), flat_gradient(name, 1.0)
    assert np.isfinite(gradient).all() and gradient.any()
    if own := sum(raw.size for raw in raws(pair[1])):
        assert gradient[-own:].any()
    for unit in (2.0**-20, 2.0**20):
        assert_allclose(flat_gradient(name, unit), gradient, rtol=1e-6, atol=1e-8)
    if not CASES[name].pathwise:
        return
    function, (start, *rest) = gradient_call(pair, 1.0)
    rng = np.random.default_rng(1)
    for _ in range(3):
        direction = [rng.normal(size=raw.shape) for raw in start]
        ahead, behind = (
            function(
                [jnp.asarray(r + size * d) for r, d in zip(start, direction, strict=True)], *rest
            )[0]
            for size in (1e-6, -1e-6)
        )
        slope = gradient @ np.concatenate([d.ravel() for d in direction])
        assert slope == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5, abs=1e-6)


@pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")
@pytest.mark.usefixtures("unoptimized")
def test_fit_and_tune_lower_the_error_by_the_methods_own_values(name):
    (marked, method), key = build(name), jax.random.key(0)
    learned = () if raws(method) else CASES[name].learned
    plain = kf.learn.values(marked)
    model = plain.replace(**{part: getattr(marked, part) for part in learned})
    # The truth starts where the filter does not expect it. It has no noise, so every draw is the
    # same, and a value of small effect, such as the UKF's alpha, shows its gain all the same.
    noises = "P0", "R", "diffusion" if isinstance(plain, kf.SDEModel) else "Q"
    quiet = {part: 0 * getattr(plain, part) for part in noises}
    truth = plain.replace(m0=np.array([2.5, -2.5]), **quiet)
    data = kf.simulate(truth, steps=STEPS, runs=3, key=key)

    def error(model, method, ys):
        return np.mean((run((model, method), ys, key).mean - data.states) ** 2)

    gappy = np.where(np.isnan(GAPPY), np.nan, data.observations)
    options = dict(key=key, optimizer=ADAM, iterations=5)
    fitted = kf.fit(model, gappy, method, states=data.states, statistics=False, **options)
    results = [(fitted, gappy)]
    if name != "Laplace":  # Nothing can be drawn from its density.
        tuned = kf.tune(model, method, truth=truth, steps=STEPS, runs=3, **options)
        results.append((tuned, data.observations))
    for result, ys in results:
        # With every mark back in place, the filter that the other tests compiled serves here too.
        after = (
            marked.replace(**{part: getattr(result.model, part) for part in learned}),
            result.method,
        )
        assert error(*after, ys) < (1 - 1e-4) * error(marked, method, ys)


def test_the_filter_and_its_gradient_lower_for_a_gpu(name):
    function, arguments = gradient_call(build(name), 1.0)
    # Export refuses a host callback, and any custom call that it does not know.
    exported = jax.export.export(function, platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "python_cpu_callback" not in text and "python_gpu_callback" not in text
    assert "@lapack" not in text


def _in_a_batch(name, **options):
    """The loss of two sequences, and its gradient."""

    def run(moving, ys):
        model, method = with_raws(build(name), moving)
        return loss_of(kf.filter(model, ys, method, key=key_of(0)), 1.0)

    return jax.jit(jax.value_and_grad(run), **options)(raws(build(name)), BOTH)


def _one_by_one(name):
    function, (moving, arrays, _, unit, _) = gradient_call(build(name), 1.0)
    with jax.default_device(jax.devices("cpu")[0]):
        keys = [jax.random.fold_in(key_of(0), k) for k in range(len(BOTH))]
        each = [function(moving, arrays, ys, unit, key) for ys, key in zip(BOTH, keys, strict=True)]
    return jax.tree.map(np.add, *jax.device_get(each))


@pytest.mark.parametrize("where", ["host", CARD])
def test_a_cards_kernels_give_the_same_values_and_gradient(name, where, monkeypatch):
    if name in WITHOUT_KERNELS and where == "host":
        pytest.skip("it has no kernel")
    left = mock.Mock(wraps=lowering.elsewhere)
    monkeypatch.setattr(lowering, "elsewhere", left)
    with kernels_on(where) as launches:
        found = _in_a_batch(name, **QUICKLY if where == "host" else {})
    assert_close(found, _one_by_one(name), 1e-8)
    assert name in WITHOUT_KERNELS or (launches and not left.called)


@pytest.mark.parametrize("where", ["host", CARD])
def test_a_cards_kernels_smooth_alike(name, where, unoptimized):
    if name in WITHOUT_KERNELS | WITHOUT_SMOOTHER:
        pytest.skip("no smoother in a kernel")

    def run(ys):
        result = kf.smooth(build(name)[0], ys, build(name)[1])
        return result.mean, result.cov, result.status

    with kernels_on(where) as launches:
        found = jax.jit(run)(BOTH)
    assert_close(found, on_the_cpu(run, BOTH), 1e-8)
    assert len(launches) >= 2


@pytest.mark.parametrize("case", ["EKF", "Robust", "GainTable"])
def test_the_form_for_other_devices_gives_the_same_values_and_gradient(case, monkeypatch):
    monkeypatch.setattr(lowering, "on_cpu", lowering.elsewhere)
    found = _in_a_batch(case, **QUICKLY)
    monkeypatch.undo()
    assert_close(found, _one_by_one(case), 1e-8)
