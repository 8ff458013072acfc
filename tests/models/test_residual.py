import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf
from jaxkf import learn

KEY = jax.random.key(0)
STATES = np.random.default_rng(0).normal(size=(50, 2))


def known(x, step):
    return 0.5 * x


def whole(x, step):
    return 0.5 * x + jnp.sin(2 * x) / 2


def itself(x, step):
    return x


def shaken(residual):
    rng = np.random.default_rng(0)
    return learn.with_raws(residual, [r + rng.normal(size=r.shape) for r in learn.raws(residual)])


@pytest.mark.parametrize("kind", ["network", "splines", "polynomial"])
def test_the_missing_term_is_learned_from_observations_alone(kind):
    truth = kf.Model(f=whole, Q=0.3, h=itself, R=0.01, m0=0.0, P0=1.0)
    ys = kf.simulate(truth, steps=3000, key=KEY).observations
    options = dict(network=dict(key=KEY, hidden=6), splines=dict(knots=8), polynomial=dict(power=7))
    f = getattr(kf.Residual, kind)(known, ys, scale=0.5, **options[kind])
    grid = jnp.linspace(-1.5, 1.5, 31)[:, None]
    assert_allclose(jax.vmap(f, (0, None))(grid, None), 0.5 * grid, atol=1e-12)
    fitted = kf.fit(truth.replace(f=f), ys, validation=0.2, statistics=False)
    assert_allclose(jax.vmap(fitted.model.f, (0, None))(grid, None), whole(grid, None), atol=0.1)


def test_units_angles_and_inputs():
    def correction(x, u, unit=1.0):
        scaled = dict(states=STATES * [unit, 1], inputs={"push": STATES[::-1, 0] * unit})
        f = shaken(kf.Residual.network(known, **scaled, key=KEY, angles=[1], hidden=3))
        x, step = (
            jnp.array(x) * np.array([unit, 1]),
            kf.Step(0, 0, 1, {"push": jnp.array(u * unit)}),
        )
        return (f(x, step) - 0.5 * x) / np.array([unit, 1])

    value = correction([0.3, 1.0], 0.5)
    assert np.abs(value - correction([0.3, 1.0], -0.5)).min() > 1e-5
    assert_allclose(correction([0.3, 1.0 + 2 * np.pi], 0.5), value)
    for unit in (1e-6, 1e6):
        assert_allclose(correction([0.3, 1.0], 0.5, unit), value)


def test_a_scale_of_zero_leaves_a_component_alone():
    for f in (
        kf.Residual.network(known, STATES, key=KEY, scale=[1.0, 0.0]),
        kf.Residual.splines(known, STATES, scale=[1.0, 0.0]),
        kf.Residual.polynomial(known, STATES, scale=[1.0, 0.0]),
    ):
        first, second = shaken(f)(jnp.ones(2), None)
        assert abs(first - 0.5) > 1e-3 and abs(second - 0.5) < 1e-12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(known=3), "`known` must be a function"),
        (dict(states=STATES * [1, np.nan]), "two values of every coordinate"),
        (dict(scale=-1), "`scale` must be a positive"),
        (dict(scale=[1, 1, 1]), r"returns shape \(2,\) and its correction \(3,\)"),
        (dict(inputs=np.ones(3)), r"`inputs` must begin with shape \(50,\)"),
        (dict(states=STATES[:, 0]), "built for 1 numbers"),
        (dict(key=None), "needs a `key`"),
    ],
)
@pytest.mark.core("change5-built for 1 numbers")
def test_bad_arguments(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kf.Residual.network(**dict(known=known, states=STATES, key=KEY) | change)(jnp.ones(2), None)


def test_a_polynomial_keeps_to_its_units_and_refuses_what_it_cannot_be():
    x, units = jnp.array([0.3, 5.0]), np.array([1e-6, 1e6])
    plain = shaken(kf.Residual.polynomial(known, STATES))
    scaled = shaken(kf.Residual.polynomial(known, STATES * units[None]))
    assert_allclose(scaled(x * units, None) / units, plain(x, None))
    with pytest.raises(ValueError, match="takes 2 states"):
        plain(jnp.ones(3), None)
    with pytest.raises(ValueError, match="1326 terms"):
        kf.Residual.polynomial(known, STATES, power=50)
    with pytest.raises(ValueError, match="must vary in every coordinate"):
        kf.Residual.polynomial(known, STATES * [[1, 0]])
