import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf as kf


def stay(x, step):
    return step.params["decay"] * x


def position(x, step):
    return jnp.sin(x[:1]) * step.params["decay"]


def position_and_range(x, step):
    return jnp.append(position(x, step), jnp.linalg.norm(step.params["decay"] * x))


@pytest.mark.parametrize(
    "method",
    [kf.EKF(), kf.EKF(2), kf.SecondOrderEKF(), kf.Robust(), kf.UKF()],
    ids=["EKF", "iterated", "second order", "Robust", "UKF"],
)
def test_a_range_that_is_never_seen_at_its_beacon_leaves_the_gradient_alone(method):
    ys = np.array([[np.nan, 0.3, 0.5], [np.nan] * 3]).T

    def gradient(h, ys):
        def loss(v):
            model = kf.Model(f=stay, h=h, Q=v[0], R=0.1, m0=v[2:], P0=0.2, params={"decay": v[1]})
            return kf.filter(model, ys, method).log_likelihood

        return jax.jit(jax.grad(loss))(np.array([0.1, 0.9, 0, 0]))

    expected = gradient(position, ys[:, :1])
    assert np.abs(expected[:3]).min() > 0.01
    assert_allclose(gradient(position_and_range, ys), expected, atol=1e-9)


@pytest.mark.core
def test_such_a_range_has_no_variance_to_report_and_fails_if_it_is_seen():
    model = kf.Model(
        f=stay, h=position_and_range, Q=0.1, R=0.1, m0=[0, 0], P0=0.2, params={"decay": 0.9}
    )
    assert np.isnan(kf.filter(model, [[0.3, np.nan]]).innovation_cov[0, 1, 1])
    with pytest.raises(kf.FilterError, match="NaN or infinite"):
        kf.filter(model, [[0.3, 1.0]])
