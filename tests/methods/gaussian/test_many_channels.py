"""The update in O(m n²), against arithmetic in 400 digits and against finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf.gaussian import Gaussian, Linearization, condition
from jaxkf.gaussian.channels.update import condition_on_channels
from tests.oracles import brute_force, random_covariance
from tests.precise import error, exact

N, M, STEPS = 3, 24, 8
KINDS = ("plain", "sparse", "unseen state", "dependent", "collinear", "graded", "sharp", "wide")


def problem(kind, seed, dtype=np.float64, diffuse=False, steps=STEPS, missing=0.2, n=N):
    rng = np.random.default_rng([seed, *kind.encode()])
    digits = np.finfo(dtype).precision
    H, r = rng.normal(size=(M, n)), rng.uniform(0.2, 2, M)
    P0 = random_covariance(rng, n)
    if kind == "sparse":
        H, missing = np.sign(H) * (rng.random(H.shape) < 0.6), 0.85
    elif kind == "unseen state":
        H[:, rng.integers(n)] = 0
    elif kind == "dependent":
        H[:, 1] = -2 * H[:, 0]
    elif kind == "collinear":
        H[:, 1] = H[:, 0] + 10 ** rng.uniform(-digits / 3, -1) * H[:, 1]
    elif kind == "graded":
        r *= 10 ** rng.uniform(-digits / 2, 2, M)
    elif kind == "sharp":
        r[rng.choice(M, 2, replace=False)] = 10 ** rng.uniform(-2 * digits, -digits, 2)
    elif kind == "noiseless":
        r[rng.choice(M, 2, replace=False)] = 0
    elif kind == "wide":
        P0 *= 10 ** rng.uniform(2, 0.7 * digits)
    F, Q = 0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0], random_covariance(rng, n)
    states = [rng.normal(size=n)]
    while len(states) < steps:
        states.append(F @ states[-1] + rng.multivariate_normal(np.zeros(n), Q))
    ys = np.array(states) @ H.T + np.sqrt(r) * rng.normal(size=(steps, M))
    ys[rng.random(ys.shape) < missing] = ys[STEPS // 2] = np.nan
    arrays = dict(F=F, Q=Q, H=H, R=np.diag(r), m0=np.zeros(n), P0=P0 * (not diffuse))
    arguments = {name: value.astype(dtype) for name, value in arrays.items()}
    return arguments | {"diffuse": diffuse}, ys.astype(dtype)


def reference(arguments, ys):
    return exact(arguments | {"H": np.tile(arguments["H"], (len(ys), 1, 1))}, ys)


def marked(arguments):
    return kf.LinearModel(**arguments | {"R": kf.learn.diagonal(np.diagonal(arguments["R"]))})


@jax.jit
def traced(model, ys, method=None):
    return kf.smooth(model, ys, method)


@pytest.mark.parametrize(("diffuse", "sqrt"), [(False, False), (True, True)])
def test_the_smoother_is_right_with_gaps_and_any_loadings_and_noise(diffuse, sqrt):
    for kind in (*KINDS, "noiseless"):
        for seed in range(4):
            arguments, ys = problem(kind, seed, diffuse=diffuse)
            expected = reference(arguments, ys)
            result = traced(marked(arguments), ys, kf.Kalman(sqrt=sqrt))
            # In the covariance form a wide prior or a weak loading costs digits, as with few.
            limit = 1e-3 if kind in ("wide", "collinear") and not sqrt else 1e-7
            assert result.status == 0, (kind, seed)
            assert error(result, expected.smoothed) < limit, (kind, seed)
            assert abs(result.log_likelihood - expected.log_likelihood) < limit, (kind, seed)


def test_in_float32_a_result_is_near_or_fails():
    failures = []
    for kind in KINDS:
        for seed in range(6):
            arguments, ys = problem(kind, seed, np.float32)
            result = traced(marked(arguments), ys)
            failures.append(bool(result.status))
            if result.status:
                assert result.status == kf.Status.PRECISION_LOST, (kind, seed)
            else:
                limit = 0.1 if kind in ("wide", "graded") else 1e-3
                assert error(result, reference(arguments, ys).smoothed) < limit, (kind, seed)
    assert np.mean(failures) < 0.15


@pytest.mark.core
def test_more_sharp_channels_than_the_digits_can_hold_are_a_failure():
    arguments, ys = problem("plain", 0)
    arguments["H"][1], ys[:, :2] = arguments["H"][0], 1.0
    arguments["R"][[0, 1], [0, 1]] = 1e-40
    assert traced(marked(arguments), ys, kf.Kalman()).status == kf.Status.PRECISION_LOST


def test_a_noiseless_channel_that_earlier_ones_determine_only_has_to_agree():
    arguments, ys = problem("plain", 0)
    arguments["R"][[3, 5, 9], [3, 5, 9]] = 0
    arguments["H"][9] = 3 * arguments["H"][3] - arguments["H"][5]
    ys[:, 9] = np.nan
    expected = brute_force(arguments, ys)
    ys[:, 9] = 3 * ys[:, 3] - ys[:, 5]
    result = traced(marked(arguments), ys, kf.Kalman())
    assert_allclose(result.mean, expected.mean, atol=1e-10)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-9)
    ys[:, 9] += 1e-3
    assert traced(marked(arguments), ys, kf.Kalman()).status == kf.Status.IMPOSSIBLE_OBSERVATION


@pytest.mark.parametrize(("diffuse", "steps"), [(False, 300), (True, STEPS)])
def test_the_likelihood_has_its_true_gradient_also_where_the_loadings_lack_rank(diffuse, steps):
    """In 300 steps the covariance settles, and is reused."""

    @jax.jit
    @jax.value_and_grad
    def likelihood(raws, model, ys):
        return kf.filter(kf.learn.with_raws(model, raws), ys).log_likelihood

    rng = np.random.default_rng(0)
    for kind in ("plain", "sparse", "noiseless", "sharp", *["unseen state"] * (not diffuse)):
        arguments, ys = problem(kind, 1, diffuse=diffuse, steps=steps, n=2)
        ys[20:280] = problem(kind, 1, steps=steps, missing=0, n=2)[1][20:280]
        if kind == "sparse":
            arguments["H"] += rng.normal(size=(M, 2)) / 10
        model = marked(arguments | {name: kf.learn.free(arguments[name]) for name in "FH"})
        raws = kf.learn.raws(model)
        found, gradient = likelihood(raws, model, ys)
        assert found == pytest.approx(reference(arguments, ys).log_likelihood, rel=1e-9), kind
        for k, raw in enumerate(raws):
            way = rng.normal(size=raw.shape)
            ends = ([*raws[:k], raw + step * way, *raws[k + 1 :]] for step in (1e-6, -1e-6))
            above, below = (likelihood(end, model, ys)[0] for end in ends)
            slope = (above - below) / 2e-6
            assert np.vdot(gradient[k], way) == pytest.approx(float(slope), 1e-5, 1e-4), (kind, k)


def test_an_ekf_with_hundreds_of_channels_gives_the_innovations_covariance_to_who_reads_it():
    rng, m = np.random.default_rng(0), 260
    H, r = rng.normal(size=(m, 2)), rng.uniform(1, 2, m)
    ys = np.where(rng.random((3, m)) < 0.1, np.nan, rng.normal(size=(3, m)))
    arguments = dict(Q=np.eye(2), R=np.diag(r), m0=np.zeros(2), P0=np.eye(2))
    result = kf.filter(kf.Model(f=lambda x, _: x / 2, h=lambda x, _: H @ x, **arguments), ys)
    expected = brute_force(arguments | dict(F=np.eye(2) / 2, H=H), ys)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-8)
    assert_allclose(result.cov[-1], expected.cov[-1], atol=1e-12)
    predicted = result.cov[1] / 4 + np.eye(2)
    assert_allclose(result.innovation_cov[2], H @ predicted @ H.T + np.diag(r), atol=1e-12)


@pytest.mark.parametrize("steps", [3, 300], ids=["short", "settling"])
def test_a_fourth_derivative_is_that_of_the_information_filter(unoptimized, steps):
    rng = np.random.default_rng(0)
    (H, dH, dr), ys = rng.normal(size=(3, M)), rng.normal(size=(steps, M))

    def filtered(t):
        R = eqx.tree_at(lambda mark: mark.raw, kf.learn.diagonal(np.ones(M)), t * dr)
        model = kf.LinearModel(F=1.0, Q=1.0, H=(H + t * dH)[:, None], R=R, m0=0.0, P0=1.0)
        result = kf.filter(model, ys)
        return jnp.stack([2 * result.log_likelihood, result.mean[-1, 0], result.cov[-1, 0, 0]])

    def by_hand(t):
        h, r = H + t * dH, jnp.exp(t * dr)

        def step(last, y):
            (total, mean, cov), error = last, y - h * last[1]
            after, pull = 1 / (1 / (cov + 1) + h @ (h / r)), h @ (error / r)
            total += jnp.log(after / (cov + 1)) - error @ (error / r) + after * pull**2
            return jnp.stack([total - jnp.log(r).sum(), mean + after * pull, after]), None

        return jax.lax.scan(step, jnp.zeros(3), ys)[0]

    for _ in range(4):
        filtered, by_hand = jax.jacfwd(filtered), jax.jacfwd(by_hand)
    assert_allclose(jax.jit(filtered)(0.0), jax.jit(by_hand)(0.0), rtol=1e-8)


def test_every_result_of_an_update_has_the_derivatives_of_the_plain_update(unoptimized):
    rng = np.random.default_rng(0)
    P, H, r = random_covariance(rng, 2), rng.normal(size=(5, 2)), rng.uniform(1, 2, 5)
    dP, dH, dr = random_covariance(rng, 2), rng.normal(size=(5, 2)), rng.uniform(0.1, 0.2, 5)
    residual, seen = rng.normal(size=5), np.arange(5) != 3

    def results(t, H, r, is_plain):
        belief, r = Gaussian(jnp.zeros(2), P + t * dP), r + t * dr
        linear = Linearization(jnp.zeros(5), H + t * dH, jnp.diag(r))
        if is_plain:
            found = condition(belief, linear, residual * (1 + t), seen)
        else:
            found = condition_on_channels(belief, linear, r, residual * (1 + t), seen)
        return jnp.concatenate([jnp.ravel(a) for a in (*found.belief[:2], *found[1:4])])

    plain = jax.jit(lambda *args: results(*args, True))
    curved = jax.jit(jax.jacfwd(lambda *a: (jax.jacfwd(results)(*a, False),) * 2, has_aux=True))
    for H_, r_ in ((H, r), (H * [1, 0], r), (H, r * (np.arange(5) != 1))):
        below, at, above = (plain(t, H_, r_) for t in (-1e-4, 0.0, 1e-4))
        second, first = curved(0.0, H_, r_)
        assert_allclose(first, (above - below) / 2e-4, rtol=1e-5, atol=1e-5)
        assert_allclose(second, (above - 2 * at + below) / 1e-8, rtol=1e-4, atol=1e-4)
