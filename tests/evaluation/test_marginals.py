from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats

import jaxkf as kf
from jaxkf.linalg.laguerre import laguerre_mode


def summary(*distributions):
    """What a filter would report, a step for each distribution."""

    def moment(d, k):
        powers = np.polynomial.Polynomial([-d.mean(), 1]) ** k
        return sum(c * d.moment(j) for j, c in enumerate(powers.coef))

    central = [[[moment(d, k) for k in range(7)]] for d in distributions]
    means = np.array([[d.mean()] for d in distributions])
    return SimpleNamespace(mean=means, extras={"central_moments": np.array(central)})


@pytest.mark.core
def test_a_poissons_cumulants_all_equal_its_mean():
    moments = [[stats.poisson(rate).moment(k) for k in range(5)] for rate in (0.5, 3)]
    cumulants = kf.moments_to_cumulants(moments)
    np.testing.assert_allclose(cumulants, [[0] + [0.5] * 4, [0] + [3] * 4], atol=1e-10)
    np.testing.assert_allclose(kf.cumulants_to_moments(cumulants), moments)


@pytest.mark.core
def test_laguerres_series_suits_a_positive_variable():
    shapes, x = (
        (stats.gamma(2.5), stats.gamma(50, scale=0.1), stats.rayleigh(0, 2)),
        np.linspace(-8, 30, 3801),
    )
    exact = np.array([shape.pdf(x) for shape in shapes])
    result = summary(*shapes)
    laguerre = kf.marginal_density(result, x, series="laguerre")
    edgeworth = kf.marginal_density(result, x)
    np.testing.assert_allclose(laguerre.density[:2], exact[:2], atol=1e-6)
    np.testing.assert_allclose(edgeworth.density[1], exact[1], atol=1e-4)
    assert np.trapezoid(np.abs(laguerre.density[2] - exact[2]), x) < 0.07
    assert laguerre.clipped[0] < 1e-9 and edgeworth.clipped[0] > 1e-4
    assert edgeworth.density.min() == 0
    np.testing.assert_allclose(np.trapezoid(edgeworth.density, x), 1, atol=1e-4)

    mode = jax.jit(laguerre_mode)
    for shape, central, density in zip(
        shapes, result.extras["central_moments"], laguerre.density, strict=True
    ):
        z = mode(central[0] / shape.std() ** np.arange(7), shape.std() / shape.mean())
        assert shape.mean() + shape.std() * z == pytest.approx(x[density.argmax()], abs=0.006)
    steep = stats.gamma(0.5)
    central = summary(steep).extras["central_moments"][0, 0]
    z = mode(central / steep.std() ** np.arange(7), steep.std() / steep.mean())
    assert steep.mean() + steep.std() * z == pytest.approx(0, abs=1e-9)


@pytest.mark.core
def test_bad_arguments_are_named():
    result = summary(stats.norm(-1))
    with pytest.raises(ValueError, match="has length 3, 6, 10"):
        kf.moments_to_cumulants([1, 0, 0, 1], variables=2)
    with pytest.raises(ValueError, match="order 0, which is 1"):
        kf.moments_to_cumulants([0.0, 1.0, 0.2])
    with pytest.raises(ValueError, match="for a positive variable"):
        kf.marginal_density(result, [0.0], series="laguerre")
    with pytest.raises(ValueError, match="`coordinate` must be below 1"):
        kf.marginal_density(result, [0.0], coordinate=1)
    with pytest.raises(ValueError, match="no extras"):
        kf.marginal_density(np.zeros(3), [0.0])
