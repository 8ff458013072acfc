import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxkf.linalg import moments

to_cumulants = jax.jit(moments.to_cumulants, static_argnums=1)
to_moments = jax.jit(moments.to_moments, static_argnums=(1, 2))


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [items[:1], *rest]
        for i, block in enumerate(rest):
            yield [*rest[:i], items[:1] + block, *rest[i + 1 :]]


def test_conversion_is_the_sum_over_set_partitions():
    indices = moments.multi_indices(3, 6)
    assert len(set(indices)) == math.comb(9, 3)
    cumulants = np.append(0, np.random.default_rng(0).normal(size=len(indices) - 1))
    of = dict(zip(indices, cumulants, strict=True))
    expected = [
        sum(
            math.prod(of[tuple(map(block.count, range(3)))] for block in blocks)
            for blocks in partitions(np.repeat(range(3), powers).tolist())
        )
        for powers in indices
    ]
    np.testing.assert_allclose(to_moments(cumulants, 3, None), expected, atol=1e-10)
    np.testing.assert_allclose(to_cumulants(np.array(expected), 3), cumulants, atol=1e-9)


@pytest.mark.core
def test_zero_higher_cumulants_give_a_gaussians_moments():
    expected = [stats.norm(1, 2).moment(k) for k in range(7)]
    np.testing.assert_allclose(to_moments(np.array([0.0, 1, 4]), 1, 6), expected)


def textbook_edgeworth(x, k3, k4, k5, k6, order):
    groups = [
        {0: 1},
        {3: k3 / 6},
        {4: k4 / 24, 6: k3**2 / 72},
        {5: k5 / 120, 7: k3 * k4 / 144, 9: k3**3 / 1296},
        {6: k6 / 720, 8: k4**2 / 1152 + k3 * k5 / 720, 10: k3**2 * k4 / 1728, 12: k3**4 / 31104},
    ]
    basis = np.polynomial.HermiteE.basis
    terms = [c * basis(k)(x) for group in groups[: order - 1] for k, c in group.items()]
    return stats.norm.pdf(x) * sum(terms)


@pytest.mark.parametrize("order", [3, 4, 5, 6])
def test_the_mode_is_the_numerical_maximum_of_the_series(order):
    mode = jax.jit(lambda cumulants: moments.series_mode(moments.to_moments(cumulants)))
    grid = np.linspace(-6, 6, 2401)
    for higher in np.random.default_rng(order).normal(size=(20, 4)):
        peak = grid[textbook_edgeworth(grid, *higher, order).argmax()]
        best = optimize.minimize_scalar(
            lambda x, higher=higher: -textbook_edgeworth(x, *higher, order),
            bracket=(peak - 0.005, peak, peak + 0.005),
        )
        found = float(mode(np.r_[0, 0, 1, higher][: order + 1]))
        assert found == pytest.approx(best.x, abs=1e-6)
        if order == 3:
            assert found**4 - 6 * found**2 + found / (higher[0] / 6) + 3 == pytest.approx(
                0, abs=1e-9
            )


def test_shape_of_weighted_points_at_any_scale():
    sample = np.random.default_rng(0).gamma(8, size=200)
    centred = sample - sample.mean()
    deviations = jnp.asarray(centred[:, None] * np.array([[1, 1e-9, 0]]), np.float32)
    weights = jnp.full(200, 1 / 200, np.float32)
    extras = jax.jit(moments.shape_extras, static_argnums=3)(
        deviations[0] * 0, deviations, weights, 6
    )
    np.testing.assert_allclose(extras["skewness"], np.r_[1, 1, 0] * stats.skew(sample), 1e-4)
    np.testing.assert_allclose(extras["kurtosis"], np.r_[1, 1, 0] * stats.kurtosis(sample), 1e-4)
    np.testing.assert_allclose(extras["central_moments"][0, 6], np.mean(centred**6), 1e-4)
    np.testing.assert_allclose(extras["mode"], np.r_[1, 1e-9, 0] * extras["mode"][0], 1e-4)
