"""Arguments that are easy to get wrong are told what they were taken for, and the cure."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf

WALK = dict(F=1.0, Q=1.0, H=1.0, R=1.0, m0=0.0, P0=1.0)
SDE = dict(drift=1.0, diffusion=1.0, h=1.0, R=1.0, m0=0.0, P0=1.0)


@pytest.mark.parametrize("steps", [5, 1000])
def test_a_flat_R_as_wide_as_the_data(steps):
    model = kf.Model(
        f=lambda x, step: x, Q=1.0, h=lambda x, step: jnp.tile(x, 1000), R=np.ones(1000), m0=0.0,
        P0=1.0,
    )  # fmt: skip
    with pytest.raises(ValueError, match="`R` is a flat list of 1000 .*diagonal.*jnp.diag"):
        kf.filter(model, np.ones((steps, 1000)))
    with pytest.raises(ValueError, match="`R` is a flat list of 1000"):
        kf.Tracker(model).step(np.ones(1000))


@pytest.mark.parametrize("steps", [2, 5])
@pytest.mark.core("5")
def test_a_state_whose_size_only_a_function_knows(steps):
    model = kf.LinearModel(**WALK | dict(F=lambda step: jnp.eye(2), H=[1, 0]))
    with pytest.raises(ValueError, match="give `m0` as a vector"):
        kf.filter(model, np.ones(steps))


@pytest.mark.parametrize("name", "FQHRBDbd")
def test_a_matrix_that_is_a_function_of_too_much_or_too_little(name):
    for function in (lambda x, step: 1.0, lambda: 1.0):
        with pytest.raises(TypeError, match=f"`{name}` must be a function of `step` alone, but it"):
            kf.LinearModel(**WALK | {name: function})


@pytest.mark.parametrize(
    ("build", "wanted"),
    [
        (lambda f: kf.SDEModel(**SDE | {"drift": f}), r"`drift` .* \(x, step\)"),
        (lambda f: kf.SDEModel(**SDE | {"diffusion": f}), r"`diffusion` .* \(x, step\)"),
        (lambda f: kf.SDEModel(**SDE | {"R": f}), "`R` .* `step` alone"),
        (kf.ExtendedLeastSquares, "`weight` .* `step` alone"),
        (lambda f: kf.ParticleFilter(9, log_density=f), r"`log_density` .* \(y, x, step\)"),
        (
            lambda f: kf.fit(kf.LinearModel(**WALK | {"Q": kf.learn.positive(1)}), [1, 2], loss=f),
            r"`loss` .* \(estimates, states\)",
        ),
    ],
)
def test_other_functions_with_the_wrong_arguments(build, wanted):
    with pytest.raises(TypeError, match=wanted + r", but it takes \(a, b, c, d\)"):
        build(lambda a, b, c, d: 1.0)


def test_what_cannot_be_marked():
    with pytest.raises(TypeError, match="got a function. Only learn.free marks a whole module"):
        kf.learn.free(lambda x, step: x)
    with pytest.raises(TypeError, match="got a dict. Only learn.free"):
        kf.learn.positive({"a": 1.0})
