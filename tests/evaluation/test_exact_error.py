import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from tests.oracles import brute_force, finite_differences, random_problem

LANDING = kf.problems.landing()


def variances(method, model=LANDING):
    return jnp.einsum("tii->ti", kf.error_covariance(model, method, steps=300))


def test_the_five_variants_exactly_and_by_simulation():
    expected = [(3.30, 32.5), (2.66, 6.55), (1.094, 1.120), (1.036, 1.090), (1.35, 2.06)]
    data = kf.simulate(LANDING, steps=300, runs=4000, key=jax.random.key(0))
    best = variances(None)
    for variant, ratios in enumerate(expected, 1):
        table = kf.problems.landing_table(variant)
        exact = variances(table) / best
        np.testing.assert_allclose(exact.mean(0), ratios, rtol=4e-3)
        errors = np.asarray(kf.filter(LANDING, data.observations, table).mean - data.states)
        each = np.mean(errors**2 / np.asarray(best)[None], 1)
        assert (np.abs(each.mean(0) - exact.mean(0)) < 4 * each.std(0) / np.sqrt(4000)).all()
        if variant == 3:
            assert exact[:, 0].max() == pytest.approx(1.367, abs=1e-3)


class TwoPoint(kf.Method):
    """Linear, but not of the form prediction plus gain times innovation."""

    limit: float | None = None

    def init(self, model, step):
        return jnp.zeros(2), jnp.int32(0)

    def predict(self, model, state, step):
        return state

    def update(self, model, state, y, seen, step):
        y = y if self.limit is None else jnp.clip(y, -self.limit, self.limit)
        mean = jnp.append(y + state[0], y[0] - state[0][1]) / (1.0 + state[1])
        return (y, state[1] + 1), kf.Estimate(mean)


def by_brute_force(model, method, truth, inputs, predict_first):
    """From the joint Gaussian of all states, and the filter's response to each observation."""
    steps, m = len(inputs), 2
    prior = brute_force(truth, np.full((steps, m), np.nan), inputs, predict_first)
    impulses = np.eye(steps * m + 1, steps * m, -1).reshape(-1, steps, m)
    means = np.asarray(kf.filter(model, impulses, method, inputs=inputs).mean)
    response = np.moveaxis(means[1:] - means[0], 0, -1).reshape(steps * 3, steps, m)
    on_states = np.einsum("atm,tmn->atn", response, truth["H"]).reshape(steps * 3, -1)
    on_states -= np.eye(steps * 3)
    offsets = np.einsum("tmk,tk->tm", truth["D"], inputs) + truth["d"]
    bias = means[0].ravel() + on_states @ prior.mean.ravel() + np.tensordot(response, offsets)
    total = on_states @ prior.joint_cov @ on_states.T + np.outer(bias, bias)
    total += np.einsum("atm,tml,btl->ab", response, truth["R"], response)
    return np.einsum("titj->tij", total.reshape(steps, 3, steps, 3))


@pytest.mark.parametrize(
    ("method", "predict_first"),
    [(kf.Kalman(), True), (kf.ExtendedLeastSquares(), False), (TwoPoint(), False)],
    ids=["kalman", "least squares", "user's"],
)
def test_under_a_truth_that_differs_in_everything(method, predict_first):
    for seed in range(3):
        (believed, _, inputs), truth = random_problem(seed), random_problem(seed + 10)[0]
        model, world = (
            kf.LinearModel(**believed),
            kf.LinearModel(**truth, predict_first=predict_first),
        )
        np.testing.assert_allclose(
            kf.error_covariance(model, method, steps=7, truth=world, inputs=inputs),
            by_brute_force(model, method, truth, inputs, predict_first),
            rtol=1e-8,
            atol=1e-10,
        )


@pytest.mark.core
def test_linearity_that_cannot_be_proved_is_tested():
    model = kf.LinearModel(F=0.9, H=np.eye(2, 3), Q=1, R=1, m0=0, P0=1)
    loose = kf.error_covariance(model, TwoPoint(jnp.array(1e9)), steps=5)
    assert loose[0, 0, 0] == pytest.approx(1.0) and loose[0, 2, 2] == pytest.approx(3.0)
    with pytest.raises(ValueError, match="TwoPoint is not linear"):
        kf.error_covariance(model, TwoPoint(jnp.array(20.0)), steps=5)
    assert np.isnan(
        kf.error_covariance(model, TwoPoint(jnp.array(20.0)), steps=5, throw=False)
    ).all()


def test_float32_keeps_a_small_error_beside_a_state_that_explodes(float32):
    model = kf.problems.landing().replace(F=[[1.1, 0.03], [0, 1.02]])
    own = jnp.einsum("tii->ti", kf.filter(model, np.zeros(300)).cov)
    assert variances(None, model).dtype == np.float32
    np.testing.assert_allclose(variances(None, model), own, rtol=1e-3)


def test_gradient_in_the_gain_and_in_the_filters_model():
    def loss(p):
        model = LANDING.replace(F=jnp.array([[1, p[2]], [0, p[3]]]))
        return kf.error_covariance(model, kf.GainTable(p[:2]), steps=20, truth=LANDING).sum()

    both = jax.jit(jax.value_and_grad(loss))
    for point in (np.array([0.3, 0.2, 0.0247, 1.0]), np.array([0.3, 0.2, 0.05, 0.9])):
        expected = finite_differences(lambda p: both(p)[0], point)
        np.testing.assert_allclose(both(point)[1], expected, rtol=1e-6)


def test_an_unstable_table_raises_or_gives_nan():
    table = kf.GainTable([{2: 1.0, 300: 2.5}, {3: 0.0, 23: 1.0, 300: 0.1}])
    with pytest.raises(kf.FilterError, match="step 23.*without bound"):
        variances(table)
    failed = np.isnan(kf.error_covariance(LANDING, table, steps=300, throw=False))
    np.testing.assert_array_equal(failed.all((1, 2)), np.arange(300) >= 23)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(model=kf.problems.saturation()), "must come from a LinearModel"),
        (dict(truth=kf.LinearModel(F=1, H=1, Q=1, R=1, m0=0, P0=1)), "`truth` has 1 states"),
        (dict(truth=LANDING.replace(H=np.eye(2))), "`truth` observes 2 components"),
        (dict(model=LANDING.replace(state_angles=[0])), "wrapping an angle"),
        (dict(steps=0), "`steps` must be at least 1"),
    ],
)
@pytest.mark.core("options1-`truth` has 1 states")
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        kf.error_covariance(**dict(model=LANDING, steps=5) | options)
