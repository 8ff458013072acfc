import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.interpolate import BSpline

import jaxkf as kf
from jaxkf.models.splines import ridges

BOX = [(1.0, 3.0), (-200.0, 100.0)]
POINTS = np.random.default_rng(0).uniform(*np.transpose(BOX), (2000, 2))
call = eqx.filter_jit(lambda splines, x: splines(x))


def cubic(x):
    return np.array([x[0] ** 2 * x[1] / 100 - x[0] ** 3, (x[1] / 100) ** 3 + x[0] * x[1] / 50 + 1])


VALUES = cubic(POINTS.T).T


@pytest.mark.parametrize("degree", [1, 2])
def test_splines_are_scipys_inside_the_knots_and_straight_outside(degree):
    rng = np.random.default_rng(degree)
    directions, offsets = rng.normal(size=(3, 2)), rng.normal(size=3) / 3
    coefficients, x = rng.normal(size=(2, 3, 4 + degree)), rng.normal(size=(200, 2))
    knots = np.arange(-degree, 5 + degree) / 2 - 1
    z = x @ directions.T + offsets
    near, expected = np.clip(z, -1, 1), 0
    for j in range(3):
        spline, beyond = BSpline(knots, coefficients[:, j].T, degree), z[:, [j]] - near[:, [j]]
        expected = expected + spline(near[:, j]) + beyond * spline(near[:, j], 1)
    found = call(kf.Splines(directions, coefficients, offsets, degree), x)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("degree", [1, 2])
def test_splines_with_their_own_knots_are_scipys(degree):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        positions = [np.sort(rng.normal(size=count)) for count in (2, 6, 4)]
        directions, coefficients = rng.normal(size=(3, 2)), rng.normal(size=(2, 3, 5 + degree))
        splines = kf.Splines(directions, coefficients, None, degree, positions)
        x = rng.normal(size=(200, 2))
        value, slopes, bends = jax.jit(jax.vmap(splines.derivatives))(x)
        for j, (own, z) in enumerate(zip(positions, directions @ x.T, strict=True)):
            # The knots beyond the ends continue the outer cells' widths.
            steps, widths = np.arange(1, degree + 1), np.diff(own)
            knots = np.r_[own[0] - widths[0] * steps[::-1], own, own[-1] + widths[-1] * steps]
            spline = BSpline(knots, coefficients[:, j, : len(own) - 1 + degree].T, degree)
            near = np.clip(z, own[0], own[-1])
            value -= spline(near) + (z - near)[:, None] * spline(near, 1)
            np.testing.assert_allclose(slopes[..., j], spline(near, 1), atol=1e-9)
            inside = (z == near)[:, None]
            np.testing.assert_allclose(bends[..., j], inside * spline(near, 2), atol=1e-7)
        np.testing.assert_allclose(value, 0, atol=1e-9)


def test_knots_at_the_corners_of_a_function_fit_it_exactly(float32):
    def corners(x):
        return np.abs(x[0] - 1.3) + np.clip(x[1] / 100 - x[0], -3.0, -1.9)

    options = dict(directions=[[1, 0], [-1, 0.01]], degree=1, smoothing=0.0)
    own = kf.Splines.fit(corners, BOX, knots=[[1, 1.3, 3], [-5, -3, -1.9, 0]], **options)
    even = kf.Splines.fit(corners, BOX, knots=[3, 4], **options)
    x = POINTS.astype(np.float32)
    np.testing.assert_allclose(call(own, x)[:, 0], corners(x.T), atol=1e-5)
    assert np.abs(call(even, x)[:, 0] - corners(x.T)).max() > 0.1


@pytest.mark.parametrize(("solve", "count"), [("splines", 4), ("weights", 4), ("directions", 10)])
def test_a_count_of_knots_for_each_direction(solve, count):
    def error(knots):
        splines = kf.Splines.fit(samples=(POINTS[:300], VALUES[:300]), knots=knots, solve=solve)
        return np.median(np.abs(call(splines, POINTS[1000:]) - VALUES[1000:]))

    coarse = error(5)
    assert error([5] * count) == pytest.approx(coarse, rel=1e-6 if solve == "splines" else 0.3)
    assert error([17, 25] * (count // 2)) < coarse / 30


@pytest.mark.core
def test_the_penalty_spares_a_parabola_on_uneven_knots():
    knots = [[-1, -0.9, 0, 0.01, 0.02, 2]]
    splines = kf.Splines.fit(lambda x: x**2 - x, (-1, 2), knots=knots, smoothing=1.0)
    x = np.linspace(-1, 2, 50)[:, None]
    np.testing.assert_allclose(call(splines, x), x**2 - x, atol=1e-9)


def test_own_knots_are_saved(tmp_path):
    splines = kf.Splines.fit(np.sin, (-1, 2), knots=[[-1, 0.3, 0.5, 2]])
    kf.save(tmp_path / "splines.npz", splines)
    np.testing.assert_array_equal(kf.load(tmp_path / "splines.npz")(0.4), splines(0.4))


@pytest.mark.parametrize(("n", "power"), [(1, 5), (2, 3), (2, 6), (3, 4), (5, 3)])
@pytest.mark.core
def test_any_polynomial_is_exactly_a_sum_of_powers(n, power):
    rng = np.random.default_rng(n)
    x = rng.uniform(-1, 1, (600, n))
    exponents = [e for e in itertools.product(range(power + 1), repeat=n) if sum(e) <= power]
    y = np.prod(x[:, None] ** np.array(exponents), -1) @ rng.normal(size=(len(exponents), 1))
    directions = ridges.spanning_directions(n, power)
    assert np.array_equal(directions, np.round(directions))
    found = [ridges.solve_weights(x[:300], y[:300], directions, power)]
    if (n, power) == (2, 3):
        found.append(ridges.solve_directions(x[:300], y[:300], np.resize(directions, (10, 2)), 3))
    for powers in found:
        np.testing.assert_allclose(powers(x[300:]), y[300:], atol=1e-7)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("solve", ["splines", "weights", "directions"])
@pytest.mark.core("weights-1")
def test_the_error_falls_as_the_knots_spacing_to_the_degree_plus_one(solve, degree):
    samples, errors = (POINTS[:1000], VALUES[:1000]), []
    for knots in (7, 25):
        splines = kf.Splines.fit(box=BOX, samples=samples, knots=knots, degree=degree, solve=solve)
        errors.append(np.median(np.abs(call(splines, POINTS[1000:]) - VALUES[1000:])))
    assert np.log(errors[0] / errors[1]) / np.log(4) == pytest.approx(degree + 1, abs=0.25)


def test_a_numpy_function_with_branches_is_fitted_along_given_directions():
    def ridge(x):
        z = x[0] + x[1] / 150
        return np.sin(z) if z < 100 else 0.0

    splines = kf.Splines.fit(ridge, BOX, directions=[[300, 2]], knots=30, learn_directions=True)
    expected = np.sin(POINTS[:1000] @ [1, 1 / 150])
    np.testing.assert_allclose(call(splines, POINTS[:1000])[:, 0], expected, atol=1e-4)
    assert [raw.shape for raw in kf.learn.raws(splines)] == [(1, 2), (1, 1, 31), (1,)]


def test_a_linear_function_stays_linear_far_outside_the_box(float32):
    splines = kf.Splines.fit(lambda x, step: 2 * x[::-1], [(-1, 1), (-1, 1)])
    far = np.array([30, -50], np.float32)
    assert call(splines, far).dtype == np.float32
    np.testing.assert_allclose(call(splines, far), [-100, 60], rtol=1e-4)
    np.testing.assert_allclose(
        jax.jit(jax.jacfwd(splines.__call__))(0 * far), [[0, 2], [2, 0]], atol=1e-5
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(function=cubic), "either `function` and `box`"),
        (dict(function=cubic, box=([0, 0], [1, 1])), "low < high"),
        (dict(function=POINTS, box=BOX), "give data as samples"),
        (dict(function=lambda x: jax.numpy.log(x), box=BOX), "not finite at"),
        (dict(function=cubic, box=[(0, 1)] * 30), "need 4960 directions"),
        (dict(function=cubic, box=BOX, directions=[[0, 0]]), "no row of zeros"),
        (dict(function=cubic, box=BOX, degree=3), "`degree` must be one of"),
        (dict(function=cubic, box=BOX, solve="weights", smoothing=1.0), "`smoothing` needs"),
        (dict(function=cubic, box=BOX, knots=[3, 4]), "each of the 4 directions"),
        (dict(function=cubic, box=BOX, knots=[3, 4, 1, 5]), r"`knots\[2\]` must be at least 2"),
        (dict(function=cubic, box=BOX, knots=[3, [1, 2]], directions=2), "as a matrix"),
        (dict(function=np.sin, box=(0, 1), knots=[[0, 1, 1]]), "increasing positions"),
        (dict(samples=(POINTS, VALUES[1:])), "`samples` must be"),
        (dict(samples=(POINTS * [1, 0], VALUES)), "state 1 is the same"),
        (dict(samples=(POINTS, VALUES), scale=0.0), "`scale` must be a positive"),
    ],
)
@pytest.mark.core
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kf.Splines.fit(**arguments)


def test_shapes_are_checked():
    with pytest.raises(ValueError, match="must have shapes"):
        kf.Splines(np.eye(2), np.ones((1, 3, 5)))
    with pytest.raises(ValueError, match="must have 4 entries"):
        kf.Splines(np.eye(2), np.ones((1, 2, 5)), positions=[[0, 1], [0, 1, 2]])
    with pytest.raises(ValueError, match="take 2 states"):
        kf.Splines(np.eye(2), np.ones((1, 2, 5)))(np.ones(3))
