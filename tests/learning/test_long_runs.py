"""Minibatches, windows, validation, several starts, Ctrl-C and checkpoints."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf
from jaxkf import learn
from jaxkf.data.series import observed_series
from jaxkf.learning.objectives.data_loss import Recorded, split
from jaxkf.learning.objectives.losses import Loss
from jaxkf.learning.objectives.minibatch import SampledProblem, sampled
from jaxkf.learning.objectives.problem import Problem
from jaxkf.learning.optimizers import checkpoint

FLOWS = kf.problems.nile()[1]
LEVEL = kf.LinearModel(F=1.0, H=1.0, Q=learn.positive(1.0), R=learn.positive(1e6), diffuse=True)
WINDOWS = dict(window=20, batch_size=2, iterations=150, statistics=False)


def walks(seed, shape):
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.normal(size=shape), -2) + 3 * rng.normal(size=shape)


def quietly():
    return warnings.catch_warnings(action="ignore", category=kf.ConvergenceWarning)


@contextlib.contextmanager
def interrupted(after, error=KeyboardInterrupt):
    """As if Ctrl-C came during a gradient."""
    evaluate, calls = Problem.evaluate, iter(range(after))

    def failing(*args):
        if next(calls, None) is None:
            raise error
        return evaluate(*args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Problem, "evaluate", failing)
        yield


def drifting(step):
    return 0.8 * step.dt / (1 + step.dt) + 0.01 * jnp.sin(step.t + step.index)


@pytest.mark.parametrize("loss", ["nll", "relative_mse"])
def test_all_windows_add_up_to_the_whole_loss_and_its_gradient(loss):
    """With uneven times, inputs, a stack, gaps, padding and a last window that does not fit."""
    rng = np.random.default_rng(0)
    ys, states = rng.normal(size=(2, 3, 110, 1))
    ys[rng.random(ys.shape) < 0.2] = states[rng.random(ys.shape) < 0.5] = np.nan
    ys[1, 60:] = states[1, 60:] = np.nan
    model = kf.LinearModel(
        F=drifting, B=1.0, H=rng.uniform(1, 2, 110), Q=learn.positive(2.0), R=learn.positive(0.5),
        m0=learn.free(3.0), P0=1.0, predict_first=True,
    )  # fmt: skip
    times, inputs = np.cumsum(rng.random((3, 110)), 1), rng.normal(size=(110, 1))
    series, states = observed_series(model, ys, inputs, times), None if loss == "nll" else states
    states = None if states is None else jnp.asarray(states)
    data = split(model, Recorded(series, states, Loss(loss), True, False), None)[0]
    windows = SampledProblem(model, kf.Kalman(), sampled(data, 99, 48), None)
    assert len(windows.objective.pool) == 8
    value, gradient = windows.check_start(jax.random.key(0))
    whole = Problem(model, kf.Kalman(), data, None).check_start()
    assert_allclose(value, whole[0], rtol=1e-12)
    assert_allclose(gradient, whole[1], rtol=1e-6)


def test_minibatches_of_sequences_and_of_windows_reach_the_full_optimum():
    ys, model = walks(0, (40, 100, 1)), LEVEL.replace(diffuse=False, m0=0.0, P0=1.0)
    full = kf.fit(model, ys, statistics=False)
    for options in (dict(batch_size=8), dict(window=25)):
        fitted = kf.fit(model, ys, **options)
        assert fitted.converged and fitted.standard_errors is None
        assert_allclose(fitted.loss, -kf.filter(fitted.model, ys).log_likelihood.sum())
        assert_allclose(fitted.log_likelihood, -fitted.loss)
        assert full.loss - 1e-6 < fitted.loss < full.loss + 1
        assert_allclose(np.mean(fitted.history[-50:]), full.loss, rtol=0.01)


def test_validation_on_the_tail_is_never_trained_on():
    head = kf.fit(LEVEL, FLOWS[:70], statistics=False)
    fitted = kf.fit(LEVEL, FLOWS, validation=0.3)
    assert_allclose(fitted.history[:5], head.history[:5])
    terms = kf.filter(fitted.model, FLOWS).log_likelihood_terms
    assert_allclose(np.min(fitted.validation_history), -terms[70:].sum())
    assert_allclose([fitted.loss, -fitted.log_likelihood], -terms[:70].sum())
    assert fitted.standard_errors is None and fitted.diagnostics.count == 69


@pytest.mark.core
def test_early_stopping_prevents_overfitting():
    """An offset for every step can learn the noise of the few sequences trained on."""
    ys = np.random.default_rng(0).normal(size=(8, 300, 1)) + np.sin(np.arange(300))[:, None] / 2
    model = kf.LinearModel(F=0.0, H=0.0, Q=1.0, R=1.0, m0=0.0, P0=1.0, d=learn.free(np.zeros(300)))
    options = dict(optimizer=optax.sgd(0.003), iterations=900, patience=100, statistics=False)
    fitted = kf.fit(model, ys, validation=0.5, **options)
    assert fitted.converged and "validation" in fitted.message and len(fitted.history) < 400

    def held_out(d):
        return np.sum((ys[4:, :, 0] - np.asarray(d)) ** 2 + np.log(2 * np.pi)) / 2

    assert_allclose(np.nanmin(fitted.validation_history), held_out(fitted.model.d))
    assert held_out(fitted.model.d) < min(held_out(0), held_out(ys[:4, :, 0].mean(0))) - 1
    same = kf.fit(model, ys[:4], validation=dict(ys=ys[4:]), **options)
    assert_array_equal(same.validation_history, fitted.validation_history)


def wave(step):
    return jnp.sin(step.params * step.t)


def test_several_starts_escape_a_local_optimum():
    ys = np.sin(2 * np.arange(30) / 10) + 0.1 * np.random.default_rng(0).normal(size=30)
    model = kf.LinearModel(
        F=0.0, H=0.0, Q=1.0, R=0.01, m0=0.0, P0=1.0, d=wave, dt=0.1, params=learn.free(4.5, scale=1)
    )
    one, many = (kf.fit(model, ys, starts=count, statistics=False) for count in (1, 10))
    assert abs(float(one.model.params) - 2) > 1 and one.start_losses is None
    assert abs(float(many.model.params) - 2) < 0.05
    assert many.start_losses[0] == one.loss and many.start_losses.min() == many.loss


@pytest.mark.parametrize(("options", "after"), [({}, 16), (WINDOWS, 47)], ids=["lbfgs", "adam"])
@pytest.mark.core("adam")
def test_ctrl_c_returns_the_best_so_far(options, after):
    with interrupted(after), pytest.warns(kf.ConvergenceWarning, match="interrupted"):
        fitted = kf.fit(LEVEL, FLOWS, **options)
    assert not fitted.converged and fitted.loss < fitted.history[0] - 10
    assert_allclose(fitted.loss, -kf.filter(fitted.model, FLOWS).log_likelihood)
    with interrupted(0), pytest.raises(KeyboardInterrupt):
        kf.fit(LEVEL, FLOWS, **options)


def test_a_resumed_run_is_the_run_that_was_not_stopped(tmp_path, monkeypatch):
    options = WINDOWS | dict(starts=2, validation=0.2, patience=1000)
    monkeypatch.setattr(checkpoint, "INTERVAL", 0.0)
    with quietly():
        straight = kf.fit(LEVEL, FLOWS, **options)
        options["checkpoint"] = tmp_path / "run.npz"
        for after in (47, 135):
            with interrupted(after):
                assert "interrupted" in kf.fit(LEVEL, FLOWS, **options).message
        with interrupted(35, MemoryError), pytest.raises(MemoryError):
            kf.fit(LEVEL, FLOWS, **options)
        with interrupted(130, AssertionError("it started again")):
            resumed = kf.fit(LEVEL, FLOWS, **options)
    for field in ("history", "validation_history", "start_losses", "message"):
        assert_array_equal(getattr(resumed, field), getattr(straight, field))
    assert float(resumed.model.Q) == float(straight.model.Q)
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]


def test_a_run_goes_on_with_more_iterations_and_a_finished_one_is_not_repeated(tmp_path):
    path = tmp_path / "run"
    with pytest.warns(kf.ConvergenceWarning):
        short = kf.fit(LEVEL, FLOWS, iterations=2, checkpoint=path)
    fitted = kf.fit(LEVEL, FLOWS, checkpoint=str(path))
    assert_array_equal(fitted.history[:3], short.history)
    assert_allclose(float(fitted.model.Q), 1469.2, rtol=1e-3)
    # One loss at the start and one at the best point match the file to the call.
    with interrupted(2, AssertionError("it started again")):
        assert kf.fit(LEVEL, FLOWS, checkpoint=path, statistics=False).loss == fitted.loss


@pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")
@pytest.mark.core
def test_another_learning_rate_is_another_run(tmp_path):
    options = dict(iterations=3, checkpoint=tmp_path / "run", statistics=False)
    first, again = (kf.fit(LEVEL, FLOWS, optimizer=optax.adam(1e-4), **options) for _ in range(2))
    assert again.loss == first.loss
    with pytest.raises(ValueError, match="another run"):
        kf.fit(LEVEL, FLOWS, optimizer=optax.adam(0.1), **options)


def test_a_file_that_is_not_this_run_is_refused_and_kept(tmp_path):
    path = tmp_path / "run"
    kf.fit(LEVEL, FLOWS, checkpoint=path)
    saved = path.read_bytes()
    for change in (dict(ys=FLOWS + 1), dict(model=LEVEL.replace(F=0.9)), dict(validation=0.3)):
        with pytest.raises(ValueError, match="another run"):
            kf.fit(**dict(model=LEVEL, ys=FLOWS, checkpoint=path) | change)
    assert path.read_bytes() == saved
    for content in (saved[:300], b"year,flow\n", b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a checkpoint"):
            kf.fit(LEVEL, FLOWS, checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(FileNotFoundError, match="cannot write .* does not exist"):
        kf.fit(LEVEL, FLOWS, checkpoint=tmp_path / "missing" / "run")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(batch_size=4), "needs many sequences"),
        (dict(window=100), "shorter than the 100 steps"),
        (dict(window=2.5), "`window` must be an integer"),
        (dict(validation=20), "share between 0 and 1"),
        (dict(validation=FLOWS), "share between 0 and 1"),
        (dict(validation=dict(ys=FLOWS, states=FLOWS)), r"must have the keys \['ys'\]"),
        (dict(validation=dict(ys=FLOWS * np.inf)), "in `validation`, `ys` must be finite"),
        (dict(validation=0.3, states=np.where(np.arange(100) < 9, 1, np.nan)), "validation part"),
        (dict(patience=5), "`patience` needs `validation`"),
        (dict(starts=0), "`starts` must be at least 1"),
        (dict(checkpoint=True), "`checkpoint` must be the path"),
        (dict(key=3, starts=2), "`key` must be one JAX random key"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kf.fit(LEVEL, FLOWS, **options)
