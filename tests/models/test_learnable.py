import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf import learn
from jaxkf.models.learnable import tied

P = np.array([[4e-6, 1e-3, 0], [1e-3, 9, 0], [0, 0, 0]])


def test_marks_start_at_their_value_and_stay_valid_under_any_step():
    starts = [-3e5, 2e-9, 0.2, np.diag([0, 2.0]), P]
    marks = [
        learn.free(-3e5),
        learn.positive(2e-9),
        learn.bounded(0.2, 0, 1),
        learn.diagonal([0, 2.0]),
        learn.covariance(P),
    ]
    for value, start in zip(learn.values(marks), starts, strict=True):
        assert_allclose(value, start, rtol=1e-12)
    rng = np.random.default_rng(0)
    for size in (1, 30, 1e4):
        raws = [raw + size * rng.normal(size=raw.shape) for raw in learn.raws(marks)]
        _, positive, bounded, diagonal, cov = map(np.asarray, learn.with_raws(marks, raws))
        assert 0 < positive < np.inf and 0 <= bounded <= 1
        assert diagonal[0, 0] == 0 < diagonal[1, 1] < np.inf
        assert np.isfinite(cov).all() and not cov[2].any()
        kf.LinearModel(F=1.0, H=1.0, Q=cov, R=1.0, m0=0.0, P0=1.0)


def marked(A):
    cov = A @ A.T
    return [
        learn.free(A),
        learn.free(A[0, 0]),
        learn.free(A, scale=cov[0, 0]),
        learn.positive(cov[0, 0]),
        learn.bounded(A, -9, 8),
        learn.diagonal(cov.diagonal()),
        learn.covariance(cov),
    ]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_marks_and_their_values_are_the_same_under_jit(dtype):
    traced_marks, traced_values = jax.jit(marked), jax.jit(learn.values)
    for rng in map(np.random.default_rng, range(10)):
        A = rng.normal(size=(3, 6)).astype(dtype)
        moved = [raw + rng.normal(size=raw.shape).astype(dtype) for raw in learn.raws(marked(A))]
        moved = learn.with_raws(marked(A), moved)
        pairs = (marked(A), learn.values(moved)), (traced_marks(A), traced_values(moved))
        for ours, theirs in zip(*map(jax.tree.leaves, pairs), strict=True):
            assert isinstance(ours, jax.Array) and ours.dtype == theirs.dtype == dtype
            tolerance = 200 * np.finfo(dtype).eps
            assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def test_a_mark_keeps_its_start_when_the_array_changes():
    start = np.ones(64)
    mark = learn.positive(start)
    start[:] = 2
    assert_allclose(mark.value, 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_scale_has_the_bits_that_xla_gives(dtype):
    """Checkpoints hold values in its units. These sizes are within rounding of a power of two."""
    rng = np.random.default_rng(0)
    starts = [np.linalg.qr(rng.normal(size=(4, 4)))[0] for _ in range(20)]
    for start in map(np.asarray, (*starts, np.ones(49), 0.0, 1e-20, 1e-160, 1e25, 0.25)):
        start = start.astype(dtype)
        size = jnp.sqrt(jnp.mean(jnp.asarray(start) ** 2))
        expected = 2.0 ** (int(jnp.frexp(jnp.where(size > 0, size, 1))[1]) - 1)
        np.testing.assert_array_equal(learn.free(start).scale, expected)


class Scaled(eqx.Module):
    gain: jax.Array
    offset: jax.Array

    def __call__(self, x, step):
        return self.gain * x + self.offset


def test_a_module_may_hold_marks_and_a_marked_model_filters_as_it_is():
    f = Scaled(learn.bounded(0.5, -1, 1), np.array(2.0))
    model = kf.Model(f=f, h=lambda x, step: x, Q=learn.positive(1.0), R=1.0, m0=0.0, P0=1.0)
    linear = kf.LinearModel(F=0.5, b=2.0, H=1.0, Q=1.0, R=1.0, m0=0.0, P0=1.0)
    assert_allclose(kf.filter(model, [1.0, 2.0]).mean, kf.filter(linear, [1.0, 2.0]).mean)
    assert len(learn.raws(model)) == 2 and not learn.raws(learn.values(model))
    assert len(learn.raws(learn.free(f))) == 2


@pytest.mark.parametrize(
    ("mark", "message"),
    [
        (lambda: learn.positive(0.0), "above zero"),
        (lambda: learn.positive(np.nan), "must be finite"),
        (lambda: learn.bounded(1.0, 0, 1), "strictly between"),
        (lambda: learn.bounded(1.0, 0, np.inf), "`high` must be finite"),
        (lambda: learn.diagonal(np.eye(2)), "must be a vector"),
        (lambda: learn.diagonal([1, -1]), "must not be negative"),
        (lambda: learn.covariance(np.ones((2, 2))), "positive definite"),
        (lambda: learn.covariance([[1, 0.5], [0, 1]]), "symmetric"),
    ],
)
def test_bad_starts(mark, message):
    with pytest.raises(ValueError, match=message):
        mark()


@pytest.mark.core
def test_a_mark_is_not_lost_in_a_list_in_arithmetic_or_as_an_integer():
    mark = learn.positive(0.5)
    for build in (lambda: [[1, 0], [0, mark]], lambda: mark * np.eye(2), lambda: np.eye(2) * mark):
        with pytest.raises(TypeError, match="put the mark in `params`"):
            kf.LinearModel(F=1.0, H=1.0, Q=build(), R=1.0, m0=0.0, P0=1.0)
    assert len(learn.raws(learn.free({"bias": 0, "gain": 1.5}))) == 2


def test_a_flax_module_is_marked_trained_and_saved(tmp_path):
    # Flax imports private names of JAX, and so can lag a new release: 0.12.12 fails on JAX 0.12.2.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class Sensor(nnx.Module):
        def __init__(self):
            self.line = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
            self.shift = nnx.BatchStat(jax.numpy.ones(1))

        def __call__(self, x, step):
            return self.line(x) + self.shift[...]

    def build():
        h = learn.free(Sensor())
        return kf.Model(f=ramp, Q=0.0, h=h, R=1.0, m0=0.0, P0=0.0)

    fitted = kf.fit(build(), 3 * np.arange(5.0) + 7)
    assert len(fitted.parameters) == 2
    assert "Sensor" in repr(fitted.model.h)
    kf.save(tmp_path / "model.npz", fitted.model)
    line = learn.values(kf.load(tmp_path / "model.npz", like=build()).h).line
    assert_allclose([line.kernel[0, 0], line.bias[0]], [3, 6], atol=1e-3)


@pytest.mark.core
def test_tied_flax_weights_stay_one_value(tmp_path):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class Gains(nnx.Module):
        def __init__(self, first, second):
            self.first, self.second = first, second

        def __call__(self, x, step):
            return self.first[...] * x + self.second[...]

    def gains(shared):
        return Gains(shared, shared)

    def build(h):
        return kf.Model(f=ramp, Q=0.0, h=h, R=1.0, m0=0.0, P0=0.0)

    xs, one = np.arange(5.0), jnp.ones(1)
    ys = 3 * xs + 7
    best = ys @ (xs + 1) / ((xs + 1) @ (xs + 1))
    start = build(learn.free(gains(nnx.Param(one))))
    by_hand = build(gains(nnx.Param(learn.positive(one))))
    for model in (start, by_hand):
        fitted = kf.fit(model, ys)
        assert list(fitted.parameters) == ["h.first.value"]
        kf.save(tmp_path / "fit.npz", fitted)
        loaded = kf.load(tmp_path / "fit.npz", like=model).model
        plain = learn.values(loaded.h)
        assert plain.first is plain.second
        assert_allclose(plain.first[...], best, rtol=1e-5)
        assert len(learn.raws(loaded)) == len(learn.raws(learn.free(plain))) == 1

    kf.save(tmp_path / "plain.npz", build(plain))
    loaded = kf.load(tmp_path / "plain.npz", like=build(plain)).replace(params=plain)
    assert loaded.h.first is loaded.h.second and loaded.params.first is loaded.params.second

    # Shared between two modules that are marked one by one, but not between twins.
    shared = nnx.Param(one)
    f, h = (learn.free(Gains(shared, nnx.Param(one))) for _ in range(2))
    assert len(learn.raws(tied((f, h)))) == 3
    twins = [learn.free(gains(nnx.Param(one))) for _ in range(2)]
    assert len(learn.raws(twins)) == len(learn.raws(tied(twins))) == 2


def test_flax_ties_last_through_float64_and_tune(defaults):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    noise = nnx.Param(learn.positive(3.0))
    model = kf.LinearModel(
        F=0.0, H=1.0, m0=0.0, params={"q": noise, "r": noise},
        Q=lambda step: step.params["q"][...], R=lambda step: step.params["r"][...],
        P0=lambda step: step.params["q"][...],
    )  # fmt: skip
    ys = np.random.default_rng(0).normal(size=50)
    # With F = 0 the observations are white, with the variance Q + R.
    assert_allclose(*kf.fit(model, ys).parameters.values(), np.mean(ys**2) / 2, rtol=1e-4)
    tuned = kf.tune(model, steps=10, loss="nll", key=jax.random.key(0))
    assert_allclose(*tuned.parameters.values(), 3.0, rtol=0.1)


def test_any_other_mark_in_two_places_is_two_values():
    noise = learn.positive(3.0)
    assert len(learn.raws(tied(kf.LinearModel(F=1.0, H=1.0, Q=noise, R=noise, diffuse=True)))) == 2


def ramp(x, step):
    return x + 1


@pytest.mark.parametrize(
    ("mark", "plain"),
    [
        (kf.learn.positive, lambda x: x),
        (lambda x: kf.learn.free(x, scale=x[0]), lambda x: x),
        (lambda x: kf.learn.bounded(x, x[0] / 4, 9.0), lambda x: x),
        (kf.learn.diagonal, jnp.diag),
        (lambda x: kf.learn.covariance(jnp.diag(x) + x[0]), lambda x: jnp.diag(x) + x[0]),
    ],
)
def test_derivatives_pass_through_a_mark_to_its_starting_value(mark, plain):
    x = jnp.array([2.0, 0.7])
    for derivative in (jax.jacrev, jax.hessian):
        found = jax.jit(derivative(lambda x: kf.learn.values(mark(x)) ** 2))(x)
        np.testing.assert_allclose(found, derivative(lambda x: plain(x) ** 2)(x), atol=1e-10)
