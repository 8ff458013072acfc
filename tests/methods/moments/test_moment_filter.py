import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxkf as kf
from jaxkf.linalg.moments import multi_indices, to_moments
from jaxkf.methods.moments.closures import Cumulant
from jaxkf.methods.moments.maxent import MaximumEntropy
from jaxkf.methods.moments.nodes import hermite_basis, norms
from jaxkf.problems.references import Reference, benes_filter, grid_filter
from tests.oracles import brute_force, brute_force_filter, finite_differences, random_problem

RUNS, STEPS = 20, 20

pytestmark = pytest.mark.usefixtures("unoptimized")


# One model stands for all the scalar problems, so that each filter is compiled once.
def any_drift(x, step):
    return step.params["drift"] @ jnp.stack([x, x**3, jnp.tanh(x)])


def any_sensor(x, step):
    return step.params["h"] @ jnp.stack([x, x**3, jnp.tanh(2 * x), jnp.exp(x)])


TERMS = {
    "benes": ([0, 0, 1], [1, 0, 0, 0]),
    "cubic_sensor": ([-0.5, 0, 0], [0, 1, 0, 0]),
    "saturating_sensor": ([-0.5, 0, 0], [0, 0, 1, 0]),
    "exponential_sensor": ([-0.5, 0, 0], [0, 0, 0, 1]),
    "double_well": ([1, -1, 0], [1, 0, 0, 0]),
}


def scalar(name, **changes):
    params = dict(zip(("drift", "h"), map(np.float64, TERMS[name]), strict=True))
    shared = dict(drift=any_drift, h=any_sensor, params=params, predict_first=False)
    return getattr(kf.problems, name)().replace(**shared | changes)


@pytest.fixture(scope="module")
def problems():
    found = {}
    for name in TERMS:
        model, ready = scalar(name), getattr(kf.problems, name)()
        ys = kf.simulate(model, steps=STEPS, runs=RUNS, key=jax.random.key(0)).observations
        ys = np.asarray(ys)
        if name == "benes":
            # Its first row here is the known start.
            found[name] = model, ys, 1, benes_filter(ready, ys[:, 1:, 0])
        else:
            found[name] = model, ys, 0, grid_filter(ready, ys[..., 0], points=301)
    return found


def test_the_grid_filter_agrees_with_the_benes_filter(problems):
    _, ys, _, exact = problems["benes"]
    grid = grid_filter(kf.problems.benes(), ys[:, 1:, 0], reach=15, points=401)
    assert exact.distance(grid.mean) < 0.004
    np.testing.assert_allclose(grid.std, exact.std, rtol=0.01)


@pytest.mark.parametrize(
    ("order", "closure", "bound"), [(6, "maxent", 0.01), (4, "maxent", 0.03), (4, "cumulant", 0.1)]
)
@pytest.mark.core("4-cumulant-0.1")
def test_close_to_the_exact_filters(problems, order, closure, bound):
    for name, (model, ys, first, exact) in problems.items():
        result = kf.filter(model, ys, kf.MomentFilter(order, closure))
        assert exact.distance(result.mean[:, first:]) < bound, name
        assert np.mean(np.abs(result.std[:, first:, 0] / exact.std - 1)) < bound, name
        if exact.log_likelihood is not None:
            assert np.mean(np.abs(result.log_likelihood - exact.log_likelihood)) < 4 * bound, name


def benes_on_averages(ys, dt, intensity):
    """The exact filter for interval averages: cosh x times the posterior of a random walk."""
    mean, variance, rows = np.zeros(len(ys)), 0.0, []
    for y in ys.T:
        gain = (variance + dt / 2) / (variance + dt / 3 + intensity / dt)
        mean, variance = mean + gain * (y - mean), variance + dt - gain * (variance + dt / 2)
        tilt = np.tanh(mean)
        rows.append([mean + variance * tilt, np.sqrt(variance + variance**2 * (1 - tilt**2))])
    return Reference(*np.transpose(rows, (1, 2, 0)))


def test_continuous_observations_against_exact_filters():
    """The default filter on averages over 0.01. The grid filter gets a signal twice as fine."""
    for seed, name in enumerate(TERMS):
        intensity = 0.25 * float(scalar(name).R)
        model = scalar(name, observed="continuous", R=intensity, substeps=1, dt=0.005)
        fine = kf.simulate(model, steps=400, runs=10, key=jax.random.key(seed)).observations
        ys = np.asarray(fine).reshape(10, 200, 2).mean(-1)
        if name == "benes":
            exact = benes_on_averages(ys, 0.01, intensity)
        else:
            grid = grid_filter(model, np.asarray(fine[..., 0]), points=301)
            exact = Reference(grid.mean[:, 1::2], grid.std[:, 1::2])
        result = kf.filter(model.replace(dt=0.01), ys[..., None], kf.MomentFilter())
        gaussian = kf.filter(model.replace(dt=0.01), ys[..., None], kf.KalmanBucy())
        # The paper claims 10 to 12%. On the sharpest sensor, 3% come from the interval's length.
        assert exact.distance(result.mean) < min(0.05, exact.distance(gaussian.mean) / 3), name
        assert np.mean(np.abs(result.std[..., 0] / exact.std - 1)) < 0.05, name


def test_a_series_that_is_no_density_falls_back_and_says_so(problems):
    model, ys = problems["double_well"][:2]
    assert not kf.filter(model, ys, kf.MomentFilter(6)).extras["fallback"].any()
    jumps = np.where(np.arange(STEPS)[None, :, None] % 5 == 4, -3 * ys, ys)
    result = kf.filter(model.replace(diffusion=0.3), jumps, kf.MomentFilter(4, "cumulant"))
    assert (result.extras["fallback"] & 1).any()
    assert (result.std > 0).all()
    assert all(np.isfinite(value).all() for value in result.extras.values())


def test_a_sensor_too_sharp_for_the_nodes_is_widened_and_says_so(problems):
    truth = np.linspace(0.5, 2, RUNS * STEPS).reshape(RUNS, STEPS, 1)
    for noise in (1e-12, 0.0):
        result = kf.filter(scalar("cubic_sensor", R=noise), truth**3, kf.MomentFilter(6))
        assert (result.extras["fallback"] & 2).all()
        assert (np.abs(result.mean - truth) < 3 * result.std).all()
        assert np.median(result.std) < 0.01


@pytest.mark.parametrize(
    ("name", "h"), [("cubic_sensor", lambda x: x**3), ("exponential_sensor", np.exp)]
)
def test_an_observation_far_in_the_tail(name, h):
    model, x = scalar(name), np.linspace(0, 8, 80_001)
    ys = np.full((RUNS, STEPS, 1), np.nan)
    ys[:, 0, 0] = np.linspace(20, 100, RUNS)
    logs = stats.norm.logpdf(ys[:, 0], h(x), np.sqrt(model.R)) + stats.norm.logpdf(x)
    weights = special.softmax(logs, axis=1)
    result = kf.filter(model, ys, kf.MomentFilter(4))
    np.testing.assert_allclose(result.mean[:, 0, 0], weights @ x, atol=1e-3)
    np.testing.assert_allclose(result.cov[:, 0, 0, 0], weights @ x**2 - (weights @ x) ** 2, 0.02)


@pytest.mark.parametrize(
    ("name", "h", "most", "slack"),
    [("cubic_sensor", lambda x: x**3, 100, 0), ("exponential_sensor", np.exp, 20, 5)],
)
def test_a_far_posterior_is_found_or_the_run_fails(name, h, most, slack):
    """The sensors are so steep out there that the posterior is a point."""
    ys, codes, missed = np.full((RUNS, STEPS, 1), np.nan), set(), 0
    for truth in np.geomspace(5, most, 20 * RUNS).reshape(-1, RUNS):
        ys[:, 0, 0] = h(truth)
        result = kf.filter(scalar(name), ys, kf.MomentFilter(4), throw=False)
        is_off = np.abs(result.mean[:, 0, 0] - truth) > 4 * result.std[:, 0, 0]
        missed += np.sum(is_off & (result.status == 0))
        codes.update(result.status.tolist())
    assert missed <= slack  # each of these keeps a small second mode at the truth
    assert codes == {kf.Status.OK, kf.Status.BEYOND_THE_NODES}


def ranges(x, step):
    return jnp.stack([jnp.hypot(x[0] + 3, x[1] + 3), x[2] ** 2 + x[3]])


def test_the_edge_of_a_coarse_grid_is_no_failure():
    model = kf.Model(f=lambda x, _: 0.9 * x, Q=0.2, h=ranges, R=0.05, m0=np.zeros(7), P0=1.0)
    data = kf.simulate(model, steps=30, runs=30, key=jax.random.key(7))
    result = kf.filter(model, data.observations, kf.MomentFilter(2))
    at_edge = result.extras["fallback"] & 16 > 0
    assert at_edge.any() and np.all((abs(result.mean - data.states) < 4 * result.std)[at_edge])


def test_an_unknown_heading_has_one_peak_once_it_is_seen():
    model = kf.LinearModel(F=1.0, Q=0.01, H=1.0, R=0.1, m0=0.0, P0=np.pi**2 / 3)
    model = model.replace(state_angles=[0], observed_angles=[0])
    result, exact = (kf.filter(model, np.full(8, 2.5), m) for m in (kf.MomentFilter(), kf.Kalman()))
    np.testing.assert_allclose(result.mean, exact.mean, atol=0.05)
    np.testing.assert_allclose(result.std, exact.std, rtol=0.2)


def test_the_gradient_holds_where_a_curved_density_takes_many_newton_steps():
    def curve(x, step):
        return jnp.array([jnp.tanh(x[0]), step.params * jnp.tanh(x[0]) ** 2 + 0.1 * x[0]])

    @jax.jit
    @jax.value_and_grad
    def both(p):
        model = kf.Model(f=curve, Q=1e-3, h=last, R=0.05, m0=[0.1, 0.0], P0=1.0, params=p[0])
        return kf.filter(model, [np.nan, 0.5, 0.3], kf.MomentFilter(6)).log_likelihood

    expected = finite_differences(lambda p: both(p)[0], np.ones(1))
    np.testing.assert_allclose(both(np.ones(1))[1], expected, rtol=1e-3)


def test_nodes_at_which_the_integrator_blows_up_are_dropped(problems):
    model, ys = scalar("double_well", P0=1.0, dt=0.5), problems["double_well"][1].copy()
    ys[:, 0] = np.nan
    exact = grid_filter(model, ys[..., 0], points=301)
    assert exact.distance(kf.filter(model, ys, kf.MomentFilter(6)).mean) < 0.05


def test_a_far_second_mode_does_not_throw_the_estimate_into_the_other_well():
    model = scalar("double_well", diffusion=0.3)
    ys = kf.simulate(model, steps=STEPS, runs=RUNS, key=jax.random.key(1)).observations
    # Settled in one well, and then a run of evidence for the other, ten deviations away.
    ys = np.where(np.arange(STEPS)[None, :, None] < 10, -1 + 0.3 * ys, ys / 2)
    result, exact = kf.filter(model, ys, kf.MomentFilter(6)), grid_filter(model, ys[..., 0], 3, 301)
    assert (np.abs(result.mean[..., 0] - exact.mean) < exact.std).all()
    assert (result.extras["fallback"] & 1).any()


@pytest.mark.core
def test_the_mode_is_the_maximum_of_the_marginal_density(problems):
    model, ys = problems["exponential_sensor"][:2]
    result, x = kf.filter(model, ys, kf.MomentFilter(6)), np.linspace(-6, 6, 3001)
    density, clipped = kf.marginal_density(result, x)
    np.testing.assert_allclose(result.extras["mode"][..., 0], x[density.argmax(-1)], atol=0.004)
    np.testing.assert_allclose(np.trapezoid(density, x), 1, atol=0.005)
    assert np.abs(result.extras["mode"] - result.mean).max() > 0.1
    assert clipped.max() > 0


class Opaque(kf.LinearModel):
    """Linear, but not provably so: the filter has to find that out by quadrature."""

    def observe(self, x, step):
        return super().observe(x + 0 * jnp.sin(x), step)


def test_a_linear_model_gives_the_exact_posterior():
    method = kf.MomentFilter(6)
    for seed, case in enumerate(["plain", "sharp", "singular", "noiseless", "small", "large"]):
        arguments, ys, inputs = random_problem(seed, n=2, m=1)
        unit = {"small": 1e-6, "large": 1e6}.get(case, 1.0)
        arguments["R"] *= {"sharp": 1e-10, "noiseless": 0}.get(case, 1)
        if case == "singular":
            arguments["P0"], arguments["Q"] = np.ones((2, 2)), 0 * arguments["Q"]
        powers = dict(Q=2, R=2, P0=2, F=0, H=0)
        model = Opaque(**{k: v * unit ** powers.get(k, 1) for k, v in arguments.items()})
        result = kf.filter(model, ys * unit, method, inputs=inputs)
        mean, cov = brute_force_filter(arguments, ys, inputs)
        total = brute_force(arguments, ys, inputs).log_likelihood - np.log(unit) * np.sum(ys == ys)
        np.testing.assert_allclose(result.mean / unit, mean, atol=1e-7, err_msg=case)
        np.testing.assert_allclose(result.cov / unit**2, cov, atol=1e-7, err_msg=case)
        np.testing.assert_allclose(result.log_likelihood, total, atol=1e-7, err_msg=case)
        assert not result.extras["fallback"].any(), case
        # Isserlis's theorem.
        mixed = result.extras["mixed_moments"][:, method.powers(2).tolist().index([2, 2])]
        expected = cov[:, 0, 0] * cov[:, 1, 1] + 2 * cov[:, 0, 1] ** 2
        np.testing.assert_allclose(mixed / unit**4, expected, atol=1e-6, err_msg=case)


def test_correlated_sensors_with_gaps_in_float32(float32):
    arguments, ys, inputs = random_problem(3, n=2, m=3)
    model = kf.LinearModel(**arguments)
    result = kf.filter(model, ys, kf.MomentFilter(3, "cumulant", coordinates=[1]), inputs=inputs)
    mean, cov = brute_force_filter(arguments, ys, inputs)
    assert {value.dtype.itemsize for value in jax.tree.leaves(result)} == {4}
    np.testing.assert_allclose(result.mean, mean, atol=1e-4)
    np.testing.assert_allclose(result.cov, cov, atol=1e-4)
    total = brute_force(arguments, ys, inputs).log_likelihood
    np.testing.assert_allclose(result.log_likelihood, total, atol=1e-3)


def grow(x, step):
    return step.params * jnp.sqrt(x) + 0.5 * x


def log_sensor(x, step):
    return jnp.log(x)


def test_derivatives_pass_the_closure_and_nodes_where_the_model_is_undefined():
    ys, method = np.array([0.7, 1.4, np.nan, 0.9, 1.6]), kf.MomentFilter(4)

    def run(p):
        model = kf.Model(f=grow, Q=p[0], h=log_sensor, R=p[1], m0=3.0, P0=0.4, params=p[2])
        result = kf.filter(model, ys, method)
        return result.log_likelihood + result.extras["skewness"].sum() + result.extras["mode"].sum()

    point, both = np.array([0.2, 0.1, 0.9]), jax.jit(jax.value_and_grad(run))
    expected = finite_differences(lambda p: both(p)[0], point)
    np.testing.assert_allclose(both(point)[1], expected, rtol=1e-5)


def bend(x, step, xp=jnp):
    return xp.stack([x[0], x[1], 0.5 * x[2] + xp.sin(0.8 * x[0] + 1) + 0.2 * x[1] ** 2])


def last(x, step):
    return x[-1]


def test_mixed_moments_of_three_states_against_a_million_weighted_draws():
    """Only the mixed third moments tie x₁ to what is seen, so order 2 learns nothing of it."""
    rng, y = np.random.default_rng(0), 2.0
    x = bend(rng.normal(size=(3, 1_000_000)), None, np)
    x += np.sqrt(0.1) * rng.normal(size=x.shape)
    weights = stats.norm.pdf(y, x[-1], np.sqrt(0.5))
    exact = Reference(np.average(x, 1, weights), np.sqrt(np.diag(np.cov(x, aweights=weights))))
    prior = np.cov(x)
    gaussian = x.mean(1) + prior[-1] / (prior[-1, -1] + 0.5) * (y - x[-1].mean())

    model = kf.Model(f=bend, Q=0.1, h=last, R=0.5, m0=np.zeros(3), P0=1.0)
    result = kf.filter(model, [np.nan, y], kf.MomentFilter(4))
    assert exact.distance(result.mean[1]) < exact.distance(gaussian) / 3
    assert abs(result.std[1, 1] - exact.std[1]) < abs(np.sqrt(prior[1, 1]) - exact.std[1]) / 3


def test_higher_orders_do_no_harm_where_lorenz_changes_its_lobe():
    """The posterior is a thin, curved sheet there, which a high degree fits on the nodes only."""
    model, distances = kf.problems.lorenz(R=16.0), []
    for seed in range(4):
        ys = kf.simulate(model, steps=9, key=jax.random.key(seed)).observations[:5]
        particles = kf.filter(model, ys, kf.ParticleFilter(20_000), key=jax.random.key(0))
        exact = Reference(np.asarray(particles.mean), np.asarray(particles.std))
        results = [kf.filter(model, ys, kf.MomentFilter(order)) for order in (2, 4, 6)]
        distances.append([exact.distance(result.mean) for result in results])
        assert np.any(results[-1].extras["fallback"] == 1)
    distances = np.array(distances)
    assert np.all(distances[:, 1:] < distances[:, :1]), distances
    assert np.all(distances[:, 1:].mean(0) < distances[:, 0].mean() / 2), distances


def test_a_diffusion_that_grows_with_the_state_gives_lognormal_moments():
    rate, volatility = 0.1, 0.2
    model = kf.SDEModel(
        drift=lambda x, step: rate * x, diffusion=lambda x, step: volatility * x[:, None],
        h=[[1.0]], R=1.0, m0=1.0, P0=0.0, dt=1.0, substeps=256,
    )  # fmt: skip
    result = kf.filter(model, [np.nan, np.nan], kf.MomentFilter(6))
    found = result.mean, result.cov, result.extras["skewness"], result.extras["kurtosis"]
    exact = stats.lognorm(volatility, scale=np.exp(rate - volatility**2 / 2)).stats("mvsk")
    np.testing.assert_allclose([value[1].item() for value in found], exact, rtol=0.04)


def test_process_noise_may_depend_on_the_state_but_sensor_noise_may_not():
    def noise(x, step):
        return 0.5 + 0.2 * x[0] ** 2

    model = kf.Model(f=last, Q=noise, h=last, R=1.0, m0=1.0, P0=0.5)
    result = kf.filter(model, [np.nan, np.nan], kf.MomentFilter(3, "cumulant"))
    # The variance is P + E[Q], and the third moment 3 E[(x - m) Q].
    expected = [0.5 + 0.5 + 0.2 * 1.5, 3 * 0.2 * 2 * 0.5]
    np.testing.assert_allclose(result.extras["central_moments"][1, 0, 2:], expected, rtol=1e-3)
    with pytest.raises(ValueError, match="`R` that is the same at every state"):
        kf.filter(model.replace(R=noise), [0.0], kf.MomentFilter())


def test_the_smoother_is_exact_on_a_linear_model():
    arguments, ys, inputs = random_problem(0, n=2, m=1)
    result = kf.smooth(Opaque(**arguments), ys, kf.MomentFilter(4, nodes=13), inputs=inputs)
    expected = kf.smooth(kf.LinearModel(**arguments), ys, inputs=inputs)
    np.testing.assert_allclose(result.mean, expected.mean, atol=1e-7)
    np.testing.assert_allclose(result.cov, expected.cov, atol=1e-7)


def test_fit_finds_the_maximum_of_the_exact_likelihood(problems):
    model, ys = problems["exponential_sensor"][0], problems["exponential_sensor"][1][:2]
    fitted = kf.fit(model.replace(R=kf.learn.positive(10.0)), ys, kf.MomentFilter(4))

    def loss(R):
        ready = kf.problems.exponential_sensor(R=R)
        return -grid_filter(ready, ys[..., 0], points=201).log_likelihood.sum()

    best = optimize.minimize_scalar(loss, bounds=(0.01, 2), options={"xatol": 1e-4})
    assert fitted.parameters["R"] == pytest.approx(best.x, rel=0.02)
    assert fitted.loss == pytest.approx(best.fun, abs=0.1)


def test_missing_initial_moments_are_the_stationary_ones():
    def moment(k):
        return integrate.quad(lambda x: x**k * np.exp((x**2 - x**4 / 2) / 0.49), -5, 5)[0]

    model = kf.problems.double_well().replace(P0=moment(2) / moment(0), dt=0.05, substeps=1)
    method = kf.MomentFilter(4, initial_moments={3: 0.0}, missing_moments="stationary")
    extras = kf.filter(model, [np.nan], method).extras
    assert extras["fallback"] == 0
    assert extras["central_moments"][0, 0, 4] == pytest.approx(moment(4) / moment(0), rel=0.005)


def test_given_initial_moments_are_kept_and_the_rest_have_no_cumulants():
    given = {(3, 0): 0.5, (1, 2): -0.1, (4, 0): 12.5}
    model = kf.LinearModel(F=1.0, Q=1.0, H=[[1, 0]], R=1.0, m0=[1, 2], P0=[[2, 0.5], [0.5, 1]])
    method = kf.MomentFilter(4, "cumulant", initial_moments=given, estimate="mode")
    result = kf.filter(model, [np.nan], method)
    expected = {(2, 0): 2, (1, 1): 0.5, (0, 2): 1, (3, 0): 0.5, (1, 2): -0.1, (4, 0): 0.5}
    np.testing.assert_allclose(
        kf.moments_to_cumulants(result.extras["mixed_moments"][0], 2),
        [expected.get(tuple(powers), 0) for powers in method.powers(2)],
        atol=2e-3,
    )
    assert result.mean[0, 0] == result.extras["mode"][0, 0] < result.extras["mean"][0, 0] - 0.1


@pytest.mark.core
def test_the_closures_have_the_moments_they_were_given():
    """A skewed pair, and for maximum entropy also moments that no distribution has."""
    higher = {(3, 0): 0.5, (2, 1): 0.2, (0, 3): -0.3, (4, 0): 0.3, (2, 2): -0.1}
    cumulants = np.array([higher.get(powers, 0.0) for powers in multi_indices(2, 4)])
    hermite = jax.jit(to_moments, static_argnums=1)(cumulants, 2) / norms(2, 4)
    for closure in (Cumulant(2, 0, 4, 33), MaximumEntropy(2, 0, 4, 33)):

        @jax.jit
        def weights(hermite, closure=closure):
            coefficients, missed = closure.fit(hermite, closure.gaussian(float))
            values, logs = closure.factor(coefficients, closure.rule.nodes)
            return closure.rule.weights * values * jnp.exp(logs), missed

        found, missed = weights(hermite)
        np.testing.assert_allclose(hermite_basis(closure.rule.nodes, 4) @ found, hermite, atol=3e-3)
        assert not missed
    found, missed = weights(np.where(np.arange(len(hermite)) == 10, -1.0, hermite))
    assert missed and found.min() >= 0 and found.sum() == pytest.approx(1)


def test_the_adaptive_rule_picks_order_two_only_for_a_gaussian_posterior(problems):
    ys = np.tile(problems["exponential_sensor"][1], (1, 2, 1))
    skewed = scalar("exponential_sensor")
    linear = skewed.replace(params=skewed.params | {"h": np.eye(4)[0]})
    assert kf.choose_order(linear, ys).order == 2
    choice = kf.choose_order(skewed, ys)
    assert choice.order > 4 and choice.skewness[0] > 0.25
    assert "State 0 is not Gaussian over 20 steps" in str(choice)
    assert f"Order {choice.order} changes the mean by" in str(choice)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(order=7), "at most 6"),
        (dict(order=1), "at least 2"),
        (dict(closure="edgeworth"), "`closure` must be one of"),
        (dict(estimate="median"), "`estimate` must be one of"),
        (dict(nodes=4), "`nodes` must be at least 5"),
        (dict(coordinates=[]), "is empty"),
        (dict(coordinates=[2]), "indices below 2"),
        (dict(positive=[5]), "indices below 2"),
        (dict(order=2, coordinates=[0]), "order 2 does not have"),
        (dict(initial_moments={(1, 1): 0.0}), "must be above 2"),
        (dict(initial_moments={(4, 0): -1.0}), "cannot be negative"),
        (dict(initial_moments={3: 0.1}), "a power for each of the 2 states"),
        (dict(initial_moments={(2, 1): 0.1}, coordinates=[0]), "outside `coordinates`"),
        (dict(nodes=10**6), "the limit is 33,554,432"),
    ],
)
@pytest.mark.core("arguments9-must be above 2")
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        kf.filter(kf.problems.duffing(), [0.0], kf.MomentFilter(**arguments))


def test_a_state_too_large_for_memory_is_refused():
    model = kf.LinearModel(F=1.0, Q=1.0, H=1.0, R=1.0, m0=np.zeros(40), P0=1.0)
    with pytest.raises(ValueError, match=r"on 40 states needs a table of about 10\^40"):
        kf.filter(model, np.zeros((1, 40)), kf.MomentFilter(6))
