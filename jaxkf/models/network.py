"""Small networks with marked weights, held as plain arrays so that saved files keep loading."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..linalg import matmul
from .learnable.marking import free
from .step import Step

# A notable change of a weight. With the default rate, Adam moves one by about 0.01 a step.
_NOTABLE = 1 / 8


class Layer(eqx.Module):
    weights: Any
    bias: Any

    def __call__(self, x: Float[Array, " i"]) -> Float[Array, " o"]:
        return matmul(self.weights, x) + self.bias


def layer(inputs: int, outputs: int, dtype: Any, key: PRNGKeyArray | None) -> Layer:
    """Random weights, or without a key zeros. They are the same in either precision."""
    drawn = np.zeros((outputs, inputs + 1))
    if key is not None:
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        drawn = rng.normal(size=drawn.shape) / np.sqrt(inputs + 1)
    return Layer(*(free(x.astype(dtype), scale=_NOTABLE) for x in (drawn[:, 1:], drawn[:, 0])))


def features(x: Any, u: Any, angles: tuple[int, ...]) -> Any:
    """The state with each angle as its sine and cosine, then any inputs; along the last axis."""
    xp: Any = np if isinstance(x, np.ndarray) else jnp
    columns = [x[..., i] for i in range(x.shape[-1])]
    columns = [xp.sin(c) if i in angles else c for i, c in enumerate(columns)]
    parts = [xp.stack([*columns, *(xp.cos(x[..., i]) for i in angles)], -1)]
    parts += [leaf.reshape(*x.shape[:-1], -1).astype(x.dtype) for leaf in jax.tree.leaves(u)]
    return xp.concatenate(parts, -1)


class Network(eqx.Module):
    """A function of (x, step) with one hidden layer, beside a linear part. It starts at zero."""

    center: Float[Array, " k"]
    spread: Float[Array, " k"]
    scale: Float[Array, " n"]
    hidden: Layer
    output: Layer
    angles: tuple[int, ...] = eqx.field(static=True)
    reads_inputs: bool = eqx.field(static=True)

    def __call__(self, x: Float[Array, " n"], step: Step) -> Float[Array, " n"]:
        z = features(jnp.asarray(x), step.u if self.reads_inputs else None, self.angles)
        if z.shape != self.center.shape:
            raise ValueError(
                f"the residual network was built for {len(self.center)} numbers from the state"
                f"{' and the inputs' * self.reads_inputs}, but got {len(z)}"
            )
        z = (z - self.center) / self.spread
        # Smooth, since filters differentiate it, and linear far from the data it was trained on.
        a = self.hidden(z)
        return self.scale * self.output(jnp.concatenate([z, jnp.sqrt(1 + a * a) - 1]))
