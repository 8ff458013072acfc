import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_continuous_lyapunov

import jaxkf as kf
from jaxkf.models.sde.discretize import discretize
from tests.oracles import brute_force, random_covariance

A, G = np.array([[-0.3, 1.0], [-2.0, -0.5]]), np.array([[0.2], [0.9]])
KEY = jax.random.key(0)


def make(**changes):
    return kf.SDEModel(
        **dict(drift=A, diffusion=G, h=[1.0, 0], R=0.1, m0=[1.0, 0], P0=0.5) | changes
    )


def step_of(dt):
    return kf.Step(jnp.int32(0), jnp.asarray(dt), jnp.asarray(dt))


def by_quadrature(slope, intensity, dt):
    def integral(function):
        return quad_vec(lambda t: function(expm(slope * t)), 0, dt, epsrel=1e-12)[0]

    return expm(slope * dt), integral(lambda e: e), integral(lambda e: e @ intensity @ e.T)


def forced(x, step):
    return jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0] + jnp.sin(3 * step.t)])


def test_discretisation_is_exact_in_any_units():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        slope, intensity = rng.normal(size=(2, 2)), random_covariance(rng, 2, rank=1 + seed % 2)
        units, dt = 10.0 ** rng.uniform(-6, 6, 2), 10.0 ** rng.uniform(-6, 0.5)
        ratios, products = np.outer(units, 1 / units), np.outer(units, units)
        found = discretize(slope * ratios, intensity * products, dt)
        expected = by_quadrature(slope, intensity, dt)
        for value, scale, exact in zip(found, (ratios, ratios, products), expected, strict=True):
            np.testing.assert_allclose(value / scale, exact, rtol=1e-10)


@pytest.mark.parametrize(("dt", "tolerance"), [(1e5, 1e-12), (1e9, 0.05)])
def test_a_very_long_step_gives_the_stationary_law(dt, tolerance):
    found = discretize(A, G @ G.T, dt)
    np.testing.assert_allclose(found.transition, 0, atol=1e-14)
    np.testing.assert_allclose(found.noise, solve_continuous_lyapunov(A, -G @ G.T), rtol=tolerance)


@pytest.mark.core
def test_a_linear_function_is_smoothed_exactly_at_irregular_times():
    rng = np.random.default_rng(0)
    gaps, inputs = np.array([1, 0.01, 3.0, 0, 0.4, 7.0]), rng.normal(size=(6, 2))
    ys = rng.normal(size=(6, 1))
    ys[2] = np.nan
    F, B, Q = map(np.array, zip(*(by_quadrature(A, G @ G.T, dt) for dt in gaps), strict=True))
    discrete = dict(F=F, B=B, Q=Q, H=[[1.0, 0]], R=0.1, m0=[1.0, 0], P0=0.5 * np.eye(2))
    exact = brute_force(discrete, ys, inputs)
    model = make(drift=lambda x, step: jnp.dot(A, x) + step.u, diffusion=lambda x, step: G)
    found = kf.smooth(model, ys, inputs=inputs, times=np.cumsum(gaps))
    for name in ("mean", "cov", "log_likelihood"):
        np.testing.assert_allclose(getattr(found, name), getattr(exact, name), atol=1e-10)


@pytest.mark.parametrize(
    "changes",
    [
        dict(drift=lambda x, step: -jnp.sign(x)),  # its Jacobian is constant, but it is not affine
        dict(drift=lambda x, step: -step.t * x),
        dict(diffusion=lambda x, step: x[:, None]),
        dict(diffusion=lambda step: step.t * G),
        dict(scheme="rk4"),
    ],
)
def test_only_a_constant_linear_equation_is_taken_for_one(changes):
    assert make().is_exact(step_of(1.0))
    assert not make(**changes).is_exact(step_of(1.0))


def test_moments_converge_to_diffraxs_at_the_documented_orders():
    diffrax = pytest.importorskip("diffrax")
    model, x = (
        make(drift=forced, diffusion=lambda x, step: G * jnp.cos(x[0]), substeps=3),
        np.ones(2),
    )

    def rate(t, moments, _):
        slope = jax.jacfwd(forced)(moments[0], step_of(t))
        noise = G @ G.T * jnp.cos(moments[0][0]) ** 2
        moved = slope @ moments[2]
        return forced(moments[0], step_of(t)), slope @ moments[1], moved + moved.T + noise

    lengths = np.array([0.05, 0.1])
    exact = diffrax.diffeqsolve(
        *(diffrax.ODETerm(rate), diffrax.Tsit5(), 0, 0.1, 1e-3, (x, np.eye(2), np.zeros((2, 2)))),
        saveat=diffrax.SaveAt(ts=lengths),
    ).ys
    for scheme, orders in {"rk4": (4, 4, 2), "euler": (1, 1, 1)}.items():
        move = model.replace(scheme=scheme).linearize_move
        found = jax.jit(jax.vmap(lambda dt, move=move: move(x, step_of(dt))))(lengths)
        for value, truth, order in zip(found, exact, orders, strict=True):
            short, long = np.abs(np.asarray(value) - truth).reshape(2, -1).max(1)
            assert np.log2(long / short) == pytest.approx(order + 1, abs=0.35)


def second_moments(model, x, lengths):
    """E[x xᵀ] after one move, by Gauss-Hermite quadrature over the normal numbers."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    grid = np.array(list(itertools.product(range(3), repeat=model.normals_per_move(step_of(1.0)))))
    draws = jax.vmap(lambda dt: jax.vmap(lambda z: model.draw_move(x, step_of(dt), z))(nodes[grid]))
    ends = np.asarray(jax.jit(draws)(lengths))
    return np.einsum("k,tki,tkj->tij", (weights / weights.sum())[grid].prod(1), ends, ends)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("rk4", 2)])
@pytest.mark.core
def test_weak_order_with_noise_that_depends_on_the_state(scheme, order):
    # Two sources that do not commute, and a curved one; E[x xᵀ] obeys a linear equation in both.
    B = np.array([[[0.5, 1.0], [0, -0.4]], [[0.2, 0], [0.9, 0.3]]])
    lengths, x = np.array([0.01, 0.02]), np.array([1.0, 0.5])
    generator = np.kron(A, np.eye(2)) + np.kron(np.eye(2), A) + sum(np.kron(b, b) for b in B)
    model = make(diffusion=lambda x, step: jnp.dot(B, x).T, scheme=scheme, substeps=1)
    exact = [(expm(generator * t) @ np.outer(x, x).ravel()).reshape(2, 2) for t in lengths]
    errors = [np.abs(second_moments(model, x, lengths) - exact).max((1, 2))]
    curved = model.replace(drift=0.0, diffusion=lambda x, step: jnp.sqrt(1 + x**2), h=1.0, m0=0.0)
    errors += [second_moments(curved, x[1:], lengths).ravel() - (1.25 * np.exp(lengths) - 1)]
    for short, long in errors:
        assert np.log2(long / short) == pytest.approx(order + 1, abs=0.1)


def test_strong_order_with_additive_noise():
    model, fine = make(drift=lambda x, step: jnp.sin(2 * x[::-1]) - x, substeps=1), 2048
    kicks = np.random.default_rng(0).normal(size=(fine, 400, 1)) / np.sqrt(fine)
    exact = np.ones((400, 2))
    for kick in kicks @ G.T:  # Heun's scheme on the fine grid
        first = np.sin(2 * exact[:, ::-1]) - exact
        guess = exact + first / fine + kick
        exact = exact + (first + np.sin(2 * guess[:, ::-1]) - guess) / (2 * fine) + kick
    draw = jax.jit(jax.vmap(lambda x, z, dt: model.draw_move(x, step_of(dt), z), (0, 0, None)))
    errors = []
    for count in (8, 32):
        x = np.ones((400, 2))
        for part in kicks.reshape(count, -1, 400, 1):
            area = (np.cumsum(part, 0) - part / 2).mean(0) - part.sum(0) / 2
            x = draw(x, np.hstack([part.sum(0), np.sqrt(12) * area]) * np.sqrt(count), 1 / count)
        errors.append(np.sqrt(np.mean((x - exact) ** 2)))
    assert np.log(errors[0] / errors[1]) / np.log(4) > 1.4


@pytest.mark.parametrize("options", [{}, dict(scheme="rk4", substeps=16)])
@pytest.mark.core("options1")
def test_a_continuous_observation_is_the_average_over_its_interval(options):
    walk = dict(drift=lambda x, step: jnp.ones(1), diffusion=1.0, h=1.0, m0=0.0, P0=0.0, R=0.4)
    model = make(**walk, observed="continuous", dt=2.0)
    data = kf.simulate(model, steps=1, runs=40_000, key=KEY, **options)
    both = np.hstack([data.states[:, 0], data.observations[:, 0]])
    np.testing.assert_allclose(both.mean(0), [2, 1], atol=0.025)
    np.testing.assert_allclose(np.cov(both.T), [[2, 1], [1, 2 / 3 + 0.4 / 2]], rtol=0.03)


def test_fit_finds_the_closed_form_estimates_of_an_ornstein_uhlenbeck_process():
    truth = make(drift=-1.0, diffusion=0.7, h=1.0, R=0.0, m0=0.0, dt=0.5)
    ys = np.asarray(kf.simulate(truth, steps=500, key=KEY).observations[:, 0])
    decay = ys[1:] @ ys[:-1] / (ys[:-1] @ ys[:-1])
    rate, variance = -np.log(decay) / 0.5, np.mean((ys[1:] - decay * ys[:-1]) ** 2)
    fitted = kf.fit(truth.replace(drift=kf.learn.free(-0.3), diffusion=kf.learn.positive(2.0)), ys)
    assert fitted.parameters["drift"] == pytest.approx(-rate, rel=1e-4)
    expected = np.sqrt(2 * rate * variance / (1 - decay**2))
    assert fitted.parameters["diffusion"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(diffusion=[0.0, 1.0]), "one source of noise or 2"),
        (dict(diffusion=lambda x, step: x), "one source of noise or 2"),
        (dict(diffusion=np.ones((3, 1))), "`diffusion` must have shape"),
        (dict(diffusion=lambda x, step: jnp.ones((3, 1))), "a row for each state"),
        (dict(diffusion=lambda: 1.0), "function of \\(x, step\\)"),
        (dict(drift=lambda x: x), "function of \\(x, step\\)"),
        (dict(drift=lambda x, step: x[:1]), "`drift` must return shape \\(2,\\)"),
        (dict(observed="sometimes"), "`observed` must be one of"),
        (dict(scheme="milstein"), "`scheme` must be one of"),
        (dict(substeps=0), "`substeps` must be at least 1"),
        (dict(R=None), "needs `R`"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kf.filter(make(**changes), np.zeros(3))


def test_a_discrete_model_takes_no_scheme():
    with pytest.raises(TypeError, match="`scheme` needs an SDEModel"):
        kf.simulate(kf.problems.ranging(), steps=3, key=KEY, scheme="euler")
