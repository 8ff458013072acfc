"""Status codes, errors and warnings."""

import enum
from typing import Any

import jax
import numpy as np


class Status(enum.IntEnum):
    """How a run ended. A result's `status` holds one of these for each sequence."""

    OK = 0
    NOT_FINITE = 1
    INDEFINITE = 2
    IMPOSSIBLE_OBSERVATION = 3
    PRECISION_LOST = 4
    TIME_REVERSED = 5
    UNSTABLE = 6
    SINGULAR = 7
    NO_GAIN = 8
    NOT_STATIONARY = 9
    NOT_UNIT = 10
    NO_MODE = 11
    COLLAPSED = 12
    NOT_LEVEL = 13
    SKEWED = 14
    NO_DENSITY = 15
    NO_PATH = 16
    BEYOND_THE_NODES = 17

    @property
    def cause(self) -> str:
        """What the code means, and what usually cures it."""
        return _CAUSES[self]


_CAUSES = {
    Status.OK: "nothing went wrong",
    Status.NOT_FINITE: (
        "a value is NaN or infinite; look for a model function, or its derivative, that is "
        "undefined at the estimate, for a Q or R of (x, step) that is no covariance there, or for "
        "dynamics that overflow"
    ),
    Status.INDEFINITE: (
        "a covariance is not symmetric positive semidefinite; check Q, R and P0, and if rounding "
        "is to blame use sqrt=True or float64"
    ),
    Status.IMPOSSIBLE_OBSERVATION: (
        "the observation differs from a value that the model holds to be certain, or its density "
        "is zero; give R or Q some variance, or look for a value that the density rules out"
    ),
    Status.PRECISION_LOST: (
        "a small change or variance is lost in rounding beside a much larger number; use float64, "
        "subtract an origin from any observation, input, time or regressor that is far from zero, "
        "or for a wide P0 use sqrt=True or diffuse=True"
    ),
    Status.TIME_REVERSED: "`times` runs backwards",
    Status.UNSTABLE: "the gain makes the estimation error grow without bound",
    Status.NO_GAIN: (
        'the Kalman-Bucy gain does not exist (R is singular and alpha is 0) or is zero ("tikhonov" '
        'with R = 0); use regularizer="shift" with an alpha above zero'
    ),
    Status.NO_MODE: (
        "Newton's method found no smooth peak of the posterior; look for a kink or a bound in the "
        "density, or use kf.ParticleFilter"
    ),
    Status.SKEWED: (
        "the posteriors are too skewed for one Gaussian, as after a long run of zero counts; use "
        "kf.smooth(..., iterations=30), kf.ParticleFilter, a narrower prior, or a ready density"
    ),
    Status.COLLAPSED: (
        "the particles have collapsed onto a few, and do not recover; look for a P0 that is wide "
        "beside R, a state with little or no noise in Q, or data far from the model, and use more "
        "particles, kf.UKF() or kf.EnsembleKF(...)"
    ),
    Status.NO_DENSITY: (
        'a `proposal` of your own and gradient="marginal" need noise in every state, but Q is '
        'singular or two times are equal; use proposal="gaussian" and gradient="score"'
    ),
    Status.NO_PATH: (
        "no path within `bounds` was found; look for a state without noise that the model moves "
        "across a bound, and give it some in Q or let f stop it there"
    ),
    Status.BEYOND_THE_NODES: (
        "the posterior lies beyond MomentFilter's nodes; look for an outlier, or for an m0, P0 or "
        "Q that rules out the true state, and with many states give more `nodes`"
    ),
    Status.NOT_LEVEL: (
        "the first accelerometer reading is far from the level start that `inertial` takes by "
        "default; give `orientation`, with its heading, as kf.problems.level_and_north finds it"
    ),
    Status.SINGULAR: "H Q Hᵀ + R is singular, which parallel=True cannot take; use parallel=False",
    Status.NOT_STATIONARY: (
        'P0="stationary" needs a stable model whose states, but for the diffuse ones, forget their '
        "start; flag the states that wander in `diffuse`, or give m0 and P0"
    ),
    Status.NOT_UNIT: (
        "a quaternion is far from unit length; check m0, the observations, what f and h return, "
        "and that state_quaternions and observed_quaternions give each one's first index"
    ),
}


class FilterError(RuntimeError):
    """A run broke down.

    Attributes:
        status: The cause.
        step: The first step that failed, counting from 0.
        run: The sequence it failed in, or None outside a batch.
    """

    def __init__(self, status: int, step: int, run: int | None = None) -> None:
        super().__init__(status, step, run)
        self.status, self.step, self.run = Status(status), step, run

    def __str__(self) -> str:
        where = f"step {self.step}" + ("" if self.run is None else f" of sequence {self.run}")
        return f"the run broke down at {where}: {self.status.cause}"


class ConvergenceWarning(UserWarning):
    """`fit` or `tune` stopped short of an optimum."""


class PrecisionWarning(UserWarning):
    """A file holds a value that is out of float32's range."""


def raise_on_failure(status: Any, step: Any) -> None:
    """Raise `FilterError` for the first failed sequence. Traced codes are left to the caller."""
    if isinstance(status, jax.core.Tracer):
        return
    codes, steps = np.asarray(status), np.asarray(step)
    if codes.any():
        run = int(np.flatnonzero(codes)[0])
        raise FilterError(int(codes.flat[run]), int(steps.flat[run]), run if codes.ndim else None)
