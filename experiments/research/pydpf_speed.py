"""Learning a stochastic volatility model with a particle filter, beside PyDPF if it is installed.

The model is PyDPF's own example: x' = α x + σ noise, and y = β exp(x / 2) noise. Both libraries
use stop-gradient resampling at every step, and Adam with the same rate on the same raw values.
"""

import importlib.util
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, stats

import jaxkf as kf
from experiments.common import parser, print_table

TRUTH, START = (0.91, 0.5, 1.0), (0.5, 1.0, 2.0)  # α, β, σ
PARTICLES, BATCH, RATE = 100, 30, 0.1


def draw(count: int, steps: int, seed: int) -> np.ndarray:
    (alpha, beta, sigma), rng = TRUTH, np.random.default_rng(seed)
    states = [rng.normal(0, sigma / np.sqrt(1 - alpha**2), count)]
    for _ in range(steps - 1):
        states.append(rng.normal(alpha * states[-1], sigma))
    return rng.normal(0, beta * np.exp(np.transpose(states) / 2))[..., None].astype(np.float32)


def exact_loss(values: Any, ys: np.ndarray) -> float:
    """Minus the log-likelihood of a sequence, on average, by a filter on a grid."""
    (alpha, beta, sigma), (x, spacing) = values, np.linspace(-14, 14, 101, retstep=True)
    move = stats.norm.pdf(x[None], alpha * x[:, None], sigma) * spacing
    weights, total = stats.norm.pdf(x, 0, sigma / np.sqrt(1 - alpha**2)) * spacing, 0.0
    for y in ys.swapaxes(0, 1):
        weights = weights * stats.norm.pdf(y, 0, beta * np.exp(x / 2))
        total += np.log(sums := weights.sum(1, keepdims=True)).mean()
        weights = weights / sums @ move
    return -total


def returns(y: Any, x: Any, step: kf.Step) -> Any:
    return jax.scipy.stats.norm.logpdf(y, scale=step.params["beta"] * jnp.exp(x / 2))


def with_jaxkf(ys: np.ndarray, iterations: int, seed: int) -> list[float]:
    model = kf.LinearModel(
        F=kf.learn.bounded(START[0], 0, 1),
        Q=lambda step: step.params["sigma"] ** 2,
        H=0.0,
        R=1.0,
        P0="stationary",
        params={"beta": kf.learn.positive(START[1]), "sigma": kf.learn.positive(START[2])},
    )
    found = kf.fit(
        model,
        ys,
        kf.ParticleFilter(PARTICLES, threshold=1, log_density=returns),
        key=jax.random.key(seed),
        batch_size=BATCH,
        optimizer=optax.adam(optax.cosine_decay_schedule(RATE, iterations)),
        iterations=iterations,
        statistics=False,
    ).parameters
    return [float(found[name]) for name in ("F", "params.beta", "params.sigma")]


def with_pydpf(ys: np.ndarray, iterations: int, seed: int) -> list[float]:
    import pydpf
    import torch

    torch.manual_seed(seed)
    raw = torch.tensor(np.log([START[0] / (1 - START[0]), *START[1:]]), dtype=torch.float32)
    raw.requires_grad_()

    def values() -> Any:
        return torch.sigmoid(raw[0]), *torch.exp(raw[1:])

    class Prior(pydpf.Module):
        def sample(self, batch_size: int, n_particles: int, **_: Any) -> Any:
            alpha, _, sigma = values()
            return sigma / torch.sqrt(1 - alpha**2) * torch.randn(batch_size, n_particles, 1)

    class Move(pydpf.Module):
        def sample(self, prev_state: Any, **_: Any) -> Any:
            alpha, _, sigma = values()
            return alpha * prev_state + sigma * torch.randn_like(prev_state)

    class Sensor(pydpf.Module):
        def fitness(self, state: Any, observation: Any, **_: Any) -> Any:
            logs = raw[1] + state[..., 0] / 2
            return -logs - (observation * torch.exp(-logs)) ** 2 / 2

    model = pydpf.FilteringModel(
        dynamic_model=Move(), observation_model=Sensor(), prior_model=Prior()
    )
    run, data = pydpf.StopGradientDPF(model), torch.tensor(ys).transpose(0, 1)
    adam = torch.optim.Adam([raw], RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, iterations)
    for _ in range(iterations):
        batch = data[:, torch.randperm(len(ys))[:BATCH]]
        adam.zero_grad()
        run(PARTICLES, len(batch) - 1, pydpf.ElBO_Loss(), batch).sum().backward()
        adam.step()
        schedule.step()
    return [value.item() for value in values()]


def main() -> None:
    options = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", False)
    count, steps, iterations, seeds = (40, 20, 20, 1) if options.quick else (500, 100, 300, 3)
    ys, rows = draw(count, steps, 0), []
    bounds = (0.1, 0.99), (0.1, 3), (0.3, 3)
    best = optimize.minimize(exact_loss, TRUTH, ys, "Nelder-Mead", bounds=bounds, tol=1e-3)
    rows.append(["The exact maximum", "", *best.x, 0.0, ""])
    libraries = {"jaxkf": with_jaxkf}
    if importlib.util.find_spec("pydpf"):
        importlib.import_module("pydpf")  # Imports are not timed.
        libraries["PyDPF"] = with_pydpf
    for name, learn in libraries.items():
        for seed in range(seeds):
            jax.clear_caches()  # So compiling is timed in every run.
            start = time.perf_counter()
            found = learn(ys, iterations, seed)
            seconds = time.perf_counter() - start
            rows.append([name, seed, *found, exact_loss(found, ys) - best.fun, seconds])
    print_table(["", "Seed", "α", "β", "σ", "Nats short, a sequence", "Seconds"], rows)


if __name__ == "__main__":
    main()
