"""Models and inputs that each run draws, `compare`, and the runs of a report."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxkf as kf

KEY = jax.random.key(3)
WALK = dict(F=1.0, H=1.0, Q=1.0, B=1.0, R=2.0, m0=0.0, P0=1.0)
TRACK = kf.LinearModel(F=[[1, 1], [0, 1]], H=[1, 0], Q=0.1, R=1.0, m0=[0, 1], P0=1.0)
LEVEL = kf.LinearModel(F=1.0, H=1.0, Q=2.0, R=1.0, m0=0.0, P0=1.0)


def family(key):
    return kf.LinearModel(**WALK | dict(R=jax.random.uniform(key, minval=0.5, maxval=9.0)))


def pushes(key):
    return 3 * jax.random.normal(key, (5,))


def test_a_drawn_run_is_the_plain_run_of_its_model_and_inputs():
    data = kf.simulate(family, steps=5, runs=4000, inputs=pushes, key=KEY)
    noises = np.ravel(data.model.R)
    assert stats.kstest(noises, stats.uniform(0.5, 8.5).cdf).pvalue > 0.01
    white = (data.observations - data.states)[:, 0, 0] / np.sqrt(noises)
    draws = [noises, data.inputs[:, 0], data.states[:, 0, 0], white]
    assert_allclose(np.corrcoef(draws), np.eye(4), atol=0.06)
    assert white.std() == pytest.approx(1, abs=0.04)
    model, key = kf.LinearModel(**WALK | dict(R=noises[7])), jax.random.fold_in(KEY, 7)
    plain = kf.simulate(model, steps=5, inputs=data.inputs[7], key=key)
    assert_allclose(plain.observations, data.observations[7], rtol=1e-12)
    assert plain.model is plain.inputs is None


@pytest.mark.core("float32")
@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
def test_the_worst_runs_replay(x64):
    with jax.enable_x64(x64):
        methods = {"nominal": kf.LinearModel(**WALK), "knows": kf.Kalman()}
        report = kf.monte_carlo(
            family, methods, runs=300, steps=5, inputs=pushes, key=KEY, chunk=64
        )
        for name in methods:
            worst = report.worst(name, 2)
            assert [run.mse for run in worst] == sorted(report[name].run_mse)[:-3:-1]
            for run in worst:
                data = kf.simulate(family, steps=5, inputs=pushes, key=run.key)
                model = data.model if name == "knows" else methods[name]
                mean = kf.filter(model, data.observations, inputs=data.inputs).mean
                error = float(np.mean((mean - data.states) ** 2))
                assert error == pytest.approx(run.mse, rel=1e-12 if x64 else 1e-5)


def test_a_random_method_replays_and_failed_runs_come_first():
    def fragile(key):
        return LEVEL.replace(R=jnp.where(jax.random.uniform(key) < 0.1, -1.0, 1.0))

    method = kf.ParticleFilter(20)
    with pytest.warns(RuntimeWarning, match="broke down"):
        report = kf.monte_carlo(fragile, {"pf": (LEVEL, method)}, runs=40, steps=3, key=KEY)
    *failed, run = report.worst("pf", report["pf"].failed + 1)
    assert failed and all(np.isnan(each.mse) for each in failed)
    assert report["pf"].quantile(1) == run.mse
    assert report["pf"].risk(1).mean == pytest.approx(report["pf"].overall.mean)
    assert report["pf"].risk(1).se == pytest.approx(report["pf"].overall.se)
    with pytest.raises(kf.FilterError):
        kf.simulate(fragile, steps=3, key=failed[0].key)
    data = kf.simulate(fragile, steps=3, key=run.key)
    mean = kf.filter(LEVEL, data.observations, method, key=run.filter_key).mean
    assert np.mean((mean - data.states) ** 2) == pytest.approx(run.mse)


def test_quantiles_and_tails_are_those_of_chi_squared_at_any_chunk():
    # One step leaves an error of variance 1/2.
    first, second = (
        kf.monte_carlo(LEVEL, {"": LEVEL}, runs=20_001, steps=1, key=KEY, chunk=chunk)[""]
        for chunk in (None, 700)
    )
    assert_allclose(first.run_mse, second.run_mse, rtol=1e-9)
    assert_allclose(first.quantile([0.5, 0.9]), stats.chi2.ppf([0.5, 0.9], 1) / 2, rtol=0.05)
    edge, tail = stats.chi2.ppf(0.9, 1), first.risk(0.1)
    assert abs(tail.mean - stats.chi2.sf(edge, 3) / 0.1 / 2) < 3 * tail.se
    parts = [np.sort(part)[-20:].mean() for part in first.run_mse[1:].reshape(100, 200)]
    assert tail.se == pytest.approx(np.std(parts) / 10, rel=0.25)


def test_the_filter_that_knows_each_plant_meets_the_mean_of_their_bounds():
    methods = {"knows": family, "timid": lambda key: family(key).replace(Q=0.01)}
    report = kf.monte_carlo(family, methods, runs=2000, steps=5, inputs=np.ones(5), key=KEY)
    data = kf.simulate(family, runs=2000, steps=5, inputs=np.ones(5), key=KEY)
    R, P, bound = np.ravel(data.model.R), 0, []
    for _ in range(5):
        P = 1 / (1 / (P + 1) + 1 / R)
        bound.append([P.mean()])
    assert_allclose(report.cramer_rao, bound, rtol=1e-9)
    assert np.all(abs(report["knows"].mse - bound) < 4 * report["knows"].mse_se)
    assert report["knows"].nees.mean() == pytest.approx(1, abs=0.06)
    assert_allclose(report["timid"].mse[0], report["knows"].mse[0])
    assert report.difference("timid", "knows").mean > 0.3


def test_inputs_and_times_for_each_run():
    model = kf.Model(
        f=lambda x, s: jnp.sin(x) + s.u["push"] * s.dt, h=lambda x, s: x, Q=1.0, R=1.0, m0=0, P0=1.0
    )
    rng = np.random.default_rng(0)
    given = dict(inputs={"push": rng.normal(size=(7, 4))}, times=rng.random((7, 4)).cumsum(1))
    report = kf.monte_carlo(model, {"": model}, runs=7, steps=4, key=KEY, chunk=3, **given)
    data = kf.simulate(model, runs=7, steps=4, key=KEY, **given)
    errors = kf.filter(model, data.observations, **given).mean - data.states
    assert_allclose(report[""].run_mse, np.mean(errors**2, (1, 2)))
    assert report.cramer_rao is None


@pytest.mark.core("indices")
@pytest.mark.parametrize("compare", [[0], lambda x: x[0]], ids=["indices", "function"])
def test_compare_judges_small_and_whole_filters_alike(compare):
    methods = {"level": LEVEL, "track": kf.Kalman()}
    report = kf.monte_carlo(TRACK, methods, runs=50, steps=5, key=KEY, compare=compare)
    data = kf.simulate(TRACK, runs=50, steps=5, key=KEY)
    for name, model in (("level", LEVEL), ("track", TRACK)):
        result = kf.filter(model, data.observations)
        assert_allclose(report[name].bias, np.mean(result.mean[..., :1] - data.states[..., :1], 0))
    assert report["track"].nees.mean() == pytest.approx(2, abs=0.5)
    if callable(compare):
        assert report.cramer_rao is None
    else:
        assert_allclose(report.cramer_rao, result.cov[0, :, 0, :1])


def test_compared_angles_still_wrap():
    spin = dict(F=np.eye(2), H=np.eye(2), Q=0.01, R=0.01, m0=[0, np.pi], P0=0.01)
    truth = kf.LinearModel(**spin, state_angles=[1], observed_angles=[1])
    whole, part = (
        kf.monte_carlo(truth, {"": truth}, runs=50, steps=3, key=KEY, compare=compare)[""]
        for compare in (None, [1])
    )
    assert_allclose(part.mse, whole.mse[:, 1:])
    with pytest.raises(ValueError, match="give `compare` as indices"):
        kf.monte_carlo(truth, {"": truth}, runs=50, steps=3, key=KEY, compare=lambda x: x[1])


@pytest.mark.core
def test_without_noise():
    model = kf.LinearModel(**WALK | dict(F=0.5, H=2.0, m0=4.0, predict_first=True))
    data = kf.simulate(model, steps=3, inputs=[1.0, 0.0, 2.0], noise=False)
    assert_array_equal(data.observations[:, 0], [6, 3, 5.5])
    drawn = kf.simulate(family, steps=5, runs=2, inputs=pushes, key=KEY, noise=False)
    assert_allclose(drawn.observations[:, 1:, 0], np.cumsum(drawn.inputs[:, 1:], 1))


@pytest.mark.parametrize("observed", ["sampled", "continuous"])
def test_without_noise_a_diffusion_leaves_no_correction(observed):
    parts = dict(drift=lambda x, s: -x, diffusion=lambda x, s: x[:, None], h=lambda x, s: x)
    model = kf.SDEModel(**parts, R=1.0, m0=1.0, P0=1.0, dt=0.1, observed=observed)
    states = kf.simulate(model, steps=4, noise=False).states[:, 0]
    assert_allclose(states[1:] / states[:-1], np.exp(-0.1), rtol=1e-6)


def test_a_family_is_differentiable_under_jit():
    def spread(scale):
        def scaled(key):
            return family(key).replace(B=None, H=lambda step: scale)

        data = kf.simulate(scaled, steps=2, runs=3, key=KEY)
        return jnp.sum(data.observations), jnp.sum(data.states)

    assert_allclose(*jax.jit(jax.grad(spread, has_aux=True))(2.0))
    assert_allclose(*jax.grad(spread, has_aux=True)(2.0))


def closes_over(key):
    a = jax.random.uniform(key)
    return kf.Model(f=lambda x, s: a * x, h=lambda x, s: x, Q=1.0, R=1.0, m0=0.0, P0=1.0)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (closes_over, {}, "cannot close over what was drawn"),
        (lambda key: LEVEL.replace(R=np.random.default_rng().random()), {}, "two results"),
        (lambda key: LEVEL.replace(R=float(jax.random.uniform(key))), {}, "is traced"),
        (lambda: LEVEL, {}, "function of `key` alone"),
        (lambda key: 1.0, {}, r"`model\(key\)` must be a model"),
        (family, dict(noise=False, key=None), "needs a `key`"),
        (family, dict(substeps=2), "`substeps` cannot change"),
        (family, dict(inputs=lambda key: np.ones((2, 5)), runs=2), "one run's inputs"),
        (LEVEL, dict(noise=False, density=kf.Poisson()), "`density` has no effect"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kf.simulate(model, **dict(steps=5, key=KEY) | options)
