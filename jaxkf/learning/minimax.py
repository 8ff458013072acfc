"""Tuning on the largest ratio of errors, by way of norms that come ever closer to it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..compiler.devices import precise_jit
from ..methods.protocol import Method
from ..models import AbstractModel
from .objectives.losses import PEAK, Loss
from .objectives.problem import Objective, Pair, Problem
from .optimizers.driver import Options
from .optimizers.history import INTERRUPTED
from .result import Fit

# The p of each norm. The last is within log(N) / p of the largest of N ratios.
_EXACT, _SIMULATED = [8, 64, 512, 4096], [8, 32, 128]
_TIE = 0.01  # the weight of the mean, which decides what the peak leaves open
_POOL = 256  # batches, from which simulated ratios are measured
_POOL_STREAM = 2**31 - 2  # beyond any iteration's


class _Norm(Objective):
    """A smooth bound on the largest of the `ratios`.

    The largest of one batch's is mostly noise. So a batch tells only how they differ from those
    of an `anchor` on the same draws, and the anchor's are `measured` on many.
    """

    ratios: Objective
    power: Float[np.ndarray, ""]
    anchor: Pair | None
    measured: Float[np.ndarray, "T n"]

    def __call__(self, model: AbstractModel, method: Method, key: Any) -> Array:
        ratios = self.ratios(model, method, key)
        if self.anchor is not None:
            ratios += self.measured - self.ratios(*self.anchor, key)
        top = jax.lax.stop_gradient(ratios.max())
        shares = jnp.maximum(ratios / top, 0) ** self.power
        return top * shares.sum() ** (1 / self.power) + _TIE * ratios.mean()

    def explain(self, model: AbstractModel, method: Method, key: Any) -> None:
        self.ratios.explain(model, method, key)


@precise_jit
def _ratios(objective: Objective, pair: Pair, key: Any) -> Array:
    return objective(*pair, key)


def minimax(
    problem: Problem,
    key: Any,
    options: Options,
    solve: Callable[[Problem, Options], Fit],
    reference: Callable[[Any, int], Array],
) -> Fit:
    """`solve` for each norm, from where the last one ended. The fit's `loss` is the peak itself.

    `reference(key, batches)` gives the errors to divide by.
    """

    def measure(pair: Pair, stage: int) -> tuple[Objective, np.ndarray, int]:
        """The ratios as an objective, their mean on fresh batches, and how many broke down."""
        objective: Any = problem.objective
        pool = key if key is None else jax.random.fold_in(key, _POOL_STREAM - stage)
        objective = dataclasses.replace(objective, loss=Loss(PEAK, reference(pool, _POOL)))
        keys = [None] if pool is None else jax.random.split(pool, _POOL)
        batches = (np.asarray(_ratios(objective, pair, batch)) for batch in keys)
        # A rare breakdown does not stop a descent, and must not stop this.
        sound = [ratios for ratios in batches if np.isfinite(ratios).all()]
        if not sound:
            Problem(*pair, objective, None).refuse_start(keys[0])
        return objective, np.mean(sound, 0), len(keys) - len(sound)

    powers, left = _EXACT if key is None else _SIMULATED, options.iterations
    powers = powers[-(left or 0) :]  # each needs an iteration
    pair, fits = problem.pair, []
    ratios, first, _ = measure(pair, 0)
    measured = first
    try:
        for stage, power in enumerate(powers):
            anchor = None if key is None else pair
            norm = _Norm(ratios, np.asarray(power, measured.dtype), anchor, measured)
            options = dataclasses.replace(options, iterations=left and left // len(powers[stage:]))
            fits.append(fit := solve(Problem(*pair, norm, None, problem.penalty), options))
            pair, left = (fit.model, fit.method), left and left - (len(fit.history) - 1)
            options = dataclasses.replace(options, starts=1, checkpoint=None)
            ratios, measured, broken = measure(pair, stage + 1)
            if fit.message == INTERRUPTED:
                break
    except KeyboardInterrupt:
        if not fits:
            raise
        fit = dataclasses.replace(fits[-1], converged=False, message=INTERRUPTED)
        _, measured, broken = measure(pair, len(fits))
    if broken and fit.message != INTERRUPTED:
        message = f"a run broke down in {broken} of {_POOL} batches; the loss is that of the others"
        fit = dataclasses.replace(fit, converged=False, message=message)

    # The first norm leads away from a start that is near the minimax, and may not come back.
    penalty = problem.penalty_at(problem.start)
    gain = first.max() - measured.max() + _TIE * (first - measured).mean()
    if key is None and gain + penalty < (fit.penalty or 0):
        pair, measured = problem.pair, first
        fit = dataclasses.replace(fit, penalty=None if fit.penalty is None else penalty)
    return dataclasses.replace(
        fit,
        model=pair[0],
        method=pair[1],
        loss=float(measured.max()) + (fit.penalty or 0),
        history=np.concatenate([fits[0].history[:1], *(each.history[1:] for each in fits)]),
        start_losses=fits[0].start_losses,
    )
