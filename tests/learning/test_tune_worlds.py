"""`tune` over families of plants, by mean and by risk, with `compare` and with `design`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxkf as kf
from jaxkf import learn

KEY = jax.random.key(0)
WALK = kf.LinearModel(F=1.0, H=1.0, Q=1.0, R=1.0, m0=0.0, P0=4.0)
# The midpoint rule, for a variance whose logarithm is uniform on (-3, 3).
NOISES = np.exp(np.linspace(-3, 3, 2001)[1::2])


def family(key):
    return WALK.replace(R=jnp.exp(jax.random.uniform(key, minval=-3, maxval=3)))


def variances(gain, steps):
    """Of a constant gain's error, by step and by noise. None is the Kalman gain."""
    rows, prior = [], 4.0
    for _ in range(steps):
        K = prior / (prior + NOISES) if gain is None else gain
        rows.append((1 - K) ** 2 * prior + K**2 * NOISES)
        prior = rows[-1] + 1
    return np.array(rows)


def worst_runs(gain):
    """The mean of the worst tenth of one step's squared errors, a mixture of χ²."""
    (v,) = variances(gain, 1)
    edge = optimize.brentq(lambda e: stats.chi2.sf(e / v, 1).mean() - 0.1, 1e-3, 1e3)
    return np.mean(v * stats.chi2.sf(edge / v, 3)) / 0.1


def relative(gain):
    return np.mean(variances(gain, 5).mean(1) / variances(None, 5).mean(1))


CASES = {
    "mean": (dict(steps=5), lambda gain: variances(gain, 5).mean()),
    "risk": (dict(steps=1, risk=0.1, runs=2000), worst_runs),
    "relative": (dict(steps=5, loss="relative_mse"), relative),
    "plants": (dict(steps=5, risk=0.1, exact=True), lambda g: variances(g, 5)[:, -100:].mean()),
}


def tuned_gain(key, **options):
    table = learn.free(kf.GainTable([[0.8]], fixed_breaks=True))
    fitted = kf.tune(WALK, table, truth=family, key=key, **options)
    return float(np.ravel(learn.values(fitted.method).values)[0]), fitted.loss


@pytest.mark.core("risk")
@pytest.mark.parametrize("case", CASES)
def test_the_best_constant_gain_for_a_family(case):
    options, loss = CASES[case]
    best = optimize.minimize_scalar(loss, bounds=(0.01, 0.99))
    with jax.enable_x64(case != "risk"):
        gain, reported = tuned_gain(KEY, **options)
    assert gain == pytest.approx(best.x, abs=0.02)
    assert reported == pytest.approx(best.fun, rel=0.1)


def test_risk_of_everything_is_the_plain_loss_and_a_users_loss_gets_one_run():
    def first_loss(**options):
        model = WALK.replace(R=learn.positive(3.0))
        with pytest.warns(kf.ConvergenceWarning):
            fitted = kf.tune(model, truth=WALK, steps=3, runs=10, key=KEY, iterations=1, **options)
        return fitted.history[0]

    def squares(estimates, states):
        return jnp.mean((estimates.mean[:, :, 0] - states[:, :, 0]) ** 2)

    assert first_loss(loss="nll", risk=1) == pytest.approx(first_loss(loss="nll"))
    assert first_loss(loss=squares, risk=0.25) == pytest.approx(first_loss(risk=0.25))


def test_compare_with_drawn_inputs_and_the_reference_that_knows_each_plant():
    # The filter does not model the second state, a bias of the sensor.
    def biased(key):
        P0 = jnp.diag(jnp.array([4, jax.random.uniform(key, maxval=6)]))
        return kf.LinearModel(F=np.eye(2), H=[1, 1], D=1.0, Q=0.0, R=1.0, m0=[0, 0], P0=P0)

    model = WALK.replace(D=1.0, R=learn.positive(1.0))
    options = dict(inputs=lambda key: 9 * jax.random.normal(key, (1,)), loss="relative_mse")
    fitted = kf.tune(model, truth=biased, compare=[0], steps=1, runs=2000, key=KEY, **options)
    assert float(fitted.model.R) == pytest.approx(4, rel=0.1)
    assert fitted.loss == pytest.approx(2 / (4 - 16 / 6 * np.log(11 / 5)), rel=0.06)


PRIOR = np.array([[2.0, 1.0], [1.0, 1.0]])
SENSOR = kf.LinearModel(
    F=np.eye(2),
    H=lambda s: jnp.array([[jnp.cos(s.params["angle"]), jnp.sin(s.params["angle"])]]),
    Q=0.0,
    R=1.0,
    m0=[0, 0],
    P0=PRIOR,
    params={"angle": learn.free(1.5)},
)


def noisy_sensor(key):
    return SENSOR.replace(R=jax.random.uniform(key, minval=0.5, maxval=1.5))


@pytest.mark.core("exact")
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [(dict(exact=True), 1e-4), (dict(truth=noisy_sensor, runs=2000), 0.05)],
    ids=["exact", "family"],
)
def test_a_sensor_is_best_along_the_priors_longest_axis(options, tolerance):
    fitted = kf.tune(SENSOR, design=True, steps=1, key=KEY, **options)
    angle = float(fitted.model.params["angle"]) % np.pi
    assert angle == pytest.approx(np.arctan(2) / 2, abs=tolerance)


def test_an_input_is_designed_against_its_cost():
    # All of it is best spent at once, and 1 / (1 + u²) + u² / 16 is least at u² = 3.
    parts = dict(F=1.0, H=lambda s: s.params["u"][s.index], Q=0.0, R=1.0, m0=0.0, P0=1.0)
    model = kf.LinearModel(**parts, params={"u": learn.free(np.array([0.3, 0.6]))})

    def cost(model, method):
        return jnp.sum(model.params["u"] ** 2) / 16

    fitted = kf.tune(model, design=True, steps=2, exact=True, penalty=cost)
    assert learn.values(fitted.model).params["u"] ** 2 == pytest.approx([3, 0], abs=1e-3)


def test_design_moves_only_the_marks_that_the_truth_shares():
    model = SENSOR.replace(R=learn.positive(0.3))
    fitted = kf.tune(model, truth=model.replace(R=2.0), design=True, steps=1, exact=True)
    assert float(fitted.model.R) == pytest.approx(2, rel=1e-3)
    assert float(fitted.model.params["angle"]) % np.pi == pytest.approx(np.arctan(2) / 2, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(risk=0), "`risk` must be above 0"),
        (dict(risk=0.1, runs=5), "`runs` of at least 10"),
        (dict(risk=0.1, exact=True), "`risk` has no effect"),
        (dict(risk=0.1, loss="peak_relative_mse"), "ranks the runs by their own losses"),
        (dict(compare=[0], exact=True), "cannot be used with `compare`"),
        (dict(compare=[0], loss="nll"), "`compare` has no effect"),
        (dict(compare=[1]), "indices below the truth's 1"),
        (dict(compare=lambda x: jnp.tile(x, 2)), "`compare` gives 2 states"),
        (dict(truth=family, exact=True, key=None), "needs a `key`"),
        (dict(design=True, truth=WALK), "it has none"),
        (dict(design=True, truth=WALK.replace(R=learn.positive(1.0))), "exactly one place"),
        (dict(design=True, method=kf.Laplace(kf.Poisson())), "Poisson ones have none"),
        (dict(design=True, inputs=learn.free(np.ones(2))), "`inputs` cannot be marked"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kf.tune(WALK.replace(R=learn.positive(1.0)), **dict(steps=2, key=KEY) | options)
