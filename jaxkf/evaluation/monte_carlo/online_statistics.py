"""Means and standard errors that are gathered a chunk at a time, and the mean of a tail."""

import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


def tail_weights(count: int, share: float) -> Float[np.ndarray, " count"]:
    """What takes sorted values to the mean of their largest `share`, which may end within one."""
    return np.clip(share * count - np.arange(count)[::-1], 0, 1) / (share * count)


def check_share(name: str, share: Any) -> float:
    if isinstance(share, bool) or not isinstance(share, numbers.Real) or not 0 < float(share) <= 1:
        raise ValueError(
            f"`{name}` must be above 0 and at most 1, such as 0.1 for the worst tenth of the runs; "
            f"got {share!r}"
        )
    return float(share)


class Running(NamedTuple):
    """A count, a mean, and the sum of squared deviations from it."""

    runs: Any
    mean: Any
    squares: Any

    @staticmethod
    def of(values: Float[Array, "runs *shape"], counted: Bool[Array, " runs"]) -> "Running":
        mask = counted.reshape(-1, *[1] * (values.ndim - 1))
        runs = jnp.sum(counted, dtype=np.int32)
        mean = jnp.sum(jnp.where(mask, values, 0), 0) / jnp.maximum(runs, 1).astype(values.dtype)
        return Running(runs, mean, jnp.sum(jnp.where(mask, values - mean[None], 0) ** 2, 0))

    def split(self, ends: list[int]) -> list["Running"]:
        """By columns."""
        parts = (slice(*pair) for pair in zip([0, *ends], [*ends, None], strict=True))
        return [Running(self.runs, *(table[..., at] for table in self[1:])) for at in parts]

    def merged(self, other: "Running") -> "Running":
        """Both together, by Chan's formula, on the host in float64."""
        mine, theirs = int(self.runs), int(other.runs)
        share = theirs / max(mine + theirs, 1)
        shift = np.asarray(other.mean, float) - self.mean
        squares = np.asarray(other.squares, float) + self.squares + shift**2 * mine * share
        return Running(mine + theirs, self.mean + shift * share, squares)

    @property
    def average(self) -> np.ndarray:
        """The mean; NaN if nothing was counted."""
        return np.asarray(self.mean, float) * (1 if self.runs else np.nan)

    @property
    def standard_error(self) -> np.ndarray:
        pairs = int(self.runs) * (int(self.runs) - 1)
        return np.sqrt(np.asarray(self.squares, float) / (pairs or np.nan))
