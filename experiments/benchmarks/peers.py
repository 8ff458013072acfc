"""Each library's way to filter, smooth and differentiate a workload, asked for the same outputs.

A JAX library gives a function of (parameters, observations, smooth) for one sequence; the others
give a function of a batch. Both return means, covariances and the log-likelihood.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf as kf
from experiments.benchmarks.workloads import Workload


def jaxkf_model(work: Workload, parameters: Any) -> Any:
    (Q, R), (m0, P0) = work.noise(parameters), work.first_prior(parameters)
    if work.F is not None:
        return kf.LinearModel(F=work.F, H=work.H, Q=Q, R=R, m0=m0, P0=P0)
    f, h = (lambda x, step: work.f(x)), (lambda x, step: work.h(x))
    return kf.Model(f=f, h=h, Q=Q, R=R, m0=m0, P0=P0)


def jaxkf(work: Workload, parameters: Any, ys: Any, smooth: bool) -> Any:
    """Unlike the others, it takes a whole batch."""
    result = (kf.smooth if smooth else kf.filter)(jaxkf_model(work, parameters), ys)
    return result.mean, result.cov, result.log_likelihood


def dynamax(work: Workload, parameters: Any, ys: Any, smooth: bool) -> Any:
    from dynamax import nonlinear_gaussian_ssm as nonlinear
    from dynamax.linear_gaussian_ssm import inference as linear

    (Q, R), (m0, P0) = work.noise(parameters), work.first_prior(parameters)
    if work.F is not None:
        model = linear.make_lgssm_params(m0, P0, jnp.asarray(work.F), Q, jnp.asarray(work.H), R)
        result = (linear.lgssm_smoother if smooth else linear.lgssm_filter)(model, ys)
    else:
        model = nonlinear.ParamsNLGSSM(m0, P0, work.f, Q, work.h, R)
        run = nonlinear.extended_kalman_smoother if smooth else nonlinear.extended_kalman_filter
        result = run(model, ys)
    if smooth:
        return result.smoothed_means, result.smoothed_covariances, result.marginal_loglik
    total = jnp.ravel(result.marginal_loglik)[-1]
    return result.filtered_means, result.filtered_covariances, total


def cuthbert(work: Workload, parameters: Any, ys: Any, smooth: bool) -> Any:
    import cuthbert as library
    from cuthbert.gaussian import kalman, moments

    root_Q, root_R = work.noise(jnp.sqrt(parameters))
    prior = jnp.asarray(work.start), jnp.eye(work.size)
    if work.F is not None:
        F, H, family = jnp.asarray(work.F), jnp.asarray(work.H), kalman

        def dynamics(y: Any) -> Any:
            return F, jnp.zeros(len(F)), root_Q

        def observation(y: Any) -> Any:
            return H, jnp.zeros(len(H)), root_R, y
    else:
        family = moments

        def dynamics(state: Any, y: Any) -> Any:
            return lambda x: (work.f(x), root_Q), state.mean

        def observation(state: Any, y: Any) -> Any:
            return lambda x: (work.h(x), root_R), state.mean, y

    method = family.build_filter(*prior, dynamics, observation)
    states = library.filter(method, ys, method.init_prepare())
    total = states.log_normalizing_constant[-1]
    if smooth:
        states = library.smoother(family.build_smoother(dynamics), states)
    return states.mean[1:], states.chol_cov[1:] @ states.chol_cov[1:].mT, total


def _arrays(work: Workload) -> list[np.ndarray]:
    return [
        np.asarray(a) for a in (*work.noise(work.parameters), *work.first_prior(work.parameters))
    ]


def _each(function: Callable[[Any], Any], batch: Any) -> Callable[[], Any]:
    return lambda: tuple(zip(*map(function, batch), strict=True))


def statsmodels(work: Workload, ys: np.ndarray, task: str) -> Callable[[], Any] | None:
    from statsmodels.tsa.statespace import kalman_smoother
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    # Its gradient takes a complex-valued pass for each parameter.
    if work.F is None or (task == "gradient" and len(work.parameters) > 12):
        return None
    size, (_, _, m0, _) = work.size, _arrays(work)

    class Peer(MLEModel):
        def update(self, params: Any, **options: Any) -> None:
            self["state_cov"], self["obs_cov"] = np.diag(params[:size]), np.diag(params[size:])
            self.ssm.initialize_known(m0, work.F @ work.F.T + np.diag(params[:size]))

    def build(sequence: np.ndarray) -> Any:
        model = Peer(sequence, size)
        model["transition"], model["design"], model["selection"] = work.F, work.H, np.eye(size)
        model.update(work.parameters)
        return model

    def run(model: Any) -> Any:
        if task == "filter":
            result = model.ssm.filter()
            return result.filtered_state.T, result.filtered_state_cov.T, result.llf
        wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        result = model.ssm.smooth(smoother_output=wanted)
        return result.smoothed_state.T, result.smoothed_state_cov.T, result.llf

    models = [build(sequence) for sequence in ys]
    if task == "gradient":
        return lambda: sum(model.score(work.parameters) for model in models)
    return _each(run, models)


def _ranging_by_hand(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    along, across = 0.1 * np.cos(x[3]), 0.1 * np.sin(x[3])
    slope = np.diag([1, 1, 0.99, 1])
    slope[:2, 2:] = [[along, -x[2] * across], [across, x[2] * along]]
    return np.array([x[0] + x[2] * along, x[1] + x[2] * across, 0.99 * x[2], x[3]]), slope


def filterpy(work: Workload, ys: np.ndarray, task: str) -> Callable[[], Any] | None:
    from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter

    # Its EKF needs Jacobians by hand, which only the ranging problem has here.
    if task == "gradient" or (work.F is None and (task == "smoother" or work.size != 4)):
        return None
    (Q, R, m0, P0), beacons = _arrays(work), np.array([[0, 0], [50, 0]])

    def ranges(x: np.ndarray) -> np.ndarray:
        return np.hypot(*(x[:2] - beacons).T)

    def slope(x: np.ndarray) -> np.ndarray:
        return np.hstack([(x[:2] - beacons) / ranges(x)[:, None], np.zeros((2, 2))])

    def run(sequence: np.ndarray) -> Any:
        peer = (ExtendedKalmanFilter if work.F is None else KalmanFilter)(len(Q), len(R))
        peer.x, peer.P, peer.Q, peer.R, peer.F, peer.H = m0, P0, Q, R, work.F, work.H
        means, covs, total = [], [], 0.0
        for y in sequence:
            peer.update(*((y, slope, ranges) if work.F is None else (y,)))
            means.append(peer.x)
            covs.append(peer.P)
            total += peer.log_likelihood
            if work.F is None:
                moved, peer.F = _ranging_by_hand(peer.x)
            peer.predict()
            peer.x = moved if work.F is None else peer.x
        if task == "smoother":
            means, covs, *_ = peer.rts_smoother(np.array(means), np.array(covs))
        return means, covs, total

    return _each(run, ys)


def simdkalman(work: Workload, ys: np.ndarray, task: str) -> Callable[[], Any] | None:
    import simdkalman as library

    if work.F is None or task == "gradient":
        return None
    Q, R, m0, P0 = _arrays(work)
    peer, smooth = library.KalmanFilter(work.F, Q, work.H, R), task == "smoother"

    def run() -> Any:
        wanted = dict(smoothed=smooth, filtered=not smooth, observations=False, log_likelihood=True)
        result = peer.compute(ys, 0, m0[:, None], P0, **wanted)
        states = (result.smoothed if smooth else result.filtered).states
        # It leaves out the constant.
        return states.mean, states.cov, result.log_likelihood - ys[0].size * np.log(2 * np.pi) / 2

    return run


def traceable(library: Any, work: Workload, task: str) -> Callable[[Any, Any], Any]:
    """A JAX library's task, as a function of the parameters and a batch."""

    def run(parameters: Any, ys: Any) -> Any:
        def one(ys: Any) -> Any:
            return library(work, parameters, ys, task.startswith("smoother"))

        if len(ys) == 1:
            return one(ys[0])
        return one(ys) if library is jaxkf else jax.vmap(one)(ys)

    if task == "smoother's gradient":
        return jax.grad(lambda *args: jnp.sum(run(*args)[0] ** 2))
    return jax.grad(lambda *args: jnp.sum(run(*args)[2])) if task == "gradient" else run


IN_JAX = (jaxkf, dynamax, cuthbert)
IN_NUMPY = (statsmodels, filterpy, simdkalman)
