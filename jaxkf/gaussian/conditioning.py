"""An observation as the update takes it, and the choice among the update's routes."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from ..linalg import only_where
from .belief import Gaussian, Linearization
from .channels.update import condition_on_channels, pays
from .diffuse import condition, unconditioned
from .update import Conditioned

__all__ = ["Observation", "condition"]


class Observation(NamedTuple):
    """A linear observation with Gaussian noise: a real one, or one that stands for a likelihood."""

    sensor: Linearization
    innovation: Float[Array, " m"]
    seen: Bool[Array, " m"]
    variances: Float[Array, " m"] | None = None  # the noise's diagonal, if it holds nothing else

    def condition(self, belief: Gaussian) -> Conditioned:
        """The belief given this. Many independent channels cost O(m n²), and a gap nothing."""
        sensor, innovation, seen, variances = self
        if variances is not None and pays(len(seen), len(belief.cov)):
            return condition_on_channels(belief, sensor, variances, innovation, seen)
        skipped = unconditioned(belief, len(seen))
        return only_where(seen.any(), lambda: condition(belief, sensor, innovation, seen), skipped)
