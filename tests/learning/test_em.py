"""EM against the filter's gradient, a brute-force E-step, and the default optimiser."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf import learn
from jaxkf.data.series import observed_series
from jaxkf.learning.em.likelihood import Likelihood
from jaxkf.learning.objectives.data_loss import Recorded
from jaxkf.learning.objectives.losses import Loss
from jaxkf.learning.objectives.problem import Problem
from tests.oracles import brute_force

FLOWS = kf.problems.nile()[1]
LEVEL = kf.LinearModel(F=1.0, H=1.0, Q=learn.positive(1e3), R=learn.positive(1e4), diffuse=True)
SHAPES = dict(F=(2, 2), B=(2, 1), b=(2,), H=(3, 2), D=(3, 1), d=(3,), m0=(2,))
SIZES = dict(Q=2, R=3, P0=2)
RUNS, STEPS = 3, 12


def arrays(rng):
    found = {name: 0.4 * rng.normal(size=shape) for name, shape in SHAPES.items()}
    roots = {name: rng.normal(size=(n, n + 2)) / 2 for name, n in SIZES.items()}
    return found | {name: root @ root.T for name, root in roots.items()}


def marked(given, names, full=True):
    def mark(name, value):
        if name in SHAPES:
            return learn.free(value)
        return learn.covariance(value) if full else learn.diagonal(np.diag(value))

    return given | {name: mark(name, given[name]) for name in names}


def recording(rng, gaps=True):
    ys, inputs = rng.normal(size=(RUNS, STEPS, 3)), rng.normal(size=(RUNS, STEPS, 1))
    if gaps:
        ys[rng.random(ys.shape) < 0.2] = ys[1, 9:] = ys[2, 4] = np.nan
    return ys, inputs


def likelihood(model, ys, inputs=None, times=None):
    series = observed_series(model, ys, inputs, times, quiet=True)
    data = Recorded(series, None, Loss("nll"), True, False)
    return Likelihood(Problem(model, kf.Kalman(), data, data.observations()), data)


def posteriors(given, ys, inputs):
    plain = {name: np.asarray(value) for name, value in given.items()}
    return [brute_force(plain, y, u) for y, u in zip(ys, inputs, strict=True)]


@pytest.mark.parametrize("full", [True, False])
def test_one_iteration_is_the_textbook_regression_on_the_exact_posterior(full):
    rng = np.random.default_rng(0)
    given, (ys, inputs) = arrays(rng), recording(rng, gaps=False)
    given = marked(given, given, full)
    model, exact = kf.LinearModel(**given), posteriors(given, ys, inputs)
    # Of the states, and then of the observations.
    means = [np.append(p.mean, y) for p, y in zip(exact, ys, strict=True)]
    covs = [np.pad(p.joint_cov, (0, 3 * STEPS)) for p in exact]
    with pytest.warns(kf.ConvergenceWarning, match="limit of 1"):
        found = kf.fit(model, ys, inputs=inputs, optimizer="em", iterations=1, statistics=False)

    def regress(names, steps, target, state, known):
        moments = 0
        for mean, cov, u in zip(means, covs, inputs, strict=True):
            for t in steps:
                hidden = [*target(t), *state(t)]
                z = np.concatenate([mean[hidden], known(u[t])])
                moments += np.outer(z, z) + np.pad(
                    cov[np.ix_(hidden, hidden)], (0, len(z) - len(hidden))
                )
        p = len(target(0))
        W = np.linalg.solve(moments[p:, p:], moments[p:, :p]).T
        noise = (moments[:p, :p] - W @ moments[p:, :p]) / (RUNS * len(steps))
        assert_allclose(np.column_stack([found.parameters[n] for n in names[:-1]]), W, atol=1e-9)
        assert_allclose(found.parameters[names[-1]], noise * (1 if full else np.eye(p)), atol=1e-9)

    def x(t):
        return range(2 * t, 2 * t + 2)

    def y(t):
        return range(2 * STEPS + 3 * t, 2 * STEPS + 3 * t + 3)

    regress(["m0", "P0"], [0], x, lambda t: [], lambda u: [1])
    regress("FBbQ", range(1, STEPS), x, lambda t: x(t - 1), lambda u: [*u, 1])
    regress("HDdR", range(STEPS), y, x, lambda u: [*u, 1])


def test_plain_iterations_never_lower_the_likelihood_for_any_marks_and_gaps():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        given, (ys, inputs) = arrays(rng), recording(rng, gaps=seed % 3 > 0)
        given = marked(given, rng.permutation(list(given))[: rng.integers(1, 11)], seed % 2)
        if seed % 5 == 0:
            given["H"] = learn.entries(learn.values(given["H"]), np.tri(3, 2, dtype=bool))
        problem = likelihood(kf.LinearModel(**given), ys, inputs)
        points = [problem.at(problem.start)]
        exact = sum(p.log_likelihood for p in posteriors(given, ys, inputs))
        assert_allclose(points[0].loss, -exact, rtol=1e-11)
        for _ in range(5):
            points.append(problem.at(points[-1].vector + points[-1].step))
        assert np.all(np.diff([point.loss for point in points]) < 1e-10)
        assert points[-1].loss < points[0].loss - 1e-4


def slowing(step):
    return jnp.array([[0.9, step.dt], [0, 0.5]])


def roughening(step):
    return step.dt * jnp.array([[1.0, 0.5], [0.5, 2 + jnp.cos(step.t)]])


def swaying(step):
    return jnp.outer(jnp.sin(step.u[0] + jnp.arange(3.0)), jnp.array([1.0, 0.3]))


def pushed(step):
    return step.u * jnp.ones(2)


CASES = {
    "full, a step early": lambda given: marked(given, given) | dict(predict_first=True),
    "stationary beside diffuse": lambda given: marked(given, "BbQHR", False) | dict(
        F=learn.entries([[1, 0.3], [0, 0.7]], np.array([[0, 1], [0, 1]], bool)),
        m0=None, P0="stationary", diffuse=[True, False],
    ),
    "stationary": lambda given: marked(given, "FBbQ") | dict(m0=None, P0="stationary"),
    "tied numbers": lambda given: given | dict(
        F=learn.free(0.5), d=learn.free(0.2), Q=learn.positive(0.7), R=learn.positive(2.0),
        diffuse=True, predict_first=True,
    ),
    "varying": lambda given: marked(given, ["b", "D", "P0"]) | dict(
        F=slowing, Q=roughening, H=swaying, m0=pushed,
        B=np.linspace(0, 1, 2 * STEPS).reshape(-1, 2, 1),
    ),
    "a sensor without noise": lambda given: marked(given, "FbQ") | dict(
        R=learn.diagonal([0.0, 1, 2]), d=learn.entries(given["d"], [False, True, True])
    ),
    "a companion": lambda given: marked(given, "H") | dict(
        F=learn.entries([[0.5, 0.2], [1, 0]], [[True], [False]]),
        Q=learn.covariance(np.diag([1.0, 0])), B=None, b=None, P0="stationary",
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
@pytest.mark.core("a companion", "a sensor without noise")
def test_the_loss_is_the_filters_and_the_gradient_is_its_slope(case):
    rng = np.random.default_rng(1)
    model, (ys, inputs) = kf.LinearModel(**CASES[case](arrays(rng))), recording(rng)
    times = np.cumsum(rng.random((RUNS, STEPS)), 1) if case == "varying" else None
    problem = likelihood(model, ys, inputs, times)
    here = problem.at(problem.start)
    assert_allclose(
        here.loss, -kf.filter(model, ys, inputs=inputs, times=times).log_likelihood.sum()
    )
    for change in 1e-5 * rng.normal(size=(3, len(here.vector))):
        rise = problem.at(here.vector + change).loss - problem.at(here.vector - change).loss
        assert_allclose(here.gradient @ change, rise / 2, rtol=1e-5)
    assert problem.at(here.vector + here.step).loss < here.loss - 0.1


@pytest.mark.parametrize("x64", [True, False])
def test_nile_from_far_starts_and_at_any_scale(x64):
    with jax.enable_x64(x64):
        for Q, R, scale in (
            (1, 1, 1e-6),
            (1, 1, 1e6),
            (1e-9, 1e4, 1),
            (1e9, 1e-3, 1),
            (1e3, 1e4, 1),
        ):
            noise = dict(Q=learn.positive(Q), R=learn.positive(R))
            model = kf.LinearModel(F=1.0, H=1.0, diffuse=True, **noise)
            fitted = kf.fit(model, FLOWS * scale, optimizer="em", statistics=Q == 1e3)
            assert fitted.converged and np.all(np.diff(fitted.history) <= 0)
            assert_allclose(
                list(fitted.parameters.values()), np.array([15098.5, 1469.2]) * scale**2, 2e-3
            )
        assert_allclose(list(fitted.standard_errors.values()), [3146, 1280], 3e-3)
        assert_allclose([fitted.loss, -fitted.log_likelihood], 633.4646, atol=5e-4)


def test_an_unbounded_likelihood_and_a_variance_on_its_bound():
    with pytest.warns(kf.ConvergenceWarning, match="unbounded"):
        assert not kf.fit(LEVEL, np.ones(100), optimizer="em", statistics=False).converged
    ys = np.random.default_rng(0).normal(size=100) + (-1.0) ** np.arange(100)
    with pytest.warns(kf.IdentifiabilityWarning, match="on a bound: Q\\."):
        fitted = kf.fit(LEVEL, ys, optimizer="em")
    assert_allclose(float(fitted.model.R), ys.var(ddof=1), rtol=1e-3)


def test_the_default_takes_em_for_a_large_model_and_ends_at_the_maximum(monkeypatch):
    rng = np.random.default_rng(0)
    H = rng.normal(size=(8, 2))
    truth = kf.LinearModel(F=[[0.9, 0.2], [-0.2, 0.7]], Q=1.0, H=H, R=1.0, P0="stationary")
    ys = np.array(kf.simulate(truth, steps=150, key=jax.random.key(0)).observations)
    ys[rng.random(ys.shape) < 0.1] = np.nan
    model = truth.replace(
        F=learn.free(np.eye(2) / 2),
        H=learn.free(rng.normal(size=(8, 2))),
        R=learn.diagonal(np.ones(8)),
    )
    monkeypatch.setattr(Problem, "evaluate", None)
    fitted = kf.fit(model, ys, statistics=False)
    assert fitted.converged and len(fitted.history) < 100 and np.all(np.diff(fitted.history) <= 0)

    def loss(model):
        return -kf.filter(model, ys).log_likelihood

    assert_allclose(fitted.loss, loss(fitted.model))
    assert fitted.loss < loss(truth)
    best = learn.raws(fitted.model)
    for _ in range(10):
        moved = [raw + 1e-3 * rng.normal(size=raw.shape) for raw in best]
        assert loss(learn.with_raws(fitted.model, moved)) > fitted.loss


@pytest.mark.core
def test_validation_starts_and_checkpoints(tmp_path):
    options = dict(optimizer="em", statistics=False)
    head, held = (
        kf.fit(LEVEL, FLOWS[:70], **options),
        kf.fit(LEVEL, FLOWS, validation=0.3, **options),
    )
    assert_allclose(held.history[:5], head.history[:5])
    assert_allclose(kf.fit(LEVEL, FLOWS, starts=3, **options).start_losses, 633.4646, atol=1e-4)
    options["checkpoint"] = tmp_path / "run"
    with warnings.catch_warnings(action="ignore", category=kf.ConvergenceWarning):
        short = kf.fit(LEVEL, FLOWS, iterations=2, **options)
    resumed = kf.fit(LEVEL, FLOWS, **options)
    assert resumed.converged and list(resumed.history[:3]) == list(short.history)


def stay(x, step):
    return x


PAIR = kf.LinearModel(F=np.eye(2) / 2, Q=np.diag([1.0, 0]), H=[1, 1], R=1.0, m0=0.0, P0=1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(model=kf.Model(f=stay, h=stay, Q=LEVEL.Q, R=1, m0=0, P0=1)), "needs a LinearModel"),
        (dict(method=kf.Robust(kf.Kalman()), model=PAIR.replace(R=LEVEL.R)), "not that of Robust"),
        (dict(model=LEVEL.replace(params=dict(a=learn.free(1.0)))), "`params.a` is marked"),
        (dict(model=LEVEL.replace(F=learn.bounded(0.5, 0, 1))), "for `F`, got learn.bounded"),
        (dict(model=LEVEL.replace(Q=learn.free(1.0))), "for `Q`, got learn.free"),
        (dict(model=LEVEL.replace(d=learn.free(np.zeros(100)))), "`d`, which has a row for each"),
        (dict(model=PAIR.replace(F=learn.free(np.eye(2)))), "row 1 of `F`, since `Q` has no"),
        (dict(model=PAIR.replace(b=learn.free(0.0), Q=np.ones((2, 2)))), "`Q` is singular"),
        (dict(model=PAIR.replace(m0=learn.free(1.0), P0=0.0)), "row 0 of `m0`, since `P0`"),
        (dict(model=PAIR.replace(R=LEVEL.R, diffuse=True)), "every diffuse state"),
        (dict(model=LEVEL.replace(observed_angles=[0])), "cannot wrap"),
        (dict(penalty=lambda model, method: model.Q), "takes no `penalty`"),
        (dict(horizon=3), "takes no `states`, `horizon`"),
        (dict(window=10), "takes no `batch_size` or `window`"),
        (dict(ys=np.ones((9, 2))), "`ys` must have a column for each of the 1"),
        (dict(model=LEVEL.replace(B=learn.free(1.0))), "so it needs `inputs`"),
    ],
)  # fmt: skip
@pytest.mark.core("options5-`d`, which has a row for each", "options9-every diffuse state")
def test_what_it_cannot_maximise_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        kf.fit(**dict(model=LEVEL, ys=FLOWS, optimizer="em") | options)
